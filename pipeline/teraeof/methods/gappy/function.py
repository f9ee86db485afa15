"""EOFs of data with gaps, or with a weight for every entry."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError, warn
from teraeof.graph.journal import Journal
from teraeof.graph.panels import Companions
from teraeof.keywords import with_keywords
from teraeof.methods.gappy import factors as algebra
from teraeof.methods.gappy import leverage
from teraeof.methods.gappy.factors import Factor, Fit
from teraeof.methods.gappy.fitter import Fitter, Method
from teraeof.methods.gappy.holdout import Clouds, given_mask
from teraeof.methods.gappy.observations import Observations
from teraeof.methods.gappy.options import GappyOptions
from teraeof.methods.gappy.pairwise import own_modes
from teraeof.methods.gappy.record import Finished, gappy_record
from teraeof.methods.gappy.result import GappyResult
from teraeof.methods.stages import eigenproblem
from teraeof.methods.stages.problem import mode_count, open_data
from teraeof.methods.stages.run import Run, journal_for
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.sweeps import Axis, Entries, Hide, opposite
from teraeof.options import Options
from teraeof.solvers.subspaces import orthonormal, topped_up
from teraeof.sources import identity
from teraeof.sources.field import Source, companion

_SPARE = 12
_SWEEPS = {"weighted": 1000, "dineof": 20_000}
_FLOAT32_ABOVE = 5e6  # values; smaller fits take no time in float64


@with_keywords
def gappy_eof(
    data: Source, n_modes: int | str = "auto", *, own: GappyOptions, options: Options
) -> GappyResult:
    """EOFs fitted to the observed entries alone. One sweep of the fit is one read.

    Parameters
    ----------
    data : DataArray, Dataset, path, URL, Zarr store, or a dict of those
        A path may be a Zarr store, a netCDF file or glob, or a CSV table.
    n_modes : int or "auto", default "auto"
        "auto" chooses the rank by cross-validation.

    Examples
    --------
    >>> g = te.gappy_eof("cloudy.zarr", 3)
    >>> filled, error = g.fill(), g.fill_error()
    """
    return fit_gappy(Run(open_data(data, options), options, gappy=True), n_modes, own)


def fit_gappy(
    run: Run, n_modes: int | str, own: GappyOptions, journal: Journal | None = None
) -> GappyResult:
    field, extras = run.field, {"weights": own.entry_weights, "held_out": own.holdout}
    asked = {"n_modes": n_modes, "method": own.method, "shrinkage": own.shrinkage}
    asked["max_modes"] = int(own.max_modes)
    what = {"weights": "The entry weights", "held_out": "The held-out entries"}
    run.preparation = replace(run.preparation, leverage=leverage.coefficients)
    companions = {k: companion(v, field, what[k]) for k, v in extras.items() if v is not None}
    _check(run, n_modes, own, companions)
    validating = n_modes == "auto"
    rank = mode_count("all" if validating else n_modes, run.most_modes, run.size_text)
    rank = min(rank, own.max_modes) if validating else rank

    def described() -> dict[str, Any]:
        digests = {
            f"{what[k].lower()}' digest": identity.fingerprint(v) for k, v in companions.items()
        }
        return run.identity() | asked | {"entry weights and masks": list(companions)} | digests

    journal = journal or journal_for("gappy", run.options, described)
    needs = run.needs(
        rank, solver="krylov", own_width=_width, gathers_cells=True, scratch=3 + 2 * len(companions)
    )
    if field.n * field.p < _FLOAT32_ABOVE or (own.method == "weighted" and not own.shrinkage):
        needs = replace(needs, dtype=np.dtype(float))
    run.begin(needs, journal, Companions(**companions))
    anomalies = run.survey(min(rank + _SPARE, field.n, field.p) * (own.method != "pairwise"))
    data = Observations(anomalies)
    hide = given_mask if "held_out" in companions else Clouds(field, run.options.seed)
    if own.method == "pairwise":
        finished = _pairwise(anomalies, data, rank, hide if validating else None)
    else:
        finished = _iterate(run, data, own, rank, hide if validating else None)
    if finished.validation and finished.fit.rank == own.max_modes < run.most_modes:
        warn(f"The held-out error was still falling at max_modes={rank}. Raise max_modes.")
    record = gappy_record(run, anomalies, data, finished, asked)
    if finished.shrinkage and not record.root.sizes["mode"]:
        raise InputError(
            "Shrinkage leaves no mode: the observations look like noise about their mean. "
            "Lower shrinkage to see the leading ones all the same."
        )
    eigenproblem.check_count(record.root.sizes["mode"], finished.fit.rank, not validating)
    return GappyResult(record, field)


def _width(rank: int) -> int:
    return max(algebra.packed_size(rank + 2), rank + _SPARE)


def _check(run: Run, n_modes: int | str, own: GappyOptions, companions: dict[str, Any]) -> None:
    if run.metric.matrix is not None:
        raise InputError("A full W couples cells, so it has no meaning where some are missing.")
    if "weights" in companions and own.method != "weighted":
        raise InputError(f"method={own.method!r} takes no entry weights. Use method='weighted'.")
    if "held_out" in companions and n_modes != "auto":
        raise InputError("holdout serves to choose the rank. Use it with n_modes='auto'.")
    if run.options.solver != "auto":
        raise InputError("gappy_eof takes method=, not solver=.")


@dataclass(frozen=True)
class _Power:
    """A step of subspace iteration on the data with zeros in their gaps."""

    def contract(self, entries: Entries) -> Array:
        x, _, _, other, scale, _ = entries
        return x @ (other * scale[:, None])

    def solve(self, sums: Array, own: object, side: Axis) -> Array:
        return sums


def _guesses(run: Run, data: Observations, rank: int) -> Array:
    """Rough modes on the shared side: the survey's, or those of two power steps."""
    side = opposite(data.local)
    scale = data.scales[side][:, None] / data.scales[side].sum()
    saved = run.journal.restore(f"guesses-{side}")
    block = run.start if saved is None else saved["guesses"]
    if block is None:
        block = run.rng.standard_normal((len(scale), rank + _SPARE))
        for _ in range(2):
            basis = orthonormal(block, lambda b: scale * b)
            block = data.sweep(_Power(), None, basis)[1].astype(float)
            run.journal.tracker.finish("warm start")
        block = block @ np.linalg.eigh(basis.T @ (scale * block))[1][:, ::-1]
        run.journal.save(f"guesses-{side}", lambda: {"guesses": np.asarray(block)})
    lengths = np.sqrt((scale * block**2).sum(0))
    kept = lengths > 1e-12 * lengths.max()
    block = topped_up(block[:, kept] / lengths[kept], rank, lambda b: scale * b, run.rng)
    return np.pad(block, ((0, 0), (0, max(rank - block.shape[1], 0))))


def _no_holdout(data: Observations) -> None:
    if data.held_out_error is None:
        raise InputError(
            "No observed entry is held out. Pass a number of modes, or another holdout."
        )


def _iterate(
    run: Run, data: Observations, own: GappyOptions, rank: int, hide: Hide | None
) -> Finished:
    limit = run.options.max_passes or _SWEEPS[own.method]
    journal = run.journal.under(data.local)
    fitter = Fitter(
        data, Method(own.method, own.shrinkage), _guesses(run, data, rank), journal, limit
    )
    errors: dict[int, float] = {}
    if hide is None:
        fit = fitter.approach(rank)
    else:
        with data.hiding(hide):
            fit, errors = fitter.validate(rank)
        _no_holdout(data)
    fit = fitter.fit("final", fit, run.options.tol)
    if not fit.converged:
        eigenproblem.warn_unconverged(
            run, run.journal.tracker.history[-1] if run.journal.tracker.history else np.inf
        )
    weighted = own.method == "weighted"
    shrinkage = weighted * own.shrinkage
    return Finished(fit, fitter.gradients, errors, weighted, shrinkage, fitter.error_inflation)


def _pairwise(anomalies: Anomalies, data: Observations, rank: int, hide: Hide | None) -> Finished:
    def fit_of(patterns: Array, values: Array) -> Fit:
        cells = np.pad(patterns, ((0, 0), (0, data.centred)))
        return Fit({"cells": Factor(cells)}, 0.0, values, np.zeros(len(values)), converged=True)

    errors: dict[int, float] = {}
    if hide is not None:
        patterns = own_modes(anomalies, rank, hide)[1]
        with data.hiding(hide):
            for trial in Method("weighted", 0).ladder(patterns.shape[1]):
                errors[trial] = data.held_out_error_of(patterns[:, :trial])
                _no_holdout(data)
        rank = min(errors, key=errors.__getitem__)
    values, patterns, negative = own_modes(anomalies, rank)
    anomalies.passes.tracker.finish("pairwise")
    if negative.size:
        warn(
            f"The pairwise covariance has {negative.size} negative eigenvalues, which add up to "
            f"{-negative.sum() / anomalies.total_variance:.1%} of the total variance; the "
            "positive ones overstate it by as much. method='weighted' has no such fault."
        )
    return Finished(
        fit_of(patterns, values),
        [],
        errors,
        solve_dates=True,
        eigenvalues=values,
        negative=negative,
    )
