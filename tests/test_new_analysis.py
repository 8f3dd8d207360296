"""An analysis that is defined here alone reaches a study file and every format."""

import html
import json
from dataclasses import dataclass

import docx
import openpyxl
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.core.findings import judged
from bayes_rs.core.fit import inference_of
from bayes_rs.core.results import Result, Source
from bayes_rs.presentation import figures, style
from bayes_rs.presentation.section import Section, Statement
from bayes_rs.questions.registry import ANALYSES, register
from bayes_rs.questions.requests import Request
from tests.cases import fitted, seatbelts, uses

pytestmark = uses("state_space")


@dataclass
class Surprises(Result):
    table: pd.DataFrame
    source: Source


def surprises(fit, top):
    table = fit.residuals().nlargest(top, "residual").set_index("time")[["observed", "residual"]]
    return Surprises(table, Source.from_fit(inference_of(fit)))


class SurprisesRequest(Request):
    top: int = 3

    def check(self, setup):
        if self.top > len(setup.rows):
            raise brs.InputError("`top` is more than the rows.")

    def run(self, setup):
        return [surprises(setup.fit, self.top)]


@style.styled
def plot(table):
    figure, (ax,) = style.canvas()
    figures.draw(ax, "points", {"X": table["observed"], "Y": table["residual"]}, "Months")
    return figure


def section(result, context):
    table = result.table
    return Section(
        "the surprises",
        findings=[Statement(f"The greatest surprise was in {table.index[0]:%B %Y}.")],
        checks=[judged("Surprise", False, "It is large.", "the surprises", "Look into it.")],
        tables=[context.table("surprises", table, "Surprises")],
        pictures=[context.picture("Surprising months", "", plot, table)],
        methods=["We looked for surprises."],
    )


@pytest.fixture(autouse=True)
def registered():
    before = list(ANALYSES)
    register(Surprises, "surprises", SurprisesRequest)(section)
    yield
    ANALYSES[:] = before


def run(folder, keys):
    (folder / "study.toml").write_text(
        'formats = ["html", "docx", "xlsx"]\nlength = "brief"\n[data]\ndataset = "uk_seatbelts"\n'
        '[model]\nkind = "state_space"\nformula = "log(drivers) ~ law"\ntime = "date"\n'
        f'seasonal = "fixed"\n[sampling]\nseed = 1\n[surprises]\n{keys}'
    )
    return brs.run_studies([folder / "study.toml"], folder)["study"]


def test_it_reaches_a_study_and_all_three_formats(tmp_path):
    outcome = run(tmp_path, "top = 4")
    folder, headline = outcome.folder, outcome.findings[0]
    table = pd.read_csv(folder / "surprises.csv", parse_dates=["time"])
    assert headline == f"The greatest surprise was in {table['time'][0]:%B %Y}." and len(table) == 4
    assert headline in html.unescape((folder / "report.html").read_text("utf-8"))
    assert headline in [own.text for own in docx.Document(folder / "report.docx").paragraphs]
    book = openpyxl.load_workbook(folder / "report.xlsx")
    for sheet in ("Surprises", "Plot - Surprising months"):
        last_column = [row[-1] for row in book[sheet].iter_rows(min_row=5, values_only=True)]
        assert last_column == pytest.approx(table["residual"].tolist())
    checks = json.loads((folder / "diagnostics.json").read_text())["checks"]
    assert "Surprise" in [check["name"] for check in checks if not check["passed"]]


@pytest.mark.parametrize(("keys", "words"), [("top = 999", "more than"), ("tpo = 1", "'top'")])
def test_its_keys_are_checked_before_sampling(tmp_path, keys, words):
    assert words in str(run(tmp_path, keys)) and not (tmp_path / "study").exists()


def test_its_result_is_refused_for_another_outcome(tmp_path):
    model = brs.StateSpace("log(rear) ~ 1", "date")
    other = model.fit(seatbelts(), draws=50, tune=50, chains=1, seed=1, progress=False)
    with pytest.raises(brs.InputError, match="of rear, and the fit of drivers"):
        brs.report(fitted("state_space"), tmp_path / "a.html", results=[surprises(other, 2)])
