"""The table of docs/reference/migrating.md, row by row."""

import numpy as np
import pytest
import xarray as xr
import xeofs
from eofs.multivariate.standard import MultivariateEof
from eofs.xarray import Eof

import teraeof as te
from oracle import assert_close, by_cell
from samples import field, labelled, red

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
DATA, OTHER = field(dtype="f8"), field(shape=(9, 14), dtype="f8", noise=3)
XEOFS = {"n_modes": 3, "use_coslat": True, "solver": "full"}


def assert_same_but_for_sign(ours, theirs, tolerance=1e-7):
    ours, theirs = by_cell(ours), by_cell(theirs)
    overlap = (ours * theirs.conj()).sum(0)
    assert_close(ours, theirs * overlap / abs(overlap), tolerance)


def test_against_eofs():
    ours = te.eof(DATA, 3, weights="coslat")
    theirs = Eof(DATA, weights=np.sqrt(np.cos(np.deg2rad(DATA.lat.values)))[:, None])
    np.testing.assert_allclose(ours.eigenvalues, theirs.eigenvalues(3))
    np.testing.assert_allclose(ours.variance_fraction, theirs.varianceFraction(3))
    np.testing.assert_allclose(ours.total_variance, theirs.totalAnomalyVariance())
    covariances = theirs.eofsAsCovariance(3)  # once: each call rescales its copy of the data
    for mine, other in [
        (ours.pcs, theirs.pcs(npcs=3)),
        (ours.scaled("physical").pcs, theirs.pcs(pcscaling=1, npcs=3)),
        (ours.scaled("weighted").eofs, theirs.eofs(neofs=3)),
        (ours.covariance_maps(), covariances),
        (ours.scaled("physical").eofs, covariances),
        (ours.correlation_maps(), theirs.eofsAsCorrelation(3)),
        (ours.project(DATA[:9]), theirs.projectField((DATA - DATA.mean("time"))[:9], neofs=3)),
    ]:
        assert_same_but_for_sign(mine, other)
    np.testing.assert_allclose(
        ours.reconstruct(2) - DATA.mean("time"), theirs.reconstructedField(2), atol=1e-9
    )
    north = ours.north()
    np.testing.assert_allclose(
        north.error * np.sqrt(north.effective_samples / 120), theirs.northTest(3)
    )


def test_against_xeofs():
    ours, theirs = te.eof(DATA, 3, weights="coslat"), xeofs.single.EOF(**XEOFS).fit(DATA, "time")
    np.testing.assert_allclose(ours.eigenvalues, theirs.explained_variance())
    np.testing.assert_allclose(ours.variance_fraction, theirs.explained_variance_ratio())
    assert_same_but_for_sign(ours.scaled("weighted").eofs, theirs.components())
    assert_same_but_for_sign(ours.pcs, theirs.scores(normalized=False))
    assert_same_but_for_sign(ours.project(DATA[:9]), theirs.transform(DATA[:9], normalized=False))
    xr.testing.assert_allclose(
        ours.reconstruct(),
        theirs.inverse_transform(theirs.scores(normalized=False), normalized=False),
    )


def test_standardising_against_xeofs():
    ours = te.eof(DATA, 3, weights="coslat", standardize=True)
    theirs = xeofs.single.EOF(**XEOFS, standardize=True).fit(DATA, "time")
    n = DATA.sizes["time"]
    np.testing.assert_allclose(ours.eigenvalues * n / (n - 1), theirs.explained_variance())
    np.testing.assert_allclose(ours.variance_fraction, theirs.explained_variance_ratio())
    assert_same_but_for_sign(ours.scaled("weighted").eofs, theirs.components())


def test_a_dict_of_fields_against_their_lists():
    ours = te.eof({"a": DATA, "b": OTHER}, 3, weights="coslat")
    theirs = xeofs.single.EOF(**XEOFS).fit([DATA, OTHER], "time")
    np.testing.assert_allclose(ours.eigenvalues, theirs.explained_variance())
    for name, components in zip("ab", theirs.components(), strict=True):
        assert_same_but_for_sign(ours.scaled("weighted").eofs[name], components)

    roots = [np.sqrt(np.cos(np.deg2rad(data.lat.values)))[:, None] for data in (DATA, OTHER)]
    theirs = MultivariateEof([DATA.values, OTHER.values], weights=roots)
    np.testing.assert_allclose(ours.eigenvalues, theirs.eigenvalues(3))


@pytest.mark.parametrize("method,power", [("varimax", 1), ("promax", 2)])
def test_rotation_against_xeofs(method, power):
    ours = te.eof(DATA, 3, weights=None).rotate(method, power=2)
    model = xeofs.single.EOF(n_modes=3, solver="full").fit(DATA, "time")
    theirs = xeofs.single.EOFRotator(n_modes=3, power=power, rtol=1e-15, max_iter=10**5).fit(model)
    np.testing.assert_allclose(ours.eigenvalues, theirs.explained_variance(), rtol=1e-5)
    assert_same_but_for_sign(ours.eofs, theirs.components(), 1e-4)
    assert_same_but_for_sign(ours.pcs, theirs.scores(normalized=False), 1e-4)


def test_mca_and_cca_against_xeofs():
    ours = te.mca(DATA, OTHER, 3, weights="coslat")
    theirs = xeofs.cross.MCA(**XEOFS, use_pca=False).fit(DATA, OTHER, "time")
    np.testing.assert_allclose(ours.singular_values, theirs.data["singular_values"])
    np.testing.assert_allclose(
        ours.squared_covariance_fraction, theirs.squared_covariance_fraction()
    )
    assert_same_but_for_sign(ours.right.pcs, theirs.scores(normalized=False)[1])
    theirs = xeofs.cross.CCA(**XEOFS, n_pca_modes=5).fit(DATA, OTHER, "time")
    ours = te.cca(DATA, OTHER, 3, n_eofs=5, weights="coslat")
    np.testing.assert_allclose(ours.correlations, abs(xr.corr(*theirs.scores(), "time")), rtol=1e-4)


def test_extended_and_hilbert_against_xeofs():
    theirs = xeofs.single.ExtendedEOF(tau=2, embedding=3, **XEOFS).fit(DATA, "time")
    ours = te.extended_eof(DATA, 3, lags=[0, 2, 4], weights="coslat")
    np.testing.assert_allclose(ours.eigenvalues, theirs.explained_variance())
    theirs = xeofs.single.HilbertEOF(padding="none", **XEOFS).fit(DATA, "time")
    ours = te.hilbert_eof(DATA, 3, weights="coslat")
    np.testing.assert_allclose(ours.eigenvalues, theirs.explained_variance())
    np.testing.assert_allclose(ours.variance_fraction, theirs.explained_variance_ratio())
    assert_same_but_for_sign(ours.pcs, theirs.scores(normalized=False))


@pytest.mark.parametrize(
    "call,words",
    [
        (lambda x: te.eof(x, neofs=3), "Use n_modes"),
        (lambda x: te.eof(x, nmodes=3), "Did you mean 'n_modes'"),
        (lambda x: te.eof(x, use_coslat=True), "weights='coslat'"),
        (lambda x: te.eof(x, 0.9), "variance=0.9"),
        (lambda x: te.eof(x, "time"), "use dim="),
        (lambda x: te.eof(x, weights=x), "entry_weights"),
        (lambda x: te.eof(x[::12], select={"season": "JJA"}), "among the months 1"),
        (lambda x: te.eof(x).components(), "Use eofs"),
        (lambda x: te.eof(x).plot(2), r"plot\(modes=2\)"),
    ],
)
def test_their_habits_get_a_pointer(call, words):
    with pytest.raises((TypeError, AttributeError, te.InputError), match=words):
        call(field())


def test_plain_weights_may_leave_out_axes_of_length_one():
    data = field().expand_dims("level", 1)
    result = te.eof(data, 2, weights=np.cos(np.deg2rad(data.lat.values))[:, None])
    np.testing.assert_allclose(result.eigenvalues, te.eof(data, 2, weights="coslat").eigenvalues)


def persistent():
    rng = np.random.default_rng(0)
    series = np.column_stack([red(rng, one, 300) for one in (0.9, 0.7, 0.6, 0.8)])
    series[:, 0] += np.cos(np.arange(300) / 2)
    series[:, 1] += np.sin(np.arange(300) / 2)
    return labelled((series @ rng.standard_normal((4, 40))).reshape(300, 5, 8)).drop_vars("time")


def test_pop_against_xeofs():
    data = persistent().assign_coords(time=np.arange(300))
    ours = te.eof(data, 4, weights=None).pop()
    theirs = xeofs.single.POP(n_modes=4, n_pca_modes=4, solver="full").fit(data, "time")
    kept = theirs.eigenvalues().imag >= 0  # it lists both of a conjugate pair
    order = np.argsort(-theirs.damping_times()[kept].values)
    assert np.isfinite(ours.periods).any()
    np.testing.assert_allclose(ours.periods, theirs.periods()[kept][order])
    np.testing.assert_allclose(ours.damping_times, theirs.damping_times()[kept][order])
    patterns = theirs.components().isel(mode=kept).isel(mode=order)
    norms = (abs(patterns) ** 2).sum(["lat", "lon"]) ** 0.5
    assert_same_but_for_sign(ours.eofs.conj(), patterns / norms)


def test_opa_against_xeofs():
    data = persistent().assign_coords(time=np.arange(300))
    ours = te.eof(data, 4, weights=None).opa(3)
    theirs = xeofs.single.OPA(4, tau_max=3, n_pca_modes=4, solver="full").fit(data, "time")
    np.testing.assert_allclose(ours.decorrelation_times, theirs.decorrelation_time())
    assert_same_but_for_sign(ours.pcs, theirs.scores() / theirs.scores().std("time", ddof=1))


def test_rotated_and_hilbert_mca_against_xeofs():
    whole = {"n_modes": 3, "use_pca": False, "solver": "full"}
    plain = xeofs.cross.MCA(**whole).fit(DATA, OTHER, "time")
    hilbert = xeofs.cross.HilbertMCA(**whole, padding=None).fit(DATA, OTHER, "time")
    for ours, theirs in [
        (te.mca(DATA, OTHER, 3, weights=None).rotate(), xeofs.cross.MCARotator(3, rtol=1e-14)),
        (te.hilbert_mca(DATA, OTHER, 3, weights=None), hilbert),
    ]:
        theirs = theirs if theirs is hilbert else theirs.fit(plain)
        for side, patterns in zip((ours.left, ours.right), theirs.components(), strict=True):
            assert_same_but_for_sign(side.eofs, patterns, 1e-4)


def test_rda_against_xeofs():
    ours = te.rda(DATA, OTHER, 3, n_eofs=5, weights=None)
    theirs = xeofs.cross.RDA(3, use_pca=[True, False], n_pca_modes=5, solver="full")
    theirs.fit(DATA, OTHER, "time")
    assert_same_but_for_sign(ours.right.eofs, theirs.components()[1], 1e-5)
    scores = theirs.scores()[0]
    assert_same_but_for_sign(ours.left.pcs, scores / scores.std("time", ddof=1), 1e-5)


def test_complex_eofs_against_xeofs():
    data = DATA + 1j * field(dtype="f8", seed=1)
    ours = te.eof(data, 3, weights="coslat")
    theirs = xeofs.single.ComplexEOF(**XEOFS).fit(data, "time")
    np.testing.assert_allclose(ours.eigenvalues, theirs.explained_variance())
    assert_same_but_for_sign(ours.scaled("weighted").eofs, theirs.components())
