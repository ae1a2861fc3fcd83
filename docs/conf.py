"""Sphinx settings. Nothing here needs a network, to build or to read."""

import sparsehomog

project = "sparsehomog"
author = "the sparsehomog developers"
copyright = f"2026, {author}"
release = sparsehomog.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "sphinx-mathjax-offline"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
# The two ways of writing formulas that a repository's web page renders too.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False

toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_sourcelink = False
