"""The commands that fit modes to data, and those that recombine the modes of a stored result.

A result's *record* holds its arrays and the facts of its fit. ``record.root`` is its main dataset,
whose attributes are saved with it. ``record.parts`` has an entry for each variable, and
``record.sides`` one for each field of a coupled result. A job's *stamp* is the attribute by which a
later run sees that the outputs are up to date; it is empty outside job files.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

import teraeof as te
from teraeof.cli import outputs, stamps
from teraeof.cli.arguments import (
    analysis_keywords,
    options_with_weights,
    parse_modes,
    parse_stored_modes,
)
from teraeof.cli.cluster import on_cluster_if_requested
from teraeof.cli.commands import COMMANDS
from teraeof.cli.console import Console
from teraeof.cli.settings import Settings
from teraeof.cli.weighting import build_entry_weights, open_flag_array
from teraeof.errors import InputError
from teraeof.methods.gappy.bounds import resolve_bounds
from teraeof.options import Options
from teraeof.results.base import Result, record_of, summary_with_tests
from teraeof.results.record import PerVariable
from teraeof.results.stored_form import save_record
from teraeof.sources import locations
from teraeof.sources.field import Field
from teraeof.sources.opening.variables import open_field
from teraeof.storage import store
from teraeof.storage.checkpoints import OtherDataError, remove_checkpoint, set_aside_checkpoint


def fit(name: str, settings: Settings, console: Console) -> bool:
    """Run the analysis ``name`` of one field or two, and write and print its result.

    Return False if the solver stopped before it converged.
    """
    fields, keywords = _analysis_arguments(settings, console)
    _check_fill_flags(settings)

    stamp = stamps.job_stamp(name, settings, fields)
    if stamps.is_up_to_date(settings, stamp):
        stamps.report_up_to_date(settings, console)
        return True

    with outputs.reserve(settings, console), on_cluster_if_requested(settings, console):
        if settings.start and "start" not in keywords:
            start = locations.redact(settings.start)
            console.print_message("note", f"There is no result at {start} yet; starting cold.")

        analyse = partial(getattr(te, COMMANDS[name].function), *fields, **keywords)
        result = _analyse_present_data(analyse, settings, console)

        # An unfinished fit gets no stamp and keeps its checkpoint, so that the next run goes on.
        is_finished = _is_finished(result)
        _write_result(result, settings, stamp if is_finished else {})
        if settings.checkpoint and settings.out and is_finished:
            remove_checkpoint(settings.checkpoint, settings.storage_for_output(settings.checkpoint))

    print_summary(result, settings, console)
    return is_finished


def _analyse_present_data(
    analyse: Callable[[], Result], settings: Settings, console: Console
) -> Result:
    """Return ``analyse()``, after setting aside a checkpoint whose data have changed since.

    An archive is also mended and filled in between two nights, and no person is there to be asked.
    """
    try:
        return analyse()
    except OtherDataError:
        checkpoint = settings.provided["checkpoint"]
        new_place = set_aside_checkpoint(checkpoint, settings.storage_for_output(checkpoint))

    note = f"The data have changed since the checkpoint, which is set aside as {new_place}."
    console.print_message("note", note)
    return analyse()


def _analysis_arguments(settings: Settings, console: Console) -> tuple[list[Field], dict[str, Any]]:
    """Open the sources, and return them with the keywords that the analysis is called with."""
    source = settings.source or settings.left
    options = _fit_options(settings, source, console)
    right_options = None
    if settings.right:
        right_options = _fit_options(settings.for_right_field(), settings.right, console)

    fields = [open_field(source, options)]
    if right_options is not None:
        fields.append(open_field(settings.right, right_options))

    keywords = analysis_keywords(settings) | _open_further_inputs(settings) | vars(options)
    if right_options is not None:
        keywords["right_options"] = vars(right_options)
    n_modes = parse_modes(settings)
    if n_modes is not None:
        keywords["n_modes"] = n_modes
    return fields, keywords


def _fit_options(settings: Settings, source: str, console: Console) -> Options:
    """Return the options of one field, with the progress display, memory limit and checkpoint."""
    # A local cluster's workers are started with --memory-limit, and report it to the planner. A
    # scheduler's workers are running already, so the planner must be given the limit as an option.
    memory_limit = settings.memory_limit if settings.scheduler else None
    return replace(
        options_with_weights(settings, source),
        progress=console.show_progress,
        memory_limit=memory_limit,
        checkpoint=settings.checkpoint,
        checkpoint_storage_options=settings.storage_for_output(settings.checkpoint or ""),
    )


def _open_further_inputs(settings: Settings) -> dict[str, Any]:
    """Open the further inputs that flags name, and return them by keyword.

    They are the weight of each single value, the values to hold out for cross-validation, and the
    earlier result to start from. That result is left out if it does not exist yet.
    """
    keywords: dict[str, Any] = {}
    entry_weights = build_entry_weights(settings, settings.source)
    if entry_weights is not None:
        keywords["entry_weights"] = entry_weights
    if settings.holdout:
        keywords["holdout"] = open_flag_array(settings, "holdout", settings.source)
    if settings.start:
        storage_options = settings.storage_for_output(settings.start)
        if store.exists(settings.start, storage_options):
            keywords["start"] = te.load(settings.start, storage_options=storage_options)
    return keywords


def _check_fill_flags(settings: Settings) -> None:
    """Raise for a mistake in the flags of ``--fill``, which would otherwise show after the fit."""
    if (settings.bounds or settings.fill_dates) and not settings.fill:
        raise InputError("--bounds and --fill-dates are for the filled data. Pass --fill too.")
    # This raises if the bounds are wrong. They apply to every variable, so any name will do.
    resolve_bounds(settings.bounds, declared={}, names=["any"])


def _is_finished(result: Result) -> bool:
    """Return whether the fit converged, or used ``--solver coarse``, which does not iterate."""
    record = record_of(result)
    return bool(record.converged or record.is_coarse)


def recombine(name: str, settings: Settings, console: Console) -> None:
    """Call the method ``name`` (rotate, pop, ...) of a stored result, and write the new result."""
    stored = te.load(settings.result, storage_options=settings.storage_for_output(settings.result))
    _check_can_recombine(name, stored, settings)

    stamp = stamps.job_stamp(name, settings, fields=[])
    if stamps.is_up_to_date(settings, stamp):
        stamps.report_up_to_date(settings, console)
        return

    with outputs.reserve(settings, console):
        keywords = analysis_keywords(settings)
        if "modes" in settings.flags:  # whether the command takes --modes; flip does not
            keywords["n_modes"] = parse_stored_modes(settings)
        method = getattr(stored, COMMANDS[name].function)
        result = method(**keywords)

        if settings.forecast:
            forecast = _forecast(result, settings)  # first, so that a failure writes nothing
            _write_result(result, settings, stamp)
            outputs.write_dataset(
                forecast, settings.forecast, settings, title="forecast", stamp=stamp
            )
        else:
            _write_result(result, settings, stamp)

    print_summary(result, settings, console)


def _check_can_recombine(name: str, stored: Result, settings: Settings) -> None:
    """Raise if this kind of result lacks the command's method, or cannot give ``--pcs``."""
    record = record_of(stored)
    if getattr(stored, COMMANDS[name].function, None) is None:
        suitable = "eof, gappy or mca" if name == "rotate" else "eof or gappy"
        actual = record.analysis.replace("_", "-")
        raise InputError(f"{name} works on the result of {suitable}, and this one is of {actual}.")
    if settings.pcs and record.sides:
        raise InputError("A coupled result has two sets of PCs. Leave out --pcs; --out has both.")


def _forecast(result: Any, settings: Settings) -> xr.Dataset:
    """Return a POP result's forecast, from the end of ``--forecast-from`` or else of the fit."""
    leads = settings.leads or 1
    source = settings.forecast_from
    if source:
        arrays = result.forecast(leads, source, storage_options=settings.storage_for_source(source))
    else:
        arrays = result.forecast(leads, data=None)
    return xr.Dataset(_name_by_variable(result, arrays))


def _name_by_variable(
    result: Result, arrays: PerVariable, suffix: str = ""
) -> dict[str, xr.DataArray]:
    """Return one array for each of a result's variables, under its name plus a suffix."""
    names = [name + suffix for name in record_of(result).parts]
    if isinstance(arrays, xr.DataArray):
        return dict(zip(names, [arrays], strict=True))
    return dict(zip(names, arrays.values(), strict=True))


def _write_result(result: Any, settings: Settings, stamp: dict[str, str]) -> None:
    """Write whichever of ``--out``, ``--pcs`` and ``--fill`` were asked for."""
    if settings.out:
        record = record_of(result)
        stamped = replace(record, root=record.root.assign_attrs(stamp))
        storage_options = settings.storage_for_output(settings.out)
        save_record(stamped, settings.out, settings.overwrite, storage_options)

    if settings.pcs:
        result.to_csv(settings.pcs, overwrite=settings.overwrite)

    if settings.fill:
        filled = result.fill(missing_dates=settings.fill_dates, bounds=settings.bounds)
        errors = result.fill_error(missing_dates=settings.fill_dates)
        arrays = _name_by_variable(result, filled)
        arrays |= _name_by_variable(result, errors, suffix="_standard_error")
        outputs.write_dataset(
            xr.Dataset(arrays), settings.fill, settings, title="filled data", stamp=stamp
        )


def print_summary(result: Result, settings: Settings, console: Console) -> None:
    """Print the table of a result's modes with their significance, and say what was written."""
    against_red_noise = "red_noise" in settings.provided
    summary = summary_with_tests(result, against_red_noise)

    written_paths = outputs.printable_paths(settings)
    if written_paths:
        last_line = f"Wrote {', '.join(written_paths.values())}."
    else:
        last_line = "Pass --out to keep the result."

    json_summary = {
        "status": "done" if _is_finished(result) else "not converged",
        "converged": record_of(result).converged,
        "passes": result.passes,
        "reads": result.reads,
        **summary.columns,
        "remarks": summary.remarks,
        **written_paths,
    }
    console.print_result(f"{summary.as_text()}\n\n{last_line}", json_summary)
