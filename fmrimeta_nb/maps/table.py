"""The table of a thresholded map, whatever statistic it shows."""

import numpy as np
import pandas as pd

from ..inputs.volumes.atlases import name_columns
from ..inputs.volumes.masks import Mask
from ..numerics.inference.thresholds import Clusters

PERMUTED: tuple[str, ...] = ("voxel", "cluster", "mass", "tfce")
"""The corrections that need the maxima of permuted maps."""

BY_CLUSTER = ("cluster", "mass")
"""The corrections that need a cluster-forming threshold."""


def cluster_table(clusters: Clusters, values: np.ndarray, mask: Mask, **counts: np.ndarray) -> pd.DataFrame:
    """One row a cluster, placed at its peak. `counts` are further columns. A known space adds its names."""
    xyz = mask.to_mm(clusters.peaks).round(3)
    names = name_columns(mask.to_mni(xyz)) if mask.is_named else {}
    return pd.DataFrame(
        {
            "cluster": np.arange(1, len(xyz) + 1),
            "volume_mm3": clusters.sizes * mask.voxel_volume,
            **dict(zip("xyz", xyz.T, strict=True)),
            "peak": values[clusters.peaks],
            "p": clusters.p,
            **counts,
        }
        | {name: pd.Series(cells, dtype=str) for name, cells in names.items()}
    )
