"""Build one HTML page that needs nothing but itself: its style and images are within it."""

import base64
import io
from collections.abc import Mapping
from html import escape
from typing import Any

# By this tag, a page is known to be ours and may be replaced.
GENERATOR_TAG = '<meta name="generator" content="teraeof">'
# The browser is to run no script and to fetch nothing.
_SECURITY_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_IMAGE_DOTS_PER_INCH = 130
_CSS_PIXELS_PER_INCH = 96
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


def embed_figure(figure: Any, description: str) -> str:
    """Return an HTML image that holds a Matplotlib figure as a PNG, and close the figure."""
    from matplotlib import pyplot

    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=_IMAGE_DOTS_PER_INCH)
    pyplot.close(figure)

    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    width = round(_CSS_PIXELS_PER_INCH * figure.get_figwidth())
    return f'<img alt="{escape(description)}" width="{width}" src="{source}">'


def build_page(title: str, opening: str, sections: Mapping[str, str]) -> str:
    """Return a whole page: the opening, and then each section under its heading.

    ``opening`` and the sections' contents are HTML already. The title and the headings are text.
    """
    body = "".join(f"<h2>{escape(heading)}</h2>\n{html}\n" for heading, html in sections.items())
    return (
        "<!doctype html>\n"
        f'<html lang="en"><head><meta charset="utf-8">{GENERATOR_TAG}\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_SECURITY_POLICY}">\n'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body>{opening}\n{body}</body></html>\n"
    )
