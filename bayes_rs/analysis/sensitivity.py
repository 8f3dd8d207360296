"""Which results rest on the prior, by power-scaling (Kallioinen et al. 2024)."""

import numpy as np
import pandas as pd

from bayes_rs.analysis.equations import by_equation
from bayes_rs.analysis.roles import Role, roles
from bayes_rs.core import graph
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.errors import FitWarning, InputError, listing, warn
from bayes_rs.sampling.summaries import scalars

# Twice the published 0.05, which flags priors that move a mean by a fraction of its sd.
THRESHOLD = 0.1
_POWERS = (0.99, 1.01)


def prior_sensitivity(fit: Fit) -> pd.DataFrame:
    """How far each parameter moves when the priors, or the likelihood, count for a little more.

    Warns of the parameters that the prior drives.

    Args:
        fit: What `model.fit` returned.

    Returns:
        A row for each parameter. A `prior` figure above 0.1 means that the prior matters there.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.StateSpace("drivers ~ log(kms) + law", "date")
        >>> fit = model.fit(data, seed=1)
        >>> bool(brs.prior_sensitivity(fit).at["beta[law]", "prior"] < 0.1)
        True
    """
    table = sensitivity(fit)
    role = roles(inference_of(fit))
    names = [".".join(key) if isinstance(key, tuple) else key for key in table.index]
    moves = pd.Series(table["prior"].to_numpy(), names)
    if text := _verdict(moves[[role[name] is Role.ESTIMATE for name in names]]):
        warn(text, FitWarning)
    return table


def has_known_priors(fit: Fit) -> bool:
    """Whether `describe` shows them all."""
    inference = inference_of(fit)
    return not inference.extended and all(
        graph.only_declared(own.pymc_model) for own in inference.equations.values()
    )


@by_equation
def sensitivity(fit: Fit) -> pd.DataFrame:
    from arviz_stats.base import array_stats

    inference = inference_of(fit)
    if not has_known_priors(fit):
        raise InputError(
            "This model has priors or constraints that were written in PyMC, which cannot be "
            "weighed here. Fit it again with other priors, and compare."
        )
    most = min(inference.affordable(len(inference.rows) // 4 + 1), 4000)
    kept = inference.kept(most)

    def flat(names: list[str]) -> dict[str, np.ndarray]:
        return {row: x.ravel()[kept] for row, x in scalars(fit.posterior, names).items()}

    # A value with a `_scaled` twin has units that move with other parameters, so tells nothing.
    comparable = [name for name in inference.reported if f"{name}_scaled" not in inference.reported]
    values, reported = flat(list(inference.priors)), flat(comparable)
    densities = {
        "prior": np.sum([x.log_density(values) for x in inference.priors.values()], axis=0),
        "likelihood": inference.collect(lambda dist: dist.joint_log_likelihood(), most),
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


def _verdict(moves: pd.Series) -> str:
    """Return the warning that the moves of the parameters which findings rest on call for."""
    if not (names := list(moves[moves > THRESHOLD].sort_values(ascending=False).index)):
        return ""
    return (
        f"The prior drives the result for {listing(names)}: another reasonable prior would give "
        "another answer. Say why the prior is right, or fit again with a different one and "
        "report both."
    )
