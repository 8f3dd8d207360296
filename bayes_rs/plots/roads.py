"""Along the road: a route's strip chart, and the projects of an appraisal."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.analysis.appraisals import Appraisal
from bayes_rs.analysis.site_totals import SiteTotals, last_rows
from bayes_rs.analysis.stretches import ALONG, Road
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.errors import InputError
from bayes_rs.plots import style
from bayes_rs.plots.labels import Labels
from bayes_rs.plots.marks import draw, estimates
from bayes_rs.plots.style import Figure, styled
from bayes_rs.sampling.summaries import interval
from bayes_rs.tables.names import find_name
from bayes_rs.tables.totals import sums_into

_BINS = 100


def place_names(table: pd.DataFrame, labels: Labels) -> list[str]:
    """By route and mileposts where the table has them, and otherwise by its index."""
    if not set(ALONG) <= set(table):
        kind = labels.name(table.index.names[0])
        return [f"{kind} {labels.group(own)}" for own in table.index.get_level_values(0)]
    return [
        f"route {route}, {begin:.10g} to {end:.10g}"
        for route, begin, end in table[list(ALONG)].itertuples(index=False)
    ]


@styled
def route(
    fit: Fit,
    name: Any,
    *,
    of: str | None = None,
    window: float | None = None,
    along: Sequence[str] = ALONG,
) -> Figure:
    """A strip chart: one route's crashes, those expected, and those of similar roads, by milepost.

    Each is for one unit of length and one period. Sites are taken together by where their middles
    fall, in steps of `window`, which by default is a hundredth of the route.

    Args:
        fit: What `model.fit` returned.
        name: The route's.
        of: A part from the model's `severity`, in place of all crashes.
        window: The length of a step.
        along: The columns of each site's route and of its two mileposts.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> crashes, roads = map(brs.load_dataset, ["crashes_simulated", "roads_simulated"])
        >>> sites = brs.place_crashes(crashes, roads, "route", "milepost", "begin", "end", "date")
        >>> model = brs.CountRegression("crashes ~ log(aadt) + log(length)", group="site")
        >>> figure = brs.plots.route(model.fit(sites, seed=1), "A1")
    """
    inference = inference_of(fit)
    road = Road.of(last_rows(inference.table, inference.rows), along)
    name = find_name(str(name), np.unique(road.route).tolist(), "route")
    (sites,) = np.nonzero(road.route == name)
    sites = sites[np.argsort(road.begin[sites])]
    road, totals = road.take(sites), SiteTotals.of(fit, of, None)
    step = (road.end[-1] - road.begin[0]) / _BINS if window is None else window
    if not step > 0:
        raise InputError(f"`window` is a length above 0, not {window!r}.")
    after_a_gap = road.begin[1:] - road.end[:-1] > 1e-6 * step
    moves_on = np.diff((road.begin + road.end) // (2 * step)) > 0
    bins = np.append(0, np.cumsum(after_a_gap | moves_on))
    sums, ends = sums_into(bins), road.ends_of(bins)

    def rate(values: np.ndarray) -> np.ndarray:
        return (values[..., sites] / totals.periods[sites]) @ sums.T / (sums @ road.lengths)

    expected = rate(totals.expected)
    table = pd.DataFrame(interval(expected)).assign(
        similar=np.median(expected - rate(totals.excess), axis=0), X=ends["begin"]
    )
    # A step needs a point at its far end, and after that a blank where the road has a gap.
    last = ends.index[~np.isclose(ends["end"], ends["begin"].shift(-1))]
    closing = table.loc[last].assign(X=ends["end"])
    table = pd.concat([table, closing, closing[["X"]]]).sort_index(kind="stable")
    figure, (ax,) = style.canvas(height=3.4)
    steps = {"X": table["X"], **estimates(table)}
    draw(ax, "steps", steps, "Expected here, with 95% interval", style.BLUE)
    draw(ax, "steps", {"X": table["X"], "Y": table["similar"]}, "Similar roads", style.ORANGE)
    seen = {"X": (ends["begin"] + ends["end"]) / 2, "Y": rate(totals.weighted(totals.observed))}
    draw(ax, "points", seen, "Observed", style.INK, markersize=2.5)
    period = inference.rows.axis.unit if inference.rows.axis else "row"
    subject = style.title(next(iter(totals.weights)))
    ax.set(
        xlabel=style.text(f"Milepost on route {name}"),
        ylabel=style.wrapped(f"{subject}, for one unit of length and one {period}", 36),
        ylim=(0, None),
    )
    style.legend(figure, ax)
    return figure


@styled
def projects(appraisal: Appraisal, top: int = 20) -> Figure:
    """Benefit over cost, for the best projects that are funded; or if none is, the best of all.

    Args:
        appraisal: What `appraise` returned.
        top: How many are shown.

    Returns:
        The figure.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("washington_segments")
        >>> model = brs.CountRegression("freq ~ log(aadt) + log(length)", group="segment")
        >>> fit = model.fit(data, seed=1)
        >>> lights = brs.Measure("Lights", (0.7, 0.9), cost=400_000, life=10)
        >>> projects = brs.appraise(fit, [lights], {"freq": 20_000}, budget=2_000_000)
        >>> figure = brs.plots.projects(projects)
    """
    shown = appraisal.frame.head(min(len(appraisal.projects) or top, top))
    places = place_names(shown, style.labels())
    names = [f"{key[-1]}: {place}" for key, place in zip(shown.index, places, strict=True)]
    figure, (ax,) = style.rows_canvas(len(shown))
    style.dot_rows(ax, names, shown.rename(columns={"ratio": "median"}))
    ax.axvline(1, color=style.INK, linewidth=0.8)
    ax.set_xlabel(f"Benefit over cost, with its {appraisal.prob:.0%} interval")
    return figure
