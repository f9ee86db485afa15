"""Areas on the unit sphere: of polygons, of a mesh's cells, and around scattered points."""

import numpy as np

from teraeof.arrays import Array

_MOST_VORONOI = 2_000_000  # points, which take about a minute
_SAME_POINT = 3e-7  # two metres on the Earth, as far as float32 can be off


def unit_vectors(lat: Array, lon: Array) -> Array:
    lat, lon = np.deg2rad(lat), np.deg2rad(lon)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def polygon_areas(corners: Array) -> Array:
    """A fan of spherical triangles, each by Van Oosterom and Strackee's formula."""
    a, b, c = corners[..., :1, :], corners[..., 1:-1, :], corners[..., 2:, :]
    volume = (a * np.cross(b - a, c - a)).sum(-1)
    excess = 2 * np.arctan2(volume, 1 + (a * b + b * c + c * a).sum(-1))
    return np.abs(np.nansum(excess, -1))


def _length(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...k,...k", vectors, vectors))


def _steps_around(points: Array, axis: int) -> tuple[Array, Array]:
    """From the point before each, and to the one after. The ends have one step twice."""
    steps = np.diff(points, axis=axis)
    first, last = steps.take([0], axis), steps.take([-1], axis)
    return np.concatenate([first, steps], axis), np.concatenate([steps, last], axis)


def _spacing(points: Array, axis: int) -> Array:
    """The mean of the two steps; at a seam or a hole, the shorter alone."""
    before, after = _steps_around(points, axis)
    back, forth = _length(before)[..., None], _length(after)[..., None]
    before = np.where((back > 3 * forth) & (forth > 1e-9), after, before)
    after = np.where((forth > 3 * back) & (back > 1e-9), before, after)
    return (before + after) / 2


def mesh_areas(points: Array) -> Array:
    return _length(np.cross(_spacing(points, 0), _spacing(points, 1)))


def is_mesh(points: Array) -> bool:
    """Whether neighbours in the array are neighbours on the sphere, but for a few seams."""
    stride = max(1, len(points) // 300)
    rows = np.add.outer(np.arange(1, len(points) - 1, stride), np.arange(-1, 2))
    bands = points[None] if stride == 1 else points[rows]
    (up, down), (left, right) = _steps_around(bands, 1), _steps_around(bands, 2)
    lengths = [_length(one) for one in (up, down, left, right)]
    is_judged = np.min(lengths, 0) > 1e-9  # not at a pole, or where positions were left blank
    goes_on = [
        (first * second).sum(-1) > -0.2 * one * other
        for first, second, one, other in ((up, down, *lengths[:2]), (left, right, *lengths[2:]))
    ]
    crosses = _length(np.cross(down, right)) > 0.2 * lengths[1] * lengths[3]
    is_fine = (goes_on[0] & goes_on[1] & crosses)[is_judged]
    return bool(is_fine.size and is_fine.mean() > 0.85)


def voronoi_areas(points: Array) -> Array | None:
    """Points that coincide share one cell. None unless they cover the sphere fairly evenly."""
    from scipy.spatial import QhullError, SphericalVoronoi, cKDTree

    flat = points.reshape(-1, 3)
    if not 12 <= len(flat) <= _MOST_VORONOI or np.isnan(flat).any():
        return None
    pairs = cKDTree(flat).query_pairs(_SAME_POINT, output_type="ndarray")
    owner = np.arange(len(flat))
    np.minimum.at(owner, pairs[:, 1], pairs[:, 0])
    firsts, places, counts = np.unique(owner[owner], return_inverse=True, return_counts=True)
    try:
        diagram = SphericalVoronoi(flat[firsts], threshold=1e-9)
    except (ValueError, QhullError):
        return None
    reach = cKDTree(flat[firsts]).query(diagram.vertices)[0]
    if reach.max() > 4 * np.median(reach) or reach.max() > 0.7:  # a cell takes in the outside
        return None
    return (diagram.calculate_areas() / counts)[places].reshape(points.shape[:-1])


def reaches(points: Array) -> Array:
    """For each point of a mesh or a list, about the distance to its furthest direct neighbour."""
    from scipy.spatial import cKDTree

    if points.ndim == 3 and min(points.shape[:2]) > 2 and is_mesh(points):
        return np.hypot(_length(_spacing(points, 0)), _length(_spacing(points, 1)))
    flat, found = points.reshape(-1, 3), np.full(points.shape[:-1], np.nan)
    known = flat[places := np.flatnonzero(np.isfinite(flat).all(1))]
    found.flat[places] = cKDTree(known).query(known, [min(7, len(known))])[0][:, 0]
    return found
