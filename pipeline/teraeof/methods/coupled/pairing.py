"""Two fields, each with its own options, cut down to the dates that pair them.

Every analysis of two fields begins here. A *field* is the data as samples × cells. The two are
called the left and the right *side*, and every list here holds the left one's entry first.
"""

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
from teraeof.cf.time.pairing import borrow_bounds, pair_samples
from teraeof.errors import InputError, warn
from teraeof.graph.progress import Journal
from teraeof.keywords import replace_options
from teraeof.methods.coupled.options import PairOptions
from teraeof.methods.stages import dry_run
from teraeof.methods.stages.problem import Opened, journal_for, open_problem
from teraeof.options import Options
from teraeof.results.details import Convergence, RunDetails, as_json
from teraeof.results.record import Record
from teraeof.sources.field import Field, Source
from teraeof.sources.opening.variables import open_field

SIDES = ("left", "right")
_OPTIONS_BY_SIDE = ("variable", "weights")  # these may be given as a (left, right) tuple
_MIN_SHARED_DATES = 3
_ROUNDING_SLACK = 1e-6  # reads are summed as fractions, so a whole number may come out just above


@dataclass(frozen=True)
class PairDetails:
    """What a coupled result stores of its time axis."""

    step: float  # the usual distance between two dates, which is the unit of the lag


@dataclass(frozen=True, eq=False)
class Pairing:
    """Two fields whose samples belong together one by one."""

    fields: list[Field]
    options: list[Options]
    time_step: float  # the usual distance between two dates

    @classmethod
    def open(
        cls, left: Source, right: Source, pair_options: PairOptions, options: Options
    ) -> "Pairing":
        """Open both fields, and keep the dates t of the left for which the right has t + lag."""
        lag = pair_options.lag
        if not isinstance(lag, Integral):
            raise InputError(f"lag is a whole number of time steps, not {lag!r}.")

        left_options = _options_for_side("left", options, pair_options.left_options)
        right_options = _options_for_side("right", options, pair_options.right_options)
        left_field = open_field(left, left_options)
        right_field = open_field(right, right_options)
        _check_same_members(left_field, right_field)
        left_field = left_field.with_time(borrow_bounds(left_field.time, right_field.time))
        right_field = right_field.with_time(borrow_bounds(right_field.time, left_field.time))

        # The positions along each field's time axis of the samples that belong together.
        positions = pair_samples(left_field.time, right_field.time, int(lag))
        time_step = min(left_field.time.step_length, right_field.time.step_length)
        whole = cls([left_field, right_field], [left_options, right_options], time_step)
        return whole.select_steps(*positions)

    @property
    def size_text(self) -> str:
        """The fields' sizes in words, for error messages."""
        left, right = self.fields
        return f"the fields share {left.n} samples, and have {left.p} and {right.p} cells"

    @cached_property
    def problems(self) -> dict[str, Opened]:
        """Each side's field with its weights and preparation, in the order to analyse them.

        The left comes first, except in some *dry runs*. Such a run only plans, and stops at its
        first field, so it is made a second time with the right one first.
        """
        left, right = self.fields
        fields = [replace(left, partner_time=right.time), replace(right, partner_time=left.time)]
        sides = list(zip(SIDES, fields, self.options, strict=True))
        current_dry_run = dry_run.current.get()
        if current_dry_run is not None and current_dry_run.right_first:
            sides.reverse()
        return {side: open_problem(field, options) for side, field, options in sides}

    def select_steps(self, left_steps: Array, right_steps: Array) -> "Pairing":
        """Return the pairing with only these positions along each field's time axis."""
        fields = []
        for field, steps in zip(self.fields, (left_steps, right_steps), strict=True):
            time_dim = field.sample_dims[-1]
            fields.append(field.isel({time_dim: steps}))
        return replace(self, fields=fields)

    def sort_by_date(self) -> "Pairing":
        """Return the pairing with its dates ascending, for methods where time has a direction."""
        time = self.fields[0].time
        return self if time.is_ascending else self.select_steps(time.order, time.order)

    def drop_unshared_dates(self, left_present: Array, right_present: Array) -> "Pairing | None":
        """Return the pairing without the dates at which only one field has data.

        The arguments say, for each sample, whether that field has data. None means that the two
        agree, so that there is nothing to drop.
        """
        if (left_present == right_present).all():
            return None

        # As members × dates. A date can only be dropped for all of an ensemble's members at once.
        n_dates = self.fields[0].sample_shape[-1]
        left = left_present.reshape(-1, n_dates)
        right = right_present.reshape(-1, n_dates)
        is_shared = (left == right).all(axis=0) & left.any(axis=0)
        if is_shared.sum() < _MIN_SHARED_DATES:
            raise InputError(
                f"The two fields have data on fewer than {_MIN_SHARED_DATES} of the same dates."
            )

        # These samples are in both fields, but their date is dropped for another member's sake.
        n_lost = int((left & right & ~is_shared).sum())
        if n_lost:
            warn(
                f"{n_lost} samples that both fields have are left out, since another member lacks "
                "their date in one field. To keep them, make it missing in both."
            )
        shared_steps = np.flatnonzero(is_shared)
        return self.select_steps(shared_steps, shared_steps)

    def open_journal(self, analysis: str, arguments: dict[str, Any]) -> Journal:
        """Return the journal, which reports the run's progress and keeps its checkpoint, if any.

        A checkpoint is identified by both fields and by the analysis's own ``arguments``.
        """

        def identity() -> dict[str, Any]:
            facts = {}
            for side, problem in self.problems.items():
                for name, value in problem.identity().items():
                    facts[f"{side} {name}"] = value
            return facts | arguments

        return journal_for(analysis, self.options[0], identity)

    def make_record(
        self,
        analysis: str,
        root: xr.Dataset,
        sides: list[Record],
        arguments: Mapping[str, Any],
        converged: bool,
        journal: Journal,
    ) -> Record:
        """Return all that the result stores: the pairs' strengths (``root``), and both sides."""
        tracker = journal.tracker
        passes = _per_field(tracker.passes)
        reads = _per_field(tracker.reads)
        run = RunDetails(sides[0].run_details.solver, passes, reads, tracker.history)

        details = as_json(Convergence(converged), run, PairDetails(self.time_step))
        options = as_json({"tol": self.options[0].tol}, arguments)
        sides_by_name = dict(zip(SIDES, sides, strict=True))
        return Record(
            analysis,
            root,
            parts={},  # the maps and the source are in each side's own record
            details=details,
            options=options,
            source={},
            versions=sides[0].versions,
            sides=sides_by_name,
        )


def side_journal(journal: Journal, side: str, problem: Opened) -> Journal:
    """Return the part of the journal for one field's steps.

    Its saved states are named by the number of samples. So if dates are dropped and the field is
    analysed again, it does not resume from what was saved before.
    """
    return journal.with_prefix(f"{side}-{problem.field.n}")


def check_same_sample_weights(left: Array, right: Array) -> None:
    """Raise if the two fields weigh their samples differently."""
    if not np.allclose(left, right):
        raise InputError("The two fields have different weights in time. Give both the same ones.")


def _options_for_side(side: str, shared: Options, overrides: Mapping[str, Any] | None) -> Options:
    """Return one side's options: the shared ones, with its half of any tuple, then overrides."""
    changes = {}
    for name in _OPTIONS_BY_SIDE:
        value = getattr(shared, name)
        if isinstance(value, tuple) and len(value) == 2:
            changes[name] = value[SIDES.index(side)]
    changes.update(overrides or {})
    return replace_options(shared, changes)


def _check_same_members(left: Field, right: Field) -> None:
    """Raise if the fields differ along any dimension of the samples but time, which is the last."""
    if left.sample_dims[:-1] != right.sample_dims[:-1]:
        raise InputError(f"The samples differ: {left.sample_dims} and {right.sample_dims}.")

    for dim in left.sample_dims[:-1]:
        difference = same_grid.describe_difference(left.samples, right.samples, dim)
        if difference:
            raise InputError(f"The right field does not have the left one's samples: {difference}.")


def _per_field(total: float) -> int:
    """Return the passes or reads of one field, given the total of both: half, rounded up.

    A pass goes over a field or its cache. Only a pass over the source itself counts as a read.
    """
    return math.ceil(total / 2 - _ROUNDING_SLACK)
