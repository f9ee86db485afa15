"""The practice files hold what the manual says they do."""

from pathlib import Path

import numpy as np
import pytest

import teraeof as te
from teraeof.cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The filter loses")]


@pytest.fixture(autouse=True)
def in_practice_folder(practice_files, monkeypatch):
    monkeypatch.chdir(practice_files)


def test_the_planted_models_differ_as_their_names_say():
    box = {"lat": (20, 80), "lon": (-90, 40), "season": "DJF"}
    monthly = {"resample": "1MS", "anomaly": "month"}
    nao = te.eof("era5.zarr", 2, variable="mean_sea_level_pressure", select=box, **monthly)
    models = sorted(Path("models").iterdir())
    own = te.compare_models(nao, models, variable="psl", regrid=True).sel(basis="own", mode=1)
    assert own.matched_mode.values.tolist() == [1, 1, 2]
    faithful, shifted, _ = own.pattern_correlation.values
    assert faithful > 0.98 and shifted < 0.9


def test_the_planted_wave_has_its_period():
    tropics = {"select": {"lat": (-15, 15)}, "average": "lat", "resample": "1D"}
    modes = te.eof("era5.zarr", 4, variable="u_component_of_wind@200", **tropics)
    beyond_the_weather = modes.pop(2, lag=10)
    np.testing.assert_allclose(beyond_the_weather.periods[0], 45, rtol=0.1)


def test_files_that_exist_are_left_alone(practice_files, tmp_path, capsys):
    for name in ("heights.nc", "era5.zarr"):
        (tmp_path / name).write_text("mine")
    assert main(["samples", "--out", str(tmp_path)]) == 0
    assert capsys.readouterr().out.count("left as it is") == 2
    assert (tmp_path / "heights.nc").read_text() == (tmp_path / "era5.zarr").read_text() == "mine"
    assert {p.name for p in tmp_path.iterdir()} == {p.name for p in practice_files.iterdir()}
