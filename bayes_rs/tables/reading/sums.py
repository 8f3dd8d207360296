"""Find the rows that are sums of others from their figures alone, whatever they are called.

A figure of x equals a given sum by chance about once in x times. So the evidence that a row is a
sum is the logarithm of its matching figures, added over the columns. A row that is named as a
total needs no more evidence than a match.
"""

import numpy as np

BEYOND_CHANCE = np.log(30)
# The share of a table's rows, or of a name's, that must fit a pattern of sums.
_NEARLY_ALL = 0.8
_LONGEST_RUN = 2000


def evidence(figures: np.ndarray, sums: np.ndarray, tolerance: float = 1e-9) -> np.ndarray:
    """Return each row's evidence of being its sum; or -1 if under half of its figures match.

    Both are columns by rows. Rates and codes do not add up, which is why half will do, though it
    is never strong evidence.
    """
    tells = (figures != 0) | (sums != 0)
    equal = tells & (abs(figures - sums) <= tolerance * abs(figures))
    weight = np.where(equal, np.log(np.maximum(abs(figures), 1)), 0).sum(axis=0)
    weight = np.where((tells & ~equal).any(axis=0), weight.clip(max=1.5 * BEYOND_CHANCE), weight)
    return np.where(equal.any(axis=0) & (2 * equal.sum(axis=0) >= tells.sum(axis=0)), weight, -1)


def in_units_of_rounding(figures: np.ndarray) -> np.ndarray:
    """Return each column over its unit of rounding: such as traffic counts match by chance."""
    units, are_large = np.ones((len(figures), 1)), np.median(figures, axis=1) >= 1000
    for unit in (10, 50, 100, 250, 500, 1000):
        units[are_large & (np.mean(figures % unit == 0, axis=1) >= _NEARLY_ALL)] = unit
    return figures / units


def grand_total(figures: np.ndarray) -> np.ndarray:
    """Return any row that is surely the sum of all the others, even if its name is a number."""
    others = figures.sum(axis=1, keepdims=True) - figures
    return (evidence(figures, others) >= 2 * BEYOND_CHANCE) & (figures.any(axis=0).sum() > 3)


def sums_in_blocks(
    figures: np.ndarray, names: np.ndarray, blocks: np.ndarray, is_named: np.ndarray
) -> np.ndarray:
    """Return the rows of any name that is the sum of the others in each block, such as a year."""
    others = np.array([np.bincount(blocks, column)[blocks] - column for column in figures])
    has_figures = figures.any(axis=0)
    parts = np.bincount(blocks, has_figures)[blocks] - 1
    is_long = blocks.any()  # then a sum may be rounded, as chance would not repeat
    weight = evidence(figures, others, 0.002 if is_long else 1e-9)
    is_exact = (figures == others).all(axis=0) | (weight >= BEYOND_CHANCE)
    hits = np.bincount(names, weight >= 0)
    is_sum = hits >= _NEARLY_ALL * np.bincount(names, has_figures & (parts > 0))
    by_name = np.bincount(names, is_named & (weight >= 0) & (parts > 1) & is_exact) > 0
    # Three names may well have 10, 20 and 30, so a sum of two needs more to go on.
    weight = np.where(parts > 2, weight, np.where(parts == 2, weight / 3, 0))
    is_sum &= by_name | (np.bincount(names, np.maximum(weight, 0)) >= BEYOND_CHANCE * (1 + is_long))
    return is_sum[names]


def subtotals(figures: np.ndarray, labels: np.ndarray, is_named: np.ndarray) -> np.ndarray:
    """Return the rows that are sums of the rows just above them, or just below, all down a table.

    `labels` are columns by rows of the numbers of the rows' names, with -1 for an empty cell and -2
    for a period or a number.
    """
    for step in (1, -1):
        is_sum, weights = _closing_runs(figures[:, ::step])
        is_sum = is_sum[::step]
        if len(weights) < 2 and sum(weights) < 3 * BEYOND_CHANCE:
            continue
        sums, parts = labels[:, is_sum], labels[:, ~is_sum]
        unlike_parts = np.array([~np.isin(a, b) for a, b in zip(sums, parts, strict=True)])
        unlike_parts |= (sums == -1) != (np.mean(parts == -1, axis=1, keepdims=True) > 0.5)
        unlike_parts &= sums != -2
        repeats = (
            np.unique(row[odd], return_counts=True)[1]
            for row, odd in zip(sums, unlike_parts, strict=True)
        )
        share_a_name = any(2 * counts.max(initial=0) > is_sum.sum() for counts in repeats)
        is_likely = sum(weights) >= BEYOND_CHANCE * (1 if share_a_name else max(len(weights), 3))
        if unlike_parts.any(axis=0).all() and (is_likely or is_named[is_sum].mean() > 0.5):
            return is_sum
    return np.zeros(figures.shape[1], bool)


def _closing_runs(figures: np.ndarray) -> tuple[np.ndarray, list[float]]:
    """Cut the rows into runs that each end with their sum, with any higher totals after them.

    Returns which rows are sums, and the evidence for each run of several parts. There is none
    unless the runs take in nearly all the rows.
    """
    count = figures.shape[1]
    is_sum, weights = np.zeros(count, bool), list[float]()
    run_sums = np.zeros((len(figures), 0))
    start, left_over = 0, list[int]()
    while start < count and len(left_over) <= 3 + (1 - _NEARLY_ALL) * start:
        rows = figures[:, start : start + _LONGEST_RUN]
        latest_runs = np.cumsum(run_sums[:, ::-1][:, :_LONGEST_RUN], axis=1)[:, 1:]
        if (evidence(rows[:, :1], latest_runs) >= BEYOND_CHANCE / 2).any():
            is_sum[start], start = True, start + 1
            continue
        weight = evidence(rows[:, 1:], np.cumsum(rows, axis=1)[:, :-1])
        if not (weight >= 0).any():
            left_over.append(start)
            run_sums, start = np.hstack([run_sums, rows[:, :1]]), start + 1
            continue
        length = int(weight.argmax()) + 1
        weights += [float(weight.max())] if length > 1 else []
        is_sum[start + length], start = True, start + length + 1
        run_sums = np.hstack([run_sums, rows[:, length : length + 1]])
    if start < count or len(left_over) > max((1 - _NEARLY_ALL) * count, 1):
        return is_sum, []
    # A grand total may stand at the other end from the subtotals.
    rest = figures[:, 1:][:, ~is_sum[1:]].sum(axis=1, keepdims=True)
    is_sum[0] = evidence(figures[:, :1], rest)[0] >= BEYOND_CHANCE / 2
    return is_sum, weights
