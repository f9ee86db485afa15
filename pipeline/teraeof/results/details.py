"""The facts that are stored beside a result's arrays, and their form as JSON.

The fields of these dataclasses are keys of the stored format, so their names cannot change. A
field marked ``FORMAT_2``, and so on, is absent from results of earlier formats.
"""

import dataclasses
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, is_dataclass
from typing import Any, TypeVar, cast, get_args, get_origin

from numpy.typing import ArrayLike

from teraeof.options import FORMAT_2, FORMAT_3, FORMAT_4, FORMAT_5
from teraeof.preparation.terms import Terms
from teraeof.storage.encoding import to_json_types

T = TypeVar("T")


@dataclass(frozen=True)
class VariableDetails:
    """One variable as its source had it, and how it was read."""

    dims: Sequence[Hashable]
    attrs: dict[Hashable, Any]
    # If the fit took only every k-th date: the first one taken, the spacing of those taken, and
    # the spacing of all dates, in days.
    stride: Sequence[float] | None = field(default=None, metadata=FORMAT_2)
    # For each dimension that was averaged out: its size, and its lowest and highest label.
    averaged: Any = field(default=None, metadata=FORMAT_2)
    # How its time axis, grid and so on were understood, as a line of text for each topic. A result
    # without this reads new data as format 1 did.
    reading: Any = field(default=None, metadata=FORMAT_3)
    # What gave the samples their dates, such as their bounds. None means their time stamps.
    dated_by: str | None = field(default=None, metadata=FORMAT_3)
    # How many values were masked for lying outside the valid range.
    masked: int = field(default=0, metadata=FORMAT_3)
    # Its single vertical level, with that level's units.
    level: tuple[float, str] | None = field(default=None, metadata=FORMAT_3)
    # How its source stamps its samples, as the fields of a ``Habit``; empty if it has no habit.
    habit: Sequence[Any] | None = field(default=None, metadata=FORMAT_4)
    # Whether its starts and leads were put in a row, as one axis of valid times.
    joined_leads: bool = field(default=False, metadata=FORMAT_4)
    # What the function ``preprocess`` changed: an "object", or the "values" or "labels" of files.
    preprocessed: str | None = field(default=None, metadata=FORMAT_5)


@dataclass(frozen=True)
class FieldDetails:
    """The fitted field, and how it was prepared and weighted."""

    several: bool  # whether patterns come back for each variable, rather than as one DataArray
    sample_dims: Sequence[str]
    variables: dict[str, VariableDetails]
    terms: Terms  # the functions of time that were removed: mean, seasonal cycle, trend
    weighting: str  # the name of the weights
    full_metric: bool  # whether the weights W were given as a matrix, rather than by cell
    n: int  # the number of samples
    cells: int
    weight_levels: ArrayLike  # two rows: the values that the weights take, and their cell counts


@dataclass(frozen=True)
class RunDetails:
    """Which solver found the modes, and how much work it took."""

    solver: str
    passes: int
    reads: int
    history: list[float]  # the residual after each step


@dataclass(frozen=True)
class Convergence:
    """Whether the tolerance was reached. A coupled result has one verdict for both its fields."""

    converged: bool


def as_json(*sources: object) -> dict[str, Any]:
    """Return the fields of several dataclasses, or the items of mappings, as one JSON dictionary.

    Where a name occurs twice, the later value wins.
    """
    merged: dict[str, Any] = {}
    for source in sources:
        merged.update(to_json_types(source))
    return merged


def from_json(cls: type[T], stored: Any) -> T:
    """Return a stored JSON value as the type ``cls``.

    For a dataclass, each field is read from the key of its name, recursively. Other keys are
    ignored, and a field without a key keeps its default. For a ``dict[str, ...]``, each value is
    converted. For any other type, the stored value is returned as it is.
    """
    if get_origin(cls) is dict:
        _, value_type = get_args(cls)
        return cast(T, {name: from_json(value_type, value) for name, value in stored.items()})
    if not is_dataclass(cls):
        return cast(T, stored)

    # Skip __init__ and its checks of the input, since whatever was stored must open again.
    instance = object.__new__(cls)
    field_types = {declared.name: declared.type for declared in dataclasses.fields(cls)}
    for name in field_types.keys() & stored:
        vars(instance)[name] = from_json(cast(type, field_types[name]), stored[name])
    return instance
