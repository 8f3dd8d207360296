"""Each effect against a difference of expected values that is worked out here, by brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_rs as brs
from bayes_rs.core.expectation import Expectation
from bayes_rs.core.fit import inference_of
from bayes_rs.core.inference import effects_of, expectation_of
from bayes_rs.models.effects import measured
from bayes_rs.questions.effects.words import headline_effects
from tests.helpers import classic, fit_at_some_points
from tests.models.options.harness import quarters

# Each term's columns. `t` is a table, with `event` for the step.
TERMS = {
    "log(x)": lambda t: [np.log(t["x"])],
    "z": lambda t: [t["z"]],
    "law": lambda t: [t["law"]],
    "area": lambda t: [t["area"] == "b", t["area"] == "c"],
    "step('2003-01')": lambda t: [t["event"]],
    "z^2": lambda t: [t["z"] ** 2],
    "log(x)^2": lambda t: [np.log(t["x"]) ** 2],
    "z:law": lambda t: [t["z"] * t["law"]],
    "log(x):area": lambda t: [np.log(t["x"]) * (t["area"] == level) for level in "bc"],
    "z:step('2003-01')": lambda t: [t["z"] * t["event"]],
    "lag(law, 2)": lambda t: [t.groupby("g")["law"].shift(2, fill_value=0)],
}
MAIN, OFFSET = list(TERMS)[:5], "offset(log(x * w))"
CHANGES = {
    "x": (lambda t: t.assign(x=1.1 * t["x"]), lambda t: t),
    "z": (lambda t: t.assign(z=t["z"] + 1), lambda t: t),
    "law": (lambda t: t.assign(law=1), lambda t: t.assign(law=0)),
    "area[b]": (lambda t: t.assign(area="b"), lambda t: t.assign(area="a")),
    "area[c]": (lambda t: t.assign(area="c"), lambda t: t.assign(area="a")),
    "step('2003-01')": (lambda t: t.assign(event=1), lambda t: t.assign(event=0)),
}
INTERVENTIONS = {"law": "law", "step('2003-01')": "event"}


def table(groups=("",), counts=False):
    found, rng = quarters(30, groups).query("not future"), np.random.default_rng(4)
    found = found.assign(z=rng.normal(size=len(found)), w=rng.uniform(1, 1.3, len(found)))
    found = found.assign(area=rng.choice(list("abc"), len(found)), event=1 * (found["t"] >= 8))
    found = found.assign(dead=found["y"] * rng.uniform(0.02, 0.03, len(found)), people=100.0)
    found = found.assign(km=np.exp(3 + 0.02 * found["t"] + rng.normal(0, 0.05, len(found))))
    return found.assign(y=rng.poisson(found["y"] / 20)) if counts else found


def random_terms(seed, without=()):
    rng = np.random.default_rng(seed)
    further = [term for term in (*TERMS, OFFSET) if term not in (*MAIN, *without)]
    return [*MAIN, *rng.choice(further, rng.integers(1, 4), replace=False)]


def linear(terms, beta, t):
    """The sum of the terms, as draws by rows."""
    X = np.array([x for term in terms if term != OFFSET for x in TERMS[term](t)], float)
    return beta @ X + (OFFSET in terms) * np.log(t["x"] * t["w"]).to_numpy()


def draws_of(fit):
    return inference_of(fit).draws()


def normal(model, name="beta", link="log"):
    def make(seed):
        terms = random_terms(seed, model.without)
        data = table(("a", "b") if model.panel else ("",))
        fit = fit_at_some_points(model(terms), data, 2)
        value, y = draws_of(fit), data["y"].to_numpy()

        def expected(t):
            shift = linear(terms, value[name], t) - linear(terms, value[name], data)
            if link == "box_cox":
                power, unit = value["lambda_y"][:, None], stats.gmean(y)
                return unit * special.inv_boxcox(special.boxcox(y / unit, power) + shift, power)
            return y * np.exp(shift) if link == "log" else y + shift

        return fit, data, expected

    return make


class Builder:
    def __init__(self, build, without=(), panel=False):
        self.build, self.without, self.panel = build, without, panel

    def __call__(self, terms):
        return self.build(" + ".join(terms))


NO_DELAY = ("lag(law, 2)",)


def counts(**keys):
    def make(seed):
        terms, data = random_terms(seed, NO_DELAY), table(counts=True)
        fit = fit_at_some_points(brs.CountRegression(f"y ~ {' + '.join(terms)}", **keys), data, 2)
        value = draws_of(fit)

        def at_mean_coefficients(t):
            return np.exp(value["Intercept"][:, None] + linear(terms, value["beta"], t))

        scale = data["y"].sum() / at_mean_coefficients(data).sum(axis=1, keepdims=True)
        return fit, data, lambda t: at_mean_coefficients(t) * (scale if "random" in keys else 1)

    return make


def counts_in_time(seed):
    terms, data = random_terms(seed), table(counts=True)
    model = classic(f"y ~ {' + '.join(terms)}", "date", family="poisson")
    fit = fit_at_some_points(model, data, 2)
    value, offset = draws_of(fit), (OFFSET in terms) * np.log(data["x"] * data["w"]).to_numpy()
    # The level is measured at the regressors' means, from the mean of the rough log rates.
    centre = (linear(terms, value["beta"], data) - offset).mean(axis=1, keepdims=True)
    level = (np.log(data["y"] + 0.5) - offset).mean() + value["latent"] - centre
    return fit, data, lambda t: np.exp(level + linear(terms, value["beta"], t))


def latent_risk(seed):
    risk, traffic, data = random_terms(seed, (*NO_DELAY, OFFSET)), ["law", "z"], table()
    fit = fit_at_some_points(brs.LatentRisk("y", "km", "date", traffic, risk), data, 2)
    value = draws_of(fit)

    def both(t):
        return linear(risk, value["beta_risk"], t) + linear(traffic, value["beta_exposure"], t)

    return fit, data, lambda t: data["y"].to_numpy() * np.exp(both(t) - both(data))


def smeed(seed):
    terms, data = random_terms(seed, (*NO_DELAY, OFFSET)), table(("a", "b"))
    fit = fit_at_some_points(brs.Smeed("y", "km", "people", "date", "g", regressors=terms), data, 2)
    value, group = draws_of(fit), 1 * (data["g"] == "b")
    curve = value["alpha"][:, group] * (data["km"].to_numpy() / 100) ** value["beta"][:, group]
    centre = linear(terms, value["gamma"], data).mean(axis=1, keepdims=True)
    deaths = curve * data["km"].to_numpy() / 1000
    return fit, data, lambda t: deaths * np.exp(linear(terms, value["gamma"], t) - centre)


def drag(seed):
    """In logs, so that an effect at the geometric means is that of every row."""
    terms, data = random_terms(seed, (OFFSET, "log(x)^2", "log(x):area")), table()
    formulas = ("log(km) ~ log(x) + law", f"log(y) ~ {' + '.join(terms)} + log(km)")
    layers = (
        brs.BoxCox(x, "date", trend=False) for x in (*formulas, "log(dead / y) ~ law + log(km)")
    )
    fit = fit_at_some_points(brs.Drag(*layers), data, 2)
    traffic, accidents, severity = (draws_of(part)["beta_scaled"] for part in fit.parts.values())

    def logs(t):
        km = linear(["log(x)", "law"], traffic, t)
        direct = linear(terms, accidents[:, :-1], t) + linear(["law"], severity[:, :1], t)
        return direct + (accidents[:, -1:] + severity[:, -1:]) * km

    return fit, data, lambda t: data["dead"].to_numpy() * np.exp(logs(t) - logs(data))


FAMILIES = {
    "state_space": normal(Builder(lambda x: classic(f"log(y) ~ {x}", "date"))),
    "linear": normal(Builder(lambda x: classic(f"y ~ {x}", "date")), link="identity"),
    "panel": normal(Builder(lambda x: classic(f"log(y) ~ {x}", "date", group="g"), (), True)),
    "poisson": counts_in_time,
    "arima": normal(Builder(lambda x: brs.Arima(f"log(y) ~ {x}", "date"))),
    "box_cox": normal(
        Builder(lambda x: brs.BoxCox(f"bc(y) ~ {x}", "date", trend=False), (OFFSET,)),
        "beta_scaled",
        "box_cox",
    ),
    "count_regression": counts(time="date", period_effects=False),
    "random_sites": counts(time="date", period_effects=False, random=["z"]),
    "latent_risk": latent_risk,
    "smeed": smeed,
    "drag": drag,
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", FAMILIES)
def test_each_quoted_effect_is_a_difference_of_expected_values(family, seed):
    fit, data, expected = FAMILIES[family](seed + 10 * list(FAMILIES).index(family))
    inference, found = inference_of(fit), {}
    for effect in (own for own in headline_effects(inference) if own.cause.name in CHANGES):
        assert effect.cause.name not in found
        found[effect.cause.name] = effect
    assert set(found) == set(CHANGES)
    totals = {
        e.term: e.draws for e in effects_of(inference) if e.measure == "avoided" and e.subject
    }
    for name, effect in found.items():
        changed, versus = (expected(change(data)) for change in CHANGES[name])
        if name in INTERVENTIONS:
            changed, on = expected(data), data[INTERVENTIONS[name]].to_numpy() == 1
            np.testing.assert_allclose(totals[effect.term], (versus - changed).sum(axis=1), 1e-6)
            changed, versus = changed[:, on], versus[:, on]
        if family == "box_cox" and name == "x":  # which is at the geometric means, and tested there
            continue
        size = (
            100 * (changed.sum(1) / versus.sum(1) - 1)
            if effect.unit
            else (changed - versus).mean(1)
        )
        np.testing.assert_allclose(effect.draws, size, 1e-6, err_msg=name)

    other = data.assign(x=data["x"] * data["w"], law=data["law"] * (data["t"] > 20), area="c")
    late = (data["t"] > 10).to_numpy()
    table = brs.contrast(fit, other.assign(late=late).sample(frac=1, random_state=0), by="late")
    for rows in (late, ~late):
        changed, versus = (expected(t)[:, rows].sum(axis=1) for t in (other, data))
        sizes = [(changed - versus).mean(), (100 * (changed / versus - 1)).mean()]
        np.testing.assert_allclose(table.loc[rows[-1], "mean"], sizes, 1e-6)


@pytest.mark.parametrize("family", ["state_space", "count_regression", "smeed"])
def test_the_closed_form_is_the_general_route(family):
    expectation = expectation_of(inference_of(FAMILIES[family](0)[0]))
    for own in measured(expectation):
        pair, which = own.standard_change()
        general = Expectation.percent(expectation, *pair, which)
        np.testing.assert_allclose(expectation.percent(*pair, which), general, 1e-7)


def test_each_group_and_period_acts_through_its_own_coefficient():
    data = table(("a", "b"))
    model = classic("log(y) ~ law + z", "date", group="g", random=["law"], varying=["z"])
    fit = fit_at_some_points(model, data, 2)
    value, y = draws_of(fit), data["y"].to_numpy()
    beta = value["beta"][:, :1] + value["own_beta"][:, 1 * (data["g"] == "b"), 0]
    avoided = y * np.expm1(-beta * data["law"].to_numpy())
    found = brs.effects(fit, by="group")["mean"]
    assert found["b", "law", "avoided"] == pytest.approx(avoided[:, 30:].sum(axis=1).mean())
    assert found["b", "law", "percent_change"] == pytest.approx(100 * np.expm1(beta[:, -1]).mean())
    typical = brs.effects(fit).at[("law", "percent_change"), "mean"]
    assert typical == pytest.approx(100 * np.expm1(value["beta"][:, 0]).mean())
    path = model.components(inference_of(fit))["beta[z]"]
    more = brs.contrast(fit, data.assign(z=data["z"] + 1)).at["change", "mean"]
    assert more == pytest.approx((y * np.expm1(path)).sum(axis=1).mean())


@pytest.mark.parametrize("errors", ["iid", "drifting"])
def test_more_traffic_in_a_prognosis_acts_through_its_power(errors):
    data = brs.load_dataset("poland_simulated")
    risk = brs.RiskDecay("fatalities", "cars", "year", "estimate", errors=errors)
    fit = fit_at_some_points(brs.Prognosis(brs.Growth("cars", "year"), risk), data, 2)
    found = brs.contrast(fit, data.assign(cars=1.2 * data["cars"])).at["percent_change", "mean"]
    assert found == pytest.approx(100 * (1.2 ** draws_of(fit)["risk.power"] - 1).mean())


def test_a_contrast_of_new_periods_is_that_of_their_predictions():
    data = table()
    fit = fit_at_some_points(classic("y ~ z + z^2", "date"), data[:25], 2)
    new, beta = data[25:], draws_of(fit)["beta"].mean(axis=0)
    found = brs.contrast(fit, new.assign(z=2), new.assign(z=1)).at["change", "mean"]
    assert found == pytest.approx(5 * (beta[0] + 3 * beta[1]))
    with pytest.raises(brs.InputError, match="fitted data: 2007Q2.*Give `versus`"):
        brs.contrast(fit, new)
    with pytest.raises(brs.InputError, match="the same rows"):
        brs.contrast(fit, new, data[:5])


def test_rows_that_were_not_fitted_are_left_out_aloud():
    data = table()
    fit = fit_at_some_points(brs.Arima("y ~ z", "date", exclude=[2003]), data, 2)
    with pytest.warns(brs.DataWarning, match="2003Q1"):
        found = brs.contrast(fit, data.assign(z=data["z"] + 1)).at["change", "mean"]
    assert found == pytest.approx(26 * draws_of(fit)["beta"].mean())


def test_sites_whose_index_was_numbered_afresh_are_not_matched_by_it():
    data = table(counts=True)
    fit = fit_at_some_points(brs.CountRegression("y ~ z"), data, 2)
    with pytest.raises(brs.InputError, match="Give `versus`"):
        brs.contrast(fit, data[10:].reset_index(drop=True))
    many, value = pd.DataFrame({"z": np.linspace(0, 1, 70)}), draws_of(fit)
    means = np.exp(value["Intercept"][:, None] + value["beta"] * many["z"].to_numpy())
    found = brs.contrast(fit, many, many.assign(z=0)).at["change", "mean"]
    assert found == pytest.approx((means - means[:, :1]).sum(axis=1).mean())


def test_there_is_no_percent_of_an_outcome_that_is_not_positive():
    data = table().eval("y = y - 1000")
    fits = {n: fit_at_some_points(brs.Arima("y ~ law", "date", (n, 1, 0)), data) for n in (0, 1)}
    found = brs.contrast(fits[0], data.assign(law=0))["median"]
    assert np.isfinite(found["change"]) and np.isnan(found["percent_change"])
    rivals = brs.robustness({str(n): fit for n, fit in fits.items()}, "law")
    assert rivals["median"].isna().all() and rivals["avoided"].notna().all()


def test_a_response_curve_is_the_mean_of_the_rows_at_each_value():
    fit, data, expected = FAMILIES["count_regression"](1)
    x, y = brs.plots.response(fit, "x").axes[0].lines[0].get_xydata().T
    assert (x[0], x[-1]) == (data["x"].min(), data["x"].max())
    np.testing.assert_allclose(y, [np.median(expected(data.assign(x=v)).mean(axis=1)) for v in x])
    shown = brs.plots.response(fit, "area").axes[0].lines[0].get_xdata()
    levels = [np.median(expected(data.assign(area=level)).mean(axis=1)) for level in "abc"]
    np.testing.assert_allclose(shown, levels)


@pytest.mark.parametrize(
    ("name", "base", "kept", "is_a_guess"),
    [("lnx", np.e, [], True), ("Log10 x", 10, [], True), ("size", 10, ["x"], False)],
)
def test_a_column_of_logarithms_has_the_elasticity_of_what_it_is_of(name, base, kept, is_a_guess):
    data = table(counts=True).eval("x = x ** 4")
    data = data[["y", *kept]].assign(**{name: np.log(data["x"]) / np.log(base)})
    fit = fit_at_some_points(brs.CountRegression(f"y ~ `{name}`"), data, 2)
    found = brs.effects(fit).xs("elasticity", level="measure")["mean"].item()
    assert found == pytest.approx(draws_of(fit)["beta"].mean() / np.log(base))
    assert bool(inference_of(fit).notes) == is_a_guess


def test_a_variable_with_a_narrow_range_is_quoted_for_a_small_rise():
    data = table().eval("z = z / 100")
    fit = fit_at_some_points(brs.Arima("y ~ z + z^2", "date"), data, 2)
    (effect,), beta = headline_effects(inference_of(fit)), draws_of(fit)["beta"]
    assert (effect.term, effect.cause.size) == ("z + 0.01", 0.01)
    squares = ((data["z"] + 0.01) ** 2 - data["z"] ** 2).mean()
    np.testing.assert_allclose(effect.draws, beta @ [0.01, squares])
