"""Noticing that the source has been rewritten between two reads of it in one run.

A *panel* is what a task holds at once: a list of *slabs*, each a rectangle of samples by cells.
Every read of a panel has a checksum, which must agree with that of its first read.

*Stored* values are only decoded from files, so they must agree bit for bit. *Computed* values come
from a mean, a filter or a Dask array, and their rounding may differ from one worker to the next.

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

_PICKED_PER_SLAB = 4096  # stored values that are checked one by one
_PICKED_PER_PANEL = 256  # computed values that are checked one by one
_ROW_RUNS = 32  # the rows of computed values are averaged in this many consecutive runs
_ROUNDING = 1e-4  # by which computed values may differ between workers, relative to their size

# The multiples of this, modulo 1, spread evenly over [0, 1) and have no period that a grid shares.
_GOLDEN_FRACTION = 0.6180339887498949
_REWRITTEN = (
    "The source was rewritten during the run: some of its values differ from their first read. "
    "Run again once it is at rest. Appending to it does no harm."
)


def checksum_of(panel: Panel, is_computed: bool) -> Checksum:
    """Return a panel's checksum, which changes if values are altered or change places.

    For stored values it is a CRC. For computed ones it is an array: some values picked from each
    slab, followed by the mean magnitudes of runs of rows.
    """
    if is_computed:
        count_per_slab = max(_PICKED_PER_PANEL // len(panel), 1)
        picked = [_pick_values(slab.values, count_per_slab) for slab in panel]
        return np.concatenate([*picked, _mean_magnitudes(panel)])

    checksum = 0
    for slab in panel:
        # The sums of each row's bits change if any one value does. They do not if values move
        # within a row, which the picked values reveal.
        row_sums = slab.values.view(np.uint32).sum(axis=1, dtype=np.uint32)
        checksum = zlib.crc32(row_sums.tobytes(), checksum)
        checksum = zlib.crc32(_pick_values(slab.values, _PICKED_PER_SLAB).tobytes(), checksum)
    return checksum


def _pick_values(values: Array, count: int) -> Array:
    """Return up to that many values of a matrix, spread over its rows and along each of them."""
    row_count, cell_count = values.shape
    picks = np.arange(min(count, values.size))
    rows = picks * row_count // len(picks)
    fractions = (picks * _GOLDEN_FRACTION) % 1
    cells = (fractions * cell_count).astype(np.intp)
    return values[rows, cells]


def _mean_magnitudes(panel: Panel) -> Array:
    """Return the mean of |x| in each run of rows, over evenly spaced cells, with NaN as zero.

    Picking values may skip rows, whereas every row counts in these means.
    """
    row_means = 0
    for slab in panel:
        stride = slab.values.shape[1] // _PICKED_PER_PANEL + 1  # leaves at most that many cells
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

    # A value near zero may be a difference of larger ones, and carry their rounding errors. So it
    # may also differ by a fraction of the typical magnitude.
    magnitudes = np.abs(first[np.isfinite(first)])
    typical_magnitude = float(magnitudes.mean(dtype=float)) if magnitudes.size else 0
    slack = _ROUNDING * typical_magnitude
    return bool(np.allclose(later, first, rtol=_ROUNDING, atol=slack, equal_nan=True))


class Checksums:
    """The checksum of each panel's first read, by the panel's number. It lives on the client."""

    def __init__(self) -> None:
        self.first: dict[int, Checksum] = {}
        self._totals: dict[range, int] = {}  # the results of ``total`` so far

    def check(self, checksums: list[tuple[int, Checksum]]) -> None:
        """Raise if a panel's checksum differs from its first. Remember those that are the first."""
        for panel, checksum in checksums:
            first = self.first.setdefault(panel, checksum)
            if not _is_same(checksum, first):
                raise ReadError(_REWRITTEN)

    def total(self, panels: range) -> int:
        """Return the sum of the first checksums of some panels, or 0 for computed values.

        When a worker is lost, a task may read its panels again to redo its sums. That task checks
        them itself, by passing this total to ``check_total``.
        """
        if panels not in self._totals:
            self._totals[panels] = _sum_exact(self.first.get(panel, 0) for panel in panels)
        return self._totals[panels]


def check_total(checksums: list[tuple[int, Checksum]], expected: int) -> None:
    """Raise unless the checksums in some (panel, checksum) pairs add up to the expected total."""
    if _sum_exact(checksum for _, checksum in checksums) != expected:
        raise ReadError(_REWRITTEN)


def _sum_exact(checksums: Iterable[Checksum]) -> int:
    """Return the sum of the checksums, leaving out those of computed values as not exact."""
    return sum(checksum for checksum in checksums if isinstance(checksum, int))
