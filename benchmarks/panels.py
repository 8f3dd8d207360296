"""Panels and bulletins, beside statsmodels' model of each group in turn."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from publishing import Row, publish
from statsmodels.tsa.statespace.structural import UnobservedComponents
from timing import cpu
from works import OUTSIDE

import bayes_rs as brs

SEEDS = (1, 2, 3)


def maximum_likelihood(table: pd.DataFrame, outcome: str, seasonal: int | None = None) -> None:
    for _, counts in table.groupby("state")[outcome]:
        logs = np.log(counts.to_numpy() + 0.5)
        UnobservedComponents(logs, "local linear trend", seasonal=seasonal).fit(disp=False)


def panel(name: str, table: pd.DataFrame) -> Row:
    model = brs.StateSpace("fatalities ~ 1", "year", group="state")
    model.fit(table, seed=0, draws=50, tune=50, progress=False)
    theirs, _ = cpu(lambda: maximum_likelihood(table, "fatalities"))
    runs = [cpu(partial(model.fit, table, seed=seed, progress=False)) for seed in SEEDS]
    seconds, verdicts = [own for own, _ in runs], [fit.diagnose() for _, fit in runs]
    return {
        "panel": name,
        "rows": f"{len(table):,}",
        "CPU s, seeds 1 to 3": ", ".join(f"{own:.0f}" for own in seconds),
        "`ok`": f"{sum(verdict.ok for verdict in verdicts)} of 3",
        "least ESS": f"{min(verdict.min_ess for verdict in verdicts):.0f}",
        "over maximum likelihood": f"{np.median(seconds) / theirs:.1f}x",
    }


def panels() -> Iterator[Row]:
    yield panel("48 states", brs.load_dataset("us_states"))
    if OUTSIDE.exists():
        world = pd.read_csv(OUTSIDE / "world_annual.csv")
        yield panel("37 countries", world.rename(columns={"country": "state"}))


def many_groups() -> Iterator[Row]:
    """Ten years of simulated counties, in regions of 60."""
    first: dict[str, float] = {}
    for count in (300, 3000):
        rng, county = np.random.default_rng(0), np.repeat(np.arange(count), 10)
        table = pd.DataFrame({"region": county // 60, "county": county})
        table["year"] = np.tile(np.arange(2010, 2020), count)
        table["population"] = rng.lognormal(11, 1, count).round()[county]
        logs = rng.normal(-9.5, 0.2, count)[county // 60] + rng.normal(0, 0.3, count)[county]
        logs += rng.normal(-0.02, 0.03, (count, 10)).cumsum(axis=1).ravel()
        table["deaths"] = rng.poisson(table["population"] * np.exp(logs))
        model = brs.StateSpace("deaths ~ 1", "year", group=["region", "county"])
        seconds, fit = cpu(partial(model.fit, table, seed=1, progress=False))
        figures = {"CPU s": seconds, "MB of draws": fit.posterior.nbytes / 1e6}
        first = first or figures
        yield {"groups": f"{count:,}", "`ok`": "yes" if fit.diagnose().ok else "no"} | {
            name: f"{value:.0f} ({value / first[name]:.1f}x)" for name, value in figures.items()
        }


def bulletin(name: str, table: pd.DataFrame, group: str | None) -> Row:
    model = brs.StateSpace("deaths ~ 1", "date", group=group)

    def converges(seed: int) -> bool:
        result = brs.monitor(model, table, seed=seed, progress=False)
        result.table(), result.revisions()
        return result.converged

    brs.monitor(model, table, seed=0, draws=50, tune=50, progress=False)
    theirs, _ = cpu(lambda: maximum_likelihood(table, "deaths", seasonal=12))
    seconds, verdicts = zip(*(cpu(partial(converges, seed)) for seed in SEEDS), strict=True)
    return {
        "bulletin": name,
        "CPU s, seeds 1 to 3": ", ".join(f"{own:.0f}" for own in seconds),
        "`ok`": f"{sum(verdicts)} of 3",
        "over maximum likelihood": f"{np.median(seconds) / theirs:.0f}x",
    }


def bulletins() -> Iterator[Row]:
    """Of ten years of simulated months."""
    rng, months = np.random.default_rng(0), np.arange(120)
    shared = np.cumsum(rng.normal(-0.002, 0.008, 120)) + 0.07 * np.cos(months * np.pi / 6)
    own = np.cumsum(rng.normal(0, 0.008, (8, 120)), axis=1) + rng.normal(0, 0.08, (8, 120))
    sizes = np.array([32, 23, 22, 9, 15, 3, 3.5, 0.8])[:, None]  # about those of Australia's states
    dates = pd.date_range("2010", periods=120, freq="MS")
    index = pd.MultiIndex.from_product([list("ABCDEFGH"), dates], names=["state", "date"])
    states = pd.DataFrame({"deaths": rng.poisson(sizes * np.exp(shared + own)).ravel()}, index)
    nation = states.groupby("date").sum().reset_index().assign(state="all")
    yield bulletin("one nation", nation, None)
    yield bulletin("8 states", states.reset_index(), "state")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    publish("panels", panels())
    publish("many_groups", many_groups())
    publish("bulletins", bulletins())
