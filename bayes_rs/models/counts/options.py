"""CountRegression's arguments, and how it reads a table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError
from bayes_rs.formulas.formula import Formula, parse_formula
from bayes_rs.models.counts.areas import Areas
from bayes_rs.models.counts.predictor import INTERCEPT, Predictor
from bayes_rs.models.counts.sharing import has_an_effect_each
from bayes_rs.models.regression import FormulaModel, harmonics_term, whole_counts
from bayes_rs.tables.columns import Table
from bayes_rs.tables.rows import Rows, Search
from bayes_rs.tables.shapes import geometry_of, points_at

# With fewer, what neighbours share cannot be told from what they do not.
_FEWEST_AREAS = 10
NO_SPREAD = (
    "A Poisson model has no spread for `dispersion` to explain. Use family='negative_binomial', or "
    "random=['Intercept']."
)


@dataclass(frozen=True, repr=False)
class CountOptions(FormulaModel):
    family: Literal["negative_binomial", "poisson"] = "negative_binomial"
    random: tuple[str, ...] | Literal["auto"] = "auto"
    correlated: bool = False
    group: str | tuple[str, ...] | None = None
    time: str | None = None
    dispersion: tuple[str, ...] = ()
    severity: tuple[str, ...] = ()
    period_effects: bool | Literal["auto"] = "auto"
    spatial: bool | tuple[str, str] | Literal["auto"] = "auto"

    term_lists = ("random", "dispersion")
    takes_logarithms = True

    def validate(self) -> None:
        super().validate()
        self.refuse_logged_count()
        self.random_terms()
        if self.correlated and not self.random_terms():
            raise InputError("correlated=True needs two or more terms in `random`.")
        self.spread.refuse_box_cox()
        if self.spread.offsets:
            raise InputError("`dispersion` takes terms, such as log(length), and no offset.")
        if (
            self.dispersion
            and self.family == "poisson"
            and not (self.random_terms() or (self.random and self.group))
        ):
            raise InputError(NO_SPREAD)
        if self.period_effects is True and not self.time:
            raise InputError("`period_effects` needs `time`.")
        if self.is_spatial and self.is_series:
            raise InputError("`spatial` is for sites. Give `group`, or no `time`.")
        if len(set(self.outcomes)) < len(self.outcomes):
            raise InputError("`severity` lists parts of the outcome, each once, and not the whole.")
        if (self.dispersion or self.severity) and self.is_series:
            raise InputError(
                "`dispersion` and `severity` are for sites. Give `group`, or no `time`."
            )

    def resolved(self, data: Table) -> Self:
        """Settle which sites and periods get effects.

        A site that repeats has a level of its own, periods have effects unless terms do, and
        neighbours share an effect if the table shows which they are.
        """
        if "auto" not in (self.random, self.period_effects, self.spatial):
            return self
        rows, chosen = self.rows(data), dict[str, Any]()
        if self.spatial == "auto":
            X, areas = self.parsed.regressors(rows).fitted, self.areas(rows)
            has_terms = bool(rows.groups) and has_an_effect_each(rows.group, X)
            chosen["spatial"] = bool(areas and areas.fitted >= _FEWEST_AREAS and not has_terms)
        if self.random == "auto":
            X = self.parsed.regressors(rows).fitted
            has_levels = len(rows) > len(rows.groups) > 1 and not has_an_effect_each(rows.group, X)
            # BYM2 has an independent part too, for which a negative binomial's dispersion will do.
            needs_one = self.family == "poisson" and chosen.get("spatial", self.spatial)
            chosen["random"] = (INTERCEPT,) * bool(has_levels or needs_one)
        if self.period_effects == "auto":
            X = self.parsed.regressors(rows).fitted
            chosen["period_effects"] = bool(rows.axis) and not has_an_effect_each(rows.time, X)
            if chosen["period_effects"]:
                chosen["formula"] = self.formula + harmonics_term(self.parsed, rows)
        return replace(self, **chosen)

    @property
    def is_spatial(self) -> bool:
        return self.spatial not in (False, "auto")

    def shapes_in(self, table: pd.DataFrame) -> Any:
        if isinstance(self.spatial, tuple):
            return points_at(table, self.spatial)
        return None if self.is_series else geometry_of(table)

    def areas(self, rows: Rows) -> Areas | None:
        """Return the areas of the sites, if the table shows that any are neighbours."""
        areas = None if rows.shapes is None else Areas.from_rows(rows)
        return areas if areas and areas.pairs.size else None

    def search_results(self, rows: Rows) -> dict[str, Any] | None:
        areas = self.predictor(rows).sharing.areas
        return {"neighbours": areas.pairs.tolist()} if areas else None

    def rows_with(self, data: pd.DataFrame, results: Mapping[str, Any]) -> Rows:
        return replace(self.rows(data), search=Search(neighbours=results["neighbours"]))

    @property
    def other_columns(self) -> list[str]:
        return [*super().other_columns, *(self.spatial if isinstance(self.spatial, tuple) else ())]

    @property
    def spread(self) -> Formula:
        return parse_formula(f"__spread__ ~ {' + '.join(self.dispersion) or 1}")

    @property
    def formulas(self) -> list[Formula]:
        return [self.parsed, self.spread]

    @property
    def outcomes(self) -> list[str]:
        return [*super().outcomes, *self.severity]

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys([*super().inputs, *self.spread.variables]))

    @property
    def logged(self) -> bool:
        return True

    @property
    def is_of_counts(self) -> bool:
        return True

    @property
    def is_series(self) -> bool:
        return self.time is not None and self.group is None

    def usable_rows(self, given: Rows, wanted: np.ndarray) -> Rows:
        for name in self.inputs:
            remedy = "Fill in the value, or remove the row."
            given.refuse(given.missing(name) & wanted, f"Column {name!r} is missing", remedy)
        return self.with_outcome(given.complete(self.outcomes, wanted)).in_time_order()

    def with_outcome(self, rows: Rows) -> Rows:
        rows = whole_counts(self.parsed.with_outcome(rows))
        parts = sorted(self.severity, key=lambda name: rows.columns[name].sum())[::-1]
        larger = rows
        for name in parts:
            part = whole_counts(replace(rows, outcome=rows.columns[name], measures=(name,)))
            rows.refuse(
                part.outcome > larger.outcome,
                f"{name} is more than {larger.name}",
                "Each count in `severity` must include the more severe ones, and be a part of the "
                "outcome. If yours are separate classes, add them up first.",
            )
            larger = part
        return replace(rows, parts=tuple(parts))

    def random_terms(self) -> list[str]:
        if self.random == "auto":
            return []
        named = [name for name in self.random if name not in (INTERCEPT, "1")]
        constant = [INTERCEPT] if len(named) < len(self.random) else []
        return constant + self.parsed.find_terms(named, "random")

    def predictor(self, rows: Rows) -> Predictor:
        if self.is_spatial and not self.areas(rows):
            raise InputError(
                "`spatial` needs sites that are neighbours: a table with shapes that touch or with "
                'points, or two columns of coordinates, as spatial=("longitude", "latitude").'
            )
        return Predictor.from_rows(
            self.parsed,
            self.spread,
            rows,
            self.random_terms(),
            self.period_effects is True,
            self.is_spatial,
        )

    def design_arrays(self, rows: Rows) -> dict[str, np.ndarray]:
        return super().design_arrays(rows) | {"Z": self.predictor(rows).Z}

    def posterior_is_correlated(self, rows: Rows) -> bool:
        predictor = self.predictor(rows)
        integrated = predictor.by_site or predictor.spreads_compete or bool(self.severity)
        return integrated or super().posterior_is_correlated(rows)
