"""Count regression with random parameters, after Garnowski and Manner (2011), section 2."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bayes_rs.core import predictive
from bayes_rs.core.deferred import Tensor, graph, pm, pt
from bayes_rs.core.effect import Effect
from bayes_rs.core.fit import BLOCK, Fit, blocks
from bayes_rs.core.laws.counts import CountLaw
from bayes_rs.core.model import require_rows
from bayes_rs.core.priors import POSITIVE, UNIT, Parameter, Prior, Priors, half_normal
from bayes_rs.errors import InputError
from bayes_rs.models.counts.effects import count_effects
from bayes_rs.models.counts.predictor import INTERCEPT, Predictor
from bayes_rs.models.regression import (
    FormulaModel,
    coefficients,
    dispersion_parameter,
    whole_counts,
)
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.validation import refuse_duplicates


@dataclass(frozen=True, repr=False)
class CountRegression(FormulaModel):
    """Counts whose log mean is linear in the regressors, with coefficients that may vary by site.

    Args:
        formula: Such as "crashes ~ log(aadt) + offset(log(length))". The count is not logged.
        family: The negative binomial allows more spread than the Poisson.
        random: Terms whose coefficients are normal over sites. "Intercept" may be one.
        correlated: Whether those coefficients are correlated.
        group: The column that names the site. A site's rows share its coefficients.
        time: The column of periods, for harmonics(), step() and the tests over time.
    """

    family: Literal["negative_binomial", "poisson"] = "negative_binomial"
    random: tuple[str, ...] = ()
    correlated: bool = False
    group: str | None = None
    time: str | None = None

    kind = "count_regression"
    title = "Count regression"
    reported = ("Intercept", "beta", "sd", "correlation", "dispersion")

    def validate(self) -> None:
        super().validate()
        self.refuse_logged_count()
        self.random_terms()
        if self.correlated and not self.random:
            raise InputError("correlated=True needs two or more terms in `random`.")

    def graph(self, rows: Rows, priors: Priors) -> None:
        log_mean = self.linear_predictor(rows, priors) + self.intercept(rows, priors)  # 2.2
        dispersion = graph.parameter(priors["dispersion"]) if "dispersion" in priors else 0.0  # 2.4
        if not self.random:
            graph.counts(rows, log_mean, dispersion)
            return

        sd, Z = graph.parameter(priors["sd"]), self.regressors(rows)["Z"]  # 2.5
        pairs = list(itertools.combinations(range(Z.shape[-1]), 2))
        root = self._correlation_root(priors, pairs)
        if self.shares_parameters(rows):
            graph.counts(
                rows, self._with_sites(rows, log_mean, Z, sd, root, dispersion), dispersion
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

    def _correlation_root(self, priors: Priors, pairs: list[tuple[int, int]]) -> list[list[Tensor]]:
        """The rows of the correlations' Cholesky factor, from their partial correlations."""
        size = len(priors["sd"].priors)
        if "partial_correlation" not in priors:
            return [[float(j == k) for j in range(k + 1)] for k in range(size)]
        partial, root = 2 * graph.parameter(priors["partial_correlation"]) - 1, []
        for k in range(size):
            row: list[Tensor] = []
            left: Tensor = 1.0
            for j in range(k):
                row.append(left * partial[pairs.index((j, k))])
                left = left * pt.sqrt(1 - partial[pairs.index((j, k))] ** 2)
            root.append([*row, left])
        correlations = [
            sum(a * b for a, b in zip(root[j], root[k], strict=False)) for j, k in pairs
        ]
        pm.Deterministic("correlation", pt.stack(correlations), dims="pair")
        return root

    def _with_sites(
        self,
        rows: Rows,
        log_mean: Tensor,
        Z: np.ndarray,
        sd: Tensor,
        root: list,
        dispersion: Tensor,
    ) -> Tensor:
        """Add each site's own coefficients, sd * root @ z, where each z is standard normal."""
        graph.add_groups(rows.groups)
        size, y, mu = len(root), np.nan_to_num(rows.outcome), pt.exp(log_mean)
        # A rough residual and weight for each row: they shape the sampler's coordinates only.
        miss, weight = pt.log((y + 0.1) / (mu + 0.1)), 1 / (2 / (y + mu) + dispersion)
        normals = []
        for j in range(size):
            loading = sum(Z[:, k] * sd[k] * root[k][j] for k in range(j, size))
            precision = graph.group_totals(weight * loading**2, rows.group) + 1e-9
            guess = graph.group_totals(weight * loading * miss, rows.group) / precision
            normals.append(graph.pooled(f"site_{j}", 0.0, 1.0, guess, precision))
            miss -= loading * graph.by_row(normals[j], rows.group)
        own = [
            sd[k] * sum(a * z for a, z in zip(root[k], normals, strict=False)) for k in range(size)
        ]
        sites = pm.Deterministic("site_effects", pt.stack(own, axis=1), dims=("group", "random"))
        return log_mean + (graph.by_row(sites, rows.group) * Z).sum(axis=1)

    def parameters(self, rows: Rows) -> list[Parameter]:
        X = self.parsed.regressors(rows)
        require_rows(rows, len(X.columns) + len(self.random) + 4)
        X.refuse_redundant()
        # On a log scale, 1 is a natural spread whatever the counts are.
        centre = np.log(rows.outcome.sum() / np.exp(self.parsed.offset(rows)).sum())
        found = [self.intercept_parameter(centre, 1.0), coefficients(X, 1.0)]
        if self.family == "negative_binomial":
            found.append(dispersion_parameter())
        predictor = self.predictor(rows)
        sizes = np.sqrt((predictor.Z**2).mean(axis=0))
        sds = {
            name: half_normal(1.5 / size)
            for name, size in zip(predictor.random, sizes, strict=True)
        }
        found.append(Parameter("sd", sds, POSITIVE, "random", 0.3 / sizes, may_vanish=True))
        if self.correlated:
            # These make the correlation matrix LKJ(2) (Lewandowski, Kurowicka and Joe 2009).
            shapes = {
                f"{a}, {b}": 2 + (len(sds) - 2 - predictor.random.index(a)) / 2
                for a, b in itertools.combinations(predictor.random, 2)
            }
            partial = {pair: Prior("Beta", alpha=s, beta=s) for pair, s in shapes.items()}
            found.append(Parameter("partial_correlation", partial, UNIT, "pair"))
        return found

    def random_terms(self) -> list[str]:
        named = [name for name in self.random if name not in (INTERCEPT, "1")]
        constant = [INTERCEPT] * (len(named) < len(self.random))
        return constant + self.parsed.find_terms(named, "random")

    def predictor(self, rows: Rows) -> Predictor:
        return Predictor.of(self.parsed, rows, self.random_terms())

    def regressors(self, rows: Rows) -> dict[str, np.ndarray]:
        return super().regressors(rows) | {"Z": self.predictor(rows).Z}

    def shares_parameters(self, rows: Rows) -> bool:
        return bool(self.random and self.group and np.bincount(rows.group[rows.known]).max() > 1)

    @property
    def logged(self) -> bool:
        return True

    @property
    def is_series(self) -> bool:
        return self.time is not None and self.group is None

    def usable_rows(self, data: pd.DataFrame) -> Rows:
        rows = self.read(data)
        if self.time:
            refuse_duplicates(rows, self.time, data)
        for name in self.inputs:
            remedy = "Fill in the value, or remove the row."
            rows.refuse(rows.missing(name), f"Column {name!r} is missing", remedy)
        return self.with_outcome(rows.complete(self.outcomes)).in_time_order()

    def with_outcome(self, rows: Rows) -> Rows:
        return self.parsed.check_log_offsets(whole_counts(self.parsed.with_outcome(rows)))

    def equations(self, rows: Rows) -> list[str]:
        law = "Poisson(mu)"
        if self.family == "negative_binomial":
            law = "NegativeBinomial(mu), with variance mu + dispersion * mu^2"
        lines = [
            f"{rows.name} ~ {law}",
            f"log(mu) = {' + '.join([INTERCEPT, *self.right_side(rows)])}",
        ]
        unit = f"each {self.group}" if self.group else "each row"
        for name in self.predictor(rows).random:
            coefficient = name if name == INTERCEPT else f"beta[{name}]"
            lines.append(f"{unit} has its own {coefficient}, normal around it with sd[{name}]")
        if self.correlated:
            lines.append(
                "they are correlated; 2 * partial_correlation - 1 are partial correlations"
            )
        return lines

    def laws_by_rows(self, fit: Fit) -> Iterator[CountLaw]:
        draws, predictor = fit.draws(), self.predictor(fit.rows)
        size = max(2 * BLOCK // len(draws["Intercept"]), 1)
        for first in range(0, len(fit.rows), size):
            yield predictor.take(slice(first, first + size)).law(draws, own_sites=True)

    def predict(self, fit: Fit, table: pd.DataFrame) -> np.ndarray:
        """A site that the fit has several rows of keeps its own coefficients. Others are new."""
        new = predictive.new_rows(fit, table)
        predictor = self.predictor(fit.rows.join(new)).take(slice(len(fit.rows), None))
        draws, rng = fit.draws(predictive.draws_to_keep(fit, len(new))), fit.rng("predict")
        laws = (predictor.law(block, own_sites=True) for block in blocks(draws, len(new)))
        return np.concatenate([law.simulate(rng) for law in laws])

    def effects(self, fit: Fit) -> list[Effect]:
        return count_effects(fit, self.parsed, self.predictor)

    def cautions(self, fit: Fit) -> list[str]:
        rows, found = fit.rows, []
        if self.group and not self.random and len(rows) > len(rows.groups):
            found.append(
                "A site's rows are treated as independent, which makes intervals too narrow if "
                "some sites are worse year after year. Add random=['Intercept']."
            )
        extreme = self.predictor(rows).law(fit.draws(40)).variance.mean(axis=0) > 4
        if extreme.any():
            found.append(
                f"In {rows.locate(extreme)}, a random coefficient meets a large regressor, so the "
                "mean count of similar sites rests on rare, extreme cases. These rows dominate the "
                "average marginal effects: prefer those at the average, or log the regressor."
            )
        return found
