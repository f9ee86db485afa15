"""A run that is stopped resumes from its checkpoint, and no other run does."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from oracle import assert_matches, dense_eof, matrix_of
from samples import clouded, field, laid_out, write_zarr
from teraeof.cli.main import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
DATA = field(200, spreads=np.arange(1, 60) ** -0.5, noise=0.5)
GAPPY = clouded(field(spreads=[3, 2]), 0.3)
ANALYSES = {
    "krylov": lambda **o: te.eof(DATA, 3, solver="krylov", **o).eigenvalues,
    "prepared": lambda **o: te.eof(DATA, 3, solver="krylov", anomaly="month", **o).eigenvalues,
    "projection": lambda **o: te.eof(field(), 2, solver="projection", **o).eigenvalues,
    "extended": lambda **o: te.extended_eof(DATA, 2, lags=2, solver="krylov", **o).eigenvalues,
    "hilbert": lambda **o: te.hilbert_eof(DATA, 2, solver="krylov", **o).eigenvalues,
    "mca": lambda **o: te.mca(DATA, DATA[:, :9], 2, solver="krylov", **o).singular_values,
    "cca": lambda **o: te.cca(DATA, DATA[:, :5], 2, n_eofs=3, solver="krylov", **o).correlations,
    "gappy": lambda **o: te.gappy_eof(GAPPY, max_modes=4, **o).eigenvalues,
    "unshrunk": lambda **o: te.gappy_eof(GAPPY, 2, shrinkage=0, **o).eigenvalues,
    "dineof": lambda **o: te.gappy_eof(GAPPY, 2, method="dineof", **o).eigenvalues,
}
# Passes that only describe the data or the finished modes keep no state, and are made again.
STATELESS = ("patterns", "total variance", "lag means", "PCs", "inertia", "start", "maps")
NEVER_ON_MAPS = ("extended", "hilbert", "mca")  # their solvers' vectors are time series


class Stop(Exception):
    """Interrupts a run from its progress callback."""


def watcher(steps, stop_after=None):
    """Return a progress callback that lists the finished steps, and may stop the run."""

    def listen(event):
        if event.done:
            steps.append(event.stage)
            if len(steps) == stop_after:
                raise Stop

    return listen


def count_stateful(steps):
    """Return how many of the steps are ones that a checkpoint saves."""
    return len([stage for stage in steps if stage not in STATELESS])


@pytest.mark.parametrize(
    "layout,name",
    [("series", name) for name in ANALYSES]
    + [("tiles" if name in NEVER_ON_MAPS else "maps", name) for name in ANALYSES],
)
@pytest.mark.slow
def test_an_interrupted_run_repeats_no_step(name, layout, tmp_path):
    with laid_out(layout, 4):
        all_steps = []
        expected = ANALYSES[name](progress=watcher(all_steps))
        for stop in {1, len(all_steps) // 2, len(all_steps) - 1}:
            path = tmp_path / str(stop)
            steps = []
            with pytest.raises(Stop):
                ANALYSES[name](checkpoint=path, progress=watcher(steps, stop))
            np.testing.assert_allclose(
                ANALYSES[name](checkpoint=path, progress=watcher(steps)), expected, rtol=1e-6
            )
            # Maps are made again from their series, and one step then verifies them.
            repeats = max(1, steps.count("start"))
            assert count_stateful(steps) <= count_stateful(all_steps) + repeats


@pytest.mark.parametrize(
    "first,second", [("maps", "series"), ("series", "tiles"), ("sharded tiles", "sharded series")]
)
def test_a_run_resumes_on_another_cluster(first, second, tmp_path):
    with laid_out(first), pytest.raises(Stop):
        ANALYSES["krylov"](checkpoint=tmp_path, progress=watcher([], 3))
    with laid_out(second, 5):
        np.testing.assert_allclose(
            ANALYSES["krylov"](checkpoint=tmp_path), ANALYSES["krylov"](), rtol=1e-6
        )


@pytest.mark.parametrize(
    "data,options,words",
    [
        (DATA + 1, {}, "the data's digest has changed"),
        (DATA[1:], {}, "period was '2000-01-01 to"),
        (DATA, {"detrend": True}, "detrend was False, now True"),
        (DATA, {"weights": "coslat"}, "weights was 'area', now 'coslat'"),
        (DATA, {"n_modes": 4}, "n_modes was None, now 4"),
    ],
)
def test_another_runs_checkpoint_is_refused(data, options, words, tmp_path):
    te.eof(DATA, checkpoint=tmp_path)
    with pytest.raises(te.InputError, match=words):
        te.eof(data, checkpoint=tmp_path, **options)


@pytest.mark.parametrize("place", ["{}/c", "memory://{}/c"])
def test_a_checkpoint_of_data_that_have_grown_is_set_aside(place, tmp_path, caplog):
    place = place.format(tmp_path)
    settings = {"n_modes": 3, "weights": None, "solver": "krylov"}
    earlier = te.eof(DATA[:-1], checkpoint=place, **settings)

    assert_matches(te.eof(DATA, checkpoint=place, **settings), dense_eof(matrix_of(DATA), 3))
    assert "set aside as" in caplog.text
    assert te.eof(DATA[:-1], checkpoint=f"{place}.teraeof-old", **settings).passes < earlier.passes


def test_grown_data_do_not_excuse_other_options(tmp_path):
    te.eof(DATA[:-1], 3, anomaly="month", checkpoint=tmp_path)
    with pytest.raises(te.InputError, match="base_period was None"):
        te.eof(DATA, 3, anomaly="month", base_period=(2001, 2005), checkpoint=tmp_path)


def test_both_fields_of_a_coupled_analysis_may_have_grown(tmp_path):
    te.mca(DATA[:-1], DATA[:-1, :9], 2, solver="krylov", checkpoint=tmp_path / "c")
    np.testing.assert_allclose(ANALYSES["mca"](checkpoint=tmp_path / "c"), ANALYSES["mca"]())


def test_a_command_sets_aside_the_checkpoint_of_data_that_were_mended(tmp_path, capsys):
    source = write_zarr(DATA + 1, tmp_path / "a.zarr", {"time": 50})
    words = f"eof {source} --modes 3 --weights none --checkpoint {tmp_path}/c".split()
    assert main(words) == 0  # without --out, the checkpoint stays

    shutil.rmtree(source)
    write_zarr(2 * DATA, source, {"time": 50})
    assert main([*words, "--out", f"{tmp_path}/r.nc"]) == 0
    assert "set aside as" in capsys.readouterr().err
    assert_matches(te.load(tmp_path / "r.nc"), dense_eof(matrix_of(2 * DATA), 3))


def computed_by_dask(data, folder):
    return data.chunk(time=10) * 1


def sliced_by_dask(data, folder):
    shutil.rmtree(folder / "a.zarr", ignore_errors=True)
    return xr.open_zarr(write_zarr(data, folder / "a.zarr", {"time": 10}, 2)).sst[:, 1:]


@pytest.mark.parametrize("make_lazy", [computed_by_dask, sliced_by_dask])
def test_a_checkpoint_is_tied_to_every_chunk_of_a_dask_array(make_lazy, tmp_path):
    settings = {"n_modes": 2, "solver": "krylov", "checkpoint": tmp_path / "c"}
    lazy = make_lazy(DATA, tmp_path)
    assert te.eof(lazy, **settings).passes > te.eof(lazy, **settings).passes

    changed = DATA.copy()
    changed[15, 3, 3] += 1  # in the second of twenty chunks
    with pytest.raises(te.InputError, match="the whole array's digest has changed"):
        te.eof(make_lazy(changed, tmp_path), **settings)


def test_other_folders_are_refused_and_damage_is_redone(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(te.InputError, match="not a checkpoint"):
        te.eof(DATA, checkpoint=tmp_path)
    expected = ANALYSES["krylov"](checkpoint=tmp_path / "c")
    np.savez(tmp_path / "c/survey.npz", counts=np.array([print], object))
    with pytest.warns(te.DataWarning, match="damaged"):
        np.testing.assert_allclose(
            ANALYSES["krylov"](checkpoint=tmp_path / "c"), expected, rtol=1e-6
        )


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    shutil.copytree(FIXTURES / "format-1/checkpoint", tmp_path / "c")
    data = xr.load_dataarray(FIXTURES / "format-1/data.nc")
    steps = []
    result = te.eof(
        data, 2, weights=None, solver="krylov", checkpoint=tmp_path / "c", progress=watcher(steps)
    )
    assert "survey" not in steps
    np.testing.assert_allclose(
        result.eigenvalues, te.eof(data, 2, weights=None).eigenvalues, rtol=1e-6
    )
