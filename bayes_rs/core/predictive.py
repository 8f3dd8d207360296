"""What a fit says about single rows: replicates, log-likelihoods and predictions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_rs.core.deferred import graph, xr
from bayes_rs.core.diagnostics import mixing
from bayes_rs.core.laws.base import Law
from bayes_rs.tables.rows import Rows

if TYPE_CHECKING:
    from bayes_rs.core.fit import Fit

# The most draws-by-rows cells that are held in one array.
_MOST_CELLS = 12_000_000


def draws_to_keep(fit: Fit, rows: int) -> int:
    return len(fit.kept(max(_MOST_CELLS // rows, 40)))


def pointwise_groups(fit: Fit) -> dict[str, xr.Dataset]:
    rows, most, rng = fit.rows, draws_to_keep(fit, len(fit.rows)), fit.rng("replicate")
    chains, draws = fit.shape
    both = fit.collect(lambda law: np.stack([law.replicate(rng), law.log_likelihood()], 1), most)
    both = both.reshape(chains, -1, 2, len(rows))
    discrete = next(fit.laws(1)).discrete
    kind = np.int64 if discrete else float
    keys = {name: ("row", values.to_numpy()) for name, values in rows.keys().items()}
    by_row = {"row": np.arange(len(rows))} | {
        name: (dim, values.astype(str) if values.dtype == object else values)
        for name, (dim, values) in keys.items()
    }
    coords = {"chain": np.arange(chains), "draw": fit.kept(most)[: most // chains] % draws} | by_row
    dims = ("chain", "draw", "row")
    return {
        "posterior_predictive": xr.Dataset({"y": (dims, both[:, :, 0].astype(kind))}, coords),
        "log_likelihood": xr.Dataset({"y": (dims, both[:, :, 1].copy())}, coords),
        "observed_data": xr.Dataset({"y": ("row", rows.outcome.astype(kind))}, by_row),
    }


def fitted_curve(fit: Fit) -> np.ndarray:
    """Draws of a normal series without its errors, on the scale of the data."""
    return fit.collect(lambda law: law.to_data_scale(law.mean), 1000)


def loo(fit: Fit) -> Any:
    """With every draw. Where `idata` is thinned, that takes a block of rows at a time."""
    log_likelihood = fit.idata["log_likelihood"].to_dataset()["y"]
    thinned = log_likelihood.sizes["draw"] < fit.shape[1]
    laws = fit.model.laws_by_rows(fit) if thinned else None
    if laws is None:
        return _psis(fit, log_likelihood)
    dims = ("chain", "draw", "row")
    arrays = (xr.DataArray(law.log_likelihood().reshape(*fit.shape, -1), dims=dims) for law in laws)
    return join_loo([_psis(fit, array) for array in arrays])


def _psis(fit: Fit, log_likelihood: xr.DataArray) -> Any:
    import arviz_stats

    draws = log_likelihood.sizes["chain"] * log_likelihood.sizes["draw"]
    efficiency = np.clip(mixing(fit.posterior)["ess_bulk"].fillna(1).mean() / draws, 0.01, 1.0)
    tree = xr.DataTree.from_dict({"log_likelihood": xr.Dataset({"y": log_likelihood})})
    result = arviz_stats.loo(tree, pointwise=True, reff=float(efficiency))
    return replace(result, log_weights=None)  # they are as large as the log-likelihood


def join_loo(results: list[Any]) -> Any:
    """One leave-one-out result from those of separate sets of rows."""
    elpd_i, pareto_k = (
        xr.DataArray(np.concatenate([getattr(result, name) for result in results]), dims="row")
        for name in ("elpd_i", "pareto_k")
    )
    return replace(
        results[0],
        elpd=float(elpd_i.sum()),
        se=float(elpd_i.std(ddof=1) * np.sqrt(len(elpd_i))),
        p=sum(result.p for result in results),
        n_data_points=len(elpd_i),
        warning=any(result.warning for result in results),
        elpd_i=elpd_i,
        pareto_k=pareto_k,
    )


def new_rows(fit: Fit, table: pd.DataFrame) -> Rows:
    new = fit.model.read(table, like=fit.rows)
    for name in fit.model.inputs:
        new.refuse(new.missing(name), f"Column {name!r} is missing", "A prediction needs it.")
    return new


def extended_laws(
    fit: Fit, new: Rows, most: int | None = None
) -> tuple[Rows, np.ndarray, Iterator[Law]]:
    """The fitted rows and the new ones together; where the new ones are; and their laws."""
    from bayes_rs.core.fit import blocks

    marked = replace(new, position=-1 - np.arange(len(new)))
    rows = fit.rows.join(marked).in_time_order()
    where = np.argsort(rows.position)[: len(new)][::-1]
    draws = fit.model.draws_for(fit, rows, fit.rng("new groups"))
    model = fit.model.assemble(rows.first_draw(), fit.priors)
    for name in (name for name in draws if "row" in model.named_vars_to_dims.get(name, ())):
        fitted, draws[name] = draws[name], np.full((len(draws[name]), len(rows)), np.nan)
        draws[name][:, rows.known] = fitted
    for name, values in fit.model.regressors(rows).items():
        if name in model.named_vars and values.ndim > model[name].ndim:
            draws[name] = values
    kept = fit.kept(most)
    draws = {name: values[kept] for name, values in draws.items()}
    return rows, where, (graph.observation_law(model, rows, b) for b in blocks(draws, len(rows)))


def predict(fit: Fit, new: Rows, most: int | None = None) -> np.ndarray:
    """Joint draws of the outcome in the new rows."""
    _, where, laws = extended_laws(fit, new, most)
    rng = fit.rng("predict")
    draws = np.concatenate([law.predict(rng)[:, where] for law in laws])
    return np.maximum(draws, fit.model.floor)
