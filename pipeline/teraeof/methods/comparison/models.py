"""Models' modes against a reference's: their own EOFs, and common basis functions."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import ratio
from teraeof.cf.time import times
from teraeof.errors import InputError, warn
from teraeof.graph.progress import ProgressTracker
from teraeof.methods.catalogue import load
from teraeof.methods.eof.fit import fit_eof
from teraeof.methods.eof.result import EOFResult
from teraeof.methods.eof.truncation import Truncation
from teraeof.methods.stages.problem import open_problem
from teraeof.options import Options
from teraeof.preparation.baseline import Baseline
from teraeof.results import comparison
from teraeof.results.base import record_of
from teraeof.results.new_data import common_cells, projection
from teraeof.results.new_data.matching import matching_field, season_shapes_periods
from teraeof.results.new_data.own_baseline import own_options, with_baselines
from teraeof.results.record import Record
from teraeof.sources import locations
from teraeof.sources.field import Field, Source
from teraeof.sources.locations import Location, StorageOptions
from teraeof.weights.product import per_variable

_FURTHER_MODES = 2  # of a model, where its counterpart of the last mode may lie
_STEP_SLACK = 0.2  # calendars differ by far less
_MUCH_CYCLE = 0.2  # of the variance
Models = Mapping[str, Source] | Sequence[Location]


def compare_models(
    reference: EOFResult | Location,
    models: Models,
    n_modes: int | None = None,
    *,
    regrid: bool = False,
    variable: str | None = None,
    select: Mapping[str, Any] | None = None,
    resample: str | None = None,
    anomaly: str | None = None,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Score each model's modes against the reference's, over ``model``, ``basis`` and ``mode``.

    A model is cut, reduced and weighted as the reference was, and loses its own mean, cycle and
    trend. With the basis "own", its EOFs are matched to the reference's. With "common" (Lee et al.
    2019), it is projected on the reference's patterns and regressed on the series that gives, so no
    mode can swap or mix. The scores are those of ``EOFResult.compare``, with the model's
    ``variance_fraction``; on the common basis, ``amplitude_ratio`` is that of the series.

    Parameters
    ----------
    reference : result of eof or gappy_eof, or its path
        The observed modes.
    models : dict of sources by name, or list of paths
        The models' data, without scattered gaps.
    n_modes : int or None, default None
        How many of the reference's modes to score. By default all.
    regrid : bool, default False
        Interpolate models that are on another horizontal grid, linearly, to the reference's.
    variable : str or None, default None
        The models' variable, if it has another name than the reference's.
    select : mapping or None, default None
        As for ``eof``. The reference's season, box and levels apply; its period does not.
    resample, anomaly : str or None, default None
        As for ``eof``, for the models alone, where the reference's file held means or anomalies
        already. By default, those of the reference's fit.
    storage_options : mapping or None, default None
        For fsspec, to reach an object store.

    Examples
    --------
    >>> observed = te.eof("sst.zarr", 2, anomaly="month")
    >>> scores = te.compare_models(observed, {"itself": "sst.zarr"})
    >>> correlations = scores.pattern_correlation.sel(basis="common")
    """
    if isinstance(reference, str | os.PathLike):
        reference = load(reference, storage_options=storage_options)
    given = Options(variable, select=select, storage_options=storage_options)
    record = for_models(reference_of(reference, n_modes), resample, anomaly)
    named = by_name(models).items()
    return scores(record, {k: model_field(record, k, v, given, regrid) for k, v in named})


def reference_of(result: object, n_modes: int | None) -> Record:
    if not isinstance(result, EOFResult) or record_of(result).analysis not in ("eof", "gappy"):
        raise InputError(
            f"The reference is a result of eof or gappy_eof, not a {type(result).__name__}. Fit "
            "the observations first."
        )
    record = record_of(result)
    if record.about.full_metric:
        raise InputError("Models are scored under a weight for each cell. Fit without a full W.")
    return record.leading(len(record.mode_numbers(n_modes)))


def for_models(record: Record, resample: str | None, anomaly: str | None) -> Record:
    """The reference, with the options that prepare the models in place of its own."""
    own: dict[str, Any] = {"resample": resample, "anomaly": anomaly}
    own = {key: value for key, value in own.items() if value is not None}
    Options(**own)  # which checks them
    return replace(record, options=record.options | own)


def by_name(models: Models) -> dict[str, Source]:
    """Paths go by their files' names, or whole where those are alike."""
    if isinstance(models, Mapping) and not isinstance(models, xr.Dataset) and models:
        return {str(name): source for name, source in models.items()}
    are_paths = isinstance(models, list | tuple) and all(
        isinstance(one, str | os.PathLike) for one in models
    )
    if not are_paths or not models:
        raise InputError("models is a dict of sources by name, or a list of paths.")
    whole = [locations.redact(one).rstrip("/") for one in models]
    short = [os.path.splitext(os.path.basename(one))[0] for one in whole]
    for names in (short, whole):
        if len(set(names)) == len(names) and not any("*" in one for one in names if names is short):
            return dict(zip(names, models, strict=True))
    raise InputError("A model is listed twice. List each once.")


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Model {name}: {error}") from None


def model_field(record: Record, name: str, source: Source, given: Options, regrid: bool) -> Field:
    season = {k: v for k, v in (record.chosen.select or {}).items() if k == "season"}
    season = {} if season_shapes_periods(record.chosen) else season  # such means take it along
    given = replace(given, select=season | dict(given.select or {}))
    with _naming(name):
        field = matching_field(record, source, given, regrid, "own")
        _check_step(record, field)
    return field


def _check_step(record: Record, field: Field) -> None:
    """Days vary more than months, so their patterns would seem too strong."""
    both = times.time_coordinate(record.samples), field.time
    ours, theirs = map(times.usual_step, both)
    if all(map(times.is_dated, both)) and abs(ours - theirs) > _STEP_SLACK * ours:
        raise InputError(
            f"its samples are {theirs:.3g} days apart, and the reference's {ours:.3g}, so their "
            "variances cannot be compared. Take means of the finer one with resample (--resample). "
            "For one value a winter, that is 'QS-DEC' with the season 'DJF' selected."
        )


def _seasonal_share(record: Record) -> float:
    """Of the total variance, what the modes owe to the means of the calendar months."""
    time = times.time_coordinate(record.samples)
    if not times.is_dated(time):
        return 0
    pcs = record.root["pcs"].fillna(0).assign_coords(month=time.dt.month.variable)
    if pcs.sizes[time.dims[0]] < 2 * (months := np.unique(pcs["month"]).size):
        return 0
    left = pcs.groupby("month") - pcs.groupby("month").mean()
    unseasonal = left.var(record.samples.dims, ddof=months) / pcs.var(record.samples.dims, ddof=1)
    return float(((1 - unseasonal) * record.root["variance_fraction"]).sum())


def scores(record: Record, fields: Mapping[str, Field]) -> xr.Dataset:
    tables, seasonal = [], _seasonal_share(record)
    for name, field in fields.items():
        with _naming(name):
            tables.append(_scores_of_one(record, name, field, seasonal))
    table = xr.concat(tables, "model").assign_coords(model=list(fields))
    table["reference_variance_fraction"] = record.root["variance_fraction"].variable
    units = {one.attrs.get("units") for one in record.about.variables.values()}
    if (
        len(units) == 1
        and None not in units
        and not (record.chosen.standardize or record.chosen.log)
    ):
        table["rms_difference"].attrs["units"] = units.pop()
    return table


def _scores_of_one(record: Record, name: str, field: Field, seasonal: float) -> xr.Dataset:
    """``seasonal`` is the share of the reference's variance that is a seasonal cycle."""
    weights = per_variable({name: part["weights"] for name, part in record.parts.items()})
    missing = field.parts[0].missing_values
    options = replace(own_options(record, field), weights=weights, missing_value=missing)
    named = tuple(
        replace(part, name=name) for part, name in zip(field.parts, record.parts, strict=True)
    )
    opened = open_problem(replace(field, parts=named), replace(options, solver="auto"))
    count = min(record.root.sizes["mode"] + _FURTHER_MODES, opened.most_modes)
    fit = fit_eof(opened, Truncation(count))
    if (share := _seasonal_share(fit)) > seasonal + _MUCH_CYCLE:
        warn(
            f"Model {name} keeps a seasonal cycle, with {share:.0%} of its variance, that the "
            "reference lacks. Remove it with anomaly='month' (--anomaly month)."
        )
    patterns = {k: xr.DataArray(v.variable) for k, v in comparison.physical_patterns(fit).items()}
    moments = comparison.moments_of(record, patterns)
    matches = comparison.best_matches(moments)
    shares = np.where(matches < 0, np.nan, fit.root["variance_fraction"].values[matches])
    own = comparison.scores_of(moments, matches).assign(variance_fraction=("mode", shares))
    both = xr.concat([own, _on_common_basis(record, fit, opened.field)], "basis")
    return both.assign_coords(basis=["own", "common"]).assign(
        cells_missing=moments.overlap.cells_missing
    )


def _on_common_basis(record: Record, fit: Record, field: Field) -> xr.Dataset:
    """Two reads: for the series, and for the model's regression on them."""
    stored = [(part, Baseline.among(part).arrays()) for part in fit.parts.values()]
    own = [{name: part[name].variable for name in names} for part, names in stored]
    model = with_baselines(record, fit.about.terms, own)
    present = {name: part["mean"].notnull() for name, part in model.parts.items()}
    projectors = common_cells.on_common_cells(model, present).projectors()
    series = np.nan_to_num(projection.series_of(model, field, projectors))
    divisor = fit.about.n - 1
    spreads = np.sqrt((series**2).sum(0) / divisor)
    maps = projection.maps_of(
        fit, field, ratio(series, spreads) / divisor, ProgressTracker(None), None
    )
    patterns = {
        name: xr.DataArray(values, dims=("mode", *part.space_dims)).where(present[name].variable)
        for name, part, values in zip(record.parts, field.parts, maps, strict=True)
    }
    table = comparison.scores_of(comparison.moments_of(record, patterns), np.arange(len(spreads)))
    weighted = {name: one * fit.parts[name]["weights"].variable for name, one in patterns.items()}
    explained = common_cells.products(patterns, weighted).diagonal()
    table["variance_fraction"] = "mode", explained / float(fit.root["total_variance"])
    table["amplitude_ratio"] = "mode", spreads / np.sqrt(record.root["eigenvalues"].values)
    return table
