"""Results of extended and Hilbert EOF analysis."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from teraeof.arrays import Array
from teraeof.cf.time import times
from teraeof.methods.eof.result import EOFResult
from teraeof.methods.propagating.options import ExtendedOptions
from teraeof.operators.time_transforms import lag_windows
from teraeof.results.details import typed
from teraeof.results.display.summary import Summary
from teraeof.results.new_data import projection
from teraeof.results.new_data.given_pcs import as_fitted
from teraeof.results.phases import AnalyticField
from teraeof.results.record import ModeChoice, PerVariable
from teraeof.sources.field import Field


def _where_defined(pcs: xr.DataArray) -> xr.DataArray:
    return pcs.dropna(pcs.dims[-2], how="all")


class ExtendedResult(EOFResult):
    """Patterns over ``lag``. The PC at t belongs with the field at t + lag."""

    _TITLE = "Extended EOFs"
    _NO_RULE_N = "lagged copies of noise are correlated. Test the plain EOFs, or use north()"

    @property
    def pcs(self) -> xr.DataArray:
        """The series, at the times where a whole window of lags exists."""
        return _where_defined(self._record.root["pcs"])

    @property
    def _lags(self) -> Array:
        return np.array(typed(ExtendedOptions, self._record.options).lags)

    def _summary(self, judged: bool = False, red_noise: bool = False) -> Summary:
        summary, lags = super()._summary(judged, red_noise), list(map(str, self._lags))
        shown = lags if len(lags) < 6 else [*lags[:2], "…", lags[-1]]
        summary.facts["prepared"] += f", lags: {', '.join(shown)}"
        return summary

    def _project(self, field: Field) -> xr.DataArray:
        field = field.in_order()
        projectors = {k: p.transpose("lag", ...) for k, p in self._record.projectors().items()}
        series = projection.series_of(self._record, field, projectors)
        series = series.reshape(field.n, len(self._lags), -1)
        anchors, windows = lag_windows(field.follows, ~np.isnan(series[:, 0, 0]), self._lags)
        means = (projectors[name] * part["lag_mean"] for name, part in self._record.parts.items())
        offset = sum(one.sum([dim for dim in one.dims if dim != "mode"]).values for one in means)
        pcs = np.full((field.n, series.shape[2]), np.nan)
        pcs[anchors] = series[windows, np.arange(len(self._lags))].sum(1) - offset
        return _where_defined(self._as_pcs(pcs, field.samples))

    def reconstruct(
        self, modes: ModeChoice = None, *, pcs: xr.DataArray | ArrayLike | None = None
    ) -> PerVariable:
        """The field from some modes, lazily: each time averages the windows that cover it.

        With ``pcs`` of new data, it covers only their dates.

        Parameters
        ----------
        modes : int, list of int or None, default None
            A count (3 means the first three), or the modes' numbers. By default all.
        pcs : DataArray, array or None, default None
            Other series, such as those of ``project`` or ``scaled``, for any modes and dates.
        """
        whole = self._record.root["pcs"]
        if pcs is None:
            return super().reconstruct(modes)
        given, dim = as_fitted(self._record, self.pcs, pcs).drop_attrs(deep=False), whole.dims[-2]
        given = given if dim in given.dims else given.expand_dims(dim)
        if np.isin(given[dim], whole[dim]).all():
            along = {k: v for k, v in whole.coords.items() if v.dims == (dim,)}
            given = given.reindex({dim: whole[dim]}).assign_coords(along)
        return super().reconstruct(modes, pcs=given)

    def _factors(
        self, pcs: xr.DataArray, part: xr.Dataset, modes: list[int]
    ) -> tuple[xr.DataArray, xr.DataArray]:
        samples, lags = pcs.isel(mode=0, drop=True), self._lags
        values = np.column_stack([pcs.values.reshape(samples.size, -1), np.ones(samples.size)])
        run = np.cumsum(~times.follows(samples))
        spread = np.zeros((samples.size, len(lags), values.shape[1]))
        for copy, lag in enumerate(lags):
            anchors = np.flatnonzero(~np.isnan(values[:, 0]))
            anchors = anchors[(anchors + lag >= 0) & (anchors + lag < samples.size)]
            anchors = anchors[run[anchors] == run[anchors + lag]]
            spread[anchors + lag, copy] = values[anchors]
        covering = spread[:, :, -1].sum(1)
        spread /= np.where(covering > 0, covering, np.nan)[:, None, None]
        series = xr.DataArray(spread.reshape(*samples.shape, -1), samples.coords, pcs.dims)
        eofs, means = part["eofs"].sel(mode=modes).transpose("lag", "mode", ...), part["lag_mean"]
        maps = np.concatenate([eofs.data, means.data[:, None]], axis=1)
        stacked = maps.reshape(-1, *means.shape[1:])
        return series, xr.DataArray(stacked, dims=("mode", *means.dims[1:]))


class HilbertResult(AnalyticField, EOFResult):
    """Complex modes of the analytic signal. The anomalies are Re Σ pcs · conj(eofs)."""

    _TITLE = "Hilbert EOFs"
    _NO_RULE_N = "an analytic signal is not independent noise. Test the plain EOFs, or use north()"
