"""A result as one HTML page: its summary, figures, options, source and software.

The result's *record* holds what is shown. ``record.root`` is the dataset of its arrays by mode, and
``record.parts`` has a dataset of maps for each variable.
"""

from typing import Any

from teraeof.errors import InputError
from teraeof.markup import html_table_of_facts
from teraeof.plots import page
from teraeof.results.base import Result, figure_kinds, record_of, summary_with_tests
from teraeof.results.record import Record

_FIGURE_HEADINGS = {
    "modes": "Patterns and series",
    "spectrum": "Spectrum",
    "convergence": "Convergence",
    "validation": "Cross-validation",
    "fill": "Observed and filled",
}
_MAX_MODES_DRAWN = 6


def html_report(result: Result) -> str:
    """Return the text of an HTML page that describes a result."""
    record = record_of(result)
    sections = _figure_sections(result)

    # A coupled result has a record for each of its two fields too, named "left" and "right".
    for side, side_record in {"": record, **record.sides}.items():
        sections[_heading(side, "options")] = html_table_of_facts(_option_facts(side_record))
        if side_record.parts:  # a coupled result's own record has no variables, and so no source
            sections[_heading(side, "source")] = html_table_of_facts(_source_facts(side_record))
    sections["Software"] = html_table_of_facts(record.versions)

    summary = summary_with_tests(result)
    return page.build_page(summary.title, summary.as_html(), sections)


def _figure_sections(result: Result) -> dict[str, str]:
    """Return the HTML of each figure that is worth showing, by its heading."""
    record = record_of(result)
    n_modes = min(_MAX_MODES_DRAWN, record.root.sizes["mode"])
    n_solver_steps = len(record.run_details.history)

    sections = {}
    for kind in figure_kinds(result):
        if kind == "patterns":  # the figure "modes" shows them already
            continue
        if kind == "convergence" and n_solver_steps < 2:
            continue

        heading = _FIGURE_HEADINGS.get(kind, kind.capitalize())
        try:
            sections[heading] = page.embed_figure(result.plot(kind, modes=n_modes), heading)
        except InputError as reason:  # the figure needs the fitted data, which cannot be reopened
            sections[heading] = html_table_of_facts({"not shown": reason})
    return sections


def _heading(side: str, subject: str) -> str:
    """Return a heading such as "Left options", or "Options" if ``side`` is empty."""
    return f"{side} {subject}".strip().capitalize()


def _option_facts(record: Record) -> dict[str, str]:
    """Return the options of the fit in words, without those that are empty."""
    return {
        name: _in_words(value)
        for name, value in record.options.items()
        if value not in (None, [], {})
    }


def _source_facts(record: Record) -> dict[str, Any]:
    """Return what is stored about the fitted data, with the attributes of each variable."""
    facts: dict[str, Any] = {key: _in_words(value) for key, value in record.source.items()}
    facts["digest of the coordinates"] = facts.pop("coordinates")
    for name, variable in record.field_details.variables.items():
        for key, value in variable.attrs.items():
            facts[f"{name}: {key}"] = value
    return facts


def _in_words(value: Any) -> str:
    """Return a JSON value as text, without brackets or quotes."""
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_in_words(item)}" for key, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(_in_words, value))
    return str(value)
