"""What to change in a structural model whose residuals fail a check."""

from bayes_rs.core.abilities import Problem
from bayes_rs.formulas.logarithms import is_named_a_logarithm
from bayes_rs.models.state_space.options import StateSpaceOptions
from bayes_rs.tables.rows import Rows


def remedy(model: StateSpaceOptions, rows: Rows, problem: Problem) -> str:
    if problem == "correlation":
        if model.level == "fixed":
            return "Try level='stochastic'."
        if not model.slope_moves or (not model.seasonal and rows.calendar.season > 1):
            return "Leave `slope` and `seasonal` at their defaults."
        if model.seasonal == "fixed":
            return "Try seasonal='stochastic'."
        return "Try an Arima with autoregressive terms." if not model.group else ""
    if not model.logged:
        is_plain = not (model.parsed.outcome.functions or is_named_a_logarithm(rows.name))
        can_be_logged = is_plain and rows.outcome.min() > 0
        return f"Try log({rows.name}) as the response." if can_be_logged else ""
    if model.family == "poisson" and problem == "excess":
        return "Try family='negative_binomial'."
    is_small = rows.kind.is_count and not model.has_counts(rows) and rows.outcome.min() < 20
    return "Leave `family` at its default, as the counts are small." if is_small else ""
