"""Take in the draws of a model that the user extended, and sampled with PyMC."""

from __future__ import annotations

import json
import zlib
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.core.family import Family
from bayes_rs.core.inference import Inference
from bayes_rs.deferred import pm, xr
from bayes_rs.engine import graph
from bayes_rs.engine.graph.count_distributions import ADDED_TERM
from bayes_rs.engine.sampling.diagnostics import used_by_results
from bayes_rs.engine.sampling.trace import Trace, dims_of, labelled
from bayes_rs.errors import InputError, listing

# ArviZ's name for each statistic, and what other samplers call it.
_OTHER_NAMES = {"lp": "logp", "tree_depth": "depth", "reached_max_treedepth": "maxdepth_reached"}


def adopted(model: Family, data: pd.DataFrame, built: pm.Model, idata: Any) -> Inference:
    """Return the inside of a fit, from draws that the user sampled.

    `built` is the model on these data, as it was before it was extended.
    """
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
        raise InputError("`idata` must be the ArviZ tree that pm.sample gives, with its posterior.")
    _require_same_data(built, idata)
    posterior = _completed(built, _plain(idata["posterior"].to_dataset()), idata)
    posterior = posterior.drop_vars([x for x in posterior if _is_a_mean(built, str(x))])
    added = [x for x in used_by_results(posterior) if x not in (*built.named_vars, ADDED_TERM)]
    stats = xr.Dataset()
    if "sample_stats" in idata.children:
        given = _plain(idata["sample_stats"].to_dataset())
        stats = given[[name for name in given if given[name].dims == ("chain", "draw")]]
        stats = stats.assign(
            {ours: stats[theirs] for ours, theirs in _OTHER_NAMES.items() if theirs in stats}
        )
    # Forecasts need a seed, and the same draws should always give the same ones.
    seed = zlib.crc32(posterior[built.free_RVs[0].name].to_numpy().tobytes()) // 2
    trace = Trace(posterior.assign_attrs(added=json.dumps(added)), stats)
    return Inference(model, data.copy(), trace, seed, extended=True)


def _is_a_mean(built: pm.Model, name: str) -> bool:
    dims = built.named_vars_to_dims.get(name, [""])
    return name.rpartition(".")[2] == "mu" and dims[0].rpartition(".")[2] == "row"


def _plain(group: xr.Dataset) -> xr.Dataset:
    """Return a group with draws numbered from 0, numbers only, and labels that netCDF can hold."""
    if not {"chain", "draw"} <= set(group.dims):
        raise InputError("The draws need the dims chain and draw. Do not stack them first.")
    names = [n for n in group if group[n].dtype.kind in "biuf" and not str(n).endswith("__")]
    group = group[names].drop_attrs().transpose("chain", "draw", ...).reset_coords(drop=True)
    labels = {
        dim: np.array(group[dim].to_numpy().tolist())
        for dim in group.coords
        if group[dim].dtype.kind not in "biufM"
    }
    return group.assign_coords(
        labels | {dim: np.arange(group.sizes[dim]) for dim in ("chain", "draw")}
    )


def _require_same_data(built: pm.Model, idata: xr.DataTree) -> None:
    ours = {data.name: data.get_value() for data in built.data_vars}
    for variable in built.observed_RVs:
        ours[variable.name] = graph.evaluate(built, [built.rvs_to_values[variable]], {})[0][0]
    if "observed_data" in idata.children:
        lacking = [x.name for x in built.observed_RVs if x.name not in idata["observed_data"]]
        if lacking:
            raise InputError(f"These draws did not observe {listing(lacking)}, as this model does.")
    for name in {"observed_data", "constant_data"} & set(idata.children):
        for key, theirs in idata[name].items():
            if key in ours and (
                theirs.shape != ours[key].shape
                or not np.allclose(theirs, ours[key], rtol=1e-11, atol=1e-12)
            ):
                raise InputError(
                    f"These draws were made from other data or another model: {key!r} differs. "
                    "Give the table that was given to build(), to the same model."
                )


def _completed(built: pm.Model, posterior: xr.Dataset, idata: xr.DataTree) -> xr.Dataset:
    """Return the posterior with any variable that `pm.do` fixed, or that was not stored."""
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    fixed = idata["constant_data"].to_dataset() if "constant_data" in idata.children else {}
    known = {}
    for variable in built.free_RVs + built.deterministics:
        if variable.name in posterior:
            values = posterior[variable.name].to_numpy()
            known[variable.name] = values.reshape(chains * draws, *values.shape[2:])
        elif variable.name in fixed:
            values = fixed[variable.name].to_numpy()
            known[variable.name] = np.broadcast_to(values, (chains * draws, *values.shape))
    shapes = graph.free_shapes(built)
    if wrong := [n for n, shape in shapes.items() if n not in known or known[n].shape[1:] != shape]:
        raise InputError(
            f"These draws are not of this model: they lack {listing(wrong)}, or have it in "
            "another shape. Extend model.build(data), and let pm.sample keep every variable."
        )
    absent = [x for x in built.deterministics if not (x.name in known or _is_a_mean(built, x.name))]
    for variable, values in zip(
        absent, graph.evaluate(built, absent, known) if absent else (), strict=True
    ):
        known[variable.name] = np.broadcast_to(values, (chains * draws, *values.shape[1:]))
    ours = labelled(
        built,
        {
            name: (
                ("chain", "draw", *dims_of(built, name, x.ndim - 1)),
                np.array(x).reshape(chains, draws, *x.shape[1:]),
            )
            for name, x in known.items()
        },
    )
    for dim in set(ours.coords) & set(posterior.coords):
        if list(ours[dim].to_numpy()) != list(posterior[dim].to_numpy()):
            raise InputError(f"These draws are not of this model: its {dim!r} has other labels.")
    return posterior.assign(ours)
