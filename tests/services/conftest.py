"""What the tests on real services share."""

import pytest

from services.nightly import write_job
from services.starting import ISOLATION


@pytest.fixture(scope="module", autouse=True)
def isolated():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in ISOLATION.items():
            patch.setenv(name, value)
        yield


@pytest.fixture
def job(tmp_path):
    return write_job(tmp_path)
