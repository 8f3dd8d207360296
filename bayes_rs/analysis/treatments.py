"""Did a treatment work? Crash modification factors from before-after data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from scipy import stats

from bayes_rs.analysis.contract import Request, Setup
from bayes_rs.analysis.counts import SiteCounts, mean_draw
from bayes_rs.analysis.empirical_bayes import length_column
from bayes_rs.analysis.treated_sites import AFTER, Sites
from bayes_rs.arguments import checked
from bayes_rs.core.checks import Check, worth_knowing
from bayes_rs.core.family import read
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import Inference
from bayes_rs.core.results import Result, Source
from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.formulas.expressions import Expression
from bayes_rs.sampling.summaries import tails
from bayes_rs.tables.columns import Table, as_table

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
        """What the model of the reference sites allows for."""
        model = self.fit.model
        return [
            *["Sites may vary from period to period, beyond chance."] * bool(model.random),
            *["What changed at the untreated sites too is not credited."] * (AFTER in model.inputs),
            *(f"Their spread depends on {own}, from the formula." for own in model.dispersion),
        ]

    @property
    def own_fit(self) -> Inference:
        return inference_of(self.fit)

    def for_report(self, inference: Inference) -> Result:
        if inference is not self.own_fit:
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
    """The crash modification factor, beside Hauer's empirical Bayes figure and the naive one.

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
    found = BeforeAfter(frame.copy())
    found.evaluation = Evaluation(frame, sites, fit, factors, avoided, tuple(checks))
    found.attrs["notes"] = found.evaluation.notes
    return found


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
        if others or not isinstance(setup.model, SiteCounts):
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
        """By site: before, and after."""
        sums = np.bincount(2 * self.site + self.later, values)
        return sums[::2], sums[1::2]

    def table(self, outcome: str, prob: float) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        """With draws of the factor, and of the crashes avoided."""
        all_before = self.totals(self.counts)[0]
        seen_before, seen_after = self.totals(self.sites.counts[outcome][self.chosen])
        blind = replace(self.predictor, outcome=np.where(self.later, np.nan, self.counts))
        means = blind.own_means(self.draws, self.rng)[:, self.later]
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
            self.totals(own[0] + np.zeros(len(self.site)))[0] / periods
            for own in (point.dispersion, point.variance)
        )
        dispersion = dispersion / periods if blind.dispersion_passes else dispersion
        spread = (1 + dispersion) * np.exp(lasting) - 1
        weight, growth = (
            1 / (1 + spread * mean_before),
            shares.mean(axis=0) * mean_after / mean_before,
        )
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
        found = pd.DataFrame.from_dict(results, orient="index", columns=_COLUMNS)
        avoided = expected * (1 - factor)
        return found.rename_axis("method").assign(observed_after=seen), factor, avoided

    def checks(self) -> list[Check]:
        sites, found = self.sites, []
        length = length_column(sites.model.parsed) if sites.model.dispersion else None
        if length and "length" not in length.lower():
            text = f"{length!r} is taken for a site's length, and the spread may depend on it."
            found.append(_design(text, "If it is not a length, give it another name."))
        if (
            sites.comparison.any()
            or sites.reference_has_both_periods()
            or sites.formula_has_a_clock()
        ):
            return found
        remedy = (
            "If the untreated sites have the treated ones' years, add the year to the formula. "
            "Otherwise add untreated sites with both periods, with or without their traffic."
        )
        return [*found, _design(_NO_TREND, remedy)]


def _hauer(seen: float, expected: float, variance: float, prob: float) -> tuple:
    """The index of effectiveness and its standard error (Hauer 1997), with a normal interval."""
    relative = variance / expected**2
    factor = seen / expected / (1 + relative)
    sd = factor * np.sqrt(1 / max(seen, 1) + relative) / (1 + relative)
    return factor, sd, *(factor + sd * stats.norm.ppf(tails(prob))), np.nan, expected
