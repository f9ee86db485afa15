"""A toctree of the class "cards" shows each page as its first picture, above its title."""

from docutils import nodes
from sphinx import addnodes


def _card(app, here, page):
    """Return a link from the page ``here`` to ``page``, with its first picture and its title."""
    link = nodes.reference(refuri=app.builder.get_relative_uri(here, page), internal=True)
    if picture := app.env.get_doctree(page).next_node(nodes.image):
        link += picture.deepcopy()
    link += nodes.inline(text=app.env.titles[page].astext())
    return nodes.paragraph("", "", link, classes=["card"])


def _show_cards(app, doctree, here):
    """Hide each toctree of that class on a page, and put its cards in its place."""
    for toctree in list(doctree.findall(addnodes.toctree)):
        if "cards" in toctree.parent["classes"]:
            toctree["hidden"] = True
            toctree.parent.extend(_card(app, here, page) for _, page in toctree["entries"])


def setup(app):
    """Register this extension with Sphinx."""
    app.connect("doctree-resolved", _show_cards)
    return {"parallel_read_safe": True}
