"""The manual as a site. From the project's root: sphinx-build -W -j 2 docs build/site"""

import sys
from pathlib import Path

import teraeof

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project, release = "teraeof", teraeof.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "runnable_pages",
    "picture_cards",
    "gallery_notebooks",
]
exclude_patterns = ["_site", "**/.ipynb_checkpoints"]
templates_path = ["_site/templates"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: curled quotes would spoil the docstrings' values

nb_custom_formats = {".md": "runnable_pages.as_notebook"}
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_execution_timeout = 600
nb_merge_streams = True

autodoc_typehints = "none"  # the docstrings give them in words
autodoc_member_order = "groupwise"
napoleon_use_ivar = True

html_theme, html_title = "furo", "teraeof"
html_static_path, html_css_files = ["_site/static"], ["manual.css"]
html_show_copyright = html_copy_source = False
copybutton_selector = "div:not(.output) > div.highlight pre"
