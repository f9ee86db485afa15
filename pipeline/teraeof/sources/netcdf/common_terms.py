"""One unit and one valid range for a variable whose files each state their own."""

from dataclasses import replace
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.cf import missing, units
from teraeof.errors import InputError
from teraeof.sources.netcdf.chunks import Segment
from teraeof.sources.netcdf.reader import NetCDFReader
from teraeof.sources.netcdf.single_file import lazy_field


def in_common_terms(
    reader: NetCDFReader, attrs: dict[Any, Any]
) -> tuple[list[Segment], dict[Any, Any]]:
    """Segments that convert to the units in ``attrs``; and ``attrs`` with the widest range."""
    by_units = {str(one.variable.attrs.get("units", "")): one for one in reader.segments[::-1]}
    conversions = {
        text: units.conversion_between({"units": text}, attrs) or units.SAME for text in by_units
    }
    usual = next((by_units[k] for k, one in conversions.items() if one == units.SAME), None)
    for text, one in conversions.items():
        if usual is not None and one != units.SAME:
            _check_needed(reader, one, by_units[text], usual)
    segments = [
        replace(one, conversion=conversions[str(one.variable.attrs.get("units", ""))])
        for one in reader.segments
    ]
    kinds = {(repr(one.variable.attrs), one.conversion): one for one in segments}.values()
    ends = [
        one.conversion(np.array([valid.low - valid.step / 2, valid.high + valid.step / 2]))
        for one in kinds
        if (valid := missing.valid_range(one.variable.attrs, one.variable.dtype))
    ]
    attrs = {key: value for key, value in attrs.items() if key not in missing.RANGE_ATTRIBUTES}
    return segments, attrs | ({"valid_range": [np.min(ends), np.max(ends)]} if ends else {})


def _first_values(reader: NetCDFReader, segment: Segment) -> Array:
    field = lazy_field(replace(reader, segments=[segment]), {})
    return field[(slice(None),) * reader.axis + (0,)].values


def _check_needed(
    reader: NetCDFReader, conversion: units.Conversion, odd: Segment, usual: Segment
) -> None:
    ours, theirs = (_first_values(reader, one) for one in (usual, odd))
    if units.is_converted_already(conversion, theirs, units.magnitude(ours)):
        raise InputError(
            f"In {odd.file.name}, {reader.name} has the units {odd.variable.attrs['units']!r}, but "
            f"values like those in {usual.file.name}, which has others. Correct the attribute; for "
            "anomalies, give both the same units."
        )
