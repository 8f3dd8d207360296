"""LatentRisk's equations, and its method in words."""

from __future__ import annotations

from bayes_rs.core.abilities import Problem
from bayes_rs.models import prose
from bayes_rs.models.latent_risk.options import PARTS, Options
from bayes_rs.models.prose import Say
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import in_words


def equations(model: Options, rows: Rows) -> list[str]:
    lines = [
        f"log({model.exposure}) = exposure[t] + Normal(0, sigma_irregular[{model.exposure}])",
        f"log({model.fatalities}) = exposure[t] + risk[t] "
        f"+ Normal(0, sigma_irregular[{model.fatalities}])",
    ]
    for part in PARTS:
        terms = [f"beta_{part}[{x}] * {x}" for x in model.terms(part).regressors(rows).labels]
        seasonal = ["a fixed seasonal"] if model.waves(rows, part).names else []
        dip = model.dip(rows, part)
        terms += [f"{dip.variable}[t]"] if dip else []
        lines.append(f"{part}[t] = {' + '.join(['its level[t]', *seasonal, *terms])}")
        lines += [dip.equation(rows)] if dip else []
    carried = "slope + damping * (slope[t] - slope)" if model.is_damped else "slope[t]"
    return [
        *lines,
        "level[t+1] = level[t] + slope[t] + Normal(0, sigma_level), for each",
        f"slope[t+1] = {carried} + Normal(0, sigma_slope), for each",
    ]


def method(model: Options, rows: Rows, say: Say) -> str:
    acting = {part: in_words(prose.terms(model.terms(part), say)) for part in PARTS}
    seasonal = ", with a fixed seasonal pattern" if rows.calendar.season > 1 else ""
    return prose.sentences(
        f"We modelled {say(model.exposure)} and {say(model.fatalities)} together by the latent "
        "risk model (Bijleveld et al. 2008), in which the logarithms of exposure and of risk are "
        f"each a local linear trend{seasonal}.",
        "Each slope returned to a long-run value." * model.is_damped,
        "The pandemic was a passing dip of unknown size."
        * any(model.dip(rows, part) for part in PARTS),
        *(f"We let {terms} act on {part}." for part, terms in acting.items() if terms),
    )


def remedy(model: Options, rows: Rows, problem: Problem) -> str:
    return "Mark any sudden change with a step() in `on_exposure` or `on_risk`."
