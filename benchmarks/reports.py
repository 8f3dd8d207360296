"""What a report and a saved fit cost beside the fit itself. Each work has a process of its own."""

import json
import resource
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from publishing import Row, publish
from timing import cpu
from works import OUTSIDE, work

import bayes_rs as brs

type Work = tuple[brs.Model, pd.DataFrame]

TREND = brs.StateSpace("fatalities ~ 1", "year", group="country")


def seat_belts() -> Work:
    job = work("fixed_seasonal")
    return job.model, job.data


def countries() -> Work:
    return TREND, pd.read_csv(OUTSIDE / "world_annual.csv")


def sites() -> Work:
    table = pd.read_csv(OUTSIDE / "washington_network.csv.gz").query("year < 2009")
    formula = "crashes ~ log(aadt) + log(length) + lanes"
    model = brs.CountRegression(formula, random=("Intercept",), group="site", severity=("serious",))
    return model, table[table["site"].isin(table["site"].unique()[:1500])]


def groups() -> Work:
    rng = np.random.default_rng(0)
    steps = rng.normal(-0.02, 0.02, 25) + rng.normal(0, 0.04, (400, 25))
    means = np.exp(rng.normal(5, 0.7, (400, 1)) + steps.cumsum(axis=1))
    index = pd.MultiIndex.from_product([range(400), range(2000, 2025)], names=["country", "year"])
    return TREND, pd.DataFrame({"fatalities": rng.poisson(means).ravel()}, index).reset_index()


def days() -> Work:
    rng, dates = np.random.default_rng(0), pd.date_range("2005", "2024-12-31")
    logs = rng.normal(0, 0.003, len(dates)).cumsum() + 0.1 * (dates.dayofweek > 4)
    table = pd.DataFrame({"date": dates, "crashes": rng.poisson(150 * np.exp(logs))})
    return brs.StateSpace("crashes ~ 1", "date"), table


WORKS = {
    "seat belts": seat_belts,
    "37 countries": countries,
    "1,500 sites x 3 years, with a severity": sites,
    "400 groups x 25 years": groups,
    "20 years of days": days,
}


def measure(name: str) -> Row:
    model, table = WORKS[name]()
    with tempfile.TemporaryDirectory() as folder:
        # A small fit and its report first, so that nothing is left to import or to compile.
        small = model.fit(table[:200], draws=50, tune=50, seed=0, progress=False)
        brs.report(small, Path(folder, "first.docx"))
        fitting, fit = cpu(lambda: model.fit(table, seed=1, progress=False))
        page, _ = cpu(lambda: brs.report(fit, Path(folder, "report.html")))
        word, _ = cpu(lambda: brs.report(fit, Path(folder, "report.docx")))
        fit.save(saved := Path(folder, "fit.nc"))
        size = saved.stat().st_size
    return {
        "work": name,
        "fit, CPU s": f"{fitting:.1f}",
        "report": f"{page:.1f}",
        "over the fit": f"{page / fitting:.2f}x",
        "a second format": f"{word:.1f}",
        "peak MB": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:,.0f}",
        "saved fit, MB": f"{size / 1e6:.0f}",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1])))
    else:
        at_hand = [
            name for name in WORKS if OUTSIDE.exists() or WORKS[name] not in (countries, sites)
        ]
        runs = (subprocess.check_output([sys.executable, __file__, name]) for name in at_hand)
        publish("reports", map(json.loads, runs))
