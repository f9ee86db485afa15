"""Driving a fit through gaps: growing its rank, choosing the rank by validation, and stopping.

The fit is x ≈ dates · cellsᵀ. A *sweep* updates both factors once: first that of the *local* side
("dates" or "cells", whichever suits the data's chunks), and from it that of the *shared* side.
Three estimators are driven from here:

- the shrunk fit (the default), which stops when its misfit settles;
- Terray's (2002) unshrunk fit (``shrinkage=0``), which stops when no mode moves;
- DINEOF, which stops when the filled values settle.

The work goes in named *stages*: one for each rank that is tried, and a final one. The *journal*
reports every sweep and, if there is a checkpoint, saves it, so that a resumed run picks each stage
up where it stopped.
"""

import json
from dataclasses import replace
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

# A fit through gaps is uncertain by far more than the default tol of 1e-4. So it stops at a change
# of this many times tol in a sweep: by default 1e-3, which is DINEOF's own threshold. The unshrunk
# fit alone is held to tol itself.
_TOL_MULTIPLE = 10
_TRIAL_TOL = {"weighted": 1e-3, "dineof": 1e-4}  # enough to compare ranks
_MAX_SWEEPS = {"weighted": 1000, "dineof": 20_000}  # in all stages, unless max_passes is given
_MAX_TRIAL_SWEEPS = 300  # at each rank on the way, as in DINEOF
_SLOW_STEP_RATIO = 0.6  # alternating steps that shrink more slowly hand over to Marquardt's

_MIN_IMPROVEMENT = 0.005  # a higher rank must lower the held-out error by this share
_PATIENCE = {"weighted": 2, "dineof": 3}  # the search ends after so many ranks that do not

_INITIAL_NOISE_SHARE = 0.1  # of the data's variance; the first sweep estimates it anew
_MAX_ERROR_INFLATION = 100  # the most by which the factors' error variance is multiplied


def fit_by_sweeps(
    surveyed: Surveyed,
    observations: Observations,
    options: GappyOptions,
    rank: int,
    holdout: Hide | None,
    try_kriging: bool,
) -> Solution:
    """Fit the weighted or the DINEOF model, and warn if it does not converge.

    ``holdout`` marks the entries to validate on. Without it, the fit has ``rank`` modes. With it,
    the fit has the rank, up to ``rank``, that predicts those entries best; and with ``try_kriging``
    they also decide whether kriging improves the fill. The final stage always uses every entry.
    """
    # A saved state with a cycle's columns is of no use to a fit without them, nor the reverse.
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
        with observations.hiding(holdout):
            fit, validation_errors = fitter.choose_rank(max_rank=rank)
            if try_kriging and observations.held_out_error:
                local_covariances = fitter.choose_kriging(fit)
        observations.check_holdout()

    fit = fitter.run_stage("final", fit, general_options.tol)
    if not fit.converged:
        changes = journal.tracker.history
        warn_unconverged(surveyed, changes[-1] if changes else np.inf)

    is_weighted = options.method == "weighted"
    return Solution(
        fit=fit,
        gradient_norms=fitter.gradient_norms,
        validation_errors=validation_errors,
        refit_dates=is_weighted,
        shrinkage=options.shrinkage if is_weighted else 0.0,
        error_inflation=fitter.error_inflation,
        local_covariances=local_covariances,
    )


def ranks_to_try(max_rank: int, one_by_one: bool = False) -> list[int]:
    """Return ranks from 1 to ``max_rank``: all of them, or 1, 2, 3, 4, 6, 9, 13, …

    DINEOF adds one mode at a time. A shrunk fit changes slowly with the rank, so it can stride.
    """
    ranks = [1]
    while ranks[-1] < max_rank:
        stride = 1 if one_by_one else max(1, ranks[-1] // 2)
        ranks.append(min(ranks[-1] + stride, max_rank))
    return ranks


class Fitter:
    """Runs the stages of one fit, which share a budget of ``max_sweeps``.

    Attributes
    ----------
    guesses : rough modes of unit mean square on the shared side, from which new modes start
    gradient_norms : one for each sweep so far, so that its length counts the sweeps
    error_inflation : how far the posterior understates the variance of the factors' errors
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
        self._sweeps_before_stage = 0
        self._uses_marquardt = False  # whether this stage has given up alternating

        self._time_filter = None
        if options.time_filter:
            self._time_filter = TimeFilter.for_samples(
                observations.passes.field.samples,
                is_used=observations.row_weights["dates"] > 0,
                strength=options.time_filter,
                n_steps=options.time_filter_steps,
            )

    @property
    def _is_dineof(self) -> bool:
        """Whether the estimator is DINEOF, and not one of the two weighted ones."""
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

        Call it while those entries are hidden. The fit is returned as a start for the final stage.
        For a shrunk fit this also sets ``error_inflation``.
        """
        fit = None
        if self._is_dineof:
            # It does not refit the cells' means, so they must not have seen what is held out.
            fit = _with_cell_means(self._add_modes(None, 1), self.observations.measure_cell_means())

        best = None
        errors: dict[int, float] = {}
        for rank in ranks_to_try(max_rank, one_by_one=self._is_dineof):
            fit = self._try_rank(fit, rank)
            errors[rank] = float(self.observations.held_out_error or 0)
            if best is None or errors[rank] < (1 - _MIN_IMPROVEMENT) * errors[best.rank]:
                best = fit

            ranks_past_best = [tried for tried in errors if tried > best.rank]
            if len(ranks_past_best) >= _PATIENCE[self.options.method] or self._sweeps_left < 2:
                break
        assert best is not None

        if self._is_dineof:
            # The final stage sees every entry, and over those the anomalies' means are zero.
            best = _with_cell_means(best, np.zeros(1))
        elif self.options.shrinkage and errors[best.rank]:
            self.error_inflation = self._measure_error_inflation(best, errors[best.rank])
        return replace(best, converged=False, misfit=np.inf), errors

    def _try_rank(self, fit: Fit | None, rank: int) -> Fit:
        """Extend a fit to that rank, and sweep until it is good enough to compare with others."""
        tol = _TRIAL_TOL[self.options.method]
        return self.run_stage(f"rank-{rank}", self._add_modes(fit, rank), tol, _MAX_TRIAL_SWEEPS)

    def _add_modes(self, fit: Fit | None, rank: int) -> Fit:
        """Return the fit extended to ``rank`` modes. None stands for a fit with no modes yet.

        The new modes start from the guesses on the shared side, and from zero on the local side.
        """
        observations = self.observations
        if fit is None:
            old_rank = 0
            noise = _INITIAL_NOISE_SHARE * observations.variance
            prior = np.full(rank, observations.variance / rank)
        else:
            old_rank = fit.rank
            noise = fit.noise
            prior = np.concatenate([fit.prior, np.full(rank - old_rank, noise / rank)])

        factors: Factors = {}
        for side in (opposite(observations.local_side), observations.local_side):
            row_weights = observations.row_weights[side]
            if not observations.is_on_client(row_weights):
                # Cells on the workers are the local side of a shrunk fit. A sweep makes them anew.
                continue

            if side == observations.local_side:
                new_modes = np.zeros((len(row_weights), rank - old_rank))
            elif side == "cells":  # the patterns carry the amplitudes
                new_modes = self.guesses[:, old_rank:rank] * np.sqrt(prior[old_rank:])
            else:
                new_modes = self.guesses[:, old_rank:rank]

            means = self._modeless_factor(side) if fit is None else fit.factors[side].means
            old_modes, fixed_columns = np.hsplit(means, [old_rank])
            factors[side] = Factor(np.hstack([old_modes, new_modes, fixed_columns]))
        return Fit(factors, noise, prior)

    def _modeless_factor(self, side: FactorSide) -> Array:
        """Return a factor of rank 0: the dates' known regressors, or zero coefficients on them."""
        if side == "dates":
            return self.observations.fixed_columns
        return np.zeros((len(self.observations.row_weights["cells"]), self.observations.n_fixed))

    # What else the held-out entries tell

    def _measure_error_inflation(self, fit: Fit, held_out_error: float) -> float:
        """Return the factors' error variance on the held-out entries, over the posterior's.

        The posterior takes residuals as independent, and real ones are correlated across a cloud.
        The ratio is at least 1. It takes one read, unless the checkpoint has it.
        """
        saved = self.journal.restore("inflation")
        if saved is None:
            factor_variance, noise_variance = self.observations.predict_held_out_variances(fit)
            inflation = (held_out_error**2 - noise_variance) / max(factor_variance, TINY)
            saved = {"inflation": np.clip(inflation, 1, _MAX_ERROR_INFLATION)}
            self.journal.save("inflation", lambda: saved)
            self.journal.report_step("standard errors", None)
        return float(saved["inflation"])

    def choose_kriging(self, fit: Fit) -> dict[str, LocalCovariance]:
        """Return a local covariance for each variable whose held-out entries kriging fills better.

        It takes one read, unless the checkpoint has the answer (as the bytes of JSON text).
        """
        saved = self.journal.restore("local")
        if saved is None:
            text = json.dumps(to_json_types(choose_local_covariances(self.observations, fit)))
            saved = {"json": np.frombuffer(text.encode(), np.uint8)}
            self.journal.save("local", lambda: saved)
            self.journal.report_step("local covariance", None)
        return from_json(dict[str, LocalCovariance], json.loads(saved["json"].tobytes()))

    # Sweeping at one rank

    def run_stage(
        self, stage: str, fit: Fit, tol: float, max_stage_sweeps: int | None = None
    ) -> Fit:
        """Sweep from ``fit`` until it changes by at most ``tol``, or the sweeps run out.

        If the checkpoint has a state under the name ``stage``, that takes the place of ``fit``.

        The unshrunk fit has three phases. Shrunk sweeps come first, as the safe way to get close.
        Plain alternating least squares follows, and Levenberg–Marquardt steps if that is slow.
        """
        self._uses_marquardt = False
        self._sweeps_before_stage = self._sweeps_done
        saved = self.journal.restore(stage)
        if saved is not None:
            fit = self._resume(saved)

        sweep_limit = self._sweep_limit(fit, max_stage_sweeps)
        is_getting_close = True  # the first phase of the unshrunk fit
        while not (fit.converged or self._uses_marquardt) and self._sweeps_done < sweep_limit:
            if self._is_dineof:
                fit, gradient_norm = dineof_sweep(self.observations, fit, self._time_filter)
                change = fit.misfit / _TOL_MULTIPLE  # its misfit is the change of the filled values
            elif self.options.shrinkage:
                fit, gradient_norm, change = self._shrunk_sweep(fit, self.options.shrinkage)
            elif is_getting_close:
                fit, gradient_norm, change = self._shrunk_sweep(fit, shrinkage=1.0)
                is_getting_close = change > _TRIAL_TOL["weighted"]
                fit.steps = np.full(fit.rank, np.inf)  # so that it cannot count as converged
            else:
                previous_change = fit.steps.max()
                fit, gradient_norm = alternating_sweep(self.observations, fit, shrinkage=0.0)
                change = float(fit.steps.max())
                self._uses_marquardt = change > max(tol, _SLOW_STEP_RATIO * previous_change)

            fit.converged = change <= tol and bool(np.isfinite(fit.steps).all())
            self._record_sweep(stage, fit, gradient_norm, change)

        if self._uses_marquardt and not fit.converged and self._sweeps_left > 0:
            record_sweep = partial(self._record_sweep, stage)
            return minimise_by_marquardt(
                self.observations, fit, tol, self._sweeps_left, record_sweep
            )
        return fit

    def _sweep_limit(self, fit: Fit, max_stage_sweeps: int | None) -> int:
        """Return the count of sweeps, over all stages, at which the present stage must stop."""
        limit = self.max_sweeps
        if max_stage_sweeps is not None:
            limit = min(limit, self._sweeps_before_stage + max_stage_sweeps)
        if "cells" not in fit.factors:  # one sweep must make them, even beyond the budget
            limit = max(limit, self._sweeps_done + 1)
        return limit

    def _shrunk_sweep(self, fit: Fit, shrinkage: float) -> tuple[Fit, float, float]:
        """Sweep once. Return the new fit, the gradient's norm, and the change to compare with tol.

        The change is the misfit's relative change, at most 1, over ``_TOL_MULTIPLE``.
        """
        new_fit, gradient_norm = alternating_sweep(self.observations, fit, shrinkage)
        relative_change = abs(fit.misfit - new_fit.misfit) / new_fit.misfit
        return new_fit, gradient_norm, min(relative_change, 1) / _TOL_MULTIPLE

    def _record_sweep(self, stage: str, fit: Fit, gradient_norm: float, change: float) -> None:
        """Count one sweep, save the state after it, and report its change as progress."""
        self.gradient_norms.append(gradient_norm)
        self.journal.save(stage, lambda: self._state_to_save(fit))
        self.journal.report_step(f"sweep, rank {fit.rank}", change)

    def _state_to_save(self, fit: Fit) -> SavedState:
        """Return the fit and the fitter's own progress, as named arrays for the checkpoint."""
        held_out_error = self.observations.held_out_error
        return fit_to_arrays(fit, self.observations) | {
            "polishing": np.asarray(self._uses_marquardt),
            "gradients": np.asarray(self.gradient_norms),
            "began": np.asarray(self._sweeps_before_stage),
            "held_out_error": np.asarray(np.nan if held_out_error is None else held_out_error),
        }

    def _resume(self, saved: SavedState) -> Fit:
        """Take up the progress that ``_state_to_save`` stored, and return the stored fit."""
        self._uses_marquardt = bool(saved["polishing"])
        self.gradient_norms = saved["gradients"].tolist()
        self._sweeps_before_stage = int(saved["began"])
        self.observations.held_out_error = float(saved["held_out_error"])
        return fit_from_arrays(saved, self.observations)


def _with_cell_means(fit: Fit, cell_means: Array) -> Fit:
    """Return the fit with these means in the cells' fixed column, if it has one."""
    cells = fit.factors["cells"].means.copy()
    cells[:, fit.rank :] = cell_means[:, None]
    return replace(fit, factors=fit.factors | {"cells": Factor(cells)})
