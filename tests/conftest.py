"""`--family`, which chooses one family's share of the slow tests."""

import re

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


def pytest_addoption(parser):
    parser.addoption("--family", choices=list(FAMILIES), help="run only that family's tests")


def pytest_collection_modifyitems(config, items):
    def family_of(item):
        return next(name for name, own in FAMILIES.items() if re.search(own, item.nodeid.lower()))

    if wanted := config.getoption("family"):
        config.hook.pytest_deselected(items=[own for own in items if family_of(own) != wanted])
        items[:] = [own for own in items if family_of(own) == wanted]
