"""The table of a before-after study: which sites were treated, and which they are set against."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from bayes_rs.analysis.empirical_bayes import length_column, like_sites_by_the_manual
from bayes_rs.analysis.site_totals import site_starts
from bayes_rs.core.family import read
from bayes_rs.core.fit import Fit
from bayes_rs.errors import InputError, listing
from bayes_rs.formulas.expressions import Expression
from bayes_rs.models import CountRegression
from bayes_rs.tables.columns import as_names, find_column, unified
from bayes_rs.tables.validation import read_rows

_SITE, AFTER = "before-after site", "the after period"
# In sds, an excess that shows a choice; and the ratio of two expectations that makes it matter.
_PLAINLY, _MATTERS = 2.33, 1.03


@dataclass(frozen=True, eq=False)
class Sites:
    """Arrays have an entry for each row of the table."""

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
        """The columns that have a coefficient. An offset cannot stand for a general change."""
        return [name for term in self.model.parsed.terms for f in term for name in f.variables]

    def reference_has_both_periods(self) -> bool:
        return len(set(self.after[self.reference])) == 2

    def formula_has_a_clock(self) -> bool:
        """Whether a regressor, such as the year, dates the treated and the untreated rows alike."""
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
        """Whether a regressor is the after column, under any name."""
        columns = (as_names(find_column(self.table, name)) for name in self.regressors)
        tables = (pd.crosstab(own[self.reference], self.after[self.reference]) for own in columns)
        return any(own.shape == (2, 2) and np.count_nonzero(own) == 2 for own in tables)

    def are_the_worst(self) -> bool:
        """Whether a fair sample of untreated sites could not have so few like the treated ones."""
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
        """Draws by treated sites, in order of name, of the part's share had nothing been done.

        Shares are beta over sites, with a mean and a concentration that are drawn from a grid. A
        model of the part alone would miss what a site's other crashes say, and why it was picked.
        """
        table = pd.DataFrame({"part": self.counts[part], "whole": next(iter(self.counts.values()))})
        both = self.reference_has_both_periods()
        used, before = (
            self._modelled(with_treated) & ~(self.after & both),
            self.treated & ~self.after,
        )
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
        found = rng.beta(a[picked] + own_y, b[picked] + own_n - own_y)
        if not both or self.comparison.any():
            return found
        y, n = table[self.reference].groupby(self.after[self.reference]).sum().to_numpy().T
        earlier, later = rng.beta(y + 0.5, n - y + 0.5, (draws, 2)).T
        return np.minimum(found * (later / earlier)[:, None], 1)

    def comparison_ratio(self, outcome: str, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the comparison sites' rate after over their rate before; or 1, with none.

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
        """Sites, rows, exposure and crashes, by kind of site and period."""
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
