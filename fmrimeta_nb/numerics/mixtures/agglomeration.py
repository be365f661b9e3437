"""Model-based hierarchical agglomeration in three dimensions (Fraley, 1998), the start of every mixture fit.

Each step merges the two groups that raise Σ n log(|W / n| + (tr W + α) / n) least, where W is a group's scatter matrix.
The trace and α stand in for the determinant while groups are too small to have one.
"""

import numpy as np

from ..engine.jit import helper, jit


def partitions(points: np.ndarray, most: int) -> np.ndarray:
    """Row g − 1 splits the `points` into g groups numbered from 0, for g up to `most`."""
    merges = _merge_all(_balanced(points))
    group, result = np.arange(len(points)), np.zeros((most, len(points)), np.int64)
    for count in range(len(points), 1, -1):
        if count <= most:
            result[count - 1] = np.unique(group, return_inverse=True)[1]
        kept, absorbed = merges[len(points) - count]
        group[group == absorbed] = kept
    return result


def _balanced(points: np.ndarray) -> np.ndarray:
    """Standardised principal components, each divided by the root of its singular value (Scrucca & Raftery, 2015).

    This is mclust's default. Directions in which the points do not vary become zeros.
    """
    centred = points - points.mean(axis=0)
    spread = np.sqrt((centred**2).sum(axis=0) / max(len(points) - 1, 1))
    varies = spread > 1e-9 * max(spread.max(), 1e-300)
    scaled = centred * varies / np.where(varies, spread, 1)
    _, singular, axes = np.linalg.svd(scaled, full_matrices=False)
    result = np.zeros((len(points), 3))
    for i in np.flatnonzero(singular > 1e-9 * singular[0]):
        result[:, i] = (scaled * axes[i]).sum(axis=1) / np.sqrt(singular[i])
    return result


# A group is a row: its size, its mean, the six entries of its scatter matrix, and its term in the criterion.
_N, _MEAN, _XX, _YY, _ZZ, _XY, _XZ, _YZ, _TERM = 0, 1, 4, 5, 6, 7, 8, 9, 10
_TIE = 1e-13


@helper
def _union(groups: np.ndarray, a: int, b: int, alpha: float) -> tuple[float, ...]:
    """The scatter matrix and the term of two groups together."""
    n = groups[a, _N] + groups[b, _N]
    weight = groups[a, _N] * groups[b, _N] / n
    x = groups[a, _MEAN] - groups[b, _MEAN]
    y = groups[a, _MEAN + 1] - groups[b, _MEAN + 1]
    z = groups[a, _MEAN + 2] - groups[b, _MEAN + 2]
    xx = groups[a, _XX] + groups[b, _XX] + weight * x * x
    yy = groups[a, _YY] + groups[b, _YY] + weight * y * y
    zz = groups[a, _ZZ] + groups[b, _ZZ] + weight * z * z
    xy = groups[a, _XY] + groups[b, _XY] + weight * x * y
    xz = groups[a, _XZ] + groups[b, _XZ] + weight * x * z
    yz = groups[a, _YZ] + groups[b, _YZ] + weight * y * z
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz) if n > 3 else 0.0
    return xx, yy, zz, xy, xz, yz, n * np.log((max(determinant, 0.0) / (n * n) + xx + yy + zz + alpha) / n)


@helper
def _cost(groups: np.ndarray, a: int, b: int, alpha: float) -> float:
    return _union(groups, a, b, alpha)[6] - (groups[a, _TERM] + groups[b, _TERM])


@helper
def _is_better(cost: float, best: float, seat: int, best_seat: int) -> bool:
    return cost < best - _TIE or (cost < best + _TIE and seat > best_seat)


@helper
def _cheapest(cost: np.ndarray, partner: np.ndarray, seat: np.ndarray) -> int:
    """The group to merge next, or one whose partner must be searched before that can be told."""
    limit, best, best_rank = np.inf, -1, -1
    for value in cost:
        limit = min(limit, value + _TIE)
    for i in range(len(cost)):
        if cost[i] <= limit:
            if partner[i] < 0:
                return i
            rank = max(seat[i], seat[partner[i]]) * len(cost) + min(seat[i], seat[partner[i]])
            if rank > best_rank:
                best, best_rank = i, rank
    return best


@jit
def _merge_all(points: np.ndarray) -> np.ndarray:
    """The pairs in the order of merging; the first of each lives on. Memory is linear in the points.

    Each group remembers its best partner among the earlier ones. When that partner changes, the old cost stays a lower
    bound, so the search is repeated only if the group would be next.

    Foci lie on grids, so ties are common, and they change the result. They go to the latest pair in a list of seats in
    which the last group takes each seat that falls vacant, since that gives mclust's order.
    """
    n = len(points)
    alpha = max((points**2).sum() / (3 * n), 2.2e-16)
    groups = np.zeros((n, 11))
    for i in range(n):
        groups[i, _N], groups[i, _TERM] = 1, np.log(alpha)
        for axis in range(3):
            groups[i, _MEAN + axis] = points[i, axis]
    partner, cost = np.full(n, -1), np.full(n, -np.inf)  # no partner: to be searched
    seat = np.arange(n)
    merges = np.empty((n - 1, 2), np.int64)
    for step in range(n - 1):
        b = _cheapest(cost, partner, seat)
        while partner[b] < 0:
            cost[b] = np.inf
            for other in range(b):
                value = _cost(groups, other, b, alpha) if groups[other, _N] > 0 else np.inf
                if _is_better(value, cost[b], seat[other], seat[partner[b]]):
                    partner[b], cost[b] = other, value
            b = _cheapest(cost, partner, seat)
        a = partner[b]
        merges[step, 0], merges[step, 1] = a, b
        seat[a], vacant = min(seat[a], seat[b]), max(seat[a], seat[b])
        seat[b] = -1
        seat[seat == n - 1 - step] = vacant
        merged = _union(groups, a, b, alpha)
        share = groups[b, _N] / (groups[a, _N] + groups[b, _N])
        for axis in range(_MEAN, _MEAN + 3):
            groups[a, axis] += share * (groups[b, axis] - groups[a, axis])
        for i in range(7):
            groups[a, _XX + i] = merged[i]
        groups[a, _N] += groups[b, _N]
        groups[b, _N], cost[b], partner[a], cost[a] = 0, np.inf, -1, -np.inf
        for other in range(a + 1, n):
            if groups[other, _N] > 0:
                value = _cost(groups, a, other, alpha)
                if partner[other] < 0:
                    cost[other] = min(cost[other], value)
                elif partner[other] == a or partner[other] == b:
                    partner[other], cost[other] = -1, min(cost[other], value)
                elif _is_better(value, cost[other], seat[a], seat[partner[other]]):
                    partner[other], cost[other] = a, value
    return merges
