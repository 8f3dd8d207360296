"""Whether to trust a report's findings: every check as a level and a sentence."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import pandas as pd

from bayes_rs.analysis.backtesting import BASELINES, Backtest, troubles_in
from bayes_rs.analysis.sensitivity import THRESHOLD
from bayes_rs.analysis.site_backtesting import SITE_BASELINES, SiteBacktest
from bayes_rs.core.alarms import alarms, doubts
from bayes_rs.core.fit import inference_of
from bayes_rs.core.forecast import Forecast
from bayes_rs.reporting.cautions import of_cautions
from bayes_rs.reporting.document import Check, Level, Paragraph, judged
from bayes_rs.reporting.fit_checks import Examiner
from bayes_rs.reporting.interventions import of_events, of_placebos, of_rivals
from bayes_rs.reporting.results import Results
from bayes_rs.reporting.topics import Topic
from bayes_rs.reporting.vocabulary import parameter_words
from bayes_rs.wording import counted, in_words

EVERYTHING = "every finding"
_CHALLENGES = {"robustness": of_rivals, "event_study": of_events, "placebo": of_placebos}
# Parameters that shape the noise, the seasons or a transform, and that no finding quotes.
_NUISANCE = re.compile(
    r"sigma|(^|_)sd($|\[)|volatility|dispersion|damping|^(seasonal_)?(ar|ma)\[|^(rho|phi|omega|delta)|"
    r"lambda|shift|Intercept|correlation|seasonal|\[(cos|sin)\d|amplitude|peak\[|cosine|^sine|persistence"
)


def checks_of(results: Results, topics: Sequence[Topic]) -> list[Check]:
    """The gravest first."""
    fit, labels, inference = results.fit, results.labels, results.inference
    subjects = list(dict.fromkeys(topic.about for topic in topics if topic.sentences))
    findings = in_words(subjects) if len(subjects) < 3 else f"{subjects[0]} and the other findings"
    found = [_convergence(results)]
    for alarm in alarms(inference):
        text = labels.within(alarm.problem)
        found.append(
            Check(alarm.name, Level.DO_NOT_USE, text, alarm.affects or EVERYTHING, alarm.advice)
        )
    found += [_CHALLENGES[name](table, labels) for name, table in results.challenges.items()]
    if results.before_after is not None:
        for text in results.before_after.evaluation.doubts:
            problem, _, advice = text.rpartition(". ")
            found.append(judged("Design", False, f"{problem}.", findings, advice))
    tests, by_equation = results.tables["residual_tests"], {}
    for name, part in (fit.parts or {"": fit}).items():
        checks = Examiner(part, labels, findings).checks(tests.loc[name] if name else tests)
        by_equation[labels.name(inference_of(part).rows.name)] = list(checks)
    found += _together(by_equation) if fit.parts else by_equation.popitem()[1]
    if "prior_sensitivity" in results.tables:
        found.append(_priors(results.tables["prior_sensitivity"], results))
    for doubt in doubts(inference):
        found.append(
            judged(doubt.name, False, labels.within(doubt.problem), doubt.affects, doubt.advice)
        )
    for check in of_cautions(inference, labels):
        unused = check.affects.startswith("the forecast") and not results.forecast
        found.append(replace(check, aside=True) if unused else check)
    if results.forecast:
        found += _impossible(results.forecast, labels.name(results.forecast.name))
    added = results.target or results.headline_forecast
    for note in added.notes if added else ():
        found.append(
            judged("Totals", False, labels.within(note), "the forecast and any target", "")
        )
    if results.backtest:
        found += _backtest(
            results.backtest, in_words(t.about for t in topics if t.looks_ahead) or findings
        )
    for note in inference.notes:
        found.append(judged("Data", False, labels.within(note), "", ""))
    return sorted(found, key=lambda check: list(Level).index(check.level))


def trust(checks: Sequence[Check]) -> Paragraph:
    """One line on how far the headline can be trusted."""
    lead = "Can it be trusted?"
    grave = [check for check in checks if check.level is Level.DO_NOT_USE]
    if grave:
        affected = [check.affects for check in grave]
        verdict = (
            "No."
            if EVERYTHING in affected
            else f"Only in part: do not use {in_words(dict.fromkeys(affected), last='or')}."
        )
        return Paragraph(f"{verdict} {grave[0].text}", "alert", lead)
    notes = [check for check in checks if not check.passed and check.affects and not check.aside]
    passed = sum(check.passed for check in checks)
    if not notes:
        minor = " What else is worth knowing does not change it." if passed < len(checks) else ""
        every = "" if minor else "all "
        return Paragraph(
            "Yes, as far as the checks can tell: the model converged, and passed "
            f"{every}{counted(passed, 'check')}.{minor}",
            "trust",
            lead,
        )
    names = in_words(dict.fromkeys(check.name.split(" (")[0].lower() for check in notes), 4)
    text = (
        f"With care. The model converged and passed {counted(passed, 'check')}, but before quoting "
        f"it, read what the checks below say on {names}."
    )
    return Paragraph(text, "trust", lead)


def _convergence(results: Results) -> Check:
    diagnosis = results.fit.diagnose()
    text, advice = repr(replace(diagnosis, advice=())), " ".join(diagnosis.advice)
    if diagnosis.ok:
        return Check("Convergence", Level.PASSED, f"{text} {advice}".strip())
    return Check("Convergence", Level.DO_NOT_USE, text, EVERYTHING, advice)


def _impossible(forecast: Forecast, name: str) -> Iterator[Check]:
    share = float((forecast.at(None) < 0).mean())
    if share > 0.01 and not (forecast.history < 0).any():
        text = f"In {share:.0%} of the forecast's paths, {name} ends below 0, which cannot happen."
        advice = "Model its logarithm, or use a model of counts."
        yield judged("Values below 0", False, text, "the forecast and any target", advice)


def _together(by_equation: dict[str, list[Check]]) -> list[Check]:
    """One line for all the equations that pass a check, and one for each that does not."""
    each = [(equation, check) for equation, own in by_equation.items() for check in own]
    found = []
    for name in dict.fromkeys(check.name for _, check in each):
        own = {equation: check for equation, check in each if check.name == name}
        if passing := [equation for equation, check in own.items() if check.passed]:
            where = (
                "any equation"
                if len(passing) == len(by_equation)
                else f"the model of {in_words(passing)}"
            )
            found.append(Check(name, Level.PASSED, f"No problem shows in {where}."))
        found += [replace(c, name=f"{name} ({e})") for e, c in own.items() if not c.passed]
    return found


def _priors(table: pd.DataFrame, results: Results) -> Check:
    moved = table[table["prior"] > THRESHOLD].sort_values("prior", ascending=False)
    names = [key[-1] if isinstance(key, tuple) else key for key in moved.index]
    serious = list(dict.fromkeys(name for name in names if not _NUISANCE.search(name)))
    if not serious:
        text = (
            "The data decide the findings: none moves much when the priors count for more or less."
        )
        if names:
            text += " The priors matter only for parameters that no finding quotes."
        return Check("Influence of the priors", Level.PASSED, text)
    words = in_words((parameter_words(name, results.labels) for name in serious), 5)
    return judged(
        "Influence of the priors",
        False,
        f"Another reasonable prior would give another answer for {words}.",
        "the findings that quote those figures or build on them",
        f"Say why the prior is right, or fit again with another for `{serious[0]}`, and report "
        "both.",
    )


def _backtest(backtest: Backtest | SiteBacktest, findings: str) -> Iterator[Check]:
    scores = backtest.scores()
    baselines = SITE_BASELINES if isinstance(backtest, SiteBacktest) else BASELINES
    own = scores.drop(list(baselines))
    for name, row in own.iterrows():
        title = "Backtest" if len(own) == 1 else f"Backtest ({name})"
        if isinstance(backtest, SiteBacktest):
            counts, bayes = scores.loc[list(baselines), "caught"]
            text = (
                f"Its worst {100 * backtest.top:g}% of the network had {row['caught']:.0%} of the "
                f"later crashes, against {bayes:.0%} for empirical Bayes and {counts:.0%} for raw "
                "counts."
            )
            advice = "Add the regressors that it lacks, or screen on more years."
            yield judged(title, row["caught"] >= counts, text, findings, advice)
            continue
        best = scores.loc[list(baselines), "crps_log"]
        gain = 1 - row["crps_log"] / best.min()
        text = (
            f"Over {row['forecasts']} forecasts {row['ahead']}, its error (CRPS) is "
            f"{abs(gain):.0%} {'below' if gain > 0 else 'above'} that of the better simple "
            f"baseline ({best.idxmin()}), and {row['coverage_90']:.0%} of outcomes fell inside "
            "its 90% intervals."
        )
        advice = (
            "Take its intervals as too narrow."
            if gain > 0
            else "Quote that baseline's forecast beside it."
        )
        passed = gain > 0 and row["coverage_90"] >= 0.8
        yield judged(title, passed, " ".join([text, *backtest.notes]), findings, advice)
    for text in troubles_in(backtest.folds):
        yield judged("Backtest fits", False, text, "the backtest's scores", "Try later origins.")
