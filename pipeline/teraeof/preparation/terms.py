"""The terms: those functions of time that are regressed out of every cell.

They make up a seasonal cycle, a daily cycle and a linear trend. The seasonal cycle has a mean for
each *group* of dates (a month, or a day of the year), or else a constant and the year's first few
harmonics. With ``baseline_by``, each *label* along a dimension of the samples, such as an ensemble
member, has cycles and a trend of its own. A ``Design`` holds the terms' values at given samples.

The samples may have several dimensions, such as member × time. ``field.samples`` is an array over
all of them, with their coordinates, and ``field.time`` is the time axis alone.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import times
from teraeof.errors import InputError, unknown_name_error, warn
from teraeof.options import FORMAT_2, Options
from teraeof.preparation.design import Design
from teraeof.sources import parsing
from teraeof.sources.field import Field

# Lengths of a time step, in days.
ANNUAL_STEP = 330  # steps this long or longer show no seasonal cycle
_MONTHLY = 28  # steps this long or longer show nothing within a month
_SUBDAILY = 0.75  # steps shorter than this show a daily cycle

_GROUPED_CYCLES = ("month", "dayofyear")  # values of ``anomaly``, and attributes of ``time.dt``
_NO_CYCLE = ("mean", None)  # the values of ``anomaly`` that remove no seasonal cycle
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

    def design(self, samples: xr.DataArray) -> Design:
        """Return the terms' values at these samples. Raise if the terms do not cover them."""
        time = times.flatten_sample_times(samples)
        if self.uses_time and times.is_dated(time) != self.dated:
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
        if self.anomaly in _GROUPED_CYCLES:
            design = replace(design, groups=self._group_numbers(time))
        elif self.anomaly == "harmonic":
            angles = np.outer(_angle_in_year(time), np.arange(1, self.harmonics + 1))
            design = replace(design, waves=np.hstack([np.cos(angles), np.sin(angles)]))
        if self.minutes:
            design = replace(design, times_of_day=_time_of_day_numbers(time, self.minutes))
        if self.detrend:
            design = replace(design, trend=times.to_elapsed_time(time) - self.origin)
        return design

    def _group_numbers(self, time: xr.DataArray) -> Array:
        """Return the position of each date's month or day in ``groups``. Raise if it has none."""
        groups = getattr(time.dt, str(self.anomaly)).values
        if 366 not in self.groups:  # a leap year's last day then counts as the day before
            groups = np.minimum(groups, 365)

        unseen = np.setdiff1d(groups, self.groups)
        if unseen.size:
            raise InputError(
                f"The climatology has no {self.anomaly} {unseen[0]}, since the fitted period had "
                "none. Leave those dates out, or fit on a period that has them."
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


def _time_of_day_numbers(time: xr.DataArray, known_minutes: list[int]) -> Array:
    """Return the position of each time of day among the known ones. Raise if it has none."""
    minutes = times.to_minute_of_day(time)
    unseen = np.setdiff1d(minutes, known_minutes)
    if unseen.size:
        hour, minute = divmod(unseen[0], 60)
        raise InputError(
            f"The daily cycle has no {hour:02d}:{minute:02d}, since the "
            "fitted period had none. Leave those times out, or fit on a period that has them."
        )
    return np.searchsorted(known_minutes, minutes).astype(np.int16)


def _angle_in_year(time: xr.DataArray) -> Array:
    """Return how far through its year each date is, from 0 to 2π."""
    fraction_of_day = times.to_elapsed_time(time) % 1  # elapsed time is in days since a midnight
    days_into_year = time.dt.dayofyear.values - 1 + fraction_of_day
    return 2 * np.pi * days_into_year / time.dt.days_in_year.values


def choose_terms(field: Field, options: Options) -> tuple[Terms, Design]:
    """Return the terms that the options ask for, and their values at the field's samples."""
    time_axis = field.time
    is_dated = times.is_dated(time_axis)
    if options.anomaly not in _NO_CYCLE and not is_dated:
        raise InputError(
            f"anomaly={options.anomaly!r} needs dates, and "
            f"{times.explain_lack_of_dates(time_axis)}. Give it dates, or use anomaly='mean' "
            "(--anomaly mean)."
        )

    # An ensemble has several samples at each step of its time axis.
    sample_times = times.flatten_sample_times(field.samples)
    in_base_period = _in_base_period(sample_times, options)
    anomaly = _resolvable_cycle(time_axis, sample_times, options.anomaly)

    groups: list[int] = []
    if anomaly in _GROUPED_CYCLES:
        group_of_sample = getattr(sample_times.dt, anomaly).values
        groups = [int(group) for group in np.unique(group_of_sample[in_base_period])]
    if options.resample and anomaly == "dayofyear":
        _warn_if_periods_drift(time_axis, len(groups), options.resample)

    terms = Terms(
        anomaly=anomaly,
        detrend=options.detrend,
        harmonics=options.harmonics,
        origin=float(times.to_elapsed_time(time_axis).mean()) if options.detrend else 0.0,
        groups=groups,
        dated=is_dated,
        minutes=_daily_cycle_minutes(time_axis, sample_times[in_base_period], options),
    )
    if options.baseline_by is not None:
        terms = replace(terms, by=options.baseline_by, labels=_baseline_labels(field, options))

    design = terms.design(field.samples)
    # A base period applies only to a cycle. A single mean is always that of the whole record.
    if options.base_period is None or not design.has_cycle:
        return terms, design

    if terms.labels and len(np.unique(design.labels[in_base_period])) < design.label_count:
        raise InputError(f"The base period misses the dates of some {terms.by}. Widen it.")
    return terms, replace(design, base=in_base_period)


def _resolvable_cycle(
    time_axis: xr.DataArray, sample_times: xr.DataArray, anomaly: str | None
) -> str | None:
    """Return the kind of cycle to remove: ``anomaly``, or a coarser one if the steps are too long.

    The dates of annual or monthly data may drift within the year or the month: 1 March is day 60 or
    day 61. Such dates must not be split into several groups, since each group would cover different
    years, and its mean would take part of the trend with it. Annual dates that all fall in one
    group are not split, so they keep the cycle that was asked for.
    """
    if anomaly in _NO_CYCLE or time_axis.size < 2:
        return anomaly

    def count_groups(kind: str) -> int:
        return len(np.unique(getattr(sample_times.dt, kind)))

    shortest_step = np.diff(np.unique(times.to_elapsed_time(sample_times))).min()
    is_one_group = anomaly in _GROUPED_CYCLES and count_groups(anomaly) == 1
    if shortest_step >= ANNUAL_STEP and not is_one_group:
        return "mean"

    is_monthly_by_day = shortest_step >= _MONTHLY and anomaly == "dayofyear"
    if is_monthly_by_day and count_groups("dayofyear") > count_groups("month"):
        return "month"
    return anomaly


def _warn_if_periods_drift(time_axis: xr.DataArray, n_days: int, resample: str) -> None:
    """Warn if resampled periods, such as weeks, begin on other days from one year to the next.

    ``n_days`` is the number of different days of the year on which they begin.
    """
    days_per_step = times.compute_median_step(time_axis)
    if n_days > _MAX_DAYS_PER_PERIOD * 366 / days_per_step:
        warn(
            f"The periods of {resample} begin on {n_days} different days of the year, "
            "so each day's mean rests on few years and takes signal with it. "
            "Use anomaly='harmonic'."
        )


def _in_base_period(sample_times: xr.DataArray, options: Options) -> Array:
    """Return whether each sample lies in the base period. Without one, all do."""
    if options.base_period is None:
        return np.ones(sample_times.size, bool)
    if options.anomaly in _NO_CYCLE and options.baseline_by is None:
        raise InputError(
            "A base period sets the seasonal cycle, so it needs anomaly='month', 'dayofyear' "
            "or 'harmonic'. The covariance is always about the whole record's mean."
        )

    base_period = parsing.parse_range("base_period", options.base_period)
    is_within = times.is_in_period(sample_times, base_period)
    if not is_within.any():
        raise InputError(
            f"The base period lies outside the data's {times.format_span(sample_times)}."
        )
    return is_within


def _daily_cycle_minutes(
    time_axis: xr.DataArray, base_times: xr.DataArray, options: Options
) -> list[int] | None:
    """Return the minutes of the day that get a mean of their own, or None for no daily cycle.

    They are the times of day among ``base_times``, the times of the samples in the base period.
    Warn if the data have a daily cycle that the options leave in.
    """
    if not times.is_dated(time_axis):
        if options.diurnal:
            raise InputError(
                f"diurnal=True needs dates, and {times.explain_lack_of_dates(time_axis)}."
            )
        return None
    if not 0 < times.compute_median_step(time_axis) < _SUBDAILY:  # it is 0 for a single time
        return None

    minutes = np.unique(times.to_minute_of_day(base_times))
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
    # ``SAMPLE_TIME`` names a coordinate that holds the time where the axis's own labels do not.
    time_names = (field.time.name, *field.time.dims, times.SAMPLE_TIME)
    choices = {*samples.dims, *samples.coords}.difference(time_names)

    if name not in choices:
        problem = f"baseline_by={name!r} must label the samples, and be other than their time"
        if choices:
            problem += f": choose from {', '.join(sorted(map(str, choices)))}"
        raise InputError(
            f"{problem}. To make a dimension one of the samples', "
            f"pass dim=[{name!r}, {field.time.dims[0]!r}]."
        )
    if options.anomaly is None:
        raise InputError("baseline_by removes each label's mean, which anomaly=None forbids.")

    labels = [str(value) for value in samples[name].values.flat]
    return list(dict.fromkeys(labels))
