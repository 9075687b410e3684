"""Sphinx builds the pages and the reference, and validates the public docstrings."""

from dslsdp.version import __version__

project, release = "dslsdp", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors = 3
autodoc_typehints, autodoc_member_order = "none", "bysource"
numpydoc_show_class_members = False
# Every check, but for those that ask for a longer summary or a "See Also", and GL01, which wants
# the summary on a line after the quotes.
numpydoc_validation_checks = {"all", "ES01", "SA01", "GL01"}
# Users are given these classes and never construct them, so they list attributes, not parameters.
numpydoc_validation_overrides = {
    "PR01": [
        r"^A clustering, as",
        r"^An estimate of",
        r"^How far some",
        r"(returns?|gives) them",
        r"a row for each cluster",
    ]
}
