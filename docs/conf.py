"""The manual as a site. Its source is the repository's root, so that each link also works in a plain clone."""

import qpjax

project, release, author = "qpjax", qpjax.__version__, "The qpjax developers"
html_show_copyright = False
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
html_theme, html_title = "furo", "qpjax"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks hold their output, and the tests run them and the pages' code

default_role = "literal"
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_default_options = {"members": True}
napoleon_use_ivar = True
napoleon_attr_annotations = False  # jaxtyping's shapes are not reStructuredText
