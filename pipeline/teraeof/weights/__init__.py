"""Weightings: the metric W of Baldwin, Stephenson and Jolliffe (2009).

They combine by multiplication, with each other and with names, numbers and arrays::

    te.eof(wind, weights=te.weights.area() * te.weights.mass())
"""

from teraeof.weights.entries import counts, inverse_variance
from teraeof.weights.full import low_rank, matrix, prewhiten
from teraeof.weights.horizontal import area, coslat, mask, region, subgrid
from teraeof.weights.product import Weights, equal_variance, per_variable
from teraeof.weights.temporal import time
from teraeof.weights.vertical import angular_momentum, log_pressure, mass, thickness

__all__ = [  # noqa: RUF022
    "Weights",
    # By variable, and in time
    "equal_variance",
    "per_variable",
    "time",
    # Over the map
    "area",
    "coslat",
    "mask",
    "region",
    "subgrid",
    # By vertical level
    "angular_momentum",
    "log_pressure",
    "mass",
    "thickness",
    # For each value
    "counts",
    "inverse_variance",
    # Full matrices
    "low_rank",
    "matrix",
    "prewhiten",
]
