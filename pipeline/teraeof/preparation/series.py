"""The anomalies of a few series that are in memory, made as a field's are.

A series x is regressed on some functions of time, the *terms*, which make up a seasonal cycle and a
trend. With ``baseline_by``, each *label* (such as an ensemble member) has terms of its own. The
coefficients depend linearly on a few weighted sums of x, such as its sum over each month. So

    anomalies = x − D C (R x),

where R (``to_sums``) takes those sums, C (``to_coefficients``) solves the normal equations, and D
(``terms``) is the design matrix. All three are made once, and then serve any number of series.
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
        self.weight_sums = shared_weight_sums(design, sample_weights)  # the normal matrices
        self.to_coefficients = self._solve_for_each_sum()  # terms × sums
        self.terms = design.regressors(_ALL_SAMPLES).to_sparse(design.term_count)  # samples × terms

    def __call__(self, values: Array) -> Array:
        """Return the anomalies of samples × series, as a new array."""
        coefficients = self.to_coefficients @ (self.to_sums @ values)
        anomalies = self.terms @ coefficients
        np.subtract(values, anomalies, out=anomalies)

        # A cycle that is fitted to a base period leaves a mean over the whole record.
        if self.centred:
            anomalies -= self.sample_weights @ anomalies / self.sample_weights.sum()
        return anomalies

    @property
    def base_gains(self) -> Array:
        """The variances that a base period's sampling error gives to the anomalies of white noise.

        A cycle that is fitted to a base period has an error, which is subtracted from the whole
        record. For noise of unit variance, that error's variances in the directions of the cycle's
        terms are the eigenvalues of N_base⁻¹ N_whole, where N is a period's normal matrix. There is
        one for each term of each label's cycle, and none without a base period.
        """
        n_cycle_terms = self.design.size
        identity = np.eye(n_cycle_terms)
        no_data = np.empty((count_data_sums(self.design), 0))

        # ``sums.base`` and ``sums.whole`` hold one label's N for the two periods. Only those are
        # needed, so the sums with the data are given for no series at all.
        gains = [np.empty(0)]
        for sums in split_by_label(self.design, no_data, self.weight_sums):
            if sums.base is not None:
                whole_normal = multiply_normal(sums.whole, identity)  # N_whole, as a matrix
                quotient = solve_normal(sums.base, whole_normal)  # N_base⁻¹ N_whole
                gains.append(np.linalg.eigvals(quotient).real)
        return np.concatenate(gains)

    def _solve_for_each_sum(self) -> Array:
        """Return the matrix C, which takes a series' sums to the coefficients to remove.

        Its rows are every label's cycle, and then every label's trend. A label's coefficients
        depend only on its own block of sums.
        """
        design = self.design
        n_sums = count_data_sums(design)
        sums_per_label = n_sums // design.label_count
        n_cycle_terms = design.size  # for each label
        first_trend = n_cycle_terms * design.label_count

        # Each column stands for a series that has one of the label's sums at 1, and the rest at 0.
        unit_sums = np.tile(np.eye(sums_per_label), (design.label_count, 1))
        matrix = np.zeros((design.term_count, n_sums))
        for label, sums in enumerate(split_by_label(design, unit_sums, self.weight_sums)):
            # The fit's ``cycle`` is terms × series, and its ``slope`` has a value for each series.
            fit = fit_cycle_and_trend(sums, mean=np.zeros(sums_per_label), design=design)
            columns = slice(label * sums_per_label, (label + 1) * sums_per_label)
            if self.centred:
                matrix[label * n_cycle_terms : (label + 1) * n_cycle_terms, columns] = fit.cycle
            if design.trend is not None:
                matrix[first_trend + label, columns] = fit.slope
        return matrix
