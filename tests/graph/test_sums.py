"""The guards that keep sums right when Dask runs a task twice, or late."""

import numpy as np
import pytest

from teraeof.errors import LostValuesError
from teraeof.graph.sums import merge_sums
from teraeof.graph.tasks import SumRequest, hand_over_sums
from teraeof.graph.workspace import WorkspaceLease, open_local_workspace

LEASE = WorkspaceLease(
    key="test", client_pid=0, cache_allowance=None, is_memory_tight=False, max_running_tasks=None
)
REQUEST = SumRequest(
    lease_key="test", pass_number=2, batches=frozenset({0, 1}), kernel=0, keys=["strip"], dtype=None
)


def add_batches(workspace, pass_number, batches):
    for batch in batches:
        state = workspace.begin_batch(pass_number, n_kernels=1, batch=batch)
        state.sums[0].add("strip", np.ones(1))


def test_merging_leaves_its_inputs_as_they_are():
    parts = [{"sum": np.array([value])} for value in (1.0, 2.0, 4.0)]
    assert merge_sums(parts)["sum"] == 7
    assert [part["sum"] for part in parts] == [1, 2, 4]


def test_float32_is_added_up_in_float64():
    parts = [{"sum": np.array([value], np.float32)} for value in (2**24, 1, 1)]
    assert merge_sums(parts, np.dtype("f4"))["sum"] == 2**24 + 2


@pytest.mark.parametrize("batches", [[0], [0, 1, 1], [0, 1, 2]])
def test_sums_are_refused_unless_they_have_each_batch_once(batches):
    workspace = open_local_workspace(LEASE)
    add_batches(workspace, 2, batches)
    with pytest.raises(LostValuesError):
        hand_over_sums(REQUEST)


def test_a_late_task_of_an_earlier_pass_adds_nothing():
    workspace = open_local_workspace(LEASE)
    add_batches(workspace, 2, [1, 0])
    add_batches(workspace, 1, [0])
    assert hand_over_sums(REQUEST).value == {"strip": 2}
