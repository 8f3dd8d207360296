"""From a file of casualties to one report, with a chapter for each outcome."""

import io
import json
import re

import docx
import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.cli import main
from bayes_rs.presentation.document import Heading, Paragraph, Picture, Table
from bayes_rs.reporting.contents import Contents
from bayes_rs.reporting.layouts import document_of
from bayes_rs.study.templates import template
from tests.helpers import fit_at_some_points

SEVERITY = {"deaths": ["Fatal"], "serious": ["Serious"]}
GROUP = ["region", "user"]


@pytest.fixture(scope="module")
def fits():
    records = brs.load_dataset("casualties_simulated")
    table = brs.count_crashes(records, "date", period="year", group=GROUP, severity=SEVERITY)
    models = {name: brs.StateSpace(f"{name} ~ 1", "date", group=GROUP) for name in SEVERITY}
    return {name: fit_at_some_points(model, table) for name, model in models.items()}


def halving(fit, percent=50):
    return brs.target(fit.forecast(3), by=2022, percent_below=percent, baseline=2019)


def test_each_chapter_has_its_plain_table_first_and_the_annexes_come_last(fits):
    chapters = {k: Contents.from_fit(x, [halving(x)], is_chapter=True) for k, x in fits.items()}
    document = document_of(chapters, None, False)
    assert document.title == "Deaths and serious: the figures for 2019"
    headings = [x for x in document.blocks if isinstance(x, Heading) and x.level == 1]
    assert [x.text for x in headings] == [
        "In short", "Deaths", "Serious", "Annex: deaths", "Annex: serious"
    ]  # fmt: skip
    records = brs.load_dataset("casualties_simulated").query("date.dt.year == 2019")
    for heading, (codes,) in zip(headings[1:3], SEVERITY.values(), strict=True):
        after = document.blocks[[x is heading for x in document.blocks].index(True) :]
        first = next(block for block in after if isinstance(block, Table | Picture))
        counted = records[records["severity"] == codes].groupby("user").size()
        assert first.data.loc["user", "observed"].to_dict() == counted.to_dict()
    for block in document.blocks:
        if isinstance(block, Paragraph) and block.style == "headline":
            assert len(re.findall(r"\.( |$)", block.text)) <= 2


def test_targets_are_whole_and_their_breakdowns_add_up(fits):
    tables = Contents.from_fit(fits["deaths"], [halving(fits["deaths"])]).tables
    cells = tables["target"]
    small = (cells.data["target"] < 1).sum()
    assert small and cells.worded["target"].isna().sum() == small
    assert (cells.worded["target"].dropna() % 1 == 0).all()
    for column in GROUP:
        shown = tables[f"target_by_{column}"].worded[["average", "baseline", "latest"]]
        np.testing.assert_allclose(shown.iloc[1:].sum(), shown.iloc[0])


def test_each_result_goes_to_the_chapter_of_its_outcome(fits, tmp_path):
    results = [halving(fits["serious"], 30), halving(fits["deaths"], 50)]
    page = brs.report(fits, tmp_path / "r.html", results=results).read_text("utf-8")
    of_deaths, of_serious = page.split("<h2>Deaths</h2>")[1].split("<h2>Serious</h2>")
    assert "50% below" in of_deaths and "30% below" not in of_deaths and "30% below" in of_serious
    assert "Leave-one-out score" not in page


def casualties():
    rng = np.random.default_rng(0)
    crash = np.repeat(np.arange(1500), rng.integers(1, 4, 1500))
    dates = pd.Timestamp("2015-01-01") + pd.to_timedelta(crash * 1095 // 1500, "D")
    severity = rng.choice(["Fatal", "Serious"], len(crash), p=[0.2, 0.8])
    return pd.DataFrame({"crash_id": crash, "date": dates, "severity": severity})


def test_rows_that_are_casualties_are_counted_as_people():
    records = casualties()
    table = brs.count_crashes(records, "date", period="year", severity=SEVERITY)
    assert "crashes" not in table and table["casualties"].sum() == len(records)
    assert table["deaths"].sum() == (records["severity"] == "Fatal").sum()
    assert "crash" not in " ".join(table.attrs["notes"])
    with pytest.raises(brs.InputError, match="leave `id` out"):
        brs.count_crashes(records, "date", id="crash_id", severity=SEVERITY)
    fatal = brs.count_crashes(records, "date", id="crash_id", severity={"fatal": ["Fatal"]})
    assert fatal["fatal"].sum() == records.query("severity == 'Fatal'")["crash_id"].nunique()


def test_rows_that_are_crashes_are_not_counted_as_people():
    records = casualties().drop_duplicates("crash_id")
    records["killed"] = (records["severity"] == "Fatal") * (1 + records["crash_id"] % 2)
    with pytest.raises(brs.InputError, match=r"totals=\['killed'\]"):
        brs.count_crashes(records, "date", severity=SEVERITY)


def test_a_steady_column_that_was_counted_is_known_to_be_a_count():
    records = pd.DataFrame({"date": np.repeat(range(2005, 2020), 200), "severity": "Serious"})
    table = brs.count_crashes(records, "date", period="year", severity={"serious": ["Serious"]})
    assert brs.StateSpace("serious ~ 1", "date").rows(table).kind.is_count


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"serious ~ 1"', '"log(deaths) ~ 1"', "an outcome of its own"),
        ("percent_below = 50, baseline = [2017, 2018, 2019]", "below = 60", "each outcome"),
        ("percent_below = 50", "percent_below = { deaths = 50 }", "each outcome"),
    ],
)
def test_a_study_that_mixes_up_its_outcomes_is_refused(old, new, message, tmp_path, capsys):
    (tmp_path / "s.toml").write_text(template("annual").replace(old, new, 1))
    assert main(["check", str(tmp_path / "s.toml")]) == 2 and message in capsys.readouterr().err


@pytest.mark.long
def test_the_annual_study(tmp_path):
    goals = "percent_below = { deaths = 50, serious = 30 }"
    (tmp_path / "s.toml").write_text(template("annual").replace("percent_below = 50", goals, 1))
    assert main(["run", str(tmp_path / "s.toml"), "--out", str(tmp_path / "out")]) == 0
    for name, share in (("deaths", 0.5), ("serious", 0.7)):
        assert brs.load(tmp_path / "out" / f"{name}_fit.nc").model.outcomes == [name]
        target = pd.read_csv(tmp_path / "out" / f"{name}_target.csv").iloc[0]
        assert target["target"] == pytest.approx(share * target["baseline"])
    plain = pd.read_csv(tmp_path / "out" / "serious_latest_figures.csv")
    assert plain.query("change != 'chance'")["group"].tolist() == ["Motorcyclist"]
    record = json.loads((tmp_path / "out" / "diagnostics.json").read_text())
    assert {check["outcome"] for check in record["checks"]} == set(SEVERITY)
    word = docx.Document(io.BytesIO((tmp_path / "out" / "report.docx").read_bytes()))
    assert "crash" not in " ".join(
        x.text for x in word.paragraphs if x.style.name != "Bibliography"
    )
