"""Noticing that the source has been rewritten between two reads of it in one run.

A *panel* is what a task holds at once: a list of *slabs*, each a rectangle of samples by cells.
Every read of a panel has a checksum, which must agree with that of its first read.
``sources/identity.py`` says how this differs from the other checks that a source is the same.
"""

import zlib
from collections.abc import Iterable

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import ReadError
from teraeof.graph.slabs import Panel

# An exact integer for stored values. For computed ones, some numbers that must nearly agree.
Checksum = int | Array

_STORED_SAMPLE = 4096  # values of each slab that are checked in their places
_COMPUTED_SAMPLE = 256  # the same for computed values, but of a whole panel
_ROW_RUNS = 32  # into which the rows of computed values are grouped
_ROUNDING = 1e-4  # by which computed values may differ between workers, relative to their size
_GOLDEN_FRACTION = 0.6180339887498949  # its multiples, modulo 1, fall in step with no grid
_REWRITTEN = (
    "The source was rewritten during the run: some of its values differ from their first read. "
    "Run again once it is at rest, with a new checkpoint. Appending to it does no harm."
)


def checksum_of(panel: Panel, is_computed: bool) -> Checksum:
    """Return what must stay the same of a panel, in a way that also sees values change places.

    Stored values must keep every bit. Of computed ones, such as means, a sample must agree.
    """
    if is_computed:
        count_per_slab = max(_COMPUTED_SAMPLE // len(panel), 1)
        samples = [_sample_values(slab.values, count_per_slab) for slab in panel]
        return np.concatenate([*samples, _mean_magnitudes(panel)])

    checksum = 0
    for slab in panel:
        # The sums see a change to any one value, and the sample sees values move within a row.
        row_sums = slab.values.view(np.uint32).sum(axis=1, dtype=np.uint32)
        checksum = zlib.crc32(row_sums.tobytes(), checksum)
        checksum = zlib.crc32(_sample_values(slab.values, _STORED_SAMPLE).tobytes(), checksum)
    return checksum


def _sample_values(values: Array, count: int) -> Array:
    """Return up to that many values of a matrix, spread over its rows and along each of them."""
    row_count, cell_count = values.shape
    steps = np.arange(min(count, values.size))
    rows = steps * row_count // len(steps)
    fractions = (steps * _GOLDEN_FRACTION) % 1
    cells = (fractions * cell_count).astype(np.intp)
    return values[rows, cells]


def _mean_magnitudes(panel: Panel) -> Array:
    """Return the mean magnitude of some cells over each run of rows, so that every row counts."""
    row_means = 0
    for slab in panel:
        stride = slab.values.shape[1] // _COMPUTED_SAMPLE + 1
        some_cells = slab.values[:, ::stride]
        row_sums = np.nansum(np.abs(some_cells), axis=1, dtype=float)
        row_means += row_sums / some_cells.shape[1] / len(panel)

    run_count = min(len(panel[0].values), _ROW_RUNS)
    runs = np.array_split(np.asarray(row_means), run_count)
    return np.array([run.mean() for run in runs])


def _is_same(later: Checksum, first: Checksum) -> bool:
    """Return whether two checksums agree: exactly if they are integers, or else within rounding."""
    if isinstance(later, int) or isinstance(first, int):
        return later == first

    magnitudes = np.abs(first[np.isfinite(first)])
    typical_magnitude = float(magnitudes.mean(dtype=float)) if magnitudes.size else 0
    slack = _ROUNDING * typical_magnitude
    return bool(np.allclose(later, first, rtol=_ROUNDING, atol=slack, equal_nan=True))


class Checksums:
    """The checksum of each panel's first read, by the panel's number. It lives on the client."""

    def __init__(self) -> None:
        self.first: dict[int, Checksum] = {}
        self._totals: dict[range, int] = {}

    def check(self, checksums: list[tuple[int, Checksum]]) -> None:
        """Raise if a panel's checksum differs from its first. Remember those that are the first."""
        for panel, checksum in checksums:
            first = self.first.setdefault(panel, checksum)
            if not _is_same(checksum, first):
                raise ReadError(_REWRITTEN)

    def total(self, panels: range) -> int:
        """Return one number for the first reads of some panels.

        A task that reads them again, to remake a lost sum, checks itself against it.
        """
        if panels not in self._totals:
            self._totals[panels] = _sum_exact(self.first.get(panel, 0) for panel in panels)
        return self._totals[panels]


def check_total(checksums: list[tuple[int, Checksum]], expected: int) -> None:
    """Raise unless the checksums of some numbered panels add up to the total of their first."""
    if _sum_exact(checksum for _, checksum in checksums) != expected:
        raise ReadError(_REWRITTEN)


def _sum_exact(checksums: Iterable[Checksum]) -> int:
    """Return the sum of the checksums, leaving out those of computed values as not exact."""
    return sum(checksum for checksum in checksums if isinstance(checksum, int))
