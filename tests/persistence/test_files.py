"""Saved models: exact round trips, old files, bad files, and the documented format."""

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
from functools import cache, cached_property

import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from sktensorcart import OnlineCartographer, calibrate, load, path_loss_gains, save
from sktensorcart.datasets import make_moving_scene, make_rough_scene
from sktensorcart.estimators.attributes import set_fit, solution_of, terms_of
from sktensorcart.estimators.online import state_of
from sktensorcart.exceptions import MisfitWarning
from sktensorcart.persistence import members
from sktensorcart.persistence.files import MIGRATIONS
from sktensorcart.persistence.members import (
    CHANNEL,
    LIVING,
    MAP,
    MEMBERS,
    POSTERIOR,
    UNFINISHED,
)
from sktensorcart.propagation.shadowing import SmootherShadowing, SmoothShadowing
from tests.support import STORED
from tests.support.batch_scenes import (
    GEOMETRIES,
    GRID,
    SCENE,
    SOLVERS,
    F,
    N,
    compose,
    estimator,
    fitted,
)
from tests.support.living_scenes import SENSORS, hoppers
from tests.support.profiles import examples

PAGE = STORED.parents[1] / "docs" / "file-format.md"
MODELS = ("batch", "stream", "channel")
OLD = {kind: STORED / f"v1-{kind}.npz" for kind in MODELS}
BAD = "not an intact sktensorcart model"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("models") / "model"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A file of each kind in each version, by (kind, version)."""
    folder = tmp_path_factory.mktemp("versions")
    for kind, model in zip(MODELS, (fitted("paper"), busy_stream(), channel()[0]), strict=True):
        save(model, folder / kind)
    return {(kind, 1): OLD[kind] for kind in MODELS} | {(kind, 3): folder / kind for kind in MODELS}


@cache
def busy_stream():
    """Return a stream with one source on and one fallen silent. Tests must not change it."""
    activity = np.repeat([[1, 0], [1, 1], [0, 1]], [4, 4, 16], axis=0)
    Y = compose(SCENE.gains, SCENE.B, activity) + SCENE.floor[:, None, None]
    Y *= np.random.default_rng(0).gamma(32, 1 / 32, Y.shape)
    return OnlineCartographer(grid=GRID, max_window=4).fit(Y, SCENE.gamma_m)


@cache
def channel():
    sensors, route = np.split(np.random.default_rng(0).uniform(0, 1000, (38, 2)), [8])
    Y = path_loss_gains(sensors, route, eta=3.0)[:, None, :]
    Y = Y * np.random.default_rng(1).lognormal(0, 0.3, Y.shape)
    return calibrate(Y, sensors, route), Y


def short_of_hoppers():
    """Return a fit that reads its slots sparsely, and leaves some cells unexplained."""
    with pytest.warns(MisfitWarning):
        return estimator(rank=18, grid=None).fit(hoppers(0, 2, 60).Y, sensors=SENSORS)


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


def test_a_silent_source_returns_identically(path):
    model = copy.deepcopy(busy_stream())
    loaded = reloaded(model, path)
    for slot in np.moveaxis(SCENE.Y, 2, 0):
        loaded = reloaded(loaded.partial_fit(slot), path)
        assert_identical(loaded, model.partial_fit(slot))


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


def state(value):
    """Return an object's attributes without its caches, or None if it is plain data."""
    if hasattr(value, "_asdict"):
        return value._asdict()
    if not type(value).__module__.startswith("sktensorcart"):
        return None
    caches = {n for n in vars(value) if isinstance(getattr(type(value), n, None), cached_property)}
    return {name: item for name, item in vars(value).items() if name not in caches}


def assert_same_state(actual, expected, where, at_default):
    """Compare at any depth, and note for each field with a default whether it always had it."""
    if (attributes := state(expected)) is not None:
        cls = type(expected)
        assert type(actual) is cls, where
        defaults = getattr(cls, "_field_defaults", {})
        if dataclasses.is_dataclass(cls):
            defaults = {field.name: field.default for field in dataclasses.fields(cls)}
        for name, default in defaults.items():
            same = np.array_equal(attributes[name], default) and not callable(default)
            at_default[cls, name] = at_default.get((cls, name), True) and same
        actual, expected = state(actual), attributes
    if isinstance(expected, dict):
        assert actual.keys() == expected.keys(), where
        for name in expected:
            assert_same_state(actual[name], expected[name], f"{where}.{name}", at_default)
    elif isinstance(expected, list | tuple | deque):
        assert type(actual) is type(expected) and len(actual) == len(expected), where
        assert getattr(actual, "maxlen", None) == getattr(expected, "maxlen", None), where
        for pair in zip(actual, expected, strict=True):
            assert_same_state(*pair, where, at_default)
    elif np.size(expected) or np.size(actual):
        assert_array_equal(actual, expected, err_msg=where)


def living_stream():
    """Hoppers whose sites are followed, with a sample that reaches back beyond the window."""
    Y = hoppers(0, count=2, n_slots=20).Y
    model = OnlineCartographer(max_window=8).fit(Y, sensors=SENSORS)
    living = state_of(model).window.living
    living.surprised, living.schedule = True, living.schedule._replace(since=1, last_move=1)
    return model


def test_the_file_holds_all_state(path):
    """On failure, store the attribute that is named; see docs/file-format.md."""
    params = {"rank": 2, "grid": GRID, "solver": "paper", "max_iter": 2, "noise_floor": 0.0}
    paper = OnlineCartographer(**params).fit(
        SCENE.Y[:, :, 10:13], GEOMETRIES["table"][1]["gamma_m"]
    )
    free_eta = OnlineCartographer(earlier_floor=np.ones(SCENE.Y.shape[:2]))
    free_eta.fit(SCENE.Y[:, :, 10:13], sensors=SCENE.sensors)
    scene = make_rough_scene(n_sensors=12, n_bins=24, n_slots=24, n_sources=1, random_state=0)
    drifting = scene.Y * np.random.default_rng(0).lognormal(0, 0.3, (12, 1, 24))
    named = xarray.DataArray(drifting, {"sensor": list("abcdefghijkl")}, ("sensor", "bin", "slot"))
    rough = estimator(rank=1, grid=None).fit(named, sensors=scene.sensors)
    at_default, written = {}, set()
    for model in (
        fitted(),
        fitted("paper", "sensors"),
        busy_stream(),
        paper,
        free_eta,
        living_stream(),
        rough,
        short_of_hoppers(),
        load(STORED / "v1-no-sources.npz"),
        channel()[0],
    ):
        loaded = reloaded(model, path)
        if hasattr(model, "rank_"):
            assert_identical(loaded, model)  # using a model may add attributes
        assert_same_state(loaded, model, "model", at_default)
        with np.load(path) as file:
            written |= set(file)
    # A field that always has its default would compare equal without being stored.
    # Only these are meant to: a stream has one worker, and takes no sensitivity.
    constant = [name for (_, name), always in at_default.items() if always]
    assert constant == ["n_workers", "sensitivity"]
    assert written >= {*MEMBERS["stream"], *LIVING, *CHANNEL, *POSTERIOR}


def test_every_member_is_documented():
    """The page names the tables that explain every array, and its own rows agree with them."""
    page = PAGE.read_text("utf-8")
    tables = [getattr(members, name) for name in re.findall(r"^\| `([A-Z_]+)` \|", page, re.M)]
    explained = {name for table in tables for name, member in table.items() if member.meaning}
    explained |= {f"track_{name}" for name in MAP}
    assert explained == set().union(*MEMBERS.values(), POSTERIOR, UNFINISHED, LIVING)
    rows = set(re.findall(r"^\| `\w+` \|.*\|.*\|.*\|$", page, re.M))
    assert rows
    assert rows <= {
        f"| `{name}` | {', '.join(member.axes)} | {member.type} | {member.meaning} |"
        for name, member in MEMBERS["batch"].items()
    }


def assert_recipe_maps(model, path):
    blocks = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)
    (recipe,) = (block for block in blocks if "def power_map" in block)
    assert re.findall(r"import .*", recipe) == ["import numpy as np"]
    exec(recipe, namespace := {})
    save(model, path)
    points = np.vstack([SCENE.others, model.sensors_, model.locations_, GRID])
    with np.load(path) as file:
        power = namespace["power_map"](dict(file), points)
    assert_allclose(power, model.predict_map(points), rtol=1e-10)


@pytest.mark.parametrize("geometry", [name for name in GEOMETRIES if "table" not in name])
@pytest.mark.parametrize("solver", SOLVERS)
def test_numpy_alone_maps_a_fit(solver, geometry, path):
    assert_recipe_maps(fitted(solver, geometry), path)


@pytest.mark.parametrize("kind", [SmoothShadowing, SmootherShadowing])
def test_numpy_alone_maps_smooth_shadowing(kind, path):
    model = copy.deepcopy(fitted("shadowing", "sensors"))
    fit = solution_of(model)
    smooth = dataclasses.replace(fit.gain_map, shadowing=kind(*model.shadowing_))
    set_fit(model, dataclasses.replace(fit, gain_map=smooth, posterior_map=smooth), terms_of(model))
    assert_recipe_maps(model, path)
    assert load(path).shadowing_.smoothness == kind.smoothness


def test_numpy_alone_maps_a_stream_and_silence(path):
    assert_recipe_maps(OnlineCartographer().fit(SCENE.Y[:, :, 8:14], sensors=SCENE.sensors), path)
    assert_recipe_maps(load(STORED / "v1-no-sources.npz"), path)


def test_hundreds_of_sources_need_no_more_members(path, tmp_path):
    copies = 150

    def multiply(manifest, arrays):
        for name, member in MEMBERS["batch"].items():
            if name in arrays and set(member.axes) & set("RKX"):
                repeats = [copies if axis in "RKX" else 1 for axis in member.axes]
                arrays[name] = np.tile(arrays[name], repeats)

    save(fitted(), few := tmp_path / "few")
    many = reloaded(load(edited(few, path, multiply)), path)
    assert many.rank_ == copies * fitted().rank_
    assert_allclose(many.predict_map(SCENE.others), copies * fitted().predict_map(SCENE.others))
    with np.load(few) as small, np.load(path) as large:
        assert set(large) == set(small)


def test_version_1_files_predict_as_they_did():
    batch, stream, survey = (load(OLD[kind]) for kind in ("batch", "stream", "channel"))
    with np.load(STORED / "v1-expected.npz") as old:
        assert_allclose(batch.predict_map(old["points"]), old["batch_map"], rtol=1e-7)
        assert_allclose(batch.locations_, old["batch_locations"], rtol=1e-7)
        assert_allclose(stream.predict_map(old["points"]), old["stream_map"], rtol=1e-7, atol=1e-15)
        assert_allclose(survey.gain_matrix(old["points"]), old["channel_gains"], rtol=1e-7)


def test_version_2_files_predict_as_they_did():
    batch, stream, survey = (
        load(STORED / f"v2-{kind}.npz") for kind in ("batch", "stream", "channel")
    )
    with np.load(STORED / "v2-expected.npz") as old:
        assert_allclose(batch.predict_map(old["points"]), old["batch"], rtol=1e-7)
        assert_allclose(stream.predict_map(old["points"]), old["stream"], rtol=1e-7)
        assert_allclose(survey.gain_matrix(old["points"]), old["channel"], rtol=1e-7)
    seen = stream.n_slots_seen_
    assert stream.partial_fit(SCENE.Y[:, :, 10]).n_slots_seen_ == seen + 1


def test_a_version_2_fit_has_no_misfit_and_is_saved_again(path):
    assert reloaded(load(STORED / "v2-batch.npz"), path).misfit_ is None


def test_a_version_3_file_predicts_and_reads_as_it_did():
    model = load(STORED / "v3-batch.npz")
    with np.load(STORED / "v3-expected.npz") as old:
        assert_allclose(model.predict_map(old["points"]), old["map"], rtol=1e-7)
        assert_allclose(model.transform(old["slots"]), old["activity"], rtol=1e-5, atol=1e-9)
        assert_array_equal(model.misfit_.regions, old["regions"])


def test_version_1_stream_goes_on():
    stream = load(OLD["stream"])
    before = stream.n_slots_seen_
    with np.load(STORED / "v1-expected.npz") as old:
        stream.partial_fit(old["next_slots"])
        assert stream.n_slots_seen_ == before + old["next_slots"].shape[2]
        assert sorted(stream.grid_indices_) == sorted(old["planted"])


@pytest.mark.parametrize("name", ["table", "table-no-grid", "paper", "no-sources", "silent-stream"])
def test_other_version_1_files_give_what_they_gave(name, path):
    first = load(STORED / f"v1-{name}.npz")
    with np.load(STORED / "v1-expected-more.npz") as old:
        for model in (first, reloaded(first, path)):
            found = model.factors_._asdict() | {
                "gains": model.gains_,
                "floor": model.noise_floor_,
                "predict": model.predict(old["rows"])[:, ::3, ::3],
                "transform": model.transform(old["slots"], smooth=False),
            }
            if model.grid_ is not None:
                found |= {"locations": model.locations_, "covariances": model.location_covariances_}
                found["map"], found["std"] = model.predict_map(
                    old["points"], aggregate=True, return_std=True
                )
            assert {f"{name}/{key}" for key in found} == {
                k for k in old if k.startswith(f"{name}/")
            }
            for key, actual in found.items():
                expected = old[f"{name}/{key}"]
                assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype), key
                tolerance = 1e-5 if expected.dtype == np.float32 else 1e-7
                assert_allclose(actual, expected, rtol=tolerance, atol=1e-15, err_msg=key)


def test_version_1_stream_remembers_a_silent_source():
    stream = load(STORED / "v1-silent-stream.npz")
    assert stream.rank_ == 1
    with np.load(STORED / "v1-expected-more.npz") as old:
        stream.partial_fit(old["next_slots"])
        places = dict(zip(stream.source_ids_, stream.grid_indices_, strict=True))
        assert places == dict(zip(old["next_ids"], old["next_grid_indices"], strict=True))


def test_migrations_run_from_the_files_version(path):
    def double_eta(manifest, arrays):
        arrays["eta"] = 2 * arrays["eta"]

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


@pytest.mark.parametrize(
    ("name", "change", "reason"),
    [
        ("grid_indices", lambda a: a * 0 + len(GRID), "grid_indices is out of range"),
        ("track_grid_indices", lambda a: a * 0 - 1, "track_grid_indices is out of range"),
        ("track_map_counts", lambda a: a * 0, "track_map_counts is out of range"),
        ("track_map_counts", lambda a: a + 1, "track_map_weights has size"),
        ("track_map_kriged", np.logical_not, "track_map_precisions has size"),
        ("sensors", lambda a: a * np.nan, "sensors is not finite"),
        ("tabulated", np.logical_not, "no places that suit"),
        ("n_slots_seen", lambda a: a * 0 + 1, "slot numbers disagree"),
        ("monitor_pending", lambda a: np.zeros((99, 5, 2)), "monitor_pending has over"),
        ("spectra", None, "spectra is missing"),
        ("locations", None, "locations is missing"),
        ("colour", lambda a: np.zeros(1), "unknown arrays"),
    ],
)
def test_inconsistent_files_are_refused(name, change, reason, files, path):
    def edit(manifest, arrays):
        old = arrays.pop(name, None)
        if change:
            arrays[name] = change(old)
        manifest["members"] = sorted(arrays)

    with pytest.raises(ValueError, match=f"{BAD}: .*{reason}"):
        load(edited(files["stream", 3], path, edit))


def test_a_lost_member_or_parameter_is_refused(files, path):
    with pytest.raises(ValueError, match="not those that it lists"):
        load(edited(files["batch", 3], path, lambda manifest, arrays: arrays.pop("eta")))
    with pytest.raises(ValueError, match=r"missing or unknown parameters: \['tol'\]"):
        load(edited(files["batch", 3], path, lambda manifest, _: manifest["parameters"].pop("tol")))


def test_a_version_1_file_cannot_outgrow_itself(path):
    def edit(manifest, arrays):
        manifest["model"]["window"]["monitor"]["projections"] *= 1000

    with pytest.raises(ValueError, match="would outgrow the file"):
        load(edited(OLD["stream"], path, edit))


def test_version_1_indices_out_of_range_are_refused(path):
    def edit(manifest, arrays):
        arrays[manifest["model"]["solution"]["grid_indices"]][0] = len(GRID)

    with pytest.raises(ValueError, match=r"solution\.grid_indices is out of range"):
        load(edited(OLD["batch"], path, edit))


@pytest.mark.parametrize("version", [1, 3])
@given(st.sampled_from(MODELS), st.floats(0, 0.9999))
def test_cut_files_are_refused(files, path, version, kind, share):
    content = files[kind, version].read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match=BAD):
        load(path)


@pytest.mark.parametrize("version", [1, 3])
@examples(50)
@given(st.data(), st.integers(1, 255))
def test_a_changed_byte_is_refused_or_harmless(files, path, version, data, flip):
    content = bytearray(files["batch", version].read_bytes())
    content[data.draw(st.integers(0, len(content) - 1))] ^= flip
    path.write_bytes(content)
    try:
        loaded = load(path)
    except ValueError as error:
        assert BAD in str(error)
    else:
        assert_identical(loaded, load(files["batch", version]))


def entries(node):
    """Yield every (container, key) under a JSON node."""
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from entries(node[key])


@pytest.mark.parametrize("kind", MODELS)
def test_every_wrong_shape_and_type_of_array_is_refused(kind, files, path):
    def refuses(name, array, reason):
        with pytest.raises(ValueError, match=f"{BAD}: .*{reason}"):
            load(edited(files[kind, 3], path, lambda _, arrays: arrays.update({name: array})))

    members = MEMBERS[kind] | POSTERIOR
    free = "IJCEUV" + "T" * (kind == "batch")  # no other array fixes these lengths
    with np.load(files[kind, 3]) as file:
        arrays = {name: file[name] for name in file if name in members}
    for name, array in arrays.items():
        refuses(name, np.zeros(array.shape, int if array.dtype.kind == "f" else float), "type")
        if not array.ndim:
            refuses(name, array[None], "has shape")
        for axis, letter in enumerate(members[name].axes):
            if array.shape[axis] and letter not in free:
                refuses(name, array.repeat(2, axis), "on axis")


@given(st.sampled_from(MODELS), st.data())
def test_version_1_wrong_shapes_are_refused(path, kind, data):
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


@pytest.mark.parametrize("version", [1, 3])
@given(st.sampled_from(MODELS), st.data(), st.sampled_from([-1.5, [[]], {"os": "system"}]))
def test_wrong_types_are_refused(files, path, version, kind, data, junk):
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
        load(edited(files[kind, version], path, edit))
