"""Driving an iterative fit through gaps: growing its rank, choosing the rank, and stopping.

The model for the anomaly x at date t and cell j is

    x[t, j] = a[t] · b[j] + noise of variance σ².

The vectors a[t] are the rows of the "dates" factor, and the b[j] those of the "cells" factor. The
first ``rank`` columns of each are the modes: PCs in a, and patterns in b. In the remaining *fixed
columns*, a holds known regressors (any cycle and trend, then ones) and b their coefficients.

With weights u for the dates, v for the cells and w for single entries, method="weighted" minimises

    Σ u v w (x − a · b)²  +  shrinkage · σ² · Σₖ (Σ u aₖ² + Σ v bₖ² / πₖ),

where the first sum is over the observed entries, and k runs over the modes. The penalty stands for
normal priors, of variance 1 for PC k and πₖ for the loadings of pattern k. Three estimators run:

- The *shrunk* fit (the default) has shrinkage > 0. It is variational Bayesian PCA: the squared
  error is an expectation over the factors' posterior, and σ² and π are estimated as it goes.
- The *unshrunk* fit (Terray 2002) has shrinkage = 0, and is plain weighted least squares.
- DINEOF has no penalty. It fills the gaps from the modes, and updates the modes from that field.

A *sweep* over the data updates both factors once. It solves first for the factor of the *local*
side ("dates" or "cells", whichever suits the data's chunks), and then for the *shared* side's.
A *stage* is a series of sweeps at one rank: there is one for each rank tried, and a final one.
The *journal* reports progress. If there is a checkpoint it also saves the fit after every sweep,
under the stage's name, so that an interrupted run can go on where it stopped.

A ``Fit`` holds the estimates after a sweep:

    factors[side].means   that side's factor (its posterior mean), as rows × columns
    noise, prior          σ², and π for each mode
    misfit                the weighted mean squared error; for DINEOF, the last change of the fill
    steps                 for each mode, ‖change‖ / ‖column‖ in the shared factor in the last sweep
"""

import json
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.progress import Journal
from teraeof.methods.gappy.estimators.alternating import alternating_sweep
from teraeof.methods.gappy.estimators.dineof import dineof_sweep
from teraeof.methods.gappy.estimators.guesses import guess_modes
from teraeof.methods.gappy.estimators.local_validation import choose_local_covariances
from teraeof.methods.gappy.estimators.marquardt import minimise_by_marquardt
from teraeof.methods.gappy.estimators.saved_fits import fit_from_arrays, fit_to_arrays
from teraeof.methods.gappy.estimators.time_filter import TimeFilter
from teraeof.methods.gappy.local.local_covariance import LocalCovariance
from teraeof.methods.gappy.model.factors import TINY, Factor, Factors, Fit, Solution
from teraeof.methods.gappy.model.observations import Observations
from teraeof.methods.gappy.options import GappyOptions
from teraeof.methods.stages.eigenproblem import warn_unconverged
from teraeof.methods.stages.first_pass import Surveyed
from teraeof.operators.sweeps import FactorSide, Hide, opposite
from teraeof.results.details import from_json
from teraeof.solvers.interface import SavedState
from teraeof.storage.encoding import to_json_types

# A fit through gaps is uncertain by far more than the default tol of 1e-4. So the shrunk fit and
# DINEOF stop at a relative change of this many times tol: by default 1e-3, which is DINEOF's own
# threshold. Their changes are divided by this number, and then compared with tol and reported.
_TOL_MULTIPLE = 10

# The tol before the final stage, by method. So a shrunk trial stops at a change of 1%.
_TRIAL_TOL = {"weighted": 1e-3, "dineof": 1e-4}
_MAX_SWEEPS = {"weighted": 1000, "dineof": 20_000}  # in all stages, unless max_passes is given
_MAX_TRIAL_SWEEPS = 300  # in each stage before the final one, as in the DINEOF program
_SLOW_STEP_RATIO = 0.6  # convergence is slow if a sweep's step exceeds this share of the last one's

_MIN_IMPROVEMENT = 0.005  # a higher rank must lower the held-out error by this share
_PATIENCE = {"weighted": 2, "dineof": 3}  # the search ends so many trials after the best rank

_INITIAL_NOISE_SHARE = 0.1  # the first σ², over the data's variance
_MAX_ERROR_INFLATION = 100  # the most by which the factors' error variance is multiplied


def fit_by_sweeps(
    surveyed: Surveyed,
    observations: Observations,
    options: GappyOptions,
    rank: int,
    holdout: Hide | None,
    try_kriging: bool,
) -> Solution:
    """Fit the model by the weighted method or by DINEOF, and warn if the fit does not converge.

    ``surveyed`` is the problem after the first pass over the data, with its options and journal.
    ``holdout`` is a function that marks the entries to validate on. Without it, the fit has
    ``rank`` modes. With it, the fit has the rank, up to ``rank``, that predicts the held-out
    entries best; and with ``try_kriging`` they also decide whether kriging the residuals improves
    the fill. The final stage uses every entry. If the trials leave it no sweep, the best trial's
    fit is returned as not converged.
    """
    # A saved fit suits only a run with the same local side and the same fixed columns, so both
    # go into its name. "Joint" means that a cycle or trend is among the fixed columns.
    prefix: str = observations.local_side
    if observations.has_joint_terms:
        prefix += "-joint"
    journal = surveyed.journal.with_prefix(prefix)

    general_options = surveyed.opened.options
    max_sweeps = general_options.max_passes or _MAX_SWEEPS[options.method]
    guesses = guess_modes(surveyed, observations, rank)
    fitter = Fitter(observations, options, guesses, journal, max_sweeps)

    validation_errors: dict[int, float] = {}
    local_covariances: dict[str, LocalCovariance] = {}
    if holdout is None:
        fit = fitter.start_at_rank(rank)
    else:
        # While the held-out entries are hidden, sweeps treat them as gaps, and set
        # ``held_out_error`` to the fit's RMS error there. It is None if none of them is observed.
        with observations.hiding(holdout):
            fit, validation_errors = fitter.choose_rank(max_rank=rank)
            if try_kriging and observations.held_out_error:
                local_covariances = fitter.choose_kriging(fit)
        observations.check_holdout()  # raises if held_out_error is None

    fit = fitter.run_stage("final", fit, general_options.tol)
    if not fit.converged:
        changes_by_sweep = journal.tracker.history  # empty if max_passes left room for no sweep
        warn_unconverged(surveyed, changes_by_sweep[-1] if changes_by_sweep else np.inf)

    is_weighted = options.method == "weighted"
    return Solution(
        fit=fit,
        gradient_norms=fitter.gradient_norms,
        validation_errors=validation_errors,
        refit_dates=is_weighted,  # the PCs will be solved for once more, from the final patterns
        shrinkage=options.shrinkage if is_weighted else 0.0,
        error_inflation=fitter.error_inflation,
        local_covariances=local_covariances,
    )


def ranks_to_try(max_rank: int, one_by_one: bool = False) -> list[int]:
    """Return ranks from 1 to ``max_rank``: all of them, or 1, 2, 3, 4, 6, 9, 13, …

    DINEOF adds one mode at a time. A shrunk fit's error changes slowly with the rank, so ranks can
    be skipped.
    """
    ranks = [1]
    while ranks[-1] < max_rank:
        stride = 1 if one_by_one else max(1, ranks[-1] // 2)
        ranks.append(min(ranks[-1] + stride, max_rank))
    return ranks


@dataclass
class _Stage:
    """The settings and the progress of one stage."""

    name: str  # under which the checkpoint keeps the stage's latest fit
    tol: float
    sweeps_before: int  # the number of sweeps in all earlier stages
    sweep_limit: int = 0  # the stage ends when the sweeps of all stages come to this number
    needs_warm_up: bool = True  # whether the unshrunk fit starts with its first phase
    uses_marquardt: bool = False  # whether it has reached its third phase


class Fitter:
    """Runs the stages of one fit, which share a budget of ``max_sweeps``.

    Attributes
    ----------
    guesses : rough modes of unit mean square (the shared side's rows × modes), to start from
    gradient_norms : the norm of the objective's gradient at each sweep so far, in all stages
    error_inflation : the ratio of the factors' true error variance to their posterior variance
    """

    def __init__(
        self,
        observations: Observations,
        options: GappyOptions,
        guesses: Array,
        journal: Journal,
        max_sweeps: int,
    ) -> None:
        """Keep the settings, and build DINEOF's filter in time if one is asked for."""
        self.observations = observations
        self.options = options
        self.guesses = guesses
        self.journal = journal
        self.max_sweeps = max_sweeps

        self.gradient_norms: list[float] = []
        self.error_inflation = 1.0

        self._time_filter = None
        if options.time_filter:
            date_weights = observations.row_weights["dates"]
            self._time_filter = TimeFilter.for_samples(
                observations.passes.field.samples,
                is_used=date_weights > 0,
                strength=options.time_filter,
                n_steps=options.time_filter_steps,
            )

    @property
    def _is_dineof(self) -> bool:
        """Whether the estimator is DINEOF, and not the shrunk or the unshrunk fit."""
        return self.options.method == "dineof"

    @property
    def _sweeps_done(self) -> int:
        """The number of sweeps so far, in all stages."""
        return len(self.gradient_norms)

    @property
    def _sweeps_left(self) -> int:
        """The number of sweeps that the budget still allows."""
        return max(self.max_sweeps - self._sweeps_done, 0)

    # Choosing the rank

    def start_at_rank(self, rank: int) -> Fit:
        """Return a start for a fit of that rank. DINEOF first fits each lower rank in turn."""
        fit = None
        if self._is_dineof:
            for lower_rank in range(1, rank):
                fit = self._try_rank(fit, lower_rank)
        return self._add_modes(fit, rank)

    def choose_rank(self, max_rank: int) -> tuple[Fit, dict[int, float]]:
        """Return the fit that best predicts the held-out entries, and their RMS error by rank.

        Call it while the held-out entries are hidden. Each rank starts from the fit of the one
        before. For a shrunk fit this also sets ``error_inflation``.
        """
        fit = None
        if self._is_dineof:
            # The anomalies are centred over all observations, the held-out ones included. DINEOF
            # never updates the mean, so it is given each cell's mean over the others.
            visible_means = self.observations.measure_cell_means()
            fit = _with_mean_column(self._add_modes(fit=None, rank=1), visible_means)

        best = None
        errors: dict[int, float] = {}
        for rank in ranks_to_try(max_rank, one_by_one=self._is_dineof):
            fit = self._try_rank(fit, rank)
            errors[rank] = float(self.observations.held_out_error or 0)
            if best is None or errors[rank] < (1 - _MIN_IMPROVEMENT) * errors[best.rank]:
                best = fit

            ranks_past_best = [tried for tried in errors if tried > best.rank]
            has_stopped_improving = len(ranks_past_best) >= _PATIENCE[self.options.method]
            is_out_of_sweeps = self._sweeps_left < 2  # too few for another rank and a final stage
            if has_stopped_improving or is_out_of_sweeps:
                break
        assert best is not None

        if self._is_dineof:
            # The final stage sees all observations, over which each cell's anomalies have mean 0.
            best = _with_mean_column(best, np.zeros(1))
        elif self.options.shrinkage and errors[best.rank]:
            self.error_inflation = self._measure_error_inflation(best, errors[best.rank])

        # The final stage sees more entries, so it must not take over the convergence or the misfit.
        return replace(best, converged=False, misfit=np.inf), errors

    def _try_rank(self, fit: Fit | None, rank: int) -> Fit:
        """Extend a fit to that rank, and sweep until it is good enough to compare with others."""
        tol = _TRIAL_TOL[self.options.method]
        return self.run_stage(f"rank-{rank}", self._add_modes(fit, rank), tol, _MAX_TRIAL_SWEEPS)

    def _add_modes(self, fit: Fit | None, rank: int) -> Fit:
        """Return the fit extended to ``rank`` modes. None stands for a fit with no modes yet.

        The new modes start from the guesses on the shared side, and from zero on the local side.
        Each gets a prior variance π of 1 / rank of the variance that is still unexplained.
        """
        observations = self.observations
        if fit is None:
            old_rank = 0
            noise_variance = _INITIAL_NOISE_SHARE * observations.variance
            prior_variances = np.full(rank, observations.variance / rank)
        else:
            old_rank = fit.rank
            noise_variance = fit.noise
            new_variances = np.full(rank - old_rank, noise_variance / rank)
            prior_variances = np.concatenate([fit.prior, new_variances])

        factors: Factors = {}
        for side in (opposite(observations.local_side), observations.local_side):
            row_weights = observations.row_weights[side]
            if not observations.is_on_client(row_weights):
                # Only the local cells of a shrunk fit are kept on the Dask workers. They need no
                # start, since a sweep computes them from the dates' factor alone.
                continue

            if side == observations.local_side:
                new_modes = np.zeros((len(row_weights), rank - old_rank))
            elif side == "cells":  # patterns have the mean square π, and PCs the mean square 1
                new_modes = self.guesses[:, old_rank:rank] * np.sqrt(prior_variances[old_rank:])
            else:
                new_modes = self.guesses[:, old_rank:rank]

            old_factor = self._factor_of_rank_zero(side) if fit is None else fit.factors[side].means
            old_modes, fixed_columns = np.hsplit(old_factor, [old_rank])
            factors[side] = Factor(np.hstack([old_modes, new_modes, fixed_columns]))
        return Fit(factors, noise=noise_variance, prior=prior_variances)

    def _factor_of_rank_zero(self, side: FactorSide) -> Array:
        """Return only the fixed columns: the dates' known regressors, or zero coefficients."""
        if side == "dates":
            return self.observations.fixed_columns
        n_cells = len(self.observations.row_weights["cells"])
        return np.zeros((n_cells, self.observations.n_fixed))

    # Calibrating the standard errors and the kriging on the held-out entries

    def _measure_error_inflation(self, fit: Fit, held_out_error: float) -> float:
        """Return the factor by which the posterior understates the error variance of a · b.

        It is (held-out error² − noise variance) / the mean posterior variance of a · b at the
        held-out entries, and at least 1. The posterior is too narrow because it takes residuals as
        independent, whereas real ones are correlated between neighbouring cells. This reads the
        data once, unless the checkpoint has the answer.
        """
        saved = self.journal.restore("inflation")
        if saved is None:
            factor_variance, noise_variance = self.observations.predict_held_out_variances(fit)
            inflation = (held_out_error**2 - noise_variance) / max(factor_variance, TINY)
            saved = {"inflation": np.clip(inflation, 1, _MAX_ERROR_INFLATION)}
            self.journal.save("inflation", lambda: saved)
            self.journal.report_step("standard errors", residual=None)
        return float(saved["inflation"])

    def choose_kriging(self, fit: Fit) -> dict[str, LocalCovariance]:
        """Return a covariance for kriging, for each variable whose held-out error kriging lowers.

        This reads the data once, unless the checkpoint has the answer. A checkpoint holds only
        arrays, so the answer is kept as the bytes of JSON text.
        """
        saved = self.journal.restore("local")
        if saved is None:
            text = json.dumps(to_json_types(choose_local_covariances(self.observations, fit)))
            saved = {"json": np.frombuffer(text.encode(), np.uint8)}
            self.journal.save("local", lambda: saved)
            self.journal.report_step("local covariance", residual=None)
        return from_json(dict[str, LocalCovariance], json.loads(saved["json"].tobytes()))

    # Sweeping at one rank

    def run_stage(
        self, name: str, fit: Fit, tol: float, max_stage_sweeps: int | None = None
    ) -> Fit:
        """Sweep from ``fit`` until it converges or the sweeps run out, and return the last fit.

        Each estimator's method below says how it applies ``tol``. If the checkpoint has a fit under
        the stage's ``name``, the stage goes on from that one instead.
        """
        stage = _Stage(name, tol, sweeps_before=self._sweeps_done)
        saved = self.journal.restore(name)
        if saved is not None:
            fit = self._resume(stage, saved)
        stage.sweep_limit = self._sweep_limit(stage, fit, max_stage_sweeps)

        if self._is_dineof:
            return self._run_dineof(stage, fit)
        if self.options.shrinkage:
            return self._run_shrunk(stage, fit)
        return self._run_unshrunk(stage, fit)

    def _sweep_limit(self, stage: _Stage, fit: Fit, max_stage_sweeps: int | None) -> int:
        """Return the count of sweeps, over all stages, at which this stage must stop."""
        limit = self.max_sweeps
        if max_stage_sweeps is not None:
            limit = min(limit, stage.sweeps_before + max_stage_sweeps)

        # A cells' factor that is kept on the workers is absent from a new fit, and may be from a
        # restored one. It takes a sweep to compute, even if that exceeds the budget.
        if "cells" not in fit.factors:
            limit = max(limit, self._sweeps_done + 1)
        return limit

    def _should_sweep(self, stage: _Stage, fit: Fit) -> bool:
        """Return whether the fit has yet to converge, and the stage has a sweep left."""
        return not fit.converged and self._sweeps_done < stage.sweep_limit

    def _run_dineof(self, stage: _Stage, fit: Fit) -> Fit:
        """Sweep until the fill changes by at most ``_TOL_MULTIPLE`` · tol of the data's RMS."""
        while self._should_sweep(stage, fit):
            fit, gradient_norm = dineof_sweep(self.observations, fit, self._time_filter)
            relative_change_of_fill = fit.misfit
            self._finish_sweep(stage, fit, gradient_norm, relative_change_of_fill / _TOL_MULTIPLE)
        return fit

    def _run_shrunk(self, stage: _Stage, fit: Fit) -> Fit:
        """Sweep until the misfit changes by at most the share ``_TOL_MULTIPLE`` · tol."""
        while self._should_sweep(stage, fit):
            fit, gradient_norm, change = self._shrunk_sweep(fit, self.options.shrinkage)
            self._finish_sweep(stage, fit, gradient_norm, change)
        return fit

    def _shrunk_sweep(self, fit: Fit, shrinkage: float) -> tuple[Fit, float, float]:
        """Sweep once. Return the new fit, the gradient's norm, and the change to compare with tol.

        That change is the relative change of the misfit, over ``_TOL_MULTIPLE``. The relative
        change is capped at 1, since a fit that has not been swept yet has an infinite misfit.
        """
        new_fit, gradient_norm = alternating_sweep(self.observations, fit, shrinkage)
        relative_change = abs(fit.misfit - new_fit.misfit) / new_fit.misfit
        return new_fit, gradient_norm, min(relative_change, 1) / _TOL_MULTIPLE

    def _run_unshrunk(self, stage: _Stage, fit: Fit) -> Fit:
        """Sweep until no mode changes by more than the share tol of its norm, in three phases.

        Shrunk sweeps come first, since they cannot diverge from a poor start. Plain alternating
        least squares follows. If it converges slowly, Levenberg–Marquardt steps finish the fit.
        """
        if stage.needs_warm_up:
            fit = self._warm_up_with_shrinkage(stage, fit)
        fit = self._alternate_until_slow(stage, fit)

        if stage.uses_marquardt and self._should_sweep(stage, fit):
            max_sweeps = stage.sweep_limit - self._sweeps_done
            record_sweep = partial(self._record_sweep, stage)
            fit = minimise_by_marquardt(self.observations, fit, stage.tol, max_sweeps, record_sweep)
        return fit

    def _warm_up_with_shrinkage(self, stage: _Stage, fit: Fit) -> Fit:
        """Take shrunk sweeps, as a start for the unshrunk fit, until they meet the trial tol."""
        change = np.inf
        while change > _TRIAL_TOL["weighted"] and self._should_sweep(stage, fit):
            fit, gradient_norm, change = self._shrunk_sweep(fit, shrinkage=1.0)

            # These sweeps minimise another objective. Infinite steps keep them from counting as
            # convergence, and the first plain sweep from counting as slow beside them.
            fit.steps = np.full(fit.rank, np.inf)
            self._finish_sweep(stage, fit, gradient_norm, change)
        return fit

    def _alternate_until_slow(self, stage: _Stage, fit: Fit) -> Fit:
        """Take unshrunk sweeps. If their steps decrease slowly, stop and set ``uses_marquardt``."""
        while not stage.uses_marquardt and self._should_sweep(stage, fit):
            previous_step = fit.steps.max()
            fit, gradient_norm = alternating_sweep(self.observations, fit, shrinkage=0.0)
            largest_step = float(fit.steps.max())
            stage.uses_marquardt = largest_step > max(stage.tol, _SLOW_STEP_RATIO * previous_step)
            self._finish_sweep(stage, fit, gradient_norm, change=largest_step)
        return fit

    def _finish_sweep(self, stage: _Stage, fit: Fit, gradient_norm: float, change: float) -> None:
        """Mark the fit as converged if ``change`` ≤ tol and its steps are finite, and record it."""
        fit.converged = change <= stage.tol and bool(np.isfinite(fit.steps).all())
        self._record_sweep(stage, fit, gradient_norm, change)

    # Progress and checkpoints

    def _record_sweep(self, stage: _Stage, fit: Fit, gradient_norm: float, change: float) -> None:
        """Count one sweep, save the fit after it, and report its change as progress."""
        self.gradient_norms.append(gradient_norm)
        self.journal.save(stage.name, lambda: self._arrays_to_save(stage, fit))
        self.journal.report_step(f"sweep, rank {fit.rank}", change)

    def _arrays_to_save(self, stage: _Stage, fit: Fit) -> SavedState:
        """Return the fit and the stage's progress, under the names that checkpoints store."""
        held_out_error = self.observations.held_out_error
        return fit_to_arrays(fit, self.observations) | {
            "polishing": np.asarray(stage.uses_marquardt),
            "gradients": np.asarray(self.gradient_norms),
            "began": np.asarray(stage.sweeps_before),
            "held_out_error": np.asarray(np.nan if held_out_error is None else held_out_error),
        }

    def _resume(self, stage: _Stage, saved: SavedState) -> Fit:
        """Restore the progress that ``_arrays_to_save`` stored, and return the stored fit."""
        stage.needs_warm_up = bool(np.isinf(saved["steps"]).all())  # as a warm-up sweep leaves them
        stage.uses_marquardt = bool(saved["polishing"])
        stage.sweeps_before = int(saved["began"])
        self.gradient_norms = saved["gradients"].tolist()

        held_out_error = float(saved["held_out_error"])
        self.observations.held_out_error = None if np.isnan(held_out_error) else held_out_error
        return fit_from_arrays(saved, self.observations)


def _with_mean_column(fit: Fit, mean_by_cell: Array) -> Fit:
    """Return a DINEOF fit with each cell's mean anomaly set. A single value serves for all cells.

    The mean is DINEOF's only fixed column. Uncentred data have none, and their fit is unchanged.
    """
    cell_factor = fit.factors["cells"].means.copy()
    cell_factor[:, fit.rank :] = mean_by_cell[:, None]
    return replace(fit, factors=fit.factors | {"cells": Factor(cell_factor)})
