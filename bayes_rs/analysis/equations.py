"""Apply an analysis of one equation to each equation of a model that has several."""

import functools
from collections.abc import Callable
from typing import Concatenate

import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.core.fit import Fit


def by_equation[**P](
    analyse: Callable[Concatenate[Fit, P], pd.DataFrame],
) -> Callable[Concatenate[Fit, P], pd.DataFrame]:
    """Stack the equations' tables under an outer index level, `equation`."""

    @checked
    @functools.wraps(analyse)
    def stacked(fit: Fit, *args: P.args, **kwargs: P.kwargs) -> pd.DataFrame:
        if not fit.parts:
            return analyse(fit, *args, **kwargs)
        tables = {name: analyse(part, *args, **kwargs) for name, part in fit.parts.items()}
        return pd.concat(tables, names=["equation"])

    return stacked
