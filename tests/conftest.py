import os

os.environ |= {"MPLBACKEND": "agg", "OPENBLAS_NUM_THREADS": "1"}  # tests run side by side

import zlib
from collections import defaultdict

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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The quick run takes a fixed quarter of each test's cases, and at least one. CI runs all."""
    cases = defaultdict(list)
    for item in items:
        if not item.get_closest_marker("slow"):
            cases[item.nodeid.partition("[")[0]].append(item)
    for each in cases.values():
        each.sort(key=lambda item: zlib.crc32(item.name.encode()))
        for item in each[-(-len(each) // 4) :]:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(
    params=[
        pytest.param(one, marks=[pytest.mark.slow] * (one == "sharded series")) for one in LAYOUTS
    ]
)
def layout(request):
    with laid_out(request.param):
        yield request.param


@pytest.fixture(params=LAYOUTS[:3])
def side(request):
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
