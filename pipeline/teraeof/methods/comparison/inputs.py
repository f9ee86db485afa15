"""Check the reference of a comparison, and open each model's data to match it.

The reference is handled as a *record*: a result's arrays, with the options of its fit. A model's
opened data are a *field*.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import xarray as xr

from teraeof.errors import InputError, with_context
from teraeof.methods.eof.result import EOFResult
from teraeof.options import Options
from teraeof.results.base import record_of
from teraeof.results.new_data.matching import has_multi_month_means, open_matching_field
from teraeof.results.record import Record
from teraeof.sources import locations
from teraeof.sources.field import Field, Source
from teraeof.sources.locations import Location

Models = Mapping[str, Source] | Sequence[Location]

# How far a model's time step may differ from the reference's, as a fraction of it. Calendars
# differ by far less.
_TIME_STEP_TOLERANCE = 0.2


def prepare_reference(
    result: object, n_modes: int | None, resample: str | None, anomaly: str | None
) -> Record:
    """Return a result's leading modes, with the options by which the models are to be prepared.

    Those are the options of the result's own fit, except for ``resample`` and ``anomaly`` where
    they are not None. With ``n_modes`` None, all modes are kept.
    """
    if not isinstance(result, EOFResult) or record_of(result).analysis not in ("eof", "gappy"):
        raise InputError(
            f"The reference is a result of eof or gappy_eof, not a {type(result).__name__}. Fit "
            "the observations first."
        )
    record = record_of(result)
    if record.field_details.full_metric:
        raise InputError("Models are scored under a weight for each cell. Fit without a full W.")
    record = record.leading_modes(len(record.mode_numbers(n_modes)))

    changes: dict[str, Any] = {}
    if resample is not None:
        changes["resample"] = resample
    if anomaly is not None:
        changes["anomaly"] = anomaly
    Options(**changes)  # raises on a bad value

    # These two put right the reference's own files, and are nothing to the models'.
    options = {key: one for key, one in record.options.items() if key not in ("preprocess", "grid")}
    return replace(record, options=options | changes, unstored_options={})


def name_models(models: Models) -> dict[str, Source]:
    """Return the models' sources by name.

    Listed paths are named after their files, without the suffix. If that gives two the same name,
    or a name with a wildcard, all go by their whole paths.
    """
    if isinstance(models, Mapping) and not isinstance(models, xr.Dataset) and models:
        return {str(name): source for name, source in models.items()}
    if not _is_list_of_paths(models):
        raise InputError("models is a dict of sources by name, or a list of paths.")

    paths = [locations.redact(path).rstrip("/") for path in models]  # without any credentials
    stems = [os.path.splitext(os.path.basename(path))[0] for path in paths]
    if _are_distinct(stems) and not any("*" in stem for stem in stems):
        return dict(zip(stems, models, strict=True))
    if _are_distinct(paths):
        return dict(zip(paths, models, strict=True))
    raise InputError("A model is listed twice. List each once.")


def _is_list_of_paths(models: object) -> bool:
    """Return whether this is a list or tuple of one or more paths."""
    if not isinstance(models, list | tuple) or not models:
        return False
    return all(isinstance(path, str | os.PathLike) for path in models)


def _are_distinct(names: list[str]) -> bool:
    """Return whether no name occurs twice."""
    return len(set(names)) == len(names)


@contextmanager
def naming_model_in_errors(name: str) -> Iterator[None]:
    """Put the model's name before the message of any InputError that is raised in the context."""
    try:
        yield
    except InputError as error:
        raise with_context(f"Model {name}", error) from None


def open_model(
    reference: Record, name: str, source: Source, options: Options, regrid: bool
) -> Field:
    """Open a model's data with the reference's cells, season and reductions.

    ``options`` are the user's for the models, and what they select outranks the reference's choice.
    """
    # The reference's season applies to the models too. If the reference took means over more than
    # a month, ``open_matching_field`` applies the season itself.
    select = {}
    reference_select = reference.fit_options.select or {}
    if "season" in reference_select and not has_multi_month_means(reference.fit_options):
        select["season"] = reference_select["season"]
    select.update(options.select or {})

    # The model's own mean, cycle and trend will be removed, and not the reference's.
    with naming_model_in_errors(name):
        field = open_matching_field(
            reference, source, replace(options, select=select), regrid, baseline="own"
        )
        _check_time_step(reference, field)
    return field


def _check_time_step(reference: Record, field: Field) -> None:
    """Raise if a model's samples lie much closer, or further apart, than the reference's.

    Daily values vary more than monthly means, so a daily model's patterns would seem too strong
    beside a monthly reference's.
    """
    if not (reference.time.is_dated and field.time.is_dated):
        return

    reference_step = reference.time.step.days
    model_step = field.time.step.days
    if abs(reference_step - model_step) > _TIME_STEP_TOLERANCE * reference_step:
        raise InputError(
            f"its samples are {model_step:.3g} days apart, and the reference's "
            f"{reference_step:.3g}, so their variances cannot be compared. Take means of the finer "
            "one with resample (--resample). For one value a winter, that is 'QS-DEC' with the "
            "season 'DJF' selected."
        )
