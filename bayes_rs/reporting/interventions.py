"""Placebos, event studies and rival models, as checks."""

import pandas as pd
from scipy import stats

from bayes_rs.analysis.event_studies import DIVERGING
from bayes_rs.plots.labels import Labels
from bayes_rs.reporting.document import Check, judged
from bayes_rs.wording import counted, in_words, number, ordinal, p_value


def _check(
    name: str, passed: object, text: str, advice: str, table: pd.DataFrame, labels: Labels
) -> Check:
    facts = table.attrs
    if troubles := facts.get("troubles", []):
        advice = "Fit them again with more draws." if passed else advice
    text = " ".join([text, *map(labels.within, [*troubles, *facts.get("notes", [])])])
    return judged(
        name, passed and not troubles, text, f"the effect of {labels.the(facts['term'])}", advice
    )


def of_placebos(table: pd.DataFrame, labels: Labels) -> Check:
    facts, count = table.attrs, int(table["z"].count())
    claims, place = int(table["claims_effect"].sum()), int(table["real_rank"].iloc[0])
    where = "earlier dates" if facts["by"] == "date" else "sets of places that never had it"
    text = (
        f"With {labels.the(facts['term'])} moved to {count} {where}, the model claims an effect "
        f"{counted(claims, 'time') if claims else 'in none'}. Among those and the real one, the "
        f"real one is {'the' if place == 1 else ordinal(place)} furthest from no effect."
    )
    too_many = claims > stats.binom.ppf(0.95, count, 0.05)
    ordinary = facts["real"]["claims_effect"] and place > max(0.1 * (count + 1), 1)
    advice = "Do not claim the effect from this model alone."
    if too_many:
        text += " The model finds effects too easily, so its interval is too narrow."
        advice = (
            "Let its trend move more freely, or add what else changed, and run the placebos again."
        )
    if ordinary:
        text += " So it does not stand out from changes that had other causes."
    return _check("Placebos", not (too_many or ordinary), text, advice, table, labels)


def of_events(table: pd.DataFrame, labels: Labels) -> Check:
    facts, p, name = table.attrs, table.attrs["p_diverging"], labels.the(table.attrs["term"])
    text = f"There is no sign of a change in the {facts['each']}s before {name} ({p_value(p)})."
    if p < DIVERGING:
        text = (
            f"The trend in {labels.name(facts['outcome'])} was already different before {name} "
            f"({p_value(p)}), so some of its effect may be that trend."
        )
    advice = "Add what changed earlier to the model, or compare with places that were more alike."
    return _check("Before the start", p >= DIVERGING, text, advice, table, labels)


def _size(change: float, unit: str) -> str:
    size = (
        f"{abs(change):.{0 if abs(change) >= 10 else 1}f}%"
        if unit
        else f"{number(abs(change))} in all"
    )
    return f"a {'fall' if change < 0 else 'rise'} of {size}"


def of_rivals(table: pd.DataFrame, labels: Labels) -> Check:
    unfit = table.index.isin(table.attrs["unusable"]) | ~table["ok"]
    usable, stuck = table[~unfit], table.index[unfit]
    left_out = f" Left out as not fit for use: {in_words(stuck)}." if len(stuck) else ""
    if len(usable) < 2:
        text = f"There is no other model to compare.{left_out}"
        return _check("Other models", False, text, "Mend what their checks name.", table, labels)
    unit = "%"
    if usable["median"].isna().any():  # there is no % of an outcome that may be 0 or less
        change = -usable[["avoided", "avoided_upper", "avoided_lower"]]
        usable, unit = change.set_axis(["median", "lower", "upper"], axis=1), ""
    verdicts = (usable["lower"] > 0).astype(int) - (usable["upper"] < 0)
    overlap, medians = usable["lower"].max() <= usable["upper"].min(), usable["median"]
    low, high = (
        f"{_size(medians[name], unit)} ({name})" for name in (medians.idxmin(), medians.idxmax())
    )
    span = f"Their estimates run from {low} to {high}."
    if verdicts.nunique() > 1:
        verdict, unclear = "do not agree on whether it had an effect", usable.index[verdicts == 0]
        span += f" The direction is unclear under {in_words(unclear)}." if len(unclear) else ""
    else:
        found = {-1: "on a fall", 0: "that the data leave the direction open", 1: "on a rise"}
        verdict = f"agree {found[verdicts.iloc[0]]}" + ("" if overlap else ", but not on its size")
    passed = verdicts.nunique() == 1 and overlap and not len(stuck)
    text = f"The {len(usable)} models {verdict}. {span}{left_out}"
    return _check(
        "Other models", passed, text, "Report the range, and not one figure.", table, labels
    )
