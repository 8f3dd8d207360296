"""The log mean and its variance over sites, for any rows and any draws."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_rs.distributions.counts_law import CountLaw
from bayes_rs.distributions.sites_law import SiteLaw
from bayes_rs.formulas.formula import Formula
from bayes_rs.tables.rows import Rows

INTERCEPT = "Intercept"


def site_numbers(rows: Rows) -> np.ndarray:
    return rows.group if rows.groups else np.arange(len(rows))


def site_means(rows: Rows, values: np.ndarray) -> np.ndarray:
    """In each row, its site's means of some columns: over its fitted rows, if it has any."""
    if not rows.groups:
        return values
    table, fitted = (
        pd.DataFrame(values),
        pd.DataFrame(np.where(rows.known[:, None], values, np.nan)),
    )
    means = fitted.groupby(rows.group).transform("mean")
    return means.fillna(table.groupby(rows.group).transform("mean")).to_numpy()


@dataclass(frozen=True, eq=False)
class Predictor:
    X: np.ndarray
    W: np.ndarray
    """The terms of the dispersion: centred, and the same in all of a site's rows."""
    offset: np.ndarray
    outcome: np.ndarray
    site: np.ndarray
    random: list[str]
    columns: list[int]
    """Which columns of X have random coefficients: -1 for the intercept."""
    is_panel: bool
    """Whether any fitted site has several rows."""
    is_sampled: bool = False
    """Whether a random term changes within a site, whose effect is then more than one number."""

    @classmethod
    def of(
        cls, formula: Formula, spread: Formula, rows: Rows, random_terms: list[str]
    ) -> Predictor:
        X, W, site = formula.regressors(rows), spread.regressors(rows).centred, site_numbers(rows)
        columns = ([-1] if INTERCEPT in random_terms else []) + X.of_terms(random_terms)
        names = [[*X.labels, INTERCEPT][i] for i in columns]
        same_site = np.diff(site[rows.known]) == 0
        changes = np.diff(X.fitted[:, X.of_terms(random_terms)], axis=0)[same_site].any()
        W = site_means(rows, W) if W.size else W
        facts = (names, columns, bool(same_site.any()), bool(changes))
        return cls(X.values, W, formula.offset(rows), rows.outcome, site, *facts)

    @property
    def by_site(self) -> bool:
        """Whether the likelihood is an integral for each site, and not the simpler one a row."""
        return bool(self.W.size) or bool(self.random and self.is_panel and not self.is_sampled)

    @property
    def spreads_compete(self) -> bool:
        """Whether the random terms and the dispersion have only one count a site to explain."""
        return bool(self.random) and not self.is_panel and not self.by_site

    @property
    def dispersion_passes(self) -> bool:
        """Whether it is noise from row to row, as a site's lasting level has its own term."""
        return self.is_panel and INTERCEPT in self.random

    @property
    def first(self) -> np.ndarray:
        return np.diff(self.site, prepend=-1) != 0

    @property
    def Z(self) -> np.ndarray:
        ones = np.ones((*self.X.shape[:-1], 1))
        return np.concatenate([self.X, ones], axis=-1)[..., self.columns]

    def take(self, which: slice | np.ndarray) -> Predictor:
        names = ("X", "W", "offset", "outcome", "site")
        return replace(self, **{name: getattr(self, name)[which] for name in names})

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
        if own_sites and self.is_sampled:
            seen = self.site < draws["site_effects"].shape[1]
            effects = draws["site_effects"][:, np.where(seen, self.site, 0)]
            eta, variance = eta + seen * (effects * Z).sum(axis=-1), variance * ~seen
        dispersion = draws.get("dispersion", np.zeros(count))[:, None]
        if self.W.size:
            factor = np.exp(draws["dispersion_beta"] @ self.W.T)
            dispersion, variance = dispersion * factor, variance * factor
        if self.by_site:
            return SiteLaw(self.outcome, count, eta, variance, dispersion, self.first)
        return CountLaw(self.outcome, count, eta, variance, dispersion)

    def own_means(self, draws: Mapping[str, np.ndarray], rng: np.random.Generator) -> np.ndarray:
        """Each row's long-run mean, given its site's counts. NaN marks a count that is unknown.

        Unless it passes, the dispersion is a gamma effect that lasts, as in empirical Bayes.
        """
        law = self.law(draws, own_sites=True)
        means, seen = np.exp(law.own_log_means(rng)), ~np.isnan(self.outcome)
        if self.dispersion_passes or not law.dispersion.any():
            return means
        starts = np.flatnonzero(self.first)
        shape = 1 / np.maximum(np.broadcast_to(law.dispersion, means.shape)[:, starts], 1e-9)
        counts, totals = (
            np.add.reduceat(x, starts, -1) for x in (np.nan_to_num(self.outcome), means * seen)
        )
        return means * rng.gamma(shape + counts, 1 / (shape + totals))[:, np.cumsum(self.first) - 1]
