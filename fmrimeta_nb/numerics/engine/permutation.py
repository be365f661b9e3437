"""The permutation runner, and p values from its draws."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .chunks import run_chunks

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
    that `chunk` does not.
    """
    work = (draw, random_state, chunk, *data)
    return run_chunks(_draw_chunk, work, total=n_perm, chunk=chunk, n_jobs=n_jobs, name=name, add=add, keep=True)


def _draw_chunk(numbers: range, draw: Draw, random_state: int, chunk: int, *data: Any) -> np.ndarray:
    seed = np.random.SeedSequence(random_state, spawn_key=(numbers.start // chunk,))
    return draw(np.random.default_rng(seed), len(numbers), *data)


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
