"""Noticing that the source has been rewritten between two reads of it."""

import numpy as np

from teraeof.errors import ReadError
from teraeof.graph.slabs import Panel

_SAMPLED_CELLS = 512
_ROUNDING = 1e-4  # by which computed values may differ between workers


def checksum_of(panel: Panel, is_computed: bool) -> float:
    """Stored values must keep every bit. Of computed ones, such as means, a sample must agree."""
    if is_computed:
        sampled = (one.values[:, :: one.values.shape[1] // _SAMPLED_CELLS + 1] for one in panel)
        return sum(float(np.nansum(np.abs(values), dtype=float)) for values in sampled)
    words = (one.values.reshape(-1).view(np.uint32) for one in panel)
    return sum(int(one.sum(dtype=np.uint32)) for one in words)


class Checksums:
    """What each panel held when it was first read."""

    def __init__(self, is_computed: bool) -> None:
        self.slack, self.first = _ROUNDING * is_computed, dict[int, float]()

    def check(self, found: list[tuple[int, float]]) -> None:
        pairs = ((now, self.first.setdefault(panel, now)) for panel, now in found)
        if changed := sum(abs(now - then) > self.slack * then for now, then in pairs):
            raise ReadError(
                f"The source was rewritten during the run: {changed} of its panels differ from "
                "their first read. Run again once it is at rest, with a new checkpoint. "
                "Appending to it does no harm."
            )
