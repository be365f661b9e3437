"""Where two sets of experiments differ."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..display.content import Choice, Control, LogSlider
from ..errors import InputError
from ..foci import Foci
from ..inputs import options
from ..maps.table import cluster_table, correction_methods, criterion, outcome
from ..numerics.engine.permutation import Draw, permutation_p, run_permutations
from ..numerics.inference.scores import z_from_log_p
from ..numerics.inference.thresholds import Clusters, adjust_p, clusters_by_p
from ..numerics.kernels import relabelling
from ..stages import Parameter, stage
from .kernel_analysis import KernelAnalysis
from .pair import Pair

if TYPE_CHECKING:
    from nibabel import Nifti1Image

CORRECTIONS = ("none", "fdr", "voxel")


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

    correction = Parameter[str]()
    alpha = Parameter[float]()
    n_perm = Parameter[int]()
    random_state = Parameter[int]()
    n_jobs = Parameter[int](affects_results=False)

    _title = "Contrast"
    _map_name = _label = "difference"

    def __init__(
        self,
        first: KernelAnalysis,
        second: KernelAnalysis | Foci,
        *,
        correction: str = "voxel",
        alpha: float = 0.05,
        n_perm: int | None = None,
        random_state: int | None = None,
        n_jobs: int | None = None,
    ) -> None:
        given = {"n_perm": n_perm, "random_state": random_state, "n_jobs": n_jobs}
        inherited = (getattr(first, name, 1) if value is None else value for name, value in given.items())
        self._set_pair(
            first,
            second,
            correction=options.choice("correction", correction, CORRECTIONS),
            alpha=options.probability("alpha", alpha),
            **options.permutations(*inherited),
        )
        for name in self.first._kernel_parameters:
            a, b = getattr(self.first, name), getattr(self.second, name)
            if a != b:
                raise InputError(
                    f"A contrast needs one kernel, but {name.removeprefix('_given_')} is {a!r} in the first analysis "
                    f"and {b!r} in the second. Use .replace() to make them agree."
                )
        if self.correction == "voxel":
            options.enough_permutations(self.n_perm, f"alpha={self.alpha:g}", self.alpha)
        else:
            options.enough_permutations(self.n_perm, f"alpha={self.alpha:g} in two directions", self.alpha / 2)

    def _default(self, name: str, default: Any) -> Any:
        return getattr(self.first, name) if default is None else default

    @stage
    def _pooled(self) -> KernelAnalysis:
        """One analysis of both sets, so that weights and missing sample sizes are treated alike in both."""
        tables = [
            side.foci._table.assign(experiment=prefix + side.foci._table["experiment"])
            for prefix, side in (("first: ", self.first), ("second: ", self.second))
        ]
        return self.first.replace(foci=Foci._make(pd.concat(tables, ignore_index=True), [], None))

    @stage
    def _experiment_maps(self) -> Any:
        """Voxels × experiments, sparse."""
        parts = [(e, at.astype(np.int32), amounts.copy()) for e, at, amounts in self._pooled._parts(self._mask.index)]
        experiments, places, amounts = zip(*parts, strict=True)
        columns = np.repeat(np.array(experiments, np.int32), list(map(len, places)))
        shape = (self._mask.size, self._pooled.foci.n_experiments)
        return sparse.csr_matrix((np.concatenate(amounts), (np.concatenate(places), columns)), shape)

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

    def _maps(self) -> dict[str, Callable[[], "Nifti1Image"]]:
        return super()._maps() | {"p_fwe": lambda: self._mask.image(self._family_wise_p, fill=1)}

    def _other_tables(self) -> dict[str, pd.DataFrame]:
        return {"foci": self._pooled.foci._table}

    def _headline(self) -> str:
        sizes = f"{self.first.foci.n_experiments:,} experiments (red) against {self.second.foci.n_experiments:,} (blue)"
        test = f"two-sided {criterion(self.correction, self.alpha)}"
        return f"{sizes}. {outcome(self._table, test, self._label, np.abs(self._statistic).max())}"

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if self.correction == "none":
            notes.append("The threshold is uncorrected, so expect chance clusters, also where neither set converges.")
        if self._table.empty:
            notes.append("Finding no difference does not show that the sets agree: contrasts need many experiments.")
        return notes

    def _methods(self) -> list[str]:
        draws = f"{self.n_perm:,} random reassignments of the experiments to the two sets (seed {self.random_state})"
        return [
            f"{self.first.foci.n_experiments:,} experiments were contrasted with {self.second.foci.n_experiments:,}.",
            self._pooled._extent_methods(),
            *self._pooled._model_methods(),
            f"The difference between the sets' mean maps was tested in both directions against {draws}.",
            *correction_methods(self.correction, self.alpha, draws="these reassignments"),
        ]

    def _controls(self) -> list[Control]:
        return [
            Choice("correction", "correction", self.correction, CORRECTIONS),
            LogSlider("alpha", "α", self.alpha, 1e-3, 0.2),
            *super()._controls(),
        ]
