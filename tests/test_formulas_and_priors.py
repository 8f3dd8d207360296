import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayes_rs as brs
from bayes_rs.core.graph.evaluation import INTERPRETED
from bayes_rs.core.priors import Prior
from tests.cases import SEATBELT_FORMULA, seatbelts
from tests.helpers import assert_gradient_matches_differences

TABLE = pd.DataFrame(
    {"year": range(2000, 2006), "y": 1.0, "x": [1, 2, 3, 4, 5, 6], "Road type": list("abcabc")}
)


def columns(terms):
    model = brs.StateSpace(f"y ~ {terms}", time="year")
    X = model.parsed.regressors(model.rows(TABLE))
    return dict(zip(X.labels, X.values.T.tolist(), strict=True))


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("step(2002)", [0, 0, 1, 1, 1, 1]),
        ("step('2002-07')", [0, 0, 1, 1, 1, 1]),
        ("pulse(2001)", [0, 1, 0, 0, 0, 0]),
        ("window(2001, 2003)", [0, 1, 1, 1, 0, 0]),
        ("ramp(2003)", [0, 0, 0, 1, 2, 3]),
        ("threshold(x, 4)", [0, 0, 0, 0, 1, 1]),
        ("I(x ** 2 - 1)", [0, 3, 8, 15, 24, 35]),
        ("x:step(2004)", [0, 0, 0, 0, 5, 6]),
        ("I(`Road type` == 'a')", [1, 0, 0, 1, 0, 0]),
    ],
)
def test_terms(term, values):
    assert columns(term) == {term: values}


def test_categories_lose_a_level_only_where_another_term_stands_for_it():
    assert list(columns("road_type")) == ["road_type[b]", "road_type[c]"]
    assert len(columns("x:road_type")) == 3
    assert len(columns("x * road_type")) == 5


def test_a_window_of_years_covers_all_their_months():
    model = brs.StateSpace("drivers ~ window(1974, 1975) + offset(log(kms))", time="date")
    rows = model.rows(seatbelts())
    assert model.parsed.regressors(rows).values.sum() == 24
    np.testing.assert_allclose(model.parsed.offset(rows), np.log(seatbelts()["kms"]))


@pytest.mark.parametrize(
    "text",
    [
        "Normal(1, 2)", "StudentT(4, 1, 2)", "Cauchy(1, 2)", "Laplace(1, 2)", "HalfNormal(2)",
        "HalfStudentT(4, 2)", "HalfCauchy(2)", "Exponential(2)", "Gamma(2, 3)", "Beta(2, 3)",
        "InverseGamma(2, 3)", "LogNormal(1, 2)", "Uniform(-1, 2)", "TruncatedNormal(1, 2, lower=0)",
        "TruncatedNormal(1, 2, upper=1)",
    ],
)  # fmt: skip
def test_each_prior_is_pymcs_and_has_a_starting_point_inside_it(text):
    prior = Prior.parse(text)
    model = brs.StateSpace("log(drivers) ~ law", time="date", priors={"beta": text})
    built = model.build(seatbelts())
    density = pm.logp(built["beta"], [0.4]).eval(mode=INTERPRETED)
    assert density[0] == pytest.approx(prior.log_density(0.4))
    assert_gradient_matches_differences(built)
    value, transform = built.rvs_to_values[built["beta"]], built.rvs_to_transforms[built["beta"]]
    start = transform.backward(value, *built["beta"].owner.inputs)
    assert start.eval({value: value.tag.start[0]}, mode=INTERPRETED) == pytest.approx(
        prior.quantile([0.5])
    )


def test_one_coefficient_can_have_a_prior_of_its_own():
    priors = {"beta[law]": "StudentT(3, -0.2, 0.1)", "beta": "Normal(0, 7)"}
    model = brs.StateSpace(SEATBELT_FORMULA, time="date", priors=priors)
    text = model.describe(seatbelts())
    assert "beta[law] ~ StudentT(nu=3, mu=-0.2, sigma=0.1)" in text
    assert "beta[log(petrol_price)] ~ Normal(mu=0, sigma=7)" in text
    assert_gradient_matches_differences(model.build(seatbelts()))
