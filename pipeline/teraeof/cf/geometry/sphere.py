"""Areas on the unit sphere: of polygons, of a mesh's cells, and around scattered points.

Points are unit vectors, with x, y and z along the last axis. A *mesh* is an array of them, rows ×
columns × 3, in which neighbours in the array are neighbours on the sphere. A *step* is the vector
from one point to the next along a row or a column. A *seam* is a line of a mesh across which
neighbours in the array lie far apart.
"""

import numpy as np

from teraeof.arrays import Array

_MAX_VORONOI_POINTS = 2_000_000  # which take about a minute
_MIN_VORONOI_POINTS = 12
_SAME_POINT = 3e-7  # two metres on the Earth, as far as float32 can be off
_ZERO_STEP = 1e-9  # as at a pole, or where positions were left blank
_JUMP_RATIO = 3  # a step this many times as long as the next one crosses a seam or a hole
_STRAY_RATIO = 5  # a stray point is this many usual steps from its neighbours
_STRAY_TURN_COSINE = -0.9
_SAMPLED_ROWS = 300  # about how many rows of a large array are tested for being a mesh
_MIN_SMOOTH_SHARE = 0.85  # of a mesh's points; the others may lie on seams
_MIN_TURN_COSINE = -0.2  # a mesh's row or column turns by less than about 102° at a point
_MIN_CROSSING_SINE = 0.2  # a mesh's rows and columns cross at more than about 12°
_VORONOI_THRESHOLD = 1e-9  # SciPy refuses closer points; its default would refuse distinct ones
# Points cover the sphere if every Voronoi cell's corners are within both these limits of its point.
_MAX_CORNER_DISTANCE_RATIO = 4  # times the median of such distances
_MAX_CORNER_DISTANCE = 0.7  # a chord of about 41°
_DIRECT_NEIGHBOURS = 6  # of a point in a list, as among hexagons


def to_unit_vectors(lat: Array, lon: Array) -> Array:
    """Return the points at latitudes and longitudes in degrees, with a new last axis of x, y, z."""
    lat = np.deg2rad(lat)
    lon = np.deg2rad(lon)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def compute_polygon_areas(corners: Array) -> Array:
    """Return the areas of polygons whose corners are given as ... × corners × 3. NaN pads them.

    Each is cut into a fan of triangles a, b, c around its first corner. By Van Oosterom and
    Strackee's formula, a triangle's signed area E is given by::

        tan(E / 2) = a · (b × c) / (1 + a · b + b · c + c · a)
    """
    a = corners[..., :1, :]
    b = corners[..., 1:-1, :]
    c = corners[..., 2:, :]
    # This equals a · (b × c), and loses fewer digits when the corners are close together.
    triple_product = (a * np.cross(b - a, c - a)).sum(axis=-1)
    triangle_areas = 2 * np.arctan2(triple_product, 1 + (a * b + b * c + c * a).sum(axis=-1))
    return np.abs(np.nansum(triangle_areas, axis=-1))


def compute_mesh_areas(points: Array) -> Array:
    """Return the area of each cell of a mesh, as |step along its column × step along its row|."""
    return _norm(np.cross(_estimate_step(points, axis=0), _estimate_step(points, axis=1)))


def _norm(vectors: Array) -> Array:
    """Return the lengths of vectors along the last axis."""
    return np.sqrt(np.einsum("...k,...k", vectors, vectors))


def _find_adjacent_steps(points: Array, axis: int) -> tuple[Array, Array]:
    """Return the steps into each point and out of it, along an axis.

    The first and last points have only one step, which serves for both.
    """
    steps = np.diff(points, axis=axis)
    steps_in = np.concatenate([steps.take([0], axis), steps], axis)
    steps_out = np.concatenate([steps, steps.take([-1], axis)], axis)
    return steps_in, steps_out


def _estimate_step(points: Array, axis: int) -> Array:
    """Return the mean of each point's two steps along an axis.

    At a seam or a hole it is the shorter one, and beside a point that is NaN it is the other one.
    """
    step_in, step_out = _find_adjacent_steps(points, axis)
    length_in = _norm(step_in)[..., None]
    length_out = _norm(step_out)[..., None]

    jumps_in = (length_in > _JUMP_RATIO * length_out) & (length_out > _ZERO_STEP)
    jumps_out = (length_out > _JUMP_RATIO * length_in) & (length_in > _ZERO_STEP)
    step_in = np.where(jumps_in | np.isnan(length_in), step_out, step_in)
    step_out = np.where(jumps_out | np.isnan(length_out), step_in, step_out)
    return (step_in + step_out) / 2


def compute_mesh_diagonals(points: Array) -> Array:
    """Return the length of each cell's diagonal, in a mesh."""
    return np.hypot(_norm(_estimate_step(points, axis=0)), _norm(_estimate_step(points, axis=1)))


def find_strays(points: Array) -> Array:
    """Return which points of a mesh lie far away: their row and their column go there and back."""
    is_stray = np.ones(points.shape[:-1], bool)
    for axis in (0, 1):
        step_in, step_out = _find_adjacent_steps(points, axis)
        length_in = _norm(step_in)
        length_out = _norm(step_out)
        usual_length = np.median(length_in[length_in > _ZERO_STEP])

        is_far = np.minimum(length_in, length_out) > _STRAY_RATIO * usual_length
        turns_back = (step_in * step_out).sum(-1) < _STRAY_TURN_COSINE * length_in * length_out
        is_end = np.zeros(points.shape[axis], bool)
        is_end[[0, -1]] = True  # there is only one step there
        is_stray &= is_far & (turns_back | np.expand_dims(is_end, 1 - axis))
    return is_stray


def is_mesh(points: Array) -> bool:
    """Return whether neighbours in an array are neighbours on the sphere, but for a few seams.

    At most points, the row and the column must each go on without turning back, and must cross.
    """
    # Test bands of three rows, spread over the array. A small array is one band.
    stride = max(1, len(points) // _SAMPLED_ROWS)
    if stride == 1:
        bands = points[None]
    else:
        middle_rows = np.arange(1, len(points) - 1, stride)
        bands = points[np.add.outer(middle_rows, np.arange(-1, 2))]

    column_in, column_out = _find_adjacent_steps(bands, axis=1)
    row_in, row_out = _find_adjacent_steps(bands, axis=2)
    lengths = [_norm(steps) for steps in (column_in, column_out, row_in, row_out)]
    column_in_length, column_out_length, row_in_length, row_out_length = lengths

    # For two steps a and b, a · b = |a| |b| cos(angle), and |a × b| = |a| |b| sin(angle).
    column_dot = (column_in * column_out).sum(-1)
    row_dot = (row_in * row_out).sum(-1)
    cross_length = _norm(np.cross(column_out, row_out))
    column_goes_on = column_dot > _MIN_TURN_COSINE * column_in_length * column_out_length
    row_goes_on = row_dot > _MIN_TURN_COSINE * row_in_length * row_out_length
    they_cross = cross_length > _MIN_CROSSING_SINE * column_out_length * row_out_length

    has_directions = np.min(lengths, axis=0) > _ZERO_STEP
    is_smooth = (column_goes_on & row_goes_on & they_cross)[has_directions]
    return bool(is_smooth.size and is_smooth.mean() > _MIN_SMOOTH_SHARE)


def find_first_copies(points: Array, tolerance: float) -> Array:
    """Return for each of n × 3 points the index of the first that coincides with it.

    The memory that this takes is in proportion to n, however many coincide.
    """
    from scipy.spatial import cKDTree

    # Points in one tiny cube are merged first, or m of them would make m² pairs.
    cubes = np.ascontiguousarray(np.floor(points / tolerance).astype(np.int32))
    _, firsts, cube_of_point = np.unique(
        cubes.view("V12")[:, 0], return_index=True, return_inverse=True
    )
    pairs = firsts[cKDTree(points[firsts]).query_pairs(tolerance, output_type="ndarray")]

    first_copy = np.arange(len(points))
    np.minimum.at(first_copy, pairs.max(axis=1), pairs.min(axis=1))
    first_copy = first_copy[first_copy]  # follow a chain: c is close to b, and b is close to a
    return first_copy[firsts[cube_of_point]]


def compute_voronoi_areas(points: Array) -> Array | None:
    """Return the area that is nearer to each point than to any other. Coincident points share it.

    Return None unless the points cover the whole sphere fairly evenly, and are not too many.
    """
    from scipy.spatial import QhullError, SphericalVoronoi, cKDTree

    flat = points.reshape(-1, 3)
    if not _MIN_VORONOI_POINTS <= len(flat) <= _MAX_VORONOI_POINTS or np.isnan(flat).any():
        return None

    distinct, cell_of_point, n_copies = np.unique(
        find_first_copies(flat, _SAME_POINT), return_inverse=True, return_counts=True
    )
    try:
        diagram = SphericalVoronoi(flat[distinct], threshold=_VORONOI_THRESHOLD)
    except (ValueError, QhullError):
        return None

    # A corner far from every point shows that some cell takes in the outside of a regional grid.
    corner_distances, _ = cKDTree(flat[distinct]).query(diagram.vertices)
    furthest = corner_distances.max()
    is_uneven = furthest > _MAX_CORNER_DISTANCE_RATIO * np.median(corner_distances)
    if is_uneven or furthest > _MAX_CORNER_DISTANCE:
        return None
    return (diagram.calculate_areas() / n_copies)[cell_of_point].reshape(points.shape[:-1])


def estimate_neighbour_distances(points: Array) -> Array:
    """Return about how far each point of a mesh or a list is from its furthest direct neighbour.

    In a mesh that is the diagonal of its cell. In a list it is the distance to the sixth nearest
    point, as among hexagons; or NaN for a point without a position.
    """
    from scipy.spatial import cKDTree

    if points.ndim == 3 and min(points.shape[:2]) > 2 and is_mesh(points):
        return compute_mesh_diagonals(points)

    flat = points.reshape(-1, 3)
    placed = np.flatnonzero(np.isfinite(flat).all(axis=1))
    placed_points = flat[placed]
    rank = min(_DIRECT_NEIGHBOURS + 1, len(placed))  # the nearest point is the point itself
    neighbour_distances, _ = cKDTree(placed_points).query(placed_points, k=[rank])

    distances = np.full(points.shape[:-1], np.nan)
    distances.flat[placed] = neighbour_distances[:, 0]
    return distances
