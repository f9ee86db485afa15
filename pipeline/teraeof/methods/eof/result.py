"""The result of an EOF analysis, and of a rotation of its modes.

These classes are the public face of a *record*, which holds the arrays and stored facts: a root
dataset by mode and sample, and a *part* by cell for each variable. X is the anomalies, S their
covariance and W the weights; a mode has the pattern e, the PC y and the eigenvalue λ.

``record.details`` and ``record.options`` are stored JSON. ``from_json(SomeClass, …)`` takes from
them the items that are fields of that dataclass, and leaves its defaults for the rest. A field
that is marked ``FORMAT_3`` is stored only when it is set.

*Rule N* and the *diffusion rule* test eigenvalues against noise. The first takes the cells as
independent, and the second lets them be correlated and reads the data.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from teraeof.errors import InputError, check_choice
from teraeof.keywords import replace_options
from teraeof.methods.dynamics.lfca import find_low_frequency_components
from teraeof.methods.dynamics.opa import find_persistent_patterns
from teraeof.methods.dynamics.pop import find_oscillation_patterns
from teraeof.methods.dynamics.result import LFCAResult, OPAResult, POPResult
from teraeof.methods.eof.fit import fit_eof, stored_options
from teraeof.methods.eof.intervals import bootstrap_intervals
from teraeof.methods.eof.options import EOFOptions
from teraeof.methods.eof.rotation import rotate_modes
from teraeof.methods.eof.sampling_errors import north_table
from teraeof.methods.eof.significance import SignificanceTest, apply_test, check_rule_applies
from teraeof.methods.eof.spectrum import EOFDetails, Spectrum, spectrum_of
from teraeof.methods.eof.stability import stability_table
from teraeof.methods.eof.truncation import Truncation
from teraeof.methods.eof.verdict import significance_table
from teraeof.methods.stages.problem import open_problem
from teraeof.muting import muting_warnings
from teraeof.options import FORMAT_3, Options
from teraeof.results.base import Result, record_of
from teraeof.results.comparison import compare_patterns
from teraeof.results.details import from_json
from teraeof.results.display.summary import Summary
from teraeof.results.fitted import FittedField
from teraeof.results.new_data.user_pcs import DIMENSIONLESS, UNIT_VARIANCE
from teraeof.results.record import PerVariable, Record, correlation_map
from teraeof.sources.field import Field, Source
from teraeof.statistics.rule_n import Outcome

_NOT_SEPARATED_REMARK = "Modes that are not separated may be mixtures: read them as a group."
_SHRINKAGE_REMARK = (
    "Shrinkage takes from each mode what the observations do not support, so weak modes' "
    "variances err low. The residual is a mode's change in the last sweep."
)


@dataclass(frozen=True)
class Shrinkage:
    """What a gappy fit stores about damping its weak modes. A rotation of the fit keeps this."""

    shrunk: bool = False  # whether modes that the observations fix poorly were damped towards zero
    # Whether the eigenvalues were then corrected for that damping.
    variances_restored: bool = field(default=False, metadata=FORMAT_3)


class Scaled(NamedTuple):
    """Patterns and PCs under another normalisation."""

    eofs: PerVariable
    pcs: xr.DataArray


class EOFResult(FittedField, Result):
    """EOFs with their PCs and eigenvalues, numbered from 1.

    For the anomalies X, their covariance S and the weights W, each pattern e satisfies
    S W e = λ e and eᵀ W e = 1. Its PC is y = X W e, whose variance is the eigenvalue λ.
    """

    _TITLE = "EOFs"
    _NO_RULE_N: str | None = None  # for a subclass, why Rule N and the diffusion rule do not apply

    def __init__(self, record: Record, field: Field | None = None, options: Options | None = None):
        super().__init__(record, field)
        self._options = options  # those of the fit, for ``extend``; None if the result was loaded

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
        """Return the patterns and PCs in another normalisation.

        Parameters
        ----------
        kind : str, default "physical"
            "physical": PCs of unit variance, patterns in the data's units per standard
            deviation. "weighted": √W·e, unit vectors such as eofs and xeofs return; a full
            W has none. "dimensionless": patterns whose weighted mean square is one, with PCs in
            the data's units (Baldwin et al. 2009).
            "orthonormal": as stored.

        Returns
        -------
        Scaled
            A named pair, ``(eofs, pcs)``.
        """
        check_choice("scaling", kind, ("physical", "weighted", "dimensionless", "orthonormal"))
        if kind == "physical":
            return self._scale_to_data_units()
        if kind == "weighted":
            return self._scale_to_unit_vectors()
        if kind == "dimensionless":
            return self._scale_to_unit_mean_square()
        return Scaled(self.eofs, self.pcs)

    def _scale_to_data_units(self) -> Scaled:
        """Return the patterns e √λ in the data's units, and the PCs y / √λ."""
        pc_std = self.eigenvalues**0.5
        eofs = self._maps_in_data_units(lambda part: part["eofs"] * pc_std, "eofs")
        pcs = (self.pcs / pc_std).rename("pcs").drop_attrs(deep=False)
        return Scaled(eofs, pcs.assign_attrs(UNIT_VARIANCE))

    def _scale_to_unit_vectors(self) -> Scaled:
        """Return the patterns √W e, and the PCs as they are."""
        self._record.check_diagonal("The scaling √W·e", "Use 'physical' or 'orthonormal'.")

        def weigh_patterns(_: str, part: xr.Dataset) -> xr.DataArray:
            return (part["eofs"] * part["weights"] ** 0.5).rename("eofs")

        return Scaled(self._record.map_variables(weigh_patterns), self.pcs)

    def _scale_to_unit_mean_square(self) -> Scaled:
        """Return the patterns times the root of the sum of the weights, and the PCs over it."""
        factor = self._record.weight_sum**0.5

        def scale_patterns(_: str, part: xr.Dataset) -> xr.DataArray:
            eofs = (part["eofs"] * factor).rename("eofs")
            return eofs.assign_attrs(long_name="dimensionless pattern")

        pcs = (self.pcs / factor).rename("pcs").drop_attrs(deep=False)
        return Scaled(self._record.map_variables(scale_patterns), pcs.assign_attrs(DIMENSIONLESS))

    def _maps_in_data_units(
        self, make_maps: Callable[[xr.Dataset], xr.DataArray], label: str
    ) -> PerVariable:
        """Return ``make_maps(part)`` for each variable, with any standardization undone."""
        record = self._record
        return record.map_variables(
            lambda name, part: record.in_data_units(name, make_maps(part), label)
        )

    def _covariances(self, part: xr.Dataset) -> xr.DataArray:
        """Return the covariance of one variable's anomalies with each PC at unit variance: e √λ."""
        return part["eofs"] * self.eigenvalues**0.5

    def covariance_maps(self) -> PerVariable:
        """Return the covariance of each cell with each PC, scaled to unit variance.

        Returns
        -------
        xarray.DataArray, or Dataset or dict for several variables
            Maps over ``mode`` and the grid, in the data's units.
        """
        return self._maps_in_data_units(self._covariances, "covariance")

    def correlation_maps(self) -> PerVariable:
        """Return the correlation of each cell with each PC.

        Returns
        -------
        xarray.DataArray, or Dataset or dict for several variables
            Maps over ``mode`` and the grid; NaN at constant cells.
        """
        return self._record.map_variables(
            lambda _, part: correlation_map(self._covariances(part), part)
        )

    def extend(self, n_more: int, *, data: Source | None = None, **options: Any) -> "EOFResult":
        """Compute further modes, starting from the present ones. This reads the data.

        Parameters
        ----------
        n_more : int
            How many modes to add.
        data : as for the fit, or None, default None
            The fitted data again, where a loaded result cannot reopen its source.
        options : keywords
            Any of the options that all analyses share, in place of those of the fit.

        Returns
        -------
        EOFResult
            A new result with the present modes, in their present signs, and the further ones.
        """
        record = self._record
        if record.analysis != "eof":
            raise InputError(f"Only eof results extend. Run {record.analysis} with more modes.")
        if not isinstance(n_more, int | np.integer) or n_more < 1:
            raise InputError(f"n_more must be a positive whole number, not {n_more!r}.")
        field = self._fitted_data(data, options.get("storage_options"))

        old_options = self._options
        if old_options is None:
            old_options = stored_options(record, has_new_weights="weights" in options)
        # The earlier run's checkpoint is for another number of modes, so it is not inherited.
        new_options = replace_options(old_options, {"checkpoint": None, **options})

        # Keep the fit's significance test, but not its way of choosing the number of modes.
        old_eof_options = from_json(EOFOptions, record.options)
        eof_options = EOFOptions(red_noise=old_eof_options.red_noise, rule=old_eof_options.rule)
        truncation = Truncation(self.pcs.sizes["mode"] + int(n_more), eof_options)
        problem = open_problem(field, new_options, at_stamps=record.is_before_format_4)
        extended = fit_eof(problem, truncation, start=record)
        return EOFResult(extended, field, new_options)

    def north(self) -> xr.Dataset:
        """Apply North's rule of thumb, to see which modes can be told from their neighbours.

        It allows for each PC's serial correlation.

        Returns
        -------
        xarray.Dataset
            For each mode: its eigenvalue, that value's sampling ``error``, its
            ``effective_samples``, the ``group`` of modes that it cannot be told from, and whether
            it is ``separated``, which means alone in its group.
        """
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
        """Test which modes stand above noise.

        Parameters
        ----------
        rule : str, default "modified-n"
            "modified-n" (Wilks 2016) and the original "n" take cells as independent, so a smooth
            field passes them nearly whole. "diffusion" fits noise that is correlated in space and
            time, from one read of some cells.
        level : float, default 0.05
            The significance level, which is the chance of a false alarm.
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

        Returns
        -------
        xarray.Dataset
            For each mode its ``p_value``, the ``critical_value`` of its eigenvalue, and whether it
            is ``significant``. ``n_significant`` counts the modes before the first failure, and
            ``all_significant`` says that there was none. The attribute ``verdict`` has it in words.
        """
        test = SignificanceTest(rule, level, method, noise, red_noise, draws, seed)
        spectrum = spectrum_of(self._record)
        return significance_table(spectrum, test, self._test_significance(spectrum, test, data))

    def _test_significance(
        self, spectrum: Spectrum, test: SignificanceTest, data: Source | None
    ) -> Outcome:
        """Apply a test, and return its p-values, its critical values and how many modes pass.

        ``data`` stand in for the fitted data, if the test reads them.
        """
        has_full_weight_matrix = self._record.field_details.full_metric
        check_rule_applies(test.name, self._NO_RULE_N, has_full_weight_matrix)

        # If the fit applied this very test, use its outcome. It is better than a new one, since the
        # fit may have tested more modes than it kept.
        stored_outcome = from_json(EOFDetails, self._record.details).diffusion
        has_default_settings = test == SignificanceTest("diffusion")
        if stored_outcome and has_default_settings and data is None:
            p_values, critical_values, n_passing = stored_outcome
            return Outcome(np.array(p_values), np.array(critical_values), n_passing)
        return apply_test(spectrum, test, open_data=lambda: self._fitted_data(data))

    def bootstrap(
        self, draws: int = 500, *, level: float = 0.05, block: int | None = None, seed: int = 0
    ) -> xr.Dataset:
        """Compute block-bootstrap confidence intervals for eigenvalues and patterns.

        It reads no data. The samples are redrawn within the span of the computed modes, and a bound
        is added for the others: computing more modes narrows the intervals.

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

        Returns
        -------
        xarray.Dataset
            ``eigenvalues`` and ``eofs`` over the dimension ``bound``, "lower" and "upper". Several
            variables get ``eofs_<name>`` each. The intervals hold for the modes whose coordinate
            ``separated`` is True.
        """
        self._check_real_and_unrotated("The bootstrap")
        return bootstrap_intervals(self._record, self.north(), draws, level, block, seed)

    def _new_result(self, record: Record) -> Self:
        """Return a result of this type with another record, and the same fitted data."""
        return type(self)(record, self._field)

    def _significant_cells(self) -> PerVariable:
        """Return the cells that a plot stipples: True where a pattern's 95% interval excludes zero.

        A mode that North's rule cannot separate from its neighbours has no such cells, since the
        intervals do not hold for it.
        """
        intervals = self.bootstrap()
        has_several_variables = self._record.field_details.several
        marks = {}
        for name, part in self._record.parts.items():
            key = f"eofs_{name}" if has_several_variables else "eofs"
            lower, upper = intervals[key].data
            excludes_zero = part["eofs"].copy(data=(lower > 0) | (upper < 0))
            marks[name] = excludes_zero & intervals["separated"].variable
        return marks

    def stability(self, *, threshold: float = 0.85) -> xr.Dataset:
        """Test whether each mode, or group of close modes, comes back in halves of the record.

        It needs no model of the noise, and reads no data.

        Parameters
        ----------
        threshold : float, default 0.85
            The correlation that counts as coming back.

        Returns
        -------
        xarray.Dataset
            For each mode, its ``group`` and the correlation between the halves' patterns. That lies
            from ``congruence`` to ``most_congruence``, depending on the modes that were not
            computed. ``stable`` goes by the first, and is ``conclusive`` if the second agrees.
            ``n_stable`` counts the stable modes.
        """
        self._check_real_and_unrotated("A test of stability")
        groups = self.north()["group"].values
        return stability_table(spectrum_of(self._record), groups, threshold)

    def _check_real_and_unrotated(self, what: str) -> None:
        """Raise if the modes are rotated or complex. ``what`` names the step, for the error."""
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

        Returns
        -------
        RotatedResult
            The rotated modes, in descending order of variance.
        """
        return RotatedResult(rotate_modes(self._record, method, n_modes, power), self._field)

    def compare(self, other: FittedField, *, regrid: bool = False) -> xr.Dataset:
        """Score another result's patterns against these, under these weights, on the cells of both.

        The patterns are compared in the data's units per standard deviation of their PCs.

        Parameters
        ----------
        other : result
            Real modes of the same quantity, from any data.
        regrid : bool, default False
            If it is on another horizontal grid, interpolate its patterns linearly to this one.

        Returns
        -------
        xarray.Dataset
            For each mode, its ``matched_mode`` in the other result (0 if none is left), and the
            ``sign`` by which to multiply that mode so that the two agree. Then their
            ``pattern_correlation`` (about their means over the map), ``congruence`` (about zero)
            and ``rms_difference``, and the other's size over this one's as ``amplitude_ratio`` and
            ``spatial_std_ratio``. ``subspace_angle`` is the largest angle between the spans of the
            modes up to that one, which close modes do not change by mixing; ``principal_angles``
            are those between all modes.
        """
        if not isinstance(other, FittedField):
            raise InputError(
                f"compare takes a result of one field, not a {type(other).__name__}. To score data "
                "against these modes, use teraeof.compare_models."
            )
        return compare_patterns(self._record, record_of(other), regrid)

    def pop(self, n_modes: int | None = None, *, lag: int = 1) -> POPResult:
        """Find principal oscillation patterns: the damped oscillations of a linear inverse model.

        The model is fitted to pairs of samples, never across a break or between members.

        Parameters
        ----------
        n_modes : int or None, default None
            How many leading EOFs to build on. By default all.
        lag : int, default 1
            The steps between the two samples of a pair. If the dynamics are linear, the answer
            hardly depends on it.

        Returns
        -------
        POPResult
            Complex patterns and series with their periods and damping times. It can forecast.
        """
        return POPResult(find_oscillation_patterns(self._record, n_modes, lag))

    def lfca(self, cutoff: str | float = "3650D", n_modes: int | None = None) -> LFCAResult:
        """Find low-frequency components: the series whose variance is most nearly all slow.

        Parameters
        ----------
        cutoff : str or float, default "3650D"
            The shortest period that counts as slow: a length of time, or a number of steps.
        n_modes : int or None, default None
            How many leading EOFs to build on. By default all. Many EOFs on a short record combine
            into slow series by chance.

        Returns
        -------
        LFCAResult
            Patterns and series, in descending order of the share of their variance that is slow.
        """
        return LFCAResult(find_low_frequency_components(self._record, n_modes, cutoff))

    def opa(self, max_lag: int = 12, n_modes: int | None = None) -> OPAResult:
        """Find optimally persistent patterns, whose series have the longest decorrelation times.

        Parameters
        ----------
        max_lag : int, default 12
            The steps over which the autocorrelation is integrated. Keep it well below the length
            of the record.
        n_modes : int or None, default None
            How many leading EOFs to build on. By default all.

        Returns
        -------
        OPAResult
            Patterns and series, in descending order of decorrelation time.
        """
        return OPAResult(find_persistent_patterns(self._record, n_modes, max_lag))

    def _summary(self, with_tests: bool = False, red_noise: bool = False) -> Summary:
        """Return the printed summary, with North's rule and a test if ``with_tests``.

        Rule N is against red noise if ``red_noise`` is set here, or was set for the fit.
        """
        summary = super()._summary()
        if with_tests:
            fit_used_red_noise = from_json(EOFOptions, self._record.options).red_noise
            self._add_tests(summary, red_noise or fit_used_red_noise)

        shrinkage = from_json(Shrinkage, self._record.details)
        if shrinkage.shrunk and not shrinkage.variances_restored:
            summary.remarks.append(_SHRINKAGE_REMARK)
        return summary

    def _add_tests(self, summary: Summary, red_noise: bool) -> None:
        """Add North's rule and a significance test to a summary, or say why no test applies."""
        with muting_warnings():  # the verdict repeats any warnings
            north = self.north()
            summary.tables.append(north)
            try:
                significance = self._significance_without_reading(red_noise)
            except InputError as reason:
                summary.remarks.append(str(reason))
            else:
                summary.tables.append(significance)
                summary.remarks.append(significance.attrs["verdict"])
        if not north["separated"].all():
            summary.remarks.append(_NOT_SEPARATED_REMARK)

    def _significance_without_reading(self, red_noise: bool) -> xr.Dataset:
        """Return the diffusion rule's table if the fit stored its outcome, and else Rule N's."""
        if self._record.analysis == "eof" and from_json(EOFDetails, self._record.details).diffusion:
            return self.significance("diffusion")
        return self.significance(red_noise=red_noise)


class RotatedResult(EOFResult):
    """Rotated modes. ``eigenvalues`` are the variances of their PCs, in descending order."""

    _TITLE = "Rotated EOFs"
    _NO_RULE_N = "rotated modes are not eigenvectors. Test the modes before rotating them"

    def north(self) -> xr.Dataset:
        """Refused: North's rule is for eigenvectors, so apply it before rotating.

        Raises
        ------
        InputError
            Always.
        """
        raise InputError(f"North's rule does not apply here: {self._NO_RULE_N}.")

    def _summary(self, with_tests: bool = False, red_noise: bool = False) -> Summary:
        """Return the summary without significance tests, since none applies."""
        return super()._summary(with_tests=False)

    @property
    def pc_correlation(self) -> xr.DataArray:
        """The correlation between the PCs, which is the identity after varimax."""
        return self._record.root["pc_correlation"]

    def _covariances(self, part: xr.Dataset) -> xr.DataArray:
        """Return the covariance of one variable's anomalies with each PC at unit variance.

        The PCs may be correlated, so that of mode k is Σⱼ eⱼ √λⱼ rⱼₖ, for their correlations r.
        """
        loadings = super()._covariances(part).rename(mode="other_mode")
        summed = (loadings * self.pc_correlation).sum("other_mode", skipna=False)
        return summed.transpose("mode", ...)
