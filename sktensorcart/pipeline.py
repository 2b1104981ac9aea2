"""Feed the sources' activity to any scikit-learn model."""

import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from sktensorcart._typing import Array, Indices
from sktensorcart.estimators.axes import BIN, SENSOR, SLOT, in_named_order, is_labelled
from sktensorcart.estimators.base import BaseCartographer, settings_of
from sktensorcart.estimators.inputs import check_tensor, real_array
from sktensorcart.solvers.separation.activity import ActivityReader, smooth_activity
from sktensorcart.solvers.separation.blocks import as_block, is_dask
from sktensorcart.solvers.separation.model import column_peaks
from sktensorcart.solvers.separation.separate import separate


def _can_stream(transformer: "SlotTransformer") -> bool:
    if not (hasattr(transformer.estimator, "partial_fit") and transformer._has_geometry):
        raise AttributeError("partial_fit needs an OnlineCartographer, and gamma_m or sensors.")
    return True


class SlotTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Turn each slot's readings into its sources' activity, with slots as rows.

    The cartographers put sensors on axis 0. This wrapper puts slots there, as a ``Pipeline``
    expects, and transforms each row on its own, so rows may be shuffled or split.

    Parameters
    ----------
    estimator : StructuredCPCartographer or OnlineCartographer
        It is cloned. Give it a `rank` if the next step needs a fixed number of columns.
    gamma_m : array-like of shape (N, P), optional
        Model gains from each grid point to each sensor.
    sensors : array-like of shape (N, d), optional
        The sensors' positions. With neither, the sources are separated but not located, by the
        default solver and from all rows at once; any number of sensors will then do.

    Attributes
    ----------
    estimator_ : estimator or None
        The fitted clone, with the locations and the map. None without geometry.
    gains_ : ndarray of shape (N, R)
        Each output column's peak power at each sensor, in the unit of `X`.
    spectra_ : ndarray of shape (F, R)
        Each output column's spectrum, peaking at 1.
    source_ids_ : ndarray of shape (R,)
        The number in each output column's name: 0 to R - 1, or a stream's lasting ids, ascending.
    n_features_in_ : int
        The number of sensors, N.
    feature_names_in_ : ndarray of shape (N,)
        Only if `X` was a data frame whose column names are all strings.

    Notes
    -----
    With ``rank="auto"`` the number of columns depends on the data; if it is 0, `fit` warns. A data
    frame's columns are sensors, and ``pandas.NA`` is a missing reading. An `OnlineCartographer`
    with geometry must be fitted in order of time, and describes its last window. Without geometry,
    ``solver="paper"`` is refused. Errors about the readings' values call them `Y`.

    Examples
    --------
    >>> from sktensorcart import SlotTransformer, StructuredCPCartographer
    >>> from sktensorcart.datasets import make_paper_scene
    >>> X = make_paper_scene(random_state=0).Y.transpose(2, 0, 1)
    >>> activity = SlotTransformer(StructuredCPCartographer(rank=2))
    >>> activity.fit_transform(X).shape
    (100, 2)
    >>> activity.get_feature_names_out().tolist()
    ['source0', 'source1']
    """

    def __init__(
        self,
        estimator: BaseCartographer,
        gamma_m: ArrayLike | None = None,
        sensors: ArrayLike | None = None,
    ) -> None:
        self.estimator = estimator
        self.gamma_m = gamma_m
        self.sensors = sensors

    def __sklearn_tags__(self) -> Tags:
        """Declare 2-D or 3-D input with gaps, and results in the input's precision."""
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        """Tell whether a fit has finished."""
        return hasattr(self, "source_ids_")

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Find the sources.

        Parameters
        ----------
        X : array-like of shape (T, N) or (T, N, F)
            Linear power, one slot a row. NaN or a masked entry is a missing reading.
        y : ignored

        Returns
        -------
        self
        """
        if not isinstance(self.estimator, BaseCartographer):
            raise TypeError(
                "estimator must be an instance of StructuredCPCartographer or OnlineCartographer; "
                f"got {self.estimator!r}."
            )
        # A refit that fails must not leave old sources beside new feature names.
        self.__dict__.pop("source_ids_", None)
        tensor, model = self._tensor(X, reset=True), clone(self.estimator)
        if self._has_geometry:
            self._check_geometry(tensor)
            self._adopt(model.fit(tensor, self.gamma_m, sensors=self.sensors))
        else:
            self._reader = _separate(model, check_tensor(tensor))
            self.estimator_ = None
            self.gains_, self.spectra_ = self._reader.gains, self._reader.spectra
            self.source_ids_: Indices = np.arange(self.gains_.shape[1])
        if not self.source_ids_.size:
            warnings.warn(
                "No source was found in X, so transform will return no columns. Give the estimator "
                "a rank, or noise_floor=0 if the sources are always on.",
                stacklevel=2,
            )
        return self

    @available_if(_can_stream)
    def partial_fit(self, X: ArrayLike, y: object = None) -> Self:
        """Take the next slots, in order of time. Needs an `OnlineCartographer` and geometry.

        Takes `fit`'s arguments. Columns come and go with the sources: see `source_ids_`.
        """
        if self.__sklearn_is_fitted__() and hasattr(self.estimator_, "partial_fit"):
            stream: Any = self.estimator_
            tensor = self._tensor(X, reset=False)
            self._adopt(stream.partial_fit(tensor, self.gamma_m, sensors=self.sensors))
        else:
            self.fit(X)
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Read each source's activity off each row.

        Parameters
        ----------
        X : array-like of shape (T', N) or (T', N, F)
            Linear power at the fitted sensors and bins.

        Returns
        -------
        ndarray of shape (T', R)
            Activity; about 1 at the source's peak in the fit, and 0 in a row with no readings.
        """
        check_is_fitted(self)
        tensor = self._tensor(X, reset=False)
        if self.estimator_ is None:
            activity = np.maximum(self._reader.read(check_tensor(tensor)).activity, 0.0)
        else:
            activity = self.estimator_.transform(tensor, smooth=False)[:, self._order]
        return activity.astype(tensor.dtype, copy=False)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """Name the columns ``source0``, ``source1``, and so on, after `source_ids_`.

        `input_features`, if given, is only checked against the names seen in `fit`.
        """
        check_is_fitted(self)
        super().get_feature_names_out(input_features)
        return np.array([f"source{number}" for number in self.source_ids_], dtype=object)

    @property
    def _n_features_out(self) -> int:
        return len(self.source_ids_)

    @property
    def _has_geometry(self) -> bool:
        return self.gamma_m is not None or self.sensors is not None

    def _adopt(self, model: Any) -> None:
        """Order the columns by id, as a stream reorders its sources when their strengths change."""
        ids = getattr(model, "source_ids_", np.arange(model.rank_))
        self.estimator_, self._order = model, np.argsort(ids)
        self.gains_ = model.gains_[:, self._order]
        self.spectra_ = model.factors_.spectral[:, self._order]
        self.source_ids_ = ids[self._order]

    def _tensor(self, X: Any, *, reset: bool) -> Array:
        """Check `X` and return a view of it as ``(N, F, T)``."""
        if is_labelled(X):
            X = in_named_order(X, "X", (SLOT, SENSOR, BIN))
        if is_dask(X):
            X = X.compute()
        parts = X if isinstance(X, list | tuple) else [X]
        if any(map(np.ma.isMaskedArray, parts)):  # validate_data would drop the mask
            masked: Any = real_array(X, "X")
            X = masked.filled(np.nan) if masked.dtype.kind == "f" else as_block(masked)
        X = validate_data(
            self,
            X,
            reset=reset,
            dtype=[np.float64, np.float32],
            allow_nd=True,
            ensure_all_finite="allow-nan",
        )
        if X.ndim > 3 or not X.size:
            raise ValueError(
                "X must be (n_slots, n_sensors) or (n_slots, n_sensors, n_bins), with no empty "
                f"axis; got shape {X.shape}. Reshape your data."
            )
        tensor = np.atleast_3d(X).transpose(1, 2, 0)
        if not reset and tensor.shape[1] != len(self.spectra_):
            raise ValueError(
                f"X has shape {X.shape}, but SlotTransformer was fitted on (n_sensors, n_bins) = "
                f"{self.n_features_in_, len(self.spectra_)}. Pass slots of the same bins."
            )
        return tensor

    def _check_geometry(self, tensor: Array) -> None:
        """Catch a wrong axis order here, where the estimator's advice would be the reverse."""
        for name in ("gamma_m", "sensors"):
            shape = np.shape(getattr(self, name))
            if len(shape) == 2 and shape[0] != len(tensor):
                raise ValueError(
                    f"{name} has {shape[0]} rows but X has {len(tensor)} sensors on axis 1. X must "
                    "be (n_slots, n_sensors) or (n_slots, n_sensors, n_bins); for a cartographer's "
                    "Y, pass Y.transpose(2, 0, 1)."
                )


def _separate(model: BaseCartographer, tensor: Array) -> ActivityReader:
    """Separate the sources with a model's settings, the most strongly received first."""
    if model.solver == "paper":
        raise ValueError(
            "solver='paper' cannot separate sources without geometry. Give SlotTransformer gamma_m "
            "or sensors, or use the default solver."
        )
    separation, tensor = separate(tensor, settings_of(model, tensor.shape))
    if not separation.converged:
        warnings.warn(
            f"The separation had not converged after max_iter={model.max_iter} iterations. Raise "
            "max_iter or tol, or lower the rank.",
            ConvergenceWarning,
            stacklevel=3,
        )
    reader = separation.reader
    reader = reader.select(np.argsort(-reader.gains.sum(axis=0), kind="stable"))
    # The separation's scale is that of averaged slots; the estimators' is that of the peak slot.
    peaks = column_peaks(smooth_activity(reader.read(tensor), model.lambda_c))
    return replace(reader, gains=reader.gains * peaks)
