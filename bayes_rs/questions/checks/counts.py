"""How much the sites of a count regression differ, and where it misses."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import blocks
from bayes_rs.core.pointwise import by_draw
from bayes_rs.deferred import stats
from bayes_rs.engine.sampling.trace import interval
from bayes_rs.errors import InputError
from bayes_rs.tables.columns import as_numbers, find_column

# What is too small to matter: a tenth more variance, or a tenth on the log of a typical mean.
_NEGLIGIBLE = 0.1
_DECISIVE = 1e6


def has_sites(fit: Fit) -> bool:
    return fit.model.has("predictor")


def site_predictor(fit: Fit) -> Any:
    if not has_sites(fit):
        raise InputError("This needs a fit of CountRegression.")
    return fit.model.predictor(inference_of(fit).rows)


def mean_draw(fit: Fit) -> dict[str, np.ndarray]:
    return {
        name: values.mean(axis=0, keepdims=True)
        for name, values in inference_of(fit).draws().items()
    }


@checked
def heterogeneity(fit: Fit, prob: float = 0.95) -> pd.DataFrame:
    """Return the evidence for overdispersion, and for each coefficient being random.

    `probability` is that of a value above `negligible`: a tenth more variance than a Poisson's at
    the mean count, or an sd of 0.1 in a typical site's log mean; or less, if the data can show
    less. `bayes_factor` is how far the data moved the odds of that, up to a million.

    Args:
        fit: What `model.fit` returned.
        prob: The probability that each interval holds.

    Returns:
        A row for the dispersion and for each random term.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("washington_segments")
        >>> model = brs.CountRegression("freq ~ log(aadt) + log(length)", group="segment")
        >>> fit = model.fit(data, seed=1)
        >>> bool(brs.heterogeneity(fit).at["dispersion", "probability"] > 0.99)
        True
    """
    inference = inference_of(fit)
    predictor, draws = site_predictor(fit), inference.draws()
    cases = []
    if "dispersion" in draws:
        limit = min(_NEGLIGIBLE / inference.rows.outcome.mean(), _detectable(fit))
        cases.append(("dispersion", "dispersion", draws["dispersion"], limit))
    for k, name in enumerate(predictor.random):
        z = predictor.Z[:, k]
        limit = min(_NEGLIGIBLE / np.sqrt((z[z != 0] ** 2).mean()), np.sqrt(_detectable(fit, z)))
        cases.append(("sd", f"sd[{name}]", draws["sd"][:, k], limit))
    records, grid = {}, (np.arange(4000) + 0.5) / 4000
    for variable, row, values, limit in cases:
        below = float((values <= limit).mean())
        if not below:  # the draws do not reach so far, and a normal curve for the sd stands in
            power = 0.5 if variable == "dispersion" else 1
            curve = stats.norm(np.mean(values**power), np.std(values**power) + 1e-300)
            below = min(float(curve.cdf(limit**power)), 1 / len(values))
        quantiles = inference.priors[variable].priors[row].quantile(list(grid))
        prior = float(np.clip((quantiles <= limit).mean(), grid[0], grid[-1]))
        if inference.extended:  # its priors are no longer those that it was given
            prior = np.nan
        odds = max(1 - below, 1 / len(values)) / max(below, 1e-300)
        records[row] = interval(values, prob) | {
            "negligible": limit,
            "probability": (values > limit).mean(),
            "bayes_factor": np.minimum(odds * prior / (1 - prior), _DECISIVE),
        }
    return pd.DataFrame.from_dict(records, orient="index").rename_axis("parameter")


def _detectable(fit: Fit, z: np.ndarray | None = None) -> float:
    """Return the standard error, at 0, of the dispersion; or of the variance of a coefficient of z.

    Whatever the counts' size, a likelihood-ratio test finds a value of a few times this.
    """
    predictor = site_predictor(fit)
    dist = predictor.distribution(mean_draw(fit))
    mean, spread = np.exp(dist.eta[0]), np.exp(predictor.W @ _dispersion_beta(fit))
    if z is None:
        return float(np.sqrt(2 / ((spread * mean) ** 2).sum()))
    weights = spread * z**2 * mean / (1 + dist.dispersion[0] * mean)
    return float(np.sqrt(2 / (np.bincount(predictor.site, weights) ** 2).sum()))


def _dispersion_beta(fit: Fit) -> np.ndarray:
    return mean_draw(fit).get("dispersion_beta", np.empty((1, 0)))[0]


def overdispersion(fit: Fit) -> float:
    """Return the probability of more variance than a Poisson's that is not negligible."""
    table, draws = heterogeneity(fit), inference_of(fit).draws()
    shares = [draws["dispersion"] / table["negligible"].iloc[0]] if "dispersion" in draws else []
    if "sd" in draws:
        limits = table["negligible"].to_numpy()[len(shares) :]
        shares += list((draws["sd"] / limits).T ** 2)
    return float((np.mean(shares, axis=0) > 1).mean())


def like_sites(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's mean at sites like its own, and tables simulated for such sites."""
    inference = inference_of(fit)

    def simulate() -> tuple[np.ndarray, np.ndarray]:
        predictor, rng = site_predictor(fit), inference.rng("like sites")
        draws = inference.draws(min(inference.max_draws_in_memory(len(inference.rows)), 1000))
        distributions = (
            predictor.distribution(b, fitted_sites=True) for b in blocks(draws, len(inference.rows))
        )
        mean = predictor.distribution(mean_draw(fit), fitted_sites=True).mean[0]
        return mean, np.concatenate([dist.simulate(rng) for dist in distributions])

    return inference.remember("like sites", simulate)


def calibration_factor(fit: Fit) -> float:
    """Return the observed total over the predicted one, as in the Highway Safety Manual."""
    return float(inference_of(fit).rows.outcome.sum() / like_sites(fit)[0].sum())


def cure_outside(fit: Fit) -> tuple[float, float]:
    """Return the share of the CURE curve outside its 95% band, and the most that chance gives."""
    _, observed, replicated = cumulative_residuals(fit, None)
    bounds = interval(replicated)
    curves = np.vstack([observed, replicated])[:, :-1]
    if not curves.size:
        return 0.0, 1.0
    shares = ((curves < bounds["lower"][:-1]) | (curves > bounds["upper"][:-1])).mean(axis=1)
    return float(shares[0]), float(max(np.quantile(shares[1:], 0.99), 0.05))


def cumulative_residuals(
    fit: Fit, variable: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a variable's sorted values, the running sum of residuals, and that of replicates.

    The replicates' sums are tied to end at 0, as for a model that is calibrated (Hauer 2015). The
    observed one is not, so it ends at the observed total less the predicted.
    """
    inference, (expected, replicated) = inference_of(fit), like_sites(fit)
    values = expected
    if variable is not None:
        column = find_column(fit.data, variable).iloc[inference.rows.position]
        values = as_numbers(column, inference.rows.locate)
    order = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
    ends = np.flatnonzero(np.diff(values[order], append=np.inf))
    ends = ends[np.unique(np.linspace(0, len(ends) - 1, 600).astype(int))]
    share = np.cumsum(expected[order])[ends] / expected[order].sum()
    sums = np.vstack([inference.rows.outcome, replicated])[:, order].cumsum(axis=1)[:, ends]
    observed = sums[0] - share * expected[order].sum()
    return values[order][ends], observed, sums[1:] - share * sums[1:, -1:]


def frequencies(fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return bins of counts by their first value, and how many rows and replicates fall in each."""
    inference = inference_of(fit)
    if fit.parts or not (fit.model.is_of_counts or next(inference.distributions(1)).discrete):
        raise InputError("A rootogram needs a model of counts.")
    observed = inference.rows.outcome
    replicated = by_draw(inference, "posterior_predictive")[:1000]
    top = np.quantile(observed, 0.99) + 3
    edges = np.append(np.arange(0, top, np.ceil(top / 50)), np.inf)
    tallies = np.array([np.histogram(y, edges)[0] for y in (observed, *replicated)])
    return edges[:-1], tallies[0], tallies[1:]
