"""The choice of solver, and of the width of the block that each pass multiplies.

A *block* is a few vectors side by side. It has a column for each mode asked for, and some more:
the *oversampling*. Oversampling saves passes and costs arithmetic, so the dearer a pass is beside
its arithmetic, the more of it a block gets.

The solvers are "krylov" (block Lanczos), "direct" (the whole Gram matrix at once), "coarse" (a
single pass from a low-resolution guess) and "projection" (the power method, a vector at a time).
Some methods, such as MCA, run a solver of their own (``has_own_solver``) and fix its width.

The data are n samples × p cells. A *layout* cuts them into *panels*, which tasks hold one at a
time. Unless those panels hold whole maps, the solver's vectors are time series.
"""

from typing import Literal

from teraeof.planning.layout import Layout
from teraeof.planning.requirements import Requirements

_CHEAP_GRAM_MULTIPLICATIONS = 2e9  # a Gram matrix that takes no more than this is formed directly

_REMOTE_OVERSAMPLING = 502  # a read over a network costs more than any width
STREAMED_OVERSAMPLING = 70  # each pass reads a local disk; enough to save one such pass
CACHED_OVERSAMPLING = 22  # the data are in memory, so passes are cheap
_MULTI_COLUMN_OVERSAMPLING = 14  # lagged and complex modes, where one vector is several columns
_MIN_OVERSAMPLING = 6
_FALLBACK_OVERSAMPLINGS = (  # with ten modes, these give blocks of 256, 128, 80, 64, 48, 32, 24, 16
    246,
    118,
    STREAMED_OVERSAMPLING,
    54,
    38,
    CACHED_OVERSAMPLING,
    _MULTI_COLUMN_OVERSAMPLING,
    _MIN_OVERSAMPLING,
)

# The solver's *algebra*, its work on its own vectors, is counted as their length × width².
_BEARABLE_ALGEBRA = 1.25e10  # this much of it takes about ten seconds
# For each byte of a pass, this much algebra takes as long as the two slow reads that it saves.
_ALGEBRA_PER_BYTE_READ = 100


def choose_solver(n: int, p: int, n_modes: int) -> Literal["direct", "krylov"]:
    """Return the solver for that many modes of an n × p matrix.

    The direct solver forms the Gram matrix on the shorter side. It is chosen if that is cheap, or
    if a quarter of all the modes are wanted.
    """
    shorter_side = min(n, p)
    is_gram_cheap = n * p * shorter_side <= _CHEAP_GRAM_MULTIPLICATIONS
    if is_gram_cheap or 4 * n_modes >= shorter_side:
        return "direct"
    return "krylov"


def oversampling_to_try(requirements: Requirements, is_cached: bool, is_remote: bool) -> list[int]:
    """Return the fastest oversampling, and then smaller ones for when memory is short."""
    if requirements.has_own_solver or requirements.solver not in ("krylov", "coarse"):
        return [0]  # the width of these solvers' blocks does not depend on it

    columns_per_vector = requirements.copies  # one for each lag, or two if it is complex
    if columns_per_vector > 1:
        fastest = _MULTI_COLUMN_OVERSAMPLING
    elif is_cached or requirements.solver == "coarse":
        fastest = CACHED_OVERSAMPLING  # the coarse solver has no further pass to save
    elif is_remote:
        fastest = _REMOTE_OVERSAMPLING
    else:
        fastest = STREAMED_OVERSAMPLING

    smaller = [columns for columns in _FALLBACK_OVERSAMPLINGS if columns < fastest]
    return [fastest, *smaller]


def vector_length(requirements: Requirements, layout: Layout) -> int:
    """Return the length of the solver's vectors: maps if panels hold whole maps, else series."""
    if layout.kind == "maps":
        values_per_cell = requirements.copies  # one for each lag, or two if it is complex
        return layout.p * values_per_cell
    return layout.n


def block_width(
    requirements: Requirements, layout: Layout, oversampling: int, bytes_read: float | None
) -> int:
    """Return the number of vectors in a block.

    ``bytes_read`` is what each worker reads in a pass, or None if it has the values in memory.
    """
    n_modes = requirements.n_modes
    if requirements.fixed_width:  # a method with its own solver states the width itself
        return requirements.fixed_width(n_modes)

    length = vector_length(requirements, layout)
    if requirements.solver == "direct":
        width = length  # it multiplies a basis of the whole space
    elif requirements.solver == "projection":
        width = 1
    else:
        width = n_modes + min(oversampling, _max_oversampling(n_modes, length, bytes_read))
        if requirements.has_start:  # the first block also holds the modes of an earlier result
            width += n_modes

    # No more than ``length`` vectors can be independent, but each mode keeps its column.
    return max(min(width, length), n_modes)


def _max_oversampling(n_modes: int, length: int, bytes_read: float | None) -> int:
    """Return the oversampling beyond which the solver's algebra costs more than the reads saved.

    ``length`` is that of a vector. The limit is never below the oversampling for a local disk.
    """
    algebra = _BEARABLE_ALGEBRA
    if bytes_read is not None:
        algebra = max(algebra, _ALGEBRA_PER_BYTE_READ * bytes_read)

    widest_block = int((algebra / length) ** 0.5)
    return max(STREAMED_OVERSAMPLING, widest_block - n_modes)
