"""The command ``compare``, which scores models' modes against those of a stored reference.

Each model is scored on two *bases*, "own" and "common", which ``_LEGEND`` explains. A job's *stamp*
is the attribute by which a later run sees that the outputs are up to date.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import teraeof as te
from teraeof.cli import outputs, pictures, stamps
from teraeof.cli.arguments import options_without_weights, parse_stored_modes
from teraeof.cli.cluster import on_cluster_if_requested
from teraeof.cli.console import Console
from teraeof.cli.settings import Settings
from teraeof.errors import InputError
from teraeof.methods.comparison import inputs
from teraeof.methods.comparison.scoring import score_models
from teraeof.results.record import Record
from teraeof.sources.field import Field
from teraeof.storage import pc_tables

ScoreRow = dict[str, Any]  # the labels and scores of one model, basis and mode


class _ScoreColumn(NamedTuple):
    """How the printed table shows one score."""

    score: str
    heading: str
    number_format: str


_LABEL_DIMS = ("model", "basis", "mode")
_PRINTED_SCORES = (
    _ScoreColumn("matched_mode", "matched", ".0f"),
    _ScoreColumn("pattern_correlation", "correlation", ".3f"),
    _ScoreColumn("rms_difference", "RMS difference", ".3g"),
    _ScoreColumn("amplitude_ratio", "amplitude", ".2f"),
    _ScoreColumn("variance_fraction", "variance", ".1%"),
    _ScoreColumn("reference_variance_fraction", "in reference", ".1%"),
)
_LEGEND = (
    "own: the model's EOF that matches best. common: its regression on the series of the "
    "reference's pattern.\nAmplitudes are the model's over the reference's."
)


def compare(name: str, settings: Settings, console: Console) -> None:
    """Score each model, print the scores, and write them and a Taylor diagram if asked."""
    reference = _load_reference(settings)
    figure_mode = settings.figure_mode or 1
    n_modes = reference.root.sizes["mode"]  # ``root`` is the dataset of its values by mode
    if figure_mode > n_modes:
        raise InputError(f"--figure-mode is {figure_mode}, and only {n_modes} modes are scored.")
    fields = _open_models(reference, settings)

    stamp = stamps.job_stamp(name, settings, list(fields.values()))
    if stamps.is_up_to_date(settings, stamp):
        stamps.report_up_to_date(settings, console)
        return

    with outputs.reserve(settings, console), on_cluster_if_requested(settings, console):
        scores = score_models(reference, fields)
        rows = _as_rows(scores)
        if settings.out and outputs.is_table(settings, settings.out):
            pc_tables.write_rows(_format_for_csv(rows), settings.out, settings.overwrite)
        elif settings.out:
            outputs.write_dataset(scores, settings.out, settings, title="comparison", stamp=stamp)
        if settings.figure:
            pictures.write_figure(te.taylor_diagram(scores, figure_mode), settings.figure)

    text = f"{_format_for_terminal(rows)}\n\n{_LEGEND}"
    written_paths = outputs.printable_paths(settings)
    if written_paths:
        text += f"\n\nWrote {', '.join(written_paths.values())}."
    console.print_result(text, {"status": "done", "scores": rows, **written_paths})


def _load_reference(settings: Settings) -> Record:
    """Return the reference's modes to score, with the options that will prepare the models."""
    storage_options = settings.storage_for_output(settings.reference)
    result = te.load(settings.reference, storage_options=storage_options)
    return inputs.prepare_reference(
        result,
        n_modes=parse_stored_modes(settings),
        resample=settings.provided.get("resample"),
        anomaly=settings.provided.get("anomaly"),
    )


def _open_models(reference: Record, settings: Settings) -> dict[str, Field]:
    """Open each model's data to match the reference, and return them by the model's name."""
    fields = {}
    for model, source in inputs.name_models(settings.models).items():
        options = options_without_weights(settings, str(source))
        fields[model] = inputs.open_model(reference, model, source, options, settings.regrid)
    return fields


def _as_rows(scores: xr.Dataset) -> list[ScoreRow]:
    """Return a row for each model, basis and mode. Scores over other dimensions are left out."""
    other_dims = [dim for dim in scores.dims if dim not in _LABEL_DIMS]
    table = scores.drop_dims(other_dims).to_dataframe(_LABEL_DIMS).reset_index()
    return table.to_dict("records")  # type: ignore[return-value]


def _format_for_csv(rows: list[ScoreRow]) -> list[list[str]]:
    """Return a header, and each row's values as text."""
    header = list(rows[0])
    table = [header]
    for row in rows:
        table.append([_format_csv_value(value) for value in row.values()])
    return table


def _format_csv_value(value: Any) -> str:
    """Return a label, or a number with all its digits, as text. NaN gives an empty text."""
    if isinstance(value, str):
        return pc_tables.as_text(value)
    return "" if np.isnan(value) else repr(value)


def _format_for_terminal(rows: list[ScoreRow]) -> str:
    """Return the main scores as a table of right-aligned columns."""
    columns = []
    for dim in _LABEL_DIMS:
        labels = [str(row[dim]) for row in rows]
        columns.append(_align_right([dim, *labels]))
    for column in _PRINTED_SCORES:
        numbers = [format(row[column.score], column.number_format) for row in rows]
        columns.append(_align_right([column.heading, *numbers]))

    lines = ["  ".join(texts) for texts in zip(*columns, strict=True)]
    return "\n".join(lines)


def _align_right(texts: list[str]) -> list[str]:
    """Pad texts on the left to the width of the longest."""
    width = max(len(text) for text in texts)
    return [text.rjust(width) for text in texts]
