"""The commands that compute nothing: plan and report."""

import os
from dataclasses import replace
from pathlib import Path

import teraeof as te
from teraeof.cli.arguments import (
    asks_for_cluster,
    cluster_options,
    field_options,
    keywords,
    modes_asked,
)
from teraeof.cli.console import Console
from teraeof.cli.flags import Settings
from teraeof.cli.indices import index_of
from teraeof.errors import require
from teraeof.graph.cluster import connected, local_resources, resources_of
from teraeof.methods.eof.options import EOFOptions
from teraeof.methods.plan_options import PlanOptions
from teraeof.methods.plans import planned
from teraeof.planning import memory
from teraeof.plots.page import GENERATOR_TAG
from teraeof.results.report import html_report
from teraeof.sources import locations
from teraeof.sources.opening.variables import open_field, without_sampling
from teraeof.storage import store


def plan(name: str, settings: Settings, console: Console) -> None:
    where, options = cluster_options(settings), field_options(settings, settings.source)
    given = keywords(settings, shared=False)
    analysis = given.pop("analysis", "eof")
    if settings.right:
        theirs = field_options(settings.for_right(), settings.right)
        given |= {"right": settings.right, "right_options": vars(theirs)}
    if settings.index:
        given["index"] = index_of(settings)
    with without_sampling():
        field = open_field(settings.source, options)
    job = field, modes_asked(settings), PlanOptions(analysis, given), EOFOptions()
    if not asks_for_cluster(settings):
        made, schedule, reading = planned(*job, options, resources_of(None))
    elif where.scheduler is None:
        made, schedule, reading = planned(*job, options, local_resources(where))
    else:
        with connected(where):
            limited = replace(options, memory_limit=where.memory_limit)
            made, schedule, reading = planned(*job, limited)
    largest = memory.largest(memory.on_worker(schedule))
    figures = {key: value for key, value in vars(made).items() if not key.startswith("_")}
    console.result(repr(made), figures | {"largest_need": largest._asdict(), "reading": reading})


def _is_report(path: str) -> bool:
    with open(path, errors="replace", encoding="utf-8") as file:
        return GENERATOR_TAG in file.read(200)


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
