"""Long work on one subject at a time, on any joblib backend. Each result goes to the disk cache when it arrives."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from ...cache import remembered
from ...progress import track


class _NotCached(Exception):
    """Ends a look into the cache."""


def run_subjects(
    work: Callable[..., np.ndarray],
    arguments: Callable[[int], tuple[Any, ...]],
    keys: Sequence[tuple[Any, ...]],
    *,
    n_jobs: int,
    name: str,
) -> list[np.ndarray]:
    """``work(*arguments(i))`` for each subject, which must depend on the subject's key alone.

    Arguments are made only when a worker is nearly free, and the cache is used only here, so workers need no files.
    """
    done = {i: found for i, key in enumerate(keys) if (found := _cached((work, key))) is not None}
    waiting = [i for i in range(len(keys)) if i not in done]
    parallel = Parallel(n_jobs, prefer="threads", return_as="generator_unordered", batch_size=1, pre_dispatch="n_jobs")
    with track(name, len(keys)) as report:
        results: Iterator[tuple[int, np.ndarray]] = parallel(delayed(_numbered)(i, work, arguments(i)) for i in waiting)
        for i, result in results:
            done[i] = remembered((work, keys[i]), result.copy)
            report(len(done))
    return [done[i] for i in range(len(keys))]


def _numbered(number: int, work: Callable[..., np.ndarray], arguments: tuple[Any, ...]) -> tuple[int, np.ndarray]:
    return number, work(*arguments)


def _cached(inputs: tuple[Any, ...]) -> np.ndarray | None:
    def give_up() -> np.ndarray:
        raise _NotCached

    try:
        return remembered(inputs, give_up)
    except _NotCached:
        return None
