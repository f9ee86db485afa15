"""The terms: those functions of time that are regressed out of every cell.

They make up a seasonal cycle, a daily cycle and a linear trend. The seasonal cycle has a mean for
each *group* of dates (a month, or a day of the year), or else a constant and the year's first few
harmonics. With ``baseline_by``, each *label* along a dimension of the samples, such as an ensemble
member, has cycles and a trend of its own. A ``Design`` holds the terms' values at given samples.

The samples may have several dimensions, such as member × time. ``field.samples`` is an array over
all of them, with their coordinates, and ``field.time`` is the time axis alone. Each term is a mean
over the sample's interval, so monthly means and daily values share their harmonics and trend.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import annual_cycle, restamping
from teraeof.cf.time.axis import TimeAxis
from teraeof.cf.time.labels import OWN_COORDINATES
from teraeof.errors import InputError, unknown_name_error, warn
from teraeof.options import FORMAT_2, FORMAT_4, Options
from teraeof.preparation.design import Design
from teraeof.sources import parsing
from teraeof.sources.field import Field

# Lengths of a time step, in days.
ANNUAL_STEP = 330  # steps this long or longer show no seasonal cycle
_MONTHLY = 28  # steps this long or longer show nothing within a month
_SUBDAILY = 0.75  # steps shorter than this show a daily cycle

_GROUPED_CYCLES = ("month", "dayofyear")  # the values of ``anomaly`` that have a mean by group
_NO_CYCLE = ("mean", None)  # the values of ``anomaly`` that remove no seasonal cycle
_KEEP_TO_SEASON = (
    "Leave those dates out with select={'season': ...} (--season), or fit on a period that has "
    "them. For an index of all seasons, remove the climatology first and fit with anomaly='mean'."
)
_MAX_TIMES_OF_DAY = 288  # every five minutes

# Resampled periods that repeat every year begin on as many days of the year as there are periods in
# a year. They count as drifting if they begin on more than this multiple of that number.
_MAX_DAYS_PER_PERIOD = 1.2


@dataclass(frozen=True)
class Terms:
    """What to remove. It is stored with a result, so that the same is removed from new dates."""

    anomaly: str | None  # "mean", "month", "dayofyear" or "harmonic"; None leaves the mean in
    detrend: bool
    harmonics: int  # how many, if ``anomaly`` is "harmonic"
    origin: float  # the time at which the trend is zero
    groups: list[int]  # the months or days of the year that have a mean
    dated: bool  # whether the time axis held dates, and not plain numbers

    # Fields marked FORMAT_2 belong to version 2 of the stored format, and are stored only if set.

    # The minutes of the day that have a mean, if a daily cycle is removed.
    minutes: list[int] | None = field(default=None, metadata=FORMAT_2)
    # The coordinate that ``baseline_by`` named, and its values as text.
    by: str | None = field(default=None, metadata=FORMAT_2)
    labels: list[str] | None = field(default=None, metadata=FORMAT_2)

    # Whether the terms are means over the samples' intervals. Before format 4 they were values at
    # the stamps, which is the same for a plain cycle of months or days.
    over_intervals: bool = field(default=False, metadata=FORMAT_4)
    # The parts of the year that the harmonics have not seen, each from and to a share of the year.
    unseen: list[list[float]] | None = field(default=None, metadata=FORMAT_4)

    @property
    def is_seasonal(self) -> bool:
        """Whether a seasonal cycle is removed."""
        return self.anomaly not in _NO_CYCLE

    @property
    def uses_time(self) -> bool:
        """Whether what is removed depends on a sample's date."""
        return self.is_seasonal or self.detrend or bool(self.minutes)

    @property
    def size(self) -> int:
        """The number of terms in one label's seasonal and daily cycles."""
        size = self._n_constant_terms
        if self.anomaly == "harmonic":
            size += 2 * self.harmonics  # a cosine and a sine for each
        if self.minutes:
            size += len(self.minutes) - 1  # the first time of day is in the constant
        return size

    @property
    def n_coefficients(self) -> int:
        """How many numbers are fitted to each cell, for all labels together."""
        per_label = self.size + 1 if self.detrend else self.size
        return per_label * self._n_labels

    @property
    def _n_constant_terms(self) -> int:
        """The number of terms that add up to the constant 1: the groups, or a single constant."""
        return max(1, len(self.groups))

    @property
    def _n_labels(self) -> int:
        """The number of labels. Without ``baseline_by``, all samples share one."""
        return len(self.labels) if self.labels else 1

    def design(
        self, samples: xr.DataArray, time: TimeAxis, fitted_time: TimeAxis | None = None
    ) -> Design:
        """Return the terms' values at some samples. Raise if the terms do not cover them.

        ``fitted_time`` matters only if the terms were fitted at its stamps, and not over intervals.
        """
        if self.uses_time and time.is_dated != self.dated:
            raise InputError(
                f"The seasonal cycle or trend was fitted to {'dates' if self.dated else 'numbers'}"
                f", which the axis {time.name} does not hold. Give it the same kind of labels."
            )

        design = Design(
            labels=self._label_numbers(samples),
            label_count=self._n_labels,
            size=self.size,
            constant=self._n_constant_terms,
        )
        if not self.uses_time:
            return design

        time = time.by_sample(samples.sizes)
        if self.anomaly in _GROUPED_CYCLES:
            filed = time if self.over_intervals else restamping.file_by_times(time)
            design = replace(design, groups=self._group_numbers(filed))
        if self.unseen:
            _check_within_fitted_season(time, self.unseen)

        moved = time if self.over_intervals else restamping.to_instants(time, fitted_time)
        if self.anomaly == "harmonic":
            waves = annual_cycle.compute_waves(moved, self.harmonics, not self.over_intervals)
            design = replace(design, waves=waves)
        if self.minutes:
            design = replace(design, times_of_day=_time_of_day_numbers(moved, self.minutes))
        if self.detrend:
            design = replace(design, trend=moved.elapsed - self.origin)
        return design

    def _group_numbers(self, time: TimeAxis) -> Array:
        """Return the position of each sample's month or day in ``groups``. Raise if it has none."""
        if self.anomaly == "month":
            matches = time.match_months(self.groups)
            groups = np.where(matches > 0, matches, time.months)
        elif 366 in self.groups:
            groups = time.days_of_year
        else:  # a leap year's last day counts as the day before
            groups = np.minimum(time.days_of_year, 365)

        unseen = np.setdiff1d(groups, self.groups)
        if unseen.size:
            raise InputError(
                f"The climatology has no {self.anomaly} {unseen[0]}, since the fitted period had "
                f"none. {_KEEP_TO_SEASON}"
            )
        return np.searchsorted(self.groups, groups).astype(np.int16)

    def _label_numbers(self, samples: xr.DataArray) -> Array:
        """Return the position of each sample's label in ``labels``. Raise if it has none."""
        if not self.by:
            return np.zeros(samples.size, np.int16)
        if self.by not in (*samples.coords, *samples.dims):
            raise InputError(
                f"The baseline was fitted for each {self.by}, and these data do not say which they "
                f"are. Say so with data.expand_dims({self.by}=[label])."
            )

        positions = {label: position for position, label in enumerate(self.labels or ())}
        coordinate = samples[self.by]
        numbers = []
        for label in map(str, coordinate.values.flat):
            if label not in positions:
                raise unknown_name_error(f"{self.by} for the fitted baseline", label, positions)
            numbers.append(positions[label])

        # Broadcast the coordinate's numbers over all the samples' dimensions.
        along_coordinate = np.array(numbers, np.int32).reshape(coordinate.shape)
        return xr.Variable(coordinate.dims, along_coordinate).set_dims(samples.sizes).values.ravel()


def _check_within_fitted_season(time: TimeAxis, unseen: list[list[float]]) -> None:
    """Raise if a sample lies in a part of the year that the harmonics were not fitted to."""
    is_extrapolated = annual_cycle.find_extrapolated(time, unseen)
    if is_extrapolated.any():
        raise InputError(
            "The annual harmonics were fitted to a part of the year, and could take any values at "
            f"other times, such as {time.format(int(is_extrapolated.argmax()))}. {_KEEP_TO_SEASON}"
        )


def _time_of_day_numbers(time: TimeAxis, known_minutes: list[int]) -> Array:
    """Return the position of each time of day among the known ones. Raise if it has none."""
    minutes = time.minutes_of_day
    # The fitted data may have had these stamps without their bounds, and so have been instants.
    if (
        not np.isin(minutes, known_minutes).all()
        and np.isin(time.stamped_minutes, known_minutes).all()
    ):
        minutes = time.stamped_minutes
    unseen = np.setdiff1d(minutes, known_minutes)
    if unseen.size:
        hour, minute = divmod(unseen[0], 60)
        raise InputError(
            f"The daily cycle has no {hour:02d}:{minute:02d}, since the "
            "fitted period had none. Leave those times out, or fit on a period that has them."
        )
    return np.searchsorted(known_minutes, minutes).astype(np.int16)


def choose_terms(field: Field, options: Options, at_stamps: bool = False) -> tuple[Terms, Design]:
    """Return the terms that the options ask for, and their values at the field's samples.

    ``at_stamps`` fits them as releases before format 4 did, to continue their work.
    """
    time_axis = field.time
    if options.anomaly not in _NO_CYCLE:
        remedy = "Give it dates, or use anomaly='mean' (--anomaly mean)."
        time_axis.require_dates(f"anomaly={options.anomaly!r}", remedy)

    # An ensemble has several samples at each step of its time axis.
    each_sample = time_axis.by_sample(field.samples.sizes)
    if at_stamps:
        time_axis = restamping.to_instants(time_axis, None)
        each_sample = restamping.to_instants(each_sample, None)
    in_base_period = _in_base_period(each_sample, options)
    base_samples = each_sample.take(in_base_period)
    anomaly = _resolvable_cycle(each_sample, options.anomaly)

    groups: list[int] = []
    if anomaly in _GROUPED_CYCLES:
        groups = np.unique(_group_of_each(base_samples, anomaly)).tolist()
    if options.resample and anomaly == "dayofyear":
        _warn_if_periods_drift(time_axis, len(groups), options.resample)

    terms = Terms(
        anomaly=anomaly,
        detrend=options.detrend,
        harmonics=options.harmonics,
        origin=float(time_axis.elapsed.mean()) if options.detrend else 0.0,
        groups=groups,
        dated=time_axis.is_dated,
        minutes=_daily_cycle_minutes(time_axis, base_samples, options),
    )
    if time_axis.is_dated and not at_stamps:
        terms = _over_intervals(terms, base_samples)
    if options.baseline_by is not None:
        terms = replace(terms, by=options.baseline_by, labels=_baseline_labels(field, options))

    design = terms.design(field.samples, field.time)
    # A base period applies only to a cycle. A single mean is always that of the whole record.
    if options.base_period is None or not design.has_cycle:
        return terms, design

    if terms.labels and len(np.unique(design.labels[in_base_period])) < design.label_count:
        raise InputError(f"The base period misses the dates of some {terms.by}. Widen it.")
    return terms, replace(design, base=in_base_period)


def _over_intervals(terms: Terms, base_samples: TimeAxis) -> Terms:
    """Return terms that are means over the samples' intervals, if that makes a difference."""
    if terms.anomaly == "harmonic":
        return replace(
            terms,
            over_intervals=True,
            harmonics=annual_cycle.count_resolvable_harmonics(base_samples, terms.harmonics),
            unseen=annual_cycle.find_unseen_phases(base_samples) or None,
        )
    has_other_groups = terms.is_seasonal and not base_samples.is_filed_by_times
    return replace(terms, over_intervals=terms.detrend or bool(terms.minutes) or has_other_groups)


def _group_of_each(time: TimeAxis, anomaly: str | None) -> Array:
    """Return each sample's month or day of the year, whichever ``anomaly`` names."""
    return time.months if anomaly == "month" else time.days_of_year


def _resolvable_cycle(each_sample: TimeAxis, anomaly: str | None) -> str | None:
    """Return the kind of cycle to remove: ``anomaly``, or a coarser one if the steps are too long.

    The dates of annual or monthly data may drift within the year or the month: 1 March is day 60 or
    day 61. Such dates must not be split into several groups, since each group would cover different
    years, and its mean would take part of the trend with it. Annual dates that all fall in one
    group are not split, so they keep the cycle that was asked for.
    """
    shortest_step = each_sample.shortest_step
    if anomaly in _NO_CYCLE or np.isinf(shortest_step):  # there is a single date
        return anomaly

    def count_groups(kind: str) -> int:
        return len(np.unique(_group_of_each(each_sample, kind)))

    is_one_group = anomaly in _GROUPED_CYCLES and count_groups(anomaly) == 1
    if shortest_step >= ANNUAL_STEP and not is_one_group:
        return "mean"

    is_monthly_by_day = shortest_step >= _MONTHLY and anomaly == "dayofyear"
    are_split = count_groups("dayofyear") > count_groups("month")
    if is_monthly_by_day and (are_split or each_sample.is_whole_months):
        return "month"
    return anomaly


def _warn_if_periods_drift(time_axis: TimeAxis, n_days: int, resample: str) -> None:
    """Warn if resampled periods, such as weeks, begin on other days from one year to the next.

    ``n_days`` is the number of different days of the year on which they begin.
    """
    if n_days * time_axis.step.days > _MAX_DAYS_PER_PERIOD * 366:
        warn(
            f"The periods of {resample} begin on {n_days} different days of the year, "
            "so each day's mean rests on few years and takes signal with it. "
            "Use anomaly='harmonic'."
        )


def _in_base_period(each_sample: TimeAxis, options: Options) -> Array:
    """Return whether each sample lies in the base period. Without one, all do."""
    if options.base_period is None:
        return np.ones(each_sample.size, bool)
    if options.anomaly in _NO_CYCLE and options.baseline_by is None:
        raise InputError(
            "A base period sets the seasonal cycle, so it needs anomaly='month', 'dayofyear' "
            "or 'harmonic'. The covariance is always about the whole record's mean."
        )

    base_period = parsing.parse_range("base_period", options.base_period)
    is_within = each_sample.in_period(base_period)
    if not is_within.any():
        raise InputError(f"The base period lies outside the data's {each_sample.span}.")
    return is_within


def _daily_cycle_minutes(
    time_axis: TimeAxis, base_samples: TimeAxis, options: Options
) -> list[int] | None:
    """Return the minutes of the day that get a mean of their own, or None for no daily cycle.

    They are the times of day of ``base_samples``, the samples in the base period.
    Warn if the data have a daily cycle that the options leave in.
    """
    if options.diurnal:
        time_axis.require_dates("diurnal=True")
    if not time_axis.is_dated or not 0 < time_axis.step.days < _SUBDAILY:  # one sample has no step
        return None

    minutes = np.unique(base_samples.minutes_of_day)
    if not options.diurnal:
        has_time_filter = options.periods is not None  # the user has chosen the time scales to keep
        if not has_time_filter:
            warn(
                f"The data have {len(minutes)} times of day, and their daily cycle is left in, so "
                "it may lead the modes. Remove it with diurnal=True (--diurnal), average it out "
                "with resample='1D', or keep one hour with select={'hour': 12}."
            )
        return None

    if len(minutes) > _MAX_TIMES_OF_DAY:
        raise InputError(
            f"The data have {len(minutes)} different times of day, too many for a mean at each. "
            "Put them on even steps first, with resample='1h'."
        )
    return minutes.tolist() if len(minutes) > 1 else None


def _baseline_labels(field: Field, options: Options) -> list[str]:
    """Return the distinct values of the coordinate ``baseline_by``, as text and in their order."""
    samples = field.samples
    name = options.baseline_by
    time_names = (field.time.name, field.time.dim, *OWN_COORDINATES)
    choices = {*samples.dims, *samples.coords}.difference(time_names)

    if name not in choices:
        problem = f"baseline_by={name!r} must label the samples, and be other than their time"
        if choices:
            problem += f": choose from {', '.join(sorted(map(str, choices)))}"
        raise InputError(
            f"{problem}. To make a dimension one of the samples', "
            f"pass dim=[{name!r}, {field.time.dim!r}]."
        )
    if options.anomaly is None:
        raise InputError("baseline_by removes each label's mean, which anomaly=None forbids.")

    labels = [str(value) for value in samples[name].values.flat]
    return list(dict.fromkeys(labels))
