"""Did the law work: shapes, placebos, event studies and rival models."""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.cli import main
from bayes_rs.presentation.context import Context
from bayes_rs.questions.laws.placebos import Trial
from bayes_rs.questions.registry import as_result, sections_of
from tests.cases import SEATBELT_FORMULA, fitted, seatbelts, uses
from tests.helpers import assert_recovered, classic, fit_at_one_point

QUICK = {"seed": 1, "progress": False}
PANEL = brs.StateSpace("log(deaths) ~ law", "year", group="land")


def check_of(table):
    """That which a report makes of the table."""
    fit = fit_at_one_point(brs.StateSpace("log(drivers) ~ law", "date"), seatbelts())
    return sections_of(as_result(table), Context(fit))[0].checks[0]


def months(effect):
    """`effect` is of the months since the start."""
    rng, t = np.random.default_rng(3), np.arange(144)
    logs = 6 + rng.normal(0, 0.03, 144)
    logs += np.where(t >= 72, effect(np.maximum(t - 72, 0)), 0)
    dates = pd.date_range("2005-01", periods=144, freq="MS")
    return pd.DataFrame({"date": dates, "law": 1 * (t >= 72), "deaths": np.exp(logs)})


SHAPES = {
    "gradual": (lambda age: -0.3 * (1 - 0.5 ** ((age + 1) / 6)), -0.3 * (1 - 0.5 ** (1 / 6)), -0.3),
    "fading": (lambda age: -0.05 - 0.3 * 0.5 ** (age / 6), -0.35, -0.05),
}


@pytest.mark.long
@pytest.mark.filterwarnings("error::bayes_rs.FitWarning")
@pytest.mark.parametrize("function", SHAPES)
@pytest.mark.parametrize(
    "make",
    [
        lambda term: classic(f"log(deaths) ~ {term}", "date"),
        lambda term: brs.Arima(f"log(deaths) ~ {term}", "date", (1, 0, 0)),
        pytest.param(
            lambda term: brs.BoxCox(f"bc(deaths, 0) ~ {term}", "date"), marks=uses("box_cox")
        ),
    ],
)
def test_a_shape_is_recovered(make, function, tmp_path):
    (effect, first, lasting), term = SHAPES[function], f"{function}(law)"
    fit = make(term).fit(months(effect), **QUICK)
    assert_recovered(fit, {f"half_life[{term}]": 6})
    found = brs.effects(fit).loc[term]
    assert found.at["percent_first", "median"] == pytest.approx(100 * np.expm1(first), abs=3.5)
    assert found.at["percent_lasting", "median"] == pytest.approx(100 * np.expm1(lasting), abs=3.5)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(brs.effects(brs.load(tmp_path / "fit.nc")), brs.effects(fit))


def test_a_shape_that_the_data_cannot_tell_is_warned_of():
    with pytest.warns(brs.FitWarning, match="cannot tell the shape of gradual"):
        brs.StateSpace("log(deaths) ~ gradual(law)", "date").fit(months(lambda age: 0), **QUICK)


def lands(early=0.0, treated=6):
    """Twelve lands. A law cuts deaths by 20% in some, which may already be falling faster."""
    rng, years, tables = np.random.default_rng(5), np.arange(2000, 2020), []
    common = np.cumsum(rng.normal(0, 0.03, 20))
    for i in range(12):
        age = years - (2008 + i if i < treated else 3000)
        logs = 7 + common + np.cumsum(rng.normal(0, 0.015, 20)) + np.log(0.8) * (age >= 0)
        logs += early * np.clip(age + 5, 0, 5)
        columns = {"land": f"L{i}", "year": years, "law": 1 * (age >= 0)}
        tables.append(pd.DataFrame(columns | {"deaths": rng.poisson(np.exp(logs))}))
    return pd.concat(tables, ignore_index=True)


@functools.cache
def pooled():
    return brs.StateSpace("log(deaths) ~ law", "year", group="land", random=["law"]).fit(
        lands(), **QUICK
    )


@pytest.mark.long
@uses("laws")
def test_only_groups_that_had_the_law_have_an_effect_of_their_own():
    own = brs.effects(pooled(), by="group")
    assert set(own.index.get_level_values("group")) == {f"L{i}" for i in range(6)}
    expected = 0.25 * lands().query("law == 1")["deaths"].sum()
    assert brs.effects(pooled()).at[("law", "avoided"), "mean"] == pytest.approx(expected, rel=0.15)


@pytest.mark.long
@uses("laws")
@pytest.mark.filterwarnings("error::bayes_rs.FitWarning")
def test_an_event_study_is_flat_before_and_finds_the_effect_after():
    table = brs.event_study(pooled(), "law", before=4, after=3, progress=False)
    assert table.index.tolist() == list(range(-4, 4)) and (table["groups"] == 6).all()
    np.testing.assert_allclose(table["median"], [0] * 4 + [-20] * 4, atol=5)
    assert check_of(table).passed and brs.plots.event_study(table).axes


@pytest.mark.long
@uses("laws")
def test_groups_that_were_already_diverging_are_noticed():
    fit = fit_at_one_point(PANEL, lands(early=-0.04))
    with pytest.warns(brs.FitWarning, match="already moving differently"):
        table = brs.event_study(fit, "law", progress=False)
    assert table.at[-5, "median"] == pytest.approx(100 * np.expm1(0.16), abs=7)
    assert not check_of(table).passed


@pytest.mark.parametrize("by", ["date", "group"])
def test_no_treated_row_reaches_a_placebo(by):
    table = lands()
    trial = Trial.planned(PANEL, table, "law", by, 19, 1)
    assert len(trial.moves) == {"date": 5, "group": 19}[by]
    for name in trial.moves:
        model, false, column = trial.false_study(name)
        assert not false["law"].any() and model.inputs == [column]
        given = set(false.loc[false[column] == 1, "land"])
        assert given <= {f"L{i}" for i in (range(6) if by == "date" else range(6, 12))}
        assert by == "date" or given == set(name.split(", "))


def test_a_placebo_keeps_the_terms_shape_and_priors_and_drops_a_later_law():
    model = brs.StateSpace(
        'log(`all deaths`) ~ gradual(step("2011-01")) + step("2014-01") + pulse("2006-03")',
        "date",
        priors={
            'beta[gradual(step("2011-01"))]': "Normal(0, 0.3)",
            "beta[step(2014-01)]": "Normal()",
        },
    )
    table = months(lambda age: 0).rename(columns={"deaths": "all deaths"})
    trial = Trial.planned(model, table, "step('2011-01')", None, 100, 1)
    assert "2006-03" not in trial.moves and max(trial.moves) == "2010-07"
    false, rows, _ = trial.false_study("2009-01")
    assert false.formula == "log(`all deaths`) ~ gradual(step('2009-01')) + pulse('2006-03')"
    assert dict(false.priors) == {"beta[gradual(step('2009-01'))]": "Normal(0, 0.3)"}
    assert len(rows) == 72


@pytest.mark.long
@uses("state_space")
def test_a_placebo_is_the_fit_that_an_analyst_would_make_by_hand():
    model = fitted("state_space").model
    table = brs.placebo(model, seatbelts(), "law", count=3, **QUICK)
    date = table.index[1]
    by_hand = brs.StateSpace(
        f"log(drivers) ~ log(petrol_price) + step('{date}')", "date", seasonal="fixed"
    ).fit(seatbelts().query("law == 0"), **QUICK)
    expected = brs.effects(by_hand).loc[f"step('{date}')", "percent_change"]
    columns = ["median", "lower", "upper"]
    np.testing.assert_allclose(table.loc[date, columns].astype(float), expected[columns], atol=1)
    real = brs.effects(fitted("state_space")).at[("law", "percent_change"), "median"]
    assert table["real"].iloc[0] == pytest.approx(real, abs=1)
    assert (table["real_rank"] == 1).all() and (table["p_value"] == 0.25).all()
    assert check_of(table).passed and brs.plots.placebo(table).axes
    with ThreadPoolExecutor(2) as executor:
        again = brs.placebo(model, seatbelts(), "law", count=3, executor=executor, **QUICK)
    pd.testing.assert_frame_equal(again, table)


@pytest.mark.long
@uses("state_space")
def test_placebos_expose_a_model_that_takes_a_trend_for_a_law():
    table = months(lambda age: 0).assign(deaths=lambda t: t["deaths"] * 0.995 ** np.arange(144))
    model = classic("log(deaths) ~ law", "date", level="fixed")
    found = brs.placebo(model, table, "law", count=4, **QUICK)
    assert found["claims_effect"].all() and "too easily" in check_of(found).text


@pytest.mark.long
@uses("state_space")
def test_effects_of_different_families_are_put_on_one_scale():
    fits = {
        "log": classic(SEATBELT_FORMULA, "date", seasonal="fixed").fit(seatbelts(), **QUICK),
        "linear": classic("drivers ~ law", "date", seasonal="fixed").fit(seatbelts(), **QUICK),
        "count": brs.CountRegression(
            "drivers ~ step('1983-02')", time="date", period_effects=False
        ).fit(seatbelts()[100:], **QUICK | {"draws": 1000}),
    }
    table = brs.robustness(fits, {"log": "law", "linear": "law", "count": "step('1983-02')"})
    own, after = (
        brs.effects(fits["log"]).loc["law", "median"],
        seatbelts().query("law == 1")["drivers"],
    )
    assert table.loc["log", ["median", "avoided"]].tolist() == pytest.approx(own.tolist())
    beta = float(fits["linear"].posterior["beta"].median())
    assert table.at["linear", "median"] == pytest.approx(100 * beta / (after.mean() - beta))
    before = seatbelts()[100:].query("law == 0")["drivers"].mean()
    assert table.at["count", "median"] == pytest.approx(100 * (after.mean() / before - 1), abs=0.5)
    compared = brs.compare({name: fits[name] for name in ("log", "linear")})
    assert abs(table.at["linear", "elpd_diff"]) == pytest.approx(
        abs(compared.at["linear", "elpd_diff"])
    )
    assert table.at["linear", "dse"] == pytest.approx(compared.at["linear", "dse"], rel=0.01)
    assert (
        np.isnan(table.at["count", "elpd_diff"])
        and "ljung_box" in table.at["count", "failed_checks"]
    )
    assert "agree on a fall" in check_of(table).text and brs.plots.robustness(table).axes
    table.loc["count", "upper"] = 5
    assert not check_of(table).passed


@pytest.mark.parametrize(
    ("right", "term", "false"),
    [
        (
            "step('2011-01') + ramp('2011-01')",
            "ramp('2011-01')",
            "step('2009-01') + ramp('2009-01')",
        ),
        ("law + ramp('2011-01')", "law", "placebo + ramp('2009-01')"),
        ("fading(pulse('2011-01'))", "pulse('2011-01')", "fading(pulse('2009-01'))"),
        (
            "lag(window('2011-01', '2011-06'), 9)",
            "window('2011-01', '2011-06')",
            "lag(window('2009-01', '2009-06'), 9)",
        ),
    ],
)
def test_a_placebo_is_the_same_model_and_every_one_can_be_fitted(right, term, false):
    model = brs.StateSpace(f"log(deaths) ~ {right}", "date")
    trial = Trial.planned(model, months(lambda age: 0), term, None, 100, 1)
    assert trial.false_study("2009-01")[0].formula == f"log(deaths) ~ {false}"
    last, table, _ = trial.false_study(max(trial.moves))
    assert "Priors" in last.describe(table)


def test_a_placebo_does_not_inherit_a_belief_in_the_law():
    model = brs.StateSpace("log(deaths) ~ law", "date", priors={"beta[law]": "Normal(-0.2, 0.01)"})
    trial = Trial.planned(model, months(lambda age: 0), "law", None, 100, 1)
    assert not trial.false_study("2009-01")[0].priors


def test_one_groups_step_goes_to_each_of_the_others():
    model = brs.StateSpace("log(deaths) ~ step(2008, group='L0')", "year", group="land")
    trial = Trial.planned(model, lands(treated=1), "step(2008, group='L0')", None, 19, 1)
    assert len(trial.moves) == 11
    assert trial.false_study("L4")[0].formula == "log(deaths) ~ step('2008', group='L4')"


def test_the_common_scale_follows_a_lag_and_takes_in_a_ramp():
    table = months(lambda age: 0)
    formulas = {"lag": "lag(law, 12)", "ramp": "law + ramp('2011-01')"}
    fits = {name: point(f"log(deaths) ~ {right}", table) for name, right in formulas.items()}
    found, after = brs.robustness(fits, "law"), table["deaths"][72:]
    beta = {name: fit.posterior["beta"][0, 0].to_numpy() for name, fit in fits.items()}
    assert found.at["lag", "median"] == pytest.approx(100 * np.expm1(beta["lag"][0]))
    without = (after * np.exp(-beta["ramp"][0] - beta["ramp"][1] * np.arange(1, 73))).sum()
    assert found.at["ramp", "median"] == pytest.approx(100 * (after.sum() / without - 1))
    assert found["periods"].tolist() == [60, 72]


@pytest.mark.long
def test_an_event_study_follows_a_pulse_after_it_ends():
    table = months(lambda age: -0.4 * 0.5 ** (age / 6))
    fit = point("log(deaths) ~ fading(pulse('2011-01'))", table)
    found = brs.event_study(fit, "pulse('2011-01')", progress=False).loc[[0, 6, 12]]
    truth = 100 * np.expm1([-0.4, -0.2, -0.1])
    assert ((found["lower"] < truth) & (truth < found["upper"])).all()


def point(formula, data=None):
    model = brs.StateSpace(formula, "date")
    return fit_at_one_point(model, seatbelts() if data is None else data, 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: brs.placebo(point(SEATBELT_FORMULA).model, seatbelts(), "log(petrol_price)"),
            "not an intervention",
        ),
        (lambda: brs.event_study(point(SEATBELT_FORMULA), "lwa"), "Did you mean 'law'"),
        (
            lambda: brs.placebo(point("log(drivers) ~ law").model, seatbelts()[155:], "law"),
            "too few periods before",
        ),
        (
            lambda: brs.event_study(point("log(drivers) ~ law", seatbelts()[167:]), "law"),
            "too few periods before",
        ),
        (lambda: brs.placebo(PANEL, lands(treated=11), "law", by="group"), "there are 1"),
        (lambda: brs.placebo(PANEL, lands().assign(law=1), "law"), "no untreated period"),
        (
            lambda: brs.placebo(PANEL, lands().eval("law = 1 * (land < 'L3')"), "law"),
            "No group has a period without",
        ),
        (
            lambda: brs.robustness({y: point(f"log({y}) ~ law") for y in ("front", "rear")}, "law"),
            "different outcomes",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(brs.InputError, match=message):
        call()


STUDY = """
[data]
dataset = "uk_seatbelts"
[model]
kind = "state_space"
formula = "log(drivers) ~ law"
time = "date"
seasonal = "fixed"
[sampling]
seed = 1
[placebo]
term = "law"
count = 3
[event_study]
term = "law"
[robustness]
term = "law"
[robustness.models.Petrol]
formula = "log(drivers) ~ log(petrol_price) + law"
"""


@pytest.mark.long
@uses("state_space")
def test_a_study_runs_all_three(tmp_path):
    (tmp_path / "s.toml").write_text(STUDY)
    assert main(["run", str(tmp_path / "s.toml"), "--out", str(tmp_path)]) == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(
        words in page for words in ("2 models agree on a fall", "3 earlier dates", "no sign")
    )
    assert len(pd.read_csv(tmp_path / "placebo.csv")) == 3


def test_a_bad_rival_is_named_before_anything_is_sampled(tmp_path, capsys):
    (tmp_path / "s.toml").write_text(
        STUDY.replace("log(drivers) ~ log(petrol", "log(rear) ~ log(petrol")
    )
    assert main(["run", str(tmp_path / "s.toml"), "--out", str(tmp_path)]) == 2
    assert "different outcomes" in capsys.readouterr().err and not (tmp_path / "fit.nc").exists()
