"""HTML that plans, summaries and reports share."""

from collections.abc import Mapping
from html import escape


def html_table_of_facts(facts: Mapping[str, object]) -> str:
    """Return an HTML table with a row for each name and its value. Both are escaped."""
    rows = []
    for name, value in facts.items():
        name_cell = f'<th style="text-align:left">{escape(name)}</th>'
        value_cell = f'<td style="text-align:left">{escape(str(value))}</td>'
        rows.append(f"<tr>{name_cell}{value_cell}</tr>")
    return f"<table>{''.join(rows)}</table>"
