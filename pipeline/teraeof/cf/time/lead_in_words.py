"""How far the samples of one axis lead those of another that they are paired with, one by one."""

from dataclasses import replace

import numpy as np

from teraeof.cf.time.arithmetic import DAY
from teraeof.cf.time.axis import TimeAxis
from teraeof.cf.time.intervals import Step, count_in_words, of_months

_MONTH_NAMES = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def measure_lead_in_months(left: TimeAxis, right: TimeAxis) -> float:
    """Return the usual months from the middle of a left sample to that of its right partner."""
    return float(np.median(right.positions.middles - left.positions.middles))


def measure_lead_in_seconds(left: TimeAxis, right: TimeAxis) -> float:
    """Return the usual seconds from the middle of a left sample to that of its right partner.

    They are counted in the left axis's calendar.
    """
    left_times, right_times = left.intervals.middles, right.intervals.middles
    if _are_unlike(left, right):
        left_times, right_times = left.times, right.times
    months, into_month = right.require_dates().split(right_times)
    right_times = left.require_dates().month_starts(months) + into_month
    return float(np.quantile(right_times - left_times, 0.5, method="lower"))


def _are_unlike(left: TimeAxis, right: TimeAxis) -> bool:
    """Return whether days are paired with months, whose stamps then say more than middles."""
    return left.is_whole_months != right.is_whole_months


def describe_lead(left: TimeAxis, right: TimeAxis, names: tuple[str, str], lag: int = 0) -> str:
    """Return a line such as "left leads by 3 months: Sep–Nov 1980 goes with Dec 1980–Feb 1981".

    ``names`` are what to call the two. ``lag`` is in steps, and serves for axes without dates.
    """
    if not left.is_dated or not right.is_dated:
        leader = names[0] if lag > 0 else names[1]
        return f"{leader} leads by {count_in_words(abs(lag), 'step')}" if lag else "neither leads"

    if left.is_doubtful or right.is_doubtful:
        left, right = _without_guessed_years(left, right), _without_guessed_years(right, left)
    if left.is_whole_months and right.is_whole_months:
        lead = round(2 * measure_lead_in_months(left, right)) / 2
        amount = count_in_words(abs(lead), "month")
    else:
        lead = measure_lead_in_seconds(left, right)
        amount = Step(abs(lead)).describe()

    if left.is_doubtful or right.is_doubtful:
        amount = f"about {amount}"
    example = f"{describe_sample(left, 0)} goes with {describe_sample(right, 0)}"
    if not lead:
        return f"neither leads: {example}"
    return f"{names[0] if lead > 0 else names[1]} leads by {amount}: {example}"


def _without_guessed_years(axis: TimeAxis, other: TimeAxis) -> TimeAxis:
    """Return an axis with its stamps' months as its intervals, if those are guessed years.

    Beside a record of seasons, 1 January is as likely to mean January as the whole year.
    """
    if not axis.is_doubtful or not other.lengths.min() < 360 <= axis.lengths.min():
        return axis
    months = of_months(axis.month_numbers, 1, axis.require_dates())
    return replace(axis, intervals=months._replace(are_doubtful=True))


def describe_sample(axis: TimeAxis, position: int) -> str:
    """Return what a sample stands for, such as "May 1980" or "Sep–Nov 1980"; or else its time."""
    sample = axis.take([position])
    if sample.calendar is None or sample.is_doubtful or not sample.is_whole_months:
        return axis.format(position)

    starts, ends, _ = sample.intervals
    months = sample.calendar.months_of(np.concatenate([starts, ends - DAY]))
    first, last = (_MONTH_NAMES[month % 12] for month in months)
    first_year, last_year = sample.calendar.years_of(months)
    if months[0] == months[1]:
        return f"{first} {first_year}"
    if first_year == last_year:
        return f"{first}–{last} {last_year}"
    return f"{first} {first_year}–{last} {last_year}"
