"""What an outcome is, and the one function that adds it up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from bayes_rs.deferred import sparse
from bayes_rs.errors import InputError


@dataclass(frozen=True)
class Kind:
    """An amount adds, and a ratio pools. A rate or an index with no known parts does neither."""

    of: Literal["amount", "ratio", "rate"] = "amount"
    denominator: str = ""
    """Of a ratio, as an expression of the table's columns."""
    guess: str = ""
    """If the kind is not certain: what was guessed and why, to be said wherever it is used."""
    doubtful: bool = False
    """Whether it is taken for an amount only because nothing says what it is."""

    @property
    def has_a_total(self) -> bool:
        """Whether a report may quote one."""
        return self.of != "rate" and not self.doubtful


AMOUNT = Kind()


def sums_into(classes: np.ndarray, count: int | None = None) -> Any:
    """The matrix that adds each cell into its class. A class of -1 is left out."""
    kept = np.flatnonzero(classes >= 0)
    shape = (classes.max() + 1 if count is None else count, len(classes))
    return sparse.csr_array((np.ones(len(kept)), (classes[kept], kept)), shape)


def classes_of(
    groups: Sequence[str], values: Mapping[str, str] | None
) -> tuple[np.ndarray, list[str]]:
    """Each group's class, and the classes' names: by those values, or else all in one."""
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


def repeated_sizes(
    sizes: np.ndarray,
    classes: np.ndarray,
    groups: Sequence[str],
    parts: Mapping[str, Mapping[str, str]],
) -> np.ndarray:
    """Which groups only repeat the denominator of an earlier one in their class.

    So do a state's road users repeat its population. `sizes` is periods by groups.
    """
    found, seen = np.zeros(len(groups), bool), set[tuple]()
    for i, group in enumerate(groups):
        keys = {
            (classes[i], column, own[group], sizes[:, i].tobytes()) for column, own in parts.items()
        }
        found[i], seen = bool(keys & seen), seen | keys
    return found


def refuse_a_rate(kind: Kind, name: str, over: str, otherwise: str) -> None:
    if kind.of == "rate":
        raise InputError(
            f"{name} cannot be added up over {over}. {kind.guess} Model the counts, or write it as "
            f"the ratio of its parts, as in log(deaths / population), which pools. {otherwise}"
        )


def sums_of_others(
    values: np.ndarray, groups: Sequence[str], parts: Mapping[str, Mapping[str, str]]
) -> dict[str | None, list[str]]:
    """The groups that are the sum of two or more of the others, as a nation is of its states.

    `values` is periods by groups. Where two columns name the groups, `parts` has each one's values.
    The result has the sums among the groups that share a value of each column; and under None, all.
    """
    found: dict[str | None, list[int]] = {}
    for column, names in parts.items():
        classes = classes_of(groups, names)[0]
        members = (np.flatnonzero(classes == own).tolist() for own in np.unique(classes))
        found[column] = [i for own in members for i in _sums_among(values, own)]
    known = {i for own in found.values() for i in own}
    found[None] = [*known, *_sums_among(values, [i for i in range(len(groups)) if i not in known])]
    return {column: [groups[i] for i in sorted(own)] for column, own in found.items()}


def _sums_among(values: np.ndarray, members: list[int]) -> list[int]:
    sizes, found, smaller = np.nan_to_num(values).max(axis=0), list[int](), list[int]()
    for place, i in enumerate(sorted(members, key=lambda i: sizes[i]), 1):
        is_sum = len(smaller) > 1 and _is_a_sum(
            values[:, i], values[:, smaller], place == len(members)
        )
        (found if is_sum else smaller).append(i)
    return found


def _is_a_sum(whole: np.ndarray, parts: np.ndarray, maybe_of_all: bool) -> bool:
    """Of all the parts; or where there are periods enough to tell which, of some."""
    seen = ~np.isnan(whole)
    whole, parts = whole[seen], parts[seen]
    if maybe_of_all:  # in most periods, as a part may be late or have a gap
        gaps = whole - np.nansum(parts, axis=1)
        complete = ~np.isnan(parts).any(axis=1)
        if _agree(whole, gaps) or _agree(whole[complete], gaps[complete]):
            return True
    complete = ~np.isnan(parts).any(axis=1)
    if complete.sum() < parts.shape[1] + 3:
        return False
    whole, parts = whole[complete], parts[complete]
    weights = np.linalg.lstsq(parts, whole)[0].round()
    chosen = np.isin(weights, (0, 1)).all() and weights.sum() > 1
    return bool(chosen) and _agree(whole, whole - parts @ weights)


def _agree(whole: np.ndarray, gaps: np.ndarray) -> bool:
    """To within rounding; or for counts, but for a few of unknown place, and beyond chance."""
    if len(whole) < 3 or whole.sum() < 30:
        return False
    if np.mean(abs(gaps) <= 0.002 * abs(whole)) >= 0.8 and np.ptp(whole) > 0:
        return True
    few = len(whole) >= 8 and (whole % 1 == 0).all() and 0 <= gaps.mean() < 0.05 * whole.mean()
    return bool(few and gaps.min() >= 0 and gaps.var() < 0.1 * whole.mean())
