"""Units as archives spell them, and exact conversions between them.

The algebra of units is left to UDUNITS, through cf-units. Each word is first translated by *the
table*, ``_WORDS``, because archives ignore case and mean other things than UDUNITS does: to it, "C"
is a coulomb, "mb" a millibarn and "degrees K" an angle times a temperature.

A word that has no certain size, such as "month" or the "gC" of "gC m-2", is *opaque*: it equals
only itself, so that no conversion is ever guessed. In a translation it is written ``<month>``.

cf-units is imported only when the table cannot answer, since every fit asks about its axes' units.
"""

import functools
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array


class Conversion(NamedTuple):
    """A change of units: new values are the old ones times ``scale``, plus ``offset``."""

    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Any) -> Any:
        """Return the values in the new units."""
        return values * self.scale + self.offset


NO_CONVERSION = Conversion()


class _Unit(NamedTuple):
    """A unit that is ``size`` times an expression in UDUNITS's syntax."""

    size: float
    expression: str
    zero: float = 0.0  # of a temperature scale, in kelvins


# Patterns for words in lower case. Each may follow one of the prefixes below.
_WORDS = {
    r"m|met(er|re)s?|gpm": _Unit(1, "m"),
    r"l|lit(er|re)s?": _Unit(1e-3, "m^3"),
    r"g|grams?": _Unit(1e-3, "kg"),
    r"mol|moles?": _Unit(1, "mol"),
    r"k|kelvins?|celsius": _Unit(1, "K"),
    r"s|secs?|seconds?": _Unit(1, "s"),
    r"min|minutes?": _Unit(60, "s"),
    r"h|hrs?|hours?": _Unit(3600, "s"),
    r"d|days?": _Unit(86_400, "s"),
    r"kts?|knots?": _Unit(1852 / 3600, "m/s"),
    r"pa|pascals?": _Unit(1, "kg/m/s^2"),
    r"mb": _Unit(100, "kg/m/s^2"),
    r"bars?": _Unit(1e5, "kg/m/s^2"),
    r"n|newtons?": _Unit(1, "kg*m/s^2"),
    r"j|joules?": _Unit(1, "kg*m^2/s^2"),
    r"w|watts?": _Unit(1, "kg*m^2/s^3"),
    r"fraction|dimensionless|unitless": _Unit(1, "1"),
    r"%|percent(age)?": _Unit(1e-2, "1"),
    r"psu|pss": _Unit(1e-3, "1"),
    r"ppmv?": _Unit(1e-6, "1"),
    r"ppbv?": _Unit(1e-9, "1"),
    r"mon|months?": _Unit(1, "<month>"),  # whose length depends on the calendar
    r"a|yrs?|years?": _Unit(1, "<year>"),
    r"du|dobson": _Unit(1, "<du>"),
    r"tons?": _Unit(1, "<ton>"),  # which may be short or metric
}
_PREFIXES = {
    "": 1.0,
    "k|kilo": 1e3,
    "h|hecto": 1e2,
    "da|de[ck]a": 1e1,
    "d|deci": 1e-1,
    "c|centi": 1e-2,
    "m|milli": 1e-3,
    "u|µ|μ|micro": 1e-6,
    "nano": 1e-9,
    "mega": 1e6,
}
# "deg", "degrees" or a degree sign, for which the letter o may stand, as in "oC".
_DEGREES = r"(?:deg(?:rees?)?\.?|°|º|o(?=[cf]$))[ _]*"
_TEMPERATURE_SCALES = {
    rf"({_DEGREES})?k(elvins?)?": _Unit(1.0, "K"),
    rf"({_DEGREES})?(c|cel[sc]ius|centigrade)|℃": _Unit(1.0, "K", zero=273.15),
    rf"{_DEGREES}f|({_DEGREES})?fahrenheit": _Unit(5 / 9, "K", zero=459.67 * 5 / 9),
}
# Patterns and their replacements, applied in this order before the words are looked up.
_RESPELLINGS = (
    # Within a product, as in "degC day-1", degrees measure a difference, and so equal kelvins.
    (rf"(?i){_DEGREES}(k|c|celsius|kelvin)\b", "K"),
    (r"\*\*", "^"),
    (r"(?i)^geopotential | units?$", ""),
    (r"(?i)\b([ck]?m|w|j|n|kg|g|pa)(?=s-[12])", r"\1 "),  # "ms-1" becomes "m s-1"
    (r"(?i)\b(w|j|n|kg|g)(?=m-[23])", r"\1 "),  # "Wm-2" becomes "W m-2"
    ("_", " "),
    ("(?i)pss-78", "pss"),
    (r"(?i)\bper\b", "/"),
    (r"\b10\^([-+]?[0-9]+)", r"1e\1"),
    # The table ignores case, so that "MM" is a millimetre. But "Mg" and "MJ" are not milli.
    (r"\bM(?=J|W|P[aA]|g|m|yr|[Nals](?![^\W\d]))", "mega"),
    (r"^\s*/", "1/"),
)
_SUPERSCRIPTS = str.maketrans("⁻¹²³", "-123")
_UNSTATED = ("", "unknown", "none", "n/a", "na", "-", "~", "?")

# A number, or a word or a closing bracket with its power; then any signs of multiplication.
# "since" and its date count as one word, so that times from different epochs never convert.
_FACTOR = re.compile(
    r"(?:(?P<number>[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<word>(?i:since)\b.*|[^\W\d]+|%|\))(?:\^?(?P<power>[-+]?[0-9]+))?)[\s.*·]*"
)
_OPAQUE_WORD = re.compile(r"<[^<>]*>")
_MAX_LENGTH = 200  # characters; a longer text is no unit, and equals only itself

# UDUNITS is trusted with a word that the table lacks only if it reads it as one of these: a length,
# volume, mass, amount, force, pressure, energy or power. That keeps out angles, which it takes
# for pure numbers, logarithmic units, and misreadings such as "Sv" (a sievert) and "cfs" (a time).
_TRUSTED_DEFINITION = re.compile(
    r"([0-9.e+-]+ )?(m|m3|kg|mol|m\.kg\.s-2|m-1\.kg\.s-2|m2\.kg\.s-[23])"
)


def find_conversion(source: object, target: object) -> Conversion | None:
    """Return the conversion between two ``units`` attributes, or None if there is no exact one.

    Where either is unstated (None, "", "unknown" and the like), they are taken to agree.
    """
    source_text = "" if source is None else str(source).strip()
    target_text = "" if target is None else str(target).strip()
    if source_text == target_text or _is_unstated(source_text) or _is_unstated(target_text):
        return NO_CONVERSION

    # UDUNITS knows "ft" but not "FT", so the first try cannot convert between the two. In the
    # second try both are opaque, and opaque words are compared in lower case.
    with_all_words = _convert(source_text, target_text, ask_udunits=True)
    if with_all_words is not None:
        return with_all_words
    return _convert(source_text, target_text, ask_udunits=False)


def find_conversion_between(
    source: Mapping[Any, Any], target: Mapping[Any, Any]
) -> Conversion | None:
    """Return the conversion between two variables, by their attributes; None if there is none.

    If either is described as an anomaly or a difference there is no offset, since anomalies in °C
    and in K are the same numbers.
    """
    by_units = find_conversion(source.get("units"), target.get("units"))
    if by_units is None:
        return None

    for attrs in (source, target):
        for key in ("units_metadata", "standard_name", "long_name"):
            if re.search(r"anomal|difference", str(attrs.get(key)).lower()):
                return by_units._replace(offset=0.0)
    return by_units


def compute_median_magnitude(values: Array) -> float:
    """Return the median magnitude of the finite, non-zero values, or 0 if there are none.

    Unlike a mean, it is not swayed by a few fill values.
    """
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.median(sizes)) if sizes.size else 0.0


def is_converted_already(conversion: Conversion, values: Array, expected: float) -> bool:
    """Return whether converting would lead the values away from an ``expected`` median magnitude.

    Arithmetic in xarray keeps attributes, so data that were converted by hand still state their
    old units. A conversion with an offset must move their median magnitude further from the
    expected one by over half that offset. Any other must make the ratio of the two worse by a
    factor of over 3.
    """
    sizes = np.array(
        [
            compute_median_magnitude(values),
            compute_median_magnitude(conversion(values.astype(float))),
        ]
    )
    if not expected or not sizes.all():
        return False

    if conversion.offset:
        error_before, error_after = np.abs(sizes - expected)
        return bool(error_after > error_before + abs(conversion.offset) / 2)
    error_before, error_after = np.abs(np.log(sizes / expected))
    return bool(error_after > error_before + np.log(3))


def is_known_unit(text: str) -> bool:
    """Return whether a text is a product of numbers and of the table's words, none opaque."""
    return "<" not in _translate(text, ask_udunits=False).expression


def has_units_like(units: object, kind: str) -> bool:
    """Return whether units are stated, and measure the same quantity as ``kind``, such as "Pa".

    Only the table's words count, since this decides what an axis is taken for.
    """
    text = str(units).strip()
    if _is_unstated(text):
        return False
    # Units that lack one of the SI base units in ``kind`` are ruled out without importing cf-units.
    if not _find_base_units(kind) <= _find_base_units(text):
        return False
    return _convert(text, kind, ask_udunits=False) is not None


def _is_unstated(text: str) -> bool:
    """Return whether a text says only that the units are not known."""
    return text.lower() in _UNSTATED


def _find_base_units(text: str) -> set[str]:
    """Return the SI base units that occur in a text's translation."""
    expression = _translate(text, ask_udunits=False).expression
    return set(re.findall(r"\b(?:m|kg|s|K|mol)\b", expression))


@functools.lru_cache(maxsize=1024)
def _convert(source_text: str, target_text: str, ask_udunits: bool) -> Conversion | None:
    """Return the conversion between two stated units, or None if there is no exact one.

    ``ask_udunits`` says whether a word that the table lacks is looked up in UDUNITS, or is opaque.
    """
    source = _translate(source_text, ask_udunits)
    target = _translate(target_text, ask_udunits)
    ratio = _divide(source.expression, target.expression)
    if ratio is None:
        return None
    scale = _drop_rounding_error(ratio * source.size / target.size)
    if source.zero == target.zero:
        return Conversion(scale, offset=0.0)

    # The offset is the difference between two temperature scales' zeros, in the target's degrees.
    kelvins = _divide(target.expression, "K")
    if kelvins is None:
        return None
    return Conversion(scale, (source.zero - target.zero) / (target.size * kelvins))


def _drop_rounding_error(scale: float) -> float:
    """Return a scale rounded to 15 digits, or to 10 if that removes only a rounding error.

    So 0.9999999999999991 becomes exactly 1, and equal units need no conversion.
    """
    round_scale = float(f"{scale:.10g}")
    if math.isclose(scale, round_scale, rel_tol=1e-14):
        return round_scale
    return float(f"{scale:.15g}")


def _translate(text: str, ask_udunits: bool) -> _Unit:
    """Return a unit in UDUNITS's syntax. A text that is no product of powers is opaque as a whole.

    For example, "mm yr-1" becomes ``(0.001*m)(1.0*<year>)^-1``.
    """
    if len(text) > _MAX_LENGTH:
        return _make_opaque(text)
    text = _drop_remark(text).translate(_SUPERSCRIPTS).strip()
    for pattern, temperature_scale in _TEMPERATURE_SCALES.items():
        if re.fullmatch(pattern, text.lower()):
            return temperature_scale

    for pattern, replacement in _RESPELLINGS:
        text = re.sub(pattern, replacement, text)
    if text.isalpha() or text == "%":
        return _translate_word(text, ask_udunits)
    has_stray_characters = bool(_FACTOR.sub("", text).strip("/( "))
    has_paired_brackets = re.fullmatch(r"[^()]*(\([^()]*\)[^()]*)*", text)  # and none nested
    if has_stray_characters or not has_paired_brackets:
        return _make_opaque(text)

    expression = _FACTOR.sub(lambda factor: _translate_factor(factor, ask_udunits), text)
    if re.search(r"\^[-+]?[0-9]{3}", expression):  # a power that could overflow in UDUNITS
        return _make_opaque(text)
    return _Unit(1.0, expression.replace(" ", "") or "1")


def _drop_remark(text: str) -> str:
    """Return a unit without a remark in brackets: "Hectopascal(hPa)" gives "Hectopascal".

    A text that is all in brackets gives what is inside, and the range "(0 - 1)" gives "1".
    """
    match = re.fullmatch(r"([^()/]*)\((.+)\)", text)
    if match is None:
        return text
    outside, inside = match.groups()
    if re.fullmatch(r"0\s*-\s*1", inside):
        return "1"
    return outside if outside.strip() else inside


def _translate_factor(factor: re.Match[str], ask_udunits: bool) -> str:
    """Return a match of ``_FACTOR`` in UDUNITS's syntax, where adjacent brackets multiply."""
    if factor["number"]:
        return f"({float(factor['number'])!r})"

    power = f"^{factor['power']}" if factor["power"] else ""
    if factor["word"] == ")":
        return f"){power}"
    unit = _translate_word(factor["word"], ask_udunits)
    return f"({unit.size!r}*{unit.expression}){power}"


def _translate_word(word: str, ask_udunits: bool) -> _Unit:
    """Return the unit that one word stands for: by the table, else by UDUNITS, else opaque."""
    for prefix, multiple in _PREFIXES.items():
        for pattern, unit in _WORDS.items():
            if re.fullmatch(f"(?:{prefix})(?:{pattern})", word.lower()):
                return _Unit(multiple * unit.size, unit.expression)
    if ask_udunits and _is_trusted(word):
        return _Unit(1.0, word)
    return _make_opaque(word)


def _make_opaque(text: str) -> _Unit:
    """Return a unit that equals only the same text, in either case."""
    # Angle brackets in the text are replaced by look-alikes, since they would end the word.
    name = text.lower().replace("<", "‹").replace(">", "›")
    return _Unit(1.0, f"<{name}>")


def _is_trusted(word: str) -> bool:
    """Return whether UDUNITS reads a word as a quantity for which its reading is trusted."""
    if not word.isalpha():
        return False
    import cf_units

    try:
        with cf_units.suppress_errors():  # or UDUNITS prints them
            definition = cf_units.Unit(word).definition
    except ValueError:
        return False
    return _TRUSTED_DEFINITION.fullmatch(definition) is not None


def _divide(numerator: str, denominator: str) -> float | None:
    """Return the ratio of two translated expressions, or None unless it is a pure number."""
    if numerator == denominator:
        return 1.0
    if {numerator, denominator} <= {unit.expression for unit in _WORDS.values()}:
        return None  # the table's expressions all measure different quantities

    # A quotient, since UDUNITS would also convert a unit to its reciprocal.
    quotient = f"({numerator})/({denominator})"
    ratio = _evaluate(_OPAQUE_WORD.sub("1", quotient))
    if ratio is None:
        return None

    # An opaque word cancels if the ratio does not depend on its size: try 2 in place of 1.
    for word in set(_OPAQUE_WORD.findall(quotient)):
        other_ratio = _evaluate(_OPAQUE_WORD.sub("1", quotient.replace(word, "2")))
        if other_ratio is None or not math.isclose(other_ratio, ratio):
            return None
    return ratio


def _evaluate(expression: str) -> float | None:
    """Return the value that UDUNITS gives an expression, or None unless it is a positive number."""
    import cf_units

    try:
        with cf_units.suppress_errors():  # or UDUNITS prints them
            unit = cf_units.Unit(expression)
            if not unit.is_dimensionless():
                return None
            value = float(unit.convert(1.0, cf_units.Unit("1")))
    except ValueError:
        return None
    return value if 0 < value < math.inf else None
