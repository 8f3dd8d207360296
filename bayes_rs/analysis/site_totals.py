"""Draws of each site's own long-run count, and of that at sites like it."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.analysis.counts import site_predictor
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import blocks
from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.formulas.formula import Formula
from bayes_rs.tables.columns import as_numbers, find_column
from bayes_rs.tables.findings import Question
from bayes_rs.tables.names import find_name, slug
from bayes_rs.tables.rows import Rows

_UNITS = {"years": 1, "yrs": 1, "months": 12, "weeks": 365.25 / 7, "days": 365.25}
# An offset that is so named is no duration, and the user is not asked.
_EXTENT = re.compile(r"len|mile|popul|aa?dt|traffic|volume|(^|_)(v?km|vmt|vkt|area)")


def site_starts(rows: Rows) -> np.ndarray:
    """A site is a group if the model has one, and otherwise a row."""
    return np.flatnonzero(np.diff(rows.group, prepend=-1)) if rows.groups else np.arange(len(rows))


def site_sizes(table: pd.DataFrame, rows: Rows, per: str | None) -> np.ndarray:
    """Each site's sum of a column over its rows, such as its mile-years. With none, its rows."""
    values = np.ones(len(rows))
    if per is not None:
        values = as_numbers(find_column(table, per).iloc[rows.position], rows.locate)
        rows.refuse(~(values > 0), f"Column {per!r} is missing or not above 0", "Correct it.")
    return np.add.reduceat(values, site_starts(rows))


def duration_column(formula: Formula) -> str | None:
    """Return the column in an offset that is named for a unit of time, such as `years`."""
    names = (name for offset in formula.offsets for name in offset.variables)
    return next((name for name in names if name.lower() in _UNITS), None)


def offset_question(model: Any, rows: Rows, per: str | None = None) -> Question | None:
    """Ask of an offset that may be how long each site was observed, which changes their order."""
    names = [name for offset in model.parsed.offsets for name in offset.variables]
    names = [name for name in names if name != per and np.ptp(rows.columns[name]) > 0]
    unknown = [name for name in names if not (name.lower() in _UNITS or _EXTENT.search(slug(name)))]
    if rows.axis or not unknown or "unknown_offset" in model.accept:
        return None
    return Question(
        "unknown_offset",
        f"Sites are ranked for an equal time, and {unknown[0]!r}, in the offset, may be a length "
        "or a duration. If it is how long each row was observed, name the column years, months, "
        f"weeks or days. If it is a length, give per={unknown[0]!r}.",
    )


def worth(
    names: Sequence[str], of: str | None, costs: Mapping[str, float] | None
) -> dict[str, float]:
    """What one more in each count adds. `names` are the whole, then its parts from the largest."""
    if of is not None and costs is not None:
        raise InputError("Give `of` or `costs`, not both.")
    for name in [of] if of is not None else costs or ():
        try:
            find_name(name, names)
        except InputError:
            raise InputError(
                f"{name!r} is not one of this model's counts, {listing(names)}. A part of the "
                "outcome must be listed in `severity`."
            ) from None
    if costs is None:
        return {names[0] if of is None else str(find_name(of, names)): 1.0}
    given = {find_name(name, names): cost for name, cost in costs.items()}
    if not (given and all(0 <= cost < np.inf for cost in given.values())):
        raise InputError("`costs` gives the cost of one crash, 0 or more, for some of the counts.")
    found, milder = {}, 0.0
    for name in names:  # a part with no cost of its own has that of the count that holds it
        found[name], milder = given.get(name, milder) - milder, given.get(name, milder)
    if cheaper := [name for name, extra in found.items() if extra < 0]:
        text = (
            f"A crash among {listing(cheaper)} costs less than a milder one. Are `costs` swapped?"
        )
        warn(text, DataWarning)
    return found


def last_rows(table: pd.DataFrame, rows: Rows) -> pd.DataFrame:
    """Each site's latest row of the table."""
    return table.iloc[rows.position[np.append(site_starts(rows)[1:], len(rows)) - 1]]


def counts_of(model: Any, rows: Rows) -> dict[str, np.ndarray]:
    """The whole, then its parts from the largest."""
    shares = model.shares(rows)
    return shares.counts if shares else {rows.name: rows.outcome}


@dataclass(frozen=True, eq=False)
class SiteTotals:
    """Over the fitted periods, and of the counts' sum with some weights, such as their costs."""

    rows: Rows
    weights: Mapping[str, float]
    observed: Mapping[str, np.ndarray]
    """Each count, by site."""
    means: Mapping[str, np.ndarray]
    """The mean of `expected` for each count that has a weight."""
    expected: np.ndarray
    """Draws by sites."""
    excess: np.ndarray
    duration: str | None
    """The column of how long each row was observed, if there is one."""

    @classmethod
    def of(cls, fit: Fit, of: str | None, costs: Mapping[str, float] | None) -> SiteTotals:
        inference, predictor = inference_of(fit), site_predictor(fit)
        if not {"dispersion", "sd"} & set(inference.reported):
            raise InputError(
                "In a Poisson model with no random term, no site differs from sites like it. Use "
                "family='negative_binomial', or random=['Intercept']."
            )
        rows, rng = inference.rows, inference.rng("screen")
        shares, starts, counts = (
            fit.model.shares(rows),
            site_starts(rows),
            counts_of(fit.model, rows),
        )
        weights = worth(list(counts), of, costs)
        has_parts = set(weights) != {rows.name}

        def by_site(whole: np.ndarray, parts: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {
                name: np.add.reduceat(whole * parts.get(name, 1.0), starts, axis=-1)
                for name in weights
            }

        draws = inference.draws(max(inference.affordable(len(rows)), 200))
        count, done = len(draws["Intercept"]), 0
        expected, excess = (np.zeros((count, len(starts)), np.float32) for _ in range(2))
        means = {name: np.zeros(len(starts)) for name in weights}
        for block in blocks(draws, len(rows)):
            now, dist = (
                slice(done, done := done + len(block["Intercept"])),
                predictor.distribution(block),
            )
            own = by_site(
                predictor.own_means(block, rng), shares.own(block, rng) if has_parts else {}
            )
            alike = by_site(dist.mean, shares.typical(block, dist) if has_parts else {})
            for name, weight in weights.items():
                expected[now] += weight * own[name]
                excess[now] += weight * (own[name] - alike[name])
                means[name] += own[name].sum(axis=0) / count
        observed = {name: np.add.reduceat(own, starts) for name, own in counts.items()}
        return cls(
            rows, weights, observed, means, expected, excess, duration_column(fit.model.parsed)
        )

    @cached_property
    def row_counts(self) -> np.ndarray:
        return np.diff(site_starts(self.rows), append=len(self.rows))

    @cached_property
    def periods(self) -> np.ndarray:
        """Of each site: its rows; or where those are of unequal lengths, their time in periods."""
        if self.duration is None or not np.ptp(self.rows.columns[self.duration]):
            return self.row_counts
        return self.years * (self.rows.axis.per_year if self.rows.axis else 1)

    @property
    def years(self) -> np.ndarray:
        """With neither a time column nor a `duration`, a row is taken for a year."""
        if self.duration is None:
            return self.row_counts / (self.rows.axis.per_year if self.rows.axis else 1)
        total = np.add.reduceat(self.rows.columns[self.duration], site_starts(self.rows))
        return total / _UNITS[self.duration.lower()]

    @property
    def names(self) -> pd.Index:
        rows = self.rows
        index = pd.Index(rows.groups, name="site") if rows.groups else rows.index
        return index.set_names(index.names if any(index.names) else ["row"])

    def weighted(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.sum([weight * values[name] for name, weight in self.weights.items()], axis=0)

    def for_one_period(self, by: str) -> np.ndarray:
        """Draws of "expected" or "excess", so that a site with fewer periods is not buried."""
        return getattr(self, by) / self.periods.astype(np.float32)
