"""Bad input is named, with its remedy, before anything is compiled."""

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from tests.cases import SEATBELT_FORMULA, fitted, seatbelts, uses


def cell(column, row, value):
    def change(data):
        data[column] = data[column].astype(object)
        data.loc[row, column] = value
        return data

    return change


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("log(drivres) ~ law", None, "no column 'drivres'. Did you mean 'drivers'"),
        (
            SEATBELT_FORMULA,
            cell("drivers", 5, "12a"),
            r"'drivers' has text.*'12a' in 1969-06 \(row 5",
        ),
        ("log(drivers) ~ kms", cell("kms", 5, "unknown"), "'kms' has text.*'unknown'"),
        (SEATBELT_FORMULA, cell("drivers", 2, -3), "log of drivers.*1969-03"),
        (SEATBELT_FORMULA, cell("petrol_price", 2, -0.1), "log of petrol_price.*1969-03"),
        (SEATBELT_FORMULA, cell("drivers", 2, np.inf), "infinite in 1969-03"),
        (SEATBELT_FORMULA, cell("date", 2, "soon"), "not periods: 'soon' in row 2"),
        (SEATBELT_FORMULA, lambda d: pd.concat([d, d[3:4]]), "duplicate periods in 1969-04"),
        (SEATBELT_FORMULA, lambda d: d[:100], "law is constant"),
        (SEATBELT_FORMULA, lambda d: d[166:172], "Too few rows"),
        (SEATBELT_FORMULA, lambda d: d[:0], "no rows"),
        (SEATBELT_FORMULA, lambda d: d.assign(drivers=5), "drivers is constant"),
        (SEATBELT_FORMULA, lambda d: d.to_numpy(), "must be a pandas DataFrame"),
        ("log(drivers) ~ law + step('1983-02')", None, r"collinear: law, step"),
        ("log(drivers) ~ step('2020-01')", None, "is constant"),
        ("log(drivers) ~ step('never')", None, "'never' is not a period"),
        ("log(drivers) ~ I(kms / law)", None, "not a finite number in 1969-01"),
    ],
)
def test_bad_tables(formula, change, message):
    data = change(seatbelts()) if change else seatbelts()
    with pytest.raises(brs.InputError, match=message):
        brs.StateSpace(formula, time="date", seasonal="fixed").fit(data)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"level": "random"}, "level='random' is not valid.*'stochastic' or 'fixed'"),
        ({"varying": ["kms"]}, "'kms' in `varying` is not a term"),
        ({"priors": {"sigma_levle": "HalfNormal(1)"}}, "Did you mean 'sigma_level'"),
        ({"priors": {"sigma_level": "HalfNorml(1)"}}, "Did you mean 'HalfNormal'"),
        ({"priors": {"sigma_level": "HalfNormal(sd=1)"}}, "HalfNormal takes: sigma"),
        ({"priors": {"sigma_level": "HalfNormal(-1)"}}, "must be a positive number"),
        ({"priors": {"sigma_level": "Normal(0, 1)"}}, "cannot take"),
        ({"priors": {"beta": "Normal(0, __import__('os').getpid())"}}, "Cannot read the prior"),
    ],
)
def test_bad_models(arguments, message):
    with pytest.raises(brs.InputError, match=message):
        brs.StateSpace(SEATBELT_FORMULA, time="date", **arguments).fit(seatbelts())


@pytest.mark.parametrize(
    "term",
    [
        "open('{mark}', 'w')",
        "log(open('{mark}', 'w'))",
        "{{open('{mark}', 'w')}}",
        "I(kms.to_csv('{mark}'))",
        "step(open('{mark}', 'w'))",
        "I([open('{mark}', 'w') for _ in 'a'])",
        "I((lambda: 1)())",
        "(kms + law + front) ** 99",
        "*".join("abcdefghijklmnopqrstuvwxyz"),
    ],
)
def test_a_formula_cannot_run_code_or_explode(term, tmp_path):
    with pytest.raises(brs.InputError):
        brs.StateSpace("drivers ~ " + term.format(mark=tmp_path / "ran"), time="date")
    assert not (tmp_path / "ran").exists()


@uses("state_space")
@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (None, "lacks 'petrol_price', 'law'"),
        ({"law": 1}, "lacks 'petrol_price'"),
        ({"law": 1, "petrol_price": 0.1, "kms": 1}, "'kms', which the model does not use"),
        ({"law": 1, "petrol_price": [0.1, 0.1]}, "2 values for 3 periods"),
        ({"law": 1, "petrol_price": 0}, "log of petrol_price.*1985-01"),
        ({"law": "yes", "petrol_price": 0.1}, "'law' has text"),
        ({"law": 1, "petrol_price": {"growth": 2}}, "'growth': 0.02"),
        (pd.DataFrame({"date": ["1985-01"], "law": 1, "petrol_price": 0.1}), "no row in 1985-02"),
    ],
)
def test_bad_scenarios(scenario, message):
    with pytest.raises(brs.InputError, match=message):
        fitted("state_space").forecast(3, scenario)


@pytest.mark.parametrize("settings", [{"draws": 0}, {"chains": 1.5}, {"seed": -1}])
def test_bad_settings(settings):
    with pytest.raises(brs.InputError, match="must be a whole number"):
        brs.StateSpace(SEATBELT_FORMULA, time="date").fit(seatbelts(), **settings)


def test_fractional_years_are_months_only_if_they_are_twelfths():
    model, data = brs.StateSpace("log(drivers) ~ law", "date"), seatbelts()
    years, months = data["date"].dt.year, data["date"].dt.month
    rows = model.rows(data.assign(date=(years + (months - 1) / 12).round(3)))
    assert rows.calendar.unit == "month" and (rows.time == model.rows(data).time).all()
    with pytest.raises(brs.InputError, match="not periods"):
        model.rows(data.assign(date=years + months / 100))
