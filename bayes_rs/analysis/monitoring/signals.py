"""Set a span's figures against what was expected of them."""

import numpy as np
import pandas as pd

from bayes_rs.analysis.monitoring.watch import Watch
from bayes_rs.analysis.targets import total_name
from bayes_rs.tables.totals import add_up, classes_of, sums_into
from bayes_rs.wording import bounds

LEVEL = 0.05
# Beyond this share of the draws, a tail is carried on as an exponential one.
_TAIL = 0.005


def judged(
    watch: Watch, times: np.ndarray, year_before: np.ndarray, by: str | None = None
) -> pd.DataFrame:
    """A row for each group or value of `by`, after one for their total; or one for one series."""
    figures, draws, estimated = watch.expected(times)
    so_far, before, names = watch.so_far(times), watch.so_far(year_before).sum(axis=0), watch.groups
    reported = ~np.isnan(so_far).all(axis=0)
    going_on = np.isin(names, watch.forecast.groups or [""]) & (draws.any(axis=0) | (figures != 0))
    if by:
        classes, names = classes_of(names, watch.forecast.group_parts[by])
        into = sums_into(classes)
        figures, draws, estimated, before = (
            add_up(values, into) for values in (figures, draws, estimated, before)
        )
        reported, going_on = (add_up(1 * flags, into) > 0 for flags in (reported, going_on))
    if is_panel := bool(watch.forecast.groups):
        figures, draws, estimated, before = (
            np.concatenate([values.sum(axis=-1, keepdims=True), values[..., going_on]], axis=-1)
            for values in (figures, draws, estimated, before)
        )
        reported = np.append(reported.any(), reported[going_on])
        names = [total_name(names), *np.array(names)[going_on].tolist()]
    median, lower, upper = np.transpose([bounds(own) for own in draws.T])
    margin = 1e-9 * abs(figures)
    high, low = reported & (figures > upper + margin), reported & (figures < lower - margin)
    if is_panel:
        both = [
            2 * min(_tail(own, y), _tail(-own, -y)) for own, y in zip(draws.T, figures, strict=True)
        ]
        stands = np.append(True, _holm(np.where(reported, both, np.nan)[1:]))
        high, low = high & stands, low & stands
    columns = {
        "observed": np.where(reported, figures, np.nan),
        "median": median,
        "lower": lower,
        "upper": upper,
        "last_year": before,
        "p_higher": np.where(reported, (draws >= figures - margin).mean(axis=0), np.nan),
        "signal": np.select([high, low], ["high", "low"], ""),
        "estimated": np.where(reported, estimated / np.where(figures == 0, 1, figures), 1),
    }
    table = pd.DataFrame(columns, pd.Index(names, name="group"))
    # With nothing reported, its draws were all put to their mean, and have no interval left.
    table.loc[~reported, ["lower", "upper"]] = np.nan
    return table


def _tail(draws: np.ndarray, figure: float) -> float:
    """The chance of that figure or more. Among many groups it must be known beyond the draws."""
    edge = np.quantile(draws, 1 - _TAIL, method="lower")
    beyond = draws[draws > edge] - edge
    if figure <= edge + beyond.min(initial=np.inf):
        return float((draws >= figure - 1e-9 * abs(figure)).mean())
    return float(len(beyond) / len(draws) * np.exp((edge + beyond.min() - figure) / beyond.mean()))


def _holm(p: np.ndarray) -> np.ndarray:
    """Which stand, if the chance that any stands falsely is to be the level (Holm 1979)."""
    order, count = np.argsort(p), np.count_nonzero(~np.isnan(p))
    stands = np.zeros(len(p), bool)
    stands[order[:count]] = np.cumprod(p[order[:count]] <= LEVEL / np.arange(count, 0, -1))
    return stands
