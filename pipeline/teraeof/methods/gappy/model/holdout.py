"""Which entries cross-validation hides."""

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.slabs import Slab
from teraeof.sources.field import Field

HIDDEN_SHARE = 0.1
_WAVES = 24
_HIDDEN_ABOVE = 1.2816  # the 90th percentile of a standard normal
_WAVENUMBER = 8.0  # radians across the grid: patches about a third of it wide


class Clouds:
    """A tenth of the entries, in smooth patches that differ by date and not by chunking."""

    def __init__(self, field: Field, seed: int) -> None:
        rng, self.shapes = np.random.default_rng([seed, 1]), [p.space_shape for p in field.parts]
        self.phases = rng.uniform(0, 2 * np.pi, _WAVES)
        self.wavenumbers = [_WAVENUMBER * rng.normal(size=(len(s), _WAVES)) for s in self.shapes]
        self.amplitudes = rng.standard_normal((field.n, _WAVES)).astype(np.float32)

    def __call__(self, slab: Slab) -> Array:
        # The waves are made anew each time: keeping them would take 192 bytes for each cell.
        shape, angles = self.shapes[slab.place.part], self.phases
        cuts = slab.place.cuts[len(slab.place.cuts) - len(shape) :]
        for cut, size, numbers in zip(cuts, shape, self.wavenumbers[slab.place.part], strict=True):
            angles = angles[..., None, :] + np.outer(np.arange(cut.start, cut.stop) / size, numbers)
        waves = np.cos(slab.own(angles.reshape(-1, _WAVES)), dtype=np.float32).astype(float)
        waves /= np.linalg.norm(waves, axis=1, keepdims=True)
        return self.amplitudes[slab.rows] @ waves.T > _HIDDEN_ABOVE


def given_mask(slab: Slab) -> Array:
    assert slab.held_out is not None
    return slab.held_out > 0
