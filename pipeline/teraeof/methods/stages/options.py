"""The options that every analysis shares, checked before anything is read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from teraeof import habits
from teraeof.errors import InputError, check_choice, unknown
from teraeof.graph.progress import Progress
from teraeof.preparation.terms import ANOMALIES
from teraeof.sources import locations
from teraeof.sources.field import Field, Source, open_field
from teraeof.storage.encoding import plain

SOLVERS = ("auto", "krylov", "direct", "projection")
_OF_THE_RUN = (
    "cache",
    "checkpoint",
    "memory_limit",
    "progress",
    "storage_options",
    "max_passes",
    "checkpoint_storage_options",
)


@dataclass(frozen=True, eq=False)
class Options:
    variable: str | Sequence[str] | None = None
    dim: str | Sequence[str] | None = None
    select: Mapping[str, Any] | None = None
    missing_value: float | Sequence[float] | None = None
    allow_absent_chunks: bool = False
    csv: dict[str, Any] | None = None
    storage_options: locations.StorageOptions = None
    weights: Any = "auto"
    anomaly: str | None = "mean"
    base_period: tuple[Any, Any] | None = None
    harmonics: int = 3
    detrend: bool = False
    standardize: bool = False
    solver: str = "auto"
    tol: float = 1e-4
    max_passes: int | None = None
    seed: int = 0
    cache: bool | str = "auto"
    memory_limit: str | float | None = None
    checkpoint: locations.Location | None = None
    checkpoint_storage_options: locations.StorageOptions = None
    progress: Callable[[Progress], None] | bool | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        names = [one.name for one in fields(cls)]
        for name in given:
            if name in habits.OPTIONS:
                raise TypeError(f"Unknown option {name!r}. Use {habits.OPTIONS[name]}.")
            if name not in names:
                raise TypeError(str(unknown("option", name, ["n_modes", *names])))
        return cls(**given)

    def __post_init__(self) -> None:
        check_choice("solver", self.solver, SOLVERS)
        check_choice("anomaly", self.anomaly, ANOMALIES)
        if not isinstance(self.cache, bool) and self.cache != "auto":
            raise InputError(f"cache is 'auto', True or False, not {self.cache!r}.")
        for name in ("detrend", "standardize", "allow_absent_chunks"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} is True or False, not {getattr(self, name)!r}.")
        if not isinstance(self.tol, Real) or not 0 < self.tol < 1:
            raise InputError(f"tol must lie between 0 and 1, like 1e-4; it is {self.tol!r}.")
        whole_number("harmonics", self.harmonics)
        whole_number("seed", self.seed, least=0)
        if self.max_passes is not None:
            whole_number("max_passes", self.max_passes)

    @property
    def missing_values(self) -> tuple[float, ...]:
        given = () if self.missing_value is None else np.atleast_1d(self.missing_value)
        return tuple(map(float, given))

    def open(self, data: Source | Field) -> Field:
        if isinstance(data, Field):
            return data
        return open_field(
            data,
            variable=self.variable,
            dim=self.dim,
            select=self.select,
            storage_options=self.storage_options,
            csv=self.csv,
            allow_absent_chunks=self.allow_absent_chunks,
        )

    def defining(self) -> dict[str, Any]:
        """The options that decide the answer, but for the weights; never credentials."""
        kept = {k: v for k, v in vars(self).items() if k not in (*_OF_THE_RUN, "weights")}
        return dict(plain(kept | {"missing_value": self.missing_values}))


def whole_number(name: str, value: object, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more; it is {value!r}.")
    return int(value)


def mode_count(n_modes: object, most: int, why: str) -> int:
    """None asks for ten modes or as many as there are, and "all" for every one."""
    if most < 1:
        raise InputError(f"There can be no mode: {why}.")
    if n_modes is None or (isinstance(n_modes, str) and n_modes == "all"):
        return most if n_modes else min(10, most)
    if isinstance(n_modes, str):
        raise InputError(
            f"n_modes is a number here, or 'all'; it is {n_modes!r}. eof and gappy_eof also take "
            "'auto'. To name the sample dimension, use dim=."
        )
    if isinstance(n_modes, float) and 0 < n_modes < 1:
        raise InputError(f"n_modes is a count. For a share, use eof(data, variance={n_modes}).")
    if (count := whole_number("n_modes", n_modes)) > most:
        raise InputError(f"{count} modes are too many: {why}, so ask for at most {most}.")
    return count
