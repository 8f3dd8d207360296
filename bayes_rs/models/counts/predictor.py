"""The log mean and its variance over sites, for any rows and any draws."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayes_rs.distributions.counts_law import CountLaw
from bayes_rs.formulas.formula import Formula
from bayes_rs.tables.rows import Rows

INTERCEPT = "Intercept"


@dataclass(frozen=True, eq=False)
class Predictor:
    X: np.ndarray
    offset: np.ndarray
    outcome: np.ndarray
    site: np.ndarray
    random: list[str]
    columns: list[int]
    """Which columns of X have random coefficients: -1 for the intercept."""

    @classmethod
    def of(cls, formula: Formula, rows: Rows, random_terms: list[str]) -> Predictor:
        X = formula.regressors(rows)
        columns = ([-1] if INTERCEPT in random_terms else []) + X.of_terms(random_terms)
        names = [[*X.labels, INTERCEPT][i] for i in columns]
        return cls(X.values, formula.offset(rows), rows.outcome, rows.group, names, columns)

    @property
    def Z(self) -> np.ndarray:
        ones = np.ones((*self.X.shape[:-1], 1))
        return np.concatenate([self.X, ones], axis=-1)[..., self.columns]

    def take(self, which: slice | np.ndarray) -> Predictor:
        X, offset, outcome, site = (
            a[which] for a in (self.X, self.offset, self.outcome, self.site)
        )
        return replace(self, X=X, offset=offset, outcome=outcome, site=site)

    def law(self, draws: Mapping[str, np.ndarray], *, own_sites: bool = False) -> CountLaw:
        """For any site with these regressors; or, with `own_sites`, for the fitted ones."""
        count, Z = len(draws[INTERCEPT]), self.Z
        eta = draws[INTERCEPT][:, None] + self.offset
        if "beta" in draws:
            eta = eta + draws["beta"] @ self.X.T
        variance = np.zeros((1, 1))
        if self.random:
            sd = draws["sd"]
            variance = sd**2 @ (Z**2).T
            pairs = itertools.combinations(range(len(self.random)), 2)
            for rho, (j, k) in zip(
                draws.get("correlation", np.empty((0, 0))).T, pairs, strict=False
            ):
                variance += np.outer(2 * rho * sd[:, j] * sd[:, k], Z[:, j] * Z[:, k])
        if own_sites and "site_effects" in draws:
            seen = self.site < draws["site_effects"].shape[1]
            effects = draws["site_effects"][:, np.where(seen, self.site, 0)]
            eta, variance = eta + seen * (effects * Z).sum(axis=-1), variance * ~seen
        dispersion = draws.get("dispersion", np.zeros(count))[:, None]
        return CountLaw(self.outcome, count, eta, variance, dispersion)
