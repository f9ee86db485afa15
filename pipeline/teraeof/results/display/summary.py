"""A result as a few facts and a table of modes, for the terminal, notebooks and reports."""

from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import xarray as xr

from teraeof.markup import html_facts
from teraeof.options import REDUCTIONS
from teraeof.results.record import Record
from teraeof.sources.reading import by_variable

_COLUMNS = {
    "eigenvalues": ("eigenvalue", "{:.7g}"),
    "singular_values": ("singular value", "{:.7g}"),
    "periods": ("period", "{:.4g}"),
    "damping_times": ("damping time", "{:.4g}"),
    "low_frequency_ratio": ("low-frequency share", "{:.1%}"),
    "decorrelation_times": ("decorrelation time", "{:.4g}"),
    "variance_fraction": ("variance", "{:.4%}"),
    "squared_covariance_fraction": ("squared covariance", "{:.2%}"),
    "correlations": ("correlation", "{:.3f}"),
    "residuals": ("residual", "{:.1e}"),
    "error": ("North ±", "{:.3g}"),
    "separated": ("separated", None),
    "p_value": ("p", "{:.3f}"),
    "significant": ("significant", None),
}
_SHOWN = 30
_COARSE = "The residuals are estimates, from a sample. To verify the modes, fit again with "


@dataclass(frozen=True)
class Summary:
    """What a result says of itself."""

    title: str
    facts: dict[str, str]
    tables: list[xr.Dataset]  # whose variables over "mode" may become columns
    remarks: list[str]

    @property
    def columns(self) -> dict[str, list[Any]]:
        names = (*_COLUMNS, "critical_value")
        values = {name: t[name].values.tolist() for name in names for t in self.tables if name in t}
        return {"mode": self.tables[0]["mode"].values.tolist()} | values

    def _table(self) -> tuple[list[list[str]], list[str]]:
        values, remarks = self.columns, self.remarks
        cells = [["mode", *map(str, values["mode"])]]
        for name, (heading, form) in _COLUMNS.items():
            if name in values:
                cells.append([heading, *(_shown(name, v, form) for v in values[name])])
        rows = np.array(cells).T.tolist()
        if len(rows) > _SHOWN + 1:
            remarks = [f"… and {len(rows) - _SHOWN - 1} more modes.", *remarks]
        return rows[: _SHOWN + 1], remarks

    def as_text(self) -> str:
        rows, remarks = self._table()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        known = self.facts
        lines = [self.title, *(f"  {k:<{max(map(len, known))}}  {v}" for k, v in known.items()), ""]
        lines += ["  " + "  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join(lines + [""] * bool(remarks) + remarks)

    def as_html(self) -> str:
        (heading, *rows), remarks = self._table()
        table = "<tr>" + "".join(f"<th>{escape(text)}</th>" for text in heading) + "</tr>"
        cells = ("".join(f"<td>{escape(text)}</td>" for text in row) for row in rows)
        table += "".join(f"<tr>{row}</tr>" for row in cells)
        opening = f"<h3>{escape(self.title)}</h3>{html_facts(self.facts)}"
        notes = "".join(f"<p>{escape(remark)}</p>" for remark in remarks)
        return f'<div>{opening}<table class="modes">{table}</table>{notes}</div>'


def _shown(name: str, value: Any, form: str | None) -> str:
    if name == "p_value" and value < 0.001:
        return "<0.001"
    return ("no", "yes")[value] if form is None else form.format(value)


def _listed(value: Any) -> str:
    if isinstance(value, dict):
        value = [f"{key} × {item}" for key, item in value.items()]
    return " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def summarise(record: Record, title: str) -> Summary:
    fields, facts, run = record.sides or {"data": record}, {}, record.run
    for side, one in fields.items():
        about = one.about
        facts[side] = f"{about.n:,} samples × {about.cells:,} cells, {one.origin.period}"
        each = {name: one.reading for name, one in about.variables.items() if one.reading}
        facts |= {f"{side} {k}".removeprefix("data "): v for k, v in by_variable(each).items()}
        if reductions := [
            f"{k}: {_listed(v)}" for k in REDUCTIONS if (v := getattr(one.chosen, k))
        ]:
            facts["reduced" if side == "data" else f"{side} reduced"] = ", ".join(reductions)
        steps = [f"weights: {about.weighting}", f"anomaly: {about.terms.anomaly}"]
        steps += [
            name for name in ("diurnal", "detrend", "standardize") if getattr(one.chosen, name)
        ]
        steps += [f"by {about.terms.by}"] * bool(about.terms.by)
        facts["prepared" if side == "data" else f"{side} prepared"] = ", ".join(steps)
    verdict = "converged" if record.converged else "NOT CONVERGED"
    remarks = []
    if record.is_coarse:
        verdict = "not verified,"
        remedy = "this result as the start." if record.analysis == "eof" else "the Krylov solver."
        remarks.append(_COARSE + remedy)
    reads = f"{run.reads} read{'s' * (run.reads != 1)} of the data"
    passes = "1 pass" if run.passes == 1 else f"{run.passes} passes"
    facts["solver"] = f"{run.solver}, {verdict} after {passes} ({reads})"
    names = " and ".join(" + ".join(one.parts) for one in fields.values())
    return Summary(f"{title} of {names}", facts, [record.root], remarks)
