"""How long a user waits, and how that grows with the data, as Markdown tables."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.formula.api import negativebinomial
from statsmodels.tsa.statespace.structural import UnobservedComponents
from works import work

import bayes_rs as brs
from bayes_rs.sampling.tape import record
from bayes_rs.sampling.tape.target import Recorded

WORLD = Path(__file__).resolve().parents[2] / "shared" / "data" / "world_annual.csv"
NETWORK = WORLD.with_name("washington_network.csv.gz")
COLD = (
    "seatbelts", "arima", "latent_risk", "target", "europe", "washington", "box_cox", "uk_drag",
    "poland",
)  # fmt: skip


def best(task: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        task()
        times.append(time.perf_counter() - began)
    return min(times)


def command(*arguments: str) -> float:
    return best(
        lambda: subprocess.run([sys.executable, *arguments], capture_output=True, check=True)
    )


def waits() -> None:
    job = work("fixed_seasonal")
    job.model.fit(job.data, seed=1, progress=False)
    with tempfile.TemporaryDirectory() as out:
        times = {
            "import pymc, arviz, nutpie": command("-c", "import pymc, arviz, nutpie"),
            "bayes-rs demo": command("-m", "bayes_rs", "demo", "--out", out),
            "bayes-rs --help": command("-m", "bayes_rs", "--help"),
            "bayes-rs read": command("-m", "bayes_rs", "read", f"{out}/summary.csv"),
            "a second fit": best(
                lambda: job.model.fit(job.data[12:], seed=2, progress=False).summary()
            ),
        }
    print("| wait | seconds | over the import |\n|---|---|---|")
    for name, seconds in times.items():
        print(f"| {name} | {seconds:.2f} | {seconds / next(iter(times.values())):.2f}x |")


def cold_demos() -> None:
    """Each from an empty compiler cache to its report."""
    imports = command("-c", "import pymc, arviz, nutpie")
    print("\n| demo | seconds | of which sampling | the rest, over the import |\n|---|---|---|---|")
    for name in COLD:
        with tempfile.TemporaryDirectory() as folder:
            caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            arguments = [sys.executable, "-m", "bayes_rs", "demo", name, "--out", f"{folder}/out"]
            began = time.perf_counter()
            subprocess.run(arguments, env=os.environ | caches, capture_output=True, check=True)
            seconds = time.perf_counter() - began
            sampling = brs.load(f"{folder}/out/fit.nc").sample_stats.attrs["sampling_time"]
        rest = (seconds - sampling) / imports
        print(f"| {name} | {seconds:.0f} | {sampling:.1f} | {rest:.1f}x |", flush=True)


def sized(what: str, times: int) -> tuple[brs.Model, pd.DataFrame]:
    """A table that many times the usual size, simulated from the usual fit."""
    job = work({"periods": "fixed_seasonal", "countries": "smeed", "sites": "random_nb"}[what])
    data = job.data.query("country < 'PT'") if what == "countries" else job.data
    if times == 1:
        return job.model, data
    means = job.model.fit(data, seed=1, progress=False).summary()["mean"]
    copies = [
        data.assign(country=data["country"] + str(i)) if "country" in data else data
        for i in range(times)
    ]
    table = pd.concat(copies, ignore_index=True)
    if what == "periods":
        table["date"] = pd.date_range("1850-01", periods=len(table), freq="MS")
    if what == "countries":
        means = pd.concat(
            [means.filter(like="[").rename(lambda n, i=i: f"{n[:-1]}{i}]") for i in range(times)]
        )
    return job.model, job.model.simulate(table, means.to_dict(), seed=1)


def gradient_time(target: Recorded) -> float:
    points = np.array([target.starting_point(1)] * 200)
    return best(lambda: target._run(target.program, points), 30) / len(points)


def scaling() -> None:
    print("\n| more | rows | µs a gradient | MB a gradient | sampling, s | ms an effective draw |")
    print("|---" * 6 + "|")
    for what in ("periods", "countries", "sites"):
        for times in (1, 10):
            model, data = sized(what, times)
            target = record(model.build(data))
            gradient = 1e6 * gradient_time(target)
            header, arrays = target.program
            memory = (8 * header[4] + sum(array.nbytes for array in arrays)) / 1e6
            fit = model.fit(data, seed=1, progress=False)
            seconds = fit.sample_stats.attrs["sampling_time"]
            each = 1000 * seconds / fit.diagnose().min_ess
            print(
                f"| {what} | {len(data):,} | {gradient:,.0f} | {memory:.2f} "
                f"| {seconds:.1f} | {each:.2f} |",
                flush=True,
            )


def panels() -> None:
    """The pooled forecaster, beside statsmodels' local linear trend for each group in turn."""
    tables = {"48 states": brs.load_dataset("us_states").rename(columns={"state": "country"})}
    if WORLD.exists():
        tables["37 countries"] = pd.read_csv(WORLD)
    model = brs.StateSpace("log(fatalities) ~ 1", "year", slope="damped", group="country")
    print("\n| panel | rows | CPU s, seeds 1 to 3 | `ok` | least ESS | over maximum likelihood |")
    print("|---" * 6 + "|")
    for name, table in tables.items():
        model.fit(table, seed=0, draws=50, tune=50, progress=False)
        began = time.process_time()
        for _, own in table.groupby("country"):
            logs = np.log(own["fatalities"].to_numpy() + 0.5)
            UnobservedComponents(logs, "local linear trend").fit(disp=False)
        floor, seconds, verdicts = time.process_time() - began, [], []
        for seed in (1, 2, 3):
            began = time.process_time()
            verdicts.append(model.fit(table, seed=seed, progress=False).diagnose())
            seconds.append(time.process_time() - began)
        print(
            f"| {name} | {len(table):,} | {', '.join(f'{s:.0f}' for s in seconds)} "
            f"| {sum(v.ok for v in verdicts)} of 3 | {min(v.min_ess for v in verdicts):.0f} "
            f"| {np.median(seconds) / floor:.1f}x |"
        )


def bulletins() -> None:
    """Ten years of simulated months, beside statsmodels' structural model of each series."""
    rng, months = np.random.default_rng(0), np.arange(120)
    shared = np.cumsum(rng.normal(-0.002, 0.008, 120)) + 0.07 * np.cos(months * np.pi / 6)
    own = np.cumsum(rng.normal(0, 0.008, (8, 120)), axis=1) + rng.normal(0, 0.08, (8, 120))
    sizes = np.array([32, 23, 22, 9, 15, 3, 3.5, 0.8])[:, None]  # about those of Australia's states
    dates = pd.date_range("2010", periods=120, freq="MS")
    index = pd.MultiIndex.from_product([list("ABCDEFGH"), dates], names=["state", "date"])
    states = pd.DataFrame({"deaths": rng.poisson(sizes * np.exp(shared + own)).ravel()}, index)
    tables = {"one nation": states.groupby("date").sum(), "8 states": states}
    print(
        "\n| bulletin | CPU s, seeds 1 to 3 | `ok` | over maximum likelihood |\n|---|---|---|---|"
    )
    for name, table in tables.items():
        group = "state" if "state" in table.index.names else None
        model = brs.StateSpace(
            "log(deaths) ~ 1", "date", "stochastic", "damped", "fixed", (), group
        )
        brs.monitor(model, table.reset_index(), seed=0, draws=50, tune=50, progress=False)
        began = time.process_time()
        for counts in table["deaths"].to_numpy().reshape(-1, 120):
            UnobservedComponents(np.log(counts + 0.5), "lltrend", seasonal=12).fit(disp=False)
        floor, seconds, converged = time.process_time() - began, [], 0
        for seed in (1, 2, 3):
            began = time.process_time()
            bulletin = brs.monitor(model, table.reset_index(), seed=seed, progress=False)
            bulletin.table(), bulletin.revisions()
            seconds.append(time.process_time() - began)
            converged += bulletin.converged
        times = ", ".join(f"{own:.0f}" for own in seconds)
        print(f"| {name} | {times} | {converged} of 3 | {np.median(seconds) / floor:.0f}x |")


def networks() -> None:
    """A negative binomial with a normal site effect, beside statsmodels' without one."""
    if not NETWORK.exists():
        return
    whole, formula = pd.read_csv(NETWORK), "crashes ~ log(aadt) + log(length) + lanes"
    model = brs.CountRegression(formula, random=("Intercept",), group="site")
    model.fit(whole[:600], seed=0, progress=False)
    print("\n| rows | CPU s | `ok` | least ESS | peak MB so far | over maximum likelihood |")
    print("|---" * 6 + "|")
    first = whole["site"].isin(whole["site"].unique()[:3000]) & (whole["year"] < 2009)
    for table in (whole[first], whole):
        began = time.process_time()
        negativebinomial(formula.replace("log", "np.log"), table).fit(disp=False)
        floor, began = time.process_time() - began, time.process_time()
        verdict = model.fit(table, seed=1, progress=False).diagnose()
        seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF)
        print(
            f"| {len(table):,} | {seconds:.0f} | {verdict.ok} | {verdict.min_ess:.0f} "
            f"| {peak.ru_maxrss / 1e3:.0f} | {seconds / floor:.0f}x |"
        )


if __name__ == "__main__":
    waits()
    cold_demos()
    panels()
    bulletins()
    networks()
    scaling()
