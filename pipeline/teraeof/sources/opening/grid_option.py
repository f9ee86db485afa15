"""The option ``grid``: opening that file, and giving a variable its positions, areas and mask."""

import os
from collections.abc import Callable
from functools import cache

import xarray as xr

from teraeof.cf import axes
from teraeof.cf.geometry import grid_files
from teraeof.errors import InputError, UnavailableError, warn
from teraeof.options import GRID_IN_MEMORY, Options
from teraeof.sources import locations
from teraeof.sources.opening.datasets import open_source

# From a dataset and the name of a variable in it, to the dataset with that variable's grid.
GridAttacher = Callable[[xr.Dataset, str], xr.Dataset]


def make_grid_attacher(options: Options, fitted: Options | None) -> GridAttacher:
    """Return a function that attaches the user's grid, or else that of an earlier fit, if any.

    Data that the fit's grid does not fit are left as they are, since they may be regridded.
    """
    is_given = options.grid is not None
    grid = options.grid if is_given or fitted is None else fitted.grid
    if grid is None:
        return lambda dataset, _: dataset
    grid_name = locations.redact(grid) if isinstance(grid, str | os.PathLike) else "the grid"

    @cache
    def open_grid() -> xr.Dataset | None:
        try:
            if isinstance(grid, str) and grid == GRID_IN_MEMORY:
                raise InputError("It was a Dataset, which a saved result does not keep.")
            return open_source(grid, options.storage_options)
        except InputError as error:
            if is_given or isinstance(error, UnavailableError):
                raise
            warn(f"The data are read without the fit's grid. {error} To use it, pass it as grid=.")
            return None

    def attach(dataset: xr.Dataset, name: str) -> xr.Dataset:
        if name not in dataset.data_vars:
            fields = axes.find_data_names(dataset)
            if len(fields) != 1:
                return dataset
            (name,) = fields

        opened_grid = open_grid()
        if opened_grid is None:
            return dataset
        try:
            return grid_files.attach_grid(dataset, name, opened_grid, grid_name)
        except InputError:
            if is_given:
                raise
            return dataset

    return attach
