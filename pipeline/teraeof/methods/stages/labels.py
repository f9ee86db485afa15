"""Labelling what the passes found, as the record that a result holds."""

import functools
from collections.abc import Mapping
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import grids
from teraeof.graph.gridded import to_grids
from teraeof.graph.strips import PerStrip
from teraeof.methods.stages.problem import defining
from teraeof.methods.stages.run import Run
from teraeof.operators.anomalies import Anomalies
from teraeof.preparation.baseline import Baseline
from teraeof.results.record import Record, as_json
from teraeof.solvers.interface import Modes
from teraeof.sources import identity
from teraeof.storage.encoding import plain
from teraeof.version import __version__

_MEANINGS = {
    "eofs": "pattern, of unit norm under the weights",
    "pcs": "principal component",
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
_LEADING = {"cycle": ("term",), "factor_moments": ("packed",), "leverage": ("regressor",)}
_LEADING |= {"lag_mean": ("lag",), "lag_variance": ("lag",)}
_BY_CELL = {"mean", "variance", "trend", "scale", "weights"}
_BY_CELL |= {"residual_inertia_by_cell", "noise", "baseline_variance"}
_STALE = ("actual_range", "valid_range", "valid_min", "valid_max", "cell_measures", "grid_mapping")


@functools.cache
def _versions() -> dict[str, str]:
    libraries = ("numpy", "scipy", "xarray", "dask", "zarr")
    return {"teraeof": __version__} | {name: version(name) for name in libraries}


def dataset(variables: Mapping[str, Any], *coordinates: xr.Coordinates) -> xr.Dataset:
    """``variables`` holds (dims, values) pairs. Those over "mode" get its numbers."""
    made = xr.Dataset(variables)
    for name, array in made.data_vars.items():
        array.attrs = {"long_name": _MEANINGS.get(str(name), str(name).replace("_", " "))}
    for coords in coordinates:
        made = made.assign_coords(
            coords.to_dataset().drop_vars(list(variables), errors="ignore").coords
        )
    if "mode" in made.dims:
        made = made.assign_coords(mode=np.arange(1, made.sizes["mode"] + 1))
    return made


def _cell_arrays(
    baseline: Baseline, weights: Array, patterns: Mapping[str, Array]
) -> dict[str, Array]:
    absent = baseline.absent
    masked = {name: np.where(absent, np.nan, values.T).T for name, values in patterns.items()}
    return baseline.arrays() | {"weights": weights} | masked


def _named(patterns: Array, squeeze: bool) -> dict[str, Array]:
    return {"eofs": patterns[:, 0] if squeeze else np.swapaxes(patterns, 1, 2)}


def pattern_arrays(anomalies: Anomalies, patterns: PerStrip, lagged: bool = False) -> PerStrip:
    return with_projectors(
        anomalies, anomalies.passes.map("patterns", _named, patterns, not lagged)
    )


def with_projectors(anomalies: Anomalies, named: PerStrip) -> PerStrip:
    """With a full W, add W·e, so that projection needs no W."""
    if anomalies.matrix is None:
        return named
    arrays = anomalies.passes.join(named)
    eofs = arrays["eofs"]
    projectors = anomalies.weigh(eofs.reshape(len(eofs), -1)).reshape(eofs.shape)
    return anomalies.passes.split(arrays | {"projectors": projectors})


def field_record(
    analysis: str,
    run: Run,
    anomalies: Anomalies,
    by_cell: PerStrip,
    root: xr.Dataset,
    options: Mapping[str, Any],
    details: Mapping[str, Any],
    lags: Array | None = None,
) -> Record:
    field, passes, tracker = run.field, run.passes, run.journal.tracker
    arrays = passes.map("result", _cell_arrays, anomalies.baselines, anomalies.diagonal, by_cell)
    by_mode = ("mode",) if lags is None else ("mode", "lag")
    parts = {}
    for part, values in zip(field.parts, to_grids(passes, arrays), strict=True):
        leading = {name: () if name in _BY_CELL else _LEADING.get(name, by_mode) for name in values}
        variables = {name: (leading[name] + part.space_dims, values[name]) for name in values}
        made = dataset(variables, grids.coordinates_over(part.array, part.space_dims))
        parts[part.name] = made if lags is None else made.assign_coords(lag=lags)
    described = {
        part.name: {
            "dims": part.array.dims,
            "attrs": {k: v for k, v in part.array.attrs.items() if k not in _STALE},
        }
        for part in field.parts
    }
    common = {
        "several": field.several,
        "sample_dims": field.sample_dims,
        "variables": described,
        "terms": asdict(run.preparation.terms),
        "weighting": run.metric.label,
        "full_metric": run.metric.matrix is not None,
        "n": anomalies.n,
        "cells": anomalies.cells,
        "weight_levels": anomalies.weight_levels,
        "solver": passes.schedule.needs.solver,
        "passes": round(tracker.passes),
        "reads": round(tracker.reads),
        "history": tracker.history,
    }
    chosen = defining(run.options) | {"weights": run.metric.label} | dict(options)
    source = as_json(identity.describe(field))
    return Record(
        analysis, root, parts, plain(common | dict(details)), plain(chosen), source, _versions()
    )


def sample_variables(run: Run, omega: Array, pcs: Array, present: Array) -> dict[str, Any]:
    dims, shape = run.field.sample_dims, run.field.sample_shape
    return {
        "pcs": ((*dims, "mode"), np.where(present[:, None], pcs, np.nan).reshape(*shape, -1)),
        "sample_weights": (dims, omega.reshape(shape)),
    }


def by_mode_and_sample(
    run: Run, anomalies: Anomalies, modes: Modes, total: float, **more: Any
) -> xr.Dataset:
    """The PCs and the spectrum, with any further or other (dims, values) pairs."""
    variables = sample_variables(run, anomalies.omega, modes.pcs, anomalies.present)
    return dataset(variables | _spectrum_variables(modes, total) | more, run.field.samples.coords)


def _spectrum_variables(modes: Modes, total: float) -> dict[str, Any]:
    return {
        "eigenvalues": ("mode", modes.eigenvalues),
        "variance_fraction": ("mode", modes.eigenvalues / total),
        "total_variance": ((), total),
        "residuals": ("mode", modes.residuals),
    }
