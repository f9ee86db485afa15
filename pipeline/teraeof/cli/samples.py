"""The files that the manual's examples name."""

import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from teraeof.cli import made_up
from teraeof.cli.console import Console
from teraeof.cli.flags import Settings
from teraeof.errors import InputError, require
from teraeof.sources import locations

_CLOUD_COVER = 0.4
_GRAVITY, _EARTH_RADIUS, _EARTH_ROTATION = 9.81, 6.371e6, 7.292e-5


def _ostia() -> xr.Dataset:
    path = Path(require("iris_sample_data", "demo").path, "ostia_monthly.nc")
    sst = xr.load_dataset(path, decode_timedelta=False)["surface_temperature"]
    sst = sst.reset_coords(drop=True).drop_encoding()
    sst.attrs = {"long_name": "sea-surface temperature", "units": "K"}
    sst["time"].attrs.pop("bounds", None)
    sst.encoding["chunks"] = (6, *sst.shape[1:])
    credit = "OSTIA, UK Met Office, Open Government Licence"
    return sst.to_dataset(name="sst").assign_attrs(source=credit)


def _cloudy() -> xr.Dataset:
    clear = _ostia().sel(longitude=slice(160, 280))
    sky = gaussian_filter(np.random.default_rng(0).standard_normal(clear["sst"].shape), (0, 3, 3))
    return clear.where(sky > np.quantile(sky, _CLOUD_COVER)).assign_attrs(comment="Made-up clouds")


def _from_eofs(file: str, variable: str, units: str) -> xr.Dataset:
    path = require("eofs.examples", "demo").example_data_path(file)
    dataset = xr.load_dataset(path, decode_times=False)
    dataset[variable].attrs["units"] = units
    return dataset.assign_attrs(source="The example data of the eofs package")


def _heights() -> xr.Dataset:
    return _from_eofs("hgt_djf.nc", "z", "m").squeeze("pressure")


def _geostrophic_winds() -> xr.Dataset:
    heights = _heights().sel(latitude=slice(20, 80))
    z, latitude = heights["z"], np.deg2rad(heights["latitude"])
    per_slope = _GRAVITY / (2 * _EARTH_ROTATION * np.sin(latitude) * np.deg2rad(_EARTH_RADIUS))
    u = -z.differentiate("latitude") * per_slope
    v = z.differentiate("longitude") * per_slope / np.cos(latitude)
    u.attrs = v.attrs = {"units": "m s-1"}
    return heights.drop_vars("z").assign(u=u, v=v)


_FILES: dict[str, tuple[Callable[[], xr.Dataset], str]] = {
    "heights.nc": (_heights, "real: winter 500 hPa height over the North Atlantic, 1948–2012"),
    "winds.nc": (_geostrophic_winds, "real: the geostrophic wind of those heights"),
    "pacific.nc": (
        partial(_from_eofs, "sst_ndjfm_anom.nc", "sst", "K"),
        "real: winter sea-surface temperature anomalies, 1963–2012",
    ),
    "sst.zarr": (_ostia, "real: monthly equatorial sea-surface temperature, 2006–2010"),
    "cloudy.zarr": (_cloudy, "its Pacific part, under made-up clouds"),
    "era5.zarr": (made_up.reanalysis, "made up: laid out as ERA5, with a planted NAO and MJO"),
}
_FILES |= {
    f"models/{name}.nc": (partial(made_up.model, name), "made up: laid out as a CMIP model's psl")
    for name in made_up.MODELS
}


def samples(name: str, settings: Settings, console: Console) -> None:
    if locations.is_remote(folder := settings.out or "."):
        raise InputError("The samples are written to a disk. Give --out a local folder.")
    for package in ("iris_sample_data", "eofs.examples"):
        require(package, "demo")
    for file, (make, about) in _FILES.items():
        path = Path(folder, file).expanduser()
        if os.path.lexists(path):
            about = "exists already, and is left as it is"
        else:
            _write(make(), path)
        console.result(f"{file:<19} {about}", {})


def _write(dataset: xr.Dataset, path: Path) -> None:
    """Whole or not at all, since a file that exists is never written again."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        draft = Path(scratch, path.name)
        if path.suffix == ".zarr":
            dataset.to_zarr(draft, zarr_format=2)
        else:
            dataset.to_netcdf(draft)
        draft.rename(path)
