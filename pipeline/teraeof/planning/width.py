"""The solver, and the width of the block that each pass multiplies.

A block holds the modes asked for and some spare columns. Spare columns save passes and cost
arithmetic, so the dearer a pass is beside its arithmetic, the more of them it gets.
"""

from typing import Literal

from teraeof.planning.layout import Layout
from teraeof.planning.requirements import Requirements

_DIRECT_FLOPS = 2e9
_SPARE_REMOTE = 54  # a read over a network costs more than any width
_SPARE_CACHED = 38  # products with the cache wait for memory, so columns come cheap
_SPARE_LOCAL = 30
_SPARE_LOCAL_MAPS = 22  # on maps, every column is also p long in the client's algebra
_SPARE_DEAR = 14  # cached maps, or lagged and complex modes, where one vector is several columns
_SPARE_LEAST = 6


def choose_solver(n: int, p: int, n_modes: int) -> Literal["direct", "krylov"]:
    """Direct where the Gram matrix is cheap, or a quarter of all modes are wanted; else Krylov."""
    short = min(n, p)
    return "direct" if n * p * short <= _DIRECT_FLOPS or 4 * n_modes >= short else "krylov"


def spare_columns(needs: Requirements, cached: bool, remote: bool) -> list[int]:
    """The number that is fastest, and then the fewer to fall back on when memory is short."""
    if needs.own_width or needs.solver != "krylov":
        return [0]
    best = _SPARE_CACHED if cached else _SPARE_REMOTE if remote else _SPARE_LOCAL
    best = _SPARE_DEAR if needs.copies > 1 else best
    return [best, *(n for n in (_SPARE_LOCAL, _SPARE_DEAR, _SPARE_LEAST) if n < best)]


def vector_length(needs: Requirements, layout: Layout) -> int:
    return layout.p * needs.copies if layout.kind == "maps" else layout.n


def block_width(needs: Requirements, layout: Layout, spare: int, cached: bool) -> int:
    if needs.own_width:
        return needs.own_width(needs.n_modes)
    if layout.kind == "maps" and spare in (_SPARE_CACHED, _SPARE_LOCAL):
        spare = _SPARE_DEAR if cached else _SPARE_LOCAL_MAPS
    length, krylov = vector_length(needs, layout), needs.n_modes * (1 + needs.has_start) + spare
    width = {"direct": length, "projection": 1}.get(needs.solver, krylov)
    return max(min(width, length), needs.n_modes)
