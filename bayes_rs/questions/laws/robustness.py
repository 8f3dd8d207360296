"""Does the answer depend on the model?"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.core.family import columns_of
from bayes_rs.core.findings import Topic, Verdict
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.fitting import infer, warnings_of
from bayes_rs.core.model import Model
from bayes_rs.core.results import Result, Source
from bayes_rs.core.specification import from_dict
from bayes_rs.engine.sampling.trace import interval, tails
from bayes_rs.errors import InputError
from bayes_rs.questions.checks.goodness import leave_one_out_columns, require_named_fits
from bayes_rs.questions.checks.residuals import failed_tests, residual_tests
from bayes_rs.questions.laws.interventions import Intervention, LawTest, impact, with_usable_priors
from bayes_rs.questions.requests import Request, Setup, run_all
from bayes_rs.tables.rows import Rows

MAIN = "Main model"


@checked
def robustness(
    fits: Mapping[str, Fit], term: str | Mapping[str, str], prob: float = 0.95
) -> pd.DataFrame:
    """Return one intervention's effect under each fit, with what it avoided, and the fit's checks.

    The effect is the % change in the outcome over the periods when it was in force, which means the
    same in a linear, log, Box-Cox or count model, and for one that builds up. `elpd_diff` is given
    for the fits that have the same rows as the first.

    Args:
        fits: Two or more fits, by name.
        term: Such as "law", which also finds gradual(law). Or each fit's own term, by its name.
        prob: The probability that each interval holds.

    Returns:
        A row for each fit.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.StateSpace("drivers ~ log(kms) + law", "date")
        >>> fit = model.fit(data, seed=1)
        >>> other = brs.StateSpace("drivers ~ law", "date")
        >>> table = brs.robustness({"Traffic": fit, "None": other.fit(data, seed=1)}, "law")
        >>> bool((table["upper"] < 0).all())
        True
    """
    return compared(fits, term, prob).as_table()


@dataclass(frozen=True, eq=False)
class Robustness(LawTest):
    prob: float
    fits: Mapping[str, str]
    """Each one's model."""
    unusable: list[str]

    function = "robustness"


class RobustnessRequest(Request):
    term: str
    models: dict[str, dict[str, Any]]
    """Each is the keys that differ from `[model]`; or, if it has a `kind`, a whole model."""

    def check(self, setup: Setup) -> None:
        Intervention.named(self.term, setup.model, setup.table)
        if not self.models or MAIN in self.models:
            raise InputError(f"[robustness] needs other models, none of them called {MAIN!r}.")
        rivals = {name: self._rival(name, setup).rows(setup.table) for name in self.models}
        require_one_outcome({MAIN: setup.rows} | rivals)

    def run(self, setup: Setup) -> list[Result]:
        quiet, fits = replace(setup.settings, progress=False), {MAIN: setup.fit}
        jobs = {name: (self._rival(name, setup), setup.table, quiet) for name in self.models}
        for name, outcome in run_all(infer, jobs, setup.executor):
            if isinstance(outcome, Exception):
                raise outcome
            fits[name] = Fit(outcome)
        return [compared(fits, {name: self._term(name) for name in fits})]

    def columns(self, setup: Setup) -> list[str]:
        return [column for name in self.models for column in columns_of(self._rival(name, setup))]

    def _term(self, name: str) -> str:
        return str(self.models.get(name, {}).get("term", self.term))

    def _rival(self, name: str, setup: Setup) -> Model:
        keys = {key: value for key, value in self.models[name].items() if key != "term"}
        try:
            model = from_dict(keys if "kind" in keys else {**setup.model_keys, **keys})
            if "priors" not in keys:  # it inherits those that it can use
                model = with_usable_priors(model, setup.table)
            model.describe(setup.table)
            Intervention.named(self._term(name), model, setup.table)
        except InputError as error:
            raise InputError(f"In the model {name!r} of [robustness]: {error}") from None
        return model


def compared(
    fits: Mapping[str, Fit], term: str | Mapping[str, str], prob: float = 0.95
) -> Robustness:
    tails(prob)
    require_named_fits(fits, "robustness")
    terms = dict.fromkeys(fits, term) if isinstance(term, str) else term
    if set(terms) != set(fits):
        raise InputError("`term` is one term, or a mapping from the name of each fit to its term.")
    require_one_outcome({name: inference_of(fit).rows for name, fit in fits.items()})
    records, first = {}, inference_of(next(iter(fits.values())))
    for name, fit in fits.items():
        inference = inference_of(fit)
        try:
            measured = impact(
                inference, Intervention.named(terms[name], fit.model, inference.table)
            )
        except InputError as error:
            raise InputError(f"In {name!r}: {error}") from None
        avoided = interval(measured.avoided, prob)
        records[name] = {key: float(x) for key, x in interval(measured.percent, prob).items()} | {
            "p_negative": (measured.change < 0).mean(),
            "avoided": float(avoided["median"]),
            "avoided_lower": float(avoided["lower"]),
            "avoided_upper": float(avoided["upper"]),
            "periods": measured.periods,
            "ok": fit.diagnose().ok,
            "failed_checks": ", ".join(_failed(fit)),
        }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")  # it is counted in a column
        scores = leave_one_out_columns(fits)
    table = pd.DataFrame.from_dict(records, orient="index").join(scores).rename_axis("fit")
    return Robustness(
        table,
        Source.from_rows(first.rows),
        next(iter(terms.values())),
        prob,
        {name: repr(fit.model) for name, fit in fits.items()},
        [name for name, fit in fits.items() if not is_usable(fit)],
    )


def is_usable(fit: Fit) -> bool:
    """Return whether it converged, and nothing is known to be wrong with all of its findings."""
    return fit.diagnose().ok and all(
        check.topic is not Topic.EVERYTHING for check in warnings_of(inference_of(fit))
    )


def _failed(fit: Fit) -> list[str]:
    tests = residual_tests(fit)
    each = [tests.loc[name] for name in fit.parts] or [tests]
    fatal = [
        check.name.lower()
        for check in warnings_of(inference_of(fit))
        if check.level is Verdict.DO_NOT_USE
    ]
    return list(dict.fromkeys(fatal + [test for table in each for test in failed_tests(table)]))


def require_one_outcome(rows: Mapping[str, Rows]) -> None:
    """Refuse fits that disagree in the periods and groups which they share."""
    series = {}
    for name, fitted in rows.items():
        fitted = fitted.take(fitted.measure == 0)
        keys = fitted.keys().drop(columns="series", errors="ignore").astype(str)
        series[name] = pd.Series(
            fitted.outcome, pd.MultiIndex.from_frame(keys) if fitted.axis else None
        )
    first, *others = rows
    for name in others:
        alike = series[name].index.nlevels == series[first].index.nlevels
        shared = series[name].index.intersection(series[first].index) if alike else []
        if len(shared) and rows[name].axis == rows[first].axis:
            same = np.allclose(series[name][shared], series[first][shared])
        else:
            same = rows[name].name == rows[first].name
        if not same:
            raise InputError(
                f"{name!r} ({rows[name].name}) and {first!r} ({rows[first].name}) are fits of "
                "different outcomes, so their effects cannot be set side by side."
            )
