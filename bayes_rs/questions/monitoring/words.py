"""The bulletin in words: the latest figures, any signals, and the year's end."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_rs.core.findings import Topic
from bayes_rs.presentation.cells import amount, figure
from bayes_rs.presentation.context import Context, extent
from bayes_rs.presentation.document import Table
from bayes_rs.presentation.section import Caveat, Priority, Section, Statement, in_pandemic
from bayes_rs.questions.checks.words import convergence_check
from bayes_rs.questions.forecasts.outlook import are_counts
from bayes_rs.questions.forecasts.plausibility import implausibility_checks
from bayes_rs.questions.forecasts.targets import whole_target
from bayes_rs.questions.monitoring import pictures as plots
from bayes_rs.questions.monitoring.bulletin import Bulletin, MonitorRequest
from bayes_rs.questions.monitoring.pictures import window_words
from bayes_rs.questions.monitoring.plain_words import METHOD, plain_tables
from bayes_rs.questions.monitoring.year_on_year import (
    LEVEL,
    lacking_groups,
    latest_period,
    year_to_date,
)
from bayes_rs.questions.registry import register
from bayes_rs.wording import INTERVALS, beside, capitalised, chance, in_words

_MOST_NAMED = 5


@register(Bulletin, "monitor", MonitorRequest)
def bulletin_section(bulletin: Bulletin, context: Context) -> Section:
    inputs, labels, words = bulletin.inputs, context.labels, _Words(bulletin, context)
    total, *groups = dict.fromkeys(bulletin.windows.index.get_level_values("group"))
    findings = list(words.of_series(total, None))
    if labels.focus in groups:
        findings = [*words.of_series(str(labels.focus), labels.focus), *findings]
    for column in inputs.rows.group_parts:
        findings += words.of_groups(bulletin.table(column), column)
    if groups and not inputs.rows.naming_column:
        findings += words.of_groups(bulletin.windows, None)
    findings += [*words.of_year(), *words.of_target()]
    caption = "The band is what was expected before the year began. Leaving it is a signal."
    pictures = [context.picture("The year so far", caption, plots.year_so_far, bulletin)]
    method = (
        "Each recent span was set against the forecast from the data before it. The model was "
        f"fitted to the data up to {words.period(bulletin.watch.times[0] - 1)}, and its forecast "
        "was brought up to date from there by an ensemble Kalman filter (Evensen 1994)."
    )
    if groups:
        caption = (
            f"Among {len(groups)} {context.groups_word}, some fall outside their interval by "
            "chance. A signal allows for that."
        )
        title = f"Signals in each of the {context.groups_word}"
        pictures.append(context.picture(title, caption, plots.signals, bulletin))
        method += (
            f" In each window, the {context.groups_word}' signals were held to a {LEVEL:.0%} "
            "chance that any is false (Holm 1979)."
        )
    checks = [replace(check, text=labels.within(check.text)) for check in inputs.checks]
    if bulletin.internal_fit is not context.inference and not bulletin.converged:
        checks.append(
            replace(convergence_check(bulletin.fit), name="Convergence (the bulletin's fit)")
        )
    checks += implausibility_checks(
        bulletin.watch.forecast, labels, "what was expected", Topic.SOME
    )
    rows, plain, annex = inputs.rows, None, list[Table]()
    spans = {"period_": latest_period(rows, inputs.at), "year_": year_to_date(rows, inputs.at)}
    spans = {
        key: span
        for key, span in spans.items()
        if len(lacking_groups(rows, span)) < max(len(rows.groups), 1)
        and (key == "period_" or len(span.times) > 1)
    }
    if spans:
        plain, annex = plain_tables(context, rows, spans)
    return Section(
        "the bulletin",
        Priority.ASKED - 2,
        findings,
        pictures,
        list(_tables(bulletin, total, words)),
        checks,
        [method, *[METHOD] * rows.kind.is_count],
        annex,
        plain_table=plain,
        title=f"bulletin for {words.period(inputs.at)}",
        extent=extent(context, inputs.rows),
    )


@dataclass(frozen=True, eq=False)
class _Words:
    bulletin: Bulletin
    context: Context

    def period(self, time: int) -> str:
        return self.context.labels.period(self.bulletin.inputs.axis, time)

    def figure(self, value: float) -> str:
        rows = self.bulletin.inputs.rows
        value = round(value) if are_counts(rows.outcome) else value
        return figure(value, rows.name, self.context.labels)

    @property
    def year(self) -> str:
        return self.bulletin.year_end.axis.text(self.bulletin.year_end.times[0])

    def span(self, window: str) -> str:
        """Return the words for a window, to follow "in"."""
        inputs = self.bulletin.inputs
        at = self.period(inputs.at)
        latest = f"the week of {at}" if inputs.axis.unit == "week" else at
        return {
            "period": latest,
            "quarter": f"the three months to {at}",
            "year_to_date": self.year if inputs.at == inputs.year[-1] else f"{self.year} so far",
            "12_months": f"the twelve months to {at}",
        }[window]

    def distinct(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the table without a window that repeats an earlier one, as in January."""
        lengths = pd.Series(
            {name: len(times) for name, times in self.bulletin.inputs.windows.items()}
        )
        return table[table.index.get_level_values("window").isin(lengths.drop_duplicates().index)]

    def of_series(self, key: str, group: str | None) -> Iterator[Statement]:
        """Word the windows that signal, the most unusual first, and the latest period."""
        table = self.distinct(self.bulletin.windows.loc[key]).dropna(subset="observed")
        signals = table[table["signal"] != ""]
        order = (signals["p_higher"] - 0.5).abs().sort_values(ascending=False, kind="stable").index
        names = window_words(self.bulletin.inputs.axis)
        told = list(dict.fromkeys([*order, *table.index[:1]]))
        for window in told:
            more = ""
            if window == told[-1] and (quiet := [names[other] for other in table.index.drop(told)]):
                more = (
                    f"{capitalised(in_words(quiet))} {'also ' * signals.empty}came out as expected."
                )
            yield self._of_window(table.loc[window], window, group, more)

    def _of_window(self, row: pd.Series, window: str, group: str | None, more: str) -> Statement:
        labels, name = self.context.labels, self.bulletin.inputs.rows.name
        seen, size = self.figure(row["observed"]), labels.unit(name).size
        seen = f"about {seen}" if row["estimated"] else seen
        had = f"there were {seen} {labels.name(name)}"
        if group:
            had = f"{labels.place(group)} had {seen} {labels.name(name)}"
        if not labels.is_plural(name):
            had = (
                f"{labels.name(name)}{f' in {labels.place(group)}' if group else ''} came to {seen}"
            )
        before = (
            ""
            if np.isnan(row["last_year"])
            else f", against {self.figure(row['last_year'])} a year before"
        )
        low, high = (
            self._bound(size * row[end], size * row["observed"]) for end in ("lower", "upper")
        )
        usual = f"{low} to {high}"
        verdict = f"That is no more than chance, as {usual} were expected."
        if row["signal"]:
            verdict = f"That is {row['signal']}er than chance explains, as {usual} were expected."
        elif not row["lower"] <= row["observed"] <= row["upper"]:
            verdict = (
                f"That is outside the {usual} expected, which among so many "
                f"{self.context.groups_word} is no more than chance."
            )
        start = "On" if window == "period" and self.bulletin.inputs.axis.unit == "day" else "In"
        caveats = self._caveats(self.bulletin.inputs.windows[window], group)
        sentence = f"{start} {self.span(window)} {had}{before}."
        return Statement(sentence, caveats, f"{verdict} {more}".strip())

    def _bound(self, value: float, observed: float) -> str:
        whole = f"{value:,.0f}"
        plain = value >= 1000 or are_counts(self.bulletin.inputs.rows.outcome)
        same_side = np.sign(round(value) - observed) in (0, np.sign(value - observed))
        return whole if plain and same_side else beside(value, observed, 1)

    def _caveats(self, times: np.ndarray, group: str | None) -> list[Caveat]:
        inputs, watch = self.bulletin.inputs, self.bulletin.watch
        is_about = np.array([group in (None, name) for name in watch.groups])
        provisional = times[(watch.share[times - watch.times[0]][:, is_about] < 1).any(axis=1)]
        lacking, listed = np.isnan(watch.so_far(times))[:, is_about], []
        if len(provisional):
            listed.append(Caveat("provisional", [inputs.axis.text(time) for time in provisional]))
        if lacking.any() and is_about.sum() > 1:
            listed.append(Caveat("late", (), np.array(watch.groups)[lacking.any(axis=0)].tolist()))
        elif lacking.any():
            missing = [inputs.axis.text(time) for time in times[lacking.any(axis=1)]]
            listed.append(Caveat("no_figure", missing))
        if excluded := [inputs.axis.text(time) for time in times if time in inputs.rows.excluded]:
            listed.append(Caveat("excluded", excluded))
        if group is None:
            listed += [*self._new_groups(), *self._ended_groups(times)]
        if (is_pandemic := in_pandemic(self.context, times)).mean() >= 0.25:
            listed.append(Caveat("pandemic", [inputs.axis.text(inputs.at)] * bool(is_pandemic[-1])))
        return listed

    def _new_groups(self) -> list[Caveat]:
        rows, watched = self.bulletin.inputs.rows, self.bulletin.watch.groups
        new = [name for name in rows.groups if name not in watched]
        return [Caveat("new", (), new)] if new else []

    def _ended_groups(self, times: np.ndarray) -> list[Caveat]:
        """Return a caveat on groups that are in last year's figure and have no successor."""
        inputs, fitted = self.bulletin.inputs, self.bulletin.internal_fit.rows
        starts, first = fitted.starts.values(), times[0] - inputs.axis.per_year
        gone = {
            name: inputs.axis.text(end)
            for name, end in inputs.rows.ends.items()
            if first <= end < times[-1] and end + 1 not in starts
        }
        return [Caveat("ended", list(gone.values()), list(gone))] if gone else []

    def of_groups(self, table: pd.DataFrame, column: str | None) -> Iterator[Statement]:
        """Word the signals of a table by group, or by the values of one column."""
        labels, word = self.context.labels, self.context.plural(column)
        _, *groups = dict.fromkeys(table.index.get_level_values("group"))
        table = self.distinct(table.loc[groups])
        names, signals = window_words(self.bulletin.inputs.axis), table[table["signal"] != ""]
        allowing = f"Allowing for there being {len(groups)} {word}"
        if signals.empty:
            yield Statement(
                f"{allowing}, each differs from what was expected by no more than chance."
            )
        for signal, signalling in signals.groupby("signal"):
            signalling = signalling.iloc[
                np.argsort(-(signalling["p_higher"] - 0.5).abs().to_numpy(), kind="stable")
            ]
            signalling = signalling[~signalling.index.get_level_values("group").duplicated()]
            places = [
                f"{labels.place(group)} ({'about ' * bool(row['estimated'])}"
                f"{self.figure(row['observed'])} in {names[window]}, where "
                f"{self.figure(row['median'])} were expected)"
                for (group, window), row in signalling.iterrows()
            ]
            verb = "is" if len(places) == 1 else "are"
            yield Statement(
                f"{allowing}, {in_words(places, _MOST_NAMED)} {verb} {signal}er than chance "
                "explains."
            )

    def of_year(self) -> Iterator[Statement]:
        bulletin = self.bulletin
        labels = self.context.labels
        total, before = self.bulletin.year_total
        name, year, last = bulletin.inputs.rows.name, self.year, float(np.median(before))
        if not np.ptp(total):  # the year is over, and its window has said all
            return
        more, moves = [], bulletin.revisions()
        at_first, lately = (float(format(moves["median"].iloc[k], ".3g")) for k in (0, -2))
        forecast = amount(total, name, labels, last, at_first, lately)
        text = f"The total for {year} is forecast at {forecast}"
        if not np.isnan(last):
            text += (
                f", against {'about ' * bool(np.ptp(before))}{self.figure(last)} the year before"
            )
            more.append(
                f"The probability that it ends higher is {chance((total > before).mean())}."
            )
        earlier = [f"{self.figure(at_first)} when the year began"]
        if len(moves) > 2:
            step = "month" if bulletin.inputs.axis.per_year >= 12 else bulletin.inputs.axis.unit
            earlier.insert(0, f"{self.figure(lately)} a {step} ago")
        more.append(f"That forecast was about {in_words(earlier)}.")
        groups = [*self._new_groups(), *self._ended_groups(bulletin.inputs.year)]
        yield Statement(f"{text}.", groups, " ".join(more))

    def of_target(self) -> Iterator[Statement]:
        if not (milestone := self.bulletin.milestone):
            return
        labels, p = self.context.labels, self.bulletin.on_path
        limit, final = (
            self.figure(whole_target(x, self.bulletin.year_total[0])) for x in milestone[:2]
        )
        subject = (
            f"{self.year} in {labels.place(milestone.group)}" if milestone.group else self.year
        )
        goal = f"meet its target of {limit}"
        if milestone.by != self.year:
            goal = (
                f"be on a steady path from {milestone.start} to {final} in {milestone.by}, which "
                f"means {limit} or under"
            )
        comma = "," * (milestone.by != self.year)
        sentence = f"The probability that {subject} will {goal}{comma} is {chance(p)}."
        if not np.ptp(total := self.bulletin.year_total[0]):
            ending = "" if milestone.group else f": its total was {self.figure(total[0])}"
            goal = goal.replace("be on", "end on", 1)
            sentence = f"{subject} {'did' if p else 'did not'} {goal}{ending}."
        yield Statement(sentence, [] if milestone.group else self._new_groups())


def _tables(bulletin: Bulletin, total: str, words: _Words) -> Iterator[Table]:
    context, axis, labels = words.context, bulletin.inputs.axis, words.context.labels
    names = {
        key: capitalised(text.removeprefix("the ")) for key, text in window_words(axis).items()
    }
    table = bulletin.table()
    shown = table.rename(index=names, level="window")
    shown = shown.assign(
        signal=shown["signal"].replace({"": "none"}).where(shown["observed"].notna(), "")
    )
    if are_counts(bulletin.inputs.rows.outcome):
        shown = shown.round(dict.fromkeys(("observed", "median", "lower", "upper"), 0))
    rows, which, is_panel = None, "", "group" in table.index.names
    if is_panel:
        groups = table.index.get_level_values("group")
        rows = np.flatnonzero(
            (groups == total) | (table["signal"] != "") | (groups == labels.focus)
        )
        which = f"the total's, and those of any {context.groups_word} that signal"
    hidden = () if table["estimated"].any() else ("estimated",)
    yield context.table(
        "monitor",
        table,
        f"{labels.title(bulletin.inputs.rows.name)} up to {words.period(bulletin.inputs.at)}",
        f"What was expected of each span comes from the data before it. {INTERVALS}",
        {
            "window": "Span",
            "median": "Expected",
            "last_year": "A year before",
            "p_higher": "Chance of so many or more",
            "estimated": "Part estimated",
        },
        shown_as=shown,
        rows=rows,
        which=which,
        hidden=hidden,
        essential=("observed", "median", "last_year", "signal", "estimated"),
        against={"median": shown["observed"].to_numpy()},
    )
    yield context.table(
        "year_end",
        bulletin.revisions(),
        f"The forecast of the total for {words.year}, as it has moved",
        f"Each is from the figures up to that period, as they stand now. {INTERVALS}",
        {
            "time": "Data up to",
            "median": "Forecast",
            "p_above_last_year": "Chance of more than last year",
            "p_on_path": "Chance of being on the target's path",
        },
    )
    if is_panel:
        ends = bulletin.year_end.table().set_index("group")[["median", "lower", "upper"]]
        history = bulletin.year_end.history
        ends["last_year"] = history[-1].to_series() if len(history) else np.nan
        title = f"The total for {words.year} in each of the {context.groups_word}"
        yield context.table("year_end_by_group", ends, title, INTERVALS, {"median": "Forecast"})
