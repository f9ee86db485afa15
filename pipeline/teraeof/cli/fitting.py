"""The commands that fit modes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

import teraeof as te
from teraeof.cli import outputs, translating
from teraeof.cli.console import Console
from teraeof.cli.parser import Settings
from teraeof.cli.translating import picked
from teraeof.methods.eof.truncation import Truncation
from teraeof.methods.stages.problem import open_data, open_problem
from teraeof.options import Options
from teraeof.results.base import judged_summary, record_of
from teraeof.results.groups import save_record
from teraeof.sources import locations
from teraeof.sources.field import Field
from teraeof.storage import store
from teraeof.storage.checkpoints import remove_checkpoint
from teraeof.storage.encoding import storable


def field_options(settings: Settings, source: str) -> dict[str, Any]:
    weights = translating.weighting(settings, source)
    return translating.data_options(settings, source) | {"weights": weights}


def _analysis(name: str, settings: Settings) -> tuple[Callable[..., Any], list[Field]]:
    """The call to make, and its data. Opening them here shows mistakes before a cluster starts."""
    paired = name in ("mca", "cca")
    sides = (
        [("left", settings), ("right", translating.for_right(settings))]
        if paired
        else [("source", settings)]
    )
    options = [field_options(own, settings[key]) for key, own in sides]
    fields = [
        open_data(settings[key], Options(**own))
        for own, (key, _) in zip(options, sides, strict=True)
    ]
    runs = [open_problem(field, Options(**own)) for field, own in zip(fields, options, strict=True)]
    count = translating.modes_asked(settings)
    if paired:
        own = picked(settings, "lag", "gaps") | (
            {"n_eofs": settings["eofs"]} if "eofs" in settings else {}
        )
        own |= {"left_options": options[0], "right_options": options[1]}
        return partial(getattr(te, name), *fields, count, **own), fields
    source, own = (
        settings["source"],
        options[0] | picked(settings, "variance", "max_modes", "red_noise", "method", "shrinkage"),
    )
    if name in ("eof", "gappy"):
        Truncation(count).counts(runs[0])
    if name == "gappy":
        count = count or "auto"
        own["entry_weights"] = translating.entry_weights(settings, source)
        own["holdout"] = (
            translating.named_array(settings, "holdout", source) if "holdout" in settings else None
        )
    if lags := settings.get("lags"):
        own["lags"] = lags if len(lags) > 1 else lags[0]
    if "start" in settings and store.exists(settings["start"], outputs.options(settings, "start")):
        own["start"] = te.load(
            settings["start"], storage_options=outputs.options(settings, "start")
        )
    return partial(
        getattr(te, name if name == "eof" else f"{name}_eof"), fields[0], count, **own
    ), fields


def fit(name: str, settings: Settings, console: Console) -> bool:
    translating.validate(name, settings)
    call, fields = _analysis(name, settings)
    stamp = {"job_digest": outputs.job_digest(name, settings, fields)} if "job" in settings else {}
    if stamp and outputs.is_current(settings, stamp["job_digest"]):
        return say_current(settings, console)
    running: dict[str, Any] = {"progress": console.progress}
    if "scheduler" in settings:
        running |= picked(settings, "memory_limit")
    if "checkpoint" in settings:
        running |= {
            "checkpoint": settings["checkpoint"],
            "checkpoint_storage_options": outputs.options(settings, "checkpoint"),
        }
    with outputs.reserved(settings), translating.on_cluster(settings, console):
        if "start" in settings and "start" not in call.keywords:  # type: ignore[attr-defined]
            console.say(
                "note",
                f"There is no result at {locations.redact(settings['start'])} yet; starting cold.",
            )
        result = call(**running)
        _write(result, settings, stamp if result.converged else {})
        if "checkpoint" in settings and "out" in settings and result.converged:
            remove_checkpoint(settings["checkpoint"], outputs.options(settings, "checkpoint"))
    show(result, settings, console)
    return bool(result.converged)


def say_current(settings: Settings, console: Console) -> bool:
    out = locations.redact(settings["out"])
    console.result(f"{out} is current; there is nothing to do.", {"status": "current", "out": out})
    return True


def _write(result: Any, settings: Settings, stamp: dict[str, str]) -> None:
    overwrite = "overwrite" in settings
    if "out" in settings:
        record = replace(record_of(result), root=record_of(result).root.assign_attrs(stamp))
        save_record(record, settings["out"], overwrite, outputs.options(settings))
    if "pcs" in settings:
        result.to_csv(settings["pcs"], overwrite=overwrite)
    if "fill" in settings:
        arrays: dict[str, xr.DataArray] = {}
        for suffix, made in (("", result.fill()), ("_standard_error", result.fill_error())):
            each = {made.name: made} if isinstance(made, xr.DataArray) else made
            arrays |= {
                f"{name}{suffix}": one
                for name, one in zip(record_of(result).parts, each.values(), strict=True)
            }
        filled = storable(xr.Dataset(arrays)).assign_attrs(stamp, title="teraeof filled data")
        store.write_groups(
            {"": filled}, settings["fill"], overwrite, outputs.options(settings, "fill")
        )


def show(result: Any, settings: Settings, console: Console) -> None:
    summary = judged_summary(result, "red_noise" in settings)
    written: dict[str, str] = {
        key: locations.redact(settings[key]) for key in ("out", "pcs", "fill") if key in settings
    }
    ending = (
        f"Wrote {', '.join(written.values())}." if written else "Pass --out to keep the result."
    )
    console.result(
        f"{summary.as_text()}\n\n{ending}",
        {
            "status": "done" if result.converged else "not converged",
            "converged": result.converged,
            "passes": result.passes,
            "reads": result.reads,
            **summary.columns,
            "remarks": summary.remarks,
            **written,
        },
    )
