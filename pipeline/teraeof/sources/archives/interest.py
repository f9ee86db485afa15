"""What is wanted of a source's files, and how they are to be read."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from teraeof.cf.time import time_units
from teraeof.cf.time.time_units import Decoder
from teraeof.sources.account import Account


@dataclass(frozen=True)
class ArchiveSelection:
    """What is wanted of an archive. Other files are neither checked nor read."""

    variable: str | None = None  # None for any
    period: tuple[Any, Any] | None = None  # the first and last date; None for all
    member_dim: str | None = None  # the user's name for a dimension over files of the same dates
    decode: Decoder = time_units.decode_dates  # the function that turns stored times into dates
    date_from: str | None = None  # where each file's date is, if not in its own time axis
    fitted_date_from: str | None = None  # the same, but only for files that hold no dates
    needs_leads: bool = False  # whether files of one start each are a hindcast in any case
    duplicates: str | None = None  # which copy of a date to keep: the "first", or the "last"
    preprocess: Callable[..., Any] | None = None  # the user's function, for each file's dataset
    allow_absent: bool = False  # whether chunks that a Zarr store lacks read as its fill value
    grid_name: str | None = None  # the user's grid file, which may lie among the others
    account: Account = field(default_factory=Account)  # of what became of each file
