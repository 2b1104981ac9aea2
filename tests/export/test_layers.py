"""Each label or site has a name, its sources, and a map of power."""

import io
import sys
import warnings
from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import rasterio
import tifffile
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

from sktensorcart import (
    OnlineCartographer,
    StructuredCPCartographer,
    from_db,
    load,
    map_campaign,
    save,
    to_db,
)
from sktensorcart.campaigns import labels
from sktensorcart.cli.printed import print_sources, printed_table, rows_of
from sktensorcart.estimators.source_map import SourceMap
from sktensorcart.exceptions import MapWarning
from sktensorcart.export import files, maps
from sktensorcart.export.layers import layer_power, layers_of
from sktensorcart.export.pictures import markers_of
from sktensorcart.export.route_pictures import draw_labels, draw_route
from sktensorcart.io import Campaign, Projection, read_route
from sktensorcart.plotting import MapDisplay
from tests.support.living_scenes import SENSORS, hoppers
from tests.support.route_tables import PLACES, SOURCE, levels


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("solver", ["shadowing", "paper"])
def test_a_kept_map_is_the_models(solver):
    rng = np.random.default_rng(0)
    sensors, places = rng.uniform(0, 100, (2, 30, 2))
    db = -30 * np.log10(np.linalg.norm(sensors - [40, 60], axis=1)) + rng.normal(0, 3, 30)
    power = np.where(db > np.quantile(db, 0.3), from_db(db), np.nan)
    model = StructuredCPCartographer(rank=1, noise_floor=0.0, solver=solver, random_state=0)
    kept = SourceMap.of(model.fit(power[:, None, None], sensors=sensors))
    assert_allclose(kept.power(places), model.predict_map(places, 0, 0), rtol=1e-6)


@cache
def two_on_a_route(column):
    places = np.vstack([PLACES, PLACES + 2000])
    table = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "rssi": np.tile(levels(), 2)})
    table[column] = np.repeat(["aa", "bb"] if column == "mac" else [1e8, 2e8], len(PLACES))
    return map_campaign(read_route(io.StringIO(table.to_csv(index=False)), keep_fixes=True))


@pytest.mark.parametrize(
    ("column", "names"), [("mac", ["aa", "bb"]), ("frequency", ["Site 0", "Site 1"])]
)
def test_each_transmitter_of_a_route_has_its_map(column, names):
    result = two_on_a_route(column)._found.result
    layers = layers_of(result.sources)
    assert [layer.name for layer in layers] == names
    for layer, shift in zip(layers, (0, 2000), strict=True):
        own, other = layer_power(result, layer, np.array([SOURCE + shift, SOURCE + 2000 - shift]))
        assert own > 1000 * other
        misses = layer_power(result, layer, PLACES + shift) / from_db(levels())
        assert 0.5 < np.median(misses) < 2


GATES = np.indices((4, 4)).reshape(2, -1).T * 30.0
TAGS = {"crane": [15, 20], "café <&>": [70, 18], "007": [48, 72]}


def campaign_of(tensor, sensors, **more):
    n_sensors, n_bins, n_slots = tensor.shape
    times = np.datetime64("2025-06-01T12:00", "us") + np.arange(n_slots) * np.timedelta64(1, "s")
    names, hertz = list(map(str, range(n_sensors))), 1e8 + 1e5 * np.arange(n_bins)
    return Campaign(
        tensor=tensor,
        sensors=sensors,
        names=names,
        frequencies=hertz,
        times=times,
        **{"projection": None} | more,
    )


def packets(places):
    metres = np.linalg.norm(GATES[:, None] - np.array(places), axis=2)[:, :, None]
    noise = np.random.default_rng(0).normal(0, 1, (*metres.shape[:2], 4))
    return from_db(-40 - 25 * np.log10(metres) + noise)


@cache
def tags(online=False):
    campaign = campaign_of(packets([*TAGS.values()]), GATES, labels=[*TAGS])
    return map_campaign(campaign, OnlineCartographer() if online else None)


@cache
def two_hoppers():
    return map_campaign(campaign_of(hoppers(0, count=2).Y, SENSORS, projection=Projection(48, 11)))


def write(mapped, folder):
    maps.write_maps(folder, mapped._found.result, mapped._found.campaign)


def read(path):
    """Return the bands by name, and each pixel's x and y."""
    with rasterio.open(path) as file:
        (rows, columns), at = np.indices(file.shape) + 0.5, file.transform
        x, y = at.c + at.a * columns, at.f + at.e * rows
        return dict(zip(file.descriptions, file.read(), strict=True)), np.dstack([x, y])


@pytest.mark.parametrize("online", [False, True])
def test_each_label_has_a_band_and_is_strongest_at_its_place(online, tmp_path):
    mapped = tags(online)
    write(mapped, tmp_path)
    bands, places = read(tmp_path / "sources.tif")
    assert list(bands) == [*mapped.sources.label, maps.STRONGEST]
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "sources.tif"), [*bands.values()])
    strongest, saved = bands.pop(maps.STRONGEST), load(tmp_path / "sources.npz")
    for name, place in TAGS.items():
        metres = np.linalg.norm(places - place, axis=2)
        assert list(bands)[int(strongest.flat[metres.argmin()]) - 1] == name
        assert np.median(np.abs(bands[name] + 40 + 25 * np.log10(metres))) < 1.5
        assert_allclose(bands[name], to_db(saved.predict_map(places, name)), atol=0.005)
    assert_allclose(bands["crane"], to_db(mapped.model.predict_map(places, 0, 0)), atol=0.005)
    assert_allclose(saved.locations_, mapped.sources[["x", "y"]], atol=1e-3)
    total, same = read(tmp_path / "map.tif")
    assert_allclose(same, places)
    assert_allclose(total["Mean power"], bands["crane"], atol=0.005)  # source 0, as scripts expect


def test_the_bands_of_sites_sum_to_the_map(tmp_path):
    mapped = two_hoppers()
    write(mapped, tmp_path)
    (bands, places), (total, same) = (read(tmp_path / f"{x}.tif") for x in ("sources", "map"))
    strongest = bands.pop(maps.STRONGEST)
    assert list(bands) == [f"Site {site}" for site in mapped.sources.site.unique()]
    db = np.array([*bands.values()])
    assert_allclose(places, same)
    assert_allclose(to_db(from_db(db).sum(axis=0)), total["Mean power"], atol=0.005)
    assert_allclose(np.take_along_axis(db, strongest[None].astype(int) - 1, 0)[0], db.max(axis=0))
    assert mapped.maps is None and not (tmp_path / "sources.npz").exists()


def test_a_hopper_is_one_row(capsys):
    mapped = two_hoppers()
    print_sources(mapped)
    _, *lines = capsys.readouterr().out.split("\n\n")[1].split("\n")
    assert len(lines) == 2 and all("in turn" in line for line in lines)
    sites = mapped.sites
    assert sites.hops.all() and sites.n_sources.sum() == len(mapped.sources) > 12
    assert sites.received_db.is_monotonic_decreasing
    for site in sites.itertuples():
        own = mapped.sources[mapped.sources.site == site.site]
        assert (site.low_mhz, site.high_mhz) == (own.low_mhz.min(), own.high_mhz.max())
        assert own.duty_cycle.max() < site.duty_cycle <= own.duty_cycle.sum() + 1e-4


def test_a_rerun_leaves_no_stale_maps_by_source(tmp_path, monkeypatch, titles):
    monkeypatch.setattr(files, "write_page", lambda _, path, *__: path.touch())
    assert {"sources.tif", "sources.npz"} < set(tags().write(tmp_path))
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with warnings.catch_warnings(action="ignore"):
        two_hoppers().write(tmp_path)
    assert {path.suffix for path in tmp_path.glob("sources.*")} == {".csv", ".geojson"}


def test_a_gis_does_not_show_an_earlier_runs_names(tmp_path):
    write(tags(), tmp_path)
    for name in ("sources.tif", "map.tif"):
        with rasterio.open(tmp_path / name) as file:
            (tmp_path / f"{name}.aux.xml").write_text(  # as GDAL does on taking statistics
                f'<PAMDataset><PAMRasterBand band="1"><Description>{file.descriptions[0]}'
                "</Description></PAMRasterBand></PAMDataset>"
            )
    write(two_on_a_route("mac"), tmp_path)
    files.clear_stale(tmp_path, ["map.tif", "sources.tif", "sources.npz"])
    assert list(read(tmp_path / "sources.tif")[0]) == ["aa", "bb", maps.STRONGEST]
    assert not list(tmp_path.glob("*.xml"))


def renamed(names):
    found = tags()._found
    sources = [replace(x, label=name) for x, name in zip(found.result.sources, names, strict=True)]
    return replace(found.result, sources=sources), found.campaign


def test_any_label_has_a_band_of_its_own_name(tmp_path):
    maps.write_maps(tmp_path, *renamed([maps.STRONGEST, 7, "007"]))
    *names, last = read(tmp_path / "sources.tif")[0]
    assert names == load(tmp_path / "sources.npz").names_ == [maps.STRONGEST, "7", "007"]
    assert last.startswith(maps.STRONGEST)


def test_long_names_that_differ_in_the_middle_are_told_apart():
    names = [f"urn:epc:id:sgtin:{n}.pallet.north" for n in (2017, 2018)] + ["起重机"]
    shown = markers_of(renamed(names)[0].sources)["labels"]
    assert "2017" in shown[0] and "2018" in shown[1] and max(map(len, shown)) <= 20
    rows = [row | {"label": name} for row, name in zip(rows_of(tags()), names, strict=True)]
    lines = printed_table(rows)[2:5]
    assert all(name in line for name, line in zip(shown, lines, strict=True))
    assert len(lines[0]) == len(lines[2]) + 3  # Each of those three takes two columns.


def test_a_label_of_two_bins_is_refused():
    with pytest.raises(ValueError, match="labels repeats 'a'"):
        map_campaign(campaign_of(packets([*TAGS.values()]), GATES, labels=["a", "b", "a"]))


def test_the_only_label_of_a_route_is_saved_as_several_are():
    table = pd.DataFrame({"x": PLACES[:, 0], "y": PLACES[:, 1], "rssi": levels(), "label": "aa"})
    mapped = map_campaign(read_route(io.StringIO(table.to_csv(index=False))))
    expected = mapped.model.predict_map(PLACES, 0, 0)
    assert_allclose(mapped.maps.predict_map(PLACES, "aa"), expected, rtol=1e-6)


def test_saved_maps_refuse_bad_input(tmp_path):
    kept = two_on_a_route("mac").maps
    save(kept, tmp_path / "a.npz")
    loaded = load(tmp_path / "a.npz")
    assert_allclose(loaded.predict_map(PLACES), kept.predict_map(PLACES), rtol=1e-9)
    assert loaded.predict_map(SOURCE, "bb").shape == () and loaded.names_ == ["aa", "bb"]
    with pytest.raises(ValueError, match="one of names_, such as 'aa'; got 'cc'"):
        loaded.predict_map(SOURCE, "cc")
    with np.load(tmp_path / "a.npz") as file:
        np.savez(tmp_path / "b.npz", **dict(file) | {"kriged_counts": file["kriged_counts"] + 1})
    with pytest.raises(ValueError, match="kriged_counts does not sum"):
        load(tmp_path / "b.npz")


def test_names_on_the_map_are_apart_and_differ_in_colour():
    found = tags()._found
    first = found.result.sources[0]
    sources = [replace(x, position=first.position + x.id / 2) for x in found.result.sources]
    campaign = replace(found.campaign, projection=Projection(48, 11))
    figure = draw_labels(replace(found.result, sources=sources), campaign, False)
    figure.draw_without_rendering()
    texts = figure.axes[0].texts
    assert [text.get_text() for text in texts] == list(TAGS)
    assert len({tuple(text.get_color()) for text in texts}) == 3
    assert not any(a.overlaps(b) for a, b in combinations(map(Text.get_window_extent, texts), 2))


def test_a_map_of_labels_in_3d_says_its_height():
    sensors = np.column_stack([GATES, np.tile([2.0, 6.0], 8)])
    found = map_campaign(campaign_of(packets([[15, 20]]), sensors, labels=["a"]))._found
    title = draw_labels(found.result, found.campaign, False).axes[0].get_title()
    assert title == "The power of a\nAt z = 4 m"


def test_a_northing_is_written_whole():
    ax = MapDisplay(np.eye(2), (5e5, 5e5 + 100, 4e6, 4e6 + 100)).plot(Figure().subplots()).ax_
    assert "4000100" in [text.get_text() for text in ax.get_yticklabels()]


def test_a_route_is_a_line_in_the_legend():
    found = two_on_a_route("mac")._found
    ax = draw_route(found.result, found.route, found.parts).axes[0]
    key = ax.get_legend().legend_handles[0]
    assert (key.get_label(), key.get_linestyle()) == ("Route", "-")
    assert [text.get_text() for text in ax.texts] == ["aa", "bb"]


def test_a_warning_of_a_map_names_its_labels(monkeypatch):
    def fit(campaign, estimator, real=labels.fit_at_once):
        if campaign.labels != ["aa"]:
            warnings.warn(f"It misses by {len(campaign.labels[0])} dB.", MapWarning, stacklevel=1)
        return real(campaign, estimator)

    monkeypatch.setattr(labels, "fit_at_once", fit)
    part = two_on_a_route("mac")._found.parts[0]
    parts = [replace(part, labels=[name]) for name in ("aa", "bb", "ccc")]
    with pytest.warns(MapWarning) as caught:
        labels.fit_each(parts, StructuredCPCartographer(rank=1, noise_floor=0.0))
    [warning] = caught
    assert str(warning.message) == "For 'bb': It misses by 2 dB. The same goes for 'ccc'."
