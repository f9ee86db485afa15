"""DINEOF: iterative filling (Beckers and Rixen 2003), with the filled field kept implicit.

With A the dates' factor and B the cells', the filled field is F = A Bᵀ + R, where the residual R is
x − A Bᵀ at the observed entries and zero in the gaps. One step of subspace iteration on F is

    A ← F B (BᵀB)⁻¹ = A + R B (BᵀB)⁻¹,

and the same for B, so it needs only R. All products are weighted by date and by cell. A sweep over
the data takes that step first on the *local* side ("dates" or "cells", whichever suits the data's
chunks), and then on the other, *shared* side.

A factor's first ``rank`` columns are the modes. For centred data one more holds the cells' means,
against ones in A. Passes call a factor a *state*, and hand each ``sum_entries`` a rectangle of the
data as ``entries``: its values (zero in the gaps), the ``state`` of its rows, and the
``other_state`` and ``other_weights`` of its columns. ``observations.measure`` adds up those sums
for one side. Given ``scored_columns``, a pass also measures the fit's error on any held-out
entries, from that many leading columns of the states.
"""

from dataclasses import dataclass

import numpy as np

from teraeof.arrays import Array, divide_or_zero
from teraeof.methods.gappy.estimators.time_filter import TimeFilter
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.factors import Factor, Factors, Fit
from teraeof.methods.gappy.model.observations import Observations
from teraeof.operators.sweeps import Entries, FactorSide, States, opposite

_MIN_GAP_SHARE = 1e-4  # a floor on the share of gaps, by which the change of the fill is divided
_PINV_CUTOFF = 1e-14  # eigenvalues of BᵀB below this share of the largest count as zero
_MIN_EIGENVALUE_SHARE = 1e-24  # of the largest; it keeps the division by eigenvalues finite


@dataclass(frozen=True, eq=False)
class _SubspaceStep:
    """Half a sweep: one factor moves by the residual projected on the other."""

    rank: int
    other_gram: Array  # BᵀB

    def sum_entries(self, entries: Entries) -> Array:
        """Return R B over these entries, whose weights are 1 where observed and 0 in the gaps."""
        residual = entries.values - entries.weights * (entries.state @ entries.other_state.T)
        return residual @ (entries.other_state * entries.other_weights[:, None])

    def solve(self, sums: Array, row_state: Array, side: FactorSide) -> Array:
        """Return A + R B (BᵀB)⁻¹ in the modes' columns. The mean's column is left as it is."""
        rank = self.rank
        inverse_gram = np.linalg.pinv(self.other_gram[:rank, :rank], _PINV_CUTOFF, hermitian=True)
        state = row_state.astype(float)
        state[:, :rank] += sums[:, :rank] @ inverse_gram
        return state


@dataclass(frozen=True, eq=False)
class _ResidualProduct:
    """The residual times some probe columns. The other side's state is [factor | probes]."""

    size: int  # the factor's columns

    def sum_entries(self, entries: Entries) -> Array:
        """Return R · probes over these entries."""
        other_factor, probes = np.hsplit(entries.other_state, [self.size])
        residual = entries.values - entries.weights * (entries.state @ other_factor.T)
        return residual @ (probes * entries.other_weights[:, None])


def dineof_sweep(
    observations: Observations, fit: Fit, time_filter: TimeFilter | None
) -> tuple[Fit, float]:
    """Update both factors once, and return the new fit and the norm of the gradient.

    The new fit's ``misfit`` is the RMS change of the filled values, over the data's RMS. Its
    ``steps`` are each mode's relative change in the shared factor.
    """
    rank = fit.rank
    old = {side: factor.means for side, factor in fit.factors.items()}
    if time_filter is None:
        new, half_gradient = _unfiltered_step(observations, old, rank)
    else:
        new, half_gradient = _filtered_step(observations, old, rank, time_filter)

    change = _relative_change_of_fill(observations, old, new)
    shared_side = opposite(observations.local_side)
    shared = new[shared_side]
    row_weights = observations.row_weights[shared_side]
    steps = algebra.relative_steps(shared - old[shared_side], shared, row_weights, rank)

    factors: Factors = {side: Factor(means) for side, means in new.items()}
    # Make the series white and the patterns orthogonal. Centring the series would move the means.
    to_principal_axes = observations.principal_axes(factors, rank, recentre=False)
    factors = observations.change_basis(factors, to_principal_axes)
    new_fit = Fit(factors, noise=fit.noise, prior=fit.prior, steps=steps, misfit=change)
    return new_fit, 2 * float(np.linalg.norm(half_gradient))


def _gram(observations: Observations, side: FactorSide, columns: Array) -> Array:
    """Return the weighted inner products of columns that run over the dates, or over the cells."""
    return (columns.T * observations.row_weights[side]) @ columns


def _relative_change_of_fill(observations: Observations, old: States, new: States) -> float:
    """Return the RMS change of the filled values over the data's RMS, without a read.

    The whole change of A Bᵀ is counted as if it lay in the gaps. That change is L Mᵀ, with
    L = [ΔA | new A] and M = [old B | ΔB], and its squared norm is trace(LᵀL MᵀM).
    """
    by_date = np.hstack([new["dates"] - old["dates"], new["dates"]])
    by_cell = np.hstack([old["cells"], new["cells"] - old["cells"]])
    dates_gram = _gram(observations, "dates", by_date)
    cells_gram = _gram(observations, "cells", by_cell)
    squared_change = max((dates_gram * cells_gram).sum(), 0)

    n_entries = observations.row_weights["dates"].sum() * observations.row_weights["cells"].sum()
    n_filled = n_entries * max(observations.gap_share, _MIN_GAP_SHARE)
    return float(np.sqrt(squared_change / (n_filled * observations.variance)))


def _unfiltered_step(observations: Observations, old: States, rank: int) -> tuple[States, Array]:
    """Return both factors after one sweep, and half the gradient up to its sign.

    That is the gradient of the weighted Σ R² with respect to the shared factor, before its update.
    """
    local_side = observations.local_side
    shared_side = opposite(local_side)
    size = old[local_side].shape[1]

    local_step = _SubspaceStep(rank, _gram(observations, shared_side, old[shared_side]))
    # The pass updates the local factor, and returns the new residual times that factor.
    local, sums = observations.sweep(
        local_step, old[local_side], old[shared_side], scored_columns=size
    )
    shared_step = _SubspaceStep(rank, _gram(observations, local_side, local))
    shared = shared_step.solve(sums, old[shared_side], shared_side)

    half_gradient = sums[:, :rank] * observations.row_weights[shared_side][:, None]
    return {local_side: local, shared_side: shared}, half_gradient


def _filtered_step(
    observations: Observations, old: States, rank: int, time_filter: TimeFilter
) -> tuple[States, Array]:
    """Return both factors after one step with a filter S in time, and a measure of the gradient.

    Here F lacks the cells' means, and has its dates scaled by the roots of their weights. The
    series and the singular values are taken from S F, but the patterns from F itself
    (Alvera-Azcárate et al. 2009). Let U be the old series, made orthonormal. The new series are
    S F (Fᵀ Sᵀ U) over the squared singular values, which is a step of subspace iteration on S F.
    The new patterns are Fᵀ U, scaled so that their norms are the singular values.

    The filter mixes dates that different tasks read, so this takes two reads. The residual's share
    of the second product, R (Fᵀ Sᵀ U), is returned in place of the half gradient.
    """
    dates = old["dates"]
    cells = old["cells"]
    size = dates.shape[1]
    root_weights = np.sqrt(observations.row_weights["dates"])[:, None]
    cell_weights = observations.row_weights["cells"]

    has_series = dates[:, :rank].any(axis=0)
    if not has_series.all():  # a new mode, of which only the pattern is guessed
        unfiltered, _ = _unfiltered_step(observations, old, rank)
        dates = unfiltered["dates"]

    # The first read gives Fᵀ U and Fᵀ Sᵀ U: the fit's share, plus the residual's.
    series, triangle = np.linalg.qr(root_weights * dates[:, :rank])
    probes = divide_or_zero(np.hstack([series, time_filter(series, transposed=True)]), root_weights)
    states: States = {"dates": np.hstack([dates, probes]), "cells": cells}
    (residual_maps,) = observations.measure("fit-cells", _ResidualProduct(size), states, "cells")
    fitted_maps = cells[:, :rank] @ ((root_weights**2 * dates[:, :rank]).T @ probes)
    maps, filtered_maps = np.hsplit(fitted_maps + residual_maps, 2)

    # Rotate to the singular vectors of S F, the largest first.
    eigenvalues, rotation = np.linalg.eigh(_gram(observations, "cells", filtered_maps))
    eigenvalues = eigenvalues[::-1]
    eigenvalues = np.maximum(eigenvalues, _MIN_EIGENVALUE_SHARE * eigenvalues[0])
    rotation = rotation[:, ::-1]
    series = series @ rotation
    maps = maps @ rotation
    filtered_maps = filtered_maps @ rotation
    patterns = maps * np.sqrt(divide_or_zero(eigenvalues, cell_weights @ maps**2))

    # The second read gives F (Fᵀ Sᵀ U), with the gaps filled from these patterns.
    cells = np.hstack([patterns, cells[:, rank:]])
    dates = np.hstack([divide_or_zero(series, root_weights), dates[:, rank:]])
    states = {"dates": dates, "cells": np.hstack([cells, filtered_maps])}
    (residual_series,) = observations.measure(
        "fit-dates", _ResidualProduct(size), states, "dates", scored_columns=size
    )
    fitted_series = series @ ((patterns.T * cell_weights) @ filtered_maps)
    new_series = time_filter(fitted_series + root_weights * residual_series) / eigenvalues

    # Undo the rotation and the QR step, so that the caller can compare each mode with its old self.
    to_old_axes = rotation.T @ triangle
    dates[:, :rank] = divide_or_zero(new_series, root_weights) @ to_old_axes
    cells[:, :rank] = patterns @ np.linalg.pinv(to_old_axes).T
    return {"dates": dates, "cells": cells}, residual_series
