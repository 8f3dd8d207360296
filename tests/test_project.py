"""The project as a whole: its docs and its first notebook."""

import re
import subprocess
import sys

import pytest

import bayes_rs as brs
from bayes_rs.study.plan import Plan
from bayes_rs.study.schema import read_study
from tests.helpers import ROOT


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


PAGES = [page for page in sorted((ROOT / "docs").glob("*.md")) if examples(page, "python")]


@pytest.mark.long
@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", *(pytest.param(p, marks=pytest.mark.slow) for p in PAGES)],
    ids=lambda p: p.name,
)
def test_examples_run(page, tmp_path):
    script = "\n".join(examples(page, "python"))
    for table in examples(page, "csv"):
        (tmp_path / "deaths.csv").write_text(table)
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_the_study_in_the_docs_is_valid(tmp_path):
    (tmp_path / "study.toml").write_text(examples(ROOT / "docs" / "studies.md", "toml")[0])
    study = read_study(tmp_path / "study.toml")
    assert Plan.checked(study, brs.models.from_dict(study.model), tmp_path, None).horizon == 24


@pytest.mark.long
def test_the_first_notebook_runs(tmp_path):
    from notebooks.run import execute

    notebook = execute(ROOT / "notebooks" / "01-start.ipynb", tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
