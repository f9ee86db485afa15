"""EOFs of data with gaps, or with a weight for every entry."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import InputError, check_choice, warn
from teraeof.graph.journal import Journal
from teraeof.graph.panels import Companions
from teraeof.methods.gappy import factors as algebra
from teraeof.methods.gappy import leverage
from teraeof.methods.gappy.factors import Factor, Fit
from teraeof.methods.gappy.fitter import Fitter, Method
from teraeof.methods.gappy.holdout import Clouds, given_mask
from teraeof.methods.gappy.observations import Observations
from teraeof.methods.gappy.pairwise import own_modes
from teraeof.methods.gappy.record import Finished, gappy_record
from teraeof.methods.gappy.result import GappyResult
from teraeof.methods.stages import eigenproblem
from teraeof.methods.stages.options import Options, mode_count, whole_number
from teraeof.methods.stages.run import Run, journal_for
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.sweeps import Axis, Entries, Hide, opposite
from teraeof.solvers.subspaces import orthonormal, topped_up
from teraeof.sources import identity
from teraeof.sources.field import Source, companion

_SPARE = 12
_SWEEPS = {"weighted": 1000, "dineof": 20_000}
_FLOAT32_ABOVE = 5e6  # values; smaller fits take no time in float64


def gappy_eof(
    data: Source,
    n_modes: int | str = "auto",
    *,
    method: str = "weighted",
    entry_weights: xr.DataArray | None = None,
    shrinkage: float = 1.0,
    holdout: xr.DataArray | None = None,
    max_modes: int = 30,
    **options: Any,
) -> GappyResult:
    """EOFs fitted to the observed entries alone. One sweep of the fit is one read.

    Parameters
    ----------
    n_modes : a number, or "auto" to cross-validate the rank, up to ``max_modes``.
    method : "weighted" (Terray 2002), "dineof" (iterative filling) or "pairwise" (covariance over
        shared samples, for small grids).
    entry_weights : a weight for each value, such as ``teraeof.weights.counts(n)``. It multiplies
        the cells' ``weights``; 0 or NaN leaves a value out.
    shrinkage : scales the weighted fit's Bayesian shrinkage. 0 is the paper's estimator, which
        can blow up under real clouds.
    holdout : a mask of the entries to validate on, instead of seeded cloud-shaped patches.

    ``options`` are those of ``eof``.

    Examples
    --------
    >>> g = te.gappy_eof("cloudy.zarr", 3)
    >>> filled, error = g.fill(), g.fill_error()
    """
    chosen = Options.of(options)
    run = Run(chosen.open(data), chosen, gappy=True)
    asked = Request(n_modes, method, shrinkage, whole_number("max_modes", max_modes))
    return fit_gappy(run, asked, {"weights": entry_weights, "held_out": holdout})


@dataclass(frozen=True)
class Request:
    n_modes: int | str = "auto"
    method: str = "weighted"
    shrinkage: float = 1.0
    max_modes: int = 30

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("weighted", "dineof", "pairwise"))
        if not isinstance(self.shrinkage, Real) or not 0 <= self.shrinkage < np.inf:
            raise InputError(f"shrinkage is a number, 0 or more; it is {self.shrinkage!r}.")


def fit_gappy(
    run: Run,
    asked: Request | None = None,
    extras: dict[str, Any] | None = None,
    journal: Journal | None = None,
) -> GappyResult:
    asked, field = asked or Request(), run.field
    what = {"weights": "The entry weights", "held_out": "The held-out entries"}
    run.preparation = replace(run.preparation, leverage=leverage.coefficients)
    companions = {
        k: companion(v, field, what[k]) for k, v in (extras or {}).items() if v is not None
    }
    _check(run, asked, companions)
    validating = asked.n_modes == "auto"
    rank = mode_count("all" if validating else asked.n_modes, run.most_modes, run.size_text)
    rank = min(rank, asked.max_modes) if validating else rank

    def described() -> dict[str, Any]:
        digests = {
            f"{what[k].lower()}' digest": identity.fingerprint(v) for k, v in companions.items()
        }
        return (
            run.identity() | vars(asked) | {"entry weights and masks": list(companions)} | digests
        )

    journal = journal or journal_for("gappy", run.options, described)
    needs = run.needs(
        rank, solver="krylov", own_width=_width, gathers_cells=True, scratch=3 + 2 * len(companions)
    )
    if field.n * field.p < _FLOAT32_ABOVE or (asked.method == "weighted" and not asked.shrinkage):
        needs = replace(needs, dtype=np.dtype(float))
    run.begin(needs, journal, Companions(**companions))
    anomalies = run.survey(min(rank + _SPARE, field.n, field.p) * (asked.method != "pairwise"))
    data = Observations(anomalies)
    hide = given_mask if "held_out" in companions else Clouds(field, run.options.seed)
    if asked.method == "pairwise":
        finished = _pairwise(anomalies, data, rank, hide if validating else None)
    else:
        finished = _iterate(run, data, asked, rank, hide if validating else None)
    if finished.validation and finished.fit.rank == asked.max_modes < run.most_modes:
        warn(f"The held-out error was still falling at max_modes={rank}. Raise max_modes.")
    record = gappy_record(run, anomalies, data, finished, vars(asked))
    if finished.shrinkage and not record.root.sizes["mode"]:
        raise InputError(
            "Shrinkage leaves no mode: the observations look like noise about their mean. "
            "Lower shrinkage to see the leading ones all the same."
        )
    eigenproblem.check_count(record.root.sizes["mode"], finished.fit.rank, not validating)
    return GappyResult(record, field)


def _width(rank: int) -> int:
    return max(algebra.packed_size(rank + 2), rank + _SPARE)


def _check(run: Run, asked: Request, companions: dict[str, Any]) -> None:
    if run.metric.matrix is not None:
        raise InputError("A full W couples cells, so it has no meaning where some are missing.")
    if "weights" in companions and asked.method != "weighted":
        raise InputError(f"method={asked.method!r} takes no entry weights. Use method='weighted'.")
    if "held_out" in companions and asked.n_modes != "auto":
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
    run: Run, data: Observations, asked: Request, rank: int, hide: Hide | None
) -> Finished:
    limit = run.options.max_passes or _SWEEPS[asked.method]
    journal = run.journal.under(data.local)
    fitter = Fitter(
        data, Method(asked.method, asked.shrinkage), _guesses(run, data, rank), journal, limit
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
    weighted = asked.method == "weighted"
    shrinkage = weighted * asked.shrinkage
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
