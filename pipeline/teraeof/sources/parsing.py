"""Reading the numbers, durations, ranges and seasons that users write in their options."""

import datetime
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from teraeof.errors import InputError

_MONTH_INITIALS = "JFMAMJJASOND"
# A number and a unit of fixed length. A clock time may follow, as pandas prints "1 days 06:00:00".
_DURATION = re.compile(r"[\d.]+ ?(W|[Dd](ays?)?|[Hh](ours?)?|min(utes?)?|s(econds?)?)( [\d:]+)?")


def parse_number(text_or_number: Any) -> float | None:
    """Return a finite number, or its text, as a float; and None for anything else."""
    if isinstance(text_or_number, bool | np.timedelta64):
        return None
    try:
        value = float(text_or_number)
    except (TypeError, ValueError):
        return None
    return value if np.isfinite(value) else None


def is_duration(period: Any) -> bool:
    """Return whether a period is given as a length of time, and not as a count of steps or None."""
    return period is not None and parse_number(period) is None


def parse_days(name: str, duration: Any) -> float:
    """Return a positive duration, such as "6h", "20D" or a timedelta, in days.

    Months and years have no one length, so they are refused. ``name`` is that of the option.
    """
    days = np.nan
    text = str(duration).strip()
    if isinstance(duration, datetime.timedelta | np.timedelta64):
        days = pd.Timedelta(duration) / pd.Timedelta(days=1)
    elif _DURATION.fullmatch(text):
        # pandas has deprecated the units "H" and "d".
        pandas_spelling = re.sub("d$", "D", text.replace("H", "h"))
        with suppress(ValueError):
            days = pd.Timedelta(pandas_spelling) / pd.Timedelta(days=1)

    if not days > 0:  # NaN too
        raise InputError(
            f"Cannot read {duration!r} in {name} as a length of time. Write it in hours or days, "
            "like '6h' or '3650D', or as a number of steps."
        )
    return float(days)


def parse_range(name: str, value: Any) -> tuple[Any, Any]:
    """Return the two ends of a range, given as a slice or a pair. ``name`` is the option's."""
    if isinstance(value, slice):
        return value.start, value.stop
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
        raise InputError(f"{name} takes two values, the first and the last, not {value!r}.")
    return value[0], value[1]


def parse_season(season: Any) -> list[int]:
    """Return a season's months, from 1 to 12. It is written as "DJF", "12,1,2" or [12, 1, 2]."""
    if isinstance(season, str) and not season[:1].isdigit():
        months = _months_from_initials(season)
    else:
        words = season.split(",") if isinstance(season, str) else np.atleast_1d(season)
        are_numbers = all(str(word).strip().isdigit() for word in words)
        months = [int(word) for word in words] if are_numbers else []

    if not months or not all(1 <= month <= 12 for month in months):
        raise InputError(f"{season!r} is no season. Write initials (DJF) or months (12,1,2).")
    return months


def _months_from_initials(initials: str) -> list[int]:
    """Return the run of two or more months that has those initials, or nothing if none has."""
    two_years = _MONTH_INITIALS * 2  # a season may span the new year
    start = two_years.find(initials.upper())
    if start < 0 or len(initials) < 2:
        return []
    return [(start + offset) % 12 + 1 for offset in range(len(initials))]
