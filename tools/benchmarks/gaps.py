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
    from eofs.examples import example_data_path

    heights = xr.load_dataset(example_data_path("hgt_djf.nc"), decode_times=False).z
    return heights.squeeze(drop=True)


def half_in_patches(shape, size, seed=0):
    smooth = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), (0, size, size))
    return smooth > np.median(smooth)


def scored(truth, hidden, method):
    """A method's error on the hidden values, at the rank that it chooses for itself."""
    with warnings.catch_warnings(action="ignore", category=te.DataWarning):
        result = te.gappy_eof(truth.where(~hidden), method=method)
    misses, errors = (result.fill() - truth).values[hidden], result.fill_error().values[hidden]
    filled = ~np.isnan(misses)  # a cell can lose its every observation
    return {
        "modes": result.eigenvalues.size,
        "sweeps": result.sweeps,
        "RMS error": float(f"{np.sqrt(np.mean(misses[filled] ** 2)):.3g}"),
        "within two errors": round(float(np.mean(abs(misses[filled]) < 2 * errors[filled])), 2),
    }


def _real_cases(alboran):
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
    for name, truth, mask in _real_cases(arguments.alboran):
        for method in arguments.methods or ("weighted", "dineof"):
            yield name, method, scored(truth, mask, method)


def filling(_):
    """Beside pydineof (pip install pydineof), on a field that it can hold. The noise is 1."""
    import pydineof

    case = Case((32, 60, 120), shape=(400, 60, 120))
    labels = coordinates(case.shape)
    truth, cloudy = (xr.DataArray(values_of(c), labels) for c in (case, replace(case, clouds=True)))
    cloudy, truth = (one - cloudy.mean("time") for one in (cloudy, truth))  # it removes one number
    settings = {"nev": 10, "ncv": 20, "alpha": 0, "seed": 0}  # no filter: the dates are independent
    methods = {
        "teraeof": lambda: te.gappy_eof(cloudy, max_modes=10, weights=None).fill().values,
        # It fills the logarithm of what it is given.
        "pydineof": lambda: np.log(
            pydineof.run_2D(np.exp(cloudy), **settings).transpose(*labels).values
        ),
    }
    for name, fill in methods.items():
        with warnings.catch_warnings(action="ignore"), redirect_stdout(None):
            began = time.perf_counter()
            misses = (fill() - truth.values)[cloudy.isnull()]
        seconds, error = time.perf_counter() - began, np.sqrt(np.mean(misses**2))
        yield "cloudy", name, {"seconds": round(seconds, 1), "RMS error": round(float(error), 3)}
