"""Opening netCDF files: one alone, or many by their indexes.

Our reader looks up the byte offset of each chunk, and then reads those bytes directly. That avoids
the netCDF library's global lock, works on object stores, and leaves no file open.

Throughout, ``interest`` names the variable and the period that are wanted, and ``interest.decode``
turns stored times into dates.
"""

from collections.abc import Sequence
from functools import cache

import xarray as xr

from teraeof.cf.time.labels import decode_times
from teraeof.sources.archives.interest import ArchiveSelection
from teraeof.sources.archives.starts import open_hindcast
from teraeof.sources.netcdf import undated
from teraeof.sources.netcdf.archive import UnlikeFilesError, open_archive
from teraeof.sources.netcdf.index import IndexRequest, NetCDFFile
from teraeof.sources.netcdf.single_file import open_file


def open_alike(
    files: Sequence[NetCDFFile], group: str, interest: ArchiveSelection
) -> xr.Dataset | None:
    """Return one group of several files as a lazy dataset, if they are all laid out alike.

    Return None if they must be opened one by one to be joined. "" is the root group.
    """

    @cache
    def open_numbered(number: int) -> xr.Dataset:
        return open_file(files[number], IndexRequest(group))

    def open_dated(number: int) -> xr.Dataset:
        dataset = undated.with_file_date(open_numbered(number), files[number].name, interest)
        return decode_times(dataset, interest.decode)

    hindcast = open_hindcast([file.name for file in files], open_dated, interest)
    if hindcast is not None:
        return hindcast
    date_from = undated.choose_date_from(open_numbered(0), interest)
    try:
        return open_archive(files, group, interest, date_from)
    except UnlikeFilesError:
        return None
