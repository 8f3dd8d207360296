"""The first year of a series with autoregressive errors, which weighs heavily on its curve."""

from __future__ import annotations

import numpy as np

from bayes_rs.core import graph
from bayes_rs.core.checks import Check, worth_knowing
from bayes_rs.core.inference import Inference
from bayes_rs.core.predictive import fitted_curve
from bayes_rs.deferred import stats
from bayes_rs.distributions.system import System
from bayes_rs.errors import listing
from bayes_rs.models.smeed.options import Options
from bayes_rs.tables.rows import Rows

# A first error that may be this many times the risk says nothing about the curve.
_DIFFUSE = 100
_PHI = np.linspace(-0.9, 0.99, 64)[:, None, None]
_FEWEST, _CHANCE = 10, 0.01


def taken_as_given(errors: System, rows: Rows, unit: np.ndarray) -> System:
    """A diffuse first error, which is equations 8 and 12. A series that begins with a row to
    predict keeps its stationary one."""
    starts = np.flatnonzero(rows.steps < 0)
    given = np.zeros(len(unit), bool)
    given[rows.group[starts]] = rows.known[starts]
    variance = np.where(given, (_DIFFUSE * unit) ** 2, 0)[:, None, None]
    return errors._replace(P0=errors.P0 * graph.data(~given)[:, None, None] + graph.data(variance))


def odd_first_years(model: Options, inference: Inference) -> list[Check]:
    """Those that lie far from the curve of the later years, and move beta by over one sd."""
    if model.errors != "ar1" or model.conditions:
        return []
    rows, arrays = inference.rows, model.design_arrays(inference.rows)
    curve = np.median(fitted_curve(inference, 40), axis=0) / arrays["unit"]
    beta, found = inference.draws()["beta"].reshape(-1, len(rows.series())), []
    for (name, own), draws in zip(rows.series().items(), beta.T, strict=True):
        if len(own) < _FEWEST:
            continue
        shifts, x = draws.std() * np.linspace(-12, 12, 121), arrays["log_motorisation"][own]
        curves = curve[own] * np.exp(shifts[:, None] * (x - x.mean()))
        risk, steps = model.risk(rows)[own], np.diff(rows.time[own])
        every, later = (_profile(model, risk, curves, steps, first) for first in (1, 0))
        ratio, size = 2 * (later.max() - every.max()), len(own)
        f = (size - 4) * np.expm1(ratio / size)  # as for a dummy in a regression
        moved = shifts[later.argmax()]
        if (
            stats.f.sf(f, 1, size - 4) < min(_CHANCE, 0.05 / beta.shape[1])
            and abs(moved) > draws.std()
        ):
            year = rows.calendar.text(rows.time[own[0]])
            found.append(
                f"{f'{name} in ' if rows.groups else ''}{year} (beta is {draws.mean():.2f}, and "
                f"about {draws.mean() + moved:.1f} from the later years alone)"
            )
    if not found:
        return []
    return [
        worth_knowing(
            "First year",
            f"A first year lies far from the curve of the later ones, and bends it: "
            f"{listing(found)}.",
            "those curves, and their standing",
            "Check that figure. Then leave it out, or give first_year='conditional'.",
            gist="An unusual first year bends the curve.",
        )
    ]


def _profile(
    model: Options, risk: np.ndarray, curves: np.ndarray, steps: np.ndarray, first: float
) -> np.ndarray:
    """Each curve's greatest log-likelihood over alpha, phi and sigma. `first` weighs year one."""
    carried = _PHI**steps
    variances = np.concatenate([np.ones_like(_PHI), 1 - carried**2], axis=-1) / (1 - _PHI**2)

    def innovations(z: np.ndarray) -> np.ndarray:
        later = z[..., 1:] - carried * z[..., :-1]
        start = np.broadcast_to(first * z[..., :1], (*later.shape[:-1], 1))
        return np.concatenate([start, later], axis=-1) / np.sqrt(variances)

    pair = (np.log(risk / curves), np.ones(len(risk))) if model.form == "log" else (risk, curves)
    y, x = map(innovations, pair)
    squares = np.vecdot(y, y) - np.vecdot(x, y) ** 2 / np.vecdot(x, x)
    logs = len(risk) * np.log(np.maximum(squares, 1e-300)) + np.log(variances).sum(axis=-1)
    return -logs.min(axis=0) / 2
