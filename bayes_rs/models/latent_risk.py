"""The latent risk model of Bijleveld, Commandeur, Gould and Koopman (2008)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.core import predictive
from bayes_rs.core.deferred import graph
from bayes_rs.core.effect import Effect
from bayes_rs.core.fit import Fit
from bayes_rs.core.forecast import Forecast, make_forecast
from bayes_rs.core.formula import Formula, parse_formula
from bayes_rs.core.model import Model, require_rows
from bayes_rs.core.priors import POSITIVE, Parameter, Priors, half_normal, normal
from bayes_rs.core.scenario import Scenario, future_rows
from bayes_rs.core.wording import estimate
from bayes_rs.errors import InputError
from bayes_rs.models.regression import coefficients, term_effects
from bayes_rs.models.state_space.components import DRAWS, draw_states
from bayes_rs.models.state_space.scales import Scales
from bayes_rs.models.state_space.structure import States, seasonal_waves, wave_matrix
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.validation import refuse_duplicates

DEATHS, TRAFFIC = 0, 1
_PARTS = ("exposure", "risk")


@dataclass(frozen=True, repr=False)
class LatentRisk(Model):
    """Exposure and risk as hidden trends. Traffic measures the first, and deaths their product.

    Data by quarter, month, week or day get a fixed seasonal pattern in each.

    Args:
        fatalities: The column of deaths.
        exposure: The column of distance driven, or of another measure of traffic.
        time: The column of years or dates.
        on_exposure: Terms that act on exposure, and so on deaths too, such as ["pulse(2020)"].
        on_risk: Terms that act on risk alone, such as ["step(1983)"].
    """

    fatalities: str
    exposure: str
    time: str
    on_exposure: tuple[str, ...] = ()
    on_risk: tuple[str, ...] = ()

    kind = "latent_risk"
    title = "Latent risk"
    takes_categories = True
    reported = ("beta_exposure", "beta_risk", "sigma_irregular", "sigma_level", "sigma_slope")

    def graph(self, rows: Rows, priors: Priors) -> None:
        noise, level, slope = (
            graph.parameter(priors[f"sigma_{n}"]) for n in ("irregular", "level", "slope")
        )
        arrays, scales, states = self.regressors(rows), self._scales(rows), States(rows)
        # Traffic sees exposure. Deaths see exposure and risk.
        sees = {"exposure": np.ones(len(rows)), "risk": 1.0 * (rows.measure == DEATHS)}
        mean, loadings = 0.0, []
        for i, (part, seen) in enumerate(sees.items()):
            own = scales[part].centres[0]
            if f"beta_{part}" in priors:
                own += graph.data(arrays[f"X_{part}"], f"X_{part}") @ graph.parameter(
                    priors[f"beta_{part}"]
                )
            if f"seasonal_{part}" in priors:
                own += wave_matrix(rows) @ graph.parameter(priors[f"seasonal_{part}"])
            mean += seen * own
            trend = (
                states.add(level[i], scales[part].level),
                states.add(slope[i], scales[part].slope),
            )
            states.transitions[trend] = 1.0  # a local linear trend
            loadings += [seen, 0 * seen]
        errors = states.system(np.transpose(loadings), graph.by_row(noise, rows.measure) ** 2)
        graph.gaussian_series(rows, mean, errors, "log")

    def parameters(self, rows: Rows) -> list[Parameter]:
        seasonal, found = rows.calendar.season > 1, []
        for measure, part in ((TRAFFIC, "exposure"), (DEATHS, "risk")):
            own = rows.take(rows.measure == measure)
            X, waves = self._terms(part).regressors(own), seasonal_waves(rows) if seasonal else {}
            require_rows(
                replace(own, measures=(rows.measures[measure],)), len(X.columns) + len(waves) + 6
            )
            X.refuse_redundant(
                {
                    "the slope": own.time,
                    **{f"the seasonal {k}": wave_matrix(own)[:, i] for i, k in enumerate(waves)},
                }
            )
        scales = self._scales(rows)
        for part, scale in scales.items():
            beta = coefficients(self._terms(part).regressors(rows), scale.spread)
            found.append(replace(beta, name=f"beta_{part}", dim=f"{part}_term"))
            weights = dict.fromkeys(waves, normal(0, scale.spread))
            found.append(Parameter(f"seasonal_{part}", weights, dim="wave"))
        changes = np.array([scales[part].change for part in _PARTS])
        for name, dim, labels, sizes in (
            ("irregular", "series", rows.measures, 2 * changes[::-1]),
            ("level", "part", _PARTS, 2 * changes),
            ("slope", "part", _PARTS, changes / (2 * rows.calendar.per_year)),
        ):
            priors = dict(zip(labels, map(half_normal, sizes), strict=True))
            found.append(
                Parameter(f"sigma_{name}", priors, POSITIVE, dim, sizes / 5, may_vanish=True)
            )
        return found

    def _scales(self, rows: Rows) -> dict[str, Scales]:
        deaths, traffic = (rows.take(rows.known & (rows.measure == m)) for m in (DEATHS, TRAFFIC))
        exposure = np.log(traffic.outcome)
        risk = np.log(deaths.outcome) - np.interp(deaths.time, traffic.time, exposure)
        return {"exposure": Scales.of(exposure, traffic), "risk": Scales.of(risk, deaths)}

    def _terms(self, part: str) -> Formula:
        return parse_formula(" + ".join(["y ~ 1", *getattr(self, f"on_{part}")]))

    def validate(self) -> None:
        if self.fatalities == self.exposure:
            raise InputError("`fatalities` and `exposure` must be different columns.")
        for formula in map(self._terms, _PARTS):
            formula.refuse_box_cox()
            if formula.offsets:
                raise InputError("LatentRisk has no offset(): exposure plays that part.")

    @property
    def outcomes(self) -> list[str]:
        return [self.fatalities, self.exposure]

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys(name for part in _PARTS for name in self._terms(part).variables))

    @property
    def formulas(self) -> list[Formula]:
        return [self._terms(part) for part in _PARTS]

    @property
    def optional_inputs(self) -> list[str]:
        return [self.exposure]

    def regressors(self, rows: Rows) -> dict[str, np.ndarray]:
        return {f"X_{part}": self._terms(part).regressors(rows).centred for part in _PARTS}

    def usable_rows(self, data: pd.DataFrame) -> Rows:
        """Two rows a period, either of which may be a gap."""
        rows = self.read(data)
        refuse_duplicates(rows, self.time, data)
        rows = replace(rows, measures=tuple(self.outcomes))
        usable = rows.complete(self.inputs)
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
        return replace(deaths.join(traffic), notes=notes, set_aside=history).in_time_order()

    def forecast(self, fit: Fit, horizon: int, scenario: Scenario | None) -> Forecast:
        """A scenario for traffic counts as its measurement in the periods to come."""
        past, count = fit.rows, math.prod(fit.shape)
        future = future_rows(self, past, horizon, scenario, count, fit.seed)
        given = np.broadcast_to(future.columns.get(self.exposure, np.nan), (count, horizon))
        future.refuse(given <= 0, f"The scenario's {self.exposure} is not positive", "Correct it.")
        future = future.only(self.inputs)
        both = future.join(replace(future, measure=future.measure + TRAFFIC))
        rows, where, laws = predictive.extended_laws(fit, both)
        rng = fit.rng("predict")
        law: Any
        blocks: list[np.ndarray] = []
        for law in laws:
            law.outcome = np.tile(rows.outcome, (law.draws, 1))
            law.outcome[:, where[horizon:]] = given[sum(map(len, blocks)) :][: law.draws]
            blocks.append(law.predict(rng)[:, where])
        deaths, traffic = np.split(np.concatenate(blocks), 2, axis=1)
        traffic = np.where(np.isnan(given), traffic, given)
        seen = past.with_set_aside()
        values = [seen.columns[name] for name in self.outcomes]
        main, *others = (
            make_forecast(name, fit.shape, future, paths, seen, history)
            for name, paths, history in (
                (self.fatalities, deaths, values[0]),
                (self.exposure, traffic, values[1]),
                ("risk", deaths / traffic, values[0] / values[1]),
            )
        )
        return replace(main, others={o.name: o for o in others}, exposure=self.exposure)

    def burn_in(self, rows: Rows) -> int:
        return 2

    def dynamic_terms(self, rows: Rows) -> int:
        return 2

    def equations(self, rows: Rows) -> list[str]:
        lines = [
            f"log({self.exposure}) = exposure[t] + Normal(0, sigma_irregular[{self.exposure}])",
            f"log({self.fatalities}) = exposure[t] + risk[t] "
            f"+ Normal(0, sigma_irregular[{self.fatalities}])",
        ]
        for part in _PARTS:
            terms = [f"beta_{part}[{x}] * {x}" for x in self._terms(part).regressors(rows).labels]
            seasonal = ["a fixed seasonal"] * (rows.calendar.season > 1)
            lines.append(f"{part}[t] = {' + '.join(['its level[t]', *seasonal, *terms])}")
        return [
            *lines,
            "level[t+1] = level[t] + slope[t] + Normal(0, sigma_level), for each",
            "slope[t+1] = slope[t] + Normal(0, sigma_slope), for each",
        ]

    def components(self, fit: Fit) -> dict[str, np.ndarray]:
        rows, draws, (_, _, states) = fit.rows, fit.draws(DRAWS), draw_states(fit)
        arrays, logs = self.regressors(rows), {}
        for i, (part, scales) in enumerate(self._scales(rows).items()):
            beta = draws.get(f"beta_{part}", np.empty((1, 0)))
            logs[part] = scales.centres[0] + states[..., 2 * i] + beta @ arrays[f"X_{part}"].T
        return {
            "trend": np.exp(logs["exposure"] + (rows.measure == DEATHS) * logs["risk"]),
            "log exposure": logs["exposure"],
            "log risk": logs["risk"],
            "slope of exposure": states[..., 1],
            "slope of risk": states[..., 3],
        }

    def effects(self, fit: Fit) -> list[Effect]:
        deaths, found = fit.rows.take(fit.rows.measure == DEATHS), []
        for part in (part for part in _PARTS if f"beta_{part}" in fit.posterior):
            X = self._terms(part).regressors(deaths)
            for effect in term_effects(X, fit.draws()[f"beta_{part}"], deaths, logged=True):
                sentence = (
                    effect.sentence
                    and f"Through {part}, {effect.sentence[0].lower()}{effect.sentence[1:]}"
                )
                found.append(replace(effect, term=f"{effect.term} on {part}", sentence=sentence))
        return found

    def findings(self, fit: Fit) -> list[str]:
        exposure, risk = (
            estimate(
                100
                * np.expm1(fit.components[f"slope of {part}"][:, -1] * fit.rows.calendar.per_year),
                "%",
            )
            for part in _PARTS
        )
        return [
            f"At the end of the series, exposure changes by {exposure} a year, and risk by {risk}."
        ]
