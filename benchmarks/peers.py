"""The peers' versions of each piece of work, with the priors that bayes_rs resolves."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from works import Work

from bayes_rs.formulas.priors import Priors
from bayes_rs.models.state_space.series import Series


def variable(priors: Priors, name: str, rename: str | None = None) -> Any:
    own = list(priors[name].priors.values())
    arguments = {key: np.array([prior.arguments[key] for prior in own]) for key in own[0].arguments}
    if priors[name].dim is None:
        arguments = {key: values[0] for key, values in arguments.items()}
    return getattr(pm, own[0].family)(rename or name, **arguments)


def structural(work: Work, rows: Any, priors: Priors) -> pm.Model:
    """Every part is one of the peer's own components, as its documentation builds such a model."""
    from pymc_extras.statespace import structural as parts

    scales = Series(work.model, rows).scales
    space = (
        parts.LevelTrend(order=1, innovations_order=1, name="trend")
        + parts.FrequencySeasonality(season_length=12, innovations=False, name="waves")
        + parts.Regression(name="terms", state_names=priors["beta"].labels)
        + parts.MeasurementError(name="noise")
    ).build(verbose=False)
    with pm.Model(coords=space.coords) as model:
        pm.Data("data_terms", work.model.design_arrays(rows)["X"])
        pm.Deterministic("beta_terms", variable(priors, "beta"))
        pm.Deterministic("initial_trend", pt.as_tensor(scales.centres))
        pm.Deterministic("sigma_trend", variable(priors, "sigma_level")[None])
        pm.Deterministic("sigma_noise", variable(priors, "sigma_irregular"))
        variable(priors, "seasonal", "params_waves")
        pm.Deterministic("P0", pt.as_tensor(np.diag(np.eye(space.k_states)[0]) * scales.level**2))
        space.build_statespace_graph(np.log(rows.outcome)[:, None])
    return model


def tuned_structural(work: Work, rows: Any, priors: Priors) -> pm.Model:
    """A fixed seasonal and the regressors are outside the filter, which is the peer's fastest."""
    from pymc_extras.statespace import structural as parts

    scales, stochastic = Series(work.model, rows).scales, "sigma_seasonal" in priors
    spec = parts.LevelTrend(order=1, innovations_order=1, name="trend") + parts.MeasurementError(
        name="noise"
    )
    if stochastic:
        spec += parts.FrequencySeasonality(season_length=12, name="waves")
    space = spec.build(verbose=False)
    with pm.Model(coords=space.coords) as model:
        mean = work.model.design_arrays(rows)["X"] @ variable(priors, "beta") + scales.centres[0]
        pm.Deterministic("initial_trend", pt.zeros(1))
        pm.Deterministic("sigma_trend", variable(priors, "sigma_level")[None])
        pm.Deterministic("sigma_noise", variable(priors, "sigma_irregular"))
        starts = [scales.level] + [scales.spread] * (space.k_states - 1)
        pm.Deterministic("P0", pt.as_tensor(np.diag(starts) ** 2))
        if stochastic:
            pm.Deterministic("params_waves", pt.zeros(11))
            pm.Deterministic("sigma_waves", variable(priors, "sigma_seasonal"))
        else:
            mean += Series(work.model, rows).waves.at(rows.time) @ variable(priors, "seasonal")
        _observe(space, np.log(rows.outcome), mean)
    return model


def _observe(space: Any, y: np.ndarray, mean: Any) -> None:
    space.ssm.declare_time_varying("obs_intercept")
    space.ssm["obs_intercept"] = mean[:, None]
    space.build_statespace_graph(y[:, None])


def arima(work: Work, rows: Any, priors: Priors) -> pm.Model:
    """On seasonal differences, which halves the peer's states."""
    from pymc_extras.statespace import BayesianSARIMAX

    space = BayesianSARIMAX((2, 0, 0), (0, 0, 1, 12), stationary_initialization=True, verbose=False)
    X, y = work.model.design_arrays(rows)["X"], np.log(rows.outcome)
    with pm.Model(coords=space.coords) as model:
        partial = variable(priors, "ar_partial")
        ar = pm.Deterministic("ar", pt.stack([partial[0] * (1 - partial[1]), partial[1]]))
        pm.Deterministic("ar_params", ar)
        pm.Deterministic("seasonal_ma_params", variable(priors, "seasonal_ma"))
        pm.Deterministic("sigma_state", variable(priors, "sigma"))
        mean = (X[12:] - X[:-12]) @ variable(priors, "beta") + variable(priors, "drift")
        _observe(space, y[12:] - y[:-12], mean)
    return model


def bambi(work: Work, rows: Any, priors: Priors) -> Any:
    import bambi as bmb

    def convert(prior: Any) -> Any:
        return bmb.Prior(prior.family, **prior.arguments)

    given = {label: convert(prior) for label, prior in priors["beta"].prior.items()}
    given["Intercept"] = convert(priors["Intercept_centred"].prior)
    shape, rate = priors["dispersion"].prior.arguments.values()
    given["alpha"] = bmb.Prior("InverseGamma", alpha=shape, beta=rate)  # 1 / dispersion
    formula = work.model.formula
    for term, prior in (priors["sd"].prior if "sd" in priors else {}).items():
        formula += f" + (0 + {term} | segment)"
        given[f"{term}|segment"] = bmb.Prior("Normal", mu=0, sigma=convert(prior))
    model = bmb.Model(formula, work.data, family="negativebinomial", priors=given)
    model.build()
    with model.backend.model as built:
        pm.Deterministic("beta", pt.stack([built[label] for label in priors["beta"].labels]))
        pm.Deterministic("dispersion", 1 / built["alpha"])
        if "sd" in priors:
            pm.Deterministic(
                "sd", pt.stack([built[f"{t}|segment_sigma"] for t in priors["sd"].labels])
            )
    return built


def ar1(z: Any, phi: Any, sigma: Any) -> Any:
    first = pm.logp(pm.Normal.dist(0, sigma / pt.sqrt(1 - phi**2)), z[0])
    return first.sum() + pm.logp(pm.Normal.dist(phi * z[:-1], sigma), z[1:]).sum()


def box_cox(work: Work, rows: Any, priors: Priors) -> pm.Model:
    """With the geometric means divided out: without that the priors would not be the same."""
    X, y = work.model.terms(rows).X.values, rows.outcome / work.model.typical(rows)
    with pm.Model() as model:
        power, powers = variable(priors, "lambda_y"), variable(priors, "lambda_x")
        beta, rho = (
            variable(priors, "beta_scaled"),
            pm.TruncatedNormal("rho", 0, 0.5, lower=-1, upper=1, shape=1),
        )
        mean = (
            variable(priors, "Intercept_scaled")
            + ((np.exp(X[:, :2]) ** powers - 1) / powers) @ beta[:2]
        )
        z = (y**power - 1) / power - mean - X[:, 2:] @ beta[2:]
        pm.Potential(
            "y", ar1(z, rho[0], variable(priors, "sigma_scaled")) + (power - 1) * np.log(y).sum()
        )
    return model


def growth(work: Work, rows: Any, priors: Priors) -> pm.Model:
    t = rows.time - rows.time.mean()
    angles = 2 * np.pi * t[:, None] * 2.0 ** np.arange(3) / 30
    with pm.Model() as model:
        cycles = np.cos(angles) @ variable(priors, "cosine") + np.sin(angles) @ variable(
            priors, "sine"
        )
        exponent = variable(priors, "midway") - variable(priors, "rate") * t - cycles
        log_volume = pt.log(variable(priors, "saturation")) - pt.exp(exponent)
        pm.LogNormal("y", log_volume, variable(priors, "sigma"), observed=rows.outcome)
    return model


def smeed(work: Work, rows: Any, priors: Priors) -> pm.Model:
    arrays, count = work.model.design_arrays(rows), len(rows.groups)
    x, risk = (
        v.reshape(count, -1).T for v in (arrays["log_motorisation"], rows.outcome / arrays["unit"])
    )
    with pm.Model() as model:
        log_risk, beta, log_sigma = (
            pm.Normal(
                name, variable(priors, f"{name}_mean"), variable(priors, f"{name}_sd"), shape=count
            )
            for name in ("log_risk", "beta", "log_sigma")
        )
        sigma = pm.Deterministic("sigma", pt.exp(log_sigma) * risk.mean(axis=0))
        pm.Potential(
            "y",
            ar1(risk - pt.exp(log_risk + beta * (x - x.mean())), variable(priors, "phi"), sigma),
        )
    return model


BUILDERS = {
    "fixed_seasonal": structural, "fixed_seasonal_tuned": tuned_structural,
    "stochastic_seasonal": tuned_structural, "arima": arima,
    "random_nb": bambi, "fixed_nb": bambi, "box_cox": box_cox, "growth": growth, "smeed": smeed,
}  # fmt: skip
