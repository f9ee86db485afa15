"""The diffusion rule: modes against noise that is correlated in space and in time.

Left whole, strong modes pass for the noise's own reach. Set apart, the leading modes of very smooth
noise pass for signal. So the noise is fitted both ways, and the second must fit clearly better.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array, ratio
from teraeof.cf import areas, axes
from teraeof.errors import InputError
from teraeof.graph.lazy_arrays import lazy_values
from teraeof.methods.eof.spectrum import Spectrum
from teraeof.results import reconstruction
from teraeof.results.record import Record, space_dims
from teraeof.sources.field import Field
from teraeof.statistics import diffusion
from teraeof.statistics.diffusion import Correlation, Distances, Geometry, GroupCovariance, Sampling
from teraeof.statistics.dispersion import Dispersion, moments
from teraeof.statistics.nulls import Null
from teraeof.statistics.rule_n import Outcome

_MOST_CELLS, _MOST_SAMPLES = 4_000_000, 4000
_SETTLED, _MOST_STEPS = 1.02, 30
_SUSPECTS = 4  # at most one mode in so many is cut down, or nothing would be left to fit
_MARGIN = 1.3  # on the noise along a mode, since chance made that pattern a leading one
_CLEARLY_BETTER = 0.7  # the misfit with modes set apart, over that without


def check_applies(variables: int, cells: int) -> None:
    if variables > 1:
        why = "it knows no distance between variables. Test each alone, or use stability()"
    elif cells < 4:
        why = "it takes four or more cells. Use Rule N, or stability()"
    elif cells > _MOST_CELLS:
        why = f"it takes up to {_MOST_CELLS:,} cells. Use coarsen, or stability()"
    else:
        return
    raise InputError(f"The diffusion rule does not apply here: {why}.")


class _FittedNoise(NamedTuple):
    """Noise that is fitted to a field, and the null that follows."""

    distances: Distances
    correlation: Correlation
    covariance: GroupCovariance
    null: Null
    total: float  # variance

    def test(self, eigenvalue: float, level: float) -> tuple[float, float]:
        """Its p-value, and the critical value."""
        unit = self.total / self.null.rank
        p_value, critical = self.null.tracy_widom(eigenvalue / unit, level)
        return p_value, critical * unit


class DiffusionRule:
    """It reads a few thousand cells once, and can then judge any modes of the same field."""

    def __init__(self, record: Record, field: Field, seed: int) -> None:
        check_applies(len(record.parts), record.about.cells)
        (part,) = record.parts.values()
        used = np.flatnonzero(((part["weights"] > 0) & (part["variance"] > 0)).values)
        check_applies(1, len(used))
        geometries = _geometries(part["mean"], used)
        self.sampling = Sampling.of(geometries[0], np.random.default_rng(seed))
        self.distances = [Distances(one, self.sampling) for one in geometries]
        self.weights = part["weights"].values.ravel()[used]
        self.read, places = np.unique(self.sampling.pairs, return_inverse=True)
        self.pairs = places.reshape(self.sampling.pairs.shape)
        self.centres = self.read.searchsorted(self.sampling.centres)
        at = np.unravel_index(used[self.read], part["mean"].shape)
        self.cells = {k: xr.Variable("cell", v) for k, v in zip(space_dims(part), at, strict=True)}
        *members, (dim, size) = record.samples.sizes.items()
        count = max(_MOST_SAMPLES // int(np.prod([one for _, one in members])), 10)
        self.dates = {dim: slice(max(size - count, 0) // 2, (size + count) // 2)}
        self.anomalies = self._anomalies(record, field)

    def _anomalies(self, record: Record, field: Field) -> Array:
        ((name, part),) = record.parts.items()
        some = part.drop_vars(list(set(part.coords) - {"mode"})).isel(self.cells)
        zeros = 0 * record.root["pcs"].isel(self.dates).fillna(0)
        baseline = reconstruction.rebuild(
            replace(record, parts={name: some}), name, zeros, some["eofs"]
        )
        values = lazy_values(field.parts[0]).variable.isel(self.dates).isel(self.cells)
        anomalies = (values - baseline.variable) / some.get("scale", xr.DataArray(1)).variable
        ordered = anomalies.transpose(*record.samples.dims, "cell").values
        return np.nan_to_num(ordered.reshape(-1, len(self.read)))

    def outcome(self, spectrum: Spectrum, level: float) -> Outcome:
        values, whole = spectrum.eigenvalues, self._fitted(spectrum, spectrum.eigenvalues, None)
        apart = self._with_modes_apart(spectrum, level)
        best = (
            apart
            if apart.correlation.misfit < _CLEARLY_BETTER * whole.correlation.misfit
            else whole
        )
        p_values = np.array([best.test(value, level)[0] for value in values])
        critical = best.test(0, level)[1]
        return Outcome(p_values, np.full(len(values), critical), int((values > critical).sum()))

    def _with_modes_apart(self, spectrum: Spectrum, level: float) -> _FittedNoise:
        """The leading modes begin cut down, and get back what the noise would have along them, or
        all if they prove to be noise."""
        values, noise = spectrum.eigenvalues, None
        at_centres = (self._patterns(spectrum) * np.sqrt(self.weights[self.read]))[:, self.centres]
        count = min(len(values), max(min(spectrum.noise.rank, len(self.weights)) // _SUSPECTS, 1))
        kept = np.minimum(values, np.r_[values, spectrum.rest[1]][count])
        for _ in range(_MOST_STEPS):
            noise = self._fitted(spectrum, kept, noise)
            count = min(count, int((values > noise.test(0, level)[1]).sum()))
            expected = _MARGIN * noise.total * noise.covariance.along(at_centres[:count])
            later = np.r_[np.clip(expected, kept[:count], values[:count]), values[count:]]
            if (later <= _SETTLED * kept).all():
                break
            kept = later
        assert noise is not None
        return noise

    def _patterns(self, spectrum: Spectrum) -> Array:
        (part,) = spectrum.record.parts.values()
        return part["eofs"].variable.isel(self.cells).transpose("mode", "cell").values

    def _fitted(self, spectrum: Spectrum, kept: Array, start: _FittedNoise | None) -> _FittedNoise:
        """To the field with the modes at the variances ``kept``, in the best geometry."""
        record, removed = spectrum.record, spectrum.eigenvalues - kept
        pcs = record.root["pcs"].isel(self.dates).values.reshape(len(self.anomalies), -1)
        excess = np.nan_to_num(pcs) * (1 - np.sqrt(kept / spectrum.eigenvalues))
        rows = np.sqrt(record.samples.isel(self.dates).values.ravel())
        series = np.ascontiguousarray(rows * (self.anomalies - excess @ self._patterns(spectrum)).T)
        squares, (first, second) = np.einsum("jt,jt->j", series, series), self.pairs
        products = np.einsum("jt,jt->j", series[first], series[second])
        weighted = squares * self.weights[self.read]
        pairs = ratio(products, np.sqrt(squares[first] * squares[second]))
        counts = self.sampling.counts * weighted[first] * weighted[second]
        tried = {start.distances: start.correlation} if start else dict.fromkeys(self.distances)
        fits = {one: diffusion.fitted(one.of_pairs, pairs, counts, tried[one]) for one in tried}
        best = min(fits, key=lambda one: fits[one].misfit)
        variances = self._group_variances(spectrum, squares[self.centres], removed)
        space = (covariance := best.covariance(fits[best], variances)).spectrum()
        in_time = spectrum.noise.spectrum(spectrum.persistence_without(removed, space.freedom))
        total = spectrum.total - removed.sum()
        return _FittedNoise(best, fits[best], covariance, Null(in_time, space), total)

    def _group_variances(self, spectrum: Spectrum, squares: Array, removed: Array) -> Array:
        in_time = spectrum.noise.spectrum(spectrum.persistence_without(removed, np.inf))
        freedom = in_time.freedom * len(self.anomalies) / len(spectrum.omega)
        levels = Dispersion.of(moments(squares, freedom)).levels(squares)
        groups = self.sampling.groups
        return levels * np.bincount(groups, self.weights) / np.bincount(groups)


def _geometries(grid: xr.DataArray, used: Array) -> list[Geometry]:
    """On the sphere, if the cells lie on one, and by steps along each dimension."""
    steps = np.unravel_index(used, grid.shape)
    by_dim = {
        dim: at[:, None] * 1.0 for dim, at in zip(grid.dims, steps, strict=True) if np.ptp(at)
    }
    lat, lon = (axes.find(grid, kind) for kind in ("latitude", "longitude"))
    if lat is None or lon is None or not (lat.dims or lon.dims):
        return [list(by_dim.values())]
    north, east = (
        np.deg2rad(xr.Variable(one.dims, areas.degrees(one)).set_dims(grid.sizes).values[steps])
        for one in (lat, lon)
    )
    points = np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )
    if not np.isfinite(points).all():
        return [list(by_dim.values())]
    points /= _usual_spacing(points)
    others = [at for dim, at in by_dim.items() if dim not in (*lat.dims, *lon.dims)]
    # Near the equator the third coordinate runs north, and near a pole all runs in the first two.
    return [[points[:, :2], points[:, 2:], *others], list(by_dim.values())]


def _usual_spacing(points: Array) -> float:
    from scipy.spatial import KDTree

    apart = np.unique(points.round(9), axis=0)
    some = apart[:: max(len(apart) // 1000, 1)]
    return float(np.median(KDTree(apart).query(some, 2)[0][:, 1])) if len(apart) > 1 else 1.0
