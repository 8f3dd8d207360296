"""Awkward machines: nowhere to write, an upgrade, and a sampler that cannot start."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT


def run(code, folder, **variables):
    kept = {k: v for k, v in os.environ.items() if "CACHE" not in k and k != "PYTENSOR_FLAGS"}
    environment = kept | {"PYTHONPATH": str(folder)} | {k: str(v) for k, v in variables.items()}
    done = subprocess.run(
        [sys.executable, "-B", "-c", code],
        env=environment,
        cwd=folder,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done


def install(folder):
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(ROOT / "bayes_rs", folder / "bayes_rs", ignore=ignore)


@pytest.mark.long
def test_with_nowhere_to_write_it_compiles_afresh_and_says_so(tmp_path):
    # A file where a folder is needed is unwritable even for root.
    (install(tmp_path) / "engine" / "kernels" / "__pycache__").touch()
    (tmp_path / "home").touch()
    code = """
import numpy as np, pandas as pd, bayes_rs as brs
from bayes_rs.engine.kernels import elementary
brs.Arima("y ~ 1", "t").build(pd.DataFrame({"t": range(20), "y": np.arange(20) % 3}))
print(elementary.linear(np.ones(2), np.ones(2))[0][1])
"""
    done = run(code, tmp_path, HOME=tmp_path / "home" / "user")
    assert float(done.stdout) == 2 and "NUMBA_CACHE_DIR" in done.stderr


@pytest.mark.long
def test_a_change_to_what_a_kernel_calls_is_picked_up(tmp_path):
    source = install(tmp_path) / "engine" / "kernels" / "elementary.py"
    code = """
import numpy as np
from bayes_rs.engine.kernels import counts
print(counts.pointwise(np.full(1, 2.0), np.zeros(1), np.zeros(1), np.zeros(1))[0][0])
"""
    before = float(run(code, tmp_path).stdout)
    source.write_text(source.read_text().replace("return twos * _LN2", "return 1 + twos * _LN2"))
    assert abs(float(run(code, tmp_path).stdout) - before - 2) < 1e-9


@pytest.mark.long
def test_a_sampler_that_cannot_start_leaves_python_whole():
    code = """
import pymc as pm, pytensor.tensor as pt, bayes_rs as brs
from bayes_rs.engine.sampling import chains, settings
with pm.Model() as model:
    pm.Potential("never", pt.log(-1 - pm.Normal("x") ** 2))
try:
    chains.sample(chains.compile_model(model), settings.Run(50, 50, 4, 0.85, 1, False))
except brs.InputError as error:
    print(error)
"""
    assert "could not start" in run(code, ROOT).stdout
