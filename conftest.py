"""Runs the examples in the package's docstrings."""

import functools

import pandas as pd
import pytest

SAMPLES = (".fit(", "backtest(", "before_after(", "monitor(", "placebo(", "search(", "run_studies(")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem) and any(
            call in item.dtest.docstring for call in SAMPLES
        ):
            item.add_marker(pytest.mark.long)
            item.add_marker(pytest.mark.xdist_group("examples"))


@functools.cache
def sampled_once():
    """`infer`, which samples the fits that many examples share only for the first."""
    from bayes_rs.core.fitting import infer

    made = {}

    def remembering(model, data, settings):
        key = model, pd.util.hash_pandas_object(data).sum(), settings
        if key not in made:
            made[key] = infer(model, data, settings)
        return made[key]

    return remembering


@pytest.fixture(autouse=True)
def a_folder_for_an_example(request):
    if isinstance(request.node, pytest.DoctestItem):
        monkeypatch = request.getfixturevalue("monkeypatch")
        monkeypatch.chdir(request.getfixturevalue("tmp_path"))
        monkeypatch.setattr("bayes_rs.core.fitting.infer", sampled_once())
