"""The anomalies of a few series that are in memory, made as a field's are.

The regression is the one that fits a field's seasonal cycle and trend (``time_regression``). Its
coefficients are linear in the sums of the data with the terms. So it is solved once, for each of
those sums alone, and preparing any series then takes only three matrix products.
"""

import numpy as np

from teraeof.arrays import Array
from teraeof.preparation.design import Design
from teraeof.preparation.normal_equations import (
    count_data_sums,
    data_regressors,
    shared_weight_sums,
    split_by_label,
)
from teraeof.preparation.time_regression import fit_cycle_and_trend, multiply_normal, solve_normal

_ALL_SAMPLES = slice(None)


class SeriesPreparation:
    """The linear map that takes samples × series to their anomalies."""

    def __init__(self, design: Design, sample_weights: Array, centred: bool) -> None:
        """Solve the regression on the design's terms.

        Samples whose weight is zero take no part in the fit. Unless ``centred``, the mean and the
        cycle are left in, and only a trend is removed.
        """
        self.design = design
        self.sample_weights = sample_weights
        self.centred = centred

        n_sums = count_data_sums(design)
        weighted_regressors = data_regressors(design, _ALL_SAMPLES).scale_rows(sample_weights)
        self.to_sums = weighted_regressors.to_sparse(n_sums).T.tocsr()  # sums × samples
        self.weight_sums = shared_weight_sums(design, sample_weights)
        self.to_coefficients = self._solve_for_each_sum()  # terms × sums
        self.terms = design.regressors(_ALL_SAMPLES).to_sparse(design.term_count)  # samples × terms

    def __call__(self, values: Array) -> Array:
        """Return the anomalies of samples × series, as a new array."""
        coefficients = self.to_coefficients @ (self.to_sums @ values)
        anomalies = self.terms @ coefficients
        np.subtract(values, anomalies, out=anomalies)

        if self.centred:  # a base period's cycle leaves a mean behind
            anomalies -= self.sample_weights @ anomalies / self.sample_weights.sum()
        return anomalies

    @property
    def base_gains(self) -> Array:
        """The variances of prepared white noise along the cycle's terms. Empty with no base period.

        A base period's sampling error lies along those terms. The variances are the eigenvalues of
        N_base⁻¹ N_whole, for the two periods' normal matrices.
        """
        identity = np.eye(self.design.size)
        no_data = np.empty((count_data_sums(self.design), 0))

        gains = [np.empty(0)]
        for sums in split_by_label(self.design, no_data, self.weight_sums):
            if sums.base is not None:
                quotient = solve_normal(sums.base, multiply_normal(sums.whole, identity))
                gains.append(np.linalg.eigvals(quotient).real)
        return np.concatenate(gains)

    def _solve_for_each_sum(self) -> Array:
        """Return the matrix that takes the sums with the data to the coefficients to remove.

        Its rows are every label's cycle, and then every label's trend. A label's coefficients
        depend only on its own block of sums.
        """
        design = self.design
        n_sums = count_data_sums(design)
        sums_per_label = n_sums // design.label_count
        first_trend = design.size * design.label_count

        # Each column stands for a series that has one of the label's sums at 1, and the rest at 0.
        unit_sums = np.tile(np.eye(sums_per_label), (design.label_count, 1))
        matrix = np.zeros((design.term_count, n_sums))
        for label, sums in enumerate(split_by_label(design, unit_sums, self.weight_sums)):
            fit = fit_cycle_and_trend(sums, mean=np.zeros(sums_per_label), design=design)
            columns = slice(label * sums_per_label, (label + 1) * sums_per_label)
            if self.centred:
                matrix[label * design.size : (label + 1) * design.size, columns] = fit.cycle
            if design.trend is not None:
                matrix[first_trend + label, columns] = fit.slope
        return matrix
