"""The gallery's pages are the project's notebooks, which are copied in before each build."""

import shutil
from pathlib import Path


def _copy_notebooks(app, _):
    """Replace the gallery's notebooks and pictures with those in notebooks/."""
    gallery = Path(app.srcdir, "gallery")
    notebooks = Path(app.srcdir).parent / "notebooks"
    for pattern in ("*.ipynb", "*.png"):
        for stale in gallery.glob(pattern):
            stale.unlink()
        for source in notebooks.glob(pattern):
            shutil.copy2(source, gallery)


def setup(app):
    """Register this extension with Sphinx."""
    app.connect("config-inited", _copy_notebooks)
    return {"parallel_read_safe": True}
