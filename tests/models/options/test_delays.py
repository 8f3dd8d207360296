"""lag(), gradual() and fading() against recursions that are written out period by period."""

import numpy as np
import pytest

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from tests.helpers import assert_gradient_matches_differences, classic, fit_at_one_point
from tests.models.options.harness import HORIZON, fitted_at, forecast_draws, product, quarters

pytestmark = pytest.mark.filterwarnings("ignore::bayes_rs.DataWarning")
MODELS = {
    "state_space": lambda right, **more: classic(f"log(y) ~ {right}", "date", **more),
    "panel": lambda right, **more: classic(f"log(y) ~ {right}", "date", group="g", **more),
    "arima": lambda right: brs.Arima(f"log(y) ~ {right}", "date", (1, 1, 0), seasonal_order=None),
    "box_cox": lambda right: brs.BoxCox(f"bc(y, 0) ~ {right}", "date", [1]),
}


def table_for(family, gaps):
    """The law starts within a period that is a gap, is repealed, and returns in the future."""
    table = quarters(26, "ab" if family == "panel" else ("",), gaps)
    t = table["t"] - 2 * (table["g"] == "b")
    return table.assign(law=np.select([t == 9, (t > 9) & (t < 20), t > 26], [0.4, 1, 1], 0.0))


def written_out(table, function, half_life):
    keep, found = 0.5 ** (1 / half_life), []
    for _, own in table.groupby("g"):
        value = last = 0.0
        for x in own["law"]:
            added = (1 - keep) * x if function == "gradual" else max(x - last, 0)
            value, last = keep * value + added, x
            found.append(value)
    return np.array(found)


def mean_of(fit):
    return next(inference_of(fit).distributions(1)).mean[0]


@product(family=list(MODELS), function=["gradual", "fading"])
def test_a_shaped_term_is_its_recursion(case):
    table, term = table_for(case["family"], case["gaps"]), f"{case['function']}(law)"
    fit, values = fitted_at(MODELS[case["family"]](term), table)
    name = "beta_scaled" if case["family"] == "box_cox" else "beta"
    column = written_out(table, case["function"], values["half_life"][0])
    shift = values[name][-1] * column
    if case["function"] == "fading":
        shift += values[name][0] * table["law"].to_numpy()

    # Against the same draws with no effect, only a constant may differ besides.
    nothing = fit.posterior.assign({name: 0 * fit.posterior[name]})
    inference = inference_of(fit)
    trace = type(inference.trace)(nothing, inference.trace.sample_stats)
    null = brs.Fit(type(inference)(fit.model, fit.data, trace, fit.seed))
    seen = table["seen"].to_numpy()
    assert np.ptp(mean_of(fit) - mean_of(null) - shift[seen]) < 1e-9

    y = table["y"][seen]
    avoided = brs.effects(fit).at[(term, "avoided"), "mean"]
    assert avoided == pytest.approx((y * np.exp(-shift[seen]) - y).sum())

    future, never = table["future"].to_numpy(), table.assign(law=table["law"] * ~table["future"])
    without = written_out(never, case["function"], values["half_life"][0]) * values[name][-1]
    gap = np.log(forecast_draws(fit, table) / forecast_draws(fit, never))
    np.testing.assert_allclose(gap, np.tile((shift - without)[future], (len(gap), 1)), atol=1e-8)


@pytest.mark.parametrize("family", ["panel", "box_cox"])
def test_gradients_of_shaped_terms(family):
    table = table_for(family, False).query("not future")
    more = {"random": ["gradual(law)"]} if family == "panel" else {}
    model = MODELS[family]("gradual(law) + fading(pulse('2002-01'))", **more)
    assert_gradient_matches_differences(model.build(table))


@product(family=list(MODELS))
def test_a_lag_is_the_shifted_column_in_the_fit_and_in_its_forecast(case):
    table = table_for(case["family"], case["gaps"])
    shifted = table.groupby("g")[["x", "law"]].shift(2).fillna({"law": 0})
    lagged, _ = fitted_at(MODELS[case["family"]]("lag(log(x), 2) + lag(law, 2)"), table)
    plain, _ = fitted_at(MODELS[case["family"]]("log(x) + law"), table.assign(**shifted))
    np.testing.assert_allclose(mean_of(lagged), mean_of(plain))
    np.testing.assert_allclose(brs.effects(lagged)["mean"], brs.effects(plain)["mean"])
    np.testing.assert_allclose(
        forecast_draws(lagged, table), forecast_draws(plain, table.assign(**shifted))
    )
    assert lagged.forecast(HORIZON, {"x": "last", "law": 1}).table()["mean"].notna().all()


def test_a_lag_goes_by_the_date_and_not_by_the_row():
    table = quarters(20).drop(index=[7]).sample(frac=1, random_state=0)
    model = classic("log(y) ~ lag(x, 1) + lag(step('2003-01'), 2)", "date")
    rows = model.rows(table)
    assert "2 of 24 rows" in rows.notes[0] and "2003Q1" in rows.notes[0]
    X, t = model.parsed.regressors(rows).values, table["t"].to_numpy()[rows.position]
    np.testing.assert_allclose(X[:, 0], table.set_index("t")["x"][t - 1])
    np.testing.assert_allclose(X[:, 1], t >= 10)


def test_a_row_without_its_history_is_not_predicted():
    table = quarters(20)
    fit = fit_at_one_point(classic("log(y) ~ lag(x, 1)", "date"), table[:20], 4)
    assert len(fit.predict(table[20:21])) == 1
    with pytest.raises(brs.InputError, match="Give the periods before it too"):
        fit.predict(table[22:23])


def test_a_law_that_was_there_from_the_start_is_said_to_be_taken_as_old():
    table = table_for("panel", False).assign(law=lambda t: t["law"].where(t["g"] == "a", 1))
    assert "first period of b" in MODELS["panel"]("gradual(law)").describe(table)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MODELS["arima"]("gradual(x)"), "not an intervention"),
        (lambda: MODELS["arima"]("lag(x, -1)"), "from 0 to 1000"),
        (lambda: MODELS["arima"]("lag(x, 1.5)"), r"like lag\(x, 2\)"),
        (lambda: MODELS["arima"]("lag(x, 90)"), "has no value in 31 of 31"),
        (lambda: MODELS["arima"]("lag(y, 1)"), "its own regressor"),
        (lambda: MODELS["arima"]("gradual(law):x"), "cannot be an interaction"),
        (lambda: MODELS["arima"]("log(gradual(law))"), "a term of its own"),
        (lambda: MODELS["state_space"]("fading(law)", varying=["law"]), "cannot be `varying`"),
        (lambda: brs.CountRegression("y ~ gradual(law)", time="date"), "needs a StateSpace"),
        (lambda: brs.LatentRisk("y", "x", "date", on_risk=["lag(law, 1)"]), "needs a StateSpace"),
    ],
)
def test_what_cannot_be_delayed_is_refused(make, message):
    with pytest.raises(brs.InputError, match=message):
        make().describe(table_for("arima", False))


def test_a_fraction_of_a_period_is_a_fraction_of_the_effect():
    table = table_for("arima", False).query("not future")
    fit = fit_at_one_point(MODELS["arima"]("law"), table, 4)
    beta = float(fit.posterior["beta"].mean())
    expected = (table["y"] * np.expm1(-beta * table["law"])).sum()
    assert brs.effects(fit).at[("law", "avoided"), "mean"] == pytest.approx(expected)
