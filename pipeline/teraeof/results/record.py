"""What a result holds: its arrays, and typed views of the facts that are stored beside them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.options import Options
from teraeof.results.details import Convergence, FieldDetails, RunDetails, typed
from teraeof.sources.identity import SourceDetails

# A DataArray for one variable. For several, a Dataset, or a dict where their grids clash.
PerVariable = Any
ModeChoice = int | Sequence[int] | None  # a count, or the modes' numbers


def together(arrays: dict[str, xr.DataArray], several: bool) -> PerVariable:
    if not several:
        return next(iter(arrays.values()))
    try:
        named = [array.rename(name) for name, array in arrays.items()]
        merged = xr.merge(named, join="exact", compat="equals", combine_attrs="drop_conflicts")
        return merged.drop_attrs(deep=False)
    except ValueError:
        return arrays


@dataclass(frozen=True, eq=False)
class Record:
    """The labelled outcome of an analysis.

    The dictionaries are the stored JSON, kept whole; read them through ``typed``.
    """

    analysis: str
    root: xr.Dataset  # by mode and sample
    parts: dict[str, xr.Dataset]  # by cell, for each variable
    details: dict[str, Any]
    options: dict[str, Any]
    source: dict[str, Any]
    versions: dict[str, str]
    sides: dict[str, "Record"] = field(default_factory=dict)  # of a coupled analysis
    stores: tuple[str, ...] = ()  # that the fit read; known only until it is saved

    @cached_property
    def about(self) -> FieldDetails:
        return typed(FieldDetails, self.details)

    @property
    def run(self) -> RunDetails:
        return typed(RunDetails, self.details)

    @property
    def converged(self) -> bool:
        return typed(Convergence, self.details).converged

    @property
    def is_coarse(self) -> bool:
        """Whether its residuals are only estimates, so that it makes no claim to converge."""
        return self.details.get("solver") == "coarse"

    @cached_property
    def chosen(self) -> Options:
        """The options that decided the answer. Of the weights, they have only the name."""
        return typed(Options, self.options)

    @property
    def origin(self) -> SourceDetails:
        return typed(SourceDetails, self.source)

    @property
    def samples(self) -> xr.DataArray:
        """The samples' weights, with their labels."""
        return self.root["sample_weights"]

    @property
    def as_format_1(self) -> bool:
        """Whether it was fitted before results stored how their source was read."""
        return any(one.reading is None for one in self.about.variables.values())

    @property
    def weight_sum(self) -> float:
        """The trace of W, over every lag of the patterns."""
        sums = (p["weights"].sum() * p["eofs"].size / p["mean"].size for p in self.parts.values())
        return float(sum(sums)) / self.root.sizes["mode"]

    def each(self, make: Callable[[str, xr.Dataset], xr.DataArray]) -> PerVariable:
        arrays = {name: make(name, part) for name, part in self.parts.items()}
        return together(arrays, self.about.several)

    def in_units(self, name: str, array: xr.DataArray, label: str) -> xr.DataArray:
        attrs = self.about.variables[name].attrs
        scaled = array * self.parts[name].get("scale", 1)
        units = {"units": "1" if self.chosen.log else attrs["units"]} if "units" in attrs else {}
        on_grid = {k: v for k, v in self.parts[name]["mean"].attrs.items() if k != "long_name"}
        return scaled.rename(label).drop_attrs(deep=False).assign_attrs(on_grid | units)

    def mode_numbers(self, modes: ModeChoice) -> list[int]:
        count = self.root.sizes["mode"]
        if modes is None:
            return list(range(1, count + 1))
        chosen = list(range(1, modes + 1) if isinstance(modes, int | np.integer) else modes)
        if not chosen or len(set(chosen)) < len(chosen) or set(chosen) - set(range(1, count + 1)):
            raise InputError(
                f"modes={modes!r} is not among the result's modes, 1 to {count}. "
                "Pass a count, or a list of different mode numbers."
            )
        return chosen

    def projectors(self) -> dict[str, xr.DataArray]:
        return {
            name: part["projectors"] if "projectors" in part else part["eofs"] * part["weights"]
            for name, part in self.parts.items()
        }

    def check_diagonal(self, what: str, remedy: str) -> None:
        """Refuse what needs a weight for each cell, where W has more than its diagonal."""
        if not self.about.full_metric:
            return
        for name, part in self.parts.items():
            whole = self.projectors()[name]
            if abs(whole - part["eofs"] * part["weights"]).max() > 1e-6 * abs(whole).max():
                raise InputError(f"{what} needs a weight for each cell, and W is full. {remedy}")

    def in_memory(self) -> "Record":
        """With its arrays fetched from the workers, or from the store."""
        parts = {name: part.compute() for name, part in self.parts.items()}
        sides = {name: side.in_memory() for name, side in self.sides.items()}
        return replace(self, root=self.root.compute(), parts=parts, sides=sides)

    def leading(self, count: int) -> "Record":
        kept = {"mode": slice(count)}
        parts = {name: part.isel(kept) for name, part in self.parts.items()}
        return replace(self, root=self.root.isel(kept), parts=parts)


def space_dims(part: xr.Dataset) -> tuple[str, ...]:
    return tuple(map(str, part["mean"].dims))


def correlation_map(covariances: xr.DataArray, part: xr.Dataset) -> xr.DataArray:
    variance = part.get("lag_variance", part["variance"])
    spread = variance.where(variance > 0) ** 0.5
    ratio = (covariances / spread).rename("correlation").drop_attrs(deep=False)
    return ratio if np.iscomplexobj(ratio) else ratio.clip(-1, 1)


def by_mode(**arrays: Array) -> dict[str, Any]:
    return {name: ("mode", values) for name, values in arrays.items()}
