"""Files without a time axis that lie among an archive's, such as CMIP's file of cell areas."""

from collections.abc import Mapping

import xarray as xr

from teraeof.cf import axes
from teraeof.cf.geometry import same_grid
from teraeof.errors import InputError
from teraeof.sources.account import Account
from teraeof.sources.archives.checks import REMEDY


def check_has_no_field(name: str, side: xr.Dataset, fields: set[str], time: str) -> None:
    """Raise if a file that lacks the time axis holds one of the ``fields`` to analyse."""
    if fields & set(side.data_vars):
        raise InputError(
            f"{name} has no {time} axis, as the other files do. If its name has its date, pass "
            f"date_from= (--date-from). {REMEDY}"
        )


def merge_side_files(
    dataset: xr.Dataset, sides: Mapping[str, xr.Dataset], account: Account
) -> xr.Dataset:
    """Return a dataset with the cell measures and formula terms that it names from other files.

    ``sides`` are those files by name. The ones that give nothing are set aside.
    """
    if not sides:
        return dataset
    owners: dict[str, xr.DataArray] = {}  # for each absent variable, a field that it describes
    for field in axes.find_data_names(dataset):
        array = dataset[field]
        named = axes.find_referenced_names(array, keys=("cell_measures",))
        for coordinate in array.coords.values():
            named |= axes.find_referenced_names(coordinate, keys=("formula_terms",))
        owners |= dict.fromkeys(named - set(map(str, dataset.variables)), array)

    for file_name, side in sides.items():
        reason = "no time axis, and no variable names it"
        for name in owners.keys() & set(map(str, side.variables)):
            if name in dataset.variables:
                reason = f"another file gives {name}"
                continue
            try:
                aligned = same_grid.align_to_grid(side[name].load(), owners[name], name)
            except InputError:
                reason = f"its {name} is on another grid"
                continue
            dataset = dataset.assign({name: aligned.variable})
            reason = ""
        if reason:
            account.set_aside([file_name], reason)
    return dataset
