"""Whether to trust a fit: every check as a verdict and a sentence."""

import warnings
from dataclasses import dataclass, replace

import pandas as pd
from scipy import stats

from bayes_rs.analysis import sensitivity
from bayes_rs.analysis.backtesting import BASELINES, Backtest, troubles_in
from bayes_rs.analysis.collinearity import STRONG, Regression, collinearity
from bayes_rs.analysis.counts import calibration_factor, cure_outside, has_sites
from bayes_rs.analysis.outliers import auxiliary_residuals, has_filter
from bayes_rs.analysis.predictive import predictive_check
from bayes_rs.analysis.residuals import p_values, passes
from bayes_rs.analysis.site_backtesting import SITE_BASELINES, SiteBacktest
from bayes_rs.core.alarms import alarms, doubts
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.errors import listing
from bayes_rs.reporting.cautions import of_cautions


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    text: str


# In a larger table no single row matters, and leave-one-out takes minutes.
_LOO_ROWS = 20_000
# Above this R-hat, the draws are too few apart to be reweighted.
_STUCK = 2

# For each test: its name, what passing means, and what failing means.
_RESIDUAL_TESTS = {
    "ljung_box": (
        "Independent residuals",
        "The Ljung-Box test finds no pattern left over time",
        "The Ljung-Box test finds a pattern left over time{}, so intervals are probably too "
        "narrow. Try a model with more dynamics: a moving level, slope or seasonal, or AR errors",
    ),
    "heteroscedasticity": (
        "Constant spread",
        "Residuals are as large late in the series as early",
        "The size of the residuals changes over the series{}, so intervals are too wide in one "
        "part and too narrow in another. Try a log scale, or a shorter period",
    ),
    "normality": (
        "Shape of the residuals",
        "Residuals have the shape that the model assumes",
        "Residuals are skewed or have outliers{}. Look for odd rows, and mark or correct them",
    ),
    "zeros": (
        "Number of zeros",
        "The model expects about as many zeros as there are",
        "The model expects a different number of zeros{}. A regressor may be missing",
    ),
}


def checks(fit: Fit, tests: pd.DataFrame, prior_table: pd.DataFrame | None) -> list[Check]:
    """`tests` and `prior_table` are the fit's residual tests and any prior sensitivity."""
    inference = inference_of(fit)
    diagnosis = fit.diagnose()
    found = [Check("Convergence", diagnosis.ok, repr(diagnosis))]
    found += [Check("Warning", False, text) for text in alarms(inference)]
    by_equation = {
        name: [
            *_residual_checks(tests.loc[name] if name else tests),
            *_predictive_checks(part),
            *_calibration_checks(part),
            *_collinearity_checks(part),
            *_odd_period_checks(part),
        ]
        for name, part in (fit.parts or {"": fit}).items()
    }
    found += _together(by_equation) if fit.parts else by_equation[""]
    if prior_table is not None:
        warning = sensitivity.verdict(prior_table)
        calm = (
            "The data decide the results: none moves much when the priors count for more or less."
        )
        found.append(Check("Influence of the priors", not warning, warning or calm))
    found += [Check("Shape of the effect", False, text) for text in doubts(inference)]
    return found + [Check("Caution", False, text) for text in of_cautions(inference)]


def _together(by_equation: dict[str, list[Check]]) -> list[Check]:
    """One line for all the equations that pass a check, and one for each that does not."""
    each = [(equation, check) for equation, own in by_equation.items() for check in own]
    found = []
    for name in dict.fromkeys(check.name for _, check in each):
        own = {equation: check for equation, check in each if check.name == name}
        if passing := [equation for equation, check in own.items() if check.passed]:
            where = "any equation" if len(passing) == len(by_equation) else listing(passing)
            found.append(Check(name, True, f"No problem shows in {where}."))
        found += [replace(c, name=f"{name} ({e})") for e, c in own.items() if not c.passed]
    return found


def _residual_checks(tests: pd.DataFrame) -> list[Check]:
    found = []
    for test, (name, passing, failing) in _RESIDUAL_TESTS.items():
        chosen = tests[tests.index.get_level_values("test") == test]
        p = p_values(tests, test)
        passed = len(p) and passes(p)
        if len(p) == 1:
            detail = "p < 0.001" if p.iloc[0] < 0.001 else f"p = {p.iloc[0]:.2g}"
            if not passed and (posterior := chosen["posterior_p"].max()) >= 0.05:
                detail += f", but {posterior:.2g} once uncertain parameters are allowed for"
            detail = f" ({detail})"
        elif len(p):
            failed = p[p < 0.05].sort_values().index.get_level_values(0)
            detail = f" in {len(failed)} of {len(p)} series ({listing(failed)})"
            if passed and len(failed):
                detail = f" ({len(failed)} of {len(p)} series fail at 5%, which chance can explain)"
            elif passed:
                detail = f" (all {len(p)} series pass)"
        else:
            continue
        text = passing + detail if passed else failing.format(detail)
        found.append(Check(name, bool(passed), text + "."))
    return found


def _predictive_checks(fit: Fit) -> list[Check]:
    inference = inference_of(fit)
    check = predictive_check(fit)
    count, coverage = len(check.pit), check.coverage_90
    low, high = stats.binom.interval(0.99, count, 0.9)
    passed = low <= round(coverage * count) <= high or abs(coverage - 0.9) < 0.02
    text = f"Each left out in turn, {coverage:.0%} of the rows fall inside their 90% interval."
    if not passed:
        text += f" The intervals are too {'narrow' if coverage < 0.9 else 'wide'}."
    if len(inference.rows) > _LOO_ROWS or fit.diagnose().max_r_hat > _STUCK:
        return [Check("Intervals", bool(passed), text)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")  # it becomes the check below
        loo = fit.loo()
    heavy = loo.pareto_k.to_numpy() > loo.good_k
    influence = "No single row has undue influence on the fit."
    if heavy.sum() > max(5, 0.05 * len(heavy)):
        influence = (
            f"{heavy.sum()} of {len(heavy)} rows weigh much on the fit (Pareto k above "
            f"{loo.good_k:.2g}), as when there are few rows for each parameter or group. "
            "Leave-one-out figures are unreliable, so do not choose this model by them."
        )
    elif heavy.any():
        influence = (
            f"The fit depends much on {inference.rows.locate(heavy)} (Pareto k above "
            f"{loo.good_k:.2g}). Check those values; leave-one-out figures are unreliable for them."
        )
    return [Check("Intervals", bool(passed), text), Check("Influence", not heavy.any(), influence)]


def _calibration_checks(fit: Fit) -> list[Check]:
    if not has_sites(fit):
        return []
    factor, (outside, most) = calibration_factor(fit), cure_outside(fit)
    calibrated = 0.9 <= factor <= 1.1
    total = f"The observed total is {factor:.2f} times the predicted one (the calibration factor)."
    cure = f"{outside:.0%} of the curve of cumulative residuals (CURE) lies outside its 95% band."
    if not calibrated:
        total += (
            " So `predicted` and `excess` are off by about as much. If length is an offset, make "
            "it a term, and add dispersion=['log(length)']. A random effect with a large sd can "
            "do this too: try the negative binomial without it."
        )
    if outside > most:
        cure += (
            " The model is too high for some kinds of site, and too low for others. The CURE plots "
            "show which regressor needs another form, such as its log, a square or a threshold."
        )
    return [Check("Total", calibrated, total), Check("Shape of the model", outside <= most, cure)]


def _collinearity_checks(fit: Fit) -> list[Check]:
    table = collinearity(fit) if isinstance(fit.model, Regression) else pd.DataFrame()
    if len(table) < 2:
        return []
    index, strong = table.at[0, "condition_index"], table[table["condition_index"] > STRONG]
    text = f"The regressors can be told apart (largest condition index {index:.1f})."
    if len(strong):
        text = (
            f"These move together, so their separate effects are uncertain (condition index "
            f"{index:.0f}): {'; '.join(filter(None, strong['involved']))}."
        )
    return [Check("Collinearity", strong.empty, text)]


def _odd_period_checks(fit: Fit) -> list[Check]:
    if not has_filter(fit):
        return []
    terms = list(dict.fromkeys(filter(None, auxiliary_residuals(fit)["suggestion"])))
    text = (
        f"These look like outliers (pulse) or breaks (step) that the model does not know of: "
        f"{listing(terms)}. If they are real, mark them, or exclude an outlier's period."
    )
    return [
        Check(
            "Odd periods",
            not terms,
            text if terms else "No period stands out as an outlier or a break.",
        )
    ]


def backtest_checks(backtest: Backtest | SiteBacktest) -> list[Check]:
    found = _site_scores(backtest) if isinstance(backtest, SiteBacktest) else _scores(backtest)
    return found + [Check("Backtest fits", False, text) for text in troubles_in(backtest.folds)]


def _site_scores(backtest: SiteBacktest) -> list[Check]:
    scores, found = backtest.scores(), []
    counts, bayes = (scores.loc[name] for name in SITE_BASELINES)
    for name, row in scores.drop(list(SITE_BASELINES)).iterrows():
        text = (
            f"Its worst {100 * backtest.top:g}% of the network had {row['caught']:.0%} of the "
            f"later crashes, against {bayes['caught']:.0%} for empirical Bayes and "
            f"{counts['caught']:.0%} for raw counts."
        )
        found.append(Check(f"Backtest ({name})", bool(row["caught"] >= counts["caught"]), text))
    return found


def _scores(backtest: Backtest) -> list[Check]:
    scores, found = backtest.scores(), []
    best = scores.loc[list(BASELINES), "crps_log"]
    for name, row in scores.drop(list(BASELINES)).iterrows():
        gain = 1 - row["crps_log"] / best.min()
        text = (
            f"Over {row['forecasts']} forecasts {row['ahead']}, its error (CRPS) is "
            f"{abs(gain):.0%} {'below' if gain > 0 else 'above'} that of the better simple "
            f"baseline ({best.idxmin()}), and {row['coverage_90']:.0%} of outcomes fell inside "
            "its 90% intervals."
        )
        passed = bool(gain > 0 and row["coverage_90"] >= 0.8)
        found.append(Check(f"Backtest ({name})", passed, " ".join([text, *backtest.notes])))
    return found
