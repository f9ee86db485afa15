"""One variable of a dataset as a *part* of a field: first as it is stored, then as it is chosen.

A part has a variable's labels and knows how to read its values. Choosing means selecting dates,
levels and a box, and then *reducing*: wrapping its reader in any means or filters.

A sample's label need not be the time that it stands for: a monthly mean may be labelled by its end,
and a forecast by its start. The array then gets a coordinate ``sample_time``, which is
two-dimensional for forecasts with several leads. ``part.intervals`` are the bounds of the steps.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes, missing, sample_times
from teraeof.cf.geometry import areas, grids, repeats
from teraeof.cf.time import time_units, times
from teraeof.cf.time.periods import parse_rule
from teraeof.cf.variables import drop_constant_time_labels, simplify_coordinates
from teraeof.errors import InputError, unknown_name_error
from teraeof.legacy import dates as format_1_dates
from teraeof.options import Options
from teraeof.sources import parsing, selection
from teraeof.sources.backends import choose_backend
from teraeof.sources.field import Declarations, Part
from teraeof.sources.opening.complex_values import ComplexValuesError
from teraeof.sources.opening.valid_ranges import verify_valid_range
from teraeof.sources.reductions.pipeline import apply_reductions

_SHORTEST_MONTH_DAYS = 28
_REPEAT_TOLERANCE = 1e-4  # by which a repeated longitude may differ, relative to the largest value


def open_whole_part(dataset: xr.Dataset, name: str, options: Options) -> Part:
    """Return the whole of one variable as a part. No values are read."""
    _check_analysable(dataset, name)
    stored = dataset[name]
    sample_dims = _find_sample_dims(stored, options, member_dim=dataset.encoding.get("members"))

    # These change only coordinates and attributes: labels get types that a result can store, a time
    # coordinate that was never filled in is dropped, and the grid mapping is attached.
    array = simplify_coordinates(stored, sample_dims)
    array = drop_constant_time_labels(array, sample_dims)
    array = grids.attach_grid_metadata(dataset, array, sample_dims)

    backend = choose_backend(stored.variable, options.allow_absent_chunks)  # what reads the values
    note = dataset.encoding.get("note")  # a warning from opening the files
    return Part(
        name=name,
        array=array,
        sample_dims=sample_dims,
        grid=grids.gather_grid(dataset, array, sample_dims),
        backend=backend,
        missing_values=options.missing_values,
        declared=_read_declarations(dataset[name], options),
        intervals=sample_times.find_time_intervals(dataset, array, sample_dims),
        notes=(note,) if note else (),
    )


def _check_analysable(dataset: xr.Dataset, name: str) -> None:
    """Raise unless a variable holds some real numbers, along dimensions that a result can store."""
    array = dataset[name]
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
    array: xr.DataArray, options: Options, member_dim: str | None
) -> tuple[str, ...]:
    """Return the dimensions of the samples: those that the user names, or else time.

    ``member_dim`` is added to them, if the files were found to be the members of an ensemble.
    """
    if isinstance(options.dim, str):
        dims = [options.dim]
    elif options.dim:
        dims = list(options.dim)
    else:
        dims = [axes.find_time_dimension(array)]
    if member_dim and member_dim in array.dims and member_dim not in dims:
        dims.insert(0, member_dim)

    for dim in dims:
        if dim not in array.dims:
            raise unknown_name_error("dimension", dim, array.dims)
    if len(dims) == 1:
        return tuple(dims)

    # Time goes last, so that rows that follow each other are neighbours in time.
    (time_dim,) = times.find_time_coordinate(array, tuple(dims)).dims
    other_dims = [dim for dim in dict.fromkeys(dims) if dim != time_dim]
    return (*other_dims, str(time_dim))


def _read_declarations(array: xr.DataArray, options: Options) -> Declarations:
    """Return the valid range in a variable's attributes, and the fill values that xarray misses.

    xarray misses a fill value such as -99.9 if the attribute and the data differ in precision.
    """
    attrs = array.encoding | array.attrs
    stored_dtype = np.dtype(array.encoding.get("dtype", array.dtype))
    fills = missing.find_unmasked_fill_values(attrs, stored_dtype)
    valid_range = missing.find_valid_range(attrs, stored_dtype)
    if options.valid_range == "ignore":
        return Declarations(fills, ignored=valid_range)
    return Declarations(fills, valid=valid_range)


def select_and_reduce(
    whole: Part, options: Options, fitted_dates: xr.DataArray | None = None, may_sample: bool = True
) -> Part:
    """Return a whole variable after the selection and the reductions that the options ask for.

    For new data, ``fitted_dates`` are the dates of the fitted result, with which means over periods
    are lined up. With ``may_sample``, a few chunks are read to check a declared valid range, and
    any repeated longitudes.
    """
    # A forecast's lead is taken first, since it decides which time each sample stands for.
    select: Mapping[str, Any] = selection.without_unset(options.select)
    leads, select = selection.split_lead(whole.array, whole.sample_dims, select)
    if leads:
        whole = whole.isel(leads)
    whole = _assign_sample_times(whole)

    # These need the whole grid or the whole time axis.
    whole = _store_voronoi_areas(whole, select, options)
    # Selected hours refer to the labels, and become the hours that those samples stand for.
    select = selection.translate_to_sample_times(whole.array, whole.sample_dims, select)
    _check_days_are_known(whole.time, select, options)
    whole = _drop_repeated_longitudes(whole, select, may_sample)

    # ``inside`` masks the box on a curvilinear grid. ``stride`` is the spacing of a selected step.
    kept, inside = selection.select_positions(whole.array, whole.sample_dims, select)
    stride = selection.find_stride(whole.time, select)
    part = replace(whole.isel(kept), inside=inside, stride=stride)
    grids.check_labels(part.array, part.sample_dims)
    if may_sample and part.declared.valid:
        part = verify_valid_range(part, is_forced=options.valid_range == "apply")

    part = apply_reductions(
        part, replace(options, select=select), unselected_time=whole.time, fitted_time=fitted_dates
    )

    # Resampling forecasts gives new start dates, so each lead's valid time must be found again.
    has_leads = times.SAMPLE_TIME in whole.array.coords and whole.array[times.SAMPLE_TIME].ndim > 1
    if options.resample and has_leads:
        return _assign_sample_times(part)
    return part


def _assign_sample_times(part: Part) -> Part:
    """Return the part with the time that each sample stands for, where its label is another.

    That is the middle of a step's bounds, or the time at which a forecast is valid.
    """
    if part.as_format_1:  # new data for a result in the oldest stored format follow its rules
        array = format_1_dates.attach_format_1_times(part.array, part.sample_dims)
        return replace(part, array=array, intervals=None)

    is_reduced = part.unreduced is not None  # a mean keeps the labels that resampling gave it
    intervals = None if is_reduced else part.intervals
    array = sample_times.attach_sample_time(part.array, part.sample_dims, intervals)
    part = replace(part, array=array)

    # A DataArray that was taken out of its Dataset still names its bounds, but does not have them.
    lacks_bounds = part.intervals is None and sample_times.has_lost_bounds(array, part.sample_dims)
    if lacks_bounds and sample_times.looks_end_stamped(part.time):
        return part.with_note(
            f"The bounds of {part.time.name} are not with {part.name}, and its stamps begin on "
            "1 February. If each stands at the end of its month, as in CESM, all are taken a month "
            "late. Pass the path, or the whole Dataset with variable=."
        )
    return part


def _check_days_are_known(time: xr.DataArray, select: Mapping[str, Any], options: Options) -> None:
    """Raise if the options need days or hours, in a calendar of which only the months are known."""
    # A calendar that defines its own month_lengths is decoded to stand-in dates of 360-day years.
    has_stand_in_dates = time_units.SOURCE_MONTH_LENGTHS in time.attrs
    if not has_stand_in_dates or times.compute_median_step(time) >= _SHORTEST_MONTH_DAYS:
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
