"""How Sphinx builds the manual. The site needs no server and no network, even to search."""

import dr_engine

project = "dr-engine"
release = dr_engine.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]

myst_heading_anchors = 3
smartquotes = False  # they would turn a flag's two hyphens into a dash
default_role = "literal"  # what backticks mean in a docstring
highlight_language = "text"

# Each keyword's type is in its description. In a signature of eighty keywords it would only be noise.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_param = napoleon_use_rtype = False

html_theme = "furo"
html_title = f"dr-engine {release}"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["static"], ["manual.css"]
