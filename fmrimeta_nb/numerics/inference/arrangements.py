"""The rearrangements of a design under which a null hypothesis holds: sign flips, or orders of its rows."""

import math
from typing import NamedTuple

import numpy as np


class Arrangements(NamedTuple):
    """Number 0 is the design as it is. Numbers 1 to `n_null` are all others if they are that few, and else random."""

    design: np.ndarray  # orthogonal columns: nuisance, then the effect
    flips: bool
    kinds: np.ndarray  # equal rows have the same number
    possible: int
    n_null: int
    random_state: int

    @property
    def complete(self) -> bool:
        """Whether every arrangement is used."""
        return self.n_null == self.possible - 1

    def smallest_p(self, two_sided: bool) -> float:
        """What even complete enumeration could not go below. A two-sided test ties with its mirror image."""
        if not two_sided:
            return 1 / self.possible
        mirror = self.design * np.r_[np.ones(self.design.shape[1] - 1), -1]
        kinds = _kinds(np.vstack([self.design, mirror])).reshape(2, -1)
        return (2 if self.flips or np.array_equal(*np.sort(kinds)) else 1) / self.possible

    def take(self, number: int) -> np.ndarray:
        """The design in one arrangement."""
        n = len(self.design)
        if number == 0:
            return self.design
        if not self.complete:
            rng = np.random.default_rng(np.random.SeedSequence(self.random_state, spawn_key=(number,)))
            return self.design * rng.choice([-1, 1], (n, 1)) if self.flips else self.design[rng.permutation(n)]
        if self.flips:
            return self.design * np.array([[-1 if number >> i & 1 else 1] for i in range(n)])
        return self.design[np.unique(self.kinds, return_index=True)[1][self._order(number)]]

    def _order(self, number: int) -> list[int]:
        """The kinds in dictionary order, counting on from the design's own."""
        left, ways, rank = np.bincount(self.kinds).tolist(), self.possible, 0
        for kind in self.kinds.tolist():
            rank += ways * sum(left[:kind]) // sum(left)
            ways = ways * left[kind] // sum(left)
            left[kind] -= 1
        left, ways, rank, order = np.bincount(self.kinds).tolist(), self.possible, (rank + number) % self.possible, []
        for _ in self.kinds:
            kind = 0
            while rank >= (share := ways * left[kind] // sum(left)):
                rank, kind = rank - share, kind + 1
            ways = share
            left[kind] -= 1
            order.append(kind)
        return order


def arrange(design: np.ndarray, n_perm: int, random_state: int) -> Arrangements:
    """Rows are reordered if the nuisance columns hold the mean. If not, the mean is under test, and signs are flipped.

    >>> groups = np.column_stack([np.ones(6), [1, 1, 1, -1, -1, -1]])
    >>> arrange(groups, 1000, 0).possible, arrange(groups[:, :1], 1000, 0).possible
    (20, 64)
    """
    n, nuisance, kinds = len(design), design[:, :-1], _kinds(design)
    flips = bool(np.abs(nuisance @ (nuisance.sum(axis=0) / (nuisance**2).sum(axis=0)) - 1).max() > 1e-6)
    possible = 2**n if flips else math.factorial(n) // math.prod(map(math.factorial, np.bincount(kinds)))
    return Arrangements(design, flips, kinds, possible, min(n_perm, possible - 1), random_state)


def _kinds(design: np.ndarray) -> np.ndarray:
    scaled = design / np.abs(design).max(axis=0)
    first = [int((np.abs(scaled[: i + 1] - row).max(axis=1) < 1e-9).argmax()) for i, row in enumerate(scaled)]
    return np.unique(first, return_inverse=True)[1]
