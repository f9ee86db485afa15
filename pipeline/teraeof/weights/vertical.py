"""Weightings by level."""

import re

import numpy as np
import xarray as xr

from teraeof.cf import axes
from teraeof.cf.geometry import areas, parametric
from teraeof.cf.units import is_like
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
    said = " ".join(axes.attribute(levels, key) for key in ("standard_name", "long_name", "units"))
    are_numbers = re.search(r"level[ _](number|index)|(model_level|level|layer)$", said.lower())
    is_counted = (levels % 1 == 0).all() and not _has_dimension(levels)
    if are_numbers and is_counted and not parametric.is_parametric(levels):
        raise _level_numbers(levels)
    return levels


def _has_dimension(levels: xr.DataArray) -> bool:
    return axes.is_pressure(levels) or is_like(axes.attribute(levels, "units"), "m")


def _level_numbers(levels: xr.DataArray) -> InputError:
    return InputError(
        f"{levels.name} holds the levels' numbers, which say nothing of their thickness. Pass that "
        "as a DataArray (weights=te.weights.area() * thickness), or give the levels their "
        "pressures or heights, with units."
    )


def _layers(part: Part, levels: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Centres, and thickness from CF bounds, else half-way to the neighbours and not past zero."""
    if parametric.is_parametric(levels):
        return parametric.layers(part.grid, levels, part.sample_dims)
    centres, bounds = levels.values.astype(float), areas.bounds_of(part.grid, levels)
    if bounds is None:
        bounds = areas.midpoint_bounds(centres).clip(
            0 if centres.min() >= 0 else -np.inf, 0 if centres.max() <= 0 < -centres.min() else None
        )
    thickness = np.abs(bounds[:, 1] - bounds[:, 0])
    return xr.DataArray(centres, dims=levels.dims), xr.DataArray(thickness, dims=levels.dims)


def _pressures(part: Part, dim: str | None) -> xr.DataArray:
    levels = _levels(part, dim)
    units = axes.attribute(levels, "units")
    if parametric.is_parametric(levels):
        are_pressures = parametric.gives_pressure(levels) or not levels.attrs.get("standard_name")
    elif axes.is_index(levels) and levels.size > 2:
        raise _level_numbers(levels)
    else:
        are_pressures = (not units or axes.is_pressure(levels)) and bool(levels.min() > 0)
    if not are_pressures:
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
    return of_cells("mass", lambda part: [_layers(part, _pressures(part, dim))[1]])


def log_pressure(dim: str | None = None) -> Weights:
    """Δp / p: each level's share of log-pressure height, which favours the stratosphere.

    Parameters
    ----------
    dim : str or None, default None
        The vertical coordinate, if it is not recognised by its attributes or its name.
    """

    def build(part: Part) -> list[xr.DataArray]:
        pressure, thickness = _layers(part, _pressures(part, dim))
        return [thickness / pressure]

    return of_cells("log-pressure", build)


def thickness(dim: str | None = None) -> Weights:
    """Layer thickness along a height or depth axis.

    Parameters
    ----------
    dim : str or None, default None
        The vertical coordinate, if it is not recognised by its attributes or its name.
    """
    return of_cells("thickness", lambda part: [_layers(part, _levels(part, dim))[1]])


def angular_momentum(dim: str | None = None) -> Weights:
    """cos²(latitude) × Δp, for zonal wind as relative angular momentum.

    Parameters
    ----------
    dim : str or None, default None
        The vertical coordinate, if it is not recognised by its attributes or its name.
    """
    return coslat(2) * mass(dim)
