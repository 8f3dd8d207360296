"""One report as a page, a Word document and a workbook, and several fits side by side."""

import dataclasses
import functools
import html
import re

import docx
import openpyxl
import pytest

import bayes_rs as brs
from bayes_rs.core.findings import Verdict
from bayes_rs.presentation.document import Document, Paragraph, Picture, Table
from bayes_rs.presentation.labels import labels_for
from bayes_rs.reporting.contents import Contents
from bayes_rs.reporting.layouts import document_of
from bayes_rs.reporting.writing import check_format, rendered
from tests.cases import SEATBELT_SCENARIO, fitted, seatbelts, uses

pytestmark = uses("state_space")
HOSTILE = '=HYPERLINK("x") <b>&\x07 $a^$'


def write(document, path):
    path.write_bytes(rendered(document, path))
    return path


@functools.cache
def document():
    fit = fitted("state_space")
    given = {"law": HOSTILE, "drivers": "drivers hurt"}
    labels = labels_for(fit.model, fit.data, fit.model.rows(fit.data), given)
    return document_of(
        {"": Contents.from_fit(fit, [fit.forecast(12, SEATBELT_SCENARIO)], labels)}, HOSTILE, False
    )


def blocks(kind):
    return [block for block in document().blocks if isinstance(block, kind)]


def cells(sheet):
    return [[cell.value for cell in row] for row in sheet.iter_rows(min_row=4)]


@pytest.mark.long
def test_word_has_real_headings_tables_and_figures(tmp_path):
    file = docx.Document(write(document(), tmp_path / "a.docx"))
    styled = [(own.style.name, own.text) for own in file.paragraphs]
    assert styled[0] == ("Title", HOSTILE.replace("\x07", " "))
    assert ("Heading 1", "Methods") in styled
    (headline,) = (own.text for own in blocks(Paragraph) if own.style == "headline")
    assert ("Headline", headline.replace("\x07", " ")) in styled
    assert len(file.inline_shapes) == len(blocks(Picture))
    tables = [table for table in file.tables if table.cell(0, 0).text not in list(Verdict)]
    for shown, table in zip(tables, blocks(Table), strict=True):
        assert [cell.text for cell in shown.rows[0].cells] == table.header
        assert len(shown.rows) == len(table.rows) + 1


@pytest.mark.long
def test_the_workbook_has_numbers_as_numbers_and_text_as_text(tmp_path):
    book = openpyxl.load_workbook(write(document(), tmp_path / "a.xlsx"))
    assert len(book.sheetnames) == 1 + len(blocks(Table)) + len(blocks(Picture))
    every = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert not any(cell.data_type == "f" for cell in every)
    assert book["Report"]["A1"].value.startswith("=HYPERLINK")
    header, *rows = cells(book["Effects on drivers hurt"])
    medians = [row[header.index("Estimate")] for row in rows]
    assert medians == pytest.approx(brs.effects(fitted("state_space"))["median"].tolist())


def test_the_data_behind_a_plot_are_those_of_the_fit():
    forecast = fitted("state_space").forecast(12, SEATBELT_SCENARIO)
    data = brs.plots.forecast(forecast).table()
    ahead = data.dropna(subset="Lower").tail(12)
    for shown, column in {"Y": "median", "Lower": "lower", "Upper": "upper"}.items():
        assert ahead[shown].tolist() == pytest.approx(forecast.table()[column].tolist())
    observed = data.query("Series == 'Observed'")
    assert observed["Y"].tolist() == seatbelts()["drivers"].tolist()[-len(observed) :]


def test_the_page_keeps_text_as_text(tmp_path):
    page = write(document(), tmp_path / "a.html").read_text("utf-8")
    assert "<b>" not in page and "&lt;b&gt;&amp;" in page


@pytest.mark.parametrize("ending", [".pdf", ".tex", ".md", ".CSV"])
def test_a_format_that_is_not_written_is_refused(tmp_path, ending):
    with pytest.raises(brs.InputError, match=f"not as {ending.lower()}"):
        brs.report(fitted("state_space"), tmp_path / f"a{ending}")


@pytest.mark.parametrize("name", ["a.htm", "a", "bulletin 2026.11"])
def test_a_name_with_no_other_format_is_a_page(tmp_path, name):
    check_format(name)
    assert write(Document("A", []), tmp_path / name).read_text().startswith("<!DOCTYPE html>")


@pytest.mark.long
def test_fits_side_by_side_show_each_ones_own_figures(tmp_path):
    model = brs.StateSpace("log(drivers) ~ law", "date", seasonal="fixed")
    fits = {
        "Petrol": fitted("state_space"),
        "Plain": model.fit(seatbelts(), seed=1, progress=False),
    }
    book = openpyxl.load_workbook(brs.report(fits, tmp_path / "a.xlsx"))
    header, *rows = cells(book["Fit"])
    for row, fit in zip(rows, fits.values(), strict=True):
        own, tests = dict(zip(header, row, strict=True)), brs.residual_tests(fit)
        assert own["Leave-one-out score"] == pytest.approx(fit.loo().elpd, abs=0.01)
        assert own["RMSPE"] == pytest.approx(tests.at["rmspe", "statistic"])
        assert own["Ljung-Box p-value"] == pytest.approx(tests.at["ljung_box", "p_value"])
    header, *rows = cells(book["Forecasts"])
    medians = [row[header.index("Plain")] for row in rows]
    assert medians == pytest.approx(
        fits["Plain"].forecast(12, {"law": 1}).table()["median"].tolist()
    )
    page = html.unescape(brs.report(fits, tmp_path / "a.html").read_text("utf-8"))
    assert re.search(r'headline">On the effect of law, the 2 models agree on a fall', page)
    with pytest.raises(brs.InputError, match="does not take"):
        brs.report(fits, tmp_path / "a.html", rank={})


def test_a_second_format_reuses_the_first_and_another_question_does_not(tmp_path, monkeypatch):
    fit, made, usual = fitted("state_space"), [], Contents.from_fit
    monkeypatch.setattr(Contents, "from_fit", lambda *given: made.append(usual(*given)) or made[-1])
    monkeypatch.setattr("bayes_rs.reporting.writing.rendered", lambda document, path: b"")
    results = [fit.forecast(12, SEATBELT_SCENARIO), brs.effects(fit)]
    for name in ("a.html", "a.docx"):
        brs.report(fit, tmp_path / name, results=results)
    assert len(made) == 1
    brs.report(fit, tmp_path / "b.html", results=results, labels={"law": "the belts"})
    brs.report(fit, tmp_path / "c.html", results=[fit.forecast(6, SEATBELT_SCENARIO), results[1]])
    assert len(made) == 3


@pytest.mark.parametrize(("effective_draws", "printed"), [(4000, "42%"), (450, "40%")])
def test_a_chance_is_rounded_to_its_monte_carlo_error(
    effective_draws, printed, tmp_path, monkeypatch
):
    fit = fitted("state_space")
    diagnosis = dataclasses.replace(fit.diagnose(), min_ess=effective_draws)
    monkeypatch.setattr(brs.Fit, "diagnose", lambda self: diagnosis)
    forecast = fit.forecast(12, SEATBELT_SCENARIO)
    limit = float(forecast.annual().at(1985).quantile(0.42))
    target = brs.target(forecast, by=1985, below=limit)
    page = brs.report(fit, tmp_path / "a.html", target=target).read_text("utf-8")
    assert re.search(r"probability that[^<]*? is (\d+%)", page)[1] == printed
