"""What a variable's attributes declare to be missing, beyond what xarray masks (CF 2.5.1).

A packed variable stores codes, and its values are ``code * scale_factor + add_offset``.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array

RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")
_NETCDF_DEFAULT_FILL = 9.9692099683868690e36
_UNPACKING_TOLERANCE = 4e-7  # relative; a few roundings to float32
_FLOAT32_TOLERANCE = 1e-7  # relative; about the rounding error of float32


class ValidRange(NamedTuple):
    """The least and the greatest valid value, unpacked. An open end is infinite."""

    low: float
    high: float
    step: float = 0.0  # between packed values; 0 if they are not packed

    def excludes(self, values: Array) -> Array:
        """Return a mask of the values that lie outside the range."""
        low = self.low - self._tolerance_at(self.low)
        high = self.high + self._tolerance_at(self.high)
        return (values < np.float64(low)) | (values > np.float64(high))

    def _tolerance_at(self, end: float) -> float:
        """Return how far beyond an end a value may lie.

        The attribute may have another precision than the data. A value that equals the end, but is
        rounded differently, must still be valid.
        """
        if self.step:  # half-way to the next code, which is the first invalid one
            return self.step / 2
        return _FLOAT32_TOLERANCE * abs(end)

    def __str__(self) -> str:
        return f"{self.low:.6g} to {self.high:.6g}"


def find_valid_range(attrs: Mapping[Any, Any], stored: np.dtype[Any]) -> ValidRange | None:
    """Return the range of unpacked values that a variable declares valid, or None if it has none.

    ``attrs`` must include the packing, and ``stored`` is the type of the numbers in the file.
    """
    declared_ends = _get_declared_ends(attrs)
    known_ends = [end for end in declared_ends if end is not None]
    if not known_ends:
        return None

    scale, offset = get_scale_and_offset(attrs)
    is_unsigned = str(attrs.get("_Unsigned")).lower() == "true" and stored.kind == "i"
    # CF gives the range in codes. NCEP gives it unpacked, as floats beside integer data.
    are_codes = stored.kind == "f" or all(end.dtype.kind in "iu" for end in known_ends)

    def unpack(end: Any, open_end: float) -> float:
        """Return a declared end as an unpacked value. ``open_end`` is the infinity for None."""
        if end is None:  # an infinite code, unpacked, changes sign with the scale
            return open_end * np.sign(scale) if are_codes else open_end
        if is_unsigned:  # written as a signed integer: in 8 bits, -1 stands for 255
            end = end % 2 ** (8 * stored.itemsize)
        return float(end) * scale + offset if are_codes else float(end)

    # A negative scale swaps the ends.
    ends = [unpack(declared_ends[0], -np.inf), unpack(declared_ends[1], np.inf)]
    if np.isnan(ends).any():
        return None
    is_packed = (scale != 1 or offset != 0) and stored.kind in "iu"
    return ValidRange(min(ends), max(ends), step=abs(scale) if is_packed else 0.0)


class Flags(NamedTuple):
    """The unpacked values that stand for something else than a measurement, such as land."""

    values: tuple[float, ...]
    step: float = 0.0  # between packed values; 0 if they are not packed

    def marks(self, values: Array) -> Array:
        """Return a mask of the values that are flags, however they were rounded in unpacking."""
        is_flag = np.zeros(values.shape, bool)
        for flag in self.values:
            tolerance = self.step / 2 or _UNPACKING_TOLERANCE * abs(flag)
            is_flag |= (values >= np.float64(flag - tolerance)) & (
                values <= np.float64(flag + tolerance)
            )
        return is_flag

    def __str__(self) -> str:
        return ", ".join(f"{value:.6g}" for value in self.values)


def find_flags(attrs: Mapping[Any, Any], stored: np.dtype[Any]) -> Flags | None:
    """Return the values that ``flag_values`` sets apart, as for land or ice (CF 3.5); or None.

    With ``flag_masks`` beside it, it tells what some bits mean and not which values are flags.
    """
    codes = parse_numbers(attrs.get("flag_values")).astype(float)
    if "flag_masks" in attrs or not codes.size:
        return None
    if str(attrs.get("_Unsigned")).lower() == "true" and stored.kind == "i":
        codes %= 2 ** (8 * stored.itemsize)
    scale, offset = get_scale_and_offset(attrs)
    step = abs(scale) if stored.kind in "iu" else 0.0
    return Flags(tuple((codes * scale + offset).tolist()), step)


def get_scale_and_offset(attrs: Mapping[Any, Any]) -> tuple[float, float]:
    """Return a variable's ``scale_factor`` and ``add_offset``, which default to 1 and 0."""
    scales = parse_numbers(attrs.get("scale_factor"))
    offsets = parse_numbers(attrs.get("add_offset"))
    return float(scales[0]) if scales.size else 1.0, float(offsets[0]) if offsets.size else 0.0


def _get_declared_ends(attrs: Mapping[Any, Any]) -> list[Any]:
    """Return the lower and the upper end as the attributes give them; None for an open one."""
    both_ends = parse_numbers(attrs.get("valid_range"))
    if len(both_ends) == 2:
        return list(both_ends)

    ends = []
    for key in ("valid_min", "valid_max"):
        numbers = parse_numbers(attrs.get(key))
        ends.append(numbers[0] if len(numbers) else None)
    return ends


def parse_numbers(attribute: Any) -> Array:
    """Return the numbers in an attribute; an empty array if it has none.

    Some writers give them as text, such as "[0, 100]", or "-99.9f" with a suffix for its type.
    """
    try:
        if isinstance(attribute, str):
            words = attribute.strip("[]() ").replace(",", " ").split()
            words = [re.sub(r"(?<=[\d.])(U?[BbsLf]|U)$", "", word) for word in words]
            are_integers = all(word.lstrip("+-").isdigit() for word in words)
            return np.array(words, int if are_integers else float)
        numbers = np.ravel(attribute)
    except (ValueError, TypeError):
        return np.empty(0)
    return numbers if numbers.dtype.kind in "iuf" else np.empty(0)


def find_unmasked_fill_values(attrs: Mapping[Any, Any], stored: np.dtype[Any]) -> tuple[float, ...]:
    """Return the values that stand for a declared fill value, but that xarray does not mask.

    A fill value such as -99.9 is one number in float32 and another in float64, and the attribute
    may have another precision than the data, whose type is ``stored``. Packed data have none.
    """
    if stored.kind != "f" or get_scale_and_offset(attrs) != (1, 0):
        return ()

    unmatched = set[float]()
    for key in ("_FillValue", "missing_value"):
        declared = attrs.get(key)
        for fill in parse_numbers(declared):
            # Skip NaN and infinities, which need no rounding, and what could overflow float32.
            if not np.isfinite(fill) or abs(fill) >= np.finfo("f4").max:
                continue
            if fill == _NETCDF_DEFAULT_FILL:  # which is the same number in both precisions
                continue
            # The data may hold the fill as declared, rounded to float32, or as that float32 prints
            # (-99.9 for -99.90000153).
            single = np.float32(fill)
            variants = {float(stored.type(variant)) for variant in (fill, single, str(single))}
            if not isinstance(declared, str):
                variants.discard(float(fill))  # xarray masks a numeric attribute's exact value
            unmatched |= variants
    return tuple(sorted(unmatched))
