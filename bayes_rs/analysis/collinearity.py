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
    with over half their variance in one. Columns are centred, so that units do not matter.
    """
    if not isinstance(fit.model, Regression):
        raise InputError("Collinearity is a matter for models with a formula.")
    X = fit.model.design_matrix(inference_of(fit))
    X = X - X.mean()
    if X.shape[1] == 0:
        return pd.DataFrame(columns=["condition_index", "involved"])
    _, sizes, directions = np.linalg.svd(X / np.linalg.norm(X, axis=0), full_matrices=False)
    shares = (directions / sizes[:, None]) ** 2
    table = pd.DataFrame(shares / shares.sum(axis=0), columns=X.columns)
    indexes = sizes[0] / sizes
    involved = [
        ", ".join(X.columns[row > 0.5]) if index >= 10 else ""
        for index, row in zip(indexes, table.to_numpy(), strict=True)
    ]
    head = pd.DataFrame({"condition_index": indexes, "involved": involved})
    return pd.concat([head, table], axis=1)[::-1].reset_index(drop=True).rename_axis("dimension")
