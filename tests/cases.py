"""One model of each family, fitted once and shared by the tests of that family."""

import functools
import warnings
from dataclasses import dataclass

import pandas as pd
import pytest

import bayes_rs as brs


@dataclass
class Case:
    model: brs.Model
    data: pd.DataFrame
    scenario: dict | None = None


def seatbelts():
    return brs.load_dataset("uk_seatbelts")


SEATBELT_FORMULA = "log(drivers) ~ log(petrol_price) + law"
SEATBELT_SCENARIO = {"law": 1, "petrol_price": 0.12}
WASHINGTON_FORMULA = "freq ~ lowpre + gbrpm + hisnow + friction + expose + intpm + cpm"

CASES = {
    "state_space": lambda: Case(
        brs.StateSpace(SEATBELT_FORMULA, time="date", seasonal="fixed"),
        seatbelts(),
        SEATBELT_SCENARIO,
    ),
    "count_regression": lambda: Case(
        brs.CountRegression(WASHINGTON_FORMULA, random=["expose", "intpm", "cpm"]),
        brs.load_dataset("washington_segments"),
    ),
    "growth": lambda: Case(
        brs.Growth("cars", "year", period=30, errors="ar1"), brs.load_dataset("poland_simulated")
    ),
    "risk_decay": lambda: Case(
        brs.RiskDecay("fatalities", "cars", "year", period=38.5, errors="ar1"),
        brs.load_dataset("poland_simulated"),
        {"cars": {"growth": 0.05}},
    ),
    "prognosis": lambda: Case(
        brs.Prognosis(
            brs.Growth("cars", "year", cycles=1, period=(25, 40), errors="iid"),
            brs.RiskDecay(
                "fatalities", "cars", "year", "estimate", cycles=2, period=38.5, errors="iid"
            ),
        ),
        brs.load_dataset("poland_simulated"),
    ),
    "arima": lambda: Case(
        brs.Arima("log(drivers) ~ law", "date", (2, 0, 0), (0, 1, 1, 4), drift=True),
        seatbelts().set_index("date").resample("QS").mean().reset_index().drop(index=[20, 56]),
        {"law": 1},
    ),
    "box_cox": lambda: Case(
        brs.BoxCox(
            "bc(drivers) ~ bc(petrol_price) + law + harmonics(2)", "date", [1, 3], ["bc(kms, 0)"]
        ),
        seatbelts()[120:],
        SEATBELT_SCENARIO | {"kms": "last"},
    ),
    "drag": lambda: Case(
        brs.Drag(
            brs.BoxCox("bc(kms) ~ bc(petrol_price) + ramp(1969) + harmonics(2)", "date", [1]),
            brs.BoxCox(
                "bc(drivers) ~ bc(kms) + bc(petrol_price) + law + harmonics(2)", "date", [1]
            ),
            brs.BoxCox("bc(drivers_killed / drivers) ~ bc(kms, 0) + law", "date"),
        ),
        seatbelts()[120:],
        SEATBELT_SCENARIO,
    ),
    "panel": lambda: Case(
        brs.StateSpace("log(fatalities) ~ 1", time="year", group="state", slope="damped"),
        brs.load_dataset("us_states")
        .query("state < 'Co' or state == 'Florida'")
        .drop(index=[3, 30, 31, 49, 50]),
    ),
    "vans": lambda: Case(
        brs.StateSpace(
            "van_killed ~ law + offset(log(kms))", "date", seasonal="fixed", family="poisson"
        ),
        seatbelts().drop(index=[50, 51]),
        {"law": 1, "kms": "last"},
    ),
    "latent_risk": lambda: Case(
        brs.LatentRisk("fatalities", "vehicle_miles", "year", ["pulse(1991)"], ["step(1987)"]),
        brs.load_dataset("us_states").query("state == 'Ohio'"),
    ),
    "smeed": lambda: Case(
        brs.Smeed("fatalities", "cars", "population", "year", "country"),
        brs.load_dataset("europe_simulated").query("country < 'FR' and year <= 1994"),
        {"cars": {"growth": 0.02}, "population": "last"},
    ),
}


@functools.cache
def fitted(name):
    case = CASES[name]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", brs.DataWarning)
        return case.model.fit(case.data, seed=1, progress=False)


def uses(name):
    """Keeps the tests that share a fit, or a compiled graph, on one worker."""
    return pytest.mark.xdist_group(name)


EVERY_CASE = [pytest.param(name, marks=uses(name)) for name in CASES]
