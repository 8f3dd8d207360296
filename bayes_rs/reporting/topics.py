"""The questions that a report answers, the most important first."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from bayes_rs import plots
from bayes_rs.analysis.counts import has_sites
from bayes_rs.analysis.curves import has_curves
from bayes_rs.core.abilities import HasFindings, components_of, effects_of
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.plots.estimates import MEASURES
from bayes_rs.plots.labels import Labels
from bayes_rs.plots.prognosis import searched
from bayes_rs.plots.sites import factors
from bayes_rs.plots.style import Figure, labelled
from bayes_rs.plots.targets import targets_by_group
from bayes_rs.reporting import effects, findings, rankings
from bayes_rs.reporting.document import Picture
from bayes_rs.reporting.results import Results
from bayes_rs.wording import capitalised

# With more groups than this, a panel for each belongs in the annex.
MANY_GROUPS = 12


@dataclass(frozen=True, eq=False)
class Topic:
    about: str
    """As a check names it, such as "the forecast"."""
    sentences: list[str]
    pictures: list[Picture] = field(default_factory=list)
    tables: list[str] = field(default_factory=list)
    looks_ahead: bool = False


def picture(
    labels: Labels, title: str, caption: str, plot: Callable[..., Figure], *arguments: Any
) -> Picture:
    def draw() -> Figure:
        with labelled(labels):
            return plot(*arguments)

    return Picture(capitalised(title), caption, draw)


def topics_of(results: Results) -> list[Topic]:
    """What was asked for comes first, then interventions, and then the model's own question."""
    if results.before_after is not None:
        return [_treatment(results)]
    standing, screening = list(_rankings(results)), list(_screening(results))
    laws, others = _effects(results)
    asked = [
        *(laws[:1] if results.challenges else []),
        *(standing if results.rank is not None else []),
        *_target(results),
        *(screening if results.screen is not None else []),
    ]
    trends, ahead = list(_trends(results)), list(_forecasts(results))
    found = [*asked, *laws, *standing, *screening, *ahead, *others, *trends]
    found = [topic for topic in dict.fromkeys(found) if topic.sentences or topic.pictures]
    if not any(topic.sentences for topic in found):
        found.insert(
            0,
            Topic(
                "the findings",
                [
                    f"The model describes {results.labels.name(results.inference.rows.name)}, and "
                    "has no effect or trend to report."
                ],
            ),
        )
    return found


def _treatment(results: Results) -> Topic:
    assert results.before_after is not None
    caption = "The naive figure credits the treatment with any regression to the mean."
    table = results.tables["modification_factors"]
    return Topic(
        "the modification factors",
        findings.of_treatment(results.before_after, results.labels),
        [picture(results.labels, "Crash modification factors", caption, factors, table)],
        ["modification_factors", "sites"],
    )


def _effects(results: Results) -> tuple[list[Topic], list[Topic]]:
    """A topic for each intervention, and one for all the other terms."""
    fit, labels, inference = results.fit, results.labels, results.inference
    asked = [table.attrs["term"] for table in results.challenges.values()]
    spoken, laws = effects.spoken(inference), list[Topic]()
    spoken.sort(key=lambda effect: not any(effects.is_about(effect, term) for term in asked))
    paths = [effect.term for effect in effects_of(inference) if effect.without]
    all_effects = []
    if sum(effect.measure in MEASURES for effect in effects_of(inference)) > 2:
        caption = "An interval that crosses the line at 0 leaves the direction of an effect open."
        plot = partial(plots.effects, categories=results.categories)
        all_effects = [picture(labels, "The effects side by side", caption, plot, fit)]
    rest = [effect for effect in spoken if not effects.is_intervention(effect, inference)]
    for effect in (effect for effect in spoken if effect not in rest):
        name, pictures = labels.the(effect.cause.name if effect.cause else ""), []
        if not laws:
            pictures = list(_challenges(results))
        if effect.term in paths and not fit.parts and len(laws) < 3:
            caption = (
                "The gap between the lines is the shift that nothing else in the model explains."
            )
            drawn = picture(
                labels, f"With and without {name}", caption, plots.counterfactual, fit, effect.term
            )
            pictures.insert(len(pictures) if inference.rows.groups else 0, drawn)
        if not pictures and not laws:
            pictures, all_effects = all_effects, []
        tables = (
            [] if laws else ["effects", "robustness", "event_study", "placebo", "effects_by_group"]
        )
        laws.append(
            Topic(
                f"the effect of {name}",
                [effects.of_intervention(effect, results)],
                pictures,
                tables,
            )
        )
    if not laws:
        all_effects += _challenges(results)
    sentences = effects.of_other_effects(rest, results)
    if has_sites(fit):
        sentences += findings.of_heterogeneity(results)
    return laws, [
        Topic("the other effects" if laws else "the effects", sentences, all_effects, ["effects"])
    ]


def _challenges(results: Results) -> Iterator[Picture]:
    about = {
        "robustness": ("Under other models", "Each effect is the average while it was in force."),
        "event_study": (
            "Before and after the start",
            "If nothing else changed, the periods before the start lie near 0.",
        ),
        "placebo": (
            "Placebos",
            "These interventions never happened, so about one interval in twenty should miss 0.",
        ),
    }
    for name in (name for name in about if name in results.challenges):
        yield picture(results.labels, *about[name], getattr(plots, name), results.challenges[name])


def _rankings(results: Results) -> Iterator[Topic]:
    fit, draw = results.fit, partial(picture, results.labels)
    now, change = map(results.rankings.get, ("standing", "progress"))
    overlap = (
        f"{capitalised(results.groups_word)} whose rank intervals overlap cannot be put in order "
        "with confidence."
    )
    if now is not None:
        at, per = now.attrs["at"], now.attrs["per"]
        caption = (
            f"The underlying rate leaves out chance, which matters most for small counts. {overlap}"
        )
        pictures = [draw(f"Standing in {at}", caption, plots.standing, fit, at, per)]
        if per and not now["extrapolated"].all():
            caption = (
                "A point inside the funnel differs from the overall rate by no more than chance."
            )
            pictures.append(draw("Funnel plot", caption, plots.funnel, fit, at, per))
        yield Topic("the ranking", rankings.of_standing(now, results), pictures, ["standing"])
    if change is not None:
        at, per, since = (change.attrs[key] for key in ("at", "per", "since"))
        pictures = [draw(f"Progress since {since}", overlap, plots.standing, fit, at, per, since)]
        if now is not None:
            caption = "The safest are on the left, and those that improved most are at the bottom."
            pictures.append(
                draw("Level and progress", caption, plots.progress, fit, since, at, per)
            )
        yield Topic("the ranking", rankings.of_progress(change, results), pictures, ["progress"])
    if has_curves(fit):
        caption = "Each is shown with the period in which it was nearest to that level."
        pictures = [draw("Ranking at one motorisation", caption, plots.ranking, fit)]
        yield Topic("the ranking", rankings.of_curves(results), pictures, ["ranking"])


def _target(results: Results) -> Iterator[Topic]:
    if target := results.target:
        caption = (
            "The dashed line is the steady change from the latest value that just meets the target."
        )
        pictures = [
            picture(
                results.labels, "The forecast against the target", caption, plots.target, target
            )
        ]
        if len(target.limits) > 2:
            caption = "The forecasts include chance, which is most of the width for small counts."
            each = picture(
                results.labels,
                f"The target in each of the {results.groups_word}",
                caption,
                targets_by_group,
                target,
            )
            pictures.insert(0 if results.labels.focus else 1, each)
        yield Topic("the target", rankings.of_target(target, results), pictures, ["target"], True)


def _screening(results: Results) -> Iterator[Topic]:
    if (table := results.tables.get("screening")) is not None:
        caption = "A site's count is partly chance, so its estimate is drawn towards its peers'."
        drawn = picture(
            results.labels, f"The worst {results.groups_word}", caption, plots.screening, table
        )
        yield Topic(
            "the list of the worst sites",
            findings.of_screening(table, results),
            [drawn],
            ["screening"],
        )


def _forecasts(results: Results) -> Iterator[Topic]:
    forecast, labels = results.forecast, results.labels
    if not forecast:
        return
    caption, pictures = (
        "The band includes chance variation as well as uncertainty about the trend.",
        [],
    )
    shown = {f"Forecast of {labels.name(name)}": forecast[name] for name in forecast.outcomes}
    if forecast.groups:
        title = f"Forecast of {labels.name(forecast.name)}"
        shown = {}
        if forecast.kind.has_a_total and not results.target:
            shown[f"{title}, in total"] = forecast.over_groups()
        if labels.focus in forecast.groups:
            shown[f"{title} in {labels.group(labels.focus)}"] = forecast.select(str(labels.focus))
        if len(forecast.groups) <= MANY_GROUPS:
            shown[title] = forecast
    pictures = [
        picture(labels, title, caption, plots.forecast, own) for title, own in shown.items()
    ]
    sentences = [] if results.target else [findings.of_forecast(forecast, results)]
    if results.long_range:
        sentences += findings.of_outlook(results.long_range, labels)
        caption = "Each line is the median of the futures in the top or bottom quarter of both."
        pictures.append(
            picture(labels, "Four alternatives", caption, plots.alternatives, results.long_range)
        )
    yield Topic("the forecast", sentences, pictures, [] if results.target else ["forecast"], True)


def _trends(results: Results) -> Iterator[Topic]:
    sentences, pictures = [], []
    for part in results.fit.parts.values() or [results.fit]:
        inference = inference_of(part)
        if isinstance(part.model, HasFindings):
            sentences += [
                findings.of_finding(own, results) for own in part.model.main_findings(inference)
            ]
        if part.model.is_series and len(inference.rows.groups) <= MANY_GROUPS:
            pictures.append(fitted_series(part, results.labels))
    if searched(results.fit):
        caption = "Several humps mean that rival periods fit the data. Forecasts weigh them all."
        pictures.append(
            picture(results.labels, "Support for each period", caption, plots.periods, results.fit)
        )
    yield Topic("the trend", sentences, pictures, ["breaks"])


def fitted_series(fit: Fit, labels: Labels) -> Picture:
    inference = inference_of(fit)
    name = labels.name(inference.rows.name)
    if len(components_of(inference)) > 1 and not inference.rows.groups:
        caption = "The panels below the first are on the model's scale: logs, for a logged outcome."
        return picture(labels, f"{name}: the series and its parts", caption, plots.components, fit)
    caption = "The band is for the expected value. Single observations scatter more widely."
    return picture(labels, f"{name}: observed and expected", caption, plots.fitted, fit)
