"""Count regression with random parameters, after Garnowski and Manner (2011), section 2."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from bayes_rs.core import graph
from bayes_rs.deferred import pm
from bayes_rs.formulas.priors import Priors
from bayes_rs.models.counts import coordinates, defaults, description, findings, prediction
from bayes_rs.models.counts.options import Options
from bayes_rs.tables.rows import Rows


@dataclass(frozen=True, repr=False)
class CountRegression(Options):
    """Counts whose log mean is linear in the regressors, with coefficients that may vary by site.

    Args:
        formula: Such as "crashes ~ log(aadt) + offset(log(length))". The count is not logged.
        family: The negative binomial allows more spread than the Poisson.
        random: Terms whose coefficients are normal over sites. "Intercept" may be one.
        correlated: Whether those coefficients are correlated.
        group: The column that names the site. A site's rows share its coefficients.
        time: The column of periods, for harmonics(), step() and the tests over time.
    """

    kind = "count_regression"
    title = "Count regression"
    reported = ("Intercept", "beta", "sd", "correlation", "dispersion")

    def graph(self, rows: Rows, priors: Priors) -> None:
        log_mean = self.linear_predictor(rows, priors) + self.intercept(rows, priors)  # 2.2
        dispersion = graph.parameter(priors["dispersion"]) if "dispersion" in priors else 0.0  # 2.4
        if not self.random:
            graph.counts(rows, log_mean, dispersion)
            return

        sd, Z = graph.parameter(priors["sd"]), self.design_arrays(rows)["Z"]  # 2.5
        pairs = list(itertools.combinations(range(Z.shape[-1]), 2))
        root = coordinates.correlation_root(priors, pairs)
        if self.shares_parameters(rows):
            graph.counts(
                rows, coordinates.with_sites(rows, log_mean, Z, sd, root, dispersion), dispersion
            )
            return

        # One row a site: z'phi is one normal however many terms are random, so 2.6 is one integral.
        loadings = graph.data(Z, "Z")
        variance = loadings**2 @ sd**2
        if "partial_correlation" in priors:
            j, k = np.transpose(pairs)
            covariances = sd[j] * sd[k] * pm.modelcontext(None)["correlation"]
            variance += (2 * loadings[:, j] * loadings[:, k]) @ covariances
        graph.counts(rows, log_mean, dispersion, variance)

    parameters = defaults.parameters
    equations = description.equations
    laws_by_rows = prediction.laws_by_rows
    predict_rows = prediction.predict_rows
    effects = findings.effects
    cautions = findings.cautions
