"""The permutation runner, and p values from its draws."""

from collections.abc import Callable
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from ..progress import track

Draw = Callable[..., np.ndarray]
"""``draw(rng, count, *data)`` does `count` permutations. It should release the GIL, and must not change `data`."""

TIE = 1e-5
"""Draws within this relative distance of a value count as ties, since null loops may work in single precision."""


def run_permutations(
    draw: Draw,
    data: tuple[Any, ...],
    *,
    n_perm: int,
    chunk: int,
    random_state: int,
    n_jobs: int,
    add: bool = False,
    name: str = "Permutations",
) -> np.ndarray:
    """Do `n_perm` permutations in chunks, and stack the chunks' rows (or, with `add`, sum the chunks).

    Each chunk has its own random stream, so the result does not depend on `n_jobs` or on joblib's backend, provided
    that `chunk` does not. An interrupt waits only for the running chunks: keep them to a few hundredths of a second.
    """
    starts = range(0, n_perm, chunk)
    parts: list[np.ndarray] = []
    with track(name, n_perm) as report:
        results = Parallel(
            n_jobs=n_jobs, prefer="threads", return_as="generator", batch_size=1, pre_dispatch="4*n_jobs"
        )(
            delayed(_run_chunk)(draw, random_state, index, min(chunk, n_perm - start), *data)
            for index, start in enumerate(starts)
        )
        try:
            for index, part in enumerate(results):
                if add and parts:
                    parts[0] = parts[0] + part
                else:
                    parts.append(part)
                report(min((index + 1) * chunk, n_perm))
        except BaseException as stop:
            results.throw(stop)  # makes joblib drop the waiting chunks, then raises
    return np.concatenate(parts)


def _run_chunk(draw: Draw, random_state: int, index: int, count: int, *data: Any) -> np.ndarray:
    return draw(np.random.default_rng(np.random.SeedSequence(random_state, spawn_key=(index,))), count, *data)


def permutation_p(values: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """(1 + the draws that reach each value) / (1 + all draws).

    >>> permutation_p(np.array([2.0, 9.0]), np.array([1.0, 2.0, 3.0]))
    array([0.75, 0.25])
    """
    reached = len(draws) - np.searchsorted(np.sort(_with_ties(draws)), values, side="left")
    return (1 + reached) / (1 + len(draws))


def critical_value(draws: np.ndarray, alpha: float) -> float:
    """The smallest value whose `permutation_p` is at most `alpha`; infinite if there are too few draws."""
    allowed = int(np.count_nonzero(np.arange(1, len(draws) + 1) / (1 + len(draws)) <= alpha))
    return float(np.nextafter(np.sort(_with_ties(draws))[-allowed], np.inf)) if allowed else np.inf


def _with_ties(draws: np.ndarray) -> np.ndarray:
    return draws + TIE * np.abs(draws)
