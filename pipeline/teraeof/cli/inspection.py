"""The commands that make no pass over the data: plan and report."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path

import teraeof as te
from teraeof.cli.arguments import analysis_keywords, options_with_weights, parse_modes
from teraeof.cli.cluster import cluster_options, is_cluster_requested
from teraeof.cli.console import Console
from teraeof.cli.indices import load_index
from teraeof.cli.settings import Settings
from teraeof.errors import import_optional
from teraeof.graph.cluster import connect_cluster, local_resources
from teraeof.graph.worker_resources import describe_resources
from teraeof.methods.eof.options import EOFOptions
from teraeof.methods.plan_options import PlanOptions
from teraeof.methods.plans import plan_analysis
from teraeof.planning import memory
from teraeof.plots.page import GENERATOR_TAG
from teraeof.results.report import html_report
from teraeof.sources import locations
from teraeof.sources.opening.variables import open_field, without_sampling
from teraeof.storage import store

_REPORT_HEAD_CHARACTERS = 200  # a report of ours has its generator tag within these


def plan(name: str, settings: Settings, console: Console) -> None:
    """Print how an analysis would run on the cluster that the flags describe."""
    cluster = cluster_options(settings)
    options = options_with_weights(settings, settings.source)
    plan_options = _plan_options(settings)
    with without_sampling():  # only metadata are read
        field = open_field(settings.source, options)

    # ``make_plan`` takes the options and the workers' resources, by default those of the connected
    # cluster. It returns the plan as users see it, the planner's own schedule behind that, and a
    # description of how the source's axes and grid were understood.
    eof_options = EOFOptions()  # the defaults, since plan lacks eof's own flags, such as --rule
    make_plan = partial(plan_analysis, field, parse_modes(settings), plan_options, eof_options)
    if not is_cluster_requested(settings):
        # This process's threads.
        job_plan, schedule, reading = make_plan(options, describe_resources(client=None))
    elif cluster.scheduler is None:
        # A local cluster, which need not be started to be planned for.
        job_plan, schedule, reading = make_plan(options, local_resources(cluster))
    else:
        # A running cluster, which is asked what it has.
        with connect_cluster(cluster):
            options = replace(options, memory_limit=cluster.memory_limit)
            job_plan, schedule, reading = make_plan(options)

    summary = {key: value for key, value in vars(job_plan).items() if not key.startswith("_")}
    memory_uses = memory.on_worker(schedule)  # all that the fullest worker holds, item by item
    summary["largest_need"] = memory.largest(memory_uses)._asdict()
    summary["reading"] = reading
    console.print_result(repr(job_plan), summary)


def _plan_options(settings: Settings) -> PlanOptions:
    """Return which analysis to plan, with its own keywords and any second source."""
    keywords = analysis_keywords(settings)
    analysis = keywords.pop("analysis", "eof")
    if settings.right:
        right_options = options_with_weights(settings.for_right_field(), settings.right)
        keywords["right"] = settings.right
        keywords["right_options"] = vars(right_options)
    if settings.index:
        keywords["index"] = load_index(settings)  # a result's PCs, or else the path
    return PlanOptions(analysis, keywords)


def report(name: str, settings: Settings, console: Console) -> None:
    """Write a stored result as one HTML page."""
    import_optional("matplotlib", extra="plot").use("agg")  # which needs no display
    location = settings.result.rstrip("/")
    out = settings.out or _default_report_path(location)
    store.check_file(out, settings.overwrite, _is_our_report)

    result = te.load(location, storage_options=settings.storage_for_output(location))
    page = html_report(result)
    with store.replace_file(out) as draft:
        Path(draft).write_text(page, encoding="utf-8")
    console.print_result(f"Wrote {out}.", {"status": "done", "out": out})


def _default_report_path(result_location: str) -> str:
    """Return the result's path with .html. For a remote result, it is in the current folder."""
    path = result_location
    if locations.is_remote(result_location):
        path = os.path.basename(locations.redact(result_location))
    stem, _ = os.path.splitext(path)
    return f"{stem}.html"


def _is_our_report(path: str) -> bool:
    """Return whether an existing file is a page that teraeof wrote, and so may be replaced."""
    with open(path, errors="replace", encoding="utf-8") as file:
        return GENERATOR_TAG in file.read(_REPORT_HEAD_CHARACTERS)
