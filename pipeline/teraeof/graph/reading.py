"""The worker's side of a pass: stream a job's panels through a kernel."""

import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from teraeof.arrays import Array
from teraeof.graph.layout import Layout
from teraeof.graph.tally import Block, Box, Panel, Tally
from teraeof.sources.field import Part
from teraeof.sources.readers import GraphReader, Positions, Reader, Region, Supplied


@dataclass(frozen=True, eq=False)
class PartReader:
    """A variable without its labels."""

    reader: Reader
    positions: tuple[Positions, ...]
    order: tuple[int, ...]  # its axes, samples first
    missing_values: tuple[float, ...]
    stored: np.dtype[Any]
    outside: Array | None

    @classmethod
    def of(cls, part: Part, missing_values: tuple[float, ...]) -> "PartReader":
        order = part.array.get_axis_num(part.sample_dims + part.space_dims)
        outside = None
        if part.inside is not None:
            outside = ~part.inside.variable.set_dims(part.space_dims).values
            outside = np.broadcast_to(outside, part.space_shape)
        backend = part.backend
        return cls(
            backend.reader, backend.positions, order, missing_values, part.precision, outside
        )

    def region(self, cuts: tuple[slice, ...]) -> Region:
        stored_order = np.argsort(self.order)
        return tuple(along[cuts[i]] for along, i in zip(self.positions, stored_order, strict=True))

    def fill(
        self, fill: Callable[[Array], None], out: Array, cuts: tuple[slice, ...], samples: int
    ) -> None:
        shaped = out.reshape([cut.stop - cut.start for cut in cuts])
        fill(shaped.transpose(np.argsort(self.order)))
        for value in self.missing_values:
            # Messages print six digits, and the user types those back.
            same = np.isclose(out, self.stored.type(value), rtol=1e-5 * (abs(value) > 1e8), atol=0)
            out[same] = np.nan
        if self.outside is not None:
            np.copyto(shaped, np.nan, where=self.outside[cuts[samples:]])


@dataclass(frozen=True, eq=False)
class Reading:
    """All that a task needs to read any panel."""

    layout: Layout
    parts: tuple[PartReader, ...]
    companions: dict[str, tuple[PartReader, ...]]  # by the field of Block that they fill
    dtype: np.dtype[Any]
    client_pid: int

    def _blocks(self, panel: int) -> Iterator[tuple[int, int, int, tuple[slice, ...]]]:
        strips, row_tile = self.layout.panel(panel)
        for strip in strips:
            part, tile = self.layout.locate(strip)
            cuts = self.layout.rows[part].slices(row_tile) + self.layout.columns[part].slices(tile)
            yield part, strip, row_tile, cuts

    def _readers(self, part: int) -> tuple[PartReader, ...]:
        return (self.parts[part], *(readers[part] for readers in self.companions.values()))

    def chunk_keys(self, panels: Iterable[int]) -> set[Any]:
        """The chunks of Dask arrays that these panels need."""
        return {
            key
            for panel in panels
            for part, _, _, cuts in self._blocks(panel)
            for one in self._readers(part)
            if isinstance(one.reader, GraphReader)
            for key in one.reader.keys(one.region(cuts))
        }

    def panels(self, numbers: Sequence[int], supplied: Supplied, reuse: bool) -> Iterator[Panel]:
        """With ``reuse``, each panel overwrites the last: fresh memory costs as much as a copy."""
        wanted = [list(self._blocks(number)) for number in numbers]
        samples = len(self.layout.rows[0].edges)
        buffers: dict[Any, Array] = {}
        with ExitStack() as stack:
            streams = {}
            for part in {block[0] for blocks in wanted for block in blocks}:
                every = [cuts for blocks in wanted for own, _, _, cuts in blocks if own == part]
                for one in self._readers(part):
                    fills = one.reader.fills([one.region(cuts) for cuts in every], supplied)
                    streams[one] = stack.enter_context(closing(fills))
            for blocks in wanted:
                panel = []
                for place, (part, strip, row_tile, cuts) in enumerate(blocks):
                    sizes = [cut.stop - cut.start for cut in cuts]
                    size, arrays = math.prod(sizes), []
                    for which, one in enumerate(self._readers(part)):
                        if not reuse or len(buffers.get((place, which), ())) < size:
                            buffers[place, which] = np.empty(size, self.dtype)
                        arrays.append(buffers[place, which][:size])
                        one.fill(next(streams[one]), arrays[-1], cuts, samples)
                    values, *others = (a.reshape(math.prod(sizes[:samples]), -1) for a in arrays)
                    rows = self.layout.rows[part].flat(row_tile)
                    panel.append(
                        Block(
                            values,
                            rows,
                            (part, row_tile),
                            strip,
                            **dict(zip(self.companions, others, strict=True)),
                        )
                    )
                yield panel


@functools.cache
def blas() -> ThreadpoolController:
    return ThreadpoolController()


@functools.cache
def _one_blas_thread() -> None:
    blas().limit(limits=1, user_api="blas")


@dataclass(frozen=True)
class SpreadSlot:
    """Stands for the job's share of a spread argument."""

    number: int


def resolved(arguments: Sequence[Any], spreads: Sequence[Any]) -> list[Any]:
    return [spreads[one.number] if isinstance(one, SpreadSlot) else one for one in arguments]


def load_job(reading: Box, panels: Array, chunks: Supplied) -> Box:
    loaded = reading.value.panels(panels, chunks, reuse=False)
    return Box(dict(zip(panels.tolist(), loaded, strict=True)))


def _copied(panel: Panel) -> Panel:
    return [replace(block, values=block.values.copy()) for block in panel]


def _prepared(panel: Panel, remover: Box, baselines: Box) -> Panel:
    for block in panel:
        remover.value(block.values, block.rows, baselines.value[block.strip])
    return panel


def prepare_job(held: Box, remover: Box, baselines: Box, in_place: bool) -> Box:
    return Box(
        {
            number: _prepared(panel if in_place else _copied(panel), remover, baselines)
            for number, panel in held.value.items()
        }
    )


def run_job(
    reading: Box,
    panels: Array,
    source: Box | Supplied,
    preparation: Sequence[Box],
    call: Box,
    *spreads: Box,
) -> Tally:
    """``source`` is the job's cached panels, or else whatever chunks Dask computed for it."""
    if os.getpid() != reading.value.client_pid:
        _one_blas_thread()  # only a nanny does this for us
    kernel, arguments, changes_values = call.value
    arguments = resolved(arguments, [spread.value for spread in spreads])
    stream: Iterable[Panel]
    if isinstance(source, Box):
        stream = (source.value[number] for number in panels)
        stream = map(_copied, stream) if changes_values else stream
    else:
        stream = reading.value.panels(panels, source, reuse=True)
    tally = Tally()
    with np.errstate(all="ignore"):  # the client names bad values; workers need not warn of them
        for panel in stream:
            kernel(_prepared(panel, *preparation) if preparation else panel, tally, *arguments)
    return tally
