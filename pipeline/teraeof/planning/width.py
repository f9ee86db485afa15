"""The solver, and the width of the block that each pass multiplies.

A block holds the modes asked for and some spare columns. Spare columns save passes and cost
arithmetic, so the dearer a pass is beside its arithmetic, the more of them it gets.
"""

from typing import Literal

from teraeof.planning.layout import Layout
from teraeof.planning.requirements import Requirements

_DIRECT_FLOPS = 2e9
_SPARE_SLOW = 502  # a read over a network costs more than any width
SPARE_STREAMED = 70
SPARE_CACHED = 22
_SPARE_DEAR = 14  # lagged and complex modes, where one vector is several columns
_SPARE_LEAST = 6
_FALLBACKS = (246, 118, SPARE_STREAMED, 54, 38, SPARE_CACHED, _SPARE_DEAR, _SPARE_LEAST)
# The solver's algebra grows as length × width². This much of it takes about ten seconds, and this
# much for each byte that a worker reads takes as long as the two slow reads that it saves.
_BEARABLE_ALGEBRA, _ALGEBRA_PER_BYTE = 1.25e10, 100


def choose_solver(n: int, p: int, n_modes: int) -> Literal["direct", "krylov"]:
    """Direct where the Gram matrix is cheap, or a quarter of all modes are wanted; else Krylov."""
    short = min(n, p)
    return "direct" if n * p * short <= _DIRECT_FLOPS or 4 * n_modes >= short else "krylov"


def spare_columns(needs: Requirements, cached: bool, remote: bool) -> list[int]:
    """The number that is fastest, and then the fewer to fall back on when memory is short."""
    if needs.own_width or needs.solver not in ("krylov", "coarse"):
        return [0]

    if needs.copies > 1:
        best = _SPARE_DEAR
    elif cached or needs.solver == "coarse":
        best = SPARE_CACHED
    else:
        best = _SPARE_SLOW if remote else SPARE_STREAMED
    return [best, *(n for n in _FALLBACKS if n < best)]


def vector_length(needs: Requirements, layout: Layout) -> int:
    return layout.p * needs.copies if layout.kind == "maps" else layout.n


def block_width(needs: Requirements, layout: Layout, spare: int, read: float | None) -> int:
    """``read`` is the bytes that each worker reads in a pass; None if it has them in memory."""
    if needs.own_width:
        return needs.own_width(needs.n_modes)
    length = vector_length(needs, layout)
    bearable = (max(_BEARABLE_ALGEBRA, _ALGEBRA_PER_BYTE * (read or 0)) / length) ** 0.5
    spare = min(spare, max(SPARE_STREAMED, int(bearable) - needs.n_modes))
    krylov = needs.n_modes * (1 + needs.has_start) + spare
    width = {"direct": length, "projection": 1}.get(needs.solver, krylov)
    return max(min(width, length), needs.n_modes)
