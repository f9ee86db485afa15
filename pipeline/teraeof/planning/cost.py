"""A rough measure of how long one step of the solver takes, to choose between kinds of panel.

A *panel* is the part of the data that one task holds at once: whole maps, whole time series, or a
rectangular tile. The measure only ranks schedules that are otherwise alike; it predicts no time.
"""

from teraeof.planning.schedule import Schedule
from teraeof.planning.width import STREAMED_OVERSAMPLING, vector_length

_SECOND_PASS_COST = 0.2  # what it adds to a step that its two products are made in two passes
_FEW_PANELS_PENALTY = 2

# How often the solver's algebra touches each value of its vectors. For the direct solver, that
# grows with their length.
_ITERATIVE_VISITS = 20
_DIRECT_LENGTH_PER_VISIT = 50


def step_cost(schedule: Schedule) -> float:
    """Return the bytes handled one after another in a step: by a thread, then by the solver."""
    resources = schedule.resources
    step_bytes = _reading_bytes(schedule) + _algebra_bytes(schedule)

    # With so few panels, a slow worker holds up the pass, and one that joins has nothing to take.
    is_streamed_on_cluster = not resources.in_process and not schedule.in_memory
    if is_streamed_on_cluster and schedule.layout.panel_count < 2 * resources.total_threads:
        return step_bytes * _FEW_PANELS_PENALTY
    return step_bytes


def _reading_bytes(schedule: Schedule) -> float:
    """Return the bytes of data that the busiest thread handles: its share, and one more panel."""
    layout = schedule.layout
    busy_threads = min(layout.panel_count, schedule.resources.total_threads)
    panel_bytes = layout.largest_panel * schedule.requirements.dtype.itemsize

    reading_bytes = schedule.data_bytes / busy_threads + panel_bytes
    if layout.kind == "tiles":
        reading_bytes *= 1 + _SECOND_PASS_COST
    return reading_bytes


def _algebra_bytes(schedule: Schedule) -> float:
    """Return the bytes that one thread handles as the solver works on its own vectors."""
    requirements = schedule.requirements
    length = vector_length(requirements, schedule.layout)

    # A very wide block was chosen for a slow read, beside which its algebra counts for less.
    width = schedule.block
    if requirements.uses_krylov:
        width = min(width, requirements.n_modes + STREAMED_OVERSAMPLING)

    if requirements.solver == "direct":
        visits = length / _DIRECT_LENGTH_PER_VISIT
    else:
        visits = _ITERATIVE_VISITS

    algebra_bytes = 8 * length * width * visits  # in float64
    if schedule.has_basis_on_workers and not schedule.in_memory:  # their threads share the work
        algebra_bytes /= min(schedule.resources.total_threads, schedule.shard_count)
    return algebra_bytes
