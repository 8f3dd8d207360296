"""Count regression with random parameters, after Garnowski and Manner (2011), section 2."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from bayes_rs.core.family import require_rows
from bayes_rs.core.findings import Problem
from bayes_rs.deferred import Tensor, pm, pt, special
from bayes_rs.engine import graph
from bayes_rs.errors import InputError
from bayes_rs.formulas.priors import POSITIVE, UNIT, Parameter, Prior, Priors, half_normal, normal
from bayes_rs.models import regression
from bayes_rs.models.counts import areas, coordinates, findings, sharing
from bayes_rs.models.counts.coordinates import coefficients_and_shared
from bayes_rs.models.counts.findings import SEVERITY_NAMES, CountResults, SeverityShares
from bayes_rs.models.counts.options import NO_SPREAD, CountOptions
from bayes_rs.models.counts.predictor import INTERCEPT, Predictor
from bayes_rs.models.counts.sharing import Sharing
from bayes_rs.models.regression import Say, coefficients, dispersion_parameter
from bayes_rs.models.state_space.series import about, level_prior
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import in_words

# In logs, for a year: the usual slope and its sd, the walk's sd, and that of a year's own noise.
_SLOPE, _SLOPE_SD, _LEVEL_SD, _PERIOD_SD = -0.015, 0.03, 0.04, 0.025


@dataclass(frozen=True, repr=False)
class CountRegression(CountResults):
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
        spatial: Whether neighbours share a part of their site effect (BYM2). By default they do,
            if the table has geometry. Or two columns of coordinates, such as ("x", "y").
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
        areas.SD,
        areas.SHARE,
        *findings.SEVERITY_NAMES,
    )
    nuisance = (
        "Intercept", "sd", "correlation", "dispersion", "dispersion_beta", "severity_sd",
        *sharing.NAMES, areas.SD, areas.SHARE,
    )  # fmt: skip

    def parameters(self, rows: Rows) -> list[Parameter]:
        X = self.parsed.regressors(rows)
        require_rows(rows, len(X.columns) + len(self.random_terms()) + 4)
        X.refuse_redundant()
        # On a log scale, 1 is a natural spread whatever the counts are.
        centre = np.log(rows.outcome.sum() / np.exp(self.parsed.offset(rows)).sum())
        parameters = [self.intercept_parameter(centre, 1.0), coefficients(X, 1.0, rows)]
        if self.family == "negative_binomial":
            parameters.append(dispersion_parameter())
        predictor = self.predictor(rows)
        sizes = np.sqrt((predictor.Z**2).mean(axis=0))
        sds = {
            name: half_normal(1.5 / size)
            for name, size in zip(predictor.random, sizes, strict=True)
        }
        parameters.append(Parameter("sd", sds, POSITIVE, "random", 0.3 / sizes, may_vanish=True))
        if self.dispersion and self.family == "poisson" and not sds:
            raise InputError(NO_SPREAD)
        if self.correlated:
            # These make the correlation matrix LKJ(2) (Lewandowski, Kurowicka and Joe 2009).
            shapes = {
                f"{a}, {b}": 2 + (len(sds) - 2 - predictor.random.index(a)) / 2
                for a, b in itertools.combinations(predictor.random, 2)
            }
            partial = {pair: Prior("Beta", alpha=s, beta=s) for pair, s in shapes.items()}
            parameters.append(Parameter("partial_correlation", partial, UNIT, "pair"))
        parameters += _shared_parameters(predictor.sharing)
        if self.dispersion:
            parameters.append(_dispersion_terms(self, rows))
        if shares := self.shares(rows):
            parameters += _severity_parameters(shares)
        return parameters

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
        sd, root = self._random_parameters(rows, priors) if predictor.random else (pt.zeros(1), [])
        if predictor.sharing.areas:
            spatial_sd = graph.parameter(priors[areas.SD])
            of_sites = sd[0] if INTERCEPT in predictor.random else 0.0
            log_mean += coordinates.spatial_effects(
                predictor, log_mean, spatial_sd, dispersion, of_sites
            )
        if predictor.is_sampled:
            log_mean = coordinates.with_sites(rows, log_mean, predictor.Z, sd, root, dispersion)
            graph.counts(rows, log_mean, dispersion)
        else:
            # A site's z'phi is one normal however many terms are random, so 2.6 is one integral.
            variance = self._site_variance(rows, priors, sd, root) if self.random else 0.0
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
        if predictor.sharing.areas:
            _add_spatial_share(predictor)
        if shares := self.shares(rows):
            _observe_severity(shares, priors)

    def _random_parameters(self, rows: Rows, priors: Priors) -> tuple[Tensor, list]:
        """Add the random terms' sds and their correlations' Cholesky factor: equation 2.5."""
        pairs = list(itertools.combinations(range(len(priors["sd"].priors)), 2))
        sd = coordinates.spread(priors["sd"], self.predictor(rows))
        return sd, coordinates.correlation_root(priors, pairs)

    def _site_variance(self, rows: Rows, priors: Priors, sd: Tensor, root: list) -> Tensor:
        if self.predictor(rows).random == [INTERCEPT]:
            return sd[0] ** 2
        Z = graph.data(self.design_arrays(rows)["Z"], "Z")
        variance = Z**2 @ sd**2
        if "partial_correlation" in priors:
            j, k = np.transpose(list(itertools.combinations(range(len(root)), 2)))
            covariances = sd[j] * sd[k] * pm.modelcontext(None)["correlation"]
            variance += (2 * Z[:, j] * Z[:, k]) @ covariances
        return variance

    def equations(self, rows: Rows) -> list[str]:
        dist = "Poisson(mu)"
        if self.family == "negative_binomial":
            dist = "NegativeBinomial(mu), with variance mu + dispersion * mu^2"
        sharing = self.predictor(rows).sharing
        lines = [
            f"{rows.name} ~ {dist}",
            f"log(mu) = {' + '.join([INTERCEPT, *self.right_side(rows), *sharing.terms()])}",
            *sharing.equations(),
        ]
        unit = (
            f"each {self.group}"
            if isinstance(self.group, str)
            else "each site"
            if self.group
            else "each row"
        )
        for name in self.predictor(rows).random:
            coefficient = name if name == INTERCEPT else f"beta[{name}]"
            lines.append(f"{unit} has its own {coefficient}, normal around it with sd[{name}]")
        if self.correlated:
            lines.append(
                "they are correlated; 2 * partial_correlation - 1 are partial correlations"
            )
        if labels := self.spread.regressors(rows).labels:
            terms = " + ".join(f"dispersion_beta[{label}] * {label}" for label in labels)
            lines.append(
                f"a site's dispersion and variances are times exp({terms}), about their means"
            )
        if shares := self.shares(rows):
            terms = "".join(f" + severity_beta[part: {label}] * {label}" for label in shares.labels)
            lines += [
                f"{part} ~ Binomial({whole}, p)"
                for whole, part in itertools.pairwise(shares.counts)
            ]
            lines.append(f"logit(p) = severity_intercept[part]{terms}, about their means,")
            lines.append(f"    plus an effect for {unit}, Normal(0, severity_sd[part])")
        return lines

    def method(self, rows: Rows, say: Say) -> str:
        dist = "Poisson" if self.family == "poisson" else "negative binomial"
        varying = in_words(
            "the intercept" if name == INTERCEPT else f"the coefficient of {say(name)}"
            for name in self.random_terms()
        )
        kind = "a normal random parameter"
        if len(self.random_terms()) > 1:
            kind = f"{'correlated' if self.correlated else 'independent'} normal random parameters"
        spread = in_words(regression.terms_in_words(self.spread, say))
        parts = in_words(map(say, self.severity))
        sharing = self.predictor(rows).sharing
        columns = in_words(say(column.name) for column in sharing.columns)
        return regression.sentences(
            f"We modelled {say(rows.name)} by a {dist} regression with a log link.",
            regression.regressor_sentences(self.parsed, say),
            varying
            and f"We let {varying} vary between sites, as {kind} (Garnowski and Manner 2011).",
            columns and f"Sites with the same {columns} shared a level, with partial pooling.",
            "We allowed for a trend, and for good and bad periods about it."
            * bool(sharing.periods),
            "Neighbours shared a part of their effect, as in the BYM2 model (Riebler et al. 2016)."
            * self.is_spatial,
            spread and f"The dispersion depended on {spread}.",
            parts and f"We modelled {parts} with it, as nested binomial shares.",
        )

    def remedy(self, rows: Rows, problem: Problem) -> str:
        if problem == "correlation":
            return f"Try a StateSpace with family={self.family!r}, whose level can move."
        if problem == "total" and (self.parsed.offsets or self.random):
            if self.parsed.offsets:
                return "If length is an offset, make it a term, and add dispersion=['log(length)']."
            return "Try the negative binomial without `random`, as a large sd can do this."
        if self.family == "poisson" and not self.random:
            return "Try family='negative_binomial'." if problem == "excess" else ""
        if not (self.dispersion or self.is_series):
            return "Try `dispersion`, with the log of the sites' length or traffic."
        return ""


def _shared_parameters(sharing: Sharing) -> list[Parameter]:
    """Return the parameters of what sites share, whose equations are in `sharing.py`."""
    sds = {column.name: half_normal(1.0) for column in sharing.columns}
    parameters = [Parameter("column_level_sd", sds, POSITIVE, "column", 0.3, may_vanish=True)]
    if sharing.areas:
        # With the same prior as sd[Intercept], BYM2's spatial share is Beta(1/2, 1/2).
        parameters.append(Parameter(areas.SD, half_normal(1.5), POSITIVE, start=0.4))
    if periods := sharing.periods:
        noise = about(_PERIOD_SD * min(periods.per_year, 12) ** 0.25, 0.8)
        parameters += [
            *[Parameter("slope", normal(_SLOPE, _SLOPE_SD))] * periods.has_slope,
            Parameter("sigma_level", level_prior(_LEVEL_SD, periods.per_year), POSITIVE),
            *[Parameter("sigma_period", noise, POSITIVE)] * periods.has_noise,
        ]
    return parameters


def _add_spatial_share(predictor: Predictor) -> None:
    """Add BYM2's mixing parameter: the spatial part of the variance of the sites' log levels."""
    model, independent = pm.modelcontext(None), 0.0
    if INTERCEPT in predictor.random:
        independent += model["sd"][0] ** 2
    if "dispersion" in model and not predictor.dispersion_passes:
        independent += pt.log1p(model["dispersion"])
    pm.Deterministic(areas.SHARE, model[areas.SD] ** 2 / (model[areas.SD] ** 2 + independent))


def _dispersion_terms(model: CountOptions, rows: Rows) -> Parameter:
    W, predictor = model.spread.regressors(rows), model.predictor(rows)
    if predictor.is_sampled:
        raise InputError(
            "`dispersion` needs random terms that do not change within a site. Use each site's "
            "mean of such a term, or take it out of `random`."
        )
    replace(W, values=predictor.W, fitted=predictor.W[rows.known]).refuse_redundant()
    priors = {label: normal(0, 1 / sd) for label, sd in zip(W.labels, W.spreads, strict=True)}
    return Parameter("dispersion_beta", priors, dim="dispersion_term")


def _severity_parameters(shares: SeverityShares) -> list[Parameter]:
    if absent := [part for part in shares.parts if not shares.counts[part].any()]:
        raise InputError(
            f"{absent[0]!r} is 0 in every row, so it cannot be modelled. Leave it out."
        )
    overall = [
        special.logit((part.sum() + 0.5) / (whole.sum() + 1)) for whole, part in shares.pairs()
    ]
    centres = {part: normal(mean, 1.5) for part, mean in zip(shares.parts, overall, strict=True)}
    slopes = {
        f"{part}: {label}": normal(0, 0.5 / spread)
        for part in shares.parts
        for label, spread in zip(shares.labels, shares.spreads, strict=True)
    }
    sds = dict.fromkeys(shares.parts, half_normal(0.5))
    return [
        Parameter("severity_intercept", centres, dim="part"),
        Parameter("severity_beta", slopes, dim="part_term"),
        Parameter("severity_sd", sds, POSITIVE, "part", 0.3, may_vanish=True),
    ]


def _observe_severity(shares: SeverityShares, priors: Priors) -> None:
    """Add each severity's binomial likelihood to the graph.

    Only a row that has some of the larger count says anything about a part.
    """
    value = {name: graph.parameter(priors[name]) for name in SEVERITY_NAMES if name in priors}
    size, pieces = len(shares.labels), []
    for k, (whole, part) in enumerate(shares.pairs()):
        some = whole > 0
        ones = graph.data(np.ones(some.sum()))
        log_odds = value["severity_intercept"][k] * (1 if size else ones)
        if size:
            log_odds += (
                graph.data(shares.X[some]) @ value["severity_beta"][k * size : (k + 1) * size]
            )
        variance = value["severity_sd"][k] ** 2 * ones
        pieces.append((part[some], whole[some], shares.first(some), log_odds, variance))
    counts, trials, first, all_odds, variances = zip(*pieces, strict=True)
    graph.site_parts(
        "severity",
        np.concatenate(counts),
        np.concatenate(trials),
        pt.concatenate(all_odds),
        pt.concatenate(variances),
        np.concatenate(first),
    )
