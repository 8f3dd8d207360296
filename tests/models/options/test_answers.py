"""Every pair of options, defaults included, through every function that takes a fit.

Each call gives a result, or one of the refusals that its model is expected to get.
A report, saving and loading always give a result.
"""

import contextlib
import inspect
import re

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from bayes_rs.presentation.document import Picture, Table
from bayes_rs.questions.laws.event_studies import Events
from bayes_rs.questions.laws.placebos import Trial
from bayes_rs.reporting import writing
from bayes_rs.reporting.contents import Contents
from tests.helpers import fit_at_some_points
from tests.models.options.harness import covering, quarters

pytestmark = pytest.mark.filterwarnings(
    "ignore::bayes_rs.FitWarning", "ignore::bayes_rs.DataWarning"
)
DEFAULT = "default"
"""The option is not given."""


def takes_a_fit(function):
    return callable(function) and next(iter(inspect.signature(function).parameters), "") == "fit"


FUNCTIONS = [
    x for name in brs.__all__ if inspect.isfunction(x := getattr(brs, name)) and takes_a_fit(x)
]
PLOTS = [x for name in brs.plots.__all__ if takes_a_fit(x := getattr(brs.plots, name))]


def given(case, *names):
    return {name: case[name] for name in names if case[name] != DEFAULT}


def options(**values):
    return {name: [DEFAULT, *own] for name, own in values.items()}


def state_space(case):
    response = "y" if case["family"] != DEFAULT or case["scale"] == "plain" else "log(y)"
    names = ("level", "slope", "seasonal", "varying", "group", "family", "random", "catch_up")
    names += ("builds_up", "pandemic")
    return brs.StateSpace(f"{response} ~ {case['terms']}", "date", **given(case, *names))


def count_regression(case):
    names = ("family", "random", "correlated", "group", "time", "dispersion", "severity")
    return brs.CountRegression(f"y ~ {case['terms']}", **given(case, *names))


def arima(case):
    names = ("order", "seasonal_order", "drift")
    return brs.Arima(f"{case['response']} ~ {case['terms']}", "date", **given(case, *names))


def box_cox(case):
    formula = f"{case['response']} ~ {case['terms']}"
    return brs.BoxCox(formula, "date", **given(case, "ar", "variance"))


def drag(case):
    exposure = brs.BoxCox("bc(cars) ~ law + ramp(2001)", "date")
    crashes = brs.BoxCox(f"bc(y) ~ bc(cars) + {case['terms']}", "date")
    severity = brs.BoxCox("bc(dead / y) ~ law + log(x)", "date")
    layers = {"exposure": exposure, "accidents": crashes, "severity": severity}
    if case["named"]:
        layers |= {name: {"all": layers[name]} for name in ("accidents", "severity")}
    return brs.Drag(**{name: own for name, own in layers.items() if case.get(name, True)})


def smeed(case):
    names = ("group", "form", "errors", "pooling", "regressors")
    return brs.Smeed("y", "cars", "people", "date", **given(case, *names))


def growth(case):
    names = ("curve", "cycles", "period", "noise", "errors", "population")
    return brs.Growth("cars", "year", **given(case, *names))


def risk_decay(case):
    return brs.RiskDecay("y", "cars", "year", **given(case, "power", "cycles", "period", "errors"))


def prognosis(case):
    return brs.Prognosis(
        brs.Growth("cars", "year", **given(case, "period")),
        brs.RiskDecay("y", "cars", "year", **given(case, "errors")),
    )


def latent_risk(case):
    names = ("on_exposure", "on_risk", "slope", "pandemic")
    return brs.LatentRisk("y", "cars", "date", **given(case, *names))


PLAIN, SHARED = "log(x) + law", "log(x) * law + offset(log(x * people))"
CYCLES = options(cycles=[0, 1], period=[30, (20, 40)], errors=["iid", "ar1", "drifting"])
FAMILIES = {
    state_space: options(
        level=["fixed"],
        slope=[None, "fixed", "stochastic"],
        seasonal=[None, "stochastic"],
        varying=[("law",)],
        group=["g"],
        family=["normal", "lognormal", "poisson", "negative_binomial"],
        builds_up=[("law",)],
        pandemic=[("2006Q1", "2008Q4")],
        random=[("law",), ("seasonal",)],
        catch_up=["people"],
    )
    | {"terms": ["1", PLAIN, SHARED, "fading(law)"], "scale": ["log", "plain"]},
    count_regression: options(
        family=["poisson"],
        random=[("Intercept",), ("Intercept", "log(x)")],
        correlated=[True],
        group=["g"],
        time=["date"],
        dispersion=[("log(cars)",)],
        severity=[("dead",)],
    )
    | {"terms": ["1", SHARED, "log(x) * C(half)"]},
    arima: options(order=[(1, 0, 0)], seasonal_order=[(0, 1, 1, 4)], drift=[True])
    | {"terms": ["1", SHARED, "gradual(law) + lag(x, 1)"], "response": ["y", "log(y)"]},
    box_cox: options(ar=[(1,)], variance=["bc(x)"])
    | {
        "terms": ["1", "bc(x) + x:law + bc(snow)", "fading(law)"],
        "response": ["bc(y)", "bc(y, 1)"],
    },
    drag: {"terms": ["law", "gradual(law) + bc(snow)"]}
    | {name: [False, True] for name in ("exposure", "severity", "named")},
    smeed: options(
        group=["g"],
        form=["log"],
        errors=["ma1", "iid"],
        pooling=["none"],
        regressors=[("law", "log(people)")],
    ),
    growth: CYCLES
    | options(curve=["richards", "logistic"], noise=["chi2", "constant"], population=["people"]),
    risk_decay: CYCLES | options(power=["estimate", 0.5]),
    prognosis: options(period=[(20, 40)], errors=["iid"]),
    latent_risk: options(
        on_exposure=[("law",)],
        on_risk=[("law", "log(x)")],
        slope=["stochastic"],
        pandemic=[("2006Q1", "2008Q4")],
    ),
}


def is_a_model(make, case):
    with contextlib.suppress(brs.InputError):
        model = make(case)
        # Of sites: the one pair that only the table can rule out.
        return not (getattr(model, "dispersion", ()) and len(model.random) > 1 and model.group)
    return False


def cases():
    """The quick tests have each family's defaults, and a third of its other cases."""
    for make, choices in FAMILIES.items():
        defaults = {name: values[0] for name, values in choices.items()} | {"gaps": False}
        pairs = covering(lambda case, make=make: is_a_model(make, case), 3000, **choices)
        for place, case in enumerate([defaults, *(own for own in pairs if own != defaults)]):
            name = "-".join(str(x).replace(" ", "") for x in case.values() if x != DEFAULT)
            marks = [pytest.mark.long] if place % 3 else []
            yield pytest.param(make, case, id=f"{make.__name__}-{name}", marks=marks)


def table_for(model, gaps):
    groups = ("a", "b", "c") if getattr(model, "group", None) else ("",)
    table, rng = quarters(28, groups, gaps).query("not future"), np.random.default_rng(0)
    t, y = table["t"], rng.poisson(table["y"] / 2)
    return table.assign(
        y=np.where(table["seen"], y, np.nan),
        dead=np.where(table["seen"], 1 + rng.binomial(y - 1, 0.1), np.nan),
        cars=1e4 * np.exp(-2 * np.exp(-0.08 * t) + rng.normal(0, 0.01, len(t))),
        people=3e4 * np.exp(0.01 * t + rng.normal(0, 0.01, len(t))),
        snow=table["x"] * (t % 3 > 0),
        half=2000 + t // 14,
        year=1990 + t,
    )


def expected_refusals(model):
    """Words of each refusal that a function may give this model."""
    of_sites, formula = isinstance(model, brs.CountRegression), getattr(model, "formula", "")
    group, random = getattr(model, "group", None), getattr(model, "random", ())
    is_panel, has_law = group and model.time, "law" in model.inputs
    period = getattr(model, "period", None)
    refusals = {
        "needs a fit of CountRegression": not of_sites,
        "has no regressors": not has_law or not formula,
        "Ranking needs a fit with `time=` and `group=`": not is_panel,
        "Give `per`": is_panel and not isinstance(model, brs.Smeed),
        "needs a Smeed fit with `group=`": not (isinstance(model, brs.Smeed) and group),
        "No effect differs by group": not (group and ("law" in random or (of_sites and random))),
        "whose groups' levels are pooled": not (isinstance(model, brs.StateSpace) and group)
        or model.family == "normal"
        or model.catch_up,
        "has a curve for each group": isinstance(model, brs.Smeed) and not model.has_one_curve,
        "has one curve for all its groups": getattr(model, "has_one_curve", False),
        "Only a CountRegression with a `group`": not (of_sites and group),
        "A site cannot be held out": of_sites and "log(x)" in random,
        "'law' is not a term": not has_law,
        "has no intervention": not has_law or of_sites or "x:law" in formula,
        "An event study needs a model with a formula": not formula,
        "Collinearity is a matter for models with a formula": not formula,
        "Try a smaller `before` or `after`": has_law,  # the table is short
        "Too few rows": has_law and isinstance(model, brs.Arima),
        "it lacks or excludes": isinstance(model, brs.Arima) and "lag(" in formula,
        "needs a model with `time=`": not model.time,
        "Autocorrelations need a series": not model.is_series,
        "needs a time series": not model.is_series,
        "This plot needs series": not model.is_series,
        "errors carry over in time": isinstance(model, brs.RiskDecay | brs.Prognosis) or of_sites,
        "no site differs from sites like it": of_sites and model.family == "poisson" and not random,
        "may be a length or a duration": of_sites and "offset" in formula and not model.time,
        "no period to estimate": not (isinstance(period, tuple) and model.cycles),
        "A rootogram needs a model of counts": not model.is_of_counts
        or isinstance(model, brs.Smeed),
        "There is no column 'route'": True,
        "no components to draw": of_sites or isinstance(model, brs.Arima),
        "has several equations": isinstance(model, brs.Drag | brs.Prognosis),
    }
    return [words for words, is_expected in refusals.items() if is_expected]


def attempt(model, function, *arguments, **keywords):
    try:
        function(*arguments, **keywords)
    except brs.InputError as refusal:
        if not any(words in str(refusal) for words in expected_refusals(model)):
            raise


def blocks_of(fit):
    """Of the full report, and of the brief."""
    scenario = dict.fromkeys(fit.model.inputs, "last")
    contents = Contents.from_fit(fit, [fit.forecast(10, scenario)] if fit.model.is_series else [])
    documents = (writing.document_of({"": contents}, None, brief) for brief in (False, True))
    return [block for document in documents for block in document.blocks]


def fit_of(make, case):
    model = make(case)
    return fit_at_some_points(model, table_for(model, case["gaps"]), 25)


EVERY_PAIR = pytest.mark.parametrize(("make", "case"), list(cases()))


@EVERY_PAIR
def test_every_answer_and_the_reports_document(make, case, tmp_path):
    fit = fit_of(make, case)
    for block in blocks_of(fit):
        words = block.rows if isinstance(block, Table) else block
        assert isinstance(block, Picture) or not re.search(r"(?<![=\w])nan\b", str(words))
    data = fit.data
    arguments = {brs.contrast: [data.assign(x=2 * data["x"], law=0)], brs.event_study: None}
    when = data[fit.model.time].astype(str).str[:7] if fit.model.is_series else pd.Series([1, 2])
    arguments[brs.explain] = [when.min(), when.max()]
    measure = brs.Measure("A", 0.8, cost=1, life=5)
    arguments[brs.appraise] = [measure, {inference_of(fit).rows.name: 1.0}]
    for function in FUNCTIONS:
        if function is not brs.report and (own := arguments.get(function, [])) is not None:
            attempt(fit.model, function, fit, *own)
    attempt(fit.model, brs.effects, fit, by="group")
    attempt(fit.model, fit.loo, by="group")
    attempt(fit.model, brs.robustness, {"one": fit, "other": fit}, "law")
    attempt(fit.model, brs.compare, {"one": fit, "other": fit})
    attempt(
        fit.model, Events.planned, fit.model, data, "law", None, None
    )  # the rest of these is a refit
    attempt(fit.model, Trial.planned, fit.model, data, "law", None, 3, 1)
    assert np.isfinite(fit.predict(data.tail(3))[["mean", "lower", "upper"]]).all(axis=None)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(brs.effects(brs.load(tmp_path / "fit.nc")), brs.effects(fit))


@pytest.mark.long
@EVERY_PAIR
def test_every_picture(make, case):
    fit = fit_of(make, case)
    for block in blocks_of(fit):
        assert not isinstance(block, Picture) or len(block.figure.table())
    drawn = (brs.plots.residuals, brs.plots.posterior_predictive)  # as every report does
    for plot in (own for own in PLOTS if own not in drawn):
        parameters = list(inspect.signature(plot).parameters.values())[1:]
        plain = (own for own in parameters if own.kind is own.POSITIONAL_OR_KEYWORD)
        needed = [own.name for own in plain if own.default is own.empty]
        values = {"variable": (fit.model.inputs or ["cars"])[0], "since": 2002, "pooled": fit}
        values["name"] = "A1"
        attempt(fit.model, plot, fit, *(values[name] for name in needed))
