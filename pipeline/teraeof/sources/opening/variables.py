"""From a source and the options to a field: which variables, samples and cells are analysed.

A *field* is the data as a matrix of samples by cells, and each variable is one *part* of it. It
holds labels and readers, and no values.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, cast

import xarray as xr

from teraeof.cf import axes
from teraeof.cf.geometry import same_grid
from teraeof.errors import InputError, warn
from teraeof.options import Options
from teraeof.sources.backends import choose_backend
from teraeof.sources.field import Field, Part, Source
from teraeof.sources.opening.datasets import is_dict_of_sources, open_source
from teraeof.sources.opening.names import choose_variables, find_level, make_opener, with_variable
from teraeof.sources.opening.parts import open_whole_part, select_and_reduce
from teraeof.sources.reductions.pipeline import check_dims

_may_sample = ContextVar("may_sample", default=True)


@contextmanager
def without_sampling() -> Iterator[None]:
    """Within this context, open fields without reading any of their values."""
    token = _may_sample.set(False)
    try:
        yield
    finally:
        _may_sample.reset(token)


def open_field(source: Source | Field, options: Options) -> Field:
    """Return the field that the options choose from a source, or from a dictionary of sources.

    A few chunks are read only where the metadata are in doubt. A field that is open already takes
    nothing from the options but the missing values.
    """
    if isinstance(source, Field):
        return _with_missing_values(source, options.missing_values)

    if is_dict_of_sources(source):
        whole_parts = []
        for key, named_source in cast(Mapping[str, Any], source).items():
            whole_parts += _open_whole_parts(named_source, key, options)
        has_several_variables = True
    else:
        whole_parts = _open_whole_parts(source, key=None, options=options)
        is_whole_dataset = isinstance(source, xr.Dataset) and not isinstance(options.variable, str)
        has_several_variables = is_whole_dataset or len(whole_parts) > 1

    check_dims(whole_parts, options)  # the dimensions to average or coarsen must exist
    return assemble_field(_choose_parts(whole_parts, options), has_several_variables)


def _with_missing_values(field: Field, missing_values: tuple[float, ...]) -> Field:
    """Return the field with other missing values, in those parts that are read as stored.

    A part with ``unreduced`` set is a mean or a filtered form of that other part. It is left as it
    is, since its missing values are masked before they are reduced.
    """
    parts = tuple(
        part if part.unreduced else replace(part, missing_values=missing_values)
        for part in field.parts
    )
    return replace(field, parts=parts)


def _open_whole_parts(source: object, key: object, options: Options) -> list[Part]:
    """Return the chosen variables of one source, before any selection.

    ``key`` is the source's key in the user's dictionary of sources, or None if it came alone.
    """
    dataset_for = make_opener(source, options)  # from a variable's name to a dataset that has it
    location = str(source) if isinstance(source, str | os.PathLike) else None
    parts = []
    # The label is what the result calls the variable. A name such as "u@850" stands for one level
    # of u, which ``with_variable`` adds to the dataset under that name.
    for name, label in choose_variables(source, dataset_for, key, options).items():
        dataset = dataset_for(name)
        part = open_whole_part(with_variable(dataset, name), name, options)
        parts.append(replace(part, name=label, location=location, level=find_level(dataset, name)))
    return parts


def _choose_parts(whole_parts: Sequence[Part], options: Options) -> list[Part]:
    """Apply the selection and any means or filters to each variable.

    Selected levels do not concern a surface variable, as long as some other variable has levels.
    """
    has_levels = [axes.find_axis(part.array, "vertical") is not None for part in whole_parts]
    select = {key: value for key, value in (options.select or {}).items() if key != "levels"}
    surface_options = replace(options, select=select) if any(has_levels) else options

    parts = []
    for whole, is_vertical in zip(whole_parts, has_levels, strict=True):
        part_options = options if is_vertical else surface_options
        parts.append(select_and_reduce(whole, part_options, may_sample=_may_sample.get()))
    return parts


def assemble_field(parts: Sequence[Part], has_several_variables: bool) -> Field:
    """Return the field of some parts, and issue the warnings in their ``notes``, each only once.

    ``has_several_variables`` says whether results come back per variable, as a Dataset.
    """
    field = Field.of(parts, has_several_variables)
    distinct_notes = dict.fromkeys(note for part in parts for note in part.notes)
    for note in distinct_notes:
        warn(note)
    return field


def open_ancillary_field(values: Any, field: Field, what: str) -> Field:
    """Return a field of the same shape as ``field``, with a value for each sample and cell.

    ``values``, such as weights or a mask, are a DataArray or a dictionary with one for each
    variable. They are aligned with the field and broadcast over it. ``what`` names them in errors.
    """
    return Field(tuple(_ancillary_part(values, part, what) for part in field.parts))


def _ancillary_part(values: Any, part: Part, what: str) -> Part:
    """Return the ancillary values for one variable, as a part of the same shape."""
    if isinstance(values, Mapping):
        if part.name not in values:
            raise InputError(f"{what} have none for the variable {part.name}.")
        values = values[part.name]
    if not isinstance(values, xr.DataArray):
        raise InputError(f"{what} must be a DataArray, or one for each variable by name.")

    (array,) = open_source(values).data_vars.values()
    part.check_not_finer(array, what)  # if the part was resampled or coarsened, they must be too
    variable = same_grid.align_to_grid(array, part.array, what).variable
    if variable.dims != part.array.dims:
        variable = variable.set_dims(dict(part.array.sizes))

    backend = choose_backend(variable, allow_absent=True)  # Zarr omits chunks of zeros
    return Part(part.name, xr.DataArray(variable), part.sample_dims, part.time, part.grid, backend)
