"""Find the column names among a sheet's first rows, on one row or on several."""

import functools
import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bayes_rs.errors import DataWarning, listing, warn
from bayes_rs.io.cells import MISSING, Grid, Unclear, is_total
from bayes_rs.tables.periods import financial_year, is_time_name, parse_period

# Names that take several rows: which columns each word stands over.

type Spans = Mapping[tuple[int, int], int]
type Name = tuple[str, ...]


def stacked_names(
    rows: Grid, block: list[int], main: int, spans: Spans, figures: list[int]
) -> list[Name]:
    """Return each column's words, from the top.

    Where no cell is merged, the top row's words are headings, and stand over several columns. A
    lower row's are so only if that is needed to tell columns apart. Otherwise they begin a name.
    """
    lower = [i for i in block[1:-1] if i <= main]
    choices = (
        chosen for count in range(len(lower) + 1) for chosen in itertools.combinations(lower, count)
    )
    tried = (_joined(rows, block, {block[0], *headings}, spans, figures) for headings in choices)
    return min(tried, key=lambda names: sum(names.count(name) > 1 for name in names if name))


def _joined(
    rows: Grid, block: list[int], headings: Collection[int], spans: Spans, figures: list[int]
) -> list[Name]:
    """Join the rows' words into names, each row's before those that it stands over."""
    names: list[Name] = [(cell,) if cell else () for cell in rows[block[-1]]]
    for i in reversed(block[:-1]):
        merged = {left: right for (row, left), right in spans.items() if row == i and right > left}
        upper = list(rows[i])
        if merged:
            for left, right in merged.items():
                upper[left : right + 1] = [upper[left]] * len(upper[left : right + 1])
        elif i in headings:
            upper = _spread(upper, list(map(" ".join, names)), figures)
        for k, word in enumerate(upper):
            is_repeated = f"{' '.join(names[k])} ".startswith(f"{word} ")
            if word and (names[k] or rows[i][k]) and not is_repeated:
                names[k] = (word, *names[k])
    return names


def _spread(upper: list[str], lower: list[str], figures: list[int]) -> list[str]:
    """Spread each heading over the run of names that repeats under it, or up to the next one.

    It covers nothing after its own total.
    """
    repeated = [k for k, name in enumerate(lower) if name and lower.count(name) > 1]
    runs: list[list[int]] = [[]]
    for k in range(repeated[0], len(lower)) if repeated else ():
        if lower[k] and (lower[k] in (lower[j] for j in runs[-1]) or _is_closed(runs[-1], lower)):
            runs.append([])
        runs[-1].append(k)
    heads, spread = [[upper[k] for k in run if upper[k]] for run in runs], list(upper)
    headed = list(itertools.takewhile(lambda words: len(words) == 1, heads))
    if len(runs) > 1 and headed and not any(heads[len(headed) :]):
        for run, (head,) in zip(
            _evened(runs[: len(headed)], upper, lower, figures), headed, strict=True
        ):
            spread[run[0] : run[-1] + 1] = [head] * len(run)
        return spread
    for k in range(2, len(spread)):  # the first column's name is its own
        closed = is_total(lower[k - 1]) and not upper[k - 1]
        spread[k] = spread[k] or ("" if closed else spread[k - 1])
    return spread


def _evened(
    runs: list[list[int]], upper: list[str], lower: list[str], figures: list[int]
) -> list[list[int]]:
    """Return the runs of columns, made equal in length where that shows how headings stand.

    A last run that is too long has a column of its own after it. One that is too short, with as
    many unheaded figures before the first, shows that the headings are centred.
    """
    if len(runs) < 2:
        return runs
    size, last = len(runs[-2]), runs[-1]
    if [lower[k] for k in last[:size]] == [lower[k] for k in runs[-2]] and any(
        upper[k] for k in last[:size]
    ):
        return [*runs[:-1], last[:size]]
    short = size - len(last)
    moved = [list(range(run[0] - short, run[0] - short + size)) for run in runs]
    fits = short > 0 and all(len(run) == size for run in runs[:-1]) and moved[0][0] in figures
    return moved if fits and all(sum(bool(upper[k]) for k in run) == 1 for run in moved) else runs


def _is_closed(run: list[int], lower: list[str]) -> bool:
    return len(run) > 1 and is_total(lower[run[-1]]) and not is_total(lower[run[0]])


SEARCHED = 100
_FIGURE = re.compile(
    r"[-+−]?[$€£¥]?[\d.,]*\d[\d.,'’\s:/-]*(e[-+]?\d+)?(\s*[a-z%*€]{1,3})?", re.IGNORECASE
)
_DIMENSION = re.compile(r"\((labels|codes)\)$", re.IGNORECASE)
_MOST_ROWS = 4
_FOOTNOTE = (
    r"\*+|[¹²³⁴]+\)?|[(\[](?:[a-z]|(?:note )?\d\d?)[)\]]|(?<= )\d[)/]|(?<=[\d ])[pre]"
    r"|\(?(?:prov\.?|provisional|preliminary|revised|estimated?|vorläufig)\)?"
)
TABLE_NUMBER = re.compile(r"(table|tabelle|tableau|tabla) \S*\d", re.IGNORECASE)

type Levels = Mapping[str, tuple[str, ...]]
"""The words of each name that took several rows, from the top."""


class Header(NamedTuple):
    names: list[str]
    first: int
    """Its first row, counted from 0."""
    end: int
    """The row where the body begins."""
    levels: Sequence[tuple[str, ...]] = ()


@functools.lru_cache(maxsize=4096)
def is_figure(cell: str) -> bool:
    return bool(len(cell) < 40 and (_FIGURE.fullmatch(cell) or parse_period(cell, True)))


@functools.lru_cache(maxsize=4096)
def period_text(name: str) -> str | None:
    """Return a header's period, also from the forms 1960 [YR1960], X1960 and 1960 [note 2]."""
    text = re.sub(rf"^[XY](?=\d{{4}}$)| ?\[YR\d{{4}}\]$|(?<=\d) ?(?:{_FOOTNOTE})$", "", name[:60])
    text = re.sub(r"^((?:19|20)\d\d)\.(0[1-9]|1[0-2])$", r"\1-\2", text)
    period = parse_period(year.year if (year := financial_year(text)) else text, True)
    return text if period and 1800 <= period.start.year <= 2200 else None


def _is_time(cell: str) -> bool:
    """Return True for a period, or a span of years such as 2019-2021."""
    return bool(period_text(cell) or re.fullmatch(r"(19|20)\d\d ?[-–] ?(19|20)\d\d", cell))


def filled(row: list[str]) -> int:
    return sum(map(bool, row))


def find_header(rows: Grid, given: Sequence[int] | None, spans: Spans, notes: list[str]) -> Header:
    """Find the column names. `given` are the user's rows, from 1, or none for no header."""
    if given is not None and len(given) != 1:
        block = [number - 1 for number in given]
        figures = figure_columns(rows[max(given, default=0) :][:24])
        levels = stacked_names(rows, block, block[-1], spans, figures) if block else []
        names = list(map(" ".join, levels)) or [""] * len(rows[0])
        return Header(names, min(block, default=0), max(given, default=0), levels)
    main = _main_row(rows) if given is None else given[0] - 1
    figures = figure_columns(rows[main + 1 : main + 25])
    below = _rows_below(rows, main, figures, given is None)
    titles = [i for i in below if not any(rows[i][k] for k in figures)]
    words = [i for i in below if i not in titles]
    names, above, end = list(rows[main]), _rows_above(rows, main, figures), max([main, *below]) + 1
    dated = bool(above) and any(period_text(rows[above[-1]][k]) for k in figures)
    dated = dated and not any(map(period_text, names)) and not any(map(is_time_name, names))
    of_figures = [names[k] for k in figures if names[k]]
    unnamed = any(rows[i][k] for i in words for k in figures if not names[k])
    lone = len(of_figures) == 1 and bool(period_text(of_figures[0])) and _names_a_dimension(names)
    levels = []
    if len(set(of_figures)) < len(of_figures) or dated or unnamed or lone:
        block = [*above, main, *words]
        levels = stacked_names(rows, block, main, spans, figures)
        names = list(map(" ".join, levels))
        if len(block) > 1:
            shown = listing(map(repr, filter(None, names)), 4)
            notes.append(f"Rows {block[0] + 1} to {block[-1] + 1} are joined into names: {shown}.")
    else:
        for i in words:
            units = listing((repr(rows[i][k]) for k in figures if rows[i][k]), 3)
            notes.append(f"Row {i + 1} is taken as units, and not data: {units}.")
            if figures[0] and rows[i][0] not in ("", rows[main][0]):
                notes[-1] += f" If it is data, give header={main + 1}."
                warn(notes[-1], DataWarning)
    for i in titles:
        names[: figures[0]] = rows[i][: figures[0]]
    return Header(names, above[0] if levels and above else main, end, levels)


def _is_header(rows: Grid, i: int) -> bool:
    """Return True for a row of words or periods. One period needs words above or below it."""
    figures = [cell for cell in rows[i] if is_figure(cell) or period_text(cell)]
    if len(figures) > 2 and re.fullmatch(r"(19|20)\d\d [A-Z]{3}", figures[-1]):  # such as YTD
        figures.pop()
    if not all(map(_is_time, figures)):
        return _has_numbers_as_names(rows, i)
    before, following = rows[i - 1] if i else [], rows[i + 1] if i + 1 < len(rows) else []
    # Each half of a table starts with the same name, over another place.
    firsts = {below for name, below in zip(rows[i], following, strict=False) if name == rows[i][0]}
    halves = len(firsts) if rows[i][0] not in ("", *figures) else 1
    if len(figures) in (len(set(figures)), halves * len(set(figures))) and len(set(figures)) != 1:
        return True
    spanned = 1 < filled(before) < len(figures) and not any(map(is_figure, before))
    if spanned and len(set(figures)) > 1:
        return True
    labelled = _names_a_dimension(rows[i]) or (len(figures) > 1 and filled(following) > 1)
    return labelled and any(following) and not any(map(is_figure, following))


def _has_numbers_as_names(rows: Grid, i: int) -> bool:
    """Return True for the first full row, if its numbers count on or a word stands over figures."""
    row, body = rows[i], [later for later in rows[i + 1 : i + 6] if any(later)]
    cells = [cell for cell in row if cell]
    numbers = [cell for cell in cells if is_figure(cell)]
    if (
        len(set(cells)) < len(cells)
        or not body
        or any(filled(later) >= len(cells) for later in rows[:i])
    ):
        return False
    if not all(re.fullmatch(r"\d{1,3}([-–]\d{1,3})?", cell) for cell in numbers):
        return False
    return any(
        cell.lower() not in MISSING
        and not is_figure(cell)
        and all(is_figure(later[k]) for later in body)
        for k, cell in enumerate(row)
    ) or (
        len(numbers) > 2 and _count_on(numbers) and not _count_on(list(filter(is_figure, body[0])))
    )


def _count_on(cells: list[str]) -> bool:
    """Return True if the cells count on, as 1, 2, 3 do, or the ages 0-14, 15-24."""
    ends = [re.findall(r"\d+", cell) for cell in cells]
    return all(int(a[-1]) + 1 == int(b[0]) for a, b in itertools.pairwise(ends))


def _names_a_dimension(row: list[str]) -> bool:
    return any(_DIMENSION.search(cell) or cell.upper() in ("TIME", "TIME_PERIOD") for cell in row)


def _main_row(rows: Grid) -> int:
    """Return the first of the fullest rows of names that has data under it."""
    headers = [i for i, row in enumerate(rows) if any(row) and _is_header(rows, i)]
    usual = np.median([filled(row) for row in rows if any(row)])
    # A header may leave its first cell empty, over a column of row names.
    widths = {
        i: filled(rows[i]) + (not rows[i][0]) for i in headers if filled(rows[i]) >= usual / 2
    }
    if not widths:
        first = next(i for i, row in enumerate(rows) if filled(row) >= usual)
        raise Unclear(
            f"no row of column names was found: row {first + 1} may be one, or there may be none.",
            [{"header": first + 1}, {"header": 0}],
        )
    data = [any(row) and i not in headers for i, row in enumerate(rows)]

    def data_under(i: int) -> int:
        """Count up to 3 rows of data. Before them may come empty rows, or more rows of names."""
        i, gap = i + 1, i + 1 < len(rows) and not any(rows[i + 1])
        for _ in range(_MOST_ROWS):
            i += i < len(rows) and not data[i] and any(rows[i]) != gap
        return sum(np.cumprod(data[i : i + 3]))

    fullest = [i for i, width in widths.items() if width >= min(max(widths.values()), usual)]
    first = next((i for i in fullest if i + 1 < len(rows) and any(rows[i + 1])), fullest[0])
    # Above a narrow table, its description has rows as full as its header's.
    described = usual <= 4 and any(not any(row) for row in rows[first : fullest[-1]])
    return max(fullest, key=lambda i: (data_under(i), i == first)) if described else first


def figure_columns(body: Grid) -> list[int]:
    """Return the columns that hold figures under the header, but not a first one of periods."""
    rows = [row for row in body if any(map(is_figure, row))]
    columns = []
    for k, column in enumerate(zip(*rows, strict=True)):
        cells = [cell for cell in column if cell.lower() not in MISSING]
        figures = sum(map(is_figure, cells)) > len(cells) / 2 if cells else any(column)
        if figures and (k or not all(map(period_text, cells))):
            columns.append(k)
    return columns


def _rows_below(rows: Grid, main: int, figures: list[int], guessing: bool) -> list[int]:
    """Return the rows of further names or units, and Eurostat's that names the first columns."""
    below: list[int] = []
    for i in range(main + 1, min(main + _MOST_ROWS, len(rows) - 1)):
        if not figures or not any(rows[i]):
            break
        if any(map(is_figure, rows[i])):
            return [*below, i] if _holds_years(rows, i, main, figures[0]) else below
        words = [rows[i][k] for k in figures if rows[i][k].lower() not in MISSING]
        keys, corner = rows[i][: figures[0]], rows[main][: figures[0]]
        if any(rows[i][k] for k in figures):
            continues = not any(keys) or keys == corner or _names_a_dimension(keys)
            only_marks = not any(keys) and not words
            recur = any(
                rows[i][k] == later[k]
                for later in rows[i + 1 :]
                for k in figures
                if rows[i][k] in words
            )
            data = recur or any(re.match(r"[<>≤≥~] ?\d", word) for word in words) or not guessing
            belongs = (len(words) > 1 and (continues or not data)) or (
                (bool(words) or only_marks) and continues and bool(figures[0])
            )
        elif any(map(period_text, rows[main])):
            place = re.search(r"geo|country|label|code", " ".join(keys), re.IGNORECASE)
            belongs = any(map(is_time_name, corner)) or bool(place and not any(corner[-1:]))
        else:
            belongs = _names_a_dimension(keys) and _names_a_dimension(corner)
        if not belongs:
            break
        below.append(i)
    return below


def _holds_years(rows: Grid, i: int, main: int, keys: int) -> bool:
    """Return whether it has no name, and gives the year of each figure that the header names."""
    nameless = not any(rows[i][:keys]) and any(rows[i + 1][:keys])
    dated = all(period_text(cell) for cell in rows[i] if cell)
    return nameless and dated and not any(map(period_text, rows[main]))


def _rows_above(rows: Grid, main: int, figures: list[int]) -> list[int]:
    """Return the rows that touch the header from above, with words or periods over its figures."""
    above: list[int] = []
    for i in range(main - 1, max(main - _MOST_ROWS, -1), -1):
        cells = [rows[i][k] for k in figures if k and rows[i][k]]
        if not cells or any(is_figure(cell) and not _is_time(cell) for cell in cells):
            break
        if any(map(TABLE_NUMBER.match, cells)):
            break
        above.insert(0, i)
    return above
