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

    Args:
        fits: Two or more fits of the same rows, by name.

    Returns:
        A row for each fit.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> fit = model.fit(data, seed=1)
        >>> line = brs.StateSpace("fatalities ~ 1", "year", "fixed", "fixed")
        >>> brs.compare({"walk": fit, "line": line.fit(data, seed=1)}).index[0]
        'walk'
    """
    import arviz_stats

    require_named_fits(fits, "compare")
    seen, first = {name: _observations(fit) for name, fit in fits.items()}, next(iter(fits))
    for name, outcome in seen.items():
        if not _same(outcome, seen[first]):
            raise InputError(
                f"{name!r} ({len(outcome)} rows) and {first!r} ({len(seen[first])} rows) were not "
                "fitted to the same observations in the same order, so they cannot be compared."
            )
    return arviz_stats.compare({name: fit.loo() for name, fit in fits.items()}, round_to="none")


def require_named_fits(fits: Mapping[str, Fit], function: str) -> None:
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError(
            f"Give two or more named fits, as in {function}({{'a': fit_a, 'b': fit_b}})."
        )
    for fit in fits.values():
        inference_of(fit)


def leave_one_out_columns(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Each fit's `elpd`; and if it has the first fit's rows, how far it is below the best."""
    first = _observations(next(iter(fits.values())))
    results = {name: fit.loo() for name, fit in fits.items() if fit.diagnose().ok}
    alike = [name for name in results if _same(_observations(fits[name]), first)]
    table = pd.DataFrame(np.nan, list(fits), ["elpd", "elpd_diff", "dse", "high_pareto_k"])
    for name, result in results.items():
        table.loc[name, "elpd"] = result.elpd
        table.loc[name, "high_pareto_k"] = int((result.pareto_k > result.good_k).sum())
    for name in alike:
        best = max(alike, key=lambda other: results[other].elpd)
        gaps = results[name].elpd_i.to_numpy() - results[best].elpd_i.to_numpy()
        table.loc[name, ["elpd_diff", "dse"]] = gaps.sum(), gaps.std() * np.sqrt(len(gaps))
    return table


def _observations(fit: Fit) -> np.ndarray:
    return np.concatenate([part.rows.outcome for part in inference_of(fit).equations.values()])


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and np.allclose(one, other)
