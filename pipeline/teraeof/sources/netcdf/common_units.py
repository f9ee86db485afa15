"""One unit and one valid range for a variable whose files each state their own.

A *segment* is what one file holds of the variable. ``segment.variable`` has its stored type and
attributes, and ``segment.conversion`` is a function that is applied to its values as they are read.
A reader lays its ``segments`` end to end along its ``axis``, which is time.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.cf import missing, units
from teraeof.errors import InputError
from teraeof.sources.netcdf.chunks import Segment
from teraeof.sources.netcdf.reader import NetCDFReader
from teraeof.sources.netcdf.single_file import make_lazy_field


def convert_to_common_units(reader: NetCDFReader, attrs: dict[Any, Any]) -> NetCDFReader:
    """Return a reader that converts the values of each file to the units in ``attrs``.

    A file is left as it is if no conversion is known. Raise if a file states other units, but its
    values look converted already.
    """
    # Going backwards leaves the first segment for each spelling of the units.
    example_segments = {_get_units(segment): segment for segment in reversed(reader.segments)}
    conversions = {}
    for spelling in example_segments:
        conversion = units.find_conversion_between({"units": spelling}, attrs)
        conversions[spelling] = units.NO_CONVERSION if conversion is None else conversion

    # Check each conversion against a file that is in the wanted units already, if there is one.
    unconverted = [
        spelling for spelling in conversions if conversions[spelling] == units.NO_CONVERSION
    ]
    for spelling, conversion in conversions.items():
        if unconverted and conversion != units.NO_CONVERSION:
            usual = example_segments[unconverted[0]]
            _check_conversion_is_needed(reader, conversion, example_segments[spelling], usual)

    segments = [
        replace(segment, conversion=conversions[_get_units(segment)]) for segment in reader.segments
    ]
    return replace(reader, segments=segments)


def widen_valid_range(reader: NetCDFReader, attrs: dict[Any, Any]) -> dict[Any, Any]:
    """Return the attributes with a valid range that spans every file's.

    The range is in the values that the reader gives: scaled, offset and in the common units.
    """
    distinct_segments = {
        (repr(segment.variable.attrs), segment.conversion): segment for segment in reader.segments
    }
    ranges = []
    for segment in distinct_segments.values():
        valid = missing.find_valid_range(segment.variable.attrs, segment.variable.dtype)
        if valid is not None:
            # For scaled integers, the step is the spacing of their values; otherwise it is 0.
            # Widening the range by half of it keeps the end values valid despite rounding.
            ends = np.array([valid.low - valid.step / 2, valid.high + valid.step / 2])
            ranges.append(segment.conversion(ends))

    new_attrs = {key: value for key, value in attrs.items() if key not in missing.RANGE_ATTRIBUTES}
    if ranges:
        new_attrs["valid_range"] = [np.min(ranges), np.max(ranges)]
    return new_attrs


def _get_units(segment: Segment) -> str:
    """Return the units that a segment's file states; "" if it states none."""
    return str(segment.variable.attrs.get("units", ""))


def _check_conversion_is_needed(
    reader: NetCDFReader, conversion: units.Conversion, odd: Segment, usual: Segment
) -> None:
    """Raise if the ``odd`` segment states other units, but has values like the ``usual`` one.

    That is so if converting its first map would move the median magnitude away from the usual.
    """
    usual_size = units.compute_median_magnitude(_read_first_map(reader, usual))
    if units.is_converted_already(conversion, _read_first_map(reader, odd), usual_size):
        raise InputError(
            f"In {odd.file.name}, {reader.name} has the units {odd.variable.attrs['units']!r}, but "
            f"values like those in {usual.file.name}, which has others. Correct the attribute; for "
            "anomalies, give both the same units."
        )


def _read_first_map(reader: NetCDFReader, segment: Segment) -> Array:
    """Return the values of a segment's first time step."""
    field = make_lazy_field(replace(reader, segments=[segment]), attrs={})
    return field[(slice(None),) * reader.axis + (0,)].values
