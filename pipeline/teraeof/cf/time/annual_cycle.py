"""The year's harmonics over each sample's interval, and the parts of the year that a record has.

A *phase* is a time of year, from 0 to 1. A sample from the phase a to the phase b has the mean

    ∫ cos(2πkφ) dφ / (b − a) = sinc(k (b − a)) · cos(2πk (a + b) / 2)

of the k-th harmonic, and likewise for the sine. So monthly means and daily values give the same
coefficients. Phases count from noon on 1 January, which gives day d of the year the phase
(d − 1) / (days in the year).
"""

from collections.abc import Sequence

import numpy as np

from teraeof.arrays import Array
from teraeof.cf.time.arithmetic import DAY
from teraeof.cf.time.axis import TimeAxis

_NOON = DAY / 2
_LEAP_CYCLE = np.arange(12 * 2001, 12 * 2005 + 1)  # month numbers of four years, and the next one
# A cycle is interpolated across a part of the year without samples only if that is this short,
# which is a little over one month.
_LONGEST_BRIDGED_SHARE = 1 / 11
_LEAP_DAY_SLACK = 1.5 / 365  # by which a date's phase may lie outside the fitted part of the year


def compute_waves(axis: TimeAxis, n_harmonics: int, from_midnight: bool = False) -> Array:
    """Return the harmonics' means over each sample's interval: all cosines, and then all sines.

    With ``from_midnight``, the phases of instants count from the start of the year, not from noon.
    """
    middles, widths = _to_phases(axis, origin=0 if from_midnight else _NOON)
    harmonics = np.arange(1, n_harmonics + 1)
    angles = 2 * np.pi * np.outer(middles, harmonics)
    damping = np.sinc(np.outer(widths, harmonics))
    return np.hstack([damping * np.cos(angles), damping * np.sin(angles)])


def _to_phases(axis: TimeAxis, origin: float = _NOON) -> tuple[Array, Array]:
    """Return the phase at the middle of each interval, and the share of the year that it covers."""
    calendar = axis.require_dates()
    intervals = axis.intervals

    if axis.is_whole_months:
        # Each month has the same phases in every year. If leap days moved them, a few months would
        # seem to be twice as many, and to determine harmonics that they do not.
        lengths = np.diff(calendar.month_starts(_LEAP_CYCLE)).reshape(4, 12).mean(axis=0)
        month_phases = (np.cumsum(lengths) - lengths - origin) / lengths.sum()
        first = calendar.months_of(intervals.starts)
        stop = calendar.months_of(intervals.ends)
        widths = stop // 12 - first // 12 + month_phases[stop % 12] - month_phases[first % 12]
        return month_phases[first % 12] + widths / 2, widths

    times = intervals.middles - origin
    januaries = calendar.months_of(times) // 12 * 12
    new_years = calendar.month_starts(januaries)
    year_lengths = calendar.month_starts(januaries + 12) - new_years
    return (times - new_years) / year_lengths, intervals.lengths / year_lengths


def count_resolvable_harmonics(axis: TimeAxis, n_harmonics: int) -> int:
    """Return how many of the harmonics to fit: for means of months, no more than those determine.

    Three winter months determine a constant and one harmonic. Further ones would fit those means no
    better, and could take any values within the months.
    """
    if not axis.is_whole_months:
        return n_harmonics
    n_parts_of_year = np.unique(axis.months).size
    return min(n_harmonics, max(1, n_parts_of_year // 2))


def find_unseen_phases(axis: TimeAxis) -> list[list[float]]:
    """Return the first and last phase of each long part of the year in which no sample lies.

    The last phase is above 1 if the part runs over the new year.
    """
    middles, widths = _to_phases(axis)
    starts = (middles - widths / 2) % 1
    order = np.argsort(starts)
    starts = starts[order]
    ends = starts + widths[order]

    # An interval that runs over the new year covers the start of the year too.
    covered_until = np.maximum(np.maximum.accumulate(ends), ends.max() - 1)
    next_starts = np.r_[starts[1:], starts[0] + 1]
    is_unseen = next_starts - covered_until > _LONGEST_BRIDGED_SHARE
    return np.column_stack([covered_until, next_starts])[is_unseen].round(6).tolist()


def find_extrapolated(axis: TimeAxis, unseen: Sequence[Sequence[float]]) -> Array:
    """Return a mask of the samples whose middles lie in one of the unseen parts of the year."""
    middles, _ = _to_phases(axis)
    is_unseen = np.zeros(axis.size, bool)
    for first, last in unseen:
        beyond_first = (middles - first) % 1
        is_unseen |= (beyond_first > _LEAP_DAY_SLACK) & (
            beyond_first < last - first - _LEAP_DAY_SLACK
        )
    return is_unseen
