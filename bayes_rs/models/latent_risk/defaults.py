"""LatentRisk's default priors."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_rs.core.family import require_rows
from bayes_rs.formulas.priors import POSITIVE, Parameter, half_normal, normal
from bayes_rs.models.latent_risk.options import DEATHS, PARTS, TRAFFIC, Options
from bayes_rs.models.regression import coefficients
from bayes_rs.models.state_space.structure import seasonal_waves, wave_matrix
from bayes_rs.tables.rows import Rows


def parameters(model: Options, rows: Rows) -> list[Parameter]:
    seasonal, found = rows.calendar.season > 1, []
    for measure, part in ((TRAFFIC, "exposure"), (DEATHS, "risk")):
        own = rows.take(rows.measure == measure)
        X, waves = model.terms(part).regressors(own), seasonal_waves(rows) if seasonal else {}
        require_rows(
            replace(own, measures=(rows.measures[measure],)), len(X.columns) + len(waves) + 6
        )
        others = {"the seasonal": wave_matrix(own)} if seasonal else {}
        X.refuse_redundant({"the slope": own.time, **others})
    scales = model.scales(rows)
    for part, scale in scales.items():
        beta = coefficients(model.terms(part).regressors(rows), scale.spread)
        found.append(replace(beta, name=f"beta_{part}", dim=f"{part}_term"))
        weights = dict.fromkeys(waves, normal(0, scale.spread))
        found.append(Parameter(f"seasonal_{part}", weights, dim="wave"))
    changes = np.array([scales[part].change for part in PARTS])
    for name, dim, labels, sizes in (
        ("irregular", "series", rows.measures, 2 * changes[::-1]),
        ("level", "part", PARTS, 2 * changes),
        ("slope", "part", PARTS, changes / (2 * rows.calendar.per_year)),
    ):
        priors = dict(zip(labels, map(half_normal, sizes), strict=True))
        found.append(Parameter(f"sigma_{name}", priors, POSITIVE, dim, sizes / 5, may_vanish=True))
    return found
