"""The bundled studies, and the commented study files that are made from them."""

import dataclasses
import inspect
import json
import re
import tomllib
from pathlib import Path

from bayes_rs.core.specification import argument_defaults, find_kind
from bayes_rs.errors import InputError, suggest
from bayes_rs.io.read_table import FOLDER

_OPTIONAL = {
    "forecast": "horizon = 10\nscenario = { some_regressor = 1.5 }  # or the name of a file",
    "target": "by = 2030\npercent_below = 50  # or: below = 1200\nbaseline = 2019",
    "rank": 'at = 2019  # for a model with a group\nper = "population"\nsince = 2010',
    "placebo": 'term = "law"  # an intervention in the formula',
    "event_study": 'term = "law"',
    "robustness": 'term = "law"\nmodels = { "With no slope" = { slope = false } }',
    "monitor": "# the bulletin, for data by month, week or day",
    "explain": "start = 2014\nend = 2019",
    "plan": 'measures = [{ name = "Cameras", factor = [0.7, 0.9], share = 0.4, start = 2027 }]',
    "backtest": "origins = [2004, 2009]  # the last period of each fit\nhorizon = 5",
}
# The demo that stands for a kind, where that is not its simplest.
_TYPICAL = {"count_regression": "network"}
_REPORT = """\
# formats = ["html", "docx", "xlsx"]
# length = "brief"  # two pages, for someone who decides
# focus = "..."  # a group to lead with
"""


def demos() -> dict[str, Path]:
    return {path.stem: path for path in sorted((FOLDER / "studies").glob("*.toml"))}


def find_demo(name: str) -> Path:
    if name not in demos():
        raise InputError(f"There is no demo {name!r}. {suggest(name, list(demos()))}")
    return demos()[name]


def template(name: str) -> str:
    """Return a demo's study, or a kind's simplest, with its other keys as comments."""
    import bayes_rs.models  # noqa: F401  (registers the kinds)

    texts = {demo: path.read_text(encoding="utf-8") for demo, path in demos().items()}
    if name not in texts:
        kind = find_kind(name).kind
        name = _TYPICAL.get(kind, name)
    if name not in texts:
        of_kind = [text for text in texts.values() if tomllib.loads(text)["model"]["kind"] == kind]
        texts[name] = min(of_kind, key=len, default=f'[data]\n\n[model]\nkind = "{kind}"\n')
    study = tomllib.loads(texts[name])
    family = find_kind(study["model"]["kind"])
    guide = inspect.cleandoc(family.__doc__ or "").replace("Args:", "Keys of [model]:")
    defaults, in_time = argument_defaults(family), '"time"' in json.dumps(study["model"])
    unused = [
        f"# {field.name} = {json.dumps(defaults[field.name])}"
        if defaults.get(field.name) is not None
        else f"# {field.name} = ..."
        for field in dataclasses.fields(family)
        if field.name
        not in (*study["model"], "priors", "exclude", "complete", "ended", "accept", "outcome_kind")
    ]
    if "complete" in defaults:
        unused.append('# complete = { "2026-11" = 0.6 }  # the share of a count that is in so far')
    if "group" in study["model"] and in_time:
        unused.append("# ended = { some_group = 2011 }  # its last period, as before a merger")
    if in_time:
        unused.append("# exclude = [1990, 1991]  # periods to treat as gaps")
    unused.append('# priors = { some_parameter = "Normal(mu=0, sigma=1)" }')
    text = re.sub(
        r"(?m)^\[model\]\n(.+\n)+", lambda match: match[0] + "\n".join(unused) + "\n", texts[name]
    )
    text = re.sub(r"(?m)^title = .*\n", lambda match: match[0] + _REPORT, text, count=1)
    hint = '[data]\n# For your own table: file = "deaths.csv", relative to this file.\n'
    extras = [f"\n[{key}]\n{body}" for key, body in _OPTIONAL.items() if key not in study]
    return f"{_comment(guide)}\n\n{text.replace('[data]\n', hint)}" + (
        f"\n{_comment(''.join(extras).lstrip())}\n"
        if in_time and extras and "screen" not in study
        else ""
    )


def _comment(text: str) -> str:
    return "\n".join(f"# {line}".rstrip() for line in text.splitlines())
