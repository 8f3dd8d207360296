"""LatentRisk's default priors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_rs.core.family import require_rows
from bayes_rs.formulas.priors import POSITIVE, Parameter, half_normal, normal
from bayes_rs.models.latent_risk.options import DEATHS, PARTS, TRAFFIC, Options
from bayes_rs.models.pandemic import USUAL_DIP
from bayes_rs.models.regression import coefficients
from bayes_rs.models.state_space import trend
from bayes_rs.models.state_space.scales import damping_parameter, level_prior, slope_prior
from bayes_rs.tables.rows import Rows

# In logs, for a year. Traffic grows, and more steadily than risk falls. Together they are about
# the priors of a StateSpace's deaths.
_GROWTH, _LONG_RUN_SD = 0.015, 0.02
_LONG_RUN = {"exposure": _GROWTH, "risk": trend.LONG_RUN_SLOPE - _GROWTH}
_SHARE_OF_SDS = {"exposure": 0.5, "risk": 0.9}
_USUAL_DIPS = {"exposure": USUAL_DIP, "risk": 0.0}


def parameters(model: Options, rows: Rows) -> list[Parameter]:
    _refuse_what_cannot_be_estimated(model, rows)
    scales, per_year, parameters = model.scales(rows), rows.calendar.per_year, []
    for part, scale in scales.items():
        beta = coefficients(model.terms(part).regressors(rows), scale.spread, rows)
        parameters.append(replace(beta, name=f"beta_{part}", dim=f"{part}_term"))
        weights = model.waves(rows, part).priors(None if model.is_damped else scale.spread)
        dim = "wave" if rows.earlier_rules else f"{part}_wave"
        parameters.append(Parameter(f"seasonal_{part}", weights, dim=dim))
        if dip := model.dip(rows, part):
            parameters += dip.parameters(_USUAL_DIPS[part])

    def scaled(name: str, dim: str, labels: Sequence[str], sizes: np.ndarray) -> Parameter:
        priors = dict(zip(labels, map(half_normal, sizes), strict=True))
        return Parameter(name, priors, POSITIVE, dim, sizes / 5, may_vanish=True)

    changes = np.array([scales[part].change for part in PARTS])
    # The irregular of deaths holds their counting noise, so its prior follows the data.
    parameters.append(scaled("sigma_irregular", "series", rows.measures, 2 * changes[::-1]))
    if not model.is_damped:
        return [
            *parameters,
            scaled("sigma_level", "part", PARTS, 2 * changes),
            scaled("sigma_slope", "part", PARTS, changes / (2 * per_year)),
        ]
    shares = _SHARE_OF_SDS.items()
    levels = {part: level_prior(share * trend.LEVEL_SD, per_year) for part, share in shares}
    swings = {part: slope_prior(share * trend.SLOPE_SD, per_year) for part, share in shares}
    slopes = {part: normal(x / per_year, _LONG_RUN_SD / per_year) for part, x in _LONG_RUN.items()}
    return [
        *parameters,
        Parameter("sigma_level", levels, POSITIVE, "part"),
        Parameter("sigma_slope", swings, POSITIVE, "part"),
        Parameter("slope", slopes, dim="part"),
        damping_parameter(per_year),
    ]


def _refuse_what_cannot_be_estimated(model: Options, rows: Rows) -> None:
    for measure, part in ((TRAFFIC, "exposure"), (DEATHS, "risk")):
        series = replace(rows.take(rows.measure == measure), measures=(rows.measures[measure],))
        X, waves = model.terms(part).regressors(series), model.waves(rows, part).at(series.time)
        require_rows(series, len(X.columns) + waves.shape[1] + 6)
        X.refuse_redundant({"the slope": series.time})
