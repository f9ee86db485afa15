"""The commands that compute nothing: plan and report."""

import os
from dataclasses import replace
from pathlib import Path

import teraeof as te
from teraeof.cli.arguments import cluster_options, field_options, modes_asked, needs_cluster
from teraeof.cli.console import Console
from teraeof.cli.flags import Settings
from teraeof.errors import require
from teraeof.graph.cluster import connected, local_resources, resources_of
from teraeof.methods.eof.function import schedule_for
from teraeof.methods.eof.truncation import Truncation
from teraeof.planning import memory
from teraeof.planning.plan import plan_of
from teraeof.plots.page import MARK
from teraeof.results.report import html_report
from teraeof.sources import locations
from teraeof.sources.reading import facts_of_field
from teraeof.sources.variables import open_field
from teraeof.storage import store


def plan(name: str, settings: Settings, console: Console) -> None:
    where, options = cluster_options(settings), field_options(settings, settings.source)
    field = open_field(settings.source, options, may_sample=False)
    job = field, Truncation(modes_asked(settings))
    if not needs_cluster(settings, [field]):
        schedule = schedule_for(*job, options, resources_of(None))
    elif where.scheduler is None:
        schedule = schedule_for(*job, options, local_resources(where))
    else:
        with connected(where):
            schedule = schedule_for(*job, replace(options, memory_limit=where.memory_limit))
    reading, largest = facts_of_field(field), memory.largest(memory.on_worker(schedule))
    made = plan_of(schedule, reading)
    figures = {key: value for key, value in vars(made).items() if not key.startswith("_")}
    console.result(repr(made), figures | {"largest_need": largest._asdict(), "reading": reading})


def _is_report(path: str) -> bool:
    with open(path, errors="replace", encoding="utf-8") as file:
        return MARK in file.read(200)


def report(name: str, settings: Settings, console: Console) -> None:
    require("matplotlib", "plot").use("agg")
    location = settings.result.rstrip("/")
    remote = locations.is_remote(location)
    beside = os.path.basename(locations.redact(location)) if remote else location
    out = settings.out or os.path.splitext(beside)[0] + ".html"
    store.check_file(out, settings.overwrite, _is_report)
    page = html_report(te.load(location, storage_options=settings.to_write(location)))
    with store.replacing(out) as draft:
        Path(draft).write_text(page, encoding="utf-8")
    console.result(f"Wrote {out}.", {"status": "done", "out": out})
