"""The rearrangements of a design under which a null hypothesis holds: sign flips, or orders of its rows."""

import math
from typing import NamedTuple

import numpy as np

_MOST_COMPARED = 2000  # with more arrangements, the few that tie do not matter


class Arrangements(NamedTuple):
    """Number 0 is the design as it is. Numbers 1 to `n_null` are all others if they are that few, and else random."""

    design: np.ndarray  # orthogonal columns: nuisance, then the effect
    flips: bool
    kinds: np.ndarray  # equal rows have the same number
    possible: int
    n_null: int
    random_state: int
    blocks: np.ndarray  # each row's: they are flipped whole, or else reordered within

    @property
    def complete(self) -> bool:
        """Whether every arrangement is used."""
        return self.n_null == self.possible - 1

    def smallest_p(self, two_sided: bool, n_f: int = 0) -> float:
        """What even complete enumeration could not go below.

        A two-sided test ties with its mirror image, and an F test whenever its groups just swap names.
        """
        if n_f and self.possible <= _MOST_COMPARED:
            every = self._replace(n_null=self.possible - 1)
            tested = [every.take(number)[:, -n_f:] for number in range(self.possible)]
            sizes = np.array([((tested[0].T @ other) ** 2).sum() for other in tested])
            return float((sizes > sizes[0] * (1 - 1e-9)).mean())
        if not two_sided:
            return 1 / self.possible
        mirror = self.design * np.r_[np.ones(self.design.shape[1] - 1), -1]
        kinds = _kinds(np.vstack([self.design, mirror])).reshape(2, -1)
        return (2 if self.flips or np.array_equal(*np.sort(kinds)) else 1) / self.possible

    def take(self, number: int) -> np.ndarray:
        """The design in one arrangement."""
        count = self.blocks.max() + 1
        if number == 0:
            return self.design
        rng = np.random.default_rng(np.random.SeedSequence(self.random_state, spawn_key=(number,)))
        if self.flips:
            signs = (
                [-1 if number >> i & 1 else 1 for i in range(count)] if self.complete else rng.choice([-1, 1], count)
            )
            return self.design * np.array(signs)[self.blocks, None]
        order, first = np.empty(len(self.design), int), np.unique(self.kinds, return_index=True)[1]
        for block in range(count):
            rows = np.flatnonzero(self.blocks == block)
            if self.complete:
                number, own = divmod(number, _ways(self.kinds[rows]))
                order[rows] = first[_order(self.kinds[rows], own)]
            else:
                order[rows] = rows[rng.permutation(len(rows))]
        return self.design[order]


def arrange(
    design: np.ndarray,
    n_perm: int,
    random_state: int,
    *,
    tested: int = 1,
    flips: bool = False,
    blocks: np.ndarray | None = None,
) -> Arrangements:
    """Rows are reordered if the nuisance columns hold the mean. If not, or with `flips`, signs are flipped.

    >>> groups = np.column_stack([np.ones(6), [1, 1, 1, -1, -1, -1]])
    >>> arrange(groups, 1000, 0).possible, arrange(groups[:, :1], 1000, 0).possible
    (20, 64)
    """
    n, nuisance, kinds = len(design), design[:, :-tested], _kinds(design)
    flips |= bool(np.abs(nuisance @ (nuisance.sum(axis=0) / (nuisance**2).sum(axis=0)) - 1).max() > 1e-6)
    blocks = (np.arange(n) * flips if blocks is None else blocks).astype(int)
    numbers = range(blocks.max() + 1)
    possible = 2 ** len(numbers) if flips else math.prod(_ways(kinds[blocks == block]) for block in numbers)
    return Arrangements(design, flips, kinds, possible, min(n_perm, possible - 1), random_state, blocks)


def _ways(kinds: np.ndarray) -> int:
    return math.factorial(len(kinds)) // math.prod(map(math.factorial, np.bincount(kinds)))


def _order(kinds: np.ndarray, number: int) -> list[int]:
    """The kinds in dictionary order, counting on from their own."""
    left, ways, rank = np.bincount(kinds).tolist(), _ways(kinds), 0
    for kind in kinds.tolist():
        rank += ways * sum(left[:kind]) // sum(left)
        ways = ways * left[kind] // sum(left)
        left[kind] -= 1
    left, ways, order = np.bincount(kinds).tolist(), _ways(kinds), []
    rank = (rank + number) % ways
    for _ in kinds:
        kind = 0
        while rank >= (share := ways * left[kind] // sum(left)):
            rank, kind = rank - share, kind + 1
        ways = share
        left[kind] -= 1
        order.append(kind)
    return order


def _kinds(design: np.ndarray) -> np.ndarray:
    scaled = design / np.abs(design).max(axis=0)
    first = [int((np.abs(scaled[: i + 1] - row).max(axis=1) < 1e-9).argmax()) for i, row in enumerate(scaled)]
    return np.unique(first, return_inverse=True)[1]
