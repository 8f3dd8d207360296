"""What the sampler does when a run falls short, and how it judges one."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from scipy import signal

import bayes_rs as brs
from bayes_rs.engine.sampling import chains, slices
from bayes_rs.engine.sampling.chains import compile_model, until_converged
from bayes_rs.engine.sampling.diagnostics import diagnose, mixing_of
from bayes_rs.engine.sampling.settings import Run, Settings
from bayes_rs.engine.sampling.trace import Trace


def trace_of(x, diverging=0, **statistics):
    dims, shape = ("chain", "draw", "site")[: x.ndim], x.shape[:2]
    statistics = {"lp": np.zeros(shape), "n_steps": np.full(shape, 7)} | statistics
    statistics["diverging"] = np.arange(np.prod(shape)).reshape(shape) < diverging
    stats = xr.Dataset({name: (dims[:2], values) for name, values in statistics.items()})
    return Trace(xr.Dataset({"x": (dims, x)}), stats)


def scripted(*runs):
    """Run after run, each chain around its mode, with that many divergences."""
    rng, script, made = np.random.default_rng(1), iter(runs), []

    def sample(run):
        modes, diverging = next(script)
        x = np.array(modes)[:, None] + rng.normal(size=(4, run.draws))
        made.append(trace_of(x, diverging).stamped(run, "tape", 1.0, diverging))
        return made[-1]

    return until_converged(sample, Settings.checked(None, None, 4, 1, True)), made


def test_a_run_with_divergences_gives_way_to_a_clean_one(capsys):
    trace, made = scripted(([0] * 4, 3), ([0] * 4, 0))
    assert diagnose(trace).ok and trace.posterior.equals(made[1].posterior)
    assert made[1].sample_stats.attrs["target_accept"] > made[0].sample_stats.attrs["target_accept"]
    assert "smaller steps. Divergences so far: 3" in capsys.readouterr().err


@pytest.mark.parametrize("first", [([0, 0, 30, 0], 0), ([0, 0, 30, 0], 3), ([30] * 4, 3)])
def test_but_not_if_it_found_another_mode(first):
    trace, _ = scripted(first, *[([0] * 4, 0)] * 3)
    assert not diagnose(trace).mixed and trace.posterior["x"].max() > 25


@pytest.mark.long
def test_two_real_modes_are_never_forgotten():
    with pm.Model() as model:  # at -1.4 and 2.6
        pm.Normal("y", (pm.Normal("x", 0, 3) - 0.6) ** 2, 0.1, observed=4.0)
    target, split = compile_model(model), 0
    for seed in range(20):
        made = []

        def sample(run, made=made):
            made.append(chains.sample(target, run))
            return made[-1]

        trace = until_converged(sample, Settings.checked(None, None, 4, seed, False))
        if any(run.posterior["x"].std() > 0.5 for run in made):
            split += 1
            assert not diagnose(trace).ok and trace.posterior["x"].std() > 0.5
    assert split > 5


def test_more_draws_are_added_to_those_already_made(capsys):
    trace, made = scripted(([0, 0, 0, 0.45], 0), ([0] * 4, 0))
    assert diagnose(trace).ok and trace.draws == sum(run.draws for run in made)
    np.testing.assert_array_equal(trace.posterior["x"][:, :1000], made[0].posterior["x"])
    assert trace.sample_stats.attrs["sampling_time"] == 2
    assert "Adding" in capsys.readouterr().err


def test_chance_is_allowed_for_among_many_effects_but_no_real_fault():
    x = np.random.default_rng(1).normal(size=(4, 500, 200))
    x[0, :, :3] += 0.4
    assert diagnose(trace_of(x)).ok and diagnose(trace_of(x), reported=["x"]).ok
    few = trace_of(x[..., 2:62])
    assert diagnose(few).ok and not diagnose(few, reported=["x"]).ok
    for fault in (np.arange(200) < 20) * 0.4, (np.arange(200) == 9) * 2.0:
        assert not diagnose(trace_of(x + fault * (np.arange(4) == 0)[:, None, None])).ok


def test_energy_and_tree_depth_are_watched():
    x = np.random.default_rng(1).normal(size=(4, 1000))
    sticky = diagnose(trace_of(x, energy=x.cumsum(axis=1)))
    assert sticky.mixed and not sticky.ok and "E-BFMI" in repr(sticky)
    deep = diagnose(trace_of(x, energy=x, reached_max_treedepth=x > 1))
    assert deep.ok and deep.max_treedepth_hits == (x > 1).sum() and "tree depth" in repr(deep)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::bayes_rs.FitWarning")
def test_the_divergences_of_every_slice_are_counted(monkeypatch):
    happened = []

    def counted(target, run, correlated):
        points, statistics = chains.run_chains(target, run, correlated)
        if run.draws > 80:  # not the first scan
            statistics["diverging"][0, -1] = True
            happened.append(statistics["diverging"].sum())
        return points, statistics

    monkeypatch.setattr(slices, "run_chains", counted)
    model = brs.Growth("cars", "year", cycles=1, period=(25, 40))
    fit = model.fit(brs.load_dataset("poland_simulated"), draws=200, seed=1, progress=False)
    assert fit.diagnose().divergences == sum(happened) > 1


@pytest.mark.parametrize("shape", [(4, 1000), (2, 101), (3, 9), (2, 4), (1, 200)])
def test_r_hat_and_effective_sizes_are_arvizs(shape):
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((4, *shape))
    carried = [signal.lfilter([1], [1, -phi], noise) for phi in (-0.9, 0, 0.6, 0.99)]
    apart = noise + np.arange(shape[0])[:, None]
    draws = np.concatenate([*carried, apart, noise.round(), np.exp(3 * noise), 0 * noise[:1]])
    with np.errstate(all="ignore"):
        sizes = [
            array_stats.ess(draws, method=x, prob=p)
            for x, p in (("bulk", None), ("tail", (0.05, 0.95)))
        ]
        np.testing.assert_allclose(mixing_of(draws).T, [array_stats.rhat(draws), *sizes], 1e-8)


@pytest.mark.parametrize(
    ("rows", "aside", "stops"), [(600, False, False), (600, True, True), (400, True, False)]
)
def test_only_a_costly_placebo_stops_early(rows, aside, stops):
    def sample(run):
        raise StopIteration(run)

    with pytest.raises(StopIteration) as asked:
        until_converged(sample, Settings(None, None, 4, 1, False, aside=aside), rows)
    assert (asked.value.value.enough is not None) == stops


@pytest.mark.parametrize(
    ("needed", "judged", "kept"),
    [(250, [150, 200, 250], 250), (900, [150, 200, 250, 300, 400, 500], 600)],
)
def test_a_run_that_is_paused_and_stopped_is_the_start_of_the_whole_run(needed, judged, kept):
    with pm.Model() as model:
        pm.Normal("x", 0, np.geomspace(0.1, 10, 2000))  # so large that it is judged while it runs
    target, lengths = compile_model(model), []

    def enough(so_far):
        lengths.append(so_far.draws)
        return so_far.draws >= needed

    run = Run(draws=600, tune=100, chains=2, target_accept=0.8, seed=1, progress=False)
    whole, stopped = (chains.sample(target, replace(run, enough=own)) for own in (None, enough))
    assert lengths == judged
    np.testing.assert_array_equal(stopped.posterior["x"], whole.posterior["x"][:, :kept])
