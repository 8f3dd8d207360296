"""How long a user waits for a command, with a warm compiler cache and with an empty one."""

import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from publishing import Row, publish
from timing import least_wait
from works import work

import bayes_rs as brs
from bayes_rs.study.templates import demos

IMPORT = ("-c", "import pymc, arviz, nutpie")
KERNELS = Path(brs.__file__).parent / "kernels"
COLD = ("seatbelts", "arima", "target", "washington", "uk_drag", "poland")


def command(*arguments: str, repeats: int = 3, **settings: str) -> float:
    line, env = [sys.executable, *arguments], os.environ | settings
    return least_wait(
        lambda: subprocess.run(line, env=env, capture_output=True, check=True), repeats
    )


def waits() -> Iterator[Row]:
    job = work("fixed_seasonal")
    job.model.fit(job.data, seed=1, progress=False)
    imports = command(*IMPORT)
    with tempfile.TemporaryDirectory() as out:
        times = {
            IMPORT[1]: imports,
            "bayes-rs demo": command("-m", "bayes_rs", "demo", "--out", out),
            "bayes-rs --help": command("-m", "bayes_rs", "--help"),
            "bayes-rs read": command("-m", "bayes_rs", "read", f"{out}/summary.csv"),
            "a second fit": least_wait(
                lambda: job.model.fit(job.data[12:], seed=2, progress=False).summary()
            ),
        }
    for name, seconds in times.items():
        ratio = seconds / imports
        yield {"wait": name, "seconds": f"{seconds:.2f}", "over the import": f"{ratio:.2f}x"}


def cpu_of_commands() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def cold_demos() -> Iterator[Row]:
    """One or two of each kind, from an empty compiler cache to the report."""
    imports = command(*IMPORT)
    for name in COLD:
        with tempfile.TemporaryDirectory() as folder:
            caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            demo = ("-m", "bayes_rs", "demo", name, "--out")
            cold = command(*demo, f"{folder}/cold", repeats=1, **caches)
            sampling = brs.load(f"{folder}/cold/fit.nc").sample_stats.attrs["sampling_time"]
        yield {
            "demo": f"`{name}`",
            "seconds": f"{cold:.0f}",
            "of which sampling": f"{sampling:.1f}",
            "the rest, over the import": f"{(cold - sampling) / imports:.1f}x",
        }


def warm_demos() -> Iterator[Row]:
    """Every one that needs no download. One that had to compile is run again."""
    before = cpu_of_commands()
    command(*IMPORT, repeats=1)
    imports = cpu_of_commands() - before
    for name in sorted(set(demos()) - {"oecd"}):
        with tempfile.TemporaryDirectory() as folder:
            compiled = None
            while compiled != (compiled := set(KERNELS.rglob("*.nbc"))):
                before = cpu_of_commands()
                command("-m", "bayes_rs", "demo", name, "--out", folder, repeats=1)
                seconds = cpu_of_commands() - before
        yield {
            "demo": f"`{name}`",
            "CPU s": f"{seconds:.0f}",
            "over the import": f"{seconds / imports:.1f}x",
        }


if __name__ == "__main__":
    publish("waits", waits())
    publish("demos", cold_demos())
    publish("warm", warm_demos())
