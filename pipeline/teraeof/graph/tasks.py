"""The tasks of a pass: each streams its panels through a kernel, or into the cache."""

import functools
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from teraeof.arrays import Array
from teraeof.graph.strips import resolved
from teraeof.graph.tally import Opaque, Panel, Tally
from teraeof.sources.readers import Supplied


class Call(NamedTuple):
    kernel: Callable[..., None]
    arguments: Sequence[Any]
    changes_values: bool = False
    travels_as: np.dtype[Any] | None = None


@functools.cache
def blas() -> ThreadpoolController:
    return ThreadpoolController()


@functools.cache
def _one_blas_thread() -> None:
    blas().limit(limits=1, user_api="blas")


def load_job(reading: Opaque, panels: Array, chunks: Supplied) -> Opaque:
    loaded = reading.value.panels(panels, chunks, reuse=False)
    return Opaque(dict(zip(panels.tolist(), loaded, strict=True)))


def fill_job(reading: Opaque, panels: Array, chunks: Supplied, wholes: Opaque) -> None:
    reading.value.fill_wholes(panels, chunks, wholes.value)


def _copied(panel: Panel) -> Panel:
    return [replace(slab, values=slab.values.copy()) for slab in panel]


def _prepared(panel: Panel, remover: Opaque, baselines: Opaque) -> Panel:
    for slab in panel:
        remover.value(slab.values, slab.rows, baselines.value[slab.strip])
    return panel


def prepare_job(held: Opaque, remover: Opaque, baselines: Opaque, in_place: bool) -> Opaque:
    return Opaque(
        {
            number: _prepared(panel if in_place else _copied(panel), remover, baselines)
            for number, panel in held.value.items()
        }
    )


def run_job(
    reading: Opaque,
    panels: Array,
    source: Opaque | Supplied,
    preparation: Sequence[Opaque],
    call: Opaque,
    *spreads: Opaque,
) -> Tally:
    """``source`` is the job's cached panels, or else whatever chunks Dask computed for it."""
    if os.getpid() != reading.value.client_pid:
        _one_blas_thread()  # only a nanny does this for us
    kernel, arguments, changes_values, travels_as = call.value
    arguments = resolved(arguments, [spread.value for spread in spreads])
    stream: Iterable[Panel]
    if isinstance(source, Opaque):
        stream = (source.value[number] for number in panels)
        stream = map(_copied, stream) if changes_values else stream
    else:
        stream = reading.value.panels(panels, source, reuse=True)
    tally = Tally(travels_as=travels_as)
    with np.errstate(all="ignore"):  # the client names bad values; workers need not warn of them
        for panel in stream:
            kernel(_prepared(panel, *preparation) if preparation else panel, tally, *arguments)
        return tally.rounded()
