"""HEALPix grids (Górski et al. 2005): cells of equal area, whose number gives their position.

The sphere has twelve faces of ``nside`` × ``nside`` cells. Their centres lie on 4 nside − 1 *rings*
of equal latitude, which count from 1 at the north pole. The cells are numbered either along the
rings ("ring"), or face by face and then by repeated quartering ("nested").
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array

_MAX_PLACED_CELLS = 12 * 4**11  # with more cells, their positions would take too much memory


def find_cell_dimension(labelled: xr.DataArray | xr.Dataset, space_dims: list[str]) -> str | None:
    """Return the dimension that numbers the HEALPix cells, or None if the grid is of another kind.

    That is the longest whose name begins with "cell" or "healpix", or else the longest of all.
    """
    if _find_grid_attributes(labelled) is None or not space_dims:
        return None
    return max(
        space_dims, key=lambda dim: (dim.startswith(("cell", "healpix")), labelled.sizes[dim])
    )


def attach_positions(array: xr.DataArray, space_dims: list[str]) -> xr.DataArray:
    """Return the array with ``lat`` and ``lon``, if it has HEALPix cells of known numbers."""
    attrs = _find_grid_attributes(array)
    dim = find_cell_dimension(array, space_dims)
    if attrs is None or dim is None or "lat" in array.coords or "lon" in array.coords:
        return array

    nside = _get_nside(attrs)
    scheme = _get_numbering_scheme(attrs)
    if not scheme.startswith(("nest", "ring")) or array.sizes[dim] > _MAX_PLACED_CELLS:
        return array
    n_cells_on_globe = 12 * nside**2  # 0 if nside is not known, so that no cell number is valid
    cell_numbers = _find_cell_numbers(array, dim, n_cells_on_globe)
    if cell_numbers is None or cell_numbers.max() >= n_cells_on_globe:
        return array

    lat, lon = compute_centres(cell_numbers, nside, is_nested=scheme.startswith("nest"))
    return array.assign_coords(
        lat=(dim, lat, {"units": "degrees_north"}), lon=(dim, lon, {"units": "degrees_east"})
    )


def _find_grid_attributes(labelled: xr.DataArray | xr.Dataset) -> Mapping[Any, Any] | None:
    """Return the attributes of the coordinate that declares a HEALPix grid, if one does."""
    for coordinate in labelled.coords.values():
        attrs = coordinate.attrs
        if str(attrs.get("grid_mapping_name", attrs.get("grid_name"))).lower() == "healpix":
            # The "nuniq" and "zuniq" schemes number cells of several refinement levels together.
            mixes_cell_sizes = "uniq" in _get_numbering_scheme(attrs)
            return None if mixes_cell_sizes else attrs
    return None


def _get_numbering_scheme(attrs: Mapping[Any, Any]) -> str:
    """Return how the cells are numbered, in lower case; "" if the attributes do not say."""
    return str(attrs.get("indexing_scheme", attrs.get("healpix_order", ""))).lower()


def _get_nside(attrs: Mapping[Any, Any]) -> int:
    """Return the number of cells along the side of a face; 0 if the attributes do not say."""
    refinement_level = attrs.get("refinement_level", attrs.get("level"))
    if refinement_level is None:
        return int(attrs.get("healpix_nside", 0))
    return 2 ** int(refinement_level)


def _find_cell_numbers(array: xr.DataArray, dim: str, n_cells_on_globe: int) -> Array | None:
    """Return the cells' numbers: an integer coordinate, or 0, 1, ... on a whole globe; or None."""
    for coordinate in array.coords.values():
        if coordinate.dims == (dim,) and coordinate.dtype.kind in "iu":
            return coordinate.values.astype(np.int64)
    if array.sizes[dim] == n_cells_on_globe:
        return np.arange(n_cells_on_globe)
    return None


def compute_centres(numbers: Array, nside: int, is_nested: bool) -> tuple[Array, Array]:
    """Return the latitudes and longitudes, in degrees, of the cells with those numbers.

    With t the ring's number from the nearer pole, divided by nside::

        |sin(latitude)| = 1 − t² / 3     in the polar caps, where t < 1
        |sin(latitude)| = (4 − 2 t) / 3  elsewhere
    """
    if is_nested:
        ring, lon = _locate_nested_cells(numbers, nside)
    else:
        ring, lon = _locate_ring_cells(numbers, nside)

    t = np.minimum(ring, 4 * nside - ring) / nside
    sine = np.where(t < 1, 1 - t**2 / 3, 4 / 3 - 2 * t / 3)
    hemisphere = np.sign(2 * nside - ring)  # the equator is ring 2 nside
    return np.rad2deg(np.arcsin(sine)) * hemisphere, lon % 360


def _count_cells_per_quadrant(ring: Array, nside: int) -> Array:
    """Return the number of cells in 90 degrees of each ring."""
    return np.minimum(np.minimum(ring, 4 * nside - ring), nside)


def _locate_ring_cells(numbers: Array, nside: int) -> tuple[Array, Array]:
    """Return the ring and the longitude of cells that are numbered along the rings."""
    all_rings = np.arange(1, 4 * nside)
    ring_starts = np.r_[0, np.cumsum(4 * _count_cells_per_quadrant(all_rings, nside))]
    ring = ring_starts.searchsorted(numbers, side="right")
    place_in_ring = numbers - ring_starts[ring - 1]

    # Between the polar caps, every other ring begins at 0°. All others begin half a cell east.
    cells_per_quadrant = _count_cells_per_quadrant(ring, nside)
    begins_on_meridian = (cells_per_quadrant == nside) & ((ring - nside) % 2 == 1)
    shift = np.where(begins_on_meridian, 0.0, 0.5)
    return ring, 90 * (place_in_ring + shift) / cells_per_quadrant


def _locate_nested_cells(numbers: Array, nside: int) -> tuple[Array, Array]:
    """Return the ring and the longitude of cells that are numbered in the nested scheme."""
    # Within a face, the bits alternately count steps north-east and north-west of its south corner.
    face, place_in_face = np.divmod(numbers, nside**2)
    north_east = _gather_even_bits(place_in_face, nside.bit_length())
    north_west = _gather_even_bits(place_in_face >> 1, nside.bit_length())

    # The faces lie in three rows of four. Those on the equator are centred on 0°, 90°, and so on.
    face_row, face_column = np.divmod(face, 4)
    face_lon = 90 * face_column + np.where(face_row == 1, 0, 45)

    # Each step north-east or north-west goes up one ring, and half a cell east or west.
    southernmost_ring = (face_row + 2) * nside - 1  # of the face
    ring = southernmost_ring - north_east - north_west
    return ring, face_lon + 45 * (north_east - north_west) / _count_cells_per_quadrant(ring, nside)


def _gather_even_bits(numbers: Array, n_bits: int) -> Array:
    """Return the integers whose ``n_bits`` bits are the bits 0, 2, 4, ... of those numbers."""
    gathered = np.zeros_like(numbers)
    for bit in range(n_bits):
        gathered += ((numbers >> (2 * bit)) & 1) << bit
    return gathered
