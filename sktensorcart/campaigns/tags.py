"""Locate the labels that fixed sensors heard, all with one `Locator`."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.utils import gen_batches

from sktensorcart._typing import Array
from sktensorcart.campaigns.known import as_known, warn_of_unheard
from sktensorcart.campaigns.labels import above_floor, warn_of_doubtful, without_labels
from sktensorcart.estimators.locator import Locator, fixes_of
from sktensorcart.estimators.parameters import is_keyword
from sktensorcart.estimators.relocating import move_site
from sktensorcart.export.result import Findings, LazyMaps, Result, Stream
from sktensorcart.export.sources import Source, bearing_if_outside, bins_of, heard_during
from sktensorcart.io import Campaign
from sktensorcart.io.campaign import changed, sparse_tensor
from sktensorcart.io.known import Known
from sktensorcart.io.messages import listed
from sktensorcart.io.sparse_tensor import SparseTensor
from sktensorcart.locating.network.fit import Fixes
from sktensorcart.units import from_db, to_db

_FEWEST_PLACES = 3
_AT_ONCE = 4096  # transmissions, which bounds the work arrays
# Further silent sensors make a map no better, so many labels are spared their cost.
_SILENT, _MANY_LABELS = 24, 30
_NEAREST = 0.01  # of the sensors' extent; nearer, path loss says nothing of a power


def locate_labels(campaign: Campaign, estimator: Any, known: Known | None) -> Findings:
    """Place each label by its mean levels, the most heard first."""
    readings = sparse_tensor(campaign)
    campaign, levels = changed(campaign, tensor=readings), _levels_by_bin(readings)
    order = np.argsort(-np.bincount(readings.bins, minlength=len(levels)), kind="stable")
    parts = [label_part(campaign, f, levels[f]) for f in order]
    parts = above_floor(_well_heard(parts), estimator.noise_floor)
    labels = [_label_of(part) for part in parts]
    bins = bins_of(labels, campaign)
    power = levels[bins]
    places = None if known is None else known.places_of(labels)
    warn_of_unheard(known, labels)
    locator = Locator(campaign.sensors, eta=estimator.eta)
    signal = over_floor(power, estimator)
    fixes = as_known(fixes_of(locator.fit(signal, places), signal), places, campaign.sensors)
    n_read, slots, sources = readings.slots_read().sum(), readings.slots_by_bin(), []
    for number, source in enumerate(describe_fixes(locator, campaign, labels, signal, fixes)):
        on = slots[bins[number]]
        source = replace(source, id=number, site=number, duty_cycle=len(on) / n_read)
        sources.append(heard_during(source, campaign.times[on]))
    warn_of_doubtful(zip(sources, parts, strict=True))
    result = labelled_result(estimator, locator, signal, sources)
    gains = None if known is None else to_db(locator.gains_)
    return Findings(result, campaign, parts, gains_db=gains)


def _levels_by_bin(readings: SparseTensor) -> Array:
    """Return the `mean_levels` of every label, ``(F, N)``."""
    (n_sensors, n_bins, _), heard = readings.shape, readings.above_zero()
    cells, size = heard.bins * n_sensors + heard.sensors, n_bins * n_sensors
    totals = np.bincount(cells, to_db(heard.power), size)
    with np.errstate(invalid="ignore"):
        return from_db(totals / np.bincount(cells, minlength=size)).reshape(n_bins, n_sensors)


def _label_of(part: Campaign) -> str:
    return (part.labels or [""])[0]


def _well_heard(parts: list[Campaign]) -> list[Campaign]:
    enough = np.array([len(np.unique(part.sensors, axis=0)) >= _FEWEST_PLACES for part in parts])
    rare = list(map(_label_of, compress(parts, ~enough)))
    need = f"locating takes sensors at {_FEWEST_PLACES} places"
    if len(rare) == len(parts):
        raise ValueError(
            f"Too few sensors heard each of {listed(rare)}: {need}. If these name no "
            f"transmitters, give {without_labels()}."
        )
    if rare:
        warnings.warn(
            f"Left out {len(rare):,} of {len(parts):,} labels, as {need}: {listed(rare)}.",
            stacklevel=2,
        )
    return list(compress(parts, enough))


def mean_levels(power: Array) -> Array:
    """Average M transmissions, ``(M, N)``, in dB: in linear power, one lucky fade would decide."""
    heard = power > 0
    with np.errstate(invalid="ignore"):
        return from_db(to_db(np.where(heard, power, 1.0)).sum(axis=0) / heard.sum(axis=0))


def over_floor(power: Array, estimator: Any) -> Array:
    """Take a floor that the estimator was given off M transmissions, ``(M, N)``."""
    floor = 0.0 if is_keyword(estimator.noise_floor) else np.asarray(estimator.noise_floor)
    signal = power - (np.mean(floor, axis=1) if np.ndim(floor) == 2 else floor)
    return np.where(signal > 0, signal, np.nan)


def label_part(campaign: Campaign, f: int, power: Array) -> Campaign:
    """Return one slot with the `power` of label `f`, ``(N,)``, at the sensors that heard it."""
    heard = np.flatnonzero(power > 0)
    return replace(
        campaign,
        tensor=power[heard, None, None],
        sensors=campaign.sensors[heard],
        names=[campaign.names[n] for n in heard],
        frequencies=campaign.frequencies[[f]],
        times=campaign.times[:1],
        labels=[(campaign.labels or [])[f]],
    )


def describe_fixes(
    locator: Locator, campaign: Campaign, labels: list[str], power: Array, fixes: Fixes
) -> Iterator[Source]:
    """Yield the source of each of M transmissions, ``(M, N)``, still without its number."""
    nearest, sent = _nearest(campaign.sensors), np.empty(len(power))
    for rows in gen_batches(len(power), _AT_ONCE):
        metres = np.maximum(cdist(fixes.positions[rows], campaign.sensors), nearest)
        at_source = to_db(power[rows] / locator.gains_) + locator.eta_ * to_db(metres)
        sent[rows] = np.nanmean(at_source, axis=1)
    hertz = dict(zip(campaign.labels or [], campaign.frequencies.tolist(), strict=True))
    for label, levels, sent_db, position, covariance, outside in zip(
        labels, power, sent, *fixes, strict=True
    ):
        loudest = np.nanargmax(levels)
        yield Source(
            id=0,
            position=position,
            covariance=covariance,
            band=(hertz[label],) * 3,
            spectrum=np.ones(1),
            power_db=float(sent_db),
            loudest_sensor=str(campaign.names[loudest]),
            received_db=float(to_db(levels[loudest])),
            duty_cycle=1.0,
            label=label,
            outside=float(outside),
            bearing=bearing_if_outside(position, outside, campaign),
        )


def map_of_label(
    estimator: Any, locator: Locator, power: Array, source: Source, n_silent: int | None = None
) -> Any:
    """Fit a copy of a cartographer to one label's `power`, ``(N,)``, for a map around its place.

    Of the sensors that did not hear it, only the nearest `n_silent` count; by default, all.
    """
    sensors, model = np.asarray(locator.sensors), clone(estimator)
    model.set_params(eta=locator.eta_, noise_floor=0.0, verbose=False)
    if model.grid is None:  # On its own, it might seek the source elsewhere.
        nearest, d = _nearest(sensors), len(source.position)
        steps = np.indices((3,) * d).reshape(d, -1).T - 1
        grid = source.position + steps * np.maximum(np.sqrt(np.diag(source.covariance)), nearest)
        model.set_params(grid=grid, min_distance=model.min_distance or 2 * nearest)
    silent, used = np.flatnonzero(np.isnan(power)), ~np.isnan(power)
    used[silent[cdist(source.position[None], sensors[silent])[0].argsort()[:n_silent]]] = True
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model.fit((power / locator.gains_)[used, None, None], sensors=sensors[used])
    move_site(model, 0, source.position, source.covariance, source.outside)
    return model


def _nearest(sensors: Array) -> float:
    return float(_NEAREST * np.ptp(sensors, axis=0).max())


def labelled_result(
    estimator: Any,
    locator: Locator,
    levels: Iterable[Array],
    sources: list[Source],
    stream: Stream | None = None,
) -> Result:
    """Return the result of labels with these `levels`, each ``(N,)``. Its model is the first's."""
    n_silent = _SILENT if len(sources) > _MANY_LABELS else None
    fits = [
        partial(map_of_label, estimator, locator, power, source, n_silent if r else None)
        for r, (power, source) in enumerate(zip(levels, sources, strict=True))
    ]
    model = fits[0]()
    _, spectra, activity = model.factors_
    return Result(model, sources, spectra, activity, activity > 0, stream, LazyMaps([*fits]))
