"""The first stage: the data opened, with their weights and preparation. No values are read."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from teraeof.cf.sample_times import meaning_of
from teraeof.errors import InputError
from teraeof.graph.cluster import start_pending_cluster
from teraeof.graph.displays import listener_for
from teraeof.graph.progress import Journal, ProgressTracker
from teraeof.methods.stages import dry_run as rehearsal
from teraeof.options import Options, whole_number
from teraeof.planning.requirements import Requirements
from teraeof.preparation.baseline import Leverage, Preparation
from teraeof.preparation.terms import choose_terms
from teraeof.results.details import as_json
from teraeof.sources.field import Field, Source
from teraeof.sources.identity import cells_digest, describe, fingerprint
from teraeof.sources.opening.variables import open_field
from teraeof.storage.checkpoints import CELLS, Checkpoint
from teraeof.storage.encoding import plain, storable, unset_since_format_1
from teraeof.weights.metric import Metric, resolve

_OF_THE_RUN = {"cache", "scratch", "memory_limit", "max_passes", "progress", "storage_options"}
_OF_THE_RUN |= {"checkpoint", "checkpoint_storage_options"}


@dataclass(frozen=True, eq=False)
class Opened:
    """A field, and what is to be done to it before it is decomposed."""

    field: Field
    options: Options
    metric: Metric
    preparation: Preparation

    @property
    def most_modes(self) -> int:
        return min(self.field.n - self.preparation.centred, self.field.p)

    @property
    def size_text(self) -> str:
        return f"the data have {self.field.n} samples and {self.field.p} cells"

    def with_gaps(self, leverage: Leverage | None = None) -> "Opened":
        """Scattered gaps then reach the kernels as NaN, instead of being refused."""
        return replace(self, preparation=replace(self.preparation, gappy=True, leverage=leverage))

    def requirements(self, n_modes: int, **changes: Any) -> Requirements:
        """What these options ask of the planner, with the method's own ``changes``."""
        options, full = self.options, self.metric.matrix is not None
        if full and options.solver == "coarse":
            raise InputError("solver='coarse' takes a weight for each cell. Use solver='krylov'.")

        # One column at a time costs little in float64, and could not change precision midway.
        precise = options.tol < 1e-6 or options.solver == "projection"
        dtype = np.dtype(float) if precise else self.field.precision
        needs = Requirements(n_modes, dtype, options.solver, options.cache)
        folder = None if options.scratch is None else os.fspath(options.scratch)
        needs = replace(needs, scratch_folder=folder, may_quantize=not precise and not full)
        needs = replace(needs, floats_per_cell=self.preparation.floats_per_cell, gathers_cells=full)
        needs = replace(needs, baseline_floats=self.preparation.baseline_floats)
        needs = replace(needs, has_long_cycle=self.preparation.has_long_cycle)
        return replace(needs, links_cells=self.metric.couples_cells, **changes)

    def defining_options(self) -> dict[str, Any]:
        """Those that decide the answer, with the weights by name; never credentials."""
        omitted = {*_OF_THE_RUN, "weights", *unset_since_format_1(self.options)}
        kept = {name: value for name, value in vars(self.options).items() if name not in omitted}
        named = {"missing_value": self.options.missing_values, "weights": self.metric.label}
        return as_json(kept, named)

    def identity(self) -> dict[str, Any]:
        """All that must be the same for a checkpoint to belong to this problem."""
        source = describe(self.field)
        return {
            **{"variables": source.variables, "sizes": source.sizes, "period": source.period},
            "the coordinates' digest": source.coordinates,
            "the data's digest": fingerprint(self.field),
            CELLS: cells_digest(self.field),
            "the weights' digest": self.metric.digest(),
            **self.defining_options(),
            **self._reading(),
        }

    def _reading(self) -> dict[str, Any]:
        """Only what changes the answer, so that checkpoints without it still resume."""
        parts, found = [part.stored for part in self.field.parts], dict[str, Any]()
        if any(part.declared.is_valid_needed for part in parts):
            found["the valid range"] = [str(part.declared.valid) for part in parts]
        if self.preparation.terms.uses_time and (meaning := meaning_of(parts[0].array)):
            found["each sample's time"] = meaning
        return found

    def journal(self, analysis: str, asked: Mapping[str, Any]) -> Journal:
        """``asked`` holds the method's own arguments."""
        return journal_for(analysis, self.options, lambda: {**self.identity(), **asked})


def open_problem(data: Source | Field, options: Options) -> Opened:
    field = open_field(data, options)
    _check_storable(field)
    metric = resolve(options.weights, field)
    preparation = Preparation(*choose_terms(field, options), options.standardize, metric.samples)
    return Opened(field, options, metric, preparation)


def _check_storable(field: Field) -> None:
    """What the result will do with the labels is tried now, and not after hours."""
    for part in field.parts:
        try:
            labels = part.array.coords.to_dataset()
            storable(labels.isel(dict.fromkeys(labels.dims, slice(2))))
            json.dumps(plain(part.array.attrs))
        except (ValueError, TypeError) as error:
            raise InputError(
                f"A result could not store the labels of {part.name} ({error}). Drop or convert "
                "the coordinate or attribute at fault."
            ) from None


def journal_for(analysis: str, options: Options, run: Callable[[], Mapping[str, Any]]) -> Journal:
    """``run`` describes all that decides the answer; it is called only for a checkpoint."""
    start_pending_cluster()  # first, so that a failure to start leaves no checkpoint
    tracker = ProgressTracker(listener_for(options.progress))
    own = options.checkpoint_storage_options
    if options.checkpoint is None or rehearsal.current.get():
        return Journal(tracker, None)
    reach = options.storage_options if own is None else own
    return Journal(tracker, Checkpoint(options.checkpoint, reach, {"analysis": analysis, **run()}))


def mode_count(n_modes: object, most: int, why: str) -> int:
    """None asks for ten modes or as many as there are, and "all" for every one."""
    if most < 1:
        raise InputError(f"There can be no mode: {why}.")
    if n_modes is None or (isinstance(n_modes, str) and n_modes == "all"):
        return most if n_modes else min(10, most)
    if isinstance(n_modes, str):
        raise InputError(
            f"n_modes is a number here, or 'all'; it is {n_modes!r}. eof and gappy_eof also take "
            "'auto'. To name the sample dimension, use dim=."
        )
    if isinstance(n_modes, float) and 0 < n_modes < 1:
        raise InputError(f"n_modes is a count. For a share, use eof(data, variance={n_modes}).")
    if (count := whole_number("n_modes", n_modes)) > most:
        raise InputError(f"{count} modes are too many: {why}, so ask for at most {most}.")
    return count
