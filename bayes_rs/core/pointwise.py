"""What a fit says about the rows that it was fitted to: residuals, ArviZ's groups, and LOO."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.core.inference import Inference, merge
from bayes_rs.deferred import pm, xr
from bayes_rs.engine.sampling.diagnostics import mixing
from bayes_rs.engine.sampling.trace import dims_of, labelled
from bayes_rs.errors import InputError


def standardised(inference: Inference, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return fitted values and standardised residuals, as that many draws by rows."""
    model, rows = inference.model, inference.rows
    both = inference.collect(
        lambda dist: np.stack(dist.residuals(inference.rng("residuals")), 1), most
    )
    diffuse = model.diffuse_rows(rows)
    for series in rows.series().values() if diffuse else ():
        both[:, 1, series[:diffuse]] = np.nan
    return both[:, 0], both[:, 1]


def residual_draws(inference: Inference) -> tuple[np.ndarray, np.ndarray]:
    most = min(1000, inference.max_draws_in_memory(12 * len(inference.rows)))
    return inference.remember("residuals", lambda: standardised(inference, most))


def rough_residuals(inference: Inference) -> np.ndarray:
    """Return each row's standardised residual, from a few draws."""
    return inference.remember("rough residuals", lambda: standardised(inference, 8)[1].mean(axis=0))


def residual_table(inference: Inference) -> pd.DataFrame:
    if inference.parts:
        tables = {name: residual_table(part) for name, part in inference.parts.items()}
        return pd.concat(tables, names=["equation"])
    fitted, residuals = residual_draws(inference)
    return inference.rows.keys().assign(
        observed=inference.rows.outcome,
        fitted=np.where(np.isnan(residuals[0]), np.nan, np.median(fitted, axis=0)),
        residual=residuals.mean(axis=0),
    )


def arviz_tree(inference: Inference, compact: bool = False) -> xr.DataTree:
    """Return ArviZ's groups. For a file they are `compact`.

    A large table cannot have a value for each row and draw. ArviZ needs the same draws in every
    group, so all are then thinned alike, and the whole posterior goes under ALL_DRAWS.
    """

    def build() -> xr.DataTree:
        equations = inference.equations.values()
        most = min(_draws_by_row(equation, compact) for equation in equations)
        groups = {name: group(inference, name, most) for name in (*_BY_ROW, "constant_data")}
        whole = {"posterior": inference.posterior, "sample_stats": inference.trace.sample_stats}
        whole = {name: draws for name, draws in whole.items() if draws}
        numbers = groups["log_likelihood"]["draw"].to_numpy()
        if len(numbers) < inference.trace.draws:
            groups |= {f"{ALL_DRAWS}/{name}": draws for name, draws in whole.items()}
            whole = {name: draws.isel(draw=numbers) for name, draws in whole.items()}
        if compact and max(len(equation.rows) for equation in equations) * most > _CELLS_FOR_CHECKS:
            groups |= {name: groups[name].map(_in_single_precision) for name in _BY_ROW[:2]}
        return xr.DataTree.from_dict(
            {name: dataset for name, dataset in (whole | groups).items() if dataset}
        )

    return build() if compact else inference.remember("tree", build)


ALL_DRAWS = "all_draws"
_BY_ROW = ("posterior_predictive", "log_likelihood", "observed_data")
# Checks add up over the rows, so that the more rows there are, the fewer draws they need.
_CELLS_FOR_CHECKS, _FEWEST_FOR_CHECKS = 1_000_000, 200
_COMPACT = "compact"


def _draws_by_row(inference: Inference, compact: bool) -> int:
    """Return how many draws ArviZ's groups hold. A file holds all of them for some 500 rows."""
    every = inference.shape[0] * inference.shape[1]
    if compact and every * len(inference.rows) > 2 * _CELLS_FOR_CHECKS:
        return _draws_for_checks(inference)
    return inference.max_draws_in_memory(len(inference.rows))


def _in_single_precision(values: xr.DataArray) -> xr.DataArray:
    return values.astype(np.float32 if values.dtype == float else int).assign_attrs({_COMPACT: 1})


def group(inference: Inference, name: str, most: int) -> xr.Dataset:
    """Return one of ArviZ's groups, with that many draws: as it was saved, if it has those."""
    if inference.stored is not None and name in inference.stored.children:
        stored = inference.stored[name].to_dataset()
        has_those = stored.sizes.get("draw") in (None, most // inference.shape[0])
        if has_those and not any(_COMPACT in variable.attrs for variable in stored.values()):
            return stored
    if inference.parts:
        return merge({key: group(part, name, most) for key, part in inference.parts.items()})
    if name == "constant_data":
        return _constant_data(inference.pymc_model)
    return _by_row(inference, most)[name]


def _draws_for_checks(inference: Inference) -> int:
    wanted = max(_CELLS_FOR_CHECKS // len(inference.rows), _FEWEST_FOR_CHECKS)
    return min(len(inference.kept(wanted)), inference.max_draws_in_memory(len(inference.rows)))


def _constant_data(model: pm.Model) -> xr.Dataset:
    observed = [model.rvs_to_values[variable] for variable in model.observed_RVs]
    values = {data.name: data.get_value() for data in model.data_vars if data not in observed}
    return labelled(model, {name: (dims_of(model, name, x.ndim), x) for name, x in values.items()})


def _by_row(inference: Inference, most: int) -> dict[str, xr.Dataset]:
    return inference.remember(f"by row, {most} draws", lambda: _evaluated(inference, most))


def _evaluated(inference: Inference, most: int) -> dict[str, xr.Dataset]:
    rows, rng, (chains, draws) = inference.rows, inference.rng("replicate"), inference.shape
    both = inference.collect(
        lambda dist: np.stack([dist.replicate(rng), dist.log_likelihood()], 1), most
    )
    both = both.reshape(chains, -1, 2, len(rows))
    kind = np.int64 if next(inference.distributions(1)).discrete else float
    by_row: dict[str, Any] = {"row": np.arange(len(rows))}
    for name, column in rows.keys().items():
        values = column.to_numpy()
        by_row[name] = ("row", values.astype(str) if values.dtype == object else values)
    numbers = inference.kept(most)[: most // chains] % draws
    coords, dims = {"chain": np.arange(chains), "draw": numbers} | by_row, ("chain", "draw", "row")
    return {
        "posterior_predictive": xr.Dataset({"y": (dims, both[:, :, 0].astype(kind))}, coords),
        "log_likelihood": xr.Dataset({"y": (dims, both[:, :, 1].copy())}, coords),
        "observed_data": xr.Dataset({"y": ("row", rows.outcome.astype(kind))}, by_row),
    }


def by_draw(inference: Inference, name: str) -> np.ndarray:
    """Return one equation's replicates or log-likelihoods, as the draws for checks by rows."""
    values = _by_row(inference, _draws_for_checks(inference))[name]["y"]
    return values.to_numpy().reshape(-1, len(inference.rows))


def loo(inference: Inference) -> Any:
    return inference.remember("loo", lambda: _loo(inference))


def loo_by_group(inference: Inference) -> Any:
    model = inference.model
    if not (model.has("group_log_likelihoods") and inference.rows.groups):
        raise InputError("Only a CountRegression with a `group` can hold out whole groups.")
    each = (x.reshape(*inference.shape, -1) for x in model.group_log_likelihoods(inference))
    result = _joined(
        [_psis(inference, xr.DataArray(x, dims=("chain", "draw", "row"))) for x in each]
    )
    named = {
        name: getattr(result, name)
        .rename(row="group")
        .assign_coords(group=list(inference.rows.groups))
        for name in ("elpd_i", "pareto_k")
    }
    return replace(result, **named)


def _loo(inference: Inference) -> Any:
    """Compute leave-one-out with every draw, in blocks of rows if ArviZ's group is thinned."""
    if inference.parts:
        return _joined([loo(part) for part in inference.parts.values()])
    model, most = inference.model, inference.max_draws_in_memory(len(inference.rows))
    log_likelihood = group(inference, "log_likelihood", most)["y"]
    has_every_draw = log_likelihood.sizes["draw"] == inference.trace.draws
    if has_every_draw or not model.has("distributions_by_rows"):
        return _psis(inference, log_likelihood)
    each = (
        dist.log_likelihood().reshape(*inference.shape, -1)
        for dist in model.distributions_by_rows(inference)
    )
    return _joined([_psis(inference, xr.DataArray(x, dims=("chain", "draw", "row"))) for x in each])


def _psis(inference: Inference, log_likelihood: xr.DataArray) -> Any:
    """Return leave-one-out by Pareto-smoothed importance sampling (Vehtari et al. 2017)."""
    import arviz_stats

    draws = log_likelihood.sizes["chain"] * log_likelihood.sizes["draw"]
    if draws < 25:  # a fifth of them are the tail that is smoothed, and that needs five
        raise InputError(f"Leave-one-out needs at least 25 draws, and this fit has {draws}.")
    efficiency = np.clip(
        mixing(inference.posterior)["ess_bulk"].fillna(1).mean() / draws, 0.01, 1.0
    )
    tree = xr.DataTree.from_dict({"log_likelihood": xr.Dataset({"y": log_likelihood})})
    result = arviz_stats.loo(tree, pointwise=True, reff=float(efficiency))
    return replace(result, log_weights=None)  # they are as large as the log-likelihood


def _joined(results: list[Any]) -> Any:
    """Return one leave-one-out result from those of separate sets of rows."""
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
