"""What repeated runs say about the times of a response. `points` is runs × times × voxels or regions."""

import itertools
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from ..numerics.signals.responses import POINTS


def summary(points: np.ndarray) -> dict[str, np.ndarray]:
    """The mean of each time and, with ``_sd``, its standard deviation, over the runs that have it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # with too few values, NaN is the right answer
        values = [*np.nanmean(points, axis=0), *np.nanstd(points, axis=0, ddof=1)]
    return dict(zip([*POINTS, *(f"{point}_sd" for point in POINTS)], values, strict=True))


def stability(points: np.ndarray) -> pd.DataFrame:
    """The percentage of places in which each time varies least, with ties shared, and its median variation."""
    sd = np.nan_to_num(np.array(list(summary(points).values())[len(POINTS) :]).round(9), nan=np.inf)
    least = sd == sd.min(axis=0)
    columns = {
        "most_stable_percent": 100 * (least / least.sum(axis=0)).mean(axis=1),
        "median_sd_s": np.median(sd, axis=1),
    }
    return pd.DataFrame(columns, pd.Index(POINTS, name="point"))


def differences(times: np.ndarray, regions: pd.Index, confidence: float) -> pd.DataFrame:
    """Paired differences between all regions' `times` (runs × regions), with t intervals."""
    rows = []
    for a, b in itertools.combinations(range(len(regions)), 2):
        gaps = pd.Series(times[:, b] - times[:, a]).dropna()
        margin = stats.t.ppf((1 + confidence) / 2, len(gaps) - 1) * gaps.sem()
        rows.append((regions[b], regions[a], gaps.mean(), gaps.mean() - margin, gaps.mean() + margin, len(gaps)))
    return pd.DataFrame(rows, columns=["region", "minus", "difference_s", "low_s", "high_s", "n_runs"])
