"""The search for the fastest schedule that fits in memory.

A *schedule* says how to run an analysis. Above all, it says what part of the data one task holds
at once (a *panel* of whole maps, of whole time series, or of a rectangular tile), and how many
vectors each pass over the data multiplies (the *block*).

The planner begins with the fastest schedule. While that does not fit, it gives up speed in this
order:

1. It shrinks the panels.
2. It *shards* the patterns: they stay on the workers, and the client never gathers them. (Where
   they would be sharded anyway, it tries gathering them instead.)
3. It narrows the block, by lowering the *oversampling*: the columns beyond the modes asked for.
4. It accepts slow panels: those of only a few samples, or too few to keep all threads busy.
5. It accepts panels that take two passes for each step of the solver.
6. It caches 16 bits a value in place of floats, and then stops holding all the data in memory.
7. It runs fewer tasks at once than a worker has threads.
8. It cuts the stored chunks into pieces, and so decodes each chunk several times in a pass.

After each compromise, the lesser ones are undone and tried again from the start.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from teraeof.planning import memory
from teraeof.planning.caching import compact_encoding, disk_for_cache, with_partial_cache
from teraeof.planning.chunking import Chunking
from teraeof.planning.cost import step_cost
from teraeof.planning.layout import Layout, PanelKind
from teraeof.planning.requirements import Requirements
from teraeof.planning.resources import Resources
from teraeof.planning.schedule import CacheEncoding, Schedule
from teraeof.planning.width import block_width, choose_solver, oversampling_to_try

_LARGEST_GATHERED_PATTERNS = 500e6  # bytes; larger patterns stay on the workers where they can
_SMALL_GRAM_SIZE = 500  # rows of a Gram matrix that the direct solver may always form
_SMALLEST_CACHED_BYTES = 2  # for each value, in the most compact cache

# Each panel costs a sweep through the whole block and its sum, so a pass over single maps takes
# tens of times as long as one over panels of fifteen.
_THIN_PANEL_ROWS = 32
_VERY_THIN_PANEL_ROWS = 8
_FAST, _SLOW, _VERY_SLOW = "fast", "slow", "very slow"  # the grades that panels are given

# The last resorts.
_MAX_THREAD_HALVINGS = 7
_PIECES_OF_A_CHUNK = (2, 3, 4, 6, 8, 12, 16)
_NARROWEST_TILE = 1024  # cells in one such piece


class _Compromise(NamedTuple):
    """One setting of the choices 1 to 6 above."""

    shrinkage: int  # the factor by which panels are smaller than usual
    sharded: bool
    oversampling: int
    panel_grade: str
    panel_kinds: list[PanelKind]  # which all take the same number of passes for a step
    encoding: CacheEncoding | None  # of a cache of all the data in memory; None for no such cache


def best_schedule(chunking: Chunking, requirements: Requirements, resources: Resources) -> Schedule:
    """Return the fastest schedule that fits in memory.

    If none fits, return the one that needs the least memory on a worker.
    """
    if requirements.solver == "auto":
        direct = _direct_schedule_if_best(chunking, requirements, resources)
        if direct is not None:
            return direct
        requirements = replace(requirements, solver="krylov")
    if requirements.solver == "direct":
        requirements = replace(requirements, dtype=np.dtype(float))

    ordinary = candidate_schedules(chunking, requirements, resources)
    last_resorts = _low_memory_candidates(chunking, requirements, resources)
    too_large = []
    for schedules in chain(ordinary, last_resorts):
        fitting = [schedule for schedule in schedules if memory.fits(schedule)]
        if fitting:
            cheapest = min(fitting, key=step_cost)
            return with_partial_cache(cheapest)
        too_large += schedules
    return min(too_large, key=memory.worker_peak)


def _direct_schedule_if_best(
    chunking: Chunking, requirements: Requirements, resources: Resources
) -> Schedule | None:
    """Return the direct solver's schedule, or None if the problem is too large for that solver."""
    n = chunking.stored.n
    p = chunking.stored.p * requirements.copies
    if choose_solver(n, p, requirements.n_modes) != "direct":
        return None

    schedule = best_schedule(chunking, replace(requirements, solver="direct"), resources)

    # The block is as wide as the Gram matrix. The chunks may leave only the longer side of the
    # data to form that on.
    widest_block = max(2 * min(n, p), _SMALL_GRAM_SIZE)
    if memory.fits(schedule) and schedule.block <= widest_block:
        return schedule
    return None


def candidate_schedules(
    chunking: Chunking, requirements: Requirements, resources: Resources
) -> Iterator[list[Schedule]]:
    """Yield lists of schedules, from the fastest to the slowest, whether they fit or not.

    The schedules in one list make the same compromises, and differ only in their kind of panel.
    A list may be empty.
    """

    @functools.cache
    def layout_of(kind: PanelKind, shrinkage: int) -> Layout:
        return chunking.layout(kind, resources, requirements.dtype.itemsize, shrinkage)

    for compromise in _compromises_in_order(chunking, requirements, resources):
        if compromise.encoding == "exact":
            bytes_read = None
        else:
            bytes_read = chunking.decoded_bytes / resources.workers

        schedules = []
        for layout in _layouts_for(compromise, layout_of, resources):
            schedule = Schedule(
                chunking,
                requirements,
                resources,
                layout,
                block=block_width(requirements, layout, compromise.oversampling, bytes_read),
                sharded=compromise.sharded,
                cache_encoding=compromise.encoding,
                in_memory=compromise.encoding is not None,
            )
            schedules.append(schedule.in_strips())
        yield schedules


def _compromises_in_order(
    chunking: Chunking, requirements: Requirements, resources: Resources
) -> Iterator[_Compromise]:
    """Yield every setting of the choices, fastest first.

    Each loop runs from its best option to its worst. The innermost choice is the first to be given
    up and the outermost the last; the numbers are those of the list at the top of this file.
    """
    shardings = _shardings_to_try(chunking, requirements, resources)

    for encoding in _cache_encodings_to_try(chunking, requirements):  # 6
        is_cached = encoding is not None
        if is_cached and _is_cache_hopeless(chunking, requirements, resources):
            continue
        is_remote = not is_cached and _is_every_pass_remote(chunking, requirements, resources)
        oversamplings = oversampling_to_try(requirements, is_cached, is_remote)

        for panel_kinds in _panel_kinds_to_try(requirements, encoding):  # 5
            for panel_grade in (_FAST, _SLOW, _VERY_SLOW):  # 4
                for oversampling in oversamplings:  # 3
                    for sharded in shardings:  # 2
                        for shrinkage in _shrinkages_to_try(requirements, is_cached):  # 1
                            yield _Compromise(
                                shrinkage, sharded, oversampling, panel_grade, panel_kinds, encoding
                            )


def _shrinkages_to_try(requirements: Requirements, is_cached: bool) -> tuple[int, ...]:
    """Return the factors by which panels may shrink."""
    if is_cached and requirements.cache is not True:
        return (1, 4)  # tiny panels are too slow to be worth a cache that nobody insists on
    return (1, 4, 32)


def _shardings_to_try(
    chunking: Chunking, requirements: Requirements, resources: Resources
) -> tuple[bool, ...]:
    """Return whether the patterns stay on the workers, with the preferred answer first."""
    if requirements.gathers_cells:
        return (False,)

    pattern_bytes = 8 * chunking.stored.p * requirements.n_modes * requirements.copies
    prefers_shards = requirements.prefers_shards or pattern_bytes > _LARGEST_GATHERED_PATTERNS
    if prefers_shards and not resources.in_process:
        return (True, False)
    return (False, True)


def _panel_kinds_to_try(
    requirements: Requirements, encoding: CacheEncoding | None
) -> list[list[PanelKind]]:
    """Return two lists: the kinds of panel whose step is cheap, and those that take a second pass.

    A step multiplies by the data X and by Xᵀ. Whole maps or whole series allow both in one pass.
    """
    if requirements.links_cells:  # the weights mix the cells between the two products
        cheap_kinds = {"maps"}
    elif encoding == "exact" or requirements.solver == "coarse":  # a second pass costs no read
        cheap_kinds = {"maps", "series", "tiles"}
    else:
        cheap_kinds = {"maps", "series"}

    cheap = [kind for kind in requirements.panel_kinds if kind in cheap_kinds]
    costly = [kind for kind in requirements.panel_kinds if kind not in cheap_kinds]
    return [cheap, costly]


def _cache_encodings_to_try(
    chunking: Chunking, requirements: Requirements
) -> list[CacheEncoding | None]:
    """Return the ways to hold all the data in memory, best first. None means streaming."""
    if requirements.cache in (False, "disk"):
        return [None]

    encodings: list[CacheEncoding | None] = ["exact"]
    compact = compact_encoding(chunking, requirements)
    if compact != "exact":
        encodings.append(compact)
    if requirements.cache == "auto":
        encodings.append(None)
    return encodings


def _is_cache_hopeless(
    chunking: Chunking, requirements: Requirements, resources: Resources
) -> bool:
    """Return whether no cache could hold all the data in memory, so that none need be tried."""
    if requirements.cache is True:  # there is nothing else to try
        return False
    smallest_cache = _SMALLEST_CACHED_BYTES * chunking.stored.n * chunking.stored.p
    return smallest_cache > resources.workers * resources.array_memory


def _is_every_pass_remote(
    chunking: Chunking, requirements: Requirements, resources: Resources
) -> bool:
    """Return whether the source is across a network, and too large to copy to the local disks."""
    data_bytes = chunking.stored.n * chunking.stored.p * requirements.dtype.itemsize
    disk_bytes = disk_for_cache(chunking, requirements, resources)
    return chunking.is_remote and disk_bytes < data_bytes / resources.workers


def _layouts_for(
    compromise: _Compromise, layout_of: Callable[[PanelKind, int], Layout], resources: Resources
) -> Iterator[Layout]:
    """Yield a layout for each of the compromise's kinds of panel, if it has the grade asked for.

    ``layout_of(kind, shrinkage)`` cuts the data into panels.
    """
    # One panel for each thread is enough, and so is as many as any of these kinds could give.
    panel_counts = [layout_of(kind, 1).panel_count for kind in compromise.panel_kinds]
    enough_panels = min(resources.total_threads, max(panel_counts, default=0))

    for kind in compromise.panel_kinds:
        if compromise.sharded and kind == "maps":
            continue  # a lost shard of such patterns could not be made again
        layout = layout_of(kind, compromise.shrinkage)
        unshrunk = layout_of(kind, 1)
        if _panel_grade(layout, unshrunk, enough_panels) == compromise.panel_grade:
            yield layout


def _panel_grade(layout: Layout, unshrunk: Layout, enough_panels: int) -> str:
    """Return how much a layout's panels slow a pass, by being thin or by being too few.

    Panels count as thin only if shrinking has made them so.
    """
    rows = layout.rows[0].largest_size
    has_shrunk = rows < unshrunk.rows[0].largest_size

    if has_shrunk and rows < _VERY_THIN_PANEL_ROWS:
        return _VERY_SLOW
    if has_shrunk and rows < _THIN_PANEL_ROWS:
        return _SLOW
    if layout.panel_count < enough_panels:
        return _SLOW
    return _FAST


def _low_memory_candidates(
    chunking: Chunking, requirements: Requirements, resources: Resources
) -> Iterator[list[Schedule]]:
    """Yield the last resorts: fewer tasks at once (7), and then chunks cut into pieces (8)."""

    def attempt(
        chunking: Chunking, requirements: Requirements, threads: int
    ) -> Iterator[list[Schedule]]:
        for schedules in candidate_schedules(
            chunking, requirements, replace(resources, threads=threads)
        ):
            yield [replace(schedule, is_low_memory=True) for schedule in schedules]

    thread_counts = _repeated_halves(resources.threads)
    for threads in thread_counts[1:]:
        yield from attempt(chunking, requirements, threads)

    if chunking.is_dask or requirements.gathers_cells:
        return

    # Pieces save memory where no task holds whole maps.
    without_maps = replace(requirements, vectors="series", prefers_shards=True)
    for pieces in _PIECES_OF_A_CHUNK:
        if chunking.stored.widest_tile < pieces * _NARROWEST_TILE:
            continue
        for threads in thread_counts:
            yield from attempt(chunking.cut_into(pieces), without_maps, threads)


def _repeated_halves(threads: int) -> list[int]:
    """Return that number of threads, then half of it, a quarter and so on, down to one."""
    counts = [threads]
    while counts[-1] > 1 and len(counts) <= _MAX_THREAD_HALVINGS:
        counts.append(counts[-1] // 2)
    return counts
