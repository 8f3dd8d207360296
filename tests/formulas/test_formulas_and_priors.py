import numpy as np
import pandas as pd
import patsy
import pymc as pm
import pytest

import bayes_rs as brs
from bayes_rs.engine.graph.evaluation import INTERPRETED
from bayes_rs.formulas.expressions import Expression
from bayes_rs.formulas.priors import Prior
from bayes_rs.tables.validation import read_rows
from tests.cases import SEATBELT_FORMULA, seatbelts
from tests.helpers import assert_gradient_matches_differences, fit_at_one_point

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
        ("step('2002-07')", [0, 0, 0.5, 1, 1, 1]),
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


@pytest.mark.parametrize(
    ("terms", "label", "values"),
    [
        ("x^2", "I(x ** 2)", TABLE["x"] ** 2),
        ("(x) ** 3", "I(x ** 3)", TABLE["x"] ** 3),
        ("log(x)^2", "I(log(x) ** 2)", np.log(TABLE["x"]) ** 2),
        ("x^-0.5", "I(x ** (-0.5))", TABLE["x"] ** -0.5),
        ("I(2 * x^2)", "I(2 * x ** 2)", 2 * TABLE["x"] ** 2),
        ("x^2:step(2004)", "I(x ** 2):step(2004)", [0, 0, 0, 0, 25, 36]),
    ],
)
def test_a_power_is_a_power(terms, label, values):
    assert columns(f"x + {terms}")[label] == pytest.approx(list(values))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x * x", r"I\(x \*\* 2\)"),
        ("x + log(x):log(x)", r"I\(log\(x\) \*\* 2\)"),
        ("(x:year)^2", "inside I"),
        ("year - x", "minus sign removes x"),
        ("x - offset(log(x))", "minus sign removes offset"),
        ("x + (1 | year)", "`group=`"),
        ("Road type", "backticks"),
        ("x > 3", r"I\(x > 3\)"),
        ("2:x", r"I\(2 \* x\)"),
        ("log(x", "not closed"),
        ("y", "both sides"),
        ("I(x == 'a')", "compares numbers with the text"),
    ],
)
def test_slips_in_a_formula(terms, message):
    with pytest.raises(brs.InputError, match=message):
        columns(terms)


@pytest.mark.parametrize(
    "name", ["km²", "class", "in", "a ~ b", "x^2", "it's", "2nd", "a)(", "µ", "f0"]
)
def test_any_name_works_in_backticks(name):
    model = brs.Arima(f"log(`{name}y`) ~ `{name}` + log(`{name}` / 2) + `{name}`^2", "year")
    X = model.parsed.regressors(model.rows(TABLE.rename(columns={"x": name, "y": f"{name}y"})))
    np.testing.assert_allclose(X.values.T, [TABLE["x"], np.log(TABLE["x"] / 2), TABLE["x"] ** 2])


@pytest.mark.parametrize("terms", ["a:b", "a * b", "a + a:b", "x + x:a:b", "a:b:c", "x:a:b"])
def test_categories_that_interact_span_what_they_do_in_patsy(terms):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(
        {
            n: rng.choice(list(levels), 200)
            for n, levels in zip("abc", ("pqr", "st", "uv"), strict=True)
        }
    )
    data = data.assign(x=rng.normal(size=200), y=rng.poisson(3, 200))
    model = brs.CountRegression(f"y ~ {terms}")
    model.describe(data)
    ours, theirs = (
        np.c_[np.ones(200), model.parsed.regressors(model.rows(data)).values],
        patsy.dmatrix(terms, data),
    )
    assert (
        ours.shape[1] == np.linalg.matrix_rank(theirs) == np.linalg.matrix_rank(np.c_[ours, theirs])
    )


def test_a_combination_that_never_occurs_has_no_coefficient():
    data = pd.DataFrame({"a": [*"ppq"] * 9, "b": [*"sts"] * 9, "y": np.arange(27) % 4})
    fit = fit_at_one_point(brs.CountRegression("y ~ a:b"), data)
    assert list(fit.posterior["term"]) == ["a[p]:b[t]", "a[q]:b[s]"]
    with pytest.raises(brs.InputError, match=r"not seen a\[q\]:b\[t\]"):
        fit.predict(pd.DataFrame({"a": ["q"], "b": ["t"]}))


@pytest.mark.parametrize("kind", [bool, object, "boolean", "bool[pyarrow]", "category", str])
def test_true_and_false_are_a_dummy(kind):
    data = seatbelts().assign(law=lambda table: (table["law"] == 1).astype(kind))
    model = brs.StateSpace("drivers ~ law", "date", priors={"beta[law[True]]": "Normal(1, 2)"})
    assert model.describe(data) == model.describe(seatbelts())


def test_an_offset_without_its_log():
    sites = brs.load_dataset("washington_segments")
    with pytest.raises(brs.InputError, match=r"offset\(log\(aadt\)\)"):
        brs.CountRegression("freq ~ offset(aadt)").describe(sites)
    with pytest.raises(brs.InputError, match=r"offset\(log\(length\)\)"):
        brs.CountRegression("freq ~ offset(length)").describe(sites)
    logged = sites.assign(size=np.log(sites["aadt"]))
    assert "offset(log" not in brs.CountRegression("freq ~ offset(size)").describe(logged)


def test_a_truncated_normal_needs_a_bound():
    with pytest.raises(brs.InputError, match="has no bound"):
        Prior.parse("TruncatedNormal(0, 1)")


def test_a_condition_may_have_and_and_or():
    table = pd.DataFrame({"a": [1, 1, 2, 2], "b": [0, 5, 0, 5], "c": ["x or y", "z", "z", "z"]})
    rule = Expression.condition("a == 2 and b > 1 or c == 'x or y'")
    assert rule.values(read_rows(table, either=rule.variables)).tolist() == [1, 0, 0, 1]
