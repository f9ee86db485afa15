"""Rough modes for a fit through gaps to grow from."""

import numpy as np

from teraeof.arrays import Array
from teraeof.methods.gappy.model.observations import Observations, Products
from teraeof.methods.stages.first_pass import Surveyed
from teraeof.operators.sweeps import opposite
from teraeof.solvers.subspaces import InMemory, orthonormal, topped_up

SPARE = 12  # columns beyond the rank


def rough_modes(surveyed: Surveyed, data: Observations, rank: int) -> Array:
    """Rough modes on the shared side, from two power steps."""
    side, journal, rng = opposite(data.local), surveyed.journal, surveyed.rng
    scale = data.scales[side][:, None] / data.scales[side].sum()
    space = InMemory(len(scale), lambda block: scale * block)
    saved = journal.restore(f"guesses-{side}")
    block = None if saved is None else saved["guesses"]
    if block is None:
        block = rng.standard_normal((len(scale), rank + SPARE))
        for _ in range(2):
            basis = orthonormal(space, block)
            block = data.sweep(Products(of_values=True), None, basis)[1].astype(float)
            journal.note("warm start", None)
        block = block @ np.linalg.eigh(basis.T @ (scale * block))[1][:, ::-1]
        journal.save(f"guesses-{side}", lambda: {"guesses": np.asarray(block)})
    lengths = np.sqrt((scale * block**2).sum(0))
    kept = lengths > 1e-12 * lengths.max()
    block = topped_up(space, block[:, kept] / lengths[kept], rank, rng)
    return np.pad(block, ((0, 0), (0, max(rank - block.shape[1], 0))))
