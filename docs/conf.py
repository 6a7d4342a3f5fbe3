"""The site: `sphinx-build -W docs site`. With -W, a broken link fails the build."""

import re

from docutils import nodes
from latex2mathml.converter import convert

import npivkit

project, release = "npivkit", npivkit.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_argparse_cli"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # the pages quote code

default_role = "literal"  # docstrings use backticks as Markdown does
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_param = False  # so that arguments may share a description
napoleon_custom_sections = [("Attributes", "params_style")]  # and attributes too
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "npivkit"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False
html_show_search_summary = False  # a browser fetches no excerpts from local files
html_math_renderer = "mathml"


def write_mathml(translator, node):
    """Browsers typeset MathML themselves, so the site needs no script from a network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    # A raised prime is tiny where the reader has no font for mathematics.
    markup = convert(node.astext().replace("'", "\N{PRIME}"), display=display)
    if unknown := re.search(r">(\\\w+)<", markup):
        raise ValueError(f"latex2mathml does not know {unknown[1]}, in {node.astext()}")
    translator.body.append(markup)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
