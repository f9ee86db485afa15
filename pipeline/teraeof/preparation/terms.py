"""The functions of time that are regressed out of every cell."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import times
from teraeof.errors import InputError, unknown, warn
from teraeof.options import FORMAT_2, Options
from teraeof.preparation.design import Design
from teraeof.sources import selection
from teraeof.sources.field import Field

_GROUPED = ("month", "dayofyear")
ANNUAL = 330  # days; steps this long or longer show no seasonal cycle
_MOST_TIMES_OF_DAY = 288  # every five minutes


@dataclass(frozen=True)
class Terms:
    """What to remove. It is stored with a result, so that new dates get the same."""

    anomaly: str | None
    detrend: bool
    harmonics: int
    origin: float
    groups: list[int]
    dated: bool
    minutes: list[int] | None = field(default=None, metadata=FORMAT_2)  # of the daily cycle
    by: str | None = field(default=None, metadata=FORMAT_2)
    labels: list[str] | None = field(default=None, metadata=FORMAT_2)

    @property
    def seasonal(self) -> bool:
        return self.anomaly not in ("mean", None)

    @property
    def uses_time(self) -> bool:
        return self.seasonal or self.detrend or bool(self.minutes)

    @property
    def size(self) -> int:
        """The terms in one label's cycle."""
        waves = 2 * self.harmonics * (self.anomaly == "harmonic")
        return max(1, len(self.groups)) + waves + len(self.minutes or [0]) - 1

    @property
    def fitted(self) -> int:
        """How many numbers are fitted to each cell."""
        return (self.size + self.detrend) * len(self.labels or [0])

    def design(self, samples: xr.DataArray) -> Design:
        """The terms at each of these samples."""
        time = times.time_of_each(samples)
        if self.uses_time and times.is_dated(time) != self.dated:
            raise InputError(
                f"The seasonal cycle or trend was fitted to {'dates' if self.dated else 'numbers'}"
                f", which the axis {time.name} does not hold. Give it the same kind of labels."
            )
        labels = np.zeros(samples.size, np.int16)
        if self.by:
            own = self._label_of(samples)
            labels = xr.Variable(samples[self.by].dims, own).set_dims(samples.sizes).values.ravel()
        design = Design(labels, len(self.labels or [0]), self.size, max(1, len(self.groups)))
        if self.anomaly in _GROUPED:
            design = replace(design, groups=self._group_of(time))
        elif self.anomaly == "harmonic":
            angles = np.outer(_year_angle(time), np.arange(1, self.harmonics + 1))
            design = replace(design, waves=np.hstack([np.cos(angles), np.sin(angles)]))
        if self.minutes:
            design = replace(design, times_of_day=self._time_of_day_of(time))
        if self.detrend:
            design = replace(design, trend=times.elapsed(time) - self.origin)
        return design

    def _group_of(self, time: xr.DataArray) -> Array:
        labels = getattr(time.dt, str(self.anomaly)).values
        if 366 not in self.groups:
            labels = np.minimum(labels, 365)
        if (unseen := np.setdiff1d(labels, self.groups)).size:
            raise InputError(
                f"The climatology has no {self.anomaly} {unseen[0]}, since the fitted period had "
                "none. Leave those dates out, or fit on a period that has them."
            )
        return np.searchsorted(self.groups, labels).astype(np.int16)

    def _time_of_day_of(self, time: xr.DataArray) -> Array:
        minutes, known = times.minute_of_day(time), self.minutes or []
        if (unseen := np.setdiff1d(minutes, known)).size:
            raise InputError(
                f"The daily cycle has no {unseen[0] // 60:02d}:{unseen[0] % 60:02d}, since the "
                "fitted period had none. Leave those times out, or fit on a period that has them."
            )
        return np.searchsorted(known, minutes).astype(np.int16)

    def _label_of(self, samples: xr.DataArray) -> Array:
        if self.by not in (*samples.coords, *samples.dims):
            raise InputError(
                f"The baseline was fitted for each {self.by}, and these data do not say which they "
                f"are. Say so with data.expand_dims({self.by}=[label])."
            )
        given, places = samples[self.by].values, {k: i for i, k in enumerate(self.labels or ())}
        for label in given.flat:
            if str(label) not in places:
                raise unknown(f"{self.by} for the fitted baseline", str(label), places)
        return np.array([places[str(one)] for one in given.flat], np.int32).reshape(given.shape)


def _year_angle(time: xr.DataArray) -> Array:
    day = time.dt.dayofyear.values - 1 + times.elapsed(time) % 1
    return 2 * np.pi * day / time.dt.days_in_year.values


def choose_terms(field: Field, options: Options) -> tuple[Terms, Design]:
    """The terms for a field, and their values at its samples."""
    time, dated = field.time, times.is_dated(field.time)
    anomaly: str | None = options.anomaly
    if anomaly not in ("mean", None) and not dated:
        raise InputError(
            f"anomaly={anomaly!r} needs dates, and {times.undated(time)}. "
            "Give it dates, or use anomaly='mean' (--anomaly mean)."
        )
    each = times.time_of_each(field.samples)
    base, anomaly = _base_period(each, options), _resolved_cycle(time, each, anomaly)
    groups: Any = np.unique(getattr(each.dt, anomaly).values[base]) if anomaly in _GROUPED else []
    if (
        options.resample
        and anomaly == "dayofyear"
        and len(groups) > 1.2 * 366 / times.usual_step(time)
    ):
        warn(
            f"The periods of {options.resample} begin on {len(groups)} different days of the year, "
            "so each day's mean rests on few years and takes signal with it. "
            "Use anomaly='harmonic'."
        )
    origin = float(times.elapsed(time).mean()) if options.detrend else 0.0
    terms = Terms(anomaly, options.detrend, options.harmonics, origin, [*map(int, groups)], dated)
    terms = replace(terms, minutes=_daily_cycle(time, each[base], options))
    if options.baseline_by is not None:
        terms = replace(terms, by=options.baseline_by, labels=_labels(field, options))
    design = terms.design(field.samples)
    if options.base_period is None or not design.has_cycle:
        return terms, design
    design = replace(design, base=base)
    if terms.labels and len(np.unique(design.labels[design.base])) < design.label_count:
        raise InputError(f"The base period misses the dates of some {terms.by}. Widen it.")
    return terms, design


def _resolved_cycle(time: xr.DataArray, each: xr.DataArray, anomaly: str | None) -> str | None:
    """Stamps that drift within a year or a month must not split it, or the parts eat the trend."""
    if anomaly in ("mean", None) or time.size < 2:
        return anomaly
    step = np.diff(np.unique(times.elapsed(each))).min()
    is_one_group = anomaly in _GROUPED and len(np.unique(getattr(each.dt, anomaly))) == 1
    if step >= ANNUAL and not is_one_group:
        return "mean"
    if step >= 28 and anomaly == "dayofyear":
        return (
            "month"
            if len(np.unique(each.dt.dayofyear)) > len(np.unique(each.dt.month))
            else anomaly
        )
    return anomaly


def _base_period(time: xr.DataArray, options: Options) -> Array:
    if options.base_period is None:
        return np.ones(time.size, bool)
    if options.anomaly in ("mean", None) and options.baseline_by is None:
        raise InputError(
            "A base period sets the seasonal cycle, so it needs anomaly='month', 'dayofyear' "
            "or 'harmonic'. The covariance is always about the whole record's mean."
        )
    base = times.within(time, selection.pair("base_period", options.base_period))
    if not base.any():
        raise InputError(f"The base period lies outside the data's {times.span(time)}.")
    return base


def _daily_cycle(time: xr.DataArray, base: xr.DataArray, options: Options) -> list[int] | None:
    """The minutes of the day that get a mean of their own."""
    if not times.is_dated(time):
        if options.diurnal:
            raise InputError(f"diurnal=True needs dates, and {times.undated(time)}.")
        return None
    if not 0 < times.usual_step(time) < 0.75:
        return None
    minutes = np.unique(times.minute_of_day(base))
    if not options.diurnal and options.periods is not None:
        return None  # the user has said which periods are wanted
    if not options.diurnal:
        warn(
            f"The data have {len(minutes)} times of day, and their daily cycle is left in, so it "
            "may lead the modes. Remove it with diurnal=True (--diurnal), average it out with "
            "resample='1D', or keep one hour with select={'hour': 12}."
        )
        return None
    if len(minutes) > _MOST_TIMES_OF_DAY:
        raise InputError(
            f"The data have {len(minutes)} different times of day, too many for a mean at each. "
            "Put them on even steps first, with resample='1h'."
        )
    return minutes.tolist() if len(minutes) > 1 else None


def _labels(field: Field, options: Options) -> list[str]:
    samples, by = field.samples, options.baseline_by
    along_time = (field.time.name, *field.time.dims, times.SAMPLE_TIME)
    choices = [name for name in {*samples.dims, *samples.coords} if name not in along_time]
    if by not in choices:
        raise InputError(
            f"baseline_by={by!r} must label the samples, and be other than their time"
            + (f": choose from {', '.join(sorted(map(str, choices)))}. " if choices else ". ")
            + f"To make a dimension one of the samples', pass dim=[{by!r}, {field.time.dims[0]!r}]."
        )
    if options.anomaly is None:
        raise InputError("baseline_by removes each label's mean, which anomaly=None forbids.")
    return list(dict.fromkeys(map(str, samples[by].values.flat)))
