"""What every fitted field can do: show its patterns, project and reconstruct."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import xarray as xr
from numpy.typing import ArrayLike

from teraeof.errors import InputError, check_choice, warn
from teraeof.options import Options
from teraeof.results.modes.reconstruction import rebuild, unlogged
from teraeof.results.new_data import common_cells, given_pcs, projection
from teraeof.results.new_data.common_cells import Maps
from teraeof.results.new_data.matching import fitted_field, matching_field
from teraeof.results.new_data.own_baseline import rebased
from teraeof.results.record import ModeChoice, PerVariable, Record
from teraeof.sources.field import Field, Source
from teraeof.sources.locations import Location, StorageOptions
from teraeof.storage import pc_tables

_USUAL_LOSS = 0.1  # of the weight, to a model's other coastline


class FittedField:
    """Patterns and series of one field, with the preparation that led to them."""

    _TAKES_GAPS = False  # whether ``_project`` does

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
        baseline: Literal["fitted", "own"] = "fitted",
        regrid: bool = False,
    ) -> xr.DataArray:
        """The PCs of other data, in one read (Baldwin's Eq. 4.3).

        The fit's reductions, mean, cycle, trend and scale are applied, so the dates may be new and
        the time step finer: ``r.project(daily)`` gives a daily index of a monthly pattern. If the
        data lack some cells on every date, the patterns are fitted to the rest by weighted least
        squares; the attributes ``cells_missing`` and ``cells_unused`` then count both sides' own.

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
        baseline : "fitted" or "own", default "fitted"
            With "own" the data lose their own mean, cycle, trend and scale, as a model with a bias
            should. It takes one more read, and the PCs get the coordinate ``variance_fraction``:
            the share of the data's variance that each mode explains.
        regrid : bool, default False
            If the data are on another horizontal grid, interpolate them linearly to the patterns'.
        """
        check_choice("baseline", baseline, ("fitted", "own"))
        given = Options(variable, None, select, missing_value, allow_absent_chunks)
        given = replace(given, storage_options=storage_options, valid_range=valid_range)
        return self._projected(data, given, baseline, regrid)

    def _projected(self, data: Source, given: Options, baseline: str, regrid: bool) -> xr.DataArray:
        record = self._record
        field = matching_field(record, data, given, regrid, baseline)
        if baseline == "own":
            return self._project_own(field, rebased(record, field, self._TAKES_GAPS))
        try:
            return self._project(field)
        except projection.SameGapsError as gaps:
            present = common_cells.present_in(record, gaps.field, gaps.row)
        return self._project_where(field, present, may_lack=0)

    def _project_own(self, field: Field, record: Record) -> xr.DataArray:
        """``record`` holds the field's own baseline."""
        present = {name: part["mean"].notnull() for name, part in record.parts.items()}
        pcs = self._holding(record)._project_where(field, present, _USUAL_LOSS)  # noqa: SLF001
        if record.about.full_metric:  # under which the data's total variance is not known
            return pcs
        return pcs.assign_coords(
            variance_fraction=("mode", common_cells.variance_fractions(record, pcs))
        )

    def _project_where(self, field: Field, present: Maps, may_lack: float) -> xr.DataArray:
        """It warns if the data lack more than that share of the patterns' weight."""
        record, overlap = self._record, common_cells.Overlap.of(self._record, present)
        if overlap.cells_missing and not self._TAKES_GAPS:
            record = common_cells.on_common_cells(record, present)
        try:
            pcs = self._holding(record)._project(field)  # noqa: SLF001
        except projection.SameGapsError as gaps:  # as many on every date, but not the same
            raise InputError(str(gaps)) from None
        if overlap.weight_missing > may_lack:
            warn(
                f"The data lack {overlap.cells_missing:,} of the patterns' cells, which have "
                f"{overlap.weight_missing:.1%} of the weight. The PCs are a least-squares fit to "
                "the rest."
            )
        return pcs.assign_attrs(
            cells_missing=overlap.cells_missing, cells_unused=overlap.cells_unused
        )

    def _holding(self, record: Record) -> Self:
        other = copy.copy(self)
        vars(other).update(_record=record)
        return other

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
