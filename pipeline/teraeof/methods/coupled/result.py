"""Results that pair the modes of two fields.

Each result wraps a *record*: its labelled arrays and stored facts. The record's root
holds the strength of each pair, and it has a further record for each field, or *side*.
"""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from teraeof.errors import InputError
from teraeof.legacy.canonical_maps import warn_of_truncated_maps
from teraeof.methods.coupled import significance
from teraeof.methods.coupled.options import PairOptions
from teraeof.methods.coupled.pairing import SIDES, PairDetails
from teraeof.methods.coupled.prediction import Predictor
from teraeof.methods.coupled.rotation import rotate_pairs
from teraeof.results.base import Result
from teraeof.results.details import from_json
from teraeof.results.display.figures import Headline
from teraeof.results.display.summary import Summary
from teraeof.results.fitted import FittedField
from teraeof.results.phases import AnalyticField
from teraeof.results.record import PerVariable, Record, correlation_map
from teraeof.sources.field import Source


@dataclass(frozen=True)
class SideDetails:
    """What is stored of a field that enters through its leading EOFs, as in CCA."""

    # Whether its heterogeneous maps are those of the whole field. Older stored results have only
    # the part of them that lies within the EOFs.
    has_whole_maps: bool = False


class CoupledField(FittedField):
    """One side of a coupled analysis: its ``eofs`` and ``pcs``, each at its own dates."""

    def homogeneous_maps(self) -> PerVariable:
        """Return the correlation of each cell with this field's own series.

        Returns
        -------
        DataArray, or one for each variable
            A map for each pair.
        """
        return self._correlation_maps("homogeneous_covariance")

    def heterogeneous_maps(self) -> PerVariable:
        """Return the correlation of each cell with the other field's series.

        Returns
        -------
        DataArray, or one for each variable
            A map for each pair.
        """
        details = self._record.details
        warn_of_truncated_maps(details, from_json(SideDetails, details).has_whole_maps)
        return self._correlation_maps("heterogeneous_covariance")

    def _correlation_maps(self, stored_name: str) -> PerVariable:
        """Return each variable's stored covariance maps of that name, as correlations."""
        return self._record.map_variables(lambda _, part: correlation_map(part[stored_name], part))


class HilbertField(AnalyticField, CoupledField):
    """One field's half of a Hilbert MCA."""


class _Coupled(Result):
    """Pairs of modes, with the patterns and series of each field in ``left`` and ``right``."""

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self.left = CoupledField(record.sides["left"])
        self.right = CoupledField(record.sides["right"])

    @property
    def correlations(self) -> xr.DataArray:
        """The correlation between each pair of series."""
        return self._record.root["correlations"]

    def _predict_other_field(
        self, data: Source, is_left: bool, slopes: xr.DataArray, options: dict[str, Any]
    ) -> PerVariable:
        """Return the field that ``data`` predict: the right one if ``is_left``, or else the left.

        The data are projected to give each pair's series. Those are multiplied by ``slopes``, the
        regression coefficients of the other field's series on them. ``options`` are the keywords
        for ``project``.
        """
        source, target = SIDES if is_left else reversed(SIDES)
        sides = self._record.sides
        lag = from_json(PairOptions, self._record.options).lag
        shift = lag * from_json(PairDetails, self._record.details).step
        predictor = Predictor(sides[source], sides[target], shift if is_left else -shift)
        pcs = predictor.project(data, **options)
        return CoupledField(sides[target]).reconstruct(pcs=pcs * slopes)


class _Testable(_Coupled):
    """Pairs that can be tested against no coupling."""

    def significance(
        self, *, level: float = 0.05, draws: int = 1000, block: int | None = None, seed: int = 0
    ) -> xr.Dataset:
        """Test each pair against no coupling beyond the earlier pairs, without a read.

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
            fields are persistent or have had a seasonal cycle removed.
        seed : int, default 0
            The seed of the random draws.

        Returns
        -------
        Dataset
            Each pair's ``p_value`` and whether it is ``significant``, and ``n_significant``.
        """
        return significance.assess_coupling(self._record, level, draws, block, seed)


class _Covarying(_Coupled):
    """Pairs that are measured by their covariance."""

    _HEADLINE = Headline("squared_covariance_fraction", "squared covariance")

    @property
    def singular_values(self) -> xr.DataArray:
        """The covariance between each pair of series."""
        return self._record.root["singular_values"]

    @property
    def squared_covariance_fraction(self) -> xr.DataArray:
        """Each squared singular value as a share of the sum of them all.

        On large data that sum is partly estimated. The attribute ``relative_error`` is its standard
        error, as a share of it.
        """
        return self._record.root["squared_covariance_fraction"]


class MCAResult(_Covarying, _Testable):
    """Pairs of patterns whose series have the greatest covariance.

    Each field's patterns are orthonormal under the cells' weights.
    """

    _TITLE = "Maximum covariance analysis"

    @property
    def covariance_fraction(self) -> xr.DataArray:
        """The explained covariance: each singular value as a share of the sum of them all.

        It needs every singular value, which only the direct solver has.
        """
        if "covariance_fraction" not in self._record.root:
            raise InputError(
                "The explained covariance needs every singular value. Fit with solver='direct', "
                "or use squared_covariance_fraction."
            )
        return self._record.root["covariance_fraction"]

    def north(self) -> xr.Dataset:
        """Return the sampling error of each singular value, by North's rule of thumb.

        Returns
        -------
        Dataset
            For each pair, North's ``error``; its ``standard_error``, which is larger where the
            series correlate weakly; and its ``group`` of pairs that cannot be told apart.
        """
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

        Returns
        -------
        RotatedMCAResult
            The rotated pairs, in order of their covariance.
        """
        return RotatedMCAResult(rotate_pairs(self._record, method, n_modes, power))

    def _summary(self, with_tests: bool = False, red_noise: bool = False) -> Summary:
        """Return what is printed of the result, with North's errors if tests are asked for."""
        summary = super()._summary()
        if with_tests:
            summary.tables.append(self.north())
        return summary


class RotatedMCAResult(_Covarying):
    """Rotated pairs of an MCA.

    The patterns have unit norm but are not orthogonal, so the squared covariance fractions do not
    add up to those before the rotation.
    """

    _TITLE = "Rotated maximum covariance analysis"


class HilbertMCAResult(_Covarying):
    """Pairs of complex patterns. Each field's anomalies are about Re Σ pcs · conj(eofs)."""

    _TITLE = "Hilbert maximum covariance analysis"

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self.left: HilbertField = HilbertField(record.sides["left"])
        self.right: HilbertField = HilbertField(record.sides["right"])


class RDAResult(_Coupled):
    """The series of the left field that explain the most of the right one, and their patterns.

    The left field's series have unit variance, and are uncorrelated. The right field's patterns are
    orthonormal under the cells' weights: they are the EOFs of what those series explain of it.
    """

    _TITLE = "Redundancy analysis"
    _HEADLINE = Headline("variance_fraction", "the right field's variance")

    @property
    def variance_fraction(self) -> xr.DataArray:
        """The share of the right field's variance that each left series explains, in the fit.

        Their sum is the redundancy index; by chance alone it is about n_eofs / n.
        """
        return self._record.root["variance_fraction"]

    @property
    def singular_values(self) -> xr.DataArray:
        """The covariance between each pair of series."""
        return self._record.root["singular_values"]

    def predict(self, left: Source, **options: Any) -> PerVariable:
        """Predict the right field from the left, lazily.

        If the fit predicts from one season, only that season of the data is used. Each prediction
        is dated and stamped as the samples of the right field were.

        Parameters
        ----------
        left : as for the fit
            The field to predict from.
        options : keywords
            Those of ``project``, such as variable, select and storage_options.

        Returns
        -------
        DataArray, or one for each variable
            The predicted field, in its own units.
        """
        return self._predict_other_field(
            left, is_left=True, slopes=self.singular_values, options=options
        )


class CCAResult(_Testable):
    """Pairs of unit-variance series of the greatest correlation, and their patterns."""

    _TITLE = "Canonical correlation analysis"
    _HEADLINE = Headline("correlations", "correlation", is_share=False)

    def predict(
        self, left: Source | None = None, *, right: Source | None = None, **options: Any
    ) -> PerVariable:
        """Predict one field from the other, lazily.

        If the fit predicts from one season, only that season of the data is used. Each prediction
        is dated and stamped as the samples of the predicted field were.

        Parameters
        ----------
        left, right : as for the fit, default None
            The one field to predict from.
        options : keywords
            Those of ``project``, such as variable, select and storage_options.

        Returns
        -------
        DataArray, or one for each variable
            The predicted field, in its own units.
        """
        slopes = self.correlations  # since both series of a pair have unit variance
        if left is not None and right is None:
            return self._predict_other_field(left, is_left=True, slopes=slopes, options=options)
        if right is not None and left is None:
            return self._predict_other_field(right, is_left=False, slopes=slopes, options=options)
        raise InputError("Pass one field to predict from: predict(left) or predict(right=right).")
