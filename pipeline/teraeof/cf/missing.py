"""What a variable's attributes declare to be missing, beyond what xarray masks (CF 2.5.1)."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array

RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")


class ValidRange(NamedTuple):
    """The least and the greatest valid value, unpacked."""

    low: float
    high: float
    step: float = 0.0  # between packed values

    def excludes(self, values: Array) -> Array:
        # An attribute in another precision than the data must not cut off its own end.
        low, high = (
            end + sign * (self.step / 2 or 1e-7 * abs(end))
            for end, sign in ((self.low, -1), (self.high, 1))
        )
        return (values < np.float64(low)) | (values > np.float64(high))

    def __str__(self) -> str:
        return f"{self.low:.6g} to {self.high:.6g}"


def valid_range(attrs: Mapping[Any, Any], stored: np.dtype[Any]) -> ValidRange | None:
    """``attrs`` include the packing. CF's range is packed too; NCEP's, in floats, is not."""
    given = [attrs.get("valid_min"), attrs.get("valid_max")]
    both = attrs.get("valid_range")
    if len(both := _numbers(both)) == 2:
        given = list(both)
    ends = [numbers[0] if len(numbers := _numbers(one)) else None for one in given]
    if ends == [None, None]:
        return None
    scale, offset = (
        float(np.ravel(attrs.get(key, default))[0])
        for key, default in (("scale_factor", 1), ("add_offset", 0))
    )
    is_packed = (scale, offset) != (1, 0)
    is_unsigned = str(attrs.get("_Unsigned")).lower() == "true" and stored.kind == "i"
    values = []
    for end, beyond in zip(ends, (-np.inf, np.inf), strict=True):
        if end is None:
            values.append(beyond * (np.sign(scale) if _are_codes(ends, stored) else 1))
            continue
        number = float(end % 2 ** (8 * stored.itemsize) if is_unsigned else end)
        values.append(number * scale + offset if _are_codes(ends, stored) else number)
    step = abs(scale) if is_packed and stored.kind in "iu" else 0.0
    return ValidRange(min(values), max(values), step) if not np.isnan(values).any() else None


def _are_codes(ends: list[Any], stored: np.dtype[Any]) -> bool:
    return stored.kind == "f" or all(end is None or end.dtype.kind in "iu" for end in ends)


def _numbers(attribute: Any) -> Array:
    """Some writers give them as text."""
    with suppress(ValueError, TypeError):
        if isinstance(attribute, str):
            words = attribute.strip("[]() ").replace(",", " ").split()
            is_whole = all(word.lstrip("+-").isdigit() for word in words)
            return np.array([word.rstrip("f") for word in words], int if is_whole else float)
        if (numbers := np.ravel(attribute)).dtype.kind in "iuf":
            return numbers
    return np.empty(0)


def unmatched_fills(attrs: Mapping[Any, Any], stored: np.dtype[Any]) -> tuple[float, ...]:
    """A fill of another precision than the data, such as -99.9, in each form that they may hold."""
    if stored.kind != "f" or attrs.get("scale_factor", 1) != 1 or attrs.get("add_offset", 0) != 0:
        return ()
    forms = set[float]()
    for declared in (attrs.get(key) for key in ("_FillValue", "missing_value")):
        for value in _numbers(declared):
            if np.isfinite(value) and abs(value) < np.finfo("f4").max:
                single = np.float32(value)
                own = {float(stored.type(one)) for one in (value, single, str(single))}
                forms |= own - (set() if isinstance(declared, str) else {float(value)})
    return tuple(sorted(forms))
