"""Text as HTML."""

from collections.abc import Mapping
from html import escape


def html_facts(known: Mapping[str, object]) -> str:
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    rows = (cell("th", escape(name)) + cell("td", escape(str(v))) for name, v in known.items())
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"
