"""Guarding a command's outputs: checked and locked before the work, and skipped when current."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import combinations

import xarray as xr

from teraeof.cli import pictures
from teraeof.cli.commands import CLUSTER, STORAGE
from teraeof.cli.console import Console
from teraeof.cli.flags import Settings
from teraeof.cli.weighting import array_source
from teraeof.errors import InputError
from teraeof.graph import shared_files
from teraeof.sources import identity, locations
from teraeof.sources.field import Field
from teraeof.storage import pc_tables, store
from teraeof.storage.encoding import storable
from teraeof.storage.locks import locked

_FIELDS = ("source", "left", "right", "models")
_INPUTS = (*_FIELDS, "index", "result", "reference", "forecast_from")
_WRITTEN = ("out", "pcs", "fill", "forecast", "figure")
_OUTPUTS = (*_WRITTEN, "checkpoint")
_INCIDENTAL = {*CLUSTER, *STORAGE, "job", "json", "overwrite", "checkpoint", "no_cache", "start"}
_INCIDENTAL |= {"max_passes", "cache", "scratch"}


def written(settings: Settings) -> dict[str, str]:
    """The outputs that were asked for, by key."""
    return {key: settings.given[key] for key in _WRITTEN if key in settings.given}


def is_table(settings: Settings, path: str) -> bool:
    makes_table = bool((settings.result and settings.source) or settings.reference)
    return path == settings.pcs or (path.lower().endswith(".csv") and makes_table)


def _check_apart(settings: Settings) -> None:
    places = [
        (key, identity.absolute(path).rstrip("/") + "/")
        for key in _INPUTS + _OUTPUTS
        for path in settings.paths(key)
    ]
    for (first, one), (second, other) in combinations(places, 2):
        if second in _OUTPUTS and (one.startswith(other) or other.startswith(one)):
            raise InputError(
                f"--{second} and the {first} are one path, or one lies within the other. "
                "Keep them apart."
            )


@contextmanager
def reserved(settings: Settings) -> Iterator[None]:
    """Fail now, not after hours, if an output is taken or cannot be written."""
    _check_apart(settings)
    overwrite = settings.overwrite or settings.append
    with ExitStack() as stack:
        for path in written(settings).values():
            if path == settings.figure:
                pictures.check(path, overwrite)
            elif is_table(settings, path):
                pc_tables.check_table(path, overwrite)
            elif path.lower().endswith(".csv") and settings.result:
                raise InputError(f"{path} would be no table. Name it .nc or .zarr, or use --pcs.")
            else:
                store.check_output(path, overwrite, settings.to_write(path))
            stack.enter_context(locked(path, settings.to_write(path)))
        yield


def write(
    dataset: xr.Dataset, title: str, path: str, settings: Settings, stamp: dict[str, str]
) -> None:
    titled = storable(dataset).assign_attrs(stamp, title=f"teraeof {title}")
    overwrite = settings.overwrite or settings.append
    shared_files.write_groups({"": titled}, path, overwrite, settings.to_write(path))


def job_stamp(name: str, settings: Settings, fields: list[Field]) -> dict[str, str]:
    """The attribute that ties a job's output to its options, its data, and the files it names."""
    if not settings.job:
        return {}
    paths, unplaced, contents = {}, {}, [identity.fingerprint(field) for field in fields]
    for key, value in settings.given.items():
        if key in _INCIDENTAL:
            continue
        flag = settings.known[key]
        if key in _INPUTS + _OUTPUTS:
            paths[key] = " ".join(map(identity.absolute, settings.paths(key)))
        if flag.names_array or not flag.is_path:
            unplaced[key] = value
        if flag.is_path and key not in _OUTPUTS + _FIELDS:
            source = settings.source or settings.left
            location = array_source(value, source)[0] if flag.names_array else value
            contents.append(identity.listing(location, settings.to_read(location)))
    sources = [vars(identity.describe(field)) for field in fields]
    return {"job_digest": identity.digest(name, unplaced, paths, contents, sources)}


def says_current(settings: Settings, stamp: dict[str, str], console: Console) -> bool:
    """Whether every output of a job has this stamp already. If so, the user is told."""
    if current := bool(stamp) and all(_has(settings, key, stamp) for key in written(settings)):
        out = locations.redact(settings.out)
        text = f"{out} is current; there is nothing to do."
        console.result(text, {"status": "current", "out": out})
    return current


def _has(settings: Settings, key: str, stamp: dict[str, str]) -> bool:
    path = settings.given[key]
    with suppress(InputError):
        if key in ("pcs", "figure"):
            return bool(locations.filesystem(path)[0].exists(path))
        with store.opened(path, settings.to_write(path)) as open_group:
            return stamp.items() <= open_group("").attrs.items()
    return False
