"""Normal and Student posteriors of an effect in many voxels: priors, differences, tails and orders."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..engine.jit import jit

_NODES = np.linspace(-6, 6, 97)  # the normal scores at which `order_chunk` knows each distribution
_TABLED_DF = 300


class Posterior(NamedTuple):
    """A t distribution in each voxel; with `df` of None, a normal one."""

    mean: np.ndarray
    scale: np.ndarray
    df: np.ndarray | None = None

    @property
    def sd(self) -> np.ndarray:
        """Infinite for two degrees of freedom or fewer."""
        if self.df is None:
            return self.scale
        return self.scale * np.where(self.df > 2, np.sqrt(1 + 2 / np.maximum(self.df - 2, 1e-12)), np.inf)

    def at(self, places: np.ndarray | slice) -> "Posterior":
        """Some of the voxels."""
        return Posterior(self.mean[places], self.scale[places], None if self.df is None else self.df[places])

    def below(self, value: float) -> np.ndarray:
        """P(effect < value)."""
        return self._cdf((value - self.mean) / self.scale)

    def above(self, value: float) -> np.ndarray:
        """P(effect > value)."""
        return self._cdf((self.mean - value) / self.scale)

    def density(self, x: np.ndarray) -> np.ndarray:
        """Voxels × the points `x`."""
        t = (x - self.mean[:, None]) / self.scale[:, None]
        if self.df is None:
            return np.exp(-t * t / 2) / (np.sqrt(2 * np.pi) * self.scale[:, None])
        df = self.df[:, None]
        log = -(df + 1) / 2 * np.log1p(t * t / df) - special.betaln(df / 2, 0.5)
        return np.exp(log) / (np.sqrt(df) * self.scale[:, None])

    def quantile(self, p: float) -> np.ndarray:
        """The value below which the effect lies with probability `p`."""
        return self.mean + self.scale * (special.ndtri(p) if self.df is None else special.stdtrit(self.df, p))

    def beyond(self, size: float, p: float) -> np.ndarray:
        """The voxels where the effect is above `size`, or below minus `size`, with probability `p` > 0.5 or more."""
        t = (np.abs(self.mean) - size) / self.scale
        places = np.flatnonzero(t >= special.ndtri(p))
        if self.df is None:
            return places
        # The tail is slow to compute, so it is asked only where whole degrees of freedom leave the answer open.
        critical = np.r_[np.inf, special.stdtrit(np.arange(1, _TABLED_DF + 1), p), special.ndtri(p)]
        t, df = t[places], self.df[places]
        row = np.minimum(df, _TABLED_DF).astype(int)
        passes = t >= critical[row]
        unsure = ~passes & (t >= critical[row + 1]) & (df > row)
        passes[unsure] = special.stdtr(df[unsure], t[unsure]) >= p
        return places[passes]

    def with_prior(self, mean: float, variance: float) -> "Posterior":
        """Combined with a normal prior. For a t distribution this is approximate: Satterthwaite's degrees of freedom,
        and Meier's allowance for weights that were estimated."""
        share, known = variance / (variance + self.scale**2), ~np.isnan(self.scale)
        widening = 1 if self.df is None else 1 + 4 * share * (1 - share) / self.df
        return Posterior(
            np.where(known, mean + share * (self.mean - mean), mean),
            np.where(known, self.scale * np.sqrt(share * widening), np.sqrt(variance)),
            None if self.df is None else np.where(known, self.df / share**2, 1e9),
        )

    def minus(self, other: "Posterior") -> "Posterior":
        """The difference from an independent effect, with Welch's degrees of freedom."""
        scale = np.hypot(self.scale, other.scale)
        parts = [(side.scale / scale) ** 4 / side.df for side in (self, other) if side.df is not None]
        return Posterior(self.mean - other.mean, scale, 1 / np.sum(parts, axis=0) if parts else None)

    def _cdf(self, t: np.ndarray) -> np.ndarray:
        return special.ndtr(t) if self.df is None else special.stdtr(self.df, t)


@jit
def pool(y: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The precision-weighted mean of rows × voxels, its standard error, Cochran's Q and the rows with data."""
    out = np.zeros((4, y.shape[1]))
    for start in range(0, y.shape[1], 2048):
        part = slice(start, start + 2048)
        mean, total, q, count = out[0, part], out[1, part], out[2, part], out[3, part]
        for i in range(len(y)):
            values, variances = y[i, part], v[i, part]
            for j in range(len(mean)):
                w = 1 / np.float64(variances[j]) if variances[j] > 0 else 0.0
                total[j] += w
                mean[j] += w * values[j]
                count[j] += w > 0
        for j in range(len(mean)):
            mean[j], total[j] = mean[j] / total[j], 1 / np.sqrt(total[j]) if total[j] > 0 else np.nan
        for i in range(len(y)):
            values, variances = y[i, part], v[i, part]
            for j in range(len(mean)):
                q[j] += (values[j] - mean[j]) ** 2 / variances[j] if variances[j] > 0 else 0.0
    return out


def order_chunk(voxels: range, posteriors: tuple[Posterior, ...]) -> np.ndarray:
    """P(first ≤ second ≤ …) for independent effects, to about 2e-4."""
    nodes = []
    for posterior in posteriors:
        mean, scale, df = posterior.at(slice(voxels.start, voxels.stop))
        if df is None:
            steps = _NODES[None]
        else:
            inverse, which = np.unique(np.maximum((1 / df).round(3), 1e-9), return_inverse=True)
            steps = (special.stdtrit(1 / inverse[:, None], special.ndtr(-np.abs(_NODES))) * -np.sign(_NODES))[which]
        nodes.append(mean[:, None] + scale[:, None] * steps)
    stacked = np.stack(nodes, axis=1)
    known = np.isfinite(stacked).all(axis=(1, 2))
    result = np.full(len(known), np.nan)
    result[known] = _order(stacked[known], np.sort(stacked.reshape(len(known), -1)[known], axis=1), _NODES)
    return result


@jit
def _order(nodes: np.ndarray, merged: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """With F₀ = 1, Fⱼ(x) = ∫ˣ Fⱼ₋₁ dPⱼ. All groups' quantiles serve as the grid, so that every scale is resolved."""
    result, step = np.empty(len(nodes)), scores[1] - scores[0]
    for voxel in range(len(nodes)):
        grid, chance = merged[voxel], np.ones(merged.shape[1])
        for own in nodes[voxel]:
            at, cdf, before, total = 0, 0.0, chance[0], 0.0
            for i in range(len(grid)):
                while at < len(own) - 2 and own[at + 1] < grid[i]:
                    at += 1
                z = scores[at] + step * (grid[i] - own[at]) / (own[at + 1] - own[at])
                new = 0.0 if z <= scores[0] else 1.0 if z >= scores[-1] else 0.5 * math.erfc(-z / math.sqrt(2))
                total += (new - cdf) * (before + chance[i]) / 2
                cdf, before, chance[i] = new, chance[i], total
        result[voxel] = min(chance[-1], 1.0)
    return result
