"""The folder of results that a study writes."""

import json
import math
from pathlib import Path

from bayes_rs.core.storage import replacing
from bayes_rs.reporting.page import write_page
from bayes_rs.reporting.results import Results
from bayes_rs.tables.export import to_csv
from bayes_rs.tables.names import slug


def write_folder(results: Results, folder: Path, title: str | None) -> None:
    diagnosis = results.fit.diagnose()
    diagnostics = {
        "ok": diagnosis.ok,
        "max_r_hat": diagnosis.max_r_hat if math.isfinite(diagnosis.max_r_hat) else None,
        "min_ess": diagnosis.min_ess,
        "divergences": diagnosis.divergences,
        "advice": diagnosis.advice,
        "seed": results.fit.seed,
        "checks": [vars(check) for check in results.checks],
    }
    files = {f"{slug(name)}.csv": to_csv(t.reset_index()) for name, t in results.tables.items()}
    for name, contents in (files | {"diagnostics.json": json.dumps(diagnostics, indent=2)}).items():
        with replacing(folder / name) as temporary:
            temporary.write_text(contents, encoding="utf-8")
    write_page(results, folder / "report.html", title)
