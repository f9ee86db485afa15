"""The last stage: putting what was found back on the grid and the time axis.

The outcome is a *record*, which a result holds: an xarray dataset of what runs over modes and
samples, a dataset of maps for each variable, and the facts that are stored with them. Until then,
arrays by cell are on the workers, cut into *strips* of cells. ``passes.map`` calls a function on
every strip; ``passes.join`` brings the strips to the client as one array, and ``split`` sends
them back.

A cell's *baseline* is the mean, seasonal cycle, trend and scale that were removed from it. W is
the matrix of the cells' weights, and is *full* unless it is diagonal. A ``Part`` is one variable of
the data. ``as_json`` merges dataclasses and mappings into one dictionary, where later ones win.
"""

import functools
from collections.abc import Mapping
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.geometry import grids
from teraeof.cf.time.restamping import Habit
from teraeof.graph.gridded import to_grids
from teraeof.graph.strips import PerStrip
from teraeof.methods.stages.eigenproblem import Solved
from teraeof.methods.stages.first_pass import Surveyed
from teraeof.methods.stages.outcome import check_outcome
from teraeof.operators.anomalies import Anomalies
from teraeof.options import Options
from teraeof.preparation.baseline import LEADING_DIMS, Baseline, blank_absent_cells
from teraeof.results.details import Convergence, FieldDetails, RunDetails, VariableDetails, as_json
from teraeof.results.record import Record, mode_variables
from teraeof.sources.description import describe_reading
from teraeof.sources.field import Part
from teraeof.sources.identity import describe_source, zarr_folders_of
from teraeof.version import __version__

_LONG_NAMES = {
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

# Attributes of a source that would not be true of arrays made from the result.
_STALE_ATTRIBUTES = (
    "actual_range",
    "valid_range",
    "valid_min",
    "valid_max",
    "flag_values",
    "flag_meanings",
    "cell_measures",
    "grid_mapping",
)

ByCell = PerStrip[dict[str, Array]]  # by name, arrays with a row for each cell of a strip
LeadingDims = Mapping[str, tuple[str, ...]]  # by name, an array's dimensions before the grid's
Variables = dict[str, tuple[Any, Any]]  # by name, dimensions and values


def label_modes(
    analysis: str,
    solved: Solved,
    arguments: Mapping[str, Any],
    *details: object,
    by_cell: ByCell | None = None,
    leading_dims: LeadingDims | None = None,
    other_variables: Variables | None = None,
) -> Record:
    """Return the record of a field's modes.

    Parameters
    ----------
    analysis
        The name under which the result is stored.
    solved
        The modes, and the problem that they solve.
    arguments
        The method's own arguments, to store with the options.
    *details
        Dataclasses of further facts to store.
    by_cell
        Further maps to store. They have one value for each cell, or one for each cell and mode.
    leading_dims
        The dimensions of any maps that run over something else than the modes. An entry for "eofs"
        says that each pattern is several maps, such as one for each lag.
    other_variables
        Further variables to store, which do not involve the cells.
    """
    surveyed = solved.surveyed
    modes = solved.modes

    variables = sample_variables(surveyed.anomalies, modes.pcs)
    variance_fraction = modes.eigenvalues / solved.total_variance
    variables |= mode_variables(eigenvalues=modes.eigenvalues, variance_fraction=variance_fraction)
    variables["total_variance"] = ((), solved.total_variance)
    variables |= mode_variables(residuals=modes.residuals)
    variables |= other_variables or {}

    has_several_maps = leading_dims is not None and "eofs" in leading_dims
    passes = surveyed.anomalies.passes
    maps = passes.map("patterns", _name_patterns, modes.patterns, has_several_maps, by_cell)

    record = label_field(analysis, surveyed, variables, maps, leading_dims or {})
    return replace(
        record,
        details=as_json(record.details, Convergence(modes.converged), *details),
        options=as_json(record.options, arguments),
    )


def _name_patterns(
    patterns: Array, has_several_maps: bool, other_maps: dict[str, Array] | None
) -> dict[str, Array]:
    """Return a strip's patterns under the name "eofs", with the other maps.

    The solver's patterns are cells × lags × modes. Unless each mode ``has_several_maps``, the
    middle axis has length one and is dropped.
    """
    eofs = patterns[:, 0]  # cells × modes
    if has_several_maps:
        eofs = np.swapaxes(patterns, 1, 2)  # cells × modes × lags
    return {"eofs": eofs} | (other_maps or {})


def sample_variables(anomalies: Anomalies, pcs: Array) -> Variables:
    """Return the PCs (n × modes) and the sample weights as variables. Missing samples get NaN."""
    dims = anomalies.field.sample_dims
    shape = anomalies.field.sample_shape
    masked_pcs = np.where(anomalies.is_present[:, None], pcs, np.nan)
    return {
        "pcs": ((*dims, "mode"), masked_pcs.reshape(*shape, -1)),
        "sample_weights": (dims, anomalies.sample_weights.reshape(shape)),
    }


def label_field(
    analysis: str,
    surveyed: Surveyed,
    variables: Variables,
    by_cell: ByCell,
    leading_dims: LeadingDims,
) -> Record:
    """Return a record of what every fitted field stores, with a method's own arrays.

    ``variables`` do not involve the cells. The maps ``by_cell`` include the "eofs".
    """
    opened = surveyed.opened
    field = opened.field
    _, pcs = variables["pcs"]
    check_outcome(surveyed, pcs.reshape(field.n, -1))
    maps_by_variable = _label_maps(surveyed.anomalies, by_cell, leading_dims)

    solver = surveyed.anomalies.passes.schedule.requirements.solver
    tracker = surveyed.journal.tracker
    # A pass goes over the data or their cache; only a pass over the source counts as a read.
    run_details = RunDetails(solver, round(tracker.passes), round(tracker.reads), tracker.history)
    details = as_json(_field_details(surveyed), run_details)

    root = labelled_dataset(variables, field.samples.coords)
    if solver == "coarse":
        root["residuals"].attrs["long_name"] = "relative residual, estimated from a sample"

    return Record(
        analysis,
        root,
        maps_by_variable,
        details=details,
        options=opened.defining_options(),
        source=as_json(describe_source(field)),
        versions=_library_versions(),
        stores=zarr_folders_of(field),  # the stores that the fit read
        unstored_options=opened.unstorable_options(),
    )


def _label_maps(
    anomalies: Anomalies, by_cell: ByCell, leading_dims: LeadingDims
) -> dict[str, xr.Dataset]:
    """Return a dataset for each variable: its baseline, its weights and a method's own maps."""
    passes = anomalies.passes
    if anomalies.weight_matrix is not None:
        by_cell = passes.split(_add_projectors(anomalies, passes.join(by_cell)))
    all_maps = passes.map(
        "result", _add_baseline, anomalies.baselines, anomalies.weight_diagonal, by_cell
    )

    datasets = {}
    for part, maps in zip(anomalies.field.parts, to_grids(passes, all_maps), strict=True):
        datasets[part.name] = _dataset_of_maps(part, maps, {**LEADING_DIMS, **leading_dims})
    return datasets


def _add_projectors(anomalies: Anomalies, maps: dict[str, Array]) -> dict[str, Array]:
    """Return the maps with W times the patterns as "projectors". A full W is itself not stored."""
    eofs = maps["eofs"]
    projectors = anomalies.weigh(eofs.reshape(len(eofs), -1)).reshape(eofs.shape)
    return {"eofs": eofs, **maps, "projectors": projectors}


def _add_baseline(baseline: Baseline, weights: Array, maps: dict[str, Array]) -> dict[str, Array]:
    """Return a strip's baseline and weights, and its maps with NaN where cells have no data."""
    return baseline.arrays() | {"weights": weights} | blank_absent_cells(maps, baseline.is_absent)


def _dataset_of_maps(part: Part, maps: Mapping[str, Any], leading_dims: LeadingDims) -> xr.Dataset:
    """Return one variable's maps, which have its grid's shape, with that grid's coordinates."""
    variables: Variables = {}
    for name, values in maps.items():
        dims = part.space_dims
        if values.ndim > len(dims):
            dims = leading_dims.get(name, ("mode",)) + dims
        variables[name] = (dims, values)

    labelled = labelled_dataset(variables, grids.get_cell_coordinates(part.array, part.space_dims))
    for array in labelled.data_vars.values():
        array.attrs |= grids.get_grid_attributes(part.array)
    return labelled


def _field_details(surveyed: Surveyed) -> FieldDetails:
    """Return the facts to store about the field, and how it was prepared and weighted."""
    anomalies = surveyed.anomalies
    field = surveyed.opened.field

    variables = {}
    for part, masked_count in zip(field.parts, surveyed.masked.tolist(), strict=True):
        variables[part.name] = _variable_details(part, masked_count, surveyed.opened.options)

    return FieldDetails(
        several=field.has_several_variables,
        sample_dims=field.sample_dims,
        variables=variables,
        terms=anomalies.preparation.terms,
        weighting=surveyed.opened.metric.label,
        full_metric=anomalies.weight_matrix is not None,
        n=anomalies.n,  # the samples that have both data and weight
        cells=anomalies.cells,  # the cells that have both
        weight_levels=anomalies.weight_histogram,  # for the significance tests
    )


def _variable_details(part: Part, masked_count: int, options: Options) -> VariableDetails:
    """Return the facts to store about one variable, given how many values were out of range."""
    attrs = {key: value for key, value in part.array.attrs.items() if key not in _STALE_ATTRIBUTES}
    attrs |= grids.get_grid_attributes(part.array)
    details = VariableDetails(
        dims=part.array.dims,
        attrs=attrs,
        stride=part.stride,  # which dates were kept, if only every so many were
        averaged=part.averaged,  # the dimensions that were averaged out
        level=part.stored.level,  # the single vertical level that it was taken from, if any
    )
    if part.as_format_1:
        # The variable was read by the rules of the first stored format. Leaving out the facts below
        # marks the result as such, so that new data are read by the same rules.
        return details

    return replace(
        details,
        reading=describe_reading(part, masked_count),
        dated_by=part.source_dated_by,
        masked=masked_count,
        habit=Habit.of(part.stored.time) or (),
        joined_leads=part.joined_dim is not None,
        preprocessed=None if options.preprocess is None else _describe_preprocessing(part.stored),
    )


def _describe_preprocessing(part: Part) -> str:
    """Return what the user's function changed: an "object", or files' "values" or "labels"."""
    if part.account is None:
        return "object"
    is_read_as_stored = part.backend.graph is None and not part.backend.in_memory
    return "labels" if is_read_as_stored else "values"


@functools.cache
def _library_versions() -> dict[str, str]:
    """Return the versions of teraeof and of the libraries that its results depend on."""
    libraries = ("numpy", "scipy", "xarray", "dask", "zarr")
    return {"teraeof": __version__} | {name: version(name) for name in libraries}


def labelled_dataset(variables: Variables, coords: xr.Coordinates | None = None) -> xr.Dataset:
    """Return the variables as a dataset, with long names and with the modes numbered from 1."""
    labelled = xr.Dataset(variables)
    for name, array in labelled.data_vars.items():
        spelt_out = str(name).replace("_", " ")
        array.attrs = {"long_name": _LONG_NAMES.get(str(name), spelt_out)}

    if coords is not None:
        # A coordinate of the source gives way to a variable of the same name.
        without_clashes = coords.to_dataset().drop_vars(list(variables), errors="ignore")
        labelled = labelled.assign_coords(without_clashes.coords)
    if "mode" in labelled.dims:
        labelled = labelled.assign_coords(mode=np.arange(1, labelled.sizes["mode"] + 1))
    return labelled
