"""List the candidates, tabulate their scores, and choose one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import rankdata

from sktensorcart._typing import Array

Params = dict[str, Any]

_WEIGHTS = ("lambda_p", "lambda_b", "lambda_c")
_VALUES = (0.1, 1.0, 10.0)


def default_candidates(params: Params) -> list[Params]:
    """Return the weights in `params`, then each of them varied alone."""
    own = {name: params[name] for name in _WEIGHTS}
    return [own] + [
        own | {name: value} for name in _WEIGHTS for value in _VALUES if value != own[name]
    ]


def unseen_by_readings(defaults: list[Params]) -> list[int]:
    """Return the `default_candidates` that move the sources, which readings do not test."""
    return [k for k, each in enumerate(defaults) if each["lambda_p"] != defaults[0]["lambda_p"]]


def find_own(candidates: list[Params], params: Params) -> int | None:
    """Return the index of the candidate that changes nothing in `params`, if there is one."""
    for index, candidate in enumerate(candidates):
        if all(np.array_equal(value, params[name]) for name, value in candidate.items()):
            return index
    return None


def group_by_weights(models: list[Params], own: Params) -> list[list[int]]:
    """Group the indices of the `models` that differ only in their weights.

    Each group starts nearest to the `own` weights, and keeps equal `lambda_b` and `lambda_p`
    together, so that each fit can take over most from the one before.
    """
    groups: list[list[int]] = []
    others: list[Params] = []
    for index, params in enumerate(models):
        rest = {name: value for name, value in params.items() if name not in _WEIGHTS}
        del rest["random_state"]  # clones of a generator differ, and no shared fit draws from it
        if (group := find_own(others, rest)) is None:
            others.append(rest)
            groups.append([index])
        else:
            groups[group].append(index)

    def distance(index: int) -> list[tuple[float, float]]:
        pairs = [(models[index][name], own[name]) for name in ("lambda_b", "lambda_p")]
        try:
            return [(abs(float(a) - float(b)), float(a)) for a, b in pairs]
        except (TypeError, ValueError):  # a weight that is no number is left for its fit to report
            return []

    return [sorted(group, key=distance) for group in groups]


def choose(scores: Array, own: int | None, margin: float, unseen: Sequence[int] = ()) -> int:
    """Return the best row of `scores`, ``(candidates, folds)``, that clearly beats row `own`.

    Folds differ far more than candidates do, so the error is that of the differences within
    folds. A row with a NaN is never chosen. The scores of `unseen` rows miss what those change,
    so they clear no `margin` but 0.
    """
    means = scores.mean(axis=1)
    if own is None or np.isnan(means[own]):
        return int(np.nanargmax(means))
    gains = scores - scores[own]
    if margin:
        gains[list(unseen)] = np.nan
    clear = gains.mean(axis=1) > margin * _chance_gains(gains) + 1e-9  # rounding is no gain
    return int(np.argmax(np.where(clear, means, -np.inf))) if clear.any() else own


def _chance_gains(gains: Array) -> Array:
    """Return the standard error of each row's mean, were that row picked as the best of all."""
    n_rivals, n_folds = np.isfinite(gains).all(axis=1).sum() - 1, gains.shape[1]
    if n_folds == 1:
        return np.zeros(len(gains))
    # Folds train on much the same data, so they agree more than new recordings would (Nadeau and
    # Bengio, "Inference for the generalization error", 2003).
    errors = gains.std(axis=1, ddof=1) * np.sqrt(1 / n_folds + 1 / (n_folds - 1))
    # The largest of n errors is up to sqrt(2 ln n) times the size of one.
    return errors * (np.sqrt(2 * np.log(n_rivals)) if n_rivals > 1 else 1.0)


def tabulate(candidates: list[Params], scores: Array) -> dict[str, Any]:
    """Return the scores in the layout of scikit-learn's ``cv_results_``."""
    table: dict[str, Any] = {"params": candidates}
    for row, candidate in enumerate(candidates):
        for name, value in candidate.items():
            empty = np.ma.masked_all(len(candidates), dtype=object)
            table.setdefault(f"param_{name}", empty)[row] = value
    table |= {f"split{fold}_test_score": column for fold, column in enumerate(scores.T)}
    means = scores.mean(axis=1)
    ranks = rankdata(np.where(np.isnan(means), np.inf, -means), method="min")
    return table | {
        "mean_test_score": means,
        "std_test_score": scores.std(axis=1),
        "rank_test_score": ranks.astype(np.int32),
    }
