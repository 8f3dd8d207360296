"""The folder of results that a study writes."""

import contextlib
import hashlib
import json
import math
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from bayes_rs.core.checks import Topic
from bayes_rs.core.storage import replacing
from bayes_rs.reporting.contents import Contents
from bayes_rs.reporting.context import flat
from bayes_rs.reporting.document import Document
from bayes_rs.reporting.writing import write
from bayes_rs.tables.export import to_csv
from bayes_rs.tables.names import slug

_RECORD = "diagnostics.json"
_OF_RESULTS = (".csv", ".html", ".docx", ".xlsx")


def write_folder(
    contents: Contents,
    document: Document,
    folder: Path,
    formats: Iterable[str],
    inputs: Collection[Path] = (),
) -> list[str]:
    """Clears what an earlier run recorded there, unless it has changed or is one of the `inputs`.

    Returns the names of any other results that are left.
    """
    tables = {f"{slug(name)}.csv": table.data for name, table in contents.tables.items()}
    reports, recorded = [f"report.{ending}" for ending in formats], _recorded(folder)
    left, inputs = [], {path.resolve() for path in inputs}
    for path in sorted(folder.iterdir()):
        of_results = path.suffix in _OF_RESULTS and path.is_file() and path.resolve() not in inputs
        if not of_results or path.name in (*tables, *reports):
            continue
        with contextlib.suppress(PermissionError):  # it is open in another program
            if path.name in recorded and recorded[path.name] == _digest(path):
                path.unlink()
                continue
        left.append(path.name)
    files, refused = {}, []
    try:
        for name in (*tables, *reports):
            try:
                if name in tables:
                    _write_text(folder / name, to_csv(flat(tables[name])))
                else:
                    write(document, folder / name)
                files[name] = _digest(folder / name)
            except PermissionError as error:  # one that is open does not stop the others
                refused.append(str(error))
    finally:
        _write_text(
            folder / _RECORD, json.dumps(_diagnostics(contents) | {"files": files}, indent=2)
        )
    if refused:
        raise PermissionError(" ".join(refused))
    return left


def _recorded(folder: Path) -> dict[str, str]:
    try:
        return dict(json.loads((folder / _RECORD).read_text("utf-8"))["files"])
    except (OSError, ValueError, KeyError, TypeError):  # there is none, or it is someone else's
        return {}


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _diagnostics(contents: Contents) -> dict[str, Any]:
    fit = contents.context.fit
    diagnosis = fit.diagnose()
    checks = [
        {key: getattr(check, key) for key in ("name", "level", "text", "affects", "advice")}
        | {"aside": check.topic is Topic.NONE, "passed": check.passed}
        for check in contents.checks
    ]
    return {
        "ok": diagnosis.ok,
        "max_r_hat": diagnosis.max_r_hat if math.isfinite(diagnosis.max_r_hat) else None,
        "min_ess": diagnosis.min_ess,
        "divergences": diagnosis.divergences,
        "advice": diagnosis.advice,
        "seed": fit.seed,
        "checks": checks,
    }
