"""From records of crashes or casualties to counts, for `count_crashes` and `place_crashes`."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError, listing
from bayes_rs.tables.axis import CALENDAR
from bayes_rs.tables.columns import Locator, as_names, find_column, row_locator
from bayes_rs.tables.endings import CHANCE
from bayes_rs.tables.names import folded, slug
from bayes_rs.tables.periods import parse_period
from bayes_rs.tables.provenance import DATES, Question
from bayes_rs.tables.spacing import read_times

# Signs that crash records do not cover all the time or all the roads that they are counted in.


def part_periods(dates: pd.Series, period: str, first: int, last: int) -> dict[str, str]:
    """Return a note for each end period that the records fall too far short of for chance."""
    for step in (CALENDAR["day"], CALENDAR["month"]):
        with contextlib.suppress(InputError):  # the dates may not give the day
            times = read_times(dates, str, step, series=False).counts
            break
    else:
        return {}
    axis, distinct, found = CALENDAR[period], np.unique(times), {}
    if step.unit == "day" and (pd.DatetimeIndex(step.labels(distinct)).day == 1).all():
        months = pd.Series(step.labels(times))
        step = CALENDAR["month"]
        times = read_times(months, str, step, series=False).counts
        distinct = np.unique(times)
    # The longest that is usually empty: as a weekend is, or the winter of most years.
    lulls, years = np.sort(np.diff(distinct, prepend=distinct[0])), np.ptp(times) / step.per_year
    usual = max(np.quantile(lulls, 0.99), lulls[-int(years // 2) - 1 :][0] * (years > 2)) - 1
    rate = len(times) / (np.ptp(times) + 1)
    ends = ((first, distinct[0], 1, "begin"), (last, distinct[-1], -1, "stop"))
    for time, edge, inwards, verb in ends:
        text = axis.text(time)
        opens, closes = step.locate(text), step.locate(axis.text(time + 1)) - 1
        empty, length = edge - opens if inwards > 0 else closes - edge, closes - opens + 1
        if max(usual, CHANCE / rate, 0.02 * length) < empty < length:
            share = 1 - empty / length
            found[text] = (
                f"The records {verb} at {step.text(edge)}, so they cover only {share:.0%} of "
                f"{text}. A model leaves it out, unless `complete` gives that share."
            )
    return found


def empty_years(counts: pd.DataFrame) -> Iterator[str]:
    """Each row's name, with the years (its columns) in which it has none, beyond chance."""
    totals, some = counts.sum().to_numpy(), (counts > 0).to_numpy()
    expected = np.outer(counts.sum(axis=1) / np.maximum(some @ totals, 1), totals)
    odd = (counts == 0).to_numpy() & (expected > CHANCE + np.log(counts.size))
    for row in np.flatnonzero(odd.any(axis=1)):
        yield f"{counts.index[row]} in {listing(counts.columns[odd[row]])}"


def with_unfiltered_ends(table: pd.DataFrame, dates: pd.Series) -> pd.Series:
    """Return the dates, and the file's first and last where a filter left those rows out.

    A file of casualties that is filtered to deaths still covers a month in which nobody died.
    """
    spans = table.attrs.get(DATES, {}).get(dates.name, {}).get("spans")
    if not spans or dates.dtype.kind != "M" or dates.isna().all():
        return dates
    rate = len(dates) / ((dates.max() - dates.min()).days + 1)
    ends = []
    for end, in_file, when_read in zip((dates.min(), dates.max()), *spans, strict=True):
        # Not if the table was cut since, or if so long without a crash shows a filter on the time.
        is_as_read = end.normalize() == pd.Timestamp(when_read)
        if is_as_read and abs((pd.Timestamp(in_file) - end).days) * rate < 2 * CHANCE:
            ends.append(pd.Timestamp(in_file))
    return pd.concat(
        [dates, pd.Series(ends, dtype=dates.dtype, name=dates.name)], ignore_index=True
    )


# From records of crashes or casualties to counts, for `count_crashes` and `place_crashes`.

type Severity = Mapping[str, Any] | Sequence[Any]
"""The codes that each count holds; or a pair of the codes' column and those."""

_NAMED_AN_ID = re.compile(
    r"(crash|accident|collision|case|incident|report).*(id|no|num\w*|ref\w*|index|key)$"
)
# Whether a column names the crashes is judged on so many rows.
_ROWS_JUDGED = 20_000


@dataclass(frozen=True, eq=False)
class Records:
    """A table's rows, each of which is a crash or belongs to one."""

    crash: np.ndarray | None
    """The number of each row's crash, where a crash may have several rows."""
    severities: dict[str, np.ndarray]
    """Whether each row has one of each count's codes."""

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        when_and_where: Sequence[pd.Series],
        id: str | None,
        severity: Severity | None,
        accept: Collection[str],
        notes: list[str],
    ) -> Records:
        """`when_and_where` are the columns in which the rows of one crash must agree."""
        keys = pd.DataFrame({i: column.to_numpy() for i, column in enumerate(when_and_where)})
        occasion = keys.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
        severities = _severities(table, severity, notes)
        if id is None:
            if "casualty_rows" not in accept:
                _refuse_casualty_rows(table, occasion, [column.name for column in when_and_where])
            return cls(None, severities)
        ids = pd.factorize(as_names(find_column(table, id)))[0]
        if (ids < 0).any():
            where = row_locator(table)(ids < 0)
            raise InputError(f"Column {id!r} is empty in {where}. Every row needs its crash.")
        # Many files number their crashes afresh each year, so an id holds only for one occasion.
        return cls(pd.factorize(ids * (occasion.max() + 1) + occasion)[0], severities)

    def once(self, cell: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Return which of the chosen rows are the first of their crash in their cell."""
        if self.crash is None:
            return chosen
        first = chosen.copy()
        first[chosen] = ~pd.DataFrame({0: self.crash[chosen], 1: cell[chosen]}).duplicated()
        return first

    def counts(self, cell: np.ndarray, size: int) -> dict[str, np.ndarray]:
        """Return the crashes in each cell, of all kinds and of each severity. -1 is in no cell."""
        inside = cell >= 0
        counts = {"crashes": np.bincount(cell[self.once(cell, inside)], minlength=size)}
        if self.crash is not None:
            counts["records"] = np.bincount(cell[inside], minlength=size)
        if taken := set(self.severities) & set(counts):
            raise InputError(f"A severity cannot be named {listing(taken)}. Give it another name.")
        for name, has_code in self.severities.items():
            counts[name] = np.bincount(cell[self.once(cell, inside & has_code)], minlength=size)
        return counts

    def total(
        self, name: str, values: np.ndarray, cell: np.ndarray, size: int, notes: list[str]
    ) -> np.ndarray:
        """Return a column's sum in each cell. A crash's total on each row counts once."""
        rows = cell >= 0
        if self.crash is not None:
            crashes = pd.Series(values[rows]).groupby(self.crash[rows]).agg(["min", "max", "size"])
            several = crashes[(crashes["size"] > 1) & (crashes["max"] > 0)]
            is_repeated = (several["min"] == several["max"]).all() and not (values[rows] == 1).all()
            if is_repeated and ((several["max"] > 1).any() or len(several) >= 5):
                notes.append(
                    f"{name!r} is the same in all the rows of a crash, so it is added once a crash."
                )
                rows = self.once(cell, rows)
        return np.bincount(cell[rows], values[rows], size)


def plain_code(code: object) -> str:
    """So that 5, "005" and " 5" are one code, and so are "k" and "K"."""
    text = str(int(code)) if isinstance(code, float) and code.is_integer() else str(code)
    return re.sub(r"^0+(?=\d)", "", folded(text.strip()))


def _severities(table: pd.DataFrame, given: Any, notes: list[str]) -> dict[str, np.ndarray]:
    if given is None:
        return {}
    parts = ("severity", given) if isinstance(given, Mapping) else given
    if len(parts) != 2 or not isinstance(parts[0], str) or not isinstance(parts[1], Mapping):
        raise InputError(
            '`severity` gives the codes of each count, as {"fatal": ["K"], "serious": ["K", "A"]}. '
            'If their column is not called severity, give a pair: ("kabco", {...}).'
        )
    number, codes = pd.factorize(as_names(find_column(table, parts[0])))
    severities = {}
    for name, wanted in parts[1].items():
        wanted = sorted(wanted) if isinstance(wanted, set) else np.atleast_1d(wanted).tolist()
        chosen = np.isin(list(map(plain_code, codes)), list(map(plain_code, wanted)))
        if not chosen.any():
            present = listing(map(repr, sorted(codes)))
            notes.append(f"No crash has a code of {name!r}. The codes are {present}.")
        severities[name] = np.append(chosen, False)[number]
    if empty := int((number < 0).sum()):
        notes.append(f"{empty:,} crashes have no {parts[0]}, and are counted only in `crashes`.")
    return severities


def _refuse_casualty_rows(table: pd.DataFrame, occasion: np.ndarray, keys: Sequence[Any]) -> None:
    """Refuse a table with a column that looks like the crashes' ids, and that repeats."""
    sample, occasion = table.iloc[:_ROWS_JUDGED], occasion[:_ROWS_JUDGED]
    for name, column in sample.items():
        if name in keys or column.dtype.kind in "Mmb" or column.count() < 0.9 * len(sample):
            continue
        ids = pd.factorize(column.astype(str))[0]
        crashes = len(pd.unique(ids * (occasion.max() + 1) + occasion))
        repeats, distinct = len(ids) - crashes, ids.max() + 1
        if _NAMED_AN_ID.search(slug(name)):
            is_an_id = repeats > 0 and distinct >= 0.1 * crashes
        else:  # it tells crashes apart better than their dates do, and is not a finer date itself
            is_whole = column.dtype.kind != "f" and not parse_period(column.dropna().iloc[0], True)
            is_an_id = (
                repeats >= max(0.03 * len(ids), 3) and distinct >= 0.95 * crashes and is_whole
            )
            is_an_id = is_an_id and distinct > occasion.max() >= 10 and distinct > 0.2 * len(ids)
        if is_an_id:
            repeated = pd.DataFrame({0: ids, 1: occasion}).duplicated(keep=False).to_numpy()
            Question(
                "casualty_rows",
                f"{name!r} repeats in {row_locator(sample)(repeated)}, so a row seems to be a "
                "casualty or a vehicle, and not a crash. To count each crash once, give "
                f"id={name!r}.",
            ).refuse_unless(())


def refuse_stray_dates(
    years: np.ndarray, locate: Locator, accept: Collection[str], of_records: bool = False
) -> None:
    """Refuse a few dates that lie far from all the others, as 2091 typed for 2019 does."""
    few, known = max(2, len(years) // 200), np.sort(years[~np.isnan(years)])
    if len(known) < 8:
        return
    span, steps = known[-few - 1] - known[few], np.diff(known)
    # A long series may well begin with a lone early year, so the gap must be long beside it too.
    longest = max(15, 0.5 * span)
    if of_records and span:  # a time in which 30 were to be expected, and that has no like
        longest = min(longest, max(30 * span / len(known), 2.5 * steps[few:-few].max()))
    gaps = np.flatnonzero(steps > longest)
    first = max((known[i + 1] for i in gaps if i < few), default=-np.inf)
    last = min((known[i] for i in gaps if i >= len(known) - few - 1), default=np.inf)
    if (stray := (years < first) | (years > last)).any():
        dates = listing(dict.fromkeys(np.floor(years[stray] + 1e-3).astype(int)))
        Question(
            "stray_date",
            f"A date in {dates} lies far from all the others, in {locate(stray)}. Correct it, "
            "or remove those rows.",
        ).refuse_unless(accept)
