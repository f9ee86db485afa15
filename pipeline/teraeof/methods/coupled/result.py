"""Results that pair the modes of two fields."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from teraeof.cf import restamping, sample_times, times
from teraeof.errors import InputError, warn
from teraeof.methods.coupled.options import PairOptions
from teraeof.methods.coupled.pairing import PairDetails
from teraeof.results.base import Result
from teraeof.results.details import typed
from teraeof.results.figures import Headline
from teraeof.results.fitted import FittedField
from teraeof.results.record import PerVariable, Record, correlation_map
from teraeof.sources.field import Source
from teraeof.statistics import serial
from teraeof.statistics.permutation import coupling_p_values
from teraeof.statistics.rule_n import check_level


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


class _Coupled(Result):
    """Pairs of modes, with the patterns and series of each field in ``left`` and ``right``."""

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self.left, self.right = (CoupledField(record.sides[side]) for side in ("left", "right"))

    @property
    def correlations(self) -> xr.DataArray:
        """The correlation between each pair of series."""
        return self._record.root["correlations"]

    def significance(
        self, *, level: float = 0.05, draws: int = 1000, block: int | None = None, seed: int = 0
    ) -> xr.Dataset:
        """A permutation test of each pair against no coupling at all, without a read.

        It shuffles the samples within leading patterns of each field that were found without the
        other.

        Parameters
        ----------
        level : float, default 0.05
            The chance of a false alarm.
        draws : int, default 1000
            How many times to shuffle.
        block : int or None, default None
            How many neighbouring samples move together. By default it suits the fields'
            persistence.
        seed : int, default 0
            The seed of the random draws.
        """
        check_level(level, draws)
        series = []
        for side in self._record.sides.values():
            used = side.samples.values.ravel() > 0
            series.append(side.root["independent_series"].values.reshape(len(used), -1)[used])
        n, modes = len(series[0]), self.correlations["mode"]
        if block is None:
            follows = np.arange(n) > 0
            shared = min(max(serial.lag_one(one[:, :3], follows).max(), 0) for one in series)
            block = int(np.clip(np.round(5 * shared / (1 - shared)), 1, max(n // 8, 1)))
        if not 1 <= block <= n // 2:
            raise InputError(f"block must lie between 1 and half the samples, {n // 2}.")
        rng = np.random.default_rng(seed)
        p_values = coupling_p_values(series[0], series[1], modes.size, draws, block, rng)
        count = int(np.cumprod(p_values <= level).sum())
        verdict = {"significant": modes <= count, "n_significant": count}
        variables = {"p_value": ("mode", p_values), **verdict}
        return xr.Dataset(variables, attrs={"block": block, "draws": draws})


class MCAResult(_Coupled):
    """Pairs of W-orthonormal patterns whose series have the greatest covariance."""

    _TITLE = "Maximum covariance analysis"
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


class CCAResult(_Coupled):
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
        source, target = (self.left, self.right) if right is None else (self.right, self.left)
        assert given is not None
        pcs = source.project(given, **options) * self.correlations
        if lag := typed(PairOptions, self._record.options).lag * (1 if right is None else -1):
            step = typed(PairDetails, self._record.details).step
            pcs = _later(pcs, lag, step, source.pcs, target.pcs)
        return target.reconstruct(pcs=pcs)


def _later(
    pcs: xr.DataArray, lag: int, step: float, source: xr.DataArray, target: xr.DataArray
) -> xr.DataArray:
    """At the dates that the lag leads to, stamped as the target's fitted series are."""
    time, paired, like = (times.time_coordinate(one.isel(mode=0)) for one in (pcs, source, target))
    dates = xr.DataArray(restamping.shifted(time, lag, step, paired, like), dims=time.dims)
    pcs, labels = pcs.drop_vars(times.SAMPLE_TIME, errors="ignore"), dates.values
    if (meaning := sample_times.meaning_of(target)) and times.is_dated(like):
        pcs = sample_times.dated(pcs, dates.variable, meaning)
        labels = restamping.restamped(dates, like, times.time_labels(target.isel(mode=0)))
    return pcs.assign_coords({time.name: (time.dims, labels)})
