"""Long-range prognosis, after Koornstra (1996): traffic grows to saturation while risk decays."""

from bayes_rs.models.prognosis.growth import Growth
from bayes_rs.models.prognosis.product import Prognosis
from bayes_rs.models.prognosis.risk_decay import RiskDecay

__all__ = ["Growth", "Prognosis", "RiskDecay"]
