"""Sphinx's settings for the manual. Build it with `python run.py docs`."""

import re

from sphinx.application import Sphinx

import mqjax

project = "mqjax"
author = "The mqjax authors"
copyright = author
release = mqjax.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_site"]
html_theme = "furo"
html_title = f"mqjax {release}"
myst_heading_anchors = 3
myst_enable_extensions = ["deflist"]

default_role = "literal"  # docstrings put code in single backticks, as Markdown does
autodoc_typehints = "none"  # the docstrings give shapes, which say more
autodoc_member_order = "bysource"
napoleon_use_ivar = True


def _escape_bars(app: Sphinx, what: str, name: str, item: object, options: object, lines: list[str]) -> None:
    """|x| is an absolute value in a docstring, and would be a substitution in reStructuredText."""
    for number, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[number] = re.sub(r"(?<![\w`|\\])\|(?=\S)", r"\\|", line)


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _escape_bars)
