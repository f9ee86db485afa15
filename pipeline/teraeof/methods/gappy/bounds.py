"""The range that filled values keep within: the one that the file declares, or the user's."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from teraeof.errors import InputError, unknown_name_error
from teraeof.methods.stages.problem import Opened

Range = Sequence[float | None]  # the least and the greatest; None leaves that end open
Bounds = Range | Mapping[str, Range]  # one range for all variables, or one for each


def declared_ranges(opened: Opened) -> dict[str, Range]:
    """Return the valid range of each variable that declares one, with None at an open end.

    Data that were filtered in time get no range, since a filter can take values out of it. Data
    that were only averaged keep theirs.
    """
    is_filtered = opened.options.periods is not None
    if is_filtered:
        return {}

    ranges: dict[str, Range] = {}
    for variable in opened.field.parts:
        valid = variable.stored.declared.valid  # from valid_range, valid_min and valid_max
        if valid is not None:
            ranges[variable.name] = [
                end if np.isfinite(end) else None for end in (valid.low, valid.high)
            ]
    return ranges


def resolve_bounds(
    bounds: Bounds | None, declared: Mapping[str, Range], names: Sequence[str]
) -> dict[str, tuple[float, float]]:
    """Return (low, high) for each variable that has bounds, or raise if the user's are wrong.

    The user's ``bounds`` replace the ``declared`` ranges. ``names`` lists the variables.
    """
    requested: Mapping[str, Range]
    if bounds is None:
        requested = {}
    elif isinstance(bounds, Mapping):
        requested = bounds
    else:
        requested = dict.fromkeys(names, bounds)

    for name in requested:
        if name not in names:
            raise unknown_name_error("variable in bounds", name, names)
    return {name: _parse_range(ends) for name, ends in {**declared, **requested}.items()}


def _parse_range(ends: Any) -> tuple[float, float]:
    """Return two ascending floats, with infinities for None; raise if ``ends`` is no such pair."""
    is_pair = isinstance(ends, tuple | list | np.ndarray) and len(ends) == 2
    if is_pair and all(end is None or isinstance(end, Real) for end in ends):
        low, high = ends
        low = -np.inf if low is None else float(low)
        high = np.inf if high is None else float(high)
        if low < high:
            return low, high
    raise InputError(f"bounds are the least and greatest value, such as (0, None), not {ends!r}.")
