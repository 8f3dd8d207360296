"""Each piece of work as bayes_rs does it. `peers.py` has the same model and priors in a peer."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

import bayes_rs as brs

OUTSIDE = Path(__file__).parents[2] / "shared" / "data"
SEATBELTS = "log(drivers) ~ log(petrol_price) + law"


@dataclass(frozen=True)
class Work:
    model: brs.Model
    data: pd.DataFrame
    compared: tuple[str, ...]
    """The variables whose effective sample size counts, and whose posteriors must agree."""


def work(name: str) -> Work:
    uk = brs.load_dataset("uk_seatbelts")
    if "seasonal" in name:
        # The paper's model, which the peers fit too.
        paper = {"slope": None, "family": "normal", "random": (), "builds_up": ()}
        model = brs.StateSpace(SEATBELTS, "date", seasonal=name.split("_")[0], **paper)
        sigmas = ("sigma_irregular", "sigma_level", "sigma_seasonal")[: 2 + (name[0] == "s")]
        return Work(model, uk, ("beta", *sigmas))
    if name == "arima":
        model = brs.Arima(SEATBELTS + " + log(kms)", "date", (2, 0, 0), (0, 1, 1, 12), drift=True)
        return Work(model, uk, ("beta", "drift", "ar", "seasonal_ma", "sigma"))
    if name == "random_nb":
        formula = "freq ~ lowpre + gbrpm + hisnow + friction + expose + intpm + cpm"
        model = brs.CountRegression(formula, random=["expose", "intpm", "cpm"])
        return Work(model, brs.load_dataset("washington_segments"), ("beta", "sd", "dispersion"))
    if name == "fixed_nb":
        model = brs.CountRegression(
            "crashes ~ lnaadt + rtshd + lane + speed + lftshd + offset(lnseglen)"
        )
        return Work(model, pd.read_csv(OUTSIDE / "michigan_segments.csv"), ("beta", "dispersion"))
    if name == "box_cox":
        model = brs.BoxCox(
            "bc(drivers) ~ bc(kms) + bc(petrol_price) + law + harmonics(2)", "date", [1]
        )
        return Work(model, uk, ("lambda_y", "lambda_x", "beta_scaled", "rho", "sigma_scaled"))
    if name == "growth":
        model = brs.Growth("cars", "year", period=30, errors="iid")
        return Work(
            model,
            brs.load_dataset("poland_simulated"),
            ("saturation", "rate", "cosine", "sine", "sigma"),
        )
    model = brs.Smeed("fatalities", "cars", "population", "year", "country")
    data = brs.load_dataset("europe_simulated").query("year <= 1994")
    return Work(model, data, ("beta_mean", "beta_sd", "beta", "phi", "sigma"))


NAMES = {
    "fixed_seasonal": ("seat belts, fixed seasonal", "pymc-extras"),
    "fixed_seasonal_tuned": ("the same", "pymc-extras, tuned"),
    "stochastic_seasonal": ("seat belts, stochastic seasonal", "pymc-extras, tuned"),
    "arima": ("seasonal ARIMA", "pymc-extras, tuned"),
    "random_nb": ("random NB, Washington", "Bambi"),
    "fixed_nb": ("fixed NB, 33,970 segments", "Bambi"),
    "box_cox": ("BoxCox", "PyMC"),
    "growth": ("Growth", "PyMC"),
    "smeed": ("pooled Smeed", "PyMC"),
}
"""Each work's title in the docs, and its peer."""
