"""Measures of fit: those that papers print, leave-one-out scores, and evidence for a threshold."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import optimize

from bayes_rs.arguments import checked, require_whole
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.engine.graph.count_distributions import CountDistribution
from bayes_rs.engine.sampling.settings import Run, Settings, generator
from bayes_rs.engine.sampling.trace import interval, tails
from bayes_rs.errors import FitWarning, InputError, listing, warn
from bayes_rs.models.regression import FormulaModel
from bayes_rs.questions.checks.counts import has_sites, mean_draw, site_predictor
from bayes_rs.questions.requests import by_equation
from bayes_rs.tables.columns import Table, as_numbers
from bayes_rs.tables.validation import read_rows

type Figures = dict[str, tuple[float, str]]


@by_equation
def goodness_of_fit(fit: Fit) -> pd.DataFrame:
    """Return the figures that papers print: the log-likelihood, AIC, BIC and a share explained.

    A count regression has McFadden's pseudo-R2, against an intercept, the offset and the same
    family. A series has the variance explained by its one-step predictions, and their errors' sums
    of squares: plain, over the prediction (`chi_square`), and of the logs. AIC and BIC are left out
    where groups or a hidden path are sampled, or the model was extended, since parameters then
    cannot be counted.

    Args:
        fit: What `model.fit` returned.

    Returns:
        A row for each statistic, with its `value` and the point that it is `evaluated_at`.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("washington_segments")
        >>> model = brs.CountRegression("freq ~ log(aadt) + log(length)", group="segment")
        >>> fit = model.fit(data, seed=1)
        >>> "aic" in brs.goodness_of_fit(fit).index
        True
    """
    figures = _site_figures(fit) if has_sites(fit) else _series_figures(fit)
    table = pd.DataFrame.from_dict(figures, orient="index", columns=["value", "evaluated_at"])
    return table.rename_axis("statistic")


def _criteria(value: float, size: int, rows: int, where: str) -> Figures:
    return {"aic": (2 * size - 2 * value, where), "bic": (np.log(rows) * size - 2 * value, where)}


def _site_figures(fit: Fit) -> Figures:
    inference = inference_of(fit)
    predictor, point, where = site_predictor(fit), mean_draw(fit), "posterior mean"
    value = float(predictor.distribution(point, fitted_sites=True).joint_log_likelihood()[0])
    if predictor.is_sampled:
        return {"log_likelihood": (value, f"{where}, given each site's coefficients")}
    y, offset, dispersed = inference.rows.outcome, predictor.offset, "dispersion" in point

    def misfit(p: np.ndarray) -> float:
        dist = CountDistribution(
            y, 1, p[0] + offset, np.zeros(1), np.exp(p[1:]) if dispersed else np.zeros(1)
        )
        return -dist.joint_log_likelihood()[0] / len(y)

    start = [np.log(y.sum() / np.exp(offset).sum()), 0.0]
    null = -optimize.minimize(misfit, start).fun * len(y)
    figures = {
        "log_likelihood": (value, where),
        "null_log_likelihood": (null, "maximum likelihood"),
        "pseudo_r2": (1 - value / null, where),
    }
    if inference.extended:
        return figures
    return figures | _criteria(
        value, sum(point[name].size for name in inference.reported), len(y), where
    )


def _series_figures(fit: Fit) -> Figures:
    inference = inference_of(fit)
    table = fit.residuals().assign(group=inference.rows.group)[inference.rows.measure == 0].dropna()
    misses = table["observed"] - table["fitted"]
    spread = table["observed"] - table.groupby("group")["observed"].transform("mean")
    sums = {
        "explained_variance": 1 - (misses**2).sum() / (spread**2).sum(),
        "sum_of_squares": (misses**2).sum(),
    }
    if (table[["observed", "fitted"]] > 0).all(axis=None):
        sums["chi_square"] = (misses**2 / table["fitted"]).sum()
        sums["log_sum_of_squares"] = (np.log(table["observed"] / table["fitted"]) ** 2).sum()
    figures = {name: (value, "posterior median") for name, value in sums.items()}
    size = sum(len(parameter.priors) for parameter in inference.priors.values())
    if inference.extended or size < sum(
        fit.posterior[v.name][0, 0].size for v in inference.pymc_model.free_RVs
    ):
        return figures
    # Not the mean: between rival periods, or on a curved ridge, that may fit badly.
    value = float(inference.collect(lambda dist: dist.joint_log_likelihood()).max())
    where = "best draw"
    return (
        figures
        | {"log_likelihood": (value, where)}
        | _criteria(value, size, len(inference.rows), where)
    )


# Compare fits of the same data by leave-one-out prediction.


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Compare fits by leave-one-out prediction, in ArviZ's table with the best first.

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
    """Return each fit's `elpd`, and its gap to the best if it has the first fit's rows."""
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


# Search for the value at which a variable's effect steps.

# Beyond this, bridge sampling from a short run is too noisy to compare candidates by.
_MOST_COORDINATES = 80


@checked
def threshold_search(
    model: FormulaModel,
    data: Table,
    variable: str,
    candidates: Sequence[float] | None = None,
    *,
    prob: float = 0.95,
    seed: int | None = None,
) -> pd.DataFrame:
    """Return the posterior probability of each value as the limit of `threshold(variable, value)`.

    The model is fitted with each in turn, and they are weighed by marginal likelihood. By default
    the candidates are the variable's 17 quantiles from 10% to 90%. `plausible` marks the likeliest
    that together hold `prob`; `bayes_factor` is against the model with no threshold; and `mean`,
    `lower` and `upper` describe the step's coefficient.

    Args:
        model: A `CountRegression` without the threshold.
        data: The table: a pandas or Polars DataFrame.
        variable: The column.
        candidates: The values to try.
        prob: The probability that each interval holds.
        seed: One seed always gives the same result.

    Returns:
        A row for each candidate.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("washington_segments")
        >>> model = brs.CountRegression("freq ~ log(aadt) + log(length)", group="segment")
        >>> len(brs.threshold_search(model, data, "friction", [50, 55, 60], seed=1))
        3
    """
    from bayes_rs.engine.sampling.chains import compile_model, label, run_chains  # and so PyMC
    from bayes_rs.engine.sampling.slices import log_evidence

    if not isinstance(model, FormulaModel):
        raise InputError("A threshold search needs a model with a formula.")
    tails(prob)
    values = read_rows(data, numbers=[variable]).columns[variable]
    if isinstance(candidates, Sized):
        require_whole("candidates", len(candidates), 0)
    if candidates is None:
        limits = np.unique(np.nanquantile(values, np.linspace(0.1, 0.9, 17), method="lower"))
        limits = limits[limits < np.nanmax(values)]
    else:
        limits = np.unique(
            as_numbers(pd.Series(list(candidates), name="candidates"), lambda _: "the list")
        )
    if not len(limits):
        raise InputError(f"There is no candidate threshold: {variable!r} has too few values.")
    terms = [f" + threshold(`{variable}`, {float(limit)!r})" for limit in limits]
    models = [replace(model, formula=model.formula + term) for term in ["", *terms]]
    targets = [compile_model(candidate.build(data)) for candidate in models]
    if targets[0].size > _MOST_COORDINATES:
        raise InputError("This model has too many parameters to search. Leave `group` out.")
    run = Run(500, 300, 2, 0.9, Settings.checked(None, None, 2, seed, False).seed, False)
    records, doubtful, correlated = [], [], model.posterior_is_correlated(model.rows(data))
    for limit, target in zip([np.nan, *limits], targets, strict=True):
        points, statistics = run_chains(target, run, correlated)
        evidence = log_evidence(target, points, statistics["lp"], generator(run.seed, "bridge"))
        if np.ptp(evidence) > 0.5 or statistics["diverging"].mean() > 0.01:
            doubtful.append(limit)
        posterior = label(target, points, statistics).posterior
        step = (
            interval(posterior["beta"][..., -1].to_numpy().ravel(), prob) if limit == limit else {}
        )
        records.append({"threshold": limit, "evidence": evidence.mean(), **step})
    if doubtful:
        text = f"The sampler had trouble at {listing(doubtful)}, so these probabilities are rough."
        warn(text, FitWarning)
    table = pd.DataFrame(records[1:]).set_index("threshold")
    evidence = table.pop("evidence")
    weights = np.exp(evidence - evidence.max())
    table.insert(0, "probability", weights / weights.sum())
    ordered = table["probability"].sort_values(ascending=False)
    table.insert(1, "plausible", ordered.cumsum() - ordered < prob)
    table.insert(2, "bayes_factor", np.exp(np.minimum(evidence - records[0]["evidence"], 700)))
    return table
