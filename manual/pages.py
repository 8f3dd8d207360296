"""MkDocs hooks, for the pages that are not in docs/: the notebooks, the gallery, the reference."""

import base64
import functools
import inspect
import json
import pkgutil
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

import bayes_rs as brs

ROOT = Path(__file__).parent.parent
GALLERY = "<!-- gallery -->"
"""Stands for the pictures of the notebooks' cells that have a `gallery` caption."""
RESULTS = (
    "core.fit.Fit", "core.forecast.Forecast", "questions.forecasts.targets.Target",
    "questions.forecasts.backtesting.Backtest", "questions.roads.site_backtesting.SiteBacktest",
    "questions.monitoring.bulletin.Bulletin", "questions.explaining.explanations.Explanation",
    "questions.explaining.plans.Plan", "questions.roads.appraisals.Appraisal",
)  # fmt: skip


@functools.cache
def notebooks() -> dict[str, Any]:
    return {path.stem: nbformat.read(path, 4) for path in sorted(ROOT.glob("notebooks/*.ipynb"))}


def on_config(config: Any) -> None:
    section = next(own for own in config.nav if "Notebooks" in own)
    section["Notebooks"] = [f"notebooks/{name}.md" for name in notebooks()]


def on_files(files: Files, config: Any) -> None:
    for path, content in [*_notebook_files(), *_reference_pages(), *_other_files()]:
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links that work in the repository are made to work in the site."""
    if "/" in page.file.src_uri:
        return markdown.replace("](../docs/", "](../")
    markdown = re.sub(r"\]\(\.\./(notebooks/[\w-]+)\.ipynb", r"](\1.md", markdown)
    return markdown.replace("](../data/", "](data/").replace(GALLERY, _gallery())


def _notebook_files() -> Iterator[tuple[str, str | bytes]]:
    for name, notebook in notebooks().items():
        text, resources = MarkdownExporter().from_notebook_node(notebook, {"unique_key": name})
        # A report that a notebook wrote is not in the site, so its link is only its name.
        text = re.sub(r'<a href="[^"]*" target="_blank">(.*?)</a>', r"`\1`", text)
        text = text.replace('<table border="1" class="dataframe">', "<table>")
        yield f"notebooks/{name}.md", f"{text}\n\n[Download this notebook]({name}.ipynb)\n"
        yield f"notebooks/{name}.ipynb", nbformat.writes(notebook)
        yield from ((f"notebooks/{file}", image) for file, image in resources["outputs"].items())
    for name, place, _, image in _pictures():
        yield f"gallery/{name}-{place}.png", image


def _pictures() -> Iterator[tuple[str, int, str, bytes]]:
    for name, notebook in notebooks().items():
        for place, cell in enumerate(notebook.cells):
            if caption := cell.metadata.get("gallery"):
                images = [own.get("data", {}).get("image/png") for own in cell.outputs]
                yield name, place, caption, base64.b64decode(next(filter(None, images)))


def _gallery() -> str:
    cards = (
        f"- [![{caption}](gallery/{name}-{place}.png) {caption}](notebooks/{name}.md)"
        for name, place, caption, _ in _pictures()
    )
    return "\n".join(['<div class="grid cards gallery" markdown>', "", *cards, "", "</div>"])


def resolved(name: str) -> Any:
    return pkgutil.resolve_name(f"bayes_rs.{name}")


def _reference_pages() -> Iterator[tuple[str, str]]:
    public = {name: getattr(brs, name) for name in brs.__all__ if name != "plots"}
    models = [own for own in public.values() if inspect.isclass(own) and issubclass(own, brs.Model)]
    results = list(map(resolved, RESULTS))
    others = [own for own in public.values() if own not in (*models, *results)]
    pages = {
        "models": sorted(models, key=lambda own: own is not brs.Model),
        "results": results,
        "functions": sorted(others, key=inspect.isclass),
        "plots": [getattr(brs.plots, name) for name in brs.plots.__all__],
    }
    for title, listed in pages.items():
        opening = brs.plots.__doc__ if title == "plots" else ""
        blocks = [f"# {title.capitalize()}", opening, *map(_entry, listed)]
        yield f"reference/{title}.md", "\n\n".join(blocks)


def _entry(public: Any) -> str:
    """A class has the methods that its completion offers. Those of the families are Model's."""
    own = vars(public) if inspect.isclass(public) and public is not brs.Measure else {}
    family = "kind" in own
    methods = [
        name
        for name, value in own.items()
        if inspect.isfunction(value) and name in dir(public) and name[0] != "_" and not family
    ]
    options = {"members": methods, "merge_init_into_class": family or public is brs.Measure}
    return f"::: {public.__module__}.{public.__name__}\n    options: {json.dumps(options)}"


def _other_files() -> Iterator[tuple[str, str]]:
    yield "data/README.md", (ROOT / "data" / "README.md").read_text("utf-8")
    for name in ("iframe-worker.js", "manual.css"):
        yield f"assets/{name}", Path(__file__).with_name(name).read_text("utf-8")
