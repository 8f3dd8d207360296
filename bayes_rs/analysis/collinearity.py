"""Which regressors move together too closely to be told apart (Belsley, Kuh and Welsch 1980)."""

from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayes_rs.analysis.equations import by_equation
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import Inference
from bayes_rs.errors import InputError

STRONG = 30


@runtime_checkable
class Regression(Protocol):
    def design_matrix(self, inference: Inference) -> pd.DataFrame: ...


@by_equation
def collinearity(fit: Fit) -> pd.DataFrame:
    """Condition indexes, largest first, with each regressor's share of variance due to each.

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
    if not isinstance(fit.model, Regression):
        raise InputError("Collinearity is a matter for models with a formula.")
    table, involved = dependencies(fit.model.design_matrix(inference_of(fit)))
    table.insert(1, "involved", [", ".join(names) for names in involved])
    return table


def dependencies(X: pd.DataFrame) -> tuple[pd.DataFrame, list[list[str]]]:
    """The indexes with the shares of variance, and the regressors that each involves."""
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
