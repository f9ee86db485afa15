"""New data on a stored result's grid, selected and reduced as the fitted data were."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import xarray as xr

from teraeof.cf import axes
from teraeof.cf.geometry import interpolation
from teraeof.cf.time import time_units, times
from teraeof.cf.time.periods import parse_rule
from teraeof.errors import DataWarning, InputError, unknown, warn
from teraeof.legacy import dates as format_1_dates
from teraeof.options import REDUCTIONS, Options
from teraeof.results.new_data import conforming
from teraeof.results.new_data.levels import at_fitted_level
from teraeof.results.new_data.regridding import OtherGridError, regridded
from teraeof.results.record import Record, space_dims
from teraeof.sources.field import Extents, Field, Part, Source
from teraeof.sources.locations import StorageOptions
from teraeof.sources.opening.datasets import is_several
from teraeof.sources.opening.names import (
    Opener,
    has_variable,
    opener,
    single_level,
    split_level,
    with_variable,
)
from teraeof.sources.opening.parts import chosen_part, stored_part
from teraeof.sources.opening.variables import field_of
from teraeof.sources.reductions.pipeline import named_dims
from teraeof.sources.selection import Stride, period_and_step

_LONGEST_MONTH = 31 * 86_400
_UNREDUCED: dict[str, Any] = {key: getattr(Options, key) for key in REDUCTIONS}


def matching_field(
    record: Record,
    data: Source | Field,
    given: Options,
    regrid: bool = False,
    baseline: str = "fitted",
) -> Field:
    """The data as a field with the result's variables, or an error that names the difference.

    ``given`` may name the variable, a selection, what is missing and the storage options.
    """
    if isinstance(data, Field):
        return data
    parts, variable = list[Part](), cast(str | None, given.variable)
    decoded = format_1_dates.decoded if record.as_format_1 else time_units.decoded
    reach = replace(given, csv=record.chosen.csv, dim=record.about.sample_dims)
    openers = dict[int, Opener]()
    for name in record.parts:
        source = data
        if isinstance(data, Mapping) and is_several(data):
            if (key := name if name in data else split_level(name)[0]) not in data:
                raise InputError(f"The result also needs the variable {name}.")
            source = data[key]
        dataset = openers.setdefault(id(source), opener(source, reach, decoded))(variable or name)
        own = _variable_for(name, dataset, variable, len(record.parts) == 1 or source is not data)
        if own in dataset.data_vars and not split_level(own)[1]:
            own = at_fitted_level(record, name, dataset[own], baseline)
        dataset = with_variable(dataset, own)
        try:
            parts.append(_matching_part(record, name, dataset, own, given))
        except OtherGridError:
            if not regrid:
                raise
            dataset = _regridded(record, name, dataset, own, given)
            parts.append(_matching_part(record, name, dataset, own, given))
    field = field_of(parts, record.about.several)
    if baseline == "fitted":
        conforming.check_times(record, field)
    return field


def _regridded(
    record: Record, name: str, dataset: xr.Dataset, own: str, given: Options
) -> xr.Dataset:
    if record.chosen.coarsen:
        warn(
            "The patterns are of means over blocks of cells, and interpolation takes none, so "
            "finer data keep more variance. Average them to about the patterns' grid first."
        )
    positions = interpolation.Positions.of(dataset[own])
    if positions and dataset[own].ndim == len(positions.dims):
        dataset = dataset[own].expand_dims(record.about.sample_dims[-1]).to_dataset()
    reading = replace(_reading_options(record, given, own, []), **_UNREDUCED)
    on_map = positions.dims if positions else ()
    whole = stored_part(dataset, own, replace(reading, dim=_lone_sample_dim(dataset[own], on_map)))
    return regridded(dataset, chosen_part(whole, reading), record.parts[name]["mean"])


def _lone_sample_dim(array: xr.DataArray, on_map: tuple[Hashable, ...]) -> str:
    """Any will do to read the values; the dates, if there are any."""
    others = tuple(str(dim) for dim in array.dims if dim not in on_map)
    return str(times.time_labels(array, others).dims[0])


def _matching_part(
    record: Record, name: str, dataset: xr.Dataset, own: str, given: Options
) -> Part:
    options, stored = record.chosen, record.parts[name]
    dataset, space = conforming.named_as(stored, dataset, own), space_dims(stored)
    if (by := record.about.terms.by) in dataset.coords and not dataset[by].dims:
        dataset = dataset.drop_vars([own, str(by)]).assign({own: dataset[own].expand_dims(str(by))})
    array = dataset[own]
    if absent := [dim for dim in space if dim not in array.dims]:
        among = ", ".join(map(str, array.dims))
        raise OtherGridError.of(own, f"it has no dimension {absent[0]} among {among}")
    averaged = named_dims(array, options.averaged).values()
    dims = [str(dim) for dim in array.dims if dim not in (*space, *averaged)]
    if not dims:
        dims = [record.about.sample_dims[-1]]
        dataset = array.expand_dims(dims).to_dataset()
    reading = _reading_options(record, given, own, dims)
    whole = conforming.read_as(record, name, stored_part(dataset, own, reading))
    select = _fitted_selection(record, name, whole.array, whole.time)
    if all(array.sizes[dim] == stored.sizes[dim] for dim in space):  # as in a reconstruction
        reading = replace(reading, coarsen=None)
        select = {k: v for k, v in select.items() if k not in ("lat", "lon") or options.averaged}
    if reading.coarsen:
        whole = conforming.ready_to_coarsen(stored, whole, reading.coarsen)
    reading = replace(reading, select=select | dict(given.select or {}))
    part = chosen_part(whole, reading, times.time_coordinate(record.samples))
    _check_averaged(part, record.about.variables[name].averaged)
    return conforming.on_grid(record, name, part)


def _reading_options(record: Record, given: Options, own: str, dims: list[str]) -> Options:
    """The fit's, with what ``given`` says of the new data's values."""
    fitted = record.chosen
    valid_range = fitted.valid_range if given.valid_range == "auto" else given.valid_range
    valid_range = "ignore" if record.as_format_1 and valid_range == "auto" else valid_range
    reading = Options(own, dims, weights=None, valid_range=valid_range)
    return replace(
        reading,
        missing_value=(*fitted.missing_values, *given.missing_values),
        allow_absent_chunks=fitted.allow_absent_chunks or given.allow_absent_chunks,
        **{key: getattr(fitted, key) for key in REDUCTIONS},
    )


def season_shapes_periods(options: Options) -> bool:
    return options.resample is not None and parse_rule(options.resample).seconds > _LONGEST_MONTH


def _fitted_selection(
    record: Record, name: str, array: xr.DataArray, time: xr.DataArray
) -> dict[str, Any]:
    """What of it holds for other dates. A season does only where it shapes the periods."""
    options, kept = record.chosen, {"lat", "lon", "levels", "hour", "step"}
    select = dict(options.select or {})
    if select.get("time") and (step := period_and_step(select)[1]) is not None:
        select["step"] = step
    if stride := record.about.variables[name].stride:
        select["step"] = Stride(*stride)
    if options.resample is not None:
        rule, step = parse_rule(options.resample), times.usual_step(time) * 86_400
        are_means = step > 0.9 * rule.seconds
        kept -= {"hour", "step"} if are_means and "step" not in array.dims else set()
        if season_shapes_periods(options) and not (are_means and rule.ends):
            kept |= {"season"}
    kinds: dict[str, axes.Kind] = {"lat": "latitude", "lon": "longitude", "levels": "vertical"}
    kept -= {key for key, kind in kinds.items() if axes.find(array, kind) is None}
    return {key: value for key, value in select.items() if key in kept}


def _variable_for(name: str, dataset: xr.Dataset, variable: str | None, alone: bool) -> str:
    candidates = axes.data_names(dataset) or list(map(str, dataset.data_vars))
    if variable is None and not has_variable(dataset, name) and alone and len(candidates) == 1:
        variable = candidates[0]
    own, level = variable or name, split_level(name)[1]
    if not has_variable(dataset, own):
        raise unknown("variable", own, candidates)
    if not level or own == name in dataset.data_vars:
        return own
    array = dataset[split_level(own)[0]]
    has_level = axes.find(array, "vertical") is not None or single_level(array) is not None
    return own if has_level and variable else str(array.name)


def _check_averaged(part: Part, fitted: Extents | None) -> None:
    for dim, (size, low, high) in (part.averaged or {}).items():
        if dim in (fitted := fitted or {}) and not np.allclose(
            fitted[dim], [size, low, high], 1e-5, 1e-4
        ):
            raise InputError(
                "The patterns are of means over {:g} points of {dim} from {:g} to {:g}".format(
                    *fitted[dim], dim=dim
                )
                + f", and {part.name} has {size:g} from {low:g} to {high:g}. Select the same ones, "
                "or pass means that you have taken."
            )


def _are_same(ours: xr.DataArray, theirs: xr.DataArray) -> bool:
    """Dates past 2262 come back from a store as another type."""
    if times.is_dated(ours) and times.is_dated(theirs):
        return np.array_equal(times.stamps(ours), times.stamps(theirs))
    return np.array_equal(ours, theirs)


def fitted_field(record: Record, data: Source | None, options: StorageOptions) -> Field:
    """The data that were fitted: those given, or else those at the stored location."""
    if data is None:
        stored = dict(zip(record.parts, record.origin.location, strict=True))
        if None in stored.values():
            raise InputError(
                "This needs the data again, and the result was fitted to an object or a list, "
                "which it cannot reopen. Pass it as data=."
            )
        data = stored
    select = {k: v for k, v in (record.chosen.select or {}).items() if k in ("time", "season")}
    select |= {"time": select["time"][:2]} if select.get("time") else {}
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # as when it was fitted
        field = matching_field(record, data, Options(storage_options=options, select=select))
    for dim in field.sample_dims:
        if dim not in record.samples.dims or not _are_same(record.samples[dim], field.samples[dim]):
            raise InputError(
                f"The data in {record.origin.location[0] or 'hand'} no longer have "
                f"the samples that were fitted ({record.origin.period}). Fit again."
            )
    return field
