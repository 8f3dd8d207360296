"""A paragraph on the data, the model and its fitting, fit for a paper, and its references."""

import re
from collections.abc import Iterable, Iterator

import pandas as pd

from bayes_rs.core.composite import Composite
from bayes_rs.core.model import description_of
from bayes_rs.core.storage import kept_table
from bayes_rs.presentation.cells import laid_out
from bayes_rs.presentation.context import Context
from bayes_rs.presentation.document import Block, Paragraph
from bayes_rs.wording import counted, in_words

_REFERENCES = {
    "Abril-Pla et al. 2023": (
        "Abril-Pla, O., et al. (2023). PyMC: a modern, and comprehensive probabilistic "
        "programming framework in Python. PeerJ Computer Science 9, e1516."
    ),
    "Ang 2005": (
        "Ang, B. W. (2005). The LMDI approach to decomposition analysis: a practical guide. Energy "
        "Policy 33."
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
    "Evensen 1994": (
        "Evensen, G. (1994). Sequential data assimilation with a nonlinear quasi-geostrophic model "
        "using Monte Carlo methods to forecast error statistics. Journal of Geophysical Research "
        "99."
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
    "Holm 1979": (
        "Holm, S. (1979). A simple sequentially rejective multiple test procedure. Scandinavian "
        "Journal of Statistics 6."
    ),
    "Koornstra 1996": (
        "Koornstra, M. J. (1996). Prognostic analysis of road safety in Poland. Report R-96-41, "
        "SWOV Institute for Road Safety Research."
    ),
    "Ljung and Box 1978": (
        "Ljung, G. M. and Box, G. E. P. (1978). On a measure of lack of fit in time series "
        "models. Biometrika 65."
    ),
    "Riebler et al. 2016": (
        "Riebler, A., Sørbye, S. H., Simpson, D. and Rue, H. (2016). An intuitive Bayesian spatial "
        "model for disease mapping that accounts for scaling. Statistical Methods in Medical "
        "Research 25."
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
    """Return the references that the text cites."""
    return [Paragraph(full, "reference") for key, full in _REFERENCES.items() if key in text]


def methods(context: Context, data: str, analyses: Iterable[str]) -> str:
    """Return the paragraph on methods, from what the data are and the sections' sentences."""
    simulated = "simulated " if context.provenance.simulated else ""
    test = "cumulative residuals"
    if context.fit.model.is_series:
        test = "the Ljung-Box test (Ljung and Box 1978)"
    sentences = [
        f"The {simulated}data were {data}.",
        *of_model(context),
        *of_fitting(context),
        f"We checked the fit by {test} and by leave-one-out predictions (Vehtari et al. 2017).",
        *dict.fromkeys(analyses),
        "We report posterior medians, with equal-tailed 95% credible intervals.",
    ]
    return " ".join(sentences)


def of_model(context: Context) -> Iterator[str]:
    model, say = context.fit.model, context.labels.name
    for part in context.inference.equations.values():
        if part.model.has("method"):
            yield part.model.method(part.rows, say)
        else:
            equations = "; ".join(part.model.equations(part.rows))
            yield f"The model ({part.model.title}) was: {equations}."
    if isinstance(model, Composite) and (text := model.linkage(say)):
        yield text


def of_fitting(context: Context) -> Iterator[str]:
    inference, diagnosis = context.inference, context.fit.diagnose()
    chosen = [
        f"{name} ~ {text}"
        for part in inference.equations.values()
        for name, text in part.model.priors.items()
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


def provenance(context: Context, with_names: bool = True) -> Iterator[Block]:
    """Yield the model with its priors, and where the data came from."""
    fit, inference, about = context.fit, context.inference, context.provenance
    yield Paragraph(f"{fit.model!r}\n\n{description_of(inference)}", "code")
    named = {
        key: words for key, words in context.labels.given.items() if key not in context.rows.groups
    }
    if named and with_names:
        table = pd.DataFrame(named.items(), columns=["In the data and the model", "In this report"])
        yield laid_out("Names", "", table)
    if about.source:
        yield Paragraph(f"Source: {about.source}.", "quiet")
    notes = kept_table(fit.model, inference.data).attrs.get("notes", [])
    yield from (Paragraph(note, "quiet") for note in notes)
    sentences = [] if inference.extended else [f"Seed: {fit.seed}."]
    if (runs := inference.trace.attempts) > 1:
        sentences.append(f"The sampler ran {runs} times, as its first run did not converge.")
    versions = ", ".join(f"{name} {version}" for name, version in fit.versions.items())
    yield Paragraph(" ".join([*sentences, f"Versions: {versions}."]), "quiet")
