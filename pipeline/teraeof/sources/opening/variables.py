"""From a source and the options to a field: which variables, samples and cells."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import xarray as xr

from teraeof.cf import axes
from teraeof.cf.geometry import same_grid
from teraeof.errors import InputError, warn
from teraeof.options import Options
from teraeof.sources.backends import backend_of
from teraeof.sources.field import Field, Part, Source
from teraeof.sources.opening.datasets import is_several, open_source
from teraeof.sources.opening.names import level_of, opener, variables_of, with_variable
from teraeof.sources.opening.parts import chosen_part, stored_part
from teraeof.sources.reductions.pipeline import check_dims

_may_sample = ContextVar("may_sample", default=True)


@contextmanager
def without_sampling() -> Iterator[None]:
    """Within this, opening a field reads no value at all."""
    token = _may_sample.set(False)
    try:
        yield
    finally:
        _may_sample.reset(token)


def open_field(source: Source | Field, options: Options) -> Field:
    """Describe a source. A few chunks are read only where its metadata are in doubt."""
    if isinstance(source, Field):
        marked = (
            part if part.unreduced else replace(part, missing_values=options.missing_values)
            for part in source.parts
        )
        return replace(source, parts=tuple(marked))
    parts, several = [], is_several(source)
    for key, one in source.items() if several else [(None, source)]:  # type: ignore[union-attr]
        dataset_for = opener(one, options)
        names = variables_of(one, dataset_for, key, options)
        several |= len(names) > 1 or (
            isinstance(one, xr.Dataset) and not isinstance(options.variable, str)
        )
        for name, label in names.items():
            part = stored_part(with_variable(dataset_for(name), name), name, options)
            part = replace(part, level=level_of(dataset_for(name), name))
            stored = isinstance(one, str | os.PathLike)
            parts.append(replace(part, name=label, location=str(one) if stored else None))
    check_dims(parts, options)
    has_levels = [axes.find(part.array, "vertical") is not None for part in parts]
    flat = replace(
        options, select={k: v for k, v in (options.select or {}).items() if k != "levels"}
    )
    each = (options if own or not any(has_levels) else flat for own in has_levels)
    return field_of(
        [chosen_part(*one, may_sample=_may_sample.get()) for one in zip(parts, each, strict=True)],
        several,
    )


def field_of(parts: Sequence[Part], several: bool) -> Field:
    """The field, with a warning of all that its reductions have left out."""
    field = Field.of(parts, several)
    for note in dict.fromkeys(note for part in parts for note in part.notes):
        warn(note)
    return field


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
        variable = same_grid.aligned(own, part.array, what).variable
        if variable.dims != part.array.dims:
            variable = variable.set_dims(dict(part.array.sizes))
        backend = backend_of(variable, allow_absent=True)  # Zarr omits chunks of zeros
        parts.append(Part(part.name, xr.DataArray(variable), part.sample_dims, part.grid, backend))
    return Field(tuple(parts))
