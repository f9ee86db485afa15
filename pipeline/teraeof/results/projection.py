"""New data on a stored result's grid, prepared as the fitted data were."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Concatenate, cast

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes, grids
from teraeof.cf.extremes import Extremes, extremes_of
from teraeof.errors import InputError, unknown
from teraeof.graph.gridded import from_grids
from teraeof.graph.passes import start_passes
from teraeof.graph.progress import ProgressTracker
from teraeof.graph.slabs import Panel, Slab
from teraeof.graph.strips import PerStrip
from teraeof.graph.sums import Sums
from teraeof.operators import kernels
from teraeof.options import Options
from teraeof.planning.requirements import Requirements
from teraeof.preparation.baseline import Baseline
from teraeof.preparation.removal import BaselineRemover
from teraeof.results.reconstruction import design_at
from teraeof.results.record import Record, space_dims
from teraeof.sources.datasets import open_source
from teraeof.sources.field import Field, Part, Source
from teraeof.sources.locations import StorageOptions
from teraeof.sources.variables import open_field

BySample = Callable[Concatenate[Slab, ...], Array]
ByVariable = Mapping[str, Mapping[str, Any]]  # labelled arrays by name, for each variable


def matching_field(record: Record, data: Source | Field, given: Options) -> Field:
    """The data as a field with the result's variables, or an error that names the difference.

    ``given`` may name the variable, a selection and the storage options.
    """
    if isinstance(data, Field):
        return data
    options, parts, variable = record.chosen, list[Part](), cast(str | None, given.variable)
    fitted = {k: v for k, v in (options.select or {}).items() if k in ("lat", "lon", "levels")}
    for name, stored in record.parts.items():
        source = data
        if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
            if name not in data:
                raise InputError(f"The result also needs the variable {name}.")
            source = data[name]
        dataset = open_source(source, given.storage_options, options.csv)
        own = _variable_for(name, dataset, variable, len(record.parts) == 1 or source is not data)
        if (by := record.about.terms.by) in dataset.coords and not dataset[by].dims:
            dataset = dataset[own].expand_dims(str(by)).to_dataset()
        dims = [str(dim) for dim in dataset[own].dims if dim not in space_dims(stored)]
        if absent := [dim for dim in space_dims(stored) if dim not in dataset[own].dims]:
            raise InputError(
                f"{own} is on another grid than the patterns: it has no dimension {absent[0]} "
                f"among {', '.join(map(str, dataset[own].dims))}."
            )
        if not dims:
            dims = [record.about.sample_dims[-1]]
            dataset = dataset[own].expand_dims(dims).to_dataset()
        selection = fitted | dict(given.select or {})
        chosen = Options(own, dims, selection, options.missing_value, options.allow_absent_chunks)
        (part,) = open_field(dataset, chosen).parts
        parts.append(_on_grid(part, stored))
    return Field.of(parts, record.about.several)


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


def sums_by_sample(
    record: Record, field: Field, measure: BySample, arrays: ByVariable, width: int
) -> Array:
    """One pass that adds up ``measure(slab, **arrays)``, ``width`` numbers for each sample.

    The slabs hold anomalies, with NaN in the gaps. ``arrays`` has those of each variable by name,
    and ``measure`` gets their values at the slab's cells.
    """
    needs = Requirements(width, field.precision, "krylov", False, None, own_width=lambda _: width)
    passes = start_passes(field, replace(needs, scratch=2), ProgressTracker(None))
    baselines = {name: Baseline.among(stored).arrays() for name, stored in record.parts.items()}

    def by_strip(named: ByVariable) -> PerStrip[dict[str, Array]]:
        pairs = zip(field.parts, named.values(), strict=True)
        on_grids = [{k: a[k].transpose(..., *p.space_dims).data for k in a} for p, a in pairs]
        return from_grids(passes, on_grids)

    remover = BaselineRemover(design_at(record, field.samples), keep_gaps=True)
    held = by_strip(baselines), by_strip(arrays)
    found = passes.fold("project", _project, remover, measure, *held, changes_values=True)
    for index, part in enumerate(field.parts):
        found.totals.get(index, Extremes()).check(part.name)
    return found.by_row


def _project(
    panel: Panel, sums: Sums, remover: BaselineRemover, measure: BySample, *held: Mapping[int, Any]
) -> None:
    baselines, arrays = held
    for slab in panel:
        sums.add(extremes_of(slab.values)[0], slab.place.part)
        remover(slab.values, slab.rows, Baseline(**baselines[slab.strip]))
        sums.add_rows(slab, measure(slab, **arrays[slab.strip]))


def _onto_patterns(slab: Slab, patterns: Array) -> Array:
    """For each sample: its gaps and its values where the patterns have weight, then X·V."""
    patterns = np.nan_to_num(patterns).reshape(len(patterns), -1)
    gaps, used = np.isnan(slab.values), (patterns != 0).any(1)
    lost = (gaps & used).sum(1)
    np.copyto(slab.values, 0, where=gaps)
    product = kernels.times_patterns(slab.values, patterns.astype(slab.values.dtype))
    return np.column_stack([lost, used.sum() - lost, product])


def series_of(record: Record, field: Field, patterns: Mapping[str, xr.DataArray]) -> Array:
    """The anomalies times real patterns, as samples × the patterns' other dimensions."""
    first = next(iter(record.parts))
    width = patterns[first].size // record.parts[first]["mean"].size
    arrays = {name: {"patterns": one} for name, one in patterns.items()}
    found = sums_by_sample(record, field, _onto_patterns, arrays, width)
    lost, seen = found[:, :2].T
    if gaps := int(lost[seen > 0].sum()):
        raise InputError(
            f"The new data have {gaps:,} gaps where the patterns have weight. Fill them, or "
            "project onto an unrotated result of gappy_eof, which takes gaps."
        )
    return np.where(seen[:, None] > 0, found[:, 2:], np.nan)


def fitted_field(record: Record, data: Source | None, options: StorageOptions) -> Field:
    """The data that were fitted: those given, or else those at the stored location."""
    if data is None:
        stored = dict(zip(record.parts, record.origin.location, strict=True))
        if None in stored.values():
            raise InputError(
                "This needs the data again, and the result was fitted to an xarray object, "
                "which it cannot reopen. Pass it as data=."
            )
        data = stored
    given = Options(storage_options=options, select=record.chosen.select)
    field = matching_field(record, data, given)
    for dim in field.sample_dims:
        ours, theirs = (np.asarray(one[dim]) for one in (record.samples, field.samples))
        if dim not in record.samples.dims or not np.array_equal(ours, theirs):
            raise InputError(
                f"The data in {record.origin.location[0] or 'hand'} no longer have "
                f"the samples that were fitted ({record.origin.period}). Fit again."
            )
    return field
