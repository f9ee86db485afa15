"""The memory model: the peak of a schedule, on a worker and on the client, as a sum of named terms.

A *schedule* is one way to run an analysis of the data X, which are n samples × p cells. Its
*layout* cuts X into *panels*, and each thread of a worker holds one panel at a time. A panel has
whole "maps", whole time "series", or is one of the rectangular "tiles" (``layout.kind``). Panels
that have the same cells form a *group*. The cells are also cut into narrow *strips*, and a thread
works on one *slab* at a time: its panel's samples of one strip. The layout's ``largest_…`` sizes
count values, and its ``widest_…`` sizes count cells. The *cache* keeps panels between passes.

A *pass* goes through all the panels. The first pass, the *survey*, finds each cell's *baseline*
(its mean, seasonal cycle and trend), and makes a low-resolution *coarse copy* of X for the solver
to start from. Each later pass multiplies X by a *block* of ``schedule.block`` vectors: X V for maps
V, or Xᵀ Y for time series Y. The widest such product has ``schedule.columns`` columns, which is
more than the block has if each vector is several columns (one for each lag, say).

Each worker adds its panels' products by cell to its own running sums. The workers' sums are then
added up in *shards* of a few strips, each kept by one worker. Products by sample are usually small,
so each task adds up its own and returns them.

Most analyses run an eigensolver. Others have their *own solver*: MCA, a *fit through gaps* (to data
with missing values), and the *projection* of new data on known patterns, by ``result.project``.

A schedule is for one field. An analysis of two fields, such as MCA, has a schedule for each, and
they share the workers' memory: see ``_for_all_fields``. Without a cluster (``in_process``), one
process is both the client and the only worker.

All sizes are in bytes. ``itemsize`` is the size of one value in the precision of the products.
"""

import math
from typing import NamedTuple

from teraeof.planning.resources import USABLE_SHARE, size_text
from teraeof.planning.schedule import FAN_IN, Schedule
from teraeof.planning.width import vector_length
from teraeof.solvers.coarse import N_NOISE_SERIES
from teraeof.solvers.krylov import basis_size
from teraeof.sources.readers import read_ahead_bytes

_FLOAT64 = 8  # bytes; for sums, and for the solver's vectors on the client, whatever the data are

# How many copies of an array are in memory at the same time.
_CHUNK_COPIES = 3  # of a chunk: as stored, decoded and unpacked
_SUM_COPIES = 2  # of a sum: the running sum, and the product that is being added to it
_BLOCK_COPIES = 2  # of a block: as it arrives, and as it is used
_RESULT_COPIES = 2  # of a result: in the strips that the workers send, and joined into whole maps
_RECUT_COPIES = 4  # of patterns in Dask arrays, as they are weighted and then cut into strips
_COARSE_COPIES = 2.5  # of the coarse copy: as tasks return it, joined, and a part of it in float64
_COARSE_SERIES_COPIES = 2  # of the coarse copy's leading series, while they are being computed

# Margins for work that is not shared out evenly. Each multiplies an even share.
_UNEVEN_SHARDS = 1.2  # for the shards that Dask gives one worker
_UNEVEN_TASKS = 2  # for the tasks of the survey that one worker runs
_UNEVEN_SAMPLES = 2  # for the samples that one task works through

# If each cell is read by more workers than this, on average, they send each other partial sums.
_MAX_WORKERS_PER_UNSHARED_CELL = 1.5
# The blocks that a solver holds in a step: the trial eigenvectors, their products with the
# covariance, and their residuals, each with a working copy (such as its product with the weights).
_WORKING_BLOCKS = 6
# For each cell: which patch of the coarse copy it is in, and its factors in that patch's two sums.
_COARSE_NUMBERS = 3


class MemoryTerm(NamedTuple):
    """One thing that a run holds in memory, its size, and why it is held."""

    name: str
    size: float
    reason: str

    def __str__(self) -> str:
        return f"{size_text(self.size)} of {self.name} ({self.reason})"


def total(terms: list[MemoryTerm]) -> int:
    """Return the sum of the terms' sizes."""
    return int(sum(term.size for term in terms))


def largest(terms: list[MemoryTerm]) -> MemoryTerm:
    """Return the term that takes the most memory."""
    return max(terms, key=lambda term: term.size)


# Whether a schedule fits


def worker_peak(schedule: Schedule) -> int:
    """Return the most memory that the fullest worker needs."""
    return total(on_worker(schedule))


def client_peak(schedule: Schedule) -> int:
    """Return the most memory that the run adds to what the client holds already."""
    return total(on_client(schedule))


def fits(schedule: Schedule) -> bool:
    """Return whether both the client and the workers have enough memory for the schedule."""
    return fits_client(schedule) and fits_worker(schedule)


def fits_worker(schedule: Schedule) -> bool:
    """Return whether the workers have enough memory for the schedule, including its cache."""
    return left_for_cache(schedule) >= 0


def fits_client(schedule: Schedule) -> bool:
    """Return whether the client's peak is within the share of its memory that may be filled."""
    return client_peak(schedule) <= USABLE_SHARE * schedule.resources.client_memory


def worker_limit_needed(schedule: Schedule) -> float:
    """Return the lowest memory limit under which a worker can run the schedule.

    Only ``USABLE_SHARE`` of a limit may be filled, since Dask spills to disk beyond that.
    """
    cache = schedule.cache_memory
    peak_without_cache = worker_peak(schedule) - cache
    return (peak_without_cache + _for_all_fields(schedule, cache)) / USABLE_SHARE


def client_memory_needed(schedule: Schedule) -> float:
    """Return the least free memory with which the client can run the schedule."""
    return client_peak(schedule) / USABLE_SHARE


def left_for_cache(schedule: Schedule) -> float:
    """Return by how many bytes this field's cache on a worker could still grow.

    The memory that a worker needs for nothing else is divided among the caches of the analysis's
    fields. The result is this field's part, less the cache that the schedule has already. It is
    negative if the schedule does not fit.
    """
    cache = schedule.cache_memory
    room_for_all_caches = _unused_on_worker(schedule) + cache
    return room_for_all_caches * schedule.requirements.field_memory_share - cache


def is_tight(schedule: Schedule) -> bool:
    """Return whether a worker's spare memory is less than its arrays with a row for each cell.

    Passes allocate and free such arrays again and again. A worker usually keeps freed memory for
    reuse, and so may hold their size twice. If memory is tight, it must give it back at once.
    """
    return _unused_on_worker(schedule) < total(_terms_by_cell(schedule))


def _unused_on_worker(schedule: Schedule) -> float:
    """Return how far the fullest worker's peak stays below what it may use."""
    resources = schedule.resources
    allowed = resources.overhead + resources.array_memory  # for its libraries, and for arrays
    return allowed - worker_peak(schedule)


def _for_all_fields(schedule: Schedule, size: float) -> float:
    """Scale a size for this schedule's field up to all the fields of the analysis.

    ``field_memory_share`` is 1 for a field that is alone, and ½ for one of two. The other field
    is assumed to need as much as this one.
    """
    return size / schedule.requirements.field_memory_share


# What a worker holds


def on_worker(schedule: Schedule) -> list[MemoryTerm]:
    """Return what the fullest worker holds. Without a cluster, that includes the client's terms."""
    resources = schedule.resources
    if schedule.cache_encoding in ("packed", "quantized"):
        cached_as = "the data, in 16 bits"
    else:
        cached_as = "the data, decoded"

    terms = [
        MemoryTerm("libraries", resources.overhead, "their code and buffers"),
        MemoryTerm("panels", _panel_bytes(schedule), "the data that each thread is working on"),
        MemoryTerm(
            "chunks", _decoding_bytes(schedule), "each thread decodes one and fetches the next"
        ),
        MemoryTerm("reductions", _reduction_bytes(schedule), "the means or filters on reading"),
        MemoryTerm("series", _series_bytes(schedule), "the trial PCs, and each thread's sums"),
        *_terms_by_cell(schedule),
        MemoryTerm(
            "memory in use", resources.in_use, "earlier results, and whatever else workers hold"
        ),
        MemoryTerm("cache", schedule.cache_memory, cached_as),
    ]
    if resources.in_process:
        terms += on_client(schedule)
    return terms


def _panel_bytes(schedule: Schedule) -> float:
    """Return the size of the panels that a worker's threads hold, with their working memory."""
    layout = schedule.layout
    requirements = schedule.requirements
    itemsize = requirements.dtype.itemsize

    panel = itemsize * layout.largest_panel
    # ``layout.rows`` has, for each variable, the runs of samples that its panels hold.
    most_samples = max(rows.largest_size for rows in layout.rows)
    slab = min(panel, itemsize * most_samples * layout.widest_strip)

    # ``working_memory`` is a multiple of the data that a thread works on at once.
    if requirements.has_own_solver and layout.kind == "maps":
        # Such a solver may work on a whole panel of maps at once, as a fit through gaps does.
        working = requirements.working_memory * panel
    else:
        # It needs room for at least one slab, which is copied as it enters or leaves the cache.
        working = max(requirements.working_memory, 1) * slab

    # An ancillary field, such as a weight for each value, is read in whole panels beside the data.
    # ``working_memory`` includes only one slab of each, so add the rest of its panel.
    working += requirements.ancillary_field_count * (panel - slab)
    return schedule.resources.threads * (panel + working)


def _decoding_bytes(schedule: Schedule) -> float:
    """Return the size of the chunks that a worker's threads are decoding, or have fetched ahead."""
    chunking = schedule.chunking
    itemsize = schedule.requirements.dtype.itemsize

    fetched_ahead = min(read_ahead_bytes(chunking.is_remote), schedule.data_bytes)
    per_thread = _CHUNK_COPIES * chunking.largest_chunk_bytes(itemsize) + fetched_ahead
    if chunking.is_dask:  # from a Dask array, a task is handed all the chunks of its panel at once
        per_thread += itemsize * schedule.layout.largest_panel
    return schedule.resources.threads * per_thread


def _reduction_bytes(schedule: Schedule) -> float:
    """Return the size of the buffers for the means and filters that threads apply as they read.

    The source states what one read needs: a fixed size, plus so much for each value and for each
    cell that it returns. All three are zero if the data are read as they are stored.
    """
    layout = schedule.layout
    footprint = schedule.chunking.footprint

    values_per_read = layout.largest_read  # a panel of maps may take several reads
    cells_per_panel = layout.widest_group  # the panels of a group have the same cells
    for_values = footprint.per_value * values_per_read
    for_cells = footprint.per_cell * cells_per_panel
    return schedule.resources.threads * (footprint.fixed + for_values + for_cells)


def _series_bytes(schedule: Schedule) -> float:
    """Return the size of a worker's arrays with a row for each sample: Y, and the sums for X V."""
    layout = schedule.layout

    # A task has sums only for the samples of its own panels. Each group of panels covers all n
    # samples, so on average a task covers groups / tasks of them.
    task_count = schedule.batch_count
    share_of_samples = min(_UNEVEN_SAMPLES * len(layout.groups) / task_count, 1)
    full_length_sums = schedule.resources.threads * share_of_samples
    if layout.kind == "series":
        # Every task has all n samples, too many for each to return. So the worker adds its tasks'
        # sums to one more of its own.
        full_length_sums += 1

    # These are the bytes for one sample of one column.
    sum_bytes = _SUM_COPIES * _FLOAT64 * full_length_sums
    block_bytes = _BLOCK_COPIES * schedule.requirements.dtype.itemsize
    return layout.n * schedule.columns * (sum_bytes + block_bytes)


class _CellCounts(NamedTuple):
    """For how many cells the fullest worker holds values."""

    reached: float  # the cells of the panels that it works on
    owned: float  # the cells of the shards that it keeps between passes
    summed: float  # the reached cells, plus those of partial sums that are waiting to be added


def _terms_by_cell(schedule: Schedule) -> list[MemoryTerm]:
    """Return a worker's terms that grow with the number of cells, in the pass that needs most."""
    if not schedule.requirements.sums_by_cell:  # a projection, whose only sums are by sample
        return _projection_terms(schedule)

    cells = _cell_counts(schedule)
    return max(_survey_terms(schedule, cells), _step_terms(schedule, cells), key=total)


def _shard_cells(schedule: Schedule) -> float:
    """Return the number of cells in the largest shard: an even share, and up to one more strip."""
    layout = schedule.layout
    return min(layout.p, layout.p / schedule.shard_count + layout.widest_strip)


def _cell_counts(schedule: Schedule) -> _CellCounts:
    """Return for how many cells the fullest worker holds values."""
    layout = schedule.layout
    workers = schedule.resources.workers
    threads = schedule.resources.threads
    shard_cells = _shard_cells(schedule)

    strips = math.ceil(layout.p / layout.widest_strip)
    shards = min(schedule.shard_count, strips)  # a shard has at least one strip
    owned_shards = math.ceil(_UNEVEN_SHARDS * shards / workers)
    owned = layout.p * min(owned_shards / shards, 1)

    reached: float
    if schedule.is_partitioned:  # each worker is assigned its panels in advance
        reached = schedule.cells_per_partition
    elif layout.kind == "series":
        # Each cell is in only one panel, so a task makes the whole sums of a shard. A worker has
        # the shards that it keeps, and the one that each of its threads is making.
        reached = min(layout.p, owned + threads * shard_cells)
    else:  # it may be given any panel
        reached = layout.p

    # Beside its running sums, a worker has each thread's products, or the partial sums that other
    # workers send it. A cell counts once for each copy of its sum that is in memory.
    waiting: float = threads * _SUM_COPIES * layout.widest_strip
    do_workers_share_cells = reached * workers > _MAX_WORKERS_PER_UNSHARED_CELL * layout.p
    if do_workers_share_cells and layout.kind != "series":
        # One task adds up to FAN_IN workers' sums for one shard, and every thread may run one.
        received = threads * min(FAN_IN, workers) * shard_cells
        waiting = max(waiting, received)

    # Those bounds take every thread to be busy with a different strip or shard, which cannot be if
    # there are fewer of those than threads. So count at most a second copy of the running sums.
    waiting = min(waiting, reached)
    return _CellCounts(reached, owned=min(owned, reached), summed=reached + waiting)


def _survey_terms(schedule: Schedule, cells: _CellCounts) -> list[MemoryTerm]:
    """Return what a worker holds by cell during the survey."""
    resources = schedule.resources
    survey_sums_per_cell = schedule.requirements.floats_per_cell
    terms = [
        _running_sums_term(cells.summed, survey_sums_per_cell, "its statistics"),
        _maps_term(
            schedule, _COARSE_NUMBERS * cells.reached, "each cell's part in the first guess"
        ),
        _baselines_term(schedule, cells.owned),
    ]
    if not resources.in_process:
        # A worker keeps its tasks' parts of the coarse copy until the survey ends. Without a
        # cluster, they are counted among the client's terms.
        share_of_tasks = min(_UNEVEN_TASKS / resources.workers, 1)
        returned = _coarse_copy_bytes(schedule, copies=1) * share_of_tasks
        terms.append(MemoryTerm("coarse copy", returned, "this worker's part of the first guess"))
    return terms


def _step_terms(schedule: Schedule, cells: _CellCounts) -> list[MemoryTerm]:
    """Return what a worker holds by cell during one of the solver's passes."""
    requirements = schedule.requirements

    # With panels of maps, a pass is given a block of maps V, which is held beside its sums. With
    # other panels the only maps are the sums Xᵀ Y themselves.
    map_values: float = 0
    if schedule.layout.kind == "maps":
        map_values += cells.reached * schedule.columns

    if requirements.broadcasts_state:
        # A fit through gaps sends each task its current estimates for the task's cells. Those that
        # other workers own arrive in float64, and Dask frees them only some seconds after use.
        borrowed_cells = cells.reached - cells.owned
        values_per_float64 = _FLOAT64 / requirements.dtype.itemsize  # in the data's precision
        map_values += borrowed_cells * schedule.columns * values_per_float64

    # What is kept between passes is there for both fields at once, whichever is being read.
    map_values += _for_all_fields(schedule, cells.owned * _numbers_kept_per_cell(schedule))
    sums_per_cell = schedule.solver_sums_per_cell
    return [
        _running_sums_term(cells.summed, sums_per_cell, "its covariances with trial PCs"),
        _maps_term(
            schedule, map_values, "the trial patterns, and this worker's share of earlier ones"
        ),
        _baselines_term(schedule, cells.reached),
    ]


def _projection_terms(schedule: Schedule) -> list[MemoryTerm]:
    """Return what a worker holds by cell to project data onto known patterns."""
    layout = schedule.layout
    requirements = schedule.requirements

    cells: float = layout.p
    if schedule.sharded:
        # The patterns lie on the workers in shards. A worker fetches only those that its running
        # tasks need, and one more task's.
        cells_of_a_task = max(_shard_cells(schedule), layout.widest_group)
        cells = min(cells, (schedule.resources.threads + 1) * cells_of_a_task)

    # Patterns that are Dask arrays on the workers are copied as they are cut into strips. The sign
    # of those is ``prefers_shards``. (The planner sets it too when it cuts chunks to save memory,
    # and then this is an overestimate.)
    copies = _RECUT_COPIES if requirements.prefers_shards else 1
    bytes_per_cell = schedule.baseline_bytes + requirements.dtype.itemsize * schedule.columns
    size = copies * cells * bytes_per_cell
    return [MemoryTerm("inputs", size, "each cell's climatology, and the patterns")]


def _running_sums_term(cells: float, floats_per_cell: int, meaning: str) -> MemoryTerm:
    """Return the term for the sums that a pass builds up for that many cells."""
    reason = f"{floats_per_cell} numbers a cell: {meaning}"
    return MemoryTerm("running sums", _FLOAT64 * floats_per_cell * cells, reason)


def _maps_term(schedule: Schedule, values: float, reason: str) -> MemoryTerm:
    """Return the term for maps with that many values in all, in the data's precision."""
    size = schedule.requirements.dtype.itemsize * values
    return MemoryTerm("maps", size, reason)


def _baselines_term(schedule: Schedule, cells: float) -> MemoryTerm:
    """Return the term for the baselines of that many cells, in all fields of the analysis."""
    bytes_per_cell = _for_all_fields(schedule, schedule.baseline_bytes)
    reason = "each cell's mean, seasonal cycle, trend and weight"
    return MemoryTerm("baselines", cells * bytes_per_cell, reason)


def _numbers_kept_per_cell(schedule: Schedule) -> int:
    """Return how many numbers the workers keep for a cell between passes, beside its baseline."""
    requirements = schedule.requirements
    if requirements.kept_per_cell:  # a method with its own solver states the number itself
        return requirements.kept_per_cell(requirements.n_modes)
    if schedule.has_basis_on_workers:  # the solver's vectors are maps, with a number for each cell
        return _solver_vector_count(schedule)
    return 0


def _solver_vector_count(schedule: Schedule) -> int:
    """Return the most vectors that the solver holds at once.

    The Krylov (block Lanczos) solver also keeps a *basis* of the vectors that it has multiplied.
    """
    requirements = schedule.requirements
    count = _WORKING_BLOCKS * max(schedule.block, requirements.n_modes)
    if requirements.uses_krylov:
        basis_vectors = basis_size(requirements.n_modes, schedule.oversampling)
        count += 2 * basis_vectors  # each is kept with its product with the covariance
    return count


# What the client holds


def on_client(schedule: Schedule) -> list[MemoryTerm]:
    """Return what the client holds, while it surveys or while it solves, whichever is more."""
    coarse_series = _coarse_series_bytes(schedule)

    solving = [
        MemoryTerm("basis vectors", _client_basis_bytes(schedule), "the solver keeps them"),
        MemoryTerm("coarse series", coarse_series, "the solver's first guess"),
        MemoryTerm("patterns", _result_bytes(schedule), "the result, with each cell's climatology"),
        MemoryTerm("gathered sums", _gathered_sum_bytes(schedule), "what a pass returns"),
    ]

    coarse_copy = _coarse_copy_bytes(schedule, _COARSE_COPIES)
    coarse_copy += _COARSE_SERIES_COPIES * coarse_series
    surveying = [MemoryTerm("coarse copy", coarse_copy, "the data at low resolution")]
    return max(solving, surveying, key=total)


def _client_basis_bytes(schedule: Schedule) -> float:
    """Return the size of the solver's vectors on the client."""
    n = schedule.layout.n
    length_on_client = 0
    if not schedule.has_basis_on_workers:
        # That is the length of a map if panels hold whole maps, and otherwise n.
        length_on_client = vector_length(schedule.requirements, schedule.layout)

    # The vectors come in pairs: a trial vector, and its product with the covariance. Each pair also
    # has a trial PC of n values, which is always on the client. That is n / 2 for each vector.
    size = _FLOAT64 * _solver_vector_count(schedule) * (length_on_client + n / 2)

    columns_per_vector = schedule.requirements.copies  # one for each lag, or two if it is complex
    if columns_per_vector > 1:
        expanded_block = _FLOAT64 * n * schedule.columns
        size += 2 * expanded_block  # the block with all those columns, and its product
    return size


def _coarse_series_bytes(schedule: Schedule) -> float:
    """Return the size of the time series that summarise the coarse copy once the survey is over."""
    leading_count = schedule.coarse_rank
    if leading_count == 0:  # there is no coarse copy
        return 0

    # The copy's leading series are kept, and as many eigenvectors that are computed from them. A
    # few random series stand for the rest of its variance.
    series_count = 2 * leading_count + N_NOISE_SERIES
    return _FLOAT64 * schedule.layout.n * series_count


def _result_bytes(schedule: Schedule) -> float:
    """Return the size of the patterns and baselines that the client gathers."""
    if schedule.sharded:  # the result stays on the workers
        return 0

    requirements = schedule.requirements
    itemsize = requirements.dtype.itemsize
    maps_per_mode = requirements.copies  # one for each lag, or two for a complex pattern
    per_cell = schedule.baseline_bytes + itemsize * maps_per_mode * requirements.n_modes
    if requirements.kept_per_cell:
        # A method with its own solver keeps two or more sets of maps. Half are taken to be results.
        per_cell += itemsize * requirements.kept_per_cell(requirements.n_modes) // 2

    # Without a cluster, the strips are the worker's own, and have been counted there.
    copies = 1 if schedule.resources.in_process else _RESULT_COPIES
    return _for_all_fields(schedule, copies * schedule.layout.p * per_cell)


def _gathered_sum_bytes(schedule: Schedule) -> float:
    """Return the size of a pass's sums by cell, if they come to the client."""
    requirements = schedule.requirements
    survey_sums = requirements.floats_per_cell
    solver_sums = schedule.solver_sums_per_cell

    solver_has_maps_on_client = schedule.layout.kind == "maps" and not schedule.has_basis_on_workers
    if requirements.client_needs_every_cell:  # for a full matrix of weights, say
        floats_per_cell = max(solver_sums, survey_sums)
    elif solver_has_maps_on_client:
        floats_per_cell = solver_sums
    else:
        return 0
    return _SUM_COPIES * _FLOAT64 * floats_per_cell * schedule.layout.p


def _coarse_copy_bytes(schedule: Schedule, copies: float) -> float:
    """Return the size of that many copies of the coarse copy.

    For each patch of neighbouring cells (a "coarse block") it has two time series: their weighted
    sum, and a sum with random factors. A patch on the border between two tasks' cells is returned
    by both. Those repeats are counted once, however many ``copies`` there are.
    """
    if schedule.coarse_blocks == 0:  # there is no coarse copy
        return 0
    patches = copies * schedule.coarse_blocks + schedule.repeated_coarse_blocks
    return patches * schedule.coarse_block_bytes
