"""The sums of squares of a finished fit, by date and by cell. Terray (2002) calls them inertia.

The fit is x ≈ dates · cellsᵀ, where each factor has K columns: the modes, and then fixed columns
for the cycle, trend and mean. One pass makes all the sums. For one row (a date or a cell), each sum
runs over its observations:

    x  the anomaly, and x′ the same less the fit's correction to the mean, cycle and trend
    m  what the modes give there
    w  the entry's weight
    f  the entry's row of the other factor (a cell's for a date, and a date's for a cell)
    s  the weight of that whole cell or date

The sums travel as the columns of one array, which ``Inertia.from_columns`` names.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.methods.gappy.model import factors as algebra
from teraeof.operators.sweeps import Entries


class InertiaTotals(NamedTuple):
    """The first five sums of ``Inertia``, added up over the cells."""

    total: float
    explained: float
    residual: float
    weight: float
    n_observations: float


class Inertia(NamedTuple):
    """Each row's sums, in the order in which they lie side by side."""

    total: Array  # Σ s w x′²
    explained: Array  # Σ s w m²
    residual: Array  # Σ s w (x′ − m)²
    weight: Array  # Σ s w
    n_observations: Array  # Σ 1
    scaled_count: Array  # Σ s
    normal: Array  # Σ s w f fᵀ, as its upper triangle
    right: Array  # Σ s w x f

    @classmethod
    def from_columns(cls, sums: Array) -> "Inertia":
        """Return named views of the columns of an array that ``InertiaMeasure`` made."""
        scalars, equations = np.hsplit(sums, [_N_SCALARS])

        # K (K + 1) / 2 + K columns are one short of the upper triangle of a matrix of side K + 1.
        size = algebra.unpacked_size(equations.shape[1] + 1) - 1
        normal, right = np.hsplit(equations, [algebra.packed_size(size)])
        return cls._make([*scalars.T, normal, right])


_N_SCALARS = Inertia._fields.index("normal")  # the sums that take one column each


def inertia_width(size: int) -> int:
    """Return the number of columns that ``Inertia`` takes, for factors of ``size`` columns."""
    return _N_SCALARS + algebra.packed_size(size) + size


@dataclass(frozen=True, eq=False)
class InertiaMeasure:
    """What the pass sums. The factors' first ``rank`` columns are modes, and the rest are fixed."""

    rank: int

    def sum_entries(self, entries: Entries) -> Array:
        """Return each row's ``Inertia`` over a rectangle of the data, side by side in one array.

        ``entries.state`` is the factor of the rectangle's rows, and ``other_state`` of its columns.
        """
        weights = entries.weights  # w; zero in the gaps
        other_weights = entries.other_weights  # s
        modes, fixed = np.hsplit(entries.state, [self.rank])
        other_modes, other_fixed = np.hsplit(entries.other_state, [self.rank])

        def sum_of_squares(values: Array) -> Array:
            """Return Σ s w values² for each row."""
            return np.einsum("ij,ij,ij,j->i", weights, values, values, other_weights, dtype=float)

        # These two arrays are as large as the data, so each is used again once it has served.
        centred = entries.values - fixed @ other_fixed.T
        fitted = modes @ other_modes.T
        total = sum_of_squares(centred)
        explained = sum_of_squares(fitted)
        residual = sum_of_squares(np.subtract(centred, fitted, out=centred))

        is_observed = np.greater(weights, 0, out=fitted)
        scaled_count = is_observed @ other_weights
        weighted_values = np.multiply(weights, entries.values, out=fitted)
        right = weighted_values @ (entries.other_state * other_weights[:, None])
        outer_products = algebra.packed_outer_products(entries.other_state)
        normal = weights @ (outer_products * other_weights[:, None])

        inertia = Inertia(
            total=total,
            explained=explained,
            residual=residual,
            weight=weights @ other_weights,
            n_observations=np.count_nonzero(weights, axis=1),
            scaled_count=scaled_count,
            normal=normal,
            right=right,
        )
        return np.column_stack(inertia)


def sum_over_cells(sums_by_cell: Array, cell_weights: Array) -> Array:
    """Return ``InertiaTotals`` as two rows: with the cells' weights, and without them."""
    summands = sums_by_cell[:, : len(InertiaTotals._fields)]
    return np.stack([cell_weights @ summands, summands.sum(axis=0)])
