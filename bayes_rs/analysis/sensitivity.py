"""Which results rest on the prior, by power-scaling (Kallioinen et al. 2024)."""

import warnings

import numpy as np
import pandas as pd

from bayes_rs.analysis.equations import by_equation
from bayes_rs.core import predictive
from bayes_rs.core.diagnostics import scalars
from bayes_rs.core.fit import Fit
from bayes_rs.errors import FitWarning, listing

# Twice the published 0.05, which flags priors that move a mean by a fraction of its sd.
THRESHOLD = 0.1
_POWERS = (0.99, 1.01)


def prior_sensitivity(fit: Fit) -> pd.DataFrame:
    """How far each parameter moves when the priors, or the likelihood, count for a little more.

    Warns of the parameters that the prior drives.
    """
    table = sensitivity(fit)
    if text := verdict(table):
        warnings.warn(text, FitWarning, stacklevel=2)
    return table


@by_equation
def sensitivity(fit: Fit) -> pd.DataFrame:
    from arviz_stats.base import array_stats

    most = min(predictive.draws_to_keep(fit, len(fit.rows) // 4 + 1), 4000)
    kept = fit.kept(most)

    def flat(names: list[str]) -> dict[str, np.ndarray]:
        return {row: x.ravel()[kept] for row, x in scalars(fit.posterior, names).items()}

    # A value with a `_scaled` twin has units that move with other parameters, so tells nothing.
    comparable = [name for name in fit.reported if f"{name}_scaled" not in fit.reported]
    values, reported = flat(list(fit.priors)), flat(comparable)
    priors = (item for parameter in fit.priors.values() for item in parameter.priors.items())
    densities = {
        "prior": np.sum([prior.log_density(values[row]) for row, prior in priors], axis=0),
        "likelihood": fit.collect(lambda law: law.joint_log_likelihood(), most),
    }
    draws = np.array(list(reported.values()))[:, None]
    table = pd.DataFrame(index=pd.Index(reported, name="parameter"))
    for name, density in densities.items():
        logs = np.outer(np.subtract(_POWERS, 1), density - density.mean())
        weights = np.exp(logs) / np.exp(logs).sum(axis=1, keepdims=True)
        low, high = (np.broadcast_to(w, draws.shape) for w in weights)
        table[name] = array_stats.power_scale_sense(draws, low, high, *_POWERS)
    conflict = np.where(table["likelihood"] > THRESHOLD, "prior and data conflict", "prior drives")
    return table.assign(diagnosis=np.where(table["prior"] > THRESHOLD, conflict, "data decide"))


def verdict(table: pd.DataFrame) -> str:
    """The warning that a sensitivity table calls for, if any."""
    flagged = table[table["prior"] > THRESHOLD].sort_values("prior", ascending=False)
    names = [".".join(key) if isinstance(key, tuple) else key for key in flagged.index]
    if not names:
        return ""
    return (
        f"The prior drives the result for {listing(names)}: another reasonable prior would give "
        "another answer. Say why the prior is right, or fit again with a different one and "
        "report both."
    )
