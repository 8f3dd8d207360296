"""CountRegression's arguments, and how it reads a table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayes_rs.core.family import finished, read_distinct
from bayes_rs.errors import InputError
from bayes_rs.models.counts.predictor import INTERCEPT, Predictor
from bayes_rs.models.regression import FormulaModel, whole_counts
from bayes_rs.tables.columns import Table
from bayes_rs.tables.rows import Rows


@dataclass(frozen=True, repr=False)
class Options(FormulaModel):
    family: Literal["negative_binomial", "poisson"] = "negative_binomial"
    random: tuple[str, ...] = ()
    correlated: bool = False
    group: str | None = None
    time: str | None = None

    def validate(self) -> None:
        super().validate()
        self.refuse_logged_count()
        self.random_terms()
        if self.correlated and not self.random:
            raise InputError("correlated=True needs two or more terms in `random`.")

    @property
    def logged(self) -> bool:
        return True

    @property
    def is_series(self) -> bool:
        return self.time is not None and self.group is None

    def rows(self, data: Table) -> Rows:
        rows = read_distinct(self, data)
        for name in self.inputs:
            remedy = "Fill in the value, or remove the row."
            rows.refuse(rows.missing(name), f"Column {name!r} is missing", remedy)
        return finished(self, self.with_outcome(rows.complete(self.outcomes)).in_time_order())

    def with_outcome(self, rows: Rows) -> Rows:
        return self.parsed.check_log_offsets(whole_counts(self.parsed.with_outcome(rows)))

    def random_terms(self) -> list[str]:
        named = [name for name in self.random if name not in (INTERCEPT, "1")]
        constant = [INTERCEPT] if len(named) < len(self.random) else []
        return constant + self.parsed.find_terms(named, "random")

    def predictor(self, rows: Rows) -> Predictor:
        return Predictor.of(self.parsed, rows, self.random_terms())

    def design_arrays(self, rows: Rows) -> dict[str, np.ndarray]:
        return super().design_arrays(rows) | {"Z": self.predictor(rows).Z}

    def shares_parameters(self, rows: Rows) -> bool:
        return bool(self.random and self.group and np.bincount(rows.group[rows.known]).max() > 1)
