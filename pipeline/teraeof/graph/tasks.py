"""The tasks of a pass: each streams a batch of panels through the kernels, or into the cache."""

import functools
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Concatenate, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from teraeof.graph.panels import PanelReader
from teraeof.graph.slabs import Panel, kept_of
from teraeof.graph.strips import Opaque, resolved
from teraeof.graph.sums import Sums
from teraeof.graph.transposition import Transposition
from teraeof.preparation.baseline import Baseline
from teraeof.preparation.removal import BaselineRemover
from teraeof.sources.readers import Supplied

Kernel = Callable[Concatenate[Panel, Sums, ...], None]
SentReader = Opaque[PanelReader]
Held = Opaque[dict[int, Panel]]  # a batch in the cache
Baselines = Opaque[dict[int, Baseline]]


class Call(NamedTuple):
    """``kernel(panel, sums, *arguments)``, to be called on every panel."""

    kernel: Kernel
    arguments: Sequence[Any]


class Work(NamedTuple):
    """What one pass does to each panel."""

    calls: list[Call]
    changes_values: bool = False
    travels_as: np.dtype[Any] | None = None


@functools.cache
def blas() -> ThreadpoolController:
    return ThreadpoolController()


@functools.cache
def _one_blas_thread() -> None:
    blas().limit(limits=1, user_api="blas")


def load_batch(reader: SentReader, panels: range, chunks: Supplied) -> Held:
    read = zip(panels, reader.value.panels(panels, chunks, reuse=True), strict=True)
    return Opaque({k: [slab.without_absent().mapped(np.copy) for slab in v] for k, v in read})


def transpose_batch(
    reader: SentReader, panels: range, chunks: Supplied, series: Opaque[Transposition]
) -> None:
    for (tile,) in reader.value.panels(panels, chunks, reuse=True):
        series.value.add(tile)


def _copied(panel: Panel) -> Panel:
    return [slab.mapped(np.copy) for slab in panel]


def _prepared(panel: Panel, remover: Opaque[BaselineRemover], baselines: Baselines) -> Panel:
    """From here on, a strip keeps the same cells in all its slabs."""
    panel = [slab.keeping(kept_of(~baselines.value[slab.strip].absent)) for slab in panel]
    for slab in panel:
        remover.value(slab.values, slab.rows, baselines.value[slab.strip], slab.kept)
    return panel


def prepare_batch(
    held: Held, remover: Opaque[BaselineRemover], baselines: Baselines, in_place: bool
) -> Held:
    own = ((number, panel if in_place else _copied(panel)) for number, panel in held.value.items())
    return Opaque({number: _prepared(panel, remover, baselines) for number, panel in own})


def run_batch(
    reader: SentReader,
    panels: Sequence[int],
    source: Held | Supplied,
    removal: Sequence[Opaque[Any]],
    work: Opaque[Work],
    *held: Opaque[dict[int, Any]],
) -> list[Sums]:
    """``source`` is the batch in the cache, or else whatever chunks Dask computed for it."""
    if os.getpid() != reader.value.client_pid:
        _one_blas_thread()  # only a nanny does this for us
    calls, changes_values, travels_as = work.value
    stream: Iterable[Panel]
    if isinstance(source, Opaque):
        stream = (source.value[number] for number in panels)
        stream = map(_copied, stream) if changes_values else stream
    else:
        stream = reader.value.panels(panels, source, reuse=True)
    shares, sums = [one.value for one in held], [Sums(travels_as=travels_as) for _ in calls]
    with np.errstate(all="ignore"):  # the client names bad values; workers need not warn of them
        for panel in stream:
            panel = _prepared(panel, *removal) if removal else panel
            for (kernel, arguments), own in zip(calls, sums, strict=True):
                kernel(panel, own, *resolved(arguments, shares))
        return [own.finished() for own in sums]
