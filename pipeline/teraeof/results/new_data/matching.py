"""Opening new data on a result's grid, selected and reduced as the fitted data were.

A *field* is data opened as samples × cells, and a ``Part`` is one variable of it. A *reduction* is
a mean or a filter that is applied while reading. The result's *record* has the options of the fit,
and in ``parts`` a dataset of the stored maps of each fitted variable. ``record.samples`` has the
fitted dates as coordinates. A result for which ``is_format_1`` holds was stored by an early
release, and new data must be read by that release's rules.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import xarray as xr

from teraeof.cf import axes
from teraeof.cf.time import reading
from teraeof.cf.time.axis import TimeAxis
from teraeof.cf.time.labels import is_dated
from teraeof.cf.time.periods import parse_rule
from teraeof.cf.time.strides import Stride
from teraeof.errors import DataWarning, InputError, warn
from teraeof.legacy.filters import recover_periods_in_steps
from teraeof.legacy.result_formats import valid_range_in_format_1
from teraeof.muting import muting_warnings
from teraeof.options import REDUCTIONS, Options, name_function
from teraeof.results.new_data import conforming, dating
from teraeof.results.new_data.regridding import OtherGridError, regrid_variable
from teraeof.results.new_data.variables import choose_level, find_variable
from teraeof.results.record import Record, space_dims
from teraeof.sources import in_memory, parsing
from teraeof.sources.field import Extents, Field, Part, Source
from teraeof.sources.locations import StorageOptions
from teraeof.sources.opening import forecasts
from teraeof.sources.opening.datasets import is_dict_of_sources
from teraeof.sources.opening.names import Opener, make_opener, split_level, with_variable
from teraeof.sources.opening.parts import open_whole_part, select_and_reduce
from teraeof.sources.opening.variables import assemble_field
from teraeof.sources.reductions.filtering import count_reach
from teraeof.sources.reductions.pipeline import resolve_dim_names
from teraeof.sources.selection import period_and_step

_DAYS_IN_LONGEST_MONTH = 31
# If the data's time step is over this share of the fit's resampling period, the data are taken to
# be means over such periods already.
_SHARE_OF_PERIOD = 0.9
# The keys of ``select`` that need an axis, and the kind of that axis.
_SELECTED_AXES: dict[str, axes.AxisKind] = {
    "lat": "latitude",
    "lon": "longitude",
    "levels": "vertical",
}


def open_matching_field(
    record: Record,
    data: Source | Field,
    user_options: Options,
    regrid: bool = False,
    baseline: str = "fitted",
    awaits_late_data: bool = False,
) -> Field:
    """Open data as a field with the result's variables and grid, or raise with the difference.

    The user's options may name the variable, a selection, missing values and storage options.
    ``regrid`` allows interpolation from another grid. ``baseline`` says whose mean, cycle and trend
    will be removed: the "fitted" ones, or the data's "own". A field is returned as it is.

    With ``awaits_late_data``, a date that some variable lacks is left out or projected as empty.
    """
    if isinstance(data, Field):
        return data

    user_name = cast(str | None, user_options.variable)
    decode_times = dating.choose_decoder(record)
    open_options = replace(
        user_options,
        csv=dating.choose_table_options(record),
        dim=record.field_details.sample_dims,
        accumulated=user_options.accumulated or record.fit_options.accumulated,
        duplicates=user_options.duplicates or record.fit_options.duplicates,
        allow_absent_chunks=user_options.allow_absent_chunks
        or record.fit_options.allow_absent_chunks,
    )
    # An opener returns the dataset that holds a named variable. Variables that share a source share
    # its opener, so that the source is opened once.
    openers: dict[int, Opener] = {}

    parts = []
    for name in record.parts:
        source = _source_for(name, data)
        if id(source) not in openers:
            preprocess = user_options.preprocess or _fitted_preprocess(record, name, source)
            its_options = replace(open_options, preprocess=preprocess)
            openers[id(source)] = make_opener(source, its_options, decode_times, record.fit_options)
        open_dataset = openers[id(source)]
        dataset = open_dataset(user_name or name)

        # If no other fitted variable comes from this source, its only variable may have any name.
        has_source_to_itself = len(record.parts) == 1 or source is not data
        data_name = find_variable(name, dataset, user_name, has_source_to_itself)
        _, level_in_name = split_level(data_name)  # "850" for "u@850"
        if data_name in dataset.data_vars and not level_in_name:
            # The name gains the fitted level, if that must be picked from the data's levels.
            data_name = choose_level(record, name, dataset[data_name], baseline)
        dataset = with_variable(dataset, data_name)  # takes the level that the name has, if any

        try:
            part = _open_matching_part(record, name, dataset, data_name, user_options)
        except OtherGridError:
            if not regrid:
                raise
            options = _reading_options(record, user_options, data_name, sample_dims=[])
            dataset = regrid_variable(record, name, dataset, data_name, options)
            part = _open_matching_part(record, name, dataset, data_name, user_options)
        parts.append(part)

    has_several_variables = record.field_details.several
    if awaits_late_data:
        parts = _keep_shared_dates(parts)
    field = replace(assemble_field(parts, has_several_variables), awaits_late_data=awaits_late_data)
    if baseline == "fitted":
        dating.check_times(record, field)
    return field


def _keep_shared_dates(parts: list[Part]) -> list[Part]:
    """Return the variables at the dates that all of them have, unless there is no such date."""
    if all(part.time.has_same_samples(parts[0].time) for part in parts):
        return parts

    shared = parts[0].time.values
    for part in parts[1:]:
        shared = shared[np.isin(shared, part.time.values)]
    if not shared.size:
        return parts
    return [
        part.isel({part.time.dim: np.flatnonzero(np.isin(part.time.values, shared))})
        for part in parts
    ]


def _fitted_preprocess(record: Record, fitted_name: str, source: Source) -> Any:
    """Return the fit's function ``preprocess`` if it applies to a source, and otherwise None.

    One that was for files does not apply to an object, such as a reconstruction.
    """
    function = record.fit_options.preprocess
    changed = record.field_details.variables[fitted_name].preprocessed
    if function is None or changed == "object" or not in_memory.is_object(source):
        return function
    if changed == "values":
        warn(
            f"The fit changed its files' values with preprocess={name_function(function)}, and an "
            "object is taken as it is. To apply it to these data too, pass it to project."
        )
    return None


def _source_for(fitted_name: str, data: Source) -> Source:
    """Return the source of one variable: its entry in a dict of sources, or else the data."""
    if not (isinstance(data, Mapping) and is_dict_of_sources(data)):
        return data
    name_without_level, _ = split_level(fitted_name)
    for key in (fitted_name, name_without_level):
        if key in data:
            return data[key]
    raise InputError(f"The result also needs the variable {fitted_name}.")


def _open_matching_part(
    record: Record, fitted_name: str, dataset: xr.Dataset, data_name: str, user_options: Options
) -> Part:
    """Open the variable ``data_name`` so that its cells are those of a fitted variable."""
    stored = record.parts[fitted_name]
    grid_dims = space_dims(stored)
    dataset = conforming.rename_axes(stored, dataset, data_name)
    dataset = _expand_baseline_label(dataset, data_name, baseline_by=record.field_details.terms.by)
    has_leads = forecasts.find_lead_dim(dataset[data_name], record.time.dim) is not None
    dataset = _expand_single_lead(record, stored, dataset, data_name)
    array = dataset[data_name]
    for dim in grid_dims:
        if dim not in array.dims:
            its_dims = ", ".join(map(str, array.dims))
            raise OtherGridError.of(data_name, f"it has no dimension {dim} among {its_dims}")

    # Whatever is neither on the grid nor averaged out counts as samples.
    averaged_dims = resolve_dim_names(array, record.fit_options.averaged_dims).values()
    sample_dims = [str(dim) for dim in array.dims if dim not in (*grid_dims, *averaged_dims)]
    if not sample_dims:  # a single map
        sample_dims = [record.field_details.sample_dims[-1]]  # the fit's time dimension
        dataset = array.expand_dims(sample_dims).to_dataset()

    # Open the variable without any selection or reduction, in the fitted units.
    options = _reading_options(record, user_options, data_name, sample_dims)
    whole_variable = open_whole_part(dataset, data_name, options)
    whole_variable = conforming.read_as_fitted(record, fitted_name, whole_variable)
    select = _fitted_selection(record, fitted_name, whole_variable, has_leads)

    # Data of the patterns' own size, such as a reconstruction, are coarsened and cut out already.
    # If the fit averaged out a dimension, the sizes of the others do not show that, so the box of
    # latitudes and longitudes is still selected.
    if all(array.sizes[dim] == stored.sizes[dim] for dim in grid_dims):
        options = replace(options, coarsen=None)
        if not record.fit_options.averaged_dims:
            select.pop("lat", None)
            select.pop("lon", None)
    if options.coarsen:
        whole_variable = conforming.sort_for_coarsening(stored, whole_variable, options.coarsen)

    options = replace(options, select=select | dict(user_options.select or {}))
    whole_variable, options = _adapt_to_time_axis(record, fitted_name, whole_variable, options)
    if user_options.accumulated:
        options = replace(options, accumulated=True)
    part = select_and_reduce(whole_variable, options, record.time)
    part = dating.date_seasons_as_fitted(record, part)
    _check_averaged_extents(part, record.field_details.variables[fitted_name].averaged)
    return conforming.align_with_grid(record, fitted_name, part)


def _adapt_to_time_axis(
    record: Record, fitted_name: str, part: Part, options: Options
) -> tuple[Part, Options]:
    """Return a whole variable and the fit's options, as they apply to this variable's time axis.

    Totals are undone only in forecasts. Their leads are put in a row if the fit's were, or if it
    took means or a filter along a single axis of time.
    """
    fitted = record.field_details.variables[fitted_name]
    if options.accumulated and not forecasts.may_be_accumulated(part):
        options = replace(options, accumulated=False)

    lead_dim = None if part.forecast is None else part.forecast.lead_dim
    needs_one_axis = fitted.joined_leads or options.resample or options.periods
    may_join = lead_dim in part.sample_dims and not dating.had_leads(record, fitted_name)
    if (
        may_join
        and needs_one_axis
        and forecasts.should_join_leads(part.forecast, options, is_wanted=True)
    ):
        member_dims = [dim for dim in part.sample_dims[:-1] if dim != lead_dim]
        sample_dims = (*member_dims, str(lead_dim), part.time.dim)
        part = replace(part, sample_dims=sample_dims, joined_dim=record.time.dim)

    is_filtered_as_format_3 = options.periods is not None and record.is_before_format_4
    if is_filtered_as_format_3 and (options.resample or record.time.step.is_like(part.time.step)):
        options = replace(options, periods=_periods_as_format_3(record.time, options.periods))
    return part, options


def _periods_as_format_3(fitted_time: TimeAxis, periods: Any) -> Any:
    """Return the periods of the filter that an earlier release gave the fitted data."""
    if any(parsing.parse_number(period) is not None for period in periods):  # they count steps
        return periods
    days = [None if period is None else parsing.parse_days("periods", period) for period in periods]
    return recover_periods_in_steps(fitted_time, days, count_reach) or periods


def _expand_single_lead(
    record: Record, stored: xr.Dataset, dataset: xr.Dataset, name: str
) -> xr.Dataset:
    """Give a variable the dimension of the one lead that the patterns have, if it lacks that."""
    lead_dim = forecasts.find_lead_dim(stored["mean"], record.time.dim)
    if lead_dim is None or stored.sizes[lead_dim] > 1 or lead_dim in dataset[name].dims:
        return dataset
    expanded = dataset[name].expand_dims(lead_dim)
    return dataset.drop_vars([name, lead_dim], errors="ignore").assign({name: expanded})


def _expand_baseline_label(dataset: xr.Dataset, name: str, baseline_by: str | None) -> xr.Dataset:
    """Make the coordinate ``baseline_by`` a dimension of a variable, if it is a scalar.

    A fit with ``baseline_by="model"`` removed a separate mean for each model. New data of a single
    model need that dimension too, so that the right mean is removed from them.
    """
    if baseline_by not in dataset.coords or dataset[baseline_by].dims:
        return dataset
    expanded = dataset[name].expand_dims(str(baseline_by))
    return dataset.drop_vars([name, str(baseline_by)]).assign({name: expanded})


def _reading_options(
    record: Record, user_options: Options, data_name: str, sample_dims: list[str]
) -> Options:
    """Return options with the fit's reductions, and the missing values of the fit and the user."""
    fit_options = record.fit_options
    valid_range = user_options.valid_range
    if valid_range == "auto":
        valid_range = fit_options.valid_range
    if record.is_format_1:
        valid_range = valid_range_in_format_1(valid_range)

    return Options(
        variable=data_name,
        dim=sample_dims,
        weights=None,
        duplicates=user_options.duplicates or fit_options.duplicates,
        valid_range=valid_range,
        missing_value=(*fit_options.missing_values, *user_options.missing_values),
        allow_absent_chunks=fit_options.allow_absent_chunks or user_options.allow_absent_chunks,
        **{key: getattr(fit_options, key) for key in REDUCTIONS},
    )


def has_multi_month_means(options: Options) -> bool:
    """Return whether means are over more than a month, so that a season decides what is in them."""
    if options.resample is None:
        return False
    return parse_rule(options.resample).days > _DAYS_IN_LONGEST_MONTH


def _fitted_selection(
    record: Record, fitted_name: str, part: Part, has_leads: bool
) -> dict[str, Any]:
    """Return as much of the fit's ``select`` as applies to a variable of new data.

    The box of latitudes and longitudes, the levels, the hour and the step apply. The period never
    does, and the season only where it decides which months go into each mean. The "step" is a
    forecast's lead time if the fitted data had leads, and otherwise a stride in time.
    """
    options = record.fit_options
    select = dict(options.select or {})
    if select.get("time"):
        _, step = period_and_step(select)  # a slice of time may have a step of its own
        if step is not None:
            select["step"] = step
    stride = record.field_details.variables[fitted_name].stride
    # If the fit took only every k-th date, this has the first of them and their spacing. New dates
    # are then taken from the same sequence, wherever the new data begin.
    if stride:
        select["step"] = Stride(*stride)

    applicable = {"hour", "step"}
    took_a_lead = dating.had_leads(record, fitted_name) and not stride
    if took_a_lead and not has_leads:
        applicable.remove("step")
    if options.resample is not None:
        rule = parse_rule(options.resample)
        are_means_already = part.time.step.days > _SHARE_OF_PERIOD * rule.days
        # The hour and the stride chose the dates within each mean, so they do not apply to data
        # that are means already. A forecast's lead time must still be selected.
        if are_means_already and not has_leads:
            applicable -= {"hour", "step"}
        # Means that are labelled by their last day may be stamped outside their season.
        is_labelled_by_end = rule.ends
        if has_multi_month_means(options) and not (are_means_already and is_labelled_by_end):
            applicable.add("season")

    for key, kind in _SELECTED_AXES.items():
        if axes.find_axis(part.array, kind) is not None:
            applicable.add(key)
    return {key: value for key, value in select.items() if key in applicable}


def _check_averaged_extents(part: Part, fitted_extents: Extents | None) -> None:
    """Raise if new data are averaged over other points than the fitted data were.

    An extent is the number of points along an averaged dimension, and their lowest and highest
    coordinate. ``part.averaged`` has the new data's extents, by dimension.
    """
    if not part.averaged or not fitted_extents:
        return
    for dim, (size, low, high) in part.averaged.items():
        if dim not in fitted_extents:
            continue
        # The tolerances allow for coordinates that one source stores in float32.
        if not np.allclose(fitted_extents[dim], [size, low, high], rtol=1e-5, atol=1e-4):
            fitted_size, fitted_low, fitted_high = fitted_extents[dim]
            raise InputError(
                f"The patterns are of means over {fitted_size:g} points of {dim} from "
                f"{fitted_low:g} to {fitted_high:g}, and {part.name} has {size:g} from {low:g} to "
                f"{high:g}. Select the same ones, or pass means that you have taken."
            )


def reopen_fitted_field(
    record: Record, data: Source | None, storage_options: StorageOptions
) -> Field:
    """Open the data that were fitted: from ``data``, or if that is None from their stored paths.

    Raise if they no longer have the fitted samples.
    """
    if data is None:
        locations = dict(zip(record.parts, record.source_details.location, strict=True))
        if None in locations.values():
            raise InputError(
                "This needs the data again, and the result was fitted to an object or a list, "
                "which it cannot reopen. Pass it as data=."
            )
        data = locations

    # Unlike new data, these also get the fit's period and season.
    fit_select = record.fit_options.select or {}
    select = {key: value for key, value in fit_select.items() if key in ("time", "season")}
    if select.get("time"):
        select["time"] = select["time"][:2]  # the start and end; _fitted_selection adds any step
    # The user has seen these data's warnings during the fit.
    with muting_warnings(DataWarning):
        options = Options(storage_options=storage_options, select=select)
        field = open_matching_field(record, data, options)

    for dim in field.sample_dims:
        was_fitted = dim in record.samples.dims
        if not was_fitted or not _has_same_labels(record.samples[dim], field.samples[dim]):
            raise InputError(
                f"The data in {record.source_details.location[0] or 'hand'} no longer have "
                f"the samples that were fitted ({record.source_details.period}). Fit again."
            )
    return field


def _has_same_labels(stored_axis: xr.DataArray, data_axis: xr.DataArray) -> bool:
    """Return whether two axes have equal labels, whatever types their dates have."""
    # Dates past 2262 come back from a store as another type.
    if is_dated(stored_axis) and is_dated(data_axis):
        stored, new = (reading.time_axis_of(axis) for axis in (stored_axis, data_axis))
        return stored.has_same_samples(new)
    return np.array_equal(stored_axis, data_axis)
