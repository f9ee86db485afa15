"""The modified Rule N (Wilks 2016) for a fit through gaps.

A mode that is fitted to noise explains about as much of the observations' sum of squares as the
leading mode of complete noise does, since it has as many free numbers however many values are
missing. So the test uses each mode's explained sum of squares in place of its eigenvalue.
"""

from dataclasses import replace

import numpy as np

from teraeof.errors import InputError
from teraeof.methods.eof.significance import SignificanceTest
from teraeof.methods.eof.spectrum import Spectrum
from teraeof.methods.gappy.model.factors import TINY
from teraeof.methods.gappy.posterior.evidence import Evidence
from teraeof.statistics import rule_n


def rule_n_through_gaps(
    spectrum: Spectrum, evidence: Evidence, rule: SignificanceTest
) -> rule_n.Outcome:
    """Test each mode against the noise that the earlier modes leave.

    ``spectrum`` has the eigenvalues and makes the null hypotheses, and ``rule`` has the user's
    settings. ``evidence`` has, for each mode, the sum of squares that it explains beyond the
    earlier modes (``gains``), and the variance of one value that those leave (``noise``).
    The critical values are returned on the scale of the eigenvalues.
    """
    if rule.name != "modified-n" or rule.noise != "gaussian":
        raise InputError("A fit through gaps takes only rule='modified-n' with Gaussian noise.")
    explained_squares = np.array(evidence.gains)

    # Each mode's null is complete noise, of time.size samples × space.size cells. A cell's variance
    # there is its weight times its noise variance, of which ``noise_levels`` is a histogram.
    with_cell_noise = replace(spectrum, weight_levels=np.array(evidence.noise_levels))
    nulls = [
        with_cell_noise.null(n_earlier, rule.red_noise)
        for n_earlier in range(len(explained_squares))
    ]
    freedoms = [(null.time.size - 1) * null.space.size for null in nulls]  # less each cell's mean
    noise_squares = np.array(evidence.noise) * freedoms  # each null's total sum of squares

    draw = None  # without a simulator, the test uses the Tracy–Widom law
    if rule.is_simulated_for(nulls[0]):
        draw = rule.make_simulator(np.random.default_rng(rule.seed))
    outcome = rule_n.compare_in_turn(
        explained_squares, noise_squares, lambda n_earlier: nulls[n_earlier], rule.level, draw
    )

    to_eigenvalue_scale = spectrum.eigenvalues / np.maximum(explained_squares, TINY)
    return outcome._replace(critical_values=outcome.critical_values * to_eigenvalue_scale)
