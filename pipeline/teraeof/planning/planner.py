"""Choosing the solver, panels, block size and caching from the chunks and the memory."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from teraeof.errors import InputError
from teraeof.planning.layout import Layout, PanelKind, runs
from teraeof.planning.plan import FAN_IN, Plan, size_text
from teraeof.planning.resources import Resources
from teraeof.solvers.krylov import BLOCKS_KEPT
from teraeof.sources.field import Field
from teraeof.sources.tiling import Tiling
from teraeof.sources.zarr_reader import AHEAD_BYTES

_PANEL_BYTES = 64e6
_LONE_CHUNK_BYTES = 16e6
_PANEL_ROWS = 128  # below this, adding a panel's product to the total costs as much as making it
_JOB_BYTES = 2e9
_CACHED_JOB_BYTES = 256e6
_GATHERED_BYTES = 500e6  # larger patterns stay on the workers where they can
_MAX_JOBS = 20_000
_LOCAL_SPARE, _REMOTE_SPARE = 30, 54
_CACHED_SPARE = 38  # thin products wait for memory, so columns come cheap
_DIRECT_FLOPS = 2e9
_ACROSS_CHUNKS = 0.2  # what panels that are not contiguous in memory add to a pass


@dataclass(frozen=True)
class Requirements:
    """What an analysis asks of each pass."""

    n_modes: int
    dtype: np.dtype[Any]
    solver: str = "auto"
    cache: bool | str = "auto"
    copies: int = 1  # columns multiplied for each vector: lags, or real and imaginary parts
    block: int | None = None  # a fixed width, with no basis kept
    state: int = 4  # float64 values per cell in the first pass
    scratch: float = 0.5  # working space of a kernel, in panels
    sides: tuple[PanelKind, ...] = ("time", "space", "tiles")
    shardable: bool = True
    has_start: bool = False  # the first block also holds an earlier result
    halo: int = 0  # rows at each end of a job that the client needs, on time panels
    coupled: bool = False  # W links cells, so space panels need two half-products too


def choose_solver(n: int, p: int, n_modes: int) -> str:
    """Direct where the Gram matrix is cheap, or a quarter of all modes are wanted; else Krylov."""
    short = min(n, p)
    return "direct" if n * p * short <= _DIRECT_FLOPS or 4 * n_modes >= short else "krylov"


def make_plan(field: Field, needs: Requirements, have: Resources) -> Plan:
    """The first plan that fits, in order of speed."""
    if needs.solver == "auto":
        solver = choose_solver(field.n, field.p * needs.copies, needs.n_modes)
        with suppress(InputError):
            plan = make_plan(field, replace(needs, solver=solver), have)
            # The chunks may leave only the longer side to form the Gram matrix on.
            if solver == "krylov" or plan.block <= max(
                2 * min(field.n, field.p * needs.copies), 500
            ):
                return plan
        return make_plan(field, replace(needs, solver="krylov"), have)
    if needs.solver == "direct":
        needs = replace(needs, dtype=np.dtype(float))
    planner = _Planner(field, needs, have)
    tried = []
    for candidates in planner.candidates():
        tried += candidates
        if fitting := [plan for plan in candidates if planner.fits(plan)]:
            return min(fitting, key=planner.cost)
    raise planner.refusal(min(tried, key=lambda plan: plan.peak_memory))


class _Planner:
    def __init__(self, field: Field, needs: Requirements, have: Resources) -> None:
        self.field, self.needs, self.have = field, needs, have
        self.rows = tuple(part.chunks(part.sample_dims) for part in field.parts)
        self.columns = tuple(part.chunks(part.space_dims) for part in field.parts)
        self.item = needs.dtype.itemsize
        self.size = field.n * field.p * self.item
        self.chunk = self.item * max(map(_elements, self.rows, self.columns))
        self.from_graph = any(part.backend.graph for part in field.parts)

    def candidates(self) -> Iterator[list[Plan]]:
        """Sets of plans, each slower than the one before."""
        needs = self.needs
        one_read = {"time"} if needs.coupled else {"time", "space"}
        for cached in {True: [True], False: [False]}.get(needs.cache, [True, False]):  # type: ignore[arg-type]
            for sides in (one_read, {"space", "tiles"} - one_read):
                for spare in self._spare_columns(cached):
                    for sharded in self._shardings():
                        for shrink in (1,) if cached and needs.cache == "auto" else (1, 4, 32):
                            usable = sides & set(needs.sides) - ({"time"} if sharded else set())
                            yield [
                                self._plan(layout, spare, cached, sharded)
                                for layout in self._layouts(usable, shrink, cached and not sharded)
                            ]

    def _shardings(self) -> tuple[bool, ...]:
        if not self.needs.shardable:
            return (False,)
        patterns = 8 * self.field.p * self.needs.n_modes * self.needs.copies
        on_workers = patterns > _GATHERED_BYTES and not self.have.in_process
        return on_workers, not on_workers

    def _spare_columns(self, cached: bool) -> list[int]:
        """Wide blocks save reads and cost arithmetic, so the slower the reading the wider."""
        if self.needs.block or self.needs.solver != "krylov":
            return [0]
        remote = any(part.is_remote for part in self.field.parts)
        first = _CACHED_SPARE if cached else _REMOTE_SPARE if remote else _LOCAL_SPARE
        first = 14 if self.needs.copies > 1 else first
        return [first, *(spare for spare in (_LOCAL_SPARE, 14, 6) if spare < first)]

    def _layouts(self, sides: set[Any], shrink: int, cached: bool) -> Iterator[Layout]:
        yield from (self._layout(side, shrink) for side in self.needs.sides if side in sides)
        if cached and self.have.in_process and "space" in sides:
            # Threads share one cache, which they can cut into whole series whatever the chunks.
            cells = (Tiling.of_single(tiling.shape) for tiling in self.columns)
            yield self._layout("space", shrink, tuple(cells))

    def _layout(self, side: PanelKind, shrink: int, cells: tuple[Tiling, ...] = ()) -> Layout:
        field, have = self.field, self.have
        room = min(_PANEL_BYTES, have.budget / have.threads / 4) / shrink
        target = min(room, max(self.size / (16 * have.slots), 4e6)) / self.item
        if side == "time":
            tall = min(_PANEL_ROWS * field.p * self.item, 4 * room, self.size / (8 * have.slots))
            rows = reduce(Tiling.shared_with, self.rows)
            rows = rows.merged(max(target, tall / self.item) / field.p)
            columns = tuple(c.merged(max(target / rows.largest, 2**14)) for c in self.columns)
            return Layout(side, (rows,) * len(columns), columns)
        if side == "space":
            # Chunks side by side must be copied into their panel; a lone one is decoded in place.
            lone = self.chunk >= _LONE_CHUNK_BYTES and not cells
            columns = tuple(c.merged((not lone) * target / field.n) for c in cells or self.columns)
            return Layout(side, tuple(rows.whole() for rows in self.rows), columns)
        columns = tuple(
            c.merged(target / max(r.largest, min(_PANEL_ROWS, field.n)))
            for r, c in zip(self.rows, self.columns, strict=True)
        )
        merged = (r.merged(target / c.largest) for r, c in zip(self.rows, columns, strict=True))
        return Layout(side, tuple(merged), columns)

    def _panel_bytes(self, layout: Layout) -> float:
        if layout.side == "time":
            return layout.rows[0].largest * layout.p * self.item
        return self.item * max(map(_elements, layout.rows, layout.columns))

    def _cuts_chunks(self, layout: Layout) -> bool:
        return any(
            len(tiling.shared_with(chunks)) < len(tiling)
            for tiling, chunks in zip(layout.columns, self.columns, strict=True)
        )

    def _plan(self, layout: Layout, spare: int, cached: bool, sharded: bool) -> Plan:
        needs, have, side, n, p = self.needs, self.have, layout.side, layout.n, layout.p
        length = p * needs.copies if side == "time" else n
        if side == "time" and 14 < spare < _REMOTE_SPARE:
            spare = 14 if cached else 22  # here every column is p long on the client too
        spare += needs.n_modes * needs.has_start
        block = {"direct": length, "projection": 1}.get(needs.solver, needs.n_modes + spare)
        block = needs.block or max(min(block, length), needs.n_modes)
        width = needs.copies * (
            block if side == "time" or needs.block else max(block, 2 * needs.n_modes)
        )
        # Space panels make their half-product strip by strip; only the patterns are kept.
        fused = side == "space" and not needs.block and not needs.coupled
        kept = 2 * needs.n_modes * needs.copies if fused else width
        per_cell = 8 * (kept + needs.state)
        shards, jobs = self._jobs(layout, cached, sharded, per_cell)
        strip = max(tiling.largest for tiling in layout.columns)
        cells = min(p, strip * max(map(len, shards))) if sharded else p
        panel = self._panel_bytes(layout)
        reading = 3 * self.chunk + min(AHEAD_BYTES, self.size) + panel * self.from_graph
        in_time = 8 * width * (n if side != "time" else n / len(jobs))
        sharing = 1 if side == "time" or sharded else min(len(jobs), 4)
        partial = max(strip, cells / sharing) * per_cell
        task = panel * (1 + needs.scratch) + reading + 2 * in_time + 2 * partial
        shared = cells * (8 * needs.state + self.item * width * (not fused))
        waiting = 0 if sharded and side == "space" else self._waiting(len(jobs) / len(shards))
        summing = waiting * partial / 2
        # A cluster's cache is copied as it is prepared, a job at a time, and is never quite even.
        held = self.size / have.workers + (have.threads + 1) * self.size / len(jobs) * (
            not have.in_process
        )
        worker = have.threads * task + shared + summing + cached * held
        blocks = 2 * BLOCKS_KEPT + 6 if needs.solver == "krylov" and not needs.block else 6
        client = 8 * blocks * max(block, needs.n_modes) * (length + n)
        client += 2 * per_cell * p * (not sharded or have.in_process)
        client += 4 * needs.halo * len(jobs) * p * self.item * (side == "time")
        chunks = sum(len(r) * len(c) for r, c in zip(self.rows, self.columns, strict=True))
        return Plan(
            needs.solver,
            block,
            cached,
            sharded,
            int(have.overhead + worker + client * have.in_process),
            int(client),
            layout,
            have,
            needs.dtype,
            shards,
            jobs,
            chunks * self.from_graph,
            self._layout("tiles", 1) if self._cuts_chunks(layout) else None,
        )

    def _waiting(self, jobs: float) -> float:
        """The most partial sums that one worker holds while a tree adds up that many."""
        levels = math.ceil(math.log(jobs, FAN_IN))
        return min(jobs, FAN_IN + min(jobs / self.have.workers, FAN_IN * levels))

    def _jobs(
        self, layout: Layout, cached: bool, sharded: bool, per_cell: float
    ) -> tuple[list[range], list[tuple[int, range]]]:
        """Few enough jobs that their partial sums cost little, and enough to fill every thread."""
        have = self.have
        strip = max(tiling.largest for tiling in layout.columns)
        partial = (
            per_cell
            * {"time": layout.p, "space": layout.n, "tiles": max(strip, layout.n)}[layout.side]
        )
        job_bytes = max(_JOB_BYTES, 64 * partial)
        job_bytes = _CACHED_JOB_BYTES if cached and not have.in_process else job_bytes
        count = min(have.slots * math.ceil(self.size / have.slots / job_bytes), _MAX_JOBS)
        count = layout.panels if self.from_graph else count
        if not sharded:
            return [range(layout.strips)], [(0, job) for job in runs(0, layout.panels, count)]
        small = math.ceil(layout.p * per_cell / (have.budget / have.threads / 16))
        shards = runs(0, layout.strips, max(count, small, 4 * have.slots))
        first = layout.first_panels
        return shards, [
            (number, job)
            for number, shard in enumerate(shards)
            for job in runs(first[shard.start], first[shard.stop], count // len(shards))
        ]

    def fits(self, plan: Plan) -> bool:
        have = self.have
        within = plan.peak_memory <= have.overhead + have.budget
        return within and plan.client_memory <= 0.7 * have.client_memory

    def cost(self, plan: Plan) -> float:
        """Bytes handled one after another in a pass: by the busiest thread, then by the client."""
        layout = plan._layout
        length = layout.p * self.needs.copies if layout.side == "time" else layout.n
        reading = self.size / min(layout.panels, self.have.slots) + self._panel_bytes(layout)
        reading += _ACROSS_CHUNKS * self.size / self.have.slots * (plan._loading is not None)
        return reading + 8 * length * plan.block * (20 if plan.solver != "direct" else length / 50)

    def refusal(self, smallest: Plan) -> InputError:
        have = self.have
        if smallest.peak_memory > have.overhead + have.budget:
            need = f"{size_text(smallest.peak_memory / 0.7)} per worker"
            has = f"each has {size_text(have.memory)}"
        else:
            need = f"{size_text(smallest.client_memory / 0.7)} on the client"
            has = f"it has {size_text(have.client_memory)}"
        remedies = ["raise the memory limit (--memory-limit)", "ask for fewer modes"]
        remedies += ["run fewer threads per worker"] * (have.threads > 1)
        remedies += ["use cache='auto'"] * (self.needs.cache is True)
        remedies += ["use solver='krylov'"] * (self.needs.solver == "direct")
        remedies += [f"store smaller chunks than {size_text(self.chunk)}"] * (self.chunk > 16e6)
        return InputError(
            f"This job needs about {need}, and {has}. To make it fit, {', or '.join(remedies)}."
        )


def _elements(rows: Tiling, columns: Tiling) -> int:
    return rows.largest * columns.largest
