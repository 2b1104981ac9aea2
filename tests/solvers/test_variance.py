"""The separation's deviance against closed forms, and its noise and floor against planted ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad

from sktensorcart import to_db
from sktensorcart.datasets import make_crowded_scene
from sktensorcart.solvers.separation.floor import estimate_floor
from sktensorcart.solvers.separation.means import average
from sktensorcart.solvers.separation.model import Components
from sktensorcart.solvers.separation.residuals import estimate_noise
from sktensorcart.solvers.separation.variance import HUBER, Noise, Variance

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
CELLS = 20


def draw_law(rng):
    """Return the variance of noise over a floor, with fading, and a signal for each cell."""
    floor, relative, fading = 10 ** rng.uniform([-1, -3, -3], [1, -1, -1], (CELLS, 3)).T
    law = Variance(relative * floor**2, 2 * relative * floor, relative + fading)
    return law, floor * 10 ** rng.uniform(-2, 2, CELLS)


def deviance(law, excess, signal):
    def slope(u, constant, linear, square, excess):
        std = np.sqrt(constant + linear * u + square * u**2)
        return 2 * min((excess - u) / std, HUBER) / std

    cells = zip(signal, zip(*law, excess, strict=True), strict=True)
    return np.array([quad(slope, start, cell[-1], cell, limit=200)[0] for start, cell in cells])


@given(rng=generators)
def test_the_saving_is_the_difference_of_two_integrals(rng):
    law, excess = draw_law(rng)
    std = np.sqrt(law.constant + excess * (law.linear + excess * law.square))
    signals = np.maximum(excess + std * rng.uniform(-1, 1, (2, CELLS)), 0)
    expected = deviance(law, excess, signals[0]) - deviance(law, excess, signals[1])
    assert_allclose(law.saving((excess, excess), signals), expected, atol=1e-3)


@given(rng=generators)
def test_the_saving_of_a_new_source_is_near_its_integral(rng):
    """Four nodes here span decades, and the bend where a loud cell stops pulling harder."""
    law, signal = draw_law(rng)
    excess, nothing = signal * rng.uniform(0.9, 1.1, CELLS), np.zeros(CELLS)
    expected = deviance(law, excess, nothing) - deviance(law, excess, signal)
    assert_allclose(law.saving((excess, excess), (nothing, signal)), expected, rtol=0.05)


@given(rng=generators)
def test_under_gamma_noise_the_saving_is_that_of_the_gamma_deviance(rng):
    shape, floor = rng.uniform(1, 8), rng.uniform(0.5, 2, CELLS)
    law = Variance(floor**2 / shape, 2 * floor / shape, np.full(CELLS, 1 / shape))
    signals = rng.uniform(0, 5, (2, CELLS))
    power = (floor + signals.min(axis=0)) * rng.uniform(0.1, 2, CELLS)  # within HUBER
    shares = power / (floor + signals)
    before, after = 2 * shape * (shares - 1 - np.log(shares))
    assert_allclose(law.saving((power - floor,) * 2, signals), before - after, atol=1e-3)


@given(rng=generators)
def test_under_additive_noise_the_saving_is_a_chi_square_even_if_the_floor_moves(rng):
    std = 10 ** rng.uniform(-9, 3, CELLS)
    law = Variance(std**2, np.zeros(CELLS), np.zeros(CELLS))
    signals, scores = std * rng.uniform(0, 50, (2, CELLS)), rng.uniform(-10, HUBER, (2, CELLS))
    saving = law.saving(signals + std * scores, signals)
    assert_allclose(saving, scores[0] ** 2 - scores[1] ** 2, atol=1e-2)


@given(rng=generators)
def test_weighted_least_squares_has_the_slope_of_the_deviance(rng):
    means, model = planted_means(rng.integers(100), fading=0.3, flicker=0.3)
    means = means._replace(counts=means.counts * (rng.random(means.power.shape) < 0.8))
    noise = Noise(
        rng.uniform(0.01, 0.1, model.floor.shape), 0.06, "gamma", *rng.uniform(0, 0.02, 5)
    )
    law, signal = noise.in_cells(means, model), model.signal()
    excess, nudge = means.power - model.floor[:, :, None], 1e-6 * (1 + signal)
    slope = law.saving((excess, excess), (signal - nudge, signal + nudge)) / (2 * nudge)
    weights = noise.weights(means, model)
    assert_allclose(2 * weights * (excess - signal), slope, rtol=1e-5, atol=1e-9)
    assert_array_equal(weights > 0, means.seen)


def means_of(Y):
    return average(Y, [(slice(None), np.arange(Y.shape[2]))], skip_blank=False)[0]


def planted_means(seed, *, relative=1 / 16, additive=0.0, fading=0.0, flicker=0.0, drift=0.0):
    """Return the means of groups of 1 to 8 slots, and the model that they scatter about."""
    rng, (n_sensors, n_bins, n_groups) = np.random.default_rng(seed), (40, 24, 32)
    slots = 2.0 ** rng.integers(0, 4, n_groups)
    spectra = 1.0 * (np.arange(n_bins)[:, None] // 6 == [0, 2])
    activity = 1.0 * (rng.random((n_groups, 2)) < 0.7)
    gains, level = 10 ** rng.uniform(1, 2.5, (n_sensors, 2)), rng.uniform(0.5, 2, n_sensors)
    model = Components(gains, spectra, activity, level, np.ones((n_sensors, n_bins)), np.zeros(2))

    def factor(variance, *shape):
        return rng.gamma(1 / variance, variance, shape) if np.any(variance) else np.ones(shape)

    links = factor(fading, n_sensors, n_bins, 2), factor(flicker / slots, n_sensors, 2, n_groups)
    power = np.einsum("nr,fr,kr,nfr,nrk->nfk", gains, spectra, activity, *links)
    power += model.floor[:, :, None] * factor(drift, n_sensors, 1, n_groups)
    power = rng.normal(power * factor(relative / slots, *power.shape), np.sqrt(additive / slots))
    return means_of(power)._replace(counts=slots[None, None]), model


@pytest.mark.parametrize(
    "planted",
    [{}, {"fading": 0.1}, {"flicker": 0.2}, {"drift": 0.03}, {"fading": 0.05, "flicker": 0.2}],
    ids=str,
)
def test_planted_variances_come_back(planted):
    """One scene's estimates scatter by up to a sixth, so these are the medians of many."""
    found = []
    for seed in range(25):
        means, model = planted_means(seed, **planted)
        noise = estimate_noise(means, model, "auto")
        assert noise.kind == "gamma"
        quiet = np.median(noise.quiet / model.floor**2)
        # In one loud bin the last two grow and average out alike, so their sum is what is known.
        parts = noise.fading, noise.drift, quiet, noise.relative, noise.flicker
        found.append([*parts, noise.relative + noise.flicker])
    fading, drift, quiet, relative, flicker, both = np.median(found, axis=0)
    assert fading == pytest.approx(planted.get("fading", 0), rel=0.3, abs=0.015)
    assert drift == pytest.approx(planted.get("drift", 0), rel=0.3, abs=0.003)
    if "drift" not in planted:
        assert quiet == pytest.approx(1 / 16, rel=0.1)
    assert both == pytest.approx(1 / 16 + planted.get("flicker", 0), rel=0.3)
    if not planted:
        assert relative == pytest.approx(1 / 16, rel=0.15)
    if "flicker" in planted:
        assert flicker == pytest.approx(planted["flicker"], rel=0.3)


@pytest.mark.parametrize("kind", ["auto", "gaussian"])
@pytest.mark.parametrize("seed", range(3))
def test_additive_noise_does_not_grow_with_the_signal(kind, seed):
    means, model = planted_means(seed, relative=0.0, additive=0.5)
    noise = estimate_noise(means, model, kind)
    assert noise.kind == "gaussian"
    variance = noise.variance(means.power, model.floor)
    assert np.median(variance[means.power < 3]) == pytest.approx(0.5, rel=0.15)
    assert np.median(variance[means.power > 30]) == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize("ripple_db", [0.0, 1.0])
def test_the_floor_is_found_under_steady_stations(ripple_db):
    found = []
    for seed in range(25):
        scene = make_crowded_scene(
            n_sources=8, n_slots=32, gain_db=3.0, ripple_db=ripple_db, random_state=seed
        )
        floor, occupied = scene.noise_floor, scene.spectra.max(axis=1) > 0.5
        model, ceiling = estimate_floor(means_of(scene.Y), None)
        assert (ceiling >= model.level).all()
        errors = np.abs(to_db(model.floor / floor))
        # A ripple is bridged under the stations, which must at least beat taking it for flat.
        flat = np.abs(to_db(floor / np.median(floor, axis=1, keepdims=True)))
        most_db = max(0.1, 0.75 * np.median(flat))
        assert np.median(errors) < most_db
        excess_db = np.median(to_db(scene.Y.mean(axis=2) / floor)[:, occupied])
        found.append([excess_db, np.median(errors[:, occupied]) / most_db])
    excess_db, errors_under_stations = np.transpose(found)
    assert np.median(excess_db) > 3
    assert np.sum(errors_under_stations < 1) >= (9 if ripple_db else 24)  # 65%, and all
