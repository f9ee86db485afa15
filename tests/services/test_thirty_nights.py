"""Thirty nights of deploy/job.toml, with the retries of a CronJob and no help from a person."""

import signal

import numpy as np
import pytest
import xarray as xr

import teraeof as te
from benchmarks.http_servers import FaultyProxy
from services import starting
from services.nightly import assert_has_modes_of
from services.nights import DATA, FIRST_MONTHS, NIGHTS, TROUBLES, Nights

pytestmark = pytest.mark.slow


def test_thirty_nights(tmp_path):
    (tmp_path / "server").mkdir()
    with (
        starting.seaweedfs(tmp_path / "server") as options,
        FaultyProxy(int(options["endpoint_url"].rpartition(":")[2])) as proxy,
    ):
        nights = Nights(options, proxy, tmp_path)
        chance = nights.random.random
        for night in range(NIGHTS):
            month = FIRST_MONTHS + night
            is_calm = night in (0, NIGHTS - 1)
            nights.deliver(month, is_late=not is_calm and chance() < 0.3)

            trouble = None if is_calm or chance() < 0.2 else nights.random.choice(TROUBLES)
            if nights.try_job(trouble) != 0:
                if chance() < 0.5:  # the late values come between two tries
                    nights.deliver_late_month()
                if not is_calm and chance() < 0.6:  # the trouble lasts until the morning
                    assert nights.load().eigenvalues.size == 10
                    continue
                nights.retry_until_done()

            arrived = month + (nights.late_month is None)
            assert_has_modes_of_months(nights.load(), arrived)

        last = nights.load()
        assert nights.try_job() == 0 and '"pass"' not in nights.logs[-1]  # it is current

    # A refit keeps the signs of the night before, whereas a first fit follows the usual rule.
    undisturbed = te.eof(DATA, 10, anomaly="month", weights=None, solver="krylov")
    is_flipped = xr.dot(last.pcs, undisturbed.pcs, dim="time") < 0
    for mode in last.pcs["mode"].values[is_flipped]:
        last = last.flip(mode)
    np.testing.assert_allclose(last.eigenvalues, undisturbed.eigenvalues, rtol=1e-6)
    np.testing.assert_allclose(last.pcs, undisturbed.pcs, atol=5e-3)
    assert_has_modes_of(last, DATA)

    everything = "".join(nights.logs)
    assert {0, 1, -signal.SIGKILL} == set(nights.statuses)
    for words in ("is locked", "set aside", "Interrupted", "out of reach", "have expired"):
        assert words in everything


def assert_has_modes_of_months(result, count):
    expected = te.eof(DATA[:count], 10, anomaly="month", weights=None)
    np.testing.assert_allclose(result.eigenvalues, expected.eigenvalues, rtol=1e-5)
