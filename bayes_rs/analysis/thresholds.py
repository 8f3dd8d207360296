"""Search for the value at which a variable's effect steps."""

from collections.abc import Sequence, Sized
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked, require_whole
from bayes_rs.core.abilities import is_correlated
from bayes_rs.errors import FitWarning, InputError, listing, warn
from bayes_rs.models.regression import FormulaModel
from bayes_rs.sampling.chains import label, run_chains
from bayes_rs.sampling.engines import compile_model
from bayes_rs.sampling.evidence import log_evidence
from bayes_rs.sampling.settings import Run, Settings, generator
from bayes_rs.sampling.summaries import interval, tails
from bayes_rs.tables.columns import Table, as_numbers
from bayes_rs.tables.validation import read_rows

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
    """The posterior probability of each value as the limit of `threshold(variable, value)`.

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
    records, doubtful, correlated = [], [], is_correlated(model, model.rows(data))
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
