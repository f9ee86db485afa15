"""The files that a folder, a glob or a list of paths stands for, on a disk or in a store.

A ``Site`` is a URL's fsspec file system and the path within it. Its ``call`` retries on failure.
``locations.redact`` strips a URL of its credentials and of any query.
"""

import glob
import os
from collections.abc import Sequence
from typing import Any

from teraeof.errors import InputError
from teraeof.sources import locations
from teraeof.sources.locations import Location, Site, StorageOptions
from teraeof.sources.netcdf.index import NetCDFFile

_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf", ".h5")
# The details in a store's listing that change when a file does. Each store has some of them.
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "created")


def is_named_netcdf(location: Location) -> bool:
    """Return whether a path or a URL has one of netCDF's suffixes."""
    return locations.redact(location).lower().endswith(_SUFFIXES)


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
    matches = sorted(glob.glob(path, recursive=True))
    if not matches:
        raise InputError(f"There is no file or store at {location}. Check the path.")
    return matches


def list_files(sources: Sequence[Location], options: StorageOptions) -> list[NetCDFFile]:
    """Return the files that some paths, globs and folders stand for, each once.

    A folder stands for the files with a netCDF suffix at any depth, but for none that is hidden.
    """
    files = []
    for source in sources:
        if locations.is_remote(source):
            files += _list_remote_files(str(source), options)
        else:
            files += _list_local_files(source)
    return list(dict.fromkeys(files))


def _list_local_files(location: Location) -> list[NetCDFFile]:
    """Return the files that a local path, glob or folder stands for."""
    paths = []
    for path in expand_local_path(location):
        if os.path.isdir(path):
            contents = glob.glob(f"{glob.escape(path)}/**", recursive=True)
            paths += sorted(filter(is_named_netcdf, contents))
        else:
            paths.append(path)
    return [NetCDFFile.on_disk(path) for path in paths if os.path.isfile(path)]


def _list_remote_files(url: str, options: StorageOptions) -> list[NetCDFFile]:
    """Return the files that the URL of a file, a glob or a folder stands for."""
    site = Site(url, options)
    files = []
    for path, details in sorted(_fetch_listing(site, url).items()):
        if details["type"] != "file":
            continue
        if not details.get("size"):  # the listing of a web page gives no sizes
            details = site.call(site.system.info, path)
        version = " ".join(str(details[key]) for key in _VERSION_KEYS if details.get(key))
        files.append(NetCDFFile(site.system, path, details["size"], version))
    return files


def _fetch_listing(site: Site, url: str) -> dict[str, Any]:
    """Return fsspec's details of all that a URL stands for, by path."""
    if is_glob(url):
        return site.call(site.system.glob, site.path, detail=True)
    if is_named_netcdf(url):
        return {site.path: site.call(site.system.info, site.path)}

    listing = {}
    for path, details in site.call(site.system.find, site.path, detail=True).items():
        is_hidden = "/." in path[len(site.path) :]
        if is_named_netcdf(path) and not is_hidden:
            listing[path] = details
    return listing
