"""Give each column of text its type, or say which cells stand in the way."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.tables.columns import merged_codes
from bayes_rs.tables.periods import financial_form
from bayes_rs.tables.reading.dates import as_dates, is_calendar_part
from bayes_rs.tables.reading.numbers import BLANK, EXACT, MISSING, Numbers


@dataclass(frozen=True)
class Conventions:
    """What the user said, and what the file's kind suggests."""

    decimal: str | None
    day_first: bool | None
    date_format: str | None
    missing: frozenset[str]
    text: frozenset[str]
    comma_delimited: bool


def typed(
    cells: pd.DataFrame,
    chosen: np.ndarray,
    values: str | None,
    rules: Conventions,
    notes: list[str],
) -> pd.DataFrame:
    """The chosen rows. All rows help to tell a column's type, but only chosen ones can be wrong.

    `values` names a column that must be numbers.
    """
    years = [name for name in cells if financial_form(cells[name].unique()) and name != values]
    numbers = {
        name: Numbers.of(cells[name], rules.missing)
        for name in cells
        if name not in (*rules.text, *years)
    }
    numbers = {
        name: found
        for name, found in numbers.items()
        if name == values or _is_numeric(name, found, notes)
    }
    dates = {}
    for name in (name for name in cells if name not in rules.text and name != values):
        given = cells[name].mask(cells[name].str.lower().isin(MISSING | rules.missing))[chosen]
        found = as_dates(given, rules.day_first, rules.date_format, notes)
        if found is not None:
            _refuse(cells[chosen], name, (found.isna() & given.notna()).to_numpy(), "dates", values)
            dates[name] = found.to_numpy()
    numbers = {name: found for name, found in numbers.items() if name not in dates}
    elsewhere = {mark for found in numbers.values() for mark in found.evidence()}
    columns: dict[str, object] = {}
    for name in cells:
        if name in dates:
            columns[name] = dates[name]
        elif name in numbers:
            mark = rules.decimal or _decimal_mark(name, numbers[name], elsewhere, chosen, rules)
            figures, missing = numbers[name].values[mark], numbers[name].missing
            _refuse(cells, name, np.isnan(figures) & ~missing & chosen, "numbers", values)
            whole = ((figures[chosen] % 1 == 0) & (abs(figures[chosen]) < 2**53)).all()
            columns[name] = figures[chosen].astype(np.int64 if whole else float)
            if (flags := numbers[name].flags[chosen]).notna().any():
                label = "flag" if name == values else f"{name}_flag"
                columns[f"{label}_" if label in cells else label] = flags.array
            notes += _number_notes(cells[name][chosen], numbers[name], chosen, mark)
            if name != values and (pair := _codes_merged(cells[name][chosen], figures[chosen])):
                notes.append(
                    f"{name!r} is read as numbers, so {pair[0]!r} and {pair[1]!r} are one value. "
                    f"If they are codes, give text=[{name!r}]."
                )
                warn(notes[-1], DataWarning)
        else:
            columns[name] = _names(cells[name][chosen], rules.missing, name in rules.text)
    return pd.DataFrame(columns)


def _codes_merged(cells: pd.Series, figures: np.ndarray) -> list[str]:
    dotted = cells.str.fullmatch(r"\d+\.\d*[1-9]\d*").to_numpy(bool)
    return merged_codes(cells[dotted], figures[dotted])


def _is_numeric(name: str, numbers: Numbers, notes: list[str]) -> bool:
    present = ~numbers.missing
    if not present.any():
        return not (numbers.text == "NA").all()
    if numbers.readable[present].mean() < 0.5:
        return False
    odd = numbers.text[present & ~numbers.readable]
    codes = numbers.text.str.fullmatch(r"0\d+|\d{16,}").any() and not is_calendar_part(name)
    if codes or (len(odd) and odd.str.fullmatch(r"[A-Za-z]{0,3}-?\d+[A-Za-z+]?").all()):
        example = (
            odd.iloc[0]
            if len(odd)
            else numbers.text[numbers.text.str.fullmatch(r"0\d+|\d{16,}")].iloc[0]
        )
        notes.append(f"{name!r} is kept as text, for its codes such as {example!r}.")
        return False
    return True


def _decimal_mark(
    name: str, numbers: Numbers, elsewhere: set[str], chosen: np.ndarray, rules: Conventions
) -> str:
    own, doubtful = numbers.evidence(), numbers.doubtful & chosen
    if len(own) == 1:
        return own.pop()
    if own:  # the rarer mark's cells are then named as unreadable
        return max(".,", key=lambda mark: np.isfinite(numbers.values[mark]).sum())
    if not doubtful.any():
        return "."
    example = numbers.text[doubtful].iloc[0]
    hints = elsewhere or ({"."} if rules.comma_delimited and "." in example else set())
    hints = hints | set(filter(None, [numbers.by_continuity()]))
    if len(hints) != 1:
        raise InputError(
            f"in {name!r}, {example!r} could be a decimal or have a thousands separator, and the "
            "other cells do not settle it. Give decimal='.' or decimal=','."
        )
    return next(iter(hints))


def _refuse(
    cells: pd.DataFrame, name: str, wrong: np.ndarray, kind: str, values: str | None
) -> None:
    if not wrong.any():
        return
    period = cells.columns[list(cells).index(name) - 1] if name == values else None
    places = [
        f"{row[name]!r} (row {number}{f', {row[period]}' if period else ''})"
        for number, row in cells[wrong][:5].iterrows()
    ]
    more = f" and {wrong.sum() - 5} more" if wrong.sum() > 5 else ""
    clock = cells[name][wrong].str.contains(r"\d:\d\d").any() and kind == "numbers"
    remedy = (
        "A spreadsheet has turned flagged values into times of day: download the file again."
        if clock
        else "Correct them, name them in `missing`, or keep the column as it is with `text`."
    )
    raise InputError(
        f"{name!r} holds {kind}, but not in these cells: {', '.join(places)}{more}. {remedy}"
    )


def _number_notes(cells: pd.Series, numbers: Numbers, chosen: np.ndarray, mark: str) -> list[str]:
    notes = []
    if cells.str.contains(",", regex=False).any() or numbers.doubtful[chosen].any() & (mark == ","):
        notes.append(f"{cells.name!r} is read with {mark!r} as its decimal mark.")
    if marks := [text for text in cells[numbers.missing[chosen]].unique() if text]:
        notes.append(f"In {cells.name!r}, read as missing: {listing(map(repr, marks))}.")
    if cells.str.endswith("%").any():
        notes.append(f"{cells.name!r} is in per cent: 12% is read as 12.")
    return notes


def _names(cells: pd.Series, missing: frozenset[str], verbatim: bool) -> object:
    lowered = cells.str.lower()
    if not verbatim and lowered.isin(("true", "false")).all():
        return (lowered == "true").to_numpy()
    blank = lowered.isin(missing | ({""} if verbatim else BLANK))
    return (
        cells.str.replace(rf"(\d){EXACT.replace('+', '[+]')}$", r"\1", regex=True).mask(blank).array
    )
