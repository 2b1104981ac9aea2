"""Accuracy with fading links, imperfect receivers, crowded bands and masts.

The fit is told nothing but the sensors' positions. Position errors are medians and map errors are
means. The oracle knows each source's local mean gains, η and the shadowing's statistics.

Crowded bands and masts have 5 seeds. A crowded band has 16 bins for each always-on station, on
random channels 8 bins apart, with powers within ±10 dB. A true source counts as found if an
estimate has its spectrum and activity. The masts scene deals 50 stations to 4 places, and some of
them switch. Its Rand index compares site_labels_ with the truth, and its oracle locates each
carrier alone.
"""

import argparse
from collections.abc import Iterator

from _scoring import (
    MAP_HEADINGS,
    SITE_HEADINGS,
    Scores,
    count_cell,
    map_cells,
    over_seeds,
    position_cells,
    print_table,
    score_map,
    score_positions,
    score_sites,
    score_sources,
    share_cell,
    site_cells,
)

from sktensorcart import StructuredCPCartographer
from sktensorcart.datasets import make_crowded_scene, make_masts_scene, make_rough_scene

SMOOTH = {"selective": False, "fading_db": 0, "mistuning": 0, "gain_db": 0, "ripple_db": 0}
ROUGH = {"selective": True, "fading_db": 2, "mistuning": 0.3, "gain_db": 3, "ripple_db": 1}
LINKS = {
    "rough": ROUGH,
    "selective": SMOOTH | {"selective": True},
    "mistuned": SMOOTH | {"mistuning": 0.5},
    "packets": SMOOTH | {"catch_rate": 0.3},
}
CROWDS = {f"crowded-{count}": count for count in (10, 50, 100)}
MASTS = {"masts": SMOOTH, "rough-masts": ROUGH}
LINK_HEADINGS = (
    "Right count",
    "Sources found",
    *MAP_HEADINGS,
    "Position error",
    "Over oracle",
    "In 90% ellipse",
)
CROWD_HEADINGS = "Sources found", "True ones among them", *MAP_HEADINGS


def measure_links(seed: int, options: dict) -> Scores:
    scene = make_rough_scene(random_state=seed, **options)
    model = StructuredCPCartographer().fit(scene.Y, sensors=scene.sensors)
    return (
        score_positions(scene, model) | score_sources(scene, model) | score_map(scene, model, seed)
    )


def measure_crowd(seed: int, n_sources: int) -> Scores:
    scene = make_crowded_scene(n_sources=n_sources, random_state=seed)
    model = StructuredCPCartographer().fit(scene.Y, sensors=scene.sensors)
    return score_sources(scene, model) | score_map(scene, model, seed)


def measure_masts(seed: int, options: dict) -> Scores:
    scene = make_masts_scene(random_state=seed, **options)
    model = StructuredCPCartographer().fit(scene.Y, sensors=scene.sensors)
    return score_sites(scene, model) | score_map(scene, model, seed)


def link_rows(names: list[str], n_seeds: int, n_jobs: int) -> Iterator[list[str]]:
    for name in names:
        scores = over_seeds(measure_links, n_seeds, n_jobs, LINKS[name])
        counts = share_cell(scores["rank"]), count_cell(scores["found"])
        ellipse = share_cell(scores["ellipse"])
        yield [name, *counts, *map_cells(scores), *position_cells(scores), ellipse]


def crowd_rows(names: list[str], n_seeds: int, n_jobs: int) -> Iterator[list[str]]:
    for name in names:
        scores = over_seeds(measure_crowd, n_seeds, n_jobs, CROWDS[name])
        yield [name, count_cell(scores["found"]), count_cell(scores["true"]), *map_cells(scores)]


def mast_rows(names: list[str], n_seeds: int, n_jobs: int) -> Iterator[list[str]]:
    for name in names:
        yield [name, *site_cells(over_seeds(measure_masts, n_seeds, n_jobs, MASTS[name]))]


def main() -> None:
    names = [*LINKS, *CROWDS, *MASTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, help="default: 40, and 5 for crowded bands and masts")
    parser.add_argument("--only", nargs="+", default=names, choices=[*names, "crowded"])
    parser.add_argument("--jobs", type=int, default=-1, help="processes; default: one a core")
    arguments = parser.parse_args()
    chosen = {*arguments.only, *(CROWDS if "crowded" in arguments.only else ())}
    links, crowds, masts = ([n for n in group if n in chosen] for group in (LINKS, CROWDS, MASTS))
    many, few = arguments.seeds or 40, arguments.seeds or 5
    if links:
        print_table(("Scene", *LINK_HEADINGS), link_rows(links, many, arguments.jobs))
    if crowds:
        print_table(("Scene", *CROWD_HEADINGS), crowd_rows(crowds, few, arguments.jobs))
    if masts:
        print_table(("Scene", *SITE_HEADINGS), mast_rows(masts, few, arguments.jobs))


if __name__ == "__main__":
    main()
