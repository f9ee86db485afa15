"""A command's outputs: check and lock them before the work, and write them after it.

A flag's *key* is its name with underscores. ``settings.provided`` has the values of the flags that
the user set, by key.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import combinations

import xarray as xr

from teraeof.cli import pictures
from teraeof.cli.console import Console
from teraeof.cli.settings import Settings
from teraeof.errors import InputError, MissingExtraError
from teraeof.graph import shared_files
from teraeof.sources import locations
from teraeof.storage import pc_tables, store
from teraeof.storage.encoding import encode_dataset
from teraeof.storage.locks import lock_output

# The keys of the flags that name locations.
FIELD_KEYS = ("source", "left", "right", "models")
INPUT_KEYS = (*FIELD_KEYS, "index", "result", "reference", "forecast_from")
_PRODUCT_KEYS = ("out", "pcs", "fill", "forecast", "figure")  # the outputs that the user keeps
OUTPUT_KEYS = (*_PRODUCT_KEYS, "checkpoint")


def requested_paths(settings: Settings) -> dict[str, str]:
    """Return the paths of the outputs that were asked for, by key, without the checkpoint."""
    return {key: settings.provided[key] for key in _PRODUCT_KEYS if key in settings.provided}


def printable_paths(settings: Settings) -> dict[str, str]:
    """Return the paths of the outputs that were asked for, with any credentials removed."""
    return {key: locations.redact(path) for key, path in requested_paths(settings).items()}


def is_table(settings: Settings, path: str) -> bool:
    """Return whether an output is a CSV table: ``--pcs``, or a .csv of project or compare."""
    if path == settings.pcs:
        return True
    # Only these two commands have these positional arguments.
    is_project = bool(settings.result and settings.source)
    is_compare = bool(settings.reference)
    return path.lower().endswith(".csv") and (is_project or is_compare)


@contextmanager
def reserve(settings: Settings, console: Console) -> Iterator[None]:
    """Check that every output can be written, and hold a lock on each within the context.

    So a command fails at once, and not after hours, if an output is taken or out of reach.
    """
    _check_paths_apart(settings)
    on_wait = partial(console.print_message, "note")
    with ExitStack() as locks:
        for path in requested_paths(settings).values():
            with _refusing_unwritable_store(path):
                _check_writable(settings, path)
                locks.enter_context(lock_output(path, settings.storage_for_output(path), on_wait))

        for path in filter(locations.is_remote, settings.paths("checkpoint")):
            options = settings.storage_for_output(path)
            with _refusing_unwritable_store(path), lock_output(path, options, on_wait):
                pass  # taking the lock has shown that the bucket can be written to
        yield


@contextmanager
def _refusing_unwritable_store(path: str) -> Iterator[None]:
    """Report an object store's refusal as bad input. Outages have raised their own error by now."""
    try:
        yield
    except (InputError, MissingExtraError):
        raise
    except Exception as error:
        if not locations.is_remote(path):
            raise
        raise InputError(
            f"Cannot write {locations.redact(path)} ({locations.describe_cause(error)}). Check "
            "that its bucket exists, and that the credentials allow writing there."
        ) from None


def _check_paths_apart(settings: Settings) -> None:
    """Raise if an output is the same path as an input or another output, or nested with one."""
    folders = []
    for key in INPUT_KEYS + OUTPUT_KEYS:
        for path in settings.paths(key):
            # With the final slash, "a.zarr" is no prefix of "a.zarr2".
            folders.append((key, locations.absolute(path).rstrip("/") + "/"))

    # The outputs come last, so in any pair that has an output, the second is one.
    for (first_key, first), (second_key, second) in combinations(folders, 2):
        are_nested = first.startswith(second) or second.startswith(first)
        if second_key in OUTPUT_KEYS and are_nested:
            raise InputError(
                f"--{second_key} and the {first_key} are one path, or one lies within the other. "
                "Keep them apart."
            )


def _check_writable(settings: Settings, path: str) -> None:
    """Raise if one output has an unsuitable name, or exists and may not be replaced."""
    overwrite = settings.overwrite or settings.append  # appending writes the whole file anew
    if path == settings.figure:
        pictures.check_path(path, overwrite)
    elif is_table(settings, path):
        pc_tables.check_table(path, overwrite)
    elif path.lower().endswith(".csv") and settings.result:  # a command such as rotate
        raise InputError(f"{path} would be no table. Name it .nc or .zarr, or use --pcs.")
    else:
        store.check_output(path, overwrite, settings.storage_for_output(path))


def write_dataset(
    dataset: xr.Dataset, path: str, settings: Settings, title: str, stamp: dict[str, str]
) -> None:
    """Write a dataset as Zarr or netCDF, with a title.

    ``stamp`` has the attributes by which a job file's next run sees that the output is up to date.
    """
    dataset = encode_dataset(dataset).assign_attrs(stamp, title=f"teraeof {title}")
    overwrite = settings.overwrite or settings.append
    groups = {"": dataset}  # just the root group
    shared_files.write_groups(groups, path, overwrite, settings.storage_for_output(path))
