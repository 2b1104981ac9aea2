"""The fitted attributes of both estimators, derived from the solver's result."""

from typing import NamedTuple

import numpy as np
from sklearn.exceptions import NotFittedError

from sktensorcart._typing import Array, Indices
from sktensorcart.propagation.shadowing import Shadowing
from sktensorcart.solvers.solution import Solution


class Factors(NamedTuple):
    """The CP factors of the propagation tensor X, strongest source first.

    In a batch model from `map_campaign` or the command, they are in the order of ``sources.csv``.

    Attributes
    ----------
    spatial : ndarray of shape (P, R)
        A. Each column has one non-zero, the source's peak power.
    spectral : ndarray of shape (F, R)
        B. Each column peaks at 1.
    temporal : ndarray of shape (T, R)
        C. Each column peaks at 1.
    """

    spatial: Array
    spectral: Array
    temporal: Array


class FitTerms(NamedTuple):
    """What a fit was given and still needs, kept so that `set_params` cannot change it."""

    gamma_m: Array | None
    lambda_c: float
    shared_floor: float | str  # that of any sensor, or "auto"
    dtype: type[np.floating]
    names: list[str] | None = None  # of the sensors, if Y had any


class FittedAttributes:
    """Read-only views of a `Solution`. Those of the grid's size are built only when asked for."""

    _terms: FitTerms
    _result: Solution | None  # a stream's is made when it is asked for

    def __sklearn_is_fitted__(self) -> bool:
        """Tell whether there is a result."""
        return hasattr(self, "_terms")

    def _solution(self) -> Solution:
        assert self._result is not None
        return self._result

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} instance is not fitted yet. Call 'fit' with the "
                "sensed tensor and the geometry first."
            )

    @property
    def _fitted(self) -> Solution:
        self._check_fitted()
        return self._solution()

    def _cast(self, values: Array) -> Array:
        return values.astype(self._terms.dtype)

    @property
    def _n_points(self) -> int:
        grid = self.grid_
        return len(grid) if grid is not None else self.gamma_m_.shape[1]

    @property
    def factors_(self) -> Factors:
        """A ``(P, R)``, B ``(F, R)`` and C ``(T, R)``."""
        fit = self._fitted
        spatial = np.zeros((self._n_points, self.rank_), dtype=self._terms.dtype)
        powers = np.maximum(fit.powers, np.finfo(self._terms.dtype).tiny)
        spatial[fit.grid_indices, np.arange(self.rank_)] = powers
        return Factors(spatial, self._cast(fit.spectra), self._cast(fit.activity))

    @property
    def gamma_m_(self) -> Array:
        """The model gains, ``(N, P)``: as given, or path loss with `eta_`."""
        fit = self._fitted
        if self._terms.gamma_m is not None:
            return self._terms.gamma_m
        assert fit.eta is not None
        return fit.gain_map.links.gain_matrix(fit.gain_map.links.sites, fit.eta)

    @property
    def gamma_p_(self) -> Array:
        """The perturbation of the gains, ``(N, P)``; zero in columns with no source."""
        fit, model = self._fitted, self.gamma_m_
        perturbation = np.zeros(model.shape)
        for point in np.unique(fit.grid_indices[fit.powers > 0]):
            here = fit.grid_indices == point
            actual = fit.gains[:, here].sum(axis=1) / fit.powers[here].sum()
            perturbation[:, point] = actual - model[:, point]
        return perturbation

    @property
    def gains_(self) -> Array:
        """Each source's peak power at each sensor, ``(N, R)``, in the unit of `Y`."""
        return self._cast(self._fitted.gains)

    @property
    def rank_(self) -> int:
        """The number of sources, R."""
        return len(self._fitted.powers)

    @property
    def grid_indices_(self) -> Indices:
        """Each source's grid point, ``(R,)``."""
        return self._fitted.grid_indices

    @property
    def grid_(self) -> Array | None:
        """The candidate positions, ``(P, d)``; None for a model without coordinates."""
        return self._fitted.gain_map.links.grid

    @property
    def sensors_(self) -> Array | None:
        """The sensors' positions, ``(N, d)``, as given or read off `gamma_m`; else None."""
        return self._fitted.gain_map.links.sensors

    @property
    def eta_(self) -> float | None:
        """The path-loss exponent; None if `gamma_m` implies none."""
        return self._fitted.eta

    @property
    def locations_(self) -> Array | None:
        """The sources' positions, ``(R, d)``; None for a model without coordinates."""
        return self._fitted.locations

    @property
    def location_covariances_(self) -> Array | None:
        """The covariance of each position, ``(R, d, d)``, in squared units of length."""
        return self._fitted.covariances

    @property
    def outside_(self) -> Array:
        """The chance that each source stands beyond the sensors, ``(R,)``; NaN if not known."""
        return self._fitted.outside

    @property
    def site_labels_(self) -> Indices:
        """Each source's site, ``(R,)``, from 0. The sources of a site share one position."""
        return self._fitted.site_labels

    @property
    def component_labels_(self) -> Indices:
        """Each source's CP component, ``(R,)``, from 0. Its sources share spectrum and activity."""
        return self._fitted.components

    @property
    def shadowing_(self) -> Shadowing:
        """The shadowing's estimated ``(std_db, range, nugget)``."""
        return self._fitted.gain_map.shadowing

    @property
    def noise_(self) -> str:
        """The noise model in use, ``"gaussian"`` or ``"gamma"``."""
        return self._fitted.reader.noise.kind

    @property
    def noise_floor_(self) -> Array:
        """The noise floor, ``(N, F)``, in the unit of `Y`."""
        return self._cast(np.maximum(self._fitted.reader.floor, 0.0))

    @property
    def objective_history_(self) -> Array:
        """The objective after each iteration, ``(n_iter_,)``. It never rises."""
        return self._fitted.objective_history

    @property
    def n_iter_(self) -> int:
        """The number of iterations run."""
        return len(self._fitted.objective_history)

    @property
    def n_features_in_(self) -> int:
        """The number of frequency bins, F."""
        return len(self._fitted.spectra)


def solution_of(model: FittedAttributes) -> Solution:
    """Return the solver's result, of which the fitted attributes are views."""
    return model._fitted


def terms_of(model: FittedAttributes) -> FitTerms:
    """Return what a fitted model keeps beside its solution."""
    return model._terms


def set_fit(model: FittedAttributes, solution: Solution | None, terms: FitTerms) -> None:
    """Make `model` a fitted one. With no `solution`, a stream derives it from its window."""
    model._result, model._terms = solution, terms
