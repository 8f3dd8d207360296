"""Long-range prognosis, after Koornstra (1996): traffic grows to saturation while risk decays."""

from bayes_rs.models.prognosis.model import Growth, Prognosis, RiskDecay

__all__ = ["Growth", "Prognosis", "RiskDecay"]
