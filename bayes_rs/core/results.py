"""What every result of an analysis has in common: it knows the data that it is about."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.core.inference import Inference
from bayes_rs.core.specification import Listed
from bayes_rs.errors import InputError
from bayes_rs.tables.rows import Rows

_SAMPLE = 48


@dataclass(frozen=True)
class Source:
    """A sample of an outcome's figures, by which to know them again.

    It holds only what JSON can.
    """

    outcome: str
    end: str
    """The last period of the data, if they have periods."""
    sample: Sequence[Sequence[Any]]
    """The group, the period or row, and the figure of some cells."""
    excluded: Sequence[int] = ()
    """The periods that the model passed over."""
    model: str = ""
    seed: int | None = None
    """These two are of a result that was made from one fit."""
    pandemic_passes: bool = False
    """Whether that fit took the pandemic for a passing dip."""

    @classmethod
    def from_rows(cls, rows: Rows) -> Source:
        figures = _figures(rows)
        spread = np.unique(np.linspace(0, len(figures) - 1, _SAMPLE).astype(int))
        sample = [[group, int(when), float(y)] for (group, when), y in figures.iloc[spread].items()]
        end = rows.axis.text(rows.with_set_aside().time.max()) if rows.axis else ""
        return cls(rows.name, end, sample, sorted(rows.excluded))

    @classmethod
    def from_fit(cls, inference: Inference) -> Source:
        source = inference.remember("source", lambda: cls.from_rows(inference.rows))
        passes = any(str(name).startswith("pandemic_dip") for name in inference.posterior)
        model = repr(inference.model)
        return replace(source, model=model, seed=inference.seed, pandemic_passes=passes)

    def agrees_with(self, rows: Rows) -> bool:
        """Return True if the rows have some of these cells, and the same figures in them."""
        groups, times, figures = zip(*self.sample, strict=True)
        theirs = _figures(rows).reindex(pd.MultiIndex.from_arrays([groups, times])).to_numpy()
        shared = ~np.isnan(theirs)
        return bool(shared.any()) and np.allclose(theirs[shared], np.array(figures)[shared], atol=0)


def _figures(rows: Rows) -> pd.Series:
    rows = rows.with_set_aside()
    rows = rows.take((rows.measure == 0) & ~np.isnan(rows.outcome))
    groups = np.array(rows.groups or [""], object)[rows.group]
    return pd.Series(rows.outcome, [groups, rows.time if rows.axis else rows.position])


class Result(Listed):
    """The base of what an analysis returns, and `report(..., results=[...])` takes."""

    source: Source | None

    @property
    def converged(self) -> bool:
        """Return True if all the further fits that it made converged."""
        return True

    @property
    def internal_fit(self) -> Inference | None:
        """Return the fit that the analysis made for itself, if any.

        It can then be reported alone.
        """
        return None

    @property
    def adds_measures(self) -> bool:
        """Return True for a plan with measures, which a report's target is then without."""
        return False

    def related_results(self) -> list[Result]:
        """Return what a report should show with it, unless it is given another of that kind."""
        return []

    def for_report(self, inference: Inference) -> Result:
        """Return the result as that fit's report shows it, and refuse one of other data."""
        equations = [inference.rows, *(part.rows for part in inference.parts.values())]
        if self.source is None or any(map(self.source.agrees_with, equations)):
            return self
        theirs, ours = self.source.outcome, inference.rows.name
        about = f"another table of {ours}" if theirs == ours else f"{theirs}, and the fit of {ours}"
        raise InputError(
            f"One of the results is of {about}. Make it from the same data as the fit, or give it "
            "a report of its own."
        )
