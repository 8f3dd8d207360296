"""An argument of the wrong kind works or is an InputError, and is never a raw Python error."""

import functools

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from tests.cases import CASES, SEATBELT_SCENARIO, seatbelts
from tests.helpers import fit_at_one_point

SLIPS = [
    None,
    "",
    "0.9",
    "nonsense",
    -1,
    2.5,
    True,
    [],
    ["law", "kms"],
    {"a": 1},
    np.nan,
    pd.Series([1, 2]),
]


class Sampled(Exception):
    """The arguments were accepted."""


@functools.cache
def fit_of(name):
    case = CASES[name]()
    return fit_at_one_point(case.model, case.data, copies=8)


def forecast():
    return fit_of("panel").forecast(3)


def sites():
    table = pd.DataFrame(
        {"id": np.arange(40) // 2, "after": np.arange(40) % 2, "y": np.arange(40) % 7}
    )
    return table.assign(treated=table["id"] < 5)


def model():
    return CASES["state_space"]().model


MEASURE = brs.Measure("A", 0.8, cost=1, life=5)
ANNUAL = pd.Series({2000: 1.0, 2001: 2.0})
CALLS = {
    "describe": lambda: (model().describe, {"data": seatbelts()}),
    "fit": lambda: (
        model().fit,
        {"data": seatbelts(), "draws": 9, "tune": 9, "chains": 1, "seed": 1, "engine": "auto"},
    ),
    "simulate": lambda: (model().simulate, {"data": seatbelts(), "parameters": {}, "seed": 1}),
    "prior_predictive": lambda: (
        model().prior_predictive,
        {"data": seatbelts(), "draws": 2, "seed": 1},
    ),
    "forecast": lambda: (
        fit_of("state_space").forecast,
        {"horizon": 2, "scenario": SEATBELT_SCENARIO},
    ),
    "scenario": lambda: (
        lambda law: fit_of("state_space").forecast(2, {"law": law, "petrol_price": 1}),
        {"law": 1},
    ),
    "predict": lambda: (fit_of("state_space").predict, {"new_data": seatbelts()[:2], "prob": 0.9}),
    "summary": lambda: (fit_of("state_space").summary, {"prob": 0.9}),
    "probability": lambda: (
        forecast().probability,
        {"below": 1, "above": 0, "time": 2005, "group": "Florida"},
    ),
    "rolling": lambda: (forecast().rolling, {"periods": 2}),
    "outcome": lambda: (forecast().__getitem__, {"outcome": "fatalities"}),
    "target": lambda: (
        brs.target,
        {
            "forecast": forecast(),
            "by": 2006,
            "percent_below": 9,
            "baseline": 2000,
            "group": "Florida",
            "rolling": 1,
        },
    ),
    "below": lambda: (brs.target, {"forecast": forecast(), "by": 2006, "below": 9}),
    "effects": lambda: (
        brs.effects,
        {"fit": fit_of("state_space"), "prob": 0.9, "categories": {"A": ["law"]}},
    ),
    "rank": lambda: (
        brs.rank,
        {"fit": fit_of("smeed"), "motorisation": 0.3, "top": 2, "recent": 2, "prob": 0.9},
    ),
    "screen": lambda: (brs.screen, {"fit": fit_of("count_regression"), "top": 2, "by": "excess"}),
    "autocorrelations": lambda: (brs.autocorrelations, {"fit": fit_of("growth"), "lags": 4}),
    "peak": lambda: (brs.peak, {"forecast": forecast()}),
    "uncertainty_shares": lambda: (
        brs.uncertainty_shares,
        {"forecast": fit_of("latent_risk").forecast(2)},
    ),
    "backtest": lambda: (
        brs.backtest,
        {"model": model(), "data": seatbelts(), "origins": 1983, "horizon": 1, "executor": None},
    ),
    "before_after": lambda: (
        brs.before_after,
        {
            "formula": "y ~ 1",
            "data": sites(),
            "site": "id",
            "treated": "treated",
            "after": "after",
            "reference": "remainder",
            "priors": None,
        },
    ),
    "count_crashes": lambda: (
        brs.count_crashes,
        {
            "table": seatbelts(),
            "time": "date",
            "period": "year",
            "group": "law",
            "totals": ["kms"],
            "start": 1970,
        },
    ),
    "to_monthly": lambda: (brs.to_monthly, {"annual": ANNUAL, "indicator": None, "keep": "sum"}),
    "calendar_days": lambda: (
        brs.calendar_days,
        {"start": 2020, "end": 2020, "country": "ES", "region": None},
    ),
    "load_dataset": lambda: (brs.load_dataset, {"name": "us_states"}),
    "read_table": lambda: (
        brs.read_table,
        {
            "path": "table.csv",
            "filter": None,
            "sheet": None,
            "header": 1,
            "delimiter": ",",
            "encoding": "utf-8",
            "decimal": ".",
            "day_first": True,
            "date_format": None,
            "missing": (),
            "text": (),
            "wide": False,
        },
    ),
    "read_panel": lambda: (brs.read_panel, {"sources": {"n": "table.csv"}, "countries": None}),
    "source": lambda: (
        lambda **source: brs.read_panel({"n": source}),
        {"file": "table.csv", "multiply": 1, "value": "n"},
    ),
    "load": lambda: (brs.load, {"path": None}),
    "compare": lambda: (brs.compare, {"fits": None}),
    "run_studies": lambda: (brs.run_studies, {"studies": [], "out": "results"}),
    "plots.response": lambda: (brs.plots.response, {"fit": None, "variable": "kms"}),
    "plots.route": lambda: (brs.plots.route, {"fit": None, "name": "A1"}),
    "plots.data": lambda: (brs.plots.data, {"model": model(), "table": seatbelts(), "group": None}),
    "plot": lambda: (fit_of("panel").plot, {"group": "Florida", "ax": None}),
    "lags": lambda: (brs.plots.ljung_box, {"fits": fit_of("panel"), "lags": 4}),
    "var_names": lambda: (fit_of("state_space").summary, {"var_names": "beta"}),
    "place_crashes": lambda: (
        brs.place_crashes,
        {"crashes": pd.DataFrame({"road": "A", "km": [0.5], "year": 2000, "severity": "K"})}
        | {"inventory": pd.DataFrame({"road": "A", "a": [0], "b": 1}), "route": "road", "at": "km"}
        | {"begin": "a", "end": "b", "time": "year", "severity": {"fatal": ["K"]}},
    ),
    "Measure": lambda: (
        lambda **own: brs.plan(forecast(), [brs.Measure(**own)]).table(),
        {"name": "A", "factor": 0.8, "start": 2006, "full_by": 2007, "where": None, "life": 3},
    ),
    "plan": lambda: (brs.plan, {"forecast": forecast(), "measures": [MEASURE], "target": None}),
    "appraise": lambda: (
        brs.appraise,
        {"fit": fit_of("count_regression"), "measures": [MEASURE], "costs": {"freq": 1}}
        | {"budget": 5, "discount": 0.03, "window": None},
    ),
    "explain": lambda: (
        brs.explain,
        {"fit": fit_of("state_space"), "start": 1980, "end": 1984, "categories": None},
    ),
    "monitor": lambda: (
        brs.monitor,
        {"model": model(), "data": seatbelts(), "at": "1984-06", "scenario": None, "target": None},
    ),
    "report": lambda: (brs.report, {"fit": None, "path": "page.html", "forecast": None}),
} | {
    f"plots.{name}": lambda name=name: (
        lambda first: getattr(brs.plots, name)(first),
        {"first": None},
    )
    for name in set(brs.plots.__all__)
    - {"data", "prior_predictive", "pooling", "progress", "response", "route"}
}


@pytest.mark.parametrize("name", sorted(CALLS))
def test_slips(name, monkeypatch, tmp_path):
    def sample(*_):
        raise Sampled

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bayes_rs.core.fitting._Equation.sampler", sample)
    (tmp_path / "table.csv").write_text("country,year,n\nDEU,2001,5\nDEU,2002,6\n")
    (function, arguments), raw = CALLS[name](), []
    for argument in arguments:
        for slip in SLIPS:
            try:
                function(**arguments | {argument: slip})
            except (brs.InputError, Sampled):
                pass
            except Exception as error:
                raw.append(f"{argument}={slip!r:.20}: {error!r:.80}")
    assert not raw, "\n".join(raw)
