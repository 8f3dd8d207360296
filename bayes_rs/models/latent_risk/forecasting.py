"""Forecast deaths and traffic together."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_rs.core import predictive
from bayes_rs.core.forecast import Forecast, make_forecast
from bayes_rs.core.inference import Inference
from bayes_rs.models.latent_risk.options import TRAFFIC, Options
from bayes_rs.tables.rows import Rows


def forecast_rows(model: Options, inference: Inference, future: Rows) -> Forecast:
    """A scenario for traffic counts as its measurement in the periods to come."""
    past, count, horizon = inference.rows, math.prod(inference.shape), len(future)
    given = np.broadcast_to(future.columns.get(model.exposure, np.nan), (count, horizon))
    given = np.where(future.time > past.with_set_aside().time.max(), given, np.nan)
    future.refuse(given <= 0, f"The scenario's {model.exposure} is not positive", "Correct it.")
    future = future.only(model.inputs)
    both = future.join(replace(future, measure=future.measure + TRAFFIC))
    rows, where, distributions = predictive.extended_distributions(inference, both)
    rng = inference.rng("predict")
    dist: Any
    blocks: list[np.ndarray] = []
    for dist in distributions:
        dist.outcome = np.tile(rows.outcome, (dist.draws, 1))
        dist.outcome[:, where[horizon:]] = given[sum(map(len, blocks)) :][: dist.draws]
        blocks.append(dist.predict(rng)[:, where])
    deaths, traffic = np.split(np.concatenate(blocks), 2, axis=1)
    traffic = np.where(np.isnan(given), traffic, given)
    seen = past.with_set_aside()
    values = [seen.columns[name] for name in model.outcomes]
    main, *others = (
        make_forecast(name, inference.shape, future, paths, seen, history)
        for name, paths, history in (
            (model.fatalities, deaths, values[0]),
            (model.exposure, traffic, values[1]),
            ("risk", deaths / traffic, values[0] / values[1]),
        )
    )
    return replace(main, others={o.name: o for o in others}, exposure=model.exposure)
