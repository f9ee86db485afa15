"""Redundancy analysis: what one field's leading EOFs can explain of the whole of another."""

from typing import Any

import numpy as np

from teraeof.errors import InputError
from teraeof.graph.progress import Journal
from teraeof.keywords import with_keywords
from teraeof.methods.coupled.cca import canonical_side, whitened
from teraeof.methods.coupled.cross_covariance import (
    label_side,
    survey_side,
)
from teraeof.methods.coupled.maps import finish_side
from teraeof.methods.coupled.options import RDAOptions
from teraeof.methods.coupled.pairing import Pairing, shared_weights
from teraeof.methods.coupled.result import RDAResult
from teraeof.methods.coupled.solver import Pairs
from teraeof.methods.eof.fit import fit_eof
from teraeof.methods.eof.truncation import Truncation
from teraeof.methods.stages.eigenproblem import check_count
from teraeof.methods.stages.first_pass import Surveyed
from teraeof.methods.stages.labels import dataset
from teraeof.methods.stages.problem import mode_count
from teraeof.operators.covariance import CovarianceOnSeries
from teraeof.options import Options, whole_number
from teraeof.results.modes.pattern_blocks import signs_of_mixtures
from teraeof.results.new_data import projection
from teraeof.results.record import Record, by_mode
from teraeof.solvers.subspaces import descending_eigh
from teraeof.sources.field import Source


@with_keywords
def rda(
    left: Source, right: Source, n_modes: int | None = None, *, own: RDAOptions, options: Options
) -> RDAResult:
    """The series of the left field that explain the most variance of the right one.

    The left field predicts, through its leading EOFs; the right one is used whole. They are matched
    by date, as in ``mca``. It costs an ``eof`` and one more read of the left, and three or four
    passes over the right.

    Parameters
    ----------
    left, right : as the data of ``eof``
        The two fields. The options hold for both, but ``variable`` and ``weights`` may be a
        (left, right) tuple.
    n_modes : int or None, default None
        How many pairs. By default 10, or as many as there are.

    Examples
    --------
    >>> r = te.rda("sst.zarr", "sst.zarr", 2, n_eofs=4, lag=3, anomaly="month")
    >>> explained, three_months_on = r.variance_fraction, r.predict("sst.zarr")
    """
    pairing = Pairing.of((left, right), own, options)
    n_eofs = _eof_count(pairing, n_modes, own.n_eofs)
    why = f"the left field has {n_eofs} EOFs (n_eofs), and {pairing.size_text}"
    count = mode_count(n_modes, min(n_eofs, pairing.fields[1].p), why)
    asked = {"n_modes": n_modes, "n_eofs": n_eofs, "lag": own.lag}
    journal = pairing.journal("rda", asked)
    pairing, fit, target = _both_sides(pairing, n_eofs, journal)
    operator, white = CovarianceOnSeries(target.anomalies), whitened(fit)
    images = operator.apply(white)[0]
    journal.note("regression", None)
    explained, turn = descending_eigh(white.T @ images)
    found = min(count, int((explained > max(30 * operator.epsilon, 1e-13) * explained[0]).sum()))
    check_count(found, count, n_modes is not None)
    values, turn = np.sqrt(explained[:found]), turn[:, :found]
    turn = turn * signs_of_mixtures(fit, np.sqrt(fit.root["eigenvalues"].values)[:, None] * turn)
    series = [white @ turn, images @ turn / values]
    pairs = Pairs(values, [np.empty(0), series[0] / values], series)
    side, _ = finish_side(operator, pairs, 1, np.empty(0))
    omega, unit = target.anomalies.omega, series[1] / np.linalg.norm(series[1], axis=0)
    reading = journal.tracker, pairing.options[0].memory_limit
    scaled = np.sqrt(omega[:, None] / operator.divisor) * unit
    maps = projection.maps_of(fit, pairing.fields[0], scaled, *reading)
    sides = [canonical_side(fit, turn, white, maps), label_side(target, side, np.ones(found))]
    strengths = by_mode(
        singular_values=values,
        variance_fraction=values**2 / target.anomalies.total_variance,
        correlations=(series[0] * unit).sum(0),
        residuals=np.full(found, float(fit.root["residuals"].max())),
    )
    return RDAResult(
        pairing.record("rda", dataset(strengths), sides, asked, fit.converged, journal)
    )


def _eof_count(pairing: Pairing, n_modes: int | None, n_eofs: int | None) -> int:
    field, least = pairing.fields[0], 1 if n_modes is None else whole_number("n_modes", n_modes)
    usual = max(least, min(10, field.p, (field.n - 2) // 2))
    if (count := whole_number("n_eofs", usual if n_eofs is None else n_eofs)) >= field.n - 1:
        raise InputError(
            f"{count} EOFs on {field.n} samples explain everything whatever the data. Lower n_eofs."
        )
    return count


def _both_sides(
    pairing: Pairing, n_eofs: int, journal: Journal
) -> tuple[Pairing, Record, Surveyed]:
    """The left field's EOFs and the right one's survey, over the dates that both have."""
    while True:
        done: dict[str, Any] = {}
        for side, opened in pairing.opened.items():
            steps = journal.under(f"{side}-{opened.field.n}")
            if side == "left":
                done[side] = fit_eof(opened, Truncation(n_eofs, option="n_eofs"), None, steps)
            else:
                done[side] = survey_side(opened, n_eofs, steps)
        fit, target = done["left"], done["right"]
        present = fit.root["pcs"].isel(mode=0).notnull().values.ravel()
        if (fewer := pairing.without_missing([present, target.anomalies.present])) is None:
            shared_weights([fit.samples.values.ravel(), target.anomalies.omega])
            return pairing, fit, target
        pairing = fewer
