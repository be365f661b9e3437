"""A linear model that is quick to refit under any arrangement, with the local smoothness of its residuals.

The data are freed of the nuisance columns once (Freedman & Lane, 1983). A fit is then one product with an orthonormal
design, and the residuals' lengths and correlations follow from that product without the residuals themselves.
"""

from typing import NamedTuple

import numpy as np

from ..engine.jit import jit

ESTIMATORS = ("jenkinson", "kiebel")

_BLOCK = 1024
_LOWEST = 0.05  # correlation of neighbours that counts: a FWHM of 0.68 voxels for Jenkinson's estimator


class Neighbours(NamedTuple):
    """For each axis and voxel: the next voxel along it (−1 for none), and the product of the two voxels' data."""

    following: np.ndarray
    products: np.ndarray


class LinearModel(NamedTuple):
    """Rows × voxels without their nuisance part, scaled to about unit length."""

    data: np.ndarray
    squares: np.ndarray  # each voxel's exact sum of squares
    lengths: np.ndarray  # what it was divided by
    neighbours: Neighbours | None = None  # with these, extents are in resels
    estimator: str = "jenkinson"
    n_f: int = 0  # for an F test, how many of the design's last columns it tests
    absorbed: int = 0  # how many of its first columns the data are free of in every arrangement

    def statistic(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """t for the design's last column or else F, and resels per voxel if the model has neighbours."""
        t, parts, left = self._fit(design)
        if self.n_f:
            t = (parts[-self.n_f :] ** 2).sum(axis=0) / left * (len(design) - design.shape[1]) / self.n_f
        if self.neighbours is None:
            return t, None
        return t, resels_per_voxel(self._roughness(design, parts, left))

    def test(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """t or F, and the degrees of freedom of its error."""
        return self.statistic(design)[0], np.array(len(design) - design.shape[1])

    def parts(self, columns: np.ndarray) -> np.ndarray:
        """The data's products with these columns."""
        return _fit(self.data, self.squares, np.ascontiguousarray(columns.T), 1)[1]

    def effect(self, design: np.ndarray) -> np.ndarray:
        """The coefficient of the last column."""
        return self._fit(design)[1][-1] * self.lengths / np.linalg.norm(design[:, -1])

    def roughness(self, design: np.ndarray) -> np.ndarray:
        """The variance of the standardised errors' derivative: axes × voxels, NaN without a neighbour on that axis."""
        return self._roughness(design, *self._fit(design)[1:])

    def _fit(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        basis = (design / np.linalg.norm(design, axis=0)).T[self.absorbed :]
        return _fit(self.data, self.squares, np.ascontiguousarray(basis), len(design) - design.shape[1])

    def _roughness(self, design: np.ndarray, parts: np.ndarray, left: np.ndarray) -> np.ndarray:
        assert self.neighbours is not None
        df, r = len(design) - design.shape[1], _correlations(*self.neighbours, parts, np.sqrt(left))
        if self.estimator == "kiebel":  # on the sphere of standardised residuals, the arc is truer than the chord
            np.square(np.arccos(np.clip(r, -1, 1, out=r), out=r), out=r)
        else:
            np.multiply(np.log(np.maximum(r, _LOWEST, out=r), out=r), -2, out=r)
        return np.multiply(np.maximum(r, 1e-6, out=r), (df - 2) / (df - 1), out=r)


def make_model(values: np.ndarray, design: np.ndarray, n_f: int = 0, absorbed: int = 0) -> LinearModel:
    """From rows × voxels and orthogonal columns: nuisance, then the effect."""
    nuisance = (design / np.linalg.norm(design, axis=0))[:, : -max(n_f, 1)]
    data, (squares, lengths) = np.empty(values.shape, np.float32), np.empty((2, values.shape[1]))
    for start in range(0, values.shape[1], 8 * _BLOCK):
        part = slice(start, start + 8 * _BLOCK)
        block = values[:, part].astype(float)
        size = np.linalg.norm(block, axis=0)
        block -= nuisance @ (nuisance.T @ block)
        lengths[part] = np.linalg.norm(block, axis=0)
        data[:, part] = block / np.where(
            lengths[part] > 1e-7 * size, lengths[part], np.inf
        )  # else only rounding is left
        squares[part] = (data[:, part].astype(float) ** 2).sum(axis=0)
    return LinearModel(data, squares, lengths, n_f=n_f, absorbed=absorbed)


def find_neighbours(data: np.ndarray, index: np.ndarray) -> Neighbours:
    """`index` is the grid of the voxels' places in `data`, and −1 elsewhere."""
    padded, products = np.pad(index, (0, 1), constant_values=-1), np.zeros((3, data.shape[1]))
    shifted = padded[1:, :-1, :-1], padded[:-1, 1:, :-1], padded[:-1, :-1, 1:]
    following = np.array([volume[index >= 0] for volume in shifted])
    for row in data:
        products += row.astype(float) * row[following]
    return Neighbours(following, products)


def resels_per_voxel(roughness: np.ndarray) -> np.ndarray:
    """One over the product of the FWHMs in voxels. A voxel without a neighbour on an axis takes that axis's mean."""
    result = np.ones(roughness.shape[1])
    for values in roughness:
        known = ~np.isnan(values)
        if known.any():
            result *= np.where(known, values, values[known].mean()) / (4 * np.log(2))
    return np.sqrt(result)


@jit
def _fit(
    data: np.ndarray, squares: np.ndarray, basis: np.ndarray, df: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """t, the data's part along each row of `basis`, and the sum of squares that is left."""
    (p, n), size = basis.shape, len(squares)
    t, parts, left = np.empty(size), np.zeros((p, size)), squares.copy()
    for start in range(0, size, _BLOCK):
        block = slice(start, start + _BLOCK)
        rest, out = left[block], t[block]
        for j in range(p):
            part = parts[j, block]
            for i in range(n):
                row, weight = data[i, block], basis[j, i]
                for b in range(len(part)):
                    part[b] += weight * row[b]
            for b in range(len(part)):
                rest[b] = max(rest[b] - part[b] * part[b], 1e-14)
        part = parts[p - 1, block]
        for b in range(len(part)):
            out[b] = part[b] * np.sqrt(df / rest[b])
    return t, parts, left


@jit
def _correlations(following: np.ndarray, products: np.ndarray, parts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The correlation of each voxel's residuals with its neighbours' along each axis, averaged over the two sides."""
    sums, counts = np.zeros(products.shape, np.float32), np.zeros(products.shape, np.uint8)
    for axis in range(3):
        for i in range(len(lengths)):
            other = following[axis, i]
            if other >= 0:
                product = products[axis, i]
                for j in range(len(parts)):
                    product -= parts[j, i] * parts[j, other]
                for place in (i, np.int64(other)):
                    sums[axis, place] += product / (lengths[i] * lengths[other])
                    counts[axis, place] += 1
            sums[axis, i] /= counts[axis, i]
    return sums
