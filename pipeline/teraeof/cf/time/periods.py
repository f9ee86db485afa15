"""Calendar periods, such as days, months and winters, and which of them a record covers fully.

Periods are measured in *ticks*. For a rule in months, quarters or years, these are months since
January of the year 0. For any other rule, they are seconds since 1970. A *season* is a list of the
months to keep, from 1 to 12; it is empty if all are kept. A rule's *anchor* is the suffix of its
pandas name, such as the DEC of "QS-DEC". A *hole* is a stretch of an axis whose steps are absent.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.cf.time.arithmetic import DAY
from teraeof.cf.time.axis import LONGEST_UNBROKEN_STEP, Leads, TimeAxis
from teraeof.cf.time.intervals import Intervals
from teraeof.cf.time.reading import make_axis
from teraeof.errors import InputError

_WEEK = 7 * DAY
_MEAN_MONTH = 30.44 * DAY
# Absent dates are sought this many mean periods beyond a record, since a month may exceed the mean.
_MARGIN_FACTOR = 1.1
# An axis is regular if at least this share of its intervals are whole numbers of steps,
_MIN_REGULAR_SHARE = 0.9
_WHOLE_STEP_TOLERANCE = 0.1  # to within this share of a step.
_SECONDS_PER_UNIT = {"s": 1, "min": 60, "h": 3600, "H": 3600, "D": DAY, "d": DAY}
_MONTHS_PER_UNIT = {"M": 1, "Q": 3, "Y": 12}
_MONTH_NAMES = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_DAY_NAMES = ("THU", "FRI", "SAT", "SUN", "MON", "TUE", "WED")  # from 1 January 1970
_ANCHORS = {"W": _DAY_NAMES, "Q": _MONTH_NAMES, "Y": _MONTH_NAMES}  # by a unit's first letter
_RULE = re.compile(
    r"(?P<count>[1-9]\d{0,5})?(?P<unit>s|min|[hHdDW]|[MQY][SE])(?:-(?P<anchor>[A-Z]{3}))?"
)


@dataclass(frozen=True)
class PeriodRule:
    """How time is cut into periods of ``length`` ticks.

    The first period begins at the last tick t, up to the first date, for which t − ``phase`` is a
    multiple of ``cycle``. The others follow without gaps. For example, "QS-DEC" has a length and a
    cycle of 3 months and a phase of 11, since December is month 11 when January is 0. "5D" has a
    length of 5 days and a cycle of 1 day, so it begins at the midnight before the first date.
    """

    length: int
    in_months: bool  # whether the ticks are months, and not seconds
    cycle: int
    phase: int
    ends: bool  # whether a period is labelled by its last day instead of its first

    @property
    def days(self) -> float:
        """The mean length of a period in days."""
        return (self.length * _MEAN_MONTH if self.in_months else self.length) / DAY


def parse_rule(text: object, season: Sequence[int] = ()) -> PeriodRule:
    """Return the rule that a pandas frequency, such as "5D" or "QS-DEC", stands for.

    A rule in months without an anchor is placed so that it does not cut the season.
    """
    match = _RULE.fullmatch(text.strip()) if isinstance(text, str) else None
    if match is None:
        raise _unknown_rule_error(text)
    count = int(match["count"] or 1)  # the 10 of "10YS"
    unit = match["unit"]  # for months and longer, it ends in S or E: labelled by start or by end
    anchor = match["anchor"]
    is_labelled_by_end = unit == "W" or unit.endswith("E")
    if anchor is not None and anchor not in _ANCHORS.get(unit[0], ()):
        raise _unknown_rule_error(text)
    if is_labelled_by_end and count > 1:  # _find_origin can place these only if one cycle long
        raise _unknown_rule_error(text)

    if unit == "W":
        phase = (_DAY_NAMES.index(anchor or "SUN") + 1) * DAY  # the anchor is a week's last day
        return PeriodRule(length=_WEEK, in_months=False, cycle=_WEEK, phase=phase, ends=True)
    if unit in _SECONDS_PER_UNIT:
        length = count * _SECONDS_PER_UNIT[unit]
        return PeriodRule(length=length, in_months=False, cycle=DAY, phase=0, ends=False)

    cycle = _MONTHS_PER_UNIT[unit[0]]
    length = count * cycle
    if anchor is None:
        cycle, phase = _align_with_season(length, cycle, season)
    elif is_labelled_by_end:
        phase = _MONTH_NAMES.index(anchor) + 1  # the anchor is a period's last month
    else:
        phase = _MONTH_NAMES.index(anchor)
    return PeriodRule(
        length=length, in_months=True, cycle=cycle, phase=phase, ends=is_labelled_by_end
    )


def _unknown_rule_error(text: object) -> InputError:
    """Return the error for a ``resample`` option that cannot be read."""
    return InputError(
        f"resample={text!r} names no period. Write it like '6h', '1D', '5D', 'W', '1MS' "
        "(months), 'QS-DEC' (seasons), 'YS' or '10YS' (years)."
    )


def _align_with_season(length: int, cycle: int, season: Sequence[int]) -> tuple[int, int]:
    """Return the cycle and phase for periods of ``length`` months that have no anchor.

    ``cycle`` is the number of months in the rule's unit: 1, 3 or 12. The periods of a rule such as
    "3MS" begin with the season's first month. Quarters and years do so only if they would otherwise
    cut the season, as calendar years cut a winter. A season in several pieces is ignored.
    """
    # A month begins the season if the month before it, (month − 2) % 12 + 1, is not in the season.
    first_months = [month for month in season if (month - 2) % 12 + 1 not in season]
    if len(first_months) != 1 or length == 1:
        return cycle, 0

    season_phase = first_months[0] - 1
    if cycle == 1:
        # The calendar months in which such periods begin, in any year, lie gcd(length, 12) apart.
        return math.gcd(length, 12), season_phase

    # With the phase 0, periods that count from a January begin every ``length`` months, and at most
    # once a year. The season is cut if one begins in any of its months but the first.
    spacing = math.gcd(length, 12)
    later_months = [month for month in season if month not in first_months]
    is_cut = any((month - 1) % spacing == 0 for month in later_months)
    # The cycle is the whole spacing, or a record that begins within the season could still cut it.
    return spacing, season_phase if is_cut else 0


class Periods(NamedTuple):
    """The periods that have samples, in order. Each field has one entry for each."""

    axis: TimeAxis  # with pandas's labels, and intervals that leave out months outside the season
    sizes: Array  # the number of samples
    is_complete: Array  # whether it has every sample that the selection would keep
    month_counts: Array  # the number of months with samples; 0 unless the rule is in months


def group_into_periods(
    axis: TimeAxis,
    rule: PeriodRule,
    source: TimeAxis,
    is_selected: Callable[[TimeAxis], Array],
    season: Sequence[int],
    earlier: TimeAxis | None,
) -> Periods:
    """Group samples into the periods of a rule, by their dates.

    Parameters
    ----------
    axis
        The selected samples, in ascending order.
    rule
        How time is cut into periods.
    source
        The time axis from which they were selected.
    is_selected
        The selection: it returns a mask of the samples that it would keep. A period is incomplete
        if ``source`` lacks a step in it that would have been kept.
    season
        The months that were selected.
    earlier
        An earlier set of periods to keep in step with. If it is None, the periods count from the
        first date.
    """
    origin = _find_origin(axis, rule, earlier)
    ticks = _to_ticks(axis, rule)
    period_of_sample = (ticks - origin) // rule.length
    period_numbers, sizes = np.unique(period_of_sample, return_counts=True)
    starts = origin + period_numbers * rule.length
    ends = starts + rule.length

    is_complete = np.full(len(period_numbers), source.size > 1)  # else no step tells what is absent
    for missed in _find_missed_samples(source, rule, is_selected, season):
        is_complete &= ~np.isin(period_numbers, (_to_ticks(missed, rule) - origin) // rule.length)

    month_counts = np.zeros_like(sizes)
    if rule.in_months:
        is_new_month = np.r_[True, np.diff(ticks) > 0]
        _, month_counts = np.unique(period_of_sample[is_new_month], return_counts=True)

    calendar = axis.require_dates()
    edges = np.array([starts, ends])
    starts, ends = calendar.month_starts(edges) if rule.in_months else edges.astype(float)
    stamps = ends - DAY if rule.ends else starts

    # With a season, a period's interval covers only the months from its first sample to its last.
    if rule.in_months and season:
        stops = np.cumsum(sizes)
        first_months = calendar.months_of(axis.intervals.starts[stops - sizes])
        last_moments = np.maximum(axis.intervals.ends - 1, axis.intervals.starts)[stops - 1]
        starts = np.maximum(starts, calendar.month_starts(first_months))
        ends = np.minimum(ends, calendar.month_starts(calendar.months_of(last_moments) + 1))

    means = make_axis(axis, stamps, Intervals(starts, ends))
    return Periods(means, sizes, is_complete, month_counts)


def carry_leads(means: TimeAxis, axis: TimeAxis, boundaries: Array) -> TimeAxis:
    """Return the axis of means over starts, with the times that each lead's mean is valid for.

    ``boundaries`` lie between the runs of ``axis`` that are averaged. If that axis has only one
    lead, it was grouped by its valid times, and ``means`` has those already.
    """
    if axis.leads is None:
        return means
    numbers = axis.leads.numbers
    firsts = numbers[..., boundaries[:-1]]
    valid = axis.leads.valid.take(firsts.values.ravel())
    last = axis.leads.valid.take(numbers[..., boundaries[1:] - 1].values.ravel())

    valid = replace(valid, intervals=Intervals(valid.intervals.starts, last.intervals.ends))
    renumbered = firsts.copy(data=np.arange(firsts.size).reshape(firsts.shape))
    return replace(means, leads=Leads(renumbered, valid))


def _find_origin(axis: TimeAxis, rule: PeriodRule, earlier: TimeAxis | None) -> int:
    """Return the tick at which period 0 begins, in step with any earlier set of periods.

    A period that is labelled by its end is always one cycle long, so its phase alone places it.
    """
    if earlier is None or earlier.calendar is None or rule.ends:
        first = int(_to_ticks(axis, rule)[0])
    elif rule.in_months:
        return int(earlier.calendar.months_of(earlier.stamps[:1])[0])
    else:
        return round(earlier.stamps[0])
    return first - (first - rule.phase) % rule.cycle


def _to_ticks(axis: TimeAxis, rule: PeriodRule) -> Array:
    """Return the samples' dates in the rule's ticks: month numbers or seconds."""
    if rule.in_months:
        return axis.month_numbers
    return np.round(axis.dates).astype(np.int64)


def _find_missed_samples(
    source: TimeAxis,
    rule: PeriodRule,
    is_selected: Callable[[TimeAxis], Array],
    season: Sequence[int],
) -> list[TimeAxis]:
    """Return the samples that make their periods incomplete, as a list of non-empty axes.

    They are those that would have been selected but are absent from the source. For a rule in
    seconds, they also include every sample outside the season: a week that the season cuts is
    incomplete.
    """
    if source.size < 2:
        return []
    absent = _find_absent_samples(source, margin=_MARGIN_FACTOR * rule.days / source.step.days)

    missed = [absent.take(is_selected(absent))]
    if season and not rule.in_months:
        missed += [axis.take(~np.isin(axis.months, season)) for axis in (absent, source)]
    return [axis for axis in missed if axis.size]


def _find_absent_samples(source: TimeAxis, margin: float) -> TimeAxis:
    """Return the samples that an axis lacks: in its holes, and for ``margin`` steps on each side.

    On an irregular axis no hole can be known, and only one sample beyond each end is returned.
    """
    source = source.take(source.order)
    n_steps = np.diff(source.elapsed_steps)
    is_whole_number = np.abs(n_steps - n_steps.round()) < _WHOLE_STEP_TOLERANCE
    is_regular = np.mean(is_whole_number) >= _MIN_REGULAR_SHARE

    # Each absent sample is so many steps from a present one, which is its neighbour.
    beyond = np.arange(1, int(margin) + 2 if is_regular else 2)
    steps_by_neighbour = [(0, -beyond), (source.size - 1, beyond)]
    if is_regular:
        for position in np.flatnonzero(n_steps > LONGEST_UNBROKEN_STEP).tolist():
            steps_by_neighbour.append((position, np.arange(1, round(n_steps[position]))))
    steps = np.concatenate([steps for _, steps in steps_by_neighbour])
    neighbours = source.take(
        np.concatenate([np.full(len(steps), position) for position, steps in steps_by_neighbour])
    )

    # Dekads and half months vary in length, so the next after the last may be a longer step on.
    unbroken_steps = n_steps[n_steps <= LONGEST_UNBROKEN_STEP]
    slack = (unbroken_steps.max(initial=1) - 1) * source.step.size if source.step.days > 1 else 0

    def move(times: Array) -> Array:
        if source.step.months:
            return source.require_dates().add_months(times, steps * source.step.months)
        return times + np.round(steps * source.step.size + np.sign(steps) * slack)

    # The labels stay those of the neighbours, since nothing here looks at them.
    starts, ends, are_doubtful = neighbours.intervals
    return replace(
        neighbours,
        stamps=move(neighbours.stamps),
        times=move(neighbours.times),
        intervals=Intervals(move(starts), move(ends), are_doubtful),
    )
