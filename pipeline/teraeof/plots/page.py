"""One HTML page that needs nothing but itself."""

import base64
import io
from collections.abc import Mapping
from html import escape
from typing import Any

MARK = '<meta name="generator" content="teraeof">'
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 68rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ddd }
h3:first-child { font-size: 1.6rem; margin: 0 }
table { border-collapse: collapse; margin: 1rem 0 }
th, td { padding: .15rem 1rem .15rem 0; text-align: right; vertical-align: top }
th { white-space: nowrap }
.modes { font-variant-numeric: tabular-nums }
.modes th { border-bottom: 1px solid #999 }
img { max-width: 100% }
"""


def image(figure: Any, description: str) -> str:
    from matplotlib import pyplot

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    pyplot.close(figure)
    data, width = base64.b64encode(buffer.getvalue()).decode(), round(96 * figure.get_figwidth())
    return f'<img alt="{escape(description)}" width="{width}" src="data:image/png;base64,{data}">'


def page(title: str, opening: str, sections: Mapping[str, str]) -> str:
    """``opening`` and the sections' contents are HTML already; the rest is text."""
    body = "".join(f"<h2>{escape(heading)}</h2>\n{html}\n" for heading, html in sections.items())
    return (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">{MARK}\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
        "style-src 'unsafe-inline'\">\n"
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body>{opening}\n{body}</body></html>\n"
    )
