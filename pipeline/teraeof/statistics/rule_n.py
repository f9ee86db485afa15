"""Rule N (Overland and Preisendorfer 1982) and its modification by Wilks (2016)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.statistics.nulls import Null

Draw = Callable[[Null, int], Array]  # draws × that many leading eigenvalues


class Outcome(NamedTuple):
    """``critical_values`` are on the eigenvalues' own scale. NaN marks a mode with no test."""

    p_values: Array
    critical_values: Array
    passing: int


def _simulated(statistic: float, sample: Array, level: float) -> tuple[float, float]:
    return (1 + (sample >= statistic).sum()) / (1 + len(sample)), np.quantile(sample, 1 - level)


def _outcome(tests: list[tuple[float, float]], count: int, level: float) -> Outcome:
    p_values, critical = np.array(tests + [(np.nan, np.nan)] * (count - len(tests))).T
    return Outcome(p_values, critical, int(np.cumprod(p_values <= level).sum()))


def original(eigenvalues: Array, total: float, null: Null, level: float, draw: Draw) -> Outcome:
    """Each eigenvalue against the same rank of noise with all the variance. It keeps too few."""
    unit, count = total / null.rank, min(len(eigenvalues), null.rank - 1)
    sample = draw(null, max(count, 1)) * unit
    tests = [_simulated(eigenvalues[k], sample[:, k], level) for k in range(count)]
    return _outcome(tests, len(eigenvalues), level)


def modified(
    eigenvalues: Array, total: float, nulls: Callable[[int], Null], level: float, draw: Draw | None
) -> Outcome:
    """Each eigenvalue against the first of noise with the variance that the earlier ones leave.

    ``nulls(k)`` is the noise once k modes are taken out. Without ``draw``, Tracy–Widom is used.
    """
    left = total - np.r_[0, np.cumsum(eigenvalues)[:-1]]
    return compare_in_turn(eigenvalues, left, nulls, level, draw)


def compare_in_turn(
    eigenvalues: Array, left: Array, nulls: Callable[[int], Null], level: float, draw: Draw | None
) -> Outcome:
    """The same, given the noise's total variance for each test."""
    tests = []
    for taken, value in enumerate(eigenvalues):
        null = nulls(taken)
        if null.rank < 2:
            break
        unit = max(left[taken], value) / null.rank
        if draw is None:
            p_value, critical = null.tracy_widom(value / unit, level)
        else:
            p_value, critical = _simulated(value / unit, draw(null, 1)[:, 0], level)
        tests.append((p_value, critical * unit))
    return _outcome(tests, len(eigenvalues), level)


def check_level(level: float, draws: int | None, tails: int = 1) -> None:
    if not 0 < level < 0.5:
        raise InputError(f"level is the chance of a false alarm, like 0.05; it is {level}.")
    if draws is not None and draws * level < tails:
        raise InputError(f"A level of {level} needs at least {np.ceil(tails / level):.0f} draws.")
