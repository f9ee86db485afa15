"""The modified Rule N for a fit through gaps.

A mode that is fitted to noise explains about as much of the observations' sum of squares as the
leading mode of complete noise does, since it has as many free numbers however many values are
missing. So that sum takes the eigenvalue's place.
"""

from dataclasses import replace

import numpy as np

from teraeof.errors import InputError
from teraeof.methods.eof.significance import RuleN
from teraeof.methods.eof.spectrum import Spectrum
from teraeof.methods.gappy.posterior.evidence import Evidence
from teraeof.statistics import rule_n


def judge_gappy(spectrum: Spectrum, evidence: Evidence, rule: RuleN) -> rule_n.Outcome:
    if rule.name != "modified-n" or rule.noise != "gaussian":
        raise InputError("A fit through gaps takes only rule='modified-n' with Gaussian noise.")
    gains, rng = np.array(evidence.gains), np.random.default_rng(rule.seed)
    seen = replace(spectrum, weight_levels=np.array(evidence.noise_levels))
    nulls = [seen.null(taken, rule.red_noise) for taken in range(len(gains))]
    left = np.array(evidence.noise) * [(one.time.size - 1) * one.space.size for one in nulls]
    draw = rule.drawing(rng) if rule.simulates(nulls[0]) else None
    found = rule_n.in_turn(gains, left, nulls.__getitem__, rule.level, draw)
    as_variance = spectrum.eigenvalues / np.maximum(gains, 1e-300)
    return found._replace(critical_values=found.critical_values * as_variance)
