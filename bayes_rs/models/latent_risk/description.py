"""LatentRisk's equations, as `describe` prints them."""

from __future__ import annotations

from bayes_rs.models.latent_risk.options import PARTS, Options
from bayes_rs.tables.rows import Rows


def equations(model: Options, rows: Rows) -> list[str]:
    lines = [
        f"log({model.exposure}) = exposure[t] + Normal(0, sigma_irregular[{model.exposure}])",
        f"log({model.fatalities}) = exposure[t] + risk[t] "
        f"+ Normal(0, sigma_irregular[{model.fatalities}])",
    ]
    for part in PARTS:
        terms = [f"beta_{part}[{x}] * {x}" for x in model.terms(part).regressors(rows).labels]
        seasonal = ["a fixed seasonal"] if rows.calendar.season > 1 else []
        lines.append(f"{part}[t] = {' + '.join(['its level[t]', *seasonal, *terms])}")
    return [
        *lines,
        "level[t+1] = level[t] + slope[t] + Normal(0, sigma_level), for each",
        "slope[t+1] = slope[t] + Normal(0, sigma_slope), for each",
    ]
