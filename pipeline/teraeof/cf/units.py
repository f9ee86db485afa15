"""Units as archives spell them, and exact conversions between them.

A symbol that is not known here equals only itself, so no conversion is ever guessed.
"""

import re
from collections import Counter
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array

_PRESSURE = {"kg": 1, "m": -1, "s": -2}
_SYMBOLS: dict[str, tuple[Fraction | int, dict[str, int]]] = {
    r"m|met(er|re)s?|gpm": (1, {"m": 1}),
    r"g|grams?": (Fraction(1, 1000), {"kg": 1}),
    r"s|secs?|seconds?": (1, {"s": 1}),
    r"min|minutes?": (60, {"s": 1}),
    r"h|hrs?|hours?": (3600, {"s": 1}),
    r"d|days?": (86_400, {"s": 1}),
    r"k|kelvins?|celsius": (1, {"K": 1}),
    r"pa|pascals?": (1, _PRESSURE),
    r"bars?": (100_000, _PRESSURE),
    r"mb": (100, _PRESSURE),
    r"n|newtons?": (1, {"kg": 1, "m": 1, "s": -2}),
    r"j|joules?": (1, {"kg": 1, "m": 2, "s": -2}),
    r"w|watts?": (1, {"kg": 1, "m": 2, "s": -3}),
    r"mol|moles?": (1, {"mol": 1}),
    r"l|lit(er|re)s?": (Fraction(1, 1000), {"m": 3}),
    r"kts?|knots?": (Fraction(1852, 3600), {"m": 1, "s": -1}),
    r"fraction|dimensionless|unitless": (1, {}),
    r"%|percent(age)?": (Fraction(1, 100), {}),
    r"mon|months?": (1, {"month": 1}),
    r"a|yrs?|years?": (1, {"year": 1}),
    r"du|dobson": (1, {"du": 1}),
    r"psu|pss": (Fraction(1, 1000), {}),
    r"ppmv?": (Fraction(1, 10**6), {}),
    r"ppbv?": (Fraction(1, 10**9), {}),
}
_PREFIXES = {"k|kilo": 3, "h|hecto": 2, "da|de[ck]a": 1, "d|deci": -1, "c|centi": -2}
_PREFIXES |= {"m|milli": -3, "u|µ|μ|micro": -6, "nano": -9, "mega": 6}
_DEGREES = r"(?:deg(?:rees?)?\.?|°|º|o(?=[cf]$))[ _]*"
_TEMPERATURES = {  # the size of a degree, and the zero, in kelvins
    rf"({_DEGREES})?k(elvins?)?": (1.0, 0.0),
    rf"({_DEGREES})?(c|cel[sc]ius|centigrade)|℃": (1.0, 273.15),
    rf"{_DEGREES}f|({_DEGREES})?fahrenheit": (5 / 9, 459.67 * 5 / 9),
}
_UNSTATED = ("", "unknown", "none", "n/a", "na", "-", "~", "?")
_TERM = re.compile(r"(/?)\s*(?:([^\W\d]+|%)\^?([-+]?\d+)?|(\d+(?:\.\d+)?(?:e[-+]?\d+)?))[\s.*·]*")
_SUPERSCRIPTS = str.maketrans("⁻¹²³", "-123")


class Conversion(NamedTuple):
    """New values are the old ones times ``scale``, plus ``offset``."""

    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Any) -> Any:
        return values * self.scale + self.offset


SAME = Conversion()


class _Unit(NamedTuple):
    """In SI."""

    size: float
    powers: frozenset[tuple[str, int]]
    zero: float = 0.0


def conversion(source: object, target: object) -> Conversion | None:
    """None if there is no exact one. Where either is unstated, they are taken to agree."""
    texts = [str("" if one is None else one).strip() for one in (source, target)]
    if texts[0] == texts[1] or any(text.lower() in _UNSTATED for text in texts):
        return SAME
    ours, theirs = map(_parsed, texts)
    if ours.powers != theirs.powers:
        return None
    scale = float(f"{ours.size / theirs.size:.15g}")
    return Conversion(scale, (ours.zero - theirs.zero) / theirs.size)


def conversion_between(source: Mapping[Any, Any], target: Mapping[Any, Any]) -> Conversion | None:
    """By two variables' attributes. Anomalies in °C and in K are the same numbers."""
    found = conversion(source.get("units"), target.get("units"))
    said = (
        one.get(k)
        for one in (source, target)
        for k in ("units_metadata", "standard_name", "long_name")
    )
    if found and re.search(r"anomal|difference", " ".join(map(str, said)).lower()):
        return found._replace(offset=0.0)
    return found


def magnitude(values: Array) -> float:
    """The median size, which fill values do not sway; 0 if there is none."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.median(sizes)) if sizes.size else 0.0


def is_converted_already(conversion: Conversion, values: Array, expected: float) -> bool:
    """Arithmetic keeps attributes, so units go stale: then the conversion leads away."""
    sizes = np.array([magnitude(values), magnitude(conversion(values.astype(float)))])
    if not (expected and sizes.all()):
        return False
    if conversion.offset:
        as_given, converted = np.abs(sizes - expected)
        return bool(converted > as_given + abs(conversion.offset) / 2)
    as_given, converted = np.abs(np.log(sizes / expected))
    return bool(converted > as_given + np.log(3))


def is_known(text: str) -> bool:
    """Whether it is made of the symbols that are known here."""
    return {base for base, _ in _parsed(text).powers} <= {"m", "kg", "s", "K", "mol"}


def is_like(units: object, kind: str) -> bool:
    """Whether they are stated, and measure what ``kind`` does."""
    return str(units).strip().lower() not in _UNSTATED and conversion(units, kind) is not None


def _parsed(text: str) -> _Unit:
    if both := re.fullmatch(r"([^()/]*)\((.+)\)", text):  # "Hectopascal(hPa)", or "(0 - 1)"
        text = "1" if re.fullmatch(r"0\s*-\s*1", both[2]) else both[1].strip() or both[2]
    spelled = re.sub(r"\bM(?=J|W|Pa)", "mega", text).lower().translate(_SUPERSCRIPTS).strip()
    for pattern, (size, zero) in _TEMPERATURES.items():
        if re.fullmatch(pattern, spelled):
            return _Unit(size, frozenset({("K", 1)}), zero)
    spelled = re.sub(rf"{_DEGREES}(k|c|celsius|kelvin)\b", "k", spelled).replace("**", "^")
    spelled = re.sub(r"^geopotential | units?$", "", spelled)
    spelled = re.sub(
        r"\b([ck]?m|w|j|n|kg|g|pa)(s-[12])|\b(w|j|n|kg|g)(m-[23])", _parted, spelled
    )  # ms-1, Wm-2
    spelled = re.sub(r"\bper\b", "/", spelled.replace("_", " ").replace("pss-78", "pss"))
    spelled = re.sub(r"/\s*\((.*)\)", lambda m: "/" + "/".join(re.split(r"[ .*]+", m[1])), spelled)
    spelled = re.sub(r"\b10\^([-+]?\d+)", r"1e\1", spelled)
    if _TERM.sub("", spelled):
        return _Unit(1.0, frozenset({(spelled, 1)}))
    product, powers = Fraction(1), Counter[str]()
    for over, symbol, exponent, number in _TERM.findall(spelled):
        own, bases = (Fraction(number) or 1, {}) if number else _symbol(symbol)
        power = int(exponent or 1) * (-1 if over else 1)
        product *= Fraction(own) ** power
        powers.update({base: power * count for base, count in bases.items()})
    return _Unit(float(product), frozenset(one for one in powers.items() if one[1]))


def _parted(match: re.Match[str]) -> str:
    return " ".join(filter(None, match.groups()))


def _symbol(symbol: str) -> tuple[Fraction | int, dict[str, int]]:
    for prefix, exponent in ({"": 0} | _PREFIXES).items():
        for pattern, (size, bases) in _SYMBOLS.items():
            if re.fullmatch(f"(?:{prefix})(?:{pattern})", symbol):
                return size * Fraction(10) ** exponent, bases
    return 1, {symbol: 1}
