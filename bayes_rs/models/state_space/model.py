"""Structural time series, after Commandeur et al. (2011), equations 1, 3, 6, 7 and 8."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayes_rs.core.deferred import Tensor, graph
from bayes_rs.core.effect import Effect
from bayes_rs.core.fit import Fit
from bayes_rs.core.laws.gaussian import GaussianLaw
from bayes_rs.core.model import require_rows
from bayes_rs.core.priors import POSITIVE, UNIT, Parameter, Prior, Priors, half_normal, normal
from bayes_rs.models.regression import BREADTH, FormulaModel, coefficients, term_effects
from bayes_rs.models.state_space.structure import States, seasonal_waves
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
    """

    time: str
    level: Literal["stochastic", "fixed"] = "stochastic"
    slope: Literal["fixed", "stochastic", "damped"] | None = None
    seasonal: Literal["fixed", "stochastic"] | None = None
    varying: tuple[str, ...] = ()

    kind = "state_space"
    title = "Structural time series"
    reported = (
        "Intercept", "beta", "slope", "damping", "sigma_irregular", "sigma_level", "sigma_slope",
        "sigma_seasonal", "sigma_beta",
    )  # fmt: skip

    def validate(self) -> None:
        super().validate()
        self.parsed.find_terms(self.varying, "varying")

    def graph(self, rows: Rows, priors: Priors) -> None:
        scales = self._scales(rows)
        arrays = self.regressors(rows)

        # The parts that do not move are regressors.
        mean = self.linear_predictor(rows, priors)
        trend: Tensor = 0.0
        if "slope" in priors:
            slope = graph.parameter(priors["slope"])
            mean += slope * graph.data(rows.time - scales.middle)
            trend = slope * graph.data(scales.middle - scales.first + 1)
        if self.seasonal == "fixed":
            mean += graph.data(_waves(rows)) @ graph.parameter(priors["seasonal"])
        if self.level == "fixed":
            mean += self.intercept(rows, priors, beyond=trend)
        else:
            mean += graph.data(scales.centre)

        # The parts that move are states, which the Kalman filter integrates out.
        states = States(rows)
        if self.level == "stochastic":
            level = states.add("level", graph.parameter(priors["sigma_level"]), scales.level)
        else:
            level = states.add("level", 0.0, 0.0)
        if self.slope in ("stochastic", "damped"):
            shock = graph.parameter(priors["sigma_slope"])
            if self.slope == "damped":
                damping = graph.parameter(priors["damping"])
                drift = states.add("slope", shock, shock / (1 - damping**2) ** 0.5)
                states.transitions[drift, drift] = damping
            else:
                drift = states.add("slope", shock, scales.slope)
            states.transitions[level, drift] = 1.0
        if self.seasonal == "stochastic":
            shock = graph.parameter(priors["sigma_seasonal"])
            states.add("seasonal", shock, scales.spread, count=_waves(rows).shape[1])
        if self.varying:
            shocks = graph.parameter(priors["sigma_beta"])
            for i in range(len(priors["sigma_beta"].priors)):
                states.add("beta", shocks[i], 0.0)

        noise = graph.parameter(priors["sigma_irregular"]) ** 2
        errors = states.system(graph.data(arrays["Z"], "Z"), noise)
        graph.gaussian_series(rows, mean, errors, self.parsed.link)

    def parameters(self, rows: Rows) -> list[Parameter]:
        X = self.parsed.regressors(rows)
        others = {"the slope": rows.time} if self.slope else {}
        others |= {"the seasonal": _waves(rows)} if self.seasonal else {}
        require_rows(
            rows, len(X.columns) + sum(np.size(x) // len(rows) for x in others.values()) + 5
        )
        X.refuse_redundant(others)
        scales = self._scales(rows)
        moving = self.level == "stochastic" or self.slope in ("stochastic", "damped")
        per_year = rows.calendar.per_year

        def sigma(name: str, scale: float, may_vanish: bool = True) -> Parameter:
            return Parameter(name, half_normal(scale), POSITIVE, None, scale / 5, None, may_vanish)

        found = [
            coefficients(X, scales.spread),
            sigma("sigma_irregular", 2 * (scales.change if moving else scales.spread), moving),
        ]
        if self.level == "stochastic":
            found.append(sigma("sigma_level", 2 * scales.change))
        else:
            found.append(self.intercept_parameter(scales.centre, 2 * scales.spread))
        if self.slope in ("fixed", "damped"):
            found.append(Parameter("slope", normal(0, scales.slope)))
        if self.slope in ("stochastic", "damped"):
            found.append(sigma("sigma_slope", scales.change / (2 * per_year)))
        if self.slope == "damped":
            found.append(Parameter("damping", Prior("Beta", alpha=4 * per_year, beta=2), UNIT))
        if self.seasonal == "fixed":
            weights = dict.fromkeys(seasonal_waves(rows), normal(0, scales.spread))
            found.append(Parameter("seasonal", weights, dim="wave"))
        if self.seasonal == "stochastic":
            found.append(sigma("sigma_seasonal", scales.change / (2 * rows.calendar.season)))
        drifts = {
            X.labels[i]: half_normal(scales.change / (2 * X.spreads[i] * np.sqrt(per_year)))
            for i in self._varying(rows)
        }
        return [*found, Parameter("sigma_beta", drifts, POSITIVE, "varying", may_vanish=True)]

    def regressors(self, rows: Rows) -> dict[str, np.ndarray]:
        loadings = np.broadcast_arrays(
            *(z for block in self._loadings(rows).values() for z in block)
        )
        return super().regressors(rows) | {"Z": np.stack(loadings, axis=-1)}

    def _loadings(self, rows: Rows) -> dict[str, list[np.ndarray]]:
        """How each state enters the observation, in the order that the graph adds them."""
        loadings = {"level": [np.ones(len(rows))]}
        if self.slope in ("stochastic", "damped"):
            loadings["slope"] = [np.zeros(len(rows))]
        if self.seasonal == "stochastic":
            # Random-walk weights on fixed waves are the trigonometric seasonal, turned so that
            # its transition matrix is the identity.
            loadings["seasonal"] = list(seasonal_waves(rows).values())
        X = self.parsed.regressors(rows)
        for i in self._varying(rows):
            # Centred, so that the units of a logged regressor do not change the model.
            switch = X.kinds[i] in ("indicator", "ramp")
            loadings[f"beta[{X.labels[i]}]"] = [(X.values if switch else X.centred)[..., i]]
        return loadings

    def _varying(self, rows: Rows) -> list[int]:
        terms = self.parsed.find_terms(self.varying, "varying")
        return self.parsed.regressors(rows).of_terms(terms)

    def _scales(self, rows: Rows) -> Scales:
        return Scales.of(self.response(rows), rows.take(rows.known))

    def burn_in(self, rows: Rows) -> int:
        seasonal = len(seasonal_waves(rows)) if self.seasonal == "stochastic" else 0
        return (self.level == "stochastic") + (self.slope == "stochastic") + seasonal

    def dynamic_terms(self, rows: Rows) -> int:
        """One for each variance besides the irregular's (Harvey 1989, section 5.4)."""
        slope = {"stochastic": 1, "damped": 2}.get(str(self.slope), 0)
        moving = [self.level, self.seasonal].count("stochastic")
        return slope + moving + len(self._varying(rows))

    def equations(self, rows: Rows) -> list[str]:
        level = "level[t]" if self.level == "stochastic" or self.slope else "Intercept"
        parts = [level, *["seasonal[t]"] * bool(self.seasonal), *self.right_side(rows)]
        lines = [f"{self.parsed.response.text} = {' + '.join(parts)} + Normal(0, sigma_irregular)"]
        scales = self._scales(rows)
        slope = {None: "", "fixed": " + slope"}.get(self.slope, " + slope[t]")
        if self.level == "stochastic":
            lines.append(f"level[t+1] = level[t]{slope} + Normal(0, sigma_level)")
            lines.append(f"level[1] ~ {normal(scales.centre, scales.level)}, at mean regressors")
        elif self.slope:
            lines.append(f"level[t+1] = level[t]{slope}, from level[0] = Intercept")
        if self.slope == "stochastic":
            lines.append("slope[t+1] = slope[t] + Normal(0, sigma_slope)")
            lines.append(f"slope[1] ~ {normal(0, scales.slope)}")
        if self.slope == "damped":
            lines.append(
                "slope[t+1] = slope + damping * (slope[t] - slope) + Normal(0, sigma_slope)"
            )
        if self.seasonal:
            waves = f"a weighted sum of {len(seasonal_waves(rows))} sine and cosine waves"
            drift = "; each weight is a random walk with sd sigma_seasonal"
            lines.append(f"seasonal[t] = {waves}{drift * (self.seasonal == 'stochastic')}")
        for name in list(self._loadings(rows))[
            len(self._loadings(rows)) - len(self._varying(rows)) :
        ]:
            lines.append(f"{name} is the start of a random walk with sd sigma_{name}")
        return lines

    def components(self, fit: Fit) -> dict[str, np.ndarray]:
        rows, draws, rng = fit.rows, fit.draws(1000), fit.rng("states")

        def draw(law: GaussianLaw) -> np.ndarray:
            states = law.system.draw_states(law.e, rng)
            mean = np.broadcast_to(law.mean, law.e.shape)
            return np.dstack([mean, law.e - law.system.signal(states), states])

        mean, irregular, *columns = np.moveaxis(fit.collect(draw, 1000), -1, 0)
        loadings, X = self._loadings(rows), self.parsed.regressors(rows)
        states = {name: [columns.pop(0) for _ in block] for name, block in loadings.items()}
        moved = {
            name: np.sum(np.array(states[name]) * np.array(z)[:, None], 0)
            for name, z in loadings.items()
        }
        seasonal = moved.get("seasonal", 0.0)
        if self.seasonal == "fixed":
            seasonal = draws["seasonal"] @ _waves(rows).T
        signal = mean + sum(moved.values())
        found = {"trend": signal - seasonal}
        if self.slope in ("stochastic", "damped"):
            found["slope"] = states["slope"][0] + draws.get("slope", np.zeros(1))[:, None]
        if self.seasonal:
            found["seasonal"] = seasonal
        for i in self._varying(rows):
            name = f"beta[{X.labels[i]}]"
            found[name] = draws["beta"][:, [i]] + states[name][0]
        if self.parsed.link == "log":
            found["trend"] = np.exp(found["trend"])
        return found | {"irregular": irregular}

    def effects(self, fit: Fit) -> list[Effect]:
        X = self.parsed.regressors(fit.rows)
        if not X.columns:
            return []
        beta = fit.draws(1000 if self.varying else None)["beta"]
        if self.varying:
            paths = fit.components
            beta = np.repeat(beta[:, None], len(fit.rows), axis=1)
            for i in self._varying(fit.rows):
                beta[..., i] = paths[f"beta[{X.labels[i]}]"]
        return term_effects(X, beta, fit.rows, self.parsed.link == "log")

    def findings(self, fit: Fit) -> list[str]:
        if not self.slope:
            return []
        fixed = self.slope == "fixed"
        slope = fit.draws()["slope"] if fixed else fit.components["slope"][:, -1]
        when = "On average" if fixed else "At the end of the series"
        return [self.trend_sentence(when, slope * fit.rows.calendar.per_year)]


def _waves(rows: Rows) -> np.ndarray:
    return np.column_stack(list(seasonal_waves(rows).values()))


@dataclass(frozen=True)
class Scales:
    """The sizes in the observed series that default priors follow."""

    centre: float
    spread: float
    change: float
    """The root mean square of the change from one period to the next."""
    first: float
    middle: float
    level: float
    slope: float

    @classmethod
    def of(cls, response: np.ndarray, rows: Rows) -> Scales:
        spread = float(response.std())
        change = float(np.sqrt(np.mean(np.diff(response) ** 2 / np.diff(rows.time))))
        slope = BREADTH * spread / float(rows.time.std())
        first, middle = float(rows.time[0]), float(rows.time.mean())
        return cls(float(response.mean()), spread, change, first, middle, 3 * spread, slope)
