"""One Box-Cox equation: equations 3 to 7 of Aparicio Izquierdo et al. (2013)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayes_rs.core import graph
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.distributions.system import System
from bayes_rs.formulas.priors import Priors
from bayes_rs.models import shapes
from bayes_rs.models.drag import coordinates, defaults, description, expectation, findings
from bayes_rs.models.drag.options import Options
from bayes_rs.models.effects import term_effects
from bayes_rs.models.state_space.structure import State, StateEquation, system
from bayes_rs.tables.rows import Rows

if TYPE_CHECKING:
    from bayes_rs.distributions.blocks import Columns


_OF_THE_TREND = ("slope", "sigma_level", "sigma_slope", "damping")


@dataclass(frozen=True, repr=False)
class BoxCox(Options):
    """A regression in which the data choose each variable's scale, from linear to log and beyond.

    Args:
        formula: Such as "bc(crashes) ~ bc(km) + law". bc(x, 0.5) fixes a lambda, and bc(x, 'a')
            shares it with other terms named 'a'. A bc() term that is often 0 gets a second
            coefficient, for being present.
        time: The column of dates.
        ar: The lags of the errors' autoregression, such as [1, 2, 12].
        variance: Terms that the errors' variance depends on, such as ["bc(km, 0)"].
        trend: Whether the errors are noise about a damped trend. They are by default, unless `ar`
            is given. Any season then gets harmonics() too.
        priors: Priors in place of the defaults, by the names that `describe` shows, as in {"sigma":
            "HalfNormal(0.1)"}.
        exclude: Periods to treat as gaps, such as [2020, 2021].
        accept: What may be found in the table and is to be taken as it is, such as ["no_zeros"].
        outcome_kind: "count", "amount" or "rate", where the outcome's figures do not show that.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.BoxCox("bc(drivers) ~ bc(kms) + law + harmonics(2)", "date", ar=[1])
        >>> "lambda_y" in model.fit(data, seed=1).summary().index
        True
    """

    kind = "box_cox"
    title = "Box-Cox regression"
    reported = (
        "lambda_y", "lambda_x", "lambda_z", "beta_scaled", "half_life", "rho", "delta_scaled",
        "sigma_scaled", *_OF_THE_TREND, "Intercept_scaled", "Intercept", "beta", "delta", "sigma",
    )  # fmt: skip
    nuisance = (
        "lambda_y", "lambda_x", "lambda_z", "rho", "delta_scaled", "sigma_scaled",
        "Intercept_scaled", "Intercept", "delta", "sigma", *_OF_THE_TREND,
    )  # fmt: skip

    def graph(self, rows: Rows, priors: Priors) -> None:
        values = {name: graph.parameter(priors[name]) for name in priors if "lambda" in name}
        lambdas = self.lambdas(values, priors)
        power = pt.as_tensor(lambdas[self.power] if isinstance(self.power, str) else self.power)
        sigma = graph.parameter(priors["sigma_scaled"])

        ar: dict[int, Tensor] = {0: 1.0}
        if self.ar:  # equation 5
            rho = coordinates.stationary_rho(self, priors)
            ar |= {lag: -rho[k] for k, lag in enumerate(self.ar)}
        scale = self._scale(rows, priors, lambdas)

        X, powers = self._regressors(rows, priors, lambdas)
        beta = coordinates.scaled_coefficients(self, rows, priors, X, power, sigma, scale, ar)
        mean = X.times(beta)  # equation 3

        if "slope" in priors:
            time = graph.data(rows.time - rows.time[rows.known].mean())
            mean += graph.parameter(priors["slope"]) * time

        unit = self.typical(rows)
        if self.trend:
            errors = self._trend_and_noise(rows, priors, sigma)
        else:
            errors = graph.arima_errors(rows, ar, {0: 1.0}, sigma)
        graph.gaussian_series(rows, mean, errors, "box_cox", scale=scale, unit=unit, power=power)
        coordinates.report_in_own_units(self, rows, power, powers)

    def _trend_and_noise(self, rows: Rows, priors: Priors, sigma: Tensor) -> System:
        """Return errors that are noise about a level, whose slope swings about its long-run one."""
        names = ("sigma_level", "sigma_slope", "damping")
        sigma_level, sigma_slope, damping = (graph.parameter(priors[name]) for name in names)
        level, swing = State("level"), State("slope")
        start = float(np.log(rows.outcome[rows.known]).std())
        states = {
            level: StateEquation({level: 1.0, swing: 1.0}, sigma_level, start),
            swing: StateEquation(
                {swing: damping}, sigma_slope, sigma_slope / pt.sqrt(1 - damping**2)
            ),
        }
        return system(rows, list(states), states, np.array([1.0, 0.0]), sigma**2)

    def _regressors(
        self, rows: Rows, priors: Priors, lambdas: Mapping[str, Tensor]
    ) -> tuple[Columns, Tensor]:
        """A constant and the transformed terms; and the terms' lambdas."""
        terms = self.terms(rows)
        columns, powers = terms.tensors("X", lambdas)
        for i, departure in shapes.departures(terms.X, priors).items():
            columns[i] = columns[i] + departure
        varies = [False, *map(terms.varies, range(len(columns)))]
        return graph.Columns.of([pt.ones(len(rows)), *columns], varies, len(rows)), powers

    def _scale(self, rows: Rows, priors: Priors, lambdas: Mapping[str, Tensor]) -> Tensor:
        """Each error's sd, against that at typical values: equations 4 and 7."""
        if "delta_scaled" not in priors:
            return pt.ones(len(rows))
        terms, delta = self.variance_terms(rows), graph.parameter(priors["delta_scaled"])
        Z, powers = terms.tensors("Z", lambdas)
        pm.Deterministic(
            "delta", delta / pt.exp(powers * np.log(terms.typical)), dims="variance_term"
        )
        centre = [0 if i in terms.powers else mean for i, mean in enumerate(terms.X.means)]
        return pt.exp(((pt.stack(Z, axis=1) - np.array(centre)) * delta).sum(axis=1) / 2)

    parameters = defaults.parameters
    equations = description.equations
    method = description.method
    remedy = description.remedy
    graph_values = coordinates.graph_values
    components = findings.components
    anatomy = findings.anatomy
    expectation = expectation.expectation
    effects = term_effects
    checks = findings.checks
    design_matrix = findings.design_matrix
