"""What each tier of a panel's hierarchy explains, and how far each group was shrunk."""

from typing import Literal

import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.core.abilities import Pools
from bayes_rs.core.findings import Hierarchy
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.errors import InputError


def hierarchy_of(fit: Fit) -> Hierarchy:
    tables = fit.model.hierarchy(inference_of(fit)) if isinstance(fit.model, Pools) else None
    if tables is None:
        raise InputError(
            "This needs a StateSpace fit whose groups' levels are pooled: one with `group`, and "
            "without `catch_up` or family='normal'."
        )
    return tables


@checked
def hierarchy(fit: Fit, by: Literal["tier", "group"] = "tier") -> pd.DataFrame:
    """How much of the groups' differences each tier explains; or how far each group was shrunk.

    Args:
        fit: Of a `StateSpace` with `group`.
        by: "tier" for the terms, each column of `group`, and the groups themselves. Or "group".

    Returns:
        By tier, the sd that it gives the groups' first levels and their yearly trends, and its %
        of their variance. By group, over all its periods: the `observed` rate, that of its `peers`,
        the underlying one, and the % by which it was `shrunk` towards its peers.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state < 'D'")
        >>> fit = brs.StateSpace("fatalities ~ 1", "year", group="state").fit(data, seed=1)
        >>> bool(brs.hierarchy(fit, by="group")["shrunk"].max() < 5)
        True
    """
    tables = hierarchy_of(fit)
    return (tables.tiers if by == "tier" else tables.groups).copy()
