"""CountRegression's arguments, and how it reads a table."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from bayes_rs.errors import InputError
from bayes_rs.formulas.formula import Formula, parse_formula
from bayes_rs.models.counts.predictor import INTERCEPT, Predictor
from bayes_rs.models.counts.sharing import has_an_effect_each
from bayes_rs.models.regression import FormulaModel, harmonics_term, whole_counts
from bayes_rs.tables.columns import Table
from bayes_rs.tables.rows import Rows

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
        if len(set(self.outcomes)) < len(self.outcomes):
            raise InputError("`severity` lists parts of the outcome, each once, and not the whole.")
        if (self.dispersion or self.severity) and self.is_series:
            raise InputError(
                "`dispersion` and `severity` are for sites. Give `group`, or no `time`."
            )

    def resolved(self, data: Table) -> Self:
        """Settle which sites and periods get effects.

        A site that repeats has a level of its own, and periods have effects unless terms do.
        """
        if "auto" not in (self.random, self.period_effects):
            return self
        rows, chosen = self.rows(data), dict[str, Any]()
        if self.random == "auto":
            X = self.parsed.regressors(rows).fitted
            has_levels = len(rows) > len(rows.groups) > 1 and not has_an_effect_each(rows.group, X)
            chosen["random"] = (INTERCEPT,) * has_levels
        if self.period_effects == "auto":
            X = self.parsed.regressors(rows).fitted
            chosen["period_effects"] = bool(rows.axis) and not has_an_effect_each(rows.time, X)
            if chosen["period_effects"]:
                chosen["formula"] = self.formula + harmonics_term(self.parsed, rows)
        return replace(self, **chosen)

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
        return Predictor.from_rows(
            self.parsed, self.spread, rows, self.random_terms(), self.period_effects is True
        )

    def design_arrays(self, rows: Rows) -> dict[str, np.ndarray]:
        return super().design_arrays(rows) | {"Z": self.predictor(rows).Z}

    def posterior_is_correlated(self, rows: Rows) -> bool:
        predictor = self.predictor(rows)
        integrated = predictor.by_site or predictor.spreads_compete or bool(self.severity)
        return integrated or super().posterior_is_correlated(rows)
