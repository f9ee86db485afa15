"""Whole jobs, as a careful user of each tool would write them.

Each function returns another, which is timed and gives the eigenvalues under cos(lat) weights.
"""

import os
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import netCDF4
import numpy as np
import scipy.linalg
import xarray as xr
import zarr

MODES = 10
reported = {}  # by the run in this process


def files_of(path):
    return sorted(Path(path).glob("*.nc"))


def ours(**options):
    import teraeof as te

    def run(path, eof=te.eof):
        result = eof(path, MODES, weights="coslat", **options)
        reported["reads"] = result.reads
        return result.eigenvalues.values

    return run


def our_mca(**options):
    """Of the western and the eastern half of the field."""
    import teraeof as te

    halves = {"left_options": {"select": {"lon": (0, 179.9)}}}
    halves["right_options"] = {"select": {"lon": (180, 359.9)}}

    def run(path, mca=te.mca):
        result = mca(path, path, MODES, weights="coslat", **halves, **options)
        reported["reads"] = result.reads
        return result.singular_values.values

    return run


def our_gappy(**options):
    import teraeof as te

    return partial(ours(**options), eof=te.gappy_eof)


def bare_read(**_):
    """A plain netCDF4 loop over the files, or Zarr on all cores. The values are dropped."""

    def run(path):
        for file in files_of(path):
            with netCDF4.Dataset(file) as dataset:
                dataset["sst"][:]
        if not files_of(path):
            array = zarr.open_group(path, mode="r")["sst"]
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                list(pool.map(lambda top: array[top : top + 48].size, range(0, array.shape[0], 48)))

    return run


def _loaded(path, resample):
    """The values as one array, their dates and their latitudes."""
    if not (files := files_of(path)):
        data = xr.open_zarr(path, chunks=None).sst
        values, time = data.values, data.time
        if resample:
            values, time = values.reshape(-1, 24, *values.shape[1:]).mean(1, "f8"), time[::24]
        return values, time, data.lat.values
    first = xr.load_dataarray(files[0])
    values = np.empty((len(files), *first.shape[1:]), "f4")
    for image, file in zip(values, files, strict=True):
        with netCDF4.Dataset(file) as dataset:
            image[:] = dataset["sst"][0].filled(np.nan)
    time = xr.DataArray(first.time.values + np.arange(len(files)).astype("m8[D]"), dims="time")
    return values, time, first.lat.values


def anomalies(path, dtype, anomaly="mean", detrend=False, resample=None):
    """Weighted and without land. The cycle and the trend are one least-squares fit."""
    values, time, lat = _loaded(path, resample)
    sea = np.flatnonzero(~np.isnan(values[0]))
    root = np.sqrt(np.cos(np.deg2rad(lat))).repeat(values.shape[2])[sea].astype(dtype)
    x = values.reshape(len(values), -1).take(sea, 1).astype(dtype, copy=False)
    del values
    angle = 2 * np.pi * ((time.dt.dayofyear - 1) / time.dt.days_in_year).values
    terms = [f(k * angle) for k in (1, 2, 3) for f in (np.cos, np.sin)] * (anomaly == "harmonic")
    terms = np.array(terms + [np.arange(len(x))] * detrend, float).reshape(-1, len(x)).T
    groups = getattr(time.dt, anomaly).values if anomaly in ("month", "dayofyear") else 0 * angle
    for run in np.unique(groups):
        rows = np.flatnonzero(groups == run)
        spans = [
            slice(r[0], r[-1] + 1) for r in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
        ]
        mean = (sum(x[span].sum(0, "f8") for span in spans) / len(rows)).astype(dtype)
        for span in spans:
            x[span] -= mean
        terms[rows] -= terms[rows].mean(0)
    basis = np.linalg.qr(terms)[0].astype(dtype)
    fitted = basis.T @ x
    for top in range(0, len(x), 16):
        x[top : top + 16] -= np.dot(basis[top : top + 16], fitted)
        x[top : top + 16] *= root
    return x


def dense(path, **job):
    x = anomalies(path, "f8", **job)
    leading = len(x) - MODES, len(x) - 1
    return scipy.linalg.eigvalsh(x @ x.T, subset_by_index=leading)[::-1] / (len(x) - 1)


def with_sklearn(**job):
    from sklearn.decomposition import PCA

    model = PCA(MODES, svd_solver="randomized", copy=False, random_state=0)
    return lambda path: model.fit(anomalies(path, "f4", **job)).explained_variance_


def with_xeofs(lazy, anomaly="mean", detrend=False, resample=None):
    """xarray makes the anomalies with flox, once. A field without land can skip the NaN check."""
    import flox  # noqa: F401
    import xeofs

    def run(path):
        if files := files_of(path):
            joining = {"data_vars": "minimal", "coords": "minimal", "compat": "override"}
            x = xr.open_mfdataset(files, combine="nested", concat_dim="time", **joining).sst
        else:
            x = xr.open_zarr(path, chunks={"time": 240} if lazy else None).sst
        x = x.chunk(time=240) if lazy else x.load()
        x = x.resample(time=resample).mean() if resample else x
        if anomaly == "month":
            x = x.groupby("time.month") - x.groupby("time.month").mean()
        if detrend:
            days = xr.DataArray(np.arange(x.time.size, dtype="f4"), {"time": x.time})
            days = (days.groupby("time.month") - days.groupby("time.month").mean()).drop_vars(
                "month"
            )
            x = x - days * (xr.dot(days, x) / xr.dot(days, days))
        x = x.reset_coords(drop=True)
        model = xeofs.single.EOF(MODES, use_coslat=True, check_nans=not resample, random_state=0)
        return model.fit(x.persist(), "time").explained_variance().values

    return run


def with_cdo(anomaly="mean", detrend=False, resample=None):
    """Its weights sum to one, it divides by n, and it fits the cycle and the trend in turn."""

    def run(path):
        def cdo(*words):
            fastest = os.environ | {"CDO_SVD_MODE": "danielson_lanczos", "CDO_WEIGHT_MODE": "on"}
            command = ["cdo", "-s", "-b", "F32", "-P", str(os.cpu_count()), *map(str, words)]
            subprocess.run(command, check=True, env=fastest, cwd=folder, capture_output=True)

        with tempfile.TemporaryDirectory() as folder:
            if files_of(path) or resample:
                cdo(*(["daymean", path] if resample else ["cat", f"{path}/*.nc"]), "x.nc")
            x = "x.nc" if files_of(path) or resample else path
            cycle = (
                ["-ymonsub", x, "-ymonmean", x]
                if anomaly == "month"
                else ["-sub", x, "-timmean", x]
            )
            cdo(*["-detrend"] * detrend, *cycle, "anomalies.nc")
            cdo(f"eoftime,{MODES}", "anomalies.nc", "values.nc", "eofs.nc")
            values = xr.load_dataset(Path(folder, "values.nc"), decode_times=False).sst.values
            with xr.open_dataset(Path(folder, "anomalies.nc")) as data:
                area = (np.cos(np.deg2rad(data.lat)) * data.sst[0].notnull()).sum().item()
                return values.ravel()[:MODES] * area * data.time.size / (data.time.size - 1)

    return run
