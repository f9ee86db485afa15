"""The files that a folder, a glob or a list of paths stands for, on a disk or in a store.

A folder stands for the data files at any depth below it, and never for hidden ones. A Zarr store
counts as one file. A name's *shape* is the name with its digits blanked out, so that the files of
one series have one shape.

A ``Site`` is a URL's fsspec file system and the path within it. Its ``call`` retries on failure.
``locations.redact`` strips a URL of its credentials and of any query.
"""

import glob
import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from teraeof.errors import InputError
from teraeof.sources import locations
from teraeof.sources.account import Account
from teraeof.sources.archives import formats
from teraeof.sources.archives.formats import Format
from teraeof.sources.archives.versions import drop_old_versions_and_links, get_shape
from teraeof.sources.files import SourceFile
from teraeof.sources.locations import Location, Site, StorageOptions

# The details in a store's listing that change when a file does. Each store has some of them.
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "created")
_STORE_MARKERS = {"zarr.json", ".zgroup", ".zmetadata"}  # files at the top of a Zarr store
_RESULT_MARKER = ".teraeof"
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".z", ".zip", ".tar", ".tgz")
_FILES_TO_SNIFF = 3  # of each shape of name
_ABSENT = -1  # the size of what a broken link points to


class Listing(NamedTuple):
    """A source's data files in the user's order, each with its format."""

    files: list[SourceFile]
    formats: list[Format | None]  # None for a file that the user named, and whose name says nothing


class _Found(NamedTuple):
    """A file or a store that a source stands for."""

    file: SourceFile
    format: Format | None  # as far as its name tells
    is_in_folder: bool  # and so was not named or matched by the user


def is_glob(url: str) -> bool:
    """Return whether a URL has * or [ in its path. A ? does not count: it may begin a query."""
    _, _, host_and_path = locations.redact(url).partition("://")
    _, _, path = host_and_path.partition("/")
    return "*" in path or "[" in path


def expand_local_path(location: Location) -> list[str]:
    """Return a local path itself, or else what it matches as a glob. Raise if there is nothing."""
    _, path = locations.filesystem(location)
    if os.path.exists(path):
        return [path]
    if os.path.islink(path):
        raise _broken_link_error(path)
    matches = sorted(glob.glob(path, recursive=True))
    if not matches:
        raise InputError(f"There is no file or store at {location}. Check the path.")
    return matches


def list_files(
    sources: Sequence[Location], options: StorageOptions, account: Account, dated_by_name: bool
) -> Listing:
    """Return the data files that some paths, globs and folders stand for, each once.

    The others go into the ``account``. If the files are ``dated_by_name``, links to one file count
    once for each name that they have.
    """
    format_by_file: dict[SourceFile, Format | None] = {}
    named: set[SourceFile] = set()
    for source in sources:
        if locations.is_remote(source):
            found = _find_remote(str(source), options)
        else:
            found = _find_local(source)
        account.names.update(one.file.name for one in found)

        is_named = len(found) == 1 and not found[0].is_in_folder and found[0].file.size != _ABSENT
        chosen = found if is_named else _choose_data_files(found, account)
        named.update(one.file for one in found if is_named)
        format_by_file |= {one.file: one.format for one in chosen}

    for file in format_by_file:  # one source may name what another has passed over
        account.reasons.pop(file.name, None)
    files = drop_old_versions_and_links(list(format_by_file), named, account, dated_by_name)
    return Listing(files, [format_by_file[file] for file in files])


def _find_local(location: Location) -> list[_Found]:
    """Return all that a local path, glob or folder stands for."""
    found = {}
    for path in expand_local_path(location):
        if os.path.isdir(path) and not _is_store(path):
            for inner_path in _walk(path.rstrip("/") or "/", parents=frozenset()):
                if inner_path not in found:
                    found[inner_path] = _describe_local(inner_path, is_in_folder=True)
        elif not any(str(parent) in found for parent in _list_parents(path)):  # within a store
            found[path] = _describe_local(path, is_in_folder=False)
    return list(found.values())


def _list_parents(path: str) -> Iterator[str]:
    """Yield the folders that a path lies in, nearest first."""
    while (parent := posixpath.dirname(path)) != path and parent:
        yield parent
        path = parent


def _is_store(folder: str) -> bool:
    """Return whether a local folder is a Zarr store."""
    return any(os.path.exists(os.path.join(folder, marker)) for marker in _STORE_MARKERS)


def _walk(folder: str, parents: frozenset[str]) -> Iterator[str]:
    """Yield the files and stores below a folder, in order. ``parents`` stop a circle of links."""
    real_folder = os.path.realpath(folder)
    if real_folder in parents:
        return
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    except PermissionError:
        if os.path.basename(folder) == "lost+found":  # which every disk has, and nobody may read
            return
        raise InputError(
            f"There is no permission to list {folder}, which may hold data. Get that, or name the "
            "other files by a glob."
        ) from None

    for entry in entries:
        if entry.name.startswith("."):
            continue
        if os.path.isdir(entry) and not _is_store(entry.path):
            yield from _walk(entry.path, parents | {real_folder})
        else:
            yield entry.path


def _describe_local(path: str, is_in_folder: bool) -> _Found:
    """Return a local file, store or broken link."""
    try:
        file = SourceFile.on_disk(path)
    except OSError:
        return _Found(SourceFile(None, path, _ABSENT, ""), formats.by_name(path), is_in_folder)

    if os.path.isdir(path):
        is_result = os.path.exists(os.path.join(path, _RESULT_MARKER))
        return _Found(file, "no data" if is_result and is_in_folder else "Zarr", is_in_folder)
    if not os.path.isfile(path):  # such as a pipe, which would block a read
        return _Found(file, "no data", is_in_folder)
    return _Found(file, formats.by_name(path, is_in_folder), is_in_folder)


def _find_remote(url: str, options: StorageOptions) -> list[_Found]:
    """Return all that the URL of a file, a glob or a folder stands for."""
    site = Site(url, options)
    is_in_folder = False
    if is_glob(url):
        listing = site.call(site.system.glob, site.path, detail=True)
    elif formats.by_name(url) == "Zarr":
        return [_Found(SourceFile(site.system, site.path, 0, ""), "Zarr", is_in_folder)]
    elif formats.by_name(url) not in (None, "no data"):
        listing = {site.path: site.call(site.system.info, site.path)}
    else:
        listing = site.describe_files()
        is_in_folder = list(listing) != [site.path]

    stores = {posixpath.dirname(path) for path in listing if _get_name(path) in _STORE_MARKERS}
    results = {posixpath.dirname(path) for path in listing if _get_name(path) == _RESULT_MARKER}
    stores |= {path for path in listing if path.endswith(".zarr")}

    found = []
    for path in sorted({*listing, *stores}):
        is_hidden = is_in_folder and "/." in path[len(site.path) :]
        if is_hidden or not stores.isdisjoint(_list_parents(path)):
            continue
        if path in stores:
            store = SourceFile(site.system, path, 0, "")
            found.append(_Found(store, "no data" if path in results else "Zarr", is_in_folder))
        elif listing[path]["type"] == "file":
            its_format = formats.by_name(path, is_in_folder)
            file = _describe_remote(site, path, listing[path], needs_size=its_format == "netCDF")
            found.append(_Found(file, its_format, is_in_folder))
    return found


def _describe_remote(
    site: Site, path: str, details: dict[str, Any], needs_size: bool
) -> SourceFile:
    """Return a remote file, from fsspec's details of it."""
    if not details.get("size"):  # the listing of a web page gives no sizes
        try:
            details = site.call(site.system.info, path)
        except FileNotFoundError:
            if needs_size:
                raise
    version = " ".join(str(details[key]) for key in _VERSION_KEYS if details.get(key))
    return SourceFile(site.system, path, details.get("size") or 0, version)


def _get_name(path: str) -> str:
    """Return a path without its folder."""
    return posixpath.basename(path)


def _choose_data_files(found: list[_Found], account: Account) -> list[_Found]:
    """Return the data files among all that one folder or glob holds, and account for the others.

    They are all of one format. Within a folder, files whose names show that format come before any
    that only begin like it, such as unfinished downloads.
    """
    named_formats = {one.format for one in found}
    sniffed = _sniff_unknown(found)
    all_formats = named_formats | set(sniffed.values())
    best = next((one for one in formats.BY_PREFERENCE if one in all_formats), None)

    chosen: list[_Found] = []
    others: list[_Found] = []
    for one in found:
        its_format = one.format or sniffed.get(get_shape(one.file.path))
        is_named_unlike = one.format is None and one.is_in_folder and best in named_formats
        is_chosen = best is not None and its_format == best and not is_named_unlike
        (chosen if is_chosen else others).append(one._replace(format=its_format))

    for one in chosen:
        if one.file.size == _ABSENT:
            raise _broken_link_error(one.file.path)
    _account_for_others(others, chosen, account)
    return chosen


def _sniff_unknown(found: list[_Found]) -> dict[str, Format]:
    """Return the format of each shape of name that tells none, by its first files' bytes."""
    files_by_shape = defaultdict(list)
    for one in found:
        if one.format is None and one.file.size > 0:
            files_by_shape[get_shape(one.file.path)].append(one.file)

    sniffed = {}
    for shape, files in files_by_shape.items():
        its_format = next(filter(None, map(formats.by_content, files[:_FILES_TO_SNIFF])), None)
        if its_format is not None:
            sniffed[shape] = its_format
    return sniffed


def _account_for_others(others: list[_Found], chosen: list[_Found], account: Account) -> None:
    """Set aside the files that were not chosen, with a warning for any that may be missed."""
    chosen_paths = {one.file.path for one in chosen}
    chosen_stems = {posixpath.splitext(path)[0] for path in chosen_paths}
    names = defaultdict[tuple[str, str | None], list[str]](list)  # by reason and remedy
    for one in others:
        stem = re.sub(r"(~|\.[^./]*)$", "", one.file.path)
        is_backup = stem in chosen_paths
        reason, remedy = "no data", None
        if one.file.size == _ABSENT:
            reason = "a broken link"
            remedy = None if one.format == "no data" else "Mend or remove it."
        elif one.format in formats.BY_PREFERENCE and chosen:
            reason = f"{one.format}, named unlike the {chosen[0].format} files"
            if one.format != "CSV" and not is_backup:
                remedy = "To use them too, pass a list of all the files, in Python."
        elif one.file.path.lower().endswith(_PACKED_SUFFIXES):
            reason = "compressed"
            if stem not in chosen_stems and not is_backup:
                remedy = "To use them too, unpack them."
        names[reason, remedy].append(one.file.name)

    for (reason, remedy), its_names in names.items():
        account.set_aside(its_names, reason, remedy)


def _broken_link_error(path: str) -> InputError:
    """Return the error for a link whose target is gone."""
    return InputError(
        f"{path} is a link to {os.readlink(path)}, which is not there. Mend the link, or remove it "
        "to go without those data."
    )
