"""The archives that users have fit ordinary clusters. ``test_scaled_archives`` runs them."""

import functools

import pytest
import xarray as xr

from benchmarks.archives import empty_archive, schedule_of
from teraeof.methods.eof.options import EOFOptions
from teraeof.methods.plan_options import PlanOptions
from teraeof.methods.plans import plan_analysis
from teraeof.options import Options
from teraeof.planning.resources import Resources

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*daily cycle")]
ARCHIVES = {
    "OISST": ((16_000, 720, 1440), (1, 720, 1440)),
    "ERA5": ((700_000, 721, 1440), (1, 721, 1440)),
    "ERA5 × 37": ((700_000, 37, 721, 1440), (1, 37, 721, 1440)),
    "MUR": ((8000, 17_999, 36_000), (5, 1799, 3600)),
}
ANOMALIES = ("mean", "month", "dayofyear", "harmonic")
ANALYSES = ("eof", "mca", "cca", "extended", "hilbert", "regress")
store_of = functools.cache(lambda name: empty_archive(*ARCHIVES[name]))


def plan(name, analysis="eof", n_modes=10, workers=20, **options):
    """Return the plan for one of the archives, after checking that it fits an ordinary cluster."""
    store = store_of(name)
    resources = Resources(workers, 4, 16e9, 8e9, False, disk=0)
    arguments = {"right": store} if analysis in ("mca", "cca") else {}
    if analysis == "extended":
        arguments = {"lags": 12}
    if analysis == "regress":
        time = xr.open_zarr(store, consolidated=False).time
        arguments = {"index": time.dt.day}
        n_modes = None
    which = PlanOptions(analysis, arguments)
    summary = plan_analysis(store, n_modes, which, EOFOptions(), Options(**options), resources)[0]
    assert summary.peak_memory < 0.8 * resources.memory
    assert summary.client_memory <= 0.7 * resources.client_memory
    return summary


@pytest.mark.parametrize("anomaly", ANOMALIES)
@pytest.mark.parametrize("analysis", ANALYSES)
@pytest.mark.parametrize("name", ["OISST", "ERA5"])
def test_every_analysis_and_anomaly_on_maps(name, analysis, anomaly):
    summary = plan(name, analysis, anomaly=anomaly)
    assert analysis != "eof" or summary.reads <= {"OISST": 1, "ERA5": 5}[name]


@pytest.mark.parametrize(
    "name,n_modes,workers", [("OISST", "auto", 20), ("ERA5", 10, 20), ("MUR", 10, 100)]
)
def test_fits_through_gaps(name, n_modes, workers):
    assert plan(name, "gappy", n_modes, workers).sharded == (name != "ERA5")


@pytest.mark.parametrize("anomaly", ANOMALIES)
def test_one_of_37_levels(anomaly):
    assert plan("ERA5 × 37", select={"levels": [22]}, anomaly=anomaly).reads <= 7


def test_the_largest_grids():
    for summary in (plan("ERA5 × 37"), plan("MUR"), plan("MUR", anomaly="month")):
        assert summary.sharded and summary.reads <= 11
        assert "decodes each chunk" not in repr(summary)


@pytest.mark.parametrize("client", [8e9, 22e9])
def test_a_narrower_block_comes_before_panels_of_single_maps(client):
    resources = Resources(2, 1, 6e9, client, False)
    assert (
        schedule_of(store_of("OISST"), resources, anomaly="dayofyear").layout.rows[0].largest_size
        >= 8
    )
