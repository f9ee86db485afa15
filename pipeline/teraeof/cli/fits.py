"""The commands that fit modes, or recombine those of a stored result."""

from dataclasses import replace
from typing import Any

import xarray as xr

import teraeof as te
from teraeof.cli import outputs
from teraeof.cli.arguments import count_asked, field_options, keywords, modes_asked, on_cluster
from teraeof.cli.commands import COMMANDS
from teraeof.cli.console import Console
from teraeof.cli.flags import Settings
from teraeof.cli.weighting import entry_weights_of, named_array
from teraeof.errors import InputError
from teraeof.methods.gappy.bounds import limits
from teraeof.options import Options
from teraeof.results.base import Result, judged_summary, record_of
from teraeof.results.record import PerVariable
from teraeof.results.stored_form import save_record
from teraeof.sources import locations
from teraeof.sources.opening.variables import open_field
from teraeof.storage import store
from teraeof.storage.checkpoints import remove_checkpoint

_NOT_KEPT = "Pass --out to keep the result."


def fit(name: str, settings: Settings, console: Console) -> bool:
    sides = [(settings, settings.source or settings.left)]
    sides += [(settings.for_right(), settings.right)] * bool(settings.right)
    options = [_running(field_options(own, source), own, console) for own, source in sides]
    fields = [open_field(source, own) for (_, source), own in zip(sides, options, strict=True)]
    given = keywords(settings, shared=False) | _named_inputs(settings) | vars(options[0])
    given |= {"right_options": vars(options[1])} if settings.right else {}
    given |= {"n_modes": count} if (count := modes_asked(settings)) else {}
    if (settings.bounds or settings.fill_dates) and not settings.fill:
        raise InputError("--bounds and --fill-dates are for the filled data. Pass --fill too.")
    limits(settings.bounds, {}, ["any"])  # so that a mistake shows before the fit
    stamp = outputs.job_stamp(name, settings, fields)
    if outputs.says_current(settings, stamp, console):
        return True
    with outputs.reserved(settings), on_cluster(settings, console):
        if settings.start and "start" not in given:
            absent = locations.redact(settings.start)
            console.say("note", f"There is no result at {absent} yet; starting cold.")
        result = getattr(te, COMMANDS[name].function)(*fields, **given)
        is_done = _is_done(result)
        _write(result, settings, stamp if is_done else {})
        if settings.checkpoint and settings.out and is_done:
            remove_checkpoint(settings.checkpoint, settings.to_write(settings.checkpoint))
    show(result, settings, console)
    return is_done


def _is_done(result: Result) -> bool:
    """Whether the fit gave what was asked for. A coarse one was not asked to converge."""
    record = record_of(result)
    return bool(record.converged or record.is_coarse)


def recombine(name: str, settings: Settings, console: Console) -> None:
    stored = te.load(settings.result, storage_options=settings.to_write(settings.result))
    if (method := getattr(stored, COMMANDS[name].function, None)) is None:
        makers = "eof, gappy or mca" if name == "rotate" else "eof or gappy"
        kind = record_of(stored).analysis.replace("_", "-")
        raise InputError(f"{name} works on the result of {makers}, and this one is of {kind}.")
    if settings.pcs and record_of(stored).sides:
        raise InputError("A coupled result has two sets of PCs. Leave out --pcs; --out has both.")
    stamp = outputs.job_stamp(name, settings, [])
    if outputs.says_current(settings, stamp, console):
        return
    with outputs.reserved(settings):
        count = {"n_modes": count_asked(settings)} if "modes" in settings.known else {}
        result = method(**count, **keywords(settings, shared=False))
        forecast = _forecast(result, settings) if settings.forecast else xr.Dataset()
        _write(result, settings, stamp)
        if settings.forecast:
            outputs.write(forecast, "forecast", settings.forecast, settings, stamp)
    show(result, settings, console)


def _forecast(result: Any, settings: Settings) -> xr.Dataset:
    start = settings.forecast_from
    reach = {"storage_options": settings.to_read(start)} if start else {}
    return xr.Dataset(_by_name(result, result.forecast(settings.leads or 1, start, **reach)))


def _by_name(result: Result, made: PerVariable, suffix: str = "") -> dict[str, xr.DataArray]:
    each = [made] if isinstance(made, xr.DataArray) else made.values()
    return {name + suffix: one for name, one in zip(record_of(result).parts, each, strict=True)}


def _running(options: Options, settings: Settings, console: Console) -> Options:
    """A local cluster's workers are started with the memory limit; a scheduler's are not."""
    limit, folder = settings.memory_limit if settings.scheduler else None, settings.checkpoint
    options = replace(options, progress=console.progress, memory_limit=limit, checkpoint=folder)
    return replace(options, checkpoint_storage_options=settings.to_write(folder or ""))


def _named_inputs(settings: Settings) -> dict[str, Any]:
    """The arguments that flags give by path."""
    found: dict[str, Any] = {}
    if (weights := entry_weights_of(settings, settings.source)) is not None:
        found["entry_weights"] = weights
    if settings.holdout:
        found["holdout"] = named_array(settings, "holdout", settings.source)
    if (start := settings.start) and store.exists(start, settings.to_write(start)):
        found["start"] = te.load(start, storage_options=settings.to_write(start))
    return found


def _write(result: Any, settings: Settings, stamp: dict[str, str]) -> None:
    record = record_of(result)
    if settings.out:
        stamped = replace(record, root=record.root.assign_attrs(stamp))
        save_record(stamped, settings.out, settings.overwrite, settings.to_write(settings.out))
    if settings.pcs:
        result.to_csv(settings.pcs, overwrite=settings.overwrite)
    if settings.fill:
        filled = result.fill(missing_dates=settings.fill_dates, bounds=settings.bounds)
        errors = result.fill_error(missing_dates=settings.fill_dates)
        arrays = _by_name(result, filled) | _by_name(result, errors, "_standard_error")
        outputs.write(xr.Dataset(arrays), "filled data", settings.fill, settings, stamp)


def show(result: Result, settings: Settings, console: Console) -> None:
    summary, record = judged_summary(result, "red_noise" in settings.given), record_of(result)
    written = {key: locations.redact(path) for key, path in outputs.written(settings).items()}
    ending = f"Wrote {', '.join(written.values())}." if written else _NOT_KEPT
    status = {"status": "done" if _is_done(result) else "not converged"}
    effort = {"converged": record.converged, "passes": result.passes, "reads": result.reads}
    values = {**status, **effort, **summary.columns, "remarks": summary.remarks, **written}
    console.result(f"{summary.as_text()}\n\n{ending}", values)
