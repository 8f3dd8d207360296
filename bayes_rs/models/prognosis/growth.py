"""S-shaped growth with cycles: equations 1a and 1b of Koornstra (1996)."""

from __future__ import annotations

from dataclasses import dataclass

from bayes_rs.core import graph
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.formulas.priors import Prior, Priors
from bayes_rs.models.prognosis import defaults, description, findings
from bayes_rs.models.prognosis.coordinates import growth_terms
from bayes_rs.models.prognosis.options import NOISE_POWERS, GrowthOptions
from bayes_rs.tables.rows import Rows


@dataclass(frozen=True, repr=False)
class Growth(GrowthOptions):
    """Traffic that grows towards saturation, with cycles around the curve.

    Args:
        volume: The column of vehicles, or of distance driven.
        time: The column of years.
        curve: "richards" estimates the asymmetry, between Gompertz (0) and logistic (1) or beyond.
        cycles: How many. Each has half the period of the one before. By default there are none, or
            the paper's 3 if `period` is given.
        period: Of the longest cycle, in years: a number, or a range to weigh, by default (20, 60).
        noise: The error's sd follows the volume, its square root ("chi2"), or neither.
        errors: "drifting" errors add up, "ar1" ones return to the curve, and "iid" ones are
            independent, as in the paper. Only the first, the default, give honest long forecasts.
        population: Inhabitants, as a number or a column, for a prior on `saturation_per_person`.
        priors: Priors in place of the defaults, by the names that `describe` shows, as in {"sigma":
            "HalfNormal(0.1)"}.
        exclude: Periods to treat as gaps, such as [2020, 2021].
        accept: What may be found in the table and is to be taken as it is, such as ["no_zeros"].

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("poland_simulated")
        >>> fit = brs.Growth("cars", "year", period=30).fit(data, seed=1)
        >>> "saturation" in fit.summary().index
        True
    """

    kind = "growth"
    title = "Growth to saturation"
    paper_cycles = 3
    cycle_size = 0.1
    # At a phi of 1 the series never returns to the curve, and saturation has no meaning.
    persistence = Prior("Beta", alpha=2, beta=2)
    reported = (
        "saturation", "saturation_per_person", "rate", "inflection", "asymmetry", "period",
        "amplitude", "peak", "phi", "sigma", "sigma_slope", "damping",
    )  # fmt: skip
    nuisance = (
        "amplitude", "peak", "phi", "sigma", "sigma_slope", "damping",
    )  # fmt: skip

    def graph(self, rows: Rows, priors: Priors) -> None:
        saturation = self._saturation(rows, priors)
        c = graph.parameter(priors["asymmetry"]) if self.curve == "richards" else 1.0
        design = self.design(rows, priors, graph.parameter(priors["sigma"]))
        rate, inflection, weights = growth_terms(
            design, saturation, None if self.curve == "gompertz" else c, NOISE_POWERS[self.noise]
        )

        years = graph.data(rows.calendar.years(rows.time), "year")
        exponent = -rate * (years - inflection) - self.waves(design, weights)
        if self.curve == "gompertz":
            log_volume = pt.log(saturation) - pt.exp(exponent)  # 1b
        else:
            log_volume = pt.log(saturation) - pt.softplus(exponent + pt.log(c)) / c  # 1a

        errors = design.errors.system()
        if self.noise == "proportional":
            graph.gaussian_series(rows, log_volume, errors, "log")
        else:
            scale = pt.exp(log_volume / 2) if self.noise == "chi2" else 1.0
            graph.gaussian_series(rows, pt.exp(log_volume), errors, scale=scale)

    def _saturation(self, rows: Rows, priors: Priors) -> Tensor:
        people, highest = rows.population, rows.outcome[rows.known].max()
        knee = 0.0 if self.errors == "drifting" else highest  # a series that drifts may pass it
        if "saturation_per_person" in priors:
            assert people
            per_person = graph.parameter(priors["saturation_per_person"], knee / people)
            return pm.Deterministic("saturation", per_person * people)
        if "headroom" in priors:
            saturation = highest * pt.exp(graph.parameter(priors["headroom"]))
            saturation = pm.Deterministic("saturation", saturation)
        else:
            saturation = graph.parameter(priors["saturation"], knee)
        if people:
            pm.Deterministic("saturation_per_person", saturation / people)
        return saturation

    def posterior_is_curved(self) -> bool:
        """Drifting errors leave saturation and rate free to trade off, along a ridge that bends."""
        return self.errors == "drifting"

    parameters = defaults.of_growth
    equations = description.of_growth
    method = description.growth_method
    remedy = description.remedy
    components = findings.growth_components
    expectation = findings.growth_expectation
    anatomy = findings.growth_anatomy
    checks = findings.growth_checks
    warnings = findings.growth_warnings
    main_findings = findings.of_growth
