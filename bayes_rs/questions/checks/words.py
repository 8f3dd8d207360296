"""A report's checks on a fit, its technical annex, and its diagnosis of chains that disagree."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from bayes_rs.core.findings import (
    FORECASTS,
    Check,
    Problem,
    Topic,
    Verdict,
    fatal,
    judged,
    worth_knowing,
)
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.fitting import warnings_of
from bayes_rs.core.inference import Inference
from bayes_rs.core.pointwise import rough_residuals
from bayes_rs.presentation.cells import parameter_words
from bayes_rs.presentation.context import Context
from bayes_rs.presentation.document import Picture, Table
from bayes_rs.presentation.labels import Labels
from bayes_rs.presentation.section import Priority, Section, Statement
from bayes_rs.questions.checks import pictures as plots
from bayes_rs.questions.checks.consequences import (
    changes_intervals,
    failure_matters,
    moved_by_odd_periods,
    sparse_groups,
    steps_beside_interventions,
    topic_of_odd_periods,
    width_for_coverage,
)
from bayes_rs.questions.checks.counts import (
    calibration_factor,
    cure_outside,
    has_sites,
    heterogeneity,
)
from bayes_rs.questions.checks.goodness import goodness_of_fit
from bayes_rs.questions.checks.parameters import (
    STRONG,
    THRESHOLD,
    Role,
    dependencies,
    has_known_priors,
    roles,
    sensitivity,
)
from bayes_rs.questions.checks.residuals import (
    has_filter,
    p_values,
    passes,
    predictive_check,
    residual_tests,
    scored_periods,
)
from bayes_rs.wording import INTERVALS, in_words, p_value

# Whether a model converged, fits its data, and owes little to its priors.

# With fewer, as a vast table has for its checks, the tail of a row's weights cannot be told.
_FEWEST_DRAWS = 200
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
        "The plot of residuals shows which periods scatter more. Leave those out with `exclude`, "
        "but not all before any intervention, and see whether the findings hold.",
    ),
    "normality": ("shape", "Check the rows with the largest residuals against their source."),
    "zeros": ("shape", "Look for a kind of site or period that has none, and give it a term."),
}
_ROUGH = "The model misses some pattern in the figures, so the intervals may be too narrow."


def checks_of_fit(context: Context, tests: pd.DataFrame, findings: str) -> list[Check]:
    """Return every check of a fit.

    `tests` are those of its residuals, and `findings` all that rests on it.
    """
    fit, labels, inference = context.fit, context.labels, context.inference
    by_equation = {}
    for name, part in (fit.parts or {"": fit}).items():
        checks = Examiner(part, labels, findings).checks(tests.loc[name] if name else tests)
        by_equation[labels.name(inference_of(part).rows.name)] = list(checks)
    of_family = [*warnings_of(inference), *_family_checks(context)]
    notes = [note for note in inference.notes if note not in inference.rows.decisions]
    return [
        *(replace(check, text=labels.within(check.text)) for check in of_family),
        *(_together(by_equation) if fit.parts else by_equation.popitem()[1]),
        *(worth_knowing("Data", labels.within(note), "", "", Topic.NONE) for note in notes),
    ]


def _family_checks(context: Context) -> Iterator[Check]:
    inference, labels = context.inference, context.labels
    if inference.model.has("checks"):
        yield from inference.model.checks(inference, labels)
        return
    for part in inference.parts.values():
        for check in part.model.checks(part, labels):
            yield replace(check, name=f"{check.name} ({labels.name(part.rows.name)})")


def convergence_check(fit: Fit) -> Check:
    diagnosis = fit.diagnose()
    text, advice = repr(replace(diagnosis, advice=())), " ".join(diagnosis.advice)
    if diagnosis.ok:
        return Check("Convergence", Verdict.PASSED, f"{text} {advice}".strip())
    gist = "The computation did not settle on an answer, and must be run again."
    return replace(fatal("Convergence", text, advice), gist=gist)


def _together(by_equation: dict[str, list[Check]]) -> list[Check]:
    """Return one check for all the equations that pass it, and one for each that does not."""
    each = [(equation, check) for equation, checks in by_equation.items() for check in checks]
    merged = []
    for name in dict.fromkeys(check.name for _, check in each):
        named = {equation: check for equation, check in each if check.name == name}
        if passing := [equation for equation, check in named.items() if check.passed]:
            where = (
                "any equation"
                if len(passing) == len(by_equation)
                else f"the model of {in_words(passing)}"
            )
            merged.append(Check(name, Verdict.PASSED, f"No problem shows in {where}."))
        merged += [replace(c, name=f"{name} ({e})") for e, c in named.items() if not c.passed]
    return merged


def prior_check(moves: pd.Series, context: Context) -> Check:
    """Return the check on the priors, from how far parameters move when they count for more."""
    moved = moves[moves > THRESHOLD].sort_values(ascending=False)
    names = [".".join(key) if isinstance(key, tuple) else key for key in moved.index]
    role = roles(context.inference)
    if not (serious := [name for name in names if role[name] is Role.ESTIMATE]):
        text = (
            "The data decide the findings: none moves much when the priors count for more or less."
        )
        if names:
            text += " The priors matter only for parameters that no finding quotes."
        return Check("Influence of the priors", Verdict.PASSED, text)
    with_priors = {
        f"{equation}.{row}" if equation else row
        for equation, part in context.inference.equations.items()
        for parameter in part.priors.values()
        for row in parameter.priors
    }
    # A parameter that follows from others has no prior that could be changed.
    equations = {
        key[0] for key in moved.index if isinstance(key, tuple) and ".".join(key) in serious
    }
    near = [name for name in names if not equations or name.split(".")[0] in equations]
    culprit = next((f" for `{name}`" for name in serious + near if name in with_priors), "")
    words = in_words((parameter_words(name, context.labels) for name in serious), 5)
    model = context.fit.model
    has_only_a_trend = model.is_series and [bool(x.terms) for x in model.formulas] == [False]
    return worth_knowing(
        "Influence of the priors",
        f"Another reasonable prior would give another answer for {words}.",
        "the findings that quote those figures or build on them",
        f"Say why the prior is right, or fit again with another{culprit}, and report both.",
        Topic.FORECAST if has_only_a_trend else Topic.SOME,
        gist="Some of the answer rests on the model's assumptions, as the figures say too little.",
    )


@dataclass(frozen=True, eq=False)
class Examiner:
    """The checks of one equation."""

    fit: Fit
    labels: Labels
    findings: str
    """Those that rest on this equation."""

    def checks(self, tests: pd.DataFrame) -> Iterator[Check]:
        yield from self._residuals(tests)
        yield from self._predictions()
        if has_sites(self.fit):
            yield from self._calibration()
        if self.fit.model.has("design_matrix"):
            yield from self._collinearity()
        if has_filter(self.fit):
            yield self._odd_periods()
            yield from self._steps_nearby()

    def _remedy(self, problem: Problem, otherwise: str) -> str:
        model, rows = self.fit.model, inference_of(self.fit).rows
        too_wide = np.nanvar(rough_residuals(inference_of(self.fit))) > 1
        wider = model.remedy(rows, "excess") if too_wide and problem != "correlation" else ""
        return model.remedy(rows, problem) or wider or otherwise

    def _residuals(self, tests: pd.DataFrame) -> Iterator[Check]:
        for test, (name, passing, failing) in _TESTS.items():
            p, affects = p_values(tests, test), f"the intervals of {self.findings}"
            if len(p) > 1 and test != "zeros":
                p = p.drop(sparse_groups(self.fit), level=0, errors="ignore")
            if not len(p):
                continue
            passed, detail = passes(p), f" ({p_value(p.iloc[0])})"
            posterior = tests.loc[p.index, "posterior_p"].max()
            if len(p) > 1:
                say = self.labels.place if inference_of(self.fit).rows.groups else self.labels.name
                failed = [say(key) for key in p[p < 0.05].sort_values().index.get_level_values(0)]
                detail = f" in {len(failed)} of {len(p)} series ({in_words(failed, 6)})"
                if passed:
                    detail = f" (in {len(p)} series, and allowing for their number)"
            elif not passed and posterior >= 0.05:
                detail = (
                    f" ({p_value(p.iloc[0])}, but {posterior:.2f} once uncertain parameters are "
                    "allowed for)"
                )
            text = (passing if passed else failing).format(detail)
            if not (passed or failure_matters(self.fit, test, tests.loc[p.index, "statistic"])):
                yield _harmless(name, text.partition(", so ")[0].removesuffix(".") + ".")
                continue
            yield judged(name, passed, text, affects, self._remedy(*_ADVICE[test]), gist=_ROUGH)

    def _predictions(self) -> Iterator[Check]:
        rows, check = inference_of(self.fit).rows, predictive_check(self.fit)
        count, coverage = len(check.pit), check.coverage_90
        low, high = stats.binom.interval(0.99, count, 0.9)
        passed = low <= round(coverage * count) <= high or abs(coverage - 0.9) < 0.02
        text = f"Each left out in turn, {coverage:.0%} of the rows fall inside their 90% interval."
        advice = "Take its intervals as cautious ones."
        matters = changes_intervals(width_for_coverage(coverage))
        if passed:
            text = "Each left out in turn, about as many rows as should fall inside their interval."
        elif matters:
            text += f" So the intervals are too {'narrow' if coverage < 0.9 else 'wide'}."
        if coverage < 0.9:
            advice = self._remedy("shape", "Look for a regressor that the model lacks.")
        gist = _ROUGH if coverage < 0.9 else "The intervals may be wider than they need be."
        affects = f"the intervals of {self.findings}"
        judgement = judged("Intervals", passed, text, affects, advice, gist=gist)
        yield judgement if passed or matters else _harmless("Intervals", text)
        if self.fit.diagnose().max_r_hat > _STUCK or len(check.replicated) < _FEWEST_DRAWS:
            return
        heavy = check.pareto_k > check.good_k
        text, advice = "No single row has undue influence on the fit.", "Check those values."
        if heavy.sum() > max(5, 0.05 * len(heavy)):
            text = (
                f"{heavy.sum()} of {len(heavy):,} rows weigh much on the fit (Pareto k above "
                f"{check.good_k:.2g}), as when there are few rows for each parameter or group."
            )
            advice = "Choose between models by a backtest."
        elif heavy.any():
            where = self.labels.where(rows, heavy)
            text = f"The fit depends much on {where} (Pareto k above {check.good_k:.2g})."
        affects = "only leave-one-out comparisons with other models"
        yield judged("Influence", not heavy.any(), text, affects, advice, Topic.NONE)

    def _calibration(self) -> Iterator[Check]:
        factor, (outside, most) = calibration_factor(self.fit), cure_outside(self.fit)
        affects = "what is expected of similar sites, and so each site's excess"
        yield judged(
            "Total",
            0.9 <= factor <= 1.1,
            f"The observed total is {factor:.2f} times the predicted one (the calibration factor).",
            affects,
            self._remedy("total", "Multiply its predictions by that factor."),
            gist=f"The observed total is {factor:.2f} times what the model expects.",
        )
        text = "The cumulative residuals (CURE) stray no further than chance would take them."
        if outside > most:
            text = (
                f"{outside:.0%} of the curve of cumulative residuals (CURE) lies outside its 95% "
                "band. So the model is too high for some kinds of site, and too low for others."
            )
        advice = (
            "The CURE plots show which regressor needs another form, such as a square or a "
            "threshold."
        )
        gist = "The model expects too much at some kinds of site, and too little at others."
        yield judged("Shape of the model", outside <= most, text, affects, advice, gist=gist)

    def _collinearity(self) -> Iterator[Check]:
        table, involved = dependencies(self.fit.model.design_matrix(inference_of(self.fit)))
        if len(table) < 2:
            return
        indexes = table["condition_index"]
        sets = "; ".join(
            in_words(map(self.labels.name, names))
            for index, names in zip(indexes, involved, strict=True)
            if index > STRONG and names
        )
        text = "The regressors can be told apart."
        if sets:
            text = f"These move together (condition index {indexes[0]:.0f}): {sets}."
        affects, advice = "the separate effects of those terms", "Quote them together, or drop one."
        gist = f"These move together, so their effects are hard to tell apart: {sets}."
        yield judged("Collinearity", not sets, text, affects, advice, gist=gist)

    def _steps_nearby(self) -> Iterator[Check]:
        for term, time in steps_beside_interventions(self.fit).items():
            name = self.labels.the(term)
            when = self.labels.period(inference_of(self.fit).rows.calendar, time)
            text = (
                f"The figures also shift in {when}, close to the start of {name}. Its effect "
                "depends on whether that shift is a part of it."
            )
            advice = "Check the date on which it took effect, and what else changed then."
            yield worth_knowing("A step nearby", text, f"the effect of {name}", advice, gist=text)

    def _odd_periods(self) -> Check:
        odd = scored_periods(self.fit).reset_index(drop=True).query("suggestion != ''")
        odd = odd.drop_duplicates("suggestion")
        if odd.empty:
            text = "The model leaves no outlier or break unexplained."
            return Check("Odd periods", Verdict.PASSED, text)
        text = (
            f"The model does not explain {in_words(map(self.labels.name, odd['suggestion']), 5)}."
        )
        advice = "A one-off can be left out with `exclude`."
        if odd["lasts"].any() and hasattr(self.fit.model, "formula"):
            step = odd.loc[odd["lasts"], "suggestion"].iloc[0]
            advice = f"Add {step} to the formula, and see whether the findings hold."
            advice += " It is then an effect, which still counts in progress and in any target."
        advice = f"Check the figures, and look for a cause. {advice}"
        sizes = odd["level_break"].where(odd["lasts"], odd["outlier"]).abs()
        numbers = sizes.sort_values(ascending=False).index.to_numpy()
        lasts = odd.loc[numbers, "lasts"].to_numpy()
        rows = inference_of(self.fit).rows
        tells = ~np.isin(rows.groups or [""], sparse_groups(self.fit))[rows.group[numbers]]
        if tells.any() and (moved := moved_by_odd_periods(self.fit, numbers[tells], lasts[tells])):
            words = in_words((parameter_words(name, self.labels) for name in moved), 3)
            text += f" Allowing for that would move the estimate of {words}."
            return worth_knowing("Odd periods", text, self.findings, advice)
        topic = topic_of_odd_periods(self.fit, numbers, lasts)
        affects = {Topic.FORECAST: FORECASTS, Topic.PROGRESS: "only changes across those dates"}
        text += " Allowing for that moves no estimate by much."
        return worth_knowing("Odd periods", text, affects.get(topic, ""), advice, topic)


def _harmless(name: str, text: str) -> Check:
    """Return a check that failed, but by too little to change a finding."""
    text = f"{text} Allowing for that would change no interval by much."
    return worth_knowing(name, text, "", "", Topic.NONE)


# The evidence on whether a model fits, and its parameters.

_FEW = 25


def annex_section(context: Context, findings: str, further_checks: Iterable[Check]) -> Section:
    """Return the evidence on the fit. `findings` names what the other sections claim."""
    fit, tests = context.fit, residual_tests(context.fit)
    checks, tables = checks_of_fit(context, tests, findings), []
    if has_sites(fit) and not any(result.internal_fit for result in context.given):
        caption = f"The probability is that of a value above the negligible one. {INTERVALS}"
        title = "How much the sites differ"
        tables.append(context.table("heterogeneity", heterogeneity(fit), title, caption))
        checks += further_checks
        title, caption = "Goodness of fit", "For comparison with other software."
        tables.append(context.table("goodness_of_fit", goodness_of_fit(fit), title, caption))
    tables.append(_parameters(context))
    tables.append(
        context.table(
            "residual_tests",
            tests,
            "Residual tests",
            "A p-value under 0.05 is a failure. RMSPE and MAPE are fractions.",
            rows=_lowest(tests["p_value"]),
            which="the smallest p-values",
        )
    )
    if has_known_priors(fit):
        moves = sensitivity(fit)
        checks.append(prior_check(moves["prior"], context))
        tables.append(
            context.table(
                "prior_sensitivity",
                moves,
                "Prior sensitivity",
                f"A prior figure above {THRESHOLD} means that the prior matters there.",
                rows=_lowest(-moves["prior"]),
                which="where the prior matters most",
            )
        )
    return Section("the fit", Priority.ANNEX, checks=checks, annex=[*_pictures(context), *tables])


def _lowest(values: pd.Series) -> np.ndarray | None:
    """Return the rows with the lowest values, or None if the table is short enough already."""
    if len(values) <= 1.5 * _FEW:
        return None
    return values.reset_index(drop=True).nsmallest(_FEW).index.to_numpy()


def _parameters(context: Context) -> Table:
    table, rows = context.fit.summary(), None
    if len(table) > 1.5 * _FEW:
        waves = table.index.map(roles(context.inference)) == Role.WAVE
        vectors = table.index.str.replace(r"\[.*", "", regex=True)
        long = vectors.map(vectors[~waves].value_counts()) > _FEW / 2
        rows = np.flatnonzero(~(waves | long))
    return context.table(
        "summary",
        table,
        "Parameters",
        "R-hat should be 1.01 or less, and each effective sample size (ESS) 400 or more. "
        f"{INTERVALS}",
        rows=rows,
        which="without the seasonal waves and any long vectors",
    )


def _pictures(context: Context) -> Iterator[Picture]:
    fit, labels, draw = context.fit, context.labels, context.picture
    for part in fit.parts.values() or [fit]:
        of = f": {labels.name(inference_of(part).rows.name)}" if fit.parts else ""
        caption = "Look for dots with no pattern, along the line, and inside the grey bounds."
        yield draw(f"Residuals{of}", caption, plots.residuals, part)
        caption = (
            "The observed data should look like the simulated data, mostly fall inside their "
            "intervals, and keep within the grey band."
        )
        yield draw(f"Predictive checks{of}", caption, plots.posterior_predictive, part)
    if has_sites(fit):
        caption = "Where the line leaves the band, the model's shape is wrong for that range."
        yield draw("Cumulative residuals (CURE)", caption, plots.cure, fit)
        caption = "Each bar should end inside its interval, the bar for 0 above all."
        yield draw("Rootogram", caption, plots.rootogram, fit)
    if context.rows.groups and fit.model.is_series:
        caption = "About one in twenty falls left of the line by chance."
        yield draw("Correlation left in each series", caption, plots.ljung_box, fit)


# What a report gives in place of findings when the sampler's chains disagree.

_MOST_ROWS = 9


def disagreement_section(inference: Inference, context: Context) -> Section:
    fit, is_main = Fit(inference), inference is context.inference
    subject = "No finding" if is_main else "One of the analyses has a fit of its own, and nothing"
    text = (
        f"{subject} can be given: the computation did not converge, and its runs gave different "
        f"answers (R-hat {fit.diagnose().max_r_hat:.2f}, where 1.01 or less is wanted)."
    )
    worst = fit.summary().nlargest(_MOST_ROWS, "r_hat")[["r_hat", "ess_bulk", "ess_tail"]]
    caption = "R-hat should be 1.01 or less, and each effective sample size (ESS) 400 or more."
    return Section(
        "the fit",
        Priority.ASKED,
        [Statement(text)],
        tables=[context.table("convergence", worst, "Where the runs disagree most", caption)],
        checks=[convergence_check(fit)],
    )
