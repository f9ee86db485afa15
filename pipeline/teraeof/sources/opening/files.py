"""Opening the files that a list, a glob or a folder stands for, in any format, as one dataset.

netCDF files that are laid out alike are joined by their indexes, which is fast. Any others are
opened one by one, tidied, and then joined.
"""

from collections.abc import Callable
from dataclasses import replace

import xarray as xr

from teraeof.cf.time.labels import decode_times
from teraeof.cf.variables import promote_coordinates
from teraeof.sources.archives import formats
from teraeof.sources.archives.experiments import merge_experiments
from teraeof.sources.archives.formats import Format
from teraeof.sources.archives.interest import ArchiveSelection
from teraeof.sources.archives.joining import join_datasets
from teraeof.sources.archives.listing import Listing
from teraeof.sources.files import SourceFile
from teraeof.sources.netcdf import undated
from teraeof.sources.netcdf.index import IndexRequest
from teraeof.sources.netcdf.opening import open_alike
from teraeof.sources.netcdf.single_file import open_file
from teraeof.sources.opening import grib
from teraeof.sources.opening.preprocessing import apply_preprocess


def open_files(
    listing: Listing,
    group: str,
    interest: ArchiveSelection,
    open_location: Callable[[str], xr.Dataset],
) -> xr.Dataset:
    """Return one group of the listed files as a lazy dataset. "" is the root group.

    ``open_location`` opens a Zarr store or a table, given its path or URL.
    """
    files = listing.files
    file_formats = _settle_formats(listing)
    if len(files) > 1 and set(file_formats) == {"netCDF"} and interest.preprocess is None:
        attempt = replace(interest, account=interest.account.copy())
        dataset = open_alike(files, group, attempt)
        if dataset is not None:
            interest.account.update(attempt.account)
            return dataset

    grib_files = [file for file, its in zip(files, file_formats, strict=True) if its == "GRIB"]
    grib_datasets = grib.open_each(grib_files, interest)
    datasets = {}
    for file, its_format in zip(files, file_formats, strict=True):
        if its_format == "GRIB":
            dataset = grib_datasets.get(file)
        elif its_format == "netCDF":
            dataset = open_file(file, IndexRequest(group))
        else:
            dataset = open_location(file.location)
        if dataset is not None:
            datasets[file.name] = _tidy(dataset, file, interest)

    if grib_files and len(grib_files) == len(files):
        joined = grib.join(datasets, interest)
    else:
        joined = join_datasets(datasets, interest)
    if any("opened_for" in dataset.encoding for dataset in grib_datasets.values()):
        joined.encoding["opened_for"] = interest.variable
    return joined


def _settle_formats(listing: Listing) -> list[Format | None]:
    """Return the format of each file; None for one that is left to be opened by its location.

    A name may mislead. So the first bytes are looked at of the first file with each suffix, and of
    any whose name says nothing.
    """
    corrected: dict[Format | None, Format | None] = {}
    settled: list[Format | None] = []
    for file, by_name in zip(listing.files, listing.formats, strict=True):
        if by_name in ("Zarr", "CSV") or file.path.lower().endswith(
            (".zip", ".json", ".parq", ".parquet")
        ):
            settled.append(None)
            continue
        if by_name not in corrected or by_name is None:
            is_certain = by_name == "netCDF" and file.system is not None  # which spares a request
            by_content = by_name if is_certain else formats.by_content(file)
            corrected[by_name] = by_content or ("GRIB" if by_name == "GRIB" else "netCDF")
        settled.append(corrected[by_name])
    return settled


def _tidy(dataset: xr.Dataset, file: SourceFile, interest: ArchiveSelection) -> xr.Dataset:
    """Return one file ready to be joined: after the user's function, and with its dates."""
    interest.account.take_entries(dataset.encoding)
    dataset = promote_coordinates(dataset)
    if interest.preprocess is not None:
        dataset = apply_preprocess(decode_times(dataset, interest.decode), file.name, interest)
    dataset = undated.with_file_date(dataset, file.name, interest)
    return merge_experiments(decode_times(dataset, interest.decode), interest)
