"""StateSpace and LatentRisk, on every pair of options."""

import numpy as np
import pandas as pd
from scipy import stats

import bayes_rs as brs
from bayes_rs.core import graph
from bayes_rs.core.fit import inference_of
from tests.options import harness
from tests.options.harness import Oracle, Shocks, pairwise, product, quarters

STRUCTURE = {
    "level": ["stochastic", "fixed"],
    "slope": [None, "fixed", "stochastic", "damped"],
    "seasonal": [None, "fixed", "stochastic"],
    "varying": [(), ("law",), ("log(x)",)],
    "group": [None, "g"],
}


def waves(t):
    return np.c_[np.cos(np.pi * t / 2), np.sin(np.pi * t / 2), np.cos(np.pi * t)]


def structural(model, table, response, offset, value):
    """The equations of docs/state-space.md. `response` is what the default scales follow."""
    seen, t, shocks = table["seen"].to_numpy(), table["t"].to_numpy(), Shocks()
    past = pd.DataFrame({"response": response, "t": t})[seen].groupby(table["g"])
    centres, middles = (table["g"].map(past[name].mean()).to_numpy() for name in ("response", "t"))
    spread = (response - centres)[seen].std()
    wide_slope = 2.5 * spread / (t - middles)[seen].std()
    X = np.c_[np.log(table["x"]), table["law"]]
    centred, slope, damping = (
        X - X[seen].mean(axis=0),
        value.get("slope", 0),
        value.get("damping", 1),
    )
    if "Intercept" in value:
        mean = value["Intercept"] + X @ value["beta"] + slope * (t + 1)
    else:
        mean = centres + centred @ value["beta"] + slope * (t - middles)
    if "seasonal" in value:
        mean += waves(t) @ value["seasonal"]

    shared = np.zeros((t.max() + 1, len(shocks.zero)))
    if "shared_change" in value:  # its past is given, and its future goes on from there
        changes, drift, moved = (
            list(value["shared_change"]),
            value.get("shared_slope", [0])[-1],
            shocks.zero,
        )
        for period in range(len(changes) + 1, len(shared)):
            drift, moved = (
                damping * drift,
                damping * moved + shocks.new(value.get("sigma_shared_slope", 0)),
            )
            changes.append(drift)
            shared[period] = shared[period - 1] + moved + shocks.new(value["sigma_shared_level"])
        mean += np.append(0, np.cumsum(changes))[t]

    weights = shared[t]
    for number, own in enumerate(table.groupby("g").indices.values()):
        size = value["volatility"][number] if "volatility" in value else 1
        bend = size * value.get("sigma_slope", 0)
        first_slope = {
            "stochastic": value.get("slope_sd", wide_slope),
            "damped": bend / np.sqrt(max(1 - damping**2, 1e-300)),
        }.get(model.slope, 0)
        start = 0 if "Intercept" in value else spread * (6 if model.group else 3)
        weights[own] += shocks.trend(
            len(own), start, size * value.get("sigma_level", 0), first_slope, bend, damping
        )
        if model.group and model.slope in ("fixed", "damped"):
            weights[own] += np.outer(t[own], shocks.new(value["slope_sd"]))
        for wave in waves(t[own]).T if model.seasonal == "stochastic" else ():
            weights[own] += wave[:, None] * walk(shocks, len(own), spread, value["sigma_seasonal"])
        for term in model.varying:
            loading = X[own, 1] if term == "law" else centred[own, 0]
            weights[own] += loading[:, None] * walk(shocks, len(own), 0, value["sigma_beta"][0])
        if model.family == "normal":
            noise = size * value["sigma_irregular"]
            weights[own] += shocks.noise([noise] * len(own))
    return Oracle(mean + offset, weights @ weights.T)


def walk(shocks, length, start, step):
    return np.cumsum(shocks.noise([start, *[step] * (length - 1)]), axis=0)


def local_means(series):
    """The mean of the fewest observed rows around each, up to 15, that hold 100 events."""
    y, means = series["y"][series["seen"]].to_numpy(), []
    for i in range(len(y)):
        windows = [y[max(i - reach, 0) : i + reach + 1] for reach in range(8)]
        means.append(next((w for w in windows if w.sum() >= 100), windows[-1]).mean())
    return pd.Series(means, series.index[series["seen"]])


def table_for(case):
    return quarters(22, ("a", "b") if case["group"] else ("",), case["gaps"])


def is_counted(case):
    return case["group"] and case["whole"] and case["response"] == "log(y)"


@pairwise(
    lambda case: not is_counted(case),
    **STRUCTURE,
    response=["log(y)", "y"],
    whole=[False, True],
    offset=[False, True],
)
def test_normal(case):
    table = table_for(case)
    table["y"] = table["y"].round(0 if case["whole"] else 3)
    formula = f"{case['response']} ~ log(x) + law" + " + offset(log(x))" * case["offset"]
    model = brs.StateSpace(formula, "date", **{name: case[name] for name in STRUCTURE})
    fit, values = harness.fitted_at(model, table)
    link, offset = (
        np.log if case["response"] != "y" else np.array,
        case["offset"] * np.log(table["x"].to_numpy()),
    )
    oracle = structural(model, table, link(table["y"].to_numpy()) - offset, offset, values)
    oracle.transform = lambda y, rows: link(y)
    harness.assert_normal_series(fit, values, table, oracle)


@pairwise(**STRUCTURE | {"group": ["g"]}, scale=[1, 40])
def test_logged_counts_in_a_panel(case):
    """The Poisson likelihood to second order about each row's local mean, with the rest exact."""
    table = table_for(case)
    table["y"] = np.random.default_rng(1).poisson(table["y"] / case["scale"])
    options = {name: case[name] for name in STRUCTURE}
    model = brs.StateSpace("log(y) ~ log(x) + law", "date", **options, find_breaks=False)
    fit, values = harness.fitted_at(model, table)
    oracle = structural(model, table, np.log(table["y"].to_numpy() + 0.5), 0, values)
    seen, future = np.flatnonzero(table["seen"]), np.flatnonzero(table["future"])
    y = table["y"].to_numpy()[seen]
    size = pd.concat(local_means(own) for _, own in table.groupby("g")).to_numpy()
    working = np.log(size) + y / size - 1
    oracle.covariance[seen, seen] += 1 / size
    normal = stats.multivariate_normal(oracle.mean[seen], oracle.covariance[np.ix_(seen, seen)])
    at_size = stats.poisson(size).logpmf(y) - stats.norm(np.log(size), size**-0.5).logpdf(working)
    harness.assert_density(fit, values, normal.logpdf(working) + at_size.sum())
    mean, covariance = oracle.given(working, seen, future)
    harness.assert_count_moments(harness.forecast_draws(fit, table), mean, np.diag(covariance), 0)


@pairwise(**STRUCTURE, family=["poisson", "negative_binomial"])
def test_counts(case):
    table = table_for(case)
    table["y"] = np.random.default_rng(1).poisson(table["y"] / 12)
    options = {name: case[name] for name in (*STRUCTURE, "family")}
    model = brs.StateSpace("y ~ log(x) + law + offset(log(x))", "date", **options)
    fit, values = harness.fitted_at(model, table)
    offset = np.log(table["x"].to_numpy())
    oracle = structural(model, table, np.log(table["y"].to_numpy() + 0.5) - offset, offset, values)

    # The sampled paths add up to the covariance that the forecast goes on from.
    built, rng = inference_of(fit).pymc_model, np.random.default_rng(2)
    draws = {
        name: x
        for name, x in inference_of(fit).draws().items()
        if not name.startswith(("state_", "latent"))
    }
    for state in (variable for variable in built.free_RVs if variable.name.startswith("state_")):
        op, node = state.owner.op, state.owner
        given = [
            x[0] for x in graph.evaluate(built, op.dist_params(node), inference_of(fit).draws(1))
        ]
        size = (harness.DRAWS, *np.shape(values[state.name])[: state.ndim - op.ndim_supp])
        draws[state.name] = op.rng_fn(rng, *given, size)
    seen = np.flatnonzero(table["seen"])
    covariance = oracle.covariance[np.ix_(seen, seen)]
    if covariance.any():
        (latent,), steps = (
            graph.evaluate(built, [built["latent"]], draws),
            np.diff(np.eye(len(seen))).T,
        )
        moves = np.diag(steps @ covariance @ steps.T)
        harness.assert_moments((latent @ steps.T)[:, moves > 1e-12], 0, moves[moves > 1e-12])
    harness.assert_latent_counts(fit, values, table, oracle)


@product(on_exposure=[(), ("law",)], on_risk=[(), ("law",)], seasonal=[False, True])
def test_latent_risk(case):
    table, shocks = quarters(22, gaps=case["gaps"]), Shocks()
    if not case["seasonal"]:
        table["date"] = 1990 + table["t"]
    model = brs.LatentRisk("y", "x", "date", case["on_exposure"], case["on_risk"])
    fit, value = harness.fitted_at(model, table)
    t, law, seen = (table[name].to_numpy() for name in ("t", "law", "seen"))
    logs, means, weights = (
        {"exposure": np.log(table["x"]), "risk": np.log(table["y"] / table["x"])},
        [],
        [],
    )
    for i, (part, series) in enumerate(logs.items()):
        spread = series[seen].std(ddof=0)
        mean = series[seen].mean() + np.sum(value.get(f"beta_{part}", 0)) * (law - law[seen].mean())
        means.append(mean + waves(t) @ value.get(f"seasonal_{part}", np.zeros(3)))
        sds = value["sigma_level"][i], 2.5 * spread / t[seen].std(), value["sigma_slope"][i]
        weights.append(shocks.trend(len(t), 3 * spread, *sds))
    deaths_noise, traffic_noise = (shocks.noise([sd] * len(t)) for sd in value["sigma_irregular"])

    def by_period(traffic, deaths):
        return np.stack([traffic, deaths], axis=1).reshape(2 * len(traffic), *np.shape(traffic)[1:])

    both = by_period(weights[0] + traffic_noise, sum(weights) + deaths_noise)
    long = table.loc[table.index.repeat(2)].assign(y=by_period(table["x"], table["y"]))
    draws = by_period(*(harness.forecast_draws(fit, table.drop(columns="x"), n).T for n in "xy")).T
    oracle = Oracle(by_period(means[0], sum(means)), both @ both.T)
    harness.assert_normal_series(fit, value, long, oracle, draws)
