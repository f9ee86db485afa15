"""The range that filled values keep within."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from teraeof.errors import InputError, unknown
from teraeof.methods.stages.problem import Opened

Range = Sequence[float | None]  # the least and the greatest; None leaves that end open
Bounds = Range | Mapping[str, Range]


def declared_ranges(opened: Opened) -> dict[str, Range]:
    """Each variable's valid range. Means stay within it, and filtered values do not."""
    valid = {part.name: part.stored.declared.valid for part in opened.field.parts}
    return {
        name: [end if np.isfinite(end) else None for end in (one.low, one.high)]
        for name, one in valid.items()
        if one is not None and opened.options.periods is None
    }


def limits(
    given: Bounds | None, declared: Mapping[str, Range], names: Sequence[str]
) -> dict[str, tuple[float, float]]:
    """By variable. What the user gives replaces what the file declared."""
    if not isinstance(given, Mapping):
        given = {} if given is None else dict.fromkeys(names, given)
    for name in given.keys() - set(names):
        raise unknown("variable in bounds", name, names)
    return {name: _checked(one) for name, one in {**declared, **given}.items()}


def _checked(pair: Any) -> tuple[float, float]:
    ends = list(pair) if isinstance(pair, tuple | list | np.ndarray) else []
    if len(ends) == 2 and all(end is None or isinstance(end, Real) for end in ends):
        low, high = (
            o if end is None else float(end) for end, o in zip(ends, (-np.inf, np.inf), strict=True)
        )
        if low < high:
            return low, high
    raise InputError(f"bounds are the least and greatest value, such as (0, None), not {pair!r}.")
