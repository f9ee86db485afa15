"""The options that only ``plan`` has."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True, eq=False)
class PlanOptions:
    """Which analysis to plan, and with which arguments of its own."""

    analysis: Literal[
        "eof",
        "gappy",
        "mca",
        "cca",
        "extended",
        "hilbert",
        "regress",
        "complex",
        "hilbert-mca",
        "rda",
    ] = "eof"
    """The analysis to plan."""
    arguments: Mapping[str, Any] | None = None
    """The arguments that only that analysis has, such as {"lags": 12} or {"right": "slp.zarr"}."""
