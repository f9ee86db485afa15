"""The last stage: what was found, labelled as the record that a result holds."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import sample_times
from teraeof.cf.geometry import grids
from teraeof.graph.gridded import to_grids
from teraeof.graph.strips import PerStrip
from teraeof.methods.stages.eigenproblem import Solved
from teraeof.methods.stages.first_pass import Surveyed
from teraeof.operators.anomalies import Anomalies
from teraeof.preparation.baseline import LEADING_DIMS, Baseline, blanked
from teraeof.results.details import Convergence, FieldDetails, RunDetails, VariableDetails, as_json
from teraeof.results.record import Record, by_mode
from teraeof.sources.identity import describe, stores_of
from teraeof.sources.reading import facts_of
from teraeof.version import __version__

_MEANINGS = {
    "eofs": "pattern, of unit norm under the weights",
    "pcs": "principal component",
    "fill_pcs": "principal component as it fills gaps: shrunk, and smoothed in time",
    "eigenvalues": "variance of the principal component",
    "variance_fraction": "fraction of the total variance",
    "total_variance": "weighted total variance",
    "residuals": "relative residual",
    "mean": "mean that was removed",
    "variance": "variance of the prepared data",
    "cycle": "seasonal cycle that was removed, by term",
    "trend": "trend that was removed, per day or per unit of an axis without dates",
    "scale": "standard deviation that the anomalies were divided by",
    "weights": "diagonal of the metric W",
    "projectors": "patterns whose product with the anomalies gives the principal components",
    "sample_weights": "weight of the sample; 0 where it was left out",
}
_STALE = ("actual_range", "valid_range", "valid_min", "valid_max", "cell_measures", "grid_mapping")

ByCell = PerStrip[dict[str, Array]]
Leading = Mapping[str, tuple[str, ...]]  # the dimensions before those of the grid, by name
Variables = dict[str, tuple[Any, Any]]  # dimensions and values, by name


def label_modes(
    analysis: str,
    solved: Solved,
    asked: Mapping[str, Any],
    *details: object,
    by_cell: ByCell | None = None,
    leading: Leading | None = None,
    more: Variables | None = None,
) -> Record:
    """The record of a field's modes.

    ``asked`` holds the method's own arguments, and ``details`` its dataclasses to store. It may add
    arrays ``by_cell``, which run over the modes unless ``leading`` names their dimensions, and
    ``more`` variables that do not involve the cells.
    """
    surveyed, modes, total = solved.surveyed, solved.modes, solved.total_variance
    values, variables = modes.eigenvalues, by_sample(surveyed.anomalies, modes.pcs)
    variables |= by_mode(eigenvalues=values, variance_fraction=values / total)
    variables |= {"total_variance": ((), total), **by_mode(residuals=modes.residuals)}
    copies = "eofs" in (leading or {})
    arrays = surveyed.anomalies.passes.map("patterns", _named, modes.patterns, copies, by_cell)
    record = label_field(analysis, surveyed, variables | (more or {}), arrays, leading or {})
    stored = as_json(record.details, Convergence(modes.converged), *details)
    return replace(record, details=stored, options=as_json(record.options, asked))


def _named(patterns: Array, copies: bool, others: dict[str, Array] | None) -> dict[str, Array]:
    return {"eofs": np.swapaxes(patterns, 1, 2) if copies else patterns[:, 0]} | (others or {})


def by_sample(anomalies: Anomalies, pcs: Array) -> Variables:
    dims, shape = anomalies.field.sample_dims, anomalies.field.sample_shape
    pcs = np.where(anomalies.present[:, None], pcs, np.nan).reshape(*shape, -1)
    return {"pcs": ((*dims, "mode"), pcs), "sample_weights": (dims, anomalies.omega.reshape(shape))}


def label_field(
    analysis: str, surveyed: Surveyed, variables: Variables, by_cell: ByCell, leading: Leading
) -> Record:
    """What every fitted field stores, with a method's ``variables`` and arrays ``by_cell``."""
    anomalies, opened, tracker = surveyed.anomalies, surveyed.opened, surveyed.journal.tracker
    field, passes, parts = opened.field, anomalies.passes, {}
    if anomalies.matrix is not None:
        by_cell = passes.split(_with_projectors(anomalies, **passes.join(by_cell)))
    arrays = passes.map("result", _masked, anomalies.baselines, anomalies.diagonal, by_cell)
    for part, on_grid in zip(field.parts, to_grids(passes, arrays), strict=True):
        own, space = Variables(), part.space_dims
        for name, values in on_grid.items():
            dims = {**LEADING_DIMS, **leading}.get(name, ("mode",)) * (values.ndim > len(space))
            own[name] = dims + space, values
        parts[part.name] = dataset(own, grids.cell_coordinates(part.array, space))
        for array in parts[part.name].data_vars.values():
            array.attrs |= grids.grid_attributes(part.array)
    solver = passes.schedule.needs.solver
    run = RunDetails(solver, round(tracker.passes), round(tracker.reads), tracker.history)
    facts = as_json(_about(surveyed), run), opened.defining_options(), as_json(describe(field))
    root = dataset(variables, field.samples.coords)
    if solver == "coarse":
        root["residuals"].attrs["long_name"] = "relative residual, estimated from a sample"
    return Record(analysis, root, parts, *facts, _versions(), stores=stores_of(field))


def _with_projectors(anomalies: Anomalies, eofs: Array, **others: Array) -> dict[str, Array]:
    """With W·e stored, a projection needs no full W."""
    projectors = anomalies.weigh(eofs.reshape(len(eofs), -1)).reshape(eofs.shape)
    return {"eofs": eofs, **others, "projectors": projectors}


def _masked(baseline: Baseline, weights: Array, arrays: dict[str, Array]) -> dict[str, Array]:
    return baseline.arrays() | {"weights": weights} | blanked(arrays, baseline.absent)


def _about(surveyed: Surveyed) -> FieldDetails:
    anomalies, field, variables = surveyed.anomalies, surveyed.opened.field, {}
    for part, masked in zip(field.parts, surveyed.masked.tolist(), strict=True):
        attrs = {key: value for key, value in part.array.attrs.items() if key not in _STALE}
        attrs |= grids.grid_attributes(part.array)
        read: Any = facts_of(part, masked), sample_times.meaning_of(part.stored.array), masked
        reading, dated_by, masked = (None, None, 0) if part.as_format_1 else read
        variables[part.name] = VariableDetails(
            part.array.dims,
            attrs,
            part.stride,
            part.averaged,
            reading,
            dated_by,
            masked,
            part.stored.level,
        )
    shape = field.several, field.sample_dims, variables, anomalies.preparation.terms
    weighting = surveyed.opened.metric.label, anomalies.matrix is not None
    return FieldDetails(*shape, *weighting, anomalies.n, anomalies.cells, anomalies.weight_levels)


@functools.cache
def _versions() -> dict[str, str]:
    libraries = ("numpy", "scipy", "xarray", "dask", "zarr")
    return {"teraeof": __version__} | {name: version(name) for name in libraries}


def dataset(variables: Variables, coords: xr.Coordinates | None = None) -> xr.Dataset:
    """The variables with their long names, and with the modes numbered from 1."""
    made = xr.Dataset(variables)
    for name, array in made.data_vars.items():
        array.attrs = {"long_name": _MEANINGS.get(str(name), str(name).replace("_", " "))}
    if coords is not None:
        free = coords.to_dataset().drop_vars(list(variables), errors="ignore")
        made = made.assign_coords(free.coords)
    if "mode" in made.dims:
        made = made.assign_coords(mode=np.arange(1, made.sizes["mode"] + 1))
    return made
