"""Which entries cross-validation holds out.

They are either ``Clouds`` or the user's own mask. Each is called on a *slab*, and returns a mask of
the slab's shape. A slab is a rectangle of one variable's data: the dates ``slab.rows`` × some
cells, less the cells that never have data, which ``slab.select_kept`` drops from any other array.
"""

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.slabs import Slab
from teraeof.sources.field import Field

HELD_OUT_SHARE = 0.1
_THRESHOLD = 1.2816  # a standard normal exceeds this with the probability HELD_OUT_SHARE
_WAVES = 24  # how many plane waves are summed
_WAVENUMBER = 8.0  # radians across the grid: patches about a third of it wide


class Clouds:
    """A tenth of the entries, in smooth patches that differ by date and not by chunking.

    Each date has a random field, Σ amplitude · cos(wavenumber · position + phase), scaled to unit
    variance at every cell. The patches are where it exceeds its 90th percentile.
    """

    def __init__(self, field: Field, seed: int) -> None:
        """Draw the waves for each variable's grid, and their amplitudes for each date."""
        rng = np.random.default_rng([seed, 1])  # the 1 sets it apart from other uses of the seed
        self.grid_shapes = [variable.space_shape for variable in field.parts]
        self.phases = rng.uniform(0, 2 * np.pi, _WAVES)
        self.wavenumbers = [
            _WAVENUMBER * rng.normal(size=(len(shape), _WAVES)) for shape in self.grid_shapes
        ]
        self.amplitudes = rng.standard_normal((field.n, _WAVES)).astype(np.float32)

    def __call__(self, slab: Slab) -> Array:
        """Return which of the slab's entries lie under a patch."""
        variable_number = slab.place.part
        grid_shape = self.grid_shapes[variable_number]
        wavenumbers = self.wavenumbers[variable_number]
        slices = slab.place.cuts  # the slab's extent along the samples' dimensions, then the grid's
        grid_slices = slices[len(slices) - len(grid_shape) :]

        # The waves are made anew each time: keeping them would take 192 bytes for each cell.
        # Each turn of the loop adds one of the grid's axes, before the last axis, of the waves.
        angles = self.phases
        for extent, size, along_axis in zip(grid_slices, grid_shape, wavenumbers, strict=True):
            positions = np.arange(extent.start, extent.stop) / size
            angles = angles[..., None, :] + np.outer(positions, along_axis)
        angles = slab.select_kept(angles.reshape(-1, _WAVES))  # the slab's cells × waves
        waves = np.cos(angles, dtype=np.float32).astype(float)
        waves /= np.linalg.norm(waves, axis=1, keepdims=True)

        return self.amplitudes[slab.rows] @ waves.T > _THRESHOLD


def user_holdout_mask(slab: Slab) -> Array:
    """Return which of the slab's entries the user's ``holdout=`` marks."""
    assert slab.held_out is not None
    return slab.held_out > 0
