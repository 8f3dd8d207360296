"""No text in a plot covers another, or runs off its edge."""

import itertools

import matplotlib.text
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import bayes_rs as brs
from tests.helpers import fit_at_one_point


def clashes(figure):
    canvas, seen, draw = FigureCanvasAgg(figure), [], matplotlib.text.Text.draw
    canvas.draw()
    figure.set_layout_engine("none")

    def note(text, renderer):
        if text.get_visible() and text.get_text().strip():
            box = matplotlib.text.Text.get_window_extent(text, renderer)
            seen.append((text.get_text(), box.padded(-2)))
        draw(text, renderer)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matplotlib.text.Text, "draw", note)
        canvas.draw()
    outside = [text for text, box in seen if figure.bbox.count_contains(box.corners()) < 4]
    pairs = itertools.combinations(seen, 2)
    return outside + [(a, b) for (a, first), (b, second) in pairs if first.overlaps(second)]


def test_a_clash_is_seen():
    figure = Figure()
    (
        figure.text(0.5, 0.5, "Austria"),
        figure.text(0.52, 0.5, "Belgium"),
        figure.text(0.99, 0, "Chad"),
    )
    assert clashes(figure) == ["Chad", ("Austria", "Belgium")]


@pytest.mark.long
def test_plots_of_48_states_are_legible():
    model = brs.StateSpace("log(fatalities) ~ 1", "year", group="state")
    fit = fit_at_one_point(model, brs.load_dataset("us_states").query("year >= 1994"), 100)
    assert not clashes(brs.plots.funnel(fit, 2004, "population"))
    assert not clashes(brs.plots.standing(fit, 2004, "population"))
    assert not clashes(brs.plots.progress(fit, 1994, 2004, "population"))
    assert not clashes(brs.plots.fitted(fit))
