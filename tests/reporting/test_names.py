"""Pictures and pages survive real names, and one outlier."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import bayes_rs as brs
from bayes_rs.presentation import style
from bayes_rs.presentation.lettering import shortened
from tests.helpers import fit_at_some_points


def fit_of(names):
    table = pd.MultiIndex.from_product([names, range(2005, 2020)]).to_frame(False, ["area", "year"])
    table["deaths"] = np.random.default_rng(0).poisson(300, len(table))
    return fit_at_some_points(brs.StateSpace("deaths ~ 1", "year", group="area"), table)


@pytest.mark.parametrize("form", ["{} of the county of X", "The county of {}", "Of the {} county"])
@pytest.mark.parametrize("most", [17, 32])
def test_long_names_that_differ_are_still_told_apart(form, most):
    long = form.replace("county", "metropolitan and administrative county")
    cut = shortened([long.format(word) for word in ("North", "South", "Northern isles")], most)
    assert len(set(cut)) == 3 and max(map(len, cut)) <= most


def test_letters_that_no_font_has_get_one_piece_of_advice():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit_of(["\U00013000\U00013001", "Łódź"]).plot().savefig(io.BytesIO(), format="png")
    (message,) = {str(warning.message) for warning in caught}
    assert "`labels`" in message


def test_a_name_cannot_turn_the_figures_round(tmp_path):
    page = brs.report(fit_of(["Cali\u202efornia", "Ohio"]), tmp_path / "r.html").read_text("utf-8")
    assert "\u202e" not in page and "California" in page


def test_one_outlier_does_not_squeeze_the_others():
    middle = pd.Series([20.0, 30, 40, 50, 60, 70, 5000])
    bounds = pd.DataFrame({"median": middle, "lower": 0.8 * middle, "upper": 1.2 * middle})
    _, (ax,) = style.canvas()
    style.cut_at_outliers(ax, list("abcdefg"), np.c_[middle, range(7)], bounds, "x")
    assert 84 < ax.get_xlim()[1] < 120 and [note.get_text() for note in ax.texts] == ["g 5,000"]
