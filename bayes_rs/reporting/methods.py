"""A paragraph on the data, the model and its fitting, fit for a paper, and its references."""

import re
from collections.abc import Iterator

from bayes_rs.analysis.site_backtesting import SiteBacktest
from bayes_rs.core.abilities import Explains
from bayes_rs.core.composite import Composite
from bayes_rs.reporting.document import Paragraph
from bayes_rs.reporting.results import Results
from bayes_rs.wording import counted, in_words

_REFERENCES = {
    "Abril-Pla et al. 2023": (
        "Abril-Pla, O., et al. (2023). PyMC: a modern, and comprehensive probabilistic "
        "programming framework in Python. PeerJ Computer Science 9, e1516."
    ),
    "Aparicio Izquierdo et al. 2013": (
        "Aparicio Izquierdo, F., Arenas Ramírez, B. and Bernardos Rodríguez, E. (2013). The "
        "interurban DRAG-Spain model: the main factors of influence on road accidents in Spain. "
        "Research in Transportation Economics 37."
    ),
    "Bijleveld et al. 2008": (
        "Bijleveld, F. D., Commandeur, J. J. F., Gould, P. G. and Koopman, S. J. (2008). "
        "Model-based measurement of latent risk in time series with applications. Journal of the "
        "Royal Statistical Society A 171."
    ),
    "Box and Cox 1964": (
        "Box, G. E. P. and Cox, D. R. (1964). An analysis of transformations. Journal of the "
        "Royal Statistical Society B 26."
    ),
    "Commandeur et al. 2013": (
        "Commandeur, J. J. F., Bijleveld, F. D., Bergel-Hayat, R., Antoniou, C., Yannis, G. and "
        "Papadimitriou, E. (2013). On statistical inference in time series analysis of the "
        "evolution of road safety. Accident Analysis and Prevention 60."
    ),
    "Durbin and Koopman 2012": (
        "Durbin, J. and Koopman, S. J. (2012). Time Series Analysis by State Space Methods, 2nd "
        "edition. Oxford University Press."
    ),
    "Garnowski and Manner 2011": (
        "Garnowski, M. and Manner, H. (2011). On factors related to car accidents on German "
        "Autobahn connectors. Accident Analysis and Prevention 43."
    ),
    "Hauer 1997": "Hauer, E. (1997). Observational Before-After Studies in Road Safety. Pergamon.",
    "Hoffman and Gelman 2014": (
        "Hoffman, M. D. and Gelman, A. (2014). The No-U-Turn sampler: adaptively setting path "
        "lengths in Hamiltonian Monte Carlo. Journal of Machine Learning Research 15."
    ),
    "Koornstra 1996": (
        "Koornstra, M. J. (1996). Prognostic analysis of road safety in Poland. Report R-96-41, "
        "SWOV Institute for Road Safety Research."
    ),
    "Ljung and Box 1978": (
        "Ljung, G. M. and Box, G. E. P. (1978). On a measure of lack of fit in time series "
        "models. Biometrika 65."
    ),
    "Vehtari et al. 2017": (
        "Vehtari, A., Gelman, A. and Gabry, J. (2017). Practical Bayesian model evaluation using "
        "leave-one-out cross-validation and WAIC. Statistics and Computing 27."
    ),
    "Yannis et al. 2011": (
        "Yannis, G., Antoniou, C. and Papadimitriou, E. (2011). Autoregressive nonlinear "
        "time-series modeling of traffic fatalities in Europe. European Transport Research "
        "Review 3."
    ),
}


def references(text: str) -> list[Paragraph]:
    """Those that the text cites."""
    return [Paragraph(full, "reference") for key, full in _REFERENCES.items() if key in text]


def extent(results: Results) -> str:
    """Such as "192 observations of deaths, by month from January 1969 to December 1984"."""
    rows, labels = results.inference.rows, results.labels
    text = (
        f"{counted(len(rows) // len(rows.measures), 'observation')} of "
        f"{in_words(map(labels.name, rows.measures))}"
    )
    if results.before_after is not None:
        sites = results.before_after.evaluation.sites.summary()["sites"].groupby(level=0).max()
        kinds = in_words(f"{count:,} {kind}" for kind, count in sites.items())
        return f"counts of {labels.name(rows.name)} at {kinds} sites"
    if rows.groups:
        text += f" in {len(rows.groups):,} {results.groups_word}"
    if rows.axis:
        first, last = (
            labels.period(rows.axis, time) for time in (rows.time.min(), rows.time.max())
        )
        text += f", by {rows.axis.unit} from {first} to {last}"
    if rows.excluded:
        text += (
            ", leaving out "
            f"{in_words(labels.period(rows.calendar, time) for time in sorted(rows.excluded))}"
        )
    return text


def methods(results: Results) -> str:
    simulated = "simulated " if results.fit.data.attrs.get("simulated") else ""
    data = f"The {simulated}data were {extent(results)}."
    return " ".join([data, *of_model(results), *of_fitting(results), *_of_analyses(results)])


def of_model(results: Results) -> Iterator[str]:
    model, say = results.fit.model, results.labels.name
    for own in results.inference.equations.values():
        if isinstance(own.model, Explains):
            yield own.model.method(own.rows, say)
        else:
            yield f"The model ({own.model.title}) was: {'; '.join(own.model.equations(own.rows))}."
    if isinstance(model, Composite) and (text := model.linkage(say)):
        yield text


def of_fitting(results: Results) -> Iterator[str]:
    inference, diagnosis = results.inference, results.fit.diagnose()
    chosen = [
        f"{name} ~ {text}"
        for own in inference.equations.values()
        for name, text in own.model.priors.items()
    ]
    if inference.extended:
        yield "The model was extended in PyMC, with additions that are not described here."
    else:
        exceptions = f", except for {in_words(chosen, 20)}" if chosen else ""
        yield f"Priors were weakly informative and scaled to the data{exceptions}."
    (chains, draws), versions = inference.shape, inference.versions
    sampler = "" if inference.extended else " with the No-U-Turn sampler (Hoffman and Gelman 2014)"
    yield (
        f"We drew {counted(chains, 'chain')} of {draws:,} posterior draws{sampler}, using bayes_rs "
        f"{versions.get('bayes-rs', '')} and PyMC {versions.get('pymc', '')} (Abril-Pla et al. "
        "2023)."
    )
    divergent = counted(diagnosis.divergences, "divergent transition")
    yield (
        f"The chains {'converged' if diagnosis.ok else 'did not converge'}: the largest R-hat was "
        f"{diagnosis.max_r_hat:.3f} and the smallest effective sample size "
        f"{diagnosis.min_ess:,.0f}, with {re.sub('^0 ', 'no ', divergent)}."
    )


def _of_analyses(results: Results) -> Iterator[str]:
    tables, labels = results.tables, results.labels
    test = (
        "the Ljung-Box test (Ljung and Box 1978)"
        if results.fit.model.is_series
        else "cumulative residuals"
    )
    yield f"We checked the fit by {test} and by leave-one-out predictions (Vehtari et al. 2017)."
    if results.before_after is not None:
        yield (
            "That model, of the reference sites, was combined with each treated site's own record "
            "before the treatment, to give what was to be expected afterwards. This corrects for "
            "regression to the mean (Hauer 1997)."
        )
    if results.rankings:
        yield (
            f"The {results.groups_word} were ranked in each posterior draw, on their rates "
            "without chance variation."
        )
    if "screening" in tables:
        asked = results.screen or {}
        measure = "expected count"
        if asked.get("by") != "expected":
            measure = "excess over the count predicted for similar ones"
        size = f", for each unit of {labels.name(asked['per'])}" if asked.get("per") else ""
        yield f"The {results.groups_word} were ranked on their posterior {measure}{size}."
    if results.forecast:
        yield "Forecasts were simulated from the posterior predictive distribution."
    if "placebo" in tables:
        table = tables["placebo"]
        where = (
            "earlier dates"
            if table.attrs["by"] == "date"
            else f"sets of {results.groups_word} that never had it"
        )
        yield (
            f"As placebos, we moved {labels.the(table.attrs['term'])} to {len(table)} {where}, "
            "and refitted the model without the treated observations."
        )
    if "event_study" in tables:
        yield "An event study tested for a change before the start."
    if "robustness" in tables:
        yield (
            f"We compared the effect under {counted(len(tables['robustness']) - 1, 'other model')}."
        )
    if results.backtest:
        what = "ranking" if isinstance(results.backtest, SiteBacktest) else "forecasts"
        origins = results.backtest.folds.index.get_level_values("origin").nunique()
        dates = counted(origins, "earlier date")
        yield f"We backtested the {what} from {dates}, against simple baselines."
    yield "We report posterior medians, with equal-tailed 95% credible intervals."
