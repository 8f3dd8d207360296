"""Sample a model's posterior, an equation at a time."""

from __future__ import annotations

import pandas as pd

from bayes_rs.core.abilities import Curved, HasPhases, Multimodal, is_correlated
from bayes_rs.core.door import resolve
from bayes_rs.core.family import Family, assemble, parts_of, resolve_priors
from bayes_rs.core.inference import Inference
from bayes_rs.core.prefixes import join_traces
from bayes_rs.sampling.progress import announcing_compilation, flash, say
from bayes_rs.sampling.repeats import Sampler, lengthened, until_converged
from bayes_rs.sampling.settings import Settings
from bayes_rs.sampling.trace import Trace
from bayes_rs.tables.columns import Table, as_table


def infer(model: Family, data: Table, settings: Settings) -> Inference:
    model, data = resolve(model, as_table(data).copy())
    if parts := parts_of(model):
        model.rows(data)
    # Every equation is checked before any is sampled.
    equations = {name: _Equation(part, data) for name, part in (parts or {"": model}).items()}
    own = {name: settings.reseeded(name) if parts else settings for name in equations}
    with announcing_compilation(settings.progress):
        samplers, traces = {}, {}
        for name, equation in equations.items():
            flash(settings.progress and bool(parts), f"Sampling {name}")
            samplers[name], unknowns = equation.sampler(settings)
            traces[name] = equation.converged(samplers[name], own[name], unknowns)
        most = max(trace.draws for trace in traces.values())
        for name in (name for name in traces if traces[name].draws < most):
            say(settings.progress, f"Adding draws to {name}, to match the other equations.")
            traces[name] = lengthened(samplers[name], traces[name], most, own[name])
    traces = {name: equations[name].unwrapped(trace) for name, trace in traces.items()}
    return Inference(model, data, join_traces(traces) if parts else traces[""], settings.seed)


class _Equation:
    def __init__(self, model: Family, data: pd.DataFrame) -> None:
        self.model, self.rows = model, model.rows(data)
        self.priors = resolve_priors(model, self.rows)

    def sampler(self, settings: Settings) -> tuple[Sampler, int]:
        """With the number of coordinates that it samples."""
        from bayes_rs.sampling import chains, engines, slices  # which import PyMC

        model, rows = self.model, self.rows
        target = engines.compile_model(
            assemble(model, rows, self.priors), settings.engine, settings.progress
        )
        correlated = is_correlated(model, rows)
        if isinstance(model, Multimodal) and (cuts := model.slices(rows)):
            return lambda run: slices.sample_slices(target, *cuts, run, correlated), target.size
        return lambda run: chains.sample(target, run, correlated), target.size

    def converged(self, sampler: Sampler, settings: Settings, unknowns: int) -> Trace:
        model = self.model
        curved = isinstance(model, Curved) and model.posterior_is_curved()
        return until_converged(sampler, settings, len(self.rows), model.reported, unknowns, curved)

    def unwrapped(self, trace: Trace) -> Trace:
        if not isinstance(self.model, HasPhases):
            return trace
        return Trace(self.model.unwrapped(self.rows, trace.posterior), trace.sample_stats)
