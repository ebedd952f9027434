"""The manual as a site: `sphinx-build -W docs docs/_build/html`."""

import inspect
import os
import re
from pathlib import Path
from types import ModuleType

from sphinx.application import Sphinx

import pymc_cgssm
import pymc_cgssm.data
import pymc_cgssm.data.simulate

project = html_title = "pymc_cgssm"
release = pymc_cgssm.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
exclude_patterns = ["_build"]
templates_path = ["_templates"]
default_role = "literal"
highlight_language = "text"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3  # so that links to sections are those of a code host

nb_execution_mode = "cache"  # a tutorial runs again when its own code has changed
nb_execution_timeout = 1200
nb_execution_raise_on_error = nb_execution_show_tb = True
nb_execution_in_temp = True  # a tutorial may write files
nb_merge_streams = True
os.environ.pop("MPLBACKEND", None)  # any backend but the notebook's own would show no figures

autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_show_sourcelink = False
html_sidebars = {"**": ["contents"]}
html_theme_options = {
    "navbar_center": [],
    "footer_start": [],
    "footer_end": [],
    "secondary_sidebar_items": {"*": ["page-toc"]},  # not in the tutorials, which need the room
}

SECTIONS = {
    "Fitting": ["fit", "tiles"],
    "Results": ["results"],
    "Monitoring": ["monitor"],
    "Figures": ["plots"],
    "Building a model": ["model", "patterns"],
    "Step methods": ["sampling"],
    "Data": ["data"],
}
"""The sections of the API reference, each with the subpackages whose public names it lists."""


def public_names(module: ModuleType) -> list[str]:
    """Those in `__all__`, or else the functions that the module itself defines."""
    defined = [
        name
        for name, value in inspect.getmembers(module, inspect.isfunction)
        if value.__module__ == module.__name__ and not name.startswith("_")
    ]
    return getattr(module, "__all__", defined)


def reference_index() -> str:
    """A table of names for each section, from which autosummary makes a page for each name."""
    section_of = {room: title for title, rooms in SECTIONS.items() for room in rooms}
    listed: dict[str, list[str]] = {title: [] for title in SECTIONS}
    for module in (pymc_cgssm, pymc_cgssm.data, pymc_cgssm.data.simulate):
        for name in public_names(module):
            room = getattr(module, name).__module__.split(".")[1]
            listed[section_of[room]].append(f"   ~{module.__name__}.{name}\n")
    return "API reference\n=============\n" + "".join(
        f"\n{title}\n{'-' * len(title)}\n\n.. autosummary::\n   :toctree:\n   :signatures: none\n\n"
        + "".join(names)
        for title, names in listed.items()
        if names
    )


def write_reference(app: Sphinx, _config: object) -> None:
    index, text = Path(app.srcdir) / "reference" / "index.rst", reference_index()
    if not index.exists() or index.read_text("utf-8") != text:
        index.parent.mkdir(exist_ok=True)
        index.write_text(text, "utf-8")


def link_pages(
    _app: Sphinx, _what: str, _name: str, _object: object, _options: object, lines: list[str]
) -> None:
    """Turn each `docs/page.md` in a docstring into a link."""
    lines[:] = [re.sub(r"`?docs/([\w-]+)\.md`?", r":doc:`/\1`", line) for line in lines]


def setup(app: Sphinx) -> None:
    app.connect("config-inited", write_reference)
    app.connect("autodoc-process-docstring", link_pages)
