"""Rough estimates for each country, which shape the sampler's coordinates but not the model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_rs.core import graph
from bayes_rs.deferred import Tensor, pm
from bayes_rs.formulas.priors import Parameter
from bayes_rs.models.smeed.first_years import ODD_SD
from bayes_rs.models.smeed.options import Options
from bayes_rs.tables.rows import Rows


def population_mean(spec: Parameter, sd: Tensor, guess: Tensor, precision: Tensor) -> Tensor:
    """The more alike the countries are, the more they say of their mean."""
    weights = precision / (1 + sd**2 * precision)
    return graph.guided(spec, (weights * guess).sum() / weights.sum(), weights.sum())


@dataclass(frozen=True, eq=False)
class Guesses:
    """Least squares of log risk `y` on centred log motorisation `x`, with weights `w`.

    The weights are 1 for the log form, and the risk for the nonlinear form, which linearises it.
    `y` is net of the other regressors `X`, at their rough coefficients `gamma`.
    """

    rows: Rows
    x: np.ndarray
    y: np.ndarray
    w: np.ndarray
    X: np.ndarray
    gamma: np.ndarray
    conditional: np.ndarray
    """By series: the share of its first year's weight that it lacks, 1 if it is taken as given."""

    @classmethod
    def of(cls, model: Options, rows: Rows) -> "Guesses":
        x, risk = model.design_arrays(rows)["log_motorisation"], model.risk(rows)
        centre = np.broadcast_to(model.centre(rows), max(len(rows.groups), 1))[rows.group]
        weights = risk if model.form == "nonlinear" else np.ones_like(risk)
        X, y = model.terms.regressors(rows).centred, np.log(risk)
        gamma = np.zeros(X.shape[1])
        if model.regressors:
            *columns, outcome = (
                (v - rows.group_means(v)[rows.group])[rows.known] for v in (*X.T, x, y)
            )
            gamma = np.linalg.lstsq(np.transpose(columns), outcome, rcond=1e-8)[0][:-1]
        kinds = model.first_years(rows)
        guesses = cls(rows, x - centre, y - X @ gamma, weights, X, gamma, kinds == "conditional")
        if "odd" not in kinds:
            return guesses
        lacking = 1 / (1 + (guesses.lines()[2] / ODD_SD) ** 2)
        return replace(guesses, conditional=np.where(kinds == "odd", lacking, guesses.conditional))

    def product(self, a: np.ndarray, b: np.ndarray, phi: Tensor | None) -> Tensor:
        """a' V b in each group, where V is the inverse covariance of AR(1) errors with sd 1."""
        rows = self.rows
        a, b = np.nan_to_num(a * self.w), np.nan_to_num(b * self.w)

        def total(values: np.ndarray) -> Tensor:
            sums = np.bincount(rows.group, values)
            return graph.data(sums if rows.groups else sums[0])

        if phi is None:
            return total(a * b)
        follows = rows.steps > 0
        inner = follows & np.roll(follows, -1)
        alone = ~follows & ~np.roll(follows, -1)
        lagged = follows * (a * np.roll(b, 1) + b * np.roll(a, 1))
        given = ~follows * self.conditional[rows.group]
        squares = total(a * b * (1.0 * inner - alone + given))
        return total(a * b * (1 - given)) - phi * total(lagged) + phi**2 * squares

    def _sums(self, phi: Tensor | None, sigma: Tensor, gamma: Tensor) -> tuple[Tensor, ...]:
        """Each group's weighted sums of 1, x, y, x x and x y."""
        x, y, one = self.x, self.y, np.ones(len(self.rows))
        ones, xs, ys, xx, xy = (
            self.product(a, b, phi) / sigma**2
            for a, b in ((one, one), (one, x), (one, y), (x, x), (x, y))
        )
        for i, column in enumerate(self.X.T):
            ys -= (gamma[i] - self.gamma[i]) * self.product(one, column, phi) / sigma**2
            xy -= (gamma[i] - self.gamma[i]) * self.product(x, column, phi) / sigma**2
        return ones, xs, ys, xx, xy

    def own_lines(
        self, phi: Tensor | None, sigma: Tensor, gamma: Tensor
    ) -> dict[str, tuple[Tensor, Tensor]]:
        """What each group's rows alone say of its log risk and its beta, and how precisely."""
        ones, xs, ys, xx, xy = self._sums(phi, sigma, gamma)
        ones, xx = ones + 1e-6, xx + 1e-6
        determinant = ones * xx - xs**2
        return {
            "log_risk": ((xx * ys - xs * xy) / determinant, determinant / xx),
            "beta": ((ones * xy - xs * ys) / determinant, determinant / ones),
        }

    def line(
        self, log_risk: Any, beta: Any, phi: Tensor | None, sigma: Tensor, gamma: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Log risk and beta, each from the normal whose mean and sd are given.

        As phi nears 1 the data say ever less about the line, which makes a funnel. So each is
        standardised by its generalised least squares posterior, given the other parameters.
        """
        ones, xs, ys, xx, xy = self._sums(phi, sigma, gamma)
        mean, sd = log_risk
        share = sd**2 / (1 + sd**2 * ones)
        precision = xx - share * xs**2 + 1e-9
        score = xy - mean * xs - share * xs * (ys - mean * ones)
        dims = "group" if self.rows.groups else None
        slope = graph.pooled("beta", beta[0], beta[1], score / precision, precision)
        slope = pm.Deterministic("beta", slope, dims=dims)
        level = graph.pooled("log_risk", mean, sd, (ys - slope * xs) / (ones + 1e-9), ones)
        return pm.Deterministic("log_risk", level, dims=dims), slope

    def lines(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each group's slope, its log risk at x = 0, and the size of its errors."""
        means = self.rows.group_means
        x, y = self.x - means(self.x)[self.rows.group], self.y - means(self.y)[self.rows.group]
        # The ridge keeps a country with one or two years near the slope of all.
        ridge = 0.01 * np.nanmean(x**2) + 1e-12
        slope = (means(x * y) + ridge * np.nanmean(x * y) / (100 * ridge)) / (means(x * x) + ridge)
        misses = (y - slope[self.rows.group] * x) ** 2
        size = np.sqrt(means(misses) + 0.1 * np.nanmean(misses) + 1e-8)
        return slope, means(self.y) - slope * means(self.x), size
