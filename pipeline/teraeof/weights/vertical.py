"""Weightings by level."""

import numpy as np
import xarray as xr

from teraeof.cf import areas, axes
from teraeof.errors import InputError, unknown
from teraeof.sources.field import Part
from teraeof.weights.horizontal import coslat
from teraeof.weights.product import Weights, of_cells


def _levels(part: Part, dim: str | None) -> xr.DataArray:
    if dim is not None and dim not in part.grid.coords:
        raise unknown("vertical coordinate", dim, part.grid.coords)
    levels = axes.find(part.grid, "vertical") if dim is None else part.grid[dim]
    if levels is None or levels.ndim != 1:
        raise InputError(
            f"{part.name} has no vertical axis among {list(part.grid.coords)}. Name it, as in "
            "weights.mass('level'), or pass the layers' weights as a DataArray."
        )
    return levels


def _layers(part: Part, levels: xr.DataArray) -> xr.DataArray:
    """Layer thickness from CF bounds, else half-way to the neighbours and not through zero."""
    bounds = areas.bounds_of(part.grid, levels)
    if bounds is None:
        centres = levels.values.astype(float)
        bounds = areas.midpoint_bounds(centres).clip(
            0 if centres.min() >= 0 else -np.inf, 0 if centres.max() <= 0 < -centres.min() else None
        )
    return xr.DataArray(np.abs(bounds[:, 1] - bounds[:, 0]), dims=levels.dims)


def _pressures(part: Part, dim: str | None) -> xr.DataArray:
    levels = _levels(part, dim)
    units = axes.attribute(levels, "units")
    if (units and units.lower() not in axes.PASCALS) or (levels.values <= 0).any():
        raise InputError(
            f"{levels.name} (units {units or 'none'}) does not hold positive pressures. "
            "Use weights.thickness() for heights and depths."
        )
    return levels


def mass(dim: str | None = None) -> Weights:
    """Δp: each level's share of the atmosphere's mass, in the axis's own units.

    Parameters
    ----------
    dim : str or None, default None
        The vertical coordinate, if it is not recognised by its attributes or its name.
    """
    return of_cells("mass", lambda part: [_layers(part, _pressures(part, dim))])


def log_pressure(dim: str | None = None) -> Weights:
    """Δp / p: each level's share of log-pressure height, which favours the stratosphere.

    Parameters
    ----------
    dim : str or None, default None
        The vertical coordinate, if it is not recognised by its attributes or its name.
    """

    def build(part: Part) -> list[xr.DataArray]:
        levels = _pressures(part, dim)
        return [_layers(part, levels) / levels.values]

    return of_cells("log-pressure", build)


def thickness(dim: str | None = None) -> Weights:
    """Layer thickness along a height or depth axis.

    Parameters
    ----------
    dim : str or None, default None
        The vertical coordinate, if it is not recognised by its attributes or its name.
    """
    return of_cells("thickness", lambda part: [_layers(part, _levels(part, dim))])


def angular_momentum(dim: str | None = None) -> Weights:
    """cos²(latitude) × Δp, for zonal wind as relative angular momentum.

    Parameters
    ----------
    dim : str or None, default None
        The vertical coordinate, if it is not recognised by its attributes or its name.
    """
    return coslat(2) * mass(dim)
