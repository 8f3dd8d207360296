import json
import re
import subprocess
import sys

import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.cli import main
from bayes_rs.core.family import time_column
from bayes_rs.core.specification import KINDS
from bayes_rs.models import from_dict
from bayes_rs.study.plan import study_table
from bayes_rs.study.schema import read_study
from bayes_rs.study.templates import demos
from tests.cases import fitted, seatbelts, uses

STUDY = demos()["seatbelts"].read_text()


@pytest.mark.long
@uses("state_space")
def test_demo_then_report(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr()
    said = re.search(r"After the seat belt law, there were (\d+)% fewer", printed.out)
    fall = -brs.effects(fitted("state_space")).at[("law", "percent_change"), "median"]
    assert int(said[1]) == pytest.approx(fall, abs=1) and "simulated" not in printed.err
    written = {path.name for path in tmp_path.iterdir()}
    assert {"report.html", "fit.nc", "summary.csv", "effects.csv", "forecast.csv"} < written
    assert json.loads((tmp_path / "diagnostics.json").read_text())["ok"]
    summary = pd.read_csv(tmp_path / "summary.csv", index_col=0)
    law = fitted("state_space").summary().at["beta[law]", "mean"]
    assert summary.at["beta[law]", "mean"] == pytest.approx(law, abs=0.005)
    assert main(["report", str(tmp_path / "fit.nc")]) == 0
    assert (tmp_path / "fit.html").exists()


@pytest.mark.long
def test_findings_from_simulated_data_are_not_printed_as_real(tmp_path, capsys):
    assert main(["demo", "growth", "--out", str(tmp_path)]) == 0
    assert "! The data are simulated. They show the method" in capsys.readouterr().err


@pytest.mark.long
@uses("state_space")
def test_a_file_beside_the_study_and_status_3_without_convergence(tmp_path):
    seatbelts().to_csv(tmp_path / "mine.csv", index=False)
    text = STUDY.replace('dataset = "uk_seatbelts"', 'file = "mine.csv"\nstart = 1975')
    (tmp_path / "study.toml").write_text(text.replace("seed = 1", "seed = 1\ndraws = 25"))
    assert main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]) == 3
    assert "120 observations" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("time =", "tme =", "Did you mean 'time'?"),
        ("seed", "sead", "unknown key 'sead' in [sampling]. Did you mean 'seed'?"),
        ("[forecast]", "[forcast]", "Did you mean 'forecast'?"),
        ("state_space", "statespace", "Did you mean 'state_space'?"),
        ('time = "date"', "", "needs: time"),
        ("horizon = 12", "horizon = -1", "horizon = -1"),
        ("law = 1, ", "", "scenario lacks 'law'"),
        ("[data]", "[data", "not valid TOML"),
        ('dataset = "uk_seatbelts"', 'file = "absent.csv"', "absent.csv"),
    ],
)
def test_a_bad_study_gives_status_2_and_writes_nothing(old, new, message, tmp_path, capsys):
    (tmp_path / "study.toml").write_text(STUDY.replace(old, new))
    assert main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_usage_errors_give_status_2():
    assert main(["run"]) == main(["demo", "nonsense"]) == main(["frobnicate"]) == 2


@pytest.mark.parametrize("name", [*KINDS, *(name for name in demos() if name != "oecd")])
def test_init_prints_a_study_that_is_ready_to_run(name, tmp_path, capsys):
    assert main(["init", name]) == 0
    (tmp_path / "study.toml").write_text(capsys.readouterr().out, encoding="utf-8")
    study = read_study(tmp_path / "study.toml")
    model = from_dict(study.models[-1])
    assert "Priors" in model.describe(study_table(study.data, tmp_path, time_column(model), None))


@pytest.mark.long
def test_quick_commands_do_not_import_pymc(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY.replace("time =", "tme ="))
    (tmp_path / "t.csv").write_text("year,deaths\n2020,1")
    script = """
import sys
from bayes_rs.cli import main
commands = ("--help", "demo --list", "run study.toml", "read t.csv")
assert [main(command.split()) for command in commands] == [0, 0, 2, 0]
assert not {"pymc", "pytensor", "arviz"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True)


STATES = """
{top}
[data]
dataset = "us_states"
filter = {{ state = ["Ohio", "Texas", "Utah"] }}
{data}
[model]
kind = "state_space"
formula = "log(fatalities) ~ 1"
time = "year"
group = "state"
[sampling]
draws = 100
tune = 100
chains = 2
{more}
"""


def test_a_run_clears_what_the_last_one_wrote_and_says_what_it_leaves_out(tmp_path):
    def run(top="", data="", more=""):
        text = STATES.format(top=f'length = "brief"\n{top}', data=data, more=more)
        (tmp_path / "study.toml").write_text(text)
        return brs.run_studies([tmp_path / "study.toml"], tmp_path)["study"]

    folder = run('formats = ["docx"]', more="[target]\nby = 2006\nbelow = 5000").folder
    (folder / "forecast.csv").write_text("edited by its owner")
    second = run(data='leave_out = { Utah = "its figures are of one county" }')
    assert not (folder / "target.csv").exists() and not (folder / "report.docx").exists()
    assert (folder / "forecast.csv").read_text() == "edited by its owner"
    assert "forecast.csv" in second.concerns[-1]
    page = (folder / "report.html").read_text("utf-8")
    assert "Utah is left out: its figures are of one county." in page and page.count("Utah") == 1
