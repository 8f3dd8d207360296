"""Did a treatment work? Crash modification factors from before-after data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from scipy import special, stats

from bayes_rs.arguments import checked
from bayes_rs.core.family import read
from bayes_rs.core.findings import Check, worth_knowing
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import Inference
from bayes_rs.core.results import Result, Source
from bayes_rs.engine.sampling.trace import tails
from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.formulas.expressions import Expression
from bayes_rs.models import CountRegression
from bayes_rs.questions.checks.counts import mean_draw
from bayes_rs.questions.requests import Request, Setup
from bayes_rs.questions.roads.sites import length_column, like_sites_by_the_manual, site_starts
from bayes_rs.tables.columns import Table, as_names, as_table, find_column, unified
from bayes_rs.tables.validation import read_rows

# The table of a before-after study: which sites were treated, and which they are set against.

_SITE, AFTER = "before-after site", "the after period"
# In sds, an excess that shows a choice; and the ratio of two expectations that makes it matter.
_PLAINLY, _MATTERS = 2.33, 1.03


@dataclass(frozen=True, eq=False)
class Sites:
    """The table of a before-after study. Its arrays have an entry for each row."""

    model: CountRegression
    table: pd.DataFrame
    names: np.ndarray
    treated: np.ndarray
    after: np.ndarray
    comparison: np.ndarray
    """Untreated sites with no regressors, which only show how crashes changed everywhere."""
    counts: dict[str, np.ndarray]
    exposure: np.ndarray
    """The exponential of the offset, such as years. NaN at comparison sites that lack it."""

    @classmethod
    def checked(
        cls,
        formula: str,
        data: pd.DataFrame,
        site: str,
        treated: str,
        after: str,
        priors: Mapping[str, str],
        severity: Sequence[str],
        accept: Any,
    ) -> Sites:
        is_treated, is_after = _condition(data, treated), _condition(data, after)
        names = unified(as_names(find_column(data, site)))
        if pd.isna(names).any() or is_treated.all() or not is_treated.any():
            raise InputError(
                "The table needs treated and untreated rows, each with its site named."
            )
        model = CountRegression(
            formula, random=(), group=_SITE, priors=priors, severity=tuple(severity), accept=accept
        )
        given = read(model, data.assign(**{_SITE: names}))
        terms = [name for term in model.parsed.terms for f in term for name in f.variables]
        empty = [given.missing(name) for name in terms or model.inputs]
        comparison = ~is_treated & np.all(empty or False, axis=0)
        for role, chosen in (("treated", is_treated), ("comparison", comparison)):
            periods = pd.Series(is_after[chosen]).groupby(names[chosen]).nunique()
            if (periods < 2).any():
                lacking = listing(periods.index[periods < 2])
                raise InputError(f"These {role} sites lack a before or an after row: {lacking}.")
        shapes = pd.crosstab(names[comparison], is_after[comparison])
        if len(shapes) and (odd := (shapes != shapes.mode().iloc[0]).any(axis=1)).any():
            raise InputError(
                "Untreated rows with no regressors are comparison sites, which must all have the "
                f"same periods. These do not: {listing(shapes.index[odd])}. Fill in the "
                "regressors, or remove the rows."
            )
        if (is_treated | comparison).all():
            raise InputError("The model needs some untreated sites that have its regressors.")
        names = (
            np.select([is_treated, comparison], ["treated ", "comparison "], "untreated ") + names
        )
        table = data.assign(**{_SITE: names})
        for name in model.outcomes:
            given.refuse(
                given.missing(name), f"{name} is missing", "A before-after study needs every count."
            )
        rows, exposure = model.rows(table[~comparison]), np.full(len(table), np.nan)
        exposure[np.flatnonzero(~comparison)[rows.position]] = np.exp(model.parsed.offset(rows))
        spans = [name for offset in model.parsed.offsets for name in offset.variables]
        if (
            spans
            and comparison.any()
            and not any(given.missing(n)[comparison].any() for n in spans)
        ):
            exposure[comparison] = np.exp(model.parsed.offset(given.take(comparison)))
        whole = replace(model, formula=f"{model.parsed.outcome.written} ~ 1").with_outcome(given)
        counts = {whole.name: whole.outcome} | {n: given.columns[n] for n in whole.parts}
        length = length_column(model.parsed)
        spread = [f"log({Expression.column(length).written})"] if length else []
        varies = length and np.ptp(rows.columns[length]) > 0
        plain = replace(model, severity=(), dispersion=tuple(spread) if varies else ())
        return cls(plain, table, names, is_treated, is_after, comparison, counts, exposure)

    @property
    def reference(self) -> np.ndarray:
        return ~self.treated & ~self.comparison

    @property
    def regressors(self) -> list[str]:
        """Return the columns that have a coefficient.

        An offset cannot stand for a general change.
        """
        return [name for term in self.model.parsed.terms for f in term for name in f.variables]

    def reference_has_both_periods(self) -> bool:
        return len(set(self.after[self.reference])) == 2

    def formula_has_a_clock(self) -> bool:
        """Return True if a regressor, such as the year, dates treated and untreated rows alike."""
        most = pd.Series(self.names).value_counts().max()
        for name in self.regressors:
            values = pd.Series(as_names(find_column(self.table, name)))
            treated, reference = values[self.treated], values[self.reference]
            periods = pd.Series(self.after).groupby([self.names, values]).nunique()
            if (
                reference.nunique() <= 2 * most
                and set(treated) <= set(reference)
                and periods.max() == 1
                and reference.groupby(self.names[self.reference]).nunique().median() > 1
            ):
                return True
        return False

    def formula_has_the_period(self) -> bool:
        """Return whether a regressor is the after column, under any name."""
        columns = (as_names(find_column(self.table, name)) for name in self.regressors)
        tables = (
            pd.crosstab(column[self.reference], self.after[self.reference]) for column in columns
        )
        return any(table.shape == (2, 2) and np.count_nonzero(table) == 2 for table in tables)

    def are_the_worst(self) -> bool:
        """Return True if a fair sample could not have so few sites like the treated ones."""
        counts = next(iter(self.counts.values()))
        before = pd.DataFrame({"count": counts, "exposure": self.exposure, "treated": self.treated})
        before = (
            before[~self.after & ~self.comparison]
            .groupby(self.names[~self.after & ~self.comparison])
            .sum()
        )
        picked = before["treated"] > 0
        if picked.sum() < 5 or (~picked).sum() < max(30, 2 * picked.sum()):
            return False
        rates = before["count"] / before["exposure"]
        same_span = np.isclose(
            before["exposure"][picked].median(), before["exposure"][~picked].median(), rtol=0.3
        )
        measures = [rates, before["count"]] if same_span else [rates]
        return any(x[~picked].max() <= x[picked].quantile(0.25) for x in measures)

    def allowing_for_the_period(self) -> Sites:
        """Return the study with a term for what changed at all sites, if the untreated show it."""
        is_known = self.comparison.any() or self.formula_has_the_period()
        if is_known or not self.reference_has_both_periods() or self.formula_has_a_clock():
            return self
        model = replace(self.model, formula=f"{self.model.formula} + `{AFTER}`")
        return replace(self, model=model, table=self.table.assign(**{AFTER: 1 * self.after}))

    def refuse_unknown_selection(self) -> None:
        """Refuse plainly worse treated sites, if it matters what the untreated ones are."""
        rows = self.model.rows(self.table[self._modelled(True)])
        starts, treated = site_starts(rows), np.char.startswith(rows.groups, "treated ")
        counts, predictor = np.add.reduceat(rows.outcome, starts), self.model.predictor(rows)
        (mean, shape), with_treated = (
            np.array(
                like_sites_by_the_manual(predictor, starts, counts, np.ones(len(starts)), used)
            )[:, treated]
            for used in (~treated, True)
        )
        seen = counts[treated]
        variance = (mean + mean**2 / shape).sum() * (1 + treated.sum() / (~treated).sum())
        expected = [(m * (k + seen) / (k + m)).sum() for m, k in ((mean, shape), with_treated)]
        if (seen - mean).sum() > _PLAINLY * variance**0.5 and expected[1] > _MATTERS * expected[0]:
            raise InputError(
                f"The treated sites had {seen.sum() / mean.sum():.1f} times the crashes of similar "
                "untreated ones before, so they seem to have been picked for them. If the "
                "untreated sites are what was left then, give reference='remainder'. If they are "
                "a fair sample of all such sites, give reference='representative'."
            )

    def _modelled(self, with_treated: bool) -> np.ndarray:
        return self.reference | (self.treated & ~self.after & with_treated)

    def reference_fit(self, with_treated: bool, sampling: Mapping[str, Any]) -> Fit:
        model, used = self.model, self._modelled(with_treated)
        if pd.Series(self.names[used]).duplicated().any():  # a site's periods share its level
            model = replace(model, random=("Intercept",))
        return model.fit(self.table[used], **sampling)

    def shares(
        self, part: str, with_treated: bool, draws: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return draws by treated sites of the part's share had nothing been done.

        Shares are beta over sites, with a mean and a concentration that are drawn from a grid. A
        model of the part alone would miss what a site's other crashes say, and why it was picked.
        """
        table = pd.DataFrame({"part": self.counts[part], "whole": next(iter(self.counts.values()))})
        both = self.reference_has_both_periods()
        used = self._modelled(with_treated) & ~(self.after & both)
        before = self.treated & ~self.after
        (y, n), (own_y, own_n) = (
            table[which].groupby(self.names[which]).sum().to_numpy().T for which in (used, before)
        )
        centre = special.logit((y.sum() + 0.5) / (n.sum() + 1))
        reach = 6 * np.sqrt(1 / (y.sum() + 0.5) + 1 / (n.sum() - y.sum() + 0.5) + 1 / len(y))
        logits, sds = np.meshgrid(centre + np.linspace(-reach, reach, 61), np.arange(0.02, 2, 0.04))
        mean, sds = special.expit(logits.ravel()), sds.ravel()
        a, b = 1 / (sds**2 * (1 - mean)), 1 / (sds**2 * mean)  # so that the log odds have that sd
        pairs, times = np.unique(np.c_[y, n - y], axis=0, return_counts=True)
        each = special.betaln(a[:, None] + pairs[:, 0], b[:, None] + pairs[:, 1])
        logs = each @ times - len(y) * special.betaln(a, b) + stats.norm(0, 0.5).logpdf(sds)
        picked = rng.choice(len(logs), (draws, 1), p=special.softmax(logs))
        shares = rng.beta(a[picked] + own_y, b[picked] + own_n - own_y)
        if not both or self.comparison.any():
            return shares
        y, n = table[self.reference].groupby(self.after[self.reference]).sum().to_numpy().T
        earlier, later = rng.beta(y + 0.5, n - y + 0.5, (draws, 2)).T
        return np.minimum(shares * (later / earlier)[:, None], 1)

    def comparison_ratio(self, outcome: str, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Return draws of the comparison sites' rate after over their rate before; or 1, with none.

        With no exposure, their periods are taken to be the treated sites'. The spread is the larger
        of the Poisson's, and that which the Bayesian bootstrap of sites shows.
        """
        if not self.comparison.any():
            return np.ones(draws)
        chosen = self.comparison
        counts = pd.Series(self.counts[outcome][chosen])
        totals = counts.groupby([self.names[chosen], self.after[chosen]]).sum().unstack().to_numpy()
        before, after = (rng.exponential(size=(draws, len(totals))) @ totals + 0.5).T
        poisson = rng.gamma(totals.sum(axis=0) + 0.5, size=(draws, 2))
        ratios = max(after / before, poisson[:, 1] / poisson[:, 0], key=lambda x: np.log(x).var())
        timed = self.treated if np.isnan(self.exposure[chosen]).any() else chosen
        spans = np.bincount(self.after[timed], self.exposure[timed])
        observed = (totals[:, 1].sum() + 0.5) / (totals[:, 0].sum() + 0.5)
        return ratios / ratios.mean() * observed * spans[0] / spans[1]

    def summary(self) -> pd.DataFrame:
        """Return the sites, rows, exposure and crashes, by kind of site and period."""
        role = np.select([self.treated, self.comparison], ["treated", "comparison"], "reference")
        period = np.where(self.after, "after", "before")
        if not self.reference_has_both_periods():
            period = np.where(self.reference, "all", period)
        keys = [pd.Index(role, name="kind"), pd.Index(period, name="period")]
        table = pd.DataFrame({"exposure": self.exposure} | self.counts).groupby(keys, sort=False)
        sites = pd.Series(self.names).groupby(keys, sort=False).nunique().rename("sites")
        return pd.concat([sites, table.size().rename("rows"), table.sum(min_count=1)], axis=1)


def _condition(data: pd.DataFrame, text: str) -> np.ndarray:
    is_column = text in data.columns
    expression = Expression.column(text) if is_column else Expression.condition(text)
    rows = read_rows(data, either=expression.variables)
    values = expression.values(rows)
    remedy = "Give a 0/1 column, or a condition such as \"period == 'after'\"."
    rows.refuse(~np.isin(values, (0, 1)), f"{text} is not 0 or 1", remedy)
    return values == 1


type Reference = Literal["representative", "remainder"]

_COLUMNS = ["cmf", "sd", "lower", "upper", "p_below_1", "expected_after"]
_NO_TREND = (
    "A change at all sites between the two periods cannot be told from the treatment, and is "
    "credited to it."
)


def _design(text: str, advice: str) -> Check:
    return worth_knowing("Design", text, "the modification factors", advice)


@dataclass(frozen=True, eq=False)
class Evaluation(Result):
    """What a report needs, beyond the table."""

    frame: pd.DataFrame
    sites: Sites
    fit: Fit
    """The model of all crashes at the reference sites."""
    factors: dict[str, np.ndarray]
    """Draws, for the outcome and for each severity."""
    avoided: dict[str, np.ndarray]
    checks: tuple[Check, ...]
    source: Source | None = None

    @property
    def notes(self) -> list[str]:
        """Return what the model of the reference sites allows for."""
        model = self.fit.model
        return [
            *["Sites may vary from period to period, beyond chance."] * bool(model.random),
            *["What changed at the untreated sites too is not credited."] * (AFTER in model.inputs),
            *(f"Their spread depends on {term}, from the formula." for term in model.dispersion),
        ]

    @property
    def internal_fit(self) -> Inference:
        return inference_of(self.fit)

    def for_report(self, inference: Inference) -> Result:
        if inference is not self.internal_fit:
            raise InputError("A before-after study has a fit of its own: use report(study, path).")
        return self


class BeforeAfter(pd.DataFrame):
    """The table that `before_after` returns, which `report` also takes."""

    _metadata: ClassVar[list[str]] = ["evaluation"]
    evaluation: Evaluation


@checked
def before_after(
    formula: str,
    data: Table,
    *,
    site: str,
    treated: str,
    after: str,
    reference: Reference | None = None,
    priors: Mapping[str, str] | None = None,
    prob: float = 0.95,
    severity: Sequence[str] = (),
    accept: Sequence[str] = (),
    **sampling: Any,
) -> pd.DataFrame:
    """Estimate a crash modification factor, beside Hauer's empirical Bayes and the naive one.

    A model of untreated sites says what to expect at each treated one. Its own count before the
    treatment refines that, which corrects for regression to the mean; the model then carries it to
    the after period's traffic and length. Where untreated sites have several rows, it allows for
    their variation from period to period. With `log(length)` in the formula, the spread of the
    sites depends on their length.

    Args:
        formula: Such as "crashes ~ log(aadt) + offset(log(years))". If untreated sites have both
            periods, a change at all sites is allowed for.
        data: One row a site and period, of treated and untreated sites. Untreated sites that have
            both periods but no regressors are comparison sites, which give that change.
        site: The column that names the site.
        treated: A 0/1 column, or a condition such as "group == 'treated'".
        after: A 0/1 column, or a condition such as "period == 'after'".
        reference: Whether the untreated sites represent the kind of site that was treated, or are
            what remained once the worst were picked. If so, the treated sites' before rows join the
            model, which would otherwise expect too little. It is asked for if that matters,
            unless the data show it.
        priors: Priors in place of the defaults, by the names that `describe` shows, as in {"sigma":
            "HalfNormal(0.1)"}.
        prob: The probability that each interval holds.
        severity: Columns that are parts of the outcome. Each gets a factor of its own, and the
            table is then indexed by outcome first.
        accept: What may be found in the table and is to be taken as it is, as for a model.
        **sampling: As for `fit`.

    Returns:
        A row for each method, with the factor `cmf` and its interval. `report` takes it.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("treatment_simulated")
        >>> roles = {"site": "site", "treated": "treated", "after": "after"}
        >>> formula = "crashes ~ log(aadt)"
        >>> result = brs.before_after(formula, data, **roles, reference="remainder", seed=1)
        >>> result.index.tolist()
        ['bayes', 'empirical_bayes', 'naive']
    """
    tails(prob)
    sites = Sites.checked(
        formula, as_table(data), site, treated, after, priors or {}, severity, accept
    ).allowing_for_the_period()
    checks = []
    if reference is None and sites.are_the_worst():
        reference = "remainder"
        text = (
            "The treated sites were the very worst before, and next to no untreated site was as "
            "bad."
        )
        advice = "So the untreated are taken for the remainder, as with reference='remainder'."
        checks.append(_design(text, advice))
    if reference is None:
        sites.refuse_unknown_selection()
    fit = sites.reference_fit(reference == "remainder", sampling)
    estimate, tables, factors, avoided = _Estimate(sites, fit, reference == "remainder"), {}, {}, {}
    for outcome in sites.counts:
        tables[outcome], factors[outcome], avoided[outcome] = estimate.table(outcome, prob)
    checks += estimate.checks()
    for check in checks:
        warn(check.warning, DataWarning)
    frame = pd.concat(tables, names=["outcome"]) if severity else tables[outcome]
    result = BeforeAfter(frame.copy())
    result.evaluation = Evaluation(frame, sites, fit, factors, avoided, tuple(checks))
    result.attrs["notes"] = result.evaluation.notes
    return result


class BeforeAfterRequest(Request):
    site: str
    treated: str
    after: str
    reference: Reference | None = None
    severity: list[str] = []

    fits_by_itself = True

    def check(self, setup: Setup) -> None:
        others = {key for key, request in setup.requests.items() if request is not self}
        others |= set(setup.model_keys) - {"kind", "formula", "priors", "accept"}
        if others or not setup.model.has("predictor"):
            raise InputError(
                "[before_after] goes with a count_regression that has only `formula` and `priors`."
                + (f" Remove {listing(sorted(others))}." if others else "")
            )

    def columns(self, setup: Setup) -> list[str]:
        conditions = [text for text in (self.treated, self.after) if text not in setup.table]
        names = [name for text in conditions for name in Expression.condition(text).variables]
        return [*super().columns(setup), *names]

    def run(self, setup: Setup) -> list[Result]:
        options: dict[str, Any] = (
            dict(self)
            | setup.settings.arguments
            | {"priors": setup.model.priors, "accept": setup.model.accept}
        )
        return [before_after(setup.model_keys["formula"], setup.table, **options).evaluation]


class _Estimate:
    """What to expect at the treated sites, by the model of the reference sites."""

    def __init__(self, sites: Sites, fit: Fit, with_treated: bool) -> None:
        self.sites, self.fit, self.with_treated = sites, fit, with_treated
        inference, self.chosen = inference_of(fit), np.flatnonzero(sites.treated)
        self.site = pd.factorize(sites.names[self.chosen], sort=True)[0]
        self.chosen, self.site = (
            self.chosen[np.argsort(self.site, kind="stable")],
            np.sort(self.site),
        )
        self.later = sites.after[self.chosen]
        rows = inference.rows.join(
            read(fit.model, sites.table.iloc[self.chosen], like=inference.rows)
        )
        predictor = fit.model.predictor(rows).take(slice(len(inference.rows), None))
        self.counts = sites.counts[inference.rows.name][self.chosen]
        self.predictor = replace(predictor, site=self.site, outcome=self.counts)
        self.draws, self.rng = inference.draws(), inference.rng("before-after")

    def totals(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sums by site, before and after."""
        sums = np.bincount(2 * self.site + self.later, values)
        return sums[::2], sums[1::2]

    def table(self, outcome: str, prob: float) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        """Return one outcome's table, with draws of its factor and of the crashes avoided."""
        all_before = self.totals(self.counts)[0]
        seen_before, seen_after = self.totals(self.sites.counts[outcome][self.chosen])
        blind = replace(self.predictor, outcome=np.where(self.later, np.nan, self.counts))
        means = blind.long_run_means(self.draws, self.rng)[:, self.later]
        if blind.dispersion_passes:  # left alone, a site's mean would have varied all the same
            dispersion = blind.distribution(self.draws).dispersion
            shape = 1 / np.broadcast_to(dispersion + 1e-9, (len(means), len(self.later)))
            means = means * self.rng.gamma(shape[:, self.later]) / shape[:, self.later]
        shares = np.ones((len(means), len(all_before)))
        if outcome != inference_of(self.fit).rows.name:
            shares = self.sites.shares(outcome, self.with_treated, len(means), self.rng)
        shares = shares * self.sites.comparison_ratio(outcome, len(means), self.rng)[:, None]
        expected = (means * shares[:, self.site[self.later]]).sum(axis=1)
        factor = self.rng.gamma(seen_after.sum() + 0.5, 1 / expected)  # under Jeffreys's prior
        bayes = (
            factor.mean(),
            factor.std(),
            *np.quantile(factor, tails(prob)),
            (factor < 1).mean(),
        )

        point = self.predictor.distribution(mean_draw(self.fit))
        mean_before, mean_after = self.totals(point.mean[0])
        periods = self.totals(np.ones(len(self.site)))[0]
        dispersion, lasting = (
            self.totals(of_point[0] + np.zeros(len(self.site)))[0] / periods
            for of_point in (point.dispersion, point.variance)
        )
        dispersion = dispersion / periods if blind.dispersion_passes else dispersion
        spread = (1 + dispersion) * np.exp(lasting) - 1
        weight = 1 / (1 + spread * mean_before)
        growth = shares.mean(axis=0) * mean_after / mean_before
        smoothed = weight * mean_before + (1 - weight) * all_before
        variance = (growth**2 * (1 - weight) * smoothed).sum()
        variance += (shares @ (smoothed * mean_after / mean_before)).var()
        span_before, span_after = self.totals(np.exp(self.predictor.offset))
        longer, seen = span_after / span_before, seen_after.sum()
        results = {
            "bayes": (*bayes, expected.mean()),
            "empirical_bayes": _hauer(seen, growth @ smoothed, variance, prob),
            "naive": _hauer(seen, longer @ seen_before, longer**2 @ seen_before, prob),
        }
        table = pd.DataFrame.from_dict(results, orient="index", columns=_COLUMNS)
        avoided = expected * (1 - factor)
        return table.rename_axis("method").assign(observed_after=seen), factor, avoided

    def checks(self) -> list[Check]:
        sites, checks = self.sites, []
        length = length_column(sites.model.parsed) if sites.model.dispersion else None
        if length and "length" not in length.lower():
            text = f"{length!r} is taken for a site's length, and the spread may depend on it."
            checks.append(_design(text, "If it is not a length, give it another name."))
        if (
            sites.comparison.any()
            or sites.reference_has_both_periods()
            or sites.formula_has_a_clock()
        ):
            return checks
        remedy = (
            "If the untreated sites have the treated ones' years, add the year to the formula. "
            "Otherwise add untreated sites with both periods, with or without their traffic."
        )
        return [*checks, _design(_NO_TREND, remedy)]


def _hauer(seen: float, expected: float, variance: float, prob: float) -> tuple:
    """Return the index of effectiveness, its standard error (Hauer 1997) and normal interval."""
    relative = variance / expected**2
    factor = seen / expected / (1 + relative)
    sd = factor * np.sqrt(1 / max(seen, 1) + relative) / (1 + relative)
    return factor, sd, *(factor + sd * stats.norm.ppf(tails(prob))), np.nan, expected
