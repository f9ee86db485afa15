"""HEALPix grids (Górski et al. 2005): cells of equal area, whose number gives their position."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array

_MOST_PLACED = 12 * 4**11  # cells; the positions of more would strain the client


def attributes_of(labelled: xr.DataArray | xr.Dataset) -> Mapping[Any, Any] | None:
    """Those of the coordinate that declares the grid, if one does."""
    for coordinate in labelled.coords.values():
        attrs = coordinate.attrs
        if str(attrs.get("grid_mapping_name", attrs.get("grid_name"))).lower() == "healpix":
            return None if "uniq" in _scheme(attrs) else attrs  # which mixes sizes
    return None


def _scheme(attrs: Mapping[Any, Any]) -> str:
    return str(attrs.get("indexing_scheme", attrs.get("healpix_order", ""))).lower()


def _nside(attrs: Mapping[Any, Any]) -> int:
    level = attrs.get("refinement_level", attrs.get("level"))
    return int(attrs.get("healpix_nside", 0)) if level is None else 2 ** int(level)


def cell_dimension(labelled: xr.DataArray | xr.Dataset, space: list[str]) -> str | None:
    """The one that is named like it, or else the longest."""
    if attributes_of(labelled) is None or not space:
        return None
    return max(space, key=lambda dim: (dim.startswith(("cell", "healpix")), labelled.sizes[dim]))


def with_positions(array: xr.DataArray, space: list[str]) -> xr.DataArray:
    """With ``lat`` and ``lon``, where the cells' numbers and their order are known."""
    attrs, dim = attributes_of(array), cell_dimension(array, space)
    if attrs is None or dim is None or {"lat", "lon"} & {*array.coords}:
        return array
    nside, size, scheme = _nside(attrs), array.sizes[dim], _scheme(attrs)[:4]
    along = [c for c in array.coords.values() if c.dims == (dim,) and c.dtype.kind in "iu"]
    numbers = along[0].values.astype(np.int64) if along else np.arange(size)
    is_known = (bool(along) or size == 12 * nside**2) and numbers.max() < 12 * nside**2
    if not is_known or scheme not in ("nest", "ring") or size > _MOST_PLACED:
        return array
    lat, lon = centres(numbers, nside, scheme == "nest")
    return array.assign_coords(
        lat=(dim, lat, {"units": "degrees_north"}), lon=(dim, lon, {"units": "degrees_east"})
    )


def centres(numbers: Array, nside: int, is_nested: bool) -> tuple[Array, Array]:
    """Latitudes and longitudes in degrees."""
    ring, lon = (_nested if is_nested else _in_rings)(numbers, nside)
    from_pole = np.minimum(ring, 4 * nside - ring) / nside
    sine = np.where(from_pole < 1, 1 - from_pole**2 / 3, 4 / 3 - 2 * from_pole / 3)
    return np.rad2deg(np.arcsin(sine)) * np.sign(2 * nside - ring), lon % 360


def _quarter(ring: Array, nside: int) -> Array:
    """The cells in a quarter of a ring. Rings count from 1 at the north pole."""
    return np.minimum(np.minimum(ring, 4 * nside - ring), nside)


def _in_rings(numbers: Array, nside: int) -> tuple[Array, Array]:
    rings = np.arange(1, 4 * nside)
    firsts = np.r_[0, np.cumsum(4 * _quarter(rings, nside))]
    ring = firsts.searchsorted(numbers, "right")
    quarter = _quarter(ring, nside)
    is_on_meridian = (quarter == nside) & ((ring - nside) % 2 == 1)
    return ring, 90 * (numbers - firsts[ring - 1] + 0.5 * ~is_on_meridian) / quarter


def _nested(numbers: Array, nside: int) -> tuple[Array, Array]:
    """Within each of twelve faces, the bits count alternately north-east and north-west."""
    face, within = np.divmod(numbers, nside**2)
    east, west = (
        sum(((within >> (2 * bit + odd)) & 1) << bit for bit in range(nside.bit_length()))
        for odd in (0, 1)
    )
    row, column = np.divmod(face, 4)
    ring = (row + 2) * nside - east - west - 1
    return ring, 90 * column + 45 * (row != 1) + 45 * (east - west) / _quarter(ring, nside)
