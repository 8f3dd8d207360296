"""Does a ranking of sites find the crashes of later years?"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_rs.arguments import checked
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.fitting import infer
from bayes_rs.core.inference import Inference
from bayes_rs.core.results import Result, Source
from bayes_rs.deferred import plots
from bayes_rs.engine.sampling.settings import Settings
from bayes_rs.errors import InputError
from bayes_rs.questions.roads.sites import (
    Road,
    SiteTotals,
    empirical_bayes,
    length_column,
    site_sizes,
    site_starts,
    worth,
)
from bayes_rs.tables.rows import Rows

SITE_BASELINES = ("counts", "empirical_bayes")


@dataclass(frozen=True, eq=False, repr=False)
class SiteBacktest(Result):
    """What `backtest` returns for a panel of sites.

    Attributes:
        forecasts: Each site's `predicted` and `observed` count in the later periods.
        folds: Each fit's diagnostics, or the error that stopped it.
        notes: What was assumed or left out.
    """

    forecasts: pd.DataFrame
    """Each site's `predicted` and `observed` count in the later periods, and its `size` in them."""
    folds: pd.DataFrame
    notes: tuple[str, ...]
    top: float
    source: Source | None = None

    _listed = ("scores", "plot", "forecasts", "folds", "notes")

    @checked
    def scores(self, by: str | None = None) -> pd.DataFrame:
        """Return the scores by forecaster, or by "origin" too.

        Higher is better, but for `total_ratio`.

        `caught` is the share of later crashes on the worst `top` of the network. `log_score` is a
        site's mean Poisson log probability, once predictions are scaled to the later total.
        `total_ratio` is the predicted total over the observed one.

        Args:
            by: "origin" splits them by origin.

        Returns:
            A row for each forecaster.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("treatment_simulated").eval("year = 2000 + after")
            >>> model = brs.CountRegression("crashes ~ log(aadt)", group="site", time="year")
            >>> result = brs.backtest(model, data, origins=2000, seed=1)
            >>> list(result.scores())
            ['caught', 'log_score', 'total_ratio']
        """
        if by not in (None, "origin"):
            raise InputError(f"Scores of sites can be split by 'origin', not by {by!r}.")
        folds = self.forecasts.groupby(["forecaster", "origin"], sort=False)
        table = pd.DataFrame({key: _scores(fold, self.top) for key, fold in folds}).T
        table = table.rename_axis(["forecaster", "origin"])
        return table if by else table.groupby("forecaster", sort=False).mean()

    def plot(self, **options: Any) -> Any:
        """Plot the later crashes that each ranking catches, as `plots.backtest`.

        Args:
            **options: Any arguments of that function, such as `labels`.

        Returns:
            A matplotlib Figure.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("treatment_simulated").eval("year = 2000 + after")
            >>> model = brs.CountRegression("crashes ~ log(aadt)", group="site", time="year")
            >>> result = brs.backtest(model, data, origins=2000, seed=1)
            >>> figure = result.plot()
        """
        return plots.backtest(self, **options)

    def __repr__(self) -> str:
        return "\n".join([self.scores().to_string(float_format="{:.4f}".format), *self.notes])

    def _repr_html_(self) -> str:
        return self.scores().to_html(float_format="{:.4f}".format)


def shares_caught(sites: pd.DataFrame) -> np.ndarray:
    """Return rows of the share of the network picked, worst first, and of the crashes on it."""
    rates = sites.get("rate", sites["predicted"] / sites["size"]).round(9)
    reached = sites[["size", "observed"]].groupby(rates).sum()[::-1].cumsum()
    return np.vstack([[0, 0], reached / reached.iloc[-1]])


def _scores(sites: pd.DataFrame, top: float) -> dict[str, float]:
    """Score one fold. Sites that tie, and the one that straddles the limit, count in proportion."""
    shares = shares_caught(sites)
    ratio = sites["predicted"].sum() / sites["observed"].sum()
    score = stats.poisson(sites["predicted"] / ratio).logpmf(sites["observed"]).mean()
    return {"caught": float(np.interp(top, *shares.T)), "log_score": score, "total_ratio": ratio}


def check_site_question(
    models: Mapping[str, Any], data: pd.DataFrame, of: str | None, per: str | None, top: float
) -> str:
    """Check a backtest of sites, and return the name of the count that is scored."""
    if not 0 < top < 1:
        raise InputError(f"`top` is a share of the network, such as 0.05, not {top!r}.")
    if set(models) & set(SITE_BASELINES) or any(model.is_series for model in models.values()):
        raise InputError(
            "Give models of sites only. 'counts' and 'empirical_bayes' are the baselines."
        )
    for model in models.values():
        rows = model.rows(data)
        site_sizes(data, rows, per)
        (name,) = worth([rows.name, *model.severity], of, None)
    return name


def _split(model: Any, data: pd.DataFrame, origin: int, horizon: int) -> list[pd.DataFrame]:
    rows = model.rows(data)
    later = (rows.time > origin) & (rows.time <= origin + horizon)
    return [data.iloc[np.sort(rows.position[which])] for which in (rows.time <= origin, later)]


def _beside_later(
    rates: pd.Series, model: Any, later: pd.DataFrame, of: str | None, per: str | None
) -> pd.DataFrame:
    """Set what each site's rate predicts beside its later counts."""
    rows = model.rows(later)
    observed = np.add.reduceat(_counts(rows, of), site_starts(rows))
    table = pd.DataFrame({"observed": observed, "size": site_sizes(later, rows, per)}, rows.groups)
    table["periods"] = site_sizes(later, rows, None)
    return table.assign(predicted=rates * table["size"]).dropna().rename_axis("site").reset_index()


def _counts(rows: Rows, of: str | None) -> np.ndarray:
    return rows.outcome if of in (None, rows.name) else rows.columns[str(of)]


def fold_figures(inference: Inference) -> dict[str, Any]:
    """Return the diagnostics that a backtest lists for each of its fits."""
    diagnosis = inference.diagnose()
    return {
        name: getattr(diagnosis, name) for name in ("ok", "max_r_hat", "min_ess", "divergences")
    }


def site_fold(
    model: Any,
    data: pd.DataFrame,
    origin: int,
    horizon: int,
    settings: Settings,
    of: str | None,
    per: str | None,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    earlier, later = _split(model, data, origin, horizon)
    fit, rows = Fit(infer(model, earlier, settings)), model.rows(earlier)
    sizes = pd.Series(site_sizes(earlier, rows, per), rows.groups)
    (expected,) = SiteTotals.from_fit(fit, of, None).means.values()
    table = _beside_later(expected / sizes, model, later, of, per)
    return table.assign(origin=rows.calendar.text(origin)), fold_figures(inference_of(fit))


def site_baselines(
    model: Any, data: pd.DataFrame, origin: int, horizon: int, of: str | None, per: str | None
) -> pd.DataFrame:
    earlier, later = _split(model, data, origin, horizon)
    rows = model.rows(earlier)
    counts = np.add.reduceat(_counts(rows, of), site_starts(rows))
    sizes = site_sizes(earlier, rows, per)
    lengths = site_sizes(earlier, rows, length_column(model.parsed) or per)
    lengths = lengths / site_sizes(earlier, rows, None)
    estimates = (
        counts,
        empirical_bayes(model.predictor(rows), site_starts(rows), counts, lengths)[0],
    )
    return pd.concat(
        _beside_later(pd.Series(values / sizes, rows.groups), model, later, of, per).assign(
            forecaster=name, origin=rows.calendar.text(origin)
        )
        for name, values in zip(SITE_BASELINES, estimates, strict=True)
    )


def along_stretches(
    forecasts: pd.DataFrame, road: Road, sites: Sequence[str], window: float
) -> pd.DataFrame:
    """Add the `stretch` that each forecaster puts a site in, and that stretch's `rate`."""
    tables = []
    for _, fold in forecasts.groupby(["forecaster", "origin"], sort=False):
        part = road.take(pd.Index(sites).get_indexer(fold["site"]))
        values = (fold["predicted"] / fold["periods"]).to_numpy()
        stretch = part.stretches(window, values)
        sums = (
            pd.DataFrame({"value": values, "length": part.lengths})
            .groupby(stretch)
            .transform("sum")
        )
        rate = np.where(stretch < 0, -1, sums["value"] / sums["length"])
        tables.append(fold.assign(size=part.lengths * fold["periods"], stretch=stretch, rate=rate))
    return pd.concat(tables)
