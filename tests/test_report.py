"""What a report says, and which rows of a long table it shows."""

import numpy as np
import pandas as pd

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from bayes_rs.reporting.effects import of_effects
from bayes_rs.reporting.results import Results
from bayes_rs.reporting.tables import lay_out
from tests.cases import fitted, seatbelts, uses
from tests.helpers import fit_at_one_point


def test_a_long_table_shows_the_rows_that_matter():
    table = pd.DataFrame({"p_value": np.linspace(1, 0, 101)}).rename_axis("group")
    shown = lay_out("residual_tests", table)
    assert shown["rows"][:2] == [("100", "<0.001"), ("99", "0.010")]
    assert "20 of 101 rows: the smallest p-values" in shown["caption"]
    index = pd.MultiIndex.from_product([range(2000, 2010), range(9)], names=["time", "group"])
    shown = lay_out("forecast_cars", pd.DataFrame({"mean": 1.5}, index))
    assert shown["title"] == "Forecast of cars"
    assert [row[0] for row in shown["rows"]] == ["2009"] * 9


def test_a_year_has_no_thousands_separator():
    table = pd.DataFrame({"mean": [1998.64, 23191.2]}, ["inflection", "saturation"])
    assert [row[1] for row in lay_out("summary", table)["rows"]] == ["1998.6", "23,191"]


@uses("drag")
def test_a_share_is_averaged_and_equations_are_checked_together():
    fit = fitted("drag")
    table = brs.effects(fit.parts["severity"]).loc["law"]
    assert "avoided" not in table.index
    assert (
        abs(table.at["avoided_on_average", "median"])
        < 0.3 * inference_of(fit.parts["severity"]).rows.outcome.mean()
    )
    passed = [check.name for check in Results(fit).checks if check.passed]
    assert len(passed) == len(set(passed)) and not any("(" in name for name in passed)


@uses("latent_risk")
def test_an_intervention_is_named_in_words():
    assert "Through risk, the step in 1987 goes with" in " ".join(
        Results(fitted("latent_risk")).findings
    )


def test_a_level_of_a_category_is_measured_from_a_named_one():
    data = seatbelts().assign(belts=lambda d: d["law"].map({0: "optional", 1: "required"}))
    model = brs.StateSpace("log(drivers) ~ belts", "date")
    fit = fit_at_one_point(model, data)
    assert "Having belts[required] rather than belts[optional]" in of_effects(inference_of(fit))[0]
