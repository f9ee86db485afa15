"""Predicting one field from the other: which new samples predict, and for which dates.

The *predictor* is the field that is given, and the *target* the one that is predicted. A *record*
holds the labelled arrays of one of them, whose fitted samples are paired one by one with the
other's.
"""

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import shifting
from teraeof.cf.time.axis import TimeAxis
from teraeof.errors import InputError, warn
from teraeof.options import Options
from teraeof.results.fitted import FittedField
from teraeof.results.new_data.dating import date_seasons_as_fitted
from teraeof.results.new_data.later_dates import relabel_as_targets
from teraeof.results.new_data.matching import has_multi_month_means, open_matching_field
from teraeof.results.record import Record
from teraeof.sources.field import Field, Source
from teraeof.sources.parsing import parse_season


class Predictor(FittedField):
    """One field of a pair, whose ``project`` keeps to its season and gives the target's dates."""

    def __init__(self, record: Record, target: Record, shift: float) -> None:
        """``shift`` is how much later the target is, and is needed only on axes without dates."""
        super().__init__(record)
        self._target = target
        self._shift = shift

    def _open_and_project(
        self, data: Source | Field, user_options: Options, baseline: str, regrid: bool
    ) -> xr.DataArray:
        """Return the PCs of those new samples that predict, labelled with what they predict."""
        field = open_matching_field(self._record, data, user_options, regrid, baseline)
        has_own_season = (user_options.select or {}).get("season") is not None
        if not has_own_season and field.time.is_dated:
            field = self._keep_to_seasons(field)

        pcs = super()._open_and_project(field, user_options, baseline, regrid)
        return relabel_as_targets(pcs, field.time, self._find_targets(field.time))

    def _find_targets(self, time: TimeAxis) -> TimeAxis:
        """Return the samples that some samples of the predictor predict."""
        if not time.is_dated or not self._target.time.is_dated:
            return shifting.move_numbers(time, self._shift)
        return shifting.find_targets(
            time.by_lead_and_start,
            self._record.time.by_lead_and_start,
            self._target.time.by_lead_and_start,
        )

    def _keep_to_seasons(self, field: Field) -> Field:
        """Return the samples that lie in the predictor's season, and predict the target's."""
        is_kept = _in_fitted_season(field.time, self._record)
        if is_kept.any() and field.time.leads is None:
            targets = self._find_targets(field.time.take(is_kept))
            is_kept[is_kept] = _in_fitted_season(targets, self._target)
        if is_kept.all():
            return field

        fitted = self._record.time
        months = ",".join(map(str, np.unique(fitted.months)))
        if not is_kept.any() or field.time.leads is not None:
            problem = "several leads" if is_kept.any() else f"no such date ({field.time.span})"
            raise InputError(
                f"The fit predicts from the months {months}, and these data have {problem}. Pass "
                "one record of those months, or name others with select={'season': ...}."
            )
        if fitted.is_doubtful and not field.time.is_doubtful:
            warn(
                f"The fitted data had only stamps in the months {months}, so only those months "
                "predict. If they were means of seasons, pass the same means."
            )
        field = field.isel({field.time.dim: np.flatnonzero(is_kept)})
        return field.with_time(date_seasons_as_fitted(self._record, field.parts[0]).time)


def _in_fitted_season(time: TimeAxis, record: Record) -> Array:
    """Return which samples lie in the season of a fitted field. All do, if it had none."""
    time = time.by_lead_and_start
    fitted = record.time.by_lead_and_start
    selected_season = (record.fit_options.select or {}).get("season")
    if not fitted.is_dated:
        return np.ones(time.size, bool)
    if fitted.skips_a_season:
        return time.match_months(np.unique(fitted.months)) > 0
    if selected_season is not None and not has_multi_month_means(record.fit_options):
        return time.match_months(parse_season(selected_season)) > 0
    return np.ones(time.size, bool)
