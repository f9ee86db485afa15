import os

os.environ |= {"MPLBACKEND": "agg", "OPENBLAS_NUM_THREADS": "1"}  # tests run side by side

import pytest
from hypothesis import HealthCheck, settings

from samples import LAYOUTS, laid_out

settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(params=LAYOUTS)
def layout(request):
    """Run the test in each layout."""
    with laid_out(request.param):
        yield request.param


@pytest.fixture(params=["maps", "series", "tiles"])
def unsharded_layout(request):
    """Run the test on each kind of panel, with the patterns gathered on the client."""
    with laid_out(request.param):
        yield request.param


@pytest.fixture(params=["series", "tiles", "sharded series", "sharded tiles"])
def layout_for_series(request):
    """Run the test in each layout that suits a solver whose vectors must be time series."""
    with laid_out(request.param):
        yield request.param


@pytest.fixture(scope="session")
def _processes():
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="2GB",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        yield cluster


@pytest.fixture
def client(_processes):
    from distributed import Client

    with Client(_processes) as connected:
        yield connected


@pytest.fixture(scope="session")
def ostia():
    import iris_sample_data

    return os.path.join(iris_sample_data.path, "ostia_monthly.nc")


@pytest.fixture(scope="session")
def practice_files(tmp_path_factory):
    """The folder that ``teraeof samples`` fills."""
    from teraeof.cli.main import main

    folder = tmp_path_factory.mktemp("practice")
    assert main(["samples", "--out", str(folder)]) == 0
    return folder
