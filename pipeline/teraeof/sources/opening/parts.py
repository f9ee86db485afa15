"""One variable of a dataset as a part of a field: first as it is stored, then as it is chosen."""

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
from teraeof.cf.variables import with_plain_labels, without_constant_labels
from teraeof.errors import InputError, unknown
from teraeof.legacy import dates as format_1_dates
from teraeof.options import Options
from teraeof.sources import selection
from teraeof.sources.backends import backend_of
from teraeof.sources.field import Declared, Part
from teraeof.sources.opening.complex_values import ComplexValuesError
from teraeof.sources.reductions.pipeline import reduced

_MOST_FLAGS = 8  # different values outside a range, for them to be codes such as "land"


def stored_part(dataset: xr.Dataset, name: str, options: Options) -> Part:
    """The whole of one variable."""
    array = dataset[name]
    if array.dtype.kind == "c":
        raise ComplexValuesError(dataset, name)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype} values; only real numbers can be analysed.")
    if not array.size:
        raise InputError(
            f"{name} is empty: its sizes are {dict(array.sizes)}. Check the selection."
        )
    if odd := [dim for dim in array.dims if not isinstance(dim, str) or "/" in dim]:
        raise InputError(f"A result cannot store the dimension {odd[0]!r}. Rename it in the data.")
    dims = _sample_dims(array, options, dataset.encoding.get("members"))
    array = without_constant_labels(with_plain_labels(array, dims), dims)
    array = grids.with_own_metadata(dataset, array, dims)
    backend = backend_of(dataset[name].variable, options.allow_absent_chunks)
    part = Part(name, array, dims, grids.grid_of(dataset, array, dims), backend)
    return replace(
        part,
        missing_values=options.missing_values,
        declared=_declared(dataset[name], options),
        intervals=sample_times.intervals_of(dataset, array, dims),
        notes=tuple(filter(None, [dataset.encoding.get("note")])),
    )


def _sample_dims(array: xr.DataArray, options: Options, members: str | None) -> tuple[str, ...]:
    dims = (options.dim,) if isinstance(options.dim, str) else tuple(options.dim or ())
    dims = dims or (axes.time_dimension(array),)
    dims = (members, *dims) if members and members in array.dims and members not in dims else dims
    for one in dims:
        if one not in array.dims:
            raise unknown("dimension", one, array.dims)
    if len(dims) > 1:  # time goes last, so that rows that follow each other are neighbours in time
        (along,) = times.time_coordinate(array, dims).dims
        dims = (*(one for one in dict.fromkeys(dims) if one != along), str(along))
    return dims


def _declared(array: xr.DataArray, options: Options) -> Declared:
    attrs, stored = array.encoding | array.attrs, np.dtype(array.encoding.get("dtype", array.dtype))
    fills, valid = missing.unmatched_fills(attrs, stored), missing.valid_range(attrs, stored)
    return (
        Declared(fills, None, valid) if options.valid_range == "ignore" else Declared(fills, valid)
    )


def chosen_part(
    whole: Part, options: Options, fitted: xr.DataArray | None = None, may_sample: bool = True
) -> Part:
    """Selected and reduced. Its periods line up with ``fitted``, the dates of an earlier result."""
    given = {key: value for key, value in (options.select or {}).items() if value is not None}
    leads, select = selection.split_lead(whole.array, whole.sample_dims, given)
    whole = _with_areas(_dated(whole.isel(leads) if leads else whole), select, options)
    select = selection.by_sample_time(whole.array, whole.sample_dims, select)
    _check_own_months(whole.time, select, options)
    whole = _one_turn(whole, select, may_sample)
    kept, inside = selection.positions(whole.array, whole.sample_dims, select)
    part = replace(whole.isel(kept), inside=inside, stride=selection.stride_of(whole.time, select))
    grids.check_labels(part.array, part.sample_dims)
    if may_sample and part.declared.valid:
        part = _with_range_judged(part, options.valid_range == "apply")
    part = reduced(part, replace(options, select=select), whole.time, fitted)
    has_leads = times.SAMPLE_TIME in whole.array.coords and whole.array[times.SAMPLE_TIME].ndim > 1
    return _dated(part) if options.resample and has_leads else part  # means over starts


def _dated(part: Part) -> Part:
    if part.as_format_1:
        array = format_1_dates.as_format_1_read(part.array, part.sample_dims)
        return replace(part, array=array, intervals=None)
    intervals = None if part.unreduced else part.intervals
    array = sample_times.with_sample_time(part.array, part.sample_dims, intervals)
    part = replace(part, array=array)
    has_lost = part.intervals is None and sample_times.has_lost_bounds(array, part.sample_dims)
    if has_lost and sample_times.looks_end_stamped(part.time):
        return part.noting(
            f"The bounds of {part.time.name} are not with {part.name}, and its stamps begin on "
            "1 February. If each stands at the end of its month, as in CESM, all are taken a month "
            "late. Pass the path, or the whole Dataset with variable=."
        )
    return part


def _check_own_months(time: xr.DataArray, select: Mapping[str, Any], options: Options) -> None:
    if time_units.OWN_MONTHS not in time.attrs or times.usual_step(time) >= 28:
        return
    by_days = options.resample is not None and not parse_rule(options.resample).in_months
    if by_days or "hour" in select or options.anomaly == "dayofyear" or options.diurnal:
        raise InputError(
            f"The calendar of {time.name} has months of its own lengths, so its months are known "
            "but no type of date can hold its days. Use anomaly='month' and resample by months."
        )


def _with_areas(part: Part, select: Mapping[str, Any], options: Options) -> Part:
    """Voronoi's cells need the whole sphere, so they are found before a box is taken."""
    is_needed = options.weights is not None or options.averaged
    latitude = axes.find(part.grid, "latitude")
    if not (select.keys() & {"lat", "lon"} and is_needed) or latitude is None:
        return part
    if latitude.name in latitude.dims or not part.areas or part.areas.source != areas.VORONOI:
        return part
    grid = areas.with_areas(part.grid, part.areas.factors[0].variable, areas.VORONOI)
    return replace(part, grid=grid)


def _one_turn(part: Part, select: Mapping[str, Any], may_sample: bool) -> Part:
    """Without the longitudes that repeat others, once their values show that they do."""
    longitude = axes.find(part.array, "longitude")
    if (
        longitude is None
        or longitude.dims != (longitude.name,)
        or longitude.name in part.sample_dims
    ):
        return part
    within = tuple(map(float, selection.pair("lon", select["lon"]))) if "lon" in select else None
    originals, dim = repeats.cyclic_originals(longitude, within), str(longitude.name)
    is_kept = originals == np.arange(longitude.size)
    if is_kept.all() or axes.is_index(longitude):
        return part
    if may_sample and within is None:
        one_map = part.array.isel(dict.fromkeys(part.sample_dims, 0))
        copies, theirs = (one_map.isel({dim: at}).values for at in (~is_kept, originals[~is_kept]))
        scale = 1e-4 * np.nanmax(np.abs(theirs), initial=0)
        if (np.abs(copies - theirs.astype(float)) > scale).any() and np.nan_to_num(copies).any():
            values = areas.degrees(longitude)
            raise InputError(
                f"{dim} runs from {values.min():g} to {values.max():g}, so a cyclic longitude is "
                "repeated, but with other values. Check the axis, or keep one turn: select={'lon': "
                f"({values[is_kept].min():g}, {values[is_kept].max():g})}} (--lon)."
            )
    return part.isel({dim: np.flatnonzero(is_kept)})


def _are_anomalies(part: Part, outside: Array) -> bool:
    if len(outside) < _MOST_FLAGS:
        return False
    values = part.sampled()
    return bool(
        abs(values.mean()) < 0.1 * values.std() and np.abs(outside).min() < 5 * values.std()
    )


def _with_range_judged(part: Part, is_forced: bool) -> Part:
    """A range that excludes most values is likelier wrong than they are, unless they are flags."""
    valid, values = part.declared.valid, part.sampled()
    assert valid is not None
    outside = values[valid.excludes(values)]
    are_flags = len(np.unique(outside)) <= min(_MOST_FLAGS, len(outside) // 4)
    is_most = len(outside) > len(values) / 2 and (not are_flags or len(outside) == len(values))
    # Arithmetic keeps the attribute and drops the encoding. Anomalies have a mean of zero.
    is_stale = not part.array.encoding and not are_flags and _are_anomalies(part, outside)
    if is_forced or not (is_most or is_stale):
        return replace(part, declared=replace(part.declared, is_valid_needed=bool(outside.size)))
    return replace(part, declared=replace(part.declared, valid=None, ignored=valid)).noting(
        f"The valid range of {part.name}, {valid}, would mask {len(outside) / len(values):.0%} of "
        f"a sample of its values, which run from {values.min():.4g} to {values.max():.4g}. It is "
        "ignored. To choose, pass valid_range='ignore' or 'apply' (--valid-range)."
    )
