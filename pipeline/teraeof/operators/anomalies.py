"""The anomalies and their weights, as every pass after the first one sees them.

The first pass, the *survey*, finds each cell's *baseline*: its mean, seasonal cycle, trend and
scale. The anomalies X are the data less that baseline, which later passes remove as they read.

Each variable is one *part* of the field, and its cells are cut into runs called *strips*. A
``PerStrip`` holds a value for each strip, on the workers. ``passes.map`` calls a function on every
strip without reading the data, and replaces the argument ``STRIP`` by the strip's number.
``passes.split`` cuts an array over all p cells into strips, and ``passes.join`` undoes that.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError, warn
from teraeof.graph.passes import Passes
from teraeof.graph.strips import STRIP, PerStrip
from teraeof.operators.energies import Energies
from teraeof.operators.survey import Findings, unscaled_weights
from teraeof.planning.layout import Layout
from teraeof.preparation.baseline import Baseline, Preparation
from teraeof.preparation.removal import BaselineRemover
from teraeof.preparation.series import SeriesPreparation
from teraeof.sources.field import Field
from teraeof.weights.matrices import LowRankMatrix, Matrix
from teraeof.weights.metric import Metric

_BINS_PER_DOUBLING = 64  # in the histogram of the weights, whose bins are thus 1% wide

# Beyond these variances, products would leave the range of float32.
_SMALLEST_FLOAT32_VARIANCE = 1e-12
_LARGEST_FLOAT32_VARIANCE = 1e12


@dataclass(frozen=True, eq=False)
class Anomalies:
    """The anomalies X (n × p), the cells' weights W, and the samples' weights Ω."""

    passes: Passes
    """Runs functions over X."""
    preparation: Preparation
    """Says what is removed. Its ``design`` has the cycle's and the trend's terms at each sample."""
    baselines: PerStrip[Baseline]
    counts: Array
    """For each sample, how many values are present."""
    sample_weights: Array
    """The diagonal of Ω. It is zero at missing samples, and sums to n."""
    weights: PerStrip[Array]
    """The diagonal of a diagonal W. For a full W = D^½ M D^½ with the user's matrix M, it is D."""
    weight_matrix: Matrix | None
    """A full W, or None if W is diagonal."""
    energies: Energies | None
    """Computes xᵀ W x for each sample x. None if W is diagonal."""
    cells: int
    """The number of cells that have both data and weight."""
    total_weight: float
    """Σ w over the cells that have data."""
    effective_cells: float
    """(Σ w)² / Σ w², which is the number of cells if their weights are equal."""
    diagonal_variance: float
    """Σ w · variance over the cells, which is the total variance if W is diagonal."""
    rounding_share: float
    """The share of the variance that comes from the rounding of the stored values."""

    @property
    def field(self) -> Field:
        """The data as they were opened."""
        return self.passes.field

    @property
    def is_present(self) -> Array:
        """For each sample, whether it has any values."""
        return self.counts > 0

    @property
    def n(self) -> int:
        """The number of samples that have both data and weight."""
        return int((self.sample_weights > 0).sum())

    @property
    def rank(self) -> int:
        """The largest number of modes that can have any variance."""
        degrees_of_freedom = self.n - 1 if self.preparation.is_centred else self.n
        return min(degrees_of_freedom, self.cells)

    @cached_property
    def total_variance(self) -> float:
        """The trace of S W, with the covariance S = Xᵀ Ω X / (n − 1).

        Under a full W this may take a pass, since the survey has no covariances between cells.
        """
        if self.energies is None:
            return self.diagonal_variance
        return float(self.sample_weights @ self.energies.by_sample) / (self.n - 1)

    @property
    def floor(self) -> float:
        """The largest eigenvalue that the rounding of the stored values could account for."""
        # Rounding errors are white noise. With n samples of p cells, the leading mode of such noise
        # has the share (1/√n + 1/√p)² of its variance: the edge of the Marchenko–Pastur law.
        leading_share = (self.n**-0.5 + self.effective_cells**-0.5) ** 2
        return self.rounding_share * self.total_variance * leading_share

    @cached_property
    def weight_diagonal(self) -> PerStrip[Array]:
        """The diagonal of W, whether W is full or not."""
        if self.weight_matrix is None:
            return self.weights
        return self.passes.split(self.weight_matrix.diagonal())

    @cached_property
    def weight_histogram(self) -> Array:
        """How many non-constant cells have each weight, as the two rows [weights, counts]."""
        by_strip = self.passes.map("weights", _count_weights, self.baselines, self.weights)
        bins, counts = np.hstack(list(self.passes.gather(by_strip).values()))

        distinct_bins, which_bin = np.unique(bins, return_inverse=True)
        weights = 2 ** (distinct_bins / _BINS_PER_DOUBLING)
        return np.array([weights, np.bincount(which_bin, counts)])

    @cached_property
    def cell_weights(self) -> Array:
        """``weights`` for all p cells, on the client."""
        return self.passes.join(self.weights)

    @cached_property
    def prepare_series(self) -> SeriesPreparation:
        """A function that removes the mean, cycle and trend from sums of the data over cells."""
        return SeriesPreparation(
            self.preparation.design, self.sample_weights, centred=self.preparation.is_centred
        )

    def weigh(self, patterns: Array) -> Array:
        """Return W · patterns, for whole maps on the client (p × b)."""
        if self.weight_matrix is None:
            return self.cell_weights[:, None] * patterns
        return self.weight_matrix @ patterns


class _CellTotals(NamedTuple):
    """Sums over the cells that have data, with their weights w before any normalisation.

    Each is a number for one strip, or an array with a number for each variable.
    """

    cells: Any
    weighted_cells: Any  # those with w > 0
    nan_weights: Any  # the number of cells whose w is NaN
    weight: Any  # Σ w
    squared_weight: Any  # Σ w²
    variance: Any  # Σ w · variance
    mean_square: Any  # Σ w · (mean² + variance), in the units of the anomalies
    unweighted_variance: Any  # Σ variance


def anomalies_of(
    raw_passes: Passes, preparation: Preparation, metric: Metric, findings: Findings
) -> Anomalies:
    """Check the survey's findings, normalise the weights, and return the anomalies.

    ``raw_passes`` run over the stored values, from which no baseline has been removed. ``metric``
    has the weights as the user gave them: the cells' weights of each variable in ``parts``, and
    perhaps a full ``matrix``. A ``gappy`` preparation is for a fit that accepts scattered gaps.
    """
    field = raw_passes.field
    layout = raw_passes.layout
    baselines = findings.baselines
    is_present = findings.counts > 0  # for each sample, whether it has any values
    sample_weights = np.where(is_present, preparation.weight_of_each_sample, 0.0)

    given_weights = raw_passes.map("weights", unscaled_weights, STRIP, layout, metric.parts)
    totals = _totals_by_variable(raw_passes, baselines, given_weights)
    _check_findings(field, totals, findings, sample_weights, allows_gaps=preparation.gappy)

    factors = _weight_factors(metric, totals)
    weights = raw_passes.persist(
        raw_passes.map("weights", _scale_weights, STRIP, baselines, given_weights, layout, factors)
    )
    total_weight = float(factors @ totals.weight)
    variance = float(factors @ totals.variance)

    # From here on, passes remove the baseline from what they read.
    is_missing = None if is_present.all() else ~is_present
    remover = BaselineRemover(preparation.design, is_missing, keep_gaps=preparation.gappy)
    passes = raw_passes.over_anomalies(remover, baselines)
    mean_cell_variances = totals.unweighted_variance / totals.cells
    if not all(map(_suits_float32, [variance, *mean_cell_variances])):
        passes.promote_to_float64()

    # A full matrix M and the diagonal weights D combine to W = D^½ M D^½. A ``LowRankMatrix`` is
    # the sum of a diagonal (its ``base``) and a product of thin factors. ``Energies`` needs that
    # diagonal cut into strips, and ignores ``diagonal_part`` for any other full matrix.
    matrix = None
    energies = None
    if metric.matrix is not None:
        matrix = metric.matrix.scaled(np.sqrt(passes.join(weights)))
        diagonal_part = passes.split(matrix.base) if isinstance(matrix, LowRankMatrix) else weights
        energies = Energies(passes, diagonal_part, matrix)

    # The error of storing a value x is taken to be uniform within ± ε x, where ε is the relative
    # spacing of the stored floats. Its variance is then ε² x² / 3.
    epsilon = float(np.finfo(field.precision).eps)
    rounding_share = float(factors @ totals.mean_square) / variance * epsilon**2 / 3

    return Anomalies(
        passes=passes,
        preparation=preparation,
        baselines=baselines,
        counts=findings.counts,
        sample_weights=sample_weights * np.count_nonzero(sample_weights) / sample_weights.sum(),
        weights=weights,
        weight_matrix=matrix,
        energies=energies,
        cells=int(totals.weighted_cells.sum()),
        total_weight=total_weight,
        effective_cells=total_weight**2 / float(factors**2 @ totals.squared_weight),
        diagonal_variance=variance,
        rounding_share=rounding_share,
    )


def _totals_by_variable(
    passes: Passes, baselines: PerStrip[Baseline], weights: PerStrip[Array]
) -> _CellTotals:
    """Return the totals over each variable's cells."""
    by_strip = passes.gather(passes.map("total-variance", _strip_totals, baselines, weights))

    by_variable = []
    for part in range(len(passes.field.parts)):
        by_variable.append(sum(by_strip[strip] for strip in passes.layout.strips_of(part)))
    return _CellTotals(*np.array(by_variable).T)


def _weight_factors(metric: Metric, totals: _CellTotals) -> Array:
    """Return the factor by which each variable's weights are multiplied.

    It is the number that the user gave for that variable (``scalar``, by default 1), divided by the
    variable's weighted variance or total weight if the metric asks for that to be one.
    """
    user_factors = np.array([weights.scalar for weights in metric.parts], float)
    if metric.equalises_variance:  # each variable's weighted variance becomes its user factor
        return user_factors / totals.variance

    should_sum_to_one = [weights.is_normalised for weights in metric.parts]  # true for areas
    return user_factors / np.where(should_sum_to_one, totals.weight, 1)


def _suits_float32(variance: float) -> bool:
    """Return whether data with the given variance can be multiplied in float32."""
    return _SMALLEST_FLOAT32_VARIANCE < variance < _LARGEST_FLOAT32_VARIANCE


# These run on the workers, on one strip at a time.


def _strip_totals(baseline: Baseline, all_weights: Array) -> Array:
    """Return a strip's ``_CellTotals`` as an array, which can be added to those of others."""
    has_data = ~baseline.is_absent
    weights = all_weights[has_data]
    variances = baseline.variance[has_data]

    # The variances are those of the anomalies, so the means must be divided by the same scale. It
    # is the standard deviation if the data are standardised, and else one. A constant cell then has
    # the scale zero, and its mean counts as zero.
    scales = baseline.unit[has_data]
    scaled_means = baseline.mean[has_data] / np.where(scales > 0, scales, np.inf)
    totals = _CellTotals(
        cells=has_data.sum(),
        weighted_cells=(weights > 0).sum(),
        nan_weights=np.isnan(weights).sum(),
        weight=weights.sum(),
        squared_weight=weights @ weights,
        variance=weights @ variances,
        mean_square=weights @ (scaled_means**2 + variances),
        unweighted_variance=variances.sum(),
    )
    return np.array(totals)


def _scale_weights(
    strip: int, baseline: Baseline, weights: Array, layout: Layout, factors: Array
) -> Array:
    """Return a strip's weights times its variable's factor, and zero at cells without data."""
    part, _ = layout.locate_strip(strip)
    return np.where(baseline.is_absent, 0, weights * factors[part])


def _count_weights(baseline: Baseline, weights: Array) -> Array:
    """Return the logarithmic bins of a strip's non-constant cells' weights, and their counts."""
    weights_in_use = weights[(baseline.variance > 0) & (weights > 0)]
    bins = np.round(_BINS_PER_DOUBLING * np.log2(weights_in_use))
    return np.array(np.unique(bins, return_counts=True))


# Checks


def _check_findings(
    field: Field, totals: _CellTotals, findings: Findings, sample_weights: Array, allows_gaps: bool
) -> None:
    """Raise if the data or their weights cannot give modes, and warn of missing samples."""
    range_hint = _valid_range_hint(field, out_of_range_counts=findings.masked)
    _check_each_variable(field, totals, range_hint)

    usable_samples = np.count_nonzero(sample_weights)
    if usable_samples < 2:
        raise InputError(f"The data have {usable_samples} usable sample; a covariance needs two.")

    # Without gaps, each cell that has any data has a value in each sample that has any.
    entries = int(totals.cells.sum()) * np.count_nonzero(findings.counts)
    gaps = entries - int(findings.counts.sum())
    if gaps and not allows_gaps:
        raise InputError(
            f"The data have {gaps:,} scattered gaps ({gaps / entries:.2%} of the values, apart "
            "from cells and samples that are wholly missing). Use gappy_eof (teraeof gappy)."
            + range_hint
        )

    if not totals.variance.all():
        name = field.parts[int(np.argmin(totals.variance))].name
        raise InputError(f"{name} does not vary in time once prepared, so it has no modes.")

    missing_samples = np.flatnonzero(findings.counts == 0)
    if missing_samples.size:
        first_time = field.time.format(missing_samples[0] % field.time.size)
        warn(
            f"{len(missing_samples)} of {field.n} time steps are wholly missing, the first "
            f"at {first_time}. They are left out, and are NaN in the PCs.{range_hint}"
        )


def _check_each_variable(field: Field, totals: _CellTotals, range_hint: str) -> None:
    """Raise if a variable has no data, or lacks usable weights where it has data."""
    for number, part in enumerate(field.parts):
        if totals.cells[number] == 0:
            raise InputError(
                f"Every value of {part.name} is missing. Check the selection.{range_hint}"
            )
        if totals.nan_weights[number] > 0:
            raise InputError(
                f"The weights are NaN at {totals.nan_weights[number]:.0f} cells where "
                f"{part.name} has data. Use 0 to leave a cell out: weights.fillna(0)."
            )
        if totals.weighted_cells[number] == 0:
            raise InputError(f"The weights are zero wherever {part.name} has data.")


def _valid_range_hint(field: Field, out_of_range_counts: Array) -> str:
    """Return sentences to add to a message on missing data, if attributes have masked some."""
    hint = ""
    for part, count in zip(field.parts, out_of_range_counts, strict=True):
        valid_range = part.stored.declared.valid  # from CF attributes such as valid_range
        if count and valid_range:
            hint += (
                f" {count:,} values of {part.name} lie outside its valid range, {valid_range}; if "
                "that is wrong, pass valid_range='ignore' (--valid-range ignore)."
            )
        elif count and part.stored.declared.flags:
            hint += (
                f" {count:,} values of {part.name} are its flag_values, "
                f"{part.stored.declared.flags}; if those are data, pass valid_range='ignore' "
                "(--valid-range ignore)."
            )
        elif count and not part.stored.declared.fills:
            hint += (
                f" {count:,} values of {part.name} are a fill value that is not declared, "
                "such as netCDF's default for what was never written. If they are data, as when "
                "packing uses every integer, open the file with xarray and pass the array."
            )
    return hint
