"""What the families with a formula share: coefficients, their priors and their effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_rs.core.deferred import Tensor, graph, pm
from bayes_rs.core.effect import Effect
from bayes_rs.core.formula import Formula, parse_formula
from bayes_rs.core.model import Model
from bayes_rs.core.priors import POSITIVE, Parameter, Prior, Priors, normal
from bayes_rs.core.regressors import Regressors
from bayes_rs.tables.rows import Rows

# A default coefficient's sd: one sd of the regressor moves the outcome by this many of its own.
BREADTH = 2.5


@dataclass(frozen=True, repr=False)
class FormulaModel(Model):
    formula: str

    takes_categories = True

    def validate(self) -> None:
        self.parsed.refuse_box_cox()

    @property
    def parsed(self) -> Formula:
        return parse_formula(self.formula)

    @property
    def outcomes(self) -> list[str]:
        return self.parsed.outcome.variables

    @property
    def inputs(self) -> list[str]:
        return self.parsed.variables

    def with_outcome(self, rows: Rows) -> Rows:
        return self.parsed.with_outcome(rows)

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

    def right_side(self, rows: Rows) -> list[str]:
        offsets = [offset.text for offset in self.parsed.offsets]
        return offsets + [f"beta[{x}] * {x}" for x in self.parsed.regressors(rows).labels]


def coefficients(X: Regressors, spread: float) -> Parameter:
    """`beta`, with priors that follow the units of the outcome and of each regressor."""
    priors = {
        label: normal(0, BREADTH * spread / x) for label, x in zip(X.labels, X.spreads, strict=True)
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
        event = kind in ("indicator", "ramp") and events
        if kind == "log":
            cause = f"A 10% rise in {column.factors[0].argument().text}"
            change = b * np.log(1.1)
        elif kind == "ramp":
            cause, change = f"Each year after its start, {term}", b * rows.calendar.per_year
        else:
            cause = (
                f"Having {term}{' in place' * events}"
                if kind == "indicator"
                else f"One unit more of {term}"
            )
            change = b
        tail = " at the end of the series" if np.ptp(path, axis=1).any() else ""
        if column.term in interacting:
            tail += ", where the terms that it interacts with are 0"
        sentence = f"{cause} goes with a change in {y} of {{}}{tail}."
        if logged and kind == "log":
            effects.append(Effect(term, "elasticity", b))
        if logged:
            effects.append(Effect(term, "percent_change", 100 * np.expm1(change), sentence, "%"))
        else:
            effects.append(Effect(term, "change", change, sentence))
        if event and np.size(b) * len(rows) < 5e7:
            shift = path * X.values[:, i]
            without = rows.outcome * np.exp(-shift) if logged else rows.outcome - shift
            active = len(np.unique(rows.time[X.values[:, i] != 0]))
            span = f"{active} {rows.calendar.unit}{'s' * (active > 1)}"
            avoided = (without - rows.outcome).sum(axis=1)
            sentence = (
                f"Without {term}, the total of {y} over its {span} would have been higher by {{}}."
            )
            if np.median(avoided) < 0:
                sentence = ""
            effects.append(Effect(term, "avoided", avoided, sentence, counterfactual=without))
    return effects
