"""bayes_rs against its peers, for the docs. With the names of works, it only prints theirs."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from publishing import Row, markdown, publish
from works import NAMES, OUTSIDE


def process(name: str, who: str, cache: str) -> dict:
    settings = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
    command = [sys.executable, Path(__file__).with_name("one.py"), name, who]
    began = time.perf_counter()
    done = subprocess.run(command, env=os.environ | settings, stdout=subprocess.PIPE, check=True)
    seconds, figures = time.perf_counter() - began, json.loads(done.stdout.splitlines()[-1])
    return figures | {"wall": seconds - figures.get("after_first", 0)}


def row(name: str) -> Row:
    with tempfile.TemporaryDirectory() as our_cache, tempfile.TemporaryDirectory() as their_cache:
        cold, ours = (process(name, "ours", our_cache) for _ in range(2))
        peer = process(name, "peer", their_cache)
        # Its sampling takes minutes and does not depend on the cache, so it is not run twice.
        peer_warm = process(name, "compile", their_cache)["wall"] + peer["sampling"]
    apart = np.max(abs(np.subtract(ours["medians"], peer["medians"])) / ours["sds"])
    rates = [figures["ess_per_second"] for figures in (ours, peer)]
    title, peer_name = NAMES[name]
    return {
        "work": title,
        "peer": peer_name,
        "apart, sd": f"{apart:.2f}{' **disagree**' if apart > 0.5 else ''}",
        "ESS/s": f"{rates[0]:,.0f} / {rates[1]:,.{0 if rates[1] >= 100 else 1}f}",
        "ratio": f"{rates[0] / rates[1]:,.1f}x",
        "divergences": f"{ours['divergences']} / {peer['divergences']}",
        "cold, s": f"{cold['wall']:.0f} / {peer['wall']:.0f}",
        "warm, s": f"{ours['wall']:.0f} / {peer_warm:.0f}",
        "peak MB": f"{ours['megabytes']:,.0f} / {peer['megabytes']:,.0f}",
    }


if __name__ == "__main__":
    if sys.argv[1:]:
        print(markdown([row(name) for name in sys.argv[1:]]))
    else:
        publish("peers", (row(name) for name in NAMES if name != "fixed_nb" or OUTSIDE.exists()))
