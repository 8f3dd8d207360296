"""Count regression with random parameters, after Garnowski and Manner (2011), section 2."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from bayes_rs.core.abilities import Problem
from bayes_rs.core.family import require_rows
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.engine import graph
from bayes_rs.errors import InputError
from bayes_rs.formulas.priors import POSITIVE, UNIT, Parameter, Prior, Priors, half_normal, normal
from bayes_rs.models import regression
from bayes_rs.models.counts import coordinates, findings, sharing
from bayes_rs.models.counts.coordinates import coefficients_and_shared
from bayes_rs.models.counts.findings import shares
from bayes_rs.models.counts.options import NO_SPREAD, Options
from bayes_rs.models.counts.predictor import INTERCEPT
from bayes_rs.models.regression import Say, coefficients, dispersion_parameter
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import in_words

# CountRegression's default priors.


def parameters(model: Options, rows: Rows) -> list[Parameter]:
    X = model.parsed.regressors(rows)
    require_rows(rows, len(X.columns) + len(model.random_terms()) + 4)
    X.refuse_redundant()
    # On a log scale, 1 is a natural spread whatever the counts are.
    centre = np.log(rows.outcome.sum() / np.exp(model.parsed.offset(rows)).sum())
    found = [model.intercept_parameter(centre, 1.0), coefficients(X, 1.0, rows)]
    if model.family == "negative_binomial":
        found.append(dispersion_parameter())
    predictor = model.predictor(rows)
    sizes = np.sqrt((predictor.Z**2).mean(axis=0))
    sds = {
        name: half_normal(1.5 / size) for name, size in zip(predictor.random, sizes, strict=True)
    }
    found.append(Parameter("sd", sds, POSITIVE, "random", 0.3 / sizes, may_vanish=True))
    if model.dispersion and model.family == "poisson" and not sds:
        raise InputError(NO_SPREAD)
    if model.correlated:
        # These make the correlation matrix LKJ(2) (Lewandowski, Kurowicka and Joe 2009).
        shapes = {
            f"{a}, {b}": 2 + (len(sds) - 2 - predictor.random.index(a)) / 2
            for a, b in itertools.combinations(predictor.random, 2)
        }
        partial = {pair: Prior("Beta", alpha=s, beta=s) for pair, s in shapes.items()}
        found.append(Parameter("partial_correlation", partial, UNIT, "pair"))
    found += predictor.sharing.parameters()
    if model.dispersion:
        found.append(_dispersion_terms(model, rows))
    if shares := findings.shares(model, rows):
        found += findings.parameters(shares)
    return found


def _dispersion_terms(model: Options, rows: Rows) -> Parameter:
    W, predictor = model.spread.regressors(rows), model.predictor(rows)
    if predictor.is_sampled:
        raise InputError(
            "`dispersion` needs random terms that do not change within a site. Use each site's "
            "mean of such a term, or take it out of `random`."
        )
    replace(W, values=predictor.W, fitted=predictor.W[rows.known]).refuse_redundant()
    priors = {label: normal(0, 1 / sd) for label, sd in zip(W.labels, W.spreads, strict=True)}
    return Parameter("dispersion_beta", priors, dim="dispersion_term")


# CountRegression's equations, and its method in words.


def equations(model: Options, rows: Rows) -> list[str]:
    dist = "Poisson(mu)"
    if model.family == "negative_binomial":
        dist = "NegativeBinomial(mu), with variance mu + dispersion * mu^2"
    sharing = model.predictor(rows).sharing
    lines = [
        f"{rows.name} ~ {dist}",
        f"log(mu) = {' + '.join([INTERCEPT, *model.right_side(rows), *sharing.terms()])}",
        *sharing.equations(),
    ]
    unit = (
        f"each {model.group}"
        if isinstance(model.group, str)
        else "each site"
        if model.group
        else "each row"
    )
    for name in model.predictor(rows).random:
        coefficient = name if name == INTERCEPT else f"beta[{name}]"
        lines.append(f"{unit} has its own {coefficient}, normal around it with sd[{name}]")
    if model.correlated:
        lines.append("they are correlated; 2 * partial_correlation - 1 are partial correlations")
    if labels := model.spread.regressors(rows).labels:
        terms = " + ".join(f"dispersion_beta[{label}] * {label}" for label in labels)
        lines.append(f"a site's dispersion and variances are times exp({terms}), about their means")
    if own := shares(model, rows):
        terms = "".join(f" + severity_beta[part: {label}] * {label}" for label in own.labels)
        lines += [
            f"{part} ~ Binomial({whole}, p)" for whole, part in itertools.pairwise(own.counts)
        ]
        lines.append(f"logit(p) = severity_intercept[part]{terms}, about their means,")
        lines.append(f"    plus an effect for {unit}, Normal(0, severity_sd[part])")
    return lines


def method(model: Options, rows: Rows, say: Say) -> str:
    dist = "Poisson" if model.family == "poisson" else "negative binomial"
    own = in_words(
        "the intercept" if name == INTERCEPT else f"the coefficient of {say(name)}"
        for name in model.random_terms()
    )
    kind = "a normal random parameter"
    if len(model.random_terms()) > 1:
        kind = f"{'correlated' if model.correlated else 'independent'} normal random parameters"
    spread, parts = (
        in_words(regression.terms(model.spread, say)),
        in_words(map(say, model.severity)),
    )
    sharing = model.predictor(rows).sharing
    columns = in_words(say(column.name) for column in sharing.columns)
    return regression.sentences(
        f"We modelled {say(rows.name)} by a {dist} regression with a log link.",
        regression.regressors(model.parsed, say),
        own and f"We let {own} vary between sites, as {kind} (Garnowski and Manner 2011).",
        columns and f"Sites with the same {columns} shared a level, with partial pooling.",
        "We allowed for a trend, and for good and bad periods about it." * bool(sharing.periods),
        spread and f"The dispersion depended on {spread}.",
        parts and f"We modelled {parts} with it, as nested binomial shares.",
    )


def remedy(model: Options, rows: Rows, problem: Problem) -> str:
    if problem == "correlation":
        return f"Try a StateSpace with family={model.family!r}, whose level can move."
    if problem == "total" and (model.parsed.offsets or model.random):
        if model.parsed.offsets:
            return "If length is an offset, make it a term, and add dispersion=['log(length)']."
        return "Try the negative binomial without `random`, as a large sd can do this."
    if model.family == "poisson" and not model.random:
        return "Try family='negative_binomial'." if problem == "excess" else ""
    if not (model.dispersion or model.is_series):
        return "Try `dispersion`, with the log of the sites' length or traffic."
    return ""


# Count regression with random parameters, after Garnowski and Manner (2011), section 2.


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
        *findings.NAMES,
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
            findings.observe(shares, priors)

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

    parameters = parameters
    equations = equations
    method = method
    remedy = remedy
    distributions_by_rows = findings.distributions_by_rows
    group_log_likelihoods = findings.group_log_likelihoods
    shares = findings.shares
    simulated_columns = findings.simulated_columns
    predict_rows = findings.predict_rows
    extend_draws = findings.extend_draws
    expectation = findings.expectation
    anatomy = findings.anatomy
    effects = findings.effects
    group_effects = findings.group_effects
    checks = findings.checks
