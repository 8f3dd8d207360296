"""The latent risk model of Bijleveld, Commandeur, Gould and Koopman (2008)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_rs.core import predictive
from bayes_rs.core.family import require_rows
from bayes_rs.core.findings import Decomposition, Effect, Finding, Problem
from bayes_rs.core.forecast import Forecast, make_forecast
from bayes_rs.core.inference import Inference, components_of
from bayes_rs.core.model import Model
from bayes_rs.deferred import pt
from bayes_rs.engine import graph
from bayes_rs.errors import InputError
from bayes_rs.formulas.formula import Formula, parse_formula
from bayes_rs.formulas.priors import POSITIVE, Parameter, Priors, half_normal, normal
from bayes_rs.models import regression
from bayes_rs.models.effects import term_effects, trend_finding
from bayes_rs.models.equation import Equation, Terms
from bayes_rs.models.pandemic import USUAL_DIP, Dip, PandemicOption
from bayes_rs.models.regression import Say, coefficients
from bayes_rs.models.state_space.series import (
    Scales,
    Waves,
    damping_parameter,
    level_prior,
    slope_prior,
)
from bayes_rs.models.state_space.structure import (
    Smoothed,
    State,
    StateEquation,
    from_states,
    system,
)
from bayes_rs.models.state_space.trend import LEVEL_SD, LONG_RUN_SLOPE, SLOPE_SD
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import Kind
from bayes_rs.wording import in_words

DEATHS, TRAFFIC = 0, 1
PARTS = ("exposure", "risk")


_RECENT_YEARS = 10


# In logs, for a year. Traffic grows, and more steadily than risk falls. Together they are about
# the priors of a StateSpace's deaths.
_GROWTH, _LONG_RUN_SD = 0.015, 0.02
_LONG_RUN = {"exposure": _GROWTH, "risk": LONG_RUN_SLOPE - _GROWTH}
_SHARE_OF_SDS = {"exposure": 0.5, "risk": 0.9}
_USUAL_DIPS = {"exposure": USUAL_DIP, "risk": 0.0}


# In logs. It only shapes the sampler's coordinates.
_USUAL_NOISE = 0.05
# Traffic that was interpolated has no noise at all, which would stall the sampler.
_LEAST_NOISE = 0.002


@dataclass(frozen=True, repr=False)
class LatentRisk(Model):
    """Exposure and risk as hidden trends. Traffic measures the first, and deaths their product.

    Data by quarter, month, week or day get a fixed seasonal pattern in each.

    Args:
        fatalities: The column of deaths.
        exposure: The column of distance driven, or of another measure of traffic.
        time: The column of years or dates.
        on_exposure: Terms that act on exposure, and so on deaths too, such as ["pulse(1974)"].
        on_risk: Terms that act on risk alone, such as ["step(1983)"].
        slope: "damped" returns to a long-run value. "stochastic" is the paper's random walk, with
            priors that are scaled to the data.
        pandemic: Whether March 2020 to December 2021 is a passing dip; or its first and last
            periods.
        priors: Priors in place of the defaults, by the names that `describe` shows, as in {"sigma":
            "HalfNormal(0.1)"}.
        exclude: Periods to treat as gaps, such as [1990, 1991].
        accept: What may be found in the table and is to be taken as it is, such as ["no_zeros"].

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> fit = brs.LatentRisk("fatalities", "vehicle_miles", "year").fit(data, seed=1)
        >>> fit.forecast(5).outcomes
        ['fatalities', 'vehicle_miles', 'risk']
    """

    fatalities: str
    exposure: str
    time: str
    on_exposure: tuple[str, ...] = ()
    on_risk: tuple[str, ...] = ()
    slope: Literal["damped", "stochastic"] = "damped"
    pandemic: PandemicOption = True

    term_lists = ("on_exposure", "on_risk")
    outcome_is_an_amount = chooses_its_season = True

    kind = "latent_risk"
    title = "Latent risk"
    nuisance = (
        "slope", "damping", "sigma_irregular", "sigma_level", "sigma_slope",
        "pandemic_dip_exposure", "pandemic_dip_risk", "sigma_pandemic_exposure",
        "sigma_pandemic_risk", "pandemic_lasting_exposure", "pandemic_lasting_risk",
    )  # fmt: skip
    reported = ("beta_exposure", "beta_risk", *nuisance)

    def parameters(self, rows: Rows) -> list[Parameter]:
        self._refuse_what_cannot_be_estimated(rows)
        scales, per_year, parameters = self.scales(rows), rows.calendar.per_year, []
        for part, scale in scales.items():
            beta = coefficients(self.terms(part).regressors(rows), scale.spread, rows)
            parameters.append(replace(beta, name=f"beta_{part}", dim=f"{part}_term"))
            weights = self.waves(rows, part).priors(None if self.is_damped else scale.spread)
            dim = "wave" if rows.earlier_rules else f"{part}_wave"
            parameters.append(Parameter(f"seasonal_{part}", weights, dim=dim))
            if dip := self.dip(rows, part):
                parameters += dip.parameters(_USUAL_DIPS[part])

        def scaled(name: str, dim: str, labels: Sequence[str], sizes: np.ndarray) -> Parameter:
            priors = dict(zip(labels, map(half_normal, sizes), strict=True))
            return Parameter(name, priors, POSITIVE, dim, sizes / 5, may_vanish=True)

        changes = np.array([scales[part].change for part in PARTS])
        # The irregular of deaths holds their counting noise, so its prior follows the data.
        parameters.append(scaled("sigma_irregular", "series", rows.measures, 2 * changes[::-1]))
        if not self.is_damped:
            return [
                *parameters,
                scaled("sigma_level", "part", PARTS, 2 * changes),
                scaled("sigma_slope", "part", PARTS, changes / (2 * per_year)),
            ]
        shares = _SHARE_OF_SDS.items()
        levels = {part: level_prior(share * LEVEL_SD, per_year) for part, share in shares}
        swings = {part: slope_prior(share * SLOPE_SD, per_year) for part, share in shares}
        slopes = {
            part: normal(x / per_year, _LONG_RUN_SD / per_year) for part, x in _LONG_RUN.items()
        }
        return [
            *parameters,
            Parameter("sigma_level", levels, POSITIVE, "part"),
            Parameter("sigma_slope", swings, POSITIVE, "part"),
            Parameter("slope", slopes, dim="part"),
            damping_parameter(per_year),
        ]

    def graph(self, rows: Rows, priors: Priors) -> None:
        value = {name: graph.parameter(spec) for name, spec in priors.items()}
        arrays, scales, states = self.design_arrays(rows), self.scales(rows), {}
        # Traffic sees exposure. Deaths see exposure and risk.
        sees = {"exposure": np.ones(len(rows)), "risk": (rows.measure == DEATHS).astype(float)}
        mean, loadings = 0.0, []
        for i, (part, is_seen) in enumerate(sees.items()):
            # What does not move at random needs no state.
            fixed = scales[part].centres[0]
            if f"beta_{part}" in value:
                fixed += graph.data(arrays[f"X_{part}"], f"X_{part}") @ value[f"beta_{part}"]
            if f"seasonal_{part}" in value:
                fixed += self.waves(rows, part).at(rows.time) @ value[f"seasonal_{part}"]
            if dip := self.dip(rows, part):
                fixed += dip.add_to_graph(value, rows.known * is_seen / _USUAL_NOISE**2)

            # A local linear trend, whose slope may return to a long-run value.
            shock, damping, start = value["sigma_slope"][i], 1.0, scales[part].slope
            if self.is_damped:
                fixed += value["slope"][i] * (rows.time - scales[part].middles[0])
                damping, start = value["damping"], shock / pt.sqrt(1 - value["damping"] ** 2)
            level, slope = State("level", i), State("slope", i)
            states[level] = StateEquation(
                {level: 1.0, slope: 1.0}, value["sigma_level"][i], scales[part].level
            )
            states[slope] = StateEquation({slope: damping}, shock, start)
            mean += is_seen * fixed
            loadings += [is_seen, np.zeros_like(is_seen)]
        variance = graph.by_row(value["sigma_irregular"], rows.measure) ** 2
        variance += self.is_damped * _LEAST_NOISE**2
        errors = system(rows, list(states), states, np.transpose(loadings), variance)
        graph.gaussian_series(rows, mean, errors, "log")

    def equations(self, rows: Rows) -> list[str]:
        lines = [
            f"log({self.exposure}) = exposure[t] + Normal(0, sigma_irregular[{self.exposure}])",
            f"log({self.fatalities}) = exposure[t] + risk[t] "
            f"+ Normal(0, sigma_irregular[{self.fatalities}])",
        ]
        for part in PARTS:
            terms = [f"beta_{part}[{x}] * {x}" for x in self.terms(part).regressors(rows).labels]
            seasonal = ["a fixed seasonal"] if self.waves(rows, part).names else []
            dip = self.dip(rows, part)
            terms += [f"{dip.variable}[t]"] if dip else []
            lines.append(f"{part}[t] = {' + '.join(['its level[t]', *seasonal, *terms])}")
            lines += [dip.equation(rows)] if dip else []
        carried = "slope + damping * (slope[t] - slope)" if self.is_damped else "slope[t]"
        return [
            *lines,
            "level[t+1] = level[t] + slope[t] + Normal(0, sigma_level), for each",
            f"slope[t+1] = {carried} + Normal(0, sigma_slope), for each",
        ]

    def method(self, rows: Rows, say: Say) -> str:
        acting = {
            part: in_words(regression.terms_in_words(self.terms(part), say)) for part in PARTS
        }
        seasonal = ", with a fixed seasonal pattern" if rows.calendar.season > 1 else ""
        return regression.sentences(
            f"We modelled {say(self.exposure)} and {say(self.fatalities)} together by the latent "
            "risk model (Bijleveld et al. 2008), in which the logarithms of exposure and of risk "
            f"are each a local linear trend{seasonal}.",
            "Each slope returned to a long-run value." * self.is_damped,
            "The pandemic was a passing dip of unknown size."
            * any(self.dip(rows, part) for part in PARTS),
            *(f"We let {terms} act on {part}." for part, terms in acting.items() if terms),
        )

    def remedy(self, rows: Rows, problem: Problem) -> str:
        return "Mark any sudden change with a step() in `on_exposure` or `on_risk`."

    def forecast_rows(self, inference: Inference, future: Rows) -> Forecast:
        """Forecast deaths and traffic together.

        A scenario for traffic counts as its measurement in the periods to come.
        """
        past, count, horizon = inference.rows, math.prod(inference.shape), len(future)
        given = np.broadcast_to(future.columns.get(self.exposure, np.nan), (count, horizon))
        given = np.where(future.time > past.with_set_aside().time.max(), given, np.nan)
        future.refuse(given <= 0, f"The scenario's {self.exposure} is not positive", "Correct it.")
        future = future.only(self.inputs)
        both = future.join(replace(future, measure=future.measure + TRAFFIC))
        rows, where, distributions = predictive.extended_distributions(inference, both)
        rng = inference.rng("predict")
        dist: Any
        blocks: list[np.ndarray] = []
        for dist in distributions:
            dist.outcome = np.tile(rows.outcome, (dist.draws, 1))
            dist.outcome[:, where[horizon:]] = given[sum(map(len, blocks)) :][: dist.draws]
            blocks.append(dist.predict(rng)[:, where])
        deaths, traffic = np.split(np.concatenate(blocks), 2, axis=1)
        traffic = np.where(np.isnan(given), traffic, given)
        seen = past.with_set_aside()
        values = [seen.columns[name] for name in self.outcomes]
        main, *others = (
            make_forecast(name, inference.shape, future, paths, seen, history)
            for name, paths, history in (
                (self.fatalities, deaths, values[0]),
                (self.exposure, traffic, values[1]),
                ("risk", deaths / traffic, values[0] / values[1]),
            )
        )
        return replace(main, others={o.name: o for o in others}, exposure=self.exposure)

    def components(self, inference: Inference) -> dict[str, np.ndarray]:
        return from_states(inference, partial(self._components, inference.rows))

    def expectation(self, inference: Inference) -> Equation:
        """Return the expected deaths, which follow any other traffic in proportion."""
        deaths, draws = inference.rows.take(inference.rows.measure == DEATHS), inference.draws()
        terms = [Terms(self.terms(x), deaths, draws.get(f"beta_{x}"), part=x) for x in PARTS]
        terms[0] = replace(terms[0], traffic=range(len(terms[0].factors)))
        formula = parse_formula(f"__deaths__ ~ offset(log(`{self.exposure}`))")
        traffic = Terms(formula, deaths, None, traffic=[0])
        kept = inference.kept(inference.max_draws_in_memory(len(deaths)))
        return Equation(deaths, [*terms, traffic], True, kept)

    def decomposition(self, inference: Inference, draws: int) -> Decomposition:
        """Split the fitted deaths into their trend, their season and traffic's part.

        Traffic's part is that of the hidden exposure, less what its own terms explain.
        """
        rows, parts, values = inference.rows, components_of(inference), inference.draws(draws)
        deaths, exposure = rows.measure == DEATHS, parts["log exposure"]
        if "beta_exposure" in values:
            exposure = exposure - values["beta_exposure"] @ self.design_arrays(rows)["X_exposure"].T
        season = sum(
            values[f"seasonal_{part}"] @ self.waves(rows, part).at(rows.time[deaths]).T
            for part in PARTS
            if f"seasonal_{part}" in values
        )
        return Decomposition(
            parts["trend"][:, deaths], season, {self.exposure: exposure[:, deaths]}
        )

    def effects(self, inference: Inference) -> list[Effect]:
        return term_effects(inference)

    def main_findings(self, inference: Inference) -> list[Finding]:
        """Return how traffic and risk changed in the last decade, and their trends."""
        parts = components_of(inference)
        time = inference.rows.time
        per_year = inference.rows.calendar.per_year
        first, findings = int(np.argmax(time >= time[-1] - _RECENT_YEARS * per_year)), []
        for part in PARTS:
            change = parts[f"log {part}"][:, -1] - parts[f"log {part}"][:, first]
            findings.append(
                Finding(part, "change", 100 * np.expm1(change), "%", since=int(time[first]))
            )
        return findings + [
            trend_finding(
                part, "latest_trend", parts[f"slope of {part}"][:, -1] * per_year, logged=True
            )
            for part in PARTS
        ]

    def _components(self, rows: Rows, smoothed: Smoothed) -> dict[str, np.ndarray]:
        draws, states = smoothed.draws, smoothed.states
        arrays, logs, slopes = self.design_arrays(rows), {}, {}
        for i, (part, scales) in enumerate(self.scales(rows).items()):
            beta = draws.get(f"beta_{part}", np.empty((1, 0)))
            long_run = draws.get("slope", np.zeros((1, 2)))[:, [i]]
            logs[part] = scales.centres[0] + states[..., 2 * i] + beta @ arrays[f"X_{part}"].T
            logs[part] += long_run * (rows.time - scales.middles[0])
            if dip := self.dip(rows, part):
                logs[part] += dip.drawn(draws)
            slopes[part] = long_run + states[..., 2 * i + 1]
        return {
            "trend": np.exp(logs["exposure"] + (rows.measure == DEATHS) * logs["risk"]),
            **{f"log {part}": logs[part] for part in PARTS},
            **{f"slope of {part}": slopes[part] for part in PARTS},
        }

    def _refuse_what_cannot_be_estimated(self, rows: Rows) -> None:
        for measure, part in ((TRAFFIC, "exposure"), (DEATHS, "risk")):
            series = replace(rows.take(rows.measure == measure), measures=(rows.measures[measure],))
            X, waves = self.terms(part).regressors(series), self.waves(rows, part).at(series.time)
            require_rows(series, len(X.columns) + waves.shape[1] + 6)
            X.refuse_redundant({"the slope": series.time})

    # How it reads a table.
    def validate(self) -> None:
        if self.fatalities == self.exposure:
            raise InputError("`fatalities` and `exposure` must be different columns.")
        for formula in map(self.terms, PARTS):
            formula.refuse_box_cox()
            if formula.offsets:
                raise InputError("LatentRisk has no offset(): exposure plays that part.")

    def terms(self, part: str) -> Formula:
        return parse_formula(" + ".join(["y ~ 1", *getattr(self, f"on_{part}")]))

    @property
    def formulas(self) -> list[Formula]:
        return [self.terms(part) for part in PARTS]

    @property
    def outcomes(self) -> list[str]:
        return [self.fatalities, self.exposure]

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys(name for part in PARTS for name in self.terms(part).variables))

    def usable_rows(self, given: Rows, wanted: np.ndarray) -> Rows:
        """Return two rows a period, one of deaths and one of traffic. Either may be a gap."""
        rows = replace(given, measures=tuple(self.outcomes))
        usable = rows.complete(self.inputs, wanted)
        deaths, traffic = (
            replace(usable, outcome=usable.positive(name), measure=usable.measure + code).complete(
                [name]
            )
            for code, name in enumerate(self.outcomes)
        )
        notes = tuple(dict.fromkeys(deaths.notes + traffic.notes))
        others = rows.take(~np.isin(rows.position, usable.position))
        others = replace(others, outcome=others.columns[self.fatalities])
        history = others.take(others.known) if others.known.any() else None
        both = replace(deaths.join(traffic), notes=notes, set_aside=history)
        return both.in_time_order()

    def other_kinds(self, table: pd.DataFrame) -> dict[str, Kind]:
        return {"risk": Kind("ratio", f"`{self.exposure}`")}

    def design_arrays(self, rows: Rows) -> dict[str, np.ndarray]:
        return {f"X_{part}": self.terms(part).regressors(rows).centred for part in PARTS}

    def scales(self, rows: Rows) -> dict[str, Scales]:
        deaths, traffic = (rows.take(rows.known & (rows.measure == m)) for m in (DEATHS, TRAFFIC))
        exposure = np.log(traffic.outcome)
        risk = np.log(deaths.outcome) - np.interp(deaths.time, traffic.time, exposure)
        return {
            "exposure": Scales.from_response(exposure, traffic),
            "risk": Scales.from_response(risk, deaths),
        }

    def waves(self, rows: Rows, part: str) -> Waves:
        if rows.calendar.season == 1:
            return Waves()
        return Waves.beside(self.terms(part).regressors(rows).fitted, rows)

    def dip(self, rows: Rows, part: str) -> Dip | None:
        return Dip.in_rows(self.pandemic, rows, self.terms(part), f"_{part}")

    @property
    def is_damped(self) -> bool:
        """Return True if slopes are damped.

        Priors are then in natural units, not scaled to data.
        """
        return self.slope == "damped"

    def diffuse_rows(self, rows: Rows) -> int:
        return 1 if self.is_damped else 2

    def dynamic_terms(self, rows: Rows) -> int:
        return 2

    @property
    def exposure_names(self) -> list[str]:
        return [self.exposure]
