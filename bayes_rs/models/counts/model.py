"""Count regression with random parameters, after Garnowski and Manner (2011), section 2."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from bayes_rs.core import graph
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.formulas.priors import Priors
from bayes_rs.models.counts import (
    coordinates,
    defaults,
    description,
    findings,
    parts,
    prediction,
    sharing,
)
from bayes_rs.models.counts.options import Options
from bayes_rs.models.counts.predictor import INTERCEPT
from bayes_rs.models.counts.shared_coordinates import coefficients_and_shared
from bayes_rs.tables.rows import Rows


@dataclass(frozen=True, repr=False)
class CountRegression(Options):
    """Counts whose log mean is linear in the regressors, with coefficients that may vary by site.

    Args:
        formula: Such as "crashes ~ log(aadt) + offset(log(length))". The count is not logged.
        family: The negative binomial allows more spread than the Poisson.
        random: Terms whose coefficients are normal over sites. "Intercept" may be one, and is the
            default where a site has several rows.
        correlated: Whether those coefficients are correlated.
        group: The column that names the site. A site's rows share its coefficients. Or several
            columns, such as ["county", "site"]: each county then has a level too.
        time: The column of periods, for harmonics(), step() and the tests over time.
        dispersion: Terms that the spread between sites depends on, such as ["log(length)"].
        severity: Columns that are nested parts of the outcome, such as ["fatal", "serious"].
        period_effects: Whether a trend, and good and bad periods, move all the rows. By default
            they do, unless terms give each period a level. Any season then gets harmonics() too.
        priors: Priors in place of the defaults, by the names that `describe` shows, as in {"sigma":
            "HalfNormal(0.1)"}.
        exclude: Periods to treat as gaps, such as [2020, 2021].
        accept: What may be found in the table and is to be taken as it is, such as ["no_zeros"].

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("washington_segments")
        >>> model = brs.CountRegression("freq ~ log(aadt) + log(length)", group="segment")
        >>> fit = model.fit(data, seed=1)
        >>> print(f"{fit.summary().at['beta[log(length)]', 'mean']:.0f}")
        1
    """

    kind = "count_regression"
    title = "Count regression"
    reported = (
        "Intercept",
        "beta",
        "sd",
        "correlation",
        "dispersion",
        "dispersion_beta",
        *sharing.NAMES,
        *parts.NAMES,
    )
    nuisance = (
        "Intercept", "sd", "correlation", "dispersion", "dispersion_beta", "severity_sd",
        *sharing.NAMES,
    )  # fmt: skip

    def graph(self, rows: Rows, priors: Priors) -> None:
        predictor, dispersion = self.predictor(rows), 0.0
        value, shared = dict[str, Tensor](), 0.0
        if predictor.sharing:
            centred = self.parsed.regressors(rows).centred
            value, shared = coefficients_and_shared(predictor, centred, priors)
        log_mean = shared + self.linear_predictor(rows, priors, value.get("beta"))  # 2.2
        log_mean += self.intercept(rows, priors, centred=value.get("Intercept_centred"))
        if "dispersion" in priors:
            dispersion = coordinates.spread(priors["dispersion"], predictor)  # 2.4
        if predictor.is_sampled:
            sd, root = self._random_parameters(rows, priors)
            log_mean = coordinates.with_sites(rows, log_mean, predictor.Z, sd, root, dispersion)
            graph.counts(rows, log_mean, dispersion)
        else:
            # A site's z'phi is one normal however many terms are random, so 2.6 is one integral.
            variance = self._site_variance(rows, priors) if self.random else 0.0
            if self.dispersion:
                factor = pt.exp(
                    graph.data(predictor.W) @ graph.parameter(priors["dispersion_beta"])
                )
                dispersion = dispersion * factor if "dispersion" in priors else dispersion
                variance = variance * factor if self.random else variance
            if predictor.by_site:
                graph.site_counts(rows, log_mean, dispersion, variance, predictor.first)
            else:
                graph.counts(rows, log_mean, dispersion, variance)
        if shares := self.shares(rows):
            parts.observe(shares, priors)

    def _random_parameters(self, rows: Rows, priors: Priors) -> tuple[Tensor, list]:
        """Equation 2.5: their sds, and the Cholesky factor of their correlations."""
        pairs = list(itertools.combinations(range(len(priors["sd"].priors)), 2))
        sd = coordinates.spread(priors["sd"], self.predictor(rows))
        return sd, coordinates.correlation_root(priors, pairs)

    def _site_variance(self, rows: Rows, priors: Priors) -> Tensor:
        sd, root = self._random_parameters(rows, priors)
        if self.predictor(rows).random == [INTERCEPT]:
            return sd[0] ** 2
        Z = graph.data(self.design_arrays(rows)["Z"], "Z")
        variance = Z**2 @ sd**2
        if "partial_correlation" in priors:
            j, k = np.transpose(list(itertools.combinations(range(len(root)), 2)))
            covariances = sd[j] * sd[k] * pm.modelcontext(None)["correlation"]
            variance += (2 * Z[:, j] * Z[:, k]) @ covariances
        return variance

    parameters = defaults.parameters
    equations = description.equations
    method = description.method
    remedy = description.remedy
    distributions_by_rows = prediction.distributions_by_rows
    group_log_likelihoods = prediction.group_log_likelihoods
    shares = parts.shares
    simulated_columns = parts.simulated_columns
    predict_rows = prediction.predict_rows
    extend_draws = prediction.extend_draws
    expectation = findings.expectation
    anatomy = findings.anatomy
    effects = findings.effects
    group_effects = findings.group_effects
    checks = findings.checks
