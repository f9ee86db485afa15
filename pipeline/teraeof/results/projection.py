"""New data on a stored result's grid, prepared as the fitted data were."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes, grids
from teraeof.errors import InputError, unknown
from teraeof.graph.gridded import from_grids
from teraeof.graph.panels import Panel
from teraeof.graph.passes import start_passes
from teraeof.graph.progress import ProgressTracker
from teraeof.graph.sums import Sums
from teraeof.operators import kernels
from teraeof.planning.requirements import Requirements
from teraeof.preparation.baseline import Baseline, BaselineRemover
from teraeof.preparation.extremes import Extremes, extremes_of
from teraeof.preparation.terms import Terms
from teraeof.results.record import Record
from teraeof.sources import locations
from teraeof.sources.datasets import open_source
from teraeof.sources.field import Field, Part, Source, open_field

_StoredByStrip = Mapping[int, Mapping[str, Array]]


def space_dims(part: xr.Dataset) -> tuple[str, ...]:
    return tuple(map(str, part["mean"].dims))


def matching_field(
    record: Record,
    data: Source,
    variable: str | None = None,
    storage_options: locations.StorageOptions = None,
    select: Mapping[str, Any] | None = None,
) -> Field:
    """The data as a field with the result's variables, or an error that names the difference."""
    options, parts = record.options, list[Part]()
    fitted = {
        k: v for k, v in (options.get("select") or {}).items() if k in ("lat", "lon", "levels")
    }
    for name, stored in record.parts.items():
        source = data
        if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
            if name not in data:
                raise InputError(f"The result also needs the variable {name}.")
            source = data[name]
        dataset = open_source(source, storage_options, options.get("csv"))
        own = _variable_for(name, dataset, variable, len(record.parts) == 1 or source is not data)
        dims = [str(dim) for dim in dataset[own].dims if dim not in space_dims(stored)]
        if absent := [dim for dim in space_dims(stored) if dim not in dataset[own].dims]:
            raise InputError(
                f"{own} is on another grid than the patterns: it has no dimension {absent[0]} "
                f"among {', '.join(map(str, dataset[own].dims))}."
            )
        if not dims:
            dims = record.details["sample_dims"][-1:]
            dataset = dataset[own].expand_dims(dims).to_dataset()
        (part,) = open_field(
            dataset,
            variable=own,
            dim=dims,
            select=fitted | dict(select or {}),
            allow_absent_chunks=options.get("allow_absent_chunks", False),
        ).parts
        parts.append(_on_grid(part, stored))
    return Field.of(parts, record.details["several"])


def _variable_for(name: str, dataset: xr.Dataset, variable: str | None, alone: bool) -> str:
    candidates = axes.data_names(dataset) or list(map(str, dataset.data_vars))
    if variable is None and name not in dataset.data_vars and alone and len(candidates) == 1:
        return candidates[0]
    if (variable or name) not in dataset.data_vars:
        raise unknown("variable", variable or name, candidates)
    return variable or name


def _on_grid(part: Part, stored: xr.Dataset) -> Part:
    for dim in space_dims(stored):
        same_size = part.array.sizes[dim] == stored.sizes[dim]
        if same_size and (order := grids.reordering(stored, part.array, dim)) is not None:
            part = part.isel({dim: order})
    for dim in space_dims(stored):
        if problem := grids.difference(stored, part.array, dim):
            raise InputError(
                f"{part.name} is on another grid than the patterns: {problem}. "
                "Interpolate it to theirs, for example with data.interp_like(result.eofs)."
            )
    return part


@dataclass(frozen=True, eq=False)
class Projection:
    """One pass that hands ``kernel(slab, sums, state)`` each slab's anomalies, gaps as NaN."""

    record: Record
    field: Field

    def run(
        self,
        kernel: Callable[..., None],
        arrays: Mapping[str, Mapping[str, xr.DataArray]],
        width: int,
    ) -> Array:
        field, record = self.field, self.record
        needs = Requirements(
            width,
            field.precision,
            "krylov",
            False,
            own_width=lambda _: width,
            scratch=2,
            modes_option=None,
        )
        missing = tuple(record.options.get("missing_value") or ())
        passes = start_passes(field, needs, ProgressTracker(None), missing)
        on_grid = []
        for part, (name, stored) in zip(field.parts, record.parts.items(), strict=True):
            wanted = {key: stored[key] for key in Baseline._fields if key in stored} | {
                **arrays[name]
            }
            on_grid.append({k: v.transpose(..., *part.space_dims).data for k, v in wanted.items()})
        design = Terms(**record.details["terms"]).design(field.time, field.samples)
        remover, state = BaselineRemover(design, keep_gaps=True), from_grids(passes, on_grid)
        found = passes.fold("project", _project, remover, state, kernel, changes_values=True)
        for index, part in enumerate(field.parts):
            found.totals.get(index, Extremes()).check(part.name)
        return found.by_row


def _project(
    panel: Panel,
    sums: Sums,
    remover: BaselineRemover,
    state: _StoredByStrip,
    kernel: Callable[..., None],
) -> None:
    for slab in panel:
        sums.add(extremes_of(slab.values)[0], slab.place.part)
        remover(slab.values, slab.rows, Baseline.among(state[slab.strip]))
        kernel(slab, sums, state[slab.strip])


def _onto_patterns(slab: Any, sums: Sums, state: Mapping[str, Array]) -> None:
    patterns = np.nan_to_num(state["patterns"]).reshape(len(state["mean"]), -1)
    gaps, used = np.isnan(slab.values), (patterns != 0).any(1)
    lost = (gaps & used).sum(1)
    np.copyto(slab.values, 0, where=gaps)
    product = kernels.times_patterns(slab.values, patterns.astype(slab.values.dtype))
    sums.add_rows(slab, np.column_stack([lost, used.sum() - lost, product]))


def project(record: Record, field: Field, patterns: Mapping[str, xr.DataArray]) -> Array:
    """The anomalies times real patterns, as samples × the patterns' other dimensions."""
    first = next(iter(record.parts))
    width = patterns[first].size // record.parts[first]["mean"].size
    arrays = {name: {"patterns": one} for name, one in patterns.items()}
    found = Projection(record, field).run(_onto_patterns, arrays, width)
    lost, seen = found[:, :2].T
    if gaps := int(lost[seen > 0].sum()):
        raise InputError(
            f"The new data have {gaps:,} gaps where the patterns have weight. Fill them, or "
            "project onto an unrotated result of gappy_eof, which takes gaps."
        )
    return np.where(seen[:, None] > 0, found[:, 2:], np.nan)
