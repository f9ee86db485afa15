"""The graph that reads one pass, built from metadata and never run."""

from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
from dask.task_spec import TaskRef

from benchmarks.archives import schedule_of
from teraeof.graph.executor import Executor
from teraeof.graph.panel_source import PanelSource
from teraeof.graph.panels import AncillaryFields
from teraeof.graph.strips import Opaque, PerStrip
from teraeof.graph.supervision import Supervisor
from teraeof.graph.task_graphs import unique_task_name
from teraeof.graph.tasks import KernelCall, PassWork
from teraeof.operators import kernels
from teraeof.options import Options
from teraeof.planning.plan import plan_of
from teraeof.sources.opening.variables import open_field


class _Sent(TaskRef):
    """Stands for the future of a value that is on a worker already."""

    status = "finished"


class _Client:
    """Stands where a cluster would, and notes what is sent to the workers outside the graph."""

    def __init__(self):
        self.sent = []

    scheduler = SimpleNamespace(ncores_running=lambda: {"worker": 1})

    def sync(self, call):
        return call()

    def get(self, graph, keys, **_):
        return list(map(_Sent, keys))

    def scatter(self, boxes, **_):
        self.sent += boxes.values()
        return {key: _Sent(key) for key in boxes}


def pass_graph(store, resources, n_modes=10):
    """Return a job's plan, the graph of one of its passes, and what was sent beside the graph."""
    schedule = schedule_of(store, resources, n_modes, cache=False)
    client = _Client()
    with patch.object(Supervisor, "check_late_workers"):  # no worker will join
        executor = Executor(client)
    source = PanelSource(open_field(store, Options()), schedule, executor, AncillaryFields())
    baselines, block = (
        PerStrip([_Sent((name, shard)) for shard in range(len(schedule.shards))])
        for name in map(unique_task_name, ("baseline", "weigh"))
    )

    series = np.zeros((schedule.layout.n, schedule.block), "f4")
    work = PassWork(1, [KernelCall(kernels.project_on_series, [series])], None, False, None)
    batches = list(range(len(schedule.batches)))
    graph, _, _ = source.build_graph("project", Opaque(work), [block, baselines], batches, {})
    return plan_of(schedule), graph, client.sent
