"""What one analysis adds to a report: its findings, and the caveats that go with them."""

import enum
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.core.findings import Check, Topic
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.results import Source
from bayes_rs.presentation.context import Context
from bayes_rs.presentation.document import Picture, Table
from bayes_rs.tables.rows import spanned
from bayes_rs.wording import in_words

# Of a total, the groups that a caveat is about must be this share.
_SHARE = 0.05
# Below this count, a change is mostly chance.
FEW = 20


class Caveat(NamedTuple):
    """A fact that changes the meaning of a finding, and so must stand in its sentence."""

    kind: Literal[
        "break", "ends_early", "no_figure", "ended", "pandemic", "from_pandemic", "few",
        "not_deaths", "provisional", "late", "other_fit", "planned",
        "left_out", "new", "excluded",
    ]  # fmt: skip
    periods: Sequence[str] = ()
    groups: Sequence[str] = ()
    """One for each period, where it is about only some groups of a total."""

    def clause(self, context: Context) -> str:
        """Return the clause that follows "but" in the finding's sentence."""
        when, some = in_words(self._places(context), 4), bool(self.groups)
        match self.kind:
            case "break":
                where = f"the figures of {when}" if some else f"its figures in {when}"
                return f"that spans a break in {where}, which may be a change of definition"
            case "ends_early" if some:
                return f"that rests partly on estimates, as the data of {when} end early"
            case "ends_early":
                return f"that rests on an estimate, as its data end in {when}"
            case "no_figure" if some:
                return f"that rests partly on estimates, for lack of final figures for {when}"
            case "no_figure":
                return f"that rests on an estimate, for lack of a usable figure for {when}"
            case "pandemic":
                verb = "fall" if len(self.periods) > 1 else "falls"
                return f"{when or 'much of that time'} {verb} in the pandemic, when traffic was low"
            case "from_pandemic":
                return "the forecast goes on from the pandemic, when traffic was low"
            case "provisional":
                return f"that is an estimate, as the figures for {when} are still provisional"
            case "late":
                return f"that includes an estimate for {when}, whose figures are not all in"
            case "ended":
                return f"the earlier figure takes in {when}, which ended then"
            case "left_out":
                return f"that leaves out {when}, for lack of figures"
            case "new":
                return f"that leaves out {when}, whose figures began within the last year"
            case "excluded":
                return f"that takes in {when}, which the model excludes as unusual"
            case "planned":
                return "that is only with the planned measures"
            case "other_fit":
                return "that is by another model than the rest of this report"
            case "few":
                return "with so few, that is mostly a matter of chance"
        return "counts other than deaths do not compare between countries"

    def aside(self, context: Context) -> str:
        """Return a few words for a list of groups, or none if they would be the same for all."""
        when = in_words(dict.fromkeys(map(context.labels.period_text, self.periods)), 2)
        return {
            "break": f"across a break in {when}",
            "ends_early": f"estimated, as its data end in {when}",
            "no_figure": f"estimated for {when}",
        }.get(self.kind, "")

    def _places(self, context: Context) -> list[str]:
        periods = [context.labels.period_text(period) for period in self.periods]
        if not (self.groups and periods):
            return periods or [context.labels.place(group) for group in self.groups]
        pairs = zip(self.groups, periods, strict=True)
        return [f"{context.labels.place(group)} ({period})" for group, period in pairs]


def period_caveats(context: Context, about: str | None, periods: Sequence[str]) -> list[Caveat]:
    """Return the caveats on a figure for one past period, or on a change between two.

    `about` is a group, or one value of a column of groups; or None, for the total.
    """
    spans = [spanned(context.rows, period) for period in periods]
    breaks = _breaks(context, about, spans[0][0], spans[-1][-1]) if len(spans) > 1 else []
    return [*breaks, *_lacking(context, about, periods), *pandemic_caveats(context, periods)]


def ended_caveats(context: Context, about: str | None, since: str, at: str) -> list[Caveat]:
    """Return a caveat on a change in a total, if a group ended with no successor."""
    rows, (first, *_), (*_, last) = context.rows, *(spanned(context.rows, x) for x in (since, at))
    starts = rows.starts.values()
    gone = [
        (rows.groups.index(name), end)
        for name, end in rows.ends.items()
        if first <= end < last and end + 1 not in starts
    ]
    return list(_about(context, about, "ended", gone))


def forecast_caveats(
    context: Context, forecast: Forecast, about: str | None, baseline: Sequence[str] = ()
) -> list[Caveat]:
    """Return the caveats on a forecast, or on its change from the periods of a baseline."""
    rows, ends = context.rows, _ends(context)
    first = min((spanned(rows, period)[0] for period in baseline), default=np.inf)
    early = {code: end for code, end in ends.items() if end <= ends.max() - rows.calendar.per_year}
    caveats = [
        *_breaks(context, about, first, np.inf),
        *_about(context, about, "ends_early", list(early.items())),
    ]
    caveats += [] if caveats else _lacking(context, about, baseline)
    history, of_another = rows.with_set_aside(), is_of_another_fit(context, forecast)
    passed_over = (
        (forecast.source.excluded if forecast.source else ()) if of_another else rows.excluded
    )
    used = np.isin(history.group, context.members(about)) & ~np.isin(history.time, [*passed_over])
    passes = (forecast.source or Source.from_fit(context.inference)).pandemic_passes
    starts_there = in_pandemic(context, history.time[used].max()) and not passes
    caveats += pandemic_caveats(context, baseline) or [Caveat("from_pandemic")] * bool(starts_there)
    return (
        caveats + [Caveat("other_fit")] * of_another + [Caveat("planned")] * bool(forecast.measures)
    )


def is_of_another_fit(context: Context, forecast: Forecast) -> bool:
    """Return True if another model of the same table made this forecast."""
    return bool(forecast.source and forecast.source.model != repr(context.fit.model))


def in_pandemic(context: Context, times: np.ndarray) -> np.ndarray:
    """Return which periods fall in the pandemic. In simulated data, none does."""
    return context.rows.calendar.in_pandemic(times) & (not context.provenance.simulated)


def pandemic_caveats(context: Context, periods: Sequence[str]) -> list[Caveat]:
    touched = [
        period for period in periods if in_pandemic(context, spanned(context.rows, period)).any()
    ]
    return [Caveat("pandemic", touched)] if touched else []


def _ends(context: Context) -> pd.Series:
    """Return the last period of each group that is not known to have ended."""
    history, ended = context.rows.with_set_aside(), context.rows.ends
    ends = pd.Series(history.time).groupby(history.group).max()
    return ends[[code for code in ends.index if (history.groups or [""])[code] not in ended]]


def _breaks(context: Context, about: str | None, first: float, last: float) -> list[Caveat]:
    steps = [
        (step.group, step.time) for step in context.inference.model.marked_steps(context.inference)
    ]
    return list(
        _about(context, about, "break", [place for place in steps if first < place[1] <= last])
    )


def _lacking(context: Context, about: str | None, periods: Sequence[str]) -> list[Caveat]:
    rows, ends, early, gaps = context.rows.with_set_aside(), _ends(context), {}, []
    for times in (spanned(rows, period) for period in periods):
        counts = np.bincount(rows.group[np.isin(rows.time, times)], minlength=ends.index.max() + 1)
        for code in (code for code in ends.index if counts[code] < len(times)):
            if ends[code] < times[-1]:
                early[code] = ends[code]
            else:
                gaps.append((code, np.setdiff1d(times, rows.time[rows.group == code])[0]))
    return [
        *_about(context, about, "ends_early", list(early.items())),
        *_about(context, about, "no_figure", gaps),
    ]


def _about(
    context: Context,
    about: str | None,
    kind: Literal["break", "ends_early", "no_figure", "ended"],
    places: Sequence[tuple[int, int]],
) -> Iterator[Caveat]:
    """Yield a caveat for those of the (group, period) places that bear on the finding."""
    rows, members = context.rows, context.members(about)
    places = [(code, time) for code, time in places if code in members]
    periods = [rows.calendar.text(time) for _, time in places]
    if places and len(members) == 1:
        yield Caveat(kind, periods)
    elif places:
        sizes = abs(rows.group_means(rows.outcome))
        if sizes[list({code for code, _ in places})].sum() >= _SHARE * sizes[members].sum():
            order = np.argsort([-sizes[code] for code, _ in places], kind="stable")
            groups = [rows.groups[places[i][0]] for i in order]
            yield Caveat(kind, [periods[i] for i in order], groups)


_SENTENCE_END = re.compile(r"(?<=[a-z\d%)]{2}\.)(?<! St\.) (?=[A-Z])")
_HEADLINE_WORDS = 45


class Priority(enum.IntEnum):
    """The lowest comes first: what was asked for, then interventions, then the model's own."""

    PLAIN_FIGURES = 5
    TESTED_LAW = 10
    ASKED = 20
    TARGET = 30
    ASKED_SCREENING = 40
    LAW = 50
    RANKING = 60
    SCREENING = 70
    FORECAST = 80
    EFFECTS = 90
    UNCLEAR_SCREENING = 95
    LATEST_FIGURES = 98
    TREND = 100
    ANNEX = 110


class Statement(NamedTuple):
    """A finding. Its caveats join its first sentence, as that is what gets quoted."""

    sentence: str
    caveats: Sequence[Caveat] = ()
    more: str = ""
    """Any further sentences."""
    technical: str = ""
    """And any that a brief leaves out."""
    stays_in_brief: bool = False
    """Whether a brief must have it, though it has no room for the findings before it."""

    def worded(self, context: Context, brief: bool = False) -> str:
        sentence = self.sentence
        if clauses := "; and ".join(
            dict.fromkeys(caveat.clause(context) for caveat in self.caveats)
        ):
            sentence = f"{sentence.removesuffix('.')}, but {clauses}."
        return " ".join(filter(None, [sentence, self.more, "" if brief else self.technical]))

    def as_headline(self, context: Context, brief: bool = False) -> tuple[str, str]:
        """Return its first sentence, with the second if they are short; and then the rest."""
        first = self._replace(more="", technical="").worded(context)
        rest = _SENTENCE_END.split(self.worded(context, brief).removeprefix(first).strip())
        count = int(len(f"{first} {rest[0]}".split()) <= _HEADLINE_WORDS)
        return " ".join([first, *rest[:count]]).strip(), " ".join(rest[count:])


@dataclass(frozen=True, eq=False)
class Section:
    about: str
    """As a check names it, such as "the forecast"."""
    priority: int = Priority.ASKED
    findings: Sequence[Statement] = ()
    pictures: Sequence[Picture] = ()
    tables: Sequence[Table] = ()
    checks: Sequence[Check] = ()
    methods: Sequence[str] = ()
    """Sentences for a paper."""
    annex: Sequence[Picture | Table] = ()
    topic: Topic = Topic.SOME
    """A check that affects only a topic counts against a report only if it has that topic."""
    title: str = ""
    """Of a report that it leads, after the outcome's name. By default, what it is `about`."""
    extent: str = ""
    """What the data are if this result is reported alone, where they are not those of its fit."""
    plain_table: Table | None = None
    """The figures as they were counted, which stand before all else that follows the headline."""
