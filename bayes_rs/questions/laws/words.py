"""Placebos, event studies and rival models, each of which is a check on one effect."""

from dataclasses import replace

from bayes_rs.core.findings import Check, judged, worth_knowing
from bayes_rs.deferred import stats
from bayes_rs.presentation.context import Context
from bayes_rs.presentation.document import Picture, Table
from bayes_rs.presentation.section import Priority, Section
from bayes_rs.questions.laws import pictures as plots
from bayes_rs.questions.laws.event_studies import DIVERGING, EventStudy, EventStudyRequest
from bayes_rs.questions.laws.interventions import LawTest
from bayes_rs.questions.laws.placebos import PlaceboRequest, Placebos
from bayes_rs.questions.laws.robustness import Robustness, RobustnessRequest
from bayes_rs.questions.registry import register
from bayes_rs.wording import INTERVALS, counted, in_words, number, ordinal, p_value


def _about(test: LawTest, context: Context) -> str:
    return f"the effect of {context.labels.the(test.term)}"


def _section(
    test: LawTest, context: Context, check: Check, picture: Picture, table: Table, method: str
) -> Section:
    # In a panel, these pictures say more than the total with and without the law.
    priority = Priority.TESTED_LAW + (-1 if context.rows.groups else 1)
    return Section(_about(test, context), priority, [], [picture], [table], [check], [method])


def _with_troubles(check: Check, test: Placebos | EventStudy, context: Context) -> Check:
    text = " ".join([check.text, *map(context.labels.within, [*test.troubles, *test.notes])])
    if check.passed and test.troubles:
        advice, gist = "Fit them again with more draws.", "One test of the effect did not finish."
        return worth_knowing(check.name, text, _about(test, context), advice, gist=gist)
    return replace(check, text=text)


@register(Robustness, "robustness", RobustnessRequest)
def robustness_section(result: Robustness, context: Context) -> Section:
    caption = "Each effect is the average while it was in force."
    picture = context.picture("Under other models", caption, plots.robustness, result.as_table())
    table = context.table(
        "robustness",
        result.frame,
        "The effect under other models",
        "Each is the average while in force. A gap in the leave-one-out score of under twice its "
        f"standard error decides nothing. In brackets are {result.prob:.0%} intervals.",
        {"fit": "Model", "median": "Change, %", "failed_checks": "Tests failed"},
        hidden=("periods", "elpd", "high_pareto_k"),
        essential=("median", "avoided"),
        gist=caption,
    )
    method = f"We compared the effect under {counted(len(result.frame) - 1, 'other model')}."
    return _section(result, context, _agreement(result, context), picture, table, method)


def _size(change: float, unit: str) -> str:
    size = (
        f"{abs(change):.{0 if abs(change) >= 10 else 1}f}%"
        if unit
        else f"{number(abs(change))} in all"
    )
    return f"a {'fall' if change < 0 else 'rise'} of {size}"


def _agreement(result: Robustness, context: Context) -> Check:
    table, about = result.frame, _about(result, context)
    unfit = table.index.isin(result.unusable) | ~table["ok"]
    usable, stuck = table[~unfit], table.index[unfit]
    left_out = f" Left out as not fit for use: {in_words(stuck)}." if len(stuck) else ""
    if len(usable) < 2:
        text = f"There is no other model to compare.{left_out}"
        return worth_knowing("Other models", text, about, "Mend what their checks name.")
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
        wordings = {-1: "on a fall", 0: "that the data leave the direction open", 1: "on a rise"}
        verdict = f"agree {wordings[verdicts.iloc[0]]}" + (
            "" if overlap else ", but not on its size"
        )
    passed = verdicts.nunique() == 1 and overlap and not len(stuck)
    text = f"The {len(usable)} models {verdict}. {span}{left_out}"
    return judged("Other models", passed, text, about, "Report the range, and not one figure.")


@register(EventStudy, "event_study", EventStudyRequest)
def event_study_section(result: EventStudy, context: Context) -> Section:
    p, name = result.p_diverging, context.labels.the(result.term)
    text = f"There is no sign of a change in the {result.each}s before {name} ({p_value(p)})."
    trend = (
        f"The trend in {context.labels.name(result.outcome)} was already different before {name}"
    )
    if p < DIVERGING:
        text = f"{trend} ({p_value(p)}), so some of its effect may be that trend."
    advice = "Add what changed earlier to the model, or compare with places that were more alike."
    gist = f"{trend}, so some of its effect may be that trend."
    about = _about(result, context)
    check = judged("Before the start", p >= DIVERGING, text, about, advice, gist=gist)
    caption = "If nothing else changed, the periods before the start lie near 0."
    title = "Before and after the start"
    picture = context.picture(title, caption, plots.event_study, result.as_table())
    table = context.table(
        "event_study",
        result.frame,
        "The effect by period",
        "Each is measured from period -1, and the first includes all earlier ones. In brackets are "
        f"{result.prob:.0%} intervals.",
        {
            "period": "Periods since the start",
            "median": "Change, %" if result.unit else "Change",
            "groups": "Series",
        },
    )
    method = "An event study tested for a change before the start."
    return _section(result, context, _with_troubles(check, result, context), picture, table, method)


@register(Placebos, "placebo", PlaceboRequest)
def placebo_section(result: Placebos, context: Context) -> Section:
    caption = "These interventions never happened, so about one interval in twenty should miss 0."
    picture = context.picture("Placebos", caption, plots.placebo, result.as_table())
    table = context.table(
        "placebo",
        result.frame,
        "Placebos",
        f"None of these happened. {INTERVALS}",
        {"start": "False start", "groups": "Falsely treated", "median": "Change, %"},
        hidden=("real", "real_rank", "p_value", "ok"),
        essential=("median",),
    )
    where = "earlier dates"
    if result.by == "group":
        where = f"sets of {context.groups_word} that never had it"
    moved = f"{context.labels.the(result.term)} to {len(result.frame)} {where}"
    method = (
        f"As placebos, we moved {moved}, and refitted the model without the treated observations."
    )
    check = _with_troubles(_stands_out(result, context), result, context)
    return _section(result, context, check, picture, table, method)


def _stands_out(result: Placebos, context: Context) -> Check:
    table, model = result.frame, context.fit.model
    count, claims = int(table["z"].count()), int(table["claims_effect"].sum())
    place = int(table["real_rank"].iloc[0])
    where = "earlier dates" if result.by == "date" else "sets of places that never had it"
    text = (
        f"With {context.labels.the(result.term)} moved to {count} {where}, the model claims an "
        f"effect {counted(claims, 'time') if claims else 'in none'}. Among those and the real one, "
        f"the real one is {'the' if place == 1 else ordinal(place)} furthest from no effect."
    )
    too_many = claims > stats.binom.ppf(0.95, count, 0.05)
    ordinary = result.real["claims_effect"] and place > max(0.1 * (count + 1), 1)
    advice = "Do not claim the effect from this model alone."
    gist = "The change does not stand out from those that had other causes."
    if too_many:
        text += " The model finds effects too easily, so its interval is too narrow."
        gist = "The model finds effects even where nothing was done, so it is too sure of this one."
        remedy = model.remedy(context.rows, "correlation")
        advice = f"{remedy} Add anything else that changed, and run the placebos again.".strip()
    if ordinary:
        text += " So it does not stand out from changes that had other causes."
    passed = not (too_many or ordinary)
    return judged("Placebos", passed, text, _about(result, context), advice, gist=gist)
