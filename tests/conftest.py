"""Settings that shorten a run, and `--family`, which chooses one family's share of the tests."""

import gc
import re

import pytensor
import pytest

import bayes_rs as brs

# A test belongs to the first family whose pattern is in its name.
FAMILIES = {
    "arima": r"arima",
    "smeed": r"smeed|\[europe\]|\[us_states\]",
    "latent_risk": r"latent_?risk",
    "prognosis": r"prognosis|growth|risk_?decay|poland",
    "drag": r"drag|box_?cox",
    "counts": r"count_?regression|counts\.(py|md)|washington|autobahn|intersec|sites|signal|miles",
    "state_space": r"",
}


@pytest.fixture(scope="session", autouse=True)
def less_bookkeeping():
    """The tests build thousands of graphs, and these two would take a sixth of their time."""
    gc.freeze()  # the libraries' objects last to the end, so searching them for garbage finds none
    gc.set_threshold(50_000)
    with pytensor.config.change_flags(traceback__limit=0):  # where each variable was made
        yield


@pytest.fixture
def read(tmp_path):
    """`read_table`, of a file with some text or bytes in it."""

    def read(contents, **options):
        path = tmp_path / "table"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return brs.read_table(path, **options)

    return read


def pytest_addoption(parser):
    parser.addoption("--family", choices=list(FAMILIES), help="run only that family's tests")


def pytest_collection_modifyitems(config, items):
    def family_of(item):
        return next(name for name, own in FAMILIES.items() if re.search(own, item.nodeid.lower()))

    if wanted := config.getoption("family"):
        config.hook.pytest_deselected(items=[own for own in items if family_of(own) != wanted])
        items[:] = [own for own in items if family_of(own) == wanted]


@pytest.fixture
def chains_are_judged():
    """Asks for reports that withhold the findings of chains that disagree."""


@pytest.fixture(autouse=True)
def _reports_of_unsampled_fits(request, monkeypatch):
    """Many tests word a fit that was never sampled, and would otherwise see no words."""
    if "chains_are_judged" not in request.fixturenames:
        monkeypatch.setattr("bayes_rs.engine.sampling.diagnostics._DISAGREEING_R_HAT", float("inf"))
