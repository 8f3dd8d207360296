"""`predict`'s mean is the expected value, and a fitted site keeps its history."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from tests.helpers import classic, fit_at_one_point
from tests.models.options import harness
from tests.models.options.harness import quarters
from tests.models.options.test_sites import GRID, WEIGHTS, network
from tests.models.options.test_state_space import structural


def at_one_point(model, table, copies=harness.DRAWS):
    fit = fit_at_one_point(model, table, copies)
    return fit, {name: values[0] for name, values in inference_of(fit).draws(1).items()}


def test_a_new_site_gets_the_lognormal_mean_with_no_noise():
    model = brs.CountRegression("y ~ x + length", random=["x"])
    fit, value = at_one_point(model, network(0.4, [1] * 60), 4)
    new = pd.DataFrame({"x": [-1, 0.5, 0.5], "length": 1})
    logs = value["Intercept"] + new @ value["beta"] + (value["sd"][0] * new["x"]) ** 2 / 2
    np.testing.assert_allclose(fit.predict(new)["mean"], np.exp(logs))


@harness.pairwise(
    lambda c: c["random"] or c["family"] != "poisson",
    family=["poisson", "negative_binomial"],
    random=[(), ("Intercept",), ("Intercept", "length")],
    sizes=[(3,) * 8, (1,) * 24],
    dispersion=[(), ("log(length)",)],
)
def test_a_fitted_site_gets_what_screening_expects_of_it(case):
    table = network(8, case["sizes"]).drop(index=[4] if case["gaps"] else [])
    options = {name: case[name] for name in ("family", "random", "dispersion")}
    fit, _ = at_one_point(brs.CountRegression("y ~ x + length", group="site", **options), table)
    found = fit.predict(table[::-1])["mean"].groupby(table["site"].astype(str)).sum()
    np.testing.assert_allclose(found, brs.screen(fit)["expected"][found.index], rtol=0.05)


def test_a_sites_history_carries_over_to_other_values_of_a_random_term():
    table = network(8, (4,) * 6)
    model = brs.CountRegression("y ~ length", "poisson", ["Intercept", "length"], group="site")
    fit, value = at_one_point(model, table, 20_000)
    own, (a, b) = table.query("site == 0"), value["sd"]
    length, longer = own["length"].iloc[0], own["length"].iloc[0] + 2
    u = a * GRID[::8] + b * length * GRID[::8].T  # every pair of its two coefficients
    eta = value["Intercept"] + value["beta"][0] * length + u
    logs = own["y"].sum() * eta - 4 * np.exp(eta) + np.log(np.outer(WEIGHTS[::8], WEIGHTS[::8]))
    later = np.exp(eta + 2 * (value["beta"][0] + b * GRID[::8].T))
    found = fit.predict(own[:1].assign(length=longer))["mean"].item()
    assert found == pytest.approx((special.softmax(logs) * later).sum(), rel=0.01)


def test_each_severity_is_predicted_as_screening_has_it():
    table = network(8)
    options = {"random": ["Intercept"], "group": "site", "severity": ["fatal", "serious"]}
    fit, _ = at_one_point(brs.CountRegression("y ~ x", **options), table)
    found = fit.predict(table)
    assert (found["fatal_upper"] <= found["serious_upper"]).all()
    for name in ("fatal", "serious"):
        sites = found[name].groupby(table["site"].astype(str)).sum()
        expected = brs.screen(fit, of=name)["expected"][sites.index]
        np.testing.assert_allclose(sites, expected, rtol=0.05)
    new = fit.predict(pd.DataFrame({"site": ["new"], "x": 0})).iloc[0]
    assert 0 < new["fatal"] < new["serious"] < new["mean"]


def test_a_later_year_gets_the_last_years_level_aloud():
    table = network(8, (3,) * 8).assign(year=[2006, 2007, 2008] * 8)
    fit, _ = at_one_point(brs.CountRegression("y ~ x + C(year)", group="site", time="year"), table)
    last = table.query("year == 2008")
    with pytest.warns(brs.DataWarning, match="year 2010, so the level of 2008"):
        later = fit.predict(last.assign(year=2010))
    np.testing.assert_allclose(later["mean"], fit.predict(last)["mean"])
    with pytest.raises(brs.InputError, match="has not seen"):
        fit.predict(last.assign(year=2001))


def test_a_mean_that_is_off_the_scale_is_warned_of():
    fit, value = at_one_point(brs.CountRegression("y ~ x", random=["x"]), network(8, [1] * 60), 400)
    with pytest.warns(brs.FitWarning, match="far off the scale of y in row 1"):
        fit.predict(pd.DataFrame({"x": [0, 5 / value["sd"][0]]}))


@pytest.mark.parametrize("group", [None, "g"])
def test_a_series_mean_is_the_lognormal_one_in_fitted_periods_and_later(group):
    table = quarters(22, ("a", "b") if group else ("",))
    model = classic("log(y) ~ log(x) + law", "date", group=group, find_breaks=False)
    fit, value = harness.fitted_at(model, table)
    logs, seen = np.log(table["y"].to_numpy()), np.flatnonzero(table["seen"])
    oracle, future = structural(model, table, logs, 0, value), np.flatnonzero(table["future"])
    mean, variance = oracle.left_out(logs[seen], seen)
    found = fit.predict(table.iloc[seen[-3:]])["mean"]
    np.testing.assert_allclose(found, np.exp(mean + variance / 2)[-3:], rtol=1e-3)
    mean, covariance = oracle.given(logs[seen], seen, future)
    found = fit.predict(table.iloc[future])["mean"]
    np.testing.assert_allclose(found, np.exp(mean + np.diag(covariance) / 2), rtol=5e-3)
