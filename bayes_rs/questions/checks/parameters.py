"""Whether the data decide the parameters: sensitivity to the priors, and collinearity."""

import enum

import numpy as np
import pandas as pd

from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import Inference
from bayes_rs.engine import graph
from bayes_rs.engine.sampling.trace import scalars
from bayes_rs.errors import FitWarning, InputError, listing, warn
from bayes_rs.questions.requests import by_equation

# What each parameter is for, which says whether a finding rests on it.


class Role(enum.Enum):
    ESTIMATE = enum.auto()
    """Findings quote it, or build on it."""
    NUISANCE = enum.auto()
    """It only shapes the noise or a transform."""
    WAVE = enum.auto()
    """The weight of one of a season's sine waves."""


def roles(inference: Inference) -> dict[str, Role]:
    """Return each parameter's role, by the name of its row in `summary()`."""
    by_row = {}
    for equation, part in inference.equations.items():
        regressors = (formula.regressors(part.rows) for formula in part.model.formulas)
        waves = {c.label for X in regressors for c in X.columns if c.function == "harmonics"}
        for name in part.reported:
            role = Role.NUISANCE if name in part.model.nuisance else Role.ESTIMATE
            of_waves = {f"{name}[{label}]" for label in waves}
            for row in scalars(part.posterior, [name]):
                by_row[f"{equation}.{row}" if equation else row] = (
                    Role.WAVE if row in of_waves else role
                )
    return by_row


# Which results rest on the prior, by power-scaling (Kallioinen et al. 2024).

# Twice the published 0.05, which flags priors that move a mean by a fraction of its sd.
THRESHOLD = 0.1
_POWERS = (0.99, 1.01)


def prior_sensitivity(fit: Fit) -> pd.DataFrame:
    """Measure how far each parameter moves when the priors or likelihood count for more.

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
    """Return True if `describe` shows all the priors."""
    inference = inference_of(fit)
    return not inference.extended and all(
        graph.only_declared(part.pymc_model) for part in inference.equations.values()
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
    most = min(inference.max_draws_in_memory(len(inference.rows) // 4 + 1), 4000)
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


# Which regressors move together too closely to be told apart (Belsley, Kuh and Welsch 1980).

STRONG = 30


@by_equation
def collinearity(fit: Fit) -> pd.DataFrame:
    """Return condition indexes, largest first, with each regressor's share of variance due to each.

    An index over 30 is a strong dependency, and 10 a moderate one. `involved` names the regressors
    with over half their variance in one, and as a dependency takes two, their closest partners.
    Columns are centred, so that units do not matter.

    Args:
        fit: What `model.fit` returned.

    Returns:
        A row for each condition index.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.StateSpace("drivers ~ log(kms) + law", "date")
        >>> fit = model.fit(data, seed=1)
        >>> bool(brs.collinearity(fit)["condition_index"].max() < 30)
        True
    """
    table, involved = dependencies(fit.model.design_matrix(inference_of(fit)))
    table.insert(1, "involved", [", ".join(names) for names in involved])
    return table


def dependencies(X: pd.DataFrame) -> tuple[pd.DataFrame, list[list[str]]]:
    """Return the indexes with the shares of variance, and the regressors that each involves."""
    if X.shape[1] == 0:
        return pd.DataFrame(columns=["condition_index"]), []
    X = X - X.mean()
    _, sizes, directions = np.linalg.svd(X / np.linalg.norm(X, axis=0), full_matrices=False)
    sizes, directions = sizes[::-1], directions[::-1]
    shares = (directions / sizes[:, None]) ** 2
    shares, indexes, involved = shares / shares.sum(axis=0), sizes[-1] / sizes, []
    for index, share, weights in zip(indexes, shares, abs(directions), strict=True):
        chosen = share > 0.5
        if chosen.sum() == 1 or (index > STRONG and not chosen.any()):
            chosen[weights.argmax()] = True
            chosen |= weights >= weights[~chosen].max(initial=0) / 2
        involved.append(list(X.columns[chosen]) if index >= 10 else [])
    table = pd.DataFrame(shares, columns=X.columns).rename_axis("dimension")
    table.insert(0, "condition_index", indexes)
    return table, involved
