"""A study that has a `[before_after]`."""

from pathlib import Path
from typing import Any, cast

from bayes_rs.analysis.treatments import BeforeAfter, before_after
from bayes_rs.errors import InputError, listing
from bayes_rs.plots.labels import Labels
from bayes_rs.reporting.naming import LABELS
from bayes_rs.reporting.results import Results
from bayes_rs.study.data import study_table
from bayes_rs.study.schema import Study


def evaluate(
    study: Study, model: Any, folder: Path, data: Path | None, download: bool, progress: bool
) -> Results:
    others = study.model_fields_set - {
        "title",
        "data",
        "model",
        "sampling",
        "before_after",
        "labels",
        "formats",
    }
    others |= set(study.model) - {"kind", "formula", "priors"}
    if others or model.kind != "count_regression":
        raise InputError(
            "[before_after] goes with a count_regression that has only `formula` and `priors`."
            + (f" Remove {listing(sorted(others))}." if others else "")
        )
    table = study_table(study.data, folder, None, data, download)
    labels, table.attrs[LABELS] = Labels.of(study.labels), study.labels
    options: dict[str, Any] = dict(study.before_after or ()) | dict(study.sampling)
    found = before_after(model.formula, table, priors=model.priors, progress=progress, **options)
    result = cast(BeforeAfter, found)
    return Results(result.evaluation.fit, labels, before_after=result)
