"""The classical measures of fit that the papers print, for setting a result beside theirs."""

import numpy as np
import pandas as pd
from scipy import optimize

from bayes_rs.analysis.counts import has_sites, mean_draw, site_predictor
from bayes_rs.analysis.equations import by_equation
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.distributions.counts_distribution import CountDistribution

type Figures = dict[str, tuple[float, str]]


@by_equation
def goodness_of_fit(fit: Fit) -> pd.DataFrame:
    """The figures that papers print: the log-likelihood, AIC, BIC and a share explained.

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
    figures = _of_sites(fit) if has_sites(fit) else _of_series(fit)
    table = pd.DataFrame.from_dict(figures, orient="index", columns=["value", "evaluated_at"])
    return table.rename_axis("statistic")


def _criteria(value: float, size: int, rows: int, where: str) -> Figures:
    return {"aic": (2 * size - 2 * value, where), "bic": (np.log(rows) * size - 2 * value, where)}


def _of_sites(fit: Fit) -> Figures:
    inference = inference_of(fit)
    predictor, point, where = site_predictor(fit), mean_draw(fit), "posterior mean"
    value = float(predictor.distribution(point, own_sites=True).joint_log_likelihood()[0])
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


def _of_series(fit: Fit) -> Figures:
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
    value, where = (
        float(inference.collect(lambda dist: dist.joint_log_likelihood()).max()),
        "best draw",
    )
    return (
        figures
        | {"log_likelihood": (value, where)}
        | _criteria(value, size, len(inference.rows), where)
    )
