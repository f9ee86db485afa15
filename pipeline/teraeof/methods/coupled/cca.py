"""Canonical correlation analysis on two fields' leading EOFs (Barnett and Preisendorfer 1987).

Let A and B hold the left and right field's leading PCs, whitened into orthonormal columns. With
the SVD AᵀB = U S Vᵀ, the canonical series are A U and B V, and S holds their correlations.
The leading columns of U and V are the *mixings*. Every list holds the left field's entry first.

A *pairing* holds both fields at the dates that they share. A *fit* is the labelled arrays of one
field's EOF analysis. The *journal* reports progress, and keeps any checkpoint.
"""

import numpy as np

from teraeof.errors import InputError
from teraeof.graph.progress import Journal
from teraeof.keywords import with_keywords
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
from teraeof.methods.coupled.options import CCAOptions
from teraeof.methods.coupled.pairing import SIDES, Pairing, check_same_sample_weights, side_journal
from teraeof.methods.coupled.result import CCAResult
from teraeof.methods.stages.labels import labelled_dataset
from teraeof.methods.stages.problem import mode_count
from teraeof.options import Options, check_whole_number
from teraeof.results.new_data import projection
from teraeof.results.record import Record, mode_variables
from teraeof.sources.field import Source

_DEFAULT_PAIRS = 10


@with_keywords  # users pass each field of the options classes as a keyword
def cca(
    left: Source,
    right: Source,
    n_modes: int | None = None,
    *,
    method_options: CCAOptions,
    options: Options,
) -> CCAResult:
    """Find the most correlated combinations of two fields' leading PCs.

    The fields are matched by date, as in ``mca``. It costs one ``eof`` of each, and one more read
    for the maps of its correlation with the other field's series.

    Parameters
    ----------
    left, right : as the data of ``eof``
        The two fields. The options hold for both, but ``variable`` and ``weights`` may be a
        (left, right) tuple.
    n_modes : int or None, default None
        How many pairs. By default 10, or as many as there are.

    Returns
    -------
    CCAResult
        Each pair's correlation, with the fields' patterns and series in ``left`` and ``right``.

    Examples
    --------
    >>> c = te.cca("sst.zarr", "sst.zarr", 2, n_eofs=4, lag=3, anomaly="month")
    >>> three_months_on = c.predict("sst.zarr")
    """
    pairing = Pairing.open(left, right, method_options, options)
    eof_counts = _eof_counts(pairing, n_modes, method_options.n_eofs)
    arguments = {"n_modes": n_modes, "n_eofs": eof_counts, "lag": method_options.lag}
    journal = pairing.open_journal("cca", arguments)
    pairing, fits = _fit_both(pairing, eof_counts, journal)

    whitened = [whiten_pcs(fit) for fit in fits]  # A and B
    svd = np.linalg.svd(whitened[0].T @ whitened[1], full_matrices=False)
    count = min(n_modes or _DEFAULT_PAIRS, len(svd.S))
    # Both series of a pair take the sign that makes the left pattern's largest loading positive.
    signs = choose_mixing_signs(fits[0], svd.U[:, :count])
    mixings = [svd.U[:, :count] * signs, svd.Vh.T[:, :count] * signs]

    # One more read of each field gives its covariances with the other field's series. Those
    # hold each sample's factor √(weight / (n − 1)) once already, and a covariance needs it twice.
    factors = sample_factors(sample_weights_of(fits[0]))
    sides = []
    for side, problem in enumerate(pairing.problems.values()):
        other_side = 1 - side
        other_series = factors * (whitened[other_side] @ mixings[other_side])
        heterogeneous_maps = projection.project_field_on_series(
            fits[side], problem.field, other_series, journal.tracker, problem.options.memory_limit
        )
        sides.append(label_eof_side(fits[side], mixings[side], whitened[side], heterogeneous_maps))

    # The pairs are as exact as the EOFs that they are made of.
    worst_residual = max(float(fit.root["residuals"].max()) for fit in fits)
    converged = all(fit.converged for fit in fits)
    strengths = mode_variables(correlations=svd.S[:count], residuals=np.full(count, worst_residual))
    record = pairing.make_record(
        "cca", labelled_dataset(strengths), sides, arguments, converged, journal
    )
    return CCAResult(record)


def _eof_counts(
    pairing: Pairing, n_modes: int | None, n_eofs: int | tuple[int, int] | None
) -> list[int]:
    """Return how many EOFs of each field to use.

    Raise if they are too many for the samples, or too few for the pairs that were asked for.
    """
    counts = [default_eof_count(field, n_modes) for field in pairing.fields]
    if n_eofs is not None:
        counts = [check_whole_number("n_eofs", count) for count in np.broadcast_to(n_eofs, 2)]

    n = pairing.fields[0].n
    if sum(counts) >= n:
        raise InputError(
            f"{sum(counts)} EOFs on {n} samples give perfect correlations "
            "whatever the data. Lower n_eofs."
        )

    # This call is made only for its refusal of too many pairs.
    mode_count(n_modes, min(counts), f"each field has {min(counts)} EOFs or more (n_eofs)")
    return counts


def _fit_both(
    pairing: Pairing, eof_counts: list[int], journal: Journal
) -> tuple[Pairing, list[Record]]:
    """Fit both fields' EOFs, and return the pairing that was used and the two fits.

    A fit may find dates at which only one field has data. Those are dropped, and both fields are
    fitted again.
    """
    while True:
        fits = []
        for side, problem in pairing.problems.items():
            n_eofs = eof_counts[SIDES.index(side)]
            fits.append(fit_leading_eofs(problem, n_eofs, side_journal(journal, side, problem)))

        left, right = fits
        shortened = pairing.drop_unshared_dates(present_samples(left), present_samples(right))
        if shortened is None:  # there was no date to drop
            check_same_sample_weights(sample_weights_of(left), sample_weights_of(right))
            return pairing, fits
        pairing = shortened
