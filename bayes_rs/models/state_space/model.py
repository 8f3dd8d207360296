"""Structural time series, after Commandeur et al. (2011), equations 1, 3, 6, 7 and 8."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bayes_rs.core.deferred import Tensor, graph, pm, pt
from bayes_rs.core.diagnostics import interval
from bayes_rs.core.effect import Effect
from bayes_rs.core.fit import Fit
from bayes_rs.core.priors import Parameter, Priors
from bayes_rs.models.regression import FormulaModel, term_effects, whole_counts
from bayes_rs.models.state_space import defaults
from bayes_rs.models.state_space.components import DRAWS, draw_states
from bayes_rs.models.state_space.paths import sampled_signal, working_counts
from bayes_rs.models.state_space.scales import Scales, counting_noise
from bayes_rs.models.state_space.shared import carried_forward, shared_path
from bayes_rs.models.state_space.structure import States, seasonal_waves, wave_matrix
from bayes_rs.tables.rows import Rows


@dataclass(frozen=True, repr=False)
class StateSpace(FormulaModel):
    """A series as level + seasonal + regressors + noise, where each part may drift over time.

    Args:
        formula: Such as "log(drivers) ~ log(petrol_price) + law", or "log(deaths) ~ 1".
        time: The column of years or dates.
        level: A random walk, or a constant. With every part fixed this is linear regression.
        slope: None, a constant, a random walk, or "damped": one that returns to a long-run value.
        seasonal: None, a fixed pattern, or one that changes slowly.
        varying: Terms whose coefficients follow a random walk.
        group: The column of countries or regions, which then learn from each other.
        family: "poisson" or "negative_binomial" for small counts. The count is then not logged.
    """

    time: str
    level: Literal["stochastic", "fixed"] = "stochastic"
    slope: Literal["fixed", "stochastic", "damped"] | None = None
    seasonal: Literal["fixed", "stochastic"] | None = None
    varying: tuple[str, ...] = ()
    group: str | None = None
    family: Literal["normal", "poisson", "negative_binomial"] = "normal"

    kind = "state_space"
    title = "Structural time series"
    reported = (
        "Intercept", "beta", "slope", "slope_sd", "damping", "sigma_irregular", "dispersion",
        "sigma_level", "sigma_slope", "sigma_seasonal", "sigma_beta", "sigma_shared_level",
        "sigma_shared_slope", "log_volatility_sd", "volatility",
    )  # fmt: skip

    def graph(self, rows: Rows, priors: Priors) -> None:
        scales, Z = self.scales(rows), self.regressors(rows)["Z"]
        value = {name: graph.parameter(priors[name]) for name in defaults.SCALARS if name in priors}
        slope, damping = value.get("slope", 0.0), value.get("damping", 1.0)

        # The parts that do not move are regressors.
        mean = self.linear_predictor(rows, priors) + slope * (
            rows.time - scales.middles[rows.group]
        )
        if self.seasonal == "fixed":
            mean += wave_matrix(rows) @ graph.parameter(priors["seasonal"])
        if self.level == "fixed" and not self.group:
            before = scales.middles[0] - rows.time[rows.known][0] + 1
            mean += self.intercept(rows, priors, beyond=slope * before)
        else:
            mean += scales.centres[rows.group]
        volatility = self._volatility(rows, value) if self.group else 1.0
        if "sigma_shared_level" in priors:
            mean += shared_path(rows, priors, self.response(rows), slope, damping)

        # The parts that move are states.
        states = States(rows)
        if self.level == "stochastic":
            level = states.add(volatility * value["sigma_level"], scales.level)
        else:
            level = states.add(0.0, scales.level * bool(self.group))
        if self.slope in ("stochastic", "damped"):
            shock = volatility * value["sigma_slope"]
            start = shock / pt.sqrt(1 - damping**2) if self.slope == "damped" else None
            drift = states.add(
                shock, value.get("slope_sd", scales.slope) if start is None else start
            )
            states.transitions |= {(level, drift): 1.0, (drift, drift): damping}
        if self.group and self.slope in ("fixed", "damped"):  # a group's own long-run slope
            states.transitions[level, states.add(0.0, value["slope_sd"])] = 1.0
        if self.seasonal == "stochastic":
            states.add(value["sigma_seasonal"], scales.spread, count=len(seasonal_waves(rows)))
        if self.varying:
            shocks = graph.parameter(priors["sigma_beta"])
            for i in range(len(priors["sigma_beta"].priors)):
                states.add(shocks[i], 0.0)

        if self.family == "normal":  # the Kalman filter integrates the states out
            noise = graph.by_row(volatility * value["sigma_irregular"], rows.group) ** 2
            noise += counting_noise(rows) if self.group and self.logged else 0.0
            graph.gaussian_series(
                rows, mean, states.system(graph.data(Z, "Z"), noise), self.parsed.link
            )
        else:
            dispersion, (logs, size) = value.get("dispersion", 0.0), working_counts(rows)
            latent = sampled_signal(
                states, Z, logs - mean, pt.as_tensor(1 / (1 / size + dispersion))
            )
            graph.latent_counts(
                rows, mean, latent, states.system(graph.data(Z, "Z"), 0.0), dispersion
            )

    def _volatility(self, rows: Rows, value: dict[str, Tensor]) -> Tensor:
        """How much larger than typical each group's own shocks are."""
        graph.add_groups(rows.groups)
        if "log_volatility_sd" not in value:
            return 1.0
        periods = np.bincount(rows.group, rows.known)
        logs = graph.pooled("volatility", 0.0, value["log_volatility_sd"], 0 * periods, periods / 2)
        return pm.Deterministic("volatility", pt.exp(logs), dims="group")

    def validate(self) -> None:
        super().validate()
        self.parsed.find_terms(self.varying, "varying")
        if self.family != "normal":
            self.refuse_logged_count()

    def with_outcome(self, rows: Rows) -> Rows:
        if self.family == "normal":
            return super().with_outcome(rows)
        return self.parsed.check_log_offsets(whole_counts(self.parsed.with_outcome(rows)))

    def season_remedy(self, rows: Rows, cycle: str) -> str:
        if cycle == "year" and rows.calendar.season != rows.calendar.per_year:
            return super().season_remedy(rows, cycle)
        if self.seasonal is None:
            return "Give the model seasonal='fixed'."
        return "Its groups may differ in their seasons: try seasonal='stochastic'."

    @property
    def logged(self) -> bool:
        return self.family != "normal" or super().logged

    def response(self, rows: Rows) -> np.ndarray:
        if self.family == "normal":
            return super().response(rows)
        return (np.log(rows.outcome + 0.5) - np.atleast_2d(self.parsed.offset(rows))[0])[rows.known]

    def scales(self, rows: Rows) -> Scales:
        return Scales.of(self.response(rows), rows.take(rows.known))

    def parameters(self, rows: Rows) -> list[Parameter]:
        return defaults.parameters(self, rows)

    def equations(self, rows: Rows) -> list[str]:
        return defaults.equations(self, rows)

    def regressors(self, rows: Rows) -> dict[str, np.ndarray]:
        loadings = np.broadcast_arrays(*(z for _, z in self._loadings(rows)))
        return super().regressors(rows) | {"Z": np.stack(loadings, axis=-1)}

    def _loadings(self, rows: Rows) -> list[tuple[str, np.ndarray]]:
        """Each state's name and how it enters the observation, in the order of the graph."""
        slopes = (self.slope in ("stochastic", "damped")) + bool(
            self.group and self.slope in ("fixed", "damped")
        )
        found = [("level", np.ones(len(rows))), *[("slope", np.zeros(len(rows)))] * slopes]
        if self.seasonal == "stochastic":
            # Random-walk weights on fixed waves are the trigonometric seasonal, turned so that
            # its transition matrix is the identity.
            found += [("seasonal", wave) for wave in seasonal_waves(rows).values()]
        X = self.parsed.regressors(rows)
        for i in self.varying_columns(rows):
            # Centred, so that the units of a logged regressor do not change the model.
            switch = X.kinds[i] in ("indicator", "ramp")
            found.append((f"beta[{X.labels[i]}]", (X.values if switch else X.centred)[..., i]))
        return found

    def varying_columns(self, rows: Rows) -> list[int]:
        return self.parsed.regressors(rows).of_terms(
            self.parsed.find_terms(self.varying, "varying")
        )

    def draws_for(self, fit: Fit, rows: Rows, rng: np.random.Generator) -> dict[str, np.ndarray]:
        draws = super().draws_for(fit, rows, rng)
        if "shared_change" not in draws:
            return draws
        return draws | carried_forward(draws, int(rows.time.max() - fit.rows.time.max()), rng)

    def burn_in(self, rows: Rows) -> int:
        seasonal = len(seasonal_waves(rows)) if self.seasonal == "stochastic" else 0
        level = self.level == "stochastic" or bool(self.group)
        return level + (self.slope == "stochastic" and not self.group) + seasonal

    def dynamic_terms(self, rows: Rows) -> int:
        """One for each variance besides the irregular's. A panel's are fitted to all its series."""
        slope = {"stochastic": 1, "damped": 2}.get(str(self.slope), 0)
        moving = (
            slope
            + [self.level, self.seasonal].count("stochastic")
            + len(self.varying_columns(rows))
        )
        return min(moving, 1) if self.group else moving

    def components(self, fit: Fit) -> dict[str, np.ndarray]:
        rows, draws, (signal, irregular, states) = fit.rows, fit.draws(DRAWS), draw_states(fit)
        labels, found = self.parsed.regressors(rows).labels, {"trend": signal}
        if self.slope in ("stochastic", "damped") or (self.slope and self.group):
            found["slope"] = draws.get("slope", np.zeros(1))[:, None]
        if "shared_slope" in draws:
            periods = np.minimum(rows.time - rows.time.min(), draws["shared_slope"].shape[1] - 1)
            found["slope"] = found["slope"] + draws["shared_slope"][:, periods]
        if self.seasonal:
            found["seasonal"] = (
                draws["seasonal"] @ wave_matrix(rows).T if "seasonal" in draws else 0 * signal
            )
        for (name, loading), state in zip(
            self._loadings(rows), np.moveaxis(states, -1, 0), strict=True
        ):
            if name.startswith("beta"):
                found[name] = draws["beta"][:, [labels.index(name[5:-1])]] + state
            elif name != "level":
                found[name] = found[name] + state * (loading if name == "seasonal" else 1)
        trend = signal - found.get("seasonal", 0)
        found["trend"] = np.exp(trend) if self.logged else trend
        return found | ({"irregular": irregular} if self.family == "normal" else {})

    def effects(self, fit: Fit) -> list[Effect]:
        X = self.parsed.regressors(fit.rows)
        if not X.columns:
            return []
        beta = fit.draws(DRAWS if self.varying else None)["beta"]
        if self.varying:
            beta = np.repeat(beta[:, None], len(fit.rows), axis=1)
            for i in self.varying_columns(fit.rows):
                beta[..., i] = fit.components[f"beta[{X.labels[i]}]"]
        return term_effects(X, beta, fit.rows, self.logged)

    def findings(self, fit: Fit) -> list[str]:
        draws, per_year = fit.draws(), fit.rows.calendar.per_year
        if self.group and "slope" in draws and self.slope != "stochastic":
            return [
                self.trend_sentence(
                    "In a typical group, in the long run", per_year * draws["slope"]
                )
            ]
        if self.group or not self.slope:
            return []
        if self.slope == "fixed":
            return [self.trend_sentence("On average", per_year * draws["slope"])]
        return [
            self.trend_sentence(
                "At the end of the series", per_year * fit.components["slope"][:, -1]
            )
        ]

    def tables(self, fit: Fit) -> dict[str, pd.DataFrame]:
        if not (self.group and self.slope):
            return {}
        ends = [series[-1] for series in fit.rows.series().values()]
        yearly = fit.components["slope"][:, ends] * fit.rows.calendar.per_year
        change = 100 * np.expm1(yearly) if self.logged else yearly
        table = pd.DataFrame(interval(change), pd.Index(fit.rows.groups, name="group"))
        unit = "in %" if self.logged else "in its own units"
        table.attrs["caption"] = f"Each group's yearly change at the end of its series, {unit}."
        return {"current_trend": table.sort_values("median")}
