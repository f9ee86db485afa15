"""Results of extended and Hilbert EOF analysis.

An extended EOF describes a *window*: the field at the times t + lag, for all the lags. The time t
is the window's *anchor*, and its PC is stored there. At other times the stored PCs are NaN.
"""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from teraeof.arrays import Array
from teraeof.cf.time.reading import time_axis_of
from teraeof.methods.eof.result import EOFResult
from teraeof.methods.propagating.options import ExtendedOptions
from teraeof.operators.time_transforms import lag_windows
from teraeof.results.details import from_json
from teraeof.results.display.summary import Summary
from teraeof.results.new_data import projection
from teraeof.results.new_data.user_pcs import conform_pcs
from teraeof.results.phases import AnalyticField
from teraeof.results.record import ModeChoice, PerVariable
from teraeof.sources.field import Field

_MAX_LAGS_LISTED = 5  # in the printed summary


class ExtendedResult(EOFResult):
    """Patterns over ``lag``. The PC at t belongs with the field at t + lag."""

    _TITLE = "Extended EOFs"
    _NO_RULE_N = "lagged copies of noise are correlated. Test the plain EOFs, or use north()"

    @property
    def pcs(self) -> xr.DataArray:
        """The series, at the times where a whole window of lags exists."""
        return _drop_times_without_window(self._record.root["pcs"])

    @property
    def _lags(self) -> Array:
        """The lags of the fit, in time steps."""
        return np.array(from_json(ExtendedOptions, self._record.options).lags)

    def _summary(self, with_tests: bool = False, red_noise: bool = False) -> Summary:
        """Return what is printed of any EOF result, with the lags added."""
        summary = super()._summary(with_tests, red_noise)
        lags = [str(lag) for lag in self._lags]
        if len(lags) > _MAX_LAGS_LISTED:
            lags = [*lags[:2], "…", lags[-1]]
        summary.facts["prepared"] += f", lags: {', '.join(lags)}"
        return summary

    def _project(self, field: Field) -> xr.DataArray:
        """Return the PCs of new data, at the times that anchor a whole window.

        With the anomalies x, each lag's stored mean m, and its projector e (the pattern times the
        cells' weights), PC(t) = Σ (x(t + lag) − m) · e over the lags.
        """
        field = field.sort_by_time()
        n_lags = len(self._lags)
        projectors = {
            name: projector.transpose("lag", ...)
            for name, projector in self._record.projectors().items()
        }
        products = projection.project_field_on_patterns(self._record, field, projectors)
        products = products.reshape(field.n, n_lags, -1)  # samples × lags × modes

        present = ~np.isnan(products[:, 0, 0])  # a missing sample is NaN at every lag and mode
        # ``follows`` says whether each sample is one step after the last, with no break in time.
        anchors, window_rows = lag_windows(field.follows, present, self._lags)
        # ``window_rows`` is windows × lags. Each lag takes its own product, at its own row.
        window_sums = products[window_rows, np.arange(n_lags)].sum(axis=1)

        pcs = np.full((field.n, products.shape[2]), np.nan)
        pcs[anchors] = window_sums - self._project_lag_means(projectors)
        return _drop_times_without_window(self._as_pcs(pcs, field.samples))

    def _project_lag_means(self, projectors: dict[str, xr.DataArray]) -> Array:
        """Return for each mode the lags' means times its projectors, summed over lags and cells."""
        by_variable = []
        for name, part in self._record.parts.items():
            products = projectors[name] * part["lag_mean"]
            by_variable.append(products.sum([dim for dim in products.dims if dim != "mode"]).values)
        return np.sum(by_variable, axis=0)

    def reconstruct(
        self, modes: ModeChoice = None, *, pcs: xr.DataArray | ArrayLike | None = None
    ) -> PerVariable:
        """Rebuild the field from some modes, lazily: each time averages the windows that cover it.

        With ``pcs`` of new data, it covers only their dates.

        Parameters
        ----------
        modes : int, list of int or None, default None
            A count (3 means the first three), or the modes' numbers. By default all.
        pcs : DataArray, array or None, default None
            Other series, such as those of ``project`` or ``scaled``, for any modes and dates.

        Returns
        -------
        DataArray, or one for each variable
            The field in its own units. It is NaN at the times that no window covers.
        """
        if pcs is None:
            return super().reconstruct(modes)

        stored_pcs = self._record.root["pcs"]
        time_dim = stored_pcs.dims[-2]  # the last is the mode
        # Label the user's series, and bring them to the scale of the fitted PCs.
        series = conform_pcs(self._record, self.pcs, pcs).drop_attrs(deep=False)
        if time_dim not in series.dims:
            series = series.expand_dims(time_dim)

        # Windows reach beyond their anchors, so series at fitted dates get the whole fitted axis.
        if np.isin(series[time_dim], stored_pcs[time_dim]).all():
            time_coords = {
                name: coord
                for name, coord in stored_pcs.coords.items()
                if coord.dims == (time_dim,)
            }
            series = series.reindex({time_dim: stored_pcs[time_dim]}).assign_coords(time_coords)
        return super().reconstruct(modes, pcs=series)

    def _factors(
        self, pcs: xr.DataArray, part: xr.Dataset, modes: list[int]
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """Return the series and maps that ``reconstruct`` multiplies for one variable's anomalies.

        The anomalies at time t are the mean, over the lags whose window exists, of

            Σ over modes of PC(t − lag) · pattern(lag) + mean(lag).

        To make that one product over ``mode``, each lag of each mode counts as a mode of its own,
        whose series is the shifted PC. Each lag's mean counts as one more, whose PC is 1.
        """
        samples = pcs.isel(mode=0, drop=True)
        shifted = _shift_by_lags(pcs.values.reshape(samples.size, -1), samples, self._lags)
        series = xr.DataArray(shifted.reshape(*samples.shape, -1), samples.coords, pcs.dims)

        eofs = part["eofs"].sel(mode=modes).transpose("lag", "mode", ...)
        means = part["lag_mean"]  # lags × the grid
        maps = np.concatenate([eofs.data, means.data[:, None]], axis=1)
        stacked_maps = maps.reshape(-1, *means.shape[1:])
        return series, xr.DataArray(stacked_maps, dims=("mode", *means.dims[1:]))


class HilbertResult(AnalyticField, EOFResult):
    """Complex modes of the analytic signal. The anomalies are Re Σ pcs · conj(eofs)."""

    _TITLE = "Hilbert EOFs"
    _NO_RULE_N = "an analytic signal is not independent noise. Test the plain EOFs, or use north()"


def _drop_times_without_window(pcs: xr.DataArray) -> xr.DataArray:
    """Return the PCs (… × time × mode) without the times at which all of them are NaN."""
    return pcs.dropna(pcs.dims[-2], how="all")


def _shift_by_lags(pcs: Array, samples: xr.DataArray, lags: Array) -> Array:
    """Return the PCs and a column of ones, shifted by each lag, as samples × lags × (modes + 1).

    Nothing is shifted across a break in time. Each sample is divided by the number of windows that
    cover it, and is NaN if none does.
    """
    n = samples.size
    with_ones = np.column_stack([pcs, np.ones(n)])
    all_anchors = np.flatnonzero(~np.isnan(with_ones[:, 0]))
    starts_a_run = ~time_axis_of(samples).follows(n)
    run_numbers = np.cumsum(starts_a_run)  # the same throughout each unbroken run

    shifted = np.zeros((n, len(lags), with_ones.shape[1]))
    for position, lag in enumerate(lags):
        anchors = all_anchors[(all_anchors + lag >= 0) & (all_anchors + lag < n)]
        anchors = anchors[run_numbers[anchors] == run_numbers[anchors + lag]]
        shifted[anchors + lag, position] = with_ones[anchors]

    n_covering = shifted[:, :, -1].sum(axis=1)  # the column of ones counts the windows
    shifted /= np.where(n_covering > 0, n_covering, np.nan)[:, None, None]
    return shifted
