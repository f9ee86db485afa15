"""The options that only analyses of two fields have."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True, eq=False)
class PairOptions:
    """How two fields are paired."""

    lag: int = 0
    """Pair the left field at t with the right one this many steps later."""
    left_options: Mapping[str, Any] | None = None
    """Options for the left field alone."""
    right_options: Mapping[str, Any] | None = None
    """Options for the right field alone."""


@dataclass(frozen=True, eq=False)
class MCAOptions(PairOptions):
    """The options of ``mca``."""

    gaps: Literal["fill", "pairwise"] | None = None
    """How to treat gaps: fill them first, or use the samples that each pair of cells shares."""


@dataclass(frozen=True, eq=False)
class CCAOptions(PairOptions):
    """The options of ``cca``."""

    n_eofs: int | tuple[int, int] | None = None
    """The EOFs of each field to use; keep them far fewer than the samples. By default 10, or as
    many as the modes if that is more."""


@dataclass(frozen=True, eq=False)
class RDAOptions(PairOptions):
    """The options of ``rda``."""

    n_eofs: int | None = None
    """The EOFs of the left field to predict from; keep them far fewer than the samples. By
    default 10, or as many as the modes if that is more."""
