"""Build the manual with: sphinx-build -W docs OUT"""

import shutil
from pathlib import Path

import treecorr_pp

project, release, copyright = "treecorr_pp", treecorr_pp.__version__, "the treecorr_pp authors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["**/.ipynb_checkpoints"]
html_theme, html_title = "furo", "treecorr_pp"
html_static_path, html_css_files = ["_static"], ["wide.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The notebooks are stored with their outputs, and the tests run them.

default_role = "py:obj"
autodoc_default_options = {"members": True, "member-order": "groupwise"}
autodoc_typehints = "none"  # The docstrings give the types.
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = napoleon_use_rtype = False  # Parameters that are described together stay together.
toc_object_entries_show_parents = "hide"


def copy_notebooks(app):
    """Sphinx reads only this folder, so it gets a copy of the notebooks, with their links made to fit."""
    docs = Path(__file__).parent
    shutil.rmtree(docs / "notebooks", ignore_errors=True)
    (docs / "notebooks").mkdir()
    for path in (docs.parent / "notebooks").glob("*.ipynb"):
        (docs / "notebooks" / path.name).write_bytes(path.read_bytes().replace(b"](../docs/", b"](../"))


def link_to_the_copies(app, docname, source):
    source[0] = source[0].replace("](../notebooks/", "](notebooks/")


def setup(app):
    app.connect("builder-inited", copy_notebooks)
    app.connect("source-read", link_to_the_copies)
