"""The filter that a release before format 4 gave a record of months.

It took a period such as "1461D" for that many days divided by the record's mean step, which depends
a little on the months that the record has. New data must get the same filter as the fitted ones.
"""

from collections.abc import Callable, Sequence

import numpy as np

from teraeof.cf.time import shifting
from teraeof.cf.time.axis import TimeAxis

_PERIOD_DECIMALS = 6


def recover_periods_in_steps(
    filtered: TimeAxis, days: Sequence[float | None], find_reach: Callable[..., int]
) -> tuple[float | None, ...] | None:
    """Return the periods, in steps, of the filter that left this axis; None if it cannot be told.

    ``days`` are the periods that were asked for, and ``find_reach(*periods)`` gives the steps that
    a filter takes off each end. Those steps are put back, to find the mean step that was used.
    """
    if not filtered.step.months or filtered.runs[-1] > 0:
        return None

    def to_steps(step_days: float) -> tuple[float | None, ...]:
        return tuple(
            None if one is None else round(one / step_days, _PERIOD_DECIMALS) for one in days
        )

    nominal_reach = find_reach(*to_steps(filtered.step.days))
    for reach in (nominal_reach, nominal_reach + 1, nominal_reach - 1):
        n_steps = np.arange(-reach, filtered.size + reach)
        whole = shifting.continue_from(filtered.take([0]), n_steps, filtered)
        periods = to_steps(whole.mean_days_between_times)
        if find_reach(*periods) == reach:
            return periods
    return None
