"""What the groups of a panel go through together: shocks to the level, a slope's swings, noise."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from bayes_rs.core.findings import Check, Topic, Words, worth_knowing
from bayes_rs.core.inference import Inference
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.engine import graph
from bayes_rs.errors import InputError
from bayes_rs.formulas.priors import POSITIVE, Parameter
from bayes_rs.models.regression import Say
from bayes_rs.models.state_space.component import Component, Draws, Values
from bayes_rs.models.state_space.coordinates import shared_changes
from bayes_rs.models.state_space.noise import irregular_prior
from bayes_rs.models.state_space.series import Break, Series, level_prior, scaled_sd, slope_prior
from bayes_rs.models.state_space.structure import Smoothed, State
from bayes_rs.models.state_space.trend import LEVEL_SD, PANEL_SHARE, SLOPE_SD
from bayes_rs.wording import in_words


class SharedPath(Component):
    """A trend of the same form as each group's, which is common to them all.

    Integrating it out would tie every group's filter to every other's, at a cost that grows with
    the cube of their number. So it is sampled, and each group is filtered given it.
    """

    nuisance = ("sigma_shared_level", "sigma_shared_slope", "sigma_shared_irregular")

    @property
    def is_present(self) -> bool:
        return self.model.trend_moves and len(self.rows.groups) > 1

    def parameters(self) -> list[Parameter]:
        level, slope, irregular = self.nuisance
        per_year, step = self.per_year, self.series.largest_step
        if self.series.has_natural_priors:
            parameters = [
                Parameter(level, level_prior(PANEL_SHARE * LEVEL_SD, per_year), POSITIVE),
                Parameter(slope, slope_prior(PANEL_SHARE * SLOPE_SD, per_year), POSITIVE),
            ]
        else:
            parameters = [scaled_sd(level, step / 2), scaled_sd(slope, step / (4 * per_year))]
        noise = [Parameter(irregular, irregular_prior(per_year), POSITIVE)] * self._has_noise
        return parameters[: 1 + self.model.slope_moves] + noise

    @property
    def _has_noise(self) -> bool:
        """Return True if the groups share passing noise too.

        Without it, a month of snow in every group would be taken for a lasting change.
        """
        return self.per_year > 1 and self.series.has_natural_priors

    def mean(self, value: Values, so_far: Tensor) -> Tensor:
        series, rows, first = self.series, self.rows, self.series.fitted.time.min()
        if rows.time.min() < first:
            raise InputError(
                "A panel cannot predict periods before the first that it was fitted to."
            )
        count = int(rows.time.max() - first)
        pm.modelcontext(None).add_coord("period", length=count)
        # Sine waves suit a panel with every period. With shared noise, a few gaps will do.
        share = len(series.fitted) / (len(rows.groups) * (count + 1))
        is_full = share >= (0.9 if self._has_noise else 1) and count == np.ptp(series.fitted.time)
        if _shared_marks(series) or not is_full:
            change = _changes(series, value, count)
        else:
            change = shared_changes(
                series, value, so_far - series.likelihood.offset, value["volatility"]
            )
        path = pt.cumsum(pm.Deterministic("shared_change", change, dims="period"))
        return graph.by_row(pt.concatenate([pt.zeros(1), path]), rows.time - first)

    def extended_draws(self, draws: Draws, periods: int, rng: np.random.Generator) -> Draws:
        shocks = rng.standard_normal((2, len(draws["shared_change"]), periods))
        changes, extended = draws["sigma_shared_level"][:, None] * shocks[0], {}
        if "shared_slope" in draws:
            slopes, damping = list(draws["shared_slope"].T), draws.get("damping", 1.0)
            for shock in shocks[1].T:
                slopes.append(damping * slopes[-1] + draws["sigma_shared_slope"] * shock)
            extended["shared_slope"] = np.transpose(slopes)
            changes += extended["shared_slope"][:, len(slopes) - periods :]
        if self._has_noise:
            noise = draws["sigma_shared_irregular"][:, None] * rng.standard_normal(changes.shape)
            changes += np.diff(noise, prepend=self._last_noise(draws, rng)[:, None])
        return extended | {"shared_change": np.hstack([draws["shared_change"], changes])}

    def _last_noise(self, draws: Draws, rng: np.random.Generator) -> np.ndarray:
        """Draw the last period's noise, by filtering the changes, which have every period's."""
        changes, noise = draws["shared_change"], draws["sigma_shared_irregular"] ** 2
        marked = _marked_sds(self.series, changes.shape[1])
        mean, variance = 0.0, noise
        for change, sd in zip((changes - draws.get("shared_slope", 0.0)).T, marked, strict=True):
            gain = noise / (draws["sigma_shared_level"] ** 2 + sd**2 + noise + variance)
            mean, variance = gain * (change + mean), noise * (1 - gain)
        return rng.normal(mean, np.sqrt(variance))

    def terms(self) -> list[str]:
        return ["shared[t]"]

    def equations(self) -> list[str]:
        noise = ", plus Normal(0, sigma_shared_irregular)" * self._has_noise
        return [f"shared[t] is a level of the same form{noise}, common to all groups"]

    def sentences(self, say: Say) -> list[str]:
        parts = "level and slope" if self.model.slope else "level"
        return [f"Each series had its own {parts}, and all shared a common trend."]

    def decompose(
        self, inference: Inference, smoothed: Smoothed, states: Mapping[State, np.ndarray]
    ) -> Draws:
        if (slopes := smoothed.draws.get("shared_slope")) is None:
            return {}
        periods = np.minimum(self.rows.time - self.rows.time.min(), slopes.shape[1] - 1)
        return {"slope": slopes[:, periods]}

    def checks(self, words: Words) -> Iterator[Check]:
        text = self.rows.calendar.text
        if periods := [words.period_text(text(mark.time)) for mark in _shared_marks(self.series)]:
            yield worth_knowing(
                "Common shocks",
                f"All the series moved together far more than usual in {in_words(periods)}, which "
                "is taken for a lasting shift.",
                "the forecast, if it was a passing one",
                "In that case leave those periods out with `exclude`.",
                Topic.FORECAST,
            )


def _shared_marks(series: Series) -> list[Break]:
    return [mark for mark in series.rows.search.marks if mark.group < 0]


def _marked_sds(series: Series, count: int) -> np.ndarray:
    """Return each change's further sd: a shock to all is free to be as large as it looks."""
    sds, first = np.zeros(count), series.fitted.time.min()
    for mark in _shared_marks(series):
        sds[mark.time - first - 1] = 2 * abs(mark.size)
    return sds


def _changes(series: Series, value: Mapping[str, Tensor], count: int) -> Tensor:
    """Return the change into each period: a slope, a shock to the level and a change of noise."""
    sigma = pt.sqrt(value["sigma_shared_level"] ** 2 + _marked_sds(series, count) ** 2)
    guess, precision = _mean_changes(series, count)
    guess, slope, of_noise = guess - value.get("slope", 0.0), 0.0, 0.0
    if "sigma_shared_irregular" in value:
        # A period's noise shows in the change into it, and with the other sign in the next.
        weight = precision / (1 + sigma**2 * precision)
        into, out_of = (pt.concatenate(x) for x in ([pt.zeros(1), weight], [weight, pt.zeros(1)]))
        guesses = pt.concatenate([pt.zeros(1), guess, pt.zeros(1)])
        seen = (into * guesses[:-1] - out_of * guesses[1:]) / (into + out_of + 1e-9)
        pm.modelcontext(None).add_coord("period_end", length=count + 1)
        sd = value["sigma_shared_irregular"]
        noise = graph.pooled("shared_noise", 0.0, sd, seen, (into + out_of) / 4, "period_end")
        of_noise = noise[1:] - noise[:-1]
        guess = guess - of_noise
    if "sigma_shared_slope" in value:
        shock = value["sigma_shared_slope"]
        damping = value.get("damping", 1.0)
        later = np.arange(count) > 0
        start = 1.0 if isinstance(damping, float) else 1 / pt.sqrt(1 - damping**2)
        sd, weight = shock * pt.switch(later, 1.0, start), precision / (1 + sigma**2 * precision)
        slope = graph.latent_path("shared_slope", later * damping, sd, guess, weight, "period")
    return of_noise + graph.pooled("shared_change", slope, sigma, guess, precision, "period")


def _mean_changes(series: Series, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the groups' mean change into each period, and roughly how precise that is."""
    response, rows = series.likelihood.working_response - series.marked_shifts, series.fitted
    if series.waves.names:
        waves = np.c_[series.waves.at(rows.time), np.ones(len(rows))]
        within = response - rows.group_means(response)[rows.group]
        response = response - waves[:, :-1] @ np.linalg.lstsq(waves, within)[0][:-1]
    is_calm = series.dip_variance == 0
    adjacent = (rows.steps == 1) & is_calm & np.roll(is_calm, 1)
    if not adjacent.any():
        return np.zeros(count), np.zeros(count)
    period, group = (rows.time - rows.time.min() - 1)[adjacent], rows.group[adjacent]
    change = np.diff(response, prepend=0)[adjacent]
    squares = np.bincount(group, (change - change.mean()) ** 2) + 3 * change.var() + 1e-300
    weight = ((np.bincount(group) + 3) / squares)[group]
    precision = np.bincount(period, weight, count)
    return np.bincount(period, weight * change, count) / np.maximum(precision, 1e-300), precision
