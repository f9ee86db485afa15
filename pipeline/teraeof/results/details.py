"""The facts that are stored beside a result's arrays, and their form as JSON."""

import dataclasses
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, is_dataclass
from typing import Any, TypeVar, cast, get_args, get_origin

from numpy.typing import ArrayLike

from teraeof.options import FORMAT_2, FORMAT_3
from teraeof.preparation.terms import Terms
from teraeof.storage.encoding import plain

T = TypeVar("T")


@dataclass(frozen=True)
class VariableDetails:
    """A variable as its source had it."""

    dims: Sequence[Hashable]
    attrs: dict[Hashable, Any]
    stride: Sequence[float] | None = field(default=None, metadata=FORMAT_2)
    averaged: Any = field(default=None, metadata=FORMAT_2)
    # How it was read. A result without this reads new data as format 1 did.
    reading: Any = field(default=None, metadata=FORMAT_3)
    dated_by: str | None = field(default=None, metadata=FORMAT_3)  # if not by the stamps
    masked: int = field(default=0, metadata=FORMAT_3)
    level: tuple[float, str] | None = field(default=None, metadata=FORMAT_3)  # with its units


@dataclass(frozen=True)
class FieldDetails:
    """The fitted field, and how it was prepared and weighted."""

    several: bool  # whether results come back per variable
    sample_dims: Sequence[str]
    variables: dict[str, VariableDetails]
    terms: Terms
    weighting: str
    full_metric: bool
    n: int
    cells: int
    weight_levels: ArrayLike


@dataclass(frozen=True)
class RunDetails:
    """What the answer took."""

    solver: str
    passes: int
    reads: int
    history: list[float]  # of the residual


@dataclass(frozen=True)
class Convergence:
    """Whether the tolerance was reached. A coupled result has one verdict for both its fields."""

    converged: bool


def as_json(*records: object) -> dict[str, Any]:
    """The fields of several dataclasses, or the items of mappings, in one flat dictionary."""
    return {name: value for record in records for name, value in plain(record).items()}


def typed(cls: type[T], stored: Any) -> T:
    """The reverse: one dataclass, from those of the stored items that it declares.

    The class's checks of its input are skipped, since whatever was stored must open again.
    """
    if get_origin(cls) is dict:
        return cast(T, {name: typed(get_args(cls)[1], one) for name, one in stored.items()})
    if not is_dataclass(cls):
        return cast(T, stored)
    made, kinds = object.__new__(cls), {one.name: one.type for one in dataclasses.fields(cls)}
    vars(made).update({k: typed(cast(type, kinds[k]), stored[k]) for k in kinds.keys() & stored})
    return made
