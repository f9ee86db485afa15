"""A result as one HTML page."""

from typing import Any

from teraeof.errors import InputError
from teraeof.markup import html_facts
from teraeof.plots import page
from teraeof.results.base import Result, figure_kinds, judged_summary, record_of

_HEADINGS = {
    "modes": "Patterns and series",
    "spectrum": "Spectrum",
    "convergence": "Convergence",
    "validation": "Cross-validation",
    "fill": "Observed and filled",
}


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_in_words(item)}" for key, item in value.items())
    return ", ".join(map(_in_words, value)) if isinstance(value, list) else str(value)


def html_report(result: Result) -> str:
    record, sections = record_of(result), {}
    for kind in figure_kinds(result):
        if kind == "patterns" or (kind == "convergence" and len(record.run.history) < 2):
            continue
        heading, count = _HEADINGS.get(kind, kind.capitalize()), min(6, record.root.sizes["mode"])
        try:
            sections[heading] = page.image(result.plot(kind, modes=count), heading)
        except InputError as reason:  # the data are out of reach; the rest needs none
            sections[heading] = html_facts({"not shown": reason})
    for side, one in {"": record, **record.sides}.items():
        given = {k: _in_words(v) for k, v in one.options.items() if v not in (None, [], {})}
        sections[f"{side} options".strip().capitalize()] = html_facts(given)
        if one.parts:
            listed: dict[str, Any] = {key: _in_words(value) for key, value in one.source.items()}
            listed["digest of the coordinates"] = listed.pop("coordinates")
            for name, variable in one.about.variables.items():
                listed |= {f"{name}: {key}": value for key, value in variable.attrs.items()}
            sections[f"{side} source".strip().capitalize()] = html_facts(listed)
    sections["Software"] = html_facts(record.versions)
    summary = judged_summary(result)
    return page.page(summary.title, summary.as_html(), sections)
