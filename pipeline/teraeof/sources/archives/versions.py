"""Keeping only the newest version of an ESGF dataset, and one path to each file.

ESGF keeps each version of a dataset in a folder such as ``v20190308``. Its files are often links
into ``files/d20190308``, and ``latest`` is a link to the newest folder.
"""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Hashable
from typing import NamedTuple

from teraeof.sources.account import Account
from teraeof.sources.files import SourceFile

# The last folder of a path that is a version: by its date, or by a number below a CMIP member.
_VERSIONED_PATH = re.compile(
    r"(?P<above>.*/(?=v\d{8}/)|.*/r\d+i\d+p\d+(f\d+)?/(.*/)?)v(?P<number>\d+)/(?P<below>.+)"
)


class _Version(NamedTuple):
    """Which version of which dataset a file belongs to."""

    dataset: tuple[str, ...]
    number: int
    path_within: str  # below the version's folder


def drop_old_versions_and_links(
    files: list[SourceFile], named: set[SourceFile], account: Account, dated_by_name: bool
) -> list[SourceFile]:
    """Return the files that are no older versions, each under only one of its paths.

    A file that the user has ``named`` gives way only to a newer one of the same name. If the files
    are ``dated_by_name``, paths that end in different names count as different files.
    """
    in_folders = {file: version for file in files if (version := _find_version(file.path))}
    versions = _keep_true_versions(in_folders)
    newest: dict[tuple[str, ...], int] = {}
    for version in versions.values():
        newest[version.dataset] = max(version.number, newest.get(version.dataset, 0))
    old = {file for file, version in versions.items() if version.number < newest[version.dataset]}
    unreplaced = _find_unreplaced(versions, old)
    old -= named.intersection(unreplaced)

    paths_by_content = defaultdict(list)
    originals = _find_originals_of_copies(files, in_folders)
    for file in files:
        paths_by_content[_identify(originals.get(file, file), dated_by_name)].append(file)

    kept = set()
    superseded = []
    for paths in paths_by_content.values():
        current = [file for file in paths if file in versions and file not in old]
        if not current and not old.isdisjoint(paths):
            superseded += paths
            continue
        candidates = current or paths
        best = candidates[0] if len(candidates) == 1 else min(candidates, key=_passes_through_link)
        kept.add(best)
        account.set_aside([file.name for file in paths if file != best], "a link to a used file")

    account.set_aside([file.name for file in superseded], "an older version")
    account.set_aside(
        [file.name for file in unreplaced if file in old],
        "an older version, with no such file in the newest",
        remedy="Check that the newest is complete. To use them all the same, pass a list.",
    )
    return [file for file in files if file in kept]


def _find_version(path: str) -> _Version | None:
    """Return the version that a path lies in, or None if it lies in none."""
    match = _VERSIONED_PATH.fullmatch(path) if "/v" in path else None
    if match is None:
        return None
    # In CMIP5 a version holds many variables, of which a mirror may have any. A file's name begins
    # with its variable.
    variable = get_shape(path).partition("_")[0]
    dataset = (match["above"], os.path.dirname(match["below"]), variable)
    return _Version(dataset, int(match["number"]), match["below"])


def _keep_true_versions(versions: dict[SourceFile, _Version]) -> dict[SourceFile, _Version]:
    """Return the files whose folders are versions, and not named for the dates in them.

    They are if the path names a CMIP member, or if some file lies in two of them.
    """
    counts = Counter((version.dataset, version.path_within) for version in versions.values())
    repeated = {dataset for (dataset, _), count in counts.items() if count > 1}
    return {
        file: version
        for file, version in versions.items()
        if version.dataset in repeated or re.search(r"r\d+i\d+p\d+", file.path)
    }


def get_shape(path: str) -> str:
    """Return a file's name with its digits blanked out, which is the same throughout a series."""
    return re.sub(r"\d+", "0", os.path.basename(path))


def _find_originals_of_copies(
    files: list[SourceFile], versions: dict[SourceFile, _Version]
) -> dict[SourceFile, SourceFile]:
    """Return the file in a version's folder that each in ``latest`` or ``files`` stands for.

    Those are copies, and no links, on an object store or in a mirror that has followed the links.
    """
    by_place = {}
    for file, version in sorted(versions.items(), key=lambda item: item[1].number):
        above = version.dataset[0]
        by_place[f"{above}latest/{version.path_within}"] = file
        by_place[f"{above}files/d{version.number}/{version.path_within}"] = file
    return {file: by_place[file.path] for file in files if file.path in by_place}


def _identify(file: SourceFile, dated_by_name: bool) -> Hashable:
    """Return something that is equal for all the paths to one file."""
    if file.system is not None:
        return file
    status = os.stat(file.path)
    content = (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(file.path)
    return content, os.path.basename(file.path) if dated_by_name else None


def _passes_through_link(file: SourceFile) -> bool:
    """Return whether a local path leads through a symbolic link."""
    return os.path.realpath(file.path) != file.path


def _find_unreplaced(
    versions: dict[SourceFile, _Version], old: set[SourceFile]
) -> list[SourceFile]:
    """Return the old files that the newest version has no file for, as after a partial download."""
    replaced = {
        (version.dataset, version.path_within)
        for file, version in versions.items()
        if file not in old
    }
    return [
        file
        for file, version in versions.items()
        if (version.dataset, version.path_within) not in replaced
    ]
