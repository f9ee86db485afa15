"""What every fitted field can do: show its patterns, project new data, and reconstruct.

The *record* holds a fit's arrays. ``record.root`` is the dataset of those by mode and sample, and
``record.parts`` has a dataset of those by cell for each variable, called its *part*. A *field* is
data opened as samples × cells. A *baseline* is each cell's mean, seasonal cycle, trend and scale,
whose removal gives the anomalies X. The PCs are X P, for the *projectors* P: as a rule, the weights
times the patterns.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import xarray as xr
from numpy.typing import ArrayLike

from teraeof.cf.time.restamping import label_unlike
from teraeof.errors import InputError, check_choice, warn
from teraeof.options import Options
from teraeof.results.modes.reconstruction import rebuild, undo_logarithm
from teraeof.results.new_data import common_cells, projection, user_pcs
from teraeof.results.new_data.common_cells import Maps
from teraeof.results.new_data.matching import open_matching_field, reopen_fitted_field
from teraeof.results.new_data.own_baseline import refit_baseline
from teraeof.results.record import ModeChoice, PerVariable, Record
from teraeof.sources.field import Field, Source
from teraeof.sources.locations import Location, StorageOptions
from teraeof.storage import pc_tables

# With baseline="own", data may lack this share of the patterns' weight without a warning, since a
# model with another coastline often does.
_USUAL_MISSING_WEIGHT = 0.1


class FittedField:
    """Patterns and series of one field, with the preparation that led to them.

    A subclass overrides ``_project`` if its PCs are not the anomalies times the record's
    projectors, and ``_factors`` if the anomalies are not the PCs times the patterns.
    """

    _TAKES_GAPS = False  # whether ``_project`` accepts data with missing values

    def __init__(self, record: Record, field: Field | None = None) -> None:
        self._record = record
        self._field = field  # the fitted data, unless the result was loaded

    @property
    def eofs(self) -> PerVariable:
        """The patterns, over ``mode`` and the grid; NaN where the data are always missing."""
        return self._record.map_variables(lambda _, part: part["eofs"])

    @property
    def pcs(self) -> xr.DataArray:
        """The series, over the samples and ``mode``; NaN at wholly missing samples."""
        return self._record.root["pcs"]

    @property
    def weights(self) -> PerVariable:
        """The weight of each cell, which is the diagonal of W."""
        return self._record.map_variables(lambda _, part: part["weights"])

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
        date_from: str | None = None,
        accumulated: bool | None = None,
        duplicates: Literal["first", "last"] | None = None,
        grid: Location | xr.Dataset | None = None,
        preprocess: Callable[[xr.Dataset], xr.Dataset] | None = None,
    ) -> xr.DataArray:
        """Compute the PCs of other data, in one read (Baldwin et al. 2009, Eq. 4.3).

        The fit's reductions, mean, cycle, trend and scale are applied, so the dates may be new and
        the time step finer: ``r.project(daily)`` gives a daily index of a monthly pattern. If the
        data lack some cells on every date, the patterns are fitted to the rest by weighted least
        squares.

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
            Whose mean, climatology, trend and scale to remove. "own" takes the data's own, which
            suits a model with a bias, and costs one more read.
        regrid : bool, default False
            If the data are on another horizontal grid, interpolate them linearly to the patterns'.
        date_from : str or None, default None
            As for the fit, whose choice applies to files that hold no dates.
        accumulated : bool or None, default None
            Whether the data are running totals. By default, if the fit's were and these have leads.
        duplicates : "first", "last" or None, default None
            As for the fit, whose choice applies unless this is another.
        grid : path, Dataset or None, default None
            As for the fit, whose file applies to any data that it fits.
        preprocess : function or None, default None
            As for the fit, whose function applies to files unless this is another. A result that
            was saved needs it again.

        Returns
        -------
        xarray.DataArray
            The PCs, over the data's samples and ``mode``. If the data lack cells, or with
            ``baseline="own"``, the attribute ``cells_missing`` counts the cells that only the
            patterns have, and ``cells_unused`` those that only the data have. With "own", the
            coordinate ``variance_fraction`` is the share of the data's variance that each mode
            explains.
        """
        check_choice("baseline", baseline, ("fitted", "own"))
        user_options = Options(
            variable=variable,
            select=select,
            missing_value=missing_value,
            allow_absent_chunks=allow_absent_chunks,
            storage_options=storage_options,
            valid_range=valid_range,
            date_from=date_from,
            duplicates=duplicates,
            grid=grid,
            preprocess=preprocess,
            accumulated=False if accumulated is None else accumulated,
        )
        projector = self
        if accumulated is False:  # which overrules the fit
            options = self._record.options | {"accumulated": False}
            projector = self._copy_with(replace(self._record, options=options))
        return projector._open_and_project(data, user_options, baseline, regrid)  # noqa: SLF001

    def _open_and_project(
        self, data: Source | Field, user_options: Options, baseline: str, regrid: bool
    ) -> xr.DataArray:
        """Open new data on the patterns' grid, and return their PCs."""
        field = open_matching_field(self._record, data, user_options, regrid, baseline)
        if baseline == "own":
            return self._project_with_own_baseline(field)

        try:
            return self._project(field)
        except projection.SameGapsError as gaps:
            # Every sample lacks the same number of cells, as under another land mask. Read that
            # mask from one sample that has values, and project again. ``gaps.row`` is that sample's
            # index in ``gaps.field``, which ``_project`` may have sorted by time.
            has_value = common_cells.cells_in_sample(self._record, gaps.field, gaps.row)
        return self._project_on_common_cells(field, has_value, tolerated_missing_weight=0)

    def _project_with_own_baseline(self, field: Field) -> xr.DataArray:
        """Return the PCs of a field's anomalies from its own baseline, in two reads."""
        record = refit_baseline(self._record, field, has_gaps=self._TAKES_GAPS)
        has_value = {name: part["mean"].notnull() for name, part in record.parts.items()}
        refitted = self._copy_with(record)
        pcs = refitted._project_on_common_cells(field, has_value, _USUAL_MISSING_WEIGHT)  # noqa: SLF001

        # With a matrix of weights, the total variance does not follow from the cells' variances.
        weights_were_a_matrix = record.field_details.full_metric
        if weights_were_a_matrix:
            return pcs
        fractions = common_cells.variance_fractions(record, pcs)
        return pcs.assign_coords(variance_fraction=("mode", fractions))

    def _project_on_common_cells(
        self, field: Field, has_value: Maps, tolerated_missing_weight: float
    ) -> xr.DataArray:
        """Return the PCs that fit a field best at the cells where ``has_value`` is True.

        Warn if the other cells have more than the tolerated share of the patterns' weight.
        """
        record = self._record
        overlap = common_cells.Overlap.of(record, has_value)
        # The restricted record has new projectors, which are zero at the absent cells. A
        # ``_project`` that takes gaps needs none, since it fits each date to the cells that it has.
        if overlap.cells_missing and not self._TAKES_GAPS:
            record = common_cells.restrict_to_common_cells(record, has_value)

        try:
            pcs = self._copy_with(record)._project(field)  # noqa: SLF001
        except projection.SameGapsError as gaps:
            # Gaps remain outside the mask, so they move from date to date. The user must fill them.
            raise InputError(str(gaps)) from None

        if overlap.weight_missing > tolerated_missing_weight:
            warn(
                f"The data lack {overlap.cells_missing:,} of the patterns' cells, which have "
                f"{overlap.weight_missing:.1%} of the weight. The PCs are a least-squares fit to "
                "the rest."
            )
        return pcs.assign_attrs(
            cells_missing=overlap.cells_missing, cells_unused=overlap.cells_unused
        )

    def _copy_with(self, record: Record) -> Self:
        """Return a shallow copy of this object that holds another record."""
        duplicate = copy.copy(self)
        vars(duplicate).update(_record=record)
        return duplicate

    def _project(self, field: Field) -> xr.DataArray:
        """Return the PCs of a field that is on the patterns' grid already."""
        series = projection.project_field_on_patterns(
            self._record, field, self._record.projectors()
        )
        return self._as_pcs(series, field.samples)

    def _as_pcs(self, values: Any, samples: xr.DataArray) -> xr.DataArray:
        """Label an array of samples × modes as PCs, with the coordinates of ``samples``."""
        pcs = xr.DataArray(
            values.reshape(*samples.shape, -1),
            coords=label_unlike(samples, self._record.time).coords,
            dims=(*samples.dims, "mode"),
            name="pcs",
            attrs=self.pcs.attrs,
        )
        return pcs.assign_coords(mode=self.pcs["mode"].variable)

    def reconstruct(
        self, modes: ModeChoice = None, *, pcs: xr.DataArray | ArrayLike | None = None
    ) -> PerVariable:
        """Rebuild the field from some modes.

        Parameters
        ----------
        modes : int, list of int or None, default None
            A count (3 means the first three), or the modes' numbers. By default all.
        pcs : DataArray, array or None, default None
            Other series, such as those of ``project`` or ``scaled``, for any modes and dates. A
            plain array has the modes last.

        Returns
        -------
        xarray.DataArray, or Dataset or dict for several variables
            A lazy field in the data's units, with the mean, climatology and trend put back.
        """
        record = self._record
        series = record.root["pcs"]
        if pcs is not None:
            series = user_pcs.conform_pcs(record, self.pcs, pcs)
        mode_numbers = user_pcs.choose_modes(record, series, modes)
        series = series.sel(mode=mode_numbers).transpose(..., "mode")

        def rebuild_variable(name: str, part: xr.Dataset) -> xr.DataArray:
            in_time, in_space = self._factors(series, part, mode_numbers)
            return undo_logarithm(record, rebuild(record, name, in_time, in_space))

        return record.map_variables(rebuild_variable)

    def _factors(
        self, pcs: xr.DataArray, part: xr.Dataset, modes: list[int]
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """Return series aₖ(t) and maps bₖ such that the anomalies are Re Σₖ aₖ(t) bₖ."""
        return pcs, part["eofs"].sel(mode=modes).conj()

    def to_csv(self, path: Location, *, overwrite: bool = False) -> None:
        """Write the PCs as a table, one row per sample.

        Parameters
        ----------
        path : path
            A file on a disk.
        overwrite : bool, default False
            Replace an earlier table of PCs. Nothing else is ever replaced.

        Returns
        -------
        None
        """
        pc_tables.write_rows(pc_tables.tabulate_pcs(self.pcs), path, overwrite)

    def _fitted_data(self, data: Source | None, storage_options: StorageOptions = None) -> Field:
        """Return the fitted data: from ``data``, or as still open, or reopened from their path."""
        if data is None and self._field is not None:
            return self._field
        return reopen_fitted_field(self._record, data, storage_options)
