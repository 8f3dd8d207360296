"""What the families with a formula share: coefficients and their priors."""

from __future__ import annotations

import ast
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_rs.core import graph
from bayes_rs.core.checks import Check
from bayes_rs.core.inference import Inference
from bayes_rs.core.model import Model
from bayes_rs.deferred import Tensor, pm
from bayes_rs.errors import InputError
from bayes_rs.formulas.centring import centring
from bayes_rs.formulas.formula import Formula, parse_formula
from bayes_rs.formulas.priors import POSITIVE, Parameter, Prior, Priors, normal
from bayes_rs.formulas.regressors import Regressors
from bayes_rs.models import provisional, shapes
from bayes_rs.tables.rows import Rows

# A default coefficient's sd: one sd of the regressor moves the outcome by this many of its own.
BREADTH = 2.5


@dataclass(frozen=True, repr=False)
class FormulaModel(Model):
    formula: str

    def validate(self) -> None:
        self.parsed.refuse_box_cox()
        if self.complete and self.parsed.outcome.variables != [self.parsed.outcome.text]:
            raise InputError(
                f"`complete` is for a count, and {self.parsed.outcome.text} is not one. Model the "
                "count itself, with any denominator as offset(log(...))."
            )

    def refuse_logged_count(self) -> None:
        if self.parsed.link != "identity":
            raise InputError(
                f"Write the count itself, {self.parsed.outcome.text}, as the response: a count "
                "model takes the log of its mean."
            )

    @property
    def parsed(self) -> Formula:
        return parse_formula(self.formula)

    @property
    def outcomes(self) -> list[str]:
        """As they are written, so that a ratio's numerator comes first."""
        return list(dict.fromkeys(_names_in_order(self.parsed.outcome.node)))

    @property
    def inputs(self) -> list[str]:
        return self.parsed.variables

    def with_outcome(self, rows: Rows) -> Rows:
        return self.parsed.with_outcome(rows)

    @property
    def denominator(self) -> str | None:
        """The column x, if the one offset is log(x)."""
        offsets = self.parsed.offsets
        if len(offsets) != 1 or offsets[0].function != "log":
            return None
        inner = offsets[0].argument()
        return inner.variables[0] if inner.variables == [inner.text.strip("`")] else None

    @property
    def formulas(self) -> list[Formula]:
        return [self.parsed]

    def seasonal_option(self, rows: Rows, cycle: str) -> str:
        if cycle == "week":
            return "a column of the day of the week, as the term C(weekday)"
        return f"the term harmonics({min(int(rows.calendar.per_year // 2), 6)})"

    def offset(self, rows: Rows) -> np.ndarray:
        """The formula's, less what a provisional count still lacks."""
        offset = self.parsed.offset(rows)
        return offset - provisional.shortfall(rows, self.logged) if self.complete else offset

    def design_arrays(self, rows: Rows) -> dict[str, np.ndarray]:
        return {"X": self.parsed.regressors(rows).centred, "offset": self.offset(rows)}

    def posterior_is_correlated(self, rows: Rows) -> bool:
        X = self.parsed.regressors(rows).fitted
        return X.shape[1] > 1 and bool(np.linalg.cond(np.corrcoef(X.T)) > 50)

    def has_counts(self, rows: Rows) -> bool:
        """Whether its likelihood has the Poisson's noise."""
        return self.is_of_counts

    def response(self, rows: Rows) -> np.ndarray:
        """The observed rows on the scale where the terms add up, less the offset."""
        outcome = np.log(rows.outcome) if self.parsed.link == "log" else rows.outcome
        return (outcome - np.atleast_2d(self.offset(rows))[0])[rows.known]

    def linear_predictor(self, rows: Rows, priors: Priors, beta: Tensor = None) -> Tensor:
        """The offset plus the centred regressors times `beta`, which is added if not given."""
        arrays = self.design_arrays(rows)
        total = graph.data(arrays["offset"], "offset")
        if "share" in priors:
            total = total + provisional.beyond_the_middle(rows, priors, self.logged)
        if "beta" in priors:
            beta = graph.parameter(priors["beta"]) if beta is None else beta
            total = total + graph.data(arrays["X"], "X") @ beta
            for i, departure in shapes.departures(self.parsed.regressors(rows), priors).items():
                total = total + beta[i] * departure
        return total

    def warnings(self, inference: Inference) -> Iterable[Check]:
        return shapes.unsettled(self.parsed, inference)

    def intercept_parameter(self, centre: float, spread: float) -> Parameter:
        """By default the prior is on the value at the regressors' means, which has no units."""
        name = "Intercept" if "Intercept" in self.priors else "Intercept_centred"
        return Parameter(name, normal(centre, BREADTH * spread))

    def intercept(
        self, rows: Rows, priors: Priors, beyond: Tensor = 0.0, centred: Tensor = None
    ) -> Tensor:
        """Report `Intercept`, and return its value at the regressors' means."""
        shift = beyond
        if "beta" in priors:
            means = graph.data(self.parsed.regressors(rows).means)
            shift = shift + (means * pm.modelcontext(None)["beta"]).sum()
        if "Intercept" in priors:
            return graph.parameter(priors["Intercept"]) + shift
        centred = graph.parameter(priors["Intercept_centred"]) if centred is None else centred
        return pm.Deterministic("Intercept", centred - shift) + shift

    def design_matrix(self, inference: Inference) -> pd.DataFrame:
        X = self.parsed.regressors(inference.rows)
        return pd.DataFrame(X.values, columns=X.labels)

    @property
    def logged(self) -> bool:
        return self.parsed.link == "log"

    def right_side(self, rows: Rows) -> list[str]:
        offsets = [offset.text for offset in self.parsed.offsets]
        return offsets + [f"beta[{x}] * {x}" for x in self.parsed.regressors(rows).labels]


def coefficients(
    X: Regressors, spread: float | np.ndarray, rows: Rows, within: np.ndarray | bool = False
) -> Parameter:
    """Return `beta`, with priors that follow the units of the outcome and of each regressor.

    For the columns that `within` marks, only their changes within the groups count. The priors are
    independent for the centred squares and products, and `beta` is of the terms as written.
    """
    matrix = centring(X, rows)
    sds = (X.fitted @ matrix).std(axis=0)
    if np.any(within):
        changes = rows.take(rows.known).within_groups(X.fitted @ matrix).std(axis=0)
        sds = np.where(within & (changes > 1e-9 * sds), changes, sds)
    root = matrix * BREADTH * spread / sds
    priors = dict(
        zip(X.labels, (normal(0, sd) for sd in np.linalg.norm(root, axis=1)), strict=True)
    )
    is_independent = np.count_nonzero(root) == len(root)
    return Parameter("beta", priors, dim="term", root=None if is_independent else root)


def least_squares_slope(
    rows: Rows, response: np.ndarray, others: list[np.ndarray]
) -> tuple[float, float]:
    """The trend within groups, beside other columns; and its variance for errors of sd 1.

    All the rows must be known.
    """
    columns = np.column_stack([rows.time, *others, response]).T
    *X, y = (own - rows.group_means(own)[rows.group] for own in columns)
    weights = np.linalg.pinv(np.transpose(X) / (sizes := np.std(X, axis=1) + 1e-300))[0] / sizes[0]
    return float(weights @ y), float(weights @ weights)


def dispersion_parameter() -> Parameter:
    """Its root is half-normal, so the prior is at ease both near the Poisson and far from it."""
    prior = Prior("Gamma", alpha=0.5, beta=0.1)
    return Parameter("dispersion", prior, POSITIVE, start=0.3, may_vanish=True)


def whole_counts(rows: Rows) -> Rows:
    remedy = "A count model needs whole numbers from 0 up. For a rate, add offset(log(exposure))."
    rows.refuse(rows.outcome < 0, f"{rows.name} is negative", remedy)
    rows.refuse(rows.outcome % 1 > 0, f"{rows.name} is a fraction", remedy)
    return rows


def _names_in_order(node: ast.AST) -> list[str]:
    parts = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    inner = [name for part in parts for name in _names_in_order(part)]
    return [node.id] if isinstance(node, ast.Name) else inner
