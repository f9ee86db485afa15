"""A result's eigenvalues, with what the tests of significance need to know of its noise.

The tests compare each eigenvalue with those of a *null*: noise that was weighted, filtered and
freed of its cycle and trend as the data were. *Red* noise is serially correlated, as an AR(1)
process, and its *persistence* is that process's coefficient.

The null's covariance is the Kronecker product of one between samples and one between cells. Each is
described by its eigenvalues μ, as a ``NoiseSpectrum``, whose ``freedom`` is the effective number of
independent samples or cells: (Σ μ)² / Σ μ². ``noise.rank`` is the number of samples in use, less
the number of terms (mean, cycle and trend) that were removed.

A result's *record* has its eigenvalues and PCs in ``root``, the samples' weights in ``samples``,
and its stored facts as JSON in ``details``. W is the cells' weights.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from teraeof.arrays import Array
from teraeof.methods.eof.cell_noise import CellNoise
from teraeof.options import FORMAT_3
from teraeof.results.details import from_json
from teraeof.results.noise import noise_of
from teraeof.results.record import Record
from teraeof.statistics import serial
from teraeof.statistics.nulls import NoiseSpectrum, Null
from teraeof.statistics.prepared_noise import PreparedNoise

_TINY = 1e-300  # keeps a divisor from being zero
_MIN_DEGREES_OF_FREEDOM = 2  # of a cell's variance, however many modes are removed
_PERSISTENCE_MARGIN = 2  # standard errors that are added, so that too few modes pass, not too many


@dataclass(frozen=True)
class EOFDetails:
    """What ``eof`` stores for the tests, under these names. Other analyses have none of it."""

    lag_covariance: float | None = None  # the mean of xₜᵀ W xₜ₊₁ over the anomalies x
    further_eigenvalues: ArrayLike = ()  # the one after the last mode, roughly
    stopped_by_rule: bool = False  # whether the mode after the last failed a test during the fit
    # If the fit applied the diffusion rule: its p-values, critical values and count of modes.
    diffusion: Any = field(default=None, metadata=FORMAT_3)


class Fluctuations(NamedTuple):
    """How each PC varies about its own mean."""

    lag_one_correlations: Array
    # Each eigenvalue's sampling error is multiplied by this. It is 1, unless ``anomaly=None`` left
    # a mean in the PC: that adds to the eigenvalue, and less to its error.
    error_factors: Array


class UncomputedModes(NamedTuple):
    """What is known of the eigenvalues that were not computed."""

    total: float
    largest: float


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The leading eigenvalues and PCs of a result, from which nulls are built."""

    record: Record
    eigenvalues: Array
    total_variance: float  # the sum of all eigenvalues, computed or not
    pcs: Array  # samples × modes
    sample_weights: Array  # zero where a sample is missing
    follows: Array  # whether each sample is one step after the one before, and both are in use
    weight_levels: Array  # a histogram of the cells' weights: a row of weights, and one of counts
    has_cell_variances: bool = True  # whether nulls take each cell's variance from the record

    @cached_property
    def noise(self) -> PreparedNoise:
        """The model of noise in time, filtered and freed of cycle and trend as the data were."""
        return noise_of(self.record, self.sample_weights)

    @cached_property
    def _cell_noise(self) -> CellNoise:
        """The variance of the noise in each cell."""
        return CellNoise(self.record)

    @property
    def _masked_pcs(self) -> Array:
        """The PCs, with NaN at samples that have no weight."""
        return np.where(self.sample_weights[:, None] > 0, self.pcs, np.nan)

    @cached_property
    def correlations(self) -> Array:
        """Each PC's lag-one autocorrelation, about zero."""
        return serial.lag_one_correlation(self._masked_pcs, self.follows)

    @cached_property
    def fluctuations(self) -> Fluctuations:
        """How each PC varies about its own mean, which is zero unless ``anomaly=None``."""
        if self.record.field_details.terms.anomaly is not None:
            return Fluctuations(self.correlations, np.ones(len(self.eigenvalues)))

        pcs = self._masked_pcs
        means = np.nanmean(pcs, axis=0)
        correlations = np.nan_to_num(serial.lag_one_correlation(pcs - means, self.follows))
        # If the mean has the share s of a Gaussian series' mean square λ, the variance of its
        # square is 2 λ² (1 − s²).
        share_of_mean = abs(means) ** 2 / np.nanmean(abs(pcs) ** 2, axis=0)
        return Fluctuations(correlations, np.sqrt(np.maximum(1 - share_of_mean**2, 0)))

    @property
    def uncomputed(self) -> UncomputedModes:
        """The sum of the eigenvalues that were not computed, and the best guess at the largest."""
        total = max(self.total_variance - self.eigenvalues.sum(), 0)
        further = np.asarray(from_json(EOFDetails, self.record.details).further_eigenvalues)
        # It can exceed neither their sum nor the last computed one, whatever the solver estimated.
        largest = min([total, self.eigenvalues[-1], *further[:1]])
        return UncomputedModes(total, float(largest))

    def persistence(self, n_removed: int) -> float:
        """Return the AR(1) coefficient of what is left once so many leading modes are removed."""
        is_removed = np.arange(len(self.eigenvalues)) < n_removed
        removed_variances = np.where(is_removed, self.eigenvalues, 0)
        in_space = self._spectrum_in_space(n_removed=0, degrees_of_freedom=self.noise.rank)
        return self.persistence_without(removed_variances, in_space.freedom)

    def persistence_without(self, removed_variances: Array, n_series: float) -> float:
        """Return the field's AR(1) coefficient, with ``removed_variances`` taken from its modes.

        The lag-one correlation is (C₁ − Σ vₖ rₖ) / (C₀ − Σ vₖ), for the field's variance C₀ and
        lag-one covariance C₁, the removed variances v and the PCs' autocorrelations r. It is raised
        by two standard errors, which fall with ``n_series``: the effective number of cells. The
        answer is the coefficient of noise that has this correlation once it is prepared.
        """
        lag_covariance = from_json(EOFDetails, self.record.details).lag_covariance
        if lag_covariance is None:
            # C₁ was not stored, so the first PC that is not removed stands in for the field.
            n_removed = int(np.count_nonzero(removed_variances))
            next_mode = min(n_removed, len(removed_variances) - 1)
            return self.noise.estimate_coefficient(self.correlations[next_mode])

        covariance_left = lag_covariance - removed_variances @ self.correlations
        variance_left = max(self.total_variance - removed_variances.sum(), _TINY)
        return self.noise.estimate_coefficient(
            covariance_left / variance_left, n_series, margin=_PERSISTENCE_MARGIN
        )

    @property
    def has_unequal_cells(self) -> bool:
        """Whether the cells' variances differ by more than sampling explains."""
        if not self.has_cell_variances:
            return False
        unequal_variances = self._cell_noise.weighted_variances(
            n_removed=0, degrees_of_freedom=self.noise.rank
        )
        return unequal_variances is not None

    def _spectrum_in_space(self, n_removed: int, degrees_of_freedom: float) -> NoiseSpectrum:
        """Return the eigenvalues of the noise's weighted covariance between cells.

        The cells are independent, so those are their weights times the variances that ``n_removed``
        modes leave; or the weights alone, if the variances are equal. ``degrees_of_freedom`` are
        those of a cell's sample variance, before any mode is removed.
        """
        values_and_counts = None
        if self.has_cell_variances:
            freedom_left = max(degrees_of_freedom - n_removed, _MIN_DEGREES_OF_FREEDOM)
            values_and_counts = self._cell_noise.weighted_variances(n_removed, freedom_left)
        if values_and_counts is None:
            values_and_counts = self.weight_levels

        values, counts = values_and_counts
        _, cells_by_weight = self.weight_levels
        n_cells = int(cells_by_weight.sum())
        # Close values are pooled, so that the spectrum stays short however many cells there are.
        return NoiseSpectrum.with_unit_mean(n_cells, values, counts).pool_into_bins()

    def null(self, n_removed: int, red_noise: bool, n_real: int = 0) -> Null:
        """Return the null for testing the mode that follows the first ``n_removed``.

        The null has that many fewer samples and cells (Wilks 2016). Each cell's noise is the
        variance that is left by those modes, and by the first ``n_real``, known to be signal.
        """
        persistence = self.persistence(n_removed) if red_noise else 0.0
        in_time = self.noise.spectrum(persistence)
        degrees_of_freedom = in_time.freedom - 1  # the mean takes one
        in_space = self._spectrum_in_space(max(n_removed, n_real), degrees_of_freedom)
        return Null(in_time, in_space).without_modes(n_removed)


def spectrum_of(record: Record) -> Spectrum:
    """Gather from a result's record what its tests need."""
    pcs = record.root["pcs"].values.reshape(-1, record.root.sizes["mode"])
    is_missing = np.isnan(pcs[:, 0])  # a missing sample is NaN in every PC
    sample_weights = np.where(is_missing, 0, record.samples.values.ravel())
    is_used = sample_weights > 0
    return Spectrum(
        record,
        eigenvalues=record.root["eigenvalues"].values,
        total_variance=float(record.root["total_variance"]),
        pcs=pcs,
        sample_weights=sample_weights,
        follows=record.follows & is_used & np.roll(is_used, 1),
        weight_levels=np.array(record.field_details.weight_levels),
        has_cell_variances=record.analysis == "eof",
    )


def uncorrelated_pcs(spectrum: Spectrum) -> tuple[Array, Array]:
    """Return uncorrelated PCs whose variances are the eigenvalues, and their samples' weights.

    Samples without weight are left out.
    """
    is_used = spectrum.sample_weights > 0
    pcs = spectrum.pcs[is_used]
    if spectrum.record.run_details.solver == "pairwise":
        # This method for gappy data gives correlated PCs y. If their covariance is L Lᵀ, then the
        # series L⁻¹ y are uncorrelated, with unit variance.
        cholesky_factor = np.linalg.cholesky(pc_covariance(spectrum.record))
        pcs = np.linalg.solve(cholesky_factor, pcs.T).T * np.sqrt(spectrum.eigenvalues)
    return pcs, spectrum.sample_weights[is_used]


def pc_covariance(record: Record) -> Array:
    """Return the covariance matrix of the PCs.

    It is diagonal, except after the pairwise method for gappy data. That takes each covariance from
    the samples that two cells share, and its PCs are least-squares fits to each sample's values.
    """
    if record.run_details.solver != "pairwise":
        return np.diag(record.root["eigenvalues"].values)
    sample_weights = record.samples.values.ravel()
    pcs = np.nan_to_num(record.root["pcs"].values.reshape(len(sample_weights), -1))
    return (pcs.T * sample_weights) @ pcs / (sample_weights.sum() - 1)
