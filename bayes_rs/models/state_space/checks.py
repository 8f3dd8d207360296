"""What a reader of a structural model should not take on trust."""

from collections.abc import Iterator

from bayes_rs.core.checks import FORECASTS, Check, Topic, Words, worth_knowing
from bayes_rs.core.inference import Inference
from bayes_rs.models import shapes
from bayes_rs.models.state_space.options import Options
from bayes_rs.wording import in_words


def warnings(model: Options, inference: Inference) -> Iterator[Check]:
    """Of each intervention with one coefficient, whose jumps differ between the groups."""
    rows, X = inference.rows, model.parsed.regressors(inference.rows)
    yield from shapes.unsettled(X, inference)
    changes = model.changes(rows) if model.group else None
    own = {*model.random_columns(rows), *model.varying_columns(rows), *X.shapes}
    for i in sorted(set(range(len(X.columns))) - own):
        if changes and X.kinds[i] in ("indicator", "phased") and changes.differ(rows, i):
            yield worth_knowing(
                "One effect for all",
                f"The effect of {X.labels[i]} differs between the groups by more than chance, and "
                "the model gives all of them the same one.",
                f"the effect of {X.labels[i]}, and what it avoided",
                f"Give random={[*model.random, X.columns[i].term]!r}, so that each has its own.",
            )


def checks(model: Options, inference: Inference, words: Words) -> Iterator[Check]:
    rows = inference.rows

    def period(time: int) -> str:
        return words.period_text(rows.calendar.text(time))

    if marks := model.marks(rows):
        places = (f"{words.place(rows.groups[own.group])} in {period(own.time)}" for own in marks)
        yield worth_knowing(
            "Breaks",
            "These changes are far beyond the usual ones, as at a change of definition or in a "
            f"freak period: {in_words(dict.fromkeys(places), 12)}. They are marked, so that they "
            "bend no trend.",
            "progress across those dates, which includes them",
            "Check whether the definition changed. The table of breaks has their sizes.",
            Topic.PROGRESS,
            "Some series have sudden jumps, which may be changes of definition.",
        )
    if bursts := model.bursts(rows):
        yield worth_knowing(
            "Bursts",
            f"The counts of {in_words(map(words.place, bursts))} are small and come in bursts, "
            "which are taken to pass and not to turn the trend.",
            "the forecast of those series, if a burst was the start of a lasting change",
            "Look at their data. If one is a category for what is unknown, add it to another.",
            Topic.FORECAST,
        )
    if shocks := model.marks(rows, shared=True):
        yield worth_knowing(
            "Common shocks",
            "All the series moved together far more than usual in "
            f"{in_words(period(own.time) for own in shocks)}, which is taken for a lasting shift.",
            "the forecast, if it was a passing one",
            "In that case leave those periods out with `exclude`.",
            Topic.FORECAST,
        )
    if model.group and rows.calendar.in_pandemic(rows.time.max()):
        yield worth_knowing(
            "The pandemic",
            "The data end in the pandemic, when traffic was low, and forecasts go on from there.",
            FORECASTS,
            "Compare them with a fit that has exclude=[2020, 2021].",
            Topic.FORECAST,
        )
