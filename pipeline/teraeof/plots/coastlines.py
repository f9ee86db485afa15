"""The world's coasts, from Natural Earth (public domain) by way of tools/make_coastlines.py."""

import functools
from importlib import resources

import numpy as np

from teraeof.arrays import Array


@functools.cache
def coastlines(fine: bool) -> Array:
    """Longitudes and latitudes at 1:50 or 1:110 million, with a row of NaN between the lines."""
    with resources.files(__package__).joinpath("coastlines.npz").open("rb") as file:
        hundredths = np.load(file)["fine" if fine else "coarse"]
    return np.where(hundredths == np.iinfo(np.int16).max, np.nan, hundredths / 100)
