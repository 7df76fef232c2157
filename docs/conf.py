from tmwidgets import __version__

project, release = "tmwidgets", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
myst_heading_anchors = 3
autodoc_typehints = "none"
default_role = "py:obj"
napoleon_use_ivar = True
