"""New data in the terms of a result's own: their axes' names and order, units and time stamps."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes, sample_times, units
from teraeof.cf.geometry import areas, same_grid
from teraeof.cf.time import restamping, times
from teraeof.errors import InputError
from teraeof.preparation.terms import ANNUAL
from teraeof.results.new_data.regridding import OtherGridError
from teraeof.results.record import Record, space_dims
from teraeof.sources.field import Field, Part
from teraeof.sources.reductions.pipeline import named_dims


def named_as(stored: xr.Dataset, dataset: xr.Dataset, name: str) -> xr.Dataset:
    """Its levels also get the stored units, since the fit's selection is in those."""
    names = same_grid.names_like(stored, dataset[name])
    if names:
        clashing = [new for new in names.values() if new in dataset.variables]
        dataset = same_grid.renamed(dataset.drop_vars(clashing), names)
    ours, theirs = axes.find(stored, "vertical"), axes.find(dataset[name], "vertical")
    if ours is None or theirs is None or theirs.dtype.kind not in "iuf":
        return dataset
    wanted = axes.attribute(ours, "units")
    to_ours = units.conversion(axes.attribute(theirs, "units"), wanted)
    if to_ours is None or to_ours == units.SAME:
        return dataset
    levels = theirs.dims, to_ours(theirs.values), theirs.attrs | {"units": wanted}
    return dataset.assign_coords({theirs.name: levels})


def read_as(record: Record, name: str, part: Part) -> Part:
    part = _in_units(record, name, part)
    if record.as_format_1:
        return replace(part, as_format_1=True, declared=replace(part.declared, fills=()))
    return _stamped_as(record, name, part)


def conversion_for(record: Record, name: str, part: Part, what: str) -> units.Conversion:
    """From the data's units to the result's."""
    fitted = record.about.variables[name].attrs
    if (conversion := units.conversion_between(part.array.attrs, fitted)) is None:
        raise InputError(
            f"{part.name} is in {part.array.attrs['units']!r} and {what} in {fitted['units']!r}, "
            "and there is no exact conversion. Convert the data and say so, or if these are one "
            f"unit just say so: data.assign_attrs(units={fitted['units']!r})."
        )
    return conversion


def _in_units(record: Record, name: str, part: Part) -> Part:
    if (conversion := conversion_for(record, name, part, "the result is")) == units.SAME:
        return part
    converted = replace(part, declared=replace(part.declared, conversion=conversion))
    if record.chosen.periods:  # raw values say nothing by their size of filtered ones
        return converted
    stored = record.parts[name]
    typical = (stored["mean"] ** 2 + stored["variance"] * stored.get("scale", 1) ** 2) ** 0.5
    wanted = record.about.variables[name].attrs["units"]
    sizes = np.exp(stored["mean"].values) if record.chosen.log else typical.values
    values = part.sampled()
    if _are_comparable(record, stored, values) and units.is_converted_already(
        conversion, values, units.magnitude(sizes)
    ):
        return part.noting(
            f"{part.name} says that it is in {part.array.attrs['units']!r}, but its values are "
            f"like the fitted ones in {wanted!r}, so they are taken as they are. Correct its units."
        )
    return converted


def _are_comparable(record: Record, stored: xr.Dataset, values: Array) -> bool:
    """Raw values say nothing by their size of anomalies."""
    variance = stored["variance"] * stored.get("scale", 1) ** 2
    were_anomalies = not record.chosen.log and bool((stored["mean"] ** 2).sum() < variance.sum())
    return not (were_anomalies and values.size and abs(values.mean()) > 2 * values.std())


def _stamped_as(record: Record, name: str, part: Part) -> Part:
    """An array that has lost its bounds gets ones like the fitted, if it is stamped alike."""
    fitted, dims = record.samples, part.sample_dims
    if sample_times.meaning_of(fitted) != sample_times.BY_BOUNDS or part.intervals is not None:
        return part
    if part.name != name or not sample_times.has_lost_bounds(part.array, dims):
        return part
    labels, ours, middles = part.time, times.time_labels(fitted), times.time_coordinate(fitted)
    step = times.usual_step(ours)
    is_alike = labels.size == 1 or abs(times.usual_step(labels) - step) < 0.1 * step
    if step >= 28:
        is_alike &= bool(np.isin(labels.dt.day, ours.dt.day).all())
    is_alike &= bool(np.isin(times.minute_of_day(labels), times.minute_of_day(ours)).all())
    if not is_alike or type(labels.values[0]) is not type(ours.values[0]):
        return part
    when = xr.DataArray(restamping.restamped(labels, ours, middles), dims=labels.dims)
    part = replace(
        part, array=sample_times.dated(part.array, when.variable, sample_times.BY_BOUNDS)
    )
    if step < 28 or (when.dt.month.values == labels.dt.month.values).all():
        return part
    return part.noting(
        f"The bounds of {labels.name} are not with {part.name}, so its stamps are read as the "
        f"fitted ones were: {times.label(labels.values[0])} stands for "
        f"{times.label(when.values[0])[:7]}. To be sure, pass the path, or the whole Dataset."
    )


def ready_to_coarsen(stored: xr.Dataset, part: Part, factors: Mapping[str, int]) -> Part:
    """In the fitted order, so that the same cells share a block."""
    for name, dim in named_dims(part.array, factors).items():
        if dim not in stored.indexes or dim not in part.array.indexes or stored.sizes[dim] < 2:
            continue
        if stored[dim].dtype.kind not in "iuf" or axes.is_index(part.array[dim]):
            continue
        ours, theirs = areas.degrees(stored[dim]), areas.degrees(part.array[dim])
        step = ours[1] - ours[0]
        if axes.kind_of(stored[dim]) == "longitude":
            step = (step + 180) % 360 - 180
            theirs = (theirs - (ours[0] - step / 2)) * np.sign(step) % 360 * np.sign(step)
        order = np.argsort(theirs * np.sign(step), kind="stable")
        part = part.isel({dim: order}) if factors[name] > 1 else part
    return part


def on_grid(record: Record, name: str, part: Part) -> Part:
    stored = record.parts[name]
    part = replace(part, array=same_grid.renamed_like(stored, part.array))
    for dim in space_dims(stored):
        same_size = part.array.sizes[dim] == stored.sizes[dim]
        if same_size and (order := same_grid.reordering(stored, part.array, dim)) is not None:
            part = part.isel({dim: order})
    problems = [same_grid.difference(stored, part.array, dim) for dim in space_dims(stored)]
    ours, theirs = (one.get("uuidOfHGrid") for one in (stored["mean"].attrs, part.array.attrs))
    problems += [f"its uuidOfHGrid is {theirs}, not {ours}"] * bool(
        ours and theirs and ours != theirs
    )
    if problem := next(filter(None, problems), None):
        raise OtherGridError.of(part.name, problem)
    return part


def check_times(record: Record, field: Field) -> None:
    terms, fitted = record.about.terms, times.time_coordinate(record.samples)
    if terms.detrend:
        times.check_counted_alike(fitted, field.time, "The fitted data and these")
    has_no_cycle = record.chosen.anomaly not in ("mean", None) and not terms.seasonal
    if has_no_cycle and times.is_dated(field.time) and 0 < times.usual_step(field.time) < ANNUAL:
        raise InputError(
            "The fit had one sample a year, so it knows no seasonal cycle to take from these data. "
            "Pass annual values, or anomalies to a fit with anomaly='mean'."
        )
