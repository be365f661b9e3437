"""Voxel, cluster and TFCE scores of rearranged data, their adjustment for uneven smoothness, and their nulls.

The empirical adjustment divides by the score that a voxel usually gets. For each arrangement, the observed one
included, "usually" means in all the *other* arrangements. All are thus treated alike, and the test stays exact.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from .arrangements import Arrangements
from .clusters import label_sides
from .tfce import Lattice, tfce

FILL_PERCENTILE = 95
"""A voxel that no null cluster reached is given this percentile of the others' usual scores."""

_BINS = 1 << 17  # the leading bits of a positive float32: steps of 0.2 % at most


class Model(Protocol):
    """Data that can be fitted with any arrangement of a design. It may also give the `statistics` of several."""

    def statistic(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The map, and each voxel's extent; None counts voxels."""


class Rule(NamedTuple):
    """How a map becomes scores."""

    kind: str  # "voxel", "cluster", "mass" or "tfce"
    two_sided: bool
    threshold: float = np.nan  # forms clusters
    powers: tuple[float, float] = (0.5, 2.0)  # TFCE's, of extent and height


class Test(NamedTuple):
    """All that a chunk of work needs."""

    model: Model
    arrangements: Arrangements
    lattice: Lattice
    rule: Rule
    totals: np.ndarray | None = None  # `tally` of all arrangements, for the empirical adjustment
    keeps_extent: bool = True  # False: a cluster sums one over the usual score, whatever its voxels' extent


class Scores(NamedTuple):
    """Each voxel's score, and its share of its cluster; voxels outside any cluster have zero for both."""

    values: np.ndarray
    shares: np.ndarray


def score(values: np.ndarray, lattice: Lattice, rule: Rule, weights: np.ndarray | None = None) -> Scores:
    """The scores of one map. In a two-sided test, both signs score upwards."""
    if rule.kind == "voxel":
        result = np.abs(values) if rule.two_sided else values
    elif rule.kind == "tfce":
        result = tfce(values, lattice, weights, rule.powers)
        result = result + tfce(-values, lattice, weights, rule.powers) if rule.two_sided else result
    else:
        members, labels, excess = _clusters(values, lattice, rule)
        parts = np.ones(len(members)) if weights is None else weights[members]
        result, shares = np.zeros((2, len(values)))
        result[members] = np.bincount(labels, parts * excess if rule.kind == "mass" else parts)[labels]
        shares[members] = 1 / np.bincount(labels)[labels]
        return Scores(result, shares)
    return Scores(result, result > 0)


def measure(test: Test, number: int) -> Scores:
    """The adjusted scores of one arrangement."""
    return _adjusted(test, *test.model.statistic(test.arrangements.take(number)))


def _null_maps(numbers: range, test: Test) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    designs = [test.arrangements.take(number + 1) for number in numbers]
    return test.model.statistics(designs) if hasattr(test.model, "statistics") else map(test.model.statistic, designs)


def _adjusted(test: Test, values: np.ndarray, weights: np.ndarray | None) -> Scores:
    plain = score(values, test.lattice, test.rule, weights)
    if test.totals is None:
        return plain
    usual = usual_score(test.totals - _tally(plain, test.rule), test.rule)
    if test.rule.kind == "tfce":
        return plain._replace(values=plain.values / usual)
    return score(values, test.lattice, test.rule, (weights if weights is not None and test.keeps_extent else 1) / usual)


def usual_score(totals: np.ndarray, rule: Rule) -> np.ndarray:
    """From a `tally`: the mean TFCE, or the mean of the cluster scores to the power 2/3, taken back to their scale."""
    reached = totals[1] > 0.5
    if not reached.any():
        return np.ones(len(reached))
    usual = np.maximum(totals[0], 1e-200) / np.maximum(totals[1], 1)
    usual = usual if rule.kind == "tfce" else usual * np.sqrt(usual)
    return usual if reached.all() else np.where(reached, usual, np.percentile(usual[reached], FILL_PERCENTILE))


# Work for `run_chunks`. Except in `tally`, the numbers count the null arrangements from 0.


def tally(numbers: range, test: Test) -> np.ndarray:
    """Each voxel's summed scores, and how often it had one. The numbers are the arrangements' own."""
    return sum((_tally(measure(test, number), test.rule) for number in numbers), np.zeros((2, 1)))


def maxima(numbers: range, test: Test) -> np.ndarray:
    """The highest score of each null map."""
    return np.array([_adjusted(test, *found).values.max() for found in _null_maps(numbers, test)])


def plain_maxima(numbers: range, test: Test) -> np.ndarray:
    """The highest voxel, the largest cluster and the heaviest cluster of each null map, without adjustment."""
    rows = []
    for values, _ in _null_maps(numbers, test):
        _, labels, excess = _clusters(values, test.lattice, test.rule)
        top = max(values.max(), -values.min()) if test.rule.two_sided else values.max()
        rows.append([top, np.bincount(labels).max(initial=0), np.bincount(labels, excess).max(initial=0)])
    return np.array(rows, float)


def pooled_counts(numbers: range, test: Test) -> np.ndarray:
    """A histogram of the scores of all null clusters (for TFCE and voxel tests: of all positive voxels)."""
    counts = np.zeros(_BINS)
    for number in numbers:
        _, bins, shares = _binned(measure(test, number + 1))
        counts += np.bincount(bins, shares, _BINS)
    return counts


def surprises(numbers: range, test: Test, counts: np.ndarray) -> np.ndarray:
    """Each voxel's summed −log₁₀ p under the `pooled_counts`, weighted by its shares, and the sum of those."""
    tail, sums = np.cumsum(counts[::-1])[::-1], np.zeros((2, len(test.lattice.voxels)))
    for number in numbers:
        places, bins, shares = _binned(measure(test, number + 1))
        sums[0, places] -= shares * np.log10(tail[bins] / tail[0])
        sums[1, places] += shares
    return sums


def _clusters(values: np.ndarray, lattice: Lattice, rule: Rule) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    members = np.flatnonzero((np.abs(values) if rule.two_sided else values) >= rule.threshold)
    labels = label_sides(lattice.voxels[members], values[members] < 0, lattice.shape)
    return members, labels, np.abs(values[members]) - rule.threshold


def _tally(scores: Scores, rule: Rule) -> np.ndarray:
    places, sums = np.flatnonzero(scores.values > 0), np.zeros((2, len(scores.values)))
    sums[0, places], sums[1, places] = scores.values[places] ** (1 if rule.kind == "tfce" else 2 / 3), 1
    return sums


def _binned(scores: Scores) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    places = np.flatnonzero(scores.values > 0)
    return places, scores.values[places].astype(np.float32).view(np.int32) >> 14, scores.shares[places].astype(float)
