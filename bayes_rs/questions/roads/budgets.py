"""Choose the projects that a budget should buy, with at most one in each place."""

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from bayes_rs.tables.totals import sums_into

# The solver settles so many of the closest calls, and looks at so many nodes. It cannot be
# interrupted, so those keep it to about a second.
_MOST_PLACES, _MOST_NODES = 200, 1000


def funded(
    net: np.ndarray, cost: np.ndarray, place: np.ndarray, budget: float | None
) -> tuple[np.ndarray, float]:
    """Return the projects with the greatest sum of `net`, and by what share they may fall short.

    Money is given the price at which the places' own best choices just fit the budget. That
    settles most places, and bounds what any list could gain (Lagrangian relaxation). The places
    whose choice is closest are then settled together, exactly.
    """
    is_open = (net > 0) & (cost <= (np.inf if budget is None else budget))
    place = np.unique(place, return_inverse=True)[1]

    def best_at(price: float) -> np.ndarray:
        worth = np.where(is_open, net - price * cost, 0)
        (paying,) = np.nonzero(worth > 0)
        return pd.Series(worth[paying], paying).groupby(place[paying]).idxmax().to_numpy(int)

    chosen = best_at(0)
    if budget is None or cost[chosen].sum() <= budget:
        return np.isin(np.arange(len(net)), chosen), 0.0
    low, price = 0.0, (net / cost)[is_open].max() * (1 + 1e-9)
    for _ in range(60):
        middle = (low + price) / 2
        low, price = (middle, price) if cost[best_at(middle)].sum() > budget else (low, middle)
    chosen, worth = best_at(price), np.where(is_open, net - price * cost, -np.inf)
    bound = price * budget + worth[chosen].sum()

    # What a place would lose, at that price, by its next best choice, which may be nothing.
    best = np.bincount(place[chosen], worth[chosen], place.max() + 1)
    losses = best[place] - worth
    losses[chosen] = worth[chosen]
    least_losses = pd.Series(losses).groupby(place).min().sort_values(kind="stable")
    is_close = np.isin(place, least_losses.index[:_MOST_PLACES])
    settled = chosen[~is_close[chosen]]
    (close,) = np.nonzero(is_close & is_open)
    taken, of_close = _solved(net[close], cost[close], place[close], budget - cost[settled].sum())
    chosen = max(chosen, np.append(settled, close[taken]), key=lambda x: net[x].sum())
    # A better list must do better among those, or else give up a settled place's best choice.
    next_loss = (
        least_losses.iloc[_MOST_PLACES:].min() if len(least_losses) > _MOST_PLACES else np.inf
    )
    bound = min(bound, max(net[settled].sum() + of_close, bound - next_loss))
    return np.isin(np.arange(len(net)), chosen), float(max(1 - net[chosen].sum() / bound, 0))


def _solved(
    net: np.ndarray, cost: np.ndarray, place: np.ndarray, budget: float
) -> tuple[np.ndarray, float]:
    """Return the best list that the solver finds, and the most that any list could gain."""
    places = sums_into(np.unique(place, return_inverse=True)[1])
    uses, bound = sparse.vstack([cost[None] / max(budget, 1e-9 * cost.min()), places]), np.inf
    # The solver holds a limit only to within its tolerance, so one that it exceeds is drawn in.
    for limit in (1, 1 - 1e-5):
        solution = optimize.milp(
            -net / net.max(),
            constraints=optimize.LinearConstraint(
                uses, ub=np.append(limit, np.ones(places.shape[0]))
            ),
            integrality=1,
            bounds=optimize.Bounds(0, 1),
            options={"mip_rel_gap": 1e-6, "node_limit": _MOST_NODES},
        )
        if solution.x is None:
            break
        bound = -solution.mip_dual_bound * net.max() if limit == 1 else bound
        if cost[taken := solution.x > 0.5].sum() <= budget * (1 + 1e-12):
            return taken, bound
    return np.zeros(len(net), bool), bound
