"""Real workers stay within the plan."""

import sys

import numpy as np
import pytest

from benchmarks.archives import planted_archive
from benchmarks.scaling import on_small_workers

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


def test_patterns_too_large_for_a_worker_stay_sharded(tmp_path):
    variances = planted_archive(tmp_path / "a.zarr", (128, 1000, 2000), (8, 250, 250))
    result, figures = on_small_workers(
        str(tmp_path / "a.zarr"), "700MB", cache=False, solver="krylov"
    )
    assert result.eofs.chunks
    np.testing.assert_allclose(result.eigenvalues, variances, rtol=1e-6)
    assert figures["restarts"] == 0
