"""StateSpace and LatentRisk, on every pair of options."""

import numpy as np
import pandas as pd
from scipy import stats

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from bayes_rs.engine import graph
from tests.helpers import assert_gradient_matches_differences, classic
from tests.models.options import harness
from tests.models.options.harness import Oracle, Shocks, pairwise, product, quarters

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
    is_natural = model.family != "normal"
    wide_slope = 0.05 / 4 if is_natural else 2.5 * spread / (t - middles)[seen].std()
    X = np.c_[np.log(table["x"]), table["law"]]
    centred, slope, damping = (
        X - X[seen].mean(axis=0),
        value.get("slope", 0),
        value.get("damping", 1),
    )
    if "Intercept" in value:
        mean = value["Intercept"] + X @ value["beta"] + slope * (t + 1)
    elif "level_mean" in value:
        first = pd.DataFrame(centred).groupby(table["g"]).transform("first").to_numpy()
        mean = (
            value["level_mean"] + (centred - first) @ value["beta"] + slope * (t - middles.mean())
        )
        mean += first @ [*value["between"], value["beta"][1]]  # all begin without the law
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
        path, past = np.append(0, np.cumsum(changes)), len(value["shared_change"])
        if noise := value.get("sigma_shared_irregular", 0):  # the last period's passes
            moves = np.diff(np.eye(past + 1), axis=0)
            both = noise**2 * moves @ moves.T + value["sigma_shared_level"] ** 2 * np.eye(past)
            gain = noise**2 * np.linalg.solve(both, moves[:, -1])
            path[past + 1 :] -= gain @ (value["shared_change"] - value.get("shared_slope", 0))
            later = shocks.noise([noise] * (len(shared) - past - 1))
            shared[past + 1 :] += later - shocks.new(noise * np.sqrt(1 - gain[-1]))
        mean += path[t]

    weights = shared[t]
    for number, own in enumerate(table.groupby("g").indices.values()):
        size = value["volatility"][number] if "volatility" in value else 1
        step, bend = (size * value.get(name, 0) for name in ("sigma_level", "sigma_slope"))
        noise = size * value.get("sigma_irregular", 0)
        if is_natural and model.group:  # the limits for a year, in quarters
            most_bend = 0.015 * (np.sqrt(1 - damping**2) if model.slope == "damped" else 0.25)
            limits = (step, 0.15), (bend, most_bend), (noise, 0.6 if model.is_of_counts else 100)
            step, bend, noise = (x / (1 + (x / most) ** 4) ** 0.25 for x, most in limits)
        first_slope = {
            "stochastic": value.get("slope_sd", wide_slope),
            "damped": bend / np.sqrt(max(1 - damping**2, 1e-300)),
        }.get(model.slope, 0)
        wide_level = max(spread * (6 if model.group else 3), 2 * is_natural)
        start = 0 if "Intercept" in value else value.get("level_sd", wide_level)
        weights[own] += shocks.trend(len(own), start, step, first_slope, bend, damping)
        if model.group and model.slope in ("fixed", "damped"):
            weights[own] += np.outer(t[own], shocks.new(value["slope_sd"]))
        for wave in waves(t[own]).T if model.seasonal == "stochastic" else ():
            weights[own] += wave[:, None] * walk(shocks, len(own), spread, value["sigma_seasonal"])
        for term in model.varying:
            loading = X[own, 1] if term == "law" else centred[own, 0]
            weights[own] += loading[:, None] * walk(shocks, len(own), 0, value["sigma_beta"][0])
        weights[own] += shocks.noise([noise] * len(own))
    return Oracle(mean + offset, weights @ weights.T)


def walk(shocks, length, start, step):
    return np.cumsum(shocks.noise([start, *[step] * (length - 1)]), axis=0)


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
    family=["normal", "lognormal"],
)
def test_normal(case):
    table = table_for(case)
    table["y"] = table["y"].round(0 if case["whole"] else 3)
    formula = f"{case['response']} ~ log(x) + law" + " + offset(log(x))" * case["offset"]
    model = classic(formula, "date", **{name: case[name] for name in (*STRUCTURE, "family")})
    fit, values = harness.fitted_at(model, table)
    link, offset = (
        np.log if case["response"] != "y" or case["family"] == "lognormal" else np.array,
        case["offset"] * np.log(table["x"].to_numpy()),
    )
    oracle = structural(model, table, link(table["y"].to_numpy()) - offset, offset, values)
    oracle.transform = lambda y, rows: link(y)
    harness.assert_normal_series(fit, values, table, oracle)


@pairwise(
    lambda case: case["group"] or case["family"] != "normal",
    **STRUCTURE,
    scale=[1, 40],
    family=["normal", "poisson_lognormal"],
)
def test_counts_around_a_normal_series(case):
    """The Poisson likelihood to second order about each row's rough mean, with the rest exact."""
    table = table_for(case)
    table["y"] = np.random.default_rng(1).poisson(table["y"] / case["scale"])
    options = {name: case[name] for name in (*STRUCTURE, "family")}
    model = classic("log(y) ~ log(x) + law", "date", **options, find_breaks=False)
    fit, values = harness.fitted_at(model, table)
    oracle = structural(model, table, np.log(table["y"].to_numpy() + 0.5), 0, values)
    seen, future = np.flatnonzero(table["seen"]), np.flatnonzero(table["future"])
    y = table["y"].to_numpy()[seen]
    search = inference_of(fit).rows.search
    size = np.array(search.mean_counts)
    logs = np.log(size) - np.array(search.log_variances) / 2
    working = logs + y / size - 1
    oracle.covariance[seen, seen] += 1 / size
    normal = stats.multivariate_normal(oracle.mean[seen], oracle.covariance[np.ix_(seen, seen)])
    at_size = stats.poisson(size).logpmf(y) - stats.norm(logs, size**-0.5).logpdf(working)
    harness.assert_density(fit, values, normal.logpdf(working) + at_size.sum())
    mean, covariance = oracle.given(working, seen, future)
    harness.assert_count_moments(harness.forecast_draws(fit, table), mean, np.diag(covariance), 0)


@pairwise(**STRUCTURE, family=["poisson", "negative_binomial"])
def test_counts(case):
    table = table_for(case)
    table["y"] = np.random.default_rng(1).poisson(table["y"] / 12)
    options = {name: case[name] for name in (*STRUCTURE, "family")}
    model = classic("y ~ log(x) + law + offset(log(x))", "date", **options)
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


@pairwise(
    on_exposure=[(), ("law",)],
    on_risk=[(), ("law",)],
    seasonal=[False, True],
    slope=["damped", "stochastic"],
    pandemic=[False, True],
)
def test_latent_risk(case):
    table, shocks = quarters(22, gaps=case["gaps"]), Shocks()
    if not case["seasonal"]:
        table["date"] = 1990 + table["t"]
    pandemic = case["pandemic"] and (("2005Q4", "2006Q4") if case["seasonal"] else (2009, 2013))
    terms = case["on_exposure"], case["on_risk"]
    fit, value = harness.fitted_at(
        brs.LatentRisk("y", "x", "date", *terms, case["slope"], pandemic), table
    )
    t, law, seen = (table[name].to_numpy() for name in ("t", "law", "seen"))
    logs = {"exposure": np.log(table["x"]), "risk": np.log(table["y"] / table["x"])}
    means, weights = [], []
    for i, (part, series) in enumerate(logs.items()):
        spread, bend = series[seen].std(ddof=0), value["sigma_slope"][i]
        mean = series[seen].mean() + np.sum(value.get(f"beta_{part}", 0)) * (law - law[seen].mean())
        mean += waves(t) @ value.get(f"seasonal_{part}", np.zeros(3))
        if pandemic:
            mean[19:24] += value[f"pandemic_{part}"]
            mean[19:] += value[f"pandemic_lasting_{part}"]
        first_slope, damping = 2.5 * spread / t[seen].std(), value.get("damping", 1)
        if case["slope"] == "damped":
            mean += value["slope"][i] * (t - t[seen].mean())
            first_slope = bend / np.sqrt(1 - damping**2)
        means.append(mean)
        sds = 3 * spread, value["sigma_level"][i], first_slope, bend
        weights.append(shocks.trend(len(t), *sds, damping))
    deaths_noise, traffic_noise = (
        shocks.noise([np.hypot(sd, 0.002 * (case["slope"] == "damped"))] * len(t))
        for sd in value["sigma_irregular"]
    )

    def by_period(traffic, deaths):
        return np.stack([traffic, deaths], axis=1).reshape(2 * len(traffic), *np.shape(traffic)[1:])

    both = by_period(weights[0] + traffic_noise, sum(weights) + deaths_noise)
    long = table.loc[table.index.repeat(2)].assign(y=by_period(table["x"], table["y"]))
    draws = by_period(*(harness.forecast_draws(fit, table.drop(columns="x"), n).T for n in "xy")).T
    oracle = Oracle(by_period(means[0], sum(means)), both @ both.T)
    harness.assert_normal_series(fit, value, long, oracle, draws)


@pairwise(group=[None, "g"], response=["log(y)", "y"], slope=[None, "damped"])
def test_the_pandemic_is_a_dip_in_the_mean_and_in_a_panel_more_noise(case):
    """It is moved to five quarters, of which the last two are forecast."""
    table = table_for(case)
    options = {"group": case["group"], "slope": case["slope"], "pandemic": ("2005Q4", "2006Q4")}
    model = classic(f"{case['response']} ~ log(x) + law", "date", **options)
    fit, values = harness.fitted_at(model, table)
    link, t = np.log if case["response"] != "y" else np.array, table["t"].to_numpy()
    oracle = structural(model, table, link(table["y"].to_numpy()), 0, values)
    oracle.transform = lambda y, rows: link(y)
    means = table["g"].map(table[table["seen"]].groupby("g")["y"].mean()).to_numpy()
    unit = means if case["response"] == "y" else 1
    weights = np.select([t == 19, (t > 19) & (t < 24)], [2.7, 0.55])
    oracle.mean += unit * (weights > 0) * values["pandemic"][np.clip(t - 19, 0, 4)]
    oracle.mean += unit * (t >= 19) * values["pandemic_lasting"]
    if case["group"]:
        oracle.mean += unit * weights * values["group_dip"][1 * (table["g"] == "b")]
        oracle.covariance += np.diag((unit * weights * values["pandemic_sd"]) ** 2 / 3)
    harness.assert_normal_series(fit, values, table, oracle)


@product()
def test_days_have_a_week_a_year_and_weather(case):
    table, shocks = quarters(380, gaps=case["gaps"]), Shocks(1600)
    table["date"], t = pd.date_range("2001", periods=len(table)), table["t"].to_numpy()
    model = brs.StateSpace("log(y) ~ 1", "date", find_breaks=False, outcome_kind="amount")
    fit, value = harness.fitted_at(model, table)
    seen, logs = table["seen"].to_numpy(), np.log(table["y"])
    days = (table["date"] - pd.Timestamp(0)).dt.days.to_numpy()
    angles = [
        2 * np.pi * k * days / n for n, most in ((7, 3), (365.25, 6)) for k in range(1, most + 1)
    ]
    season = np.array([wave(x) for x in angles for wave in (np.cos, np.sin)]).T @ value["seasonal"]
    mean = logs[seen].mean() + value["slope"] * (t - t[seen].mean()) + season
    bend, damping = value["sigma_slope"], value["damping"]
    sds = 3 * logs[seen].std(ddof=0), value["sigma_level"], bend / np.sqrt(1 - damping**2), bend
    weights = shocks.trend(len(t), *sds, damping) + shocks.noise(
        [value["sigma_irregular"]] * len(t)
    )
    weather = value["sigma_weather"] ** 2 * 0.75 ** abs(t - t[:, None])
    harness.assert_normal_series(fit, value, table, Oracle(mean, weights @ weights.T + weather))
    assert_gradient_matches_differences(inference_of(fit).pymc_model)
