"""The world's coasts, from Natural Earth (public domain) by way of tools/make_coastlines.py."""

import functools
from importlib import resources

import numpy as np

from teraeof.arrays import Array

_LINE_BREAK = np.iinfo(np.int16).max  # the file's code for the end of a line


@functools.cache
def coastlines(fine: bool) -> Array:
    """Return rows of longitude and latitude in degrees, with a row of NaN between the lines.

    The scale is 1:50 million if ``fine``, and else 1:110 million. All callers share the array, so
    none may change it.
    """
    with resources.files(__package__).joinpath("coastlines.npz").open("rb") as file:
        hundredths_of_degrees = np.load(file)["fine" if fine else "coarse"]
    return np.where(hundredths_of_degrees == _LINE_BREAK, np.nan, hundredths_of_degrees / 100)
