"""BYM2: its density against a dense oracle, its neighbours, and all that is done with a fit."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_rs as brs
from bayes_rs.core.fit import inference_of
from bayes_rs.engine import graph
from bayes_rs.models.counts.areas import Areas
from bayes_rs.questions.areas.places import likeness_of_neighbours
from bayes_rs.reporting.contents import Contents
from bayes_rs.tables import shapes as geometry
from tests.helpers import (
    as_sampled,
    assert_gradient_matches_differences,
    assert_recovered,
    fit_at_some_points,
)
from tests.places import counts_on, grid

MODEL = brs.CountRegression("crashes ~ x", group="zone")


def archipelago():
    """A mainland of 12 zones, a smaller part of 3, and an island."""
    parts = [grid(4, 3), grid(3, 1, origin=(430_000, 425_000)), grid(1, 1, origin=(440_000, 0))]
    shapes = pd.concat(parts, ignore_index=True).assign(zone=[f"Z{k:02}" for k in range(16)])
    return counts_on(shapes, np.random.default_rng(0))


def dense_covariance(shapes):
    """Each part's scaled pseudo-inverse, and a level for each part but the first."""
    covariance = np.zeros((16, 16))
    for part in (slice(0, 12), slice(12, 15)):
        touching = 1.0 * np.array([shapes[part].touches(x) for x in shapes.geometry[part]])
        inverse = np.linalg.pinv(np.diag(touching.sum(axis=1)) - touching)
        covariance[part, part] = inverse / stats.gmean(np.diag(inverse))
    covariance[12:15, 12:15] += 1
    covariance[15, 15] = 1
    return covariance


def test_the_density_meets_a_dense_oracle():
    data, rng = archipelago(), np.random.default_rng(1)
    built, ours, theirs = MODEL.build(data), [], []
    node = built["spatial_effect_raw"].owner
    prior = node.op.log_density(built["spatial_effect_raw"], *node.op.dist_params(node))
    # The mainland's mean is a spare coordinate of the sampler's, which is taken out again.
    mean_of_mainland = np.pad(np.full((12, 12), 1 / 12), (0, 4))
    for sd in (0.2, 0.7, 1.5):
        draws = {"spatial_sd": [sd], "dispersion": [sd / 9], "Intercept": [2 * sd], "beta": [[sd]]}
        draws = {name: np.array(value) for name, value in draws.items()}
        draws |= {
            "Intercept_centred": draws["Intercept"],
            "spatial_effect_raw": rng.normal(size=(1, 16)),
        }
        outputs = [prior, built["spatial_effect"], *node.op.dist_params(node)]
        density, effect, centre, spread, _, spare = (
            x[0] for x in graph.evaluate(built, outputs, draws)
        )
        whole = centre + spread * draws["spatial_effect_raw"][0]
        np.testing.assert_allclose(effect, whole - mean_of_mainland @ whole)
        covariance = sd**2 * dense_covariance(data) + 12 * spare**2 * mean_of_mainland
        ours.append(density)
        theirs.append(
            stats.multivariate_normal(cov=covariance).logpdf(whole) + np.log(spread).sum()
        )
    np.testing.assert_allclose(np.diff(ours), np.diff(theirs))


def test_the_prior_is_drawn_from_that_density():
    data = archipelago()
    draws = Areas.from_rows(MODEL.rows(data)).field.draw(40_000, np.random.default_rng(0))

    np.testing.assert_allclose(np.cov(draws.T), dense_covariance(data), atol=0.07)


@pytest.mark.parametrize("family", ["negative_binomial", "poisson"])
def test_the_gradient(family):
    model = brs.CountRegression("crashes ~ x", family, group="zone")
    assert_gradient_matches_differences(as_sampled(model, archipelago()))


def test_a_new_zone_is_drawn_given_its_neighbours():
    data = counts_on(grid(4, 4), np.random.default_rng(0))
    fitted = MODEL.rows(data.drop(5))
    new = MODEL.rows(data.loc[[5]].assign(crashes=1))
    areas = Areas.from_rows(fitted.join(type(new)(**vars(new) | {"outcome": np.full(1, np.nan)})))
    effects = np.tile(np.random.default_rng(1).normal(size=15), (20_000, 1))
    draws = {"spatial_effect": effects, "spatial_sd": np.full(20_000, 0.5)}
    added = areas.extended(draws, np.random.default_rng(2))[:, -1]
    is_near = data.set_index("zone").touches(data.geometry[5])[list(fitted.groups)].to_numpy()
    assert added.mean() == pytest.approx(effects[0, is_near].mean(), abs=0.01)
    assert added.std() == pytest.approx(0.5 / np.sqrt(8 * areas.field.precisions[0]), rel=0.03)


@pytest.mark.parametrize("crs", ["EPSG:27700", "EPSG:4326", "EPSG:3857"])
def test_shapes_that_nearly_touch_are_neighbours_in_any_projection(crs):
    shapes = grid(3, 3).buffer(-2, join_style="mitre").to_crs(crs)
    pairs = geometry.neighbour_pairs(tuple(shapes.to_wkb()), crs)
    assert pairs.shape == (2, 20) and sorted(pairs[1, pairs[0] == 0]) == [1, 3, 4]


def test_blocks_with_streets_between_them_have_their_nearest_for_neighbours():
    blocks = grid(3, 3).buffer(-15, join_style="mitre")
    pairs = geometry.neighbour_pairs(tuple(blocks.to_wkb()), "EPSG:27700").T.tolist()
    assert all(pair in pairs for pair in ([1, 4], [3, 4], [4, 5], [4, 7])) and [0, 8] not in pairs


def test_it_is_the_default_only_with_geometry():
    data = archipelago()
    plain = pd.DataFrame(data.drop(columns="geometry")).join(
        data.centroid.get_coordinates().add_prefix("at_")
    )
    assert "spatial_sd" in MODEL.describe(data) and "spatial_sd" not in MODEL.describe(plain)
    assert "spatial_sd" not in brs.CountRegression("crashes ~ x", spatial=False).describe(data)
    assert "16 areas" in brs.CountRegression("crashes ~ x", spatial=("at_x", "at_y")).describe(
        plain
    )
    with pytest.raises(brs.InputError, match="needs sites that are neighbours"):
        brs.CountRegression("crashes ~ x", spatial=True).describe(plain)


def test_a_saved_fit_keeps_its_neighbours_and_its_shapes(tmp_path, monkeypatch):
    fit = fit_at_some_points(MODEL, archipelago())
    pairs = fit.model.areas(inference_of(fit).rows).pairs
    screened = brs.screen(fit)
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr("bayes_rs.models.counts.areas.neighbour_pairs", None)
    loaded = brs.load(tmp_path / "fit.nc")
    assert (loaded.model.areas(inference_of(loaded).rows).pairs == pairs).all()
    assert loaded.data.geometry.equals(fit.data.geometry) and loaded.data.crs == fit.data.crs
    pd.testing.assert_frame_equal(brs.screen(loaded), screened)


@functools.cache
def town():
    return MODEL.fit(counts_on(grid(16, 16), np.random.default_rng(3), effect=0.3), seed=1)


@pytest.mark.long
@pytest.mark.xdist_group("town")
def test_it_recovers_the_effect_and_the_field():
    fit = town()
    assert fit.diagnose().ok
    assert_recovered(fit, {"beta[x]": 0.3})
    table, truth = brs.screen(fit), fit.data.set_index("zone").loc[brs.screen(fit).index]
    assert truth["mean"].between(table["expected_lower"], table["expected_upper"]).mean() > 0.88
    # A dangerous district is in its zones' excess, and not in what is predicted of similar ones.
    assert np.corrcoef(np.log(table["expected"] / table["predicted"]), truth["field"])[0, 1] > 0.75
    likeness = likeness_of_neighbours(fit)
    assert likeness.left < likeness.limit < likeness.of_terms


@pytest.mark.long
@pytest.mark.xdist_group("town")
def test_a_fit_that_ignores_its_neighbours_is_told_so():
    fit = brs.CountRegression("crashes ~ x", group="zone", spatial=False).fit(town().data, seed=1)
    verdicts = [
        next(x.passed for x in Contents.from_fit(one).checks if x.name == "Neighbours")
        for one in (town(), fit)
    ]
    assert verdicts == [True, False]


@pytest.mark.long
@pytest.mark.parametrize("scale", [0.15, 30])
def test_it_converges_on_small_counts_and_on_large(scale):
    rng = np.random.default_rng(5)
    data = counts_on(grid(12, 12), rng, effect=0.3)
    fit = MODEL.fit(data.assign(crashes=rng.poisson(scale * data["mean"])), seed=1)
    assert fit.diagnose().ok
    assert_recovered(fit, {"beta[x]": 0.3})


@pytest.mark.long
def test_periods_severities_backtests_and_appraisals():
    rng = np.random.default_rng(4)
    zones = counts_on(grid(8, 8), rng)
    data = pd.concat([zones.assign(year=year) for year in range(2015, 2019)], ignore_index=True)
    data["crashes"] = rng.poisson(data["mean"])
    data["serious"] = rng.binomial(data["crashes"], 0.2)
    model = brs.CountRegression("crashes ~ x", group="zone", time="year", severity=["serious"])
    fit = model.fit(data, seed=1)
    worst = brs.screen(fit, of="serious").index[:6]
    assert fit.diagnose().ok and zones.set_index("zone").loc[worst, "field"].mean() > 0
    measure = brs.Measure("Calming", 0.5, cost=1000, life=5)
    assert len(brs.appraise(fit, [measure], {"crashes": 1000}, budget=3000).table()) >= 3
    scores = brs.backtest(model, data, origins=[2017], horizon=1, top=0.2, seed=1).scores()
    assert scores.at["model", "caught"] > 0.3
    assert scores.at["model", "total_ratio"] == pytest.approx(1, abs=0.15)
