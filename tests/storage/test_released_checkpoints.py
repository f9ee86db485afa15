"""Checkpoints that a release wrote still resume, and their solver's state is used.

Each archive in fixtures/format-N-checkpoints is a run that was stopped shortly before its end, with
vectors that are maps or series. They are never made again. All are of the same data.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from samples import laid_out, slow
from teraeof.storage import checkpoints

FIXTURES = Path(__file__).parents[1] / "fixtures"
DATA = FIXTURES / "format-1-checkpoints/data.nc"
KRYLOV = {"solver": "krylov", "tol": 1e-6}
ANALYSES = {
    "krylov": lambda d, **o: te.eof(d.u, 3, **KRYLOV, **o),
    "prepared": lambda d, **o: te.eof(d.u, 3, anomaly="month", standardize=True, **KRYLOV, **o),
    "projection": lambda d, **o: te.eof(d.u, 2, solver="projection", **o),
    "extended": lambda d, **o: te.extended_eof(d.u, 2, lags=2, **KRYLOV, **o),
    "hilbert": lambda d, **o: te.hilbert_eof(d.u, 2, **KRYLOV, **o),
    "complex": lambda d, **o: te.complex_eof(d, 2, variable=["u", "v"], **KRYLOV, **o),
    "mca": lambda d, **o: te.mca(d.u, d.v, 2, **KRYLOV, **o),
    "hilbert-mca": lambda d, **o: te.hilbert_mca(d.u, d.v, 2, **KRYLOV, **o),
    "cca": lambda d, **o: te.cca(d.u, d.v, 2, n_eofs=3, **KRYLOV, **o),
    "rda": lambda d, **o: te.rda(d.u, d.v, 2, n_eofs=3, **KRYLOV, **o),
    "gappy": lambda d, **o: te.gappy_eof(d.cloudy, max_modes=4, **o),
    "unshrunk": lambda d, **o: te.gappy_eof(d.cloudy, 2, shrinkage=0, **o),
    "dineof": lambda d, **o: te.gappy_eof(d.cloudy, 2, method="dineof", **o),
}
STORED = sorted(FIXTURES.glob("format-*-checkpoints/*.zip"))
NEVER_ON_MAPS = {"extended", "hilbert", "complex", "mca", "hilbert-mca", "rda"}


def analysis_of(stored):
    """Return "mca" for an archive named mca-on-maps.zip."""
    return stored.stem.rpartition("-on-")[0]


def stored_and_layouts():
    """Return the cases: each checkpoint on tiles, and in another layout that it can resume in."""
    cases = []
    for stored in STORED:
        name = f"{stored.parent.name}/{stored.stem}"
        other = "series" if analysis_of(stored) in NEVER_ON_MAPS else "maps"
        cases.append(pytest.param(stored, "tiles", id=f"tiles-{name}"))
        cases.append(slow(stored, other, id=f"{other}-{name}"))
    return cases


def strengths(result):
    """Return the modes' eigenvalues, or whatever this kind of result has in their place."""
    names = ("eigenvalues", "singular_values", "correlations")
    return next(getattr(result, name) for name in names if hasattr(result, name))


def resume(stored, folder, has_solver_state):
    """Go on from a stored checkpoint, and return the result and the stages that this took."""
    shutil.unpack_archive(stored, folder)
    if not has_solver_state:
        for path in folder.glob("*.npz"):
            if not path.stem.endswith(("survey", "persistence")):
                path.unlink()

    events = []
    analyse = ANALYSES[analysis_of(stored)]
    result = analyse(xr.load_dataset(DATA), checkpoint=folder, progress=events.append)
    return result, [event.stage for event in events if event.done]


@pytest.mark.parametrize("version", range(1, checkpoints.FORMAT_VERSION + 1))
def test_every_analysis_has_a_stored_checkpoint_of_every_format(version):
    stored = FIXTURES.glob(f"format-{version}-checkpoints/*.zip")
    assert set(map(analysis_of, stored)) == set(ANALYSES)


@pytest.mark.parametrize("stored,layout", stored_and_layouts())
@pytest.mark.slow
def test_a_released_checkpoint_saves_the_steps_that_it_holds(stored, layout, tmp_path):
    with laid_out(layout, 4):
        result, stages = resume(stored, tmp_path / "whole", has_solver_state=True)
        afresh, all_stages = resume(stored, tmp_path / "bare", has_solver_state=False)

    assert stages[0] != "survey"
    assert len(stages) < len(all_stages)
    is_gappy = isinstance(result, te.GappyResult)
    np.testing.assert_allclose(strengths(result), strengths(afresh), 2e-2 if is_gappy else 1e-6)


@pytest.mark.parametrize("release", ["0.4.0", "0.5.0"])  # only the second digests it whole
def test_a_dask_arrays_checkpoint_resumes_to_the_stored_result(release, tmp_path):
    shutil.unpack_archive(FIXTURES / f"lazy-arrays/checkpoint-{release}.zip", tmp_path / "c")
    shutil.unpack_archive(FIXTURES / "lazy-arrays/result-0.5.0.zip", tmp_path / "r.zarr")
    stored = te.load(tmp_path / "r.zarr")

    lazy = xr.load_dataset(DATA).u.chunk(time=10) * 1
    result = te.eof(lazy, 3, solver="krylov", checkpoint=tmp_path / "c")
    assert result.passes < stored.passes
    np.testing.assert_allclose(result.eigenvalues, stored.eigenvalues, rtol=1e-6)
