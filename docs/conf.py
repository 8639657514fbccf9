"""The manual as a site: `sphinx-build -W docs build/site`, with the `docs` extra."""

import logging
import sys
from pathlib import Path

import jaxspc

sys.path.insert(0, str(Path(__file__).parent / "_site"))
# The theme turns on the root logger, and JAX would then list the devices that it lacks.
logging.getLogger("jax").setLevel(logging.WARNING)

project = "jaxspc"
release = jaxspc.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_gallery.gen_gallery",
    "plain_pages",
    "reference_pages",
]
exclude_patterns = ["examples", "generated/gallery/index.rst"]
myst_heading_anchors = 3
smartquotes_action = "D"
default_role = "literal"

add_module_names = False
autodoc_typehints = "none"
maximum_signature_line_length = 400
napoleon_use_param = False
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "generated/gallery",
    "filename_pattern": r"\.py$",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "min_reported_time": float("inf"),
    "show_signature": False,
    "write_computation_times": False,
}

html_theme = "furo"
html_title = f"jaxspc {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
html_theme_options = {"top_of_page_buttons": []}
