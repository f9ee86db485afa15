"""New data on a stored result's grid, selected and reduced as the fitted data were."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import xarray as xr

from teraeof.cf import axes, grids, times
from teraeof.cf.periods import parse_rule
from teraeof.errors import DataWarning, InputError, unknown
from teraeof.options import REDUCTIONS, Options
from teraeof.results.record import Record, space_dims
from teraeof.sources.datasets import is_several
from teraeof.sources.field import Extents, Field, Part, Source
from teraeof.sources.locations import StorageOptions
from teraeof.sources.names import has_variable, opener, single_level, split_level, with_variable
from teraeof.sources.reductions.pipeline import named_dims
from teraeof.sources.selection import Stride
from teraeof.sources.variables import (
    chosen_part,
    field_of,
    stored_part,
)

_LONGEST_MONTH = 31 * 86_400


def matching_field(record: Record, data: Source | Field, given: Options) -> Field:
    """The data as a field with the result's variables, or an error that names the difference.

    ``given`` may name the variable, a selection and the storage options.
    """
    if isinstance(data, Field):
        return data
    parts, variable = list[Part](), cast(str | None, given.variable)
    for name in record.parts:
        source = data
        if isinstance(data, Mapping) and is_several(data):
            if (key := name if name in data else split_level(name)[0]) not in data:
                raise InputError(f"The result also needs the variable {name}.")
            source = data[key]
        dataset = opener(source, replace(given, csv=record.chosen.csv))(variable or name)
        own = _variable_for(name, dataset, variable, len(record.parts) == 1 or source is not data)
        parts.append(_matching_part(record, name, with_variable(dataset, own), own, given))
    return field_of(parts, record.about.several)


def _matching_part(
    record: Record, name: str, dataset: xr.Dataset, own: str, given: Options
) -> Part:
    options, stored = record.chosen, record.parts[name]
    if (by := record.about.terms.by) in dataset.coords and not dataset[by].dims:
        dataset = dataset[own].expand_dims(str(by)).to_dataset()
    array, space = dataset[own], space_dims(stored)
    if absent := [dim for dim in space if dim not in array.dims]:
        raise InputError(
            f"{own} is on another grid than the patterns: it has no dimension {absent[0]} "
            f"among {', '.join(map(str, array.dims))}."
        )
    averaged = named_dims(array, options.averaged).values()
    dims = [str(dim) for dim in array.dims if dim not in (*space, *averaged)]
    if not dims:
        dims = [record.about.sample_dims[-1]]
        dataset = array.expand_dims(dims).to_dataset()
    time = times.time_coordinate(dataset[own], tuple(dims))
    select = _fitted_selection(record, name, array, time) | dict(given.select or {})
    reading = Options(own, dims, select, options.missing_value, options.allow_absent_chunks)
    reading = replace(reading, **{key: getattr(options, key) for key in REDUCTIONS})
    if all(array.sizes[dim] == stored.sizes[dim] for dim in space):  # as in a reconstruction
        reading = replace(reading, coarsen=None)
    fitted = times.time_coordinate(record.samples)
    part = chosen_part(stored_part(dataset, own, reading), reading, fitted)
    _check_averaged(part, record.about.variables[name].averaged)
    return _on_grid(part, stored)


def _fitted_selection(
    record: Record, name: str, array: xr.DataArray, time: xr.DataArray
) -> dict[str, Any]:
    """What of it holds for other dates. A season does only where it shapes the periods."""
    options, kept = record.chosen, {"lat", "lon", "levels", "hour", "step"}
    select = dict(options.select or {})
    if len(select.get("time") or ()) == 3:
        select["step"] = select["time"][2]
    if stride := record.about.variables[name].stride:
        select["step"] = Stride(*stride)
    if options.resample is not None:
        rule, step = parse_rule(options.resample), times.usual_step(time) * 86_400
        are_means = step > 0.9 * rule.seconds
        kept -= {"hour", "step"} if are_means and "step" not in array.dims else set()
        kept |= (
            {"season"} if rule.seconds > _LONGEST_MONTH and not (are_means and rule.ends) else set()
        )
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
    if axes.find(array, "vertical") is None and single_level(array) is None:
        return str(array.name)
    return f"{array.name}@{split_level(own)[1] or level}"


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


def _on_grid(part: Part, stored: xr.Dataset) -> Part:
    for dim in space_dims(stored):
        same_size = part.array.sizes[dim] == stored.sizes[dim]
        if same_size and (order := grids.reordering(stored, part.array, dim)) is not None:
            part = part.isel({dim: order})
    for dim in space_dims(stored):
        if problem := grids.difference(stored, part.array, dim):
            raise InputError(
                f"{part.name} is on another grid than the patterns: {problem}. "
                "Interpolate it to theirs, for example with data.interp_like(result.eofs)."
            )
    return part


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
        ours, theirs = (np.asarray(one[dim]) for one in (record.samples, field.samples))
        if dim not in record.samples.dims or not np.array_equal(ours, theirs):
            raise InputError(
                f"The data in {record.origin.location[0] or 'hand'} no longer have "
                f"the samples that were fitted ({record.origin.period}). Fit again."
            )
    return field
