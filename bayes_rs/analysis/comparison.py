"""Compare fits of the same data by leave-one-out prediction."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.errors import InputError


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """ArviZ's comparison table, best first.

    Densities are on the scale of the data, so log, Box-Cox and count models compare. A difference
    in `elpd` of less than about twice its standard error, `dse`, decides nothing.
    """
    import arviz_stats

    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError("Give two or more named fits, as in compare({'a': fit_a, 'b': fit_b}).")
    results, seen = {}, {}
    for name, fit in fits.items():
        seen[name] = np.concatenate(
            [part.rows.outcome for part in inference_of(fit).equations.values()]
        )
    first = next(iter(fits))
    for name, outcome in seen.items():
        if outcome.shape != seen[first].shape or not np.allclose(outcome, seen[first]):
            raise InputError(
                f"{name!r} ({len(outcome)} rows) and {first!r} ({len(seen[first])} rows) were not "
                "fitted to the same observations in the same order, so they cannot be compared."
            )
        results[name] = fits[name].loo()
    return arviz_stats.compare(results, round_to="none")
