"""Sphinx settings. Build with: sphinx-build -W docs docs/_build

MyST-NB runs the Python blocks of each page, and Sphinx-Gallery runs the examples. So every output
and picture in the manual comes from the code beside it.
"""

import shutil
import sys
from pathlib import Path

import skdid

DOCS = Path(__file__).parent
sys.path.insert(0, str(DOCS))

project = "skdid"
release = skdid.__version__
copyright = "2026, the skdid developers"

extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "jupyter_execute", "generated/scripts", "**.ipynb"]
templates_path = ["_templates"]
default_role = "literal"
numpydoc_show_class_members = False

html_theme = "furo"
html_title = "skdid"
html_static_path = ["_static"]
html_css_files = ["outputs.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

nb_custom_formats = {".md": "pages.as_notebook"}
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 300
nb_merge_streams = True

# An example saves its files where it lies, so the gallery runs a copy.
shutil.rmtree(SCRIPTS := DOCS / "generated" / "scripts", ignore_errors=True)
shutil.copytree(DOCS.parent / "examples", SCRIPTS)
sphinx_gallery_conf = {
    "examples_dirs": "generated/scripts",
    "gallery_dirs": "generated/gallery",
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    "run_stale_examples": True,
    "abort_on_example_error": True,
    "download_all_examples": False,
    "notebook_extensions": set(),
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "capture_repr": (),
}
