"""The start of Algorithm 1: a conventional CP decomposition by TensorLy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from sktensorcart.solvers.paper.steps import (
    MaskedTensor,
    NormalEquations,
    nonnegative_lasso,
    unit_columns,
)

_RANK_CUTOFF = 1e-6
_RIDGE = 1e-12
_RESTARTS_WITH_GAPS = 2
_MAX_SWEEPS = 300
_SWEEP_TOL = 1e-5
EXACT_FIT = 1e-22  # a mean square error, relative to that of Y, below which only rounding is left


def canonical_sensor_order(Y: np.ndarray, gamma_m: np.ndarray) -> np.ndarray:
    """Return an order of the sensors that depends on neither their given order nor any unit."""
    return np.lexsort((np.nansum(Y, axis=(1, 2), dtype=float), *gamma_m.T))


def conventional_cp(
    readings: MaskedTensor, rank: int, random_state: np.random.RandomState
) -> list[np.ndarray]:
    """Return TensorLy's CP of readings of about unit size, started from singular vectors.

    The factors are gains (N, R), spectra (F, R) and activity (T, R). The last two have
    columns of unit norm and a positive sum.
    """
    return _parafac(readings, _singular_start(readings.values, rank, random_state))


def nonnegative_start(
    readings: MaskedTensor, rank: int, random_state: np.random.RandomState
) -> list[np.ndarray]:
    """Return the best of a few runs of TensorLy's CP, each refined to non-negative factors.

    Algorithm 1 seldom leaves the grid points that its start suggests, so the start must be good.
    """
    best = _refine(readings, conventional_cp(readings, rank, random_state))
    for _ in range(1 if readings.observed is None else _RESTARTS_WITH_GAPS):
        filled = _filled(readings, best)
        start = _pencil_start(filled, _singular_start(filled, rank, random_state), random_state)
        rival = _refine(readings, _parafac(MaskedTensor(filled, readings.observed), start))
        # The margin keeps rounding from choosing between equal fits.
        to_beat = (1 - _SWEEP_TOL) * readings.mean_square_error(best) - EXACT_FIT
        if readings.mean_square_error(rival) < to_beat:
            best = rival
    return best


def _filled(readings: MaskedTensor, factors: list[np.ndarray]) -> np.ndarray:
    if readings.observed is None:
        return readings.values
    gains, spectra, activity = factors
    return np.where(readings.observed, readings.values, (gains[:, None] * spectra) @ activity.T)


def _singular_start(
    values: np.ndarray, rank: int, random_state: np.random.RandomState
) -> list[np.ndarray]:
    """Take each mode's leading singular vectors, and random columns once those run out."""
    factors = []
    for mode, size in enumerate(values.shape):
        unfolded = np.moveaxis(values, mode, 0).reshape(size, -1)
        vectors, strengths = _left_singular(unfolded)
        count = min(rank, np.count_nonzero(strengths > _RANK_CUTOFF * strengths[0]))
        factor = unit_columns(random_state.uniform(size=(size, rank)))[0]
        factor[:, :count] = vectors[:, :count] * _signs(vectors[:, :count])
        factors.append(factor)
    return factors


def _left_singular(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if matrix.shape[0] > matrix.shape[1]:
        return np.linalg.svd(matrix, full_matrices=False)[:2]
    energies, vectors = np.linalg.eigh(matrix @ matrix.T)
    return vectors[:, ::-1], np.sqrt(np.maximum(energies[::-1], 0.0))


def _pencil_start(
    values: np.ndarray, bases: list[np.ndarray], random_state: np.random.RandomState
) -> list[np.ndarray]:
    """Diagonalise two mixtures of the sensors' slices, which is exact on noiseless data."""
    gains, spectra, activity = bases
    spectra_dual, activity_dual = np.linalg.pinv(spectra), np.linalg.pinv(activity)
    core = spectra_dual @ values @ activity_dual.T
    mixtures = random_state.uniform(size=(2, len(values)))
    first, second = np.tensordot(mixtures, core, axes=1)
    roots, vectors = np.linalg.eig(first @ np.linalg.pinv(second, _RANK_CUTOFF**2))
    # A conjugate pair of eigenvectors spans a real plane.
    vectors = np.where(roots.imag < 0, vectors.imag, vectors.real)[:, np.argsort(roots)]
    mixing = np.linalg.pinv(vectors, _RANK_CUTOFF**2) @ second
    return [gains, unit_columns(spectra @ vectors)[0], unit_columns(activity @ mixing.T)[0]]


def _parafac(readings: MaskedTensor, start: list[np.ndarray]) -> list[np.ndarray]:
    import tensorly  # only the paper's solver waits for it
    from tensorly.decomposition import parafac

    if tensorly.get_backend() != "numpy":
        # TensorLy's own context restores a backend for all threads. This one ends with its own.
        with ThreadPoolExecutor(
            1, initializer=tensorly.set_backend, initargs=("numpy", True)
        ) as own:
            return own.submit(_parafac, readings, start).result()
    rank = start[0].shape[1]
    with np.errstate(all="ignore"):
        try:
            _, factors = parafac(
                readings.values,
                rank,
                init=(np.ones(rank), [factor.copy() for factor in start]),
                mask=readings.observed,
                l2_reg=_RIDGE,
                tol=1e-7,
            )
        except np.linalg.LinAlgError:  # more components than the data can tell apart
            factors = start
    if not all(np.isfinite(factor).all() for factor in factors):
        factors = start
    return _normalise(factors)


def _signs(factor: np.ndarray) -> np.ndarray:
    return np.where(factor.sum(axis=0) < 0, -1.0, 1.0)


def _normalise(factors: list[np.ndarray]) -> list[np.ndarray]:
    """Move the size and sign of each component into its gains."""
    gains, *shapes = factors
    normalised = []
    for shape in shapes:
        unit, norms = unit_columns(shape)
        gains = gains * norms * _signs(unit)
        normalised.append(unit * _signs(unit))
    return [gains, *normalised]


def _refine(readings: MaskedTensor, factors: list[np.ndarray]) -> list[np.ndarray]:
    """Alternate non-negative least squares, extrapolating while that helps."""
    factors = [np.abs(factor) for factor in factors]
    factors = _sweep(readings, factors, noise=0.0)
    error = readings.mean_square_error(factors)
    stride = 0.5
    for _ in range(_MAX_SWEEPS):
        swept = _sweep(readings, factors, noise=error)
        leap = [np.maximum(b + stride * (b - a), 0.0) for a, b in zip(factors, swept, strict=True)]
        swept_error, leap_error = map(readings.mean_square_error, (swept, leap))
        previous, error = error, min(swept_error, leap_error)
        leap_wins = leap_error < swept_error
        factors, stride = (_normalise(leap), stride * 1.5) if leap_wins else (swept, stride / 2)
        if abs(previous - error) <= _SWEEP_TOL * error + EXACT_FIT:
            break
    return factors


def _sweep(readings: MaskedTensor, factors: list[np.ndarray], noise: float) -> list[np.ndarray]:
    factors = list(factors)
    identity = np.eye(factors[0].shape[1])
    for mode in range(3):
        grams, moments = readings.normal_equations(factors, mode)
        # A ridge on the unit-norm factors keeps barely observed entries from growing wild.
        ridge = noise * len(moments) if mode > 0 else 0.0
        equations = NormalEquations(grams + ridge * identity, moments)
        factors[mode] = nonnegative_lasso(equations, 0.0, factors[mode])
    return _normalise(factors)
