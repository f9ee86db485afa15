"""False alarms, coverage and power of every test, over kinds of noise and of preparation.

``tests/statistics/test_calibration.py`` runs a few of these trials.
"""

import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import dask
import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

import teraeof as te
from benchmarks.dense_fits import DenseFits
from teraeof.sources.reductions.filtering import lanczos_weights

SHAPE = (10, 12)
CELLS = 120
LATITUDES = np.linspace(-75, 75, SHAPE[0])


class Noise(NamedTuple):
    """A kind of noise. ``persistence`` is its lag-one autocorrelation."""

    persistence: float = 0.0
    width: float = 0.0  # of a Gaussian smoothing, in cells
    most_spread: float = 1.0  # the cells' standard deviations run from 1 to this
    weights: str | None = None


class Prepared(NamedTuple):
    """A fit's options, and the record that they are applied to."""

    options: dict
    n: int = 96
    freq: str = "MS"
    taps: np.ndarray = np.ones(1)  # what the reductions do to a series
    members: int = 0


NOISES = {
    "white": Noise(),
    "red": Noise(0.6),
    "unequal": Noise(most_spread=2),
    "weights": Noise(weights="coslat"),
    "smooth, red": Noise(0.5, 1),
}
PREPARATIONS = {
    "mean": Prepared({}),
    "month": Prepared({"anomaly": "month"}),
    "base period": Prepared({"anomaly": "month", "base_period": ("2001", "2004")}),
    "harmonic, trend": Prepared({"anomaly": "harmonic", "detrend": True}),
    "day of year": Prepared({"anomaly": "dayofyear"}, 1095, "D"),
    "diurnal, by member": Prepared(
        {"diurnal": True, "dim": ["member", "time"], "baseline_by": "member"}, 48, "6h", members=2
    ),
    "standardize": Prepared({"standardize": True}),
    "resample": Prepared({"resample": "1MS"}, 1826, "D", np.full(30, 1 / 30)),
    "filter": Prepared({"periods": (4, 12)}, 160, taps=lanczos_weights(4, 12)),
}


def noise_root(noise):
    """Return the matrix that turns independent cells into that noise."""
    root = gaussian_filter(np.eye(CELLS).reshape(CELLS, *SHAPE), (0, noise.width, noise.width))
    root = root.reshape(CELLS, CELLS)
    return root / np.linalg.norm(root, axis=0) * np.linspace(1, noise.most_spread, CELLS)


def planted_patterns(root):
    """Return two broad waves, with 40 and 16 times the noise's largest eigenvalue."""
    y, x = np.meshgrid(*(np.linspace(0, np.pi, size) for size in SHAPE), indexing="ij")
    waves = np.array([np.sin(y) * np.cos(x), np.sin(2 * y) * np.cos(2 * x)]).reshape(2, -1)
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    return waves * np.sqrt([[40], [16]]) * np.linalg.norm(root, 2)


def series(rng, noise, prepared, count):
    """Return AR(1) series of unit variance, as members × dates × ``count``."""
    spin_up = 50
    shocks = rng.standard_normal((max(prepared.members, 1), prepared.n + spin_up, count))
    r = noise.persistence
    return lfilter([np.sqrt(1 - r * r)], [1, -r], shocks, axis=1)[:, spin_up:]


def labelled(values, prepared):
    """Return values of members × dates × cells as a field with dates and a grid."""
    coords = {
        "member": np.arange(len(values)),
        "time": pd.date_range("2001", periods=prepared.n, freq=prepared.freq),
        "lat": LATITUDES,
        "lon": np.arange(SHAPE[1]) * 15.0,
    }
    field = xr.DataArray(values.reshape(*values.shape[:2], *SHAPE), coords, name="x")
    return field if prepared.members else field.isel(member=0, drop=True)


def first_mode(root, patterns, noise, prepared):
    """Return the population's first eigenvalue and pattern, after any means and filter."""
    covariance = root.T @ root + patterns.T @ patterns
    lags = np.arange(len(prepared.taps))
    covariance *= prepared.taps @ noise.persistence ** abs(lags[:, None] - lags) @ prepared.taps
    if prepared.options.get("standardize"):
        covariance /= np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))

    weights = np.repeat(np.cos(np.deg2rad(LATITUDES)), SHAPE[1]) if noise.weights else 1
    roots = np.sqrt(weights * np.ones(CELLS))
    values, vectors = np.linalg.eigh(covariance * np.outer(roots, roots))
    return values[-1], vectors[:, -1] / roots


@cache
def preparation_matrix(name):
    """Return the matrix by which a preparation multiplies a series, standardising aside."""
    prepared = PREPARATIONS[name]
    example = labelled(np.zeros((max(prepared.members, 1), prepared.n, CELLS)), prepared)[..., 0, 0]
    unit = np.eye(example.size).reshape(*example.shape, -1)
    field = xr.DataArray(unit, {dim: example[dim] for dim in example.dims}, (*example.dims, "cell"))
    result = te.eof(field, "all", weights=None, **prepared.options | {"standardize": False})
    return result.pcs.values.reshape(-1, result.eigenvalues.size) @ result.eofs.values


class RealFits:
    """Real analyses, with the methods of ``DenseFits``, which stands in for them."""

    def __init__(self, prepared, options):
        self.decomposed = partial(labelled, prepared=prepared)
        self.options = options

    def eof(self, field, count):
        """Return that many EOFs of a field."""
        return te.eof(field, count, **self.options)

    def coupled(self, name, *fields):
        """Return the first pair of an "mca" or a "cca"."""
        truncation = {"n_eofs": 5} if name == "cca" else {}
        return getattr(te, name)(*fields, 1, **self.options, **truncation)


class Trials:
    """One kind of noise under one preparation."""

    def __init__(self, noise, preparation):
        self.noise = NOISES[noise]
        self.prepared = PREPARATIONS[preparation]
        self.root = noise_root(self.noise)
        self.patterns = planted_patterns(self.root)
        self.truth = first_mode(self.root, self.patterns, self.noise, self.prepared)

        options = self.prepared.options | {"weights": self.noise.weights}
        example = labelled(self.drawn(np.random.default_rng(0), CELLS), self.prepared)
        self.dense = DenseFits(example, preparation_matrix(preparation), options)
        self.real = RealFits(self.prepared, options)

    def drawn(self, rng, count):
        """Return that many independent series of this noise's persistence."""
        return series(rng, self.noise, self.prepared, count)

    def run(self, seed, fits, with_power):
        """Return each test's outcome in one trial: a false alarm, a coverage or a detection.

        ``fits`` is ``self.dense`` or ``self.real``.
        """
        rng = np.random.default_rng(seed)
        left = self.drawn(rng, CELLS) @ self.root
        right = self.drawn(rng, CELLS) @ self.root
        signal = self.drawn(rng, 2) @ self.patterns
        noise = fits.decomposed(left)
        other_noise = fits.decomposed(right)
        planted = fits.decomposed(left + signal)

        # In pure noise, any significant mode is a false alarm.
        counts = self.count_modes(fits.eof(noise, 1)) | self.count_pairs(fits, noise, other_noise)
        outcomes = {name: count > 0 for name, count in counts.items()}

        result = fits.eof(planted, 3)
        outcomes |= self.coverage(result)
        if with_power:
            counts = self.count_modes(result)
            outcomes["finds: stability"] = counts.pop("stability") > 0
            outcomes |= {f"finds: {name}": count == 2 for name, count in counts.items()}
            pairs = self.count_pairs(fits, planted, fits.decomposed(right + signal))
            outcomes |= {f"finds: {name}": count > 0 for name, count in pairs.items()}
        return outcomes

    def count_modes(self, result):
        """Return how many modes each rule keeps."""
        verdict = result.significance(red_noise=self.noise.persistence > 0)
        # Rule N's null does not hold for smooth noise, so there it must say so.
        is_disowned = self.noise.width and "smooth noise passes too" in verdict.attrs["verdict"]
        return {
            "rule n": 0 if is_disowned else verdict.n_significant.item(),
            "diffusion": result.significance("diffusion").n_significant.item(),
            "stability": result.stability().n_stable.item(),
        }

    def count_pairs(self, fits, *fields):
        """Return how many pairs of two fields' MCA and CCA are significant."""
        counts = {}
        for name in ("mca", "cca"):
            counts[name] = fits.coupled(name, *fields).significance(draws=99).n_significant.item()
        return counts

    def coverage(self, result):
        """Return whether the bootstrap covers the first mode's truth, if that mode is separated."""
        intervals = result.bootstrap(100).sel(mode=1)
        if not intervals.separated:
            return {}

        eigenvalue, pattern = self.truth
        pattern = pattern * np.sign(pattern @ result.eofs[0].values.ravel())
        low, high = intervals.eigenvalues.values
        below, above = intervals.eofs.values.reshape(2, -1)
        return {
            "covers eigenvalue": low <= eigenvalue <= high,
            "covers pattern": np.mean((below <= pattern) & (pattern <= above)),
        }


def rates(names, count, power_count=50):
    """Return each outcome's rate over that many trials, for a noise and a preparation by name."""
    outcomes = defaultdict(list)
    with warnings.catch_warnings(action="ignore"), dask.config.set(scheduler="synchronous"):
        trials = Trials(*names)
        with trials.dense.sharing_nulls():
            for seed in range(count):
                for name, value in trials.run(seed, trials.dense, seed < power_count).items():
                    outcomes[name].append(value)
    return {name: round(float(np.mean(values)), 3) for name, values in outcomes.items()}


def calibration(_):
    """Run 500 trials of every noise under every preparation."""
    cells = list(product(NOISES, PREPARATIONS))
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        for names, figures in zip(cells, pool.map(partial(rates, count=500), cells), strict=True):
            yield *names, figures
