"""Tests of the residuals, odd periods, and leave-one-out predictive checks."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

from bayes_rs.arguments import require_whole
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import Inference
from bayes_rs.core.pointwise import by_draw, residual_draws
from bayes_rs.errors import InputError
from bayes_rs.questions.requests import by_equation
from bayes_rs.tables.rows import Rows

JUDGED = ("ljung_box", "heteroscedasticity", "normality", "zeros")
_FEWEST = 6
_COLUMNS = ["statistic", "df", "p_value", "posterior_p"]


@by_equation
def residual_tests(fit: Fit, lags: int | None = None) -> pd.DataFrame:
    """Test the standardised residuals of each series. A small p-value is a failure.

    `p_value` is the classical one, for the posterior mean residuals. `posterior_p` is the share of
    draws in which data simulated from the model look worse than the real data. RMSPE and MAPE are
    fractions, and have no classical p-value. A series of under 6 residuals is not tested.

    Args:
        fit: What `model.fit` returned.
        lags: Of the Ljung-Box and Box-Pierce tests. By default 12, or a season if longer, within a
            third of the series.

    Returns:
        A row for each test, and in a panel for each group.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> fit = model.fit(data, seed=1)
        >>> brs.residual_tests(fit).index[0]
        'ljung_box'
    """
    inference = inference_of(fit)
    if lags is not None:
        require_whole("lags", lags, 1)
    return inference.remember(f"residual tests, {lags} lags", lambda: _tested(fit, lags)).copy()


def _tested(fit: Fit, lags: int | None) -> pd.DataFrame:
    inference = inference_of(fit)
    rows, (fitted, residuals) = inference.rows, residual_draws(inference)
    rng = inference.rng("residual tests")
    replicated = inference.collect(lambda dist: dist.one_step(rng), len(residuals))
    in_time = fit.model.is_series
    series = rows.series() if in_time else {rows.name: np.arange(len(rows))}
    tables = {}
    for name, numbers in series.items():
        used = numbers[~np.isnan(residuals[0, numbers])]
        tests: dict[str, tuple[float, ...]] = {
            "ljung_box" if in_time else "normality": (np.nan,) * 4
        }
        if len(used) >= _FEWEST:
            real, noise = residuals[:, used], rng.standard_normal((len(residuals), len(used)))
            tests = _time_tests(fit, real, noise, rows.time[used], lags) if in_time else {}
            score = _score(_bowman_shenton, real, noise)
            tests["normality"] = (score[0], 2, stats.chi2.sf(score[0], 2), score[1])
            tests |= _size_tests(rows.outcome[used], fitted[:, used], replicated[:, used])
        tables[name] = pd.DataFrame.from_dict(tests, orient="index", columns=_COLUMNS)
    if len(tables) == 1 and not (in_time and rows.groups):
        return tables[name].rename_axis("test")
    return pd.concat(tables, names=["group" if rows.groups else "series", "test"])


def p_values(tests: pd.DataFrame, test: str) -> pd.Series:
    """Return one test's p-value in each series: the classical one, where there is one."""
    chosen = tests[tests.index.get_level_values("test") == test]
    return chosen["p_value"].fillna(chosen["posterior_p"]).dropna()


def passes(p: pd.Series) -> bool:
    """Return True if no more series fail than chance would fail, and none fails by far."""
    if len(p) == 1:
        return bool(p.iloc[0] >= 0.05)
    return bool((p < 0.05).sum() <= stats.binom.ppf(0.95, len(p), 0.05) and p.min() > 0.01 / len(p))


def failed_tests(tests: pd.DataFrame) -> list[str]:
    each = {test: p_values(tests, test) for test in JUDGED}
    return [test for test, p in each.items() if len(p) and not passes(p)]


def _score(
    statistic: Callable[[np.ndarray], np.ndarray], real: np.ndarray, noise: np.ndarray
) -> tuple[float, float]:
    """Return the statistic of the mean residuals, and its posterior predictive p-value."""
    worse = statistic(noise) >= statistic(real)
    return float(statistic(real.mean(axis=0, keepdims=True))[0]), float(worse.mean())


def _time_tests(
    fit: Fit, real: np.ndarray, noise: np.ndarray, time: np.ndarray, lags: int | None
) -> dict[str, tuple[float, ...]]:
    n, lost = real.shape[1], fit.model.dynamic_terms(inference_of(fit).rows)
    if lags is not None and lags <= lost:
        raise InputError(f"`lags` must exceed the {lost} fitted terms that the test corrects for.")
    count = min(lags or max(_default_lags(fit, n), lost + 1), n - 1)
    df = count - lost if count > lost else np.nan

    def ljung_box(x: np.ndarray) -> np.ndarray:
        r, pairs = _autocorrelations(x, time, count)
        return n * (n + 2) * (r**2 / np.maximum(pairs, 1)).sum(axis=-1)

    def box_pierce(x: np.ndarray) -> np.ndarray:
        return n * (_autocorrelations(x, time, count)[0] ** 2).sum(axis=-1)

    tests: dict[str, tuple[float, ...]] = {}
    for statistic in (ljung_box, box_pierce):
        value, posterior_p = _score(statistic, real, noise)
        tests[statistic.__name__] = (value, df, stats.chi2.sf(value, df), posterior_p)

    # The last third's sum of squares over the first third's; either extreme is a failure.
    h = round(n / 3)
    value, above = _score(lambda x: (x[:, -h:] ** 2).sum(1) / (x[:, :h] ** 2).sum(1), real, noise)
    classical = 2 * min(stats.f.sf(value, h, h), stats.f.cdf(value, h, h))
    return tests | {"heteroscedasticity": (value, h, classical, 2 * min(above, 1 - above))}


def _bowman_shenton(x: np.ndarray) -> np.ndarray:
    z = (x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True)
    squares = z * z
    skew, kurtosis = (squares * z).mean(axis=1), (squares * squares).mean(axis=1)
    return x.shape[1] * (skew**2 / 6 + (kurtosis - 3) ** 2 / 24)


def _size_tests(
    observed: np.ndarray, fitted: np.ndarray, replicated: np.ndarray
) -> dict[str, tuple[float, ...]]:
    """Test the percentage errors of the rows that are not 0, and for counts how many are 0."""
    tests: dict[str, tuple[float, ...]] = {}
    for name, power in (("rmspe", 2), ("mape", 1)):

        def size(y: np.ndarray, guess: np.ndarray, power: int = power) -> np.ndarray:
            errors = abs(y - guess) / np.where(y == 0, np.inf, abs(y))
            return ((errors**power).sum(-1) / np.maximum((y != 0).sum(-1), 1)) ** (1 / power)

        worse = size(replicated, fitted) >= size(observed, fitted)
        tests[name] = (float(size(observed, np.median(fitted, 0))), np.nan, np.nan, worse.mean())
    zeros, simulated = (observed == 0).sum(), (replicated == 0).sum(axis=1)
    if replicated.dtype.kind == "i" and (zeros or simulated.any()):
        tail = min((simulated >= zeros).mean(), (simulated <= zeros).mean())
        tests["zeros"] = (zeros, np.nan, np.nan, min(2 * tail, 1.0))
    return tests


def _default_lags(fit: Fit, length: int, seasons: int = 1) -> int:
    """Return 12 lags as Yannis et al. (2011) do, or whole seasons, within a third of the series."""
    return int(min(max(12, seasons * inference_of(fit).rows.calendar.season), length // 3))


def _autocorrelations(x: np.ndarray, time: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Return autocorrelations at lags 1 and up, and the pairs behind each. A gap makes no pair."""
    grid = np.zeros((len(x) + 1, time[-1] - time[0] + 1))
    grid[:, time - time[0]] = np.vstack([x - x.mean(axis=1, keepdims=True), np.ones(len(time))])
    sums = np.array([np.vecdot(grid[:, k:], grid[:, :-k]) for k in range(1, lags + 1)]).T
    return sums[:-1] / (grid[:-1] ** 2).sum(axis=1, keepdims=True), sums[-1]


@by_equation
def autocorrelations(fit: Fit, lags: int | None = None) -> pd.DataFrame:
    """Return the residuals' ACF and PACF by lag, with the 95% bound for independent residuals.

    Args:
        fit: What `model.fit` returned.
        lags: How many lags. By default 12, or whole seasons if longer, within a third of the
            series.

    Returns:
        A row for each lag.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> fit = model.fit(data, seed=1)
        >>> brs.autocorrelations(fit, lags=5).shape
        (5, 3)
    """
    inference = inference_of(fit)
    if lags is not None:
        require_whole("lags", lags, 1)
    if not fit.model.is_series:
        raise InputError("Autocorrelations need a series: a model with `time=`.")
    rows, residuals = inference.rows, residual_draws(inference)[1].mean(axis=0)
    tables = {}
    for name, numbers in rows.series().items():
        used = numbers[~np.isnan(residuals[numbers])]
        if len(used) < _FEWEST:
            continue
        count = min(lags or _default_lags(fit, len(used), seasons=2), len(used) - 1)
        acf = _autocorrelations(residuals[None, used], rows.time[used], count)[0][0]
        lagged = np.append(1.0, acf)
        pacf = [linalg.solve_toeplitz(lagged[:k], acf[:k])[-1] for k in range(1, count + 1)]
        columns = {"acf": acf, "pacf": pacf, "bound": 1.96 / np.sqrt(len(used))}
        tables[name] = pd.DataFrame(columns, index=pd.RangeIndex(1, count + 1, name="lag"))
    if not tables:
        return pd.DataFrame(columns=["acf", "pacf", "bound"]).rename_axis("lag")
    if len(rows.series()) == 1 and not rows.groups:
        return tables[name]
    return pd.concat(tables, names=["group" if rows.groups else "series"])


# Periods that look like outliers or breaks: auxiliary residuals (Harvey and Koopman 1992).

_DRAWS, _FEWEST_YEARS = 40, 8


def has_filter(fit: Fit) -> bool:
    return fit.model.is_series and hasattr(next(inference_of(fit).distributions(1)), "normal_form")


@by_equation
def auxiliary_residuals(fit: Fit) -> pd.DataFrame:
    """Return each period's z-score for a pulse (`outlier`) and for a step (`level_break`).

    `suggestion` is the term to add, where a score is the largest of its neighbourhood and is beyond
    what chance gives in a table of this size; or a step, where a whole year stands that far from
    the year before.

    Args:
        fit: What `model.fit` returned.

    Returns:
        A row for each period.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> fit = model.fit(data, seed=1)
        >>> len(brs.auxiliary_residuals(fit))
        25
    """
    return scored_periods(fit).drop(columns="lasts")


def scored_periods(fit: Fit) -> pd.DataFrame:
    """Return the auxiliary residuals, with whether each suggestion `lasts` as a step does."""
    inference = inference_of(fit)
    if not has_filter(fit):
        raise InputError("Auxiliary residuals need a series whose errors carry over in time.")
    rows = inference.rows
    series = list(rows.series().values())

    def scores(distribution: Any) -> np.ndarray:
        u, D, *others = step_scores(distribution, rows).swapaxes(0, 1)
        return np.stack([u / np.sqrt(D), *others], axis=1)

    outlier, step, variance, errors = inference.collect(scores, _DRAWS).mean(axis=0)
    level = step / np.sqrt(variance)
    limit, suggestions = stats.norm.isf(0.05 / len(rows)), np.full(len(rows), "", object)
    lasts = np.zeros(len(rows), bool)
    for numbers in series:
        level[numbers[0]] = 0  # a step at the start is the level itself
        pulses, breaks = abs(outlier[numbers]), abs(level[numbers])
        strongest = np.maximum(pulses, breaks)
        terms = dict.fromkeys(_lasting_steps(rows, numbers, errors[numbers], breaks), "step")
        for i in np.flatnonzero(strongest > limit).tolist():
            if strongest[i] == strongest[max(i - 3, 0) : i + 4].max():
                terms[i] = "step" if breaks[i] > pulses[i] and i + 1 < len(numbers) else "pulse"
        for i, term in terms.items():
            when = rows.calendar.text(rows.time[numbers[i]])
            where = f", group={rows.groups[rows.group[numbers[i]]]!r}" if rows.groups else ""
            suggestions[numbers[i]] = f"{term}({when if when.isdigit() else repr(when)}{where})"
            lasts[numbers[i]] = term == "step"
    table = rows.keys().assign(outlier=outlier, level_break=level)
    return table.assign(suggestion=suggestions, lasts=lasts)


def step_scores(distribution: Any, rows: Rows) -> np.ndarray:
    """Return a pulse's score and its variance, those of a step, and the errors.

    The axes are the draws, those five, and the rows.
    """
    system, e = distribution.normal_form()
    steps, spread = np.empty((2, *e.shape))
    for measure in np.unique(rows.measure):
        is_measure = rows.measure == measure
        u, D, of_sums = system.left_out(e, is_measure)
        spread[:, is_measure] = of_sums[:, is_measure]
    # A step's score is the sum of the smoothing errors from there on.
    for numbers in rows.series().values():
        steps[:, numbers[::-1]] = np.cumsum(u[:, numbers[::-1]], axis=1)
    return np.stack([u, D, steps, spread, e], axis=1)


def _lasting_steps(
    rows: Rows, numbers: np.ndarray, errors: np.ndarray, breaks: np.ndarray
) -> Iterator[int]:
    """Yield the rows at which a whole year stands unusually far from the one before.

    Runs of odd weather make a fitted level restless, and a step's z-score small. The median of a
    year's changes on the year before is deaf to them. The z-scores then date the step.
    """
    year, time = round(rows.calendar.per_year), rows.time[numbers] - rows.time[numbers[0]]
    years = len(numbers) / year
    if year < 4 or years < _FEWEST_YEARS:
        return
    series = pd.Series(errors, time).reindex(range(time[-1] + 1))
    changes = series.diff(year).rolling(year, 3 * year // 4).median().shift(1 - year)
    sizes = abs(changes - changes.median())
    scores = (sizes / (1.4826 * sizes.median())).fillna(0).to_numpy()[time]
    limit = stats.t(1.5 * years).isf(0.025 / (4 * years * max(len(rows.groups), 1)))
    while scores.max() > limit:
        distance = abs(time - time[scores.argmax()])
        yield int(np.where(distance <= year // 2, breaks, -1).argmax())
        scores[distance <= year] = 0


# Prior and posterior predictive checks, as numbers for the plots and the report.

_MOST_ROWS = 5000
# Weights whose logarithms have less variance than this need no smoothing.
_SLIGHT = 0.05


@dataclass(frozen=True, eq=False)
class PredictiveCheck:
    observed: np.ndarray
    replicated: np.ndarray
    """Draws by rows."""
    pit: np.ndarray
    """LOO-PIT values: uniform on 0 to 1 if the model's intervals are right."""
    pareto_k: np.ndarray
    """Of each row; 0 for one that moves the fit too little to have a tail of weights."""

    @property
    def good_k(self) -> float:
        """Return the most at which so many draws can be reweighted (Vehtari et al. 2024)."""
        return min(1 - 1 / np.log10(max(len(self.replicated), 11)), 0.7)

    @property
    def coverage_90(self) -> float:
        return float((abs(self.pit - 0.5) <= 0.45).mean())


def predictive_check(fit: Fit) -> PredictiveCheck:
    """Return the fit's predictive check. In a large table, LOO-PIT is of an even sample of rows."""
    inference = inference_of(fit)
    return inference.remember("predictive check", lambda: _checked(inference))


def _checked(inference: Inference) -> PredictiveCheck:
    from arviz_stats.base import array_stats

    observed = inference.rows.outcome
    replicated, log_likelihood = (
        by_draw(inference, name) for name in ("posterior_predictive", "log_likelihood")
    )
    log_weights, pareto_k = special.log_softmax(-log_likelihood.T, axis=-1), np.zeros(len(observed))
    if len(heavy := np.flatnonzero(log_likelihood.var(axis=0) > _SLIGHT)):
        # A stuck chain leaves no tail to smooth, and the report must still say so.
        with contextlib.suppress(ValueError):
            log_weights[heavy], pareto_k[heavy] = array_stats.psislw(
                log_likelihood.T[heavy], axis=-1
            )
    chosen = slice(None, None, -(-len(observed) // _MOST_ROWS))
    weights = np.exp(log_weights[chosen])
    difference = replicated[:, chosen].T - observed[chosen, None]
    # Ties, which counts have, are split at random.
    share = inference.rng("ties").uniform(size=(len(weights), 1))
    pit = (weights * ((difference < 0) + share * (difference == 0))).sum(axis=1)
    return PredictiveCheck(observed, replicated, pit, pareto_k)
