"""Placebos, event studies and rival models, as checks."""

import pandas as pd
from scipy import stats

from bayes_rs.analysis.event_studies import DIVERGING
from bayes_rs.errors import listing
from bayes_rs.reporting.checks import Check


def of_placebos(table: pd.DataFrame) -> Check:
    facts, count = table.attrs, int(table["z"].count())
    claims, place = int(table["claims_effect"].sum()), int(table["real_rank"].iloc[0])
    where = "earlier dates" if facts["by"] == "date" else "sets of groups that never had it"
    text = (
        f"With {facts['term']} moved to {count} {where}, the model claims an effect {claims} "
        f"time{'' if claims == 1 else 's'}. The real estimate is number {place} of the {count + 1} "
        "in its distance from no effect."
    )
    too_many = claims > stats.binom.ppf(0.95, count, 0.05)
    clear = facts["real"]["lower"] > 0 or facts["real"]["upper"] < 0
    ordinary = clear and place > max(0.1 * (count + 1), 1)
    if too_many:
        text += " The model finds effects too easily, so its interval is too narrow."
    if ordinary:
        text += " So it does not stand out from changes that had other causes."
    passed = not (too_many or ordinary or facts["troubles"])
    return Check("Placebos", passed, " ".join([text, *facts["troubles"], *facts["notes"]]))


def of_events(table: pd.DataFrame) -> Check:
    facts, p = table.attrs, table.attrs["p_diverging"]
    figure = "p < 0.001" if p < 0.001 else f"p = {p:.2g}"
    text = (
        f"There is no sign of a change in the {facts['each']}s before {facts['term']} ({figure})."
    )
    if p < DIVERGING:
        text = (
            f"Where {facts['term']} came in, {facts['outcome']} was already moving differently "
            f"({figure}), so some of its effect may be an earlier trend."
        )
    passed = p >= DIVERGING and not facts["troubles"]
    return Check("Before the start", passed, " ".join([text, *facts["troubles"], *facts["notes"]]))


def of_rivals(table: pd.DataFrame) -> Check:
    usable, stuck = table[table["ok"]], table.index[~table["ok"]]
    left_out = f" {listing(stuck)} did not converge, and is left out." if len(stuck) else ""
    if len(usable) < 2:
        return Check("Other models", False, f"There is no other model to compare.{left_out}")
    verdicts = (usable["lower"] > 0).astype(int) - (usable["upper"] < 0)
    overlap = usable["lower"].max() <= usable["upper"].min()
    low, high = usable["median"].min(), usable["median"].max()
    span = (
        f"Their estimates run from {low:+.0f}% ({usable['median'].idxmin()}) to {high:+.0f}% "
        f"({usable['median'].idxmax()})."
    )
    if verdicts.nunique() > 1:
        unclear = listing(usable.index[verdicts == 0])
        verdict = "do not agree on whether it had an effect"
        span += f" The direction is unclear under {unclear}." if unclear else ""
    else:
        found = {-1: "a fall", 0: "no clear effect", 1: "a rise"}[verdicts.iloc[0]]
        verdict = f"agree on {found}" + ("" if overlap else ", but not on its size")
    passed = verdicts.nunique() == 1 and overlap and not len(stuck)
    return Check(
        "Other models", bool(passed), f"The {len(usable)} models {verdict}. {span}{left_out}"
    )
