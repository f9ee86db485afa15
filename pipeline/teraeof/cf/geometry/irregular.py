"""Areas of curvilinear and unstructured cells, some of whose positions or corners may be wrong.

Models leave positions *blank* over land: as NaN, as a fill value, or all at one place.
Corners are *wild* if they lie far from their cell, or enclose next to nothing. Such cells get their
areas from their neighbours. Points are unit vectors, as in ``sphere.py``, and are NaN where blank.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from teraeof.arrays import Array
from teraeof.cf.geometry import sphere

_MAX_COPIES = 6  # of one cell, in a halo or along a fold
_POLAR_LATITUDE = 89.999  # from which on many cells may truly coincide
_MAX_ANGLE = 1e3  # degrees; anything larger is a fill value
_MAX_SHARE_PAST_POLES = 0.01  # if more latitudes lie there, they are not in degrees at all
# A cell's reach is the distance to its furthest corner. These are limits on ratios to the usual.
_MAX_REACH = 3
_MIN_AREA = 0.02
_COMPARED_NEIGHBOURS = 25


class MendedAreas(NamedTuple):
    """The cells' areas on the unit sphere, and which of them are taken from their neighbours."""

    areas: Array
    is_mended: Array


def find_blank_positions(lat: Array, lon: Array) -> Array:
    """Return which of the cells' positions, in degrees, say nothing of where they are."""
    is_blank = ~((np.abs(lat) < _MAX_ANGLE) & (np.abs(lon) < _MAX_ANGLE))  # NaN too
    is_past_pole = ~is_blank & (np.abs(lat) > 180 - _POLAR_LATITUDE)
    if is_past_pole.mean() < _MAX_SHARE_PAST_POLES:
        is_blank |= is_past_pole

    places, distinct = pd.factorize(np.where(is_blank, 0, lat + 1j * np.nan_to_num(lon)).ravel())
    places = places.reshape(lat.shape)
    for place in np.flatnonzero(np.bincount(places[~is_blank]) > _MAX_COPIES)[:_MAX_COPIES]:
        its_lat, its_lon = distinct[place].real, distinct[place].imag
        is_there = places == place
        # A mesh may shrink to a point along one row or column, at a pole of its own.
        is_on_one_line = lat.ndim == 2 and min(is_there.any(0).sum(), is_there.any(1).sum()) == 1
        is_pole = is_on_one_line or abs(abs(its_lat) - 90) < 90 - _POLAR_LATITUDE
        if its_lat == its_lon or not is_pole:
            is_blank |= is_there
    return is_blank


def find_padding(lat: Array, lon: Array) -> Array:
    """Return which of the cells' corners, in degrees, only fill up a list for a longer polygon.

    They follow the third, and are fill values; or are (0, 0), in more cells than could meet there.
    """
    is_origin = (lat == 0) & (lon == 0)
    is_padding = ~(np.abs(lat) <= 180 - _POLAR_LATITUDE) | (
        is_origin & (is_origin.sum() > 2 * _MAX_COPIES)
    )
    is_padding[..., :3] = False
    return np.logical_and.accumulate(is_padding[..., ::-1], axis=-1)[..., ::-1]


def is_mesh(points: Array) -> bool:
    """Return whether some points are a mesh of rows and columns."""
    return points.ndim == 3 and min(points.shape[:2]) > 1 and sphere.is_mesh(points)


def estimate_mesh_areas(points: Array) -> MendedAreas:
    """Return the areas of a mesh's cells from their spacing."""
    points = _without_strays(points)
    areas = sphere.compute_mesh_areas(points)
    is_unknown = np.isnan(areas)
    if is_unknown.any():
        from scipy.ndimage import distance_transform_edt

        nearest = distance_transform_edt(is_unknown, return_distances=False, return_indices=True)
        areas = areas[tuple(nearest)]
    return MendedAreas(areas, is_mended=np.isnan(points[..., 0]))


def _without_strays(points: Array) -> Array:
    """Return a mesh with NaN for the points that lie far from all their neighbours."""
    return np.where(sphere.find_strays(points)[..., None], np.nan, points)


def compute_polygon_areas(corners: Array, points: Array) -> MendedAreas | None:
    """Return the areas within the cells' corners, or None if no cell has sound ones."""
    areas = sphere.compute_polygon_areas(corners)
    reach = np.fmax.reduce(np.linalg.norm(corners - points[..., None, :], axis=-1), axis=-1)

    if is_mesh(points):
        from_spacing = estimate_mesh_areas(points).areas
        diagonals = sphere.compute_mesh_diagonals(_without_strays(points))
        is_far = (reach > _MAX_REACH * diagonals / 2) & (areas > 2 * from_spacing)
        is_wild = (is_far & (from_spacing > 0)) | (areas < _MIN_AREA * from_spacing)
        return MendedAreas(np.where(is_wild, from_spacing, areas), is_wild)

    is_wild = _find_wild_among_neighbours(areas, reach, points)
    is_sound = ~is_wild & ~np.isnan(points[..., 0])
    if not is_wild.any():
        return MendedAreas(areas, is_wild)
    if not is_sound.any():
        return None
    return MendedAreas(_take_from_nearest(areas, points, is_wild, is_sound), is_wild)


def _find_wild_among_neighbours(areas: Array, reach: Array, points: Array) -> Array:
    """Return which of a list's cells have no area, or reach much further than those around."""
    is_wild = ~(areas > 0)
    is_placed = ~is_wild & ~np.isnan(reach)
    if not is_placed.any():
        return is_wild
    is_suspect = is_placed & (reach > _MAX_REACH * np.median(reach[is_placed]))
    if not is_suspect.any():  # as is usual, and then no search is needed
        return is_wild

    from scipy.spatial import cKDTree

    n_neighbours = min(_COMPARED_NEIGHBOURS, int(is_placed.sum()))
    _, neighbours = cKDTree(points[is_placed]).query(points[is_suspect], k=n_neighbours)
    usual_reach = np.median(reach[is_placed][neighbours], axis=1)
    is_wild[is_suspect] = reach[is_suspect] > _MAX_REACH * usual_reach
    return is_wild


def _take_from_nearest(areas: Array, points: Array, is_wanted: Array, is_sound: Array) -> Array:
    """Return the areas with the wanted ones from the nearest sound cell, or else as the median."""
    from scipy.spatial import cKDTree

    mended = np.where(is_wanted, np.median(areas[is_sound]), areas)
    is_placed = is_wanted & ~np.isnan(points[..., 0])
    _, nearest = cKDTree(points[is_sound]).query(points[is_placed])
    mended[is_placed] = areas[is_sound][nearest]
    return mended


def compute_voronoi_areas(points: Array) -> MendedAreas | None:
    """Return the area of each point's Voronoi cell, or None unless the points cover the globe."""
    is_blank = np.isnan(points[..., 0])
    placed_areas = sphere.compute_voronoi_areas(points[~is_blank])
    if placed_areas is None:
        return None
    areas = np.full(is_blank.shape, np.median(placed_areas))
    areas[~is_blank] = placed_areas
    return MendedAreas(areas, is_blank)
