"""An earlier result whose modes are still eigenvectors, and no longer the leading ones."""

import numpy as np
import pytest

import teraeof as te
from samples import labelled, slow

SPECTRA = {"krylov": ([1.03, 1.02, 1.01], 1.15), "projection": ([10, 5, 3], 20)}


def before_and_after(solver):
    """Return an earlier result, later data with a new and stronger mode, and their eigenvalues."""
    rng = np.random.default_rng(0)
    leading, new = SPECTRA[solver]
    series, patterns = (rng.standard_normal((size, 150)) for size in (200, 400))
    series, patterns = (np.linalg.qr(matrix - matrix.mean(0))[0] for matrix in (series, patterns))
    spreads = np.r_[leading, np.linspace(1, 0.5, 146)]
    fields = ((series * np.r_[first, spreads]) @ patterns.T for first in (0, new))
    old, later = (labelled(matrix.reshape(200, 20, 20)) for matrix in fields)
    return te.eof(old, 3, weights=None), later, np.r_[new, leading] ** 2 / 199


@pytest.mark.parametrize("count", [1, slow(3)])
@pytest.mark.parametrize("solver", SPECTRA)
def test_a_stronger_mode_outside_the_start_is_found(solver, count, unsharded_layout):
    start, data, expected = before_and_after(solver)
    result = te.eof(data, count, weights=None, solver=solver, cache=False, start=start)
    assert result.converged
    np.testing.assert_allclose(result.eigenvalues, expected[:count], rtol=1e-6)


@pytest.mark.parametrize("solver", SPECTRA)
def test_too_few_passes_to_rule_one_out_are_no_convergence(solver):
    start, data, _ = before_and_after(solver)
    with pytest.warns(te.ConvergenceWarning, match="may lie outside the start|and tol is"):
        result = te.eof(data, 1, weights=None, solver=solver, start=start, max_passes=2)
    assert not result.converged


def test_signs_are_kept_under_a_full_w():
    data = before_and_after("projection")[1]
    weights = te.weights.low_rank(1, np.random.default_rng(0).standard_normal((400, 5)))
    first = te.eof(data, 3, weights=weights)
    np.testing.assert_allclose(te.eof(-data, 3, weights=weights, start=first).pcs, -first.pcs, 1e-4)
