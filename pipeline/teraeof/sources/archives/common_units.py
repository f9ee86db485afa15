"""One unit, valid range and set of flags for a variable whose files each state their own.

A file's ``attrs`` for the variable include its packing, and ``dtype`` is the type that it stores.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import missing, units
from teraeof.cf.units import Conversion
from teraeof.errors import InputError
from teraeof.sources.archives.checks import REMEDY


class StoredForm(NamedTuple):
    """How one file stores a variable."""

    file_name: str
    attrs: Mapping[Any, Any]
    dtype: np.dtype[Any]

    @property
    def units(self) -> str:
        """The units that it states; "" if it states none."""
        return str(self.attrs.get("units", ""))

    @property
    def step(self) -> float:
        """The spacing of its values if they are packed, and otherwise 0."""
        is_packed = self.dtype.kind in "iu" and "scale_factor" in self.attrs
        return abs(missing.get_scale_and_offset(self.attrs)[0]) if is_packed else 0.0


def describe_form(file_name: str, variable: xr.Variable) -> StoredForm:
    """Return how a file stores a variable that has been opened from it."""
    dtype = np.dtype(variable.encoding.get("dtype", variable.dtype))
    return StoredForm(file_name, variable.encoding | variable.attrs, dtype)


def find_conversions(
    name: str,
    forms: Sequence[StoredForm],
    usual: StoredForm,
    read_first_map: Callable[[int], Array],
) -> list[Conversion]:
    """Return the conversion of each file's values to the units of the ``usual`` one.

    Raise if there is none, or if a file states other units but its values look converted already.
    ``read_first_map`` is given a file's place among the ``forms``.
    """
    # Going backwards leaves the first file for each spelling of the units.
    examples = {form.units: number for number, form in reversed(list(enumerate(forms)))}
    conversions = {}
    for spelling, number in examples.items():
        conversion = units.find_conversion_between({"units": spelling}, usual.attrs)
        if conversion is None:
            raise InputError(
                f"In {forms[number].file_name}, {name} has the units {spelling!r}, but in "
                f"{usual.file_name} it has the units {usual.units!r}. {REMEDY}"
            )
        conversions[spelling] = conversion

    # Check each conversion against a file that is in the wanted units already, if there is one.
    converted = [
        one for one, conversion in conversions.items() if conversion != units.NO_CONVERSION
    ]
    unconverted = [number for spelling, number in examples.items() if spelling not in converted]
    for spelling in converted if unconverted else ():
        usual_size = units.compute_median_magnitude(read_first_map(unconverted[0]))
        odd_map = read_first_map(examples[spelling])
        if units.is_converted_already(conversions[spelling], odd_map, usual_size):
            raise InputError(
                f"In {forms[examples[spelling]].file_name}, {name} has the units {spelling!r}, but "
                f"values like those in {forms[unconverted[0]].file_name}, which has others. "
                "Correct the attribute, as preprocess= can. Give anomalies all the same units."
            )
    return [conversions[form.units] for form in forms]


def merge_declarations(
    forms: Sequence[StoredForm], conversions: Sequence[Conversion], attrs: Mapping[Any, Any]
) -> dict[Any, Any]:
    """Return ``attrs`` with a valid range that spans every file's, and with all their flags.

    Both are in the values that a reader gives: scaled, offset and in the common units.
    """
    keys = (*missing.RANGE_ATTRIBUTES, "flag_values")
    distinct = {
        (repr(form.attrs), conversion): (form, conversion)
        for form, conversion in zip(forms, conversions, strict=True)
        if not form.attrs.keys().isdisjoint(keys)
    }
    ranges = []
    flags = []
    for form, conversion in distinct.values():
        if its_flags := missing.find_flags(form.attrs, form.dtype):
            flags += conversion(np.array(its_flags.values)).tolist()
        valid = missing.find_valid_range(form.attrs, form.dtype)
        if valid is not None:
            # For scaled integers, the step is the spacing of their values; otherwise it is 0.
            # Widening the range by half of it keeps the end values valid despite rounding.
            ends = np.array([valid.low - valid.step / 2, valid.high + valid.step / 2])
            ranges.append(conversion(ends))

    merged = {key: value for key, value in attrs.items() if key not in keys}
    if ranges:
        merged["valid_range"] = [np.min(ranges), np.max(ranges)]
    if flags:
        merged["flag_values"] = np.unique(flags)
    return merged
