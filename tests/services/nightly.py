"""deploy/job.toml in a folder, on data that take some passes, and the checks of its result."""

from pathlib import Path

import numpy as np

import teraeof as te
from oracle import assert_matches, dense_eof, matrix_of
from samples import field, write_zarr

DEPLOY = Path(__file__).parents[2] / "deploy"
DATA = field(240, (20, 30), np.arange(1, 100) ** -0.5, 1)
# These lines make the fit take many passes, so that it can be stopped among them.
ITERATING = 'weights = "none"\nsolver = "krylov"\nno_cache = true\ntol = 1e-10\n'


def write_job(folder):
    """Write the archive and the job, with that folder in place of the bucket. Return the job."""
    write_zarr(DATA, folder / "sst.zarr", {"time": 4}, 2)
    text = (DEPLOY / "job.toml").read_text().replace("s3://climate/", "")
    (folder / "job.toml").write_text(text + ITERATING)
    return folder / "job.toml"


def assert_has_modes_of(result, data):
    """Check a result of the job against the dense solution for monthly anomalies."""
    exact = data.astype(float)
    anomalies = exact.groupby("time.month") - exact.groupby("time.month").mean()
    dense = dense_eof(matrix_of(anomalies), 10)
    np.testing.assert_allclose(result.eigenvalues, dense.eigenvalues, rtol=1e-5)
    assert_matches(result, dense, vectors=2e-2, values=1e-5)


def assert_has_resumed(folder, stages):
    """Check the result of a run that went through these stages after another was stopped."""
    assert stages and "survey" not in stages
    assert_has_modes_of(te.load(folder / "sst-eofs.zarr"), DATA)
    assert not (folder / "sst-eofs.checkpoint").exists()
