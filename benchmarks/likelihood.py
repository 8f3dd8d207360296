"""A default fit's CPU time over that of statsmodels' maximum likelihood."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from publishing import Row, publish
from timing import least_cpu
from works import OUTSIDE, work

import bayes_rs as brs

type Pair = tuple[str, brs.Model, pd.DataFrame, Callable[[], Any]]


def series() -> Iterator[Pair]:
    uk = brs.load_dataset("uk_seatbelts")
    y, X = np.log(uk["drivers"]), np.c_[np.log(uk["petrol_price"]), uk["law"]]
    for kind in ("fixed", "stochastic"):
        options = {"freq_seasonal": [{"period": 12}], "stochastic_freq_seasonal": [kind != "fixed"]}
        model = sm.tsa.UnobservedComponents(y, "llevel", exog=X, **options)
        ours = work(f"{kind}_seasonal").model
        yield f"StateSpace, {kind} seasonal", ours, uk, lambda m=model: m.fit(disp=0, maxiter=200)
    arima = sm.tsa.SARIMAX(y, np.c_[X, np.log(uk["kms"])], (2, 0, 0), (0, 1, 1, 12), trend="c")
    yield "Arima, seasonal", work("arima").model, uk, lambda: arima.fit(disp=0, maxiter=200)

    angles = 2 * np.pi * np.outer(uk["date"].dt.month, [1, 2]) / 12
    terms = sm.add_constant(np.c_[X, np.cos(angles), np.sin(angles)])
    errors = sm.tsa.SARIMAX(y, terms, ([1, 2, 12], 0, 0))
    formula = "bc(drivers, 0) ~ bc(petrol_price, 0) + law + harmonics(2)"
    ours = brs.BoxCox(formula, "date", [1, 2, 12])
    yield "BoxCox, lambdas fixed", ours, uk, lambda: errors.fit(disp=0, maxiter=200)


def annual() -> Iterator[Pair]:
    land = brs.load_dataset("europe_simulated").query("country == 'BE'")
    risk, level = (
        np.log(land[a] / land[b]) for a, b in [("fatalities", "cars"), ("cars", "population")]
    )
    terms = sm.add_constant((level - level.mean()).to_numpy())
    smeed = sm.tsa.SARIMAX(risk.to_numpy(), terms, (1, 0, 0))
    ours = brs.Smeed("fatalities", "cars", "population", "year", form="log")
    yield "Smeed, one country", ours, land, lambda: smeed.fit(disp=0, maxiter=200)

    poland = brs.load_dataset("poland_simulated")
    years = sm.add_constant(poland["year"] - poland["year"].mean())
    decay = sm.NegativeBinomial(poland["fatalities"], years, exposure=poland["cars"])
    plain = brs.RiskDecay("fatalities", "cars", "year", power=1, cycles=0, errors="iid")
    yield "RiskDecay, no cycles", plain, poland, lambda: decay.fit(disp=0, maxiter=200)


def sites() -> Iterator[Pair]:
    if (OUTSIDE / "michigan_segments.csv").exists():
        job = work("fixed_nb")
        X = sm.add_constant(job.data[["lnaadt", "rtshd", "lane", "speed", "lftshd"]])
        model = sm.NegativeBinomial(job.data["crashes"], X, offset=job.data["lnseglen"])
        name = "CountRegression, 33,970 segments"
        yield name, job.model, job.data, lambda: model.fit(disp=0, maxiter=200, method="newton")


def row(name: str, model: brs.Model, data: pd.DataFrame, maximise: Callable[[], Any]) -> Row:
    ours, _ = least_cpu(lambda: model.fit(data, seed=1, progress=False))
    theirs, result = least_cpu(maximise)
    doubt = "" if result.mle_retvals["converged"] else ", not converged"
    return {
        "model": name,
        "CPU s": f"{ours:.2f}",
        "maximum likelihood": f"{theirs:.2g}{doubt}",
        "ratio": f"{ours / theirs:.1f}x",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    publish("likelihood", (row(*pair) for pair in (*series(), *annual(), *sites())))
