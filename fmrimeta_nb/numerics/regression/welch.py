"""Tests that allow each group of rows its own variance: the statistic G of Winkler et al. (2014).

For two means it is Welch's t, and for several Welch's F. The degrees of freedom are Johansen's (1980), which are
Welch's in those cases, and in any design count a group only as far as the contrast rests on it.
"""

from typing import NamedTuple

import numpy as np

from .permutation_glm import LinearModel

_CHUNK = 8192


class WelchModel(NamedTuple):
    """A `LinearModel` whose designs have their signs flipped, but are never reordered."""

    linear: LinearModel
    groups: np.ndarray
    squares: np.ndarray  # groups × voxels, of the data

    def statistic(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """t or F, and the extents of the plain model."""
        extents = None if self.linear.neighbours is None else self.linear.statistic(design)[1]
        return self.test(design)[0], extents

    def test(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """t or F, and the degrees of freedom of its error."""
        unit, members = design / np.linalg.norm(design, axis=0), np.eye(len(self.squares))[self.groups].T
        df, basis = members @ (1 - (unit**2).sum(axis=1)), unit[:, self.linear.absorbed :]
        grams = np.einsum("gn,ni,nj->gij", members, basis, basis)
        parts = np.array([self.linear.parts(basis * own[:, None]) for own in members])
        count, results = max(self.linear.n_f, 1), np.empty((2, parts.shape[2]))
        for start in range(0, parts.shape[2], _CHUNK):
            at = slice(start, start + _CHUNK)
            fitted = parts[..., at].sum(axis=0)
            left = self.squares[:, at] - ((2 * parts[..., at] - grams @ fitted) * fitted).sum(axis=1)
            weights = df[:, None] / np.maximum(left, 1e-14)
            root, spread = weigh(grams[..., None] * weights[:, None, None], df[:, None], count)
            whitened = np.einsum("ijv,iv->jv", root, fitted[-count:])
            divisor, results[1, at] = adjustment(spread, count)
            results[0, at] = (whitened**2).sum(axis=0) / divisor if self.linear.n_f else whitened[0]
        return results[0], results[1]


def with_groups(linear: LinearModel, groups: np.ndarray) -> WelchModel:
    """`groups` numbers the rows from 0."""
    squares = np.zeros((groups.max() + 1, linear.data.shape[1]))
    for group, row in zip(groups, linear.data, strict=True):
        squares[group] += row.astype(float) ** 2
    return WelchModel(linear, groups, squares)


def weigh(grams: np.ndarray, df: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Cholesky factor of the last `count` coefficients' precision, and Johansen's A: how unsure the weights are.

    `grams` holds each group's X′WX, as groups × columns × columns × voxels, and `df` its degrees of freedom.
    """
    total = grams.sum(axis=0)
    p, root = len(total), np.zeros_like(total)
    for j in range(p):
        column = total[j:, j] - (root[j:, :j] * root[j, :j]).sum(axis=1)
        root[j:, j] = column / np.sqrt(np.where(column[0] > 1e-12 * total[j, j], column[0], np.inf))
    inverse = np.zeros((p, count, total.shape[2]))  # the last columns of the root's transposed inverse
    for j in reversed(range(p)):
        rest = np.eye(p)[j, -count:, None] - (root[j + 1 :, j, None] * inverse[j + 1 :]).sum(axis=0)
        inverse[j] = rest / np.where(root[j, j] > 0, root[j, j], np.inf)
    shares = np.einsum("iav,gibv->gabv", inverse, np.einsum("gijv,jbv->gibv", grams, inverse))
    squares = (shares**2).sum(axis=(1, 2)) + np.trace(shares, axis1=1, axis2=2) ** 2
    return root[-count:, -count:], (squares / df).sum(axis=0) / 2


def adjustment(spread: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """From Johansen's A: what turns a Wald statistic into F, and the degrees of freedom of its error."""
    return count + 2 * spread * (count - 1) / (count + 2), count * (count + 2) / (3 * np.maximum(spread, 1e-12))
