"""The memory model: the peak of a schedule, on a worker and on the client, as a sum of named terms.

The data are n samples × p cells. A task holds one *panel* of them at a time, and works on it a
*slab* at a time: some samples of one *strip* of cells. The first pass, the *survey*, finds each
cell's *baseline* (its mean, seasonal cycle and trend), and makes a low-resolution *coarse copy* of
the data. Each later pass multiplies the data X by a *block* of maps V or of time series Y. Between
passes, values by cell are spread over the workers in *shards* of a few strips each.

All sizes are in bytes.
"""

import math
from typing import NamedTuple

from teraeof.planning.resources import USABLE_SHARE, size_text
from teraeof.planning.schedule import FAN_IN, Schedule
from teraeof.planning.width import vector_length
from teraeof.solvers.coarse import N_NOISE_SERIES
from teraeof.solvers.krylov import basis_size
from teraeof.sources.readers import read_ahead_bytes

_FLOAT64 = 8  # bytes; sums and the solver's own vectors have this precision, whatever the data's

_CHUNK_COPIES = 3  # as stored, decoded and unpacked
_SUM_COPIES = 2  # a running sum, and the product that is being added to it
_BLOCK_COPIES = 2  # as it arrives, and as it is used
_RESULT_COPIES = 2  # in the strips that arrive from the workers, and joined into whole maps
_RECUT_COPIES = 4  # of a result's tiles, as they are weighted and then cut into strips
_COARSE_COPIES = 2.5  # as the tasks return it, put together, and a part of it in float64

_UNEVEN_SHARDS = 1.2  # Dask does not share shards out exactly
_UNEVEN_TASKS = 2  # a worker may run twice its share of the survey's tasks
_SHARED_CELLS = 1.5  # workers that reach each cell, on average, beyond which they exchange sums
_WORKING_BLOCKS = 6  # of the solver: residuals, Ritz vectors and their weighted copies
_COARSE_NUMBERS = 3  # for each cell, which say what it adds to which part of the coarse copy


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
    """Return whether the workers have enough memory for the schedule, with its cache."""
    return left_for_cache(schedule) >= 0


def fits_client(schedule: Schedule) -> bool:
    """Return whether the client has enough memory for the schedule."""
    return client_peak(schedule) <= USABLE_SHARE * schedule.resources.client_memory


def worker_limit_needed(schedule: Schedule) -> float:
    """Return the lowest memory limit under which a worker can run the schedule."""
    cache = schedule.cache_memory
    caches_of_all_fields = cache / schedule.requirements.cache_share
    return (worker_peak(schedule) - cache + caches_of_all_fields) / USABLE_SHARE


def client_memory_needed(schedule: Schedule) -> float:
    """Return the least free memory with which the client can run the schedule."""
    return client_peak(schedule) / USABLE_SHARE


def left_for_cache(schedule: Schedule) -> float:
    """Return how much more of the data a worker could cache. It is negative if too much is."""
    cache = schedule.cache_memory
    room_for_all_fields = _unused_on_worker(schedule) + cache
    return room_for_all_fields * schedule.requirements.cache_share - cache


def is_tight(schedule: Schedule) -> bool:
    """Return whether a worker lacks the room to hold its sums a second time, as freed memory."""
    return _unused_on_worker(schedule) < total(_terms_by_cell(schedule))


def _unused_on_worker(schedule: Schedule) -> float:
    """Return how far the fullest worker's peak stays below what it may use."""
    resources = schedule.resources
    return resources.overhead + resources.array_memory - worker_peak(schedule)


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
    tallest = max(rows.largest_size for rows in layout.rows)
    slab = min(panel, itemsize * tallest * layout.widest_strip)

    if requirements.fixed_width and layout.kind == "maps":
        # A fit through gaps works on whole maps at once.
        working = requirements.working_memory * panel
    else:
        # Anything else works on a slab at a time, which is copied as it enters or leaves the cache.
        working = max(requirements.working_memory, 1) * slab

    # The working memory has counted one slab of each ancillary field, but a whole panel is read.
    working += requirements.ancillary_field_count * (panel - slab)
    return schedule.resources.threads * (panel + working)


def _decoding_bytes(schedule: Schedule) -> float:
    """Return the size of the chunks that a worker's threads are decoding, or have fetched ahead."""
    chunking = schedule.chunking
    itemsize = schedule.requirements.dtype.itemsize

    fetched_ahead = min(read_ahead_bytes(chunking.is_remote), schedule.data_bytes)
    per_thread = _CHUNK_COPIES * chunking.largest_chunk_bytes(itemsize) + fetched_ahead
    if chunking.is_dask:  # a task is handed all the chunks of its panel at once
        per_thread += itemsize * schedule.layout.largest_panel
    return schedule.resources.threads * per_thread


def _reduction_bytes(schedule: Schedule) -> float:
    """Return the buffers of the means and filters that a worker's threads apply as they read."""
    layout = schedule.layout
    footprint = schedule.chunking.footprint

    for_values = footprint.per_value * layout.largest_read
    for_cells = footprint.per_cell * layout.widest_group
    return schedule.resources.threads * (footprint.fixed + for_values + for_cells)


def _series_bytes(schedule: Schedule) -> float:
    """Return the size of a worker's arrays with a row for each sample: Y, and the sums for X V."""
    layout = schedule.layout

    # A task has sums only for the samples of its own panels.
    share_of_samples = min(2 * len(layout.groups) / schedule.batch_count, 1)
    sums = schedule.resources.threads * share_of_samples
    if layout.kind == "series":  # the threads also share one running sum
        sums += 1

    sum_bytes = _SUM_COPIES * _FLOAT64 * sums
    block_bytes = _BLOCK_COPIES * schedule.requirements.dtype.itemsize
    return layout.n * schedule.columns * (sum_bytes + block_bytes)


class _CellCounts(NamedTuple):
    """For how many cells the fullest worker holds values."""

    reached: float  # those in the panels that it works on
    owned: float  # those in the shards that it keeps between passes
    summed: float  # those reached, and again those whose partial sums are waiting to be added


def _terms_by_cell(schedule: Schedule) -> list[MemoryTerm]:
    """Return a worker's terms that grow with the number of cells, in the pass that needs most."""
    if not schedule.requirements.sums_by_cell:
        return _projection_terms(schedule)

    cells = _cell_counts(schedule)
    return max(_survey_terms(schedule, cells), _step_terms(schedule, cells), key=total)


def _shard_cells(schedule: Schedule) -> float:
    """Return the cells of the largest shard: an even share, and up to one more strip."""
    layout = schedule.layout
    return min(layout.p, layout.p / schedule.shard_count + layout.widest_strip)


def _cell_counts(schedule: Schedule) -> _CellCounts:
    """Return for how many cells the fullest worker holds values."""
    layout = schedule.layout
    workers = schedule.resources.workers
    threads = schedule.resources.threads
    shard_cells = _shard_cells(schedule)

    shards = min(schedule.shard_count, math.ceil(layout.p / layout.widest_strip))
    owned_shards = math.ceil(_UNEVEN_SHARDS * shards / workers)
    owned = layout.p * min(owned_shards / shards, 1)

    reached: float
    if schedule.is_partitioned:  # each worker is assigned its panels in advance
        reached = schedule.cells_per_partition
    elif layout.kind == "series":  # each strip is in only one panel
        reached = min(layout.p, owned + threads * shard_cells)
    else:
        reached = layout.p

    # Beside its running sums, a worker has each thread's products, or the partial sums that other
    # workers send it.
    waiting: float = threads * _SUM_COPIES * layout.widest_strip
    do_workers_share_cells = reached * workers > _SHARED_CELLS * layout.p
    if do_workers_share_cells and layout.kind != "series":
        received = threads * min(FAN_IN, workers) * shard_cells
        waiting = max(waiting, received)

    return _CellCounts(reached, owned=min(owned, reached), summed=reached + min(waiting, reached))


def _survey_terms(schedule: Schedule, cells: _CellCounts) -> list[MemoryTerm]:
    """Return what a worker holds by cell during the survey."""
    resources = schedule.resources
    terms = [
        _running_sums_term(cells.summed, schedule.requirements.floats_per_cell, "its statistics"),
        _maps_term(schedule, _COARSE_NUMBERS * cells.reached),
        _baselines_term(schedule, cells.owned),
    ]
    if not resources.in_process:
        share_of_tasks = min(_UNEVEN_TASKS / resources.workers, 1)
        returned = _coarse_copy_bytes(schedule, copies=1) * share_of_tasks
        terms.append(MemoryTerm("coarse copy", returned, "this worker's part of the first guess"))
    return terms


def _step_terms(schedule: Schedule, cells: _CellCounts) -> list[MemoryTerm]:
    """Return what a worker holds by cell during a step of the solver."""
    requirements = schedule.requirements

    # Only panels of maps need a block of maps beside the sums. Elsewhere the sums become the block.
    map_values: float = 0
    if schedule.layout.kind == "maps":
        map_values += cells.reached * schedule.columns

    if requirements.broadcasts_state:
        # The state of other workers' cells comes in float64, and Dask drops it only seconds later.
        borrowed_cells = cells.reached - cells.owned
        map_values += borrowed_cells * schedule.columns * _FLOAT64 / requirements.dtype.itemsize

    map_values += cells.owned * _numbers_kept_per_cell(schedule) / requirements.cache_share
    return [
        _running_sums_term(cells.summed, schedule.product_floats, "its covariances with trial PCs"),
        _maps_term(schedule, map_values),
        _baselines_term(schedule, cells.reached),
    ]


def _projection_terms(schedule: Schedule) -> list[MemoryTerm]:
    """Return what a worker holds by cell to project data onto known patterns."""
    layout = schedule.layout
    requirements = schedule.requirements

    cells: float = layout.p
    if schedule.sharded:  # shards come only as the tasks need them
        cells_of_a_task = max(_shard_cells(schedule), layout.widest_group)
        cells = min(cells, (schedule.resources.threads + 1) * cells_of_a_task)

    copies = _RECUT_COPIES if requirements.prefers_shards else 1
    bytes_per_cell = schedule.baseline_bytes + requirements.dtype.itemsize * schedule.columns
    size = copies * cells * bytes_per_cell
    return [MemoryTerm("inputs", size, "each cell's climatology, and the patterns")]


def _running_sums_term(cells: float, floats_per_cell: int, meaning: str) -> MemoryTerm:
    """Return the term for the sums that a pass builds up for that many cells."""
    reason = f"{floats_per_cell} numbers a cell: {meaning}"
    return MemoryTerm("running sums", _FLOAT64 * floats_per_cell * cells, reason)


def _maps_term(schedule: Schedule, values: float) -> MemoryTerm:
    """Return the term for maps with that many values in all, in the data's precision."""
    size = schedule.requirements.dtype.itemsize * values
    return MemoryTerm("maps", size, "the trial patterns, and this worker's share of earlier ones")


def _baselines_term(schedule: Schedule, cells: float) -> MemoryTerm:
    """Return the term for the baselines of that many cells, in all fields of the analysis."""
    bytes_per_cell = schedule.baseline_bytes / schedule.requirements.cache_share
    reason = "each cell's mean, seasonal cycle, trend and weight"
    return MemoryTerm("baselines", cells * bytes_per_cell, reason)


def _numbers_kept_per_cell(schedule: Schedule) -> int:
    """Return how many numbers the workers keep for a cell between passes, beside its baseline."""
    requirements = schedule.requirements
    if requirements.kept_per_cell:
        return requirements.kept_per_cell(requirements.n_modes)
    if schedule.has_basis_on_workers:
        return _solver_vector_count(schedule)
    return 0


def _solver_vector_count(schedule: Schedule) -> int:
    """Return the most vectors that the solver holds at once."""
    requirements = schedule.requirements
    count = _WORKING_BLOCKS * max(schedule.block, requirements.n_modes)
    if requirements.uses_krylov:  # its basis, and the covariance times that basis
        count += 2 * basis_size(requirements.n_modes, schedule.oversampling)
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

    coarse_copy = _coarse_copy_bytes(schedule, _COARSE_COPIES) + 2 * coarse_series
    surveying = [MemoryTerm("coarse copy", coarse_copy, "the data at low resolution")]
    return max(solving, surveying, key=total)


def _client_basis_bytes(schedule: Schedule) -> float:
    """Return the size of the solver's vectors on the client."""
    n = schedule.layout.n
    length = 0
    if not schedule.has_basis_on_workers:
        length = vector_length(schedule.requirements, schedule.layout)

    # Half of the vectors have a time series beside them, which is always on the client.
    size = _FLOAT64 * _solver_vector_count(schedule) * (length + n / 2)
    if schedule.requirements.copies > 1:  # the block and its product, with a column for each copy
        size += 2 * _FLOAT64 * n * schedule.columns
    return size


def _coarse_series_bytes(schedule: Schedule) -> float:
    """Return the size of the time series that are kept of the coarse copy."""
    if schedule.coarse_rank == 0:
        return 0

    # The leading series are kept twice: as they are, and as the covariance operator sees them.
    series_count = 2 * schedule.coarse_rank + N_NOISE_SERIES
    return _FLOAT64 * schedule.layout.n * series_count


def _result_bytes(schedule: Schedule) -> float:
    """Return the size of the patterns and baselines that the client gathers."""
    if schedule.sharded:
        return 0

    requirements = schedule.requirements
    itemsize = requirements.dtype.itemsize
    per_cell = schedule.baseline_bytes + itemsize * requirements.copies * requirements.n_modes
    if requirements.kept_per_cell:
        per_cell += itemsize * requirements.kept_per_cell(requirements.n_modes) // 2

    # Without a cluster, the strips are the worker's own, and have been counted there.
    copies = 1 if schedule.resources.in_process else _RESULT_COPIES
    return copies * schedule.layout.p * per_cell / requirements.cache_share


def _gathered_sum_bytes(schedule: Schedule) -> float:
    """Return the size of a pass's sums by cell, if they come to the client."""
    requirements = schedule.requirements
    if requirements.gathers_cells:  # those of the survey come too
        floats_per_cell = max(schedule.product_floats, requirements.floats_per_cell)
    elif schedule.layout.kind == "maps" and not schedule.has_basis_on_workers:
        floats_per_cell = schedule.product_floats
    else:
        return 0
    return _SUM_COPIES * _FLOAT64 * floats_per_cell * schedule.layout.p


def _coarse_copy_bytes(schedule: Schedule, copies: float) -> float:
    """Return the size of that many coarse copies, and of the parts that several tasks return."""
    if schedule.coarse_blocks == 0:
        return 0
    blocks = copies * schedule.coarse_blocks + schedule.repeated_coarse_blocks
    return blocks * schedule.coarse_block_bytes
