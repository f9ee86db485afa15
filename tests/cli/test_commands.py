"""The commands, called in this process against one shared cluster."""

import json
import os
import subprocess
import sys

import dask
import numpy as np
import pytest
import scipy.sparse
import xarray as xr

import teraeof as te
from samples import clouded, field, slow, write_zarr
from teraeof.cli.main import main

W = te.weights


def test_eof_shows_progress_and_a_table(run):
    said = run(
        "eof a.zarr --modes 3 --weights coslat --solver krylov --no-cache --out r.zarr --pcs p.csv"
    )
    expected = te.eof(field(), 3, weights="coslat")
    np.testing.assert_allclose(te.load("r.zarr").eigenvalues, expected.eigenvalues, rtol=1e-6)
    assert "pass   3  krylov" in said.err and "residual" in said.err and "B/s" in said.err
    assert f"{expected.variance_fraction[0]:.4%}" in said.out and "significant" in said.out
    assert "exists" in run("eof a.zarr --out r.zarr", 2).err
    assert "Wrote r.html" in run("report r.zarr").out


def test_json_is_all_that_is_printed(run):
    said = run("eof a.zarr --modes 2 --json")
    np.testing.assert_allclose(json.loads(said.out)["eigenvalues"], te.eof(field(), 2).eigenvalues)
    assert {"cluster", "pass"} <= {json.loads(line)["event"] for line in said.err.splitlines()}
    assert json.loads(run("eof none.zarr --json", 2).err)["event"] == "error"


def test_no_convergence_exits_3(run):
    said = run("eof a.zarr --solver projection --max-passes 3 --modes 1 --out r.zarr", 3)
    assert "warning: Not converged" in said.err
    assert not te.load("r.zarr").converged


@pytest.mark.parametrize(
    "line,words",
    [
        ("eof b.zarr", "no file or store at b.zarr"),
        ("eof a.zarr --var SST", "Did you mean 'sst'"),
        ("eof a.zarr --dim date", "Unknown dimension 'date'"),
        ("eof a.zarr --weights-from short.nc", "lat has 3 points, not 12"),
        ("eof a.zarr --modes 500", "at most 119"),
        ("eof a.zarr --modes ten", "--modes takes a number"),
        ("eof a.zarr --weights cos", "Did you mean 'coslat'"),
        ("eof a.zarr --mode 3", "Did you mean '--modes'"),
        ("eof a.zarr b.zarr", "Quote a glob"),
        ("eof a.zarr --memory-limit lots", "like 2GB"),
        ("eof a.zarr --out a.zarr --overwrite", "Keep them apart"),
        ("eof a.zarr --out a.zarr/r.zarr", "Keep them apart"),
        ("eof a.zarr --out short.nc --overwrite", "never replaced"),
        ("eof a.zarr --out short.nc/r.zarr", "is a file, and no folder"),
        ("eof gs://bucket/a.zarr", "'gcs' extra"),
        ("eof", "required: SOURCE"),
        ("plan a.zarr --memory-limit 100MB", "raise the memory limit"),
        ("report a.zarr", "not a teraeof result"),
        ("report a.zarr --out s3://bucket/r.html", "to a disk only"),
        ("run job.toml", "Cannot read the job file"),
    ],
)
def test_a_mistake_gives_one_line(run, line, words, monkeypatch):
    monkeypatch.setitem(sys.modules, "gcsfs", None)
    field().lat[:3].rename("w").drop_vars("lat").to_netcdf("short.nc")
    (only,) = run(line, 2).err.splitlines()
    assert only.startswith("error: ") and words in only


def test_no_scheduler_at_the_address(run):
    with dask.config.set({"teraeof.patience.scheduler": "1s"}):
        (only,) = run("eof a.zarr --scheduler tcp://127.0.0.1:9 --checkpoint c", 1).err.splitlines()
    assert "No Dask scheduler answers at tcp://127.0.0.1:9" in only
    assert not os.path.exists("c")


@pytest.mark.parametrize(
    "address", ["tpc://127.0.0.1:9", "tcp://127.0.0.1:port", "tls://127.0.0.1:9"]
)
def test_a_schedulers_address_that_can_never_work_is_bad_input(address, run):
    (only,) = run(f"eof a.zarr --scheduler {address}", 2).err.splitlines()
    assert "Check the address" in only


def test_a_worker_with_other_code_is_reported(run, monkeypatch):
    monkeypatch.setattr("teraeof.graph.installations.CODE_DIGEST", "edited")
    assert "(code edited). Install the same code" in run("eof a.zarr", 2).err


BAND = scipy.sparse.diags([0.3, 1, 0.3], [-1, 0, 1], (240, 240))
FLAGS = {
    "--weights area,time --anomaly month --base-period 2001 2005 --detrend --standardize": {
        "weights": W.area() * W.time(),
        "anomaly": "month",
        "base_period": (2001, 2005),
        "detrend": True,
        "standardize": True,
    },
    "--time 2002 2008-06 --season JJAS --lat 60 -30 --lon -60 60": {
        "select": {
            "time": ("2002", "2008-06"),
            "season": [6, 7, 8, 9],
            "lat": (-30, 60),
            "lon": (300, 60),
        }
    },
    "--subgrid 1.5 --emphasise 0 90 0 90 4 --mask w.nc:north": {
        "weights": W.subgrid(1.5)
        * W.region(lat=(0, 90), lon=(0, 90), inside=4, outside=1)
        * (field().lat > 0)
    },
    "--weights-from w.nc:ramp --missing-value -1e34": {"weights": field().lon},
    "--weight-matrix band.npz": {"weights": W.matrix(BAND)},
    "--weight-matrix low.npz": {"weights": W.low_rank(2, np.ones((240, 1)))},
    "--noise-covariance dense.npy": {"weights": W.prewhiten(covariance=BAND)},
    "--prewhiten noise.nc --noise-modes 5": {"weights": W.prewhiten(field(seed=3), n_modes=5)},
}


@pytest.mark.slow
@pytest.mark.parametrize("flags", FLAGS)
def test_flags_mean_what_the_arguments_mean(run, flags):
    xr.Dataset({"north": field().lat > 0, "ramp": field().lon}).to_netcdf("w.nc")
    scipy.sparse.save_npz("band.npz", BAND)
    np.save("dense.npy", BAND.toarray())
    np.savez("low.npz", diagonal=2, factors=np.ones((240, 1)))
    field(seed=3).to_netcdf("noise.nc")

    summary = json.loads(run(f"eof a.zarr --modes 2 --json {flags}").out)
    np.testing.assert_allclose(
        summary["eigenvalues"], te.eof(field(), 2, **FLAGS[flags]).eigenvalues
    )


@pytest.mark.slow
def test_the_other_analyses(run):
    other = field(shape=(6, 8), noise=3, name="slp")
    write_zarr(other, "b.zarr", {"lat": 2})
    for line, name, expected in [
        (
            "mca a.zarr b.zarr --lag 1 --right-weights none",
            "singular_values",
            te.mca(field(), other, 2, lag=1, weights=("auto", None)),
        ),
        ("cca a.zarr b.zarr --eofs 4", "correlations", te.cca(field(), other, 2, n_eofs=4)),
        ("extended a.zarr --lags 0 3", "eigenvalues", te.extended_eof(field(), 2, lags=[0, 3])),
        ("hilbert a.zarr", "eigenvalues", te.hilbert_eof(field(), 2)),
    ]:
        run(f"{line} --modes 2 --out r.zarr --overwrite")
        np.testing.assert_allclose(getattr(te.load("r.zarr"), name), getattr(expected, name))
    run("eof a.zarr --modes 2 --out e.zarr")
    run("regress a.zarr e.zarr --out map.nc")
    np.testing.assert_allclose(xr.load_dataset("map.nc").sst, te.load("e.zarr").eofs, atol=1e-5)


def test_gappy_writes_the_filled_data(run):
    data = clouded(field(spreads=[3, 2]))
    counts = xr.ones_like(data) * (1 + (data.lat > 0))
    xr.Dataset({"sst": data, "k": np.log10(counts)}).to_netcdf("g.nc")
    run("gappy g.nc --var sst --counts k --log10-counts --saturation 6 --modes 2 --fill f.zarr")
    expected = te.gappy_eof(data, 2, entry_weights=W.counts(counts, saturation=6))
    written = xr.open_zarr("f.zarr")
    np.testing.assert_allclose(written.sst, expected.fill(), rtol=1e-6)
    np.testing.assert_allclose(written.sst_standard_error, expected.fill_error(), rtol=1e-4)


@pytest.mark.parametrize("out", ["index.csv", slow("index.zarr"), slow("index.nc")])
def test_append_adds_each_date_once(run, out):
    te.eof(field()[:60], 2).save("r.zarr")
    te.eof(field(seed=1), 2).save("other.zarr")
    assert (
        "Wrote 72 dates" in run(f"project r.zarr a.zarr --time 2000 2005 --out {out} --append").out
    )
    assert "other patterns" in run(f"project other.zarr a.zarr --out {out} --append", 2).err
    assert "Wrote 48 dates" in run(f"project r.zarr a.zarr --out {out} --append").out
    assert "every date already" in run(f"project r.zarr a.zarr --out {out} --append").out

    if out.endswith(".csv"):
        written = np.loadtxt(out, delimiter=",", skiprows=1, usecols=(1, 2))
    else:
        written = xr.load_dataset(out, engine="zarr" if "zarr" in out else None).pcs
    np.testing.assert_allclose(written, te.load("r.zarr").project(field()), atol=1e-5)


JOB = 'command = "eof"\nsource = "a.zarr"\nout = "r.zarr"\nmodes = 2\n'
JOB += 'start = "r.zarr"\noverwrite = true\ntime = [2000, 2020-01-01]\n'


def test_a_job_runs_only_when_its_output_is_stale(run, tmp_path, monkeypatch):
    (tmp_path / "job.toml").write_text(JOB, encoding="utf-8-sig")
    monkeypatch.chdir("/")
    assert "valid eof job" in run("run @job.toml --check").out
    assert "starting cold" in run("run @job.toml").err
    assert json.loads(run("run @job.toml --json").out)["status"] == "current"
    write_zarr(field(seed=1), tmp_path / "a.zarr", {"time": 16})
    assert json.loads(run("run @job.toml --json").out)["status"] == "done"
    (tmp_path / "job.toml").write_text(JOB + "detrend = true")
    assert json.loads(run("run @job.toml --json").out)["status"] == "done"


def test_a_job_with_its_table_on_its_result_is_not_current(run, tmp_path):
    job = 'command = "eof"\nsource = "a.zarr"\nout = "r.zarr"\n'
    (tmp_path / "job.toml").write_text(job)
    run("run job.toml")
    (tmp_path / "job.toml").write_text(job + 'pcs = "r.zarr"')
    assert "Keep them apart" in run("run job.toml", 2).err


@pytest.mark.parametrize(
    "text,words",
    [
        (JOB + "standardise = true", "Did you mean 'standardize'"),
        (JOB + 'detrend = "yes"', "must be true or false"),
        (JOB + "lat = 30", "list of 2"),
        (JOB + 'anomaly = "monthly"', "Did you mean 'month'"),
        (JOB + "tol = 5", "between 0 and 1"),
        (JOB + "modes =", "not valid TOML"),
        ('source = "a.zarr"', "names no command"),
        ('command = "eof"\nsource = "a.zarr"', "lacks out"),
    ],
)
def test_a_faulty_job_is_refused_before_any_read(run, tmp_path, text, words):
    (tmp_path / "job.toml").write_text(text.replace("a.zarr", "absent.zarr"))
    assert words in run("run job.toml", 2).err


def test_plan_describes_a_cluster_that_does_not_exist(run):
    said = run("plan a.zarr --workers 50 --threads 4 --memory-limit 16GB").out
    assert "50 workers × 4 threads, 16 GB each" in said and "tasks" in said
    assert "largest     240 MB of libraries" in said


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from teraeof.cli.main import main; print({'numpy', 'dask'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@pytest.mark.slow
def test_the_demo_starts_its_own_cluster_on_loopback(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "teraeof", "demo"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "correlates 0.985" in done.stdout and "dashboard at http://127.0.0.1:" in done.stderr
    assert "Warning" not in done.stderr
    assert (tmp_path / "teraeof-demo/el-nino.png").stat().st_size > 10_000
    np.testing.assert_allclose(
        te.load(tmp_path / "teraeof-demo/el-nino.zarr").variance_fraction[0], 0.658818, atol=1e-6
    )


def test_an_empty_path_is_no_missing_one(capsys):
    assert main(["eof", "a.zarr", "--out", ""]) == 2
    assert "path for out is empty" in capsys.readouterr().err


def test_help_comes_from_the_options_definitions(capsys):
    with pytest.raises(SystemExit):
        main(["gappy", "--help"])
    shown = " ".join(capsys.readouterr().out.split())
    assert "the relative residual that every mode must reach (default: 0.0001)" in shown
    assert "is chosen for you (default: 30)" in shown


def test_a_mistake_in_the_weights_starts_no_cluster(run):
    said = run("mca a.zarr a.zarr --right-weights mass --scheduler tcp://127.0.0.1:9", 2)
    assert "no vertical axis" in said.err


def test_a_plan_takes_the_sources_that_its_analysis_does(run):
    write_zarr(field(shape=(30, 40), name="slp"), "b.zarr", {"time": 16})
    paired = run("plan a.zarr --analysis mca --var sst --right b.zarr --right-var slp")
    assert "1,200 cells" in paired.out
    run("eof a.zarr --modes 2 --out modes.zarr")
    assert "block of 12" in run("plan a.zarr --analysis regress --index modes.zarr").out


def test_a_bounded_fill_of_every_date(run):
    data = clouded(field())
    data[7] = np.nan
    write_zarr(data, "b.zarr", {"time": 16})
    run("gappy b.zarr --modes 3 --fill filled.nc --bounds 279 inf --fill-dates")
    filled = xr.load_dataset("filled.nc").sst
    assert filled.notnull().all()
    assert filled.where(data.isnull()).min() == 279
    assert "--fill too" in run("gappy b.zarr --bounds 0 1", 2).err
    assert "bounds are" in run("gappy b.zarr --fill other.nc --bounds 1 0", 2).err


@pytest.mark.parametrize("call,is_frozen", [("main()", True), ("main(sys.argv[1:])", False)])
@pytest.mark.slow
def test_only_our_own_process_has_its_imports_frozen(call, is_frozen, practice_files):
    script = (
        "import gc, sys; from teraeof.cli.main import main; before = gc.get_freeze_count(); "
        f"print({call}, gc.isenabled(), gc.get_freeze_count() > before)"
    )
    command = [sys.executable, "-c", script, "eof", practice_files / "heights.nc"]
    output = subprocess.check_output(command, text=True)
    assert output.splitlines()[-1] == f"0 True {is_frozen}"
