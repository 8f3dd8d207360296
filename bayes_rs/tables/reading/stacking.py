"""Names that take several rows: which columns each word stands over."""

import itertools
from collections.abc import Collection, Mapping

from bayes_rs.tables.reading.cells import Grid
from bayes_rs.tables.reading.total_names import is_total

type Spans = Mapping[tuple[int, int], int]
type Name = tuple[str, ...]


def stacked_names(
    rows: Grid, block: list[int], main: int, spans: Spans, figures: list[int]
) -> list[Name]:
    """Each column's words, from the top.

    Where no cell is merged, the top row's words are headings, and stand over several columns. A
    lower row's are so only if that is needed to tell columns apart. Otherwise they begin a name.
    """
    lower = [i for i in block[1:-1] if i <= main]
    choices = (
        own for count in range(len(lower) + 1) for own in itertools.combinations(lower, count)
    )
    tried = (_joined(rows, block, {block[0], *headings}, spans, figures) for headings in choices)
    return min(tried, key=lambda names: sum(names.count(own) > 1 for own in names if own))


def _joined(
    rows: Grid, block: list[int], headings: Collection[int], spans: Spans, figures: list[int]
) -> list[Name]:
    """From the bottom up, each row's words go before those that they stand over."""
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
            said = f"{' '.join(names[k])} ".startswith(f"{word} ")
            if word and (names[k] or rows[i][k]) and not said:
                names[k] = (word, *names[k])
    return names


def _spread(upper: list[str], lower: list[str], figures: list[int]) -> list[str]:
    """A heading covers the run of names that repeats under it; or else all up to the next one.

    It covers nothing after its own total.
    """
    repeated = [k for k, name in enumerate(lower) if name and lower.count(name) > 1]
    runs: list[list[int]] = [[]]
    for k in range(repeated[0], len(lower)) if repeated else ():
        if lower[k] and (lower[k] in (lower[j] for j in runs[-1]) or _is_closed(runs[-1], lower)):
            runs.append([])
        runs[-1].append(k)
    heads, spread = [[upper[k] for k in run if upper[k]] for run in runs], list(upper)
    headed = list(itertools.takewhile(lambda own: len(own) == 1, heads))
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
    """A last run that is too long has a column of its own after it. One that is too short, with as
    many unheaded figures before the first, shows that the headings are centred."""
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
