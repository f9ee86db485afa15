"""Tell whether a job's outputs are up to date, so that ``teraeof run`` can skip the work.

A job's *stamp* is an attribute of its outputs: a digest of all that the answer depends on. If a
later run arrives at the same stamp, it would write the same outputs.

A flag's *key* is its name with underscores. ``FIELD_KEYS`` are the flags that name the data to
analyse, ``INPUT_KEYS`` those and the other main inputs, and ``OUTPUT_KEYS`` the paths to write.
"""

from teraeof.cli.console import Console
from teraeof.cli.flag_groups import CLUSTER, STORAGE
from teraeof.cli.outputs import FIELD_KEYS, INPUT_KEYS, OUTPUT_KEYS, requested_paths
from teraeof.cli.settings import Settings
from teraeof.cli.weighting import locate_array
from teraeof.errors import InputError, UnavailableError
from teraeof.sources import identity, locations
from teraeof.sources.field import Field
from teraeof.storage.loading import read_root

# The flags that say how a job runs, and not what it finds.
_KEYS_NOT_IN_STAMP = {
    *CLUSTER,
    *STORAGE,
    *("job", "json", "overwrite", "checkpoint", "start"),
    *("max_passes", "cache", "no_cache", "scratch"),
}


def job_stamp(name: str, settings: Settings, fields: list[Field]) -> dict[str, str]:
    """Return the attribute that ties a job's output to its options, its data and its files.

    ``name`` is the command, and ``fields`` are its opened sources. A command that was not run from
    a job file has an empty stamp. Stamps are stored, so any change to what goes into the digest
    makes every earlier output stale.
    """
    if not settings.job:
        return {}

    option_values = {}
    absolute_paths = {}
    content_digests = [identity.digest_values(field) for field in fields]
    for key, value in settings.provided.items():
        if key in _KEYS_NOT_IN_STAMP:
            continue
        flag = settings.flags[key]
        if key in INPUT_KEYS + OUTPUT_KEYS:
            absolute_paths[key] = " ".join(locations.absolute(path) for path in settings.paths(key))
        if flag.is_array or not flag.is_path:  # an array's FILE:VAR also says which variable
            option_values[key] = value
        if flag.is_path and key not in OUTPUT_KEYS + FIELD_KEYS:  # the fields are digested above
            content_digests.append(_digest_files(settings, key))

    sources = [vars(identity.describe_source(field)) for field in fields]
    digest = identity.digest(name, option_values, absolute_paths, content_digests, sources)
    return {"job_digest": digest}


def _digest_files(settings: Settings, key: str) -> str:
    """Return a digest of the names, sizes and times of the files that the flag ``key`` names."""
    location = settings.provided[key]
    if settings.flags[key].is_array:  # VAR, FILE or FILE:VAR; a lone VAR is in the (first) source
        location, _ = locate_array(location, settings.source or settings.left)
    return identity.digest_files(location, settings.storage_for_source(location))


def is_up_to_date(settings: Settings, stamp: dict[str, str]) -> bool:
    """Return whether this is a job, and every one of its outputs has this stamp already."""
    if not stamp:
        return False
    return all(_has_stamp(settings, key, stamp) for key in requested_paths(settings))


def _has_stamp(settings: Settings, key: str, stamp: dict[str, str]) -> bool:
    """Return whether the output ``key`` has the stamp.

    The files of ``--pcs`` and ``--figure`` cannot hold one, so they need only exist. A table
    that is the main output never counts as stamped, since nothing else would show that it is stale.
    """
    path = settings.provided[key]
    try:
        if key in ("pcs", "figure"):
            filesystem, _ = locations.filesystem(path)
            return bool(filesystem.exists(path))
        root = read_root(path, settings.storage_for_output(path))
        return stamp.items() <= root.attrs.items()
    except UnavailableError:
        raise
    except InputError:  # it is absent, or is no output of ours
        return False


def report_up_to_date(settings: Settings, console: Console) -> None:
    """Tell the user that the job has nothing to do."""
    out = locations.redact(settings.out)
    text = f"{out} is current; there is nothing to do."
    console.print_result(text, {"status": "current", "out": out})
