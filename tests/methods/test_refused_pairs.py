"""The solver of MCA never offers the same pairs twice, since each check reads both fields."""

from types import SimpleNamespace

import numpy as np
import pytest

from teraeof.solvers.golub_kahan import GolubKahan
from teraeof.solvers.subspaces import ArraySpace

NO_CHECKPOINT = SimpleNamespace(restore=lambda name: None, record=lambda *step: None)


def operator_of(data):
    return SimpleNamespace(
        space=ArraySpace(len(data)),
        epsilon=np.finfo(float).eps,
        apply=lambda block: (data @ (data.T @ block), None),
        promote_to_float64=lambda: False,
    )


@pytest.mark.parametrize("tol", [1e-6, -1], ids=["seems converged", "never converges"])
def test_bases_that_cannot_grow_give_one_candidate(tol):
    rng = np.random.default_rng(0)
    n = 12
    left, right = rng.standard_normal((2, n, 30))
    operators = [operator_of(left), operator_of(right)]
    solver = GolubKahan(operators, [np.empty((n, 0))] * 2, [n, n], NO_CHECKPOINT, rng)

    candidates = list(solver.candidates(2, width=4, tol=tol, max_steps=50))

    assert len(candidates) == 1
    expected = np.linalg.svd(left.T @ right, compute_uv=False)[:2]
    np.testing.assert_allclose(candidates[0].singular_values, expected, rtol=1e-10)
