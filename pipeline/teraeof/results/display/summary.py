"""A result as a few facts and a table of modes, for the terminal, notebooks and reports.

All comes from the result's *record*. ``record.root`` is the dataset of its values by mode, such as
the eigenvalues, and ``record.parts`` has an entry for each variable, by name.
"""

from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.cf.time.lead_in_words import describe_lead
from teraeof.markup import html_table_of_facts
from teraeof.options import REDUCTIONS
from teraeof.results.record import Record
from teraeof.sources.description import merge_descriptions


class _ColumnStyle(NamedTuple):
    """How one column of the table of modes is printed."""

    heading: str
    number_format: str | None  # None for a column of yes and no


# Every variable that can be a column, in the order in which they are printed.
_COLUMN_STYLES = {
    "eigenvalues": _ColumnStyle("eigenvalue", "{:.7g}"),
    "singular_values": _ColumnStyle("singular value", "{:.7g}"),
    "periods": _ColumnStyle("period", "{:.4g}"),
    "damping_times": _ColumnStyle("damping time", "{:.4g}"),
    "low_frequency_ratio": _ColumnStyle("low-frequency share", "{:.1%}"),
    "decorrelation_times": _ColumnStyle("decorrelation time", "{:.4g}"),
    "variance_fraction": _ColumnStyle("variance", "{:.4%}"),
    "squared_covariance_fraction": _ColumnStyle("squared covariance", "{:.2%}"),
    "correlations": _ColumnStyle("correlation", "{:.3f}"),
    "residuals": _ColumnStyle("residual", "{:.1e}"),
    "error": _ColumnStyle("North ±", "{:.3g}"),
    "separated": _ColumnStyle("separated", None),
    "p_value": _ColumnStyle("p", "{:.3f}"),
    "significant": _ColumnStyle("significant", None),
}
_MAX_MODES_SHOWN = 30


@dataclass(frozen=True)
class Summary:
    """What printing a result shows. Result types add to the facts, tables and remarks in place."""

    title: str
    facts: dict[str, str]  # shown above the table
    tables: list[xr.Dataset]  # whose variables over "mode" may become columns
    remarks: list[str]  # shown below it

    @property
    def columns(self) -> dict[str, list[Any]]:
        """The values for each mode, by name. "critical_value" is for figures, and not printed."""
        columns = {"mode": self.tables[0]["mode"].values.tolist()}
        for name in (*_COLUMN_STYLES, "critical_value"):
            for table in self.tables:
                if name in table:
                    columns[name] = table[name].values.tolist()
        return columns

    def as_text(self) -> str:
        """Return the summary as aligned plain text."""
        lines = [self.title]
        name_width = max(map(len, self.facts), default=0)
        for name, fact in self.facts.items():
            lines.append(f"  {name:<{name_width}}  {fact}")
        lines.append("")

        rows, remarks = self._rows_and_remarks()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            padded = [text.rjust(width) for text, width in zip(row, widths, strict=True)]
            lines.append("  " + "  ".join(padded))

        if remarks:
            lines += ["", *remarks]
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the summary as a fragment of HTML."""
        rows, remarks = self._rows_and_remarks()
        table = _html_row(rows[0], tag="th")
        for row in rows[1:]:
            table += _html_row(row, tag="td")

        opening = f"<h3>{escape(self.title)}</h3>{html_table_of_facts(self.facts)}"
        closing = "".join(f"<p>{escape(remark)}</p>" for remark in remarks)
        return f'<div>{opening}<table class="modes">{table}</table>{closing}</div>'

    def _rows_and_remarks(self) -> tuple[list[list[str]], list[str]]:
        """Return the table as rows of text, headings first, and the remarks that follow it.

        A long table is cut short, and the first remark then says so.
        """
        values = self.columns
        text_columns = [["mode", *map(str, values["mode"])]]
        for name, style in _COLUMN_STYLES.items():
            if name in values:
                entries = [_format_entry(name, value) for value in values[name]]
                text_columns.append([style.heading, *entries])
        headings, *mode_rows = np.array(text_columns).T.tolist()

        remarks = self.remarks
        n_hidden = len(mode_rows) - _MAX_MODES_SHOWN
        if n_hidden > 0:
            remarks = [f"… and {n_hidden} more modes.", *remarks]
        return [headings, *mode_rows[:_MAX_MODES_SHOWN]], remarks


def _html_row(entries: list[str], tag: str) -> str:
    """Return one row of an HTML table, with each entry within ``tag``."""
    return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in entries) + "</tr>"


def _format_entry(column: str, value: Any) -> str:
    """Return one value of the table as text."""
    if column == "p_value" and value < 0.001:
        return "<0.001"
    number_format = _COLUMN_STYLES[column].number_format
    if number_format is None:
        return "yes" if value else "no"
    return number_format.format(value)


def summarise(record: Record, title: str) -> Summary:
    """Return the summary of a record: its data, their preparation, the solver and the modes."""
    # A coupled result describes its two fields, "left" and "right". Any other has one.
    fields = record.sides or {"data": record}
    facts: dict[str, str] = {}
    for label, field_record in fields.items():
        facts |= _field_facts(label, field_record)
    if record.sides:
        left, right = (side.time.by_lead_and_start for side in record.sides.values())
        facts["lead"] = describe_lead(left, right, ("left", "right"), record.options.get("lag", 0))
    facts["solver"] = _describe_run(record)

    remarks = []
    # solver="coarse" takes rough modes from a low-resolution copy of the data, without iterating.
    if record.is_coarse:
        remedy = "this result as the start" if record.analysis == "eof" else "the Krylov solver"
        remarks.append(
            "The residuals are estimates, from a few random probe vectors. "
            f"To verify the modes, fit again with {remedy}."
        )

    names = " and ".join(" + ".join(field_record.parts) for field_record in fields.values())
    return Summary(f"{title} of {names}", facts, [record.root], remarks)


def _field_facts(label: str, record: Record) -> dict[str, str]:
    """Return one field's size and period, and how it was read, reduced and prepared.

    ``label`` is "left" or "right" for a field of a coupled result, and otherwise "data".
    """
    details = record.field_details  # the stored facts of the fitted data
    prefix = "" if label == "data" else f"{label} "
    facts = {
        label: f"{details.n:,} samples × {details.cells:,} cells, {record.source_details.period}"
    }

    # A variable's reading has a line of text on each subject, such as "time axis" and "grid".
    # Merging gives one line on each subject, which names the variables only where they differ.
    readings = {
        name: variable.reading for name, variable in details.variables.items() if variable.reading
    }
    for subject, fact in merge_descriptions(readings).items():
        facts[prefix + subject] = fact

    reductions = []
    for option in REDUCTIONS:  # the options for means and filters, such as resample and coarsen
        value = getattr(record.fit_options, option)
        if value:
            reductions.append(f"{option}: {_format_option(value)}")
    if reductions:
        facts[prefix + "reduced"] = ", ".join(reductions)

    preparations = [f"weights: {details.weighting}", f"anomaly: {details.terms.anomaly}"]
    for option in ("diurnal", "detrend", "standardize"):
        if getattr(record.fit_options, option):
            preparations.append(option)
    baseline_by = details.terms.by  # such as "model", if each model had its own mean removed
    if baseline_by:
        preparations.append(f"by {baseline_by}")
    facts[prefix + "prepared"] = ", ".join(preparations)
    return facts


def _format_option(value: Any) -> str:
    """Return a reduction's setting as text, such as "lat × 2 lon × 2" for coarsening."""
    if isinstance(value, dict):
        return " ".join(f"{dim} × {factor}" for dim, factor in value.items())
    if isinstance(value, list | tuple):
        return " ".join(map(str, value))
    return str(value)


def _describe_run(record: Record) -> str:
    """Return a line such as "krylov, converged after 5 passes (1 read of the data)"."""
    if record.is_coarse:
        verdict = "not verified,"
    elif record.converged:
        verdict = "converged"
    else:
        verdict = "NOT CONVERGED"

    run = record.run_details
    passes = "1 pass" if run.passes == 1 else f"{run.passes} passes"
    reads = "1 read" if run.reads == 1 else f"{run.reads} reads"
    return f"{run.solver}, {verdict} after {passes} ({reads} of the data)"
