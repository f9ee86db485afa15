"""The commands that go on from modes: dynamics, rotation, comparison, and more kinds of fit."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from oracle import assert_close
from samples import field, write_zarr


@pytest.fixture
def modes(run):
    result = te.eof("a.zarr", 4)
    result.save("r.zarr")
    return result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "same"),
    [
        (
            "rotate r.zarr --method promax --power 2 --modes 3",
            lambda r: r.rotate("promax", 3, power=2),
        ),
        ("pop r.zarr --lag 1 --modes 3", lambda r: r.pop(3)),
        ("lfca r.zarr --cutoff 8", lambda r: r.lfca(8)),
        ("lfca r.zarr --cutoff 300D --modes all", lambda r: r.lfca("300D")),
        ("flip r.zarr --mode 1 3", lambda r: r.flip([1, 3])),
        ("opa r.zarr --max-lag 3", lambda r: r.opa(3)),
    ],
)
def test_a_stored_result_is_recombined_as_in_python(run, modes, line, same):
    assert "Wrote s.nc, s.csv" in run(f"{line} --out s.nc --pcs s.csv").out
    expected = same(modes)
    assert_close(te.load("s.nc").pcs.values, expected.pcs.values, 1e-6)
    run("project s.nc a.zarr --time 2000 2001 --out i.csv --append")
    assert "Wrote" in run("project s.nc a.zarr --out i.csv --append").out
    fitted, projected = (np.genfromtxt(f, delimiter=",")[1:, 1:] for f in ("s.csv", "i.csv"))
    assert_close(projected, fitted, 1e-4)


def test_pop_writes_a_forecast_and_its_job_knows_when_it_is_current(run, modes):
    job = 'command="pop"\nresult="r.zarr"\nout="p.nc"\nforecast="f.nc"\nleads=2\n'
    Path("job.toml").write_text(job + 'forecast_from="b.zarr"\noverwrite=true')
    write_zarr(field()[:30], "b.zarr", {"time": 16})
    assert "damping time" in run("run job.toml").out
    expected = modes.pop().forecast(2, field()[:30])
    assert_close(xr.load_dataarray("f.nc").values, expected.values, 1e-6)
    assert "is current" in run("run job.toml").out
    field()[30:31].to_zarr("b.zarr", append_dim="time", consolidated=False)
    assert "Wrote" in run("run job.toml").out
    assert xr.load_dataarray("f.nc").time[0] == field().time[31]


@pytest.mark.slow
def test_coupled_and_complex_fits(run):
    other = field(seed=1) + field()
    xr.Dataset({"u": field(), "v": other}).to_zarr("wind.zarr", zarr_format=2)
    pair = "wind.zarr wind.zarr --var u --right-var v --modes 2"
    cases = {
        f"rda {pair} --eofs 4": te.rda(field(), other, 2, n_eofs=4),
        f"hilbert-mca {pair} --lag 1": te.hilbert_mca(field(), other, 2, lag=1),
        f"mca {pair}": te.mca(field(), other, 2),
        "rotate m.nc": te.mca(field(), other, 2).rotate(),
    }
    for line, expected in cases.items():
        out = "n.nc" if line.startswith("rotate") else "m.nc"
        run(f"{line} --out {out} --overwrite")
        assert_close(te.load(out).right.pcs.values, expected.right.pcs.values, 1e-4)
    run("complex wind.zarr --var u --var v --modes 2 --out c.nc")
    run("project c.nc wind.zarr --out i.nc --append")
    pcs = xr.load_dataset("i.nc").pcs.values @ [1, 1j]
    assert_close(pcs, te.complex_eof(field() + 1j * other, 2).pcs.values, 1e-4)


def test_project_takes_a_biased_model_on_another_grid(run, modes):
    model = (field() + 5).interp(lon=np.linspace(*field().lon.values[[0, -1]], 31))
    write_zarr(model, "m.zarr", {"time": 16})
    assert "--regrid" in run("project r.zarr m.zarr --baseline own", 2).err
    said = run("project r.zarr m.zarr --baseline own --regrid --out i.nc")
    expected = modes.project(model, baseline="own", regrid=True)
    assert_close(xr.load_dataset("i.nc").pcs.values, expected.values, 1e-5)
    assert f"{expected.variance_fraction[0]:.1%}" in said.err


@pytest.mark.slow
def test_compare_gives_a_table_and_a_diagram(run, modes):
    write_zarr(2 * field() + 5, "=twice.zarr", {"time": 16})
    line = "compare r.zarr a.zarr =twice.zarr --modes 2 --out s.csv --figure t.png --figure-mode 2"
    assert "2.00" in run(line).out
    with open("s.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["model"] for row in rows] == ["a"] * 4 + ["'=twice"] * 4
    for name, expected in (("amplitude_ratio", [1] * 4 + [2] * 4), ("pattern_correlation", 1)):
        np.testing.assert_allclose([float(row[name]) for row in rows], expected, 1e-4)
    assert Path("t.png").read_bytes().startswith(b"\x89PNG")
    assert "exists" in run(line, 2).err
    assert len(json.loads(run(f"{line} --overwrite --json").out)["scores"]) == 8


@pytest.mark.parametrize("kind", ["svg", "pdf"])
@pytest.mark.slow
def test_a_comparison_job_runs_again_when_a_model_changes(run, modes, kind):
    Path("jobs").mkdir()
    job = 'command="compare"\nreference="../r.zarr"\nmodels=["../a.zarr"]\nout="s.nc"\n'
    Path("jobs/job.toml").write_text(job + f'figure="t.{kind}"\noverwrite=true')
    run("run jobs/job.toml")
    assert "is current" in run("run jobs/job.toml").out
    (3 * field()).to_zarr("a.zarr", mode="w", consolidated=False)
    run("run jobs/job.toml")
    np.testing.assert_allclose(xr.load_dataset("jobs/s.nc").amplitude_ratio, 3, 1e-4)


@pytest.mark.parametrize(
    ("line", "says"),
    [
        ("pop r.zarr --leads 3", "Pass --forecast too"),
        ("pop r.zarr --forecast f.nc --leads 0", "--leads"),
        ("pop r.zarr --out r.zarr --overwrite", "Keep them apart"),
        ("pop r.zarr --forecast f.csv", "would be no table"),
        ("compare r.zarr a.zarr --resample YS", "days apart"),
        ("pop m.nc", "works on the result of eof or gappy"),
        ("rotate m.nc --pcs p.csv", "two sets of PCs"),
        ("opa r.zarr --modes auto", "a number or all"),
        ("lfca r.zarr --cutoff soon", "soon"),
        ("compare r.zarr", "MODELS"),
        ("compare m.nc a.zarr", "Fit the observations first"),
        ("compare r.zarr a.zarr absent.nc", "Model absent"),
        ("compare r.zarr a.zarr --out a.zarr --overwrite", "Keep them apart"),
        ("compare r.zarr a.zarr --figure t.doc", ".png"),
        ("compare r.zarr a.zarr --figure mine.png --overwrite", "never replaced"),
        ("compare r.zarr a.zarr --figure t.png --figure-mode 5", "only 4 modes"),
        ("project r.zarr a.zarr --baseline own --out i.csv --append", "changes the earlier"),
    ],
)
@pytest.mark.slow
def test_mistakes_are_named_and_nothing_is_written(run, modes, line, says):
    te.mca(field(), field(), 2).save("m.nc")
    Path("mine.png").write_bytes(b"mine")
    before = set(Path().iterdir())
    assert says in run(line, 2).err
    assert set(Path().iterdir()) == before and Path("mine.png").read_bytes() == b"mine"
