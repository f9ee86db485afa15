"""Redundancy analysis: what one field's leading EOFs can explain of the whole of another.

Let A hold the left field's leading PCs, whitened into orthonormal columns. Let K = Y W Yᵀ be the
covariance between the samples of the right field Y, whose cells have the weights W. A series A u
explains the variance uᵀ(AᵀK A)u of Y. So the eigenvectors u of AᵀK A give the left series, and
its eigenvalues σ² what they explain. The right pattern is YᵀA u / σ, and its series K A u / σ.
Each row of A and Y includes its sample's factor √(weight / (n − 1)), so that their products are
covariances.

A *pairing* holds both fields at the dates that they share. The right field's *survey* is its first
pass, which finds its mean, cycle and trend. The *journal* reports progress, and keeps checkpoints.
"""

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.graph.progress import Journal
from teraeof.keywords import with_keywords
from teraeof.methods.coupled.cross_covariance import label_side, survey_side
from teraeof.methods.coupled.eof_side import (
    choose_mixing_signs,
    default_eof_count,
    fit_leading_eofs,
    label_eof_side,
    present_samples,
    sample_factors,
    sample_weights_of,
    whiten_pcs,
)
from teraeof.methods.coupled.maps import finish_side
from teraeof.methods.coupled.options import RDAOptions
from teraeof.methods.coupled.pairing import Pairing, check_same_sample_weights, side_journal
from teraeof.methods.coupled.result import RDAResult
from teraeof.methods.stages.eigenproblem import check_mode_count
from teraeof.methods.stages.first_pass import Surveyed
from teraeof.methods.stages.labels import labelled_dataset
from teraeof.methods.stages.problem import mode_count
from teraeof.operators.covariance import CovarianceOnSeries
from teraeof.options import Options, check_whole_number
from teraeof.results.new_data import projection
from teraeof.results.record import Record, mode_variables
from teraeof.solvers.golub_kahan import Pairs, count_above_product_rounding
from teraeof.solvers.subspaces import descending_eigh
from teraeof.sources.field import Field, Source


@with_keywords  # users pass each field of the options classes as a keyword
def rda(
    left: Source,
    right: Source,
    n_modes: int | None = None,
    *,
    method_options: RDAOptions,
    options: Options,
) -> RDAResult:
    """Find the series of the left field that explain the most variance of the right one.

    The left field predicts, through its leading EOFs; the right one is used whole. They are matched
    by date, as in ``mca``. It costs an ``eof`` and one more read of the left, and three or four
    passes over the right.

    Parameters
    ----------
    left, right : as the data of ``eof``
        The two fields. The options hold for both, but ``variable`` and ``weights`` may be a
        (left, right) tuple.
    n_modes : int or None, default None
        How many pairs. By default 10, or as many as there are.

    Returns
    -------
    RDAResult
        The share of the right field's variance that each pair explains, with the fields' patterns
        and series in ``left`` and ``right``.

    Examples
    --------
    >>> r = te.rda("sst.zarr", "sst.zarr", 2, n_eofs=4, lag=3, anomaly="month")
    >>> explained, three_months_on = r.variance_fraction, r.predict("sst.zarr")
    """
    pairing = Pairing.open(left, right, method_options, options)
    n_eofs = _eof_count(pairing.fields[0], n_modes, method_options.n_eofs)
    reason = f"the left field has {n_eofs} EOFs (n_eofs), and {pairing.size_text}"
    count = mode_count(n_modes, min(n_eofs, pairing.fields[1].p), reason)
    arguments = {"n_modes": n_modes, "n_eofs": n_eofs, "lag": method_options.lag}
    journal = pairing.open_journal("rda", arguments)
    pairing, left_fit, right_survey = _fit_left_and_survey_right(pairing, n_eofs, journal)

    # Multiply A by K, which reads the right field.
    operator = CovarianceOnSeries(right_survey.anomalies)  # K
    whitened = whiten_pcs(left_fit)  # A
    k_times_whitened, _ = operator.apply(whitened)
    journal.report_step("regression", residual=None)

    # Solve AᵀK A u = σ² u. Eigenvalues within the rounding error of the products are dropped.
    explained, eigenvectors = descending_eigh(whitened.T @ k_times_whitened)
    n_found = min(count, count_above_product_rounding(explained, operator.epsilon))
    check_mode_count(n_found, count, warn_if_fewer=n_modes is not None)
    singular_values = np.sqrt(explained[:n_found])
    mixing = eigenvectors[:, :n_found]  # the u, as EOFs × pairs
    mixing = mixing * choose_mixing_signs(left_fit, mixing)  # largest left loading positive
    left_series = whitened @ mixing
    right_series = k_times_whitened @ mixing / singular_values

    # One more read of the right field gives its maps. A pattern's generator is the series q for
    # which the pattern is Yᵀq: here A u / σ. RDA needs none for the left field, and stores no
    # independent series since it has no significance test.
    generators = [np.empty(0), left_series / singular_values]
    pairs = Pairs(singular_values, generators, series=[left_series, right_series])
    right_modes, _ = finish_side(operator, pairs, side=1, independent_series=np.empty(0))

    # One more read of the left field gives its covariances with the right field's series.
    unit_right_series = right_series / np.linalg.norm(right_series, axis=0)
    factors = sample_factors(right_survey.anomalies.sample_weights)
    left_maps = _left_covariances(pairing, left_fit, factors * unit_right_series, journal)

    sides = [
        label_eof_side(left_fit, mixing, whitened, left_maps),
        label_side(right_survey, right_modes, signs=np.ones(n_found)),
    ]
    strengths = mode_variables(
        singular_values=singular_values,
        variance_fraction=singular_values**2 / right_survey.anomalies.total_variance,
        correlations=(left_series * unit_right_series).sum(axis=0),
        residuals=np.full(n_found, float(left_fit.root["residuals"].max())),
    )
    converged = left_fit.converged
    record = pairing.make_record(
        "rda", labelled_dataset(strengths), sides, arguments, converged, journal
    )
    return RDAResult(record)


def _eof_count(field: Field, n_modes: int | None, n_eofs: int | None) -> int:
    """Return how many EOFs of the left field to use. Raise if they are too many for its samples."""
    default = default_eof_count(field, n_modes)
    count = check_whole_number("n_eofs", default if n_eofs is None else n_eofs)
    if count >= field.n - 1:
        raise InputError(
            f"{count} EOFs on {field.n} samples explain everything whatever the data. Lower n_eofs."
        )
    return count


def _fit_left_and_survey_right(
    pairing: Pairing, n_eofs: int, journal: Journal
) -> tuple[Pairing, Record, Surveyed]:
    """Return the pairing that was used, the left field's EOFs, and the right field's first pass.

    These may find dates at which only one field has data. Those are dropped, and both are redone.
    """
    while True:
        for side, problem in pairing.problems.items():  # a dry run may put the right field first
            journal_of_side = side_journal(journal, side, problem)
            if side == "left":
                left_fit = fit_leading_eofs(problem, n_eofs, journal_of_side)
            else:
                right_survey = survey_side(problem, n_eofs, journal_of_side)

        right_anomalies = right_survey.anomalies
        shortened = pairing.drop_unshared_dates(
            present_samples(left_fit), right_anomalies.is_present
        )
        if shortened is None:  # there was no date to drop
            check_same_sample_weights(sample_weights_of(left_fit), right_anomalies.sample_weights)
            return pairing, left_fit, right_survey
        pairing = shortened


def _left_covariances(
    pairing: Pairing, left_fit: Record, series: Array, journal: Journal
) -> list[Array]:
    """Read the left field, and return each variable's maps Xᵀ · series, for its anomalies X.

    They are covariances with series of unit variance if ``series`` (samples × pairs) are unit
    columns like A's, multiplied once more by the samples' factors.
    """
    memory_limit = pairing.options[0].memory_limit
    return projection.project_field_on_series(
        left_fit, pairing.fields[0], series, journal.tracker, memory_limit
    )
