"""Which sites have more crashes than sites like them?"""

from typing import Literal

import numpy as np
import pandas as pd

from bayes_rs.analysis.counts import has_sites, mean_draw, site_predictor
from bayes_rs.analysis.ranking import rank_columns, ranks
from bayes_rs.arguments import checked, require_whole
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import blocks
from bayes_rs.errors import InputError
from bayes_rs.sampling.summaries import tails

_SITES_AT_ONCE = 10_000


def can_screen(fit: Fit) -> bool:
    return (
        has_sites(fit)
        and not fit.model.is_series
        and bool({"dispersion", "sd"} & {*inference_of(fit).reported})
    )


@checked
def screen(
    fit: Fit, *, top: int = 10, by: Literal["excess", "expected"] = "excess", prob: float = 0.95
) -> pd.DataFrame:
    """Each site, worst first. A site is a group if the model has one, and otherwise a row.

    `predicted` is the mean for sites like it. `expected` is its own long-run count, between that
    and what was observed, and `excess` is the difference. `p_worst` is the probability of being
    among the worst `top`. The `eb_` columns are the Highway Safety Manual's empirical Bayes
    estimates, at the posterior mean.
    """
    inference = inference_of(fit)
    predictor, rows = site_predictor(fit), inference.rows
    require_whole("top", top, 1)
    if not {"dispersion", "sd"} & set(inference.reported):
        raise InputError(
            "In a Poisson model with no random term, no site differs from sites like it. Use "
            "family='negative_binomial', or random=['Intercept']."
        )
    starts = (
        np.flatnonzero(np.diff(rows.group, prepend=-1)) if rows.groups else np.arange(len(rows))
    )

    def by_site(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts, axis=-1)

    draws, rng = inference.draws(max(inference.affordable(len(rows)), 200)), inference.rng("screen")
    shape, done = (len(draws["Intercept"]), len(starts)), 0
    kept = {name: np.empty(shape, np.float32) for name in ("expected", "excess")}
    places = np.empty(shape, np.int32)
    for block in blocks(draws, len(rows)):
        now = slice(done, done := done + len(block["Intercept"]))
        own = by_site(predictor.law(block, own_sites=True).rates(rng))
        kept["expected"][now], kept["excess"][now] = own, own - by_site(predictor.law(block).mean)
        places[now] = ranks(-kept[by][now])

    def summarise(sites: slice) -> pd.DataFrame:
        columns: dict = {}
        for name, values in kept.items():
            lower, upper = np.quantile(values[:, sites], tails(prob), axis=0)
            columns |= {name: np.nan, f"{name}_lower": lower, f"{name}_upper": upper}
        own, excess = kept["expected"][:, sites].astype(float), kept["excess"][:, sites]
        # A median, as a large random slope gives the mean for similar sites a very long tail.
        predicted = np.median(np.maximum(own - excess, 0), axis=0)
        columns |= {"expected": own.mean(axis=0), "excess": own.mean(axis=0) - predicted}
        worst = {"p_worst": (places[:, sites] <= top).mean(axis=0)}
        return pd.DataFrame(columns | rank_columns(places[:, sites], prob) | worst)

    chunks = (slice(first, first + _SITES_AT_ONCE) for first in range(0, shape[1], _SITES_AT_ONCE))
    table = pd.concat(map(summarise, chunks))
    table.index = pd.Index(rows.groups, name="site") if rows.groups else rows.index
    table.insert(0, "observed", observed := by_site(rows.outcome))
    table.insert(1, "predicted", table["expected"] - table["excess"])

    # With random terms, the overdispersion is that of the negative binomial of the same variance.
    law, years = predictor.law(mean_draw(fit)), by_site(np.ones(len(rows)))
    mean, variance = by_site(law.mean[0]), by_site(law.variance[0]) / years
    passing = law.dispersion[0, 0] / (years if "site_effects" in draws else 1)
    weight = 1 / (1 + ((1 + passing) * np.exp(variance) - 1) * mean)
    table["eb_expected"] = weight * mean + (1 - weight) * observed
    table["eb_excess"] = table["eb_expected"] - mean
    table.attrs["caption"] = f"With {prob:.0%} intervals. P worst is for the worst {top}."
    return table.rename_axis(table.index.names if any(table.index.names) else "row").sort_values(
        by, ascending=False
    )
