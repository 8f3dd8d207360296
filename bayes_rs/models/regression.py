"""What the families with a formula share: coefficients, their priors and their effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_rs.core.deferred import Tensor, graph, pm
from bayes_rs.core.effect import Effect
from bayes_rs.core.fit import Fit
from bayes_rs.core.formula import Formula, parse_formula
from bayes_rs.core.model import Model
from bayes_rs.core.priors import POSITIVE, Parameter, Prior, Priors, normal
from bayes_rs.core.regressors import Kind, Regressor, Regressors
from bayes_rs.core.wording import estimate
from bayes_rs.errors import InputError
from bayes_rs.tables.rows import Rows

# A default coefficient's sd: one sd of the regressor moves the outcome by this many of its own.
BREADTH = 2.5
_PHRASES = {
    "step": "the step in {}",
    "pulse": "the pulse in {}",
    "window": "the window from {} to {}",
    "ramp": "the trend from {}",
    "threshold": "{} above {}",
}


@dataclass(frozen=True, repr=False)
class FormulaModel(Model):
    formula: str

    takes_categories = True

    def validate(self) -> None:
        self.parsed.refuse_box_cox()

    def refuse_logged_count(self) -> None:
        if self.parsed.link != "identity":
            raise InputError(
                f"Write the count itself, {self.outcome_name}, as the response: a count model "
                "takes the log of its mean."
            )

    @property
    def parsed(self) -> Formula:
        return parse_formula(self.formula)

    @property
    def outcomes(self) -> list[str]:
        return self.parsed.outcome.variables

    @property
    def outcome_name(self) -> str:
        return self.parsed.outcome.text

    @property
    def inputs(self) -> list[str]:
        return self.parsed.variables

    def with_outcome(self, rows: Rows) -> Rows:
        rows = self.parsed.with_outcome(rows)
        return self.parsed.check_log_offsets(rows) if self.logged else rows

    @property
    def formulas(self) -> list[Formula]:
        return [self.parsed]

    def season_remedy(self, rows: Rows, cycle: str) -> str:
        if cycle == "week":
            return "Add a column of the day of the week to the formula, as C(weekday)."
        return f"Add harmonics({min(int(rows.calendar.per_year // 2), 6)}) to the formula."

    def regressors(self, rows: Rows) -> dict[str, np.ndarray]:
        return {"X": self.parsed.regressors(rows).centred, "offset": self.parsed.offset(rows)}

    def entangled(self, rows: Rows) -> bool:
        X = self.parsed.regressors(rows).fitted
        return X.shape[1] > 1 and bool(np.linalg.cond(np.corrcoef(X.T)) > 50)

    def response(self, rows: Rows) -> np.ndarray:
        """The observed rows on the scale where the terms add up, less the offset."""
        outcome = np.log(rows.outcome) if self.parsed.link == "log" else rows.outcome
        return (outcome - np.atleast_2d(self.parsed.offset(rows))[0])[rows.known]

    def linear_predictor(self, rows: Rows, priors: Priors) -> Tensor:
        """The offset plus the centred regressors times `beta`."""
        arrays = self.regressors(rows)
        total = graph.data(arrays["offset"], "offset")
        if "beta" in priors:
            total = total + graph.data(arrays["X"], "X") @ graph.parameter(priors["beta"])
        return total

    def intercept_parameter(self, centre: float, spread: float) -> Parameter:
        """By default the prior is on the value at the regressors' means, which has no units."""
        name = "Intercept" if "Intercept" in self.priors else "Intercept_centred"
        return Parameter(name, normal(centre, BREADTH * spread))

    def intercept(self, rows: Rows, priors: Priors, beyond: Tensor = 0.0) -> Tensor:
        """Report `Intercept`, and return its value at the regressors' means."""
        shift = beyond
        if "beta" in priors:
            means = graph.data(self.parsed.regressors(rows).means)
            shift = shift + (means * pm.modelcontext(None)["beta"]).sum()
        if "Intercept" in priors:
            return graph.parameter(priors["Intercept"]) + shift
        centred = graph.parameter(priors["Intercept_centred"])
        return pm.Deterministic("Intercept", centred - shift) + shift

    def design_matrix(self, fit: Fit) -> pd.DataFrame:
        X = self.parsed.regressors(fit.rows)
        return pd.DataFrame(X.values, columns=X.labels)

    def trend_sentence(self, when: str, yearly: np.ndarray) -> str:
        """From draws of the yearly change, on the scale where the terms add up."""
        change = estimate(100 * np.expm1(yearly), "%") if self.logged else estimate(yearly)
        return f"{when}, the trend in {self.outcome_name} changes by {change} a year."

    @property
    def logged(self) -> bool:
        return self.parsed.link == "log"

    def right_side(self, rows: Rows) -> list[str]:
        offsets = [offset.text for offset in self.parsed.offsets]
        return offsets + [f"beta[{x}] * {x}" for x in self.parsed.regressors(rows).labels]


def coefficients(X: Regressors, spread: float, within: Rows | None = None) -> Parameter:
    """`beta`, with priors that follow the units of the outcome and of each regressor.

    Where groups have levels of their own, only a regressor's changes `within` them count.
    """
    sds = (
        X.spreads
        if within is None
        else [(x - within.group_means(x)[within.group]).std() for x in X.values.T]
    )
    priors = {
        label: normal(0, BREADTH * spread / sd) for label, sd in zip(X.labels, sds, strict=True)
    }
    return Parameter("beta", priors, dim="term")


def dispersion_parameter() -> Parameter:
    """Its root is half-normal, so the prior is at ease both near the Poisson and far from it."""
    prior = Prior("Gamma", alpha=0.5, beta=0.1)
    return Parameter("dispersion", prior, POSITIVE, start=0.3, may_vanish=True)


def whole_counts(rows: Rows) -> Rows:
    remedy = "A count model needs whole numbers from 0 up. For a rate, add offset(log(exposure))."
    rows.refuse(rows.outcome < 0, f"{rows.name} is negative", remedy)
    rows.refuse(rows.outcome % 1 > 0, f"{rows.name} is a fraction", remedy)
    return rows


def term_effects(
    X: Regressors, beta: np.ndarray, rows: Rows, logged: bool, events: bool = True
) -> list[Effect]:
    """Each term's effect on the outcome. `beta` is draws by terms, or draws by rows by terms.

    A coefficient that varies is reported at the last row.
    """
    effects = []
    paths = beta if beta.ndim == 3 else beta[:, None, :]
    interacting = {f.text for c in X.columns if len(c.factors) > 1 for f in c.factors}
    for i, (column, kind) in enumerate(zip(X.columns, X.kinds, strict=True)):
        if kind == "harmonic":
            continue
        term, path, y = column.label, paths[..., i], rows.name
        b = path[:, -1]
        cause, step = standard_change(column, kind, rows, events)
        tail = " at the end of the series" if np.ptp(path, axis=1).any() else ""
        if column.term in interacting:
            tail += ", where the terms that it interacts with are 0"
        sentence = f"{cause} goes with a change in {y} of {{}}{tail}."
        if logged and kind == "log":
            effects.append(Effect(term, "elasticity", b))
        if logged:
            effects.append(Effect(term, "percent_change", 100 * np.expm1(b * step), sentence, "%"))
        else:
            effects.append(Effect(term, "change", b * step, sentence))
        if events and kind in ("indicator", "ramp") and len(b) * len(rows) < 5e7:
            shift = path * X.values[:, i]
            without = rows.outcome * np.exp(-shift) if logged else rows.outcome - shift
            effects += avoided(column, X.values[:, i], rows, without)
    return effects


def in_words(column: Regressor) -> str:
    """A term such as step('1983-02') as a reader would say it."""
    term, function = column.factors[0], column.function or ""
    if function not in _PHRASES or "=" in term.text:
        return f"the term {column.label}" if function in _PHRASES else column.label
    subject = [term.argument().text] if function == "threshold" else []
    return _PHRASES[function].format(*subject, *term.literals(len(subject)))


def standard_change(
    column: Regressor, kind: Kind, rows: Rows, in_time: bool = True
) -> tuple[str, float]:
    """The change that a term's effect is quoted for: in words, and in the column's own units."""
    if kind in ("log", "box_cox"):
        return f"A 10% rise in {column.variable}", float(np.log(1.1))
    if kind == "ramp":
        return f"Each year of {in_words(column)}", rows.calendar.per_year
    if column.function in ("step", "pulse", "window"):
        return f"T{in_words(column)[1:]}", 1.0
    if column.function == "threshold":
        return f"Having {in_words(column)}", 1.0
    if column.baseline:
        return f"Having {column.label} rather than {column.baseline}", 1.0
    if kind == "indicator":
        return f"Having {column.label}{' in place' * in_time}", 1.0
    return f"One unit more of {column.label}", 1.0


def avoided(column: Regressor, values: np.ndarray, rows: Rows, without: np.ndarray) -> list[Effect]:
    """What an intervention prevented. A trend or a calendar dummy is not an intervention."""
    _, period = np.unique(rows.time, return_inverse=True)
    active = np.bincount(period, values != 0) > 0
    if (column.function == "ramp" and active[0]) or np.count_nonzero(np.diff(active)) > 2:
        return []
    total, span = (without - rows.outcome).sum(axis=1), f"{active.sum()} {rows.calendar.unit}"
    span += "s" * int(active.sum() > 1)
    measure, summary = "avoided", "total"
    if "/" in rows.name and rows.name not in rows.columns:  # a ratio does not add up over time
        total, measure, summary = total / np.count_nonzero(values), "avoided_on_average", "mean"
    sentence = (
        f"Without {in_words(column)}, the {summary} of {rows.name} over its {span} "
        "would have been higher by {}."
    )
    spoken = sentence * bool(np.quantile(total, 0.05) > 0)
    return [Effect(column.label, measure, total, spoken, counterfactual=without)]
