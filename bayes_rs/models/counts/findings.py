"""Rate ratios, elasticities and marginal effects (Garnowski and Manner 2011, 2.10 and 2.11).

With random parameters the mean of exp(z'phi) can rest on sites that never occur. So a change in a
regressor acts through the mean coefficients, and the model's total is scaled to the observed one.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayes_rs.core.expectation import AS_FITTED, Setting
from bayes_rs.core.findings import Check, Decomposition, Effect, Prediction, Words, worth_knowing
from bayes_rs.core.inference import BLOCK, Inference, blocks, expectation_of
from bayes_rs.deferred import special
from bayes_rs.engine.graph.count_distributions import (
    CountDistribution,
    SiteDistribution,
    of_each_site,
)
from bayes_rs.engine.kernels.sites import draw_effects
from bayes_rs.errors import FitWarning, InputError, warn
from bayes_rs.models.counts.options import CountOptions
from bayes_rs.models.counts.predictor import INTERCEPT, Predictor, site_means, site_numbers
from bayes_rs.models.effects import Measured, change_effect, distinct, measured
from bayes_rs.models.equation import Equation, Terms
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import number

# Severities as nested parts of a count: each is a binomial share of the next larger one.

SEVERITY_NAMES = ("severity_intercept", "severity_beta", "severity_sd")
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


@dataclass(frozen=True, eq=False)
class SeverityShares:
    """Each severity as a binomial share of the next larger count.

    The log odds of a part are its intercept + X . its beta + its effect at the site.
    """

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
    def from_rows(cls, model: CountOptions, rows: Rows) -> SeverityShares:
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

    def take(self, which: np.ndarray) -> SeverityShares:
        return replace(
            self,
            counts={name: values[which] for name, values in self.counts.items()},
            X=self.X[which],
            site=self.site[which],
            crowding=None if self.crowding is None else self.crowding[which],
        )

    def pairs(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Return each part's count beside the count that it is a part of."""
        return itertools.pairwise(self.counts.values())

    def first(self, which: np.ndarray | slice = slice(None)) -> np.ndarray:
        return 1.0 * (np.diff(self.site[which], prepend=-1) != 0)

    def log_odds(self, draws: Mapping[str, np.ndarray], k: int) -> np.ndarray:
        """Return the k-th part's log odds at a typical site, as draws by rows."""
        size = len(self.labels)
        beta = draws.get("severity_beta", np.empty((1, 0)))[:, k * size : (k + 1) * size]
        return draws["severity_intercept"][:, [k]] + beta @ self.X.T

    def typical(
        self, draws: Mapping[str, np.ndarray], dist: CountDistribution
    ) -> dict[str, np.ndarray]:
        """Return each part's mean share of the whole at sites like these.

        A crash is the likelier to be at a site the more that site has, so the count that goes with
        it is the size-biased one. Its log is taken to have the spread of the sites' own.
        """
        moved = np.zeros(1)
        if self.crowding is not None:
            spread = np.log1p(dist.dispersion) + dist.variance
            biased = dist.mean * np.exp(spread / 2) + 1 / np.bincount(self.site)[self.site]
            moved = np.log1p(biased) - self.crowding
        means, share = dict[str, np.ndarray](), np.ones(1)
        for k, part in enumerate(self.parts):
            log_odds, sd = self.log_odds(draws, k), draws["severity_sd"][:, [k]]
            if self.crowding is not None:
                log_odds += draws["severity_beta"][:, [(k + 1) * len(self.labels) - 1]] * moved
            odds = np.exp(log_odds)
            each = (
                w * odds / (odds + np.exp(-sd * x)) for x, w in zip(_NODES, _WEIGHTS, strict=True)
            )
            means[part] = share = share * sum(each) / _WEIGHTS.sum()
        return means

    def at_these_sites(
        self, draws: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Return each part's share at these very sites, with effects drawn given their counts."""
        shares, share, first = {}, 1.0, self.first()
        for k, (whole, part) in enumerate(self.pairs()):
            odds, y, trials = np.exp(self.log_odds(draws, k)), np.array(part), np.array(whole)
            for drawn, sd in zip(odds, draws["severity_sd"][:, k], strict=True):
                drawn *= np.exp(draw_effects(y, trials, drawn, np.full(len(y), sd**2), first, rng))
            shares[self.parts[k]] = share = share * odds / (1 + odds)
        return shares


# Counts at fitted and new sites, without building a graph.

# A predicted total of this many times the observed one is off the scale.
_FAR = 2


def _whole_sites(model: CountOptions, inference: Inference) -> Iterator[Predictor]:
    predictor, size = model.predictor(inference.rows), 2 * BLOCK // math.prod(inference.shape)
    starts = np.flatnonzero(predictor.first)
    edges = starts[np.diff(starts // max(size, 1), prepend=-1) > 0]
    for low, high in itertools.pairwise([*edges, len(inference.rows)]):
        yield predictor.take(slice(low, high))


def _warn_of_a_far_total(model: CountOptions, inference: Inference) -> None:
    rows, dist = inference.rows, model.predictor(inference.rows).distribution(inference.draws(40))
    if (times := np.median(dist.mean.sum(axis=1)) / rows.outcome.sum()) > _FAR:
        warn(
            f"At new sites like the fitted ones, this model's mean is {number(times, 2)} times the "
            f"observed {rows.name}, as its random terms make it rest on rare, extreme sites. Use "
            "the median, or fit again without `random`.",
            FitWarning,
        )


# Rate ratios, elasticities and marginal effects (Garnowski and Manner 2011, 2.10 and 2.11).


_STEP = 1e-4


def _most(inference: Inference) -> int:
    return max(inference.max_draws_in_memory(4 * len(inference.rows)), 100)


class CountResults(CountOptions):
    """What a fitted count regression gives. `model.py` has its priors and equations."""

    def shares(self, rows: Rows) -> SeverityShares | None:
        return SeverityShares.from_rows(self, rows) if self.severity else None

    def simulated_columns(
        self, rows: Rows, values: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        if not self.severity:
            return {}
        shares, columns = SeverityShares.from_rows(self, rows), {}
        draw, whole = {name: x[None] for name, x in values.items()}, rows.outcome.astype(np.int64)
        for k, part in enumerate(shares.parts):
            effects = of_each_site(
                rng.normal(0, values["severity_sd"][k], len(rows)), shares.first()
            )
            columns[part] = whole = rng.binomial(
                whole, special.expit(shares.log_odds(draw, k)[0] + effects)
            )
        return columns

    def distributions_by_rows(self, inference: Inference) -> Iterator[CountDistribution]:
        draws = inference.draws()
        return (
            sites.distribution(draws, fitted_sites=True) for sites in _whole_sites(self, inference)
        )

    def group_log_likelihoods(self, inference: Inference) -> Iterator[np.ndarray]:
        draws = inference.draws()
        for sites in _whole_sites(self, inference):
            if sites.is_sampled:
                raise InputError("A site cannot be held out where a random term changes within it.")
            dist = sites.distribution(draws)
            if isinstance(dist, SiteDistribution):
                yield dist.site_log_likelihood()
            else:
                yield np.add.reduceat(dist.log_likelihood(), np.flatnonzero(sites.first), axis=1)

    def extend_draws(
        self, inference: Inference, rows: Rows, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        return self.predictor(rows.first_draw()).sharing.extended(inference.draws(), rng)

    def predict_rows(self, inference: Inference, new: Rows) -> Prediction:
        """Predict the count and its parts in new rows.

        A site that the fit has seen keeps what its own counts say of it. Others are new.
        """
        fitted, rng = inference.rows, inference.rng("predict")
        none = dict.fromkeys([*self.severity], np.zeros(len(new)))
        rows = fitted.join(replace(new, columns={**new.columns, **none}))
        predictor, shares = self.predictor(rows), self.shares(rows)
        # The new rows and the fitted rows of their sites, site by site, with the fitted ones first.
        chosen = np.flatnonzero(np.isin(predictor.site, predictor.site[len(fitted) :]))
        chosen = chosen[np.argsort(predictor.site[chosen], kind="stable")]
        predictor, wanted = predictor.take(chosen), np.argsort(chosen)[-len(new) :]
        shares, seen = shares and shares.take(chosen), predictor.has_history
        means, counts = [], []
        parts: dict[str, list[Prediction]] = {name: [] for name in (shares.parts if shares else ())}
        draws = predictor.sharing.extended(
            inference.draws(inference.max_draws_in_memory(len(chosen))), rng
        )
        for block in blocks(draws, len(chosen)):
            dist = predictor.distribution_given_history(block, rng)
            means.append(dist.mean[:, wanted])
            counts.append(dist.simulate(rng)[:, wanted])
            if shares:
                here = shares.at_these_sites(block, rng)
                alike = shares.typical(block, predictor.distribution(block))
                larger, before = counts[-1], np.ones(1)
                for name in shares.parts:
                    share = np.where(seen, here[name], alike[name])[:, wanted]
                    larger = rng.binomial(larger, np.clip(share / np.maximum(before, 1e-300), 0, 1))
                    parts[name].append(Prediction(larger, means[-1] * share))
                    before = share
        whole = Prediction(np.concatenate(counts), np.concatenate(means))
        if self.random:
            _warn_of_a_far_total(self, inference)
        return whole._replace(
            parts={name: Prediction.joined(predictions) for name, predictions in parts.items()}
        )

    def expectation(self, inference: Inference) -> Equation:
        """Return the expected counts.

        A site that has a name keeps its own long-run level, which is what `screen` gives.
        """
        rows, most = inference.rows, _most(inference)

        @functools.cache
        def means() -> np.ndarray:
            each, rng = blocks(inference.draws(most), len(rows)), inference.rng("own means")
            if self.group:
                return np.concatenate([self.predictor(rows).long_run_means(x, rng) for x in each])
            return np.concatenate([_at_mean_coefficients(self, inference, x) for x in each])

        terms = Terms(self.parsed, rows, inference.draws().get("beta"))
        return Equation(rows, [terms], True, inference.kept(most), means)

    def decomposition(self, inference: Inference, draws: int) -> Decomposition:
        """Return the trend: the terms and the periods' effects.

        What is not its terms or its periods' effects is chance.
        """
        expectation = expectation_of(inference)
        return Decomposition(expectation.expected(AS_FITTED, np.arange(len(inference.rows))))

    def effects(self, inference: Inference) -> list[Effect]:
        rows = inference.rows
        draws = inference.draws()
        random = self.predictor(inference.rows).random
        each = measured(expectation_of(inference), self.is_series)
        few = blocks(inference.draws(_most(inference)), len(rows)) if each else ()
        logs = [np.log(_at_mean_coefficients(self, inference, x)).mean(axis=1) for x in few]
        effects, logarithms = [], rows.logarithms
        for measure in each:
            quantity, term = measure.quantity, measure.quantity.term
            effects += measure.effects()
            if not quantity.is_relative:
                dummy = quantity.kind == "indicator"
                pair = measure.standard_change()[0] if dummy else quantity.plus(quantity.step)
                which = measure.standard_change()[1]
                ratio = 1 + measure.expectation.percent(*pair, which) / 100
                effects.append(Effect(term, "rate_ratio", ratio, null=1))
            if term in random and not quantity.whole:
                share = _percent_other_sign(measure, draws["sd"][:, random.index(term)])
                effects.append(
                    Effect(term, "percent_other_sign", share, "%", np.nan, subject=rows.name)
                )
            if _has_a_slope(self, measure):
                effects += _marginal(measure, np.exp(np.concatenate(logs)), logarithms.get(term))
        return distinct(effects + _of_severity(self, inference))

    def group_effects(self, inference: Inference) -> list[Effect]:
        """Return each site's level against a typical one's, and its random terms' effects."""
        rows, predictor = inference.rows, self.predictor(inference.rows)
        draws, rng = inference.draws(_most(inference)), inference.rng("site coefficients")
        if not (predictor.random or predictor.sharing.columns or predictor.sharing.areas):
            return []
        first = predictor.take(np.flatnonzero(predictor.first))
        each = blocks(draws, len(rows))
        departures = np.concatenate([predictor.site_coefficients(block, rng) for block in each])
        by_name = dict(zip(predictor.random, np.moveaxis(departures, -1, 0), strict=True))
        level = by_name.pop(INTERCEPT, 0.0) + first.sharing.of_places(draws)
        effects = [change_effect("level", level, True)] if isinstance(level, np.ndarray) else []
        labels = self.parsed.regressors(rows).labels
        by_group = {labels.index(name): values for name, values in by_name.items()}
        terms = Terms(self.parsed, rows, draws.get("beta"), by_group=by_group)
        equation = Equation(
            rows, [terms], True, np.arange(len(departures)), self.expectation(inference).fitted
        )
        each_site = (replace(x, by_group=True) for x in measured(equation, self.is_series))
        return effects + distinct(e for x in each_site if x.differs_by_group for e in x.effects())

    def checks(self, inference: Inference, words: Words) -> Iterator[Check]:
        rows = inference.rows
        if not set(self.random) - {"Intercept"}:
            return
        extreme = self.predictor(rows).distribution(inference.draws(40)).variance.mean(axis=0) > 4
        if extreme.any():
            yield worth_knowing(
                "Extreme sites",
                f"At {words.where(rows, extreme)}, a random coefficient meets a large regressor, "
                "so the mean count of similar sites rests on rare, extreme cases.",
                "the excess of those sites",
                "Do not quote it. Give that regressor a fixed coefficient, or a form with a "
                "shorter tail.",
            )


def _at_mean_coefficients(
    model: CountOptions, inference: Inference, draws: Mapping[str, np.ndarray]
) -> np.ndarray:
    rows = inference.rows
    means = np.exp(model.predictor(rows).distribution(draws).eta)
    return means * rows.outcome.sum() / means.sum(axis=1, keepdims=True) if model.random else means


def _percent_other_sign(measure: Measured, sd: np.ndarray) -> np.ndarray:
    """Return draws of the % of sites whose slope has the other sign than the mean slope has.

    An interaction or a square gives each site a mean slope of its own.
    """
    quantity, equation = measure.quantity, measure.expectation
    factor, *others = quantity.column.factors
    pair, step = quantity.plus(1.0), 1.0
    if not (others or quantity.column.baseline):
        anywhere = replace(quantity, edited=lambda edit: Setting({factor.key: edit}))
        step = 1.0 if quantity.kind == "indicator" else _STEP * quantity.values.std()
        pair = anywhere.between(1.0, 0.0) if quantity.kind == "indicator" else anywhere.plus(step)
    slopes = equation.shift(*pair, np.arange(len(equation.rows))) / step
    sign = np.sign(np.median(slopes.mean(axis=1)))
    return 100 * special.ndtr(-sign * slopes / sd[equation.kept, None]).mean(axis=1)


def _has_a_slope(model: CountOptions, measure: Measured) -> bool:
    """Return True unless a column moves with another term, or a variable's effect jumps."""
    quantity = measure.quantity
    keys = {source.key for factor in quantity.column.factors for source in factor.sources}
    terms = [term for term in model.parsed.terms if any(keys & factor.keys for factor in term)]
    if not quantity.whole:
        return len(terms) < 2
    return quantity.step == 1 and all(term[0].function != "threshold" for term in terms)


def _marginal(measure: Measured, typical: np.ndarray, base: float | None) -> Iterator[Effect]:
    """Yield a quantity's elasticity and marginal effects.

    `typical` is the count at the regressors' means. `base` is that of a column of logarithms.
    """
    quantity, expectation, term = measure.quantity, measure.expectation, measure.quantity.term
    every, step = np.arange(len(expectation.rows)), _STEP * quantity.values.std()
    if quantity.kind == "indicator":
        pair, step = quantity.between(1.0, 0.0), 1.0
    elif quantity.kind == "log" and base is None:  # for one more of the variable, not of its log
        step = _STEP * np.exp(quantity.values.min())
        pair = quantity.edited(lambda logs, rows: np.log(np.exp(logs) + step)), AS_FITTED
    else:
        pair = quantity.plus(step)
    if base is not None:
        per_log = expectation.mean_shift(*pair, every) / step / np.log(base)
        yield Effect(term, "elasticity", per_log)
    elif quantity.kind in ("linear", "phased"):
        yield replace(measure.elasticity(), scope=())
    average = expectation.contrast(*pair, every).change / len(every)
    yield Effect(term, "marginal_effect", average / step)
    if quantity.is_relative and base is None:  # whose average is its geometric mean
        centre = np.exp(quantity.values.mean()) if quantity.kind == "log" else quantity.typical
        pair, step = quantity.times(1 + _STEP), _STEP * centre
    shifts = (expectation.mean_shift(setting, AS_FITTED, every) for setting in pair)
    high, low = (np.exp(x if len(x) == len(typical) else x[expectation.kept]) for x in shifts)
    yield Effect(term, "marginal_effect_at_average", typical * (high - low) / step)


def _of_severity(model: CountResults, inference: Inference) -> list[Effect]:
    if not (shares := model.shares(inference.rows)):
        return []
    labels = [f"{part}: {label}" for part in shares.parts for label in shares.labels]
    betas = inference.draws().get("severity_beta", np.empty((0, 0))).T
    return [
        Effect(label, "odds_ratio", np.exp(beta), null=1)
        for label, beta in zip(labels, betas, strict=True)
    ]
