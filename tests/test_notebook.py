"""What a user meets in Jupyter: plots, completion, help and displays."""

import inspect
import pkgutil
import pydoc
import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest

import bayes_rs as brs
from bayes_rs.cli import main
from bayes_rs.study.templates import template
from tests.cases import CASES, EVERY_CASE, fitted, uses
from tests.helpers import ROOT

RESULTS = re.findall(
    r"autoclass:: ([\w.]+)", (ROOT / "docs/reference/results.md").read_text("utf-8")
)
CLASSES = [brs.Model, *map(pkgutil.resolve_name, RESULTS)]
FUNCTIONS = [
    *(own for name in brs.__all__ if inspect.isfunction(own := getattr(brs, name))),
    *(getattr(brs.plots, name) for name in brs.plots.__all__),
    *(
        own
        for cls in CLASSES
        for name, own in inspect.getmembers(cls, inspect.isfunction)
        if name[0] != "_"
    ),
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda own: f"{own.__module__}.{own.__name__}")
def test_a_public_function_has_a_whole_docstring(function):
    text, signature = inspect.getdoc(function), inspect.signature(function)
    described = set(re.findall(r"(?m)^    \**(\w+): ", text))
    assert set(signature.parameters) - {"self"} == described
    assert ">>> " in text and ("Returns:" in text or signature.return_annotation == "None")


@pytest.mark.parametrize("name", [own for own in brs.__all__ if inspect.isclass(getattr(brs, own))])
def test_a_public_class_has_its_arguments_and_an_example(name):
    cls = getattr(brs, name)
    assert ">>> " in cls.__doc__
    if issubclass(cls, brs.Model | brs.Measure):
        wanted = set(inspect.signature(cls).parameters) - {"complete", "ended", "outcome_kind"}
        assert wanted <= set(re.findall(r"(?m)^ +(\w+): ", cls.__doc__))


def test_completion_and_help_have_what_the_manual_lists():
    model = CASES["state_space"]().model
    methods = {"describe", "build", "prior_predictive", "simulate", "fit", "adopt"}
    assert set(dir(model)) == methods | set(model.arguments())
    page = pydoc.render_doc(brs.StateSpace, renderer=pydoc.plaintext)
    assert set(re.findall(r"(?m)^ \|  (\w+)\(", page)) == methods | {"StateSpace"}
    assert callable(model.with_outcome)

    class Mine(brs.Model):
        def graph(self, rows, priors): ...

    assert "graph" in dir(Mine())


@pytest.mark.parametrize("name", EVERY_CASE)
def test_the_data_the_fit_and_its_forecast_each_have_a_picture(name):
    case, fit = CASES[name](), fitted(name)
    seen = brs.plots.data(case.model, case.data).table()["Y"]
    assert np.isin(fit.residuals()["observed"].tail(5), seen).all() or fit.parts
    assert len(fit.plot().table()) > 3
    if fit.model.is_series:
        drawn = fit.forecast(3, case.scenario).plot().table()
        assert drawn["Series"].str.startswith("Forecast").any()
    assert all(
        f"[{part}]" in repr(fit) and f"<h4>{part}" in fit._repr_html_() for part in fit.parts
    )


@uses("panel")
def test_one_group_is_drawn_in_the_users_axes():
    fit, (figure, axes) = fitted("panel"), plt.subplots(1, 2)
    held = plt.get_fignums()
    assert fit.plot(group="florida", ax=axes[0]) is figure and plt.get_fignums() == held
    florida = fit.data.query("state == 'Florida'")["fatalities"]
    assert axes[0].lines[0].get_ydata().tolist() == florida.tolist() and not axes[1].lines
    forecast = fit.forecast(3)
    goal = brs.target(forecast, by=2007, percent_below=10, baseline=2004)
    marked = goal.plot(group="Arizona").table().query("Series == 'Target'")["Y"]
    assert marked.item() == goal.table().at["Arizona", "target"]
    assert set(forecast.plot(group="Arizona").table()["Panel"]) == {"Arizona"}
    own = fit.residuals().query("group == 'Arizona'")["residual"].dropna()
    np.testing.assert_allclose(
        brs.plots.residuals(fit, group="Arizona").table()["Y"][: len(own)], own
    )
    with pytest.raises(brs.InputError, match="5 panels.*`group`"):
        fit.plot(ax=axes[1])
    with pytest.raises(brs.InputError, match="Did you mean 'Florida'"):
        fit.plot(group="Florda")
    plt.close(figure)


@uses("smeed")
def test_the_plots_of_smeeds_paper_have_the_tables_figures():
    fit = fitted("smeed")
    drawn = brs.plots.ljung_box(fit, lags=[3, 6]).table().set_index(["Name", "X"])["Y"]
    assert drawn["BE", 6] == brs.residual_tests(fit, 6).at[("BE", "ljung_box"), "p_value"]
    test = brs.backtest(fit.model, fit.data, origins=1990, horizon=4, draws=300, tune=300, seed=1)
    errors = test.plot(by="group").table().set_index(["Series", "Name"])["X"]
    assert errors["drift", "BE"] == 100 * test.scores("group").at[("drift", "BE"), "rmspe"]
    paths = test.plot(by="time", group="BE").table().query("Series == 'model'")["Y"]
    assert (
        paths.tolist()
        == test.forecasts.query("forecaster == 'model' and group == 'BE'")["median"].tolist()
    )


@uses("state_space")
def test_pyplot_holds_a_users_plots_and_not_a_reports(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.close("all")
    path = brs.report(fitted("state_space"), "my <report>.html")
    assert not plt.get_fignums() and path == Path("my <report>.html")
    assert (
        'href="my%20%3Creport%3E.html"' in path._repr_html_()
        and "<report>" not in path._repr_html_()
    )
    assert fitted("state_space").plot() is plt.gcf()


@uses("drag")
def test_summary_takes_var_names():
    fit = fitted("drag")
    whole = fit.summary()
    assert fit.summary(var_names="beta[law]").equals(whole.filter(like="beta[law]", axis=0))
    assert list(fit.summary(var_names=["severity.sigma"]).index) == ["severity.sigma"]
    assert len(fit.summary(var_names="~lambda_y")) == len(whole) - 3
    with pytest.raises(brs.InputError, match="no parameter 'betta'"):
        fit.summary(var_names="betta")


def test_check_samples_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bayes_rs.questions.requests.infer", None)
    Path("s.toml").write_text(template("seatbelts"))
    assert main(["check", "s.toml"]) == 0 and "192 observations" in capsys.readouterr().out
    Path("s.toml").write_text(template("seatbelts").replace("drivers ~", "driver ~"))
    assert main(["check", "s.toml"]) == 2 and "'drivers'" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["s.toml"]


@pytest.mark.long
def test_a_kernel_shows_each_plot_once(tmp_path):
    from notebooks.run import execute

    start = (
        "import bayes_rs as brs; data = brs.load_dataset('uk_seatbelts'); "
        "model = brs.StateSpace('log(drivers) ~ law', 'date')"
    )
    plot = "brs.plots.data(model, data)"
    cells = {
        start: 0,
        f"for _ in range(3): {plot}": 3,
        plot: 1,
        f"figure = {plot}": 1,
        "figure": 1,
        f"import matplotlib.pyplot as plt; {plot}; plt.show()": 1,
        "brs.plots.data(brs.Arima('drivers ~ 1', 'date'), data, ax=plt.subplots()[1])": 1,
    }
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    nbformat.write(notebook, tmp_path / "plots.ipynb")
    outputs = (cell.outputs for cell in execute(tmp_path / "plots.ipynb", tmp_path).cells)
    shown = [sum("image/png" in output.get("data", {}) for output in own) for own in outputs]
    assert shown == list(cells.values())
