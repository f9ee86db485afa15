"""Making the time axis of an array, and writing it back into the coordinates of samples.

Labels stay as the source has them. What they do not tell is added, so that PCs and stored results
have the same time axis as the data that they came from:

- The coordinate ``sample_time`` has the true times, where the labels lie in other days or months.
- The labels' attribute ``sample_interval`` says how the intervals lie to those times, where that
  cannot be inferred. If they lie unevenly, ``sample_start`` and ``sample_end`` have them instead.

Throughout, ``dims`` are the dimensions that count the samples.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import bounds, leads, time_units
from teraeof.cf.time import labels as time_labels
from teraeof.cf.time.arithmetic import Calendar
from teraeof.cf.time.axis import Leads, TimeAxis
from teraeof.cf.time.forecasts import Forecast, ValidTimes, find_periods_before
from teraeof.cf.time.intervals import Intervals, Stamping, find_step, infer_intervals_by_lead
from teraeof.cf.time.labels import OWN_COORDINATES, SAMPLE_EDGES, SAMPLE_TIME, is_dated
from teraeof.errors import InputError

# What a sample time may mean. It is stored as the coordinate's long_name.
BY_BOUNDS = "middle of the sample's bounds"
BY_VALID_TIME = "time that the forecast is valid for"
BY_LEAD_PERIOD = "middle of the period that the forecast is for"
_BY_LABEL = "date that its label spells"

INTERVAL_ATTRIBUTE = "sample_interval"


def read_time_axis(
    array: xr.DataArray, dims: tuple[str, ...], dataset: xr.Dataset | None = None
) -> TimeAxis:
    """Return the time axis of a source's variable. Any bounds are in its ``dataset``."""
    axis = time_axis_of(array, dims)
    if SAMPLE_TIME not in array.coords and (valid := _read_one_forecast(axis, array, dataset)):
        return valid
    if not axis.is_dated:
        return axis

    stated = None if dataset is None else bounds.read_bounds(dataset, axis.labels)
    if stated is None:
        stated = find_periods_before(array, axis.labels, axis.stamps)
    if stated is not None and SAMPLE_TIME not in array.coords:
        axis = with_bounds(axis, stated)
    if SAMPLE_TIME in array.coords:
        return axis

    forecast = find_forecast(array, axis, dataset)
    if forecast is not None:
        axis = with_forecast(axis, forecast, dims)

    # The form of labels such as 199001 or 1990.5 is guessed from the whole axis. Keep their dates,
    # since a later selection of a few labels may be too little to guess from.
    stored_labels = array[axis.name]
    is_guessed = not is_dated(stored_labels) and not time_labels.counts_from_a_date(stored_labels)
    if is_guessed and not axis.dated_by and axis.leads is None:
        return replace(axis, dated_by=_BY_LABEL)
    return axis


def find_valid_times_from(
    start: xr.DataArray, array: xr.DataArray, dataset: xr.Dataset | None
) -> ValidTimes | None:
    """Return when the forecast from one start is valid, at each of an array's leads; or None."""
    labels = xr.DataArray(np.atleast_1d(start.values), dims="init", name="init")
    dates = [name for name, coordinate in array.coords.items() if is_dated(coordinate)]
    forecast = Forecast.find(
        array.drop_vars([*dates, "valid_time"], errors="ignore"), labels, dataset
    )
    return None if forecast is None else forecast.find_valid_times()


def _read_one_forecast(
    axis: TimeAxis, array: xr.DataArray, dataset: xr.Dataset | None
) -> TimeAxis | None:
    """Return the axis of the leads from a single start, where its labels do not date them fully."""
    lead = leads.find_lead(array, time_name=None)
    start = leads.find_single_start(array)
    if lead is None or start is None or lead.name != axis.dim:
        return None
    valid = find_valid_times_from(start, array, dataset)
    if valid is None or (axis.is_dated and not valid.has_periods):
        return None

    axis = replace(axis, calendar=Calendar.of(np.atleast_1d(start.values)), stamps=valid.times)
    return _with_valid_times(axis, valid)


def find_forecast(
    array: xr.DataArray, axis: TimeAxis, dataset: xr.Dataset | None
) -> Forecast | None:
    """Return the forecasts whose starts are an axis's labels, unless something else dates them."""
    if not axis.is_dated or SAMPLE_TIME in array.coords or axis.dated_by == BY_BOUNDS:
        return None
    return Forecast.find(array, axis.labels, dataset)


def with_bounds(axis: TimeAxis, stated: Intervals) -> TimeAxis:
    """Return an axis with the intervals that bounds state, dated by their middles if need be."""
    intervals = bounds.round_to_calendar(stated, axis.require_dates())
    axis = replace(axis, intervals=intervals, has_bounds=True)
    if bounds.are_near_middles(axis.stamps, stated):
        return axis
    return replace(axis, times=np.round(stated.middles), dated_by=BY_BOUNDS)


def with_forecast(axis: TimeAxis, forecast: Forecast, dims: tuple[str, ...]) -> TimeAxis:
    """Return an axis of starts with the times that its forecasts are valid for.

    It stays as it is if those are not known, or if one sample holds several leads.
    """
    valid = forecast.find_valid_times()
    if valid is None:
        return axis
    lead_dims = [dim for dim, size in valid.sizes.items() if dim != axis.dim and size > 1]
    if not set(lead_dims) <= set(dims):
        return axis
    if np.array_equal(valid.times, valid.stamps) and not valid.has_periods:  # the lead is zero
        return axis if axis.has_bounds else replace(axis, intervals=valid.intervals)

    start_of_forecast = np.arange(valid.times.size) % axis.size
    valid_axis = _with_valid_times(axis.take(start_of_forecast), valid)
    if not lead_dims:
        return valid_axis

    sizes = {dim: valid.sizes[dim] for dim in (*lead_dims, axis.dim)}
    numbers = np.arange(valid.times.size).reshape(list(sizes.values()))
    return replace(axis, leads=Leads(xr.Variable(list(sizes), numbers), valid_axis))


def _with_valid_times(axis: TimeAxis, valid: ValidTimes) -> TimeAxis:
    """Return an axis that has an entry for each forecast, dated by when those are valid."""
    return replace(
        axis,
        times=valid.intervals.middles if valid.has_periods else valid.times,
        intervals=valid.intervals,
        has_bounds=valid.has_periods,
        dated_by=BY_LEAD_PERIOD if valid.has_periods else BY_VALID_TIME,
    )


def with_mean_over_leads(axis: TimeAxis, forecast: Forecast) -> TimeAxis:
    """Return an axis of starts, each for the whole period that its leads cover together."""
    valid = forecast.find_valid_times()
    if valid is None:
        return axis
    starts, ends = (edges.reshape(-1, axis.size) for edges in valid.intervals[:2])
    periods = Intervals(starts.min(axis=0), ends.max(axis=0))
    return _with_valid_times(axis, valid._replace(intervals=periods, has_periods=True))


def is_forecast(axis: TimeAxis) -> bool:
    """Return whether an axis is stamped with the starts of forecasts that are valid later."""
    return axis.leads is not None or axis.dated_by in (BY_VALID_TIME, BY_LEAD_PERIOD)


def time_axis_of(samples: xr.DataArray, dims: tuple[str, ...] = ()) -> TimeAxis:
    """Return the time axis that an array's coordinates describe, as ``label_samples`` left them.

    Of ``dims``, which are all the array's by default, time is the first with dates or the last.
    """
    labels = time_labels.find_time_labels(samples, dims)
    labels = xr.DataArray(labels.variable.to_base_variable(), name=labels.name)
    if labels.dtype.kind == "M" and np.isnat(labels.values).any():
        raise InputError(
            f"{labels.name} has no date at position {np.isnat(labels.values).argmax()}. Give it "
            f"one, or drop such samples: data.isel({labels.dims[0]}=data.{labels.name}.notnull())."
        )
    axis = _axis_at(labels, labels.values)

    true_times = samples.coords.get(SAMPLE_TIME)
    if true_times is None or axis.dim not in true_times.dims:
        return _with_stored_intervals(axis, samples)
    true_times = true_times.transpose(..., axis.dim)
    numbers = np.arange(true_times.size).reshape(true_times.shape)
    redated = _axis_at(labels[numbers.ravel() % axis.size], true_times.values)
    redated = replace(redated, dated_by=true_times.attrs.get("long_name", _BY_LABEL))
    if not redated.is_dated:  # the first stored format read some labels as plain numbers
        return axis_of_numbers(samples[axis.name])
    redated = _with_stored_intervals(redated, samples)
    if true_times.ndim == 1:
        return redated
    return replace(axis, leads=Leads(xr.Variable(true_times.dims, numbers), redated))


def axis_of_numbers(labels: xr.DataArray) -> TimeAxis:
    """Return the axis of some labels as plain numbers, even if they could be read as dates."""
    return _axis_at(
        xr.DataArray(labels.variable.to_base_variable(), name=labels.name), labels.values
    )


def _axis_at(labels: xr.DataArray, times: Array) -> TimeAxis:
    """Return the axis of samples that lie at some dates or numbers, with inferred intervals.

    ``times`` may be leads × starts. The intervals are then inferred for each lead by itself.
    """
    if not is_dated(xr.Variable("sample", times.ravel())):
        is_numeric = times.dtype.kind in "iuf"
        numbers = times.ravel().astype(float) if is_numeric else np.arange(float(times.size))
        return TimeAxis(labels, None, numbers, numbers, Intervals(numbers, numbers))

    calendar = Calendar.of(times)
    seconds = calendar.to_seconds(times)
    intervals = infer_intervals_by_lead(seconds.reshape(-1, times.shape[-1]), calendar)

    stamps = seconds.ravel()
    if is_dated(labels) and not np.shares_memory(times, labels.values):
        stamps = Calendar.of(labels.values).to_seconds(labels.values)
    return TimeAxis(labels, calendar, stamps, seconds.ravel(), intervals)


def _with_stored_intervals(axis: TimeAxis, samples: xr.DataArray) -> TimeAxis:
    """Return an axis with the intervals that ``label_samples`` noted, if they still apply."""
    calendar = axis.calendar
    if calendar is None:
        return axis

    edges = [samples.coords.get(name) for name in SAMPLE_EDGES]
    if all(edge is not None and edge.size == axis.size for edge in edges):
        dates = [samples[name].transpose(..., axis.dim).values.ravel() for name in SAMPLE_EDGES]
        starts, ends = (Calendar.of(values).to_seconds(values) for values in dates)
        return replace(axis, intervals=Intervals(starts, ends), has_bounds=True)

    note = str(axis.labels.attrs.get(INTERVAL_ATTRIBUTE))
    stamping = Stamping.parse(note)
    if stamping is None:
        return axis
    # xarray keeps attributes when it resamples. So the note names the step that it was made for.
    step = find_step(axis.stamps, calendar)
    if step.size and note != _write_note(stamping, axis):
        return axis
    return replace(axis, intervals=stamping.apply(axis.times, calendar), has_bounds=True)


def _write_note(stamping: Stamping, axis: TimeAxis) -> str:
    """Return a text such as "0 to 3 months from the stamp, every 1 year"."""
    return f"{stamping}, every {find_step(axis.stamps, axis.calendar).describe()}"


def attach_sample_time(array: xr.DataArray, axis: TimeAxis) -> xr.DataArray:
    """Return an array with the coordinate ``sample_time``, if its labels are not its times."""
    dims = (axis.dim,) if axis.leads is None else axis.leads.numbers.dims
    dated = axis.by_lead_and_start
    if dated.dated_by is None or not dated.is_dated:
        return array

    values = dated.values.reshape([array.sizes[dim] for dim in dims])
    return array.assign_coords({SAMPLE_TIME: (dims, values, {"long_name": dated.dated_by})})


def label_samples(samples: xr.DataArray, axis: TimeAxis, always: bool = False) -> xr.DataArray:
    """Return labelled samples with all else that ``time_axis_of`` needs to give ``axis``.

    With ``always``, the intervals are noted even if they could be inferred from all the samples.
    """
    if axis.calendar is None or axis.name not in samples.coords:
        return samples
    samples = samples.drop_vars(OWN_COORDINATES, errors="ignore").copy(deep=False)
    samples[axis.name].attrs.pop(INTERVAL_ATTRIBUTE, None)
    samples = attach_sample_time(samples, axis)

    sizes = dict(axis.leads.numbers.sizes) if axis.leads else {axis.dim: axis.size}
    each = axis.by_lead_and_start
    inferred = time_axis_of(samples, (axis.dim,)).by_lead_and_start.intervals
    if inferred.equals(each.intervals) and not always:
        return samples

    stamping = Stamping.find(each.times, each.intervals, axis.calendar)
    if stamping.apply(each.times, axis.calendar).equals(Intervals(*each.intervals[:2])):
        samples[axis.name].attrs[INTERVAL_ATTRIBUTE] = _write_note(stamping, axis)
        return samples

    shape = list(sizes.values())
    edges = (axis.calendar.to_dates(seconds).reshape(shape) for seconds in each.intervals[:2])
    return samples.assign_coords(
        {name: (list(sizes), dates) for name, dates in zip(SAMPLE_EDGES, edges, strict=True)}
    )


def make_axis(
    like: TimeAxis, stamps: Array, intervals: Intervals, times: Array | None = None
) -> TimeAxis:
    """Return an axis of other samples, with the name, attributes and calendar of ``like``.

    ``times`` are needed only if ``like`` is not dated by its stamps, and the new axis is not to be.
    """
    dates = like.require_dates().to_dates(stamps)
    attrs = time_units.drop_encoding_attributes(like.labels.attrs)
    for key in ("bounds", "climatology", INTERVAL_ATTRIBUTE):
        attrs.pop(key, None)
    return TimeAxis(
        labels=xr.DataArray(dates, dims=like.dim, name=like.name, attrs=attrs),
        calendar=like.calendar,
        stamps=stamps,
        times=stamps if times is None else times,
        intervals=intervals,
        has_bounds=not intervals.are_doubtful,
        dated_by=None if times is None else like.dated_by,
    )
