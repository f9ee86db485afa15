"""Noticing that the source has been rewritten between two reads of it."""

import zlib
from collections.abc import Iterable

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import ReadError
from teraeof.graph.slabs import Panel

Checksum = int | Array
_STORED_SAMPLE = 4096  # values of each slab that are checked in their places
_COMPUTED_SAMPLE = 256  # of a whole panel
_ROW_RUNS = 32
_ROUNDING = 1e-4  # by which computed values may differ between workers
_REWRITTEN = (
    "The source was rewritten during the run: some of its values differ from their first read. "
    "Run again once it is at rest, with a new checkpoint. Appending to it does no harm."
)


def checksum_of(panel: Panel, is_computed: bool) -> Checksum:
    """Return what must stay the same of a panel, in a way that also sees values change places.

    Stored values must keep every bit. Of computed ones, such as means, a sample must agree.
    """
    if is_computed:
        count = max(_COMPUTED_SAMPLE // len(panel), 1)
        samples = [_sample(slab.values, count) for slab in panel]
        return np.concatenate([*samples, _mean_sizes(panel)])

    checksum = 0
    for slab in panel:
        row_sums = slab.values.view(np.uint32).sum(1, dtype=np.uint32)
        checksum = zlib.crc32(row_sums.tobytes(), checksum)
        checksum = zlib.crc32(_sample(slab.values, _STORED_SAMPLE).tobytes(), checksum)
    return checksum


def _sample(values: Array, count: int) -> Array:
    """Return about that many values, from every row and along the whole of each."""
    rows, cells = values.shape
    steps = np.arange(min(count, values.size))
    golden = (steps * 0.6180339887498949) % 1  # falls in step with no grid
    return values[steps * rows // len(steps), (golden * cells).astype(np.intp)]


def _mean_sizes(panel: Panel) -> Array:
    """Return the mean magnitude of some cells over each run of rows, so that every row counts."""
    by_row = 0
    for slab in panel:
        some = slab.values[:, :: slab.values.shape[1] // _COMPUTED_SAMPLE + 1]
        by_row += np.nansum(np.abs(some), 1, dtype=float) / some.shape[1] / len(panel)

    runs = np.array_split(np.asarray(by_row), min(len(panel[0].values), _ROW_RUNS))
    return np.array([run.mean() for run in runs])


def _is_same(now: Checksum, then: Checksum) -> bool:
    if isinstance(now, int) or isinstance(then, int):
        return now == then
    sizes = np.abs(then[np.isfinite(then)])
    slack = _ROUNDING * float(sizes.mean(dtype=float)) if sizes.size else 0
    return bool(np.allclose(now, then, _ROUNDING, slack, equal_nan=True))


class Checksums:
    """What each panel held when it was first read."""

    def __init__(self) -> None:
        self.first: dict[int, Checksum] = {}
        self._totals: dict[range, int] = {}

    def check(self, found: list[tuple[int, Checksum]]) -> None:
        for panel, checksum in found:
            if not _is_same(checksum, self.first.setdefault(panel, checksum)):
                raise ReadError(_REWRITTEN)

    def total(self, panels: range) -> int:
        """Return one number for the first reads of some panels, to check a replay against."""
        if panels not in self._totals:
            self._totals[panels] = _total(self.first.get(panel, 0) for panel in panels)
        return self._totals[panels]


def check_total(found: list[tuple[int, Checksum]], expected: int) -> None:
    if _total(checksum for _, checksum in found) != expected:
        raise ReadError(_REWRITTEN)


def _total(checksums: Iterable[Checksum]) -> int:
    """Those of computed values are not exact, and are left out."""
    return sum(one for one in checksums if isinstance(one, int))
