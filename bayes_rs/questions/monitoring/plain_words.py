"""The plain table, which an annual report and a bulletin open with, and its sentences."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from bayes_rs.presentation.cells import figure
from bayes_rs.presentation.context import Context
from bayes_rs.presentation.document import Table
from bayes_rs.presentation.section import Caveat, Priority, Section, Statement, period_caveats
from bayes_rs.questions.monitoring.inputs import periods_of_year
from bayes_rs.questions.monitoring.year_on_year import (
    Span,
    lacking_groups,
    last_usual_period,
    year_on_year,
    year_to_date,
)
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import capitalised, in_words

METHOD = (
    "Each count was set against that of a year before by a binomial test, which allowed for the "
    "scatter of its earlier periods, and for the number of groups (Holm 1979)."
)
_VERDICTS = {"rise": "yes, a rise", "fall": "yes, a fall", "chance": "no"}
_NO_VERDICT = {"merger": "perhaps a merger", "ended": "it has ended"}
_MOST_NAMED = 5


def latest_year_sections(context: Context) -> Iterator[Section]:
    """Yield a section on the latest year beside the one before, for a panel or a chapter."""
    rows, is_chapter = context.rows, context.is_chapter
    is_wanted = context.fit.model.is_series and (rows.groups or is_chapter)
    if not (is_wanted and rows.kind.of == "amount" and rows.kind.has_a_total):
        return
    span = year_to_date(rows, last_usual_period(rows))
    if rows.unrecorded or len(lacking_groups(rows, span)) == max(len(rows.groups), 1):
        return
    table, annex = plain_tables(context, rows, {"": span})
    comes_first = is_chapter or bool(rows.group_parts and not rows.naming_column)
    yield Section(
        "the latest figures",
        Priority.PLAIN_FIGURES if is_chapter else Priority.LATEST_FIGURES,
        list(_statements(table.data, span, context)) if comes_first else [],
        tables=[] if comes_first else [table],
        methods=[METHOD] * rows.kind.is_count,
        annex=annex,
        title=f"the figures for {span_words(context, rows, span.times)}",
        plain_table=table if comes_first else None,
    )


def span_words(context: Context, rows: Rows, times: np.ndarray) -> str:
    """Return such as "2022", "June 2024" or "2024 to June"."""
    axis, year = rows.calendar, periods_of_year(rows.calendar, times[0])
    last = context.labels.period(axis, times[-1])
    if len(times) == 1:
        return f"the week of {last}" if axis.unit == "week" else last
    if len(times) == len(year):
        return axis.yearly.text(axis.year_shares(times[-1:])[0][0])
    first = context.labels.period(axis, times[0])
    return f"{first.removesuffix(last[-5:])} to {last}"


def plain_tables(
    context: Context, rows: Rows, spans: Mapping[str, Span]
) -> tuple[Table, list[Table]]:
    """Return the table by each column of groups, and for the annex any of their combinations.

    Each span has four columns, whose names begin with its key.
    """
    labels, columns, headings = context.labels, list(rows.group_parts), dict[str, str]()
    for key, span in spans.items():
        now, before = (capitalised(span_words(context, rows, times)) for times in span)
        headings |= {f"{key}observed": now, f"{key}last_year": before}
        headings |= {f"{key}percent": "Change, %", f"{key}change": "More than chance?"}
    caption = "These are the figures as they were counted."
    if rows.shares is not None and len(rows.shares):
        caption = "Provisional counts are scaled up to their expected final ones."
    lacks_some = any(lacking_groups(rows, span) for span in spans.values())
    if rows.kind.is_count:
        caption += " A change is more than chance if counts that scatter as these do would seldom"
        caption += " give it, among so many groups." if rows.groups else " give it."
    for span in spans.values():
        if lacking := lacking_groups(rows, span):
            caption += (
                f" Both {' and '.join(span_words(context, rows, times) for times in span)} leave "
                f"out {in_words(map(labels.place, lacking), 6)}, for lack of figures."
            )

    def compared(by: str | None) -> pd.DataFrame:
        each = [year_on_year(rows, span, by).add_prefix(key) for key, span in spans.items()]
        table = pd.concat(each, axis=1)
        ranked = table.iloc[1:].sort_values(each[-1].columns[0], ascending=False, kind="stable")
        starts = ranked.index.str.extract(r"^\W?(\d+)", expand=False).astype(float)
        if starts.notna().mean() > 0.5:  # as bands of age are
            ranked = ranked.iloc[np.argsort(starts.to_numpy(), kind="stable")]
        return pd.concat([table.iloc[:1], ranked])

    def laid_out(name: str, table: pd.DataFrame, title: str) -> Table:
        shown = table.replace({f"{key}change": _VERDICTS | _NO_VERDICT for key in spans})
        if lacks_some:
            shown = shown.rename(
                index={table.index.get_level_values("group")[0]: "Those with figures"},
                level="group" if table.index.nlevels > 1 else None,
            )
        if is_by_columns := "by" in table.index.names:
            shown = shown.rename(index=lambda by: by and labels.title(by), level="by")
        more = {"group": "Group"} if is_by_columns or not rows.groups else {}
        return context.table(name, table, title, caption, headings | more, shown_as=shown)

    title = f"{labels.title(rows.name)} against a year before"
    if not columns:
        return laid_out("latest_figures", compared(None), title), []
    by_column = {column: compared(column) for column in columns}
    parts = {"": by_column[columns[0]].iloc[:1]} | {by: x.iloc[1:] for by, x in by_column.items()}
    table = laid_out("latest_figures", pd.concat(parts, names=["by"]), title)
    if rows.naming_column:
        return table, []
    title += f", by {in_words(map(labels.name, columns))} together"
    return table, [laid_out("latest_figures_by_group", compared(None), title)]


def _statements(table: pd.DataFrame, span: Span, context: Context) -> Iterator[Statement]:
    labels, rows, total = context.labels, context.rows, table.iloc[0]
    now, before = (figure(total[key], rows.name, labels) for key in ("observed", "last_year"))
    when, then = (span_words(context, rows, times) for times in span)
    verdict, name = total.get("change", ""), labels.name(rows.name)
    now = f"about {now}" if verdict == "provisional" else now
    there_were = f"there were {now} {name}" if labels.is_plural(rows.name) else ""
    sentence = (
        f"In {when} {there_were or f'the figure for {name} was {now}'}, against {before} in {then}."
    )
    more = ""
    if total["observed"] != total["last_year"] and not np.isnan(percent := total["percent"]):
        size = f"{abs(percent):.0f}%" if abs(percent) >= 0.5 else "under 1%"
        change = f"{'rise' if percent > 0 else 'fall'} of {size}"
        more = f"That is a {change}."
        if verdict in _VERDICTS:
            more = f"That {change} is {'no ' * (verdict == 'chance')}more than chance."
    periods = [rows.calendar.text(times[-1]) for times in span[::-1]]
    caveats = [x for x in period_caveats(context, None, periods) if x.kind in ("break", "pandemic")]
    caveats += [Caveat("provisional", periods[1:])] * (verdict == "provisional")
    if lacking := lacking_groups(rows, span):
        caveats.append(Caveat("left_out", (), lacking))
    yield Statement(sentence, caveats, more)
    if rows.groups and verdict in _VERDICTS:
        yield Statement(f"From {then} to {when}, {_beyond_chance(table.iloc[1:], context)}.")


def _beyond_chance(table: pd.DataFrame, context: Context) -> str:
    """Return a clause on the groups whose change is more than chance."""
    labels, name, clauses = context.labels, context.rows.name, []
    table = table.iloc[np.argsort(-(table["observed"] - table["last_year"]).abs().to_numpy())]
    for direction in ("rise", "fall"):
        places = []
        for key, row in table[table["change"] == direction].iterrows():
            *by, group = np.atleast_1d(key)
            is_unclear = by and (table.index.get_level_values("group") == group).sum() > 1
            place = (
                f"{labels.name(by[0])} {labels.group(group)}" if is_unclear else labels.place(group)
            )
            before, now = (figure(row[x], name, labels) for x in ("last_year", "observed"))
            places.append(f"{place} ({before} to {now})")
        clauses += (
            [f"a {direction} of more than chance for {in_words(places, _MOST_NAMED)}"]
            if places
            else []
        )
    return (
        f"there was {'; and '.join(clauses)}" if clauses else "no group changed by more than chance"
    )
