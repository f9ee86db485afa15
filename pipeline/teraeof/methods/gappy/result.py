"""The result of a fit through gaps."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.graph.lazy_arrays import lazy_product, lazy_values
from teraeof.graph.panels import Slab
from teraeof.graph.sums import Sums
from teraeof.methods.eof.result import EOFResult
from teraeof.methods.gappy import factors as algebra
from teraeof.methods.gappy import leverage
from teraeof.methods.gappy.least_squares import LeastSquares
from teraeof.operators.survey import entry_weights
from teraeof.operators.sweeps import Entries
from teraeof.results import projection, reconstruction
from teraeof.results.fitted import PerVariable
from teraeof.sources.field import Field, Source
from teraeof.sources.locations import StorageOptions

_INERTIA = (
    "total_inertia",
    "explained_inertia",
    "residual_inertia",
    "inertia_fraction",
    "residual_inertia_by_date",
)


def _normal_equations(
    model: LeastSquares, regressors: Array, slab: Slab, sums: Sums, state: Mapping[str, Array]
) -> None:
    w = entry_weights(slab).astype(float)
    if "leverage" in state:
        w[regressors[slab.rows] @ state["leverage"].T > leverage.UNDETERMINED] = 0
    constant = np.zeros((w.shape[1], model.size - model.rank))  # the baseline has taken the mean
    cells = np.nan_to_num(
        np.hstack([state["eofs"], constant, state.get("moments", constant[:, :0])])
    )
    x = np.where(w > 0, slab.values, 0.0)
    sums.add_rows(slab, model.contract(Entries(x, w, None, cells, state["weights"], "dates")))


class GappyResult(EOFResult):
    """ModeChoice fitted to the observed entries. ``variance_fraction`` is Terray's I_q."""

    @property
    def inertia(self) -> xr.Dataset:
        """Weighted sums of squares over the observations: total, explained and residual;
        ``inertia_fraction`` (Terray's I_tot); and the residual by date."""
        return self._record.root[list(_INERTIA)]

    @property
    def residual_inertia_by_cell(self) -> PerVariable:
        """The weighted sum of squares that the fit leaves at each cell."""
        return self._each(lambda _, part: part["residual_inertia_by_cell"])

    @property
    def gradient_norm(self) -> xr.DataArray:
        """The norm of the objective's gradient at each sweep."""
        norms = self._record.details["gradient_norms"]
        return xr.DataArray(norms, {"sweep": np.arange(1, len(norms) + 1)}, name="gradient_norm")

    @property
    def sweeps(self) -> int:
        """Sweeps of the iteration, those that chose the rank included."""
        return len(self._record.details["gradient_norms"])

    @property
    def validation_error(self) -> xr.DataArray | None:
        """The weighted RMS error on the held-out entries by ``rank``, if the rank was chosen."""
        curve = self._record.details["validation"]
        if not curve:
            return None
        return xr.DataArray(
            list(curve.values()), {"rank": list(map(int, curve))}, name="validation_error"
        )

    @property
    def negative_eigenvalues(self) -> xr.DataArray:
        """Those of the pairwise covariance, which need not be semi-definite. Others have none."""
        return xr.DataArray(
            np.array(self._record.details["negative_eigenvalues"], float), dims="negative"
        )

    def _project(self, field: Field) -> xr.DataArray:
        record, rank = self._record, self.eigenvalues.size
        details = record.details
        arrays = {
            name: {"eofs": part["eofs"], "weights": part["weights"] * details["weight_scale"]}
            | ({"moments": part["factor_moments"]} if details["shrunk"] else {})
            for name, part in record.parts.items()
        }
        penalty = np.array(details["date_penalty"])
        model = LeastSquares(rank, len(penalty), date_penalty=penalty)
        width = algebra.packed_size(model.size + 1)
        kernel = partial(_normal_equations, model, self._regressors(field.samples))
        sums = projection.Projection(record, field).run(kernel, arrays, width)
        pcs = model.solve(sums, None, "dates")[:, :rank]
        return self._as_pcs(np.where(sums[:, -1:] > 0, pcs, np.nan), field.samples)

    def _regressors(self, samples: xr.DataArray) -> Array:
        return leverage.regressors(reconstruction.design_at(self._record, samples), samples.size)

    def _leverage(self, part: xr.Dataset, like: Any) -> Any:
        """Lazily; NaN where the baseline is not determined."""
        if "leverage" not in part:
            return 0
        samples = self._samples
        series = self._regressors(samples).reshape(*samples.shape, -1)
        labelled = xr.DataArray(series, dims=(*samples.dims, "regressor"))
        found = lazy_product(labelled, part["leverage"], "regressor", like)
        return np.where(found <= leverage.UNDETERMINED, np.maximum(found, 0), np.nan)

    def _observed(self, data: Source | None, options: StorageOptions) -> dict[str, xr.DataArray]:
        field, missing = self._source(data, options), tuple(self._record.options["missing_value"])
        return {
            name: lazy_values(part, missing).transpose(..., *projection.space_dims(stored))
            for part, (name, stored) in zip(field.parts, self._record.parts.items(), strict=True)
        }

    def fill(
        self, data: Source | None = None, *, storage_options: StorageOptions = None
    ) -> PerVariable:
        """The data with their gaps filled, lazily. Observed values are untouched; cells and dates
        with no observation stay missing, as do values whose seasonal cycle or trend is not
        determined. ``fill_error`` gives the standard errors.

        A loaded result reopens its source, or takes it as ``data``.
        """
        return self._filled(self._observed(data, storage_options), everywhere=False)

    def _filled(self, observed: dict[str, xr.DataArray], everywhere: bool) -> PerVariable:
        def filled(name: str, part: xr.Dataset) -> xr.DataArray:
            seen = observed[name]
            fitted = reconstruction.rebuild(self._record, name, self.pcs, part["eofs"], seen.data)
            values = fitted.transpose(*seen.dims).data.astype(seen.dtype)
            if "leverage" in part and not everywhere:
                values = np.where(np.isnan(self._leverage(part, seen.data)), np.nan, values)
            merged = np.where(np.isnan(seen.data), values, seen.data)
            return reconstruction.labelled(self._record, name, merged, self._samples)

        return self._each(filled)

    def fill_error(
        self, data: Source | None = None, *, storage_options: StorageOptions = None
    ) -> PerVariable:
        """The standard error of each filled value, lazily; NaN where nothing was filled.

        It adds the uncertainty of both factors, and of the cell's seasonal cycle, trend and scale,
        to the cell's unexplained variance.
        """
        observed, record = self._observed(data, storage_options), self._record
        size = len(record.details["date_penalty"])
        dates = _with_constant(self.pcs.values, size, 1)
        spread = record.root["factor_moments_by_date"].values
        series = np.concatenate([spread, _outer(dates) + spread], -1) * np.tile(
            algebra.multiplicity(size), 2
        )
        series *= record.details["error_inflation"]
        series = np.concatenate([series, np.ones_like(series[..., :1])], -1)

        def errors(name: str, part: xr.Dataset) -> xr.DataArray:
            seen, space = observed[name], projection.space_dims(part)
            cells = _outer(_with_constant(part["eofs"].transpose(..., "mode").values, size, 0))
            maps = [
                np.moveaxis(cells, -1, 0),
                part["factor_moments"].values,
                part["noise"].values[None],
            ]
            scale = part["scale"].values ** 2 if "scale" in part else 1
            variance = lazy_product(
                xr.DataArray(series, dims=(*self._samples.dims, "packed")),
                xr.DataArray(np.concatenate(maps) * scale, dims=("packed", *space)),
                "packed",
                seen.data,
            )
            if "baseline_variance" in part:
                spread = part["baseline_variance"].values
                unscaled = scale == 0  # too few observations to have a spread, or a constant
                variance = variance + (self._leverage(part, seen.data) + unscaled) * spread
            error = np.where(np.isnan(seen.data), np.sqrt(np.maximum(variance, 0)), np.nan)
            made = reconstruction.labelled(record, name, error.astype(seen.dtype), self._samples)
            units = {key: made.attrs[key] for key in ("units",) if key in made.attrs}
            return made.rename(f"{name}_standard_error").drop_attrs(deep=False).assign_attrs(units)

        return self._each(errors)

    def extend(self, n_more: int, *, data: Source | None = None, **options: Any) -> EOFResult:
        raise InputError(
            "ModeChoice fitted through gaps change with the rank. Run gappy_eof with more."
        )


def _with_constant(means: Array, size: int, value: float) -> Array:
    return np.concatenate([means, np.full((*means.shape[:-1], size - means.shape[-1]), value)], -1)


def _outer(means: Array) -> Array:
    return algebra.outer(means.reshape(-1, means.shape[-1])).reshape(*means.shape[:-1], -1)
