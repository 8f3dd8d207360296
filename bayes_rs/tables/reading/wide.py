"""Turn periods that name columns into rows."""

import itertools
import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.tables.months import month_number
from bayes_rs.tables.periods import financial_form, find_day_first, parse_period
from bayes_rs.tables.reading import limits
from bayes_rs.tables.reading.calendar_names import is_code_name, is_time_name
from bayes_rs.tables.reading.cells import Cells, Column
from bayes_rs.tables.reading.header import SEARCHED, is_figure, period_text
from bayes_rs.tables.reading.totals import is_total

_INSIDE = re.compile(r"(?<!\d)(?:19|20)\d\d(?:[-/]\d\d(?:-?\d\d)?|[- ]?[QMHS]\d\d?)?(?!\d)")
_FLAGS = r"^[a-z]{0,4}$"


class Dated(NamedTuple):
    """A column's name, taken apart."""

    period: str
    measure: str


def lengthen(
    cells: Cells, wide: bool | None, stacked: bool, day_first: bool | None, notes: list[str]
) -> tuple[Cells, dict[str, str]]:
    """One row a period. Also gives each new column of figures, with its column of periods."""
    dated = {} if wide is False else _dated_columns(cells, bool(wide) or stacked, notes)
    if not dated:
        if wide:
            raise InputError("no column is named by a period, so `wide` does not apply.")
        return cells, {}
    time, labels = _labels(list(dict.fromkeys(own.period for own in dated.values())), day_first)
    periods = list(dict.fromkeys(labels.values()))
    sources = {(own.measure, labels[own.period]): name for name, own in dated.items()}
    if len(sources) < len(dated):
        raise InputError(
            f"two of its columns are of one period ({listing(dated)}). Give wide=False."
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
    if marked := [name for name, own in dated.items() if not own.measure and own.period != name]:
        notes.append(f"Read as plain periods: {listing(map(repr, marked), 3)}.")
    measures = list(dict.fromkeys(own.measure for own in dated.values()))
    limits.check_shape(
        len(cells) * len(periods), len(keys) + len(measures), len(cells) * len(names) * 10
    )
    rows, which = np.divmod(np.arange(len(cells) * len(periods)), len(periods))
    long = Cells({name: cells.columns[name] for name in keys}, cells.lines).take(rows)

    def stack(columns: list[str | None]) -> Column:
        parts = [cells.columns[name].raw if name else pa.repeat("", len(cells)) for name in columns]
        chunks = [chunk for part in parts for chunk in getattr(part, "chunks", [part])]
        return Column(pa.chunked_array(chunks).take(which * len(cells) + rows))

    time, figures = long.free_name(time), {}
    long.columns[time] = Column.of(periods).take(which)
    for measure in measures:
        own, name = [sources.get((measure, p)) for p in periods], long.free_name(measure or "value")
        long.columns[name], figures[name] = stack(own), time
        if set(own) & set(flags):
            flag = long.free_name(f"{measure}_flag" if measure else "flag")
            long.columns[flag] = stack([flags.get(str(source)) for source in own])
    notes.append(
        f"The columns {next(iter(dated))} to {list(dated)[-1]} are turned into rows "
        f"of {time!r} and {listing(map(repr, figures))}."
    )
    return long, figures


def _dated_columns(cells: Cells, sure: bool, notes: list[str]) -> dict[str, Dated]:
    names = list(cells.columns)
    whole = {name: Dated(text, "") for name in names if (text := period_text(name))}
    if len(whole) >= (1 if sure else 2):
        return whole
    months = {name: Dated(name, "") for name in names if month_number(name)}
    if len({month_number(name) for name in months}) == len(months) >= (3 if sure else 12):
        return months
    inside = {}
    for name in names:
        if len(found := _INSIDE.findall(name)) == 1 and period_text(found[0]):
            words = (part.strip(" ;,:_-./") for part in re.split(rf"\(?{found[0]}\)?", name))
            inside[name] = Dated(found[0], " ".join(filter(None, words)).replace(";", " "))
    counts = Counter(own.measure for own in inside.values())
    if sure or not inside or min(counts.values()) < 2:
        return inside if sure else {}
    # Beside other figures, such as a site's length, they may be meant as separate variables.
    others = [name for name in names[1:] if name not in inside and not is_code_name(name)]
    samples = (
        cells.columns[name].take(slice(SEARCHED)).texts() for name in others if not is_total(name)
    )
    if any(map(is_time_name, names)) or any(
        np.mean([*map(is_figure, own)]) > 0.5 for own in samples
    ):
        notes.append(f"{listing(inside, 3)} stay columns. `wide` would turn their years into rows.")
        return {}
    return inside


def _labels(texts: list[str], day_first: bool | None) -> tuple[str, dict[str, str]]:
    """The name of the new column, and what it holds for each period as the header writes it."""
    if all(map(month_number, texts)):
        return "month", {text: str(month_number(text)) for text in texts}
    if financial_form(texts):
        return "year", {text: text for text in texts}
    day_first = find_day_first(texts, "The header") if day_first is None else day_first
    periods = {text: period for text in texts if (period := parse_period(text, day_first))}
    if len(periods) < len(texts) or len({period.unit for period in periods.values()}) > 1:
        raise InputError(
            f"its columns mix periods of different lengths ({listing(texts)}). Keep one kind, or "
            "give wide=False."
        )
    if periods[texts[0]].unit == "year":
        return "year", {text: str(period.start.year) for text, period in periods.items()}
    return "date", {text: str(period.start) for text, period in periods.items()}
