"""The functions of time that are regressed out of every cell."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array, Rows
from teraeof.cf import times
from teraeof.errors import InputError
from teraeof.sources import selection
from teraeof.sources.field import Field

_GROUPED = ("month", "dayofyear")


@dataclass(frozen=True, eq=False)
class Design:
    """The terms' values at each sample."""

    size: int
    groups: Array | None = None
    waves: Array | None = None
    trend: Array | None = None

    @property
    def is_plain(self) -> bool:
        return self.groups is None and self.waves is None and self.trend is None

    def cycle(self, rows: Rows, count: int) -> tuple[Array, Array]:
        """Which cycle terms are not zero on these rows, and their values there."""
        if self.waves is not None:
            return np.arange(self.size), self.waves[rows]
        if self.groups is None:
            return np.arange(1), np.ones((count, 1))
        used, which = np.unique(self.groups[rows], return_inverse=True)
        return used, np.eye(len(used))[which]


@dataclass(frozen=True)
class Terms:
    """What to remove. It is stored with a result, so that new dates get the same."""

    anomaly: str | None
    detrend: bool
    harmonics: int
    origin: float
    groups: list[int]
    dated: bool

    @property
    def seasonal(self) -> bool:
        return self.anomaly not in ("mean", None)

    @property
    def size(self) -> int:
        return 1 + 2 * self.harmonics if self.anomaly == "harmonic" else max(1, len(self.groups))

    def design(self, time: xr.DataArray, like: xr.DataArray) -> Design:
        """The terms at these times, for each of the samples in ``like``."""

        def per_row(values: Array) -> Array:
            return xr.Variable(time.dims, values).set_dims(dict(like.sizes)).values.ravel()

        if (self.seasonal or self.detrend) and times.is_dated(time) != self.dated:
            raise InputError(
                f"The seasonal cycle or trend was fitted to {'dates' if self.dated else 'numbers'}"
                f", which the axis {time.name} does not hold. Give it the same kind of labels."
            )
        groups = waves = trend = None
        if self.anomaly in _GROUPED:
            groups = per_row(self._group_of(time))
        elif self.anomaly == "harmonic":
            angles = np.outer(per_row(_year_angle(time)), np.arange(1, self.harmonics + 1))
            waves = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
        if self.detrend:
            trend = per_row(times.elapsed(time) - self.origin)
        return Design(self.size, groups, waves, trend)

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


def _year_angle(time: xr.DataArray) -> Array:
    day = time.dt.dayofyear.values - 1 + times.elapsed(time) % 1
    return 2 * np.pi * day / time.dt.days_in_year.values


def choose_terms(
    field: Field, anomaly: str | None, detrend: bool, harmonics: int, base_period: object
) -> tuple[Terms, Array | None]:
    """The terms for a field, and which of its samples lie in the base period."""
    time = field.time
    seasonal = anomaly not in ("mean", None)
    if seasonal and not times.is_dated(time):
        raise InputError(
            f"anomaly={anomaly!r} needs dates, and the axis {time.name} holds none. "
            "Give it dates, or use anomaly='mean' (--anomaly mean)."
        )
    base = np.ones(time.size, bool)
    if base_period is not None:
        if not seasonal:
            raise InputError(
                "A base period sets the seasonal cycle, so it needs anomaly='month', 'dayofyear' "
                "or 'harmonic'. The covariance is always about the whole record's mean."
            )
        base = times.within(time, selection.pair("base_period", base_period))
        if not base.any():
            raise InputError(f"The base period lies outside the data's {times.span(time)}.")
    groups: Any = np.unique(getattr(time.dt, anomaly).values[base]) if anomaly in _GROUPED else []
    origin = float(times.elapsed(time).mean()) if detrend else 0.0
    terms = Terms(anomaly, detrend, harmonics, origin, list(map(int, groups)), times.is_dated(time))
    return terms, None if base_period is None else field.per_row(base)
