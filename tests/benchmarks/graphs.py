"""The graph of one solver pass, built from metadata and never run."""

import numpy as np
from dask.task_spec import TaskRef

from teraeof.analyses.eof import planned
from teraeof.graph import kernels
from teraeof.graph.jobs import Call
from teraeof.graph.passes import Passes
from teraeof.graph.progress import Meter
from teraeof.graph.runner import Runner, add_tree, stage
from teraeof.graph.spreads import Spread
from teraeof.graph.tally import Box, merge
from teraeof.sources.field import open_field


class _Sent(TaskRef):
    status = "finished"


class _Client:
    """Stands where a cluster would, and notes what is sent to the workers outside the graph."""

    def __init__(self):
        self.sent = []

    def scatter(self, boxes, **_):
        self.sent += boxes.values()
        return {key: _Sent(key) for key in boxes}


def pass_graph(store, have, n_modes=10):
    plan, client = planned(store, n_modes, {"cache": False}, have), _Client()
    passes = Passes(open_field(store), plan, Runner(client), Meter(None))
    held = Spread([_Sent(stage("baseline")) for _ in plan._shards])
    passes.prepare(None, held)
    series = np.zeros((plan._layout.n, plan.block), "f4")
    call = (
        (kernels.through_time, [None])
        if plan._layout.side == "time"
        else (kernels.to_space, [series])
    )
    graph, shards = passes.feed.graph("project", Box(Call(*call)), [held])
    add_tree(
        graph, stage("sum"), merge, [add_tree(graph, stage("sum"), merge, jobs) for jobs in shards]
    )
    return plan, graph, client.sent
