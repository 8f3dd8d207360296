"""The default priors of Growth and RiskDecay."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_rs.core.family import require_rows
from bayes_rs.errors import InputError
from bayes_rs.formulas.priors import POSITIVE, Parameter, Prior, half_normal, normal
from bayes_rs.models.prognosis.cycles import Cyclic
from bayes_rs.models.prognosis.errors import memory_parameters
from bayes_rs.models.prognosis.options import GrowthOptions, RiskOptions
from bayes_rs.models.regression import dispersion_parameter
from bayes_rs.tables.rows import Rows


def of_growth(model: GrowthOptions, rows: Rows) -> list[Parameter]:
    typical = model.noise_unit(rows)
    cycles = _cycle_parameters(model, rows, 4 + (model.curve == "richards"), typical)
    early, late = (half.mean() for half in np.array_split(np.log(rows.outcome), 2))
    if late <= early:
        raise InputError(f"{model.volume} does not grow in these years, so no growth curve fits.")
    sigma, drifts = half_normal(0.2 * typical), model.errors == "drifting"
    found = [
        ceiling(model, rows),
        Parameter("rate", half_normal(0.2), POSITIVE, start=0.06),
        Parameter("inflection" if "inflection" in model.priors else "midway", normal(0, 3)),
        Parameter("sigma", sigma, POSITIVE, start=0.03 * typical, may_vanish=drifts),
    ]
    if model.curve == "richards":
        found.append(Parameter("asymmetry", Prior("Exponential", lam=1), POSITIVE))
    return found + cycles


def ceiling(model: GrowthOptions, rows: Rows) -> Parameter:
    """Drifting errors could explain all growth, so their saturation is above the data."""
    twice = 2 * rows.outcome.max()
    prior = Prior("LogNormal", mu=np.log(twice), sigma=0.8)
    if "saturation_per_person" in model.priors:
        start = twice / (rows.population or 1)
        return Parameter("saturation_per_person", prior, POSITIVE, start=start)
    if model.errors == "drifting" and "saturation" not in model.priors:
        return Parameter("headroom", Prior("Gamma", alpha=2, beta=2.5), POSITIVE)
    return Parameter("saturation", prior, POSITIVE, start=twice)


def of_risk(model: RiskOptions, rows: Rows) -> list[Parameter]:
    cycles = _cycle_parameters(model, rows, 3 + (model.power == "estimate"))
    risks = np.log(rows.outcome + 0.5) - model.design_arrays(rows)["log_volume"]
    slope = np.polyfit(model.years(rows)[0], risks, 1)[0]
    found = [
        Parameter("log_risk", normal(risks.mean(), 1)),
        Parameter("rate", normal(0, 0.2), start=slope, step=0.002),
    ]
    if model.power == "estimate":
        found.append(Parameter("power", normal(0.75, 0.5), start=1.0))
    if model.errors == "iid":
        found.append(replace(dispersion_parameter(), start=0.02))
    elif model.errors == "drifting":  # risk never keeps exactly to a smooth path
        found.append(Parameter("sigma", Prior("LogNormal", mu=-3, sigma=0.7), POSITIVE))
    else:
        found.append(Parameter("sigma", half_normal(0.25), POSITIVE, start=0.06, may_vanish=True))
    return found + cycles


def _cycle_parameters(model: Cyclic, rows: Rows, others: int, unit: float = 1.0) -> list[Parameter]:
    """And those of the errors' memory. `others` is how many more parameters the model has."""
    found = memory_parameters(model.errors, rows, model.persistence, unit)
    count = others + 2 * model.cycles + model.searches + len(found)
    require_rows(rows, count + 4, f"a model of {count} parameters")
    if not model.cycles:
        return found
    shortest = np.min(model.period) / 2 ** (model.cycles - 1)
    spacing = float(np.median(np.diff(model.years(rows)[0])))
    if shortest <= 2 * spacing:
        raise InputError(
            f"The shortest cycle would last {shortest:.3g} years, and rows {spacing:.3g} years "
            f"apart can only show cycles longer than {2 * spacing:.3g}. Use fewer cycles, or "
            "a longer period."
        )
    weights = {str(k + 1): normal(0, model.cycle_size) for k in range(model.cycles)}
    found += [Parameter(name, weights, dim="cycle") for name in ("cosine", "sine")]
    if isinstance(model.period, tuple):
        prior = Prior("Uniform", lower=model.period[0], upper=model.period[1])
        found.append(Parameter("period", prior, POSITIVE))
    return found
