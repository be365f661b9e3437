"""Long work in chunks, on several threads or any other joblib backend, with progress."""

from collections.abc import Callable
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from ..progress import track


def run_chunks(
    work: Callable[..., np.ndarray],
    data: tuple[Any, ...],
    *,
    total: int,
    chunk: int,
    n_jobs: int,
    name: str,
    add: bool = False,
) -> np.ndarray:
    """Call ``work(numbers, *data)`` on ranges that cover 0 to `total`, and stack (or, with `add`, sum) the results.

    `work` should release the GIL, and must not change `data`. An interrupt waits only for the running chunks: keep them
    to a few hundredths of a second.
    """
    parts: list[np.ndarray] = []
    with track(name, total) as report:
        results = Parallel(
            n_jobs=n_jobs if total > chunk else 1,
            prefer="threads",
            return_as="generator",
            batch_size=1,
            pre_dispatch="4*n_jobs",
        )(delayed(work)(range(start, min(start + chunk, total)), *data) for start in range(0, total, chunk))
        try:
            for index, part in enumerate(results):
                if add and parts:
                    parts[0] = parts[0] + part
                else:
                    parts.append(part)
                report(min((index + 1) * chunk, total))
        except BaseException as stop:
            results.throw(stop)  # makes joblib drop the waiting chunks, then raises
    return np.concatenate(parts)
