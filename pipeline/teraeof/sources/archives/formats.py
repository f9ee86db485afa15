"""Telling a file's format, by its name or by its first bytes."""

from contextlib import suppress
from typing import Literal

from teraeof.sources import locations
from teraeof.sources.files import SourceFile
from teraeof.sources.locations import Location

Format = Literal["netCDF", "GRIB", "Zarr", "CSV", "no data"]

# Of a folder that holds several formats, the first of these is read.
BY_PREFERENCE: tuple[Format, ...] = ("netCDF", "GRIB", "Zarr", "CSV")

_SUFFIXES: dict[Format, tuple[str, ...]] = {
    "netCDF": (".nc", ".nc3", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5", ".he5"),
    "GRIB": (".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2"),
    "Zarr": (".zarr", ".zarr.zip"),
    "CSV": (".csv", ".tsv"),
    # What often lies beside data, and need not be looked into.
    "no data": (
        *(".md", ".log", ".pdf", ".html", ".xml", ".json", ".toml", ".yaml", ".png", ".jpg"),
        *(".idx", ".md5", ".sha256", ".py", ".ipynb", ".sh", ".npz"),
    ),
}
_NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_SEARCH_BYTES = 128  # a bulletin heading may come before the word GRIB
_GRIB_EDITIONS = (b"\x01", b"\x02")  # the eighth byte of a message


def by_name(location: Location, is_in_folder: bool = False) -> Format | None:
    """Return the format that a path or a URL has the suffix of, or None."""
    name = locations.redact(location).lower().rstrip("/")
    for its_format, suffixes in _SUFFIXES.items():
        if name.endswith(suffixes):
            return its_format
    if name.endswith(".txt"):  # a table if the user names it, and otherwise more likely a note
        return "no data" if is_in_folder else "CSV"
    return None


def by_content(file: SourceFile) -> Format | None:
    """Return "netCDF" or "GRIB" if a file begins like one, and otherwise None."""
    start = b""
    # A store's failure says nothing of the file, which must not be set aside for it.
    unreadable = OSError if file.system is None else FileNotFoundError
    with suppress(unreadable), file.open() as stream:
        start = stream.read(_SEARCH_BYTES)
    if start.startswith(_NETCDF_SIGNATURES):
        return "netCDF"
    _, word, rest = start.partition(b"GRIB")
    return "GRIB" if word and rest[3:4] in _GRIB_EDITIONS else None
