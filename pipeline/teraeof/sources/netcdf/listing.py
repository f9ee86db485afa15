"""The files that a folder, a glob or a list of paths stands for."""

import glob
import os
from collections.abc import Sequence
from typing import Any

from teraeof.errors import InputError
from teraeof.sources import locations
from teraeof.sources.locations import Location, Site, StorageOptions
from teraeof.sources.netcdf.index import File

SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf", ".h5")
_VERSIONS = ("ETag", "etag", "generation", "mtime", "LastModified", "created")


def is_named_netcdf(location: Location) -> bool:
    return locations.redact(location).lower().endswith(SUFFIXES)


def is_glob(url: str) -> bool:
    return any(mark in locations.redact(url).partition("://")[2].partition("/")[2] for mark in "*[")


def local_paths(location: Location) -> list[str]:
    path = locations.filesystem(location)[1]
    paths = [path] if os.path.exists(path) else sorted(glob.glob(path, recursive=True))
    if not paths:
        raise InputError(f"There is no file or store at {location}. Check the path.")
    return paths


def files_at(sources: Sequence[Location], options: StorageOptions) -> list[File]:
    """Of a folder, those with a netCDF suffix at any depth, but none that is hidden."""
    found = (
        file
        for one in sources
        for file in (_remote(str(one), options) if locations.is_remote(one) else _local(one))
    )
    return list(dict.fromkeys(found))


def _local(location: Location) -> list[File]:
    paths = []
    for path in local_paths(location):
        within = (
            glob.glob(f"{glob.escape(path)}/**", recursive=True) if os.path.isdir(path) else None
        )
        paths += [path] if within is None else sorted(filter(is_named_netcdf, within))
    return [File.on_disk(path) for path in paths if os.path.isfile(path)]


def _remote(url: str, options: StorageOptions) -> list[File]:
    site = Site(url, options)
    listed: dict[str, Any]
    if is_glob(url):
        listed = site.call(site.system.glob, site.path, detail=True)
    elif is_named_netcdf(url):
        listed = {site.path: site.call(site.system.info, site.path)}
    else:
        within = site.call(site.system.find, site.path, detail=True).items()
        listed = {k: v for k, v in within if is_named_netcdf(k) and "/." not in k[len(site.path) :]}
    files = []
    for path, about in sorted(listed.items()):
        if about["type"] == "file":
            about = (
                about if about.get("size") else site.call(site.system.info, path)
            )  # a web page's links
            version = " ".join(str(about[key]) for key in _VERSIONS if about.get(key))
            files.append(File(site.system, path, about["size"], version))
    return files
