"""Awkward but legal input gives a finite, sensible result and no warning, with every estimator."""

from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sktensorcart import OnlineCartographer, StructuredCPCartographer, path_loss_gains
from sktensorcart.datasets import make_field_scene
from sktensorcart.exceptions import MapWarning
from sktensorcart.metrics import position_errors
from tests.support.rates import passes

pytestmark = pytest.mark.filterwarnings("error")

GRID = np.stack(np.meshgrid(*[np.arange(5.0, 40, 10)] * 2), axis=-1).reshape(-1, 2)
SENSORS = np.random.default_rng(0).permutation(
    GRID + np.random.default_rng(1).uniform(2, 5, GRID.shape)
)[:12]
PLACES = GRID[[5, 11]]


def record(sensors=SENSORS, places=PLACES, n_slots=12):
    """Two sources over a floor: one always on, and one that switches."""
    spectra = np.repeat([[1, 0], [0, 0], [0, 1], [0, 0]], 3, axis=0)
    activity = np.column_stack([np.ones(n_slots), np.arange(n_slots) % 6 < 4])
    gains = path_loss_gains(sensors, places, 2.5, min_distance=1.0)
    Y = np.einsum("nr,fr,tr->nft", gains, spectra, activity) + 2e-5
    return Y * np.random.default_rng(2).gamma(100, 1 / 100, Y.shape)


def with_value(index, value):
    Y = record()
    Y[index] = value
    return Y


def read_only(Y):
    Y.flags.writeable = False
    return Y


def moved(index, place):
    sensors = SENSORS.copy()
    sensors[index] = place
    return {"Y": record(sensors), "sensors": sensors}


GAPS = np.random.default_rng(3).random(record().shape) < 0.2
UTM = np.array([431_000.0, 4_512_000.0])
LINE = np.column_stack([np.linspace(0, 40, 12), np.zeros(12)])
ZEROED = path_loss_gains(SENSORS, GRID, 2.5)
ZEROED[:, 0] = ZEROED[2, 3] = ZEROED[7, 8] = 0

# Each case overrides the defaults in `run`. `places` are the sources that must be found.
CASES = {
    "dead sensor": {"Y": with_value(3, np.nan)},
    "sensor of zeros": {"Y": with_value(3, 0.0)},
    "dead bin": {"Y": with_value((slice(None), 1), np.nan)},
    "bin of zeros": {"Y": with_value((slice(None), 4), 0.0)},
    "dead slot": {"Y": with_value((..., 5), np.nan)},
    "slot of zeros": {"Y": with_value((..., 5), 0.0)},
    "90% missing": {
        "Y": np.where(
            np.random.default_rng(4).random((12, 12, 48)) < 0.9, np.nan, record(n_slots=48)
        )
    },
    "masked": {"Y": np.ma.array(np.where(GAPS, -1e9, record()), mask=GAPS)},
    "lists": {"Y": record().tolist(), "sensors": SENSORS.tolist(), "grid": GRID.tolist()},
    "integers": {"Y": (record() * 1e7).astype(np.int32)},
    "read-only": {"Y": read_only(record()), "sensors": read_only(SENSORS.copy())},
    "Fortran order": {"Y": np.asfortranarray(record())},
    "tiny float32": {"Y": (record() * 1e-17).astype(np.float32)},
    "constant": {"Y": np.full((12, 12, 12), 3.0), "places": []},
    "all zero": {"Y": np.zeros((12, 12, 12)), "places": []},
    "constant, rank auto": {"Y": np.full((12, 12, 12), 3.0), "places": [], "rank": "auto"},
    "all zero, rank auto": {"Y": np.zeros((12, 12, 12)), "places": [], "rank": "auto"},
    "one slot": {"Y": record()[:, :, 5], "places": PLACES[:1], "rank": 1},
    "one bin": {"Y": record()[:, 7:8], "places": PLACES[1:], "rank": 1},
    "one bin and slot": {"Y": record()[:, 1:2, :1], "places": PLACES[:1], "rank": 1},
    "rank too high": {"rank": 4},
    "two sensors at one place": moved(1, SENSORS[0]),
    "sensor on a grid point": moved(0, GRID[2]),
    "sensor on a source": moved(0, PLACES[0]),
    "sensors on a line": {"Y": record(LINE), "sensors": LINE},
    "UTM": {"sensors": SENSORS + UTM, "grid": GRID + UTM, "places": PLACES + UTM},
    "two sources at one place": {"Y": record(places=GRID[[5, 5]]), "places": GRID[[5, 5]]},
    "zeros in gamma_m": {"gamma_m": ZEROED, "sensors": None},
}

# Plain least squares hears only the loudest sensors, and one column of gains serves each place.
HARD_FOR_LEAST_SQUARES = {"90% missing", "sensor on a source", "two sources at one place"}


def run(estimator, solver, case):
    given = {"Y": record(), "sensors": SENSORS, "grid": GRID, "places": PLACES, "rank": 2} | case
    model = estimator(given["rank"], grid=given["grid"], solver=solver, random_state=0)
    return model.fit(given["Y"], given.get("gamma_m"), sensors=given["sensors"]), given


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("solver", ["shadowing", "paper"])
@pytest.mark.parametrize("estimator", [StructuredCPCartographer, OnlineCartographer])
def test_awkward_input(estimator, solver, name):
    model, given = run(estimator, solver, CASES[name])
    with pytest.warns(MapWarning, match="differs") if "gamma_m" in given else nullcontext():
        power, std = model.predict_map(given["grid"], return_std=True)
    results = [
        *model.factors_,
        model.gains_,
        model.gamma_p_,
        model.location_covariances_,
        power,
        std,
    ]
    results += [model.transform(given["Y"]), model.noise_floor_, model.objective_history_]
    results.append(model.score(given["Y"], given.get("gamma_m"), sensors=given["sensors"]))
    assert all(np.isfinite(result).all() for result in results)
    assert power.min() >= 0
    errors = (
        position_errors(given["places"], model.grid_[model.grid_indices_])
        if len(given["places"])
        else None
    )
    if errors is not None and solver == "paper" and name in HARD_FOR_LEAST_SQUARES:
        assert errors.min() < 15  # a source in or next to its cell
    elif errors is not None:
        assert errors.max() < 1
    else:
        assert_allclose(model.predict(), 0, atol=1e-6)


@pytest.mark.parametrize("solver", ["shadowing", "paper"])
def test_a_very_long_recording_from_three_sensors(solver):
    sensors = np.vstack([PLACES + np.array([3, 2]), [30, 10]])  # each source is well heard
    Y = record(sensors, n_slots=30_000)[:, ::3]
    model = StructuredCPCartographer(2, grid=GRID, solver=solver).fit(Y, sensors=sensors)
    assert_allclose(model.predict().mean(axis=2) + 2e-5, Y.mean(axis=2), rtol=0.1, atol=2e-5)


def break_receivers(fault, Y, rng):
    if fault == "spikes":
        Y[rng.random(Y.shape) < 1e-3] *= 1000
    elif fault == "stuck":
        Y[0] = 1e-3
    elif fault == "20 dB too loud":
        Y[0] *= 100
    elif fault == "spur":
        Y[0, 3] += 100 * np.median(Y[0])
    elif fault == "shared dips":
        Y[:, 5::16] /= 10
    else:
        for sensor, first in enumerate(rng.integers(16, size=len(Y))):
            Y[sensor, first::16] /= 10


@pytest.mark.parametrize(
    "fault", ["spikes", "stuck", "20 dB too loud", "spur", "shared dips", "own dips"]
)
@passes(2, of=4)  # 89% with own dips, and else 95% or more
def test_faulty_receivers_barely_move_the_sources(fault, seed):
    scene = make_field_scene(n_slots=64, n_sources=3, shadowing_db=2.0, random_state=seed)
    break_receivers(fault, Y := scene.Y.copy(), np.random.default_rng(seed))
    clean, broken = (
        StructuredCPCartographer().fit(data, sensors=scene.sensors) for data in (scene.Y, Y)
    )
    assert broken.rank_ == 3
    assert position_errors(clean.locations_, broken.locations_).max() < 20


@pytest.mark.parametrize("estimator", [StructuredCPCartographer, OnlineCartographer])
def test_common_mistakes_are_named(estimator):
    with pytest.warns(UserWarning, match="degrees.*[Pp]roject"):
        model = estimator(2).fit(record(), sensors=[-111.84, 40.76] + SENSORS * 1e-4)
    with pytest.raises(ValueError, match="is time its first axis"):
        estimator(2).fit(record(n_slots=20).transpose(2, 0, 1), sensors=SENSORS)
    with pytest.raises(ValueError, match="rank is 500, but at most 100"):
        estimator(500).fit(record(), sensors=SENSORS)
    with pytest.raises(MemoryError, match="too large to allocate"):
        model.predict_map(np.broadcast_to([-111.84, 40.76], (10**5, 10**5, 2)))


@pytest.mark.parametrize("noise", ["auto", "gamma"])
def test_the_noise_of_one_slot_is_not_taken_for_sources(noise):
    scene = make_field_scene(n_slots=1, n_sources=1, random_state=0)
    model = StructuredCPCartographer(noise=noise).fit(scene.Y, sensors=scene.sensors)
    assert model.rank_ == 1
    assert model.noise_floor_.std(axis=1).max() < 0.05 * model.noise_floor_.mean()


@pytest.mark.parametrize("estimator", [StructuredCPCartographer, OnlineCartographer])
def test_a_slot_of_zeros_does_not_turn_the_floor_into_a_source(estimator):
    Y = record()
    Y[:, :, 5] = 0
    model = estimator(grid=GRID).fit(Y, sensors=SENSORS)
    assert sorted(model.grid_indices_) == [5, 11]
    assert np.median(model.noise_floor_) == pytest.approx(2e-5, rel=0.1)


def test_a_very_long_recording_of_few_readings_is_not_overcounted():
    scene = make_field_scene(n_sensors=3, n_bins=4, n_slots=30_000, n_sources=1, random_state=0)
    assert StructuredCPCartographer().fit(scene.Y, sensors=scene.sensors).rank_ == 1


@pytest.mark.parametrize("seed", [183, 225, 252])  # where the search passes through a mixture
def test_no_faint_source_outlives_a_mixture_in_very_clean_readings(seed):
    scene = make_field_scene(n_bins=48, n_slots=400, n_sources=6, unevenness=0.3, random_state=seed)
    mean = np.einsum("nr,fr,tr->nft", scene.gains, scene.spectra, scene.activity)
    mean += scene.noise_floor[:, :, None]
    Y = mean * np.random.default_rng(seed).gamma(1000, 1 / 1000, mean.shape)
    assert StructuredCPCartographer().fit(Y, sensors=scene.sensors).rank_ == 6


def test_degrees_in_the_grid_and_an_absurd_exponent_are_named():
    with pytest.warns(UserWarning, match="grid look like latitude"):
        StructuredCPCartographer(2, grid=[-111.84, 40.76] + GRID * 1e-4).fit(record(), ZEROED)
    with pytest.raises(ValueError, match="eta is 100, but"):
        StructuredCPCartographer(eta=100).fit(record(), sensors=SENSORS)
