"""Weightings by vertical level.

Each holds a function that is called later with a *part*: one variable of the data, whose ``grid``
is a dataset of its coordinates. A *parametric* vertical coordinate, such as hybrid sigma-pressure,
has a CF formula that gives each cell's pressure or height.
"""

import re
from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes
from teraeof.cf.geometry import areas, parametric
from teraeof.cf.units import has_units_like
from teraeof.errors import InputError, unknown_name_error
from teraeof.sources.field import Part
from teraeof.weights.horizontal import coslat
from teraeof.weights.product import Weights, cell_weighting

# How a coordinate's standard name, long name and units, in that order, say that it holds the
# levels' numbers. A bare "level" or "layer" counts only as the units, since names use it loosely.
_LEVEL_NUMBER_WORDS = re.compile(r"level[ _](number|index)|model[ _]level|(level|layer)$")


class _Layers(NamedTuple):
    """The layers that a vertical coordinate stands for, in units of pressure or of length."""

    centres: xr.DataArray
    thickness: xr.DataArray


def mass(dim: str | None = None) -> Weights:
    """Weight each pressure level by its share of the atmosphere's mass.

    Parameters
    ----------
    dim : str or None, default None
        The vertical coordinate, if it is not recognised by its attributes or its name.

    Returns
    -------
    Weights
        Δp, the thickness of each layer, in the axis's own units.
    """

    def build(part: Part) -> list[xr.DataArray]:
        layers = _layers_of(part, _find_pressure_levels(part, dim))
        return [layers.thickness]

    return cell_weighting("mass", build)


def log_pressure(dim: str | None = None) -> Weights:
    """Weight each level by its share of log-pressure height, which favours the stratosphere.

    Parameters
    ----------
    dim : str or None, default None
        The vertical coordinate, if it is not recognised by its attributes or its name.

    Returns
    -------
    Weights
        Δp / p, the thickness of each layer over its pressure.
    """

    def build(part: Part) -> list[xr.DataArray]:
        layers = _layers_of(part, _find_pressure_levels(part, dim))
        return [layers.thickness / layers.centres]

    return cell_weighting("log-pressure", build)


def thickness(dim: str | None = None) -> Weights:
    """Weight each level of a height or depth axis by the thickness of its layer.

    Parameters
    ----------
    dim : str or None, default None
        The vertical coordinate, if it is not recognised by its attributes or its name.

    Returns
    -------
    Weights
        Δz, in the axis's own units.
    """

    def build(part: Part) -> list[xr.DataArray]:
        layers = _layers_of(part, _find_levels(part, dim))
        return [layers.thickness]

    return cell_weighting("thickness", build)


def angular_momentum(dim: str | None = None) -> Weights:
    """Weight the zonal wind as relative angular momentum.

    Parameters
    ----------
    dim : str or None, default None
        The vertical coordinate, if it is not recognised by its attributes or its name.

    Returns
    -------
    Weights
        cos²(latitude) × Δp.
    """
    return coslat(power=2) * mass(dim)


def _find_levels(part: Part, dim: str | None) -> xr.DataArray:
    """Return a variable's vertical coordinate. Raise if it has none, or only level numbers."""
    levels: xr.DataArray | None
    if dim is None:
        levels = axes.find_axis(part.grid, "vertical")
    elif dim in part.grid.coords:
        levels = part.grid[dim]
    else:
        raise unknown_name_error("vertical coordinate", dim, part.grid.coords)

    if levels is None or levels.ndim != 1:
        raise InputError(
            f"{part.name} has no vertical axis among {list(part.grid.coords)}. Name it, as in "
            "weights.mass('level'), or pass the layers' weights as a DataArray."
        )
    if _are_level_numbers(levels):
        raise _level_numbers_error(levels)
    return levels


def _find_pressure_levels(part: Part, dim: str | None) -> xr.DataArray:
    """Return a variable's vertical coordinate, and raise unless it gives positive pressures."""
    levels = _find_levels(part, dim)
    units = axes.get_attribute(levels, "units")

    # Files often leave out what would settle this, and a user who asks for weights by pressure has
    # said what the levels are. So a formula without a standard name, or positive values without
    # units, count as pressures. The exception is three or more values that only count upwards:
    # those are level numbers, whereas one or two might be pressures by chance.
    if parametric.is_parametric(levels):  # a CF formula, such as p = a + b · surface pressure
        are_pressures = parametric.gives_pressure(levels) or not levels.attrs.get("standard_name")
    elif axes.is_index(levels) and levels.size > 2:  # 0, 1, 2, ... or 1, 2, 3, ..., with no units
        raise _level_numbers_error(levels)
    else:
        may_be_pressures = not units or axes.is_pressure(levels)
        are_pressures = may_be_pressures and bool(levels.min() > 0)

    if not are_pressures:
        raise InputError(
            f"{levels.name} (units {units or 'none'}) does not hold positive pressures. "
            "Use weights.thickness() for heights and depths."
        )
    return levels


def _are_level_numbers(levels: xr.DataArray) -> bool:
    """Return whether a coordinate says that it numbers the levels, and nothing contradicts it."""
    texts = [axes.get_attribute(levels, key) for key in ("standard_name", "long_name", "units")]
    says_so = _LEVEL_NUMBER_WORDS.search(" ".join(texts).lower()) is not None
    are_whole = bool((levels % 1 == 0).all())
    if not (says_so and are_whole):
        return False

    units = axes.get_attribute(levels, "units")
    has_physical_units = axes.is_pressure(levels) or has_units_like(units, "m")
    return not has_physical_units and not parametric.is_parametric(levels)


def _level_numbers_error(levels: xr.DataArray) -> InputError:
    """Return the error for a vertical coordinate that only numbers its levels."""
    return InputError(
        f"{levels.name} holds the levels' numbers, which say nothing of their thickness. Pass that "
        "as a DataArray (weights=te.weights.area() * thickness), or give the levels their "
        "pressures or heights, with units."
    )


def _layers_of(part: Part, levels: xr.DataArray) -> _Layers:
    """Return the layers, from the coordinate's formula, its CF bounds, or else its spacing."""
    if parametric.is_parametric(levels):
        # These may vary over the map too. A term that varies in time, such as the surface pressure,
        # enters by its mean over the samples.
        return _Layers(*parametric.compute_layers(part.grid, levels, part.sample_dims))

    centres = levels.values.astype(float)
    bounds = areas.get_bounds(part.grid, levels)  # levels × 2, or None if the data have none
    if bounds is None:
        bounds = _guess_layer_bounds(centres)
    distance_between_bounds = np.abs(bounds[:, 1] - bounds[:, 0])
    return _Layers(
        centres=xr.DataArray(centres, dims=levels.dims),
        thickness=xr.DataArray(distance_between_bounds, dims=levels.dims),
    )


def _guess_layer_bounds(centres: Array) -> Array:
    """Return each layer's two bounds, half-way to its neighbours.

    If all the levels lie on one side of zero, as pressures and depths do, no bound passes it.
    """
    bounds = areas.compute_midpoint_bounds(centres)
    if centres.min() >= 0:
        return bounds.clip(min=0)
    if centres.max() <= 0:
        return bounds.clip(max=0)
    return bounds
