"""Did a treatment work? Crash modification factors from before-after data."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import stats

from bayes_rs.analysis.counts import mean_draw
from bayes_rs.arguments import checked
from bayes_rs.core.family import read
from bayes_rs.core.fit import inference_of
from bayes_rs.distributions.counts_law import CountLaw
from bayes_rs.errors import InputError, listing
from bayes_rs.formulas.expressions import Expression
from bayes_rs.models import CountRegression
from bayes_rs.sampling.summaries import tails
from bayes_rs.tables.columns import Table, as_names, as_table, find_column
from bayes_rs.tables.validation import read_rows

_SITE = "before-after site"


@checked
def before_after(
    formula: str,
    data: Table,
    *,
    site: str,
    treated: str,
    after: str,
    reference: Literal["representative", "remainder"] = "representative",
    priors: Mapping[str, str] | None = None,
    prob: float = 0.95,
    **sampling: Any,
) -> pd.DataFrame:
    """The crash modification factor, beside Hauer's empirical Bayes figure and the naive one.

    A model of untreated sites says what to expect at each treated one. Its own count before the
    treatment refines that, which corrects for regression to the mean; the model then carries it
    to the after period's traffic and length.

    Args:
        formula: Such as "crashes ~ log(aadt) + offset(log(years))". If untreated sites have both
            periods, add the after column to it, so that a change at all sites is not credited.
        data: One row a site and period, of treated and untreated sites.
        site: The column that names the site.
        treated, after: A 0/1 column, or a condition such as "period == 'after'".
        reference: Whether the untreated sites represent the kind of site that was treated, or are
            what remained once the worst were picked. If so, the treated sites' before rows join
            the model, which would otherwise expect too little.
        sampling: As for `fit`.
    """
    tails(prob)
    data = as_table(data)
    is_treated, is_after = _condition(data, treated), _condition(data, after)
    names = as_names(find_column(data, site))
    if pd.isna(names).any() or is_treated.all() or not is_treated.any():
        raise InputError("The table needs treated and untreated rows, each with its site named.")
    periods = pd.Series(is_after[is_treated]).groupby(names[is_treated]).nunique()
    if (periods < 2).any():
        lacking = listing(periods.index[periods < 2])
        raise InputError(f"These treated sites lack a before or an after row: {lacking}.")
    table = data.assign(**{_SITE: np.where(is_treated, "treated ", "untreated ") + names})
    used = ~is_treated | (~is_after & (reference == "remainder"))
    model = CountRegression(formula, group=_SITE, priors=priors or {})
    everything = model.rows(table)
    if len(everything) < len(table):
        raise InputError(f"A before-after study needs every count. {everything.notes[0]}")
    if table.loc[used, _SITE].duplicated().any():  # a site's periods share its level
        model = CountRegression(
            formula, "poisson", ("Intercept",), group=_SITE, priors=priors or {}
        )
    fit = model.fit(table[used], **sampling)
    inference = inference_of(fit)

    chosen = table[is_treated]
    rows = inference.rows.join(read(model, chosen, like=inference.rows))
    predictor = model.predictor(rows).take(slice(len(inference.rows), None))
    sites, later = pd.factorize(chosen[_SITE])[0], is_after[is_treated]
    counts = np.empty(len(table))
    counts[everything.position] = everything.outcome

    def totals(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By site: before, and after."""
        sums = [np.bincount(2 * sites + later, x) for x in np.atleast_2d(values)]
        return np.array(sums)[:, ::2], np.array(sums)[:, 1::2]

    (seen_before,), (seen_after,) = totals(counts[is_treated])
    law, rng = predictor.law(inference.draws()), inference.rng("before-after")
    before, following = totals(np.exp(law.eta))
    own = CountLaw(seen_before, law.draws, np.log(before), law.variance[:, :1], law.dispersion)
    expected = (own.rates(rng) * following / before).sum(axis=1)
    factor = rng.gamma(seen_after.sum() + 0.5, 1 / expected)  # under Jeffreys's prior
    bayes = (factor.mean(), factor.std(), *np.quantile(factor, tails(prob)), (factor < 1).mean())

    point = predictor.law(mean_draw(fit))
    (mean_before,), (mean_after,) = totals(point.mean)
    spread = (1 + point.dispersion[0, 0]) * np.exp(point.variance[0, 0]) - 1
    weight = 1 / (1 + spread * mean_before)
    smoothed, growth = weight * mean_before + (1 - weight) * seen_before, mean_after / mean_before
    (span_before,), (span_after,) = totals(np.exp(predictor.offset))
    longer = span_after / span_before
    results = {
        "bayes": (*bayes, expected.mean()),
        "empirical_bayes": _hauer(
            seen_after, growth * smoothed, growth**2 * (1 - weight) * smoothed, prob
        ),
        "naive": _hauer(seen_after, longer * seen_before, longer**2 * seen_before, prob),
    }
    columns = ["cmf", "sd", "lower", "upper", "p_below_1", "expected_after"]
    found = pd.DataFrame.from_dict(results, orient="index", columns=columns).rename_axis("method")
    return found.assign(observed_after=seen_after.sum())


def _hauer(seen: np.ndarray, expected: np.ndarray, variance: np.ndarray, prob: float) -> tuple:
    """The index of effectiveness and its standard error (Hauer 1997), with a normal interval."""
    relative = variance.sum() / expected.sum() ** 2
    factor = seen.sum() / expected.sum() / (1 + relative)
    sd = factor * np.sqrt(1 / max(seen.sum(), 1) + relative) / (1 + relative)
    bounds = factor + sd * stats.norm.ppf(tails(prob))
    return factor, sd, *bounds, np.nan, expected.sum()


def _condition(data: Table, text: str) -> np.ndarray:
    is_column = text in data.columns
    expression = Expression.column(text) if is_column else Expression.parse(text)
    rows = read_rows(data, either=expression.variables)
    values = expression.values(rows)
    remedy = "Give a 0/1 column, or a condition such as \"period == 'after'\"."
    rows.refuse(~np.isin(values, (0, 1)), f"{text} is not 0 or 1", remedy)
    return values == 1
