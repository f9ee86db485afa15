"""``reconstruct(pcs=)`` with series in the forms that users have them."""

import numpy as np
import pytest

import teraeof as te
from samples import seasonal, small, with_bounds

DATA = seasonal(small())


@pytest.mark.parametrize(
    "fit",
    [
        lambda: te.eof(with_bounds(DATA, "end"), 3, variable="sst", anomaly="month", detrend=True),
        lambda: te.eof(DATA, 3).rotate("promax"),
        lambda: te.hilbert_eof(DATA, 3),
        lambda: te.extended_eof(DATA, 3, lags=2),
    ],
    ids=["eof", "rotated", "hilbert", "extended"],
)
def test_every_form_rebuilds_the_same_field(fit):
    result = fit()
    pcs, unit, whole = result.pcs, result.scaled().pcs, result.reconstruct()
    for given, expected in (
        (pcs.sel(mode=[3, 1]), result.reconstruct([1, 3])),
        (pcs.sel(mode=2), result.reconstruct([2])),
        (pcs.drop_vars("mode").T, whole),
        (pcs.values, whole),
        (pcs.values[:, :2], result.reconstruct(2)),
        (unit, whole),
        (unit.sel(mode=[2]), result.reconstruct([2])),
        (unit.rename("index"), whole),
        ((unit * result.eigenvalues.values**0.5)[:, :1], result.reconstruct(1)),
    ):
        np.testing.assert_allclose(result.reconstruct(pcs=given), expected)
    if not isinstance(result, te.ExtendedResult):  # where a date takes several windows
        np.testing.assert_allclose(result.reconstruct(pcs=pcs.isel(time=7)), whole[7])


def test_series_without_dates_serve_where_no_date_is_needed():
    result = te.eof(DATA, 3)
    np.testing.assert_allclose(
        result.reconstruct(pcs=result.pcs.values[5]), result.reconstruct()[5]
    )
    np.testing.assert_allclose(
        result.reconstruct(pcs=result.pcs.values[:4]), result.reconstruct()[:4]
    )


def test_what_cannot_be_known_is_refused():
    result = te.eof(DATA, 3, anomaly="month")
    for modes, given, words in (
        (None, result.pcs.values[:4], "put back by date"),
        (None, result.pcs[:, 0].drop_vars("mode"), "which mode"),
        (None, np.ones((48, 4)), "not among the result's modes"),
        (3, result.pcs[:, :2], "no mode 3"),
    ):
        with pytest.raises(te.InputError, match=words):
            result.reconstruct(modes, pcs=given)
