"""ERA5's ``expver``, which keeps final and preliminary data apart along a dimension.

Each date has values under only one experiment version: 1 once it is final, and 5 until then.
"""

from contextlib import suppress

import numpy as np
import xarray as xr

from teraeof.errors import InputError
from teraeof.sources.archives.interest import ArchiveSelection
from teraeof.sources.archives.stacking import merge_lazily

_DIM = "expver"
_FINAL_THEN_PRELIMINARY = {1, 5}


def merge_experiments(dataset: xr.Dataset, interest: ArchiveSelection) -> xr.Dataset:
    """Return a dataset without that dimension: with final values, and preliminary ones after."""
    if _DIM not in dataset.indexes:
        return dataset
    texts = [str(label).strip("b'") for label in dataset[_DIM].values]
    if not all(text.isdigit() and int(text) in _FINAL_THEN_PRELIMINARY for text in texts):
        return dataset  # they are different experiments

    order = np.argsort([int(text) for text in texts]).tolist()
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
