"""The steps of ``map`` and ``demo``: read, call `map_campaign`, print and write."""

import atexit
import gc
from argparse import Namespace
from pathlib import Path

from sktensorcart._typing import Array
from sktensorcart.campaigns.earlier import check_baseline
from sktensorcart.campaigns.mapped import CampaignMap
from sktensorcart.campaigns.mapping import map_campaign
from sktensorcart.cli import demo
from sktensorcart.cli.console import say
from sktensorcart.cli.printed import print_sources, rows_of
from sktensorcart.cli.reading import read, read_network
from sktensorcart.datasets import make_field_scene
from sktensorcart.estimators.batch import StructuredCPCartographer
from sktensorcart.estimators.online import OnlineCartographer
from sktensorcart.export.files import RESULTS, clear_stale
from sktensorcart.export.folder import check_targets, staged
from sktensorcart.io import Campaign
from sktensorcart.io.patterns import matching_files
from sktensorcart.io.routes.route import Route

FITTING = ("rank", "eta", "noise_floor", "max_iter", "max_window")
_DEMO_SEED = 1

# Python's last searches for cycles, among all that the libraries hold, take a tenth of a small run.
atexit.register(gc.freeze)


def run_map(options: Namespace) -> None:
    """Map the user's campaign."""
    inputs = [path for path in (options.readings, options.known) if path is not None]
    inputs += [file for path in options.files for file in matching_files(path) or [path]]
    check_targets(options.out, RESULTS, inputs)
    if options.baseline is not None:
        check_baseline(options.baseline)
    with staged(options.out) as stage:  # first, so that a wrong --out costs no fit
        measured = read(options)
        mapped = _map(measured, options)
        print_sources(mapped, on_route=isinstance(measured, Route))
        written = _write(mapped, stage, options)
    _report_files(options.out, written)


def run_demo(options: Namespace) -> None:
    """Write a simulated campaign, and map it from those files."""
    demo.check_no_campaign(options.out)
    check_targets(options.out, RESULTS)
    with staged(options.out) as stage:
        truth = demo.write_campaign(make_field_scene(random_state=_DEMO_SEED), stage)
        campaign = read_network(stage / demo.SENSORS, options)
        mapped = _map(campaign, options)
        print_sources(mapped, shown=demo.beside_truth(rows_of(mapped), truth, campaign.projection))
        say("Under each source is the truth. Its error is how far from it the source was placed.")
        written = _write(mapped, stage, options, demo.positions(truth, campaign.projection))
    _report_files(options.out, written)
    say(f"The simulated truth is in {demo.TRUTH}. To map these logs yourself:")
    online = " --online" * options.online
    say(f'  sktensorcart map "{options.out / demo.SENSORS}"{online} --out "{options.out}"')


def estimator_for(options: Namespace) -> StructuredCPCartographer | OnlineCartographer:
    """Return the estimator that the options describe."""
    given = {name: value for name in FITTING if (value := getattr(options, name)) is not None}
    if options.online:
        return OnlineCartographer(**given)
    return StructuredCPCartographer(**given, n_jobs=options.jobs)


def _map(measured: Campaign | Route, options: Namespace) -> CampaignMap:
    return map_campaign(
        measured,
        estimator_for(options).set_params(verbose=options.progress),
        known=options.known,
        encoding=options.encoding,
        baseline=options.baseline,
        occupancy_margin=options.occupancy_margin,
        occupancy_threshold=options.occupancy_threshold,
        count_sources=options.rank == "auto",
        estimate_floor=options.noise_floor == "auto",
    )


def _write(
    mapped: CampaignMap, stage: Path, options: Namespace, truth: Array | None = None
) -> list[str]:
    return mapped.write(
        stage,
        names=options.names,
        street_map=options.street_map,
        warnings=options.warnings,
        true_locations=truth,
    )


def _report_files(out: Path, written: list[str]) -> None:
    say(f"Wrote {', '.join(written)} in {out}")
    clear_stale(out, written)
