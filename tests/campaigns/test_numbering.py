"""Renumbering changes the sources' numbers, and nothing else."""

from copy import deepcopy

import numpy as np
import pytest

from sktensorcart import OnlineCartographer, StructuredCPCartographer, load, save
from sktensorcart.campaigns.numbering import number_fit, number_newcomers
from sktensorcart.cli.printed import printed_table
from sktensorcart.estimators.renumbering import rename_sources

SENSORS = 50.0 * np.array(list(np.ndindex(3, 3)))
PLACES = np.array([[20.0, 30.0], [80.0, 70.0], [30.0, 85.0]])
BINS, STARTS = [9, 5, 1], [3, 3, 7]  # the strongest is tied with a lower one; the lowest is late


@pytest.fixture(scope="module")
def Y():
    gains = [100, 10, 30] / np.linalg.norm(SENSORS[:, None] - PLACES, axis=2) ** 2
    on = np.arange(12)[:, None] >= STARTS
    on[-3:, 0] = on[5:7, 1] = False
    power = np.einsum("nr,fr,tr->nft", gains, np.eye(12)[:, BINS], on) + 1e-5
    return power * np.random.default_rng(0).gamma(100, 0.01, power.shape)


def test_a_reordered_model_predicts_the_same(Y, tmp_path):
    before = StructuredCPCartographer(3).fit(Y, sensors=SENSORS)
    number_fit(model := deepcopy(before), Y)
    save(model, tmp_path / "model.npz")
    model = load(tmp_path / "model.npz")
    peaks = before.factors_.spectral.argmax(axis=0).tolist()
    order = [peaks.index(peak) for peak in (5, 9, 1)]
    assert order != [0, 1, 2] and model.site_labels_.tolist() == [0, 1, 2]
    for new, old in zip(model.factors_, before.factors_, strict=True):
        np.testing.assert_array_equal(new, old[:, order])
    np.testing.assert_array_equal(model.locations_, before.locations_[order])
    np.testing.assert_array_equal(model.location_covariances_, before.location_covariances_[order])
    np.testing.assert_allclose(model.transform(Y), before.transform(Y)[:, order], atol=1e-9)
    maps = (each.predict_map(PLACES + 5, return_std=True) for each in (model, before))
    np.testing.assert_allclose(*maps)


def test_a_stream_keeps_its_new_ids_through_a_restart(Y, tmp_path):
    plain, model, known, renamed = OnlineCartographer(), OnlineCartographer(), {}, False
    for t in range(12):
        plain.partial_fit(Y[:, :, t], sensors=SENSORS)
        number_newcomers(model.partial_fit(Y[:, :, t], sensors=SENSORS), len(known))
        np.testing.assert_array_equal(model.gains_, plain.gains_)
        renamed |= (model.source_ids_ != plain.source_ids_).any()
        peaks = model.factors_.spectral.argmax(axis=0)
        for number, peak in zip(model.source_ids_[model.heard_], peaks[model.heard_], strict=True):
            assert known.setdefault(number, (t, peak))[1] == peak
        if t == 8:
            save(model, tmp_path / "model.npz")
            model = load(tmp_path / "model.npz")
    assert renamed and sorted(known, key=known.get) == [0, 1, 2]
    ids = model.source_ids_.tolist()
    rename_sources(model, {2: 0})
    assert model.source_ids_.tolist() == [2 - number for number in ids]


@pytest.mark.parametrize(
    ("last", "shown", "note"),
    [
        ("2025-06-01T13:00:05Z", "12:00:00  13:00:05", "on 2025-06-01, UTC"),
        ("2025-06-02T13:00:05Z", "06-01 12:00  06-02 13:00", "in 2025, UTC"),
        ("2026-06-01T13:00:05Z", "2025-06-01  2026-06-01", "dates"),
    ],
)
def test_the_table_shows_as_much_of_the_times_as_tells_them_apart(last, shown, note):
    row = {"source": 0, "site": 0, "received_db": -60.0, "loudest_sensor": "a" * 60 + "-7"}
    row |= dict.fromkeys(["low_mhz", "duty_cycle", "error_radius_m"]) | {"x": 1.0, "y": 2.0}
    _, heading, line, _, below = printed_table(
        [row | {"first_heard": "2025-06-01T12:00:00Z", "last_heard": last}]
    )
    assert f"a-7  {shown}" in line and note in below and len(line) < 100 and "MHz" not in heading
