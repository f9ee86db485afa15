"""ERA5's ``expver``, which keeps final and preliminary data apart along a dimension.

Each date has values under only one experiment version: 1 once it is final, and 5 until then.
"""

from contextlib import suppress

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.sources.archives.dated_files import DatedFile, concatenate_labels
from teraeof.sources.archives.interest import ArchiveSelection
from teraeof.sources.archives.stacking import merge_lazily

_DIM = "expver"
_FINAL = 1
_PRELIMINARY = 5


def _read_versions(labels: Array) -> Array | None:
    """Return labels such as 1 or "0005" as numbers; None if they are of other experiments."""
    texts = [str(label).strip("b'") for label in labels.tolist()]
    if not all(text.isdigit() and int(text) in (_FINAL, _PRELIMINARY) for text in texts):
        return None
    return np.array(texts, int)


def find_superseded(files: list[DatedFile], keys: Array) -> Array | None:
    """Return which of the files' samples are preliminary, and are also there as final ones.

    Newer files have the version of each date as a coordinate. Return None if these do not.
    """
    numbers = _read_versions(concatenate_labels(files, _DIM)) if _DIM in files[0].labels else None
    if numbers is None:
        return None
    return (numbers == _PRELIMINARY) & np.isin(keys, keys[numbers == _FINAL])


def merge_experiments(dataset: xr.Dataset, interest: ArchiveSelection) -> xr.Dataset:
    """Return a dataset without that dimension: with final values, and preliminary ones after."""
    if _DIM not in dataset.indexes:
        return dataset
    numbers = _read_versions(dataset[_DIM].values)
    if numbers is None:
        return dataset

    order = np.argsort(numbers).tolist()
    merged = dataset.isel({_DIM: order[0]}, drop=True)
    for name, array in dataset.data_vars.items():
        if _DIM not in array.dims or array.dtype.kind not in "iuf" or len(order) == 1:
            continue
        versions = [array.variable.isel({_DIM: place}) for place in order]
        # A variable whose files do not fit together raises, and will do so again if it is used.
        with suppress(InputError):
            merged[name] = merge_lazily(versions, interest.allow_absent)
    interest.account.remarks.append("expver 1 and 5 merged")
    return merged
