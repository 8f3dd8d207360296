"""Groups compared on their curves of risk, at one level of motorisation."""

from typing import Protocol, runtime_checkable

import numpy as np

from bayes_rs.analysis.peers import above_peers, each_above_the_others
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import Inference
from bayes_rs.errors import InputError
from bayes_rs.tables.rows import Rows

_DRAWS = 2000


@runtime_checkable
class RiskCurves(Protocol):
    """A model that gives each group a curve of risk against motorisation."""

    fatalities: str
    vehicles: str
    population: str
    per: float
    has_one_curve: bool

    def motorisation(self, rows: Rows) -> np.ndarray: ...
    def circumstances(self, rows: Rows) -> np.ndarray: ...
    def risk_at(self, inference: Inference, motorisation: float) -> np.ndarray: ...


def has_curves(fit: Fit) -> bool:
    return isinstance(fit.model, RiskCurves) and len(inference_of(fit).rows.groups) > 1


def curves(fit: Fit) -> RiskCurves:
    if not (has_curves(fit) and isinstance(fit.model, RiskCurves)):
        raise InputError(
            "A ranking at one motorisation needs a Smeed fit with `group=`, and two or more groups."
        )
    return fit.model


def risks_at(fit: Fit, motorisation: float | None) -> tuple[float, np.ndarray, np.ndarray]:
    """The level, each group's risk there, and whether that is outside the group's own data."""
    inference, model = inference_of(fit), curves(fit)
    seen = model.motorisation(inference.rows)
    low, high = np.transpose(
        [(seen[i].min(), seen[i].max()) for i in inference.rows.series().values()]
    )
    if motorisation is None and model.has_one_curve:
        motorisation = float(f"{np.median(seen):.2g}")
    elif motorisation is None:
        levels = np.unique([float(f"{level:.2g}") for level in seen])[:, None]
        covered = ((low <= levels) & (levels <= high)).sum(axis=1)
        motorisation = float(levels[covered == covered.max()].max())
    elif not 0 < motorisation < np.inf:
        raise InputError(
            f"`motorisation` must be a positive number of {model.vehicles} per person."
        )
    outside = ((motorisation < low) | (motorisation > high)) & (not model.has_one_curve)
    return motorisation, model.risk_at(inference, motorisation), outside


def times_at(fit: Fit, motorisation: float) -> np.ndarray:
    """The period in which each group was nearest to that level."""
    rows = inference_of(fit).rows
    distance = abs(np.log(curves(fit).motorisation(rows) / motorisation))
    return np.array([rows.time[i[distance[i].argmin()]] for i in rows.series().values()])


def recent_against_peers(fit: Fit, recent: int) -> tuple[np.ndarray, np.ndarray]:
    """Each group's deaths in its last periods, and draws of their log ratio to its peers'."""
    rows, model = inference_of(fit).rows, curves(fit)
    rng, X = inference_of(fit).rng("peers"), model.circumstances(rows)
    people, actual, above = rows.columns[model.population], [], []

    def log_rate(numbers: np.ndarray) -> np.ndarray:
        return np.log(
            rng.gamma(rows.outcome[numbers].sum() + 0.5, size=_DRAWS) / people[numbers].sum()
        )

    if len(rows) == len(rows.groups):  # a cross-section, whose years need not be the same
        logs = np.log(rng.gamma(rows.outcome + 0.5, size=(_DRAWS, len(rows))) / people)
        return rows.outcome, each_above_the_others(logs, X, rng)
    for own in rows.series().values():
        last = own[rows.time[own] > rows.time[own[-1]] - recent]
        gaps, differences = [], []
        chance = log_rate(last) - np.log((rows.outcome[last].sum() + 0.5) / people[last].sum())
        for other in rows.series().values():
            _, mine, theirs = np.intersect1d(rows.time[last], rows.time[other], return_indices=True)
            if len(mine) and other[0] != own[0]:
                mine, theirs = last[mine], other[theirs]
                level = np.log((rows.outcome[mine].sum() + 0.5) / people[mine].sum())
                gaps.append(log_rate(theirs) - level - chance)
                differences.append(X[theirs].mean(axis=0) - X[mine].mean(axis=0))
        gaps_by_draw = np.reshape(gaps, (-1, _DRAWS)).T
        above.append(
            above_peers(gaps_by_draw, np.reshape(differences, (-1, X.shape[1])), X.std(axis=0), rng)
        )
        actual.append(rows.outcome[last].sum())
    return np.array(actual), np.transpose(above)
