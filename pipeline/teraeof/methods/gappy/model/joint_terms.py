"""The seasonal cycle and the trend, fitted together with the modes.

Fitted alone to a cell's observations, they take up whatever the modes did on those dates.
So their regressors join the dates' factor as fixed columns, and each cell gets a correction.
"""

import numpy as np

from teraeof.arrays import Array, ratio
from teraeof.errors import warn
from teraeof.preparation.baseline import Baseline, Preparation
from teraeof.preparation.design import Design

_MOST_TERMS = 26  # a cell's normal equations grow with their square
_AMPLE_SAMPLES = 200  # for each term; with more, a separate fit loses about 1% of a variance
_NOTABLE_LOSS = 0.05


def are_joint(preparation: Preparation) -> bool:
    design = preparation.design
    is_short = len(design.labels) < _AMPLE_SAMPLES * design.term_count
    can_join = design.term_count <= _MOST_TERMS and design.base is None and preparation.centred
    return is_short and can_join and not design.is_plain


def warn_of_loss(preparation: Preparation, gaps: float) -> None:
    """Where the terms are fitted alone. The estimate is that for gaps at random."""
    design = preparation.design
    loss = 2 * (design.term_count - 1) / len(design.labels) * gaps / max(1 - gaps, 1e-9)
    if loss > _NOTABLE_LOSS:
        warn(
            f"This cycle is fitted before the modes, to so few observations that the variances may "
            f"be {min(loss, 0.9):.0%} too low. With anomaly='harmonic' or 'month' and no "
            "base_period, it is fitted together with them."
        )


def _regressors(design: Design) -> Array:
    return design.regressors(slice(None)).sparse(design.term_count).toarray()


def fixed_columns(design: Design, omega: Array) -> Array:
    """Orthogonal columns of unit mean square that span the terms. The last is the constant."""
    shares, regressors = omega / omega.sum(), _regressors(design)
    regressors *= ratio(np.ones(1), np.sqrt(shares @ regressors**2))
    regressors -= shares @ regressors
    values, vectors = np.linalg.eigh((regressors.T * shares) @ regressors)
    kept = values > 1e-12
    return np.column_stack([regressors @ (vectors[:, kept] / np.sqrt(values[kept])), omega * 0 + 1])


def as_terms(design: Design, columns: Array) -> Array:
    """Each fixed column's coefficients on the design's own terms."""
    regressors = _regressors(design)
    lengths = np.maximum(np.linalg.norm(regressors, axis=0), 1e-300)
    return np.linalg.lstsq(regressors / lengths, columns)[0].T / lengths


def corrected(baseline: Baseline, fitted: Array, on_terms: Array | None) -> dict[str, Array]:
    """The baseline's arrays, with what the cells' factor has ``fitted`` on the fixed columns."""
    fitted = fitted * baseline.unit[:, None]
    found = {"mean": baseline.mean + fitted[:, -1:].sum(1)}
    if on_terms is None:
        return found
    terms = fitted[:, :-1] @ on_terms[:-1]
    cycle, trend = np.hsplit(terms, [1 if baseline.cycle is None else baseline.cycle.shape[1]])
    if baseline.cycle is None:
        found["mean"] += cycle[:, 0]
    else:
        found["cycle"] = (baseline.cycle + cycle).astype(baseline.cycle.dtype)
    if baseline.trend is not None:
        found["trend"] = baseline.trend + trend.reshape(baseline.trend.shape)
    return found
