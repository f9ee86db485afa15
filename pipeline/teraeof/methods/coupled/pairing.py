"""Two fields, each with its own options, cut to the dates that pair them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.geometry import same_grid
from teraeof.cf.time import alignment, times
from teraeof.errors import InputError, warn
from teraeof.graph.progress import Journal
from teraeof.keywords import with_changes
from teraeof.methods.coupled.options import PairOptions
from teraeof.methods.stages import dry_run as rehearsal
from teraeof.methods.stages.problem import Opened, journal_for, open_problem
from teraeof.options import Options
from teraeof.results.details import Convergence, RunDetails, as_json
from teraeof.results.record import Record
from teraeof.sources.field import Field, Source
from teraeof.sources.opening.variables import open_field

SIDES = ("left", "right")
_ONE_EACH = ("variable", "weights")


@dataclass(frozen=True)
class PairDetails:
    """What a coupled result stores of its time axis."""

    step: float


@dataclass(frozen=True, eq=False)
class Pairing:
    """Two fields whose samples belong together one by one."""

    fields: list[Field]
    options: list[Options]
    step: float  # of the time axis

    @classmethod
    def of(cls, sources: tuple[Source, Source], own: PairOptions, shared: Options) -> "Pairing":
        if not isinstance(lag := own.lag, Integral):
            raise InputError(f"lag is a whole number of time steps, not {lag!r}.")
        given = {name: getattr(shared, name) for name in _ONE_EACH}
        pairs = {k: v for k, v in given.items() if isinstance(v, tuple) and len(v) == 2}
        options = [
            with_changes(shared, {k: pair[i] for k, pair in pairs.items()} | dict(changes or {}))
            for i, changes in enumerate((own.left_options, own.right_options))
        ]
        left, right = map(open_field, sources, options)
        if left.sample_dims[:-1] != right.sample_dims[:-1]:
            raise InputError(f"The samples differ: {left.sample_dims} and {right.sample_dims}.")
        for dim in left.sample_dims[:-1]:
            if problem := same_grid.difference(left.samples, right.samples, dim):
                raise InputError(
                    f"The right field does not have the left one's samples: {problem}."
                )
        steps = alignment.shared_steps(left.time_axis, right.time_axis, int(lag))
        step = min(times.usual_step(left.time), times.usual_step(right.time))
        return cls([left, right], options, step).at(*steps)

    def at(self, *steps: Array) -> "Pairing":
        pairs = zip(self.fields, steps, strict=True)
        fields = [field.isel({field.sample_dims[-1]: kept}) for field, kept in pairs]
        return replace(self, fields=fields)

    def in_order(self) -> "Pairing":
        """With the dates ascending, for methods in which time has a direction."""
        time = self.fields[0].time
        if not times.is_dated(time) or (np.diff(times.elapsed(time)) >= 0).all():
            return self
        return self.at(*[np.argsort(times.elapsed(time), kind="stable")] * 2)

    @property
    def size_text(self) -> str:
        first, second = self.fields
        return f"the fields share {first.n} samples, and have {first.p} and {second.p} cells"

    def without_missing(self, present: list[Array]) -> "Pairing | None":
        """The pairing without the dates that only one field has; None if there are none."""
        if (present[0] == present[1]).all():
            return None
        left, right = (one.reshape(-1, self.fields[0].sample_shape[-1]) for one in present)
        both = (left == right).all(0) & left.any(0)
        if both.sum() < 3:
            raise InputError("The two fields have data on fewer than 3 of the same dates.")
        if lost := int((left & right & ~both).sum()):
            warn(
                f"{lost} samples that both fields have are left out, since another member lacks "
                "their date in one field. To keep them, make it missing in both."
            )
        return self.at(np.flatnonzero(both), np.flatnonzero(both))

    @cached_property
    def opened(self) -> dict[str, Opened]:
        sides = list(zip(SIDES, self.fields, self.options, strict=True))
        if (rehearsing := rehearsal.current.get()) and rehearsing.right_first:
            sides.reverse()
        return {side: open_problem(field, options) for side, field, options in sides}

    def journal(self, analysis: str, asked: dict[str, Any]) -> Journal:
        def identity() -> dict[str, Any]:
            sides = self.opened.items()
            return {f"{s} {k}": v for s, one in sides for k, v in one.identity().items()} | asked

        return journal_for(analysis, self.options[0], identity)

    def record(
        self,
        analysis: str,
        root: xr.Dataset,
        sides: list[Record],
        asked: Mapping[str, Any],
        converged: bool,
        journal: Journal,
    ) -> Record:
        tracker, first = journal.tracker, sides[0]
        passes, reads = (math.ceil(both / 2 - 1e-6) for both in (tracker.passes, tracker.reads))
        run = RunDetails(first.run.solver, passes, reads, tracker.history)
        details = as_json(Convergence(converged), run, PairDetails(self.step))
        options = as_json({"tol": self.options[0].tol}, asked)
        named = dict(zip(SIDES, sides, strict=True))
        return Record(analysis, root, {}, details, options, {}, first.versions, named)


def shared_weights(omegas: list[Array]) -> Array:
    if not np.allclose(omegas[0], omegas[1]):
        raise InputError("The two fields have different weights in time. Give both the same ones.")
    return omegas[0]
