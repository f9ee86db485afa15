"""Whole jobs, as a careful user of each tool would write them.

Each function returns another, which is timed and gives the eigenvalues under cos(lat) weights.
"""

import os
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import netCDF4
import numpy as np
import scipy.linalg
import xarray as xr
import zarr

MODES = 10
reported = {}  # by the run in this process


def files_of(path):
    """Return a folder's netCDF files in order, and none for a Zarr store."""
    return sorted(Path(path).glob("*.nc"))


def _run_of(analysis, options):
    """Return a run of one of our analyses of a single field, which also reports its reads."""

    def run(path):
        result = analysis(path, MODES, weights="coslat", **options)
        reported["reads"] = result.reads
        return result.eigenvalues.values

    return run


def ours(**options):
    """Return a run of ``te.eof``."""
    from teraeof import eof

    return _run_of(eof, options)


def our_mca(**options):
    """Return a run of ``te.mca`` on the western and the eastern half of the field."""
    from teraeof import mca

    halves = {
        "left_options": {"select": {"lon": (0, 179.9)}},
        "right_options": {"select": {"lon": (180, 359.9)}},
    }

    def run(path):
        result = mca(path, path, MODES, weights="coslat", **halves, **options)
        reported["reads"] = result.reads
        return result.singular_values.values

    return run


def our_gappy(**options):
    """Return a run of ``te.gappy_eof``."""
    from teraeof import gappy_eof

    return _run_of(gappy_eof, options)


def bare_read(**_):
    """Return a run that only reads: a netCDF4 loop over the files, or Zarr on all cores."""

    def run(path):
        for file in files_of(path):
            with netCDF4.Dataset(file) as dataset:
                dataset["sst"][:]
        if not files_of(path):
            array = zarr.open_group(path, mode="r")["sst"]
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                list(pool.map(lambda top: array[top : top + 48].size, range(0, array.shape[0], 48)))

    return run


def _load(path, resample):
    """Return the values as one array, their dates and latitudes. Hours are resampled to days."""
    files = files_of(path)
    if not files:
        data = xr.open_zarr(path, chunks=None).sst
        if resample:
            daily_means = data.values.reshape(-1, 24, *data.shape[1:]).mean(1, "f8")
            return daily_means, data.time[::24], data.lat.values
        return data.values, data.time, data.lat.values

    first = xr.load_dataarray(files[0])
    values = np.empty((len(files), *first.shape[1:]), "f4")
    for image, file in zip(values, files, strict=True):
        with netCDF4.Dataset(file) as dataset:
            image[:] = dataset["sst"][0].filled(np.nan)
    time = xr.DataArray(first.time.values + np.arange(len(files)).astype("m8[D]"), dims="time")
    return values, time, first.lat.values


def _smooth_terms(time, anomaly, detrend):
    """Return the harmonics and the trend that a job removes, as the columns of a matrix."""
    terms = []
    if anomaly == "harmonic":
        angle = 2 * np.pi * ((time.dt.dayofyear - 1) / time.dt.days_in_year).values
        for k in (1, 2, 3):
            terms += [np.cos(k * angle), np.sin(k * angle)]
    if detrend:
        terms.append(np.arange(len(time)))
    return np.array(terms, float).reshape(-1, len(time)).T


def _remove_mean(x, rows):
    """Subtract the mean of some rows from them, in place. Slices spare a copy of those rows."""
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    spans = [slice(run[0], run[-1] + 1) for run in runs]
    mean = (sum(x[span].sum(0, "f8") for span in spans) / len(rows)).astype(x.dtype)
    for span in spans:
        x[span] -= mean


def anomalies(path, dtype, anomaly="mean", detrend=False, resample=None):
    """Return the anomalies of the sea's cells times √cos(lat), as a matrix.

    The cycle and the trend are one least-squares fit: the means of the groups of dates leave both
    the data and the smooth terms, and then the data are regressed on those terms.
    """
    values, time, lat = _load(path, resample)
    sea = np.flatnonzero(~np.isnan(values[0]))
    root_weights = np.sqrt(np.cos(np.deg2rad(lat))).repeat(values.shape[2])[sea].astype(dtype)
    x = values.reshape(len(values), -1).take(sea, 1).astype(dtype, copy=False)
    del values

    terms = _smooth_terms(time, anomaly, detrend)
    groups = np.zeros(len(x))
    if anomaly in ("month", "dayofyear"):
        groups = getattr(time.dt, anomaly).values
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        _remove_mean(x, rows)
        terms[rows] -= terms[rows].mean(0)

    basis = np.linalg.qr(terms)[0].astype(dtype)
    coefficients = basis.T @ x
    for top in range(0, len(x), 16):
        x[top : top + 16] -= np.dot(basis[top : top + 16], coefficients)
        x[top : top + 16] *= root_weights
    return x


def dense(path, **job):
    """Return a job's exact eigenvalues, from its Gram matrix in float64."""
    x = anomalies(path, "f8", **job)
    leading = len(x) - MODES, len(x) - 1
    return scipy.linalg.eigvalsh(x @ x.T, subset_by_index=leading)[::-1] / (len(x) - 1)


def with_sklearn(**job):
    """Return a run of scikit-learn's randomized PCA, on anomalies that are made in place."""
    from sklearn.decomposition import PCA

    model = PCA(MODES, svd_solver="randomized", copy=False, random_state=0)
    return lambda path: model.fit(anomalies(path, "f4", **job)).explained_variance_


def with_xeofs(lazy, anomaly="mean", detrend=False, resample=None):
    """Return a run of xeofs, on anomalies that xarray makes once, with flox."""
    import flox  # noqa: F401
    import xeofs

    def monthly_anomalies(x):
        return x.groupby("time.month") - x.groupby("time.month").mean()

    def run(path):
        if files := files_of(path):
            joining = {"data_vars": "minimal", "coords": "minimal", "compat": "override"}
            x = xr.open_mfdataset(files, combine="nested", concat_dim="time", **joining).sst
        else:
            x = xr.open_zarr(path, chunks={"time": 240} if lazy else None).sst
        x = x.chunk(time=240) if lazy else x.load()

        if resample:
            x = x.resample(time=resample).mean()
        if anomaly == "month":
            x = monthly_anomalies(x)
        if detrend:
            days = xr.DataArray(np.arange(x.time.size, dtype="f4"), {"time": x.time})
            days = monthly_anomalies(days).drop_vars("month")
            x = x - days * (xr.dot(days, x) / xr.dot(days, days))
        x = x.reset_coords(drop=True)

        # The hourly field has no land, so it can skip the check for NaN.
        model = xeofs.single.EOF(MODES, use_coslat=True, check_nans=not resample, random_state=0)
        return model.fit(x.persist(), "time").explained_variance().values

    return run


def _cdo(folder, *words):
    """Run CDO in a folder, on all cores and with its faster solver."""
    settings = {"CDO_SVD_MODE": "danielson_lanczos", "CDO_WEIGHT_MODE": "on"}
    command = ["cdo", "-s", "-b", "F32", "-P", str(os.cpu_count()), *map(str, words)]
    subprocess.run(command, check=True, env=os.environ | settings, cwd=folder, capture_output=True)


def with_cdo(anomaly="mean", detrend=False, resample=None):
    """Return a run of CDO, which fits the cycle and the trend in turn."""

    def write_anomalies(path, folder):
        source = "x.nc"
        if resample:
            _cdo(folder, "daymean", path, source)
        elif files_of(path):
            _cdo(folder, "cat", f"{path}/*.nc", source)
        else:
            source = path

        if anomaly == "month":
            operators = ["-ymonsub", source, "-ymonmean", source]
        else:
            operators = ["-sub", source, "-timmean", source]
        if detrend:
            operators.insert(0, "-detrend")
        _cdo(folder, *operators, "anomalies.nc")

    def run(path):
        with tempfile.TemporaryDirectory() as folder:
            write_anomalies(path, folder)
            _cdo(folder, f"eoftime,{MODES}", "anomalies.nc", "values.nc", "eofs.nc")
            values = xr.load_dataset(Path(folder, "values.nc"), decode_times=False).sst.values

            # Its weights sum to one, and it divides by n.
            with xr.open_dataset(Path(folder, "anomalies.nc")) as data:
                area = (np.cos(np.deg2rad(data.lat)) * data.sst[0].notnull()).sum().item()
                return values.ravel()[:MODES] * area * data.time.size / (data.time.size - 1)

    return run
