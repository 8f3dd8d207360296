"""Sphinx's settings. Pages are read where they lie, so their links work in the repository too."""

import inspect
from pathlib import Path
from typing import Any

import nbformat
import requests
from pygments.lexers.special import TextLexer

HERE = Path(__file__).parent

project = html_title = "bayes_rs"
root_doc = "docs/index"
include_patterns = ["docs/**", "notebooks/*.ipynb", "data/README.md"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.intersphinx"]
nb_execution_mode = "off"
myst_heading_anchors = 3
default_role = "literal"
autodoc_default_options = {"members": True}
autodoc_typehints, autodoc_typehints_description_target = "description", "documented_params"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_theme_options = {"navbar_center": [], "footer_start": [], "footer_end": []}
html_sidebars = {"**": ["contents.html"]}
templates_path = ["templates"]
html_static_path, html_css_files = ["manual.css"], ["manual.css"]
html_extra_path = ["index.html"]


def _is_at_hand(address: str) -> bool:
    try:
        return requests.get(f"{address}objects.inv", timeout=3).content.startswith(b"# Sphinx")
    except requests.RequestException:
        return False


_OTHERS = {
    "pymc": "https://www.pymc.io/projects/docs/en/stable/",
    "arviz": "https://python.arviz.org/en/stable/",
}
intersphinx_mapping = {name: (url, None) for name, url in _OTHERS.items() if _is_at_hand(url)}


def _gallery() -> str:
    """Return the picture of each notebook cell that has a `gallery` caption, as a link."""
    cards = []
    for path in sorted(HERE.parent.glob("notebooks/*.ipynb")):
        for cell in nbformat.read(path, 4).cells:
            if caption := cell.metadata.get("gallery"):
                images = (output.get("data", {}).get("image/png") for output in cell.outputs)
                image = "".join(next(filter(None, images)).split())
                picture = f'<img alt="" src="data:image/png;base64,{image}">'
                cards.append(f'<a href="../notebooks/{path.stem}.html">{picture}{caption}</a>')
    return f'<div class="gallery">{"".join(cards)}</div>'


def _complete_first_page(app: Any, name: str, source: list[str]) -> None:
    if name == root_doc:
        contents = (HERE / "contents.txt").read_text("utf-8")
        source[0] = source[0].replace("<!-- gallery -->", _gallery()) + contents


def _is_for_developers(app: Any, within: str, name: str, member: Any, skip: bool, _: Any) -> bool:
    """Return True for a class's member that has no example. Each that is for users has one."""
    is_documented = inspect.isfunction(member) and "Examples:" in (member.__doc__ or "")
    return skip or (within == "class" and not is_documented)


def setup(app: Any) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", _complete_first_page)
    app.connect("autodoc-skip-member", _is_for_developers)
