"""The diffusion rule: modes against noise that is correlated in space and in time.

Left whole, strong modes pass for the noise's own reach. Cut down to the next one's variance, the
leading modes of very smooth noise pass for signal. So the noise is fitted both ways, and the second
must fit clearly better.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array, ratio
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
from teraeof.statistics.dispersion import Dispersion, moments
from teraeof.statistics.nulls import Null
from teraeof.statistics.rule_n import Outcome

_MOST_CELLS, _MOST_SAMPLES = 4_000_000, 4000
_SUSPECTS = 4  # at most one mode in so many is cut down, or nothing would be left to fit
_GAP = 1.05  # a mode that is no further above the next gains nothing by being cut down
_CLEARLY_BETTER = 0.7  # the misfit with modes cut down, over that without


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

    misfit: float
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
        values, whole = spectrum.eigenvalues, self._fitted(spectrum, spectrum.eigenvalues)
        best, following = whole, np.r_[values[1:], spectrum.rest[1]]
        most = min(len(values), max(min(spectrum.noise.rank, len(self.weights)) // _SUSPECTS, 1))
        for last in range(int((values > whole.test(0, level)[1]).sum()), most)[::-1]:
            if values[last] < _GAP * following[last]:
                continue
            apart = self._fitted(spectrum, np.minimum(values, following[last]))
            is_better = apart.misfit < _CLEARLY_BETTER * whole.misfit
            if is_better and values[last] > apart.test(0, level)[1]:
                best = apart
                break
        p_values = np.array([best.test(value, level)[0] for value in values])
        critical = best.test(0, level)[1]
        return Outcome(p_values, np.full(len(values), critical), int((values > critical).sum()))

    def _patterns(self, spectrum: Spectrum) -> Array:
        (part,) = spectrum.record.parts.values()
        return part["eofs"].variable.isel(self.cells).transpose("mode", "cell").values

    def _fitted(self, spectrum: Spectrum, kept: Array) -> _FittedNoise:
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
        fits = {one: diffusion.fitted(one.of_pairs, pairs, counts) for one in self.distances}
        best = min(fits, key=lambda one: fits[one].misfit)
        variances = self._group_variances(spectrum, squares[self.centres], removed)
        space = best.spectrum(fits[best], variances)
        in_time = spectrum.noise.spectrum(spectrum.persistence_without(removed, space.freedom))
        total = spectrum.total - removed.sum()
        return _FittedNoise(fits[best].misfit, Null(in_time, space), total)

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
