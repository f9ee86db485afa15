"""From the numbers and texts of a time axis to dates. What cannot be known stays as it is."""

import re
import warnings
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import NamedTuple

import cftime
import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import calendars

Decoder = Callable[[xr.Variable, Hashable], xr.Variable]
OWN_MONTHS = "source_month_lengths"  # marks dates whose days only stand in for the true ones

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAYS = {
    r"weeks?": 7.0,
    r"d|days?": 1.0,
    r"h|hrs?|hours?": 1 / 24,
    r"mins?|minutes?": 1 / 1440,
    r"s|secs?|seconds?": 1 / 86_400,
}
_SINCE = re.compile(r"(?:calendar[ _])?(\w+)\s+(?:since|after|from)\s+(.+)")
_CLOCK = r"(?:[ t_]+(?P<clock>\d\d?(?::\d\d?(?::[\d.]+)?)?))?\s*(?:z|utc|gmt)?"
_EPOCHS = (
    rf"(?P<year>-?\d{{1,5}})(?:[-/](?P<month>\d\d?)(?:[-/](?P<day>\d\d?))?)?{_CLOCK}",
    rf"(?P<year>\d{{4}})(?P<month>\d\d)(?P<day>\d\d){_CLOCK}",
    rf"(?:(?P<day>\d\d?)[- ]?)?(?P<month>[a-z]{{3,9}})[- ,]*(?P<year>\d{{4}}){_CLOCK}",
    rf"(?P<month>[a-z]{{3,9}}) (?P<day>\d\d?),? (?P<year>\d{{4}}){_CLOCK}",
)
_DIGITS = {  # of the date before any decimal point, by the units without their punctuation
    r"yyyymm|(monthas)?%y%m(%f)?": 6,
    r"yyyymmdd(d+|f+)?|(dayas)?%y%m%d(%f)?": 8,
    r"yyyymmddhh|(houras)?%y%m%d%h": 10,
    r"yyyymmddhhmm|%y%m%d%h%m": 12,
    r"yyyymmddhhmmss|%y%m%d%h%m%s": 14,
}
_DECIMAL_YEARS = r"(decimal|fractional)years?(ad|ce)?|yearsdecimal|yearas%y%f|yyyy(y+|f+)"
_YEARS = r"(calendar)?(years?|yrs?)(ad|ce)?"
_TEXT_DATE = re.compile(
    r"(\d{4,5})-(\d\d)(?:-(\d\d)(?:[_T ](\d\d)(?:[:.](\d\d)(?:[:.](\d\d))?)?Z?)?)?"
)
_TIME_NAMES = r"t|x?times?|xtime_start\w+|dates?|datetime|years?|yyyymm(dd)?"
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "s")  # they take 1900 for a leap year
OF_NUMBERS = ("units", "calendar", "month_lengths", "leap_year", "leap_month")


class _Epoch(NamedTuple):
    """The date that an axis counts from."""

    year: int
    month: int
    day: float  # from 1, with the time of day


def decoded(variable: xr.Variable, name: Hashable = None) -> xr.Variable:
    """As dates, if it can be. Without units, only a ``name`` such as "time" lets digits be one."""
    if variable.dtype.kind not in "iufSUOT" or not variable.size:
        return variable
    is_named = bool(re.fullmatch(_TIME_NAMES, str(name).lower())) or _is_declared(variable)
    calendar = calendars.calendar_of(variable.attrs)
    with suppress(ValueError, OverflowError, TypeError), warnings.catch_warnings(action="ignore"):
        if variable.dtype.kind in "iuf":
            dates = _from_numbers(variable, calendar, is_named)
        else:
            dates = _from_texts(variable, calendar) if is_named else None
        if dates is not None:
            attrs = {k: v for k, v in variable.attrs.items() if k not in OF_NUMBERS}
            attrs |= {} if calendar else {OWN_MONTHS: variable.attrs["month_lengths"]}
            return xr.Variable(variable.dims, dates, attrs)
    return variable


def _is_declared(variable: xr.Variable) -> bool:
    return variable.attrs.get("standard_name") == "time" or variable.attrs.get("axis") == "T"


def from_serials(serials: Array) -> Array:
    return calendars.plus_days(np.asarray(_SPREADSHEET_EPOCH), serials)


def _from_numbers(variable: xr.Variable, calendar: str | None, is_named: bool) -> Array | None:
    units = str(variable.attrs.get("units", "")).strip().lower()
    if re.search(r"excel|spreadsheet|serial date|days since 1900-0?1-0?0\b", units):
        return from_serials(_finite(variable))
    if counted := _SINCE.fullmatch(units):
        return _counted(variable, counted[1], counted[2], calendar)
    if calendar is None:
        return None
    calendar = "proleptic_gregorian" if calendar == "standard" else calendar
    bare = re.sub(r"[^a-z%]", "", units)
    for pattern, digits in _DIGITS.items():
        if re.fullmatch(pattern, bare):
            return _from_digits(_finite(variable), digits, calendar)
    if re.fullmatch(_DECIMAL_YEARS, bare):
        return _from_years(_finite(variable), calendar)
    if not is_named or (bare and not re.fullmatch(_YEARS, bare)) or variable.size < 2:
        return None
    values = _finite(variable)
    if (values % 1).any():
        is_usual = values.min() > 1000 and values.max() < 2500
        by_months = np.allclose(np.diff(np.sort(values.ravel())), 1 / 12, rtol=0.15)
        return _from_years(values, calendar) if is_usual and (bare or by_months) else None
    digits = len(f"{values.max():.0f}")
    years = values // 10 ** (digits - 4)
    is_usual = digits in _DIGITS.values() and years.min() > 1500 and years.max() < 2500
    return _from_digits(values, digits, calendar) if is_usual and not bare else None


def _finite(variable: xr.Variable) -> Array:
    if not np.isfinite(values := variable.values.astype(float)).all():
        raise ValueError("some dates are missing")
    return values


def _counted(variable: xr.Variable, unit: str, since: str, calendar: str | None) -> Array:
    """Such as "days since 1900-01-01"."""
    if in_months := re.fullmatch(r"(mon(th)?s?)|years?|yrs?", unit):
        if calendar is None and "month_lengths" not in variable.attrs:
            raise ValueError("an unknown calendar")
        months = _finite(variable) * (1 if in_months[1] else 12)
        return _months_after(_epoch(since), months, calendar or "360_day")
    if calendar is not None:
        with suppress(ValueError, OverflowError):
            if re.match(r"\d{1,4}-0?[1-9]\d?-0?[1-9]", since):  # else pandas would guess at it
                units = {"units": str(variable.attrs["units"]).strip(), "calendar": calendar}
                plain = xr.Variable(variable.dims, variable.values, units)
                return xr.coders.CFDatetimeCoder().decode(plain).values
    lengths = [days for pattern, days in _DAYS.items() if re.fullmatch(pattern, unit)]
    if not lengths or (calendar is None and "month_lengths" not in variable.attrs):
        raise ValueError("an unknown unit or calendar")
    days, epoch = _finite(variable) * lengths[0], _epoch(since)
    if calendar is None:
        return calendars.in_own_months(days, epoch, variable.attrs)
    if calendar == "standard" and not 0 < epoch.year < 1583:  # which has no year 0
        calendar = "proleptic_gregorian"
    first = calendars.month_starts(np.array([12 * epoch.year + epoch.month - 1]), calendar)
    return calendars.plus_days(first, days + epoch.day - 1).reshape(days.shape)


def _epoch(text: str) -> _Epoch:
    """0000-00-00 is the first of January. MATLAB's 0000-01-00 is the day before it."""
    for match in filter(None, (re.fullmatch(pattern, text.strip()) for pattern in _EPOCHS)):
        given = match["month"] or "1"
        month = int(given) if given.isdigit() else _MONTHS.index(given[:3]) + 1
        clock = [float(part) for part in (match["clock"] or "0").split(":")]
        fraction = sum(part / 60**place for place, part in enumerate(clock)) / 24
        if month <= 12 and int(match["day"] or 1) <= 31:
            day = max(int(match["day"] or 1), month == 0) + fraction
            return _Epoch(int(match["year"]), max(month, 1), day)
    raise ValueError("no date")


def _months_after(epoch: _Epoch, months: Array, calendar: str) -> Array:
    """Whole calendar months, as their writers mean them, and not twelfths of a mean year."""
    whole = np.floor(months + 1e-6).astype(int)
    days = epoch.day - 1 + (months - whole) * 30
    if calendar != "360_day":
        days = np.clip(np.round(days - epoch.day % 1), 0, 27)
    calendar = "proleptic_gregorian" if calendar == "standard" else calendar
    starts = calendars.month_starts(12 * epoch.year + epoch.month - 1 + whole, calendar)
    return calendars.plus_days(starts, days)


def _from_digits(values: Array, digits: int, calendar: str) -> Array:
    """Such as 199001 or 19900115.5."""
    whole, fields = values.astype(np.int64), list[Array]()
    for _ in range((digits - 4) // 2):
        whole, field = np.divmod(whole, 100)
        fields.insert(0, field)
    month, *others = fields
    if ((month < 1) | (month > 12)).any() or any((one > 60).any() for one in others):
        raise ValueError("no such month or time of day")
    days = values % 1 * {6: 28, 8: 1}.get(digits, 0)
    if others:
        days = days + np.maximum(others[0], 1) - 1
        days = days + sum(one / 24 / 60**place for place, one in enumerate(others[1:]))
    return calendars.from_fields(12 * whole + month - 1, days, calendar)


def _from_years(years: Array, calendar: str) -> Array:
    """Monthly data count in twelfths, so that 1990.083 is February. Others count in days."""
    steps = np.diff(np.unique(years))
    # True fractions at the ends of months all fall short of a twelfth, by up to three days.
    are_month_ends = -0.15 < np.median((12 * years + 0.5) % 1 - 0.5) < -0.025
    if not steps.size or (steps.min() > 0.06 and not are_month_ends):
        months = np.floor(12 * years + 0.1).astype(int)
        return calendars.from_fields(months, 14.0 * (12 * years - months > 0.25), calendar)
    januaries = 12 * np.floor(years).astype(int)
    first, following = (calendars.month_starts(januaries + k, calendar) for k in (0, 12))
    days, grain = years % 1 * calendars.days_between(first, following), 1 / 1440
    grain = 0.5 if np.median(steps) > 0.9 / 366 else grain  # the years have few digits
    return calendars.plus_days(first, np.round(days / grain) * grain)


def _from_texts(variable: xr.Variable, calendar: str | None) -> Array | None:
    """WRF's and MPAS's 1990-01-15_12:00:00, and ISO dates."""
    values = variable.values.ravel()
    if calendar is None or isinstance(values[0], cftime.datetime):
        return None
    texts = (one.decode() if isinstance(one, bytes) else str(one) for one in values)
    matches = [_TEXT_DATE.fullmatch(text.strip("\0 ")) for text in texts]
    if not all(matches):
        return None
    fields = np.array([one.groups("0") for one in matches if one], int).T
    year, month, day, hour, minute, second = fields.reshape(6, *variable.shape)
    if ((month < 1) | (month > 12)).any():
        return None
    days = np.maximum(day, 1) - 1 + (hour + (minute + second / 60) / 60) / 24
    calendar = "proleptic_gregorian" if calendar == "standard" else calendar
    return calendars.from_fields(12 * year + month - 1, days, calendar)
