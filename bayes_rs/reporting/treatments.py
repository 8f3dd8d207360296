"""The results of a before-after study, ahead of those of its model of the reference sites."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_rs.analysis.treatments import BeforeAfter
from bayes_rs.reporting.checks import Check
from bayes_rs.reporting.results import Results
from bayes_rs.wording import chance, estimate

_OF_THE_MODEL = ("effects", "summary", "residual_tests", "prior_sensitivity")


@dataclass(frozen=True, eq=False)
class TreatmentResults(Results):
    study: BeforeAfter = field(kw_only=True)

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        own = {"modification_factors": pd.DataFrame(self.study)}
        own["sites"] = self.study.evaluation.sites.summary()
        return own | {name: t for name, t in self._model.tables.items() if name in _OF_THE_MODEL}

    @cached_property
    def _model(self) -> Results:
        return Results(self.fit)

    @cached_property
    def checks(self) -> list[Check]:
        doubts = [Check("Design", False, text) for text in self.study.evaluation.doubts]
        return doubts + self._model.checks

    @cached_property
    def findings(self) -> list[str]:
        evaluation, found = self.study.evaluation, []
        count = self.tables["sites"].at[("treated", "after"), "sites"]
        for outcome, factor in evaluation.factors.items():
            change, avoided = 100 * (factor - 1), evaluation.avoided[outcome]
            better = np.median(factor) < 1
            found.append(
                f"At the {count} treated sites, {outcome} changed by {estimate(change, '%')} "
                f"against what was to be expected: a modification factor of {factor.mean():.2f}, "
                f"with a standard error of {factor.std():.2f}. That is "
                f"{estimate(avoided if better else -avoided)} {'avoided' if better else 'more'}. "
                f"The probability of a fall is {chance((factor < 1).mean())}."
            )
        if evaluation.sites.comparison.any():
            outcome = next(iter(evaluation.factors))
            ratio = evaluation.sites.comparison_ratio(outcome, 2000, np.random.default_rng(0))
            found.append(
                f"At the comparison sites, the rate of {outcome} changed by "
                f"{ratio.mean() - 1:+.0%}. The same change was expected at the treated sites, and "
                "the factor allows for it."
            )
        return found
