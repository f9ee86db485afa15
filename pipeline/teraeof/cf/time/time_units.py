"""Decoding the numbers or texts of a time axis into dates. What cannot be known stays as it is.

Four forms are read: counts since an epoch ("days since 1900-01-01"), digits (19900115), decimal
years (1990.5) and text ("1990-01-15_12:00:00"). A *month number* is 12 × year + month − 1.

The private functions raise ValueError, or return None, for an axis that they cannot read. In them,
``calendar`` is cftime's name for the axis's calendar, or None if cftime has no such calendar.
"""

import re
from collections.abc import Callable, Hashable
from contextlib import suppress

import cftime
import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import calendars
from teraeof.cf.time.calendars import Epoch
from teraeof.muting import muting_warnings

# Takes a variable and its name. Returns it as dates, or returns the very same object.
Decoder = Callable[[xr.Variable, Hashable], xr.Variable]
# An attribute that marks 360-day dates which stand in for those of a calendar with other months.
SOURCE_MONTH_LENGTHS = "source_month_lengths"
# The attributes that say how numbers stand for dates, and that decoded dates therefore lose.
ENCODING_ATTRIBUTES = ("units", "calendar", "month_lengths", "leap_year", "leap_month")

_TIME_NAMES = r"t|x?times?|xtime_start\w+|dates?|datetime|years?|yyyymm(dd)?"
_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAYS_PER_UNIT = {
    r"weeks?": 7.0,
    r"d|days?": 1.0,
    r"h|hrs?|hours?": 1 / 24,
    r"mins?|minutes?": 1 / 1440,
    r"s|secs?|seconds?": 1 / 86_400,
}
_UNIT = r"(?:\d{1,9}(?:\.\d{1,9})? ?)?[a-z_]{1,30}"  # such as "days" or "3 hours"
_UNIT_SINCE_EPOCH = re.compile(  # with each of the words that UDUNITS allows for "since"
    rf"(?:calendar[ _])?(?P<unit>{_UNIT})\s+(?:since|after|from|ref|@)\s+(?P<epoch>.+)"
)
_CLOCK = r"(?:[ t_]+(?P<clock>\d\d?(?::\d\d?(?::[\d.]+)?)?))?\s*(?:z|utc|gmt)?"
_EPOCH_PATTERNS = (
    # 1979-1-15, 19790115, 15-jan-1979 and jan 15, 1979
    rf"(?P<year>-?\d{{1,5}})(?:[-/](?P<month>\d\d?)(?:[-/](?P<day>\d\d?))?)?{_CLOCK}",
    rf"(?P<year>\d{{4}})(?P<month>\d\d)(?P<day>\d\d){_CLOCK}",
    rf"(?:(?P<day>\d\d?)[- ]?)?(?P<month>[a-z]{{3,9}})[- ,]*(?P<year>\d{{4}}){_CLOCK}",
    rf"(?P<month>[a-z]{{3,9}}) (?P<day>\d\d?),? (?P<year>\d{{4}}){_CLOCK}",
)
_SPREADSHEET_UNITS = r"excel|spreadsheet|serial date|days since 1900-0?1-0?0\b"
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "s")  # spreadsheets count a 29 February 1900

# The next three match units from which all but letters and % has been removed.
_DIGIT_COUNTS = {  # of the date, before any decimal point
    r"yyyym[mo]|(monthas)?%y%m(%f)?": 6,
    r"yyyymmdd(d+|f+)?|(dayas)?%y%m%d(%f)?": 8,
    r"yyyymmddhh|(houras)?%y%m%d%h": 10,
    r"yyyymmddhhmm|%y%m%d%h%m": 12,
    r"yyyymmddhhmmss|%y%m%d%h%m%s": 14,
}
_DECIMAL_YEAR_UNITS = (
    r"(decimal|fractional)years?(ad|ce)?|yearsdecimal|yearas%y%f|yyyy(y+|f+)"
    r"|(yyyy|years?)(and|plus)?fraction(of(the|a)?year)?"
)
_YEAR_UNITS = r"(calendar)?(years?|yrs?)(ad|ce)?"

# The groups are the year, month, day, hour, minute and second.
_TEXT_DATE = re.compile(
    r"(\d{4,5})-(\d\d)(?:-(\d\d)(?:[_T ](\d\d)(?:[:.](\d\d)(?:[:.](\d\d))?)?Z?)?)?"
)
_FIRST_GREGORIAN_YEAR = 1583  # before it, the standard calendar is the Julian

# Numbers are guessed to be dates only if their years lie between these.
_EARLIEST_DECIMAL_YEAR = 1000
_EARLIEST_YEAR_IN_DIGITS = 1500
_LATEST_YEAR = 2500
_YEAR_DIGITS = 4
_MONTHLY_STEP_TOLERANCE = 0.15  # relative, since months differ in length and years are rounded

# For decimal years, which are written with few digits:
_MIN_MONTHLY_STEP = 0.06  # years; a twelfth is 0.083
_MIN_DAILY_STEP = 0.9 / 366  # years
_TWELFTH_SLACK = 0.1  # months; 1990.083 is just short of 1/12, and yet means February
_MID_MONTH_FROM = 0.25  # months; a later time in a month means its 15th, and an earlier its 1st


def decode_dates(variable: xr.Variable, name: Hashable = None) -> xr.Variable:
    """Return a variable as dates if it can be read as such, and otherwise the very same object.

    Digits and texts without units count as dates only if the variable's ``name``, such as "time",
    or its attributes say that it is a time.
    """
    if variable.dtype.kind not in "iufSUOT" or not variable.size:
        return variable
    is_time = bool(re.fullmatch(_TIME_NAMES, str(name).lower())) or _is_declared_time(variable)
    calendar = calendars.identify_calendar(variable.attrs)
    if calendar is None and "month_lengths" not in variable.attrs:
        return variable  # an unknown calendar is never replaced by a known one

    with suppress(ValueError, OverflowError, TypeError), muting_warnings():
        dates = None
        if variable.dtype.kind in "iuf":
            dates = _decode_numbers(variable, calendar, is_time)
        elif is_time:
            dates = _decode_texts(variable, calendar)

        if dates is not None:
            attrs = drop_encoding_attributes(variable.attrs)
            if calendar is None:
                attrs[SOURCE_MONTH_LENGTHS] = variable.attrs["month_lengths"]
            return xr.Variable(variable.dims, dates, attrs)
    return variable


def drop_encoding_attributes(attrs: dict[Hashable, object]) -> dict[Hashable, object]:
    """Return the attributes without those that say how numbers stand for dates."""
    return {key: value for key, value in attrs.items() if key not in ENCODING_ATTRIBUTES}


def decode_spreadsheet_serials(serials: Array) -> Array:
    """Return the dates that a spreadsheet's serial day numbers stand for."""
    return calendars.add_days(np.asarray(_SPREADSHEET_EPOCH), serials)


def _is_declared_time(variable: xr.Variable) -> bool:
    """Return whether a variable's attributes say that it is a time."""
    return variable.attrs.get("standard_name") == "time" or variable.attrs.get("axis") == "T"


def _make_proleptic(calendar: str) -> str:
    """Return the calendar in which to build dates from their year, month and day.

    The standard calendar, which skips ten days of 1582, becomes the proleptic Gregorian.
    """
    return "proleptic_gregorian" if calendar == "standard" else calendar


def _read_finite_values(variable: xr.Variable) -> Array:
    """Return a variable's values as floats. Raise if any is missing."""
    values = variable.values.astype(float)
    if not np.isfinite(values).all():
        raise ValueError("some dates are missing")
    return values


def _decode_numbers(variable: xr.Variable, calendar: str | None, is_time: bool) -> Array | None:
    """Return the dates that numbers stand for by their units, or None.

    If the variable ``is_time``, and has no units or is in years, the form is guessed from its
    values, provided that there are two or more.
    """
    units = str(variable.attrs.get("units", "")).strip().lower()
    if re.search(_SPREADSHEET_UNITS, units):
        return decode_spreadsheet_serials(_read_finite_values(variable))
    if match := _UNIT_SINCE_EPOCH.fullmatch(units):
        return _decode_counts(variable, match["unit"], match["epoch"], calendar)
    if calendar is None:
        return None

    calendar = _make_proleptic(calendar)
    letters = re.sub(r"[^a-z%]", "", units)
    for pattern, n_digits in _DIGIT_COUNTS.items():
        if re.fullmatch(pattern, letters):
            return _decode_digits(_read_finite_values(variable), n_digits, calendar)
    if re.fullmatch(_DECIMAL_YEAR_UNITS, letters):
        return _decode_decimal_years(_read_finite_values(variable), calendar)

    is_in_years = bool(re.fullmatch(_YEAR_UNITS, letters))
    if is_time and variable.size >= 2 and (is_in_years or not letters):
        return _guess_dates(_read_finite_values(variable), calendar, is_in_years)
    return None


def _guess_dates(values: Array, calendar: str, is_in_years: bool) -> Array | None:
    """Return dates for times in years or without units, if they look like dates; or else None.

    Fractions such as 1990.5 are decimal years if the units say years or the steps are monthly.
    Integers such as 199006 are digits. Whole years stay numbers.
    """
    if (values % 1).any():
        are_plausible_years = values.min() > _EARLIEST_DECIMAL_YEAR and values.max() < _LATEST_YEAR
        steps = np.diff(np.sort(values.ravel()))
        are_monthly = np.allclose(steps, 1 / 12, rtol=_MONTHLY_STEP_TOLERANCE)
        if are_plausible_years and (is_in_years or are_monthly):
            return _decode_decimal_years(values, calendar)
        return None

    n_digits = len(f"{values.max():.0f}")
    if is_in_years or n_digits not in _DIGIT_COUNTS.values():
        return None
    years = values // 10 ** (n_digits - _YEAR_DIGITS)
    if years.min() > _EARLIEST_YEAR_IN_DIGITS and years.max() < _LATEST_YEAR:
        return _decode_digits(values, n_digits, calendar)
    return None


def _decode_counts(
    variable: xr.Variable, unit: str, epoch_text: str, calendar: str | None
) -> Array:
    """Return the dates for units such as "days since 1900-01-01".

    cftime is asked first, and then UDUNITS. Our own rules are for the epochs that both refuse.
    """
    # UDUNITS takes a month for a twelfth of a mean year, which is not what any writer means by it.
    is_in_years = re.fullmatch(r"years?|yrs?", unit)
    if is_in_years or re.fullmatch(r"mon(th)?s?", unit):
        months = _read_finite_values(variable)
        if is_in_years:
            months = months * 12
        # 360-day dates stand in for those of a calendar that cftime lacks.
        return _add_months(_parse_epoch(epoch_text), months, calendar or "360_day")

    if calendar is not None and _is_plain_epoch(epoch_text):
        with suppress(ValueError, OverflowError):
            return _decode_with_cftime(variable, unit, epoch_text, calendar)

    seconds_per_unit = find_seconds_per_unit(unit)
    if seconds_per_unit is None:
        raise ValueError("an unknown unit")
    days = _read_finite_values(variable) * seconds_per_unit / calendars.SECONDS_PER_DAY
    epoch = _parse_epoch_with_udunits(epoch_text) or _parse_epoch(epoch_text)
    if calendar is None:  # its months are given by the attribute month_lengths
        return calendars.decode_custom_calendar(days, epoch, variable.attrs)
    # Keep the standard calendar only for an epoch in its Julian part. For a later epoch it equals
    # the proleptic Gregorian, which also serves for the year 0 that the standard calendar lacks.
    if epoch.year == 0 or epoch.year >= _FIRST_GREGORIAN_YEAR:
        calendar = _make_proleptic(calendar)
    month_start = calendars.make_month_starts(np.array([epoch.month_number]), calendar)
    return calendars.add_days(month_start, days + epoch.day - 1).reshape(days.shape)


def _is_plain_epoch(text: str) -> bool:
    """Return whether an epoch is year-month-day, with a month and a day above 0.

    xarray would pass any other form to pandas, which guesses at it.
    """
    return re.match(r"[-+]?\d{1,9}-0?[1-9]\d?-0?[1-9]", text) is not None


def _decode_with_cftime(variable: xr.Variable, unit: str, epoch_text: str, calendar: str) -> Array:
    """Return the dates as cftime has them, but as NumPy's where xarray finds that those will do."""
    # cftime would ignore an hour without its minutes, and UDUNITS does not.
    epoch_text = re.sub(r"^(\S+?[ t]+\d\d?)( ?z| utc)?$", r"\1:00", epoch_text)
    attrs = {"units": f"{unit} since {epoch_text.upper()}", "calendar": calendar}
    encoded = xr.Variable(variable.dims, variable.values, attrs)
    return xr.coders.CFDatetimeCoder().decode(encoded).values


def find_seconds_per_unit(unit: object) -> float | None:
    """Return the length of a unit of time, such as "hours" or "3 hr"; None for any other."""
    text = str(unit).strip()
    for pattern, days in _DAYS_PER_UNIT.items():  # these spare the import of UDUNITS
        if re.fullmatch(pattern, text):
            return float(round(days * calendars.SECONDS_PER_DAY))
    if not re.fullmatch(_UNIT, text):
        return None

    import cf_units

    with suppress(ValueError), cf_units.suppress_errors():  # or UDUNITS prints them
        # UDUNITS would convert a frequency too, by taking its reciprocal.
        ratio = cf_units.Unit(f"({text}) / s")
        return float(ratio.convert(1.0, cf_units.Unit("1")))
    return None


def _parse_epoch_with_udunits(text: str) -> Epoch | None:
    """Return an epoch with a time zone, or one like 19900101T120000, in UTC; None for any other."""
    is_packed = re.fullmatch(r"[1-9]\d{7}t\d{2,6}z?", text)
    has_zone = _is_plain_epoch(text) and re.fullmatch(r"[1-9][\d-]+[ t][\d:.]+ ?[-+][\d:]+", text)
    if not (is_packed or has_zone):
        return None

    import cf_units

    since_1970 = "seconds since 1970-01-01"
    with cf_units.suppress_errors():
        seconds = cf_units.Unit(f"seconds since {text.upper()}").convert(0.0, since_1970)
    date = cftime.num2date(round(seconds), since_1970)
    clock = 3600 * date.hour + 60 * date.minute + date.second
    return Epoch(date.year, date.month, date.day + clock / calendars.SECONDS_PER_DAY)


def _parse_epoch(text: str) -> Epoch:
    """Return the date that follows "since", with the time of day as a fraction of its ``day``.

    Months and days count from 1. 0000-00-00 is taken as the first of January, and MATLAB's
    0000-01-00 as the day before it.
    """
    for pattern in _EPOCH_PATTERNS:
        match = re.fullmatch(pattern, text.strip())
        if match is None:
            continue

        month_text = match["month"] or "1"
        month = int(month_text) if month_text.isdigit() else _MONTH_NAMES.index(month_text[:3]) + 1
        day = int(match["day"] or 1)
        clock = [float(field) for field in (match["clock"] or "0").split(":")]
        hours = sum(field / 60**place for place, field in enumerate(clock))
        if month > 12 or day > 31:
            continue

        if month == 0:
            month = 1
            day = max(day, 1)
        return Epoch(int(match["year"]), month, day + hours / 24)
    raise ValueError("no date")


def _add_months(epoch: Epoch, months: Array, calendar: str) -> Array:
    """Return the dates that many months after an epoch.

    These are calendar months, as their writers mean them, and not twelfths of a mean year. What is
    left of a month counts as a share of 30 days.
    """
    whole_months = np.floor(months + 1e-6).astype(int)  # so that 2.9999999 counts as 3
    days = epoch.day - 1 + (months - whole_months) * 30
    if calendar != "360_day":
        # Drop the time of day, and keep to the 1st to the 28th, which every month has.
        days = np.clip(np.round(days - epoch.day % 1), 0, 27)
    month_numbers = epoch.month_number + whole_months
    starts = calendars.make_month_starts(month_numbers, _make_proleptic(calendar))
    return calendars.add_days(starts, days)


def _decode_digits(values: Array, n_digits: int, calendar: str) -> Array:
    """Return the dates for numbers such as 199001 or 19900115.5, of ``n_digits`` whole digits."""
    # Take pairs of digits from the right, until only the four of the year are left.
    year = values.astype(np.int64)
    fields: list[Array] = []
    for _ in range((n_digits - _YEAR_DIGITS) // 2):
        year, field = np.divmod(year, 100)
        fields.insert(0, field)
    month, *day_and_clock = fields
    # 60 is a loose limit for all the later fields. make_dates refuses a day outside its month.
    if ((month < 1) | (month > 12)).any() or any((field > 60).any() for field in day_and_clock):
        raise ValueError("no such month or time of day")

    # Count the days from the month's start. A day written as 00 is the first.
    if not day_and_clock:
        days = values % 1 * 28  # a fraction of the month, which must not leave February
    else:
        day, *clock = day_and_clock
        if clock:
            day_fraction = sum(field / 24 / 60**place for place, field in enumerate(clock))
            days = np.maximum(day, 1) - 1 + day_fraction
        else:
            days = values % 1 + np.maximum(day, 1) - 1
    return calendars.make_dates(12 * year + month - 1, days, calendar)


def _decode_decimal_years(years: Array, calendar: str) -> Array:
    """Return the dates for decimal years.

    Monthly and coarser data count in twelfths, so that 1990.083 is February. Others count in days.
    """
    steps = np.diff(np.unique(years))
    # The exact fractions of the year at the last days of months lie a few days, 0.025 to 0.15
    # months, before the twelfths. Counting in twelfths would put them in the following month.
    months_past_nearest_twelfth = np.median((12 * years + 0.5) % 1 - 0.5)
    are_month_ends = -0.15 < months_past_nearest_twelfth < -0.025
    counts_twelfths = not steps.size or (steps.min() > _MIN_MONTHLY_STEP and not are_month_ends)
    if counts_twelfths:
        months = np.floor(12 * years + _TWELFTH_SLACK).astype(int)
        is_mid_month = 12 * years - months > _MID_MONTH_FROM
        return calendars.make_dates(months, np.where(is_mid_month, 14.0, 0.0), calendar)

    januaries = 12 * np.floor(years).astype(int)
    year_starts = calendars.make_month_starts(januaries, calendar)
    year_ends = calendars.make_month_starts(januaries + 12, calendar)
    days = years % 1 * calendars.days_between(year_starts, year_ends)
    # The years are written with few digits, so round: daily data to half days, others to minutes.
    is_daily_or_coarser = np.median(steps) > _MIN_DAILY_STEP
    resolution = 0.5 if is_daily_or_coarser else 1 / 1440
    return calendars.add_days(year_starts, np.round(days / resolution) * resolution)


def _decode_texts(variable: xr.Variable, calendar: str | None) -> Array | None:
    """Return the dates for ISO texts, and for WRF's and MPAS's 1990-01-15_12:00:00."""
    values = variable.values.ravel()
    if calendar is None or isinstance(values[0], cftime.datetime):  # objects may be dates already
        return None

    fields = []
    for value in values:
        text = value.decode() if isinstance(value, bytes) else str(value)
        match = _TEXT_DATE.fullmatch(text.strip("\0 "))
        if match is None:
            return None
        fields.append(match.groups(default="0"))

    year, month, day, hour, minute, second = np.array(fields, int).T.reshape(6, *variable.shape)
    if ((month < 1) | (month > 12)).any():
        return None
    days = np.maximum(day, 1) - 1 + (hour + (minute + second / 60) / 60) / 24
    return calendars.make_dates(12 * year + month - 1, days, _make_proleptic(calendar))
