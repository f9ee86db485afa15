"""The tasks of a pass: each streams a batch of panels through the kernels."""

import functools
import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from itertools import chain
from typing import Any, Concatenate, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from teraeof.arrays import Array
from teraeof.errors import ReadError
from teraeof.graph.cache import Cache
from teraeof.graph.checksums import checksum_of
from teraeof.graph.claims import Claims, claimed
from teraeof.graph.panels import PanelReader
from teraeof.graph.scratch import this_worker
from teraeof.graph.slabs import Panel, kept_of
from teraeof.graph.strips import Opaque, resolved
from teraeof.graph.sums import Sums
from teraeof.graph.transposition import Transposition
from teraeof.preparation.baseline import Baseline
from teraeof.preparation.removal import BaselineRemover
from teraeof.sources.readers import Supplied

Kernel = Callable[Concatenate[Panel, Sums, ...], None]
SentReader = Opaque[PanelReader]
Read = list[tuple[int, float]]  # panels that came from the source, with their checksums
Baselines = Opaque[dict[int, Baseline]]
_turns_lock = threading.Lock()


class CacheMissError(ReadError):
    """A panel of a Dask array has left the cache, and its chunks did not come with the task."""


class Call(NamedTuple):
    """``kernel(panel, sums, *arguments)``, to be called on every panel."""

    kernel: Kernel
    arguments: Sequence[Any]


class Work(NamedTuple):
    """What one pass does to each panel."""

    calls: list[Call]
    changes_values: bool = False
    travels_as: np.dtype[Any] | None = None
    at_once: int | None = None  # tasks on one worker, if fewer than it has threads


@functools.cache
def blas() -> ThreadpoolController:
    return ThreadpoolController()


@functools.cache
def _one_blas_thread() -> None:
    blas().limit(limits=1, user_api="blas")


def transpose_batch(
    reader: SentReader, panels: range, chunks: Supplied, series: Opaque[Transposition]
) -> None:
    for (tile,) in reader.value.panels(panels, chunks):
        series.value.add(tile)


def _copied(panel: Panel) -> Panel:
    return [slab.mapped(np.copy) for slab in panel]


def _prepared(panel: Panel, remover: Opaque[BaselineRemover], baselines: Baselines) -> Panel:
    """From here on, a strip keeps the same cells in all its slabs."""
    panel = [slab.keeping(kept_of(~baselines.value[slab.strip].absent)) for slab in panel]
    for slab in panel:
        remover.value(slab.values, slab.rows, baselines.value[slab.strip], slab.kept)
    return panel


def _from_source(
    reader: PanelReader,
    numbers: Sequence[int],
    chunks: Supplied | None,
    cache: Cache | None,
    read: Read,
) -> Generator[Panel]:
    if chunks is not None and not reader.chunk_keys(numbers) <= chunks.keys():
        raise CacheMissError("Part of the cache was lost. Run the analysis again.")
    with closing(reader.panels(numbers, chunks or {})) as panels:
        for number, panel in zip(numbers, panels, strict=True):
            read.append((number, checksum_of(panel, reader.is_computed)))
            if cache is not None:
                panel = [slab.without_absent() for slab in panel]
                cache.keep(number, panel, reader.levels)
            yield panel


def _stream(
    reader: PanelReader,
    numbers: Sequence[int],
    chunks: Supplied | None,
    cache: Cache | None,
    removal: Sequence[Opaque[Any]],
    read: Read,
) -> Iterator[tuple[Panel, bool]]:
    """Each panel, and whether it is the cache's own. ``read`` gains those from the source."""
    lacking = {k: None for k in numbers if cache is None or k not in cache}
    buffers, in_process = dict[int, Array](), os.getpid() == reader.client_pid and not this_worker()
    with closing(_from_source(reader, list(lacking), chunks, cache, read)) as source:
        for number in numbers:
            panel: Panel | None
            if cache is None or number in lacking:
                panel = next(source)
            elif number in cache.ready:
                panel, is_prepared = cache.ready[number]
                if removal and not is_prepared:  # a worker may be sending the old arrays elsewhere
                    panel = _prepared(panel if in_process else _copied(panel), *removal)
                    cache.ready[number] = panel, True
                yield panel, True
                continue
            elif (panel := cache.restored(number, reader.levels, buffers)) is None:
                (panel,) = _from_source(reader, [number], chunks, cache, read)
            yield _prepared(panel, *removal) if removal else panel, False


@functools.cache
def _turns(worker: int, count: int) -> threading.Semaphore:
    return threading.Semaphore(count)


def _turn(at_once: int | None) -> AbstractContextManager[Any]:
    if at_once is None:
        return nullcontext()
    with _turns_lock:
        return _turns(id(this_worker()), at_once)


def run_batch(
    reader: SentReader,
    panels: Sequence[int] | Opaque[Claims],
    chunks: Supplied | None,
    cache: Cache | None,
    removal: Sequence[Opaque[Any]],
    work: Opaque[Work],
    *held: Opaque[dict[int, Any]],
) -> list[Sums]:
    """Each kernel's sums, and last an account of the panels that were read and that are cached."""
    if os.getpid() != reader.value.client_pid:
        _one_blas_thread()  # only a nanny does this for us
    (calls, changes_values, travels_as, at_once), read = work.value, Read()
    shares, sums = [one.value for one in held], [Sums(travels_as=travels_as) for _ in calls]
    jobs: Iterable[Any] = claimed(panels.value) if isinstance(panels, Opaque) else [panels]
    streams = (_stream(reader.value, job, chunks, cache, removal, read) for job in jobs)
    # The client names bad values; workers need not warn of them.
    with np.errstate(all="ignore"), _turn(at_once):
        for panel, is_cached in chain.from_iterable(streams):
            panel = _copied(panel) if is_cached and changes_values else panel
            for (kernel, arguments), own in zip(calls, sums, strict=True):
                kernel(panel, own, *resolved(arguments, shares))
        cached = [] if cache is None else [k for job in jobs for k in job if k in cache]
        return [*(own.finished() for own in sums), Sums({"read": read, "cached": cached})]
