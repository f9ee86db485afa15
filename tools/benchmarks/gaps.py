"""Filling gaps, scored on values that were hidden on purpose."""

import time
import warnings
from contextlib import redirect_stdout
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import teraeof as te
from benchmarks.archives import Case, coordinates, values_of


def winter_heights():
    """Return the winter 500 hPa heights of the eofs package's examples."""
    from eofs.examples import example_data_path

    heights = xr.load_dataset(example_data_path("hgt_djf.nc"), decode_times=False).z
    return heights.squeeze(drop=True)


def half_in_patches(shape, size, seed=0):
    """Return a mask that hides half of a field, in patches of about that many cells."""
    smooth = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), (0, size, size))
    return smooth > np.median(smooth)


def scored(truth, hidden, method):
    """Return a method's error on the hidden values, at the rank that it chooses for itself."""
    with warnings.catch_warnings(action="ignore", category=te.DataWarning):
        result = te.gappy_eof(truth.where(~hidden), method=method)
    misses = (result.fill() - truth).values[hidden]
    errors = result.fill_error().values[hidden]
    filled = ~np.isnan(misses)  # a cell can lose its every observation
    return {
        "modes": result.eigenvalues.size,
        "sweeps": result.sweeps,
        "RMS error": float(f"{np.sqrt(np.mean(misses[filled] ** 2)):.3g}"),
        "within two errors": round(float(np.mean(abs(misses[filled]) < 2 * errors[filled])), 2),
    }


def _real_cases(alboran):
    """Yield a name, a real field and a mask to hide. ``alboran`` is DINEOF's example, or None."""
    heights = winter_heights()
    for size in (2, 3, 5):
        yield f"500 hPa, patches of {size}", heights, half_in_patches(heights.shape, size)
    if alboran:
        images = xr.load_dataset(alboran)
        sst = images.SST.where(images["mask"] == 1)
        for days in (1, 5, 7):
            borrowed = sst.notnull().values & sst.isnull().roll(time=days).values
            yield f"Alboran, clouds of {days} days earlier", sst, borrowed


def hidden(arguments):
    """Score the fills of real fields under large patches."""
    for name, truth, mask in _real_cases(arguments.alboran):
        for method in arguments.methods or ("weighted", "dineof"):
            yield name, method, scored(truth, mask, method)


def filling(_):
    """Time a fill beside pydineof's (pip install pydineof), on a field whose noise is 1."""
    import pydineof

    case = Case((32, 60, 120), shape=(400, 60, 120))
    labels = coordinates(case.shape)
    truth = xr.DataArray(values_of(case), labels)
    cloudy = xr.DataArray(values_of(replace(case, clouds=True)), labels)

    # pydineof removes one number, and not each cell's mean.
    mean = cloudy.mean("time")
    truth = truth - mean
    cloudy = cloudy - mean

    def fill_by_teraeof():
        return te.gappy_eof(cloudy, max_modes=10, weights=None).fill().values

    def fill_by_pydineof():
        # It fills the logarithm of what it is given. The dates are independent, so no filter.
        filled = pydineof.run_2D(np.exp(cloudy), nev=10, ncv=20, alpha=0, seed=0)
        return np.log(filled.transpose(*labels).values)

    for name, fill in {"teraeof": fill_by_teraeof, "pydineof": fill_by_pydineof}.items():
        with warnings.catch_warnings(action="ignore"), redirect_stdout(None):
            began = time.perf_counter()
            misses = (fill() - truth.values)[cloudy.isnull()]
            seconds = time.perf_counter() - began
        error = np.sqrt(np.mean(misses**2))
        yield "cloudy", name, {"seconds": round(seconds, 1), "RMS error": round(float(error), 3)}
