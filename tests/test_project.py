"""The project as a whole: its docs and its first notebook."""

import re
import subprocess
import sys

import pytest

import bayes_rs as brs
from bayes_rs.study.plan import checked_chapters
from bayes_rs.study.schema import read_study
from tests.helpers import ROOT
from tests.validation.tables import add_row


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
    (plan,) = checked_chapters(study, {"": brs.models.from_dict(study.model)}, tmp_path, None)
    assert plan.horizon == 24


@pytest.mark.long
def test_the_first_notebook_runs(tmp_path):
    from notebooks.run import execute

    notebook = execute(ROOT / "notebooks" / "01-start.ipynb", tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_a_measured_row_replaces_its_own_and_no_other(tmp_path):
    head = "Text\n\n<!-- fits -->\n\n| a | b | c |\n|---|---|---|\n"
    page = tmp_path / "page.md"
    page.write_text(f"{head}| x | y z | 1 |\n| x | y | 2 |\n\nMore\n")
    add_row("fits", ("x", "y"), 0.12345, folder=tmp_path)
    add_row("fits", "new", "y", 3, folder=tmp_path)
    rows = "| x | y z | 1 |\n| x | y | 0.123 |\n| new | y | 3 |\n"
    assert page.read_text() == f"{head}{rows}\nMore\n"
    with pytest.raises(ValueError, match="columns"):
        add_row("fits", "short", 1, folder=tmp_path)


def test_each_validation_table_has_one_place_in_the_docs():
    code = "".join(path.read_text("utf-8") for path in (ROOT / "tests/validation").glob("test_*"))
    docs = "".join(path.read_text("utf-8") for path in (ROOT / "docs").glob("*.md"))
    names = set(re.findall(r'add_row\(\s*"(\w+)"', code))
    assert len(names) > 20
    assert [name for name in names if docs.count(f"<!-- {name} -->\n\n|") != 1] == []
