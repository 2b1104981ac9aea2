"""Run either solver from a validated tensor to a `Solution`."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.optimize import linear_sum_assignment

from sktensorcart._pacing import Steps, complete
from sktensorcart._typing import Array
from sktensorcart.locating.environment import Environment
from sktensorcart.locating.locate import Location, locate_sources
from sktensorcart.locating.posterior import PositionSearch
from sktensorcart.locating.splitting import Sharing
from sktensorcart.propagation.field import SourceField
from sktensorcart.propagation.links import Links
from sktensorcart.propagation.mapping import GainMap
from sktensorcart.propagation.shadowing import DB_PER_LN
from sktensorcart.solvers.checking import Leftover, Sample, can_be_checked, sensor_places
from sktensorcart.solvers.choosing import Doubt, reconsider
from sktensorcart.solvers.misfit import Misfit, find_misfit
from sktensorcart.solvers.paper.algorithm import PaperSolution, solve_paper
from sktensorcart.solvers.roaming import ACTIVITY_ERROR, Visits, find_visits, separate_roaming
from sktensorcart.solvers.separation.activity import SlotActivity, smooth_activity
from sktensorcart.solvers.separation.blocks import as_block
from sktensorcart.solvers.separation.faults import without_spikes
from sktensorcart.solvers.separation.gains import fit_gains
from sktensorcart.solvers.separation.model import cosines
from sktensorcart.solvers.separation.result import Settings
from sktensorcart.solvers.shared_bands import as_one_component, path_loss_misfits
from sktensorcart.solvers.sites.finishing import Sites, finish
from sktensorcart.solvers.sites.reading import SparseReader
from sktensorcart.solvers.solution import (
    Solution,
    assemble,
    number_sites,
    reconciled_reader,
    stack_positions,
)
from sktensorcart.solvers.steady import Detected, separate_with_steady

_USUAL_SMOOTHING = 1.0
_LOUD_SENSORS = 4
_CHECKED, _CHECKED_SLOTS = 2**17, 8  # readings, and the fewest slots


class _Given(NamedTuple):
    """What is the same under all weights."""

    Y: Any
    spiky: bool
    search: PositionSearch
    split: bool


class _Located(NamedTuple):
    """All of a solution that `lambda_c` leaves alone."""

    weights: tuple[float, float]  # lambda_b and lambda_p
    given: _Given
    found: Detected | Sites
    located: list[Location]
    environment: Environment
    readings: SlotActivity
    activity: Array  # (T, R), with the usual smoothing, under which a fit is checked
    Y: Any  # without its spikes
    check: tuple[Sample, Leftover] | None = None  # kept if the search has needed it
    roaming: bool = False


def solve_with_shadowing(
    Y: Any, links: Links, settings: Settings, lambda_p: float, split: bool = True
) -> Solution:
    """Separate the sources, locate them, and krige their shadowing."""
    return WeightPath().solve(Y, links, settings, lambda_p, split)


class WeightPath:
    """Solves one problem under one set of weights after another, redoing only what they change.

    The first solution is an ordinary one. Later ones keep its search for the sources: a new
    `lambda_b` repeats the final descent and the locating, a new `lambda_p` the locating, and a new
    `lambda_c` only the smoothing. Nothing but the weights may differ between the calls.

    Solutions that are only scored need not be `checked`: they predict the same, but have no misfit.
    """

    def __init__(self, checked: bool = True) -> None:
        self.checked = checked
        self.geometry: tuple[Array | None, Links] | None = None  # the caller's, to derive it once
        self._last: _Located | None = None
        self._misfit: Misfit | None = None  # of the last
        # The first under the last lambda_b: an extreme lambda_p may have needed further guesses.
        self._start: _Located | None = None

    def solve(
        self, Y: Any, links: Links, settings: Settings, lambda_p: float, split: bool = True
    ) -> Solution:
        """Return the solution under the weights of `settings` and `lambda_p`."""
        last = self._last
        if last is None or last.weights != (settings.lambda_b, lambda_p):
            last = self._last = (
                _first_fit(Y, links, settings, lambda_p, split)
                if self._start is None or self._start.roaming
                else _refit(self._start, settings, lambda_p)
            )
            self._misfit = _misfit(last) if split and self.checked else None
            if self._start is None or self._start.weights[0] != settings.lambda_b:
                self._start = last
        activity = last.activity
        if settings.lambda_c != _USUAL_SMOOTHING:
            activity = smooth_activity(last.readings, settings.lambda_c)
        separation, ids = last.found.separation, np.arange(len(last.located))
        solution = assemble(separation, last.located, activity, last.environment, links, ids)
        # What the fit leaves at neighbouring sensors, it leaves between them too.
        shared = np.nan if self._misfit is None else self._misfit.shared_db / DB_PER_LN
        # A slot's activity is read through the fades of a few loud sensors.
        fading = (separation.reader.noise.fading + separation.reader.noise.flicker) / _LOUD_SENSORS
        unexplained = float(np.nan_to_num(shared) ** 2 + fading)
        return replace(solution, misfit=self._misfit, unexplained=unexplained)


def _first_fit(Y: Any, links: Links, settings: Settings, lambda_p: float, split: bool) -> _Located:
    """Search in means. If single readings then cast doubt on the result, search in those too."""
    search = PositionSearch(links, settings.n_workers, settings.sensitivity)
    if split and links.sensors is not None and (visits := find_visits(Y)):
        return _roaming_fit(visits, _Given(Y, False, search, split), settings, lambda_p)
    found, cleaned = complete(
        separate_with_steady(Y, settings, links.sensors, int(settings.rank is not None))
    )
    if found.band.recalled:
        settings = settings._replace(floor=found.band.settings.floor)
    given = _Given(Y, cleaned is not Y, search, split)
    fit = _locate(found, False, given, settings, lambda_p)
    proven = cast(Detected, fit.found)
    if split and (
        ones := list(as_one_component(cleaned, proven, given.search, settings, lambda_p))
    ):
        fits = [fit, *(_locate(one, False, given, settings, lambda_p) for one in ones)]
        parts = [(each.found.separation.reader, each.located) for each in fits]
        if best := np.argmin(path_loss_misfits(cleaned, links, parts)):
            return fits[best]
    if not split or (check := _check(fit)) is None:
        return fit
    fit = fit._replace(check=check)
    n_sites = len({each.site for each in fit.located})
    doubt = Doubt(proven, n_sites, fit.readings.misfit, *check)
    if not doubt.is_serious(settings):
        return fit
    better, sparse = reconsider(cleaned, doubt, settings)
    return _locate(better, sparse, given, settings, lambda_p) if sparse else fit


def _roaming_fit(visits: Visits, given: _Given, settings: Settings, lambda_p: float) -> _Located:
    found, readings = separate_roaming(visits, given.search.links.sites, given.Y.shape[2], settings)
    reader, spare = found.separation.reader, None if settings.rank is None else 0
    located, environment = complete(
        locate_sources(
            reader.gains,
            found.separation.gain_errors,
            given.search,
            lambda_p,
            fading=np.full(reader.gains.shape, reader.noise.gain_fading + ACTIVITY_ERROR**2),
            sharing=Sharing(found.steady, spare, reader.noise.fading),
            smooth=True,
        )
    )
    weights, activity = (settings.lambda_b, lambda_p), smooth_activity(readings, _USUAL_SMOOTHING)
    return _Located(
        weights, given, found, located, environment, readings, activity, given.Y, None, True
    )


def _refit(start: _Located, settings: Settings, lambda_p: float) -> _Located:
    found, sparse = start.found, isinstance(start.found.separation.reader, SparseReader)
    if start.weights[0] != settings.lambda_b:
        if isinstance(found, Sites):
            found = finish(found.draft, settings)
        else:
            found = complete(found.with_sparsity(settings.lambda_b))
    return _locate(found, sparse, start.given, settings, lambda_p)


def _locate(
    found: Detected | Sites, sparse: bool, given: _Given, settings: Settings, lambda_p: float
) -> _Located:
    """Locate the sources, and read them in every slot."""
    Y, spiky, search, split = given
    if isinstance(found, Sites):
        located, environment = locate_sites(found, search, lambda_p, settings.rank is None)
    else:
        found, located, environment = complete(
            locate_found(found, search, lambda_p, settings.rank, split=split, smooth=True)
        )
        if sparse:
            separation = found.separation._replace(
                reader=SparseReader.like(found.separation.reader)
            )
            found = found._replace(separation=separation)
    reader = reconciled_reader(found.separation.reader, located)
    if spiky:
        Y = without_spikes(Y, SparseReader.like(reader).expected_in if located else None)
    readings = reader.read(Y)
    weights = settings.lambda_b, lambda_p
    activity = smooth_activity(readings, _USUAL_SMOOTHING)
    return _Located(weights, given, found, located, environment, readings, activity, Y)


def _check(fit: _Located) -> tuple[Sample, Leftover] | None:
    """Return some of the slots, and what the fit leaves of them."""
    if fit.roaming or not can_be_checked(fit.Y.shape):
        return None
    reader = reconciled_reader(fit.found.separation.reader, fit.located)
    places = sensor_places(fit.given.search.links)
    count = max(_CHECKED // reader.floor.size, _CHECKED_SLOTS)
    sample = Sample.of(fit.Y, reader, fit.readings.misfit, count, places)
    return sample, sample.left_by(reader, fit.activity[sample.slots])


def _misfit(fit: _Located) -> Misfit:
    if (check := fit.check or _check(fit)) is None:
        return Misfit.slight(np.nan)
    reader = reconciled_reader(fit.found.separation.reader, fit.located)
    return find_misfit(fit.Y, reader, fit.activity, *check)


def locate_sites(
    found: Sites, search: PositionSearch, lambda_p: float, split: bool, smooth: bool = True
) -> tuple[list[Location], Environment]:
    """Locate each site once, and put all of its sources there."""
    reader, firsts = found.separation.reader, np.unique(found.sites, return_index=True)[1]
    placed, environment = complete(
        locate_sources(
            reader.gains[:, firsts],
            found.separation.gain_errors[:, firsts],
            search,
            lambda_p,
            fading=np.tile(found.fading, (len(reader.gains), 1)),
            floor_levels=np.median(reader.floor, axis=1),
            sharing=Sharing(found.steady, None if split else 0, reader.noise.fading),
            smooth=smooth,
        )
    )
    located = [
        each._replace(component=source)
        for source, site in enumerate(found.sites)
        for each in placed
        if each.component == site
    ]
    return located, environment


def locate_found(
    found: Detected,
    search: PositionSearch,
    lambda_p: float,
    rank: int | None,
    *,
    split: bool,
    start: Environment | None = None,
    learn: bool = True,
    smooth: bool = False,
) -> Steps[tuple[Detected, list[Location], Environment]]:
    """Locate the components. With `split`, one may become several sources.

    What a `rank` asks beyond the proven components goes first to such sources, and then to guesses.
    """
    settings = found.band.settings
    as_one = (settings.rank or 0) < (rank or 0)  # the rest of the rank is for places, not bands
    if rank is not None and len(found.strength) < rank and not (split and found.strength.size):
        found = yield from found.with_guesses(rank)
    while True:
        reader, count = found.separation.reader, len(found.strength)
        spare = 0 if not split else None if rank is None else max(rank - count, 0)
        located, environment = yield from locate_sources(
            reader.gains,
            found.separation.gain_errors,
            search,
            lambda_p,
            start,
            learn,
            fading=np.full(reader.gains.shape, reader.noise.gain_fading),
            floor_levels=np.median(reader.floor, axis=1),
            sharing=Sharing(found.steady, spare, reader.noise.fading),
            smooth=smooth,
        )
        if rank is None:
            return found, located, environment
        # Sources that the search took for one have gains that split, but they differ in more.
        if len(located) > count and not as_one and (band := (yield from found.band.retried(rank))):
            found = yield from Detected.of(band, count, found.floor)
        elif len(located) < rank:  # guesses change the gains a little, and may undo a split
            if as_one:
                found = found._replace(
                    band=replace(found.band, settings=settings._replace(rank=rank))
                )
            found = yield from found.with_guesses(count + rank - len(located))
        else:
            return found, located, environment


def solve_as_published(
    Y: Any,
    gamma_m: Array | None,
    pilot: Solution,
    settings: Settings,
    lambda_p: float,
    random_state: np.random.RandomState,
) -> Solution:
    """Run the paper's algorithm. The `pilot` fit supplies what the paper takes as known.

    That is the floor, the rank and eta; and, afterwards, how far to trust the positions.
    """
    links = pilot.gain_map.links
    if not pilot.powers.size:
        return pilot
    if gamma_m is None:
        assert pilot.eta is not None
        gamma_m = links.gain_matrix(links.sites, pilot.eta)
    signal = as_block(Y) - pilot.reader.floor[:, :, None]
    signal[pilot.reader.weights == 0] = np.nan
    fit = solve_paper(
        signal,
        gamma_m,
        len(pilot.powers),
        lambda_p=lambda_p,
        lambda_b=settings.lambda_b,
        lambda_c=settings.lambda_c,
        max_iter=settings.max_iter,
        tol=settings.tol,
        random_state=random_state,
        on_iteration=settings.on_iteration,
    )
    gains = (gamma_m[:, fit.grid_indices] + fit.perturbation) * fit.powers
    measured = fit_gains(signal, fit.spectra, fit.activity)
    located, environment = complete(locate_sources(*measured, PositionSearch(links), 1.0))
    locations, covariances = stack_positions(located, links.grid)
    sites = number_sites(fit.grid_indices.tolist())
    if links.grid is not None and locations is not None:
        miss = locations - links.grid[fit.grid_indices]
        spreads = covariances + miss[:, :, None] * miss[:, None]
        locations = links.grid[fit.grid_indices]
        covariances = np.array([spreads[sites == site].mean(axis=0) for site in sites])
    posterior_map = GainMap(links, environment.shadowing, tuple(each.field for each in located))
    rank = len(fit.powers)
    alike = cosines(np.hstack([fit.spectra, pilot.spectra])) * cosines(
        np.hstack([fit.activity, pilot.activity])
    )
    return Solution(
        ids=pilot.ids[linear_sum_assignment(alike[:rank, rank:], maximize=True)[1]],
        site_labels=sites,
        components=np.arange(rank),
        grid_indices=fit.grid_indices,
        powers=fit.powers,
        gains=gains,
        spectra=fit.spectra,
        activity=fit.activity,
        locations=locations,
        covariances=covariances,
        outside=np.array([source.outside for source in located]),
        eta=pilot.eta,
        reader=replace(pilot.reader, gains=gains, spectra=fit.spectra),
        gain_map=replace(posterior_map, fields=_path_loss_fields(fit, links, pilot.eta)),
        posterior_map=posterior_map,
        objective_history=fit.objective_history,
        converged=fit.converged,
    )


def _path_loss_fields(
    fit: PaperSolution, links: Links, eta: float | None
) -> tuple[SourceField, ...]:
    """Express the paper's map equation: path loss from each grid point, and no shadowing."""
    exponent, scale = (eta, links.scale) if links.table is None else (1.0, 1.0)
    log_powers = np.log(np.maximum(fit.powers * scale, np.finfo(float).tiny))
    return tuple(
        SourceField(
            places=links.place_of(index),
            weights=np.ones(1),
            eta=np.array([exponent]),
            log_power=np.array([log_power]),
            sensors=np.zeros(0, dtype=np.intp),
            coefficients=np.zeros((0, 1)),
            precision=np.zeros((0, 0)),
            heights=np.zeros(1),
        )
        for index, log_power in zip(fit.grid_indices, log_powers, strict=True)
    )
