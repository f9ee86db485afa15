"""The command that scores models against a reference."""

from typing import Any

import numpy as np
import xarray as xr

import teraeof as te
from teraeof.cli import outputs, pictures
from teraeof.cli.arguments import count_asked, data_options, on_cluster
from teraeof.cli.console import Console
from teraeof.cli.flags import Settings
from teraeof.errors import InputError
from teraeof.methods.comparison import models
from teraeof.sources import locations
from teraeof.storage import pc_tables

_LABELS = ("model", "basis", "mode")
_SHOWN = {
    "matched_mode": ("matched", "{:.0f}"),
    "pattern_correlation": ("correlation", "{:.3f}"),
    "rms_difference": ("RMS difference", "{:.3g}"),
    "amplitude_ratio": ("amplitude", "{:.2f}"),
    "variance_fraction": ("variance", "{:.1%}"),
    "reference_variance_fraction": ("in reference", "{:.1%}"),
}
_LEGEND = (
    "own: the model's EOF that matches best. common: its regression on the series of the "
    "reference's pattern.\nAmplitudes are the model's over the reference's."
)
Row = dict[str, Any]


def compare(name: str, settings: Settings, console: Console) -> None:
    stored = te.load(settings.reference, storage_options=settings.to_write(settings.reference))
    record = models.reference_of(stored, count_asked(settings))
    record = models.for_models(record, *map(settings.given.get, ("resample", "anomaly")))
    if (mode := settings.figure_mode or 1) > (count := record.root.sizes["mode"]):
        raise InputError(f"--figure-mode is {mode}, and only {count} modes are scored.")
    fields = {
        model: models.model_field(
            record, model, source, data_options(settings, str(source)), settings.regrid
        )
        for model, source in models.by_name(settings.models).items()
    }
    stamp = outputs.job_stamp(name, settings, list(fields.values()))
    if outputs.says_current(settings, stamp, console):
        return
    with outputs.reserved(settings), on_cluster(settings, console):
        rows = _rows(scores := models.scores(record, fields))
        if settings.out and outputs.is_table(settings, settings.out):
            pc_tables.write_rows(_as_csv(rows), settings.out, settings.overwrite)
        elif settings.out:
            outputs.write(scores, "comparison", settings.out, settings, stamp)
        if settings.figure:
            pictures.write(te.taylor_diagram(scores, mode), settings.figure)
    written = {key: locations.redact(path) for key, path in outputs.written(settings).items()}
    ending = f"\n\nWrote {', '.join(written.values())}." * bool(written)
    console.result(_as_text(rows) + ending, {"status": "done", "scores": rows, **written})


def _rows(scores: xr.Dataset) -> list[Row]:
    """A row for each model, basis and mode."""
    flat = scores.drop_dims([dim for dim in scores.dims if dim not in _LABELS])
    return flat.to_dataframe(_LABELS).reset_index().to_dict("records")  # type: ignore[return-value]


def _as_csv(rows: list[Row]) -> list[list[str]]:
    def cell(value: Any) -> str:
        if isinstance(value, str):
            return pc_tables.as_text(value)
        return "" if np.isnan(value) else repr(value)

    return [list(rows[0]), *([cell(value) for value in row.values()] for row in rows)]


def _as_text(rows: list[Row]) -> str:
    columns = [[label, *(str(row[label]) for row in rows)] for label in _LABELS]
    for key, (heading, form) in _SHOWN.items():
        columns.append([heading, *(form.format(row[key]) for row in rows)])
    padded = [[text.rjust(max(map(len, column))) for text in column] for column in columns]
    return "\n".join("  ".join(line) for line in zip(*padded, strict=True)) + f"\n\n{_LEGEND}"
