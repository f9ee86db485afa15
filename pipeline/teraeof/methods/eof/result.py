"""The result of an EOF analysis."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from teraeof.errors import InputError, check_choice
from teraeof.keywords import with_changes
from teraeof.methods.dynamics.lfca import low_frequency_components
from teraeof.methods.dynamics.opa import persistent_patterns
from teraeof.methods.dynamics.pop import oscillations
from teraeof.methods.dynamics.result import LFCAResult, OPAResult, POPResult
from teraeof.methods.eof import intervals, significance
from teraeof.methods.eof.fit import fit_eof, stored_options
from teraeof.methods.eof.north import north_table
from teraeof.methods.eof.options import EOFOptions
from teraeof.methods.eof.rotation import rotated
from teraeof.methods.eof.significance import RuleN
from teraeof.methods.eof.spectrum import EOFDetails, Spectrum, spectrum_of
from teraeof.methods.eof.stability import stability_table
from teraeof.methods.eof.truncation import Truncation
from teraeof.methods.eof.verdict import verdict_of
from teraeof.methods.stages.problem import open_problem
from teraeof.options import FORMAT_3, Options
from teraeof.results.base import Result, record_of
from teraeof.results.comparison import compared
from teraeof.results.details import typed
from teraeof.results.display.summary import Summary
from teraeof.results.fitted import FittedField
from teraeof.results.new_data.given_pcs import DIMENSIONLESS, UNIT_VARIANCE
from teraeof.results.record import PerVariable, Record, correlation_map
from teraeof.sources.field import Field, Source
from teraeof.statistics.rule_n import Outcome

_MIXED = "Modes that are not separated may be mixtures: read them as a group."
_SHRUNK = (
    "Shrinkage takes from each mode what the observations do not support, so weak modes' "
    "variances err low. The residual is a mode's change in the last sweep."
)


@dataclass(frozen=True)
class Shrinkage:
    """Stored by a gappy fit, and kept by its rotation."""

    shrunk: bool = False
    variances_restored: bool = field(default=False, metadata=FORMAT_3)


class Scaled(NamedTuple):
    """Patterns and PCs under another normalisation."""

    eofs: PerVariable
    pcs: xr.DataArray


class EOFResult(FittedField, Result):
    """Modes with S W e = λ e, eᵀ W e = 1, y = X W e and var(y) = λ, numbered from 1."""

    _TITLE = "EOFs"
    _NO_RULE_N: str | None = None  # why that test does not apply to this type

    def __init__(self, record: Record, field: Field | None = None, options: Options | None = None):
        super().__init__(record, field)
        self._options = options  # as they were given, unless the result was loaded

    @property
    def eigenvalues(self) -> xr.DataArray:
        """The variance of each PC."""
        return self._record.root["eigenvalues"]

    @property
    def total_variance(self) -> xr.DataArray:
        """The sum of all eigenvalues, computed or not, which is the trace of S W."""
        return self._record.root["total_variance"]

    @property
    def variance_fraction(self) -> xr.DataArray:
        """Each eigenvalue over the total variance."""
        return self._record.root["variance_fraction"]

    def scaled(self, kind: str = "physical") -> Scaled:
        """Patterns and PCs in another normalisation.

        Parameters
        ----------
        kind : str, default "physical"
            "physical": PCs of unit variance, patterns in the data's units per standard
            deviation. "weighted": √W·e, unit vectors such as eofs and xeofs return; a full
            W has none. "dimensionless": patterns whose weighted mean square is one, with PCs in
            the data's units (Baldwin et al. 2009).
            "orthonormal": as stored.
        """
        check_choice("scaling", kind, ("physical", "weighted", "dimensionless", "orthonormal"))
        if kind == "orthonormal":
            return Scaled(self.eofs, self.pcs)
        if kind == "dimensionless":
            root, named = self._record.weight_sum**0.5, {"long_name": "dimensionless pattern"}
            eofs = self._record.each(
                lambda _, part: (part["eofs"] * root).rename("eofs").assign_attrs(named)
            )
            pcs = (self.pcs / root).rename("pcs").drop_attrs(deep=False)
            return Scaled(eofs, pcs.assign_attrs(DIMENSIONLESS))
        if kind == "weighted":
            self._record.check_diagonal("The scaling √W·e", "Use 'physical' or 'orthonormal'.")
            unit = self._record.each(lambda _, p: (p["eofs"] * p["weights"] ** 0.5).rename("eofs"))
            return Scaled(unit, self.pcs)
        spread = self.eigenvalues**0.5
        eofs = self._in_units(lambda part: part["eofs"] * spread, "eofs")
        pcs = (self.pcs / spread).rename("pcs").drop_attrs(deep=False)
        return Scaled(eofs, pcs.assign_attrs(UNIT_VARIANCE))

    def _in_units(self, make: Callable[[xr.Dataset], xr.DataArray], label: str) -> PerVariable:
        return self._record.each(lambda name, part: self._record.in_units(name, make(part), label))

    def _covariances(self, part: xr.Dataset) -> xr.DataArray:
        return part["eofs"] * self.eigenvalues**0.5

    def covariance_maps(self) -> PerVariable:
        """The covariance of each cell with each PC scaled to unit variance, in the data's units."""
        return self._in_units(self._covariances, "covariance")

    def correlation_maps(self) -> PerVariable:
        """The correlation of each cell with each PC; NaN at constant cells."""
        return self._record.each(lambda _, part: correlation_map(self._covariances(part), part))

    def extend(self, n_more: int, *, data: Source | None = None, **options: Any) -> "EOFResult":
        """A result with further modes, found with the present ones deflated. It reads the data.

        Parameters
        ----------
        n_more : int
            How many modes to add.
        data : as for the fit, or None, default None
            The fitted data again, where a loaded result cannot reopen its source.
        options : keywords
            Any of the options that all analyses share, in place of those of the fit.
        """
        if (record := self._record).analysis != "eof":
            raise InputError(f"Only eof results extend. Run {record.analysis} with more modes.")
        if not isinstance(n_more, int | np.integer) or n_more < 1:
            raise InputError(f"n_more must be a positive whole number, not {n_more!r}.")
        field = self._source(data, options.get("storage_options"))
        before = self._options or stored_options(record, "weights" in options)
        chosen = with_changes(before, {"checkpoint": None, **options})
        fitted = typed(EOFOptions, record.options)
        own = EOFOptions(red_noise=fitted.red_noise, rule=fitted.rule)
        wanted = Truncation(self.pcs.sizes["mode"] + int(n_more), own)
        return EOFResult(fit_eof(open_problem(field, chosen), wanted, record), field, chosen)

    def north(self) -> xr.Dataset:
        """North's rule of thumb: each eigenvalue's sampling ``error``, and its ``group`` of modes
        that cannot be told apart. It uses each PC's effective sample size."""
        return north_table(self._record)

    def significance(
        self,
        rule: str = "modified-n",
        *,
        level: float = 0.05,
        method: str = "auto",
        noise: str = "gaussian",
        red_noise: bool = False,
        draws: int = 1000,
        seed: int = 0,
        data: Source | None = None,
    ) -> xr.Dataset:
        """Which modes stand above noise: ``p_value``, ``critical_value``, ``significant`` and
        ``n_significant``.

        Parameters
        ----------
        rule : str, default "modified-n"
            "modified-n" (Wilks 2016) and the original "n" take cells as independent, so a smooth
            field passes them nearly whole. "diffusion" fits noise that is correlated in space and
            time, from one read of some cells.
        level : float, default 0.05
            The chance of a false alarm.
        method : str, default "auto"
            "tracy-widom" or "monte-carlo". "auto" simulates where the first does not hold.
        noise : str, default "gaussian"
            Or "uniform", "sign" or "resampled". The last reads the data.
        red_noise : bool, default False
            Give the noise the serial correlation of what the earlier modes leave.
        draws : int, default 1000
            How many noise fields to simulate.
        seed : int, default 0
            The seed of the random draws.
        data : as for the fit, or None, default None
            The fitted data again, where a loaded result cannot reopen its source.
        """
        test = RuleN(rule, level, method, noise, red_noise, draws, seed)
        spectrum = spectrum_of(self._record)
        return verdict_of(spectrum, test, self._judge(spectrum, test, data))

    def _judge(self, spectrum: Spectrum, test: RuleN, data: Source | None) -> Outcome:
        significance.check_rule_applies(test.name, self._NO_RULE_N, self._record.about.full_metric)
        stored = typed(EOFDetails, self._record.details).diffusion
        if stored and test == RuleN("diffusion") and data is None:  # the fit saw further modes
            return Outcome(np.array(stored[0]), np.array(stored[1]), stored[2])
        return significance.outcome_of(spectrum, test, lambda: self._source(data))

    def _verdict_at_hand(self, red_noise: bool) -> xr.Dataset:
        """Without a read: by the diffusion rule if the fit applied it, and else by Rule N."""
        if self._record.analysis == "eof" and typed(EOFDetails, self._record.details).diffusion:
            return self.significance("diffusion")
        return self.significance(red_noise=red_noise)

    def bootstrap(
        self, draws: int = 500, *, level: float = 0.05, block: int | None = None, seed: int = 0
    ) -> xr.Dataset:
        """Block-bootstrap confidence intervals of eigenvalues and patterns, without a read.

        The samples are redrawn within the span of the computed modes, and a bound is added for the
        others: computing more modes narrows the intervals. They hold for ``separated`` modes.

        Parameters
        ----------
        draws : int, default 500
            How many times to resample.
        level : float, default 0.05
            The chance that an interval misses: 0.05 gives 95% intervals.
        block : int or None, default None
            How many neighbouring samples are drawn together. By default it suits the PCs'
            persistence.
        seed : int, default 0
            The seed of the random draws.
        """
        self._check_plain("The bootstrap")
        return intervals.bootstrap(self._record, self.north(), draws, level, block, seed)

    def _with(self, record: Record) -> Self:
        return type(self)(record, self._field)

    def _significant_cells(self) -> PerVariable:
        """None of a mode that is not separated, since the intervals do not hold for it."""
        bounds, marks = self.bootstrap(), {}
        for name, part in self._record.parts.items():
            lower, upper = bounds[f"eofs_{name}" if self._record.about.several else "eofs"].data
            is_clear = part["eofs"].copy(data=(lower > 0) | (upper < 0))
            marks[name] = is_clear & bounds["separated"].variable
        return marks

    def stability(self, *, threshold: float = 0.85) -> xr.Dataset:
        """Whether each mode, or ``group`` of close modes, comes back in halves of the record.

        It needs no null and no read. The correlation between the halves' patterns lies from
        ``congruence`` to ``most_congruence``, depending on the modes that were not computed.
        ``stable`` goes by the first, and is ``conclusive`` if the second agrees.

        Parameters
        ----------
        threshold : float, default 0.85
            The correlation that counts as coming back.
        """
        self._check_plain("A test of stability")
        return stability_table(spectrum_of(self._record), self.north()["group"].values, threshold)

    def _check_plain(self, what: str) -> None:
        if self._record.analysis == "rotated" or np.iscomplexobj(self._record.root["pcs"]):
            raise InputError(f"{what} needs real, unrotated modes. Apply it to the plain EOFs.")

    def rotate(
        self, method: str = "varimax", n_modes: int | None = None, *, power: int = 4
    ) -> "RotatedResult":
        """Rotate the leading modes to simple structure under W.

        Parameters
        ----------
        method : str, default "varimax"
            "varimax", or the oblique "promax".
        n_modes : int or None, default None
            How many to rotate. By default all.
        power : int, default 4
            Promax's exponent.
        """
        return RotatedResult(rotated(self._record, method, n_modes, power), self._field)

    def compare(self, other: FittedField, *, regrid: bool = False) -> xr.Dataset:
        """How like these modes another result's are, under these weights, on the cells of both.

        Each mode gets one ``matched_mode`` of the other (0 if none is left) and the ``sign`` that
        turns it our way. For patterns in the data's units per standard deviation, it then has the
        ``pattern_correlation`` (about their means over the map), the ``congruence`` (about zero),
        the ``rms_difference``, and the other's size over ours as ``amplitude_ratio`` and
        ``spatial_std_ratio``. ``subspace_angle`` is the largest angle between the spans of the
        modes up to that one, which close modes do not change by mixing; ``principal_angles`` are
        those between all modes.

        Parameters
        ----------
        other : result
            Real modes of the same quantity, from any data.
        regrid : bool, default False
            If it is on another horizontal grid, interpolate its patterns linearly to this one.
        """
        if not isinstance(other, FittedField):
            raise InputError(
                f"compare takes a result of one field, not a {type(other).__name__}. To score data "
                "against these modes, use teraeof.compare_models."
            )
        return compared(self._record, record_of(other), regrid)

    def pop(self, n_modes: int | None = None, *, lag: int = 1) -> POPResult:
        """Principal oscillation patterns: the damped oscillations of a linear inverse model.

        The model is fitted to pairs of samples, never across a break or between members.

        Parameters
        ----------
        n_modes : int or None, default None
            How many leading EOFs to build on. By default all.
        lag : int, default 1
            The steps between the two samples of a pair. If the dynamics are linear, the answer
            hardly depends on it.
        """
        return POPResult(oscillations(self._record, n_modes, lag))

    def lfca(self, cutoff: str | float = "3650D", n_modes: int | None = None) -> LFCAResult:
        """Low-frequency components: the series whose variance is most nearly all slow.

        Parameters
        ----------
        cutoff : str or float, default "3650D"
            The shortest period that counts as slow: a length of time, or a number of steps.
        n_modes : int or None, default None
            How many leading EOFs to build on. By default all. Many EOFs on a short record combine
            into slow series by chance.
        """
        return LFCAResult(low_frequency_components(self._record, n_modes, cutoff))

    def opa(self, max_lag: int = 12, n_modes: int | None = None) -> OPAResult:
        """Optimal persistence analysis: the series with the longest decorrelation times.

        Parameters
        ----------
        max_lag : int, default 12
            The steps over which the autocorrelation is integrated. Keep it well below the length
            of the record.
        n_modes : int or None, default None
            How many leading EOFs to build on. By default all.
        """
        return OPAResult(persistent_patterns(self._record, n_modes, max_lag))

    def _summary(self, judged: bool = False, red_noise: bool = False) -> Summary:
        summary = super()._summary()
        if judged:
            red_noise = red_noise or typed(EOFOptions, self._record.options).red_noise
            with warnings.catch_warnings(action="ignore"):  # the same words come back as remarks
                summary.tables.append(north := self.north())
                try:
                    summary.tables.append(verdict := self._verdict_at_hand(red_noise))
                    summary.remarks.append(verdict.attrs["verdict"])
                except InputError as reason:
                    summary.remarks.append(str(reason))
            summary.remarks.extend([_MIXED] * (not north["separated"].all()))
        fit = typed(Shrinkage, self._record.details)
        summary.remarks.extend([_SHRUNK] * (fit.shrunk and not fit.variances_restored))
        return summary


class RotatedResult(EOFResult):
    """Rotated modes. ``eigenvalues`` are the variances of their PCs, in descending order."""

    _TITLE = "Rotated EOFs"
    _NO_RULE_N = "rotated modes are not eigenvectors. Test the modes before rotating them"

    def north(self) -> xr.Dataset:
        """Refused: the rule is for eigenvectors."""
        raise InputError(f"North's rule does not apply here: {self._NO_RULE_N}.")

    def _summary(self, judged: bool = False, red_noise: bool = False) -> Summary:
        return super()._summary(judged=False)

    @property
    def pc_correlation(self) -> xr.DataArray:
        """The correlation between the PCs, which is the identity after varimax."""
        return self._record.root["pc_correlation"]

    def _covariances(self, part: xr.Dataset) -> xr.DataArray:
        loadings = super()._covariances(part).rename(mode="other_mode")
        summed = (loadings * self.pc_correlation).sum("other_mode", skipna=False)
        return summed.transpose("mode", ...)
