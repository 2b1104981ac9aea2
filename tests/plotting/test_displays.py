"""The displays draw what the model says, in the right place and unit."""

import sys
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV

from sktensorcart import LambdaSearchCV, OnlineCartographer, StructuredCPCartographer, to_db
from sktensorcart.datasets import make_field_scene, make_moving_scene, make_paper_scene
from sktensorcart.plotting import (
    ActivityDisplay,
    ConvergenceDisplay,
    MapDisplay,
    SearchDisplay,
    SpectraDisplay,
    UncertaintyDisplay,
    WindowDisplay,
    raster,
)

SMALL = {"n_sensors": 10, "n_bins": 12, "n_slots": 20, "n_sources": 2, "random_state": 0}
OF_A_FIT = [MapDisplay, UncertaintyDisplay, SpectraDisplay, ActivityDisplay, ConvergenceDisplay]
TIMES = np.datetime64("2025-06-01T12:00:00") + 10 * np.arange(20)


def fit_field(rank="auto", **changes):
    scene = make_field_scene(**SMALL | changes)
    return StructuredCPCartographer(rank).fit(scene.Y, sensors=scene.sensors)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def model():
    return fit_field(2)


@pytest.fixture(scope="module")
def scene():
    return make_paper_scene(**SMALL | {"snr_db": 20})


@pytest.fixture(scope="module")
def online():
    moving = make_moving_scene(n_slots=20, period=12, n_bins=16, snr_db=20, random_state=0)
    return OnlineCartographer(2, grid=moving.grid).fit(moving.Y, moving.gamma_m)


def test_each_pixel_shows_the_mean_power_at_its_own_place(model, ax, monkeypatch):
    monkeypatch.setattr(raster, "_BLOCK_ENTRIES", 60)
    display = MapDisplay.from_estimator(model, extent=(0, 800, 100, 500), resolution=8, ax=ax)
    image = display.image_
    assert (image.origin, list(image.get_extent())) == ("lower", [0, 800, 100, 500])
    places = np.stack(np.meshgrid(np.arange(50, 800, 100), np.arange(150, 500, 100)), axis=-1)
    expected = model.predict_map(places).sum(axis=2).mean(axis=2)
    np.testing.assert_allclose(image.get_array(), to_db(expected))
    np.testing.assert_allclose(display.sensors_.get_offsets(), model.sensors_)
    np.testing.assert_allclose(display.sources_.get_offsets(), model.locations_)
    assert "dB" in display.colorbar_.ax.get_ylabel()


def test_a_site_has_one_marker_ellipse_and_label(ax):
    sites, places = np.array([1, 0, 1, 1]), np.array([[2.0, 2.0], [7.0, 5.0]])
    parts = {"locations": places[sites], "covariances": np.tile(np.eye(2), (4, 1, 1))}
    display = MapDisplay(np.eye(2), (0, 9, 0, 9), labels="abcd", site_labels=sites, **parts)
    display.plot(ax)
    np.testing.assert_allclose(display.sources_.get_offsets(), places[::-1])
    np.testing.assert_allclose([each.center for each in display.ellipses_], places[::-1])
    assert [text.get_text() for text in display.texts_] == ["a (3)", "b"]
    with pytest.raises(ValueError, match=r"site_labels has shape \(3,\)"):
        MapDisplay(np.eye(2), (0, 9, 0, 9), site_labels=sites[:3], **parts).plot(ax)


def test_hundreds_of_sources_are_all_drawn_but_not_all_labelled(ax):
    places = np.random.default_rng(0).random((200, 2))
    display = MapDisplay(np.eye(2), (0, 1, 0, 1), locations=places, labels=range(200)).plot(ax)
    assert len(display.sources_.get_offsets()) == 200
    assert [text.get_text() for text in display.texts_] == list(map(str, range(50)))
    lanes = SpectraDisplay(np.eye(200)).plot(Figure().subplots())
    boxes = [label.get_window_extent() for label in lanes.ax_.get_yticklabels()]
    assert len(lanes.lines_) == 200 and len(boxes) > 10
    assert not any(box.overlaps(below) for box, below in pairwise(boxes))


def test_one_bin_and_slot_show_predict_map_and_silence_is_not_certainty(model, ax):
    f, t = (int(factor[:, 0].argmax()) for factor in model.factors_[1:])
    power, std = model.predict_map((50, 50), f, t, return_std=True)
    options = {"f": f, "extent": (0, 100, 0, 100), "resolution": 1, "ax": ax}
    assert MapDisplay.from_estimator(model, t=t, **options).values == pytest.approx(to_db(power))
    assert UncertaintyDisplay.from_estimator(model, t=t, **options).values == pytest.approx(std)
    overall = UncertaintyDisplay.from_estimator(model, **options).values
    assert overall == pytest.approx(std, rel=0.2)


def test_an_ellipse_holds_nine_tenths_of_its_distribution(ax):
    centre, covariance = np.array([3.0, -2.0]), np.array([[9.0, -5.0], [-5.0, 4.0]])
    display = MapDisplay(
        np.zeros((2, 2)), (-9, 9, -9, 9), locations=centre[None], covariances=covariance[None]
    ).plot(ax)
    draws = np.random.default_rng(0).multivariate_normal(centre, covariance, 20_000)
    on_unit_disc = display.ellipses_[0].get_patch_transform().inverted().transform(draws)
    assert np.mean(np.linalg.norm(on_unit_disc, axis=1) < 1) == pytest.approx(0.9, abs=0.01)


def test_names_at_one_site_stay_apart_and_inside_the_map(ax):
    sensors = np.array([[5.0, 5], [5, 5], [5.1, 5], [9.9, 9.9]])
    names = [f"receiver-{number}" for number in range(4)]
    display = MapDisplay(np.eye(2), (0, 10, 0, 10), sensors=sensors, sensor_names=names).plot(ax)
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in display.texts_]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 4
    assert all(ax.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_names_are_not_read_as_mathematics_and_the_truth_is_in_view(model, ax):
    names = [r"$\nonsense{$", "a\x1b[2J", *"cdefghij"]
    display = MapDisplay.from_estimator(
        model, sensor_names=names, true_locations=[[3000, 0]], resolution=8, ax=ax
    )
    display.figure_.draw_without_rendering()
    assert [text.get_text() for text in display.texts_[:4]] == ["0", "1", names[0], r"a\x1b[2J"]
    assert ax.get_xlim()[1] > 3000
    assert display.true_sources_.get_offsets().tolist() == [[3000, 0]]


def test_a_3d_map_is_a_slice_at_the_height_asked_for(ax):
    model = fit_field(1, n_dims=3, n_sources=1, n_bins=1)
    options = {"extent": (0, 100, 0, 100), "resolution": 1, "ax": ax}
    display = MapDisplay.from_estimator(model, height=30, **options)
    assert display.values == pytest.approx(to_db(model.predict_map((50, 50, 30)).mean()))
    assert ax.get_title() == "At z = 30 m"
    assert MapDisplay.from_estimator(model, **options).height == np.median(model.sensors_[:, 2])


def test_spectra_are_in_megahertz(model, ax):
    hertz = 433e6 + 1e5 * np.arange(12)
    display = SpectraDisplay.from_estimator(model, frequencies=hertz, ax=ax)
    x, y = display.lines_[1].get_data()
    np.testing.assert_allclose(x.reshape(-1, 2), hertz[:, None] / 1e6 + [-0.05, 0.05])
    np.testing.assert_allclose(y[::2] / y.max(), model.factors_.spectral[:, 1])
    assert ax.get_xlabel() == "Frequency (MHz)"


@pytest.mark.parametrize(("hertz", "tick"), [(462.7e6, "462.7"), (np.nan, "0")])
def test_one_bin_is_a_visible_bar(ax, hertz, tick):
    display = SpectraDisplay(np.ones((1, 1)), frequencies=[hertz]).plot(ax)
    assert np.ptp(display.lines_[0].get_xdata()) > 0
    assert [label.get_text() for label in ax.get_xticklabels()] == [tick]


def test_activity_is_dated_and_not_drawn_across_a_gap(model, ax):
    times = TIMES + 3600 * (np.arange(20) >= 15)
    x, y = ActivityDisplay.from_estimator(model, times=times, ax=ax).lines_[1].get_data()
    assert np.flatnonzero(np.isnan(y)).tolist() == [30]
    middles = np.delete(x, 30).reshape(-1, 2).mean(axis=1)
    np.testing.assert_allclose(middles, date2num(times), rtol=0, atol=1e-8)


def test_a_stream_shows_its_window_under_its_ids(online, ax):
    first = 20 - online.window_
    assert first > 0
    assert ActivityDisplay.from_estimator(online, ax=ax).times.tolist() == list(range(first, 20))
    assert [int(label.get_text()) for label in ax.get_yticklabels()] == list(online.source_ids_)
    for times in (TIMES, TIMES[first:]):
        display = ActivityDisplay.from_estimator(online, times=times, ax=Figure().subplots())
        np.testing.assert_array_equal(display.times, TIMES[first:])


def test_the_window_marks_its_cuts(online, ax):
    display = WindowDisplay.from_estimator(online, ax=ax)
    np.testing.assert_array_equal(display.line_.get_ydata(), online.window_history_)
    np.testing.assert_array_equal(display.cuts_.get_xdata(), online.change_points_)
    assert 12 in online.change_points_


def test_convergence_shows_the_objective_in_a_new_figure(model):
    display = ConvergenceDisplay.from_estimator(model, c="black")
    plt.close(display.figure_)
    np.testing.assert_array_equal(display.line_.get_ydata(), model.objective_history_)
    assert display.line_.get_color() == "black"


@pytest.mark.parametrize("kind", [LambdaSearchCV, GridSearchCV])
def test_a_search_shows_each_error_and_the_choice(kind, scene, ax):
    model = StructuredCPCartographer(grid=scene.grid)
    search = kind(model, {"rank": [1, 2]}, cv=2).fit(scene.Y, scene.gamma_m)
    display = SearchDisplay.from_estimator(search, ax=ax)
    errors = display.errorbar_.lines[0].get_xdata().astype(float)
    np.testing.assert_allclose(errors, -search.cv_results_["mean_test_score"])
    assert display.chosen_.get_xydata()[0] == pytest.approx([errors.min(), search.best_index_])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["rank=1", "rank=2"]
    assert len(SpectraDisplay.from_estimator(search, ax=ax).lines_) == search.best_params_["rank"]


def test_search_bars_leave_out_what_the_folds_share_and_failures_are_named(ax):
    values = np.array([[1.0, 11.0], [2.0, 14.0], [np.nan, 1.0]])
    display = SearchDisplay(values, "abc", 0).plot(ax)
    assert display.errorbar_.lines[2][0].get_segments()[1][:, 0] == pytest.approx([7, 9])
    assert [text.get_text() for text in ax.texts] == ["failed"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", ["no source", "stream", "paper"])
def test_every_display_draws_every_kind_of_model(case, online, scene):
    paper = StructuredCPCartographer(2, grid=scene.grid, solver="paper", random_state=0)
    model = {
        "no source": lambda: fit_field(n_sources=0),
        "stream": lambda: online,
        "paper": lambda: paper.fit(scene.Y, scene.gamma_m),
    }[case]()
    figure = Figure()
    for kind, ax in zip(OF_A_FIT, figure.subplots(5), strict=True):
        options = {"resolution": 8} if issubclass(kind, MapDisplay) else {}
        display = kind.from_estimator(model, ax=ax, **options)
        assert (display.ax_, display.figure_) == (ax, figure)
        empty = "No sources found" in [text.get_text() for text in ax.texts]
        assert empty == (case == "no source" and kind is not ConvergenceDisplay)
    figure.draw_without_rendering()


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (MapDisplay, {"extent": (1, 0, 0, 1)}, "left < right"),
        (MapDisplay, {"height": 2}, "2-D"),
        (MapDisplay, {"t": []}, "no slot"),
        (MapDisplay, {"resolution": 0}, "resolution"),
        (MapDisplay, {"sensor_names": ["a"], "resolution": 2}, "needs 10"),
        (SpectraDisplay, {"frequencies": [1e6]}, "12 finite"),
        (ActivityDisplay, {"times": TIMES[:3]}, r"\(20,\)"),
        (WindowDisplay, {}, "no window"),
        (SearchDisplay, {}, "fitted search"),
    ],
)
def test_wrong_arguments_are_named(model, ax, kind, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kind.from_estimator(model, ax=ax, **options)


def test_a_model_needs_a_fit_and_a_map_needs_coordinates(scene, ax):
    model = StructuredCPCartographer(1)
    with pytest.raises(NotFittedError):
        SpectraDisplay.from_estimator(model, ax=ax)
    with pytest.raises(ValueError, match="grid="):
        MapDisplay.from_estimator(model.fit(scene.Y, scene.gamma_m), ax=ax)


def test_a_missing_extra_is_named(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        ConvergenceDisplay.from_estimator(model)
