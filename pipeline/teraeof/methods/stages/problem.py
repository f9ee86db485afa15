"""Opening the data."""

from typing import Any

from teraeof.errors import InputError
from teraeof.options import Options, whole_number
from teraeof.sources.field import Field, Source, open_field
from teraeof.storage.encoding import plain

_OF_THE_RUN = (
    "cache",
    "checkpoint",
    "memory_limit",
    "progress",
    "storage_options",
    "max_passes",
    "checkpoint_storage_options",
)


def open_data(data: Source | Field, options: Options) -> Field:
    """The variables and samples that the options choose. No values are read."""
    if isinstance(data, Field):
        return data
    return open_field(
        data,
        variable=options.variable,
        dim=options.dim,
        select=options.select,
        storage_options=options.storage_options,
        csv=options.csv,
        allow_absent_chunks=options.allow_absent_chunks,
    )


def defining(options: Options) -> dict[str, Any]:
    """The options that decide the answer, but for the weights; never credentials."""
    kept = {k: v for k, v in vars(options).items() if k not in (*_OF_THE_RUN, "weights")}
    return dict(plain(kept | {"missing_value": options.missing_values}))


def mode_count(n_modes: object, most: int, why: str) -> int:
    """None asks for ten modes or as many as there are, and "all" for every one."""
    if most < 1:
        raise InputError(f"There can be no mode: {why}.")
    if n_modes is None or (isinstance(n_modes, str) and n_modes == "all"):
        return most if n_modes else min(10, most)
    if isinstance(n_modes, str):
        raise InputError(
            f"n_modes is a number here, or 'all'; it is {n_modes!r}. eof and gappy_eof also take "
            "'auto'. To name the sample dimension, use dim=."
        )
    if isinstance(n_modes, float) and 0 < n_modes < 1:
        raise InputError(f"n_modes is a count. For a share, use eof(data, variance={n_modes}).")
    if (count := whole_number("n_modes", n_modes)) > most:
        raise InputError(f"{count} modes are too many: {why}, so ask for at most {most}.")
    return count
