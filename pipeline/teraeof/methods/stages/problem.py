"""The first stage: opening the data, with their weights and preparation. No values are read.

A *field* is the data as n samples × p cells, and each of its variables is one *part*. The *metric*
W holds the cells' weights. The *preparation* says what is removed from each cell: its mean or
seasonal cycle, and perhaps its trend and scale. A *journal* reports progress and saves checkpoints.
"""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from teraeof.errors import InputError
from teraeof.graph.cluster import start_pending_cluster
from teraeof.graph.displays import listener_for
from teraeof.graph.progress import Journal, ProgressTracker
from teraeof.methods.stages import dry_run
from teraeof.options import GRID_IN_MEMORY, Options, check_whole_number, name_function
from teraeof.planning.requirements import Requirements
from teraeof.preparation.baseline import Leverage, Preparation
from teraeof.preparation.terms import choose_terms
from teraeof.results.details import as_json
from teraeof.sources.field import Field, Source
from teraeof.sources.identity import digest, digest_few_chunks, identify_source
from teraeof.sources.locations import StorageOptions, absolute
from teraeof.sources.opening.variables import open_field
from teraeof.sources.parsing import is_duration, parse_range
from teraeof.storage.checkpoints import TERMS_KEY, Checkpoint, has_terms_at_stamps
from teraeof.storage.encoding import encode_dataset, to_json_types, unset_later_fields
from teraeof.weights.metric import Metric, build_metric

_DEFAULT_MODE_COUNT = 10
_TIGHTEST_FLOAT32_TOL = 1e-6  # a smaller tolerance takes products in float64

# These options say how to run, and not what the answer is. Some may hold credentials.
_RUN_OPTIONS = {
    "cache",
    "checkpoint",
    "checkpoint_storage_options",
    "max_passes",
    "memory_limit",
    "progress",
    "scratch",
    "storage_options",
}


@dataclass(frozen=True, eq=False)
class Opened:
    """A field, and what is to be done to it before it is decomposed."""

    field: Field
    options: Options
    metric: Metric
    preparation: Preparation

    @property
    def max_modes(self) -> int:
        """The largest number of modes that data of this shape can have."""
        degrees_of_freedom = self.field.n
        if self.preparation.is_centred:
            degrees_of_freedom -= 1
        return min(degrees_of_freedom, self.field.p)

    @property
    def size_text(self) -> str:
        """The data's shape in words, for messages."""
        return f"the data have {self.field.n} samples and {self.field.p} cells"

    def with_gaps(self, leverage: Leverage | None = None) -> "Opened":
        """Return the problem with scattered gaps allowed: passes then see them as NaN.

        ``leverage`` is a function that measures how well a cell's observations determine its mean,
        cycle and trend. If it is given, its values are stored beside those.
        """
        preparation = replace(self.preparation, gappy=True, leverage=leverage)
        return replace(self, preparation=preparation)

    def requirements(self, n_modes: int, **changes: Any) -> Requirements:
        """Return what this problem asks of the planner. ``changes`` override any field of it."""
        options = self.options
        has_full_weight_matrix = self.metric.matrix is not None
        if has_full_weight_matrix and options.solver == "coarse":
            raise InputError("solver='coarse' takes a weight for each cell. Use solver='krylov'.")

        # The "projection" solver, a power iteration, multiplies one column at a time. That costs
        # little in float64, and it could not change its precision midway.
        needs_float64 = options.tol < _TIGHTEST_FLOAT32_TOL or options.solver == "projection"

        requirements = Requirements(
            n_modes,
            dtype=np.dtype(float) if needs_float64 else self.field.precision,
            solver=options.solver,
            cache=options.cache,
            scratch_folder=None if options.scratch is None else os.fspath(options.scratch),
            # Whether a cache may hold the values in 16 bits.
            may_quantize=not needs_float64 and not has_full_weight_matrix,
            # The memory for each cell's mean, cycle and trend: how many sums the first pass makes,
            # how many coefficients it leaves, and whether those are kept in the data's precision.
            floats_per_cell=self.preparation.floats_per_cell,
            baseline_floats=self.preparation.baseline_floats,
            has_long_cycle=self.preparation.has_long_cycle,
            # Whether whole maps must come to the client, as they do to be multiplied by a full W.
            client_needs_every_cell=has_full_weight_matrix,
            # Whether W has entries for pairs of cells, so that no cells can be multiplied alone.
            weights_mix_cells=self.metric.couples_cells,
        )
        return replace(requirements, **changes)

    def defining_options(self) -> dict[str, Any]:
        """Return the options that decide the answer, as JSON. Of the weights, only the name."""
        # Options that were added after the first stored format are left out at their defaults, so
        # that older checkpoints still match.
        omitted = {*_RUN_OPTIONS, "weights", *unset_later_fields(self.options)}
        kept = {name: value for name, value in vars(self.options).items() if name not in omitted}
        # These two are stored in a standard form, and not as the user gave them.
        restated = {"missing_value": self.options.missing_values, "weights": self.metric.label}
        # Of a function only the name is stored, and of a grid only its place.
        if self.options.preprocess is not None:
            kept["preprocess"] = name_function(self.options.preprocess)
        grid = self.options.grid
        if grid is not None:
            is_path = isinstance(grid, str | os.PathLike)
            kept["grid"] = absolute(str(grid)) if is_path else GRID_IN_MEMORY
        return as_json(kept, restated)

    def unstorable_options(self) -> dict[str, Any]:
        """Return the options that a result can keep only until it is saved."""
        given = {"preprocess": self.options.preprocess, "grid": self.options.grid}
        return {name: value for name, value in given.items() if value is not None}

    def identity(self) -> dict[str, Any]:
        """Return all that must be the same for a checkpoint to belong to this problem."""
        return {
            **identify_source(self.field),
            "the weights' digest": self.metric.digest(),
            **self.defining_options(),
            **self._defining_metadata(),
        }

    def _defining_metadata(self) -> dict[str, Any]:
        """Return the valid ranges and the meaning of the time stamps, if they change the answer.

        Otherwise they are left out, so that checkpoints without them still resume.
        """
        stored_parts = [part.stored for part in self.field.parts]  # before any means or filters
        metadata: dict[str, Any] = {}

        if self.options.preprocess is not None:  # whose name does not say what it does
            metadata["the preprocessed values' digest"] = list(map(digest_few_chunks, stored_parts))
        if self.options.grid is not None:
            masks = [None if part.inside is None else part.inside.values for part in stored_parts]
            metadata["the mask's digest"] = digest(*masks)
        if any(part.declared.has_invalid_values for part in stored_parts):
            metadata["the valid range"] = [str(part.declared.valid) for part in stored_parts]
        if any(part.declared.has_flag_values for part in stored_parts):
            metadata["the flags"] = [str(part.declared.flags) for part in stored_parts]
        if self.preparation.terms.uses_time:  # a seasonal or daily cycle, or a trend, is removed
            time_meaning = self.field.parts[0].source_dated_by
            if time_meaning:
                metadata["each sample's time"] = time_meaning
        if self.preparation.terms.over_intervals:
            metadata[TERMS_KEY] = "over each sample's interval"
        # Earlier releases measured such a filter by the record's mean month, and so had other data.
        periods = self.options.periods
        step = self.field.time.step
        if (
            periods is not None
            and step.months
            and any(map(is_duration, parse_range("periods", periods)))
        ):
            metadata["the filter's month"] = f"{step.days / step.months:g} days"
        return metadata

    def journal(self, analysis: str, arguments: Mapping[str, Any]) -> Journal:
        """Return the journal for an analysis of this problem, given the method's own arguments."""
        return journal_for(analysis, self.options, lambda: {**self.identity(), **arguments})


def open_problem(data: Source | Field, options: Options, at_stamps: bool = False) -> Opened:
    """Open the data, and work out the weights and the preparation that the options ask for.

    ``at_stamps`` fits the cycle and trend as releases before format 4 did, to continue their work.
    """
    field = open_field(data, options)
    _check_labels_can_be_stored(field)
    metric = build_metric(options.weights, field)
    # The functions of time to regress out of each cell, and their values at the samples.
    terms, design = choose_terms(field, options, at_stamps or _resumes_terms_at_stamps(options))
    preparation = Preparation(terms, design, options.standardize, metric.sample_weights)
    return Opened(field, options, metric, preparation)


def _resumes_terms_at_stamps(options: Options) -> bool:
    """Return whether the run resumes one whose cycle and trend were fitted at the stamps."""
    if options.checkpoint is None or dry_run.current.get() is not None:
        return False
    return has_terms_at_stamps(options.checkpoint, _checkpoint_storage_options(options))


def _checkpoint_storage_options(options: Options) -> StorageOptions:
    """Return the options for fsspec by which the checkpoint is reached."""
    if options.checkpoint_storage_options is None:
        return options.storage_options
    return options.checkpoint_storage_options


def _check_labels_can_be_stored(field: Field) -> None:
    """Raise before the fit if its result could not store the coordinates or attributes."""
    for part in field.parts:
        try:
            coordinates = part.array.coords.to_dataset()
            # Two values along each dimension are enough to try the encoding.
            first_values = coordinates.isel(dict.fromkeys(coordinates.dims, slice(2)))
            encode_dataset(first_values)
            json.dumps(to_json_types(part.array.attrs))
        except (ValueError, TypeError) as error:
            raise InputError(
                f"A result could not store the labels of {part.name} ({error}). Drop or convert "
                "the coordinate or attribute at fault."
            ) from None


def journal_for(
    analysis: str, options: Options, describe_run: Callable[[], Mapping[str, Any]]
) -> Journal:
    """Return a journal that reports progress, and saves checkpoints if the options ask for them.

    ``describe_run()`` returns all that decides the answer. It is called only for a checkpoint.
    """
    # A command starts its cluster only when an analysis needs it. That is done before the
    # checkpoint is made, so that a cluster that fails to start leaves none behind.
    start_pending_cluster()
    tracker = ProgressTracker(listener_for(options.progress))
    is_only_planning = dry_run.current.get() is not None
    if options.checkpoint is None or is_only_planning:
        return Journal(tracker, checkpoint=None)

    storage_options = _checkpoint_storage_options(options)
    identity = {"analysis": analysis, **describe_run()}
    return Journal(tracker, Checkpoint(options.checkpoint, storage_options, identity))


def mode_count(n_modes: object, max_modes: int, reason: str) -> int:
    """Return the number of modes that a user's ``n_modes`` asks for, or raise if it is invalid.

    None asks for ten modes or as many as there are, and "all" for every one. ``reason`` says in a
    message why there are no more than ``max_modes``.
    """
    if max_modes < 1:
        raise InputError(f"There can be no mode: {reason}.")
    if n_modes is None:
        return min(_DEFAULT_MODE_COUNT, max_modes)

    if isinstance(n_modes, str):
        if n_modes == "all":
            return max_modes
        raise InputError(
            f"n_modes is a number here, or 'all'; it is {n_modes!r}. eof and gappy_eof also take "
            "'auto'. To name the sample dimension, use dim=."
        )
    if isinstance(n_modes, float) and 0 < n_modes < 1:
        raise InputError(f"n_modes is a count. For a share, use eof(data, variance={n_modes}).")

    count = check_whole_number("n_modes", n_modes)
    if count > max_modes:
        raise InputError(f"{count} modes are too many: {reason}, so ask for at most {max_modes}.")
    return count
