"""The reader against pandas.read_csv on simulated crash files."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from publishing import Row, publish

# Each runs in a process of its own, and its imports are left out of both figures.
MEASURE = """
import json, re, time, warnings, pandas as pd, psutil
from bayes_rs import read_table
warnings.simplefilter("ignore")
before, began = psutil.Process().memory_info().rss, time.process_time()
table = {call}
seconds = time.process_time() - began
peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
print(json.dumps([seconds, peak - before, len(table)]))
"""
FORMS = {"commas": {}, "semicolons, decimal commas": {"sep": ";", "decimal": ","}}


def crashes(count: int) -> pd.DataFrame:
    """An id, a date and a time, coordinates, a street, and twenty codes and categories."""
    rng = np.random.default_rng(1)
    days = pd.date_range("2015", "2023").strftime("%d/%m/%Y")
    clock = pd.date_range("2015", periods=1440, freq="min").strftime("%H:%M")
    columns = {
        "crash_id": 2015_0000_0000 + np.arange(count),
        "date": rng.choice(days, count),
        "time": rng.choice(clock, count),
        "latitude": rng.uniform(45, 55, count).round(6),
        "longitude": rng.uniform(-5, 15, count).round(6),
        "street": rng.choice([f"Street {i}" for i in range(20_000)], count),
        "speed_limit": rng.choice(["30", "50", "80", "100", ""], count),
    }
    columns |= {f"code_{i}": rng.integers(-1, 3 + 8 * i, count) for i in range(14)}
    words = ["Dry", "Wet", "Snow or ice", "Unknown", "Not at a junction"]
    return pd.DataFrame(columns | {f"kind_{i}": rng.choice(words, count) for i in range(5)})


def measured(call: str, repeats: int) -> np.ndarray:
    command = [sys.executable, "-c", MEASURE.format(call=call)]
    return np.min([json.loads(subprocess.check_output(command)) for _ in range(repeats)], axis=0)


def files() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "crashes.csv")
        for name, options in FORMS.items():
            header, body = crashes(215_000).to_csv(index=False, **options).split("\n", 1)
            for size in (30, 300):
                path.write_text(f"{header}\n{body * (size // 30)}")
                ours = measured(f"read_table({str(path)!r})", 3)
                theirs = measured(f"pd.read_csv({str(path)!r}, **{options})", 3)
                assert ours[2] == theirs[2]
                yield {
                    "file": name,
                    "MB": f"{path.stat().st_size / 1e6:.0f}",
                    "CPU s": f"{ours[0]:.2f} / {theirs[0]:.2f}",
                    "time over pandas'": f"{ours[0] / theirs[0]:.1f}x",
                    "memory, MB": f"{ours[1] / 1e6:,.0f} / {theirs[1] / 1e6:,.0f}",
                    "memory over pandas'": f"{ours[1] / theirs[1]:.1f}x",
                }


if __name__ == "__main__":
    publish("reading", files())
