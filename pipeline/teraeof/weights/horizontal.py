"""Weightings over the map."""

import numpy as np
import xarray as xr

from teraeof.cf import axes
from teraeof.cf.geometry import areas
from teraeof.errors import InputError
from teraeof.sources.field import Part
from teraeof.sources.selection import in_box
from teraeof.weights.product import Weights, of_cells


def _areas(part: Part) -> list[xr.DataArray]:
    if part.areas is None:
        raise areas.unknown_area(part.name)
    return part.areas.factors


def area() -> Weights:
    """True cell areas. The product of all cell weights is scaled to sum to 1 over those in use."""
    return of_cells("area", _areas, is_area=True)


def subgrid(exponent: float) -> Weights:
    """Area to a power, making up for variance lost within large cells.

    Parameters
    ----------
    exponent : float
        From 1, for fields that are smooth on the grid, to 2, for those with no spatial
        correlation.
    """
    if not 1 <= exponent <= 2:
        raise InputError(f"The subgrid exponent lies between 1 and 2; {exponent} does not.")
    label = f"area^{exponent:g}"
    return of_cells(label, lambda part: [a**exponent for a in _areas(part)], is_area=True)


def coslat(power: float = 1) -> Weights:
    """cos(latitude), or a power of it, as it is. This is W itself, not its square root.

    Parameters
    ----------
    power : float, default 1
        The power of the cosine.
    """

    def build(part: Part) -> list[xr.DataArray]:
        lat = axes.find(part.grid, "latitude")
        if lat is None:
            raise InputError(
                f"{part.name} has no latitude coordinate among {list(part.grid.coords)}. "
                "Give one units='degrees_north', or pass the weights as an array."
            )
        return [xr.DataArray(np.cos(np.deg2rad(areas.latitudes(lat))) ** power, dims=lat.dims)]

    return of_cells("coslat" if power == 1 else f"coslat^{power:g}", build)


def mask(keep: xr.DataArray) -> Weights:
    """Weight 1 where ``keep`` is true and 0 elsewhere. Masked cells still get their pattern.

    Parameters
    ----------
    keep : DataArray
        Over some or all of the grid's dimensions. NaN counts as false.
    """
    if not isinstance(keep, xr.DataArray):
        raise InputError("A mask must be a DataArray, so that its dimensions have names.")
    return of_cells("mask", lambda _: [keep.fillna(0) != 0])


def region(
    *,
    lat: tuple[float, float] | None = None,
    lon: tuple[float, float] | None = None,
    inside: float = 1.0,
    outside: float = 0.0,
) -> Weights:
    """One weight inside a box and another outside. ``lon`` runs eastwards, across any meridian.

    Parameters
    ----------
    lat, lon : (float, float) or None, default None
        The box's edges in degrees; None leaves that direction open.
    inside : float, default 1
        The weight within the box.
    outside : float, default 0
        The weight elsewhere.
    """
    return of_cells("region", lambda p: [xr.where(in_box(p.grid, lat, lon), inside, outside)])
