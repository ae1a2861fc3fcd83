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

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_sourcelink = False
html_sidebars = {"**": []}
html_theme_options = {"header_links_before_dropdown": 4, "navigation_with_keys": False}
