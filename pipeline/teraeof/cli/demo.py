"""El Niño in the Met Office's OSTIA sea-surface temperatures, via Zarr and a local cluster."""

import tempfile
from functools import partial
from pathlib import Path

import xarray as xr

import teraeof as te
from teraeof.cli import pictures
from teraeof.cli.arguments import on_cluster
from teraeof.cli.console import Console
from teraeof.cli.fits import show
from teraeof.cli.flags import Settings
from teraeof.errors import require
from teraeof.storage import store

_VARIABLE = "surface_temperature"


def demo(name: str, settings: Settings, console: Console) -> bool:
    samples = require("iris_sample_data", "demo")
    require("matplotlib", "demo")
    folder, overwrite = Path(settings.out or "teraeof-demo"), settings.overwrite
    out, picture = folder / "el-nino.zarr", folder / "el-nino.png"
    store.check_output(out, overwrite, None)
    pictures.check(picture, overwrite)
    credit = "Met Office, Open Government Licence"
    console.say("note", f"OSTIA monthly sea-surface temperature, 2006–2010 ({credit})")
    ostia = xr.load_dataset(Path(samples.path, "ostia_monthly.nc"), decode_timedelta=False)
    sst = ostia[[_VARIABLE]].drop_encoding()
    with tempfile.TemporaryDirectory() as scratch, on_cluster(settings, console, always=True):
        archive = Path(scratch, "ostia.zarr")
        sst.to_zarr(archive, encoding={_VARIABLE: {"chunks": (6, 18, 432)}}, zarr_format=2)
        as_if_large = partial(te.eof, solver="krylov", cache=False, progress=console.progress)
        result = as_if_large(archive, 5, weights="coslat", anomaly="month")
        result.save(out, overwrite=overwrite)
    pictures.write(result.plot(modes=2), picture)
    show(result, Settings({}, {"out": str(out), "red_noise": True}), console)
    pacific = sst[_VARIABLE].sel(longitude=slice(190, 240)).mean(("latitude", "longitude"))
    nino = pacific.groupby("time.month") - pacific.groupby("time.month").mean()
    correlation = float(xr.corr(nino, result.pcs.sel(mode=1)))
    finding = f"Mode 1 is El Niño: its PC correlates {correlation:.3f} with the 170–120°W mean."
    console.result(f"{finding} See {picture}.", {})
    return result.converged
