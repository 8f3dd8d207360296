"""One module or package a family. Importing a family is what lets studies and files name it."""

from bayes_rs.core.loading import load
from bayes_rs.core.specification import from_dict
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
