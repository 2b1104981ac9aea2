"""How a fit went: its convergence, a stream's window, and a search's scores."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sktensorcart._typing import Array, Indices
from sktensorcart.plotting.common import (
    LITERAL,
    Display,
    check_labels,
    fitted_model,
    slot_times,
    time_axis,
    whole_ticks,
    write_note,
)


class ConvergenceDisplay(Display):
    """The objective after each iteration.

    Parameters
    ----------
    objective : ndarray of shape (n_iter,)

    Attributes
    ----------
    line_ : matplotlib Line2D
    ax_, figure_ : matplotlib Axes and Figure
    """

    def __init__(self, objective: Array) -> None:
        self.objective = objective

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None, **line_options: Any) -> Self:
        """Draw a fitted model's ``objective_history_``; a stream's is that of its last refit."""
        return cls(fitted_model(estimator).objective_history_).plot(ax, **line_options)

    def plot(self, ax: Any = None, **line_options: Any) -> Self:
        """Draw on `ax`, or in a new figure, with these properties of the line; return self."""
        ax, count = self._use_axes(ax), len(self.objective)
        (self.line_,) = ax.plot(np.arange(1, count + 1), self.objective, marker="o", markersize=3)
        self.line_.set(**line_options)
        ax.set(xlabel="Iteration", ylabel="Objective")
        ax.ticklabel_format(axis="y", useOffset=False)
        whole_ticks(ax.xaxis)
        if not count:
            write_note(ax, "No iterations were needed")
        return self


class WindowDisplay(Display):
    """The length of a stream's window after each slot, with its cuts.

    Parameters
    ----------
    windows : ndarray of shape (T,)
    cuts : ndarray of int
        Indices into `windows`.
    times : array-like of shape (T,), optional
        Dates, seconds (floats or ``timedelta64``) or slot numbers (integers).

    Attributes
    ----------
    line_, cuts_ : matplotlib Line2D
    legend_ : matplotlib Legend
    ax_, figure_ : matplotlib Axes and Figure
    """

    def __init__(self, windows: Indices, cuts: Indices, *, times: ArrayLike | None = None) -> None:
        self.windows, self.cuts, self.times = windows, cuts, times

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, times: ArrayLike | None = None, ax: Any = None, **line_options: Any
    ) -> Self:
        """Draw an `OnlineCartographer`'s history. `times` are those of every slot so far."""
        model = fitted_model(estimator)
        if not hasattr(model, "window_history_"):
            raise TypeError(
                f"A {type(model).__name__} has no window. WindowDisplay draws an "
                "OnlineCartographer."
            )
        windows, stop = model.window_history_, model.n_slots_seen_
        first = stop - len(windows)
        cuts = model.change_points_[model.change_points_ >= first] - first
        return cls(windows, cuts, times=slot_times(times, first, stop)).plot(ax, **line_options)

    def plot(self, ax: Any = None, **line_options: Any) -> Self:
        """Draw on `ax`, or in a new figure, with these properties of the line; return self."""
        windows, cuts = np.asarray(self.windows), np.asarray(self.cuts, dtype=np.intp)
        times = slot_times(self.times, 0, len(windows))
        ax = self._use_axes(ax)
        x = time_axis(ax, times)
        (self.line_,) = ax.plot(x, windows, label="Window", marker="." if len(x) == 1 else "")
        self.line_.set(**line_options)
        (self.cuts_,) = ax.plot(x[cuts], windows[cuts], "v", color="C3", markersize=4, label="Cut")
        ax.set(ylabel="Window (slots)", ylim=(0, 1.25 * windows.max()))
        whole_ticks(ax.yaxis)
        self.legend_ = ax.legend(loc="upper left", ncols=2, frameon=False, fontsize="small")
        return self


class SearchDisplay(Display):
    """Each candidate's mean over the folds, with the chosen one marked.

    A bar is the standard error of the candidate's difference from the chosen one. Folds differ
    far more than candidates do, so the spread of the scores themselves would hide every result.

    Parameters
    ----------
    values : ndarray of shape (n_candidates, n_folds)
        NaN marks a fit that failed.
    labels : sequence of length n_candidates
    chosen : int
    quantity : str, default="Held-out error (dB)"

    Attributes
    ----------
    errorbar_ : matplotlib ErrorbarContainer
    chosen_ : matplotlib Line2D
    legend_ : matplotlib Legend
    ax_, figure_ : matplotlib Axes and Figure
    """

    def __init__(
        self,
        values: Array,
        labels: Sequence[object],
        chosen: int,
        *,
        quantity: str = "Held-out error (dB)",
    ) -> None:
        self.values, self.labels, self.chosen, self.quantity = values, labels, chosen, quantity

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None, **errorbar_options: Any) -> Self:
        """Draw a fitted `LambdaSearchCV`, or a scikit-learn search with one score."""
        results = getattr(estimator, "cv_results_", {})
        if "mean_test_score" not in results:
            raise TypeError(
                "estimator must be a fitted search with one score, such as LambdaSearchCV or "
                f"GridSearchCV; this {type(estimator).__name__} has no such cv_results_."
            )
        folds = range(estimator.n_splits_)
        scores = np.column_stack([results[f"split{fold}_test_score"] for fold in folds])
        labels, chosen = _describe(results["params"]), int(estimator.best_index_)
        if getattr(estimator, "scoring", None) is None:
            return cls(-scores, labels, chosen).plot(ax, **errorbar_options)
        return cls(scores, labels, chosen, quantity="Held-out score").plot(ax, **errorbar_options)

    def plot(self, ax: Any = None, **errorbar_options: Any) -> Self:
        """Draw on `ax`, or in a new figure, with these options of ``errorbar``; return self."""
        values = np.asarray(self.values)
        labels = check_labels(self.labels, len(values), "labels")
        means, rows, n_folds = values.mean(axis=1), np.arange(len(values)), values.shape[1]
        errors = None
        if n_folds > 1:
            errors = (values - values[self.chosen]).std(axis=1, ddof=1) / np.sqrt(n_folds)
        ax = self._use_axes(ax)
        style = {"fmt": "o", "capsize": 2, "label": "Mean ± standard error of difference"}
        self.errorbar_ = ax.errorbar(means, rows, xerr=errors, **style | errorbar_options)
        best = means[self.chosen]
        ax.axvline(best, color="0.7", linewidth=0.8, zorder=0)
        (self.chosen_,) = ax.plot(best, self.chosen, "*", c="C3", ms=13, zorder=3, label="Chosen")
        for row in rows[np.isnan(means)]:
            ax.text(0.02, row, "failed", transform=ax.get_yaxis_transform(), va="center")
        ax.set_yticks(rows, labels, **LITERAL)
        ax.set(xlabel=self.quantity, ylim=(len(rows) - 0.5, -0.5))
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.locator_params(axis="x", nbins=5)
        self.legend_ = ax.legend(
            loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, fontsize="small"
        )
        return self


def _describe(candidates: list[dict[str, Any]]) -> list[str]:
    return [
        ", ".join(f"{name}={_short(value)}" for name, value in candidate.items()) or "as given"
        for candidate in candidates
    ]


def _short(value: Any) -> str:
    if isinstance(value, Real):
        return f"{float(value):.4g}"
    return f"array {np.shape(value)}" if np.ndim(value) else str(value)
