"""How well one map recovers another."""

import numpy as np


def overlap(truth: np.ndarray, found: np.ndarray) -> tuple[float, float, float]:
    """Dice's coefficient and the true and false positive rates of two boolean arrays; NaN where undefined."""
    hits, n_true, n_found = np.float64((truth & found).sum()), truth.sum(), found.sum()
    with np.errstate(invalid="ignore"):
        return 2 * hits / (n_true + n_found), hits / n_true, (n_found - hits) / (len(truth) - n_true)


def roc(truth: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The false and true positive rates as a threshold falls through `scores`, and the area below that curve.

    >>> roc(np.array([True, True, False, False]), np.array([3, 1, 1, 0]))[2]
    0.875
    """
    order = np.argsort(-scores)
    ends = np.r_[np.flatnonzero(np.diff(scores[order])), len(order) - 1]
    hits = np.cumsum(truth[order])[ends]
    false, true = np.r_[0, (ends + 1 - hits) / (~truth).sum()], np.r_[0, hits / truth.sum()]
    return false, true, float(np.diff(false) @ (true[1:] + true[:-1]) / 2)
