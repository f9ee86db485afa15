"""A plan, and how it reads."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.markup import html_facts
from teraeof.planning.layout import Layout
from teraeof.planning.resources import Resources

FAN_IN = 4
_SIDES = {"time": "time panels", "space": "space panels", "tiles": "tiles, two half-products"}


def size_text(size: float) -> str:
    power = int(np.clip(np.log10(max(size, 1) * 1.0005) // 3, 0, 5))
    return f"{size / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """How an analysis would run, worked out from metadata alone. Sizes are in bytes."""

    solver: str
    block: int
    cached: bool
    sharded: bool
    peak_memory: int  # an upper estimate for one worker; on threads, above what is in use now
    client_memory: int
    _layout: Layout
    _resources: Resources
    _dtype: np.dtype[Any]
    _shards: list[range] = field(default_factory=list)
    _jobs: list[tuple[int, range]] = field(default_factory=list)  # shard and panels
    _chunk_tasks: int = 0
    _loading: Layout | None = None  # how the cache is filled, where the panels cut across chunks

    @property
    def size(self) -> int:
        """The decoded data."""
        return self._layout.n * self._layout.p * self._dtype.itemsize

    @property
    def layout(self) -> str:
        return _SIDES[self._layout.side]

    @property
    def reads(self) -> int:
        """Reads of the archive for a typical climate spectrum; a flat one takes more."""
        steps = {"direct": 1, "krylov": 4, "projection": 100}[self.solver]
        extra = self._layout.side == "tiles"
        return 1 if self.cached else 1 + steps * (1 + extra) + 2 * extra

    @property
    def tasks(self) -> int:
        """Tasks in one pass."""
        jobs = len(self._jobs)
        return self._chunk_tasks + jobs + (jobs + FAN_IN - 3) // (FAN_IN - 1)

    def _job_arrays(self) -> list[tuple[int, Array]]:
        return [(shard, np.arange(job.start, job.stop)) for shard, job in self._jobs]

    def _rows(self) -> dict[str, str]:
        layout, have = self._layout, self._resources
        where = (
            f"{have.threads} threads of this process"
            if have.in_process
            else f"{have.workers} workers × {have.threads} threads, {size_text(have.memory)} each"
        )
        return {
            "data": f"{layout.n:,} samples × {layout.p:,} cells, {size_text(self.size)}",
            "runs on": where,
            "solver": f"{self.solver}, {self._dtype.name}, block of {self.block}",
            "layout": f"{self.layout} ({layout.panels:,})" + ", patterns sharded" * self.sharded,
            "reads": "1, then cached in memory" if self.cached else f"about {self.reads}",
            "tasks": f"{self.tasks:,} per pass",
            "peak memory": f"{size_text(self.peak_memory)} per worker, "
            f"{size_text(self.client_memory)} on the client",
        }

    def __repr__(self) -> str:
        return "\n".join(f"{name:<12}{text}" for name, text in self._rows().items())

    def _repr_html_(self) -> str:
        return html_facts(self._rows())
