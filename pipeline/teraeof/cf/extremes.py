"""Spotting infinities, and fill values that the file does not declare.

A *suspect* is a value that is huge, is one of the usual fill values, or lies far out in a sample of
the values. Suspects are counted apart from the *ordinary* values, and are judged once all have been
seen: by how far they lie from the ordinary ones, and by how often they recur.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError, warn

_NEGATIVE_FILLS = (-99.9, -99.99, -999, -999.9, -9999, -9999.9, -99999, -999999, -32767, -32768)
_POSITIVE_FILLS = (999.9, 9999, 9999.9, 99999, 999999, 32767, 65535)
_USUAL_FILLS = _NEGATIVE_FILLS + _POSITIVE_FILLS
_HUGE = 9.9e8  # from this size up, any value is a suspect
_MAX_SUSPECTS = 32  # only the commonest and the largest are remembered
_FILL_TOLERANCE = 1e-6  # relative; a fill value must be recognised after rounding to float32

_SAMPLE_SIZE = 500  # values of an array, from which its suspects are chosen
_OUTERMOST = 2  # so many of a sample's distinct values at each end may be flags

# How far from the ordinary values a suspect may lie, in multiples of their range.
_MAX_DISTANCE = 2  # beyond this a usual fill value is refused, and a repeated one is warned of
_MAX_DISTANCE_OF_REPEATED_VALUE = 10  # beyond this that is refused too, if it is round and negative
_MAX_DISTANCE_OF_HUGE_VALUE = 1000
_MAX_FILL_DIGITS = 4  # that a round number has
_FLOAT32_ROUNDING = 1e-7
_MIN_REPEATS = 3
_MIN_ORDINARY_VALUES = 50  # fewer do not show their range


class Suspect(NamedTuple):
    """How often a value occurs, and where it first does."""

    repeats: int
    place: Any = ()  # in the caller's terms; places can be sorted


@dataclass(frozen=True)
class Extremes:
    """The values that may be fill values, and the range and number of all the others."""

    low: float = np.inf
    high: float = -np.inf
    n_ordinary: int = 0
    suspects: Mapping[float, Suspect] = field(default_factory=dict)

    def __add__(self, other: "Extremes") -> "Extremes":
        """Return the extremes of two sets of values together."""
        suspects = dict(self.suspects)
        for value, (repeats, place) in other.suspects.items():
            so_far = suspects.get(value, Suspect(0, place))
            suspects[value] = Suspect(so_far.repeats + repeats, min(so_far.place, place))

        n_ordinary = self.n_ordinary + other.n_ordinary
        merged = Extremes(
            min(self.low, other.low), max(self.high, other.high), n_ordinary, suspects
        )
        if len(suspects) <= _MAX_SUSPECTS:
            return merged
        by_merit = sorted(
            suspects, key=lambda one: (_is_known_fill(one), suspects[one].repeats, abs(one))
        )
        return merged.acquit(by_merit[:-_MAX_SUSPECTS])

    def acquit(self, values: list[float]) -> "Extremes":
        """Return the extremes with some suspects counted among the ordinary values."""
        n_ordinary = self.n_ordinary + sum(self.suspects[value].repeats for value in values)
        suspects = {value: one for value, one in self.suspects.items() if value not in values}
        return Extremes(min([self.low, *values]), max([self.high, *values]), n_ordinary, suspects)

    def measure_distance(self, value: float) -> float:
        """Return how far a value lies from the ordinary ones, in their range; 0 without one."""
        if not self.low < self.high:
            return 0
        return max(self.low - value, value - self.high) / (self.high - self.low)

    def _keep_far_suspects(self) -> "Extremes":
        """Return the extremes with only the suspects that are far out, and known or repeated."""
        rare = [
            value
            for value, suspect in self.suspects.items()
            if suspect.repeats < _MIN_REPEATS and not _is_known_fill(value)
        ]
        extremes = self.acquit(rare)
        # Each one that is acquitted widens the range, and so may acquit others.
        while near := [
            value
            for value in extremes.suspects
            if math.isfinite(value) and extremes.measure_distance(value) <= _MAX_DISTANCE
        ]:
            extremes = extremes.acquit(near)
        return extremes

    def check(
        self,
        name: str,
        warns: bool = True,
        describe_place: Callable[[Any], str] | None = None,
    ) -> None:
        """Raise if the variable ``name`` has infinite values, or what must be a fill value.

        If it ``warns``, also warn of what may be one. ``describe_place`` turns a suspect's place
        into words.
        """
        for value in self.suspects:
            if np.isinf(value):
                raise InputError(
                    f"{name} holds infinite values. Mask them with "
                    f"data.where(numpy.isfinite(data)), or pass missing_value={value}."
                )

        extremes = self._keep_far_suspects()
        shows_range = extremes.n_ordinary >= _MIN_ORDINARY_VALUES
        for value, suspect in extremes.suspects.items():
            distance = extremes.measure_distance(value)
            is_repeated = suspect.repeats >= _MIN_REPEATS and shows_range
            if abs(value) >= _HUGE:
                is_certain = distance > _MAX_DISTANCE_OF_HUGE_VALUE
            else:
                is_certain = _is_known_fill(value)
            # Other values may be true: a model's zeros on land, a cap, or the logarithm of a floor.
            is_round_and_negative = value < 0 and math.isclose(
                value, float(f"{value:.{_MAX_FILL_DIGITS}g}"), rel_tol=_FLOAT32_ROUNDING
            )
            is_very_far = distance > _MAX_DISTANCE_OF_REPEATED_VALUE
            is_certain |= is_repeated and is_very_far and is_round_and_negative
            if not is_certain and not (is_repeated and warns):
                continue

            text = _format_value(value)
            where = "" if describe_place is None else f", first {describe_place(suspect.place)}"
            finding = (
                f"{name} holds the value {text} ({suspect.repeats:,} in all{where}), while all "
                f"others lie between {extremes.low:.4g} and {extremes.high:.4g}"
            )
            remedy = f"Pass missing_value={text} (--missing-value) to treat it as missing."
            if is_certain:
                raise InputError(f"{finding}: an undeclared fill value. {remedy}")
            warn(
                f"{finding}. It may mark land or ice, or stand where a file was cut short or never "
                f"written. {remedy}"
            )


def find_extremes(
    values: Array, locate: Callable[[int], Any] = lambda _: ()
) -> tuple[Extremes, Array | None]:
    """Return the extremes of an array, and a mask of its NaNs, which is None if it has none.

    ``locate`` turns a position in the flattened array into a suspect's place.
    """
    low = values.min()
    high = values.max()
    is_missing = None
    n_present = values.size
    if np.isnan(low):  # min passes any NaN on, so complete data need no search for them
        is_missing = np.isnan(values)
        n_present -= int(np.count_nonzero(is_missing))
        if not n_present:
            return Extremes(), is_missing
        low = np.fmin.reduce(values, axis=None)
        high = np.fmax.reduce(values, axis=None)

    suspects = {}
    ordinary = values
    for value in _choose_suspects(values, low, high):
        is_suspect = values == value
        suspects[float(value)] = Suspect(
            int(np.count_nonzero(is_suspect)), locate(int(is_suspect.argmax()))
        )
        ordinary = np.where(is_suspect, np.nan, ordinary)

    n_ordinary = n_present - sum(suspect.repeats for suspect in suspects.values())
    if not n_ordinary:
        return Extremes(suspects=suspects), is_missing
    if suspects:
        low = np.fmin.reduce(ordinary, axis=None)
        high = np.fmax.reduce(ordinary, axis=None)
    return Extremes(float(low), float(high), n_ordinary, suspects), is_missing


def _choose_suspects(values: Array, low: Any, high: Any) -> list[Any]:
    """Return the few outermost values that are known fill values, or lie far out in a sample.

    The sample shows at little cost that most arrays have none.
    """
    stride = max(1, values.size // _SAMPLE_SIZE) | 1
    sample = values.flat[::stride]
    distinct = np.unique(np.append(sample[~np.isnan(sample)], [low, high]))
    if len(distinct) <= 2 * _OUTERMOST:
        return list(distinct)

    outermost = [*distinct[:_OUTERMOST], *distinct[-_OUTERMOST:]]
    inner_low = float(distinct[_OUTERMOST])
    inner_high = float(distinct[-_OUTERMOST - 1])
    margin = _MAX_DISTANCE * (inner_high - inner_low)
    return [
        value
        for value in outermost
        if _is_known_fill(value) or not inner_low - margin <= float(value) <= inner_high + margin
    ]


def _format_value(value: float) -> str:
    """Return a value in as few digits as ``missing_value`` needs to match it."""
    if abs(value) >= _HUGE:  # which is matched within a tolerance
        return f"{value:g}"
    single = np.float32(value)
    return np.format_float_positional(single if float(single) == value else value, trim="-")


def _is_known_fill(value: float) -> bool:
    """Return whether a value is huge, or is a usual fill value to the precision of float32."""
    is_usual_fill = any(math.isclose(value, fill, rel_tol=_FILL_TOLERANCE) for fill in _USUAL_FILLS)
    return is_usual_fill or abs(value) >= _HUGE
