"""Sphinx's settings. The pages are Markdown, and the reference comes from the docstrings."""

import gb3quantile

project, release = "gb3quantile", gb3quantile.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"  # the docstrings give the types
numpydoc_show_class_members = False
html_title = f"{project} {release}"


def without_private_arguments(app, what, name, obj, options, signature, returns):
    """A report is never made by hand, so its constructor's arguments are not shown."""
    return ("", None) if name == "gb3quantile.Report" else None


def setup(app):
    app.connect("autodoc-process-signature", without_private_arguments, priority=100)
