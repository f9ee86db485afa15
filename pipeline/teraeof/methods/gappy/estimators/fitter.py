"""Driving a fit through gaps: growing its rank, choosing it by validation, and stopping."""

import json
from dataclasses import replace

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.progress import Journal
from teraeof.methods.gappy.estimators.alternating import alternate
from teraeof.methods.gappy.estimators.dineof import refill
from teraeof.methods.gappy.estimators.guesses import rough_modes
from teraeof.methods.gappy.estimators.local_validation import choose_local
from teraeof.methods.gappy.estimators.marquardt import marquardt
from teraeof.methods.gappy.estimators.time_filter import TimeFilter
from teraeof.methods.gappy.local.local_covariance import LocalCovariance
from teraeof.methods.gappy.model.factors import Factor, Factors, Fit, Solution
from teraeof.methods.gappy.model.observations import Observations
from teraeof.methods.gappy.options import GappyOptions
from teraeof.methods.stages.eigenproblem import warn_unconverged
from teraeof.methods.stages.first_pass import Surveyed
from teraeof.operators.sweeps import Axis, Hide, opposite
from teraeof.results.details import typed
from teraeof.solvers.interface import SavedState
from teraeof.storage.encoding import plain

_CRAWL = 0.6  # alternating steps that shrink more slowly than this hand over to Marquardt's
# A fit through gaps is uncertain by far more than 1e-4, so the default tol stops it at a change of
# 1e-3 a sweep, which is DINEOF's own threshold. The paper's estimator alone is held to tol itself.
_SLACK = 10
_ROUGH = {"weighted": 1e-3, "dineof": 1e-4}  # enough to compare ranks
_SWEEPS = {"weighted": 1000, "dineof": 20_000}
_TRIAL_SWEEPS = 300  # at each rank on the way, as in DINEOF
_PATIENCE = {"weighted": 2, "dineof": 3}
_GAIN = 0.005  # a higher rank must lower the held-out error by this much


def rank_ladder(most: int, one_by_one: bool = False) -> list[int]:
    """DINEOF adds one mode at a time. A shrunk fit changes slowly with rank, so it strides."""
    ranks = [1]
    while ranks[-1] < most:
        ranks.append(min(ranks[-1] + (1 if one_by_one else max(1, ranks[-1] // 2)), most))
    return ranks


def fit_by_sweeps(
    surveyed: Surveyed,
    data: Observations,
    own: GappyOptions,
    rank: int,
    hide: Hide | None,
    is_local: bool,
) -> Solution:
    """With ``hide``, the rank up to ``rank`` that fits those entries best.

    If ``is_local``, they also weigh a local covariance against the modes.
    """
    local = dict[str, LocalCovariance]()
    # A state with a cycle's columns is of no use to a fit without them, nor the reverse.
    stage = data.local + "-joint" * (data.fixed.shape[1] > 1)
    options, journal = surveyed.opened.options, surveyed.journal.under(stage)
    limit = options.max_passes or _SWEEPS[own.method]
    fitter = Fitter(data, own, rough_modes(surveyed, data, rank), journal, limit)
    if hide is None:
        fit, errors = fitter.approach(rank), dict[int, float]()
    else:
        with data.hiding(hide):
            fit, errors = fitter.validate(rank)
            local = fitter.local(fit) if is_local and data.held_out_error else local
        data.check_holdout()
    fit = fitter.fit("final", fit, options.tol)
    if not fit.converged:
        warn_unconverged(surveyed, [np.inf, *journal.tracker.history][-1])
    weighted, inflation = own.method == "weighted", fitter.error_inflation
    found = Solution(fit, fitter.gradients, errors, weighted, weighted * own.shrinkage, inflation)
    return replace(found, local=local)


class Fitter:
    """Every call to ``fit`` is one named stage, which a resumed run picks up where it stopped."""

    def __init__(
        self, data: Observations, own: GappyOptions, guesses: Array, journal: Journal, most: int
    ) -> None:
        self.data, self.own, self.journal, self.max_sweeps = data, own, journal, most
        self.guesses = guesses  # rough modes on the shared side, of unit mean square
        self.gradients: list[float] = []
        self.error_inflation = 1.0
        self._began = 0  # the sweeps before the present stage
        self._smooth = None
        if own.time_filter:
            dates = data.passes.field.samples, data.scales["dates"] > 0
            self._smooth = TimeFilter.for_samples(*dates, own.time_filter, own.time_filter_steps)

    def grown(self, fit: Fit | None, rank: int) -> Fit:
        """A fit with further modes taken from the guesses."""
        data, shared = self.data, opposite(self.data.local)
        have = fit.rank if fit else 0
        noise = fit.noise if fit else 0.1 * data.variance
        fresh_prior = np.full(rank - have, (noise if fit else data.variance) / rank)
        prior = np.r_[fit.prior if fit else [], fresh_prior]
        factors: Factors = {}
        # Cells on the workers are the local side of shrunk fits, whose sweeps make it anew.
        for side in (side for side in (shared, data.local) if data.is_at_hand(data.scales[side])):
            count = len(data.scales[side])
            constant = data.fixed if side == "dates" else np.zeros((count, data.fixed.shape[1]))
            means = fit.factors[side].means if fit else constant
            fresh = np.zeros((count, rank - have))
            if side == shared:
                spread = np.sqrt(prior[have:]) if side == "cells" else 1
                fresh = self.guesses[:, have:rank] * spread
            factors[side] = Factor(np.hstack([means[:, :have], fresh, means[:, have:]]))
        return Fit(factors, noise, prior)

    def fit(self, stage: str, fit: Fit, tol: float, most: int | None = None) -> Fit:
        """Shrunk fits stop when the misfit settles, DINEOF when the filled values do, and the
        paper's estimator when no mode moves."""
        polishing, self._began = False, len(self.gradients)
        if (state := self.journal.restore(stage)) is not None:
            fit, polishing = _restored(state), bool(state["polishing"])
            self.gradients, self._began = state["gradients"].tolist(), int(state["began"])
            self.data.held_out_error = float(state["held_out_error"])
            if "cells" in fit.factors and not self.data.is_at_hand(self.data.scales["cells"]):
                by_strip = self.data.passes.split(vars(fit.factors["cells"]))
                fit.factors["cells"] = self.data.each(_factor_of, by_strip)
            fit.converged &= "cells" in fit.factors  # if not, the next sweep makes them

        def report(now: Fit, gradient: float, residual: float | None = None) -> None:
            self.gradients.append(gradient)
            self.journal.save(stage, lambda: self._state(now, polishing))
            residual = float(now.steps.max()) if residual is None else residual
            self.journal.note(f"sweep, rank {now.rank}", residual)

        unshrunk = self.own.method == "weighted" and not self.own.shrinkage
        shrinkage = self.own.shrinkage or 1.0  # shrunk sweeps are the safe way to get close
        last = self.max_sweeps if most is None else min(self._began + most, self.max_sweeps)
        last = max(last, len(self.gradients) + 1) if "cells" not in fit.factors else last
        while not (fit.converged or polishing) and len(self.gradients) < last:
            before = fit
            if self.own.method == "dineof":
                fit, gradient = refill(self.data, fit, self._smooth)
                change = fit.misfit / _SLACK
            else:
                fit, gradient = alternate(self.data, fit, shrinkage)
                change = min(abs(before.misfit - fit.misfit) / fit.misfit, 1) / _SLACK
            if unshrunk and shrinkage:
                shrinkage = float(change > _ROUGH["weighted"])
                fit = replace(fit, steps=np.full(fit.rank, np.inf))
            elif unshrunk:
                change = float(fit.steps.max())
                polishing = change > max(tol, _CRAWL * before.steps.max())
            fit.converged = change <= tol and bool(np.isfinite(fit.steps).all())
            report(fit, gradient, change)
        if polishing and not fit.converged and self._sweeps_left() > 0:
            fit = marquardt(self.data, fit, tol, self._sweeps_left(), report)
        return fit

    def _sweeps_left(self) -> int:
        return max(self.max_sweeps - len(self.gradients), 0)

    def _state(self, fit: Fit, polishing: bool) -> SavedState:
        state = {name: np.asarray(value) for name, value in vars(fit).items() if name != "factors"}
        for side, factor in fit.factors.items():
            state |= {
                f"{side}_{k}": v for k, v in self.data.fetched(factor).items() if v is not None
            }
        error = np.nan if self.data.held_out_error is None else self.data.held_out_error
        extras = {"polishing": polishing, "gradients": self.gradients, "began": self._began}
        extras["held_out_error"] = error
        return state | {name: np.asarray(value) for name, value in extras.items()}

    def _trial(self, fit: Fit | None, rank: int) -> Fit:
        tol = _ROUGH[self.own.method]
        return self.fit(f"rank-{rank}", self.grown(fit, rank), tol, _TRIAL_SWEEPS)

    def approach(self, rank: int) -> Fit:
        """A start for a fit of that rank."""
        fit = None
        if self.own.method == "dineof":
            for lower in range(1, rank):
                fit = self._trial(fit, lower)
        return self.grown(fit, rank)

    def validate(self, most: int) -> tuple[Fit, dict[int, float]]:
        """The fit with the least error on the held-out entries, and that error by rank."""
        fit, best, errors, name = None, None, dict[int, float](), self.own.method
        if name == "dineof":  # its mean is not refitted, so it must not have seen what is held out
            fit = self._with_means(self.grown(None, 1), self.data.means())
        for rank in rank_ladder(most, one_by_one=name == "dineof"):
            fit = self._trial(fit, rank)
            errors[rank] = float(self.data.held_out_error or 0)
            if best is None or errors[rank] < (1 - _GAIN) * errors[best.rank]:
                best = fit
            tried_since = sum(tried > best.rank for tried in errors)
            if tried_since >= _PATIENCE[name] or self._sweeps_left() < 2:
                break
        assert best is not None
        if name == "weighted" and self.own.shrinkage and errors[best.rank]:
            self.error_inflation = self._inflation(best, errors[best.rank])
        best = self._with_means(best, np.zeros(1)) if name == "dineof" else best
        return replace(best, converged=False, misfit=np.inf), errors

    def _inflation(self, fit: Fit, error: float) -> float:
        """How far the posterior understates the factors' errors on the held-out entries.

        It takes residuals as independent, and real ones are correlated across a cloud.
        """
        saved = self.journal.restore("inflation")
        if saved is None:
            model = self.data.model(fit.rank, fit.noise)
            spread, noise = self.data.held_out_variances(model, fit)
            saved = {"inflation": np.clip((error**2 - noise) / max(spread, 1e-300), 1, 100)}
            self.journal.save("inflation", lambda: saved)
            self.journal.note("standard errors", None)
        return float(saved["inflation"])

    def local(self, fit: Fit) -> dict[str, LocalCovariance]:
        saved = self.journal.restore("local")
        if saved is None:
            text = json.dumps(plain(choose_local(self.data, fit)))
            saved = {"json": np.frombuffer(text.encode(), np.uint8)}
            self.journal.save("local", lambda: saved)
            self.journal.note("local covariance", None)
        return typed(dict[str, LocalCovariance], json.loads(saved["json"].tobytes()))

    def _with_means(self, fit: Fit, means: Array) -> Fit:
        cells = fit.factors["cells"].means.copy()
        cells[:, fit.rank :] = means[:, None]
        return replace(fit, factors=fit.factors | {"cells": Factor(cells)})


def _factor_of(arrays: dict[str, Array]) -> Factor:
    return Factor(**arrays)


def _restored(state: SavedState) -> Fit:
    sides: tuple[Axis, Axis] = ("dates", "cells")
    saved = (side for side in sides if f"{side}_means" in state)
    factors = {s: Factor(state[f"{s}_means"], state.get(f"{s}_covariances")) for s in saved}
    numbers = float(state["noise"]), state["prior"], state["steps"], float(state["misfit"])
    return Fit(factors, *numbers, bool(state["converged"]))
