"""Share the independent parts of a fit between joblib's workers."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from sktensorcart._pacing import Result, Steps, complete

# Fewer parts than these take less time than sending them does.
LEAST_PIECES = 4
LEAST_SOURCES = 32
_SHRINK = 2  # a batch is this fraction of a worker's share of what is left


def count_workers(n_jobs: int | None) -> int:
    """Return the workers that `n_jobs` asks for; one inside a worker, whose cores are taken."""
    return 1 if get_active_backend()[0].nesting_level else int(effective_n_jobs(n_jobs))


def call_each(
    work: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], n_workers: int, least: int
) -> list[Result]:
    """Return ``work(*task)`` for each task, from workers if there are at `least` so many tasks.

    What the tasks of a batch have in common is sent once. `work` must not change its arguments.
    """
    if n_workers == 1 or len(tasks) < least:
        return _call_all(work, tasks)
    # Batches shrink, so that they are few and yet the workers end together.
    stops = [0]
    while left := len(tasks) - stops[-1]:
        stops.append(stops[-1] + min(max(left // (_SHRINK * n_workers), least // 4, 1), left))
    parallel = Parallel(n_workers, batch_size=1, max_nbytes=None)
    batches = parallel(delayed(_call_all)(work, tasks[a:b]) for a, b in pairwise(stops))
    return [result for batch in batches for result in batch]


def step_each(
    work: Callable[..., Steps[Result]], tasks: Sequence[tuple[Any, ...]], n_workers: int, least: int
) -> Steps[list[Result]]:
    """Like `call_each`, for work in steps. These are passed on only if there is one worker."""
    if n_workers > 1:
        return call_each(_complete, [(work, *task) for task in tasks], n_workers, least)
    results = []
    for task in tasks:
        results.append((yield from work(*task)))
    return results


def _call_all(work: Callable[..., Result], tasks: Sequence[tuple[Any, ...]]) -> list[Result]:
    return [work(*task) for task in tasks]


def _complete(work: Callable[..., Steps[Result]], *arguments: Any) -> Result:
    return complete(work(*arguments))
