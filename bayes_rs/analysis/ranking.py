"""Compare countries at one level of motorisation."""

from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked, require_whole
from bayes_rs.core.abilities import components_of
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import Inference
from bayes_rs.errors import InputError
from bayes_rs.sampling.summaries import interval, tails
from bayes_rs.tables.rows import Rows


@runtime_checkable
class RiskCurves(Protocol):
    """A model that gives each group a curve of risk against motorisation."""

    def motorisation(self, rows: Rows) -> np.ndarray: ...
    def risk_at(self, inference: Inference, motorisation: float) -> np.ndarray: ...
    @property
    def units(self) -> tuple[str, str]: ...


def can_rank(fit: Fit) -> bool:
    return isinstance(fit.model, RiskCurves) and len(inference_of(fit).rows.groups) > 1


def curves(fit: Fit) -> RiskCurves:
    if not (can_rank(fit) and isinstance(fit.model, RiskCurves)):
        raise InputError("Ranking needs a Smeed fit with `group=`, and two or more groups.")
    return fit.model


def ranks(draws: np.ndarray) -> np.ndarray:
    """Within each draw, 1 for the lowest."""
    found = np.empty(draws.shape, np.int32)
    np.put_along_axis(found, np.argsort(draws, axis=1), np.arange(1, draws.shape[1] + 1), axis=1)
    return found


def rank_columns(places: np.ndarray, prob: float) -> dict[str, np.ndarray]:
    bounds = np.quantile(places, [0.5, *tails(prob)], axis=0, method="inverted_cdf")
    return dict(zip(("rank", "rank_lower", "rank_upper"), bounds, strict=True))


def risks_at(fit: Fit, motorisation: float | None) -> tuple[float, np.ndarray, np.ndarray]:
    """The level, each group's risk there, and whether that is outside the group's own data."""
    inference = inference_of(fit)
    model = curves(fit)
    seen = model.motorisation(inference.rows)
    low, high = np.transpose(
        [(seen[i].min(), seen[i].max()) for i in inference.rows.series().values()]
    )
    if motorisation is None:
        levels = np.unique([float(f"{level:.2g}") for level in seen])[:, None]
        covered = ((low <= levels) & (levels <= high)).sum(axis=1)
        motorisation = float(levels[covered == covered.max()].max())
    elif not isinstance(motorisation, int | float) or not 0 < motorisation < np.inf:
        raise InputError(f"`motorisation` must be a positive number of {model.units[1]}.")
    return (
        motorisation,
        model.risk_at(inference, motorisation),
        (motorisation < low) | (motorisation > high),
    )


@checked
def rank(
    fit: Fit,
    motorisation: float | None = None,
    *,
    top: int = 3,
    recent: int = 5,
    prob: float = 0.95,
) -> pd.DataFrame:
    """Each group's risk at one motorisation, safest first.

    Args:
        motorisation: Vehicles per person. By default, the level that most groups have passed
            through. `extrapolated` marks the groups that have not.
        top: `p_safest` and `p_least_safe` are the chances of being among this many.
        recent: `actual` and `expected` are deaths in each group's last so many periods, as observed
            and on its own curve. `ratio` is the first over the second.
    """
    inference = inference_of(fit)
    require_whole("top", top, 1)
    require_whole("recent", recent, 1)
    level, risk, outside = risks_at(fit, motorisation)
    rows, places = inference.rows, ranks(risk)
    top = min(top, len(rows.groups) - 1)
    last = [i[rows.time[i] > rows.time[i[-1]] - recent] for i in rows.series().values()]
    actual = np.array([rows.outcome[i].sum() for i in last])
    expected = np.transpose([components_of(inference)["trend"][:, i].sum(axis=1) for i in last])
    ratio = interval(actual / expected, prob)
    table = pd.DataFrame(
        {"motorisation": level, **interval(risk, prob), **rank_columns(places, prob)}
        | {"p_safest": (places <= top).mean(0), "p_least_safe": (places > len(last) - top).mean(0)}
        | {"extrapolated": outside, "actual": actual, "expected": np.median(expected, axis=0)}
        | {"ratio": ratio["median"], "ratio_lower": ratio["lower"], "ratio_upper": ratio["upper"]},
        index=pd.Index(rows.groups, name="group"),
    )
    table.attrs["caption"] = (
        f"Risk is {curves(fit).units[0]}. The probabilities are of being among the {top} safest "
        f"or least safe. Actual and expected deaths are of the last {recent} periods."
    )
    return table.sort_values("median")


@checked
def probability_safer(fit: Fit, motorisation: float | None = None) -> pd.DataFrame:
    """`table.loc[a, b]` is the probability that a has the lower risk, as `rank` measures it."""
    risk, names = (
        risks_at(fit, motorisation)[1],
        pd.Index(inference_of(fit).rows.groups, name="group"),
    )
    return pd.DataFrame([(own[:, None] < risk).mean(axis=0) for own in risk.T], names, list(names))
