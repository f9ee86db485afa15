"""The commands that compute nothing: plan and report."""

import os
from pathlib import Path

import teraeof as te
from teraeof.cli import outputs, translating
from teraeof.cli.console import Console
from teraeof.cli.fitting import field_options
from teraeof.cli.parser import Settings
from teraeof.errors import require
from teraeof.graph import cluster
from teraeof.methods.eof.function import schedule_for
from teraeof.methods.eof.options import EOFOptions
from teraeof.options import Options
from teraeof.planning.plan import plan_of
from teraeof.plots.page import MARK
from teraeof.results.report import html_report
from teraeof.sources import locations
from teraeof.storage import store

_PLAN_FIELDS = ("solver", "block", "layout", "cached", "sharded", "reads", "tasks", "size")


def plan(name: str, settings: Settings, console: Console) -> None:
    translating.validate(name, settings)
    source, options = settings["source"], translating.cluster_options(settings)
    arguments = source, translating.modes_asked(settings), field_options(settings, source)
    if options.scheduler is None:
        made = plan_of(
            schedule_for(
                *arguments[:2],
                EOFOptions(),
                Options(**arguments[2]),
                cluster.local_resources(options),
            )
        )
    else:
        with cluster.connected(options):
            made = te.plan(*arguments[:2], **arguments[2], memory_limit=options.memory_limit)
    summary = {key: getattr(made, key) for key in (*_PLAN_FIELDS, "peak_memory", "client_memory")}
    console.result(repr(made), summary)


def _is_report(path: str) -> bool:
    with open(path, errors="replace", encoding="utf-8") as file:
        return MARK in file.read(200)


def report(name: str, settings: Settings, console: Console) -> None:
    require("matplotlib", "plot").use("agg")
    location = settings["result"].rstrip("/")
    beside = (
        os.path.basename(locations.redact(location)) if locations.is_remote(location) else location
    )
    out = settings.get("out", os.path.splitext(beside)[0] + ".html")
    store.check_file(out, "overwrite" in settings, _is_report)
    page = html_report(te.load(location, storage_options=outputs.options(settings, "result")))
    with store.replacing(out) as draft:
        Path(draft).write_text(page, encoding="utf-8")
    console.result(f"Wrote {out}.", {"status": "done", "out": out})
