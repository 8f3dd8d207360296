"""A model, its data and its posterior draws, as users see them."""

from __future__ import annotations

import html
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from bayes_rs.arguments import checked, require_whole
from bayes_rs.core import pointwise, predictive, storage
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.inference import Inference
from bayes_rs.core.scenario import Scenario
from bayes_rs.deferred import plots, xr
from bayes_rs.engine.sampling.diagnostics import Diagnosis, summarise, summarise_some
from bayes_rs.engine.sampling.trace import tails
from bayes_rs.errors import DataWarning, InputError, warn
from bayes_rs.io.writing import Destination
from bayes_rs.tables.columns import Table, column_names
from bayes_rs.tables.provenance import SETTLEMENTS, Provenance
from bayes_rs.wording import cell

_FORMATS: dict[str, Any] = {
    "float_format": cell,
    "formatters": {"r_hat": "{:.3f}".format}
    | dict.fromkeys(("ess_bulk", "ess_tail"), "{:.0f}".format),
}


class Fit:
    """A model, its data and its draws.

    `model.fit`, `model.adopt` and `brs.load` return one.

    Attributes:
        model: The specification.
        data: The table that was fitted. A saved fit has only the columns that were kept.
        idata: The ArviZ tree. For a large table it is thinned, and `all_draws` has the rest.
        posterior: Its draws of the parameters.
        sample_stats: The sampler's statistics.
        parts: The fit of each equation, of a model that has several.
        seed: The seed that was given or chosen.
        versions: Those of Python and of the packages that sampled it.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> fit = model.fit(data, seed=1)
        >>> len(fit.data), fit.posterior.sizes["chain"]
        (25, 4)
    """

    def __init__(self, inference: Inference) -> None:
        self._inference = inference

    @property
    def model(self) -> Any:
        return self._inference.model

    @property
    def data(self) -> pd.DataFrame:
        """Return the table that was fitted. A saved fit has only the columns that were kept."""
        table = self._inference.data.copy(deep=False)
        table.attrs.pop(SETTLEMENTS, None)
        return table

    @property
    def seed(self) -> int:
        return self._inference.seed

    @property
    def versions(self) -> dict[str, str]:
        return dict(self._inference.versions)

    @property
    def posterior(self) -> xr.Dataset:
        return self._inference.posterior

    @property
    def sample_stats(self) -> xr.Dataset:
        return self._inference.trace.sample_stats

    @property
    def idata(self) -> xr.DataTree:
        """Return the ArviZ tree. For a large table it is thinned, and `all_draws` has the rest."""
        return pointwise.arviz_tree(self._inference)

    @property
    def parts(self) -> dict[str, Fit]:
        """Return the fit of each equation of a model that has several. Otherwise, empty."""
        return {name: Fit(part) for name, part in self._inference.parts.items()}

    @checked
    def summary(
        self, prob: float = 0.95, *, var_names: str | Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Return each parameter's mean, sd, interval, R-hat and effective sample sizes.

        Args:
            prob: The probability that each interval holds.
            var_names: The variables or elements to show, such as "beta" or "beta[law]". One that
                begins with ~ is left out.

        Returns:
            A table with a row for each parameter.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("uk_seatbelts")
            >>> model = brs.StateSpace("drivers ~ log(kms) + law", "date")
            >>> fit = model.fit(data, seed=1)
            >>> fit.summary(var_names="beta").index.tolist()
            ['beta[log(kms)]', 'beta[law]']
        """
        if var_names is None:
            return summarise(self.posterior, self._inference.reported, prob)
        return summarise_some(self.posterior, self._inference.reported, var_names, prob)

    def plot(self, **options: Any) -> Any:
        """Plot the data with the fitted path, as `plots.fitted`; or for sites, `plots.effects`.

        Args:
            **options: Any arguments of that function, such as `labels`.

        Returns:
            A matplotlib Figure.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> fit = model.fit(data, seed=1)
            >>> figure = fit.plot()
        """
        if self.model.is_series:
            return plots.fitted(self, **options)
        return (plots.effects if self.model.inputs else plots.rootogram)(self, **options)

    def diagnose(self) -> Diagnosis:
        """Return whether the sampler converged, and what to do if not.

        Returns:
            The verdict `ok`, with `max_r_hat`, `min_ess`, `divergences` and any `advice`.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> fit = model.fit(data, seed=1)
            >>> fit.diagnose().ok
            True
        """
        return self._inference.diagnose()

    def residuals(self) -> pd.DataFrame:
        """Return observed and fitted values and standardised residuals, a step ahead in a series.

        Returns:
            A table with a row for each fitted row.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> fit = model.fit(data, seed=1)
            >>> list(fit.residuals())
            ['time', 'observed', 'fitted', 'residual']
        """
        return pointwise.residual_table(self._inference)

    @checked
    def predict(self, new_data: Table, prob: float = 0.95) -> pd.DataFrame:
        """Return the predictive mean, median and interval of the outcome in each new row.

        A period of a fitted series is predicted from all the other periods, and a fitted site with
        its own history. Each `severity` adds its mean and bounds, as `serious`, `serious_lower` and
        `serious_upper`. With the term C(year), a later year gets the last one's level.

        Args:
            new_data: Rows with the model's regressors, and with its time and group if it has them.
            prob: The probability that each interval holds.

        Returns:
            A table of `mean`, `median`, `lower` and `upper`.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("washington_segments")
            >>> model = brs.CountRegression("freq ~ log(aadt) + log(length)", group="segment")
            >>> fit = model.fit(data, seed=1)
            >>> fit.predict(data.head(3)).shape[0]
            3
        """
        tails(prob)
        return predictive.prediction_table(self._inference, new_data, prob)

    @checked
    def loo(self, by: Literal["group"] | None = None) -> Any:
        """Return the scores of leave-one-out prediction, on the scale of the data.

        In a series one period is held out, and both earlier and later ones are kept. That tests the
        fit; `backtest` tests forecasts.

        Args:
            by: Of sites, "group" holds out a whole site at a time.

        Returns:
            ArviZ's `ELPDData`.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> fit = model.fit(data, seed=1)
            >>> int(fit.loo().n_data_points)
            25
        """
        return pointwise.loo_by_group(self._inference) if by else pointwise.loo(self._inference)

    def forecast(self, horizon: int, scenario: Scenario | None = None) -> Forecast:
        """Return joint draws of the next `horizon` periods, given the future of each regressor.

        Args:
            horizon: How many periods.
            scenario: A table of the future; or for each regressor a number, a list, "last",
                "last_year", {"growth": 0.02} or another model's forecast. A group's traits need
                none, and an exposure in an offset is otherwise held at its last value.

        Returns:
            A `Forecast`.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("uk_seatbelts")
            >>> model = brs.StateSpace("drivers ~ log(kms) + law", "date")
            >>> fit = model.fit(data, seed=1)
            >>> len(fit.forecast(12, {"law": 1, "kms": "last_year"}).table())
            12
        """
        require_whole("horizon", horizon, 1)
        forecast = predictive.forecast(self._inference, horizon, scenario)
        for note in forecast.notes:
            warn(note, DataWarning)
        return forecast

    @checked
    def save(
        self,
        path: str | os.PathLike[str],
        *,
        keep: Sequence[str] | str = (),
        overwrite: bool = False,
    ) -> None:
        """Write one netCDF file. If that fails, an earlier file at the path is left whole.

        Of the table, it holds the columns that the model uses, and those that analyses take by
        default: population, and a site's route, mileposts and length.

        Args:
            path: Of the file, which `brs.load` opens.
            keep: Further columns to save, or "all".
            overwrite: Whether to replace a file that is not a saved fit. A file that the data were
                read from is never replaced.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> fit = model.fit(data, seed=1)
            >>> fit.save("ohio.nc")
        """
        table = self._inference.data
        if isinstance(keep, str):
            keep = column_names(table) if keep == "all" else [keep]
        inputs = Provenance.from_table(table).inputs
        destination = Destination(Path(path).expanduser(), storage.is_saved_fit, inputs, overwrite)
        storage.save(self._inference, destination, list(keep))

    def _summaries(self) -> dict[str, pd.DataFrame]:
        """Return a summary of each equation, so that a long one hides no other."""
        return {name: part.summary() for name, part in (self.parts or {"": self}).items()}

    def __repr__(self) -> str:
        tables = (
            (name and f"[{name}]\n") + table.to_string(**_FORMATS, max_rows=60)
            for name, table in self._summaries().items()
        )
        return "\n\n".join([f"{self.model!r}\n{self.diagnose()!r}", *tables])

    def _repr_html_(self) -> str:
        tables = (
            (name and f"<h4>{html.escape(name)}</h4>") + table.to_html(**_FORMATS, max_rows=40)
            for name, table in self._summaries().items()
        )
        model, verdict = html.escape(repr(self.model)), html.escape(repr(self.diagnose()))
        return f"<p><code>{model}</code></p><p>{verdict}</p>{''.join(tables)}"


def inference_of(fit: Fit) -> Inference:
    """Return what lies inside a fit, for the package's own use."""
    if not isinstance(fit, Fit):
        raise InputError(f"This needs a fit, not a {type(fit).__name__}. Call model.fit(data).")
    return fit._inference
