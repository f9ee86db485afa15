"""A rough measure of how long one step of the solver takes, to choose between kinds of panel.

A *panel* is the part of the data that one task holds at once: whole maps, whole time series, or a
rectangular tile. A *step* multiplies a block of vectors by the data X and by Xᵀ. The measure only
ranks *schedules* (ways to run the analysis) that are otherwise alike; it predicts no time.

A step costs the reading of the data, and the solver's *algebra* on its own vectors. Those are maps
if panels hold whole maps, and otherwise time series. The "direct" solver diagonalises a whole Gram
matrix, and the Krylov solver iterates on a block of ``schedule.block`` vectors.
"""

from teraeof.planning.schedule import Schedule
from teraeof.planning.width import STREAMED_OVERSAMPLING, vector_length

_FLOAT64_BYTES = 8
_SECOND_PASS_COST = 0.2  # the share by which a step is dearer if it takes two passes over the data
_FEW_PANELS_PER_THREAD = 2
_FEW_PANELS_PENALTY = 2  # the factor on the cost of a layout with fewer panels than that

# How often the solver's algebra touches each value of its vectors. For the direct solver, that
# grows with their length.
_ITERATIVE_VISITS = 20
_DIRECT_LENGTH_PER_VISIT = 50


def step_cost(schedule: Schedule) -> float:
    """Return the cost of a step: the bytes that the busiest thread reads, plus the solver's own."""
    resources = schedule.resources
    step_bytes = _reading_bytes(schedule) + _algebra_bytes(schedule)

    # With few panels, a slow worker holds up the pass, and a newly added worker finds none to take.
    is_streamed_on_cluster = not resources.in_process and not schedule.in_memory
    has_few_panels = schedule.layout.panel_count < _FEW_PANELS_PER_THREAD * resources.total_threads
    if is_streamed_on_cluster and has_few_panels:
        return step_bytes * _FEW_PANELS_PENALTY
    return step_bytes


def _reading_bytes(schedule: Schedule) -> float:
    """Return the bytes of data that the busiest thread handles.

    That is an even share, and one more panel, since whole panels cannot be shared out exactly.
    """
    layout = schedule.layout
    busy_threads = min(layout.panel_count, schedule.resources.total_threads)
    panel_bytes = layout.largest_panel * schedule.requirements.dtype.itemsize

    reading_bytes = schedule.data_bytes / busy_threads + panel_bytes
    if layout.kind == "tiles":  # X and Xᵀ each take a pass
        reading_bytes *= 1 + _SECOND_PASS_COST
    return reading_bytes


def _algebra_bytes(schedule: Schedule) -> float:
    """Return the bytes that one thread handles as the solver works on its own vectors."""
    requirements = schedule.requirements
    length = vector_length(requirements, schedule.layout)

    # A block has more than STREAMED_OVERSAMPLING columns beyond the modes only if reading is very
    # slow. The algebra of the further columns matters little beside such reads, and is not counted.
    width = schedule.block
    if requirements.uses_krylov:
        width = min(width, requirements.n_modes + STREAMED_OVERSAMPLING)

    if requirements.solver == "direct":
        visits = length / _DIRECT_LENGTH_PER_VISIT
    else:
        visits = _ITERATIVE_VISITS

    algebra_bytes = _FLOAT64_BYTES * length * width * visits
    if schedule.has_basis_on_workers and not schedule.in_memory:
        # The vectors lie on the workers in pieces (shards), and each thread can work on one.
        # With all the data in memory this saving is not counted, which favours time series.
        algebra_bytes /= min(schedule.resources.total_threads, schedule.shard_count)
    return algebra_bytes
