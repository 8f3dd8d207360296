"""The log mean and its variance over sites, for any rows and any draws."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_rs.engine.graph.count_distributions import (
    CountDistribution,
    SiteDistribution,
    of_each_site,
)
from bayes_rs.formulas.formula import Formula, centring, has_an_arbitrary_zero
from bayes_rs.models.counts.areas import EFFECT
from bayes_rs.models.counts.sharing import Sharing
from bayes_rs.tables.rows import Rows

INTERCEPT = "Intercept"


def site_numbers(rows: Rows) -> np.ndarray:
    return rows.group if rows.groups else np.arange(len(rows))


def site_means(rows: Rows, values: np.ndarray) -> np.ndarray:
    """Return, in each row, its site's means of some columns over any fitted rows."""
    if not rows.groups:
        return values
    table = pd.DataFrame(values)
    fitted = pd.DataFrame(np.where(rows.known[:, None], values, np.nan))
    means = fitted.groupby(rows.group).transform("mean")
    return means.fillna(table.groupby(rows.group).transform("mean")).to_numpy()


@dataclass(frozen=True, eq=False)
class Predictor:
    """A count regression's log mean and its variance over sites, in some rows."""

    X: np.ndarray
    W: np.ndarray
    """The terms of the dispersion: centred, and the same in all of a site's rows."""
    offset: np.ndarray
    outcome: np.ndarray
    site: np.ndarray
    sharing: Sharing
    random: list[str]
    loadings: np.ndarray
    """What gives the random terms' columns, from those of X and then a constant."""
    is_panel: bool
    """Whether any fitted site has several rows."""
    is_sampled: bool = False
    """Whether a random term changes within a site, whose effect is then more than one number."""

    @classmethod
    def from_rows(
        cls,
        formula: Formula,
        spread: Formula,
        rows: Rows,
        random_terms: list[str],
        shares_periods: bool,
        is_spatial: bool,
    ) -> Predictor:
        X, W, site = formula.regressors(rows), spread.regressors(rows).centred, site_numbers(rows)
        columns = ([-1] if INTERCEPT in random_terms else []) + X.of_terms(random_terms)
        names = [[*X.labels, INTERCEPT][i] for i in columns]
        same_site = np.diff(site[rows.known]) == 0
        changes = np.diff(X.fitted[:, X.of_terms(random_terms)], axis=0)[same_site].any()
        W = site_means(rows, W) if W.size else W
        loadings, matrix = np.eye(len(X.columns) + 1)[:, columns], centring(X, rows)
        for k, i in enumerate(columns):
            if i >= 0 and has_an_arbitrary_zero(X.columns[i], rows):
                loadings[:, k] = np.append(matrix[:, i], -X.means @ matrix[:, i])
        facts = (names, loadings, bool(same_site.any()), bool(changes))
        return cls(
            X.values,
            W,
            formula.offset(rows),
            rows.outcome,
            site,
            Sharing.from_rows(rows, X.fitted, shares_periods, is_spatial),
            *facts,
        )

    @property
    def by_site(self) -> bool:
        """Return True if the likelihood is an integral for each site, and not for each row."""
        return bool(self.W.size) or bool(self.random and self.is_panel and not self.is_sampled)

    @property
    def spreads_compete(self) -> bool:
        """Return True if the random terms and the dispersion explain only one count a site."""
        return bool(self.random) and not self.is_panel and not self.by_site

    @property
    def dispersion_passes(self) -> bool:
        """Return True if the dispersion is noise from row to row, beside a site's own level."""
        return self.is_panel and INTERCEPT in self.random

    @property
    def first(self) -> np.ndarray:
        return np.diff(self.site, prepend=-1) != 0

    @property
    def Z(self) -> np.ndarray:
        ones = np.ones((*self.X.shape[:-1], 1))
        return np.concatenate([self.X, ones], axis=-1) @ self.loadings

    def take(self, which: slice | np.ndarray) -> Predictor:
        names = ("X", "W", "offset", "outcome", "site")
        arrays = {name: getattr(self, name)[which] for name in names}
        return replace(self, sharing=self.sharing.take(which), **arrays)

    def distribution(
        self, draws: Mapping[str, np.ndarray], *, fitted_sites: bool = False
    ) -> CountDistribution:
        """Return the distribution at any site with these regressors, or at the `fitted_sites`."""
        count, Z = len(draws[INTERCEPT]), self.Z
        eta = draws[INTERCEPT][:, None] + self.offset + self.sharing.log_mean(draws)
        if "beta" in draws:
            eta = eta + draws["beta"] @ self.X.T
        variance = self._covariance(draws, Z, Z)
        if fitted_sites and self.is_sampled:
            seen = self.site < draws["site_effects"].shape[1]
            effects = draws["site_effects"][:, np.where(seen, self.site, 0)]
            eta, variance = eta + seen * (effects * Z).sum(axis=-1), variance * ~seen
        dispersion = draws.get("dispersion", np.zeros(count))[:, None]
        if self.W.size:
            factor = np.exp(draws["dispersion_beta"] @ self.W.T)
            dispersion, variance = dispersion * factor, variance * factor
        if self.by_site:
            return SiteDistribution(self.outcome, count, eta, variance, dispersion, self.first)
        return CountDistribution(self.outcome, count, eta, variance, dispersion)

    def at_similar_sites(self, draws: Mapping[str, np.ndarray]) -> CountDistribution:
        """Return the distribution at sites with these regressors, wherever they may lie.

        So a site's excess includes what it shares with its neighbours.
        """
        dist = self.distribution(draws)
        if not (areas := self.sharing.areas):
            return dist
        effects = draws[EFFECT]
        variance = effects.var(axis=1, keepdims=True)
        anywhere = np.log(np.exp(effects).mean(axis=1, keepdims=True)) - variance / 2
        eta = dist.eta - effects[:, areas.of_row] + anywhere
        return CountDistribution(
            self.outcome, dist.draws, eta, dist.variance + variance, dist.dispersion
        )

    def _covariance(
        self, draws: Mapping[str, np.ndarray], one: np.ndarray, other: np.ndarray
    ) -> np.ndarray:
        """Return the covariance of a site's random part at two values of the random terms."""
        if not self.random:
            return np.zeros((1, 1))
        sd, pairs = draws["sd"], itertools.combinations(range(len(self.random)), 2)
        covariance = sd**2 @ (one * other).T
        for rho, (j, k) in zip(draws.get("correlation", np.empty((0, 0))).T, pairs, strict=False):
            products = one[:, j] * other[:, k] + one[:, k] * other[:, j]
            covariance += np.outer(rho * sd[:, j] * sd[:, k], products)
        return covariance

    def site_coefficients(
        self, draws: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        """Return how far each site's coefficients depart, as draws by sites by random terms."""
        if self.is_sampled:
            return draws["site_effects"]
        size, dist, Z = len(self.random), self.distribution(draws), self.Z[self.first]
        if not size:
            return np.empty((dist.draws, len(Z), 0))
        # Only their sum z'phi is seen, so a draw from their prior is moved until it has that sum.
        covariance = np.tile(np.eye(size), (dist.draws, 1, 1))
        j, k = np.triu_indices(size, 1)
        covariance[:, j, k] = covariance[:, k, j] = draws.get("correlation", 0.0)
        root = draws["sd"][..., None] * np.linalg.cholesky(covariance)
        prior = rng.standard_normal((dist.draws, len(Z), size)) @ root.swapaxes(1, 2)
        if self.W.size:
            prior *= np.exp(draws["dispersion_beta"] @ self.W[self.first].T / 2)[..., None]
        gain = Z @ root @ root.swapaxes(1, 2)
        gain /= np.maximum((gain * Z).sum(axis=-1, keepdims=True), 1e-300)
        seen = (dist.posterior_log_means(rng) - dist.eta)[:, self.first]
        return prior + gain * (seen - (prior * Z).sum(axis=-1))[..., None]

    @property
    def has_history(self) -> np.ndarray:
        """Return whether each row's site has a count. Those that have one must come first in it."""
        return ~np.isnan(of_each_site(self.outcome, self.first))

    def distribution_given_history(
        self, draws: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> CountDistribution:
        """Return the distribution of a further count in each row, given its site's counts."""
        dist, known = self.distribution(draws, fitted_sites=True), ~np.isnan(self.outcome)
        eta, variance, dispersion = dist.eta, dist.variance, dist.dispersion
        if not known.any():
            return CountDistribution(self.outcome, dist.draws, eta, variance, dispersion)
        past = self.take(np.flatnonzero(known))
        before, seen = past.distribution(draws, fitted_sites=True), self.has_history
        logs = before.posterior_log_means(rng)
        site = np.cumsum(past.first)[np.cumsum(known) - 1] - 1
        starts = np.flatnonzero(past.first)
        if not self.is_sampled:  # as much of its effect as carries over to the row's regressors
            then = of_each_site(self.Z.T, self.first).T
            shared, whole = (self._covariance(draws, x, then) for x in (self.Z, then))
            slope = seen * shared / np.where(whole > 0, whole, 1)
            eta = eta + slope * (logs - before.eta)[:, starts[site]]
            of_row = self._covariance(draws, self.Z, self.Z)
            variance = variance * np.maximum(
                1 - slope * shared / np.where(of_row > 0, of_row, 1), 0
            )
        if dispersion.any() and not self.dispersion_passes:
            shape, rate = (x[:, site] for x in past._lasting(before, np.exp(logs)))
            eta = eta + seen * np.log(shape / rate)
            dispersion = np.where(seen, 1 / shape, dispersion)
        return CountDistribution(self.outcome, dist.draws, eta, variance, dispersion)

    def _lasting(self, dist: CountDistribution, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the shape and rate of each site's gamma effect, given its counts."""
        starts, seen = np.flatnonzero(self.first), ~np.isnan(self.outcome)
        shape = 1 / np.maximum(np.broadcast_to(dist.dispersion, means.shape)[:, starts], 1e-9)
        counts, totals = (
            np.add.reduceat(x, starts, -1) for x in (np.nan_to_num(self.outcome), means * seen)
        )
        return shape + counts, shape + totals

    def long_run_means(
        self, draws: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        """Return each row's long-run mean, given its site's counts.

        NaN marks a count that is unknown. Unless it passes, the dispersion is a gamma effect that
        lasts, as in empirical Bayes.
        """
        dist = self.distribution(draws, fitted_sites=True)
        means = np.exp(dist.posterior_log_means(rng))
        if self.dispersion_passes or not dist.dispersion.any():
            return means
        shape, rate = self._lasting(dist, means)
        return means * rng.gamma(shape, 1 / rate)[:, np.cumsum(self.first) - 1]
