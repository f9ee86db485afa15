"""A result as a few facts and a table of modes, for the terminal, notebooks and reports."""

import warnings
from html import escape
from typing import Any

import numpy as np

from teraeof.errors import InputError
from teraeof.markup import html_facts

_TITLES = {
    "eof": "EOFs",
    "gappy": "Gappy EOFs",
    "extended": "Extended EOFs",
    "hilbert": "Hilbert EOFs",
    "rotated": "Rotated EOFs",
    "mca": "Maximum covariance analysis",
    "cca": "Canonical correlation analysis",
}
_COLUMNS = {
    "eigenvalues": ("eigenvalue", "{:.7g}"),
    "singular_values": ("singular value", "{:.7g}"),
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
_SHRUNK = (
    "Shrinkage takes from each mode what the observations do not support, so weak modes' "
    "variances err low. The residual is a mode's change in the last sweep."
)

Columns = tuple[dict[str, list[Any]], list[str]]


def title(result: Any) -> str:
    record = result._record
    fields = [" + ".join(one.parts) for one in record.sides.values() or [record]]
    return f"{_TITLES[record.analysis]} of {' and '.join(fields)}"


def _listed(lags: list[int]) -> str:
    return ", ".join(map(str, lags if len(lags) < 6 else [*lags[:2], "…", lags[-1]]))


def facts(result: Any) -> dict[str, str]:
    record, found = result._record, {}
    for side, one in record.sides.items() or [("data", record)]:
        details = one.details
        found[side] = (
            f"{details['n']:,} samples × {details['cells']:,} cells, {one.source['period']}"
        )
        steps = [f"weights: {details['weighting']}", f"anomaly: {details['terms']['anomaly']}"]
        steps += [name for name in ("detrend", "standardize") if one.options.get(name)]
        steps += [f"lags: {_listed(one.options['lags'])}"] if "lags" in one.options else []
        found["prepared" if side == "data" else f"{side} prepared"] = ", ".join(steps)
    verdict = "converged" if result.converged else "NOT CONVERGED"
    found["solver"] = (
        f"{record.details['solver']}, {verdict} after {result.passes} passes "
        f"({result.reads} read{'s' * (result.reads != 1)} of the data)"
    )
    return found


def columns(result: Any, verdicts: bool, red_noise: bool = False) -> Columns:
    """The values for each mode by name, and remarks on them."""
    tables, remarks = [result._record.root], []
    if verdicts and result._record.analysis in ("eof", "gappy", "extended", "hilbert"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the same words come back as remarks
            tables.append(result.north())
            try:
                tables.append(
                    result.significance(
                        red_noise=red_noise or result._record.options.get("red_noise", False)
                    )
                )
                remarks.append(tables[-1].attrs["verdict"])
            except InputError as reason:
                remarks.append(str(reason))
        if not tables[1]["separated"].all():
            remarks.append(
                "ModeChoice that are not separated may be mixtures: read them as a group."
            )
    if result._record.details.get("shrunk"):
        remarks.append(_SHRUNK)
    values = {
        name: t[name].values.tolist()
        for name in (*_COLUMNS, "critical_value")
        for t in tables
        if name in t
    }
    return {"mode": tables[0]["mode"].values.tolist()} | values, remarks


def _shown(name: str, value: Any, form: str | None) -> str:
    if name == "p_value" and value < 0.001:
        return "<0.001"
    return ("no", "yes")[value] if form is None else form.format(value)


def _table(values: dict[str, list[Any]], remarks: list[str]) -> tuple[list[list[str]], list[str]]:
    cells = [["mode", *map(str, values["mode"])]]
    for name, (heading, form) in _COLUMNS.items():
        if name in values:
            cells.append([heading, *(_shown(name, v, form) for v in values[name])])
    rows = np.array(cells).T.tolist()
    if len(rows) > _SHOWN + 1:
        remarks = [f"… and {len(rows) - _SHOWN - 1} more modes.", *remarks]
    return rows[: _SHOWN + 1], remarks


def as_text(result: Any, judged: Columns | None = None) -> str:
    rows, remarks = _table(*(judged or columns(result, False)))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    known = facts(result)
    lines = [title(result), *(f"  {k:<{max(map(len, known))}}  {v}" for k, v in known.items()), ""]
    lines += ["  " + "  ".join(map(str.rjust, row, widths)) for row in rows]
    return "\n".join(lines + [""] * bool(remarks) + remarks)


def as_html(result: Any, verdicts: bool = False) -> str:
    (heading, *rows), remarks = _table(*columns(result, verdicts))
    table = "<tr>" + "".join(f"<th>{escape(text)}</th>" for text in heading) + "</tr>"
    table += "".join(
        f"<tr>{''.join(f'<td>{escape(text)}</td>' for text in row)}</tr>" for row in rows
    )
    return (
        f"<div><h3>{escape(title(result))}</h3>{html_facts(facts(result))}"
        f'<table class="modes">{table}</table>'
        f"{''.join(f'<p>{escape(remark)}</p>' for remark in remarks)}</div>"
    )
