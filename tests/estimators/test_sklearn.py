"""scikit-learn's conventions: its checks, its searches, pipelines, cloning and printing."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import (
    GridSearchCV,
)
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks, estimator_html_repr, get_tags

from sktensorcart import OnlineCartographer, SlotTransformer, StructuredCPCartographer
from sktensorcart.datasets import make_paper_scene

both = pytest.mark.parametrize("kind", [StructuredCPCartographer, OnlineCartographer])


@pytest.fixture(scope="module")
def scene():
    return make_paper_scene(n_bins=24, n_slots=60, n_sources=2, snr_db=20, random_state=0)


@pytest.fixture(scope="module")
def short(scene):
    """Few slots, to keep the searches quick."""
    return scene.Y[:, :, ::15]


@pytest.fixture(scope="module")
def bursts(scene):
    """Slots as rows, and the activity of the two sources that are switched at random in them."""
    rng = np.random.default_rng(0)
    activity = rng.integers(2, size=(60, 2)).astype(float)
    gains = scene.gamma_m[:, [6, 18]] / scene.gamma_m[:, [6, 18]].max(axis=0) * [1.0, 0.1]
    X = np.einsum("tr,nr,fr->tnf", activity, gains, np.repeat(np.eye(2), 3, axis=0))
    return (X + 1e-3) * rng.gamma(400, 1 / 400, X.shape), activity


# scikit-learn's own checks


class AnyNetwork:
    """Supply the gains that the checks cannot, so that their 2-D X is fitted as one slot."""

    def _geometry(self, shape, gamma_m, sensors):
        gains = np.random.default_rng(0).uniform(0.1, 1, (shape[0], 3))
        return super()._geometry(shape, gains, None)

    def _check_unchanged(self, gamma_m, sensors):
        super()._check_unchanged(None, None)

    def _gains_at(self, gamma_m, sensors, shape=None):
        column = np.asarray(gamma_m, dtype=float).reshape(-1, *np.shape(gamma_m)[1:] or [1])[:, :1]
        return super()._gains_at(1 + np.abs(np.nan_to_num(column)) * [1, 2, 3], None, shape)


class CheckedBatch(AnyNetwork, StructuredCPCartographer):
    pass


class CheckedOnline(AnyNetwork, OnlineCartographer):
    pass


SLOT_FAILURES = {
    "check_positive_only_tag_during_fit": "whole columns below zero are refused as dB",
}
BATCH_FAILURES = {
    "check_fit_score_takes_y": "the second argument is named gamma_m",
    "check_transformer_general": "passes y= by name, and expects a row out for each row in",
    "check_transformer_data_not_an_array": "as check_transformer_general",
    "check_methods_sample_order_invariance": "transform needs the fitted sensors, in order",
    "check_methods_subset_invariance": "transform needs all the fitted sensors",
    "check_fit_idempotent": "transforms other rows, which are other sensors",
    "check_n_features_in_after_fitting": "predict takes gains, not readings",
    "check_fit2d_predict1d": "predict takes gains, not readings",
    "check_estimators_empty_data_messages": "refused, but in terms of sensors, bins and slots",
}
ONLINE_FAILURES = BATCH_FAILURES | {
    "check_dict_unchanged": "the window's solution is computed on first use, then cached",
}
NO_GAINS = "gives labels or targets as y, which are refused as gamma_m"
SHIPPED_FAILURES = {
    "check_dict_unchanged": NO_GAINS,
    "check_dont_overwrite_parameters": NO_GAINS,
    "check_dtype_object": NO_GAINS,
    "check_estimators_dtypes": NO_GAINS,
    "check_estimators_fit_returns_self": NO_GAINS,
    "check_estimators_overwrite_params": NO_GAINS,
    "check_estimators_pickle": NO_GAINS,
    "check_f_contiguous_array_estimator": NO_GAINS,
    "check_fit2d_1feature": NO_GAINS,
    "check_fit2d_1sample": NO_GAINS,
    "check_fit2d_predict1d": NO_GAINS,
    "check_fit_check_is_fitted": NO_GAINS,
    "check_fit_idempotent": NO_GAINS,
    "check_fit_score_takes_y": NO_GAINS,
    "check_methods_sample_order_invariance": NO_GAINS,
    "check_methods_subset_invariance": NO_GAINS,
    "check_n_features_in": NO_GAINS,
    "check_n_features_in_after_fitting": NO_GAINS,
    "check_pipeline_consistency": NO_GAINS,
    "check_positive_only_tag_during_fit": NO_GAINS,
    "check_readonly_memmap_input": NO_GAINS,
    "check_transformer_data_not_an_array": NO_GAINS,
    "check_transformer_general": NO_GAINS,
    "check_transformer_n_iter": NO_GAINS,
    "check_transformer_preserve_dtypes": NO_GAINS,
    "check_estimators_empty_data_messages": BATCH_FAILURES["check_estimators_empty_data_messages"],
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("estimator", "expected"),
    [
        (SlotTransformer(StructuredCPCartographer(rank=2)), SLOT_FAILURES),
        (StructuredCPCartographer(), SHIPPED_FAILURES),
        (OnlineCartographer(), SHIPPED_FAILURES),
        (CheckedBatch(rank=1), BATCH_FAILURES),
        (CheckedOnline(rank=1), ONLINE_FAILURES),
    ],
    ids=["slots", "batch", "online", "batch with gains", "online with gains"],
)
def test_only_the_named_checks_fail(estimator, expected):
    results = estimator_checks.check_estimator(
        estimator, expected_failed_checks=expected, on_fail=None, on_skip=None
    )

    def having(status):
        return {r["check_name"]: r["exception"] for r in results if r["status"] == status}

    assert having("failed") == {}
    assert having("xfail").keys() == expected.keys()
    assert having("passed").keys() & expected.keys() == set()  # some run in several variants
    assert having("skipped").keys() <= {"check_array_api_input"}
    for name, error in having("xfail").items():
        if expected[name] == NO_GAINS:
            assert "gamma_m has shape" in str(error.__cause__ or error), name


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "name",
    [
        "check_dataframe_column_names_consistency",
        "check_get_feature_names_out_error",
        "check_global_output_transform_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
    ],
)
def test_checks_outside_the_battery(name):
    transformer = SlotTransformer(StructuredCPCartographer(rank=1))
    getattr(estimator_checks, name)("SlotTransformer", transformer)


# The estimators on 3-D input


@both
def test_tags(kind):
    tags = get_tags(kind()).input_tags
    assert tags.three_d_array and tags.allow_nan and not tags.sparse


@both
def test_clone_pickle_refit_and_print(kind, scene, short):
    model = kind(2, grid=scene.grid).set_params(lambda_c=3.0).fit(short, scene.gamma_m)
    assert "lambda_c=3.0" in repr(model)
    assert "lambda_c" in estimator_html_repr(model)
    fresh = clone(model)
    assert "lambda_c" in estimator_html_repr(fresh)
    with pytest.raises(NotFittedError):
        fresh.predict()
    refitted = fresh.fit(short[:9, :, :3], scene.gamma_m[:9]).fit(short, scene.gamma_m)
    for other in (refitted, pickle.loads(pickle.dumps(model))):
        assert_allclose(other.predict_map([12.0, 30.0]), model.predict_map([12.0, 30.0]))


@both
def test_slots_and_predicted_sensors_may_be_reordered(kind, scene, short):
    model, rows = kind(2).fit(short, scene.gamma_m), [3, 0, 2]
    activity = model.transform(short, smooth=False)
    assert_allclose(model.transform(short[:, :, rows], smooth=False), activity[rows], atol=1e-9)
    assert_allclose(model.predict(scene.gamma_m[rows]), model.predict(scene.gamma_m)[rows])
    assert model.n_features_in_ == short.shape[1]


@both
def test_global_pandas_output_leaves_arrays(kind, scene):
    Y = scene.Y if kind is StructuredCPCartographer else scene.Y[:, :, ::15]
    with config_context(transform_output="pandas"):
        model = kind(2, grid=scene.grid)
        activity = model.fit_transform(Y, scene.gamma_m)
        assert isinstance(activity, np.ndarray)
        assert model.inverse_transform(activity).shape == Y.shape


# Stock searches


def test_only_sensors_is_metadata():
    routing = OnlineCartographer().get_metadata_routing()
    for method in ("fit", "partial_fit", "predict"):
        assert getattr(routing, method).requests == {"sensors": True}
    assert routing.score.requests == {"sensors": True, "sample_weight": None}  # None refuses one
    assert routing.transform.requests == routing.inverse_transform.requests == {}


# SlotTransformer


def slot_transformer(scene, name):
    geometry = {} if name is None else {name: getattr(scene, name)}
    return SlotTransformer(StructuredCPCartographer(2, grid=scene.grid), **geometry)


@pytest.mark.parametrize("name", [None, "gamma_m", "sensors"])
def test_finds_the_planted_activity_row_by_row(name, scene, bursts):
    X, truth = bursts
    transformer = slot_transformer(scene, name)
    activity = transformer.fit_transform(X)
    order = transformer.spectra_.argmax(axis=0) // 3
    assert sorted(order) == [0, 1]
    assert_allclose(activity, truth[:, order], atol=0.1)
    assert_allclose(transformer.transform(X[[9, 2]]), activity[[9, 2]], atol=1e-9)
    assert (transformer.estimator_ is None) == (name is None)
    assert not transformer.estimator.__sklearn_is_fitted__()
    assert "SlotTransformer" in estimator_html_repr(transformer)
    assert_array_equal(pickle.loads(pickle.dumps(transformer)).transform(X), activity)


def test_feeds_a_classifier_in_a_search(scene, bursts):
    X, truth = bursts
    pipeline = make_pipeline(slot_transformer(scene, None), LogisticRegression())
    search = GridSearchCV(pipeline, {"slottransformer__estimator__rank": [1, 2]}, cv=2)
    assert search.fit(X, truth[:, 1]).best_score_ == 1
    assert search.best_estimator_[0].gains_.shape == (15, 2)


@pytest.mark.parametrize("name", [None, "gamma_m"])
def test_masked_entries_are_missing(name, scene, bursts):
    X, _ = bursts
    gaps = np.random.default_rng(1).random(X.shape) < 0.1
    expected = slot_transformer(scene, name).fit_transform(np.where(gaps, np.nan, X))
    masked = np.ma.array(np.where(gaps, 1e6, X), mask=gaps)
    transformer = slot_transformer(scene, name).fit(masked)
    assert_allclose(transformer.transform(masked), expected, atol=1e-9)
    assert_allclose(transformer.transform(list(masked)), expected, atol=1e-9)


def test_pandas_in_and_out(scene, bursts):
    X, _ = bursts
    times = pd.date_range("2024-01-01", periods=len(X), freq="s")
    frame = pd.DataFrame(X.sum(axis=2), times).add_prefix("sensor").astype("Float64")
    frame.iloc[3, 4] = pd.NA
    transformer = slot_transformer(scene, "gamma_m").set_output(transform="pandas")
    result = transformer.fit_transform(frame)
    assert list(result.columns) == ["source0", "source1"]
    assert result.index.equals(times) and result.notna().all(axis=None)
    assert list(transformer.feature_names_in_) == list(frame.columns)
    assert list(transformer.fit_transform(X).columns) == ["source0", "source1"]


@pytest.mark.parametrize("shape", [(30, 1), (30, 1, 1), (30, 1, 5), (30, 2), (1, 1), (1, 4, 3)])
def test_any_width_separates(shape):
    levels = np.linspace(1, 0, shape[0])
    X = np.multiply.outer(levels, np.full(shape[1:], 5.0))
    transformer = SlotTransformer(StructuredCPCartographer(1, noise_floor=0, lambda_c=0))
    assert_allclose(transformer.fit_transform(X), levels[:, None], atol=1e-3)


def test_partial_fit_equals_fit(scene, bursts):
    X = bursts[0][:12]
    whole = SlotTransformer(OnlineCartographer(2), scene.gamma_m).fit(X)
    parts = clone(whole).partial_fit(X[:5]).partial_fit(X[5:])
    assert parts.estimator_.n_slots_seen_ == 12
    assert_allclose(parts.transform(X), whole.transform(X), atol=1e-9)
    names = [f"source{number}" for number in sorted(parts.estimator_.source_ids_)]
    assert list(parts.get_feature_names_out()) == names
    assert not hasattr(SlotTransformer(OnlineCartographer()), "partial_fit")
    assert not hasattr(slot_transformer(scene, "gamma_m"), "partial_fit")


def test_warnings(bursts):
    noise = np.random.default_rng(0).gamma(16, size=(40, 5, 4))
    with pytest.warns(UserWarning, match="No source was found"):
        assert SlotTransformer(StructuredCPCartographer()).fit_transform(noise).shape == (40, 0)
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        SlotTransformer(StructuredCPCartographer(2, max_iter=1, tol=0)).fit(bursts[0])


def test_bad_input(scene, bursts):
    X, _ = bursts
    transformer = slot_transformer(scene, "gamma_m").fit(X)
    with pytest.raises(ValueError, match="same bins"):
        transformer.transform(X[:, :, :2])
    with pytest.raises(ValueError, match="X must be"):
        transformer.transform(X[..., None])
    with pytest.raises(ValueError, match=r"Y\.transpose\(2, 0, 1\)"):
        transformer.fit(scene.Y)
    with pytest.raises(NotFittedError):
        transformer.transform(X)
    with pytest.raises(ValueError, match="looks like dB"):
        slot_transformer(scene, None).fit(10 * np.log10(X))
    with pytest.raises(ValueError, match="without geometry"):
        SlotTransformer(StructuredCPCartographer(solver="paper")).fit(X)
    with pytest.raises(TypeError, match="must be an instance"):
        SlotTransformer(StructuredCPCartographer).fit(X)
