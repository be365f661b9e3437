"""Replicator dynamics: proportions that flow towards the most closely linked group of a weighted graph.

Each step is x ← x · Wx / xᵀWx, for a symmetric W without negative entries. The mean fitness xᵀWx never falls.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_EXACT = 1e-11  # proportions that differ by less than this share are equal
_MOST_STEPS = 100_000


class Run(NamedTuple):
    """One run from equal proportions."""

    nodes: np.ndarray  # those that took part
    trajectory: np.ndarray  # steps × nodes; row 0 is the start
    members: np.ndarray  # the nodes that end above the mean proportion
    tie_step: int | None  # the first step at which an exact tie was broken


def above_mean(proportions: np.ndarray) -> np.ndarray:
    """Which proportions exceed 1 / n."""
    return proportions > (1 + _EXACT) / proportions.shape[-1]


def replicate(weights: np.ndarray, patience: int) -> Run:
    """Run until the membership has not changed for `patience` steps. `weights` must not be all zero.

    Two equally good groups would hold each other in balance for ever, and pass for one. Such a tie is broken in favour
    of the earliest node. If all nodes stay equal and no subgroup is better, all are members.
    """
    weights = weights / weights.max()
    x = np.full(len(weights), 1 / len(weights))
    trajectory, members, unchanged, tie_step = [x], above_mean(x), 0, None
    while len(trajectory) <= _MOST_STEPS:
        if unchanged < patience:
            x = x * (weights @ x)
            x /= x.sum()
            x[x < 1e-200] = 0  # before they become slow subnormal numbers
        else:
            way_out = _way_out_of_tie(weights, x, members if members.any() else ~members)
            if way_out is None:
                break
            x, unchanged, tie_step = x + way_out, -1, tie_step or len(trajectory)
        trajectory.append(x)
        before, members = members, above_mean(x)
        unchanged = unchanged + 1 if (members == before).all() else 0
    nodes = np.arange(len(x))
    return Run(nodes, np.array(trajectory), nodes[members] if members.any() else nodes, tie_step)


def extract(weights: np.ndarray, patience: int) -> Iterator[Run]:
    """The dominant group, then the dominant one among the nodes that are left, and so on while any are linked."""
    nodes = np.arange(len(weights))
    while (rest := weights[np.ix_(nodes, nodes)]).any():
        run = replicate(rest, patience)
        yield run._replace(nodes=nodes, members=nodes[run.members])
        nodes = np.delete(nodes, run.members)


def _way_out_of_tie(weights: np.ndarray, x: np.ndarray, members: np.ndarray) -> np.ndarray | None:
    """A shift between members of equal proportion that raises the mean fitness, if there is one."""
    nodes = np.flatnonzero(members)
    equal = np.abs(x[nodes, None] - x[nodes]) <= _EXACT * x[nodes].max()
    tied = equal.sum(axis=1) > 1
    if not tied.any():
        return None
    nodes, equal = nodes[tied], equal[np.ix_(tied, tied)]
    contrasts = np.eye(len(nodes)) - equal / equal.sum(axis=1)
    values, vectors = np.linalg.eigh(contrasts @ weights[np.ix_(nodes, nodes)] @ contrasts)
    if values[-1] < 1e-9:
        return None
    best = vectors[:, values > values[-1] - 1e-9]
    projector = best @ best.T  # unlike the eigenvectors, this does not depend on the linear algebra library
    direction = projector[np.argmax(np.diag(projector) > 1e-9)]
    shift = np.zeros(len(x))
    shift[nodes] = direction * 0.5 * np.min(x[nodes] / np.maximum(np.abs(direction), 1e-300))
    return shift if (x + shift) @ weights @ (x + shift) > x @ weights @ x else None


def draw_memberships(rng: np.random.Generator, count: int, activations: np.ndarray, patience: int) -> np.ndarray:
    """How often each region is in the dominant network, in `count` resamplings of the rows of `activations`."""
    times = np.zeros(activations.shape[1], np.int64)
    for _ in range(count):
        weights = co_occurrences(activations[rng.integers(len(activations), size=len(activations))])
        if weights.any():
            times[replicate(weights, patience).members] += 1
    return times


def co_occurrences(activations: np.ndarray) -> np.ndarray:
    """The number of rows in which two columns are both true; zero on the diagonal."""
    active = activations.astype(float)
    return (active.T @ active) * (1 - np.eye(active.shape[1]))
