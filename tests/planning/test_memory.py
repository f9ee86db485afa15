"""Real workers stay within the plan."""

import sys
from unittest.mock import patch

import cloudpickle
import numpy as np
import pytest

import teraeof as te
from benchmarks.archives import planted_archive
from benchmarks.processes import call_in_new_process
from benchmarks.scaling import client_growth, on_small_workers
from samples import laid_out
from teraeof.results.report import html_report

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")]


@pytest.mark.parametrize(
    "shape,chunks",
    [
        ((2000, 120, 240), (32, 120, 240)),
        ((2000, 120, 240), (2000, 20, 80)),
        ((18_262, 72, 36), (32, 72, 36)),
    ],
)
def test_the_peak_stays_below_the_plans_figure(shape, chunks, tmp_path):
    variances = planted_archive(tmp_path / "a.zarr", shape, chunks)
    result, figures = on_small_workers(str(tmp_path / "a.zarr"), cache=False)
    np.testing.assert_allclose(result.eigenvalues, variances, rtol=1e-6)
    assert figures["worker peak GB"] <= figures["planned GB"]
    assert figures["spilled"] == figures["restarts"] == 0


def test_the_coarse_copy_of_a_long_record_stays_within_the_plan(tmp_path):
    """The copy is as large as the plan allows, and the workers hold it until the survey ends."""
    variances = planted_archive(tmp_path / "a.zarr", (60_000, 44, 88), (100, 44, 88))
    result, figures = on_small_workers(str(tmp_path / "a.zarr"), cache=False, solver="coarse")
    np.testing.assert_allclose(result.eigenvalues, variances, rtol=0.05)
    assert figures["worker peak GB"] <= figures["planned GB"]


def test_a_fit_gives_the_clients_memory_back(tmp_path):
    """Or the next fit in a notebook would start on top of it, and overrun its plan."""
    planted_archive(tmp_path / "a.zarr", (60_000, 44, 88), (100, 44, 88))

    # This process has free heap from other tests, which would hide the growth.
    grown, planned = call_in_new_process(
        client_growth, str(tmp_path / "a.zarr"), cache=False, solver="coarse"
    )
    assert grown < 0.1 * planned


def test_patterns_too_large_for_a_worker_stay_sharded(tmp_path):
    variances = planted_archive(tmp_path / "a.zarr", (128, 1000, 2000), (8, 250, 250))
    result, figures = on_small_workers(
        str(tmp_path / "a.zarr"), "700MB", cache=False, solver="krylov"
    )
    assert result.eofs.chunks
    np.testing.assert_allclose(result.eigenvalues, variances, rtol=1e-6)
    assert figures["restarts"] == 0


@pytest.mark.filterwarnings("ignore:The rotation did not converge")  # random patterns
def test_what_follows_a_fit_leaves_sharded_patterns_on_the_workers(client, tmp_path):
    path = tmp_path / "a.zarr"
    planted_archive(path, (16, 1500, 1500), (8, 250, 500))
    with laid_out("sharded tiles", panels=16):
        result = te.eof(path, 10, cache=False, solver="krylov", weights="coslat")
    steps = {
        "rotate": result.rotate,
        "bootstrap": lambda: result.bootstrap(40),
        "project": lambda: result.project(path),
        "plot": lambda: result.plot(modes=1),
        "report": lambda: html_report(result),
    }
    gather = client.gather
    fetched = []

    def counted(*arguments, **options):
        values = gather(*arguments, **options)
        fetched.append(len(cloudpickle.dumps(values)))
        return values

    with patch.object(client, "gather", counted):
        for name, step in steps.items():
            fetched.clear()
            step()
            assert sum(fetched) < result.eofs.nbytes / 4, name
        fetched.clear()
        result.eofs.compute()
        assert sum(fetched) >= result.eofs.nbytes
