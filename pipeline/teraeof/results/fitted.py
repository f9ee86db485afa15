"""What every fitted field can do: show its patterns, project, reconstruct and be saved."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from teraeof.errors import InputError
from teraeof.results import projection, reconstruction
from teraeof.results.record import Record, save_record
from teraeof.sources.field import Field, Source
from teraeof.sources.locations import Location, StorageOptions, redact
from teraeof.storage import pc_tables

# A DataArray for one variable. For several, a Dataset, or a dict where their grids clash.
PerVariable = Any
ModeChoice = int | Sequence[int] | None


_OTHER_LIBRARIES = {
    "components": "eofs",
    "scores": "pcs",
    "explained_variance": "eigenvalues",
    "explained_variance_ratio": "variance_fraction",
    "varianceFraction": "variance_fraction",
    "totalAnomalyVariance": "total_variance",
    "eofsAsCorrelation": "correlation_maps()",
    "eofsAsCovariance": "covariance_maps()",
    "northTest": "north()",
    "projectField": "project(data)",
    "transform": "project(data)",
    "reconstructedField": "reconstruct(modes)",
    "inverse_transform": "reconstruct(pcs=...)",
}


def together(arrays: dict[str, xr.DataArray], several: bool) -> PerVariable:
    if not several:
        return next(iter(arrays.values()))
    try:
        named = [array.rename(name) for name, array in arrays.items()]
        return xr.merge(
            named, join="exact", compat="equals", combine_attrs="drop_conflicts"
        ).drop_attrs(deep=False)
    except ValueError:
        return arrays


class Result:
    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def converged(self) -> bool:
        """Whether the iteration reached its tolerance."""
        return bool(self._record.details["converged"])

    @property
    def passes(self) -> int:
        """Passes over the data, from the archive or from the cache."""
        return int(self._record.details["passes"])

    @property
    def reads(self) -> int:
        """How many times the archive itself was read."""
        return int(self._record.details["reads"])

    @property
    def residuals(self) -> xr.DataArray:
        """‖S W e − λ e‖ / λ under W, for each mode; or the method's counterpart of it."""
        return self._record.root["residuals"]

    def save(
        self, path: Location, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write a Zarr store, or netCDF if the path ends in .nc. ``teraeof.load`` reads it back.

        An interrupted write leaves the previous result. ``overwrite`` replaces only a result.
        """
        save_record(self._record, path, overwrite, storage_options)

    def plot(self, kind: str = "modes", *, modes: ModeChoice = None) -> Any:
        """A Matplotlib figure: "modes", "spectrum", "convergence", or for gappy fits
        "validation" and "fill". ``modes`` is a count or a list; the default is the first three."""
        from teraeof.results.figures import figure

        return figure(self, kind, modes)

    if not TYPE_CHECKING:  # which would stop checking attributes

        def __getattr__(self, name: str) -> Any:
            instead = _OTHER_LIBRARIES.get(name)
            message = f"{type(self).__name__!r} object has no attribute {name!r}"
            raise AttributeError(message + f". Use {instead}." * bool(instead), name=name, obj=self)

    def __repr__(self) -> str:
        from teraeof.results.summary import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from teraeof.results.summary import as_html

        return as_html(self)


class FittedField:
    """Patterns and series of one field, with the preparation that led to them."""

    def __init__(self, record: Record, field: Field | None = None) -> None:
        self._record, self._field = record, field

    @property
    def eofs(self) -> PerVariable:
        """The patterns, over ``mode`` and the grid; NaN where the data are always missing."""
        return self._each(lambda _, part: part["eofs"])

    @property
    def pcs(self) -> xr.DataArray:
        """The series, over the samples and ``mode``; NaN at wholly missing samples."""
        return self._record.root["pcs"]

    @property
    def weights(self) -> PerVariable:
        """The diagonal of W."""
        return self._each(lambda _, part: part["weights"])

    def _each(self, make: Callable[[str, xr.Dataset], xr.DataArray]) -> PerVariable:
        arrays = {name: make(name, part) for name, part in self._record.parts.items()}
        return together(arrays, self._record.details["several"])

    def _in_units(self, name: str, array: xr.DataArray, label: str) -> xr.DataArray:
        attrs = self._record.details["variables"][name]["attrs"]
        scaled = array * self._record.parts[name].get("scale", 1)
        units = {"units": attrs["units"]} if "units" in attrs else {}
        return scaled.rename(label).drop_attrs(deep=False).assign_attrs(units)

    def _mode_numbers(self, modes: ModeChoice) -> list[int]:
        count = self.pcs.sizes["mode"]
        if modes is None:
            return list(range(1, count + 1))
        chosen = list(range(1, modes + 1) if isinstance(modes, int | np.integer) else modes)
        if not chosen or len(set(chosen)) < len(chosen) or set(chosen) - set(range(1, count + 1)):
            raise InputError(
                f"modes={modes!r} is not among the result's modes, 1 to {count}. "
                "Pass a count, or a list of different mode numbers."
            )
        return chosen

    def _projectors(self) -> dict[str, xr.DataArray]:
        return {
            name: part["projectors"] if "projectors" in part else part["eofs"] * part["weights"]
            for name, part in self._record.parts.items()
        }

    def project(
        self,
        data: Source,
        *,
        variable: str | None = None,
        select: Mapping[str, Any] | None = None,
        storage_options: StorageOptions = None,
    ) -> xr.DataArray:
        """The PCs of other data on the same grid, in one read (Baldwin's Eq. 4.3).

        The stored mean, cycle, trend and scale are applied, so the dates may be new and the time
        step finer: ``r.project(daily)`` gives a daily index of a monthly pattern.
        """
        field = projection.matching_field(self._record, data, variable, storage_options, select)
        return self._project(field)

    def _project(self, field: Field) -> xr.DataArray:
        return self._as_pcs(
            projection.project(self._record, field, self._projectors()), field.samples
        )

    def _as_pcs(self, values: Any, samples: xr.DataArray) -> xr.DataArray:
        shaped = values.reshape(*samples.shape, -1)
        pcs = xr.DataArray(shaped, samples.coords, (*samples.dims, "mode"), "pcs", self.pcs.attrs)
        return pcs.assign_coords(mode=self.pcs["mode"].variable)

    def reconstruct(
        self, modes: ModeChoice = None, *, pcs: xr.DataArray | None = None
    ) -> PerVariable:
        """The field from some modes, lazily, in its own units with the mean restored.

        ``modes`` is a count (3 means the first three) or a list of mode numbers. ``pcs`` may be
        the output of ``project``, to rebuild other dates.
        """
        chosen = self._mode_numbers(modes)
        used = (
            (self._record.root["pcs"] if pcs is None else pcs)
            .sel(mode=chosen)
            .transpose(..., "mode")
        )
        return self._each(
            lambda name, part: reconstruction.rebuild(
                self._record, name, *self._factors(used, part, chosen)
            )
        )

    def _factors(
        self, pcs: xr.DataArray, part: xr.Dataset, modes: list[int]
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """Two arrays whose product over ``mode`` has the anomalies as its real part."""
        return pcs, part["eofs"].sel(mode=modes).conj()

    def to_csv(self, path: Location, *, overwrite: bool = False) -> None:
        """Write the PCs as a table, one row per sample."""
        pc_tables.write_rows(pc_tables.table(self.pcs), path, overwrite)

    def _source(self, data: Source | None, storage_options: StorageOptions = None) -> Field:
        """The fitted data: those given, those still open, or those at the stored location."""
        record = self._record
        if data is None and self._field is not None:
            return self._field
        if data is None:
            locations = dict(zip(record.parts, record.source["location"], strict=True))
            if None in locations.values():
                raise InputError(
                    "This needs the data again, and the result was fitted to an xarray object, "
                    "which it cannot reopen. Pass it as data=."
                )
            data = locations
        select = record.options.get("select")
        field = projection.matching_field(record, data, None, storage_options, select)
        for dim in field.sample_dims:
            ours, theirs = (np.asarray(one[dim]) for one in (self._samples, field.samples))
            if dim not in self._samples.dims or not np.array_equal(ours, theirs):
                raise InputError(
                    f"The data in {redact(record.source['location'][0] or 'hand')} no longer have "
                    f"the samples that were fitted ({record.source['period']}). Fit again."
                )
        return field

    @property
    def _samples(self) -> xr.DataArray:
        return self._record.root["sample_weights"]
