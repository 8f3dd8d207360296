"""What a gradient and an effective draw cost, when the table is ten times as large."""

import numpy as np
import pandas as pd
from publishing import Row, publish
from timing import least_wait
from works import work

import bayes_rs as brs
from bayes_rs.engine.tape import Recorded, record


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
    return least_wait(lambda: target._run(target.program, points), 30) / len(points)


def row(what: str, times: int) -> Row:
    model, data = sized(what, times)
    target = record(model.build(data))
    gradient = gradient_time(target)
    header, arrays = target.program
    fit = model.fit(data, seed=1, progress=False)
    seconds = fit.sample_stats.attrs["sampling_time"]
    return {
        "more": what,
        "rows": f"{len(data):,}",
        "µs a gradient": f"{1e6 * gradient:,.0f}",
        "MB a gradient": f"{(8 * header[4] + sum(array.nbytes for array in arrays)) / 1e6:.2f}",
        "sampling, s": f"{seconds:.1f}",
        "ms an effective draw": f"{1000 * seconds / fit.diagnose().min_ess:.2f}",
    }


if __name__ == "__main__":
    kinds = ("periods", "countries", "sites")
    publish("scaling", (row(what, times) for what in kinds for times in (1, 10)))
