"""Plans and refusals, from metadata alone."""

import pickle
import re
from dataclasses import replace
from unittest.mock import patch

import pytest
from dask.utils import parse_bytes

import teraeof as te
from benchmarks.archives import GIANTS, empty_archive, schedule_of
from benchmarks.graphs import pass_graph
from samples import CountingStore, field, write_zarr
from teraeof.graph import passes
from teraeof.planning.plan import plan_of
from teraeof.planning.resources import Resources
from teraeof.planning.width import choose_solver

LAPTOP = Resources(2, 1, 2e9, 8e9, in_process=False)
REFERENCE = (4000, 240, 480)
MAPS = (32, 240, 480)


def archive_plan(shape, chunks, resources=LAPTOP, n_modes=10, **options):
    """Return the plan for an archive of that shape, which exists only as metadata."""
    return plan_of(schedule_of(empty_archive(shape, chunks), resources, n_modes, **options))


@pytest.mark.parametrize(
    "chunks,layout",
    [
        ((32, 240, 480), "time"),
        ((1, 240, 480), "time"),
        ((4000, 20, 80), "space"),
        ((400, 120, 120), "space"),
    ],
)
def test_the_panels_follow_the_chunks(chunks, layout):
    plan = archive_plan(REFERENCE, chunks, cache=False)
    assert plan.layout == f"{layout} panels"
    assert (plan.solver, plan.cached, plan.sharded, plan.reads) == ("krylov", False, False, 5)
    assert archive_plan(REFERENCE, chunks, Resources(2, 1, 8e9, 8e9, False)).reads == 1


def test_a_narrower_block_comes_before_one_panel_for_all_workers():
    tight = Resources(2, 1, 900e6, 8e9, False)
    with patch("teraeof.sources.zarr.reader.ZarrReader.is_remote", True, create=True):
        plan = archive_plan((1460, 150, 200), (10, 150, 200), tight, 2, cache=False)
    assert plan.layout == "time panels" and 72 < plan.block < 504


def test_a_long_record_in_narrow_chunks_does_without_the_coarse_copy():
    archive = empty_archive((90_000, 720, 1440), (90_000, 10, 10))
    assert schedule_of(archive, Resources(20, 4, 16e9, 8e9, False)).coarse_blocks == 0


def test_the_rule_for_the_solver():
    assert choose_solver(n=100, p=1e5, n_modes=10) == "direct"
    assert choose_solver(n=1e5, p=100, n_modes=10) == "direct"
    assert choose_solver(n=4000, p=1e5, n_modes=10) == "krylov"
    assert choose_solver(n=1000, p=1e5, n_modes=250) == "direct"


def refusal(*arguments, **options):
    """Return the message with which ``archive_plan`` refuses a job."""
    with pytest.raises(te.InputError) as refused:
        archive_plan(*arguments, **options)
    return str(refused.value)


def test_a_plan_shows_its_largest_need():
    roomy = Resources(2, 1, 8e9, 8e9, False)
    assert re.search(r"largest +9\d\d MB of cache", repr(archive_plan(REFERENCE, MAPS, roomy)))


def test_a_refusal_names_the_largest_need_and_only_remedies_that_work():
    message = refusal(REFERENCE, REFERENCE)
    assert re.search(r"per worker, and each has 2 GB.* 5.53 GB of chunks", message)
    assert "fewer modes" not in message and "thread" not in message.partition("To make it fit")[2]
    chunks = re.search(r"smaller chunks than 1.84 GB, such as \((.*)\)", message)[1]
    assert archive_plan(REFERENCE, tuple(map(int, chunks.split(",")))).peak_memory < LAPTOP.memory
    limit = parse_bytes(re.search(r"limit\) to (\S+ GB)", message)[1])
    assert archive_plan(REFERENCE, REFERENCE, replace(LAPTOP, memory=limit)).peak_memory < limit


def test_a_cache_that_cannot_fit_is_not_blamed_on_the_modes():
    message = refusal((40_000, 240, 480), MAPS, cache=True)
    assert "of cache" in message and "cache='auto'" in message
    assert "modes" not in message and "chunks" not in message


def test_too_many_threads_take_turns():
    plan = archive_plan((9000, 720, 1440), (1, 720, 1440), Resources(4, 64, 2e9, 8e9, False))
    assert plan.peak_memory < 0.8 * 2e9
    assert int(re.search(r"(\d+) at a time on each worker", repr(plan))[1]) < 64


def test_a_refusal_names_memory_that_is_in_use():
    message = refusal(REFERENCE, MAPS, replace(LAPTOP, in_use=1.3e9))
    assert "free the 1.3 GB that a worker holds" in message


@pytest.mark.slow
def test_the_modes_of_a_remedy_fit():
    shape = (9000, 720, 1440)
    chunks = (1, 720, 1440)
    resources = Resources(4, 1, 64e9, 1e8, False)
    message = refusal(shape, chunks, resources, 200, solver="krylov")
    assert (
        "on the client" in message
        and "give the client" in message
        and "memory limit" not in message
    )
    modes = int(re.search(r"n_modes=(\d+)", message)[1])
    assert archive_plan(shape, chunks, resources, modes).client_memory < 1e8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*daily cycle")
@pytest.mark.parametrize("name", GIANTS)
def test_a_pass_over_terabytes_is_a_small_graph(name):
    shape, chunks, resources = GIANTS[name]
    plan, graph, _ = pass_graph(empty_archive(shape, chunks), resources)
    assert plan.sharded == (name == "MUR SST")
    assert len(graph) <= 100_000
    assert len(pickle.dumps(graph)) <= 10e6
    assert plan.peak_memory <= 0.7 * resources.memory


def test_the_client_needs_no_more_memory_for_ten_times_the_cells():
    (n, rows, columns), chunks, resources = GIANTS["MUR SST"]
    resources = replace(resources, client_memory=4e9)
    small, large = (
        archive_plan((n, r, columns), chunks, resources, cache=False) for r in (rows // 10, rows)
    )
    # Most of it is the coarse copy, whose size has a limit.
    assert large.client_memory < min(1.05 * small.client_memory, 0.15 * resources.client_memory)


def test_a_plan_takes_every_argument_of_eof():
    options = {"solver": "krylov", "cache": False}
    by_variance = te.plan(field(), variance=0.9, max_modes=20, **options)
    assert by_variance.block == te.plan(field(), 20, **options).block


def test_a_start_widens_the_block_by_the_number_of_modes():
    options = {"solver": "krylov", "cache": False}
    from_scratch = te.plan(field(), 5, **options)
    from_a_start = te.plan(field(), 5, start="yesterday.zarr", **options)
    assert from_a_start.block == from_scratch.block + 5


def test_a_plan_reads_nothing(tmp_path):
    store = CountingStore(write_zarr(field(), tmp_path / "a.zarr", {"time": 8}))
    assert "120 samples × 240 cells" in repr(te.plan(store, 3))
    assert store.reads == 0


@pytest.mark.parametrize("analysis", ["gappy", "mca", "cca", "extended", "hilbert", "regress"])
def test_every_analysis_is_planned_as_it_runs_and_without_a_read(analysis, tmp_path):
    store = CountingStore(write_zarr(field(), tmp_path / "a.zarr", {"time": 8}))
    function, arguments = {
        "gappy": (te.gappy_eof, {"n_modes": 2}),
        "mca": (te.mca, {"right": store, "n_modes": 2}),
        "cca": (te.cca, {"right": store, "n_modes": 2}),
        "extended": (te.extended_eof, {"lags": 3, "n_modes": 2}),
        "hilbert": (te.hilbert_eof, {"n_modes": 2}),
        "regress": (te.regress, {"index": field().mean(["lat", "lon"])}),
    }[analysis]
    plan = te.plan(store, analysis=analysis, arguments=arguments)
    assert store.reads == 0
    with patch.object(passes, "PanelSource", wraps=passes.PanelSource) as started:
        function(store, **arguments)
    ran = plan_of(started.call_args_list[0].args[1])
    assert (ran.block, ran.layout, ran.solver) == (plan.block, plan.layout, plan.solver)


def test_a_plan_names_a_missing_or_foreign_argument():
    with pytest.raises(te.InputError, match="--right"):
        te.plan(field(), analysis="mca")
    with pytest.raises(te.InputError, match="--index"):
        te.plan(field(), analysis="regress")
    with pytest.raises(te.InputError, match="'lags' is no argument of the analysis 'eof'"):
        te.plan(field(), arguments={"lags": 3})


def test_a_plan_covers_the_dearest_step_of_its_analysis():
    small = field(shape=(3, 4))
    large = field(shape=(100, 200))
    options = {"solver": "krylov", "cache": False}
    paired = te.plan(
        small, analysis="cca", arguments={"right": large, "n_eofs": (2, 40)}, **options
    )
    assert paired.block == te.plan(large, 40, **options).block

    tall = field(2000, (50, 60))
    long = {"right": tall}
    filled = te.plan(tall, 900, analysis="mca", arguments=long | {"gaps": "fill"})
    assert filled.peak_memory >= te.plan(tall, 900, analysis="mca", arguments=long).peak_memory
    blocks = [te.plan(large, analysis="gappy", max_modes=limit).block for limit in (49, 50)]
    assert blocks[0] < blocks[1]
