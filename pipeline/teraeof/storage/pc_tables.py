"""Principal components (PCs) and other indices as CSV tables."""

import csv
import io
from collections.abc import Hashable
from itertools import product

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import labels as time_labels
from teraeof.errors import InputError
from teraeof.sources import locations
from teraeof.sources.locations import Location
from teraeof.storage import store
from teraeof.storage.encoding import to_json_types

_OUR_COLUMNS = ("pc1", "pc1_real", "reference_variance_fraction")  # each table of ours has one
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet may run a cell that begins so
_MAX_HEADER_CHARACTERS = 10**6


def as_text(label: object) -> str:
    """Return a label as the text of a cell, which a spreadsheet will not run as a formula."""
    if not isinstance(label, str):
        return time_labels.format_label(label)
    if label.startswith(_FORMULA_STARTS):
        return f"'{label}"
    return label


def labels_along(samples: xr.DataArray, dim: Hashable) -> Array:
    """Return a dimension's labels or, if it has none (WRF's Time), the dates that lie along it."""
    if dim in samples.coords:
        return samples[dim].values
    return time_labels.find_time_labels(samples, (str(dim),)).values


def tabulate_pcs(pcs: xr.DataArray) -> list[list[str]]:
    """Return PCs as rows of text: a header, and then each sample's labels and values.

    Complex PCs have all their real parts first, and then the imaginary. Missing values are blank.
    """
    sample_dims = [dim for dim in pcs.dims if dim != "mode"]
    values = pcs.transpose(*sample_dims, "mode").values.reshape(-1, pcs.sizes["mode"])
    mode_labels = to_json_types(pcs["mode"].values)  # as plain Python values
    pc_names = [f"pc{mode}" for mode in mode_labels]
    if np.iscomplexobj(values):
        values = np.hstack([values.real, values.imag])
        pc_names = [f"{name}_{part}" for part in ("real", "imaginary") for name in pc_names]

    dim_names = [as_text(str(dim)) for dim in sample_dims]
    labels_by_dim = [
        time_labels.spell_alike([as_text(label) for label in labels_along(pcs, dim)])
        for dim in sample_dims
    ]
    rows = [dim_names + pc_names]
    for labels, sample_values in zip(product(*labels_by_dim), values.tolist(), strict=True):
        texts = ["" if np.isnan(value) else repr(value) for value in sample_values]
        rows.append([*labels, *texts])
    return rows


def read_rows(path: str) -> list[list[str]]:
    """Return the rows of a CSV file as text, without the empty ones."""
    with open(path, encoding="utf-8-sig", errors="replace", newline="") as file:
        return [row for row in csv.reader(file) if row]


def _is_our_table(path: str) -> bool:
    """Return whether a file's first line is the header of a table that teraeof wrote."""
    with open(path, encoding="utf-8-sig", errors="replace") as file:
        header = file.readline(_MAX_HEADER_CHARACTERS)
    return any(name.strip() in _OUR_COLUMNS for name in header.split(","))


def check_table(location: Location, overwrite: bool) -> None:
    """Raise unless a location is local, and is free or holds a table that may be replaced."""
    if locations.is_remote(location):
        raise InputError("CSV is written to a disk only. Give a local path, or a .zarr URL.")
    store.check_file(location, overwrite, is_ours=_is_our_table)


def write_rows(rows: list[list[str]], location: Location, overwrite: bool) -> None:
    """Write rows of text as a CSV file, which appears whole or not at all."""
    check_table(location, overwrite)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    with (
        store.replace_file(location) as draft,
        open(draft, "w", encoding="utf-8", newline="") as file,
    ):
        file.write(text.getvalue())
