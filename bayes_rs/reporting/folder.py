"""The folder of results that a study writes."""

import json
import math
from collections.abc import Iterable
from pathlib import Path

from bayes_rs.core.storage import replacing
from bayes_rs.reporting.account import Account
from bayes_rs.reporting.writing import write
from bayes_rs.tables.export import to_csv
from bayes_rs.tables.names import slug


def write_folder(account: Account, folder: Path, title: str | None, formats: Iterable[str]) -> None:
    results = account.results
    diagnosis = results.fit.diagnose()
    diagnostics = {
        "ok": diagnosis.ok,
        "max_r_hat": diagnosis.max_r_hat if math.isfinite(diagnosis.max_r_hat) else None,
        "min_ess": diagnosis.min_ess,
        "divergences": diagnosis.divergences,
        "advice": diagnosis.advice,
        "seed": results.fit.seed,
        "checks": [vars(check) | {"passed": check.passed} for check in account.checks],
    }
    files = {f"{slug(name)}.csv": to_csv(t.reset_index()) for name, t in results.tables.items()}
    for name, contents in (files | {"diagnostics.json": json.dumps(diagnostics, indent=2)}).items():
        with replacing(folder / name) as temporary:
            temporary.write_text(contents, encoding="utf-8")
    document = account.document(title)
    for ending in formats:
        write(document, folder / f"report.{ending}")
