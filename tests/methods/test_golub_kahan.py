"""The solver of MCA on small matrices, with blocks so narrow that its bases must be restarted."""

from types import SimpleNamespace

import numpy as np

from teraeof.solvers.golub_kahan import GolubKahan
from teraeof.solvers.krylov_basis import BLOCKS_KEPT
from teraeof.solvers.subspaces import ArraySpace

NO_CHECKPOINT = SimpleNamespace(restore=lambda name: None, record=lambda *step: None)


def operator_of(data):
    def apply(block):
        images = data @ (data.T @ block)
        return images, images

    return SimpleNamespace(space=ArraySpace(len(data)), epsilon=np.finfo(float).eps, apply=apply)


def test_restarts_bound_the_bases_and_keep_the_solution():
    rng = np.random.default_rng(0)
    left, right = rng.standard_normal((2, 150, 200))
    width = 3
    operators = [operator_of(left), operator_of(right)]
    solver = GolubKahan(operators, [np.empty((150, 0))] * 2, [width] * 2, NO_CHECKPOINT, rng)

    pairs = next(solver.candidates(2, width, tol=1e-9, max_steps=200))

    blocks_held = 1 + 2 * BLOCKS_KEPT
    assert 2 * blocks_held < solver.steps < 400
    for field in solver.fields:
        vectors = np.hstack(field.basis.vectors)
        assert vectors.shape[1] <= blocks_held * width
        np.testing.assert_allclose(vectors.T @ vectors, np.eye(vectors.shape[1]), atol=1e-10)
    expected = np.linalg.svd(left.T @ right, compute_uv=False)[:2]
    np.testing.assert_allclose(pairs.singular_values, expected, rtol=1e-10)
