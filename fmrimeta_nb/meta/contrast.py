"""Where two sets of experiments differ."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from nibabel import Nifti1Image

from ..errors import InputError
from ..foci import foci_of
from ..inputs import options
from ..maps.table import cluster_table
from ..numerics.engine.permutation import Draw, permutation_p, run_permutations
from ..numerics.inference.scores import z_from_log_p
from ..numerics.inference.thresholds import Clusters, adjust_p, clusters_by_p
from ..numerics.kernels import relabelling
from ..parameters import Parameter, parameter
from ..records import read, record
from ..stages import stage
from .pair import Pair
from .records import Kernel, Terms

CORRECTIONS = ("none", "fdr", "voxel")


class Pooled(NamedTuple):
    """One analysis of both sets, so that weights and missing sample sizes are treated alike in both."""

    analysis: Any


class MetaContrast(Pair):
    """Where does one set of experiments report more than another? Made by ``first.contrast(second)``.

    The experiments are dealt out again between the sets at random. The statistic is the difference between the sets'
    *mean* maps, so that the larger set has no advantage. For ALE an experiment's map is −log(1 − modelled activation),
    so within a voxel the statistic orders the draws as the plain difference between the two ALE maps would.

    Parameters
    ----------
    first, second
        Two ALE or two KDA analyses with the same kernel and mask. `second` may be `Foci`.
    correction
        ``"none"``, ``"fdr"`` or ``"voxel"`` (family-wise). Each covers both directions at once.
    alpha
        The error rate that `correction` holds.
    n_perm, random_state, n_jobs
        By default those of `first`.

    Notes
    -----
    ``maps`` holds the ``difference`` (positive where the first set reports more), its two-sided uncorrected ``p``, the
    family-wise ``p_fwe``, the signed ``z`` of ``p``, ``thresholded`` and ``labels``. The table has a ``direction``.
    """

    _: KW_ONLY
    correction: str = parameter(options.choice, default="voxel", choices=CORRECTIONS)
    alpha: float = parameter(options.probability, default=0.05)
    n_perm: Parameter[int | None, int] = parameter(options.whole, default=None, default_from="first")
    random_state: Parameter[int | None, int] = parameter(options.seed, default=None, default_from="first")
    n_jobs: Parameter[int | None, int] = parameter(
        options.job_count, default=None, default_from="first", affects_results=False
    )

    _map_name = "difference"

    def _check(self) -> None:
        super()._check()
        for name, a in read(self.first, Kernel).settings.items():
            if a != (b := read(self.second, Kernel).settings[name]):
                raise InputError(
                    f"A contrast needs one kernel, but {name} is {a!r} in the first analysis "
                    f"and {b!r} in the second. Use .replace() to make them agree."
                )
        if self.correction == "voxel":
            options.enough_permutations(self.n_perm, f"alpha={self.alpha:g}", self.alpha)
        else:
            options.enough_permutations(self.n_perm, f"alpha={self.alpha:g} in two directions", self.alpha / 2)

    @stage
    @record
    def _pooled(self) -> Pooled:
        tables = [
            side.foci.table.assign(experiment=prefix + side.foci.table["experiment"])
            for prefix, side in (("first: ", self.first), ("second: ", self.second))
        ]
        return Pooled(self.first.replace(foci=foci_of(pd.concat(tables, ignore_index=True), [], None)))

    @stage
    def _experiment_maps(self) -> Any:
        """Voxels × experiments, sparse."""
        terms = read(self._pooled.analysis, Terms, self._mask.index)
        parts = [(e, at.astype(np.int32), amounts.copy()) for e, at, amounts in terms.steps]
        experiments, places, amounts = zip(*parts, strict=True)
        columns = np.repeat(np.array(experiments, np.int32), list(map(len, places)))
        shape = (self._mask.size, self._pooled.analysis.foci.n_experiments)
        return scipy.sparse.csr_matrix((np.concatenate(amounts), (np.concatenate(places), columns)), shape)

    def _relabel(self, draw: Draw, *, add: bool) -> np.ndarray:
        return run_permutations(
            draw,
            (self._experiment_maps, self.first.foci.n_experiments),
            n_perm=self.n_perm,
            chunk=int(np.clip(3e8 // max(self._experiment_maps.nnz, 1), 16, 256)),
            random_state=self.random_state,
            n_jobs=self.n_jobs,
            add=add,
        )

    @stage
    def _statistic(self) -> np.ndarray:
        return relabelling.difference_of_means(self._experiment_maps, self.first.foci.n_experiments)

    @stage
    def _one_sided_p(self) -> np.ndarray:
        """In the direction of the observed difference."""
        counts = self._relabel(relabelling.draw_counts, add=True)
        return (1 + np.where(self._statistic > 0, counts[0], counts[1])) / (1 + self.n_perm)

    @stage
    def _log_p(self) -> np.ndarray:
        return np.log(np.minimum(2 * self._one_sided_p, 1))

    @stage
    def _family_wise_p(self) -> np.ndarray:
        return permutation_p(np.abs(self._statistic), self._relabel(relabelling.draw_maxima, add=False))

    @stage
    def _corrected_p(self) -> np.ndarray:
        if self.correction == "voxel":
            return self._family_wise_p
        p = np.minimum(2 * self._one_sided_p, 1)
        return adjust_p(p, self.correction)

    @stage
    def _clusters(self) -> Clusters:
        return clusters_by_p(self._statistic, self._corrected_p, self.alpha, self._mask.voxels, self._mask.grid.shape)

    @stage
    def _table(self) -> pd.DataFrame:
        direction = np.where(self._statistic[self._clusters.peaks] > 0, "first > second", "second > first")
        return cluster_table(self._clusters, self._statistic, self._mask, direction=direction)

    def _z(self) -> np.ndarray:
        return np.sign(self._statistic) * z_from_log_p(self._log_p - np.log(2)) + 0.0

    def _maps(self) -> dict[str, Callable[[], Nifti1Image]]:
        return super()._maps() | {"p_fwe": lambda: self._mask.image(self._family_wise_p, fill=1)}

    def _other_tables(self) -> dict[str, pd.DataFrame]:
        return {"foci": self._pooled.analysis.foci.table}

    def _notes(self) -> list[str]:
        notes = []
        if self.correction == "none":
            notes.append("The threshold is uncorrected, so expect chance clusters, also where neither set converges.")
        if self._table.empty:
            notes.append("Finding no difference does not show that the sets agree: contrasts need many experiments.")
        return notes
