"""What the families with a formula share: coefficients and their priors."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_rs.core.family import Provisional
from bayes_rs.core.findings import Check, worth_knowing
from bayes_rs.core.inference import Inference
from bayes_rs.core.model import Model
from bayes_rs.core.predictive import extended_distributions, floor_of
from bayes_rs.deferred import Tensor, pm, pt, special
from bayes_rs.engine import graph
from bayes_rs.errors import InputError
from bayes_rs.formulas.expressions import Expression
from bayes_rs.formulas.formula import Formula, centring, harmonics, label, parse_formula
from bayes_rs.formulas.priors import POSITIVE, Parameter, Prior, Priors, normal
from bayes_rs.formulas.regressors import Regressors
from bayes_rs.models import provisional
from bayes_rs.models.provisional import drawn_shares, reporting_variance, shortfall
from bayes_rs.tables.coverage import shares_of
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import capitalised, counted, in_words

# The phrases that the families' accounts of their methods share.

type Say = Callable[[str], str]

_FORMS = {
    "log": "the logarithm of {}",
    "bc": "{} (Box-Cox transformed)",
    "gradual": "{} (with an effect that builds up at an estimated rate)",
    "fading": "{} (with a part that wears off at an estimated rate)",
}


def term_words(factor: Expression, say: Say) -> str:
    if factor.function == "harmonics":
        return f"a seasonal pattern of {counted(factor.literals()[0], 'harmonic')}"
    if factor.function == "bc" and (given := factor.literals(1)) and not isinstance(given[0], str):
        inner = say(factor.argument().text)
        return {0: f"the logarithm of {inner}", 1: inner}.get(
            given[0], f"{inner} (to the power {given[0]})"
        )
    return _FORMS.get(str(factor.function), "{}").format(say(factor.text))


def terms_in_words(formula: Formula, say: Say) -> list[str]:
    """Return words for each of a formula's terms.

    A fading term stands for its lasting part too.
    """
    lasting = [factor.argument().text for factor in formula.factors if factor.function == "fading"]
    added = dict(formula.build_ups)
    return [
        f"{say(added[label(term)])} (with an effect that went on changing after its start)"
        if label(term) in added
        else term_words(term[0], say)
        if len(term) == 1
        else f"the interaction of {in_words(say(f.text) for f in term)}"
        for term in formula.terms
        if label(term) not in lasting
    ]


def regressor_sentences(formula: Formula, say: Say) -> str:
    """Return the sentences that list the regressors and any offset."""
    listed, texts = terms_in_words(formula, say), []
    if listed:
        texts.append(
            f"The {'regressors were' if len(listed) > 1 else 'regressor was'} "
            f"{in_words(listed, 40)}."
        )
    if formula.offsets:
        offsets = in_words(term_words(offset, say) for offset in formula.offsets)
        texts.append(f"{capitalised(offsets)} entered as an offset.")
    return " ".join(texts)


def sentences(*texts: str) -> str:
    return " ".join(filter(None, texts))


# The part of a model that belongs to its gradual() and fading() terms.
#
# The design matrix holds each at a typical half-life, which is what priors are scaled to. The graph
# adds how far the column departs from that at the half-life that is sampled.

# The data have told a half-life if they leave this share of its prior's sd, in logs, or less.
_TOLD = 0.6


def half_lives(X: Regressors) -> Parameter:
    """Return the parameter `half_life`, in periods.

    A half-life as long as the follow-up could not be seen, so it is unlikely.
    """
    priors = {
        X.labels[i]: Prior("Exponential", lam=np.log(2) / shape.typical_half_life)
        for i, shape in X.shapes.items()
    }
    return Parameter("half_life", priors, POSITIVE, "shaped")


def shape_departures(X: Regressors, priors: Priors) -> dict[int, Tensor]:
    """Return how far each shaped column is from its typical values, by its number."""
    if not X.shapes:
        return {}
    built = pm.modelcontext(None)
    added = "half_life" in built.named_vars
    half_life = built["half_life"] if added else graph.parameter(priors["half_life"])
    departures = {}
    for k, (i, shape) in enumerate(X.shapes.items()):
        left = pt.exp(-np.log(2) * np.arange(shape.ages.max() + 1) / half_life[k])
        departures[i] = graph.data(shape.level - shape.at(shape.typical_half_life))
        for weights, ages in zip(shape.weights.T, shape.ages.T, strict=True):
            departures[i] = departures[i] + graph.data(weights) * graph.by_row(left, ages)
    return departures


def shape_equations(X: Regressors) -> list[str]:
    forms = {
        "gradual": "gradual(x)[t] = d * gradual(x)[t-1] + (1 - d) * x[t]",
        "fading": "fading(x)[t] = d * fading(x)[t-1] + any rise in x[t]",
    }
    used = dict.fromkeys(str(X.columns[i].function) for i in X.shapes)
    return [f"{forms[name]}, where d = 0.5 ** (1 / half_life)" for name in used]


def unsettled_shapes(formula: Formula, inference: Inference) -> list[Check]:
    """Return a check for each term whose shape the data do not settle."""
    X, added = formula.regressors(inference.rows), dict(formula.build_ups)
    checks, unit = [], inference.rows.calendar.unit if X.shapes else ""
    for k, (i, shape) in enumerate(X.shapes.items()):
        logs = np.log(inference.draws()["half_life"][:, k])
        low, high = half_lives(X).priors[f"half_life[{X.labels[i]}]"].quantile([0.16, 0.84])
        if np.median(logs) > np.log(shape.follow_up / 3):
            reason = (
                f"they end {shape.follow_up} {unit}s after its start, too soon to see it level off"
            )
        elif X.labels[i] not in added and logs.std() > _TOLD * np.log(high / low) / 2:
            reason = "its half-life rests mostly on the prior"
        else:
            continue
        name = f"the effect of {added[X.labels[i]]}" if X.labels[i] in added else X.labels[i]
        problem = f"The data cannot tell the shape of {name}: {reason}."
        advice = "Quote its average effect while in force, and not its half-life or lasting effect."
        affects = "its first and lasting effects, and the forecast"
        checks.append(worth_knowing("Shape of the effect", problem, affects, advice))
    return checks


# The season that a regression over time gets by default, where its terms have none.

_MOST_HARMONICS, _CHANCE = 6, 0.05


def has_seasonal_terms(formula: Formula, rows: Rows) -> bool:
    """Return True if a regressor repeats exactly with the calendar, as a dummy for summer does."""
    X, season = formula.regressors(rows), round(rows.calendar.season)
    by_phase = pd.DataFrame(X.fitted).groupby(rows.time[rows.known] % season)
    return "harmonic" in X.kinds or bool((by_phase.std().max() <= 1e-9 * X.spreads).any())


def harmonics_term(formula: Formula, rows: Rows) -> str:
    """Return what to add to the formula, such as " + harmonics(6)", if the rows show a season.

    That is by an F test of the waves on the logs, less their moving average over a year.
    """
    per_year, time = rows.calendar.per_year, rows.time
    if per_year == 1 or np.ptp(time) + 1 < 1.25 * per_year or has_seasonal_terms(formula, rows):
        return ""
    sizes = np.exp(np.clip(formula.offset(rows), -300, 300))
    totals = pd.DataFrame({"y": rows.outcome, "size": sizes}).groupby(time).sum()
    response = totals["y"] / totals["size"]
    response = np.log(response + response.mean() / 10) if response.min() >= 0 else response
    trend = response.reindex(range(time.min(), time.max() + 1)).rolling(round(per_year), 1, True)
    left = (response - trend.mean()).dropna()
    count = min(int(per_year // 2), _MOST_HARMONICS, max(len(left) // 8, 1))
    waves = np.column_stack([*harmonics(left.index.to_numpy(), per_year, count).values()])
    waves, left = waves - waves.mean(axis=0), left - left.mean()
    weights, _, rank, _ = np.linalg.lstsq(waves, left)
    explained, degrees = ((waves @ weights) ** 2).sum(), len(left) - rank - 1
    if rank < waves.shape[1] or degrees < 4 or not explained:
        return ""
    ratio = explained / rank / max(((left**2).sum() - explained) / degrees, 1e-300)
    return f" + harmonics({count})" if special.fdtrc(rank, degrees, ratio) < _CHANCE else ""


# What the families with a formula share: coefficients and their priors.

# A default coefficient's sd: one sd of the regressor moves the outcome by this many of its own.
BREADTH = 2.5


@dataclass(frozen=True, repr=False)
class FormulaModel(Model):
    """The base of the families whose mean is a formula."""

    formula: str

    def validate(self) -> None:
        self.parsed.refuse_box_cox()
        if self.complete and self.parsed.outcome.variables != [self.parsed.outcome.text]:
            raise InputError(
                f"`complete` is for a count, and {self.parsed.outcome.text} is not one. Model the "
                "count itself, with any denominator as offset(log(...))."
            )

    def refuse_logged_count(self) -> None:
        if self.parsed.link != "identity":
            raise InputError(
                f"Write the count itself, {self.parsed.outcome.text}, as the response: a count "
                "model takes the log of its mean."
            )

    @property
    def parsed(self) -> Formula:
        return parse_formula(self.formula)

    @property
    def outcomes(self) -> list[str]:
        """Return the outcome's columns as they are written, so a ratio's numerator is first."""
        return list(dict.fromkeys(_names_in_order(self.parsed.outcome.node)))

    @property
    def inputs(self) -> list[str]:
        return self.parsed.variables

    def with_outcome(self, rows: Rows) -> Rows:
        return self.parsed.with_outcome(rows)

    @property
    def size_column(self) -> str | None:
        """Return the column x, if the one offset is log(x)."""
        offsets = self.parsed.offsets
        if len(offsets) != 1 or offsets[0].function != "log":
            return None
        inner = offsets[0].argument()
        return inner.variables[0] if inner.variables == [inner.text.strip("`")] else None

    @property
    def formulas(self) -> list[Formula]:
        return [self.parsed]

    def seasonal_option(self, rows: Rows, cycle: str) -> str:
        if cycle == "week":
            return "a column of the day of the week, as the term C(weekday)"
        return f"the term harmonics({min(int(rows.calendar.per_year // 2), 6)})"

    def offset(self, rows: Rows) -> np.ndarray:
        """Return the formula's offset, less what a provisional count still lacks."""
        offset = self.parsed.offset(rows)
        return offset - provisional.shortfall(rows, self.logged) if self.complete else offset

    def design_arrays(self, rows: Rows) -> dict[str, np.ndarray]:
        return {"X": self.parsed.regressors(rows).centred, "offset": self.offset(rows)}

    def posterior_is_correlated(self, rows: Rows) -> bool:
        X = self.parsed.regressors(rows).fitted
        return X.shape[1] > 1 and bool(np.linalg.cond(np.corrcoef(X.T)) > 50)

    def has_counts(self, rows: Rows) -> bool:
        """Return whether its likelihood has the Poisson's noise."""
        return self.is_of_counts

    def response(self, rows: Rows) -> np.ndarray:
        """Return the observed rows on the scale where the terms add up, less the offset."""
        outcome = np.log(rows.outcome) if self.parsed.link == "log" else rows.outcome
        return (outcome - np.atleast_2d(self.offset(rows))[0])[rows.known]

    def linear_predictor(self, rows: Rows, priors: Priors, beta: Tensor = None) -> Tensor:
        """Return the offset plus the centred regressors times `beta`, declared if not given."""
        arrays = self.design_arrays(rows)
        total = graph.data(arrays["offset"], "offset")
        if "share" in priors:
            total = total + provisional.beyond_the_middle(rows, priors, self.logged)
        if "beta" in priors:
            beta = graph.parameter(priors["beta"]) if beta is None else beta
            total = total + graph.data(arrays["X"], "X") @ beta
            for i, departure in shape_departures(self.parsed.regressors(rows), priors).items():
                total = total + beta[i] * departure
        return total

    def warnings(self, inference: Inference) -> Iterable[Check]:
        return unsettled_shapes(self.parsed, inference)

    def intercept_parameter(self, centre: float, spread: float) -> Parameter:
        """Return the intercept with its default prior.

        By default the prior is on the value at the regressors' means, which has no units.
        """
        name = "Intercept" if "Intercept" in self.priors else "Intercept_centred"
        return Parameter(name, normal(centre, BREADTH * spread))

    def intercept(
        self, rows: Rows, priors: Priors, beyond: Tensor = 0.0, centred: Tensor = None
    ) -> Tensor:
        """Report `Intercept`, and return its value at the regressors' means."""
        shift = beyond
        if "beta" in priors:
            means = graph.data(self.parsed.regressors(rows).means)
            shift = shift + (means * pm.modelcontext(None)["beta"]).sum()
        if "Intercept" in priors:
            return graph.parameter(priors["Intercept"]) + shift
        centred = graph.parameter(priors["Intercept_centred"]) if centred is None else centred
        return pm.Deterministic("Intercept", centred - shift) + shift

    def design_matrix(self, inference: Inference) -> pd.DataFrame:
        X = self.parsed.regressors(inference.rows)
        return pd.DataFrame(X.values, columns=X.labels)

    @property
    def logged(self) -> bool:
        return self.parsed.link == "log"

    def right_side(self, rows: Rows) -> list[str]:
        offsets = [offset.text for offset in self.parsed.offsets]
        return offsets + [f"beta[{x}] * {x}" for x in self.parsed.regressors(rows).labels]


def coefficients(
    X: Regressors, spread: float | np.ndarray, rows: Rows, within: np.ndarray | bool = False
) -> Parameter:
    """Return `beta`, with priors that follow the units of the outcome and of each regressor.

    For the columns that `within` marks, only their changes within the groups count. The priors are
    independent for the centred squares and products, and `beta` is of the terms as written.
    """
    matrix = centring(X, rows)
    sds = (X.fitted @ matrix).std(axis=0)
    if np.any(within):
        changes = rows.take(rows.known).within_groups(X.fitted @ matrix).std(axis=0)
        sds = np.where(within & (changes > 1e-9 * sds), changes, sds)
    root = matrix * BREADTH * spread / sds
    priors = dict(
        zip(X.labels, (normal(0, sd) for sd in np.linalg.norm(root, axis=1)), strict=True)
    )
    is_independent = np.count_nonzero(root) == len(root)
    return Parameter("beta", priors, dim="term", root=None if is_independent else root)


def least_squares_slope(
    rows: Rows, response: np.ndarray, others: list[np.ndarray]
) -> tuple[float, float]:
    """Return the trend within groups, beside other columns; and its variance for errors of sd 1.

    All the rows must be known.
    """
    columns = np.column_stack([rows.time, *others, response]).T
    *X, y = (column - rows.group_means(column)[rows.group] for column in columns)
    weights = np.linalg.pinv(np.transpose(X) / (sizes := np.std(X, axis=1) + 1e-300))[0] / sizes[0]
    return float(weights @ y), float(weights @ weights)


def dispersion_parameter() -> Parameter:
    """Return the negative binomial's dispersion with its default prior.

    Its root is half-normal, so the prior is at ease both near the Poisson and far from it.
    """
    prior = Prior("Gamma", alpha=0.5, beta=0.1)
    return Parameter("dispersion", prior, POSITIVE, start=0.3, may_vanish=True)


def whole_counts(rows: Rows) -> Rows:
    remedy = "A count model needs whole numbers from 0 up. For a rate, add offset(log(exposure))."
    rows.refuse(rows.outcome < 0, f"{rows.name} is negative", remedy)
    rows.refuse(rows.outcome % 1 > 0, f"{rows.name} is a fraction", remedy)
    return rows


def _names_in_order(node: ast.AST) -> list[str]:
    parts = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    inner = [name for part in parts for name in _names_in_order(part)]
    return [node.id] if isinstance(node, ast.Name) else inner


@dataclass(frozen=True, repr=False)
class ProvisionalSeries(FormulaModel, Provisional):
    """The base of the families that take `complete`."""

    def paths_and_final_counts(self, inference: Inference, new: Rows) -> np.ndarray:
        rows, where, distributions = extended_distributions(inference, new)
        unfinished = np.flatnonzero(shares_of(rows).provisional)
        shares, rng = drawn_shares(rows, inference.draws()), inference.rng("predict")
        variance, blocks, done = reporting_variance(rows, self.logged), [], 0
        for dist in cast(Iterator[Any], distributions):
            share = shares if len(shares) == 1 else shares[done : done + dist.draws]
            if self.has_counts(rows):
                drawn, rate = dist.predict_with_rates(rng)
                final = rows.outcome + rng.poisson(
                    np.nan_to_num(rate * (1 / share - 1)) * (share < 1)
                )
            else:
                drawn = dist.predict_with_signal(variance, rng)
                lacking = shortfall(rows, self.logged, share)
                final = np.fmax(
                    drawn * np.exp(lacking) if self.logged else drawn + lacking, rows.outcome
                )
            blocks.append(np.c_[drawn[:, where], final[:, unfinished]])
            done += dist.draws
        return np.maximum(np.concatenate(blocks), floor_of(inference))
