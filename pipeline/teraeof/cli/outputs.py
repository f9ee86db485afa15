"""Guarding a command's outputs: checked and locked before the work, and skipped when current."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import combinations

from teraeof.cli import flags, translating
from teraeof.cli.parser import Settings
from teraeof.errors import InputError
from teraeof.sources import identity, locations
from teraeof.sources.field import Field
from teraeof.storage import pc_tables, store
from teraeof.storage.locks import locked

_INPUTS = ("source", "left", "right", "index", "result")
_OUTPUTS = ("out", "fill", "pcs", "checkpoint")
_INCIDENTAL = {flag.key for flag in flags.CLUSTER + flags.STORAGE}
_INCIDENTAL |= {"job", "json", "overwrite", "checkpoint", "no_cache", "start", "max_passes"}


def options(settings: Settings, key: str = "out") -> dict[str, object]:
    return translating.storage_options(settings, settings[key], output=True)


def is_table(settings: Settings, key: str = "out") -> bool:
    return key == "pcs" or (settings[key].lower().endswith(".csv") and "result" in settings)


def _check_apart(settings: Settings) -> None:
    places = {
        key: identity.absolute(settings[key]).rstrip("/") + "/"
        for key in _INPUTS + _OUTPUTS
        if key in settings
    }
    for (first, one), (second, other) in combinations(places.items(), 2):
        if second in _OUTPUTS and (one.startswith(other) or other.startswith(one)):
            raise InputError(
                f"--{second} and the {first} are one path, or one lies within the other. "
                "Keep them apart."
            )


@contextmanager
def reserved(settings: Settings) -> Iterator[None]:
    """Fail now, not after hours, if an output is taken or cannot be written."""
    _check_apart(settings)
    overwrite = "overwrite" in settings or "append" in settings
    with ExitStack() as stack:
        for key in ("out", "fill", "pcs"):
            if key not in settings:
                continue
            if is_table(settings, key):
                pc_tables.check_output(settings[key], overwrite)
            else:
                store.check_output(settings[key], overwrite, options(settings, key))
            stack.enter_context(locked(settings[key], options(settings, key)))
        yield


def job_digest(name: str, settings: Settings, fields: list[Field]) -> str:
    """What a job's output depends on: its options, its data, and the other files that it names."""
    defining = {key: value for key, value in settings.items() if key not in _INCIDENTAL}
    known, contents = flags.COMMANDS[name].flags, [identity.fingerprint(field) for field in fields]
    for key, value in defining.items():
        if known[key].is_path and key not in (*_OUTPUTS, "source", "left", "right"):
            location = value
            if "VAR" in str(known[key].metavar):
                location = translating.array_source(
                    value, settings.get("source") or settings["left"]
                )[0]
            contents.append(
                identity.listing(location, translating.storage_options(settings, location))
            )
    paths = {
        key: identity.absolute(value)
        for key, value in defining.items()
        if key in _INPUTS + _OUTPUTS
    }
    unplaced = {
        key: value
        for key, value in defining.items()
        if not known[key].is_path or "VAR" in str(known[key].metavar)
    }
    return identity.digest(
        name, unplaced, paths, contents, [vars(identity.describe(field)) for field in fields]
    )


def is_current(settings: Settings, digest: str) -> bool:
    with suppress(InputError):
        if "pcs" in settings and not locations.filesystem(settings["pcs"])[0].exists(
            settings["pcs"]
        ):
            return False
        for key in {"out", "fill"} & set(settings):
            with store.opened(settings[key], options(settings, key)) as open_group:
                if open_group("").attrs.get("job_digest") != digest:
                    return False
        return True
    return False
