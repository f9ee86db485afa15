"""The command ``samples``, which writes the practice files that the manual's examples name."""

import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from teraeof.cli import made_up
from teraeof.cli.console import Console
from teraeof.cli.settings import Settings
from teraeof.errors import InputError, import_optional
from teraeof.sources import locations

_CLOUD_COVER = 0.4  # the fraction of the values that made-up clouds hide
_CLOUD_SIZE = 3  # in cells: the standard deviation of the Gaussian that smooths them
_GRAVITY = 9.81  # m s⁻²
_EARTH_RADIUS = 6.371e6  # m
_EARTH_ROTATION = 7.292e-5  # rad s⁻¹


class _PracticeFile(NamedTuple):
    """One file to write: its path within the folder, how to make it, and what it holds."""

    name: str
    make_dataset: Callable[[], xr.Dataset]
    description: str


def samples(name: str, settings: Settings, console: Console) -> None:
    """Write each practice file that the folder lacks, and print a line about every one."""
    folder = settings.out or "."
    if locations.is_remote(folder):
        raise InputError("The samples are written to a disk. Give --out a local folder.")
    for package in ("iris_sample_data", "eofs.examples"):
        import_optional(package, extra="demo")

    for file in _list_practice_files():
        path = Path(folder, file.name).expanduser()
        if os.path.lexists(path):
            remark = "exists already, and is left as it is"
        else:
            _write_atomically(file.make_dataset(), path)
            remark = file.description
        console.print_result(f"{file.name:<19} {remark}", summary={})


def _list_practice_files() -> list[_PracticeFile]:
    """Return the practice files, in the order in which they are written."""
    files = [
        _PracticeFile(
            "heights.nc",
            _load_heights,
            "real: winter 500 hPa height over the North Atlantic, 1948–2012",
        ),
        _PracticeFile(
            "winds.nc", _compute_geostrophic_winds, "real: the geostrophic wind of those heights"
        ),
        _PracticeFile(
            "pacific.nc",
            partial(_load_eofs_example, "sst_ndjfm_anom.nc", variable="sst", units="K"),
            "real: winter sea-surface temperature anomalies, 1963–2012",
        ),
        _PracticeFile(
            "sst.zarr", _load_ostia, "real: monthly equatorial sea-surface temperature, 2006–2010"
        ),
        _PracticeFile("cloudy.zarr", _make_cloudy_sst, "its Pacific part, under made-up clouds"),
        _PracticeFile(
            "era5.zarr",
            made_up.make_reanalysis,
            "made up: laid out as ERA5, with a planted NAO and MJO",
        ),
    ]
    for model in made_up.MODELS:
        make_dataset = partial(made_up.make_model_run, model)
        description = "made up: laid out as a CMIP model's psl"
        files.append(_PracticeFile(f"models/{model}.nc", make_dataset, description))
    return files


def _write_atomically(dataset: xr.Dataset, path: Path) -> None:
    """Write a dataset whole or not at all, since a file that exists is never written again."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        draft = Path(scratch, path.name)
        if path.suffix == ".zarr":
            dataset.to_zarr(draft, zarr_format=2)
        else:
            dataset.to_netcdf(draft)
        draft.rename(path)


def _load_ostia() -> xr.Dataset:
    """Return OSTIA's monthly equatorial sea-surface temperature, in chunks of six maps."""
    path = Path(import_optional("iris_sample_data", extra="demo").path, "ostia_monthly.nc")
    sst = xr.load_dataset(path, decode_timedelta=False)["surface_temperature"]
    sst = sst.reset_coords(drop=True).drop_encoding()
    sst.attrs = {"long_name": "sea-surface temperature", "units": "K"}
    sst["time"].attrs.pop("bounds", None)
    sst.encoding["chunks"] = (6, *sst.shape[1:])
    credit = "OSTIA, UK Met Office, Open Government Licence"
    return sst.to_dataset(name="sst").assign_attrs(source=credit)


def _make_cloudy_sst() -> xr.Dataset:
    """Return the Pacific part of OSTIA, with gaps wherever smoothed noise is low."""
    pacific = _load_ostia().sel(longitude=slice(160, 280))
    noise = np.random.default_rng(0).standard_normal(pacific["sst"].shape)
    clearness = gaussian_filter(noise, sigma=(0, _CLOUD_SIZE, _CLOUD_SIZE))  # not in time
    is_clear = clearness > np.quantile(clearness, _CLOUD_COVER)
    return pacific.where(is_clear).assign_attrs(comment="Made-up clouds")


def _load_eofs_example(file: str, variable: str, units: str) -> xr.Dataset:
    """Return an example file of the eofs package, with the units of its variable set."""
    path = import_optional("eofs.examples", extra="demo").example_data_path(file)
    dataset = xr.load_dataset(path, decode_times=False)
    dataset[variable].attrs["units"] = units
    return dataset.assign_attrs(source="The example data of the eofs package")


def _load_heights() -> xr.Dataset:
    """Return the winter means of the 500 hPa geopotential height, as ``z``."""
    return _load_eofs_example("hgt_djf.nc", variable="z", units="m").squeeze("pressure")


def _compute_geostrophic_winds() -> xr.Dataset:
    """Return the geostrophic wind of the 500 hPa heights z, between 20°N and 80°N.

    With latitude φ, longitude λ, the Earth's radius a, and the Coriolis parameter f = 2Ω sin φ::

        u = −(g / f a) ∂z/∂φ        v = (g / f a cos φ) ∂z/∂λ
    """
    heights = _load_heights().sel(latitude=slice(20, 80))
    z = heights["z"]
    latitude = np.deg2rad(heights["latitude"])

    coriolis = 2 * _EARTH_ROTATION * np.sin(latitude)
    metres_per_degree = np.deg2rad(_EARTH_RADIUS)  # since the derivatives are per degree
    wind_per_slope = _GRAVITY / (coriolis * metres_per_degree)
    u = -z.differentiate("latitude") * wind_per_slope
    v = z.differentiate("longitude") * wind_per_slope / np.cos(latitude)

    u.attrs = {"units": "m s-1"}
    v.attrs = {"units": "m s-1"}
    return heights.drop_vars("z").assign(u=u, v=v)
