"""What a report gives in place of findings when the sampler's chains disagree."""

from bayes_rs.core.fit import Fit
from bayes_rs.core.inference import Inference
from bayes_rs.reporting.context import Context
from bayes_rs.reporting.fit_checks import of_convergence
from bayes_rs.reporting.section import Priority, Section, Statement

_MOST_ROWS = 9


def section(inference: Inference, context: Context) -> Section:
    fit, is_main = Fit(inference), inference is context.inference
    subject = "No finding" if is_main else "One of the analyses has a fit of its own, and nothing"
    text = (
        f"{subject} can be given: the computation did not converge, and its runs gave different "
        f"answers (R-hat {fit.diagnose().max_r_hat:.2f}, where 1.01 or less is wanted)."
    )
    worst = fit.summary().nlargest(_MOST_ROWS, "r_hat")[["r_hat", "ess_bulk", "ess_tail"]]
    caption = "R-hat should be 1.01 or less, and each effective sample size (ESS) 400 or more."
    return Section(
        "the fit",
        Priority.ASKED,
        [Statement(text)],
        tables=[context.table("convergence", worst, "Where the runs disagree most", caption)],
        checks=[of_convergence(fit)],
    )
