"""One variable of a dataset as a *part* of a field: first as it is stored, then as it is chosen.

A part has a variable's labels and knows how to read its values. Choosing means selecting dates,
levels and a box, and then *reducing*: wrapping its reader in any means or filters.
"""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes, missing, unhonoured
from teraeof.cf.geometry import areas, grid_files, grids, repeats
from teraeof.cf.time import labels as time_labels
from teraeof.cf.time import reading, restamping
from teraeof.cf.time.axis import TimeAxis
from teraeof.cf.time.forecasts import Forecast
from teraeof.cf.time.periods import parse_rule
from teraeof.cf.variables import drop_constant_time_labels, simplify_coordinates
from teraeof.errors import InputError, unknown_name_error
from teraeof.options import Options
from teraeof.sources import parsing, selection
from teraeof.sources.backends import choose_backend
from teraeof.sources.field import Declarations, Part
from teraeof.sources.opening import forecasts
from teraeof.sources.opening.complex_values import ComplexValuesError
from teraeof.sources.opening.repeated_dates import drop_repeated_dates
from teraeof.sources.opening.valid_ranges import verify_flags, verify_valid_range
from teraeof.sources.reductions.pipeline import apply_reductions

_REPEAT_TOLERANCE = 1e-4  # by which a repeated longitude may differ, relative to the largest value


def open_whole_part(dataset: xr.Dataset, name: str, options: Options) -> Part:
    """Return the whole of one variable as a part. No values are read."""
    _check_analysable(dataset, name)
    sample_dims, joined_dim = _find_sample_dims(dataset, dataset[name], options)
    account = dataset.encoding.get("account")
    dataset = drop_repeated_dates(dataset, name, sample_dims[-1], options.duplicates, account)
    stored = dataset[name]

    # These change only coordinates and attributes: labels get types that a result can store, a time
    # coordinate that was never filled in is dropped, and the grid mapping is attached.
    array = simplify_coordinates(stored, sample_dims)
    array = drop_constant_time_labels(array, sample_dims)
    array = grids.attach_grid_metadata(dataset, array, sample_dims)

    time = reading.read_time_axis(array, sample_dims, dataset)
    backend = choose_backend(stored.variable, options.allow_absent_chunks)  # what reads the values
    return Part(
        name=name,
        array=array,
        sample_dims=sample_dims,
        time=time,
        grid=grids.gather_grid(dataset, array, sample_dims),
        backend=backend,
        missing_values=options.missing_values,
        account=account,
        remarks=dataset.encoding.get("remarks", ()) if account is None else (),
        inside=grid_files.get_mask(dataset, stored),
        declared=_read_declarations(dataset, stored, options),
        forecast=reading.find_forecast(array, time, dataset),
        joined_dim=joined_dim,
        notes=(*dataset.encoding.get("notes", ()), *unhonoured.list_warnings(dataset, array)),
    )


def _check_analysable(dataset: xr.Dataset, name: str) -> None:
    """Raise unless a variable holds some real numbers, along dimensions that a result can store."""
    array = dataset[name]
    unhonoured.check_can_be_read(dataset, array)
    if array.dtype.kind == "c":
        raise ComplexValuesError(dataset, name)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype} values; only real numbers can be analysed.")
    if not array.size:
        raise InputError(
            f"{name} is empty: its sizes are {dict(array.sizes)}. Check the selection."
        )
    for dim in array.dims:
        if not isinstance(dim, str) or "/" in dim:
            raise InputError(f"A result cannot store the dimension {dim!r}. Rename it in the data.")


def _find_sample_dims(
    dataset: xr.Dataset, array: xr.DataArray, options: Options
) -> tuple[tuple[str, ...], str | None]:
    """Return the dimensions of the samples: those that the user names, or else time.

    If the last two are the leads and the starts of forecasts that are to be joined, also return the
    name for their axis of valid times; and otherwise None.
    """
    dims = [options.dim] if isinstance(options.dim, str) else list(options.dim or ())
    asks_to_join = forecasts.VALID_TIME in dims and forecasts.VALID_TIME not in array.dims
    member_dim = dataset.encoding.get("members")
    if dims and not asks_to_join:
        return _order_sample_dims(array, dims, member_dim), None

    time_dim = axes.find_time_dimension(array)
    labels = time_labels.find_time_labels(array, (time_dim,))
    forecast = Forecast.find(array, labels, dataset) if time_labels.is_dated(labels) else None
    other_dims = [dim for dim in dims if dim != forecasts.VALID_TIME]

    lead_dim = None if forecast is None else forecast.lead_dim
    if lead_dim is None or not (asks_to_join or forecasts.should_join_leads(forecast, options)):
        return _order_sample_dims(array, dims or [time_dim], member_dim), None
    sample_dims = _order_sample_dims(array, [*other_dims, lead_dim, time_dim], member_dim)
    return sample_dims, forecasts.VALID_TIME if asks_to_join else "time"


def _order_sample_dims(
    array: xr.DataArray, dims: list[str], member_dim: str | None
) -> tuple[str, ...]:
    """Return the dimensions of the samples with time last, or raise if the array lacks one.

    ``member_dim`` is added to them, if the files were found to be the members of an ensemble.
    """
    if member_dim and member_dim in array.dims and member_dim not in dims:
        dims.insert(0, member_dim)

    for dim in dims:
        if dim not in array.dims:
            raise unknown_name_error("dimension", dim, array.dims)
    if len(dims) == 1:
        return tuple(dims)

    # Time goes last, so that rows that follow each other are neighbours in time.
    (time_dim,) = time_labels.find_time_labels(array, tuple(dims)).dims
    other_dims = [dim for dim in dict.fromkeys(dims) if dim != time_dim]
    return (*other_dims, str(time_dim))


def _read_declarations(dataset: xr.Dataset, array: xr.DataArray, options: Options) -> Declarations:
    """Return a variable's valid range and flags, and the fill values that xarray misses.

    xarray misses a fill value such as -99.9 if the attribute and the data differ in precision.
    """
    attrs = array.encoding | array.attrs
    stored_dtype = np.dtype(array.encoding.get("dtype", array.dtype))
    fills = missing.find_unmasked_fill_values(attrs, stored_dtype)
    valid_range = missing.find_valid_range(attrs, stored_dtype)
    declared = Declarations(
        fills, quality_flags=tuple(unhonoured.find_quality_flags(dataset, array))
    )
    if options.valid_range == "ignore":
        return replace(declared, ignored=valid_range)
    return replace(declared, valid=valid_range, flags=missing.find_flags(attrs, stored_dtype))


def select_and_reduce(
    whole: Part, options: Options, fitted_time: TimeAxis | None = None, may_sample: bool = True
) -> Part:
    """Return a whole variable after the selection and the reductions that the options ask for.

    For new data, ``fitted_time`` is the time axis of the fitted result, with which means over
    periods are lined up. With ``may_sample``, a few chunks are read to check a declared valid
    range, and any repeated longitudes.
    """
    select: Mapping[str, Any] = selection.without_unset(options.select)
    selection.check_keys(select)

    # These need the whole grid.
    whole = _store_voronoi_areas(whole, select, options)
    whole = _drop_repeated_longitudes(whole, select, may_sample)
    kept, inside = selection.select_cells(whole.array, select)  # ``inside`` masks a curved box
    whole = whole.isel(kept)
    if inside is not None:
        whole = replace(whole, inside=inside if whole.inside is None else inside & whole.inside)

    # A forecast's leads come before its dates, since they decide which time each sample stands for.
    if options.accumulated or whole.joined_dim:  # the readers for these apply any valid range
        whole = _verify_valid_range(whole, options, may_sample)
    if options.accumulated:
        whole = forecasts.undo_accumulation(whole)
    whole, select = forecasts.take_lead(whole, select)
    if whole.joined_dim:
        whole = forecasts.join_into_valid_times(whole, whole.joined_dim, may_sample)
    whole = forecasts.date_means_over_leads(whole, options)
    whole = _attach_sample_time(forecasts.note_unread_leads(whole, options))

    whole = _count_if_selected_by_number(whole, select)
    _check_days_are_known(whole.time, select, options)
    part = whole.isel(selection.select_samples(whole.time, select))
    part = replace(part, stride=selection.find_stride(whole.time, select))
    grids.check_labels(part.array, part.sample_dims)
    _check_no_interval_repeats(part)
    part = _verify_valid_range(part, options, may_sample)

    return apply_reductions(
        part, replace(options, select=select), unselected_time=whole.time, fitted_time=fitted_time
    )


def _verify_valid_range(part: Part, options: Options, may_sample: bool) -> Part:
    """Return the part with a valid range or flags ignored, if a few chunks show them wrong."""
    if may_sample and part.declared.flags and options.valid_range != "apply":
        part = verify_flags(part)
    if not (may_sample and part.declared.valid):
        return part
    return verify_valid_range(part, is_forced=options.valid_range == "apply")


def _attach_sample_time(part: Part) -> Part:
    """Return the part with its true times as a coordinate, if its labels do not tell them.

    Add a warning if they may not, and nothing else does.
    """
    part = replace(part, array=reading.attach_sample_time(part.array, part.time))
    time = part.time
    # A DataArray that was taken out of its Dataset still names its bounds, but does not have them.
    if part.as_format_1 or not restamping.has_lost_bounds(time):
        return part
    if not restamping.looks_end_stamped(time):
        return part
    return part.with_note(
        f"The bounds of {time.name} are not with {part.name}, and its stamps begin on "
        "1 February. If each stands at the end of its month, as in CESM, all are taken a month "
        "late. Pass the path, or the whole Dataset with variable=."
    )


def _count_if_selected_by_number(part: Part, select: Mapping[str, Any]) -> Part:
    """Return the part on its axis of numbers, if the period is given in those and not in dates.

    That can be so where the dates are in another coordinate beside a counter.
    """
    counter = part.array[part.time.dim]
    has_counter = counter.name in part.array.coords and counter.dtype.kind in "iuf"
    if "time" not in select or not has_counter or part.time.name == counter.name:
        return part
    period, _ = selection.period_and_step(select)
    ends = [end for end in period if end is not None]
    is_counted = all(isinstance(end, Real) and end <= counter.values.max() for end in ends)
    if not ends or not is_counted or np.isin(ends, part.time.years).any():
        return part
    array = part.array.drop_vars([part.time.name, time_labels.SAMPLE_TIME], errors="ignore")
    return replace(part, array=array, time=reading.axis_of_numbers(counter))


def _check_no_interval_repeats(part: Part) -> None:
    """Raise if two samples have the same bounds, though other stamps."""
    time = part.time
    # A stack of members repeats its stamps too, and forecasts may be valid for the same time.
    if not time.has_bounds or reading.is_forecast(time) or not time.labels.to_index().is_unique:
        return
    repeated = time.first_repeated
    if repeated is not None:
        raise InputError(
            f"{part.name} has two samples with the same bounds, around {repeated}, as when records "
            "that overlap are joined. Keep one of each."
        )


def _check_days_are_known(time: TimeAxis, select: Mapping[str, Any], options: Options) -> None:
    """Raise if the options need days or hours, in a calendar of which only the months are known."""
    if not time.knows_only_months or time.step.months:
        return
    resamples_by_days = options.resample is not None and not parse_rule(options.resample).in_months
    if resamples_by_days or "hour" in select or options.anomaly == "dayofyear" or options.diurnal:
        raise InputError(
            f"The calendar of {time.name} has months of its own lengths, so its months are known "
            "but no type of date can hold its days. Use anomaly='month' and resample by months."
        )


def _store_voronoi_areas(part: Part, select: Mapping[str, Any], options: Options) -> Part:
    """Return the part with its Voronoi areas stored in its grid, if a box is about to be taken.

    On an unstructured grid without bounds, a cell's area is that of its Voronoi cell. Those can be
    found only from the points of the whole sphere, and so not after the box is taken.
    """
    takes_box = "lat" in select or "lon" in select
    needs_areas = options.weights is not None or options.averaged_dims
    if not (takes_box and needs_areas):
        return part

    latitude = axes.find_axis(part.grid, "latitude")
    if latitude is None or latitude.name in latitude.dims:  # no grid, or a rectilinear one
        return part
    if not part.areas or part.areas.source != areas.VORONOI_SOURCE:
        return part
    (cell_areas,) = part.areas.factors  # areas are kept as a product, here of a single array
    grid = areas.attach_areas(part.grid, cell_areas.variable, areas.VORONOI_SOURCE)
    return replace(part, grid=grid)


def _drop_repeated_longitudes(part: Part, select: Mapping[str, Any], may_sample: bool) -> Part:
    """Return the part without the longitudes that repeat others, such as 360° beside 0°.

    Of such a pair, the one within the selected range of longitudes is kept, if there is a range.
    """
    longitude = axes.find_axis(part.array, "longitude")
    if longitude is None or longitude.dims != (longitude.name,):
        return part
    if longitude.name in part.sample_dims:
        return part

    selected_range = None
    if "lon" in select:
        selected_range = tuple(map(float, parsing.parse_range("lon", select["lon"])))

    # For each longitude, the position of the one that it repeats, or else its own.
    originals = repeats.find_cyclic_originals(longitude, selected_range)
    is_original = originals == np.arange(longitude.size)
    if is_original.all() or axes.is_index(longitude):  # an index only counts 0, 1, 2, ...
        return part
    # Selecting a range of longitudes is how the user chooses between repeats that differ.
    if may_sample and selected_range is None:
        _check_repeats_agree(part, longitude, originals)
    return part.isel({str(longitude.name): np.flatnonzero(is_original)})


def _check_repeats_agree(part: Part, longitude: xr.DataArray, originals: Array) -> None:
    """Raise if, in the first map, repeated longitudes differ from their originals.

    Repeats that hold nothing but zeros or missing values are let through.
    """
    dim = str(longitude.name)
    is_repeat = originals != np.arange(longitude.size)
    first_map = part.array.isel(dict.fromkeys(part.sample_dims, 0))
    repeat_values = first_map.isel({dim: is_repeat}).values
    original_values = first_map.isel({dim: originals[is_repeat]}).values

    tolerance = _REPEAT_TOLERANCE * np.nanmax(np.abs(original_values), initial=0)
    differences = np.abs(repeat_values - original_values.astype(float))
    if (differences > tolerance).any() and np.nan_to_num(repeat_values).any():
        degrees = areas.to_degrees(longitude)
        one_turn = degrees[~is_repeat]
        raise InputError(
            f"{dim} runs from {degrees.min():g} to {degrees.max():g}, so a cyclic longitude is "
            "repeated, but with other values. Check the axis, or keep one turn: select={'lon': "
            f"({one_turn.min():g}, {one_turn.max():g})}} (--lon)."
        )
