"""Results that pair the modes of two fields."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from teraeof.errors import InputError, warn
from teraeof.methods.coupled import significance
from teraeof.methods.coupled.options import PairOptions
from teraeof.methods.coupled.pairing import PairDetails
from teraeof.methods.coupled.rotation import rotated_pairs
from teraeof.results.base import Result
from teraeof.results.details import typed
from teraeof.results.display.figures import Headline
from teraeof.results.display.summary import Summary
from teraeof.results.fitted import FittedField
from teraeof.results.new_data.later_dates import later
from teraeof.results.phases import AnalyticField
from teraeof.results.record import PerVariable, Record, correlation_map
from teraeof.sources.field import Source


@dataclass(frozen=True)
class SideDetails:
    """Stored by CCA. Results without it have maps of the field's leading EOFs alone."""

    has_whole_maps: bool = False


class CoupledField(FittedField):
    """One side of a coupled analysis: its ``eofs`` and ``pcs``, each at its own dates."""

    def homogeneous_maps(self) -> PerVariable:
        """The correlation of each cell with this field's own series."""
        return self._record.each(lambda _, p: correlation_map(p["homogeneous_covariance"], p))

    def heterogeneous_maps(self) -> PerVariable:
        """The correlation of each cell with the other field's series."""
        is_cca = "further_eigenvalues" in self._record.details  # each side is an ``eof`` fit
        if is_cca and not typed(SideDetails, self._record.details).has_whole_maps:
            warn(
                "This stored result has those maps for the leading EOFs alone, so they are too "
                "weak and misshapen. Fit it again for true correlations."
            )
        return self._record.each(lambda _, p: correlation_map(p["heterogeneous_covariance"], p))


class HilbertField(AnalyticField, CoupledField):
    """One field's half of a Hilbert MCA."""


class _Coupled(Result):
    """Pairs of modes, with the patterns and series of each field in ``left`` and ``right``."""

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self.left, self.right = (CoupledField(record.sides[side]) for side in ("left", "right"))

    @property
    def correlations(self) -> xr.DataArray:
        """The correlation between each pair of series."""
        return self._record.root["correlations"]

    def _predicted(
        self, given: Source, is_left: bool, gains: xr.DataArray, options: dict[str, Any]
    ) -> PerVariable:
        """The other field, whose series are ``gains`` times those of the given one."""
        source, target = (self.left, self.right) if is_left else (self.right, self.left)
        pcs = source.project(given, **options) * gains
        if lag := typed(PairOptions, self._record.options).lag * (1 if is_left else -1):
            step = typed(PairDetails, self._record.details).step
            pcs = later(pcs, lag, step, source.pcs, target.pcs)
        return target.reconstruct(pcs=pcs)


class _Testable(_Coupled):
    """Pairs that can be tested against no coupling."""

    def significance(
        self, *, level: float = 0.05, draws: int = 1000, block: int | None = None, seed: int = 0
    ) -> xr.Dataset:
        """A test of each pair against no coupling beyond the earlier pairs, without a read.

        It flips the signs of one field's waves in time, which keeps its serial correlation and its
        preparation, within leading patterns of each field that were found without the other.

        Parameters
        ----------
        level : float, default 0.05
            The chance of a false alarm.
        draws : int, default 1000
            How many times to redraw.
        block : int or None, default None
            Shuffle blocks of so many samples instead. That finds coupling too often where the
            fields are persistent or have lost a seasonal cycle.
        seed : int, default 0
            The seed of the random draws.
        """
        return significance.verdict_of(self._record, level, draws, block, seed)


class _Covarying(_Coupled):
    """Pairs that are measured by their covariance."""

    _HEADLINE = Headline("squared_covariance_fraction", "squared covariance")

    @property
    def singular_values(self) -> xr.DataArray:
        """The covariance between each pair of series."""
        return self._record.root["singular_values"]

    @property
    def squared_covariance_fraction(self) -> xr.DataArray:
        """σ² over the sum of all. On large data that sum is partly estimated; the attribute
        ``relative_error`` is its standard error."""
        return self._record.root["squared_covariance_fraction"]


class MCAResult(_Covarying, _Testable):
    """Pairs of W-orthonormal patterns whose series have the greatest covariance."""

    _TITLE = "Maximum covariance analysis"

    @property
    def covariance_fraction(self) -> xr.DataArray:
        """The explained covariance, σ over the sum of all. It needs every singular value, which
        only the direct solver has."""
        if "covariance_fraction" not in self._record.root:
            raise InputError(
                "The explained covariance needs every singular value. Fit with solver='direct', "
                "or use squared_covariance_fraction."
            )
        return self._record.root["covariance_fraction"]

    def north(self) -> xr.Dataset:
        """North's ``error`` of each singular value; its ``standard_error``, which is larger where
        the series correlate weakly; and its ``group`` of pairs that cannot be told apart."""
        return significance.north_table(self._record)

    def rotate(
        self, method: str = "varimax", n_modes: int | None = None, *, power: int = 4
    ) -> "RotatedMCAResult":
        """Rotate the leading pairs to simple structure, both fields by one rotation.

        Each cell counts by its weight, so give the two fields weights of like total.

        Parameters
        ----------
        method : str, default "varimax"
            "varimax", or the oblique "promax".
        n_modes : int or None, default None
            How many to rotate. By default all.
        power : int, default 4
            Promax's exponent.
        """
        return RotatedMCAResult(rotated_pairs(self._record, method, n_modes, power))

    def _summary(self, judged: bool = False, red_noise: bool = False) -> Summary:
        summary = super()._summary()
        summary.tables.extend([self.north()] if judged else [])
        return summary


class RotatedMCAResult(_Covarying):
    """Rotated pairs. The patterns have unit norm but are not orthogonal, so the squared covariance
    fractions no longer add up to those before the rotation."""

    _TITLE = "Rotated maximum covariance analysis"


class HilbertMCAResult(_Covarying):
    """Pairs of complex patterns. Each field's anomalies are about Re Σ pcs · conj(eofs)."""

    _TITLE = "Hilbert maximum covariance analysis"

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self.left: HilbertField = HilbertField(record.sides["left"])
        self.right: HilbertField = HilbertField(record.sides["right"])


class RDAResult(_Coupled):
    """The left field's series have unit variance, and are uncorrelated. The right field's patterns
    are W-orthonormal: the EOFs of what those series explain of it."""

    _TITLE = "Redundancy analysis"
    _HEADLINE = Headline("variance_fraction", "the right field's variance")

    @property
    def variance_fraction(self) -> xr.DataArray:
        """The share of the right field's variance that each left series explains, in the fitted
        data. Their sum is the redundancy index; by chance alone it is about n_eofs / n."""
        return self._record.root["variance_fraction"]

    @property
    def singular_values(self) -> xr.DataArray:
        """The covariance between each pair of series."""
        return self._record.root["singular_values"]

    def predict(self, left: Source, **options: Any) -> PerVariable:
        """The right field predicted from the left, lazily, at the dates that the lag leads to.

        Parameters
        ----------
        left : as for the fit
            The field to predict from.
        options : keywords
            Those of ``project``, such as variable, select and storage_options.
        """
        return self._predicted(left, True, self.singular_values, options)


class CCAResult(_Testable):
    """Pairs of unit-variance series of the greatest correlation, and their patterns."""

    _TITLE = "Canonical correlation analysis"
    _HEADLINE = Headline("correlations", "correlation", is_share=False)

    def predict(
        self, left: Source | None = None, *, right: Source | None = None, **options: Any
    ) -> PerVariable:
        """One field predicted from the other, lazily, at the dates that the lag leads to.

        Parameters
        ----------
        left, right : as for the fit, default None
            The one field to predict from.
        options : keywords
            Those of ``project``, such as variable, select and storage_options.
        """
        if (left is None) == (right is None):
            raise InputError(
                "Pass one field to predict from: predict(left) or predict(right=right)."
            )
        given = left if right is None else right
        assert given is not None
        return self._predicted(given, right is None, self.correlations, options)
