"""Each cell's baseline: fitted from its moments, then removed from every slab."""

from dataclasses import dataclass

import numpy as np

from teraeof.arrays import Array, Rows, ratio
from teraeof.preparation.moments import Moments
from teraeof.preparation.terms import Design, Terms

# mean, variance, and where fitted: cycle (cell × term), trend, scale, and for gappy data the
# leverage (cell × regressor). NaN marks an absent cell.
Baseline = dict[str, Array]
BASELINE_NAMES = ("mean", "variance", "cycle", "trend", "scale", "leverage")
_RUN = 64


def fit_baseline(
    moments: Moments, terms: Terms, standardize: bool, n: int, resolution: float
) -> Baseline:
    """``resolution`` is the relative rounding error of the stored values."""
    fitted = {"mean": moments.mean}
    squares = moments.squares
    if moments.sums:
        fitted, squares = _regress(moments, terms)
    noise = 1e-12 * moments.squares + moments.weight * (0.05 * resolution * moments.mean) ** 2
    variance = ratio(np.where(squares > noise, squares, 0), moments.weight) * n / (n - 1)
    spread = np.sqrt(variance)
    if terms.anomaly is None:
        variance = variance + fitted["mean"] ** 2 * n / (n - 1)
        fitted["mean"] = np.zeros_like(variance)
    if standardize:
        fitted["scale"] = spread
        variance = ratio(variance, spread**2)
    fitted["variance"] = variance
    absent = moments.weight == 0
    return {name: np.where(absent, np.nan, values.T).T for name, values in fitted.items()}


def _regress(moments: Moments, terms: Terms) -> tuple[Baseline, Array]:
    """Cycle and trend jointly: the slope from what the cycle leaves of the data and of time."""
    sums, mean = moments.sums, moments.mean
    constant = slice(0, 1) if "normal" in sums else slice(None)  # the terms that add up to one

    def normal(period: str) -> Array:
        return sums[period + "normal"].T.reshape(-1, terms.size, terms.size)

    def solve(period: str, right: Array) -> Array:
        if "normal" not in sums:
            return ratio(right, sums[period + "1"])
        inverse = np.linalg.pinv(normal(period), 1e-10, hermitian=True)
        return (inverse @ right.T[:, :, None])[:, :, 0].T

    def centred(period: str) -> Array:
        return sums[period + "x"] - sums[period + "1"] * mean

    t, total_t = sums["t"], sums["t"][constant].sum(0)
    tx, tt = sums["tx"][0] - total_t * mean, sums["tt"][0]
    slope = np.zeros_like(mean)
    if terms.detrend:
        cyclic_time = solve("", t)
        left = tt - (cyclic_time * t).sum(0)
        slope = ratio(tx - (cyclic_time * centred("")).sum(0), left * (left > 1e-10 * tt))
    period = "base " if "base x" in sums else ""
    cycle = solve(period, centred(period) - slope * sums[period + "t"])
    if "normal" in sums:
        echoed = (normal("") @ cycle.T[:, :, None])[:, :, 0].T
    else:
        echoed = sums["1"] * cycle
    offset = -ratio((cycle * sums["1"]).sum(0) + slope * total_t, moments.weight)
    squares = (
        moments.squares
        + slope * (slope * tt - 2 * tx)
        + (cycle * (echoed - 2 * (centred("") - slope * t))).sum(0)
        - moments.weight * offset**2
    )
    fitted = {"mean": mean + offset + (0 if terms.seasonal else cycle[0])}
    fitted |= {"cycle": cycle.T} if terms.seasonal else {}
    fitted |= {"trend": slope} if terms.detrend else {}
    return fitted, squares


@dataclass(frozen=True, eq=False)
class BaselineRemover:
    """Turns raw blocks into anomalies, in place."""

    design: Design
    empty_rows: Array | None = None
    keep_gaps: bool = False

    def __call__(self, values: Array, rows: Rows, baseline: Baseline) -> None:
        mean = baseline["mean"]
        rounded = mean.astype(values.dtype)
        values -= rounded
        lost = mean - rounded
        spread = baseline["variance"] * baseline.get("scale", 1) ** 2
        if (lost * lost > 1e-9 * spread).any():
            values -= lost.astype(values.dtype)
        if not self.design.is_plain:
            terms, coefficients = varying_part(self.design, rows, len(values), baseline)
            terms, coefficients = terms.astype(values.dtype), coefficients.astype(values.dtype)
            for start in range(0, len(values), _RUN):
                values[start : start + _RUN] -= terms[start : start + _RUN] @ coefficients.T
        if "scale" in baseline:
            values *= ratio(np.ones(1), baseline["scale"]).astype(values.dtype)
        if self.keep_gaps:
            return
        if (absent := np.isnan(mean)).any():
            np.copyto(values, 0, where=absent)
        if self.empty_rows is not None:
            values[self.empty_rows[rows]] = 0


def varying_part(design: Design, rows: Rows, count: int, baseline: Baseline) -> tuple[Array, Array]:
    """The cycle and trend on some rows, as terms (row × term) and coefficients (cell × term)."""
    terms, coefficients = [], []
    if "cycle" in baseline:
        used, cycle = design.cycle(rows, count)
        terms.append(cycle)
        coefficients.append(baseline["cycle"][:, used])
    if design.trend is not None:
        terms.append(design.trend[rows][:, None])
        coefficients.append(baseline["trend"][:, None])
    return np.hstack(terms), np.hstack(coefficients)
