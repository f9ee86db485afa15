"""The graph of one solver pass, built from metadata and never run."""

from types import SimpleNamespace

import numpy as np
from dask.task_spec import TaskRef

from benchmarks.archives import schedule_of
from teraeof.graph.executor import Executor, add_tree, task_name
from teraeof.graph.panel_source import PanelSource, Removal
from teraeof.graph.panels import Companions
from teraeof.graph.strips import Opaque, PerStrip
from teraeof.graph.sums import merge
from teraeof.graph.tasks import Call, Work
from teraeof.operators import kernels
from teraeof.options import Options
from teraeof.planning.plan import plan_of
from teraeof.sources.variables import open_field


class _Sent(TaskRef):
    status = "finished"


class _Client:
    """Stands where a cluster would, and notes what is sent to the workers outside the graph."""

    def __init__(self):
        self.sent = []

    scheduler = SimpleNamespace(ncores_running=lambda: {"worker": 1})

    def sync(self, call):
        return call()

    def scatter(self, boxes, **_):
        self.sent += boxes.values()
        return {key: _Sent(key) for key in boxes}


def pass_graph(store, have, n_modes=10):
    plan, client = schedule_of(store, have, n_modes, cache=False), _Client()
    source = PanelSource(open_field(store, Options()), plan, Executor(client), Companions())
    held = PerStrip([_Sent(task_name("baseline")) for _ in plan.shards])
    series = np.zeros((plan.layout.n, plan.block), "f4")
    call = (
        (kernels.on_maps, [None])
        if plan.layout.kind == "maps"
        else (kernels.project_on_series, [series])
    )
    graph, shards = source.graph(
        "project", Opaque(Work([Call(*call)])), [held], Removal(Opaque(None), held), None
    )
    add_tree(
        graph,
        task_name("sum"),
        merge,
        [add_tree(graph, task_name("sum"), merge, jobs) for jobs in shards],
    )
    return plan_of(plan), graph, client.sent
