"""Rule N (Overland and Preisendorfer 1982) and its modification by Wilks (2016).

Both compare eigenvalues with those of noise. A ``Null`` describes that noise, and gives its leading
eigenvalues over the mean of its ``rank`` non-zero ones. Throughout, ``level`` is the significance
level.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.statistics.nulls import Null

# Simulates a null: given a count, it returns draws × that many leading eigenvalues.
Draw = Callable[[Null, int], Array]


class Outcome(NamedTuple):
    """The verdict of a test on each mode. NaN marks a mode that could not be tested."""

    p_values: Array
    critical_values: Array  # on the eigenvalues' own scale
    n_significant: int  # the significant modes before the first that is not


def original_rule(
    eigenvalues: Array, total: float, null: Null, level: float, draw: Draw
) -> Outcome:
    """Test the k-th eigenvalue against the k-th of noise that has the ``total`` variance.

    This rule keeps too few modes, since the variance of real ones is counted as noise.
    """
    mean_eigenvalue = total / null.rank
    n_tested = min(len(eigenvalues), null.rank - 1)  # the last is fixed by the others and the total
    # A simulation must be asked for at least one eigenvalue, even if none is tested.
    simulated = draw(null, max(n_tested, 1)) * mean_eigenvalue
    tests = [
        _compare_with_draws(eigenvalues[mode], simulated[:, mode], level)
        for mode in range(n_tested)
    ]
    return _collect_outcome(tests, len(eigenvalues), level)


def modified_rule(
    eigenvalues: Array, total: float, nulls: Callable[[int], Null], level: float, draw: Draw | None
) -> Outcome:
    """Test each eigenvalue against the first of noise with the variance that earlier ones leave.

    ``nulls(k)`` is the noise once k modes are taken out. Without ``draw``, the Tracy–Widom law
    takes the place of simulation.
    """
    earlier_variance = np.concatenate([[0], np.cumsum(eigenvalues)[:-1]])
    return compare_in_turn(eigenvalues, total - earlier_variance, nulls, level, draw)


def compare_in_turn(
    eigenvalues: Array,
    noise_totals: Array,
    nulls: Callable[[int], Null],
    level: float,
    draw: Draw | None,
) -> Outcome:
    """Test each eigenvalue against the largest eigenvalue of its own noise.

    For the mode with k earlier ones, that noise is ``nulls(k)``, with the total variance
    ``noise_totals[k]``. Without ``draw``, the Tracy–Widom law takes the place of simulation.
    """
    tests = []
    for n_earlier, eigenvalue in enumerate(eigenvalues):
        null = nulls(n_earlier)
        if null.rank < 2:  # a lone eigenvalue always has all the variance
            break

        # The noise's total includes the eigenvalue under test, and so cannot be less than it.
        mean_eigenvalue = max(noise_totals[n_earlier], eigenvalue) / null.rank
        statistic = eigenvalue / mean_eigenvalue
        if draw is None:
            p_value, critical_value = null.tracy_widom(statistic, level)
        else:
            (simulated_largest,) = draw(null, 1).T
            p_value, critical_value = _compare_with_draws(statistic, simulated_largest, level)
        tests.append((p_value, critical_value * mean_eigenvalue))
    return _collect_outcome(tests, len(eigenvalues), level)


def check_level(level: float, draws: int | None, tails: int = 1) -> None:
    """Raise if the significance level is out of range, or too small for so few draws to resolve.

    ``draws`` is None where nothing is simulated. ``tails`` is 2 for an interval with two ends.
    """
    if not 0 < level < 0.5:
        raise InputError(f"level is the chance of a false alarm, like 0.05; it is {level}.")
    if draws is not None and draws * level < tails:
        raise InputError(f"A level of {level} needs at least {np.ceil(tails / level):.0f} draws.")


def _compare_with_draws(statistic: float, simulated: Array, level: float) -> tuple[float, float]:
    """Return the p-value, in which the data count as one more draw, and the critical value."""
    p_value = (1 + (simulated >= statistic).sum()) / (1 + len(simulated))
    return p_value, np.quantile(simulated, 1 - level)


def _collect_outcome(tests: list[tuple[float, float]], n_modes: int, level: float) -> Outcome:
    """Return the outcome for all modes, from the leading ones' p-values and critical values."""
    untested = [(np.nan, np.nan)] * (n_modes - len(tests))
    p_values, critical_values = np.array(tests + untested).T
    passes_so_far = np.logical_and.accumulate(p_values <= level)
    return Outcome(p_values, critical_values, int(passes_so_far.sum()))
