"""The options of ``extended_eof`` alone."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class ExtendedOptions:
    """Which lagged copies to set side by side."""

    lags: int | Iterable[int] = 12
    """Steps along the time axis. A single number n means 0 to n − 1."""
