"""One Box-Cox equation: equations 3 to 7 of Aparicio et al.'s DRAG model of Spain."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from bayes_rs.core.deferred import Tensor, graph, pm, pt
from bayes_rs.core.effect import Effect
from bayes_rs.core.fit import Fit
from bayes_rs.core.formula import Formula, parse_formula
from bayes_rs.core.model import require_rows
from bayes_rs.core.predictive import fitted_curve
from bayes_rs.core.priors import POSITIVE, Parameter, Priors, half_normal, normal
from bayes_rs.errors import InputError, listing
from bayes_rs.kernels import box_cox
from bayes_rs.models.drag.effects import Response
from bayes_rs.models.drag.terms import Power, Terms, power_of
from bayes_rs.models.regression import BREADTH, FormulaModel, coefficients
from bayes_rs.tables.rows import Rows

type Lag = Annotated[int, Field(ge=1, le=53)]

_LAMBDA = normal(0.5, 1)
_OWN = " in the variance"


@dataclass(frozen=True, repr=False)
class BoxCox(FormulaModel):
    """A regression in which the data choose each variable's scale, from linear to log and beyond.

    Args:
        formula: Such as "bc(crashes) ~ bc(km) + law". bc(x, 0.5) fixes a lambda, and bc(x, 'a')
            shares it with other terms named 'a'. A bc() term that is often 0 gets a second
            coefficient, for being present.
        time: The column of dates.
        ar: The lags of the errors' autoregression, such as [1, 2, 12].
        variance: Terms that the errors' variance depends on, such as ["bc(km, 0)"].
    """

    time: str
    ar: tuple[Lag, ...] = ()
    variance: tuple[str, ...] | str | None = None

    kind = "box_cox"
    title = "Box-Cox regression"
    reported = (
        "lambda_y", "lambda_x", "lambda_z", "beta_scaled", "rho", "delta", "sigma_scaled",
        "Intercept_scaled", "Intercept", "beta", "sigma",
    )  # fmt: skip

    def validate(self) -> None:
        if len(set(self.ar)) < len(self.ar):
            raise InputError(f"`ar` names a lag twice: {list(self.ar)}.")
        if self.parsed.link != "log":
            name = self.parsed.outcome.text
            raise InputError(
                f"Write the response as bc({name}), or as bc({name}, 1) to keep it linear."
            )
        if self.parsed.offsets or self._variance_formula.offsets:
            raise InputError("A Box-Cox equation has no offset(). Make the variable a bc() term.")

    def graph(self, rows: Rows, priors: Priors) -> None:
        terms, spread = self.terms(rows), self.variance_terms(rows)
        named = self.lambdas(
            {n: graph.parameter(p) for n, p in priors.items() if "lambda" in n}, priors
        )
        power = named[self.power] if isinstance(self.power, str) else self.power
        sigma = graph.parameter(priors["sigma_scaled"])
        ar: dict[int, Tensor] = {0: 1.0}
        if self.ar:  # equation 5
            free = graph.parameter(replace(priors["rho"], name="rho_raw"))
            rho = pm.Deterministic("rho", graph.made_stationary(free, self.ar), dims="lag")
            ar |= {lag: -rho[k] for k, lag in enumerate(self.ar)}
        scale = pt.ones(len(rows))
        if "delta_scaled" in priors:  # equations 4 and 7
            delta, (Z, powers) = graph.parameter(priors["delta_scaled"]), spread.tensor("Z", named)
            centre = [0 if i in spread.powers else mean for i, mean in enumerate(spread.X.means)]
            scale = pt.exp(((Z - np.array(centre)) * delta).sum(axis=1) / 2)
            pm.Deterministic(
                "delta", delta / pt.exp(powers * np.log(spread.typical)), dims="variance_term"
            )

        X, powers = (
            terms.tensor("X", named) if terms.X.columns else (pt.zeros((len(rows), 0)), None)
        )
        unit = self.typical(rows)
        y = graph.box_cox(np.log(np.nan_to_num(rows.outcome, nan=unit) / unit), pt.as_tensor(power))
        design = pt.concatenate([y[:, None], np.ones((len(rows), 1)), X], axis=1)
        design = graph.filtered(design * (1 / (sigma * scale))[:, None], rows.time, ar)
        specs = [priors[name] for name in ("Intercept_scaled", "beta_scaled") if name in priors]
        intercept, *beta = graph.linear_block(specs, design[:, 1:], design[:, 0])

        mean = intercept + ((X * beta[0]).sum(axis=1) if beta else 0.0)  # equation 3
        errors = graph.arima_errors(rows, ar, {0: 1.0}, sigma)
        graph.gaussian_series(rows, mean, errors, "box_cox", scale=scale, unit=unit, power=power)

        # The same equation in the user's units, as the paper writes it.
        stretch, shifts = pt.exp(power * np.log(unit)), pt.zeros(1)
        if beta:
            slopes = beta[0] / pt.exp(powers * np.log(terms.typical))
            shifts = terms.origins @ (slopes * graph.box_cox(np.log(terms.typical), powers))
            pm.Deterministic("beta", stretch * (slopes - shifts[1:]), dims="term")
        origin = graph.box_cox(np.log(unit), pt.as_tensor(power))
        pm.Deterministic("Intercept", origin + stretch * (intercept - shifts[0]))
        pm.Deterministic("sigma", stretch * sigma)

    def parameters(self, rows: Rows) -> list[Parameter]:
        terms, spread = self.terms(rows), self.variance_terms(rows)
        require_rows(
            rows, len(terms.X.columns) + len(spread.X.columns) + max(self.ar, default=0) + 6
        )
        terms.X.refuse_redundant()
        spread.X.refuse_redundant()
        size = float(np.log(rows.outcome).std())
        own = [name for name in terms.estimated if name != self.power]
        others = [name.removesuffix(_OWN) for name in spread.estimated if name.endswith(_OWN)]
        deltas = {
            x: normal(0, 1 / sd) for x, sd in zip(spread.X.labels, spread.X.spreads, strict=True)
        }
        # The constant is where every column is 0, which for a plain regressor may be far away.
        reach = BREADTH * size * np.sqrt(1 + ((terms.X.means / terms.X.spreads) ** 2).sum())
        return [
            *[Parameter("lambda_y", _LAMBDA, step=0.3)] * isinstance(self.power, str),
            Parameter("lambda_x", dict.fromkeys(own, _LAMBDA), dim="transformed"),
            Parameter("lambda_z", dict.fromkeys(others, _LAMBDA), dim="variance_transformed"),
            Parameter("Intercept_scaled", normal(0, reach)),
            replace(coefficients(terms.X, size), name="beta_scaled"),
            Parameter("rho", {str(lag): normal(0, 0.5) for lag in self.ar}, dim="lag"),
            Parameter("delta_scaled", deltas, dim="variance_term"),
            Parameter("sigma_scaled", half_normal(size), POSITIVE, start=size / 2),
        ]

    @property
    def power(self) -> Power:
        """The response's lambda."""
        response = self.parsed.response
        return 0.0 if response.function == "log" else power_of(response)

    def lambdas(self, values: Mapping[str, Any], priors: Priors) -> dict[str, Any]:
        """Each estimated lambda by its name, from tensors or from draws."""
        named = {str(self.power): values["lambda_y"]} if "lambda_y" in priors else {}
        for name, suffix in (("lambda_x", ""), ("lambda_z", _OWN)):
            labels = priors[name].labels if name in priors else []
            named |= {label + suffix: values[name][..., i] for i, label in enumerate(labels)}
        return named

    @property
    def _variance_formula(self) -> Formula:
        terms = (self.variance,) if isinstance(self.variance, str) else self.variance or ()
        return parse_formula(" + ".join(["y ~ 1", *terms]))

    @property
    def formulas(self) -> list[Formula]:
        return [self.parsed, self._variance_formula]

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys(self.parsed.variables + self._variance_formula.variables))

    def terms(self, rows: Rows) -> Terms:
        return Terms.of(self.parsed, rows)

    def variance_terms(self, rows: Rows) -> Terms:
        """Each has its own lambda, as in equation 7, unless it names one of the mean's."""
        spread = Terms.of(self._variance_formula, rows)
        shared = [self.power, *self.terms(rows).estimated]
        own = {
            i: power + _OWN
            for i, power in spread.powers.items()
            if isinstance(power, str)
            and not (power in shared and spread.X.columns[i].factors[0].literals(1))
        }
        return replace(spread, powers=spread.powers | own)

    def typical(self, rows: Rows) -> float:
        """The outcome's geometric mean."""
        return float(np.exp(np.log(rows.outcome[rows.known]).mean()))

    def regressors(self, rows: Rows) -> dict[str, np.ndarray]:
        return {
            "X": self.terms(rows).X.values,
            "Z": self.variance_terms(rows).X.values,
        }

    def entangled(self, rows: Rows) -> bool:
        return any(key.startswith("beta") for key in self.priors)

    def design_matrix(self, fit: Fit) -> pd.DataFrame:
        terms, named = self.terms(fit.rows), self.lambdas(fit.draws(), fit.priors)
        return pd.DataFrame(
            terms.at({n: x.mean() for n, x in named.items()}), columns=terms.X.labels
        )

    def dynamic_terms(self, rows: Rows) -> int:
        return len(self.ar)

    def equations(self, rows: Rows) -> list[str]:
        labels = self.terms(rows).X.labels
        right = " + ".join(["Intercept", *(f"beta[{x}] * {x}" for x in labels), "u[t]"])
        drivers = " + ".join(f"delta[{z}] * {z}" for z in self.variance_terms(rows).X.labels)
        memory = "".join(f"rho[{lag}] * v[t-{lag}] + " for lag in self.ar)
        return [
            f"{self.parsed.response.text} = {right}",
            "bc(x) = (x ** lambda - 1) / lambda, which is log(x) at lambda = 0",
            f"u[t] = v[t] * exp(({drivers}) / 2), from typical values"
            if drivers
            else "u[t] = v[t]",
            f"v[t] = {memory}Normal(0, sigma)",
            "_scaled: with each bc() variable over its geometric mean, so beta is an elasticity",
        ]

    def derive(self, rows: Rows, priors: Priors, fixed: Mapping[str, Any]) -> dict[str, Any]:
        """Values in the user's units, as the scaled ones that the graph is built on."""
        if not {"Intercept", "beta", "sigma", "delta"} & set(fixed):
            return {}
        if absent := [name for name in priors if "lambda" in name and name not in fixed]:
            raise InputError(
                f"Values in the data's units depend on the lambdas: give {listing(absent)}."
            )
        terms, named, unit = self.terms(rows), self.lambdas(fixed, priors), self.typical(rows)
        power, powers = named.get(str(self.power), self.power), np.array(terms.lambdas(named))
        found, stretch, shifts = {}, unit**power, np.zeros(len(powers) + 1)
        if "beta" in fixed:
            shifts = (
                terms.origins @ (fixed["beta"] * box_cox.transform(terms.typical, powers)) / stretch
            )
            found["beta_scaled"] = (fixed["beta"] / stretch + shifts[1:]) * terms.typical**powers
        if "Intercept" in fixed:
            origin = box_cox.transform(np.array(unit), power)
            found["Intercept_scaled"] = (fixed["Intercept"] - origin) / stretch + shifts[0]
        if "sigma" in fixed:
            found["sigma_scaled"] = fixed["sigma"] / stretch
        if "delta" in fixed:
            spread = self.variance_terms(rows)
            found["delta_scaled"] = fixed["delta"] * spread.typical ** np.array(
                spread.lambdas(named)
            )
        return {name: value for name, value in found.items() if name not in fixed}

    def response_of(self, fit: Fit) -> Response:
        draws, terms = fit.draws(), self.terms(fit.rows)
        named = self.lambdas(draws, fit.priors)
        power = named.get(str(self.power), self.power)
        return Response(
            fit.rows,
            terms,
            draws.get("beta_scaled"),
            terms.lambdas(named),
            power,
            self.typical(fit.rows),
        )

    def effects(self, fit: Fit) -> list[Effect]:
        return self.response_of(fit).effects()

    def components(self, fit: Fit) -> dict[str, np.ndarray]:
        return {"trend": fitted_curve(fit)}

    def cautions(self, fit: Fit) -> list[str]:
        found, draws = [], fit.draws()
        vague = [n for n, values in self.lambdas(draws, fit.priors).items() if values.std() > 0.7]
        if vague:
            found.append(
                f"The data say little about the lambda of {listing(vague)}, as is usual for a "
                "small effect or a narrow range. Effects near the mean hold; to go far from it, "
                "fix or share that lambda, as in bc(x, 0)."
            )
        replicated = fit.idata["posterior_predictive"]["y"].to_numpy() / self.typical(fit.rows)
        outside = np.mean((replicated == 0) | (replicated >= box_cox.LIMIT))
        if outside > 0.001:
            found.append(
                f"{outside:.1%} of simulated values fall outside the transform's range, and are "
                f"set to 0 or to {box_cox.LIMIT:g} times the typical value. Prefer medians."
            )
        return found
