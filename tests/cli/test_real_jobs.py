"""Whole jobs as one command each, on a small stand-in with the metadata of ARCO-ERA5."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import teraeof as te
from oracle import assert_close, assert_matches, coslat, dense_eof, design_of, matrix_of
from samples import era5, field, write_zarr
from teraeof.cli.main import main

RADIATION, WIND = "top_net_thermal_radiation", "u_component_of_wind"


def run(line):
    return main(line.split())


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)


def test_the_nao_from_hourly_heights(capsys):
    z = era5("era5.zarr", 24 * 1900, "h", geopotential=True).geopotential
    line = "eof era5.zarr --var geopotential --levels 500 --lat 20 80 --lon -90 40 --season DJF"
    assert run(f"{line} --resample QS-DEC --modes 2 --weights coslat --out nao.zarr") == 0
    assert "Left out 1 incomplete period of QS-DEC: 1978-12-01" in capsys.readouterr().err
    box = z.sel(level=500, latitude=slice(80, 20), longitude=[270, 315, 0]).rename(latitude="lat")
    winters = box.resample(time="QS-DEC").mean()[4::4]
    assert_matches(te.load("nao.zarr"), dense_eof(matrix_of(winters), 2, coslat(winters)))


def test_an_mjo_index_from_three_variables():
    data = era5("era5.zarr", 4 * 800, "6h", **{RADIATION: False, WIND: True})
    line = f"eof era5.zarr --var {RADIATION} --var {WIND}@850 --var {WIND}@200 --lat -15 15"
    line += " --average lat --resample 1D --anomaly harmonic --weights equal-variance --modes 2"
    assert run(f"{line} --pcs rmm.csv") == 0
    tropics = data.sel(latitude=slice(15, -15)).resample(time="1D").mean()
    bands = tropics.weighted(np.cos(np.deg2rad(tropics.latitude))).mean("latitude")
    design = design_of(bands.time, "harmonic", False)
    columns = []
    for band in (bands[RADIATION], bands[WIND].sel(level=850), bands[WIND].sel(level=200)):
        anomalies = band.values - design @ np.linalg.lstsq(design, band.values)[0]
        columns.append(anomalies / np.sqrt(anomalies.var(0, ddof=1).sum()))
    expected = dense_eof(np.hstack(columns), 2).pcs
    written = pd.read_csv("rmm.csv", index_col=0).values
    assert_close(abs(written / written.std(0)), abs(expected / expected.std(0)), 1e-4)

    assert run(f"{line} --periods 20D 100D --out mjo.nc") == 0
    assert run("project mjo.nc era5.zarr --out index.csv") == 0
    assert_close(pd.read_csv("index.csv", index_col=0).values, te.load("mjo.nc").pcs.values, 1e-4)


def test_a_job_file_reduces_and_a_day_is_appended_only_once_it_is_whole(tmp_path):
    data = field(240, freq="h")
    write_zarr(data, "a.zarr", {"time": 5})
    job = 'command = "eof"\nsource = "a.zarr"\nout = "r.nc"\nmodes = 2\nresample = "1D"\n'
    (tmp_path / "job.toml").write_text(job + "coarsen = { lat = 2, lon = 4 }\nhour = [0, 6, 18]")
    assert main(["run", "job.toml"]) == 0
    fitted = te.load("r.nc")
    assert fitted.eofs.shape == (2, 6, 5)
    laid_out_ahead = data.where(data.time < data.time[130])
    for days, archive in {4: data[:100], 5: laid_out_ahead, 10: data}.items():
        write_zarr(archive, "a.zarr", {"time": 5})
        assert run("project r.nc a.zarr --out index.csv --append") == 0
        assert_close(pd.read_csv("index.csv", index_col=0).values, fitted.pcs.values[:days], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "needless"),
    [("NETCDF4", {"distributed"}), ("NETCDF3_CLASSIC", {"distributed", "h5py"})],
)
def test_a_small_file_starts_no_cluster_unless_one_is_asked_for(kind, needless, capsys):
    field().to_netcdf("a.nc", format=kind)
    program = "import sys; from teraeof.cli.main import main; main(['eof', 'a.nc'])\n"
    program += f"sys.exit(bool({needless} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True).returncode == 0
    assert run("plan a.nc") == run("plan a.nc --workers 3") == 0
    alone, together = (line for line in capsys.readouterr().out.splitlines() if "runs on" in line)
    assert "this process" in alone and "3 workers" in together
