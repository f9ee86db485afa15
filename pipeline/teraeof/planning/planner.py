"""The search for the fastest schedule that fits in memory.

The data X are n samples × p cells. A *pass* goes through all of them once, and multiplies them by a
*block* of vectors. One *step* of a solver multiplies by both X and Xᵀ. A task holds one *panel* of
the data at a time, which is of one of three kinds: whole "maps" for some samples, whole time
"series" for some cells, or "tiles" of some samples of some cells. A *layout* is one way to cut X
into panels. A *schedule* is a layout, together with the block's width and how the data are cached.

The planner is given three things:

    chunking        how the data are stored. ``chunking.stored`` has their n, p and chunk sizes.
    requirements    what the analysis needs. ``requirements.cache`` is the user's option: True (all
                    the data must be held in memory), False (no cache), "disk" or "auto".
    resources       the workers, and the threads and memory of each.

``requirements.solver`` names the eigensolver:

    "krylov"        iterates on a block of vectors.
    "projection"    iterates on one vector at a time: the power method, with deflation.
    "direct"        forms a whole Gram matrix.
    "coarse"        improves the modes of a low-resolution copy of the data by one product with Xᵀ.
    "auto"          is "direct" for a small problem, and otherwise "krylov".

The planner begins with the fastest schedule. While that does not fit, it gives up speed in this
order:

1. It shrinks the panels.
2. It *shards* the patterns: they stay in pieces on the workers, and the client never gathers them.
   (If sharding was the first choice, it tries gathering them instead.)
3. It narrows the block, by lowering the *oversampling*: the columns beyond the modes asked for.
4. It accepts slow panels: those of only a few samples, or too few to keep all threads busy.
5. It accepts panels that take two passes for each step of the solver.
6. It caches 16 bits a value in place of floats, and then stops holding all the data in memory.
7. It runs fewer tasks at once than a worker has threads.
8. It cuts the stored chunks into pieces, and so decodes each chunk several times in a pass.

After each compromise, those with lower numbers are undone and tried again. For example, every
narrower block is first tried with panels of the full size.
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
_FLOAT64_BYTES = 8
_SMALLEST_CACHED_BYTES = 2  # for each value, in the most compact cache

# The direct solver is chosen only if its Gram matrix has few rows, by either of these measures.
_SMALL_GRAM_SIZE = 500
_MAX_GRAM_OVER_SHORTER_SIDE = 2  # its rows, as a multiple of min(n, p)

# A panel is *thin* if it has few samples. However few it has, a task must go through the whole
# block and the whole running sum for it. So a pass over panels of one map takes tens of times as
# long as a pass over panels of fifteen maps.
_THIN_PANEL_ROWS = 32
_VERY_THIN_PANEL_ROWS = 8
_FAST, _SLOW, _VERY_SLOW = "fast", "slow", "very slow"  # the grades that panels are given
_FULL_SIZE = 1

# The last resorts, 7 and 8 above.
_MAX_THREAD_HALVINGS = 7
_PIECES_OF_A_CHUNK = (2, 3, 4, 6, 8, 12, 16)
_NARROWEST_TILE = 1024  # the fewest cells that a piece of a chunk may have


class _Compromise(NamedTuple):
    """One setting of the choices 1 to 6 above."""

    size_divisor: int  # the factor by which panels are smaller than usual
    sharded: bool  # whether the patterns stay on the workers
    oversampling: int
    panel_grade: str  # _FAST, _SLOW or _VERY_SLOW
    panel_kinds: list[PanelKind]  # the kinds to choose from: all cheap, or all with a second pass
    encoding: CacheEncoding | None  # of a cache of all the data in memory; None for no such cache


def best_schedule(chunking: Chunking, requirements: Requirements, resources: Resources) -> Schedule:
    """Return the fastest schedule that fits in memory.

    If none fits, return the one that needs the least memory on a worker. If the solver is "auto",
    this also chooses between the direct and the Krylov solver.
    """
    if requirements.solver == "auto":
        direct = _direct_schedule_if_best(chunking, requirements, resources)
        if direct is not None:
            return direct
        requirements = replace(requirements, solver="krylov")
    if requirements.solver == "direct":  # it always works in float64
        requirements = replace(requirements, dtype=np.dtype(float))

    ordinary = candidate_schedules(chunking, requirements, resources)
    last_resorts = _low_memory_candidates(chunking, requirements, resources)
    too_large = []
    for schedules in chain(ordinary, last_resorts):
        fitting = [schedule for schedule in schedules if memory.fits(schedule)]
        if fitting:
            fastest = min(fitting, key=step_cost)
            # If it does not cache all the data, it may cache some in spare memory or on disk.
            return with_partial_cache(fastest)
        too_large += schedules
    return min(too_large, key=memory.worker_peak)


def _direct_schedule_if_best(
    chunking: Chunking, requirements: Requirements, resources: Resources
) -> Schedule | None:
    """Return the direct solver's schedule, or None if the problem is too large for that solver.

    The direct solver forms a whole Gram matrix, X Xᵀ or Xᵀ X, and finds all its eigenvectors.
    """
    n = chunking.stored.n
    n_columns = _decomposed_columns(chunking, requirements)
    if choose_solver(n, n_columns, requirements.n_modes) != "direct":
        return None

    schedule = best_schedule(chunking, replace(requirements, solver="direct"), resources)

    # Panels of maps give the Gram matrix of the columns, and other panels that of the samples. So
    # if only one kind of panel fits in memory, the schedule may have the far larger of the two.
    gram_size = schedule.block  # this solver's block has a vector for each row of the Gram matrix
    max_gram_size = max(_MAX_GRAM_OVER_SHORTER_SIDE * min(n, n_columns), _SMALL_GRAM_SIZE)
    if memory.fits(schedule) and gram_size <= max_gram_size:
        return schedule
    return None


def _decomposed_columns(chunking: Chunking, requirements: Requirements) -> int:
    """Return the number of columns of the matrix that is decomposed, which is a pattern's length.

    Usually that is p. An analysis with lags has a column for each lag of each cell, and a complex
    one has columns for the real and the imaginary parts.
    """
    columns_per_cell = requirements.copies
    return chunking.stored.p * columns_per_cell


def candidate_schedules(
    chunking: Chunking, requirements: Requirements, resources: Resources
) -> Iterator[list[Schedule]]:
    """Yield lists of schedules, from the fastest to the slowest, whether they fit or not.

    The schedules in one list make the same compromises, and differ only in their kind of panel.
    A list may be empty.
    """

    @functools.cache
    def layout_of(kind: PanelKind, size_divisor: int) -> Layout:
        """Join the stored chunks into panels of that kind, smaller than usual by that factor."""
        return chunking.layout(kind, resources, requirements.dtype.itemsize, size_divisor)

    for compromise in _compromises_in_order(chunking, requirements, resources):
        # The more each worker must decode in a pass, the wider a block may be to save passes.
        if compromise.encoding == "exact":  # floats in memory need no decoding
            bytes_read = None
        else:  # a pass over a 16-bit cache is counted as a read of the whole source, too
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
            # Wide panels are worked on in narrower strips of cells, to keep the sums by cell small.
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

        # The slower a pass is, the more oversampling pays. The list runs from that amount down.
        is_remote = not is_cached and _is_every_pass_remote(chunking, requirements, resources)
        oversamplings = oversampling_to_try(requirements, is_cached, is_remote)

        for panel_kinds in _panel_kinds_to_try(requirements, encoding):  # 5
            for panel_grade in (_FAST, _SLOW, _VERY_SLOW):  # 4
                for oversampling in oversamplings:  # 3
                    for sharded in shardings:  # 2
                        for size_divisor in _size_divisors_to_try(requirements, is_cached):  # 1
                            yield _Compromise(
                                size_divisor,
                                sharded,
                                oversampling,
                                panel_grade,
                                panel_kinds,
                                encoding,
                            )


def _size_divisors_to_try(requirements: Requirements, is_cached: bool) -> tuple[int, ...]:
    """Return the factors by which panels may shrink."""
    is_cache_optional = requirements.cache is not True
    if is_cached and is_cache_optional:
        return (_FULL_SIZE, 4)  # giving up the cache is better than panels below a quarter size
    return (_FULL_SIZE, 4, 32)


def _shardings_to_try(
    chunking: Chunking, requirements: Requirements, resources: Resources
) -> tuple[bool, ...]:
    """Return the values of ``sharded`` to try, the preferred one first.

    True leaves the patterns in pieces on the workers, and False gathers them on the client. Without
    a cluster, True only saves the memory of joining the pieces.
    """
    if requirements.client_needs_every_cell:  # for a full matrix of weights, say
        return (False,)

    pattern_length = _decomposed_columns(chunking, requirements)
    pattern_bytes = _FLOAT64_BYTES * pattern_length * requirements.n_modes
    prefers_shards = requirements.prefers_shards or pattern_bytes > _LARGEST_GATHERED_PATTERNS
    has_cluster = not resources.in_process
    if prefers_shards and has_cluster:
        return (True, False)
    return (False, True)


def _panel_kinds_to_try(
    requirements: Requirements, encoding: CacheEncoding | None
) -> list[list[PanelKind]]:
    """Split the kinds of panel that the analysis allows into two lists: cheap, and costly.

    A step multiplies by the data X and by Xᵀ. Whole maps or whole series allow both products in one
    pass. Tiles need a second pass, which is costly if it must read or decode the data again.
    """
    if requirements.weights_mix_cells:
        # A matrix of weights mixes all the cells between the two products, so series need a second
        # pass too. A panel of maps has every cell, and does not.
        cheap_kinds = {"maps"}
    elif encoding == "exact" or requirements.solver == "coarse":
        # A second pass over floats in memory is cheap. The coarse solver makes only one product.
        cheap_kinds = {"maps", "series", "tiles"}
    else:
        cheap_kinds = {"maps", "series"}

    cheap = [kind for kind in requirements.panel_kinds if kind in cheap_kinds]
    costly = [kind for kind in requirements.panel_kinds if kind not in cheap_kinds]
    return [cheap, costly]


def _cache_encodings_to_try(
    chunking: Chunking, requirements: Requirements
) -> list[CacheEncoding | None]:
    """Return the ways to hold all the data in memory, best first.

    "exact" holds them as floats, and "packed" and "quantized" in 16 bits a value. None means that
    they are not all held, so that every pass streams them from the source or from a disk.
    """
    if requirements.cache in (False, "disk"):
        return [None]

    encodings: list[CacheEncoding | None] = ["exact"]
    compact = compact_encoding(chunking, requirements)  # "exact" if 16 bits are not allowed
    if compact != "exact":
        encodings.append(compact)
    if requirements.cache == "auto":
        encodings.append(None)
    return encodings


def _is_cache_hopeless(
    chunking: Chunking, requirements: Requirements, resources: Resources
) -> bool:
    """Return whether no cache could hold all the data in memory, so that none need be tried."""
    if requirements.cache is True:  # the user insists, so only schedules with a cache may be tried
        return False
    smallest_cache = _SMALLEST_CACHED_BYTES * chunking.stored.n * chunking.stored.p
    memory_of_all_workers = resources.workers * resources.array_memory
    return smallest_cache > memory_of_all_workers


def _is_every_pass_remote(
    chunking: Chunking, requirements: Requirements, resources: Resources
) -> bool:
    """Return whether the source is remote, and will not all be copied to the local disks."""
    data_bytes = chunking.stored.n * chunking.stored.p * requirements.dtype.itemsize
    disk_bytes_per_worker = disk_for_cache(chunking, requirements, resources)
    return chunking.is_remote and disk_bytes_per_worker < data_bytes / resources.workers


def _layouts_for(
    compromise: _Compromise, layout_of: Callable[[PanelKind, int], Layout], resources: Resources
) -> Iterator[Layout]:
    """Yield a layout for each of the compromise's kinds of panel, if it has the grade asked for.

    ``layout_of(kind, size_divisor)`` cuts the data into panels.
    """
    unshrunk = {kind: layout_of(kind, _FULL_SIZE) for kind in compromise.panel_kinds}

    # A layout should have a panel for each thread. If no kind of panel gives that many, the most
    # that any kind gives counts as enough.
    most_panels = max((layout.panel_count for layout in unshrunk.values()), default=0)
    enough_panels = min(resources.total_threads, most_panels)

    for kind in compromise.panel_kinds:
        if compromise.sharded and kind == "maps":
            # With panels of maps, each piece of a pattern is a sum over all the data, and not only
            # over its own cells. So if a worker died, its pieces could not be made again alone.
            continue
        layout = layout_of(kind, compromise.size_divisor)
        if _panel_grade(layout, unshrunk[kind], enough_panels) == compromise.panel_grade:
            yield layout


def _panel_grade(layout: Layout, unshrunk: Layout, enough_panels: int) -> str:
    """Return _FAST, or _SLOW or _VERY_SLOW if the layout's panels are thin or too few.

    Panels count as thin only if they have fewer samples than those of ``unshrunk``, which is the
    same kind of layout with panels of the usual size.
    """
    samples = layout.samples_per_panel
    has_shrunk = samples < unshrunk.samples_per_panel

    if has_shrunk and samples < _VERY_THIN_PANEL_ROWS:
        return _VERY_SLOW
    if has_shrunk and samples < _THIN_PANEL_ROWS:
        return _SLOW
    if layout.panel_count < enough_panels:
        return _SLOW
    return _FAST


def _low_memory_candidates(
    chunking: Chunking, requirements: Requirements, resources: Resources
) -> Iterator[list[Schedule]]:
    """Yield the last resorts: fewer tasks at once (7), and then chunks cut into pieces (8)."""

    thread_counts = _repeated_halves(resources.threads)
    for threads in thread_counts[1:]:  # the ordinary schedules have tried all the threads
        yield from _candidates_on_threads(chunking, requirements, resources, threads)

    # Chunks are cut so that no process need hold sums for all of a chunk's cells.
    if chunking.is_dask:  # Dask computes each chunk whole, however little of it is wanted
        return
    if requirements.client_needs_every_cell:  # the client would hold them all anyway
        return

    # A panel of whole maps would hold all the pieces of a chunk at once, and so save nothing.
    # Those are the only panels on which the solver's vectors are maps, so ask for time series.
    # The patterns are as long as a map, so they had better stay in pieces too.
    without_maps = replace(requirements, vectors="series", prefers_shards=True)

    cells_per_chunk = chunking.stored.widest_tile  # of the widest chunk
    for pieces in _PIECES_OF_A_CHUNK:
        if cells_per_chunk < pieces * _NARROWEST_TILE:
            continue
        for threads in thread_counts:
            in_pieces = chunking.cut_into(pieces)
            yield from _candidates_on_threads(in_pieces, without_maps, resources, threads)


def _candidates_on_threads(
    chunking: Chunking, requirements: Requirements, resources: Resources, threads: int
) -> Iterator[list[Schedule]]:
    """Yield ``candidate_schedules`` for workers that run only ``threads`` tasks at once.

    Each is marked ``is_low_memory``, which makes the run keep to that number.
    """
    limited = replace(resources, threads=threads)
    for schedules in candidate_schedules(chunking, requirements, limited):
        yield [replace(schedule, is_low_memory=True) for schedule in schedules]


def _repeated_halves(threads: int) -> list[int]:
    """Return that number of threads and its successive halves: 12 gives [12, 6, 3, 1].

    The list ends at one thread, or after ``_MAX_THREAD_HALVINGS`` halvings if that comes first.
    """
    counts = [threads]
    while counts[-1] > 1 and len(counts) <= _MAX_THREAD_HALVINGS:
        counts.append(counts[-1] // 2)
    return counts
