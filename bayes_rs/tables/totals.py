"""What an outcome is, and the one function that adds it up."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_rs.deferred import sparse
from bayes_rs.errors import InputError

# The most draws-by-cells values that are added up at once.
_BLOCK = 1_000_000
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Kind:
    """An amount adds, and a ratio pools. A rate or an index with no known parts does neither."""

    of: Literal["amount", "ratio", "rate"] = "amount"
    denominator: str = ""
    """Of a ratio, as an expression of the table's columns."""
    column: str = ""
    """Of a column of rates whose parts were found among the others: that of its denominator."""
    is_count: bool = False
    reason: str = ""
    """Why it is not taken for an amount."""
    is_unknown: bool = False
    """Whether it may be of the other kind after all. It has no total until the user has said."""

    @property
    def has_a_total(self) -> bool:
        return self.of != "rate" and not self.is_unknown

    def refuse_a_guessed_rate(self) -> None:
        """Ask before a figure is averaged that would be added up, were it an amount."""
        if self.is_unknown and self.of == "rate":
            raise InputError(self.reason)


AMOUNT = Kind()


def sums_into(classes: np.ndarray, count: int | None = None) -> Any:
    """Return the matrix that adds each cell into its class. A class of -1 is left out."""
    kept = np.flatnonzero(classes >= 0)
    shape = (classes.max() + 1 if count is None else count, len(classes))
    return sparse.csr_array((np.ones(len(kept)), (classes[kept], kept)), shape)


def classes_of(
    groups: Sequence[str], values: Mapping[str, str] | None
) -> tuple[np.ndarray, list[str]]:
    """Return each group's class, and the classes' names: by those values, or else all in one."""
    names, classes = np.unique([values[g] if values else "" for g in groups], return_inverse=True)
    return classes, names.tolist()


def add_up(
    values: np.ndarray,
    into: Any,
    kind: Kind = AMOUNT,
    sizes: np.ndarray | None = None,
    repeated: np.ndarray | bool = False,
) -> np.ndarray:
    """Combine the cells on the last axis, by a sparse matrix of totals by cells.

    A ratio is the sum of its numerators over the sum of its denominators, which are `sizes`,
    less any that are `repeated`. A total that takes in a NaN is NaN.
    """
    if kind.of == "rate":
        raise InputError("A rate with no known parts cannot be added up.")
    if kind.of == "amount":
        return (into @ values.T).T
    assert sizes is not None
    with np.errstate(invalid="ignore", divide="ignore"):
        return add_up(values * sizes, into) / add_up(np.where(repeated, 0, sizes), into)


def add_up_in_blocks(
    values_of: Callable[[np.ndarray], np.ndarray], draws: int, into: Any
) -> np.ndarray:
    """Add up draws by cells that are too many to hold at once, and are asked for by number."""
    into, totals = into.tocsc(), np.zeros((draws, into.shape[0]))
    cells, size = np.flatnonzero(np.diff(into.indptr)), max(_BLOCK // draws, 1)
    for first in range(0, len(cells), size):
        block = cells[first : first + size]
        values = values_of(block)
        part = into[:, block].tocsr()
        used = np.flatnonzero(np.diff(part.indptr))
        totals[:, used] += add_up(np.broadcast_to(values, (len(values), len(block))), part[used])
    return totals


def size_owners(
    sizes: np.ndarray, groups: Sequence[str], parts: Mapping[str, Mapping[str, str]]
) -> np.ndarray:
    """Number the groups, so that those that share one denominator have one number.

    A state's road users share its population. That is told from the whole table: a column shares
    it if groups that differ only in that column nearly always have the same. Two that happen to be
    equal do not. `sizes` is periods by groups, with NaN where a group lacks one.
    """
    keys = pd.DataFrame({name: [values[g] for g in groups] for name, values in parts.items()})
    if keys.shape[1] < 2:
        return np.arange(len(groups))
    table, crossed = pd.DataFrame(sizes.T), [name for name in keys if not keys[name].is_unique]
    keys = keys.assign(**{"": 0})
    for name in sorted(crossed, key=lambda name: -keys[name].nunique()):
        alike = table.groupby([keys[other] for other in keys if other != name])
        are_equal = ~(alike.max() > alike.min()).any(axis=1)[alike.count().max(axis=1) > 1]
        if are_equal.mean() >= _NEARLY_ALL:
            keys = keys.drop(columns=name)
    return keys.groupby(list(keys)).ngroup().to_numpy()


def repeated_sizes(
    sizes: np.ndarray,
    classes: np.ndarray,
    groups: Sequence[str],
    parts: Mapping[str, Mapping[str, str]],
) -> np.ndarray:
    """Return which groups only repeat the denominator of an earlier one in their class."""
    keys = {"class": classes, "owner": size_owners(sizes, groups, parts)}
    keys["size"] = np.array([column.tobytes() for column in sizes.T], object)
    return pd.DataFrame(keys).duplicated().to_numpy()


def refuse_a_rate(kind: Kind, name: str, over: str, otherwise: str) -> None:
    if not kind.has_a_total:
        raise InputError(
            f"{name} cannot be added up over {over}. {kind.reason} If it is a rate, model the "
            "counts, or write it as the ratio of its parts, as in log(deaths / population). "
            f"{otherwise}"
        )
