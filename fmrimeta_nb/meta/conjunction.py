"""Where two meta-analyses agree."""

import numpy as np
import pandas as pd

from ..foci import Foci
from ..maps.table import cluster_table, outcome
from ..numerics.inference.thresholds import Clusters, group_voxels
from ..stages import stage
from .kernel_analysis import KernelAnalysis
from .pair import Pair


class MetaConjunction(Pair):
    """The voxels that survive in two analyses, each at its own threshold. Made by ``first.conjunction(second)``.

    ``maps`` holds the ``minimum`` of the two maps, the larger ``p`` and the smaller ``z``, ``thresholded`` and
    ``labels``. In ``table``, ``p`` is the larger of the corrected p values of the two clusters that hold the peak.
    """

    _title = "Conjunction"
    _map_name = _label = "minimum"

    def __init__(self, first: KernelAnalysis, second: KernelAnalysis | Foci) -> None:
        self._set_pair(first, second)

    @stage
    def _statistic(self) -> np.ndarray:
        return np.minimum(self.first._statistic, self.second._statistic)

    @stage
    def _log_p(self) -> np.ndarray:
        return np.maximum(self.first._log_p, self.second._log_p)

    @stage
    def _clusters(self) -> Clusters:
        sides = self.first._clusters, self.second._clusters
        both = np.intersect1d(sides[0].members, sides[1].members, assume_unique=True)
        found = group_voxels(self._statistic, both, self._mask.voxels, self._mask.grid.shape)
        return found._replace(p=np.maximum(*(s.p[s.labels[np.searchsorted(s.members, found.peaks)]] for s in sides)))

    @stage
    def _table(self) -> pd.DataFrame:
        return cluster_table(self._clusters, self._statistic, self._mask)

    def _headline(self) -> str:
        sizes = f"{self.first.foci.n_experiments:,} and {self.second.foci.n_experiments:,} experiments"
        return f"{sizes}. {outcome(self._table, 'in both analyses', self._label, self._statistic.max())}"

    def _methods(self) -> list[str]:
        first, second = self.first._methods(), self.second._methods()
        return [
            "First set:",
            *first,
            "Second set, otherwise analysed alike:",
            *([sentence for sentence in second if sentence not in first] or second[:1]),
            "Their conjunction is the minimum of the two thresholded maps (Nichols et al., 2005).",
        ]
