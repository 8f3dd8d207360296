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
    publish("bulletins", bulletins())
