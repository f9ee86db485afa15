"""Dates that one file or one dataset repeats, as after joining records that overlap."""

import pandas as pd
import xarray as xr

from teraeof.sources.account import Account
from teraeof.sources.archives import duplicates
from teraeof.sources.archives.common_units import describe_form
from teraeof.sources.readers import as_index


def drop_repeated_dates(
    dataset: xr.Dataset, name: str, time_dim: str, choice: str | None, account: Account | None
) -> xr.Dataset:
    """Return a dataset with each date of the variable ``name`` once, in the order that they had.

    ``choice`` is the option ``duplicates``. Without it, copies are dropped only from a file, which
    has an ``account``, and only if they are equal. Any that are left are refused later, unless the
    selection leaves them out.
    """
    index = dataset.indexes.get(time_dim)
    if index is None or index.is_unique or (choice is None and account is None):
        return dataset
    keys, distinct = pd.factorize(index, use_na_sentinel=False)
    if len(distinct) == 1:  # the axis was never filled in
        return dataset

    variable = dataset[name].variable
    copies = duplicates.choose_copies(keys, choice)
    step = describe_form(name, variable).step
    if (
        choice is None
        and duplicates.find_unequal_copy(variable, time_dim, copies, step) is not None
    ):
        return dataset
    if account is not None:
        account.remarks.append(duplicates.describe_copies(variable, time_dim, copies, choice))
    return dataset.isel({time_dim: as_index(copies.kept)})
