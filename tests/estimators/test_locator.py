"""`Locator` learns planted networks, beats the centroid, and is a scikit-learn estimator."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sktensorcart import Locator, from_db, load, save, to_db
from sktensorcart.datasets import make_tag_scene
from tests.support.rates import passes


def scattered(seed=0, count=150, **options):
    """Each packet comes from a place of its own."""
    return make_tag_scene(n_tags=count, n_packets=1, random_state=seed, **options)


def miss(found, scene):
    return np.nanmedian(np.linalg.norm(found - scene.positions, axis=1))


def centroids(scene):
    weights = np.nan_to_num(scene.X)
    with np.errstate(invalid="ignore"):
        return weights @ scene.sensors / weights.sum(axis=1, keepdims=True)


@pytest.fixture(scope="module")
def small():
    scene = make_tag_scene(n_sensors=12, n_tags=3, n_packets=20, heard=0.7, random_state=0)
    return scene, Locator(scene.sensors).fit(scene.X)


@passes(2, of=3)
def test_gains_path_loss_and_places_are_learnt_with_no_survey(seed):
    scene = scattered(seed, gain_db=6.0, shadowing_db=3.0, heard=0.5)
    locator = Locator(scene.sensors).fit(scene.X)
    found, covariances = locator.predict(scene.X, return_covariance=True)
    assert np.std(to_db(locator.gains_ / scene.gains)) < 3 and abs(locator.eta_ - 3) < 0.6
    assert miss(found, scene) < 0.7 * miss(centroids(scene), scene)
    steps = found - scene.positions
    heard = ~np.isnan(steps[:, 0])
    squares = np.einsum(
        "mi,mij,mj->m", steps[heard], np.linalg.inv(covariances[heard]), steps[heard]
    )
    assert np.mean(squares < chi2.ppf(0.9, 2)) > 0.75


@passes(2, of=3)
def test_flat_levels_are_not_explained_by_places_far_outside(seed):
    scene = scattered(seed, 60, n_sensors=60, eta=1.2, heard=1.0, shadowing_db=2.0, fading_db=1.0)
    locator = Locator(scene.sensors).fit(scene.X)
    assert locator.eta_ < 1.7 and miss(locator.predict(scene.X), scene) < 100


def test_gaps_are_evidence_only_if_they_follow_the_level():
    whole, limited = (scattered(count=80, heard=heard) for heard in (1.0, 0.4))
    lost = np.where(np.random.default_rng(0).random(whole.X.shape) < 0.4, np.nan, whole.X)
    at_random = Locator(whole.sensors).fit(lost)
    assert not at_random.sensitivities_.any()
    assert_allclose(at_random.losses_.mean(), 0.4, atol=0.05)
    sensitivities = Locator(limited.sensors).fit(limited.X).sensitivities_
    lowest = np.ma.masked_invalid(limited.X).min(axis=0)
    assert abs(np.ma.median(to_db(sensitivities) - 10 * np.ma.log10(lowest))) < 3


@passes(2, of=3)
def test_a_receiver_that_is_off_does_not_push_a_tag_away(seed):
    scene = scattered(seed, 400, n_sensors=12, heard=0.7)
    locator = Locator(scene.sensors).fit(scene.X)
    n, X = np.isfinite(scene.X).sum(axis=0).argmax(), scene.X.copy()
    X[300:, n] = np.nan
    near = (np.arange(400) >= 300) & (
        np.linalg.norm(scene.positions - scene.sensors[n], axis=1) < 250
    )
    blind, told = (
        np.linalg.norm(locator.predict(X, **timed) - scene.sensors[n], axis=1)[near]
        for timed in ({}, {"times": scene.times, "labels": scene.labels})
    )
    assert np.nanmean(told) < np.nanmean(blind)


@passes(2, of=3)
def test_a_survey_adds_the_shadowing(seed):
    scene = scattered(seed, 1200, n_sensors=10, heard=1.0, shadowing_db=7.0, fading_db=1.0)
    y = np.where(np.arange(1200)[:, None] < 1000, scene.positions, np.nan)
    alone, surveyed = (
        -Locator(scene.sensors).fit(scene.X, known).score(scene.X[1000:], scene.positions[1000:])
        for known in (None, y)
    )
    assert surveyed < 0.7 * alone


@passes(2, of=3)
def test_tracks_follow_walks_and_stand_still_at_rest(seed):
    options = {"n_sensors": 16, "n_tags": 2, "shadowing_db": 1.0, "fading_db": 6.0, "gain_db": 0.0}
    walking, resting = (
        make_tag_scene(speed=speed, heard=1.0, random_state=seed, **options) for speed in (1, 0)
    )
    locator = Locator(walking.sensors).fit(walking.X)
    for scene in (walking, resting):
        tracks = locator.predict(scene.X, times=scene.times, labels=scene.labels)
        assert miss(tracks, scene) < 0.8 * miss(locator.predict(scene.X), scene)
    assert np.median(np.linalg.norm(np.diff(tracks[::2], axis=0), axis=1)) < 1


def test_a_track_takes_rows_in_any_order_and_times_of_any_kind(small):
    scene, locator = small
    expected = locator.predict(scene.X, times=scene.times, labels=scene.labels)
    order = np.random.default_rng(0).permutation(len(scene.X))
    stamps = pd.Timestamp("2025-06-01", tz="Europe/Berlin") + pd.to_timedelta(scene.times, "s")
    names = np.array(["a", "b", "c"])[scene.labels]
    for times in (stamps, pd.Series(stamps.tz_localize(None)), stamps.to_pydatetime()):
        found = locator.predict(scene.X[order], times=times[order], labels=names[order])
        assert_allclose(found, expected[order], atol=1.0)


def test_without_smoothing_or_a_label_a_row_stands_alone(small):
    scene, locator = small
    single = locator.predict(scene.X)
    assert_allclose(locator.predict(scene.X[7:9]), single[7:9], atol=1e-3)
    assert_array_equal(locator.predict(scene.X, times=scene.times, labels=[None] * 60), single)
    unsmoothed = pickle.loads(pickle.dumps(locator)).set_params(smoothing=0)
    assert_array_equal(unsmoothed.predict(scene.X, times=scene.times, labels=scene.labels), single)
    assert np.isnan(locator.predict(np.full((1, 12), np.nan))).all()


def test_units_origin_and_axes_do_not_matter(small):
    scene, locator = small
    turn = 3.0 * np.array([[0.6, -0.8], [0.8, 0.6]])
    moved = Locator(scene.sensors @ turn + 5e5).fit(1e7 * scene.X).predict(1e7 * scene.X)
    apart = np.linalg.norm(moved - (locator.predict(scene.X) @ turn + 5e5), axis=1) / 3
    assert np.nanmedian(apart) < 10


def test_partial_fit_comes_to_the_fit_of_all():
    scene = scattered(count=120, n_sensors=10, gain_db=6.0)
    locator = Locator(scene.sensors)
    for rows in np.split(scene.X, [10, 40]):
        locator.partial_fit(rows)
    assert_array_equal(locator.gains_, Locator(scene.sensors).fit(scene.X).gains_)


def test_tables_are_matched_by_name(small):
    scene, plain = small
    names = [f"rx{n}" for n in range(12)]
    X, sensors = (
        pd.DataFrame(scene.X, columns=names),
        pd.DataFrame(scene.sensors, names, ["x", "y"]),
    )
    locator = Locator(sensors[::-1]).fit(X)
    assert list(locator.feature_names_in_) == names
    assert_array_equal(locator.predict(X[names[::-1]]), plain.predict(scene.X))
    with pytest.raises(ValueError, match="rx0"):
        locator.predict(X.rename(columns={"rx0": "roof"}))


def test_receivers_are_matched_by_a_column_or_by_numbers_and_axes_by_name(small):
    scene, plain = small
    table = pd.DataFrame(scene.sensors, columns=["x", "y"])
    for names in ([f"rx{n}" for n in range(12)], list(range(100, 112))):
        X, sensors = pd.DataFrame(scene.X, columns=names), table.assign(name=names)[::-1]
        for each in (sensors.reset_index(drop=True), sensors.set_index("name")):
            assert_array_equal(Locator(each).fit(X).gains_, plain.gains_)
    y = pd.DataFrame(scene.positions, columns=["x", "y"])[["y", "x"]]
    assert plain.score(scene.X, y) == plain.score(scene.X, scene.positions)


def test_pipelines_cross_validation_and_searches():
    scene = scattered(count=18, n_sensors=8, heard=1.0, shadowing_db=1.0, fading_db=1.0)
    locator = Locator(scene.sensors)
    pipeline = make_pipeline(FunctionTransformer(from_db), locator)
    assert miss(cross_val_predict(pipeline, to_db(scene.X), scene.positions, cv=2), scene) < 200
    with config_context(enable_metadata_routing=True):
        search = GridSearchCV(locator, {"eta": [0.6, 3.0]}, cv=2, refit=False, error_score="raise")
        search.fit(scene.X, scene.positions, times=scene.times, labels=scene.labels)
    assert search.best_params_ == {"eta": 3.0}


@pytest.mark.parametrize("surveyed", [False, True])
def test_a_saved_locator_predicts_and_learns_alike(small, tmp_path, surveyed):
    scene, locator = small
    if surveyed:
        locator = clone(locator).fit(scene.X, scene.positions)
    save(locator, tmp_path / "locator.npz")
    loaded, twin = load(tmp_path / "locator.npz"), pickle.loads(pickle.dumps(locator))
    assert_array_equal(loaded.predict(scene.X), locator.predict(scene.X))
    assert_array_equal(*(each.partial_fit(scene.X[:30]).gains_ for each in (loaded, twin)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: {"X": X.T}, "transposed"),
        (lambda X: {"X": to_db(X)}, "from_db"),
        (lambda X: {"X": np.nan_to_num(X, nan=np.inf)}, "infinity"),
        (lambda X: {"y": np.zeros((60, 3))}, r"should be \(60, 2\)"),
        (lambda X: {"y": np.tile([1.0, np.nan], (60, 1))}, "or NaN for all"),
        (lambda X: {"y": np.full((60, 2), 1e7)}, "sensors' coordinates"),
        (lambda X: {"times": ["noon"] * 60}, "to_datetime"),
        (lambda X: {"times": np.full(60, np.nan)}, "times has gaps"),
        (lambda X: {"labels": ["a"]}, "Give each row its label"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(small, change, message):
    scene, locator = small
    before = pickle.dumps(locator)
    for method in (locator.fit, locator.partial_fit):
        with pytest.raises(ValueError, match=message):
            method(**{"X": scene.X} | change(scene.X))
    assert pickle.dumps(locator) == before


def test_too_few_places_and_no_fit_are_refused():
    with pytest.raises(ValueError, match="2 places"):
        Locator([[0, 0], [0, 0], [500, 0]]).fit(np.ones((4, 3)))
    with pytest.raises(NotFittedError):
        Locator(np.eye(3)).predict(np.ones((1, 3)))
