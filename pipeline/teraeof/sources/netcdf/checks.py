"""Whether some files store a variable alike, and which is the odd one out if they do not.

A file's *index* holds its metadata: ``index.variables`` describes the variables that vary in time.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from teraeof.cf import units
from teraeof.sources.archives.checks import find_odd_and_usual
from teraeof.sources.netcdf.chunks import describe_unusable_packing
from teraeof.sources.netcdf.file_variables import FileVariable
from teraeof.sources.netcdf.index import FileIndex


def describe_mismatch(name: str, indexes: Sequence[FileIndex], time_dim: str) -> str | None:
    """Return a sentence on what keeps a variable from being read as one, or None if nothing does.

    ``indexes`` are those of the files that have it. Their dimensions must agree, their units must
    convert, and none may seem to have lost its ``scale_factor`` or its ``add_offset``.
    """
    with_units = [index for index in indexes if "units" in index.variables[name].attrs]
    spellings = list(
        dict.fromkeys(str(index.variables[name].attrs["units"]) for index in with_units)
    )
    first_spellings = _find_first_convertible(spellings)

    def describe_units(variable: FileVariable) -> str:
        return f"the units {first_spellings[str(variable.attrs['units'])]!r}"

    # Each comparison is a function that describes a variable in words, and the files in which those
    # words must be the same. Units that convert to each other are given the same words.
    comparisons: list[tuple[Callable[[FileVariable], str], Sequence[FileIndex]]] = [
        (partial(_describe_dimensions, time_dim=time_dim), indexes),
        (describe_units, with_units),
        (_describe_scaling, indexes),
    ]
    # Offsets are compared only if the units are the same: a file in K may need an add_offset where
    # one in °C does not.
    if all(
        units.find_conversion(spellings[0], spelling) == units.NO_CONVERSION
        for spelling in spellings
    ):
        packed = [index for index in indexes if _may_need_offset(index.variables[name])]
        comparisons.append((_describe_offset, packed))

    for index in indexes:
        if fault := describe_unusable_packing(name, index.variables[name]):
            return f"In {index.file.name}, {fault}."
    for describe, compared in comparisons:
        if sentence := _describe_odd_file(name, compared, describe):
            return sentence
    return None


def _describe_odd_file(
    name: str, indexes: Sequence[FileIndex], describe: Callable[[FileVariable], str]
) -> str | None:
    """Return a sentence on the first file whose variable is described unlike most; or None."""
    odd_and_usual = find_odd_and_usual(indexes, key=lambda index: describe(index.variables[name]))
    if odd_and_usual is None:
        return None
    odd, usual = odd_and_usual
    return (
        f"In {odd.file.name}, {name} has {describe(odd.variables[name])}, "
        f"but in {usual.file.name} it has {describe(usual.variables[name])}."
    )


def _find_first_convertible(spellings: list[str]) -> dict[str, str]:
    """Return for each spelling of units the first that it converts to, which may be itself.

    So ["K", "degC", "m"] gives {"K": "K", "degC": "K", "m": "m"}.
    """
    first_spellings = {}
    for spelling in spellings:
        for other in spellings:
            if units.find_conversion(spelling, other) is not None:
                first_spellings[spelling] = other
                break
    return first_spellings


def _describe_dimensions(variable: FileVariable, time_dim: str) -> str:
    """Return a variable's dimensions in words, with their sizes except along time."""
    dims = [
        dim if dim == time_dim else f"{dim} ({size})"
        for dim, size in zip(variable.dims, variable.shape, strict=True)
    ]
    return "the dimensions " + ", ".join(dims)


def _describe_scaling(variable: FileVariable) -> str:
    """Return in words whether a variable holds bare integers."""
    if variable.dtype.kind in "iu" and "scale_factor" not in variable.attrs:
        return "integers with no scale_factor"
    return "real or packed values"


def _may_need_offset(variable: FileVariable) -> bool:
    """Return whether a variable has a scale_factor, and does not state an add_offset of zero."""
    if "scale_factor" not in variable.attrs:
        return False
    return "add_offset" not in variable.attrs or bool(np.any(variable.attrs["add_offset"]))


def _describe_offset(variable: FileVariable) -> str:
    """Return in words whether a variable has an offset."""
    return "an add_offset" if "add_offset" in variable.attrs else "no add_offset"
