"""How forecasts and rankings that were made from earlier data turned out."""

from collections.abc import Iterator, Sequence

import pandas as pd

from bayes_rs.core.findings import Check, judged, worth_knowing
from bayes_rs.presentation.context import Context
from bayes_rs.presentation.document import Picture, Table
from bayes_rs.presentation.section import Priority, Section
from bayes_rs.questions.forecasts import pictures as plots
from bayes_rs.questions.forecasts.backtesting import (
    BASELINES,
    Backtest,
    BacktestRequest,
    failed_folds,
)
from bayes_rs.questions.registry import register
from bayes_rs.questions.roads.site_backtesting import SITE_BASELINES, SiteBacktest
from bayes_rs.wording import counted


@register(Backtest, "backtest", BacktestRequest)
def backtest_section(backtest: Backtest, context: Context) -> Section:
    scores, checks = backtest.scores(), []
    best = scores.loc[list(BASELINES), "crps_log"]
    for title, row in _titled(scores.drop(list(BASELINES))):
        gain = 1 - row["crps_log"] / best.min()
        text = (
            f"Over {row['forecasts']} forecasts {row['ahead']}, its error (CRPS) is "
            f"{abs(gain):.0%} {'below' if gain > 0 else 'above'} that of the better simple "
            f"baseline ({best.idxmin()}), and {row['coverage_90']:.0%} of outcomes fell inside "
            "its 90% intervals."
        )
        advice, gist = "Take its intervals as too narrow.", "it was too sure of its forecasts"
        if gain <= 0:
            advice, gist = "Quote that baseline's forecast beside it.", "a simple rule did better"
        passed, text = gain > 0 and row["coverage_90"] >= 0.8, " ".join([text, *backtest.notes])
        gist = f"When the model was tried on earlier data, {gist}."
        checks.append(judged(title, passed, text, "any forecast or target", advice, gist=gist))
    caption = "Forecasts made from earlier data only, beside two simple baselines."
    annex: list[Picture | Table] = [
        context.picture("Backtest", caption, plots.backtest, backtest),
        context.table(
            "backtest",
            scores,
            "Backtest",
            "Lower errors are better. About 90% should be inside their interval.",
            hidden=("regressors",),
        ),
        context.table(
            "backtest_by_horizon",
            backtest.scores("horizon"),
            "Backtest by horizon",
            "Lower errors are better.",
            hidden=("regressors", "ahead"),
        ),
    ]
    return _section(backtest, "forecasts", checks, annex)


@register(SiteBacktest)
def site_backtest_section(backtest: SiteBacktest, context: Context) -> Section:
    scores, checks = backtest.scores(), []
    counts, bayes = scores.loc[list(SITE_BASELINES), "caught"]
    for title, row in _titled(scores.drop(list(SITE_BASELINES))):
        text = (
            f"Its worst {100 * backtest.top:g}% of the network had {row['caught']:.0%} of the "
            f"later crashes, against {bayes:.0%} for empirical Bayes and {counts:.0%} for raw "
            "counts."
        )
        advice = "Add the regressors that it lacks, or screen on more years."
        gist = "Tried on earlier years, raw counts picked the worst sites better."
        affects = "the list of the worst sites"
        checks.append(judged(title, row["caught"] >= counts, text, affects, advice, gist=gist))
    caption = (
        "The share of later crashes on the worst of the network, the log score (higher is better), "
        "and the predicted total over the observed one."
    )
    table = context.table("site_backtest", scores, "Backtest", caption)
    return _section(backtest, "ranking", checks, [table])


def _titled(scores: pd.DataFrame) -> Iterator[tuple[str, pd.Series]]:
    for name, row in scores.iterrows():
        yield "Backtest" if len(scores) == 1 else f"Backtest ({name})", row


def _section(
    backtest: Backtest | SiteBacktest,
    what: str,
    checks: list[Check],
    annex: Sequence[Picture | Table],
) -> Section:
    gist = "The test on earlier data could not be made in full."
    checks += [
        worth_knowing(
            "Backtest fits", text, "the backtest's scores", "Try later origins.", gist=gist
        )
        for text in failed_folds(backtest.folds)
    ]
    dates = counted(backtest.folds.index.get_level_values("origin").nunique(), "earlier date")
    method = f"We backtested the {what} from {dates}, against simple baselines."
    return Section("the backtest", Priority.ANNEX, checks=checks, methods=[method], annex=annex)
