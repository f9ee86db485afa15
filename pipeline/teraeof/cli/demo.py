"""The command ``demo``: find El Niño in the Met Office's OSTIA sea-surface temperatures.

The data are small, but are analysed as a large archive would be: streamed from a Zarr store, by
the iterative solver, on a local cluster.
"""

import tempfile
from pathlib import Path

import xarray as xr

import teraeof as te
from teraeof.cli import pictures
from teraeof.cli.cluster import on_cluster
from teraeof.cli.console import Console
from teraeof.cli.fits import print_summary
from teraeof.cli.settings import Settings
from teraeof.errors import import_optional
from teraeof.storage import store

_VARIABLE = "surface_temperature"
_CHUNKS = (6, 18, 432)  # six whole maps
_NINO_LONGITUDES = slice(190, 240)  # 170°W to 120°W


def demo(name: str, settings: Settings, console: Console) -> bool:
    """Fit, save and draw the leading modes, and return whether the fit converged."""
    sample_data = import_optional("iris_sample_data", extra="demo")
    import_optional("matplotlib", extra="demo")

    folder = Path(settings.out or "teraeof-demo")
    result_path = folder / "el-nino.zarr"
    picture_path = folder / "el-nino.png"
    store.check_output(result_path, settings.overwrite, options=None)
    pictures.check_path(picture_path, settings.overwrite)

    console.print_message(
        "note",
        "OSTIA monthly sea-surface temperature, 2006–2010 (Met Office, Open Government Licence)",
    )
    ostia = xr.load_dataset(Path(sample_data.path, "ostia_monthly.nc"), decode_timedelta=False)
    sst = ostia[[_VARIABLE]].drop_encoding()

    with tempfile.TemporaryDirectory() as scratch, on_cluster(settings, console):
        archive = Path(scratch, "ostia.zarr")
        sst.to_zarr(archive, encoding={_VARIABLE: {"chunks": _CHUNKS}}, zarr_format=2)
        result = te.eof(
            archive,
            n_modes=5,
            weights="coslat",
            anomaly="month",
            solver="krylov",
            cache=False,
            progress=console.show_progress,
        )
        result.save(result_path, overwrite=settings.overwrite)

    pictures.write_figure(result.plot(modes=2), picture_path)
    # Print what `teraeof eof --out ... --red-noise` would.
    as_if_typed = Settings(flags={}, provided={"out": str(result_path), "red_noise": True})
    print_summary(result, as_if_typed, console)

    correlation = float(xr.corr(_nino_index(sst[_VARIABLE]), result.pcs.sel(mode=1)))
    finding = f"Mode 1 is El Niño: its PC correlates {correlation:.3f} with the 170–120°W mean."
    console.print_result(f"{finding} See {picture_path}.", summary={})
    return result.converged


def _nino_index(sst: xr.DataArray) -> xr.DataArray:
    """Return the monthly anomalies of the mean temperature in the east-central Pacific."""
    box_mean = sst.sel(longitude=_NINO_LONGITUDES).mean(("latitude", "longitude"))
    by_month = box_mean.groupby("time.month")
    return by_month - by_month.mean()
