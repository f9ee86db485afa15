"""Weightings over the map.

Each holds a function that is called later with a *part*: one variable of the data, whose ``grid``
is a dataset of its coordinates. The function returns arrays over that grid, whose product is the
weight of each cell.
"""

import numpy as np
import xarray as xr

from teraeof.cf import axes
from teraeof.cf.geometry import areas
from teraeof.errors import InputError
from teraeof.sources.field import Part
from teraeof.sources.selection import in_box
from teraeof.weights.product import Weights, cell_weighting


def area() -> Weights:
    """Weight each cell by its true area.

    Returns
    -------
    Weights
        The areas. Their product with any other weights of the cells is scaled to sum to 1 over the
        cells in use.
    """
    return cell_weighting("area", _area_factors, is_area=True)


def _area_factors(part: Part) -> list[xr.DataArray]:
    """Return arrays whose product is the area of each cell, or raise if the areas are unknown."""
    if part.areas is None:
        raise areas.unknown_area_error(part.name, part.grid)
    return part.areas.factors


def subgrid(exponent: float) -> Weights:
    """Weight each cell by a power of its area, to make up for variance lost within large cells.

    Parameters
    ----------
    exponent : float
        From 1, for fields that are smooth on the grid, to 2, for those with no spatial
        correlation.

    Returns
    -------
    Weights
        The powers of the areas, which are scaled to a sum of 1 as those of ``area`` are.
    """
    if not 1 <= exponent <= 2:
        raise InputError(f"The subgrid exponent lies between 1 and 2; {exponent} does not.")

    def build(part: Part) -> list[xr.DataArray]:
        return [factor**exponent for factor in _area_factors(part)]

    return cell_weighting(f"area^{exponent:g}", build, is_area=True)


def coslat(power: float = 1) -> Weights:
    """Weight each cell by cos(latitude), or a power of it. This is W itself, not its square root.

    Parameters
    ----------
    power : float, default 1
        The power of the cosine.

    Returns
    -------
    Weights
        The cosines as they are. Unlike areas, they are not scaled to a sum of 1.
    """

    def build(part: Part) -> list[xr.DataArray]:
        latitude = axes.find_axis(part.grid, "latitude")
        if latitude is None:
            raise InputError(
                f"{part.name} has no latitude coordinate among {list(part.grid.coords)}. "
                "Give one units='degrees_north', or pass the weights as an array."
            )
        cosines = np.cos(np.deg2rad(areas.read_latitudes(latitude)))
        return [xr.DataArray(cosines**power, dims=latitude.dims)]

    label = "coslat" if power == 1 else f"coslat^{power:g}"
    return cell_weighting(label, build)


def mask(keep: xr.DataArray) -> Weights:
    """Leave some cells out of the fit. They still get their values in the patterns.

    Parameters
    ----------
    keep : DataArray
        Over some or all of the grid's dimensions. NaN counts as false.

    Returns
    -------
    Weights
        1 where ``keep`` is true, and 0 elsewhere.
    """
    if not isinstance(keep, xr.DataArray):
        raise InputError("A mask must be a DataArray, so that its dimensions have names.")
    return cell_weighting("mask", lambda part: [keep.fillna(0) != 0])


def region(
    *,
    lat: tuple[float, float] | None = None,
    lon: tuple[float, float] | None = None,
    inside: float = 1.0,
    outside: float = 0.0,
) -> Weights:
    """Give one weight to the cells inside a box, and another to those outside.

    Parameters
    ----------
    lat, lon : (float, float) or None, default None
        The box's edges in degrees; None leaves that direction open. ``lon`` runs eastwards, across
        any meridian.
    inside : float, default 1
        The weight within the box.
    outside : float, default 0
        The weight elsewhere.

    Returns
    -------
    Weights
        The two weights, to multiply with others such as ``area()``.
    """

    def build(part: Part) -> list[xr.DataArray]:
        is_inside = in_box(part.grid, lat, lon)
        return [xr.where(is_inside, inside, outside)]

    return cell_weighting("region", build)
