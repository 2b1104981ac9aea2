"""What the batch and online estimators share: their parameters, and all uses of a fit."""

import warnings
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, TransformerTags
from sklearn.utils.metadata_routing import UNUSED

from sktensorcart._typing import Array
from sktensorcart.estimators.attributes import FittedAttributes, FitTerms
from sktensorcart.estimators.axes import in_fitted_order, own_sensors
from sktensorcart.estimators.dataset import model_dataset
from sktensorcart.estimators.inputs import (
    check_gains,
    check_network,
    check_sensors,
    check_tensor,
    real_array,
    warn_of_degrees,
    warn_of_positions,
)
from sktensorcart.estimators.maps import map_deviation, outer_sum, warn_of_table
from sktensorcart.estimators.parameters import (
    check_earlier_floor,
    check_floor,
    check_parameters,
    is_keyword,
)
from sktensorcart.estimators.scoring import compressed_error_db
from sktensorcart.estimators.selection import check_fits_in_memory, check_points, select
from sktensorcart.propagation.links import Links, describe_links
from sktensorcart.propagation.path_loss import check_coordinates
from sktensorcart.solvers.roaming import as_visited, find_visits
from sktensorcart.solvers.separation.activity import smooth_activity
from sktensorcart.solvers.separation.earlier import EarlierFloor
from sktensorcart.solvers.separation.gains import fit_gains
from sktensorcart.solvers.separation.result import Settings

Index = int | slice | ArrayLike | None


class BaseCartographer(FittedAttributes, BaseEstimator):
    """Base of the estimators. See `StructuredCPCartographer` for the parameters."""

    # scikit-learn takes every argument not named X, Y or y for metadata. Only `sensors` is, and
    # it is always wanted; `gamma_m` stands where y does. A Pipeline always hands `score` a
    # `sample_weight`: None lets an absent one through, and refuses a real one.
    __metadata_request__fit: ClassVar = {"gamma_m": UNUSED, "sensors": True}
    __metadata_request__score: ClassVar = {
        "gamma_m": UNUSED,
        "sensors": True,
        "sample_weight": None,
    }
    __metadata_request__predict: ClassVar = {"gamma_m": UNUSED, "sensors": True}
    __metadata_request__transform: ClassVar = {"smooth": UNUSED}
    __metadata_request__inverse_transform: ClassVar = {"C": UNUSED}

    def __init__(
        self,
        rank: int | str = "auto",
        *,
        lambda_p: float = 1.0,
        lambda_b: float = 1.0,
        lambda_c: float = 1.0,
        grid: ArrayLike | None = None,
        eta: float | None = None,
        min_distance: float | None = None,
        solver: str = "shadowing",
        noise: str = "auto",
        noise_floor: ArrayLike | str = "auto",
        earlier_floor: ArrayLike | None = None,
        max_iter: int = 200,
        tol: float = 1e-4,
        random_state: int | np.random.RandomState | None = None,
        verbose: bool | int = False,
    ) -> None:
        self.rank = rank
        self.lambda_p = lambda_p
        self.lambda_b = lambda_b
        self.lambda_c = lambda_c
        self.grid = grid
        self.eta = eta
        self.min_distance = min_distance
        self.solver = solver
        self.noise = noise
        self.noise_floor = noise_floor
        self.earlier_floor = earlier_floor
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        """Declare 3-D input with gaps, and results in the input's precision."""
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = True
        tags.transformer_tags = TransformerTags(preserves_dtype=["float64", "float32"])
        return tags

    def fit(
        self, Y: ArrayLike, gamma_m: ArrayLike | None = None, *, sensors: ArrayLike | None = None
    ) -> Self:
        """Fit the model; each estimator has its own way."""
        raise NotImplementedError

    def _settings(self, shape: tuple[int, ...]) -> Settings:
        check_parameters(self.get_params(), shape[1])
        earlier = check_earlier_floor(self.earlier_floor, *shape[:2])
        return Settings(
            rank=None if is_keyword(self.rank) else int(self.rank),
            floor=check_floor(self.noise_floor, *shape[:2]),
            noise=self.noise,
            lambda_b=float(self.lambda_b),
            lambda_c=float(self.lambda_c),
            max_iter=int(self.max_iter),
            tol=float(self.tol),
            earlier=None if earlier is None else EarlierFloor.of_another_run(earlier),
        )

    def _fit_terms(self, tensor: Any, gamma_m: Array | None) -> FitTerms:
        # A floor given sensor by sensor says nothing of other sensors.
        floor = np.asarray(self.noise_floor)
        shared = "auto" if floor.ndim else floor.item()
        dtype = np.float32 if tensor.dtype == np.float32 else np.float64
        return FitTerms(gamma_m, float(self.lambda_c), shared, dtype)

    def _geometry(
        self, shape: tuple[int, ...], gamma_m: ArrayLike | None, sensors: ArrayLike | None
    ) -> tuple[Array | None, Links]:
        grid = None if self.grid is None else np.array(check_coordinates(self.grid, "grid"))
        n_points, n_dims = (None, None) if grid is None else grid.shape
        gains = None if gamma_m is None else check_gains(gamma_m, shape, n_points)
        positions = None if sensors is None else check_sensors(sensors, shape, n_dims)
        check_network(shape, gains, positions)
        if gains is not None and grid is None and positions is None:
            warn_of_positions(gains)
        if grid is not None and positions is None:
            warn_of_degrees(grid, "grid")
        return gains, describe_links(gains, positions, grid, self.eta, self.min_distance)

    @property
    def _first_slot(self) -> int:
        return 0

    def fit_transform(
        self, Y: ArrayLike, gamma_m: ArrayLike | None = None, *, sensors: ArrayLike | None = None
    ) -> Array:
        """Fit, then return the sources' activity in `Y`, ``(T, R)``. Takes `fit`'s arguments."""
        return self.fit(Y, gamma_m, sensors=sensors).transform(Y)

    def transform(self, Y: ArrayLike, *, smooth: bool = True) -> Array:
        """Estimate each fitted source's activity in new slots.

        Parameters
        ----------
        Y : array-like of shape (N, F, T') or (N, F)
            Linear power at the fitted sensors and bins. NaN is a missing reading. A DataArray's
            sensors are matched by their labels, if those of the fit had any.
        smooth : bool, default=True
            Apply `lambda_c` across the slots. With False each slot is read on its own, so they
            may come in any order.

        Returns
        -------
        ndarray of shape (T', R)
            Activity; 1 is the source's peak in the fit. Sources with one `component_labels_` are
            read as one, and get equal columns.
        """
        components = self._fitted.components
        reader = self._fitted.reader.joined(components)
        tensor = check_tensor(in_fitted_order(Y, self._terms.names))
        if tensor.shape[:2] != reader.floor.shape:
            raise ValueError(
                f"Y has shape {tensor.shape}, but the model was fitted on (n_sensors, n_bins) = "
                f"{reader.floor.shape}. Pass new slots of the same sensors and bins, time last."
            )
        readings = reader.read(tensor).select(components)
        if not smooth:
            return self._cast(np.maximum(readings.activity, 0.0))
        # The reader's errors are those of the whole network, of which such a slot has a small part.
        if visits := find_visits(tensor):
            readings = as_visited(readings.activity, visits)
        return self._cast(smooth_activity(readings, self._terms.lambda_c))

    def inverse_transform(self, C: ArrayLike) -> Array:
        """Return what the sensors receive from the given activity, without noise or floor.

        Parameters
        ----------
        C : array-like of shape (T', R)

        Returns
        -------
        ndarray of shape (N, F, T')
            Linear power.
        """
        gains, activity = self._fitted.gains, real_array(C, "C")
        if activity.ndim != 2 or activity.shape[1] != self.rank_ or not np.isfinite(activity).all():
            raise ValueError(
                f"C must be finite activity of shape (n_slots, {self.rank_}), as transform "
                f"returns it; got shape {activity.shape}."
            )
        return self._expand(gains, self._fitted.spectra, activity)

    def predict(
        self, gamma_m: ArrayLike | None = None, *, sensors: ArrayLike | None = None
    ) -> Array:
        """Predict what other sensors receive from the sources, without noise or floor.

        Parameters
        ----------
        gamma_m : array-like of shape (M, P), optional
            Their model gains, over the fitted grid.
        sensors : array-like of shape (M, d), optional
            Their positions. With neither argument, the fitted sensors are predicted.

        Returns
        -------
        ndarray of shape (M, F, T)
            Linear power.
        """
        fit = self._fitted
        gains = (
            fit.gains if gamma_m is None and sensors is None else self._gains_at(gamma_m, sensors)
        )
        return self._expand(gains, fit.spectra, fit.activity)

    def predict_map(
        self,
        g: ArrayLike,
        f: Index = None,
        t: Index = None,
        *,
        aggregate: bool = False,
        return_std: bool = False,
    ) -> Any:
        """Predict the sources' power at any place, without the floor.

        Parameters
        ----------
        g : array-like of shape (d,) or (..., d)
            Places, in the sensors' coordinates.
        f, t : int, sequence of int, slice or None
            Bins and slots, selected independently. None is all; a single index drops its axis.
        aggregate : bool, default=False
            Sum over the selected bins.
        return_std : bool, default=False
            Also return the standard deviation in dB, from the sources' positions, powers and
            shadowing, widened if it is too small at sensors that are left out in turn. It is 0
            where no source is on.

        Returns
        -------
        power : float or ndarray of shape ``g.shape[:-1] + f axis + t axis``
            Linear power, in the unit of `Y`: the median of the posterior.
        std : float or ndarray of the same shape
            Only with `return_std`.
        """
        fit = self._fitted
        points = check_points(g, map_dimensions(self))
        bins = select(f, "f", len(fit.spectra))
        slots = select(t, "t", len(fit.activity), self._first_slot)
        spectra, activity = fit.spectra[bins.ravel()], fit.activity[slots.ravel()]
        if aggregate:
            spectra = spectra.sum(axis=0, keepdims=True)
        shape = points.shape[:-1] + (() if aggregate else bins.shape) + slots.shape
        check_fits_in_memory(shape, "The map", _SMALLER_MAP)
        points = points.reshape(-1, points.shape[-1])
        warn_of_table(fit.gain_map)
        gains, variances = fit.gain_map.at_points(points, return_std)
        power = self._expand(gains, spectra, activity)
        if not return_std:
            return _shaped(power, shape)
        if fit.posterior_map is not fit.gain_map:
            variances = fit.posterior_map.squared_error(points, gains)
        noise = np.median(fit.reader.noise.quiet, axis=0)[bins.ravel()]
        noise = noise.sum(keepdims=True) if aggregate else noise
        std = map_deviation(
            fit, power, gains * np.sqrt(variances + fit.unexplained), spectra, activity, noise
        )
        return _shaped(power, shape), _shaped(self._cast(std), shape)

    def score(
        self, Y: ArrayLike, gamma_m: ArrayLike | None = None, *, sensors: ArrayLike | None = None
    ) -> float:
        """Score the prediction of held-out sensors: minus the RMS error in dB.

        Power is compared as ``asinh(power / level)``, where `level` is each sensor's median
        magnitude, so the loudest sensor does not drown the others and noise may be negative.

        Parameters
        ----------
        Y : array-like of shape (M, F, T)
            Their readings, over the fitted bins and slots.
        gamma_m : array-like of shape (M, P), optional
        sensors : array-like of shape (M, d), optional
            A DataArray brings its own. With neither, their gains are fitted to `Y`, with a warning.

        Returns
        -------
        float
            Higher is better; 0 is perfect.
        """
        fit = self._fitted
        tensor = self._scored_slots(check_tensor(Y))
        if fit.gain_map.links.grid is not None:  # or else positions mean nothing to it
            sensors = own_sensors(Y, gamma_m, sensors)
        floor = check_floor(self._terms.shared_floor, *tensor.shape[:2])
        if gamma_m is None and sensors is None:
            warnings.warn(
                "score got no geometry, so it fitted these sensors' gains and scored only spectra "
                "and activity, not the map. Pass gamma_m or sensors=; in scikit-learn's searches, "
                "sensors= reaches score only with metadata routing enabled.",
                stacklevel=2,
            )
            # One more component, flat and steady, takes up the floor.
            padded = (
                np.pad(part, ((0, 0), (0, 1)), constant_values=1)
                for part in (fit.spectra, fit.activity)
            )
            gains = fit_gains(tensor, *padded)[0][:, :-1]
        else:
            gains = self._gains_at(gamma_m, sensors, tensor.shape)
        return -compressed_error_db(tensor, gains, fit.spectra, fit.activity, floor)

    def propagation_tensor(self) -> Array:
        """Return X, ``(P, F, T)``: the power sent from each grid point."""
        return self._expand(*self.factors_)

    def to_xarray(self, campaign: Any = None) -> Any:
        """Return a copy of the fit with named axes. Needs the ``io`` extra.

        Parameters
        ----------
        campaign : Campaign, optional
            What the model was fitted to. It gives the sensors' names, the frequencies, the times,
            and latitude and longitude. For a stream it is the whole campaign so far.

        Returns
        -------
        xarray.Dataset
            ``spectra`` (source, frequency), ``activity`` (source, time), ``gains`` (source,
            sensor), ``power`` (source) and ``noise_floor`` (sensor, frequency), all linear. With
            coordinates, ``position`` (source, axis) and ``covariance`` (source, axis, other_axis).
            A stream gives its window, and ``heard`` (source).
        """
        self._check_fitted()
        return model_dataset(self, campaign, self._first_slot)

    def _scored_slots(self, tensor: Any) -> Any:
        expected = (len(self._fitted.spectra), len(self._fitted.activity))
        if tensor.shape[1:] != expected:
            raise ValueError(
                f"Y has shape {tensor.shape}, but the model covers (n_bins, n_slots) = {expected}. "
                "score takes other sensors over the same bins and slots; transform takes new slots."
            )
        return tensor

    def _gains_at(
        self,
        gamma_m: ArrayLike | None,
        sensors: ArrayLike | None,
        shape: tuple[int, ...] | None = None,
    ) -> Array:
        gain_map = self._fitted.gain_map
        if gamma_m is None:
            return gain_map.at_points(check_sensors(sensors, shape, map_dimensions(self)))[0]
        rows = check_gains(gamma_m, shape, self._n_points)
        n_dims = None if self.sensors_ is None else self.sensors_.shape[1]
        positions = None if sensors is None else check_sensors(sensors, (len(rows),), n_dims)
        return gain_map.at_rows(rows, positions, self.eta_)

    def _expand(self, gains: Array, spectra: Array, activity: Array) -> Array:
        check_fits_in_memory((len(gains), len(spectra), len(activity)), "The result", _SMALLER_MAP)
        return outer_sum(*map(self._cast, (gains, spectra, activity)))


def settings_of(model: BaseCartographer, shape: tuple[int, ...]) -> Settings:
    """Check the parameters of `model` against a tensor's shape, and return them for a solver."""
    return model._settings(shape)


def first_slot(model: BaseCartographer) -> int:
    """Return the number of the first slot that a fitted model covers."""
    return model._first_slot


def map_dimensions(model: BaseCartographer) -> int:
    """Return the number of coordinates of a model's map, if it can make one."""
    if model.grid_ is None:
        raise ValueError(
            "This model has no coordinates: it was fitted on gamma_m without a grid. Use "
            "predict(gamma_m) with the gains of the places you want, or refit with grid=."
        )
    if model.eta_ is None:
        raise ValueError(
            "gamma_m does not follow distance from the grid, so the model cannot turn "
            "coordinates into gains. Use predict(gamma_m) with the gains of the places you "
            "want, or refit with eta= to map by path loss."
        )
    return model.grid_.shape[1]


_SMALLER_MAP = "Ask predict_map for fewer places, bins (f, aggregate=True) or slots (t)."


def _shaped(values: Array, shape: tuple[int, ...]) -> Any:
    return values.reshape(shape) if shape else float(values.item())
