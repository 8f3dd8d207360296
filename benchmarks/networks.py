"""A negative binomial with a normal site effect, beside the same model in R's glmmTMB."""

import resource
import shutil
import subprocess
from collections.abc import Iterator

import pandas as pd
from publishing import Row, publish
from timing import cpu
from works import OUTSIDE

import bayes_rs as brs

FORMULA = "crashes ~ log(aadt) + log(length) + lanes"
GLMMTMB = f"""
library(glmmTMB)
sites <- read.csv(file("stdin"))
took <- system.time(glmmTMB({FORMULA} + (1 | site), sites, family = nbinom2))
cat(took[["user.self"]] + took[["sys.self"]])
"""


def has_glmmtmb() -> bool:
    trial = ["Rscript", "-e", "library(glmmTMB)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(trial, capture_output=True).returncode
    )


def row(model: brs.Model, table: pd.DataFrame) -> Row:
    seconds, fit = cpu(lambda: model.fit(table, seed=1, progress=False))
    verdict, beside = fit.diagnose(), {}
    if has_glmmtmb():
        line = ["Rscript", "-e", GLMMTMB.strip().replace("\n", "; ")]
        theirs = float(subprocess.check_output(line, input=table.to_csv(), text=True))
        beside = {"glmmTMB": f"{theirs:.1f}", "ratio": f"{seconds / theirs:.1f}x"}
    return {
        "rows": f"{len(table):,}",
        "CPU s": f"{seconds:.0f}",
        **beside,
        "`ok`": "yes" if verdict.ok else "no",
        "least ESS": f"{verdict.min_ess:,.0f}",
        "peak MB": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:,.0f}",
    }


def networks() -> Iterator[Row]:
    if OUTSIDE.exists():
        whole = pd.read_csv(OUTSIDE / "washington_network.csv.gz")
        model = brs.CountRegression(FORMULA, random=("Intercept",), group="site")
        model.fit(whole[:600], seed=0, progress=False)
        first = whole["site"].isin(whole["site"].unique()[:3000]) & (whole["year"] < 2009)
        yield row(model, whole[first])
        yield row(model, whole)


if __name__ == "__main__":
    publish("networks", networks())
