"""Get a model's posterior: by sampling it, or from the draws of one that a user extended."""

from __future__ import annotations

import functools
import json
import zlib
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.core.door import resolve
from bayes_rs.core.family import Family, assemble, resolve_priors
from bayes_rs.core.findings import Check, fatal
from bayes_rs.core.inference import Inference, join_traces
from bayes_rs.core.pointwise import rough_residuals
from bayes_rs.deferred import pm, special, xr
from bayes_rs.engine import graph
from bayes_rs.engine.graph.count_distributions import ADDED_TERM
from bayes_rs.engine.sampling.diagnostics import used_by_results
from bayes_rs.engine.sampling.settings import Settings, announcing_compilation, flash, say
from bayes_rs.engine.sampling.trace import Sampler, Trace, dims_of, labelled
from bayes_rs.errors import InputError, listing
from bayes_rs.formulas.formula import harmonics
from bayes_rs.tables.columns import Table, as_table
from bayes_rs.tables.rows import Rows

# What makes a fit's answers wrong though it converged, such as a season that is left out.

# A pattern is strong if it is this share of the residuals' variance, and is beyond chance.
_STRONG, _CHANCE = 0.15, 0.01
_MOST_HARMONICS = 6


def warnings_of(inference: Inference) -> list[Check]:
    """Return the failed checks that a fit warns of."""
    checks = [fatal("Fitted by an earlier release", text) for text in inference.faults]
    for equation in inference.equations.values():
        checks += equation.remember("warnings", functools.partial(_equation_warnings, equation))
    return checks


def _equation_warnings(inference: Inference) -> list[Check]:
    model, rows = inference.model, inference.rows
    checks = list(model.warnings(inference))
    if not type(model).__module__.startswith("bayes_rs."):
        try:
            next(inference.distributions(1))
        except InputError as error:
            return [*checks, fatal("The model", f"Only this fit's parameters can be used. {error}")]
    if model.chooses_its_season or not model.is_series or rows.calendar.per_year < 2:
        return checks
    try:
        pattern = _pattern_left(rows, rough_residuals(inference))
    except InputError:  # a family of the user's whose rows have no residuals
        return checks
    if pattern is None:
        return checks
    cycle, share = pattern
    remedy = "Add the rows up by year, or use a model that has a seasonal."
    if option := model.seasonal_option(rows, cycle):
        remedy = f"Give the model {option}."
    season = (
        f"The season is missing from this model of {rows.name}, or too coarse: a pattern over the "
        f"{cycle} makes up {share:.0%} of what it leaves unexplained, so effects and forecasts may "
        "be far off."
    )
    return [fatal("Season", season, remedy), *checks]


def _pattern_left(rows: Rows, residuals: np.ndarray) -> tuple[str, float] | None:
    """Return "year" or "week" if the residuals have such a pattern, and its share of variance."""
    axis = rows.calendar
    for name, season in {"week": axis.season, "year": axis.per_year}.items():
        if season < 2 or (name == "week" and season == axis.per_year):
            continue
        most = min(int(season // 2), _MOST_HARMONICS)
        # A short series shows a smooth pattern sooner than it shows each month's own.
        tries = [_explained(rows, residuals, season, count) for count in {1, min(2, most), most}]
        share, chance = max(tries, key=lambda test: (test[1] < _CHANCE / len(tries), test[0]))
        if chance < _CHANCE / len(tries) and share > _STRONG:
            return name, share
    return None


def _explained(rows: Rows, residuals: np.ndarray, season: float, count: int) -> tuple[float, float]:
    """Return the adjusted share of variance that so many harmonics explain, and its p-value."""
    explained = total = 0.0
    terms = size = 0
    for series in rows.series().values():
        used = series[np.isfinite(residuals[series])]
        waves = harmonics(rows.time[used], season, count)
        if len(used) < len(waves) + 4 or np.ptp(rows.time[used]) < 1.5 * season:
            continue
        X, y = np.column_stack(list(waves.values())), residuals[used] - residuals[used].mean()
        X = X - X.mean(axis=0)
        weights, _, rank, _ = np.linalg.lstsq(X, y)
        explained, total = explained + ((X @ weights) ** 2).sum(), total + (y**2).sum()
        terms, size = terms + int(rank), size + len(used) - 1
    if not terms or not total:
        return 0.0, 1.0
    share = explained / total
    return 1 - (1 - share) * size / (size - terms), special.betaincc(
        terms / 2, (size - terms) / 2, share
    )


# Sample a model's posterior, an equation at a time.


def infer(model: Family, data: Table, settings: Settings) -> Inference:
    """Settle the table, and sample each of the model's equations until it converges."""
    from bayes_rs.engine.sampling.chains import lengthened  # which imports PyMC

    model, data = resolve(model, as_table(data).copy())
    if parts := model.parts:
        model.rows(data)
    # Every equation is checked before any is sampled.
    equations = {name: _Equation(part, data) for name, part in (parts or {"": model}).items()}
    runs = {name: settings.reseeded(name) if parts else settings for name in equations}
    with announcing_compilation(settings.progress):
        samplers, traces = {}, {}
        for name, equation in equations.items():
            flash(settings.progress and bool(parts), f"Sampling {name}")
            samplers[name], unknowns = equation.sampler(settings)
            traces[name] = equation.converged(samplers[name], runs[name], unknowns)
        most = max(trace.draws for trace in traces.values())
        for name in (name for name in traces if traces[name].draws < most):
            say(settings.progress, f"Adding draws to {name}, to match the other equations.")
            traces[name] = lengthened(samplers[name], traces[name], most, runs[name])
    traces = {name: equations[name].unwrapped(trace) for name, trace in traces.items()}
    return Inference(model, data, join_traces(traces) if parts else traces[""], settings.seed)


class _Equation:
    def __init__(self, model: Family, data: pd.DataFrame) -> None:
        self.model, self.rows = model, model.rows(data)
        self.priors = resolve_priors(model, self.rows)

    def sampler(self, settings: Settings) -> tuple[Sampler, int]:
        """Return a function that runs the sampler, and its number of coordinates."""
        from bayes_rs.engine.sampling import chains, slices  # which import PyMC

        model, rows = self.model, self.rows
        target = chains.compile_model(
            assemble(model, rows, self.priors), settings.engine, settings.progress
        )
        correlated = model.posterior_is_correlated(rows)
        if cuts := model.slices(rows):
            return lambda run: slices.sample_slices(target, *cuts, run, correlated), target.size
        return lambda run: chains.sample(target, run, correlated), target.size

    def converged(self, sampler: Sampler, settings: Settings, unknowns: int) -> Trace:
        from bayes_rs.engine.sampling.chains import until_converged

        model = self.model
        curved = model.posterior_is_curved()
        return until_converged(sampler, settings, len(self.rows), model.reported, unknowns, curved)

    def unwrapped(self, trace: Trace) -> Trace:
        return Trace(self.model.unwrapped(self.rows, trace.posterior), trace.sample_stats)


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
