"""Scores of one set of modes against another, against dense sums."""

import numpy as np
import pytest
import scipy.linalg

import teraeof as te
from oracle import by_cell, coslat, dense_eof, matrix_of
from samples import field, smooth_field

OBSERVED = field(dtype="f8")
MODEL = field(dtype="f8", noise=8, mean=250)
W = coslat(OBSERVED)
COARSE = {"lat": np.arange(-80, 81, 10.0), "lon": np.arange(0, 360, 10.0)}
FINE = {"latitude": np.linspace(89, -89, 90), "longitude": np.arange(-179, 180, 2.0)}


def dense_scores(ours, theirs, w=W):
    """Return the scores of one pattern against another, under the weights w."""
    covariance = np.cov(ours, theirs, aweights=w)
    return {
        "pattern_correlation": covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]),
        "congruence": w @ (ours * theirs) / np.sqrt((w @ ours**2) * (w @ theirs**2)),
        "rms_difference": np.average((ours - theirs) ** 2, weights=w) ** 0.5,
        "spatial_std_ratio": (covariance[1, 1] / covariance[0, 0]) ** 0.5,
    }


def test_scores_and_angles_on_the_common_cells(layout):
    ours = te.eof(OBSERVED, 3, weights="coslat")
    theirs = te.eof(MODEL.where(MODEL.lat < 60), 4, weights=None)
    table = ours.compare(theirs)
    common = np.arange(240) < 220
    a, b = (by_cell(one.scaled().eofs)[common] for one in (ours, theirs))
    assert table.cells_missing == 20
    for k in range(3):
        row = table.isel(mode=k)
        other = b[:, int(row.matched_mode) - 1] * int(row.sign)
        for name, value in dense_scores(a[:, k], other, W[common]).items():
            assert row[name] == pytest.approx(value)
        root = W[common, None] ** 0.5
        angle = scipy.linalg.subspace_angles(root * a[:, : k + 1], root * b[:, : k + 1]).max()
        assert row.subspace_angle == pytest.approx(np.rad2deg(angle))
    angles = scipy.linalg.subspace_angles(root * a, root * b)[::-1]
    np.testing.assert_allclose(table.principal_angles, np.rad2deg(angles))


def test_swapped_modes_in_other_units_on_another_grid():
    ours = te.eof(smooth_field(COARSE, spreads=(6, 3, 1)).assign_attrs(units="hPa"), 3)
    model = (100 * smooth_field(FINE, spreads=(3, -6, 1))).assign_attrs(units="Pa").rename("psl")
    with pytest.raises(te.InputError, match="regrid=True"):
        ours.compare(te.eof(model, 2))
    table = ours.compare(te.eof(model, 2), regrid=True)
    assert table.matched_mode.values.tolist() == [2, 1, 0]
    np.testing.assert_allclose(table.pattern_correlation, [1, 1, np.nan], atol=1e-5)
    np.testing.assert_allclose(table.amplitude_ratio, [0.5, 2, np.nan], rtol=1e-3)
    np.testing.assert_allclose(table.subspace_angle, [90, 0, np.nan], atol=0.1)


def test_common_basis_functions_against_dense_regressions():
    reference = te.eof(OBSERVED, 3, weights="coslat")
    table = te.compare_models(reference, {"noisy": MODEL.rename("tos"), "same": OBSERVED}, 2)
    same = table.sel(model="same")
    np.testing.assert_allclose(same.pattern_correlation, 1)
    np.testing.assert_allclose(same.amplitude_ratio, 1)
    np.testing.assert_allclose(same.variance_fraction, [reference.variance_fraction[:2]] * 2)

    dense = dense_eof(matrix_of(OBSERVED), 2, W)
    model = dense_eof(matrix_of(MODEL), 4, W)
    for k in range(2):
        series = model.anomalies * W @ dense.eofs[:, k]
        ours = dense.eofs[:, k] * dense.pcs[:, k].std(ddof=1)
        pattern = model.anomalies.T @ series / series.std(ddof=1) / 119
        expected = dense_scores(ours, pattern) | {
            "amplitude_ratio": series.std() / dense.pcs[:, k].std(),
            "variance_fraction": W @ pattern**2 / model.total,
        }
        for name, value in expected.items():
            assert table[name].sel(model="noisy", basis="common")[k] == pytest.approx(value)
    own = reference.compare(te.eof(MODEL, 4, weights="coslat")).pattern_correlation[:2]
    np.testing.assert_allclose(table.pattern_correlation.sel(model="noisy", basis="own"), own)


@pytest.mark.parametrize("reduced", [{}, {"resample": "QS-DEC"}])
@pytest.mark.filterwarnings("ignore:.*(incomplete|left out)")
def test_models_get_the_references_season_box_and_grid(reduced):
    select = {"season": "DJF", "lon": (300, 40), "time": ("2000", "2019")}
    reference = te.eof(smooth_field(COARSE, 240), 2, select=select, anomaly="month", **reduced)
    model = smooth_field(FINE, 240)
    model = (model + 9 * model.time.dt.month).where(model.latitude < 75)
    model["time"] = model.time.to_index().shift(-1200, "MS")
    table = te.compare_models(reference, {"early": model}, regrid=True)
    assert table.cells_missing == 11
    assert table.pattern_correlation.min() > 0.999
    np.testing.assert_allclose(table.amplitude_ratio.sel(basis="common"), 1, rtol=1e-2)


@pytest.mark.parametrize(
    "call,message",
    [
        (lambda r: r.compare(MODEL), "use teraeof.compare_models"),
        (lambda r: r.compare(te.hilbert_eof(MODEL, 1)), "Only real patterns"),
        (lambda r: r.compare(te.eof(MODEL, 1, standardize=True)), "Prepare both alike"),
        (lambda r: r.compare(te.eof(MODEL.assign_attrs(units="m"), 1)), "no exact conversion"),
        (lambda r: te.compare_models(r, MODEL), "dict of sources by name"),
        (lambda r: te.compare_models(OBSERVED, {"a": MODEL}), "Fit the observations first"),
        (lambda r: te.compare_models(r, {"a": MODEL[:, 1:]}), "Model a: .*another grid"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(te.InputError, match=message):
        call(te.eof(OBSERVED, 2))
