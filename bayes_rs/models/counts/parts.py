"""Severities as nested parts of a count: each is a binomial share of the next larger one."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayes_rs.core import graph
from bayes_rs.deferred import pt, special
from bayes_rs.distributions.counts_distribution import CountDistribution
from bayes_rs.distributions.sites_distribution import of_each_site
from bayes_rs.errors import InputError
from bayes_rs.formulas.priors import POSITIVE, Parameter, Priors, half_normal, normal
from bayes_rs.kernels import site_effects
from bayes_rs.models.counts.options import Options
from bayes_rs.models.counts.predictor import site_means, site_numbers
from bayes_rs.tables.rows import Rows

NAMES = ("severity_intercept", "severity_beta", "severity_sd")
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


@dataclass(frozen=True, eq=False)
class Shares:
    """The log odds of a part are its intercept + X . its beta + its effect at the site."""

    counts: dict[str, np.ndarray]
    """The whole, then its parts from the largest down."""
    X: np.ndarray
    """Centred on the crashes, not the rows, since most rows may have none."""
    labels: list[str]
    spreads: np.ndarray
    site: np.ndarray
    crowding: np.ndarray | None
    """The last column of X before it was centred, log(1 + the site's mean count), if it varies."""

    @classmethod
    def of(cls, model: Options, rows: Rows) -> Shares:
        whole = np.nan_to_num(rows.outcome)  # a row to predict says nothing of the shares
        counts = {rows.name: whole} | {n: rows.columns[n] for n in rows.parts}
        regressors = model.parsed.regressors(rows)
        columns = dict(zip(regressors.labels, regressors.values.T, strict=True))
        columns |= {
            offset.text: offset.numbers(rows)
            for offset in model.parsed.offsets
            if offset.text not in columns
        }
        # Where crashes are many for a site's traffic, as in queues, fewer of them are severe.
        columns[f"log1p({rows.name})"] = np.log1p(site_means(rows, whole[:, None])[:, 0])
        X, weights = np.column_stack(list(columns.values())), whole
        X = X - np.average(X, axis=0, weights=weights)
        spreads = np.sqrt(np.average(X**2, axis=0, weights=weights))
        moves = spreads > 1e-9 * (1 + abs(X[rows.known]).max(axis=0))
        labels = list(itertools.compress(columns, moves))
        crowding = columns[labels[-1]] if moves[-1] else None
        return cls(counts, X[:, moves], labels, spreads[moves], site_numbers(rows), crowding)

    @property
    def parts(self) -> list[str]:
        return list(self.counts)[1:]

    def take(self, which: np.ndarray) -> Shares:
        return replace(
            self,
            counts={name: values[which] for name, values in self.counts.items()},
            X=self.X[which],
            site=self.site[which],
            crowding=None if self.crowding is None else self.crowding[which],
        )

    def pairs(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each part: the count that it is a part of, and its own."""
        return itertools.pairwise(self.counts.values())

    def first(self, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        return 1.0 * (np.diff(self.site[which], prepend=-1) != 0)

    def log_odds(self, draws: Mapping[str, np.ndarray], k: int) -> np.ndarray:
        """Of the k-th part at a typical site, as draws by rows."""
        size = len(self.labels)
        beta = draws.get("severity_beta", np.empty((1, 0)))[:, k * size : (k + 1) * size]
        return draws["severity_intercept"][:, [k]] + beta @ self.X.T

    def typical(
        self, draws: Mapping[str, np.ndarray], dist: CountDistribution
    ) -> dict[str, np.ndarray]:
        """Each part's mean share of the whole at sites like these, whose counts are so distributed.

        A crash is the likelier to be at a site the more that site has, so the count that goes with
        it is the size-biased one. Its log is taken to have the spread of the sites' own.
        """
        moved = np.zeros(1)
        if self.crowding is not None:
            spread = np.log1p(dist.dispersion) + dist.variance
            biased = dist.mean * np.exp(spread / 2) + 1 / np.bincount(self.site)[self.site]
            moved = np.log1p(biased) - self.crowding
        found, share = dict[str, np.ndarray](), np.ones(1)
        for k, part in enumerate(self.parts):
            log_odds, sd = self.log_odds(draws, k), draws["severity_sd"][:, [k]]
            if self.crowding is not None:
                log_odds += draws["severity_beta"][:, [(k + 1) * len(self.labels) - 1]] * moved
            odds = np.exp(log_odds)
            each = (
                w * odds / (odds + np.exp(-sd * x)) for x, w in zip(_NODES, _WEIGHTS, strict=True)
            )
            found[part] = share = share * sum(each) / _WEIGHTS.sum()
        return found

    def own(
        self, draws: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """The same at these very sites, with their effects drawn given their counts."""
        found, share, first = {}, 1.0, self.first()
        for k, (whole, part) in enumerate(self.pairs()):
            odds, y, trials = np.exp(self.log_odds(draws, k)), np.array(part), np.array(whole)
            for own, sd in zip(odds, draws["severity_sd"][:, k], strict=True):
                own *= np.exp(
                    site_effects.draw_effects(y, trials, own, np.full(len(y), sd**2), first, rng)
                )
            found[self.parts[k]] = share = share * odds / (1 + odds)
        return found


def shares(model: Options, rows: Rows) -> Shares | None:
    return Shares.of(model, rows) if model.severity else None


def parameters(own: Shares) -> list[Parameter]:
    if absent := [part for part in own.parts if not own.counts[part].any()]:
        raise InputError(
            f"{absent[0]!r} is 0 in every row, so it cannot be modelled. Leave it out."
        )
    overall = [special.logit((part.sum() + 0.5) / (whole.sum() + 1)) for whole, part in own.pairs()]
    centres = {part: normal(mean, 1.5) for part, mean in zip(own.parts, overall, strict=True)}
    slopes = {
        f"{part}: {label}": normal(0, 0.5 / spread)
        for part in own.parts
        for label, spread in zip(own.labels, own.spreads, strict=True)
    }
    sds = dict.fromkeys(own.parts, half_normal(0.5))
    return [
        Parameter("severity_intercept", centres, dim="part"),
        Parameter("severity_beta", slopes, dim="part_term"),
        Parameter("severity_sd", sds, POSITIVE, "part", 0.3, may_vanish=True),
    ]


def observe(own: Shares, priors: Priors) -> None:
    """Only a row that has some of the larger count says anything about a part."""
    value = {name: graph.parameter(priors[name]) for name in NAMES if name in priors}
    size, pieces = len(own.labels), []
    for k, (whole, part) in enumerate(own.pairs()):
        some = whole > 0
        ones = graph.data(np.ones(some.sum()))
        log_odds = value["severity_intercept"][k] * (1 if size else ones)
        if size:
            log_odds += graph.data(own.X[some]) @ value["severity_beta"][k * size : (k + 1) * size]
        variance = value["severity_sd"][k] ** 2 * ones
        pieces.append((part[some], whole[some], own.first(some), log_odds, variance))
    counts, trials, first, all_odds, variances = zip(*pieces, strict=True)
    graph.site_parts(
        "severity",
        np.concatenate(counts),
        np.concatenate(trials),
        pt.concatenate(all_odds),
        pt.concatenate(variances),
        np.concatenate(first),
    )


def simulated_columns(
    model: Options, rows: Rows, values: Mapping[str, np.ndarray], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    if not model.severity:
        return {}
    own, found = Shares.of(model, rows), {}
    draw, whole = {name: x[None] for name, x in values.items()}, rows.outcome.astype(np.int64)
    for k, part in enumerate(own.parts):
        effects = of_each_site(rng.normal(0, values["severity_sd"][k], len(rows)), own.first())
        found[part] = whole = rng.binomial(whole, special.expit(own.log_odds(draw, k)[0] + effects))
    return found
