"""Read the times of a table: dates in the forms that spreadsheets write, or plain numbers.

A *cell* here is one entry of the table, as text. The *order* of a date such as 01/02/2001 is "dmy"
if the day comes first, and "mdy" if the month does.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime

import numpy as np
import pandas as pd

from teraeof.arrays import Array
from teraeof.cf.time.time_units import decode_spreadsheet_serials
from teraeof.cf.time.zones import choose_clock
from teraeof.errors import InputError

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

# The forms of a time, each with examples.
_PLAIN_NUMBER = re.compile(r"\d+(\.\d+)?")  # 36904, 1990.5
_YEAR = re.compile(r"[12]\d{3}")  # 1990
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d\d:\d\d(:\d\d)?)?)?")  # 1990-06, 1990-06-15 12:00
_YEAR_FIRST = re.compile(r"\d{4}[./-]\d{1,2}([./-]\d{1,2}([ T].+)?)?")  # 1990/6, 1990.6.15
_COMPACT_DATE = re.compile(r"[12]\d{3}[01]\d([0-3]\d)?")  # 199006, 19900615
_YEAR_AND_MONTH = re.compile(r"(?P<year>\d{4})[./-]?(?P<month>\d\d?)")  # 1990/6, 199006
_MONTH_AND_YEAR = re.compile(r"(?P<month>\d\d?)[./-](?P<year>\d{4})")  # 6/1990
_YEAR_LAST = re.compile(  # 15.6.1990, 6/15/90 3:00 PM
    r"(?P<first>\d{1,2})(?P<separator>[./-])(?P<second>\d{1,2})(?P=separator)"
    r"(?P<year>\d{4}|\d{2})(?:[ T,]+(?P<time>.+))?"
)
_SIMPLE_YEAR_LAST = re.compile(r"\d\d?[./-]\d\d?[./-]\d{4}( \d\d?:\d\d)?")  # 15.6.1990 12:00
_WORD_AND_DIGITS = re.compile(r"(?=.*\d)(?i:[\d\s,./-]*[a-z]{3,9}[\d\s,./:-]*)")  # 15 Jun 1990

_CLOCK_TIME = re.compile(r"\d\d?:\d\d(:\d\d)?( ?[APap][Mm])?")
_MAX_DATE_LENGTH = 40  # characters

# The names of columns that hold a time, or one part of a date, and the values that such a part has.
_TIME_NAMES = re.compile(
    r"(valid_?|obs_?|start_?|end_?)?(date|time|date[ _]?time|timestamp)|(\w+_)?(date|datum)|fecha"
    r"|yyyymm(dd)?|year_?mon(th)?|dec(imal)?[ _]?(year|date)|year[ _]?frac(tion)?"
)
_CALENDAR_NAMES = re.compile(r"quarter|week(day)?|day[ _]?of[ _]?week|dow|julian([ _]?day)?")
_FIELD_NAMES = {
    "year": re.compile(r"#?(year|yr|yy(yy)?)|jahr|ann[eé]e|anno|año"),
    "month": re.compile(r"month|monat|mois|mese?"),
    "day": re.compile(r"day|jour|giorno|d[ií]a"),
    "day of year": re.compile(r"day[ _]?of[ _]?year|[yj]day|day"),
    "hour": re.compile(r"hour"),
    "minute": re.compile(r"minute"),
}
# These may as well name a series: Missouri, millimetres, a wind's direction or the onset of melt.
_SHORT_FIELD_NAMES = {
    "month": re.compile(r"mon?|mm"),
    "day": re.compile(r"dd|dy|tag"),
    "day of year": re.compile(r"doy"),
    "hour": re.compile(r"hr|hh"),
    "minute": re.compile(r"mm|mn"),
}
_FIELD_RANGES = {
    "year": (0, 9999),
    "month": (1, 12),
    "day": (1, 31),
    "day of year": (1, 366),
    "hour": (0, 24),
    "minute": (0, 59),
}

# Spreadsheets store a date as a serial number, which counts days from 1900.
_MIN_SERIAL = 61  # 1 March 1900
_MAX_SERIAL = 80_000  # in 2119
_MIN_SERIAL_BY_HEADING = 3000  # smaller numbers may be years, even under a heading such as "date"
# The word for a date, in several languages.
_DATE_HEADING = re.compile(r".*(date|datum|fecha|timestamp).*|data|dato")
_MIN_MONTHLY_SERIALS = 7  # how many it takes to recognise monthly dates without a heading
_SHORTEST_MONTH = 28  # days
_DECEMBER_TO_JANUARY = 89  # the step in numbers that spell a year and a month: 29012 to 29101


def is_time(cell: str) -> bool:
    """Return whether a cell has the form of a date or of a plain number."""
    if _WORD_AND_DIGITS.fullmatch(cell):
        return any(month in cell.lower() for month in MONTHS)
    forms = (_YEAR_LAST, _YEAR_FIRST, _PLAIN_NUMBER, _MONTH_AND_YEAR)
    return any(form.fullmatch(cell) for form in forms)


def is_written_date(cell: str) -> bool:
    """Return whether a cell is written as a date, and could not be a number or a name."""
    if len(cell) > _MAX_DATE_LENGTH or _PLAIN_NUMBER.fullmatch(cell) or not is_time(cell):
        return False
    return bool(_YEAR_LAST.fullmatch(cell) or re.search(r"\d{4}", cell))


def is_clock_time(cell: str) -> bool:
    """Return whether a cell is a time of day, such as 6:00."""
    return _CLOCK_TIME.fullmatch(cell) is not None


def is_time_name(name: str) -> bool:
    """Return whether a column of this name, in lower case, can be a table's time."""
    return bool(_TIME_NAMES.fullmatch(name) or _FIELD_NAMES["year"].fullmatch(name))


def find_field(name: str, values: Array) -> str | None:
    """Return the part of a date that a column surely holds, such as "month"; or None.

    That is "date" for a whole date, and "other" for a weekday or the like. ``name`` is in lower
    case.
    """
    if values.dtype.kind == "M" or _TIME_NAMES.fullmatch(name):
        return "date"
    if _CALENDAR_NAMES.fullmatch(name) and (values.dtype.kind != "f" or not (values % 1).any()):
        return "other"
    if values.dtype.kind != "f":
        return "date" if is_written_date(str(values[0])) else None
    return next(_match_fields(_FIELD_NAMES, name, values), None)


def find_short_field(name: str, values: Array, times: Array, found: Collection[str]) -> str | None:
    """Return the part of a date that a column with a name such as MM holds; or None.

    It holds one if the ``times`` repeat without it, or if it repeats their month or day. ``found``
    are the parts that other columns have given.
    """
    fields = [one for one in _match_fields(_SHORT_FIELD_NAMES, name, values) if one not in found]
    if not fields or not pd.Index(times).is_unique:
        return next(iter(fields), None)
    if times.dtype.kind != "M":
        return None
    index = pd.DatetimeIndex(times)
    parts = {"month": index.month, "day": index.day, "day of year": index.day_of_year}
    return next((one for one in fields if np.array_equal(parts.get(one, index.hour), values)), None)


def _match_fields(names: Mapping[str, re.Pattern[str]], name: str, values: Array) -> Iterator[str]:
    """Yield the parts of a date that a column has the name and the values of."""
    for field, form in names.items():
        least, most = _FIELD_RANGES[field]
        is_candidate = form.fullmatch(name) and values.dtype.kind == "f"
        if is_candidate and np.isin(values, np.arange(least, most + 1)).all():
            yield field


def number_months(values: Array) -> Array:
    """Return a column of months' names as their numbers, and any other column as it is."""
    if values.dtype.kind != "O" or str(values[0]).lower()[:3] not in MONTHS:
        return values
    numbers = {name: number for number, name in enumerate(MONTHS, start=1)}
    months = np.array([numbers.get(str(text).lower()[:3], np.nan) for text in values], float)
    return values if np.isnan(months).any() else months


def are_years(times: Array) -> bool:
    """Return whether some times are dates that are all the first instant of a year."""
    return times.dtype.kind == "M" and bool((times == times.astype("datetime64[Y]")).all())


def complete_times(times: Array, fields: Mapping[str, Array]) -> Array:
    """Return a table's times with what other columns add: a month and a day to years, or an hour.

    ``fields`` are those columns, by the part of a date that they hold.
    """
    if times.dtype.kind == "f" and {"year", "month"} <= fields.keys():  # beside a mere counter
        times = (fields["year"].astype(int) - 1970).astype("datetime64[Y]")
    if times.dtype.kind != "M" or not fields:
        return times

    def add(dates: Array, field: str, unit: str, first: int) -> Array:
        steps = fields[field].astype(int) - first
        return dates.astype(f"datetime64[{unit}]") + steps.astype(f"timedelta64[{unit}]")

    completed = times
    if are_years(times):
        if "month" in fields:
            completed = add(completed, "month", "M", first=1)
        elif "day of year" in fields:
            completed = add(completed, "day of year", "D", first=1)
    months = completed.astype("datetime64[M]")
    if "day" in fields and (completed == months).all():
        completed = add(completed, "day", "D", first=1)
        is_impossible = completed.astype("datetime64[M]") != months
        if "month" in fields and is_impossible.any():
            row = int(is_impossible.argmax())
            raise InputError(f"the month {months[row]} has no day {fields['day'][row]:g}.")
    if "hour" in fields and (completed == completed.astype("datetime64[D]")).all():
        completed = add(completed, "hour", "h", first=0)
    if "minute" in fields and (completed == completed.astype("datetime64[h]")).all():
        completed = add(completed, "minute", "m", first=0)
    return completed.astype(np.result_type(times.dtype, "datetime64[s]"))


def parse_times(
    cells: Sequence[str],
    line_numbers: Sequence[int],
    column_name: str,
    order: str | None,
    clock: str | None,
) -> Array:
    """Return a column as datetime64, or as floats if it holds numbers that are no dates.

    If ``order`` is None, it is worked out from the dates. ``clock`` is for dates with time
    zones. The line numbers are for messages.
    """
    if _all_match(_ISO_DATE, cells):
        with suppress(ValueError):  # an impossible date, which is named below
            return np.array(cells, "datetime64[s]")

    for cell, line_number in zip(cells, line_numbers, strict=True):
        if not is_time(cell):
            raise InputError(f"line {line_number} starts with {cell!r}, which is not a date.")

    if _all_match(_PLAIN_NUMBER, cells) and not _all_match(_COMPACT_DATE, cells):
        if _all_match(_YEAR, cells):
            return np.array(cells, "datetime64[s]")
        numbers = np.array(cells, float)
        if _are_serials(numbers, column_name):
            return decode_spreadsheet_serials(numbers)
        return numbers

    if order is None:
        order = _infer_order(cells, line_numbers)
    if _all_match(_SIMPLE_YEAR_LAST, cells):  # the usual case
        with suppress(ValueError):  # the forms are mixed, or a date is impossible
            return _parse_all_at_once(cells, order)

    pairs = zip(cells, line_numbers, strict=True)
    dates = [_parse_date(cell, order, line_number) for cell, line_number in pairs]
    local = np.array([date.replace(tzinfo=None) for date in dates], "datetime64[s]")
    if not any(date.tzinfo for date in dates):
        return local
    utc = pd.to_datetime(dates, utc=True).tz_localize(None).values.astype("datetime64[s]")
    return choose_clock(local, utc, clock)


def _all_match(form: re.Pattern[str], cells: Sequence[str]) -> bool:
    """Return whether every cell has this form."""
    return all(map(form.fullmatch, cells))


def _are_serials(numbers: Array, column_name: str) -> bool:
    """Return whether numbers are a spreadsheet's serial dates.

    They must lie in the range of serials, and be neither Julian days nor years and months. Then
    they are serials if their column is named like a date, or if as serials they all fall on the
    same day of different months.
    """
    name = column_name.lower()
    if numbers.min() < _MIN_SERIAL or numbers.max() > _MAX_SERIAL:
        return False
    if "jul" in name:  # Julian days
        return False

    # Numbers such as 29011, 29012, 29101 are no serials, but a model's years and months.
    steps = np.abs(np.diff(numbers))
    all_end_in_a_month = np.isin(numbers % 100, np.arange(1, 13)).all()
    if all_end_in_a_month and (steps == _DECEMBER_TO_JANUARY).any():
        return False

    if _DATE_HEADING.fullmatch(name) and numbers.min() > _MIN_SERIAL_BY_HEADING:
        return True
    if len(numbers) < _MIN_MONTHLY_SERIALS:
        return False
    days_of_month = pd.DatetimeIndex(decode_spreadsheet_serials(numbers)).day
    return bool((days_of_month == days_of_month[0]).all() and steps.min() >= _SHORTEST_MONTH)


def _infer_order(cells: Sequence[str], line_numbers: Sequence[int]) -> str:
    """Return "dmy" or "mdy" for dates with the year last, or raise if they could be either.

    A number above 12 must be a day, and dates with dots are taken to have the day first.
    """
    matches = {}
    for cell, line_number in zip(cells, line_numbers, strict=True):
        match = _YEAR_LAST.fullmatch(cell)
        if match:
            matches[line_number] = match
    if not matches:
        return "dmy"  # no date will need it

    if any(int(match["first"]) > 12 or match["separator"] == "." for match in matches.values()):
        return "dmy"
    if any(int(match["second"]) > 12 for match in matches.values()):
        return "mdy"

    first_line = min(matches)
    raise InputError(
        f"the date {matches[first_line].group()!r} on line {first_line} could have the day or the "
        "month first. Pass --csv date_order=dmy or date_order=mdy."
    )


def _parse_all_at_once(cells: Sequence[str], order: str) -> Array:
    """Parse dates like 15.6.1990 in one call. Raise ValueError unless all are like the first."""
    date_format = "%d/%m/%Y" if order == "dmy" else "%m/%d/%Y"
    if " " in cells[0]:
        date_format += " %H:%M"
    with_slashes = [cell.replace(".", "/").replace("-", "/") for cell in cells]
    return pd.to_datetime(with_slashes, format=date_format).values.astype("datetime64[s]")


def _parse_date(cell: str, order: str, line_number: int) -> datetime:
    """Parse one date of any form, with its time zone if it has one."""
    if not re.search(r"\d{4}", cell):
        raise InputError(
            f"the date {cell!r} on line {line_number} has no century. Use four-digit years."
        )

    text = _put_year_first(cell, order)
    try:
        timestamp = pd.Timestamp(text.strip())
        year_and_month = re.match(r"\d{4}\D(?P<month>\d\d?)\D", text)
        if year_and_month and int(year_and_month["month"]) != timestamp.month:
            raise ValueError("pandas swapped the day and the month")
    except ValueError:
        raise InputError(
            f"{cell!r} on line {line_number} is not a date. Write 1990-06-15."
        ) from None
    return timestamp.to_pydatetime()


def _put_year_first(cell: str, order: str) -> str:
    """Rewrite a numeric date as year-month-day, so that pandas need not guess. Leave others be."""
    date = _YEAR_LAST.fullmatch(cell)
    if date:
        if order == "dmy":
            day, month = date.group("first", "second")
        else:
            month, day = date.group("first", "second")
        return f"{date['year']}-{month}-{day} {date['time'] or ''}"

    date = _YEAR_AND_MONTH.fullmatch(cell) or _MONTH_AND_YEAR.fullmatch(cell)
    if date:
        return f"{date['year']}-{date['month']}-01"
    return cell
