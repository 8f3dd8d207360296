"""The families, and `load`. Importing a family is what lets studies and saved fits name it."""

import os

from bayes_rs.arguments import checked
from bayes_rs.core.fit import Fit
from bayes_rs.core.specification import from_dict
from bayes_rs.core.storage import open_saved
from bayes_rs.models.arima import Arima
from bayes_rs.models.counts import CountRegression
from bayes_rs.models.drag import BoxCox, Drag
from bayes_rs.models.latent_risk import LatentRisk
from bayes_rs.models.prognosis import Growth, Prognosis, RiskDecay
from bayes_rs.models.smeed import Smeed
from bayes_rs.models.state_space import StateSpace

__all__ = [
    "Arima",
    "BoxCox",
    "CountRegression",
    "Drag",
    "Growth",
    "LatentRisk",
    "Prognosis",
    "RiskDecay",
    "Smeed",
    "StateSpace",
    "from_dict",
    "load",
]


@checked
def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `fit.save` wrote. It does all that a fresh one does.

    Args:
        path: Of the file.

    Returns:
        The `Fit`.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> fit = model.fit(data, seed=1)
        >>> fit.save("ohio.nc")
        >>> brs.load("ohio.nc").model == fit.model
        True
    """
    return Fit(open_saved(path))
