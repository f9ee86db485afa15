"""What every fitted field can do: show its patterns, project and reconstruct."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import xarray as xr
from numpy.typing import ArrayLike

from teraeof.options import Options
from teraeof.results import given_pcs, projection
from teraeof.results.matching import fitted_field, matching_field
from teraeof.results.reconstruction import rebuild, unlogged
from teraeof.results.record import ModeChoice, PerVariable, Record
from teraeof.sources.field import Field, Source
from teraeof.sources.locations import Location, StorageOptions
from teraeof.storage import pc_tables


class FittedField:
    """Patterns and series of one field, with the preparation that led to them."""

    def __init__(self, record: Record, field: Field | None = None) -> None:
        self._record, self._field = record, field

    @property
    def eofs(self) -> PerVariable:
        """The patterns, over ``mode`` and the grid; NaN where the data are always missing."""
        return self._record.each(lambda _, part: part["eofs"])

    @property
    def pcs(self) -> xr.DataArray:
        """The series, over the samples and ``mode``; NaN at wholly missing samples."""
        return self._record.root["pcs"]

    @property
    def weights(self) -> PerVariable:
        """The diagonal of W."""
        return self._record.each(lambda _, part: part["weights"])

    def project(
        self,
        data: Source,
        *,
        variable: str | None = None,
        select: Mapping[str, Any] | None = None,
        storage_options: StorageOptions = None,
        missing_value: float | Sequence[float] | None = None,
        valid_range: Literal["auto", "apply", "ignore"] = "auto",
        allow_absent_chunks: bool = False,
    ) -> xr.DataArray:
        """The PCs of other data on the same grid, in one read (Baldwin's Eq. 4.3).

        The fit's reductions, mean, cycle, trend and scale are applied, so the dates may be new and
        the time step finer: ``r.project(daily)`` gives a daily index of a monthly pattern.

        Parameters
        ----------
        data : as for the fit
            The data to project.
        variable : str or None, default None
            The variable, if it has another name than the fitted one.
        select : mapping or None, default None
            As for the fit, whose box, levels, hour and step apply unless this has others.
        storage_options : mapping or None, default None
            For fsspec, to reach an object store.
        missing_value : float, list of float or None, default None
            Undeclared fill values, besides those of the fit.
        valid_range : "auto", "apply" or "ignore", default "auto"
            As for the fit, whose choice applies unless this is another.
        allow_absent_chunks : bool, default False
            Read absent Zarr chunks as the fill value, even if the fit did not.
        """
        given = Options(variable, None, select, missing_value, allow_absent_chunks)
        given = replace(given, storage_options=storage_options, valid_range=valid_range)
        return self._project(matching_field(self._record, data, given))

    def _project(self, field: Field) -> xr.DataArray:
        series = projection.series_of(self._record, field, self._record.projectors())
        return self._as_pcs(series, field.samples)

    def _as_pcs(self, values: Any, samples: xr.DataArray) -> xr.DataArray:
        shaped = values.reshape(*samples.shape, -1)
        pcs = xr.DataArray(shaped, samples.coords, (*samples.dims, "mode"), "pcs", self.pcs.attrs)
        return pcs.assign_coords(mode=self.pcs["mode"].variable)

    def reconstruct(
        self, modes: ModeChoice = None, *, pcs: xr.DataArray | ArrayLike | None = None
    ) -> PerVariable:
        """The field from some modes, lazily, in its own units with the mean restored.

        Parameters
        ----------
        modes : int, list of int or None, default None
            A count (3 means the first three), or the modes' numbers. By default all.
        pcs : DataArray, array or None, default None
            Other series, such as those of ``project`` or ``scaled``, for any modes and dates. A
            plain array has the modes last.
        """
        record = self._record
        given = record.root["pcs"] if pcs is None else given_pcs.as_fitted(record, self.pcs, pcs)
        chosen = given_pcs.modes_among(record, given, modes)
        used = given.sel(mode=chosen).transpose(..., "mode")

        def rebuilt(name: str, part: xr.Dataset) -> xr.DataArray:
            return unlogged(record, rebuild(record, name, *self._factors(used, part, chosen)))

        return record.each(rebuilt)

    def _factors(
        self, pcs: xr.DataArray, part: xr.Dataset, modes: list[int]
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """Two arrays whose product over ``mode`` has the anomalies as its real part."""
        return pcs, part["eofs"].sel(mode=modes).conj()

    def to_csv(self, path: Location, *, overwrite: bool = False) -> None:
        """Write the PCs as a table, one row per sample.

        Parameters
        ----------
        path : path
            A file on a disk.
        overwrite : bool, default False
            Replace an earlier table of PCs. Nothing else is ever replaced.
        """
        pc_tables.write_rows(pc_tables.table(self.pcs), path, overwrite)

    def _source(self, data: Source | None, storage_options: StorageOptions = None) -> Field:
        """The fitted data: those still open, unless others are given."""
        if data is None and self._field is not None:
            return self._field
        return fitted_field(self._record, data, storage_options)
