"""Give each column of text its type, or say which cells stand in the way."""

import datetime as dt
import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.io.cells import (
    BLANK,
    EXACT,
    MISSING,
    SAMPLE,
    WITHHELD,
    Cells,
    Column,
    Numbers,
    Unclear,
    bare_numbers,
    few_have_commas,
    has_pattern,
    is_among,
)
from bayes_rs.tables.names import slug
from bayes_rs.tables.periods import (
    PARTS,
    financial_form,
    find_day_first,
    is_code_name,
    is_place_name,
    is_time_name,
    is_year_name,
    may_hold_instants,
    parse_period,
)
from bayes_rs.tables.spacing import local_days

# Columns of periods and dates.

_CLOCK = r"[ T](\d{1,2}):(\d\d)(?::(\d\d))?\S*?(?: ?([AaPp])[Mm])?$"
_SHORT_YEAR = r"[A-Za-z]{3,9}[- ]\d\d|\d{1,2}[-/.](\d{1,2}|[A-Za-z]{3})[-/.]\d\d(?: \d\d?:.*)?"
_DAY_NUMBER = r"^[1-7]\d{4}(\.\d+(e\+0)?)?$"
_INSTANT = "datetime64[us]"
_ONE_KIND = "To have dates, keep one kind of period with `filter`."


class Dates(NamedTuple):
    values: np.ndarray
    """NaT for a text that is not a date."""
    precision: str
    """The period that each names, such as "month"."""


def as_dates(
    name: str, values: pd.Series, day_first: bool | None, notes: list[str], named: bool = False
) -> Dates | None:
    """Read a column's distinct texts as dates, or return None. Years are left to be numbers."""
    named, sample = named or is_time_name(name), values[:SAMPLE]
    if financial_form(values):
        notes.append(f"{name!r} holds financial years, and is kept as it is written.")
        return None
    if (
        has_pattern(sample, r"^[\d.,]+(e\+0)?$").all()
        and not has_pattern(sample, r"\..*\.\d{4}$").any()
    ):
        if may_hold_instants(name) and (instants := _since_1970(name, values, notes)):
            return instants
        if not named or slug(name) == "data":
            return None
        serial = pd.to_numeric(values, errors="coerce")
        if slug(name) not in (*PARTS["year"], "time") and serial.between(10_000, 80_000).all():
            notes.append(f"{name!r} is read as a spreadsheet's day numbers.")
            return Dates(_from_day_numbers(serial), "day")
        if not values.str.fullmatch(r"\d\d?\.\d{4}|\d{6}|\d{8}").all():
            return None
    if (numbered := has_pattern(values, _DAY_NUMBER)).any() and not numbered.all():
        written = as_dates(name, values[~numbered], day_first, notes, named)
        is_likely = named or numbered.mean() < 0.8
        return _with_day_numbers(name, values, written, notes) if written and is_likely else None
    if named and has_pattern(values, f"^({_SHORT_YEAR})$").all():
        raise Unclear(
            f"{name!r} has two-digit years, such as {values.iloc[0]!r}.",
            [{"date_format": form} for form in _formats_that_fit(values)] or [{"text": [name]}],
            "Or write the years in four digits.",
        )
    periods = [parse_period(value, True) or parse_period(value, False) for value in values[:50]]
    if sum(period is not None and period.unit != "year" for period in periods) <= len(periods) / 2:
        if named and len({period.unit for period in periods if period}) > 1:
            raise Unclear(
                f"{name!r} mixes years with other periods.", [{"text": [name]}], _ONE_KIND
            )
        return None
    if not named and len(values) == 1:  # such as the day that the file was made
        return None
    return _parsed(name, values, day_first, named, notes)


def _from_day_numbers(numbers: pd.Series) -> np.ndarray:
    dates = pd.to_datetime(numbers, unit="D", origin="1899-12-30")
    return dates.dt.round("s").to_numpy(_INSTANT)


def _with_day_numbers(name: str, values: pd.Series, written: Dates, notes: list[str]) -> Dates:
    """Read a column of which a spreadsheet has turned all but the `written` into day numbers."""
    numbered = has_pattern(values, _DAY_NUMBER)
    days = pd.DatetimeIndex(_from_day_numbers(pd.to_numeric(values[numbered])))
    notes.append(f"In {name!r}, numbers of five digits are read as a spreadsheet's day numbers.")
    # One that expects the other order leaves 1/14/2023 as text, and takes 1/12 for 1 December.
    left_as_text = pd.DatetimeIndex(written.values).dropna().day > 12
    has_either_order = has_pattern(values[~numbered], r"^\d\d?[-/.]\d\d?[-/.]\d{4}").all()
    if has_either_order and left_as_text.all() and (days.day <= 12).all() and len(days) >= 6:
        days = pd.DatetimeIndex([day.replace(month=day.day, day=day.month) for day in days])
        notes.append(f"In {name!r}, the spreadsheet had swapped their days and months.")
    dates = np.empty(len(values), _INSTANT)
    dates[numbered], dates[~numbered] = days, written.values
    return Dates(dates, written.precision)


def _since_1970(name: str, values: pd.Series, notes: list[str]) -> Dates | None:
    """Read milliseconds or seconds since 1970, as map services give them."""
    numbers, soon = pd.to_numeric(values, errors="coerce"), time.time() + 366 * 86400
    if has_pattern(values, r"^(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d([0-5]\d)?$").all():
        return None  # such as 202101311430
    for unit, size in (("milliseconds", 1000), ("seconds", 1)):
        if numbers.between(3e8 * size, soon * size).all():
            notes.append(f"{name!r} is read as {unit} since 1970, in UTC.")
            instants = pd.DatetimeIndex(pd.to_datetime(numbers / size, unit="s").dt.round("ms"))
            days, moved = local_days(instants.tz_localize("UTC"), repr(name))
            notes += moved
            return Dates(days.tz_localize(None).to_numpy(_INSTANT), "day")
    return None


def _formats_that_fit(values: pd.Series) -> list[str]:
    """Return the formats with two-digit years under which all the values are dates."""
    mark = re.findall(r"[-/. ]", values.iloc[0])[0]
    orders = ("dmy", "mdy", "ymd", "dby", "by", "By")
    clocks = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
    forms = (
        mark.join(f"%{part}" for part in order) + clock for order in orders for clock in clocks
    )
    sample = values[:SAMPLE]
    return [
        form for form in forms if pd.to_datetime(sample, format=form, errors="coerce").notna().all()
    ]


def _parsed(
    name: str, values: pd.Series, day_first: bool | None, named: bool, notes: list[str]
) -> Dates | None:
    which_day, days, clocks = _apart(values)
    if day_first is None and (day_first := find_day_first(days, f"column {name!r}")) is not None:
        notes.append(f"{name!r} is read as {'day/month' if day_first else 'month/day'}/year.")
    periods = [parse_period(day, day_first) for day in days]
    examples = {period.unit: day for period, day in zip(periods, days, strict=True) if period}
    if len(examples) != 1:
        problem = f"{name!r} mixes periods of different lengths ({listing(examples.values())})."
        if named:
            raise Unclear(problem, [{"text": [name]}], _ONE_KIND)
        notes.append(f"{problem} It is kept as text.")
        return None
    starts = np.array([period and period.start for period in periods], "datetime64[D]").astype(
        _INSTANT
    )
    return Dates(starts[which_day] + clocks, next(iter(examples)))


def _apart(values: pd.Series) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Return each value's number among the days; the days; and its time of day.

    Few of either differ.
    """
    texts, first = pa.array(values), re.search(_CLOCK, values.iloc[0])
    if not pc.any(pc.match_substring(texts, ":")).as_py():
        return np.arange(len(values)), values.tolist(), np.zeros(len(values), "timedelta64[s]")
    colons = pc.min_max(pc.find_substring(texts, ":")).as_py()
    if first and colons["min"] == colons["max"] and first.end(1) - first.start() == 3:
        cut = first.start()
        day, clock = pc.utf8_slice_codeunits(texts, 0, cut), pc.utf8_slice_codeunits(texts, cut)
    else:
        parts = pc.extract_regex(texts, r"(?s)^(?P<day>.*?)(?P<clock>(?:[ T]\d\d?:\d\d.*)?)$")
        day, clock = pc.struct_field(parts, 0), pc.struct_field(parts, 1)
    (which_day, days), (which_clock, clocks) = (
        pd.factorize(pd.array(x, "str")) for x in (day, clock)
    )
    fields = pd.Series(clocks).str.extract(f"^{_CLOCK}")
    hours, minutes, seconds = (fields[i].astype(float).fillna(0) for i in range(3))
    hours = hours.where(fields[3].isna(), hours % 12 + 12 * (fields[3].str.lower() == "p"))
    # 24:00 and 99:99 would move a crash to another day.
    total = (3600 * hours + 60 * minutes + seconds).where((hours < 24) & (minutes < 60), 0)
    total = total.mask(fields[0].isna() & (pd.Series(clocks) != ""))
    return which_day, list(days), pd.to_timedelta(total, unit="s").to_numpy()[which_clock]


def by_format(name: str, values: pd.Series, form: str, named: bool | None) -> Dates | None:
    """Read dates in the user's format. `named` is whether the user named this column for them.

    Bare numbers may fit a format such as %y by chance, so their column's name must say so too.
    """
    if form == "%Y.%m" and values.str.endswith(EXACT).all():  # a spreadsheet makes October 2021.1
        values = values.astype(float).map("{:.2f}".format)
    if values[:SAMPLE].str.fullmatch(r"[\d.]+").all() and not re.search(r"%\w\.%\w\.", form):
        whole = is_time_name(name) and slug(name) not in PARTS["month"]
        if not (
            whole or is_year_name(name) or (is_time_name(name) and "%m" in form)
            if named is None
            else named
        ):
            return None
    try:
        if pd.to_datetime(
            values[:SAMPLE], format=form, errors="coerce", utc=True
        ).count() * 2 < len(values[:SAMPLE]):
            return None
        dates = pd.to_datetime(values, format=form, errors="coerce").dt.tz_localize(None)
    except (ValueError, re.error) as error:
        raise InputError(f"`date_format` {form!r} cannot be used: {error}") from None
    if "%y" in form:  # records are of the past
        dates = dates.mask(
            dates.dt.year > dt.date.today().year + 10, dates - pd.DateOffset(years=100)
        )
    units = {"day": "%[dejwuaAxcFD]", "month": "%[mbB]", "year": ""}
    return Dates(
        dates.to_numpy(_INSTANT), next(u for u, mark in units.items() if re.search(mark, form))
    )


# A code such as 02001 is longer than a padded count or width.
_LONGEST_PADDED = 4
_NEARLY_A_NUMBER = r"^\D{0,5}\d[\d.,'’ eE+-]*\D{0,10}$|^\D{0,3}$|^\S{1,4} [a-z]{1,3}$"


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_table`."""

    filter: Mapping[str, Any]
    sheet: str | int | None
    header: int | Sequence[int] | None
    delimiter: str | None
    encoding: str | None
    decimal: str | None
    day_first: bool | None
    date_format: str | None
    missing: Any
    text: Any
    wide: bool | None
    date: Any
    keep_totals: bool


@dataclass(eq=False)
class ColumnTyper:
    """Gives the columns their types.

    All rows help to tell one, but only chosen rows can be wrong.
    """

    cells: Cells
    """It is emptied as the work goes on, so that a long file is not held twice."""
    chosen: np.ndarray
    figures: dict[str, str]
    """The columns that must be numbers, each with the column of its periods."""
    rules: ReadOptions
    """With the delimiter that was found, and with the names of columns as the table has them."""
    notes: list[str]
    precisions: dict[str, str] = field(default_factory=dict)
    """Of each column of dates."""
    decimal_commas: list[str] = field(default_factory=list)
    """The columns that have decimal commas, but stay text for an odd cell."""

    def table(self) -> pd.DataFrame:
        names, marks = list(self.cells.columns), dict[str, set[str]]()
        done: dict[str, dict[str, Any]] = {}
        numbers: dict[str, Numbers] = {}
        for name in names:
            if name in self.rules.text:
                done[name] = {name: self._names(name)}
            elif bare := self._bare(name):
                done[name], marks[name] = {name: _whole_if_so(self._kept(bare[0]))}, set(bare[1])
            elif name not in self.figures and (dates := self._dates(name)) is not None:
                done[name] = {name: dates}
            elif parsed := self._as_numbers(name, name == names[0]):
                numbers[name] = parsed
                marks[name] = parsed.evidence()
            else:
                done[name] = {name: self._names(name)}
            if name in done and name not in self.figures.values():
                self.cells.columns[name] = Column.from_texts([])
        for name, parsed in numbers.items():
            elsewhere = {mark for other in marks if other != name for mark in marks[other]}
            if self._holds_lists(name, parsed, elsewhere):
                self.notes.append(
                    f"{name!r} is kept as text, as its commas seem to part a list. If they are "
                    "decimal commas, give decimal=','."
                )
                done[name] = {name: self._names(name)}
            else:
                done[name] = self._numbers(name, parsed, elsewhere)
        if self.rules.date_format and not self.precisions:
            raise InputError(
                f"no column of dates has the form {self.rules.date_format!r}. Correct "
                "`date_format`, or name the column with `date`."
            )
        return pd.DataFrame(
            {k: column for name in names for k, column in done[name].items()}, copy=False
        )

    def _kept(self, values: np.ndarray) -> np.ndarray:
        return values if self.chosen.all() else values[self.chosen]

    def _coded(self, name: str) -> tuple[np.ndarray, pd.Series, np.ndarray]:
        """Return the chosen rows' numbers among the values, the values, and which are used."""
        codes, values = self.cells.columns[name].coded
        codes, used = self._kept(codes), np.ones(len(values), bool)
        if not self.chosen.all():
            used = np.bincount(codes, minlength=len(values)) > 0
        return codes, values, used

    def _bare(self, name: str) -> tuple[np.ndarray, str] | None:
        if may_hold_instants(name) or is_year_name(name) or name in self.rules.date:
            return None
        bare = bare_numbers(self.cells.columns[name], self.rules.missing)
        mark = bare[1] if bare else ""
        if mark and (self.rules.decimal not in (None, mark) or self._dotted_codes(name)):
            return None
        self._note_marks(name, mark.strip("."), [])
        return bare

    def _dates(self, name: str) -> Any:
        rules, (codes, values, used) = self.rules, self._coded(name)
        given = used & ~is_among(values, MISSING | rules.missing)
        texts, dates = values if given.all() else values[given], None
        if texts.empty:
            return None
        named = name in rules.date if rules.date else None
        if rules.date_format:
            dates = by_format(name, texts, rules.date_format, named)
        dates = dates or as_dates(name, texts, rules.day_first, self.notes, bool(named))
        return dates and self._checked_dates(name, dates, given, codes)

    def _checked_dates(self, name: str, parsed: Dates, given: np.ndarray, codes: np.ndarray) -> Any:
        dates = np.full(len(given), np.datetime64("NaT", "us"), parsed.values.dtype)
        dates[given], self.precisions[name] = parsed.values, parsed.precision
        if not (wrong := np.isnat(dates) & given).any():
            return dates[codes]
        texts = self._with_odd_cells(name, wrong, "dates")
        if parsed.precision == "day":
            texts = texts.where(wrong, pd.Series(dates).dt.strftime("%Y-%m-%d"))
        return texts.where(given).array.take(codes)

    def _as_numbers(self, name: str, is_first: bool) -> Numbers | None:
        (codes, values), missing = self.cells.columns[name].coded, self.rules.missing
        if name in self.figures:
            return Numbers.from_cells(values, missing)
        counts, given = np.bincount(codes), ~is_among(values, MISSING | missing)
        likely = has_pattern(values, _NEARLY_A_NUMBER)
        if 2 * counts[likely].sum() < counts[given].sum() or financial_form(values):
            return None
        if given.sum() > SAMPLE and Numbers.from_cells(values[given][:200]).readable.mean() < 0.1:
            return None
        numbers = Numbers.from_cells(values, missing)
        present = ~numbers.missing
        if not present.any():
            return None if (values == "NA").all() or is_among(values, WITHHELD).any() else numbers
        if np.average(numbers.readable[present], weights=counts[present]) < 0.5:
            return None
        odd = numbers.text[present & ~numbers.readable]
        if not has_pattern(numbers.text, "[.,]").any():  # then 16E0123 is no power of ten
            odd = pd.concat([odd, numbers.text[has_pattern(numbers.text, r"^\d+E\d+$")]])
        are_codes = odd.str.fullmatch(r"[A-Za-z]{0,3}-?\d+([A-Za-z+]|[A-Z]\d+)?").all()
        examples = list(odd[:1]) if are_codes else []
        padded = numbers.text[has_pattern(numbers.text, r"^(0\d+|\d{16,})$")]
        if len(padded) and not _is_calendar_part(name):
            twice = padded.str.lstrip("0").isin(numbers.text).any()
            if twice or is_first or is_code_name(name) or padded.str.len().max() > _LONGEST_PADDED:
                examples.append(padded.iloc[0])
        if examples := examples or self._dotted_codes(name):
            self.notes.append(f"{name!r} is kept as text, for its codes such as {examples[0]!r}.")
            return None
        if len(padded) and not _is_calendar_part(name):
            self.notes.append(
                f"{name!r} is read as numbers, without the zeros before such as "
                f"{padded.iloc[0]!r}. If they are codes, give text=[{name!r}]."
            )
        return numbers

    def _numbers(self, name: str, numbers: Numbers, elsewhere: set[str]) -> dict[str, Any]:
        """Return the column, and that of any flags."""
        codes, values, used = self._coded(name)
        mark = self.rules.decimal or self._decimal_mark(name, numbers, elsewhere, used)
        figures, shown = numbers.values[mark], values[used]
        commas = shown.str.contains(",", regex=False).any()
        is_noted = commas or (numbers.doubtful[used].any() and mark == ",")
        self._note_marks(name, mark if is_noted else "", shown[numbers.missing[used]].tolist())
        if shown.str.endswith("%").any():
            self.notes.append(f"{name!r} is in per cent: 12% is read as 12.")
        if numbers.currency:
            self.notes.append(f"{name!r} is in {numbers.currency}.")
        if (wrong := np.isnan(figures) & ~numbers.missing & used).any():
            texts = self._with_odd_cells(name, wrong, "numbers")
            self.decimal_commas += [name] if mark == "," else []
            return {name: texts.mask(numbers.missing).array.take(codes)}
        columns = {name: _whole_if_so(figures, used)[codes]}
        if numbers.flags[used].notna().any():
            label = "flag" if name in self.figures and name.startswith("value") else f"{name}_flag"
            columns[self.cells.free_name(label)] = numbers.flags.array.take(codes)
        return columns

    def _decimal_mark(
        self, name: str, numbers: Numbers, elsewhere: set[str], used: np.ndarray
    ) -> str:
        marks, doubtful = numbers.evidence(), numbers.doubtful & used
        if len(marks) == 1:
            return marks.pop()
        if marks:  # the rarer mark's cells are then named as odd
            return max(".,", key=lambda mark: np.isfinite(numbers.values[mark]).sum())
        if not doubtful.any():
            return "."
        example = numbers.text[doubtful].iloc[0]
        hints = elsewhere or ({"."} if self.rules.delimiter == "," and "." in example else set())
        hints = hints | set(filter(None, [numbers.by_continuity()]))
        if self.rules.delimiter == "," and "," in example and not elsewhere and "," not in hints:
            self.notes.append(
                f"In {name!r}, {example!r} is read as {example.replace(',', '')}. If its comma is "
                "a decimal one, give decimal=','."
            )
            warn(self.notes[-1], DataWarning)
            return "."
        if len(hints) != 1:
            raise Unclear(
                f"in {name!r}, {example!r} could be a decimal or have a thousands separator, and "
                "the other cells do not settle it.",
                [{"decimal": "."}, {"decimal": ","}],
            )
        return next(iter(hints))

    def _with_odd_cells(self, name: str, wrong: np.ndarray, kind: str) -> pd.Series:
        """Return the column's values as text, with a note.

        A wide table's only figures are refused.
        """
        codes, values = self.cells.columns[name].coded
        rows, places = np.flatnonzero(wrong[codes] & self.chosen), []
        periods = self.cells.columns.get(self.figures.get(name, ""))
        for row in rows[:5]:
            period = f", {periods.raw[row]}" if periods else ""
            places.append(f"{values[codes[row]]!r} (row {self.cells.lines[row]}{period})")
        more = f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
        problem = f"{name!r} holds {kind}, but not in these cells: {', '.join(places)}{more}."
        remedy = "Correct them, or name them in `missing`."
        if values[wrong].str.fullmatch(r"\d\d?:00(:00)?( [AP]M)?").all() and kind == "numbers":
            remedy = (
                "A spreadsheet may have turned flagged values into times: download the file again."
            )
        if list(self.figures) == [name]:
            marks = [*self.rules.missing, *values[wrong]]
            if "`missing`" not in remedy or len(marks) > 5:
                raise InputError(f"{problem} {remedy.replace(', or name them in `missing`', '')}")
            raise Unclear(problem, [{"missing": marks}], "If they are not missing, correct them.")
        self.notes.append(f"{problem} It is kept as text. {remedy}")
        return _as_written(values)

    def _note_marks(self, name: str, decimal: str, missing: list[str]) -> None:
        if decimal:
            self.notes.append(f"{name!r} is read with {decimal!r} as its decimal mark.")
        if marks := list(dict.fromkeys(filter(None, missing))):
            self.notes.append(f"In {name!r}, read as missing: {listing(map(repr, marks))}.")

    def _dotted_codes(self, name: str) -> list[str]:
        """Return any codes such as route 1.10, which as a number would be route 1.1."""
        raw = self.cells.columns[name].raw
        padded = pc.unique(raw.filter(pc.ends_with(raw, "0")))
        padded = padded.filter(pc.match_substring_regex(padded, r"^[1-9]\d*\.\d?[1-9]0+$"))
        sample = raw[:SAMPLE].to_pylist() if len(padded) and name not in self.figures else []
        if not sample or any(cell.startswith(("-", "0.")) for cell in sample):
            return []
        clash = pc.any(pc.is_in(raw, pc.utf8_rtrim(padded, "0"))).as_py()
        return padded.to_pylist() if clash or is_place_name(name) else []

    def _holds_lists(self, name: str, numbers: Numbers, elsewhere: set[str]) -> bool:
        """Return True for such as wards 3, 7 and "3,7"."""
        if self.rules.decimal or name in self.figures or numbers.evidence() != {","}:
            return False
        signs = [self.rules.delimiter == ",", "." in elsewhere, is_place_name(name)]
        needed = 3 if "," in elsewhere and not is_place_name(name) else 2
        return sum(signs) + few_have_commas(self.cells.columns[name]) >= needed

    def _names(self, name: str) -> Any:
        (codes, values, used), verbatim = self._coded(name), name in self.rules.text
        if not verbatim and is_among(values, {"true", "false"})[used].all():
            return is_among(values, {"true"})[codes]
        blank = is_among(values, self.rules.missing | ({""} if verbatim else BLANK))
        texts = _as_written(values)
        return (texts.mask(blank) if blank.any() else texts).array.take(codes)


def _as_written(values: pd.Series) -> pd.Series:
    return values.str.replace(rf"(\d){EXACT.replace('+', '[+]')}$", r"\1", regex=True)


def _whole_if_so(figures: np.ndarray, used: np.ndarray | slice = slice(None)) -> np.ndarray:
    if figures.dtype.kind == "i":
        return figures
    whole = (np.round(figures) == figures) & (abs(figures) < 2**53)
    return np.where(whole, figures, 0).astype(np.int64) if whole[used].all() else figures


def _is_calendar_part(name: str) -> bool:
    return slug(name) in (*PARTS["month"], *PARTS["day"], "week", "hour")
