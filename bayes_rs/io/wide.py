"""Turn periods that name columns into rows."""

import itertools
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from bayes_rs.errors import DataWarning, listing, warn
from bayes_rs.io.cells import Cells, Column, Unclear, check_shape, is_total
from bayes_rs.io.header import SEARCHED, Levels, is_figure, period_text
from bayes_rs.tables.periods import (
    financial_form,
    find_day_first,
    is_code_name,
    is_time_name,
    month_number,
    parse_period,
)

_INSIDE = re.compile(r"(?<!\d)(?:19|20)\d\d(?:[-/]\d\d(?:-?\d\d)?|[- ]?[QMHS]\d\d?)?(?!\d)")
_QUARTER = re.compile(r"[QH][1-4]")
_FLAGS = r"^[a-z]{0,4}$"


class Dated(NamedTuple):
    """A column's name, taken apart."""

    period: str
    measure: str


def lengthen(
    cells: Cells, wide: bool | None, levels: Levels, day_first: bool | None, notes: list[str]
) -> tuple[Cells, dict[str, str]]:
    """Return a row for each period, and each new column of figures with its column of periods."""
    dated = {} if wide is False else _under_periods(levels)
    if not dated and wide is not False:
        dated = _dated_columns(cells, bool(wide), bool(levels), notes)
    if dated:
        time, labels = _labels(
            list(dict.fromkeys(parts.period for parts in dated.values())), day_first
        )
    elif wide and (dated := _under_headings(levels)):
        time = "heading"
        labels = {of_measure.period: of_measure.period for of_measure in dated.values()}
    elif wide:
        raise Unclear(
            "no column is named by a period, so `wide` does not apply.", [{"wide": False}]
        )
    else:
        return cells, {}
    periods = list(dict.fromkeys(labels.values()))
    sources = {
        (of_measure.measure, labels[of_measure.period]): name for name, of_measure in dated.items()
    }
    if len(sources) < len(dated):
        raise Unclear(
            f"two of its columns are of one period ({listing(dated)}).", [{"wide": False}]
        )

    names = list(cells.columns)
    # A workbook from Eurostat has an unnamed column of flags after each period.
    flags = {
        name: following
        for name, following in itertools.pairwise(names)
        if name in dated and re.fullmatch(r"column_\d+", following)
        if cells.columns[following].matches(_FLAGS).all()
    }
    sums = [
        name
        for name in names[names.index(next(iter(dated))) :]
        if name not in dated and is_total(name)
    ]
    if sums:
        notes.append(f"Set aside as totals: the column {listing(map(repr, sums))}.")
    keys = [name for name in names if name not in (*dated, *flags.values(), *sums)]
    if left := [name for name in keys if _INSIDE.search(name)]:
        notes.append(
            f"{listing(map(repr, left))} stays a column, and is not among the periods. If it "
            "should be, rename it as they are."
        )
        warn(notes[-1], DataWarning)
    measures = list(dict.fromkeys(of_measure.measure for of_measure in dated.values()))
    check_shape(len(cells) * len(periods), len(keys) + len(measures), len(cells) * len(names) * 10)
    rows, which = np.divmod(np.arange(len(cells) * len(periods)), len(periods))
    long = Cells({name: cells.columns[name] for name in keys}, cells.lines).take(rows)

    def stack(columns: list[str | None]) -> Column:
        empty = Column.from_texts([""] * len(cells))
        parts = (cells.columns[name] if name else empty for name in columns)
        return Column.joined(parts).take(which * len(cells) + rows)

    time, figures = long.free_name(time), {}
    long.columns[time] = Column.from_texts(periods).take(which)
    for measure in measures:
        of_measure = [sources.get((measure, p)) for p in periods]
        name = long.free_name(measure or "value")
        long.columns[name], figures[name] = stack(of_measure), time
        if set(of_measure) & set(flags):
            flag = long.free_name(f"{measure}_flag" if measure else "flag")
            long.columns[flag] = stack([flags.get(str(source)) for source in of_measure])
    notes.append(
        f"The columns {next(iter(dated))} to {list(dated)[-1]} are turned into rows "
        f"of {time!r} and {listing(map(repr, figures))}."
    )
    return long, figures


def _under_periods(levels: Levels) -> dict[str, Dated]:
    """Return the columns whose stacked names hold a period, such as a year over a month."""
    by_name = {}
    for name, words in levels.items():
        times = [
            word
            for word in words
            if period_text(word) or month_number(word) or _QUARTER.fullmatch(word)
        ]
        whole = " ".join(period_text(word) or word for word in times)
        if period := period_text(whole) or (whole if month_number(whole) else None):
            by_name[name] = Dated(period, " ".join(word for word in words if word not in times))
    finest = [
        name
        for name, dated in by_name.items()
        if not dated.period.isdecimal() or len(dated.period) > 4
    ]
    if finest and all(
        is_total(dated.measure) for name, dated in by_name.items() if name not in finest
    ):
        by_name = {name: by_name[name] for name in finest}  # less each year's total
    return by_name if len({dated.period for dated in by_name.values()}) > 1 else {}


def _under_headings(levels: Levels) -> dict[str, Dated]:
    """Return the columns under a heading, where another heading has the same measure."""
    by_name = {
        name: Dated(words[0], " ".join(words[1:])) for name, words in levels.items() if words[1:]
    }
    counts = Counter(dated.measure for dated in by_name.values())
    headings = {dated.period for dated in by_name.values() if counts[dated.measure] > 1}
    return {name: dated for name, dated in by_name.items() if dated.period in headings}


def _dated_columns(cells: Cells, asked: bool, stacked: bool, notes: list[str]) -> dict[str, Dated]:
    """Return the columns that are named by periods. `stacked` names took several rows."""
    names, sure = list(cells.columns), asked or stacked
    whole = {name: Dated(text, "") for name in names if (text := period_text(name))}
    if len(whole) >= (1 if sure else 2):
        return whole
    months = {name: Dated(name, "") for name in names if month_number(name)}
    if len({month_number(name) for name in months}) == len(months) >= (3 if sure else 12):
        return months
    inside = {}
    for name in names:
        if len(periods := _INSIDE.findall(name)) == 1 and period_text(periods[0]):
            words = (part.strip(" ;,:_-./") for part in re.split(rf"\(?{periods[0]}\)?", name))
            inside[name] = Dated(periods[0], " ".join(filter(None, words)).replace(";", " "))
    counts = Counter(dated.measure for dated in inside.values())
    if asked or not inside or (not stacked and min(counts.values()) < 2):
        return inside if asked else {}
    # Beside other figures, such as a site's length, they may be meant as separate variables.
    others = [name for name in names[1:] if name not in inside and not is_code_name(name)]
    samples = (
        cells.columns[name].take(slice(SEARCHED)).texts() for name in others if not is_total(name)
    )
    if any(map(is_time_name, names)) or any(
        np.mean([*map(is_figure, sample)]) > 0.5 for sample in samples
    ):
        notes.append(f"{listing(inside, 3)} stay columns. `wide` would turn their years into rows.")
        return {}
    return inside


def _labels(texts: list[str], day_first: bool | None) -> tuple[str, dict[str, str]]:
    """Return the new column's name, and its value for each period that the header writes."""
    if all(map(month_number, texts)):
        return "month", {text: str(month_number(text)) for text in texts}
    if financial_form(texts):
        return "year", {text: text for text in texts}
    day_first = find_day_first(texts, "The header") if day_first is None else day_first
    periods = {text: period for text in texts if (period := parse_period(text, day_first))}
    if len(periods) < len(texts) or len({period.unit for period in periods.values()}) > 1:
        problem = f"its columns mix periods of different lengths ({listing(texts)})."
        raise Unclear(problem, [{"wide": False}], "To have a row for each period, keep one kind.")
    if periods[texts[0]].unit == "year":
        return "year", {text: str(period.start.year) for text, period in periods.items()}
    return "date", {text: str(period.start) for text, period in periods.items()}
