"""MCA of fields with gaps, over the samples that each pair of cells shares (Taylor 2011).

Every pair of a left and a right cell gets its own covariance, from the m samples that both have:
the sum of their products over m − 1, or zero if m is below two. So the cross-covariance C must be
formed, and both fields are brought to the client. With the cells' weights W₁ and W₂, and the SVD
W₁^½ C W₂^½ = U Σ Vᵀ, the patterns are

    C W₂^½ V Σ⁻¹  on the left,    and    Cᵀ W₁^½ U Σ⁻¹  on the right.

This form gives values also to cells whose weight is zero.
"""

from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.methods.coupled.maps import CrossModes, SideMaps, SideModes
from teraeof.methods.gappy.estimators.pairwise import select_pairwise_cells, shared_covariance
from teraeof.methods.gappy.model import factors
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.pairs import gather_values
from teraeof.solvers.golub_kahan import SINGULAR_VALUE_CUTOFF

_MAX_VALUES = 100_000_000  # of each field, since it is held on the client
# A sample's cells do not determine a combination of the patterns whose eigenvalue in EᵀW E is below
# this share of the largest. That combination gets an amplitude of zero.
_PINV_CUTOFF = 1e-10


class _GatheredField(NamedTuple):
    """A field on the client, with only the cells that are in use: those that have any data."""

    anomalies: Anomalies  # the whole field, on the workers
    is_used: Array  # for each of the whole field's cells
    values: Array  # samples × used cells, with zero at the gaps
    observed: Array  # the same shape: 1 at a value, and 0 at a gap
    cell_weights: Array  # of the used cells


def solve_pairwise(left_anomalies: Anomalies, right_anomalies: Anomalies, count: int) -> CrossModes:
    """Return the ``count`` leading pairs of the pairwise cross-covariance, by a dense SVD."""
    # The cells with data. If they are too many, the error suggests the ``remedy``.
    left_is_used = select_pairwise_cells(left_anomalies, remedy="gaps='fill'")
    right_is_used = select_pairwise_cells(right_anomalies, remedy="gaps='fill'")
    left = _gather_field(left_anomalies, left_is_used)
    right = _gather_field(right_anomalies, right_is_used)
    sample_weights = left_anomalies.sample_weights

    cross_covariance = shared_covariance(
        products=(left.values.T * sample_weights) @ right.values,
        counts=(left.observed.T * sample_weights) @ right.observed,
    )
    left_roots = np.sqrt(left.cell_weights)[:, None]
    right_roots = np.sqrt(right.cell_weights)[:, None]
    svd = np.linalg.svd(left_roots * cross_covariance * right_roots.T, full_matrices=False)
    cutoff = SINGULAR_VALUE_CUTOFF * svd.S[0]  # smaller singular values are rounding error
    n_found = min(count, int((cutoff < svd.S).sum()))

    singular_values = svd.S[:n_found]
    left_patterns = cross_covariance @ (right_roots * svd.Vh.T[:, :n_found]) / singular_values
    right_patterns = cross_covariance.T @ (left_roots * svd.U[:, :n_found]) / singular_values
    left_pcs = _least_squares_series(left, left_patterns)
    right_pcs = _least_squares_series(right, right_patterns)

    return CrossModes(
        singular_values,
        sides=[
            _side_modes(left, left_patterns, left_pcs, right_pcs, sample_weights),
            _side_modes(right, right_patterns, right_pcs, left_pcs, sample_weights),
        ],
        residuals=np.zeros(n_found),
        total_squared_covariance=float(svd.S @ svd.S),
        standard_error=0.0,
        total_covariance=float(svd.S.sum()),
    )


def _gather_field(anomalies: Anomalies, is_used: Array) -> _GatheredField:
    """Bring a field's used cells to the client. Raise if they hold too many values."""
    if anomalies.field.n * is_used.sum() > _MAX_VALUES:
        raise InputError(
            f"A pairwise MCA is limited to {_MAX_VALUES:.0e} values a field. Use gaps='fill'."
        )

    with_gaps = gather_values(anomalies.passes, is_used)
    return _GatheredField(
        anomalies,
        is_used,
        values=np.nan_to_num(with_gaps),
        observed=np.where(np.isnan(with_gaps), 0.0, 1.0),
        cell_weights=anomalies.cell_weights[is_used],
    )


def _least_squares_series(field: _GatheredField, patterns: Array) -> Array:
    """Return the patterns' amplitudes (samples × pairs) that best fit each sample's observed cells.

    For a sample x and the patterns E, they solve (EᵀW E) a = EᵀW x over those cells.
    """
    weights = field.cell_weights[:, None]
    # Each cell's e eᵀ is packed as its upper triangle, so that one product sums them over every
    # sample's observed cells. Unpacked, the sums are samples × pairs × pairs.
    normal_matrices = factors.unpack(
        field.observed @ (weights * factors.packed_outer_products(patterns))
    )
    inverses = np.linalg.pinv(normal_matrices, _PINV_CUTOFF, hermitian=True)
    return factors.multiply_rowwise(inverses, field.values @ (weights * patterns))


def _covariance_maps(field: _GatheredField, series: Array, sample_weights: Array) -> Array:
    """Return each cell's covariance, over its observed samples, with series of unit variance."""
    deviations = np.sqrt(sample_weights @ series**2 / (sample_weights.sum() - 1))
    weighted_series = sample_weights[:, None] * series / deviations
    counts = (sample_weights @ field.observed)[:, None]
    return shared_covariance(field.values.T @ weighted_series, counts)


def _side_modes(
    field: _GatheredField, patterns: Array, pcs: Array, other_pcs: Array, sample_weights: Array
) -> SideModes:
    """Return one field's half of the pairs, with its maps sent back to the workers."""

    def over_all_cells(maps: Array) -> Array:
        """Return the maps with zeros for the cells that are not in use."""
        whole = np.zeros((len(field.is_used), maps.shape[1]))
        whole[field.is_used] = maps
        return whole

    maps = SideMaps(
        eofs=over_all_cells(patterns),
        homogeneous_covariance=over_all_cells(_covariance_maps(field, pcs, sample_weights)),
        heterogeneous_covariance=over_all_cells(_covariance_maps(field, other_pcs, sample_weights)),
    )

    # The significance test needs series that do not depend on the other field: its own PCs.
    weighted = np.sqrt(sample_weights)[:, None] * field.values * np.sqrt(field.cell_weights)
    svd = np.linalg.svd(weighted, full_matrices=False)
    return SideModes(pcs, field.anomalies.passes.split(maps), independent_series=svd.U * svd.S)
