"""A model, its data and its posterior draws."""

from __future__ import annotations

import html
import importlib.metadata
import os
import platform
from collections.abc import Callable, Iterator, Mapping
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.core import diagnostics, predictive, sampling, seasons
from bayes_rs.core.deferred import graph, pm, xr
from bayes_rs.core.effect import Effect
from bayes_rs.core.laws.base import Law
from bayes_rs.core.priors import Priors
from bayes_rs.tables.columns import Table
from bayes_rs.tables.rows import Rows

if TYPE_CHECKING:
    from bayes_rs.core.forecast import Forecast
    from bayes_rs.core.model import Model
    from bayes_rs.core.scenario import Scenario

# The most draws-by-rows cells that are worked on at once.
BLOCK = 1_000_000
_FORMATS: dict[str, Any] = {
    "float_format": lambda value: f"{value:.1f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}",
    "formatters": {"r_hat": "{:.3f}".format}
    | dict.fromkeys(("ess_bulk", "ess_tail"), "{:.0f}".format),
}


@cache
def current_versions() -> dict[str, str]:
    packages = ("bayes-rs", "pymc", "pytensor", "nutpie", "arviz", "numba", "numpy", "pandas")
    versions = {name: importlib.metadata.version(name) for name in packages}
    return {"python": platform.python_version()} | versions


class Origin(NamedTuple):
    """What a fit that an earlier release sampled needs, to be read as it was then."""

    model: Mapping[str, Any]
    """As it was saved."""
    table: pd.DataFrame
    faults: tuple[str, ...]


class Fit:
    """What `model.fit(data)` and `bayes_rs.load(path)` return."""

    def __init__(
        self,
        model: Model,
        data: Table,
        posterior: xr.Dataset,
        sample_stats: xr.Dataset,
        seed: int,
        versions: Mapping[str, str] | None = None,
        idata: xr.DataTree | None = None,
        origin: Origin | None = None,
    ) -> None:
        self.origin = origin
        self.model, self.seed = model, seed
        self.versions = dict(versions or current_versions())
        self.posterior, self.sample_stats = posterior, sample_stats
        self._data = data.copy()
        if idata is not None:
            self.idata = idata

    @property
    def data(self) -> pd.DataFrame:
        """The table that was fitted, as it was given."""
        return self._data.copy(deep=False)

    @cached_property
    def idata(self) -> xr.DataTree:
        """The ArviZ tree. For a large table, the groups with a value a row keep fewer draws."""
        groups = {"posterior": self.posterior, "sample_stats": self.sample_stats}
        return xr.DataTree.from_dict(groups | self.pointwise_groups())

    @checked
    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Each parameter's mean, sd, equal-tailed interval, R-hat and effective sample sizes."""
        return diagnostics.summarise(self.posterior, self.reported, prob)

    def diagnose(self) -> diagnostics.Diagnosis:
        """Whether the sampler converged, and what to do if not."""
        return diagnostics.diagnose(self.posterior, self.sample_stats)

    def residuals(self) -> pd.DataFrame:
        """Observed and fitted values, and standardised residuals: one step ahead, in a series."""
        fitted, residuals = self.residual_draws
        return self.rows.keys().assign(
            observed=self.rows.outcome,
            fitted=np.where(np.isnan(residuals[0]), np.nan, np.median(fitted, axis=0)),
            residual=residuals.mean(axis=0),
        )

    @checked
    def predict(self, new_data: Table, prob: float = 0.95) -> pd.DataFrame:
        """The predictive mean, median and interval of the outcome in each new row.

        A period of a fitted series is predicted from all the other periods.
        """
        diagnostics.tails(prob)
        keys = self.model.read(new_data, like=self.rows).keys()
        return keys.assign(**diagnostics.interval(self.model.predict(self, new_data), prob))

    def loo(self) -> Any:
        """ArviZ's pointwise leave-one-out result, on the scale of the data.

        In a series one period is held out, and both earlier and later ones are kept. That tests
        the fit; `backtest` tests forecasts.
        """
        return self._loo

    def forecast(self, horizon: int, scenario: Scenario | None = None) -> Forecast:
        """Joint draws of the next `horizon` periods, given the future of each regressor."""
        sampling.require_whole("horizon", horizon, 1)
        return self.model.forecast(self, horizon, scenario)

    @checked
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file. If that fails, an earlier file at the path is left whole."""
        from bayes_rs.core.storage import save

        save(self, path)

    @property
    def parts(self) -> dict[str, Fit]:
        """The fit of each equation of a model that has several. Otherwise, empty."""
        return {}

    def __repr__(self) -> str:
        table = self.summary().to_string(**_FORMATS, max_rows=60)
        return f"{self.model!r}\n{self.diagnose()!r}\n\n{table}"

    def _repr_html_(self) -> str:
        table = self.summary().to_html(**_FORMATS, max_rows=40)
        model, verdict = html.escape(repr(self.model)), html.escape(repr(self.diagnose()))
        return f"<p><code>{model}</code></p><p>{verdict}</p>{table}"

    # The rest serves families and analyses.

    @cached_property
    def rows(self) -> Rows:
        return self.model.rows(self.table)

    @property
    def table(self) -> pd.DataFrame:
        """The data as they were read for sampling."""
        return self._data if self.origin is None else self.origin.table

    @property
    def faults(self) -> tuple[str, ...]:
        return () if self.origin is None else self.origin.faults

    @property
    def notes(self) -> tuple[str, ...]:
        return self.rows.notes

    @cached_property
    def alarms(self) -> tuple[str, ...]:
        """What makes this fit's answers wrong, though it may have converged."""
        return (*self.faults, *self._season_left_out(), *self.model.alarms(self))

    def _season_left_out(self) -> list[str]:
        if not self.model.is_series or self.rows.calendar.per_year < 2:
            return []
        found = seasons.pattern_left(self.rows, self.rough_residuals)
        if found is None:
            return []
        cycle, share = found
        return [
            f"The season is missing from this model of {self.rows.name}: a pattern over the "
            f"{cycle} makes up {share:.0%} of what it leaves unexplained, so effects and forecasts "
            f"may be far off. {self.model.season_remedy(self.rows, cycle)}"
        ]

    @cached_property
    def rough_residuals(self) -> np.ndarray:
        """Each row's standardised residual, from a few draws."""
        rng = self.rng("residuals")
        residuals = self.collect(lambda law: law.residuals(rng)[1], 8).mean(axis=0)
        for series in self.rows.series().values():
            residuals[series[: self.model.burn_in(self.rows)]] = np.nan
        return residuals

    @cached_property
    def priors(self) -> Priors:
        return self.model.resolve_priors(self.rows)

    @cached_property
    def pymc_model(self) -> pm.Model:
        return self.model.assemble(self.rows, self.priors)

    @property
    def reported(self) -> list[str]:
        return [name for name in self.model.reported if name in self.posterior]

    @property
    def shape(self) -> tuple[int, int]:
        """Chains, and draws in each."""
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    def rng(self, purpose: str) -> np.random.Generator:
        return sampling.generator(self.seed, purpose)

    def kept(self, most: int | None) -> np.ndarray:
        """The numbers of about `most` evenly spread draws, the same number from each chain."""
        chains, draws = self.shape
        each = draws if most is None else int(np.clip(most // chains, 1, draws))
        return (np.arange(chains)[:, None] * draws + np.arange(each) * (draws // each)).ravel()

    def draws(self, most: int | None = None) -> dict[str, np.ndarray]:
        """Each variable after one axis of draws."""
        kept = self.kept(most)
        return {
            str(name): values.to_numpy().reshape(-1, *values.shape[2:])[kept]
            for name, values in self.posterior.items()
        }

    def laws(self, most: int | None = None) -> Iterator[Law]:
        """The observation law, a block of draws at a time."""
        for block in blocks(self.draws(most), len(self.rows)):
            yield graph.observation_law(self.pymc_model, self.rows, block)

    def collect(self, compute: Callable[[Any], np.ndarray], most: int | None = None) -> np.ndarray:
        return np.concatenate([compute(law) for law in self.laws(most)])

    @cached_property
    def effects(self) -> list[Effect]:
        return self.model.effects(self)

    @cached_property
    def components(self) -> dict[str, np.ndarray]:
        return self.model.components(self)

    @cached_property
    def residual_draws(self) -> tuple[np.ndarray, np.ndarray]:
        """Fitted values and standardised residuals, as draws by rows."""
        most = min(1000, predictive.draws_to_keep(self, 12 * len(self.rows)))
        both = self.collect(lambda law: np.stack(law.residuals(self.rng("residuals")), 1), most)
        for series in self.rows.series().values():
            both[:, 1, series[: self.model.burn_in(self.rows)]] = np.nan
        return both[:, 0], both[:, 1]

    def pointwise_groups(self) -> dict[str, xr.Dataset]:
        return predictive.pointwise_groups(self)

    @cached_property
    def _loo(self) -> Any:
        return predictive.loo(self)


def blocks(draws: Mapping[str, np.ndarray], rows: int) -> Iterator[dict[str, np.ndarray]]:
    count, size = len(next(iter(draws.values()))), max(BLOCK // rows, 1)
    for first in range(0, count, size):
        yield {name: values[first : first + size] for name, values in draws.items()}
