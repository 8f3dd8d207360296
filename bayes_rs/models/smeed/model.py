"""Smeed's law with serially correlated errors, after Yannis et al. (2011), equations 2 to 12."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_rs.core.family import require_rows
from bayes_rs.core.findings import Cause, Check, Effect, Problem, Step, Words, worth_knowing
from bayes_rs.core.inference import Inference, expectation_of
from bayes_rs.core.predictive import fitted_curve
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.engine import graph
from bayes_rs.errors import InputError, listing
from bayes_rs.formulas.formula import parse_formula
from bayes_rs.formulas.priors import (
    POSITIVE,
    REAL,
    SIGNED_UNIT,
    Parameter,
    Prior,
    Priors,
    half_normal,
    normal,
)
from bayes_rs.models.effects import Measured, distinct, measured
from bayes_rs.models.equation import Equation, Terms
from bayes_rs.models.regression import BREADTH, Say, coefficients, regressor_sentences, sentences
from bayes_rs.models.smeed.options import (
    ODD_SD,
    POOLED,
    TAIL_DEGREES,
    Guesses,
    SmeedOptions,
    population_mean,
    with_first_years,
)
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import add_up, sums_into
from bayes_rs.wording import in_words


def _of_motorisation(model: SmeedOptions, curve: Measured) -> list[Effect]:
    curve = replace(curve, quantity=replace(curve.quantity, term="motorisation", scope=()))
    cause = Cause("rise_per_person", model.vehicles)
    return [curve.elasticity(), replace(curve.main(), subject="risk", cause=cause)]


_FEWEST_UNPOOLED = 4
_LEAST_LEVEL_SCALE = 0.1


def _refuse_thin(model: SmeedOptions, rows: Rows, pooled: bool) -> None:
    x = model.design_arrays(rows)["log_motorisation"]
    series = {"": np.arange(len(rows))} if model.pooling == "complete" else rows.series()
    if len(rows) == len(rows.groups) and (model.pooling, model.errors) != ("complete", "iid"):
        raise InputError(
            f"Each {model.group} has one row, which gives it no curve and no errors over time of "
            "its own. Leave out `pooling` and `errors`, to fit one curve through them all."
        )
    if all(np.ptp(x[numbers]) < 1e-9 for numbers in series.values()):
        raise InputError(f"{model.vehicles} per person is constant, so beta cannot be estimated.")
    thin = [name for name, numbers in series.items() if len(numbers) < _FEWEST_UNPOOLED]
    if thin and not pooled:
        raise InputError(
            f"Too few rows for {listing(thin)}: an unpooled fit needs {_FEWEST_UNPOOLED} in "
            "each group. Use pooling='partial', or leave them out."
        )


def _of_whom(model: SmeedOptions, rows: Rows) -> str:
    names = list(itertools.compress(rows.groups, model.first_years(rows) == "odd"))
    return f" of {in_words(names, 12)}" if names else ""


@dataclass(frozen=True, repr=False)
class Smeed(SmeedOptions):
    """Risk (deaths per vehicle) as a power of motorisation (vehicles per person).

    Args:
        fatalities: The column of deaths.
        vehicles: The column of vehicles, or of another measure of traffic.
        population: The column of inhabitants.
        time: The column of years.
        group: The column of countries or regions, if there are several.
        form: Errors add to the risk ("nonlinear", the default) or to its logarithm ("log").
        errors: Autoregressive ("ar1", the default), moving average, or independent.
        pooling: Whether countries learn from each other ("partial", the default), do not ("none"),
            or lie about one curve ("complete"). With one row for each country, the defaults are
            "log", "iid" and "complete".
        per: Risk is deaths per this many vehicles.
        breaks: The first years after known breaks: [1991], or by country, {"DEU": [1991]}.
        regressors: Further terms in log risk, such as ["log(gdp)"], the same for every group.
        first_year: With autoregressive errors, the first year's error is as large as any other's
            ("stationary"), or may be a quarter of its risk ("odd"). Or that year is taken as given,
            as in the paper ("conditional"). By default it is odd if it is far from the later years'
            curve. A mapping names countries.
        ended: The last period of each group that has ended, as in a merger.
        priors: Priors in place of the defaults, by the names that `describe` shows, as in {"sigma":
            "HalfNormal(0.1)"}.
        exclude: Periods to treat as gaps, such as [2020, 2021].
        accept: What may be found in the table and is to be taken as it is, such as ["no_zeros"].

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("europe_simulated").query("country < 'FI'")
        >>> model = brs.Smeed("fatalities", "cars", "population", "year", "country")
        >>> fit = model.fit(data, seed=1)
        >>> len(brs.rank(fit)) == data["country"].nunique()
        True
    """

    kind = "smeed"
    title = "Smeed's law"
    floor = 0.0
    reported = (
        *(f"{name}_{moment}" for name in POOLED for moment in ("mean", "sd")),
        "alpha", "beta", "gamma", "phi", "omega", "sigma", "shift",
    )  # fmt: skip
    nuisance = (
        "log_risk_sd", "beta_sd", "log_sigma_mean", "log_sigma_sd", "phi", "omega", "sigma",
        "shift",
    )  # fmt: skip

    def parameters(self, rows: Rows) -> list[Parameter]:
        require_rows(rows, 5)
        pooled = self.pooling == "partial" and len(rows.groups) > 1
        _refuse_thin(self, rows, pooled)
        guesses, unit = Guesses.from_rows(self, rows), self.error_unit(rows)
        slope, level, size = guesses.lines()

        def each(
            name: str, priors: list[Prior], support: tuple = REAL, **options: Any
        ) -> Parameter:
            priors = priors * (max(len(rows.groups), 1) // len(priors))
            if not self.group:
                return Parameter(name, priors[0], support, **options)
            return Parameter(
                name, dict(zip(rows.groups, priors, strict=True)), support, "group", **options
            )

        shifts = dict.fromkeys(self.before_breaks(rows), normal(0, 0.5))
        common = [Parameter("shift", shifts, dim="break")]
        if self.regressors:
            X = self.terms.regressors(rows)
            X.refuse_redundant({"motorisation": np.log(self.motorisation(rows))})
            gamma = coefficients(X, 1 / BREADTH, rows)
            common.append(replace(gamma, name="gamma", start=guesses.gamma))
        if self.errors != "iid":
            name, start = ("phi", 0.5) if self.errors == "ar1" else ("omega", -0.3)
            common.append(
                each(name, [Prior("Uniform", lower=-1, upper=1)], SIGNED_UNIT, start=start)
            )
        if self.pooling == "complete":
            return [
                Parameter("log_risk", normal(guesses.y.mean(), 2), step=0.05),
                Parameter(
                    "beta", normal(0, 3), start=np.polyfit(guesses.x, guesses.y, 1)[0], step=0.05
                ),
                Parameter("sigma", half_normal(unit[0]), POSITIVE),
                *common,
            ]
        if pooled:
            # With no floor, like countries would make an unlike one pass for a very long error.
            scale = Prior("TruncatedNormal", mu=0, sigma=1, lower=_LEAST_LEVEL_SCALE)
            return [
                Parameter("log_risk_mean", normal(guesses.y.mean(), 2)),
                Parameter("log_risk_sd", half_normal(1) if rows.earlier_rules else scale, POSITIVE),
                Parameter("beta_mean", normal(0, 3), start=np.median(slope)),
                Parameter("beta_sd", half_normal(1.5), POSITIVE),
                Parameter("log_sigma_mean", normal(np.log(0.1), 1.5)),
                Parameter("log_sigma_sd", half_normal(1), POSITIVE),
                *common,
            ]
        if any(key.startswith("alpha") for key in self.priors):
            log_alpha = level - slope * self.centre(rows)
            family, support = ("Normal", REAL) if self.form == "log" else ("LogNormal", POSITIVE)
            risk = each("alpha", [Prior(family, mu=mu, sigma=5) for mu in log_alpha], support)
        else:
            typical = rows.group_means(guesses.y)
            risk = each("log_risk", [normal(mu, 0.5) for mu in typical], start=typical)
        return [
            risk,
            each("beta", [normal(0, 5)], start=slope),
            each("sigma", [half_normal(0.5 * u) for u in unit], POSITIVE, start=size * unit),
            *common,
        ]

    def graph(self, rows: Rows, priors: Priors) -> None:
        arrays = self.design_arrays(rows)
        if self.group:
            graph.add_groups(rows.groups)
        # Phi or omega is each country's own even when pooled: docs/smeed.md says why.
        memory = priors.get("phi") or priors.get("omega")
        phi = graph.parameter(memory) if memory else None
        gamma = graph.parameter(priors["gamma"]) if self.regressors else None

        # `log_risk` is at the mean motorisation. Alpha, at one vehicle a person, is far outside.
        centre = graph.data(self.centre(rows))
        dims = None if self.has_one_curve else "group"
        if "alpha" in priors:
            alpha, beta, sigma = (graph.parameter(priors[n]) for n in ("alpha", "beta", "sigma"))
        else:
            log_risk, beta, sigma = self._curves(rows, priors, phi, gamma)
            intercept = log_risk - beta * centre
            alpha = intercept if self.form == "log" else pt.exp(intercept)
            alpha = pm.Deterministic("alpha", alpha, dims=dims)

        log_alpha = alpha if self.form == "log" else pt.log(alpha)
        x = graph.data(arrays["log_motorisation"], "log_motorisation")
        curve = graph.by_row(log_alpha, rows.group) + graph.by_row(beta, rows.group) * x
        if gamma is not None:
            curve += graph.data(arrays["X"], "X") @ gamma
        if "shift" in priors:
            before = np.column_stack(list(self.before_breaks(rows).values()))
            curve -= graph.data(before) @ graph.parameter(priors["shift"])

        if self.errors == "ma1":
            errors = graph.moving_average(rows, phi, sigma)  # equation 2
        else:
            errors = graph.autoregression(rows, phi, sigma)  # equation 3
        if ((kinds := self.first_years(rows)) != "stationary").any():
            risk = (
                np.atleast_2d(self.risk(rows))[0]
                if self.form == "nonlinear"
                else np.ones(len(rows))
            )
            errors = with_first_years(errors, rows, kinds, risk)
        unit = graph.data(arrays["unit"], "unit")
        if self.form == "log":
            graph.gaussian_series(rows, curve, errors, "log", unit=unit)  # equations 10 and 12
        else:
            graph.gaussian_series(rows, pt.exp(curve), errors, unit=unit)  # equations 4 and 8

    def _curves(
        self, rows: Rows, priors: Priors, phi: Tensor | None, gamma: Tensor | None
    ) -> tuple[Tensor, ...]:
        """Return the log risk, beta and sigma: of each country, or of one curve through all.

        The guesses only set the sampler's coordinates.
        """
        guesses, phi = Guesses.from_rows(self, rows), phi if self.errors == "ar1" else None
        if "beta_mean" not in priors:
            sigma = graph.parameter(priors["sigma"])
            level, slope = (priors[name].normal() for name in ("log_risk", "beta"))
            if self.pooling == "complete" or not (level and slope):
                return graph.parameter(priors["log_risk"]), graph.parameter(priors["beta"]), sigma
            return *guesses.line(level, slope, phi, sigma, gamma), sigma

        # log(sigma) ~ Normal(log_sigma_mean, log_sigma_sd)
        sd = {name: graph.parameter(priors[f"{name}_sd"]) for name in POOLED}
        guess = np.log(guesses.lines()[2]), np.bincount(rows.group, rows.known)
        mean = population_mean(priors["log_sigma_mean"], sd["log_sigma"], *guess)
        sigma = pt.exp(graph.pooled("log_sigma", mean, sd["log_sigma"], *guess))
        sigma = pm.Deterministic("sigma", sigma * graph.data(self.error_unit(rows)), dims="group")

        # log_risk ~ StudentT(log_risk_mean, log_risk_sd), as a normal with a gamma precision, so
        # that one country may lie far from the rest. beta ~ Normal(beta_mean, beta_sd).
        if not rows.earlier_rules:
            gamma_prior = Prior("Gamma", alpha=TAIL_DEGREES / 2, beta=TAIL_DEGREES / 2)
            each = dict.fromkeys(rows.groups, gamma_prior)
            precision = graph.parameter(Parameter("precision_raw", each, POSITIVE, "group"))
            sd["log_risk"] = sd["log_risk"] / pt.sqrt(precision)
        level, slope = (
            (population_mean(priors[f"{name}_mean"], sd[name], *guess), sd[name])
            for name, guess in guesses.separate_lines(phi, sigma, gamma).items()
        )
        return *guesses.line(level, slope, phi, sigma, gamma), sigma

    def equations(self, rows: Rows) -> list[str]:
        ratio = f"{self.vehicles} / {self.population}"
        curve = f"risk = alpha * ({ratio}) ** beta"
        if self.form == "log":
            curve = f"log(risk) = alpha + beta * log({ratio})"
        if labels := self.terms.regressors(rows).labels:
            terms = " + ".join(f"gamma[{label}] * ({label} - its mean)" for label in labels)
            curve += f" + {terms}" if self.form == "log" else f" * exp({terms})"
        memory = {"ar1": "phi * z[t-1] + e[t]", "ma1": "e[t] - omega * e[t-1]", "iid": "e[t]"}
        start = "the first year as given" if self.conditions else "z stationary"
        lines = [
            f"risk = {self.fatalities} per {self.per:,g} {self.vehicles}",
            f"{curve} + z[t]",
            f"z[t] = {memory[self.errors]}, with e[t] ~ Normal(0, sigma) and {start}",
            *[f"the first error{_of_whom(self, rows)} has a further sd of {ODD_SD} times the risk"]
            * ("odd" in self.first_years(rows)),
        ]
        if self.pooling == "partial" and len(rows.groups) > 1:
            relative = "sigma / mean risk" if self.form == "nonlinear" else "sigma"
            return [
                *lines,
                f"log_risk, the curve's log at {ratio} = {np.exp(self.centre(rows)):.3g}, "
                "~ "
                f"{'Normal(' if rows.earlier_rules else f'StudentT({TAIL_DEGREES}, '}"
                "log_risk_mean, "
                "log_risk_sd)",
                "beta ~ Normal(beta_mean, beta_sd)",
                f"log({relative}) ~ Normal(log_sigma_mean, log_sigma_sd)",
            ]
        return [*lines, f"log_risk is the curve's log at the mean of log({ratio})"]

    def method(self, rows: Rows, say: Say) -> str:
        errors = {
            "ar1": "first-order autoregressive",
            "ma1": "moving-average",
            "iid": "independent",
        }
        pooled = {"partial": "partially pooled", "none": "estimated separately"}.get(
            self.pooling, "taken to be one"
        )
        return sentences(
            f"We modelled the ratio of {say(self.fatalities)} to {say(self.vehicles)} as a power "
            f"of {say(self.vehicles)} per person (Smeed's law), in its {self.form} form and with "
            f"{errors[self.errors]} errors (Yannis et al. 2011).",
            "The likelihood was conditional on the first year." if self.conditions else "",
            f"The first year{_of_whom(self, rows)} lay far from the curve, and was given little "
            "weight." * ("odd" in self.first_years(rows)),
            regressor_sentences(self.terms, say),
            f"The curves of the {len(rows.groups)} series were {pooled}."
            if len(rows.groups) > 1
            else "",
        )

    def remedy(self, rows: Rows, problem: Problem) -> str:
        if problem == "correlation":
            if self.errors != "ar1":
                return "Try errors='ar1'."
            return "For standing and forecasts, compare a pooled StateSpace with slope='damped'."
        return "Try form='log'." if self.form == "nonlinear" else ""

    def extend_draws(
        self, inference: Inference, rows: Rows, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Return the draws, with some for any country that the fit has not seen.

        A new country's values come from the populations, and its phi from a fitted country.
        """
        draws, new = inference.draws(), range(len(inference.rows.groups), len(rows.groups))
        if self.pooling == "complete" and self.errors == "iid":
            return draws
        if not new or "beta_mean" not in draws:
            return super().extend_draws(inference, rows, rng)
        shape = (len(draws["beta"]), len(new))
        log_risk, beta, log_sigma = (
            rng.normal(draws[f"{name}_mean"][:, None], draws[f"{name}_sd"][:, None], shape)
            for name in POOLED
        )
        if not rows.earlier_rules:
            tails = rng.standard_t(TAIL_DEGREES, shape).clip(-20, 20)
            log_risk = draws["log_risk_mean"][:, None] + draws["log_risk_sd"][:, None] * tails
        log_alpha = log_risk - beta * self.centre(inference.rows)
        added = {"alpha": log_alpha, "beta": beta, "sigma": np.exp(log_sigma)}
        if self.form == "nonlinear":
            x = self.design_arrays(rows.first_draw())["log_motorisation"]
            risk = np.exp(log_alpha + beta * [x[rows.group == g].mean() for g in new])
            added |= {"alpha": np.exp(log_alpha), "sigma": added["sigma"] * risk}
        for name in {"phi", "omega"} & set(draws):
            added[name] = np.take_along_axis(draws[name], rng.integers(new.start, size=shape), 1)
        return draws | {name: np.hstack([draws[name], values]) for name, values in added.items()}

    def components(self, inference: Inference) -> dict[str, np.ndarray]:
        return {"trend": fitted_curve(inference)}

    def expectation(self, inference: Inference) -> Equation:
        """Return the expected deaths.

        In the nonlinear form errors add to the curve, so the curve is what the terms multiply.
        """
        rows, draws = inference.rows, inference.draws()
        vehicles, population = f"`{self.vehicles}`", f"`{self.population}`"
        formula = parse_formula(
            f"__risk__ ~ log({vehicles} / {population}) + offset(log({vehicles}))"
        )
        each = draws["beta"].reshape(len(draws["beta"]), -1)
        typical = draws.get("beta_mean", each.mean(axis=1))[:, None]
        curve = Terms(
            formula,
            rows,
            typical,
            by_group={0: each - typical} if not self.has_one_curve else {},
            traffic=[1],
        )
        most = inference.max_draws_in_memory(len(rows))
        on_curve = functools.cache(lambda: fitted_curve(inference, most))
        return Equation(
            rows,
            [curve, Terms(self.terms, rows, draws.get("gamma"))],
            True,
            inference.kept(most),
            on_curve if self.form == "nonlinear" else None,
        )

    def effects(self, inference: Inference) -> list[Effect]:
        """Return the effects of motorisation and of any regressors.

        The law's own term is quoted as the paper does: on risk, and not on deaths.
        """
        curve, *others = measured(expectation_of(inference))
        only_in_the_curve = {self.vehicles, self.population} - set(self.terms.variables)
        others = [
            x for x in others if not (x.quantity.whole and x.quantity.term in only_in_the_curve)
        ]
        effects = [effect for measure in others for effect in measure.effects()]
        if not self.has_one_curve and "beta_mean" not in inference.posterior:  # no group is typical
            return distinct(effects)
        return distinct([*_of_motorisation(self, curve), *effects])

    def group_effects(self, inference: Inference) -> list[Effect]:
        if self.has_one_curve:
            return []
        return _of_motorisation(
            self, replace(measured(expectation_of(inference))[0], by_group=True)
        )

    def checks(self, inference: Inference, words: Words) -> Iterator[Check]:
        if len(inference.rows) == len(inference.rows.groups):
            yield worth_knowing(
                "Motorisation and wealth",
                "Places with more vehicles differ in much else, which the effect of motorisation "
                "holds.",
                "the effect of motorisation, but not the standing",
                "Do not read it as a cause.",
            )
        else:
            yield worth_knowing(
                "Motorisation and time",
                "Motorisation rose with time, so its effect also holds all else that changed "
                "meanwhile.",
                "the effect of motorisation and any forecast, but not the standing",
                "Do not read it as a cause. For forecasts, compare a damped trend in a backtest.",
            )
        asked = self.breaks.values() if isinstance(self.breaks, Mapping) else [self.breaks]
        count = sum(len(periods) if isinstance(periods, tuple) else 1 for periods in asked)
        if left := count - len(self.before_breaks(inference.rows)):
            text = f"{left} of the breaks have no data on one side, and are not in the fit."
            yield worth_knowing("Breaks", text, "the curves of those series", "Check their dates.")

    def marked_steps(self, inference: Inference) -> list[Step]:
        """Return the breaks that the user named.

        With no sizes, as a shift in risk may be one in the count of deaths or of vehicles.
        """
        rows = inference.rows
        lasts = [np.flatnonzero(before)[-1] for before in self.before_breaks(rows).values()]
        return [Step(int(rows.group[last]), int(rows.time[last + 1])) for last in lasts]

    def risk_at(self, inference: Inference, motorisation: float) -> np.ndarray:
        """Return draws by groups of the risk on each curve, with regressors at their means.

        Where all have one curve, that is a group's own risk, moved along the curve to that level.
        """
        draws, rows = inference.draws(), inference.rows
        if self.has_one_curve:
            arrays, by_group = self.design_arrays(rows), sums_into(rows.group)
            logs = np.outer(draws["beta"], arrays["log_motorisation"] - np.log(motorisation))
            logs += draws["gamma"] @ arrays["X"].T if self.regressors else 0
            exposure = add_up(arrays["unit"] * np.exp(logs), by_group)
            return inference.rng("risks").gamma(add_up(rows.outcome, by_group) + 0.5, 1 / exposure)
        log_alpha = draws["alpha"] if self.form == "log" else np.log(draws["alpha"])
        return np.exp(log_alpha + draws["beta"] * np.log(motorisation))
