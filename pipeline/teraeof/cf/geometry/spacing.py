"""Comparing the areas that a grid states with those that the spacing of its cells implies."""

import math

import numpy as np
import xarray as xr

from teraeof.cf import axes
from teraeof.cf.geometry import areas, irregular, mappings, sphere

# Stated areas may be smaller than the spacing implies, as on a coast. So the ratio of the two is
# taken to be usual at its upper quartile.
_USUAL_QUANTILE = 0.75
_MAX_RATIO = 2.5  # to the usual
_MAX_RATIO_IN_LIST = 8  # where the spacing is known only roughly
# Beyond so many cells the comparison takes seconds, and is made only if some areas stand out.
_MAX_COMPARED_CELLS = 200_000
_OUTSTANDING = 4  # times the median area


def find_oversized_cells(grid: xr.Dataset, stated: areas.Areas) -> xr.DataArray | None:
    """Return which cells have far larger areas than their neighbours leave room for; or None."""
    lat = axes.find_axis(grid, "latitude")
    lon = axes.find_axis(grid, "longitude")
    from_centres = (areas.LATITUDES_SOURCE, areas.MESH_SOURCE, areas.VORONOI_SOURCE)
    if lat is None or lon is None or stated.source in from_centres:
        return None
    if mappings.is_made_from_mapping(lat) and not grid.attrs.get("cell_measures"):
        return None
    dims = tuple(dict.fromkeys((*lat.dims, *lon.dims)))
    if set(dims) != {dim for factor in stated.factors for dim in factor.dims}:
        return None

    if math.prod(grid.sizes[dim] for dim in dims) > _MAX_COMPARED_CELLS:
        spreads = [_measure_spread(factor) for factor in stated.factors]
        if math.prod(spreads) < _OUTSTANDING:
            return None

    implied = _estimate_from_spacing(lat, lon)
    if implied is None:
        return None
    product = math.prod((factor.variable for factor in stated.factors), start=xr.Variable((), 1.0))
    stated_areas = product.transpose(*dims).values
    implied_areas = implied.transpose(*dims).values

    is_compared = (stated_areas > 0) & (implied_areas > 0)
    if not is_compared.any():
        return None
    ratios = np.divide(
        stated_areas, implied_areas, out=np.zeros(is_compared.shape), where=is_compared
    )
    limit = _MAX_RATIO_IN_LIST if len(dims) == 1 else _MAX_RATIO
    is_oversized = ratios > limit * np.quantile(ratios[is_compared], _USUAL_QUANTILE)
    return xr.DataArray(is_oversized, dims=dims) if is_oversized.any() else None


def _measure_spread(factor: xr.DataArray) -> float:
    """Return the largest of some areas over their median, leaving out zeros."""
    positive = factor.values[factor.values > 0]
    return float(positive.max() / np.median(positive)) if positive.size else 1.0


def _estimate_from_spacing(lat: xr.DataArray, lon: xr.DataArray) -> xr.Variable | None:
    """Return the cells' areas, up to a constant, from their centres alone; or None."""
    if set(lat.dims) != set(lon.dims):
        bare = xr.Dataset(coords={one.name: one.variable for one in (lat, lon)})
        regular = areas.compute_cell_areas(bare) if lat.ndim == lon.ndim == 1 else None
        return (
            None if regular is None else regular.factors[0].variable * regular.factors[1].variable
        )

    points = areas.read_points(lat, lon.transpose(*lat.dims))
    if irregular.is_mesh(points):
        return xr.Variable(lat.dims, irregular.estimate_mesh_areas(points).areas)
    if np.isnan(points).all():
        return None
    return xr.Variable(lat.dims, sphere.estimate_neighbour_distances(points) ** 2)
