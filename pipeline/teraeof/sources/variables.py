"""From a source and the options to a field: which variables, samples and cells."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import xarray as xr

from teraeof.cf import axes, grids, times
from teraeof.errors import InputError, unknown, warn
from teraeof.options import Options
from teraeof.sources import selection
from teraeof.sources.backends import backend_of
from teraeof.sources.datasets import is_several, open_source
from teraeof.sources.field import Field, Part, Source
from teraeof.sources.reductions.pipeline import check_dims, reduced


def open_field(source: Source | Field, options: Options) -> Field:
    """Describe a source from its metadata; no values are read."""
    if isinstance(source, Field):
        marked = (
            part if part.unreduced else replace(part, missing_values=options.missing_values)
            for part in source.parts
        )
        return replace(source, parts=tuple(marked))
    parts, several = [], is_several(source)
    for key, one in source.items() if several else [(None, source)]:  # type: ignore[union-attr]
        dataset_for = opener(one, options)
        first = next(
            iter(
                [options.variable] if isinstance(options.variable, str) else options.variable or ()
            ),
            "",
        )
        has_key = key is not None and has_variable(dataset_for(first), key)
        wanted = str(key) if has_key else options.variable
        names = _variable_names(dataset_for, wanted, one)
        several |= len(names) > 1 or (isinstance(one, xr.Dataset) and not isinstance(wanted, str))
        for name in names:
            part = stored_part(with_variable(dataset_for(name), name), name, options)
            stored = isinstance(one, str | os.PathLike)
            label = name if key is None or len(names) > 1 else str(key)
            parts.append(replace(part, name=label, location=str(one) if stored else None))
    check_dims(parts, options)
    has_levels = [axes.find(part.array, "vertical") is not None for part in parts]
    flat = replace(
        options, select={k: v for k, v in (options.select or {}).items() if k != "levels"}
    )
    each = (options if own or not any(has_levels) else flat for own in has_levels)
    return field_of(list(map(chosen_part, parts, each)), several)


def opener(source: object, options: Options) -> Callable[[str], xr.Dataset]:
    """From a variable's name to its dataset: that of a group, for a name such as ocean/sst."""
    period = (options.select or {}).get("time")
    ends = period[:2] if isinstance(period, list | tuple) and len(period) == 3 else period
    is_wanted = None if ends is None else partial(times.within, period=selection.pair("time", ends))

    @cache
    def open_group(group: str) -> xr.Dataset:
        dataset = open_source(source, options.storage_options, options.csv, group, is_wanted)
        return (
            dataset.rename_vars({k: f"{group}/{k}" for k in axes.data_names(dataset)})
            if group
            else dataset
        )

    has_groups = not isinstance(source, xr.DataArray | xr.Dataset)
    return lambda name: open_group(str(name).rpartition("/")[0] if has_groups else "")


def field_of(parts: Sequence[Part], several: bool) -> Field:
    """The field, with a warning of all that its reductions have left out."""
    field = Field.of(parts, several)
    for note in dict.fromkeys(note for part in parts for note in part.notes):
        warn(note)
    return field


def has_variable(dataset: xr.Dataset, name: object) -> bool:
    """Whether it has that variable, or the one whose level a name such as u@850 means."""
    whole, _, level = str(name).rpartition("@")
    return name in dataset.data_vars or (
        whole in dataset.data_vars and selection.number(level) is not None
    )


def with_variable(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """With the level that a name such as u@850 means as a variable of its own."""
    if name in dataset.data_vars:
        return dataset
    whole, _, level = name.rpartition("@")
    ((dim, found),) = selection.levels(dataset[whole], float(level)).items()
    return dataset.assign({name: dataset[whole].variable.isel({dim: int(found[0])})})


def companion(values: Any, field: Field, what: str) -> Field:
    """A value for each of a field's entries, such as weights, to be read beside it."""
    parts = []
    for part in field.parts:
        own = values
        if isinstance(values, Mapping):
            if part.name not in values:
                raise InputError(f"{what} have none for the variable {part.name}.")
            own = values[part.name]
        if not isinstance(own, xr.DataArray):
            raise InputError(f"{what} must be a DataArray, or one for each variable by name.")
        (own,) = open_source(own).data_vars.values()
        part.check_not_finer(own, what)
        variable = grids.aligned(own, part.array, what).variable
        if variable.dims != part.array.dims:
            variable = variable.set_dims(dict(part.array.sizes))
        backend = backend_of(variable, allow_absent=True)  # Zarr omits chunks of zeros
        parts.append(Part(part.name, xr.DataArray(variable), part.sample_dims, part.grid, backend))
    return Field(tuple(parts))


def _variable_names(
    dataset_for: Callable[[str], xr.Dataset], variable: str | Sequence[str] | None, source: object
) -> list[str]:
    if isinstance(source, xr.DataArray):
        return [str(next(iter(dataset_for("").data_vars)))]
    if variable is not None:
        names = [variable] if isinstance(variable, str) else list(dict.fromkeys(variable))
        for name in names:
            if not has_variable(dataset := dataset_for(name), name):
                known = axes.data_names(dataset) + dataset.encoding.get("in_groups", [])
                raise unknown("variable", name, known or dataset.data_vars)
        return names
    candidates = axes.data_names(dataset := dataset_for(""))
    if not candidates and (below := dataset.encoding.get("in_groups")):
        raise InputError(
            f"The source keeps its fields in groups: {', '.join(below)}. "
            f"Choose one, as in variable={below[0]!r} (--var)."
        )
    if not candidates:
        held = ", ".join(map(str, dataset.data_vars)) or "no variables"
        raise InputError(f"The source has no field that varies in time and space; it has {held}.")
    if len(candidates) > 1 and not isinstance(source, xr.Dataset):
        raise InputError(
            f"The source has several variables: {', '.join(candidates)}. "
            "Choose with variable= (--var)."
        )
    return candidates


def stored_part(dataset: xr.Dataset, name: str, options: Options) -> Part:
    """The whole of one variable."""
    array, dim = dataset[name], options.dim
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype} values; only real numbers can be analysed.")
    if not array.size:
        raise InputError(
            f"{name} is empty: its sizes are {dict(array.sizes)}. Check the selection."
        )
    dims = (dim,) if isinstance(dim, str) else tuple(dim or [axes.time_dimension(array)])
    for one in dims:
        if one not in array.dims:
            raise unknown("dimension", one, array.dims)
    if len(dims) > 1:  # time goes last, so that rows that follow each other are neighbours in time
        (along,) = times.time_coordinate(array, dims).dims
        dims = (*(one for one in dict.fromkeys(dims) if one != along), str(along))
    grid = grids.grid_of(dataset, name, dims)
    backend = backend_of(array.variable, options.allow_absent_chunks)
    return Part(name, array, dims, grid, backend, options.missing_values)


def chosen_part(whole: Part, options: Options, fitted: xr.DataArray | None = None) -> Part:
    """Selected and reduced. Its periods line up with ``fitted``, the dates of an earlier result."""
    select = {key: value for key, value in (options.select or {}).items() if value is not None}
    kept, inside = selection.positions(whole.array, whole.sample_dims, select)
    part = replace(whole.isel(kept), inside=inside)
    grids.check_labels(part.array, part.sample_dims)
    in_time = selection.without_lead(whole.array, whole.sample_dims, select)
    return reduced(part, replace(options, select=in_time), whole.time, fitted)
