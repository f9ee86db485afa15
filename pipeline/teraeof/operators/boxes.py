"""Bring a box of each variable to the client, together with a fit's values in that box.

A *box* is a slice along each of a variable's dimensions, samples first. The fit is one to data with
gaps, X ≈ A Bᵀ, with a row of the *date factor* A for each date and a row of the *cell factor* B for
each cell.

A task sees the data as *slabs*. A slab is itself a box of one variable, held as a matrix of samples
× cells. It has only its *kept* cells, and lacks those that never have data. Its ``place`` gives the
variable's number (``part``), the box (``cuts``), and the number of cells, kept or not (``width``).
The cell factor stays on the workers, in one piece for each *strip*: the cells that a slab covers.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array, expand_to_full
from teraeof.graph.passes import Passes
from teraeof.graph.slabs import Panel, Slab
from teraeof.graph.strips import PerStrip
from teraeof.graph.sums import Sums
from teraeof.operators.survey import entry_weights
from teraeof.operators.sweeps import Hide

Box = tuple[slice, ...]

# The most points along any one dimension of a box. The caller interpolates within the box, and
# needs a correlation matrix of side × side for each dimension.
_LONGEST_SIDE = 2048


class BoxValues(NamedTuple):
    """The data and the fit within a box, as arrays of one shape."""

    anomalies: Array  # about the fit's own mean, cycle and trend; NaN in the gaps
    modes: Array  # what the fit's modes give
    hidden: Array  # true at the observations that were held out of the fit


def central_box(shape: tuple[int, ...], max_values: int) -> Box:
    """Return a box of at most ``max_values`` values, in the middle of an array of this shape."""
    sides = [min(size, _LONGEST_SIDE) for size in shape]
    while math.prod(sides) > max_values:  # shorten the longest side by a tenth
        longest = int(np.argmax(sides))
        sides[longest] -= math.ceil(sides[longest] / 10)

    return tuple(
        slice((size - side) // 2, (size + side) // 2)
        for size, side in zip(shape, sides, strict=True)
    )


def gather_boxes(
    passes: Passes,
    boxes: Sequence[Box],
    hide: Hide,
    date_factor: Array,
    cell_factor: PerStrip[Array],
    n_modes: int,
) -> list[BoxValues]:
    """Return the values in each variable's box, from one pass.

    The factors' first ``n_modes`` columns are modes, and the rest are the mean, cycle and trend.
    ``hide`` returns a mask of a slab's held-out entries.
    """
    pieces_by_variable = passes.run_kernel(
        "window", _send_pieces, boxes, hide, date_factor, cell_factor, n_modes
    ).totals

    all_values = []
    for variable, box in enumerate(boxes):
        shape = _shape_of(box)
        values = BoxValues(np.full(shape, np.nan), np.zeros(shape), np.zeros(shape, bool))
        for within_box, piece in pieces_by_variable.get(variable, ()):
            values.anomalies[within_box] = piece.anomalies
            values.modes[within_box] = piece.modes
            values.hidden[within_box] = piece.hidden
        all_values.append(values)
    return all_values


def _send_pieces(
    panel: Panel,
    sums: Sums,
    boxes: Sequence[Box],
    hide: Hide,
    date_factor: Array,
    cell_factor: Mapping[int, Array],
    n_modes: int,
) -> None:
    """Send the piece of each slab that lies in its variable's box, with its place in that box.

    ``panel`` is one task's slabs. What is added to ``sums`` reaches the client as the pass's
    ``totals``, under the same key.
    """
    for slab in panel:
        variable = slab.place.part
        box = boxes[variable]
        slab_box = slab.place.cuts
        within_slab = _overlap(slab_box, box, origin=slab_box)
        if any(side.start >= side.stop for side in within_slab):
            continue

        values = _slab_values(slab, hide, date_factor, cell_factor[slab.strip], n_modes)
        piece = BoxValues(
            anomalies=_cut_out(values.anomalies, slab, within_slab, fill=np.nan),
            modes=_cut_out(values.modes, slab, within_slab, fill=0),
            hidden=_cut_out(values.hidden, slab, within_slab, fill=False),
        )
        within_box = _overlap(slab_box, box, origin=box)
        sums.add([(within_box, piece)], key=variable)  # adding lists joins them


def _slab_values(
    slab: Slab, hide: Hide, date_factor: Array, cell_factor: Array, n_modes: int
) -> BoxValues:
    """Return the data and the fit over a whole slab, as samples × cells."""
    dates = date_factor[slab.rows].astype(slab.values.dtype)
    cells = slab.select_kept(cell_factor).astype(slab.values.dtype)
    modes = slice(None, n_modes)
    baseline = slice(n_modes, None)

    is_observed = entry_weights(slab) > 0  # an entry's weight is zero at a gap
    return BoxValues(
        anomalies=np.where(
            is_observed, slab.values - dates[:, baseline] @ cells[:, baseline].T, np.nan
        ),
        modes=dates[:, modes] @ cells[:, modes].T,
        hidden=hide(slab) & is_observed,
    )


def _cut_out(values: Array, slab: Slab, within_slab: Box, fill: float) -> Array:
    """Reshape samples × kept cells to the slab's grid, and return the box ``within_slab`` of it.

    The cells that the slab lacks get ``fill``.
    """
    all_cells = expand_to_full(values, slab.kept, slab.place.width, fill, axis=1)
    on_grid = all_cells.reshape(_shape_of(slab.place.cuts))
    return on_grid[within_slab].copy()


def _overlap(first: Box, second: Box, origin: Box) -> Box:
    """Return the overlap of two boxes, counted from the corner of ``origin``. It may be empty."""
    overlap = []
    for first_side, second_side, origin_side in zip(first, second, origin, strict=True):
        start = max(first_side.start, second_side.start) - origin_side.start
        stop = min(first_side.stop, second_side.stop) - origin_side.start
        overlap.append(slice(start, max(stop, 0)))  # a negative stop would count from the end
    return tuple(overlap)


def _shape_of(box: Box) -> list[int]:
    """Return the length of each side of a box."""
    return [side.stop - side.start for side in box]
