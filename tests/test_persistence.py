"""Saved models: exact round trips, old files, bad files, and a schema that follows the classes."""

import copy
import dataclasses
import io
import json
import os
import pickle
import re
import tracemalloc
import zipfile
from collections import deque
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from batch_scenes import GEOMETRIES, GRID, SCENE, SOLVERS, F, N, estimator, fitted
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from sktensorcart import OnlineCartographer, calibrate, load, path_loss_gains, save
from sktensorcart.channel.posterior import Search
from sktensorcart.datasets import make_moving_scene
from sktensorcart.persistence.schema import MIGRATIONS, MODELS, RECORDS

DATA = Path(__file__).parent / "data"
OLD = {kind: DATA / f"v1-{kind}.npz" for kind in MODELS}
BAD = "not an intact sktensorcart model"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("models") / "model"


@cache
def channel():
    sensors, route = np.split(np.random.default_rng(0).uniform(0, 1000, (38, 2)), [8])
    Y = path_loss_gains(sensors, route, eta=3.0)[:, None, :]
    Y = Y * np.random.default_rng(1).lognormal(0, 0.3, Y.shape)
    return calibrate(Y, sensors, route), Y


def reloaded(model, path):
    save(model, path)
    return load(path)


def results(model):
    """Return every fitted attribute and prediction that the geometry allows."""
    names = [name for name in dir(type(model)) if re.fullmatch(r"[a-z]\w*_", name)]
    found = {name: getattr(model, name) for name in names if hasattr(model, name)}
    found["transform"] = model.transform(np.ones(model.noise_floor_.shape))
    found["predict"] = model.predict(model.gamma_m_[:3])
    if model.grid_ is not None:
        found["map"] = model.predict_map(SCENE.others, return_std=True)
    return found


def assert_identical(actual, expected):
    assert type(actual) is type(expected)
    actual, expected = results(actual), results(expected)
    np.testing.assert_equal(actual, expected)
    assert actual["predict"].dtype == expected["predict"].dtype


def edited(source, path, edit):
    with np.load(source, allow_pickle=False) as archive:
        arrays = dict(archive)
    manifest = json.loads(arrays.pop("manifest").tobytes())
    edit(manifest, arrays)
    with open(path, "wb") as file:
        np.savez(file, manifest=np.frombuffer(json.dumps(manifest).encode(), np.uint8), **arrays)
    return path


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize("solver", SOLVERS)
def test_batch_predicts_identically(solver, geometry, path):
    model = fitted(solver, geometry)
    assert_identical(reloaded(model, path), model)


def test_float32_without_sources(path):
    Y = np.random.default_rng(0).gamma(32, 1 / 32, (N, F, 6)).astype(np.float32)
    for model in (estimator(rank="auto"), OnlineCartographer()):
        loaded = reloaded(model.fit(Y, sensors=SCENE.sensors), path)
        assert loaded.rank_ == 0 and loaded.gains_.dtype == np.float32
        assert_identical(loaded, model)


@pytest.mark.parametrize(
    ("geometry", "dtype", "params"),
    [
        ("path loss", np.float64, {}),
        ("sensors, no grid", np.float32, {"max_window": 4}),
        ("table, no grid", np.float64, {"rank": 2, "threshold": np.inf}),
        ("table and sensors", np.float64, {"noise_floor": SCENE.floor, "noise": "gaussian"}),
        ("path loss", np.float64, {"rank": 2, "solver": "paper", "max_iter": 2}),
    ],
)
def test_stream_goes_on_identically(geometry, dtype, params, path):
    grid, arguments = GEOMETRIES[geometry]
    Y = SCENE.Y[:, :, 8:14].astype(dtype)
    Y[0, :, :2] = np.nan
    model = OnlineCartographer(grid=grid, **params).fit(Y[:, :, 0], **arguments)
    loaded = reloaded(model, path)
    for block in np.split(Y[:, :, 1:], [2], axis=2):
        model.partial_fit(block)
        loaded = reloaded(loaded.partial_fit(block, **arguments), path)
        assert_identical(loaded, model)
    with pytest.raises(ValueError, match="lambda_b was changed"):
        loaded.set_params(lambda_b=2.0).partial_fit(Y[:, :, 0])


def test_stream_cuts_identically(path):
    scene = make_moving_scene(n_slots=30, period=15, n_bins=32, snr_db=15, random_state=0)
    model = OnlineCartographer(grid=scene.grid).fit(scene.Y[:, :, :12], scene.gamma_m)
    loaded = reloaded(model, path).partial_fit(scene.Y[:, :, 12:])
    assert loaded.change_points_.max() >= 15
    assert_identical(loaded, model.partial_fit(scene.Y[:, :, 12:]))


def test_channel_locates_identically(path):
    model, Y = channel()
    loaded = reloaded(model, path)
    assert_array_equal(loaded.locate(Y[:, :, :4]), model.locate(Y[:, :, :4]))
    assert_array_equal(loaded.gain_matrix(GRID), model.gain_matrix(GRID))


@pytest.mark.parametrize(
    "value",
    [np.inf, "inf", 2**70, True, np.float32(0.1), np.int8(3), [[1, 2.5]], (1.0,), GRID.T[::-1]],
)
def test_parameters_keep_value_and_type(value, path):
    loaded = reloaded(copy.copy(fitted()).set_params(noise_floor=value), path).noise_floor
    assert type(loaded) is type(value)
    assert_array_equal(loaded, value, strict=True)


@pytest.mark.parametrize("bits", [np.random.MT19937, np.random.PCG64, np.random.Philox])
def test_random_state_goes_on(bits, path):
    generator = np.random.RandomState(bits(3))
    generator.normal()  # leaves a second draw in waiting
    loaded = reloaded(copy.copy(fitted()).set_params(random_state=generator), path)
    assert_array_equal(loaded.random_state.normal(size=5), generator.normal(size=5))


def test_refuses_what_it_cannot_save(tmp_path):
    target = tmp_path / "model"
    with pytest.raises(NotFittedError, match="before save"):
        save(OnlineCartographer(), target)
    with pytest.raises(TypeError, match="got Custom"):
        save(type("Custom", (OnlineCartographer,), {})(), target)
    with pytest.raises(ValueError, match="eta is a object"):
        save(copy.copy(fitted()).set_params(eta=object()), target)
    with pytest.raises(FileNotFoundError, match="no existing folder"):
        save(fitted(), target / "model")
    with pytest.raises(FileNotFoundError):
        load(target)
    assert not os.listdir(tmp_path)


def test_writes_the_exact_path_or_nothing(tmp_path, monkeypatch):
    target = tmp_path / "model.v2"
    save(fitted(), str(target))
    before = target.read_bytes()

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        save(channel()[0], target)
    assert os.listdir(tmp_path) == ["model.v2"]
    assert target.read_bytes() == before


def test_schema_follows_the_classes():
    """On failure, change the schema and add a migration; see docs/file-format.md."""
    by_class, seen = {record.cls: record for record in RECORDS.values()}, set()

    def visit(value):
        if type(value) in by_class:
            record = by_class[type(value)]
            if dataclasses.is_dataclass(value):
                names = [field.name for field in dataclasses.fields(value)]
            else:
                names = getattr(value, "_fields", None) or vars(value)
            stored = {record.attribute(name).split(".")[0] for name in record.fields}
            derived = {n for n in stored if isinstance(getattr(type(value), n, None), property)}
            assert set(names) == stored - derived | set(record.unstored), type(value)
            seen.add(type(value))
            for name in stored:
                visit(getattr(value, name))
        elif isinstance(value, Search):
            assert set(vars(value)) == set(vars(Search(value.links)))
        elif isinstance(value, list | tuple | deque):
            for item in value:
                visit(item)

    stream = OnlineCartographer(rank=2, grid=GRID).fit(SCENE.Y[:, :, 10:13], SCENE.gamma_m)
    for model in (fitted(), stream):
        results(model)
        visit(model)
    visit(channel()[0])
    assert seen == set(by_class)


def test_every_field_is_documented():
    page = (DATA.parents[1] / "docs" / "file-format.md").read_text()
    rows = dict(re.findall(r"^\| `(\w+)` \|(.*)$", page, re.MULTILINE))
    for name, record in RECORDS.items():
        assert set(re.findall(r"`(\w+)`", rows[name])) == set(record.fields), name


def test_version_1_files_predict_as_they_did():
    batch, stream, survey = (load(OLD[kind]) for kind in ("batch", "stream", "channel"))
    with np.load(DATA / "v1-expected.npz") as old:
        assert_allclose(batch.predict_map(old["points"]), old["batch_map"], rtol=1e-7)
        assert_allclose(batch.locations_, old["batch_locations"], rtol=1e-7)
        assert_allclose(stream.predict_map(old["points"]), old["stream_map"], rtol=1e-7, atol=1e-15)
        assert_allclose(survey.gain_matrix(old["points"]), old["channel_gains"], rtol=1e-7)


def test_version_1_stream_goes_on():
    stream = load(OLD["stream"])
    before = stream.n_slots_seen_
    with np.load(DATA / "v1-expected.npz") as old:
        stream.partial_fit(old["next_slots"])
        assert stream.n_slots_seen_ == before + old["next_slots"].shape[2]
        assert sorted(stream.grid_indices_) == sorted(old["planted"])


def test_migrations_run_from_the_files_version(path):
    def double_eta(manifest, arrays):
        manifest["model"]["eta"] *= 2

    eta = load(OLD["channel"]).eta
    MIGRATIONS.append(double_eta)
    try:
        assert reloaded(load(OLD["channel"]), path).eta == 2 * eta
    finally:
        MIGRATIONS.pop()
    with pytest.raises(ValueError, match=r"format version \d+, but .* Upgrade"):
        load(path)


def npy(array, **options):
    np.save(buffer := io.BytesIO(), array, **options)
    return buffer.getvalue()


def zipped(content, name="manifest.npy", compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", compression) as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


FOREIGN = {
    "not a zip file": pickle.dumps({"rank": 2}),
    "no manifest": zipped(npy(GRID), "grid.npy"),
    "another format": zipped(npy(np.frombuffer(b"{}", np.uint8))),
    "not real numbers": zipped(npy(np.array([None]))),
    "compressed": zipped(bytes(10**7), compression=zipfile.ZIP_DEFLATED),
    "claims shape": zipped(npy(np.zeros(1)).replace(b"(1,), }" + 9 * b" ", b"(1000000000,), }")),
}


@pytest.mark.parametrize("reason", FOREIGN)
def test_foreign_files_are_refused_in_little_memory(reason, path):
    path.write_bytes(FOREIGN[reason])
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{BAD}: .*{reason}"):
            load(path)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


def test_indices_out_of_range_are_refused(path):
    def edit(manifest, arrays):
        arrays[manifest["model"]["solution"]["grid_indices"]][0] = len(GRID)

    with pytest.raises(ValueError, match=r"solution\.grid_indices is out of range"):
        load(edited(OLD["batch"], path, edit))


@given(st.sampled_from(MODELS), st.floats(0, 0.9999))
def test_cut_files_are_refused(path, kind, share):
    content = OLD[kind].read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match=BAD):
        load(path)


@settings(max_examples=50)
@given(st.data(), st.integers(1, 255))
def test_a_changed_byte_is_refused_or_harmless(path, data, flip):
    content = bytearray(OLD["batch"].read_bytes())
    content[data.draw(st.integers(0, len(content) - 1))] ^= flip
    path.write_bytes(content)
    try:
        loaded = load(path)
    except ValueError as error:
        assert BAD in str(error)
    else:
        assert_identical(loaded, load(OLD["batch"]))


def entries(node):
    """Yield every (container, key) under a JSON node."""
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from entries(node[key])


@given(st.sampled_from(MODELS), st.data())
def test_wrong_shapes_are_refused(path, kind, data):
    def edit(manifest, arrays):
        # Parameters may have any shape, and no other field fixes the length of the rest.
        free = ("array", "objective_history", "change_points", "eta_evidence")
        names = [
            node[key]
            for node, key in entries(manifest)
            if isinstance(node[key], str) and node[key] in arrays and key not in free
        ]
        name = data.draw(st.sampled_from([n for n in names if arrays[n].size]))
        axis = data.draw(st.integers(0, arrays[name].ndim - 1))
        arrays[name] = arrays[name].repeat(2, axis)

    with pytest.raises(ValueError, match=f"{BAD}: .* on axis"):
        load(edited(OLD[kind], path, edit))


@given(st.sampled_from(MODELS), st.data(), st.sampled_from([-1.5, [[]], {"os": "system"}]))
def test_wrong_types_are_refused(path, kind, data, junk):
    def edit(manifest, arrays):
        # Any real number may stand where one stood.
        spots = [
            (node, key)
            for node, key in entries(manifest)
            if junk != -1.5 or not isinstance(node[key], float | None)
        ]
        node, key = spots[data.draw(st.integers(0, len(spots) - 1))]
        node[key] = junk

    with pytest.raises(ValueError, match=BAD):
        load(edited(OLD[kind], path, edit))
