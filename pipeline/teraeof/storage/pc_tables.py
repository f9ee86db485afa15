"""PCs and other indices as CSV."""

import csv
import io
from collections.abc import Hashable
from itertools import product

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import times
from teraeof.errors import InputError
from teraeof.sources import locations
from teraeof.sources.locations import Location
from teraeof.storage import store
from teraeof.storage.encoding import plain

_OUR_COLUMNS = ("pc1", "pc1_real", "reference_variance_fraction")


def as_text(label: object) -> str:
    """Keep a spreadsheet from running a label as a formula."""
    if not isinstance(label, str):
        return times.label(label)
    return f"'{label}" if label.startswith(("=", "+", "-", "@", "\t", "\r")) else label


def labels_along(samples: xr.DataArray, dim: Hashable) -> Array:
    """A dimension without labels of its own, such as WRF's, goes by its dates."""
    return (
        samples[dim].values
        if dim in samples.coords
        else times.time_labels(samples, (str(dim),)).values
    )


def table(pcs: xr.DataArray) -> list[list[str]]:
    """A header, and a row for each sample."""
    dims = [dim for dim in pcs.dims if dim != "mode"]
    values = pcs.transpose(*dims, "mode").values.reshape(-1, pcs.sizes["mode"])
    names = [f"pc{mode}" for mode in plain(pcs["mode"].values)]
    if np.iscomplexobj(values):
        values = np.hstack([values.real, values.imag])
        names = [f"{name}_{part}" for part in ("real", "imaginary") for name in names]
    labels = [[as_text(label) for label in labels_along(pcs, dim)] for dim in dims]
    rows = [[*(as_text(str(dim)) for dim in dims), *names]]
    for place, row in zip(product(*labels), values.tolist(), strict=True):
        rows.append([*place, *("" if np.isnan(value) else repr(value) for value in row)])
    return rows


def read_rows(path: str) -> list[list[str]]:
    with open(path, encoding="utf-8-sig", errors="replace", newline="") as file:
        return [row for row in csv.reader(file) if row]


def _is_ours(path: str) -> bool:
    with open(path, encoding="utf-8-sig", errors="replace") as file:
        return any(name.strip() in _OUR_COLUMNS for name in file.readline(10**6).split(","))


def check_table(location: Location, overwrite: bool) -> None:
    if locations.is_remote(location):
        raise InputError("CSV is written to a disk only. Give a local path, or a .zarr URL.")
    store.check_file(location, overwrite, _is_ours)


def write_rows(rows: list[list[str]], location: Location, overwrite: bool) -> None:
    check_table(location, overwrite)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    with store.replacing(location) as draft, open(draft, "w", encoding="utf-8", newline="") as file:
        file.write(text.getvalue())
