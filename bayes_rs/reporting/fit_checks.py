"""Whether one equation fits its data."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from bayes_rs.analysis.collinearity import STRONG, Regression, collinearity
from bayes_rs.analysis.counts import calibration_factor, cure_outside, has_sites
from bayes_rs.analysis.outliers import auxiliary_residuals, has_filter
from bayes_rs.analysis.predictive import predictive_check
from bayes_rs.analysis.residuals import p_values, passes
from bayes_rs.core.abilities import Explains, Problem
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.pointwise import rough_residuals
from bayes_rs.plots.labels import Labels
from bayes_rs.reporting.document import Check, judged
from bayes_rs.wording import in_words, p_value

# In a larger table no single row matters, and leave-one-out takes minutes.
_LOO_ROWS = 20_000
# Above this R-hat, the draws are too few apart to be reweighted.
_STUCK = 2
# For each test: its name, what passing means, and what failing means.
_TESTS = {
    "ljung_box": (
        "Independent residuals",
        "The Ljung-Box test finds no pattern left over time{}.",
        "The Ljung-Box test finds a pattern left over time{}, so intervals may be too narrow.",
    ),
    "heteroscedasticity": (
        "Constant spread",
        "Residuals are as large late in the series as early{}.",
        "The size of the residuals changes over the series{}, so intervals are too wide in one "
        "part and too narrow in another.",
    ),
    "normality": (
        "Shape of the residuals",
        "Residuals have the shape that the model assumes{}.",
        "Residuals are skewed or have outliers{}, so extreme values are likelier than the model "
        "says.",
    ),
    "zeros": (
        "Number of zeros",
        "The model expects about as many zeros as there are{}.",
        "The model expects a different number of zeros{}.",
    ),
}
# The problem that a family may have a remedy for, and what to do in any case.
_ADVICE: dict[str, tuple[Problem, str]] = {
    "ljung_box": ("correlation", "Look for a change or a regressor that the model lacks."),
    "heteroscedasticity": (
        "spread",
        "Leave out the first periods, but not all before any intervention, and see whether the "
        "findings hold.",
    ),
    "normality": ("shape", "Check the rows with the largest residuals against their source."),
    "zeros": ("shape", "Look for a kind of site or period that has none, and give it a term."),
}


@dataclass(frozen=True, eq=False)
class Examiner:
    fit: Fit
    labels: Labels
    findings: str
    """Those that rest on this equation."""

    def checks(self, tests: pd.DataFrame) -> Iterator[Check]:
        yield from self._residuals(tests)
        yield from self._predictions()
        if has_sites(self.fit):
            yield from self._calibration()
        if isinstance(self.fit.model, Regression):
            yield from self._collinearity()
        if has_filter(self.fit):
            yield self._odd_periods()

    def _remedy(self, problem: Problem, otherwise: str) -> str:
        model, rows = self.fit.model, inference_of(self.fit).rows
        advice = model.remedy(rows, problem) if isinstance(model, Explains) else ""
        if problem != "correlation" and "family=" in advice:  # which can only add spread
            return advice if np.nanvar(rough_residuals(inference_of(self.fit))) > 1 else otherwise
        return advice or otherwise

    def _residuals(self, tests: pd.DataFrame) -> Iterator[Check]:
        for test, (name, passing, failing) in _TESTS.items():
            p, affects = p_values(tests, test), f"the intervals of {self.findings}"
            if not len(p):
                continue
            passed, detail = passes(p), f" ({p_value(p.iloc[0])})"
            posterior = tests.loc[p.index, "posterior_p"].max()
            if len(p) > 1:
                say = self.labels.place if inference_of(self.fit).rows.groups else self.labels.name
                failed = [say(key) for key in p[p < 0.05].sort_values().index.get_level_values(0)]
                detail = f" in {len(failed)} of {len(p)} series ({in_words(failed, 6)})"
                if passed:
                    by_chance = (
                        f" ({len(failed)} of {len(p)} series fail, which chance can explain)"
                    )
                    detail = by_chance if failed else f" (all {len(p)} series pass)"
            elif not passed and posterior >= 0.05:
                detail = (
                    f" ({p_value(p.iloc[0])}, but {posterior:.2f} once uncertain parameters are "
                    "allowed for)"
                )
            text = (passing if passed else failing).format(detail)
            yield judged(name, passed, text, affects, self._remedy(*_ADVICE[test]))

    def _predictions(self) -> Iterator[Check]:
        rows, check = inference_of(self.fit).rows, predictive_check(self.fit)
        count, coverage = len(check.pit), check.coverage_90
        low, high = stats.binom.interval(0.99, count, 0.9)
        passed = low <= round(coverage * count) <= high or abs(coverage - 0.9) < 0.02
        text = f"Each left out in turn, {coverage:.0%} of the rows fall inside their 90% interval."
        advice = "Take its intervals as cautious ones."
        if not passed:
            text += f" So the intervals are too {'narrow' if coverage < 0.9 else 'wide'}."
        if coverage < 0.9:
            advice = self._remedy("shape", "Look for a regressor that the model lacks.")
        yield judged("Intervals", passed, text, f"the intervals of {self.findings}", advice)
        if len(rows) > _LOO_ROWS or self.fit.diagnose().max_r_hat > _STUCK:
            return
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Estimated shape parameter")  # it becomes this check
            loo = self.fit.loo()
        heavy = loo.pareto_k.to_numpy() > loo.good_k
        text, advice = "No single row has undue influence on the fit.", "Check those values."
        if heavy.sum() > max(5, 0.05 * len(heavy)):
            text = (
                f"{heavy.sum()} of {len(heavy):,} rows weigh much on the fit (Pareto k above "
                f"{loo.good_k:.2g}), as when there are few rows for each parameter or group."
            )
            advice = "Choose between models by a backtest."
        elif heavy.any():
            where = self.labels.where(rows, heavy)
            text = f"The fit depends much on {where} (Pareto k above {loo.good_k:.2g})."
        affects = "only leave-one-out comparisons with other models"
        yield replace(judged("Influence", not heavy.any(), text, affects, advice), aside=True)

    def _calibration(self) -> Iterator[Check]:
        factor, (outside, most) = calibration_factor(self.fit), cure_outside(self.fit)
        affects = "what is expected of similar sites, and so each site's excess"
        yield judged(
            "Total",
            0.9 <= factor <= 1.1,
            f"The observed total is {factor:.2f} times the predicted one (the calibration factor).",
            affects,
            self._remedy("total", "Multiply its predictions by that factor."),
        )
        text = (
            f"{outside:.0%} of the curve of cumulative residuals (CURE) lies outside its 95% band."
        )
        if outside > most:
            text += " So the model is too high for some kinds of site, and too low for others."
        advice = (
            "The CURE plots show which regressor needs another form, such as a square or a "
            "threshold."
        )
        yield judged("Shape of the model", outside <= most, text, affects, advice)

    def _collinearity(self) -> Iterator[Check]:
        table = collinearity(self.fit)
        if len(table) < 2:
            return
        index, strong = table.at[0, "condition_index"], table[table["condition_index"] > STRONG]
        text = f"The regressors can be told apart (largest condition index {index:.1f})."
        if len(strong):
            sets = (
                in_words(map(self.labels.name, re.split(r", (?![^(]*\))", own)))
                for own in strong["involved"]
                if own
            )
            text = f"These move together (condition index {index:.0f}): {'; '.join(sets)}."
        advice = "Quote them together, or drop one."
        yield judged(
            "Collinearity", strong.empty, text, "the separate effects of those terms", advice
        )

    def _odd_periods(self) -> Check:
        terms = list(dict.fromkeys(filter(None, auxiliary_residuals(self.fit)["suggestion"])))
        if not terms:
            return judged(
                "Odd periods", True, "The model leaves no outlier or break unexplained.", "", ""
            )
        text = f"The model does not explain {in_words(map(self.labels.name, terms), 5)}."
        advice = (
            "Check the figures, and look for a cause. A one-off can be left out with `exclude`."
        )
        steps = [term for term in terms if term.startswith("step(")]
        if steps and hasattr(self.fit.model, "formula"):
            advice = (
                f"Check the figures, and look for a cause. Add {steps[0]} to the formula, and see "
                "whether the findings hold."
            )
        return judged("Odd periods", False, text, self.findings, advice)
