"""The diffusion rule: testing modes against noise that is correlated in space and in time.

After Dommenget (2007), the noise is an AR(1) process in time, and two cells correlate by

    s · exp(−dᵞ),    with    d² = Σ (distance / length scale)² over the directions.

This *curve* (s, γ and the length scales) is fitted to the correlations of some thousands of pairs
of cells. A mode passes if its eigenvalue is above the largest that such noise would give, by the
Tracy–Widom law. ``level`` is the significance level throughout.

Strong modes make distant cells correlate. Noise that is fitted to those correlations has long
length scales, and eigenvalues as large as the modes' own, so the modes fail. To prevent that, the
leading modes can be *capped* before the fit: scaled down to the variance of the mode after them.
But with capping, the leading modes of very smooth noise pass as signal. So the noise is fitted both
ways, and the fit with capped modes is used only if it is clearly better.

A result's *record* has its PCs in ``root``, each variable's maps in ``parts``, and the samples'
weights in ``samples``. A ``Spectrum`` holds its eigenvalues, and ``spectrum.noise`` models AR(1)
noise that is freed of cycle and trend as the data were. ``in_time`` and ``in_space`` are the
eigenvalues μ of the noise's covariance between samples and between cells. Their ``freedom`` is the
effective number of independent samples or cells, (Σ μ)² / Σ μ².
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array, divide_or_zero
from teraeof.cf import axes
from teraeof.cf.geometry import areas
from teraeof.errors import InputError
from teraeof.graph.lazy_arrays import lazy_values
from teraeof.methods.eof.spectrum import Spectrum
from teraeof.results.modes import reconstruction
from teraeof.results.record import Record, space_dims
from teraeof.sources.field import Field
from teraeof.statistics import diffusion
from teraeof.statistics.diffusion import Distances, Geometry, Sampling
from teraeof.statistics.dispersion import Dispersion, variance_sums
from teraeof.statistics.nulls import Null
from teraeof.statistics.rule_n import Outcome

_MIN_CELLS = 4
_MAX_CELLS = 4_000_000
_MAX_SAMPLES_READ = 4000  # over all members of an ensemble
_MIN_DATES_READ = 10  # however many members there are
_POINTS_FOR_SPACING = 1000  # about so many points measure the grid's usual spacing
_POSITION_DECIMALS = 9  # points on the unit sphere that agree to so many decimals are one

_RANK_PER_CAPPED_MODE = 4  # at most one mode in so many is capped, so that noise is left to fit
_MIN_GAP = 1.05  # capping gains nothing unless an eigenvalue is so many times the next
_CLEARLY_BETTER = 0.7  # capping must bring the curve's misfit below this share of what it was


def check_diffusion_applies(n_variables: int, n_cells: int) -> None:
    """Raise unless the field is one variable, with neither too few cells nor too many."""
    if n_variables > 1:
        reason = "it knows no distance between variables. Test each alone, or use stability()"
    elif n_cells < _MIN_CELLS:
        reason = "it takes four or more cells. Use Rule N, or stability()"
    elif n_cells > _MAX_CELLS:
        reason = f"it takes up to {_MAX_CELLS:,} cells. Use coarsen, or stability()"
    else:
        return
    raise InputError(f"The diffusion rule does not apply here: {reason}.")


class _FittedNoise(NamedTuple):
    """Noise that is fitted to a field."""

    misfit: float  # the curve's weighted squared error over the pairs, relative to sampling error
    null: Null  # the distribution of its eigenvalues, in units of their mean
    total_variance: float

    @property
    def mean_eigenvalue(self) -> float:
        """The mean of the noise's eigenvalues that are not zero."""
        return self.total_variance / self.null.rank

    def p_value(self, eigenvalue: float, level: float) -> float:
        """Return the chance that the noise's largest eigenvalue exceeds this one."""
        p_value, _ = self.null.tracy_widom(eigenvalue / self.mean_eigenvalue, level)
        return p_value

    def critical_value(self, level: float) -> float:
        """Return the value that the noise's largest eigenvalue exceeds with chance ``level``."""
        any_statistic = 0.0  # it affects only the p-value
        _, critical = self.null.tracy_widom(any_statistic, level)
        return critical * self.mean_eigenvalue


class DiffusionRule:
    """The rule for one field. It reads a few thousand cells once, and can then test any modes.

    The *used* cells are those with weight and variance. They are divided into a few hundred compact
    *groups*, so that the noise's covariance need be formed only between groups. Each group's middle
    cell, its *centre*, is paired at random with cells at all distances. Only those pairs are read.
    """

    def __init__(self, record: Record, field: Field, seed: int) -> None:
        """Choose pairs of cells at random, and read their anomalies."""
        check_diffusion_applies(len(record.parts), record.field_details.cells)
        (part,) = record.parts.values()
        grid = part["mean"]
        used_cells = np.flatnonzero(((part["weights"] > 0) & (part["variance"] > 0)).values)
        check_diffusion_applies(n_variables=1, n_cells=len(used_cells))

        # The pairs are drawn in the first geometry, and their distances are measured in every one.
        geometries = _candidate_geometries(grid, used_cells)
        self._sampling = Sampling.draw(geometries[0], np.random.default_rng(seed))
        self._distances_by_geometry = [
            Distances(geometry, self._sampling) for geometry in geometries
        ]
        self._cell_weights = part["weights"].values.ravel()[used_cells]

        # ``_sampling`` and ``_read_cells`` hold indices into the used cells. ``_pairs`` (2 × pairs)
        # and ``_centres`` hold indices into the cells that are read, the columns of ``_anomalies``.
        self._read_cells, pair_indices = np.unique(self._sampling.pairs, return_inverse=True)
        self._pairs = pair_indices.reshape(self._sampling.pairs.shape)
        self._centres = self._read_cells.searchsorted(self._sampling.centres)

        grid_indices = np.unravel_index(used_cells[self._read_cells], grid.shape)
        self._cell_indexer = {
            dim: xr.Variable("cell", indices)
            for dim, indices in zip(space_dims(part), grid_indices, strict=True)
        }
        self._date_indexer = _middle_dates(record.samples)
        self._anomalies = self._read_anomalies(record, field)

    def _read_anomalies(self, record: Record, field: Field) -> Array:
        """Read the anomalies at the chosen dates and cells, as samples × cells; gaps are zero."""
        ((name, part),) = record.parts.items()
        grid_coords = list(set(part.coords) - {"mode"})
        at_cells = part.drop_vars(grid_coords).isel(self._cell_indexer)

        # With PCs of zero, only the mean, cycle and trend are rebuilt.
        zero_pcs = 0 * record.root["pcs"].isel(self._date_indexer).fillna(0)
        baseline = reconstruction.rebuild(
            replace(record, parts={name: at_cells}), name, zero_pcs, at_cells["eofs"]
        )
        scale = at_cells.get("scale", xr.DataArray(1))  # stored only if the fit standardized

        (variable,) = field.parts
        values = lazy_values(variable).variable.isel(self._date_indexer).isel(self._cell_indexer)
        anomalies = (values - baseline.variable) / scale.variable
        by_sample = anomalies.transpose(*record.samples.dims, "cell").values
        return np.nan_to_num(by_sample.reshape(-1, len(self._read_cells)))

    def test_modes(self, spectrum: Spectrum, level: float) -> Outcome:
        """Test each mode at a significance level. One critical value serves them all."""
        eigenvalues = spectrum.eigenvalues
        noise = self._choose_noise(spectrum, level)
        critical_value = noise.critical_value(level)
        p_values = np.array([noise.p_value(eigenvalue, level) for eigenvalue in eigenvalues])
        n_passing = int((eigenvalues > critical_value).sum())
        return Outcome(p_values, np.full(len(eigenvalues), critical_value), n_passing)

    def _choose_noise(self, spectrum: Spectrum, level: float) -> _FittedNoise:
        """Return the noise that is fitted with as many modes capped as can be justified.

        Capping is justified if the curve then fits clearly better, and the last capped mode passes.
        It is tried only where that mode would fail without it.
        """
        eigenvalues = spectrum.eigenvalues
        # The last mode is followed by an estimate of the largest eigenvalue that was not computed.
        next_eigenvalues = np.r_[eigenvalues[1:], spectrum.uncomputed.largest]
        uncapped = self._fit_noise(spectrum, mode_variances=eigenvalues)
        n_passing_anyway = int((eigenvalues > uncapped.critical_value(level)).sum())
        degrees_of_freedom_in_time = spectrum.noise.rank
        rank = min(degrees_of_freedom_in_time, len(self._cell_weights))
        max_capped = min(len(eigenvalues), max(rank // _RANK_PER_CAPPED_MODE, 1))

        for last_capped in reversed(range(n_passing_anyway, max_capped)):
            cap = next_eigenvalues[last_capped]
            if eigenvalues[last_capped] < _MIN_GAP * cap:
                continue
            capped = self._fit_noise(spectrum, np.minimum(eigenvalues, cap))
            fits_better = capped.misfit < _CLEARLY_BETTER * uncapped.misfit
            if fits_better and eigenvalues[last_capped] > capped.critical_value(level):
                return capped
        return uncapped

    def _fit_noise(self, spectrum: Spectrum, mode_variances: Array) -> _FittedNoise:
        """Fit noise to the field, with each mode's variance reduced to ``mode_variances``."""
        removed_variances = spectrum.eigenvalues - mode_variances

        # The correlation of each pair of cells.
        series = self._series_with_capped_modes(spectrum, mode_variances)
        first, second = self._pairs
        sums_of_squares = np.einsum("jt,jt->j", series, series)
        sums_of_products = np.einsum("jt,jt->j", series[first], series[second])
        norms = np.sqrt(sums_of_squares[first] * sums_of_squares[second])
        correlations = divide_or_zero(sums_of_products, norms)

        # Fit the curve in each geometry, and keep the best. A pair is weighted by the number of the
        # field's pairs that it represents, and by both its cells' weighted variances.
        weighted_squares = sums_of_squares * self._cell_weights[self._read_cells]
        pair_weights = self._sampling.counts * weighted_squares[first] * weighted_squares[second]
        curves = {
            distances: diffusion.fit_correlation(distances.of_pairs, correlations, pair_weights)
            for distances in self._distances_by_geometry
        }
        best_distances = min(curves, key=lambda distances: curves[distances].misfit)
        curve = curves[best_distances]

        # Find the eigenvalues of the noise's covariance between cells, and then between samples.
        # The AR(1) coefficient is raised by its error, which falls with the effective cell count.
        centre_squares = sums_of_squares[self._centres]
        group_variances = self._group_variances(spectrum, centre_squares, removed_variances)
        in_space = best_distances.spectrum(curve, group_variances)
        persistence = spectrum.persistence_without(removed_variances, n_series=in_space.freedom)
        in_time = spectrum.noise.spectrum(persistence)
        total_variance = spectrum.total_variance - removed_variances.sum()
        return _FittedNoise(curve.misfit, Null(in_time, in_space), total_variance)

    def _series_with_capped_modes(self, spectrum: Spectrum, mode_variances: Array) -> Array:
        """Return the anomalies that were read, with each mode cut down to its given variance.

        A mode with the PC y, pattern e and eigenvalue λ is left with the variance v by subtracting
        (1 − √(v / λ)) y eᵀ. The answer is cells × samples, times the roots of the samples' weights.
        """
        record = spectrum.record
        (part,) = record.parts.values()
        patterns = part["eofs"].variable.isel(self._cell_indexer).transpose("mode", "cell").values
        pcs = record.root["pcs"].isel(self._date_indexer).values.reshape(len(self._anomalies), -1)
        excess_pcs = np.nan_to_num(pcs) * (1 - np.sqrt(mode_variances / spectrum.eigenvalues))

        root_weights = np.sqrt(record.samples.isel(self._date_indexer).values.ravel())
        return np.ascontiguousarray(root_weights * (self._anomalies - excess_pcs @ patterns).T)

    def _group_variances(
        self, spectrum: Spectrum, centre_squares: Array, removed_variances: Array
    ) -> Array:
        """Return each group's mean weight, times its centre's variance over that of all centres.

        ``centre_squares`` are the centres' sums of squares. They are shrunk towards their mean,
        since sampling error spreads them more than the true variances are spread.
        """
        # With infinitely many series, the AR(1) coefficient gets no margin of error.
        persistence = spectrum.persistence_without(removed_variances, n_series=np.inf)
        in_time = spectrum.noise.spectrum(persistence)
        # The effective number of independent samples, times the share of the samples that was read.
        degrees_of_freedom = in_time.freedom * len(self._anomalies) / len(spectrum.sample_weights)
        dispersion = Dispersion.from_sums(variance_sums(centre_squares, degrees_of_freedom))
        relative_variances = dispersion.relative_variances(centre_squares)

        groups = self._sampling.groups  # the number of each used cell's group
        return relative_variances * np.bincount(groups, self._cell_weights) / np.bincount(groups)


def _middle_dates(samples: xr.DataArray) -> dict[str, slice]:
    """Return the dates to read: a run in the middle of time, the last sample dimension."""
    n_members = int(np.prod(samples.shape[:-1]))
    n_dates = samples.shape[-1]
    n_read = max(_MAX_SAMPLES_READ // n_members, _MIN_DATES_READ)
    start = max(n_dates - n_read, 0) // 2
    stop = (n_dates + n_read) // 2
    return {str(samples.dims[-1]): slice(start, stop)}


def _candidate_geometries(grid: xr.DataArray, cells: Array) -> list[Geometry]:
    """Return the ways to measure distances: on the sphere, if there is one, and in grid steps.

    ``cells`` are flat indices into the grid. A *geometry* is a list with an array of cells ×
    coordinates for each direction in which the noise gets a length scale of its own. In grid steps,
    each dimension is a direction, and its coordinate is the cell's index.
    """
    grid_indices = np.unravel_index(cells, grid.shape)
    steps_by_dim = {}
    for dim, indices in zip(grid.dims, grid_indices, strict=True):
        if np.ptp(indices) > 0:
            steps_by_dim[dim] = indices[:, None].astype(float)
    in_steps = list(steps_by_dim.values())

    latitude = axes.find_axis(grid, "latitude")
    longitude = axes.find_axis(grid, "longitude")
    if latitude is None or longitude is None or not (latitude.dims or longitude.dims):
        return [in_steps]

    def radians_at_cells(axis: xr.DataArray) -> Array:
        on_grid = xr.Variable(axis.dims, areas.to_degrees(axis)).set_dims(grid.sizes)
        return np.deg2rad(on_grid.values[grid_indices])

    lat = radians_at_cells(latitude)
    lon = radians_at_cells(longitude)
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    if not np.isfinite(points).all():
        return [in_steps]
    points /= _usual_spacing(points)

    # The points are (x, y, z), with z along the polar axis. Near the equator, (x, y) then measures
    # zonal distance and z meridional distance. Near a pole, (x, y) measures both.
    in_equatorial_plane = points[:, :2]
    along_polar_axis = points[:, 2:]
    horizontal_dims = (*latitude.dims, *longitude.dims)
    other_steps = [steps for dim, steps in steps_by_dim.items() if dim not in horizontal_dims]
    return [[in_equatorial_plane, along_polar_axis, *other_steps], in_steps]


def _usual_spacing(points: Array) -> float:
    """Return the median distance from a point to its nearest neighbour, or 1 if all coincide."""
    from scipy.spatial import KDTree

    distinct = np.unique(points.round(_POSITION_DECIMALS), axis=0)
    if len(distinct) < 2:
        return 1.0
    some_points = distinct[:: max(len(distinct) // _POINTS_FOR_SPACING, 1)]
    distances, _ = KDTree(distinct).query(some_points, k=2)
    _, to_neighbour = distances.T  # the nearest point of all is the point itself
    return float(np.median(to_neighbour))
