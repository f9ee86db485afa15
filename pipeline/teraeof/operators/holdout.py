"""Which entries cross-validation hides."""

from collections.abc import Callable

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.tally import Slab
from teraeof.planning.layout import Layout

Hide = Callable[[Slab, Layout], Array]

HIDDEN_SHARE = 0.1
_WAVES = 24
_HIDDEN_ABOVE = 1.2816  # the 90th percentile of a standard normal
_WAVENUMBER = 8.0  # radians across the grid: patches about a third of it wide


class Clouds:
    """A tenth of the entries, in smooth patches that differ by date and not by chunking."""

    def __init__(self, layout: Layout, seed: int) -> None:
        rng = np.random.default_rng([seed, 1])
        self.phases = rng.uniform(0, 2 * np.pi, _WAVES)
        self.wavenumbers = [
            _WAVENUMBER * rng.standard_normal((len(t.edges), _WAVES)) for t in layout.columns
        ]
        self.amplitudes = rng.standard_normal((layout.n, _WAVES)).astype(np.float32)

    def __call__(self, slab: Slab, layout: Layout) -> Array:
        part, tile = layout.locate(slab.strip)
        tiling, angles = layout.columns[part], self.phases
        for cut, size, numbers in zip(
            tiling.slices(tile), tiling.shape, self.wavenumbers[part], strict=True
        ):
            angles = angles[..., None, :] + np.outer(np.arange(cut.start, cut.stop) / size, numbers)
        waves = np.cos(angles.reshape(-1, _WAVES), dtype=np.float32).astype(float)
        waves /= np.linalg.norm(waves, axis=1, keepdims=True)
        return self.amplitudes[slab.rows] @ waves.T > _HIDDEN_ABOVE


def given_mask(slab: Slab, layout: Layout) -> Array:
    assert slab.held_out is not None
    return slab.held_out > 0
