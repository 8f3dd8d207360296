"""Arima, BoxCox, Drag and CountRegression, on every pair of options."""

import numpy as np
import pandas as pd
from scipy import linalg, signal, special, stats
from statsmodels.tsa.arima_process import arma_acovf

import bayes_rs as brs
from bayes_rs.core import predictive
from bayes_rs.core.fit import inference_of
from tests.models.options import harness
from tests.models.options.harness import Oracle, pairwise, product, quarters


def polynomial(coefficients, lags):
    found = np.zeros(max(lags, default=0) + 1)
    found[[0, *lags]] = [1, *coefficients]
    return found


def check_arima(order, seasonal, drift, response, gaps):
    table = quarters(36, gaps=gaps)
    model = brs.Arima(f"{response} ~ log(x) + law", "date", order, seasonal, drift)
    fit, value = harness.fitted_at(model, table)
    t, seen, link = (
        table["t"].to_numpy(),
        table["seen"].to_numpy(),
        np.log if response != "y" else np.array,
    )

    def both(name, sign):
        own, other = (sign * value.get(key, np.empty(0)) for key in (name, f"seasonal_{name}"))
        lags = np.arange(1, 4)
        return np.convolve(
            polynomial(own, lags[: len(own)]), polynomial(other, 4 * lags[: len(other)])
        )

    differences = np.ones(1)
    for lag in [1] * order[1] + [4] * (seasonal[1] if seasonal else 0):
        differences = np.convolve(differences, polynomial([-1], [lag]))
    undo = signal.lfilter([1], differences, np.eye(len(t)), axis=0)
    covariance = linalg.toeplitz(
        arma_acovf(both("ar", -1), both("ma", 1), len(t), value["sigma"] ** 2)
    )
    covariance, z = undo @ covariance @ undo.T, link(table["y"].to_numpy())[seen]
    for before in np.eye(len(differences) - 1):  # each error before the first row is independent
        start = signal.lfiltic([1], differences, before)
        path = 5 * z.std() * signal.lfilter([1], differences, np.zeros(len(t)), zi=start)[0]
        covariance += np.outer(path, path)

    mean = np.c_[np.log(table["x"]), table["law"]] @ value["beta"]
    mean += value.get("drift", 0) * (t + 1) / (4 if seasonal and seasonal[1] else 1)
    mean += value["Intercept"] if "Intercept" in value else z.mean() - mean[seen].mean()
    harness.assert_normal_series(
        fit, value, table, Oracle(mean, covariance, lambda y, rows: link(y))
    )


@pairwise(
    lambda case: not (case["drift"] and case["d"] + case["D"] > 1),
    p=[0, 1, 2], d=[0, 1, 2], q=[0, 1, 2], P=[0, 1, 2], D=[0, 1], Q=[0, 1, 2],
    drift=[False, True], response=["log(y)", "y"],
)  # fmt: skip
def test_seasonal_arima(case):
    order, seasonal = (tuple(case[name] for name in names) for names in ("pdq", "PDQ"))
    check_arima(order, (*seasonal, 4), case["drift"], case["response"], case["gaps"])


@product(p=[0, 1], d=[0, 1], q=[0, 1])
def test_the_smallest_arimas(case):
    """Where a polynomial is empty, the system has a form of its own."""
    check_arima(tuple(case[name] for name in "pdq"), None, bool(case["p"]), "log(y)", case["gaps"])


@pairwise(
    response=["bc(y)", "log(y)", "bc(y, 1)", "bc(y, 'a')"],
    term=["bc(x)", "bc(x, 0.5)", "bc(x, 'a')", "log(x)", "bc(snow)", "1"],
    ar=[(), (1,), (4,), (1, 2, 4)],
    variance=[None, "law", "bc(x)"],
)
def test_box_cox(case):
    table = quarters(36, gaps=case["gaps"])
    table["snow"] = table["x"] * (table["t"] % 3 > 0)
    formula = f"{case['response']} ~ {case['term']}"
    fit, value = harness.fitted_at(
        brs.BoxCox(formula, "date", case["ar"], case["variance"], False), table
    )
    x, snow, law, seen = (table[name].to_numpy() for name in ("x", "snow", "law", "seen"))
    power = value.get("lambda_y", 1.0 * (case["response"] == "bc(y, 1)"))
    own = value.get("lambda_x", [power])[0]
    columns = {
        "bc(x, 0.5)": [special.boxcox(x, 0.5)],
        "log(x)": [np.log(x)],
        "bc(snow)": [special.boxcox(np.where(snow > 0, snow, 1), own), snow > 0],
        "1": np.empty((0, len(x))),
    }.get(case["term"], [special.boxcox(x, own)])
    mean = value["Intercept"] + value.get("beta", np.empty(0)) @ np.array(columns)

    driver = np.zeros(len(x))
    if case["variance"] == "law":
        driver = law - law[seen].mean()
    elif case["variance"]:
        (lambda_z,) = value["lambda_z"]
        driver = special.boxcox(x, lambda_z) - special.boxcox(stats.gmean(x[seen]), lambda_z)
    scale = np.exp(np.sum(value.get("delta", 0)) * driver / 2)
    memory = polynomial(-value.get("rho", np.empty(0)), case["ar"])
    covariance = np.outer(scale, scale) * linalg.toeplitz(
        arma_acovf(memory, [1], len(x), value["sigma"] ** 2)
    )
    oracle = Oracle(mean, covariance, lambda y, rows: special.boxcox(y, power))
    harness.assert_normal_series(fit, value, table, oracle)


@product(ar=[(), (1,)], given=[False, True])
def test_a_drag_forecast_passes_through_its_layers(case):
    table = quarters(30, gaps=case["gaps"]).assign(
        dead=lambda d: d["y"] * (0.02 + d["t"] % 3 / 500)
    )
    formulas = ("log(x) ~ law", "log(y) ~ log(x)", "log(dead / y) ~ law")
    model = brs.Drag(
        *(brs.BoxCox(formula, "date", case["ar"], trend=False) for formula in formulas)
    )
    fit, _ = harness.fitted_at(model, table)
    seen, future = np.flatnonzero(table["seen"]), np.flatnonzero(table["future"])
    logs = np.log(table.assign(share=table["dead"] / table["y"])[["x", "y", "share"]])

    def ahead(layer, name, regressor):
        """Its mean with the future's regressor at 0, its variance, and its coefficient."""
        value = {key: x[0] for key, x in inference_of(fit.parts[layer]).draws(1).items()}
        memory = polynomial(-value.get("rho", np.empty(0)), case["ar"])
        covariance = linalg.toeplitz(arma_acovf(memory, [1], len(table), value["sigma"] ** 2))
        oracle = Oracle(
            (value["Intercept"] + value["beta"] * regressor * table["seen"]).to_numpy(), covariance
        )
        mean, covariance = oracle.given(logs[name].to_numpy()[seen], seen, future)
        return mean, np.diag(covariance), value["beta"][0]

    traffic, traffic_variance, law = ahead("exposure", "x", table["law"])
    traffic, scenario = traffic + law, {"law": 1}
    if case["given"]:
        traffic, traffic_variance, scenario = np.log(70), 0, {"law": 1, "x": 70}
    accidents, accident_variance, elasticity = ahead("accidents", "y", logs["x"])
    share, share_variance, law = ahead("severity", "share", table["law"])
    draws = np.log(fit.forecast(harness.HORIZON, scenario).draws.to_numpy()[0])
    variance = elasticity**2 * traffic_variance + accident_variance + share_variance
    harness.assert_moments(draws, accidents + elasticity * traffic + share + law, variance)


@pairwise(
    lambda case: (
        (not case["correlated"] or len(case["random"]) > 1)
        # Effects that a site's rows share, and that are integrated out, are in test_sites.py.
        and (case["layout"], case["random"]) != ("panel", ("Intercept",))
    ),
    family=["negative_binomial", "poisson"],
    random=[(), ("Intercept",), ("law",), ("Intercept", "z", "law")],
    correlated=[False, True],
    layout=["sites", "panel", "series"],
    offset=[False, True],
)
def test_count_regression(case):
    table = quarters(20, ("a", "b", "c") if case["layout"] == "panel" else ("",), case["gaps"])
    table = table.assign(
        y=np.random.default_rng(1).poisson(table["y"] / 30), z=np.log(table["x"] / 50)
    )
    keys = {"panel": {"group": "g", "time": "date"}, "series": {"time": "date"}, "sites": {}}[
        case["layout"]
    ]
    formula = "y ~ z + law" + " + offset(log(x))" * case["offset"]
    model = brs.CountRegression(
        formula, case["family"], case["random"], case["correlated"], **keys, period_effects=False
    )
    fit, value = harness.fitted_at(model, table)
    eta = (
        value["Intercept"]
        + table[["z", "law"]] @ value["beta"]
        + case["offset"] * np.log(table["x"])
    )
    eta, variance = eta.to_numpy(), np.zeros(len(table))
    Z = table.assign(Intercept=1.0)[list(case["random"])].to_numpy()
    if "site_effects" in value:
        eta = eta + (Z * value["site_effects"][pd.factorize(table["g"])[0]]).sum(axis=1)
    elif case["random"]:
        correlation = np.eye(Z.shape[1])
        correlation[np.triu_indices(Z.shape[1], 1)] = 2 * value.get("correlation", 0.0)
        variance = np.einsum("ij,jk,ik->i", Z * value["sd"], correlation, Z * value["sd"])
    seen, future, dispersion = (
        table["seen"].to_numpy(),
        table["future"].to_numpy(),
        value.get("dispersion", 0),
    )
    harness.assert_independent_counts(
        fit, value, table["y"].to_numpy()[seen], eta[seen], variance[seen], dispersion
    )
    if "site_effects" not in value:  # new sites, as a fitted one's own history would count too
        table = table.assign(g="new " + table["g"])
    draws = (
        harness.forecast_draws(fit, table)
        if model.is_series
        else predictive.predict(inference_of(fit), table[future]).draws
    )
    harness.assert_count_moments(draws, eta[future], variance[future], dispersion)
