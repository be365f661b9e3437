"""What the kernel methods share: a map made from foci in a mask, its correction, its table and its pictures."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..display.content import Choice, Control, Frame, LogSlider, Plot
from ..errors import InputError, counted, listed, quoted
from ..foci import Foci, as_foci
from ..inputs import options
from ..inputs.volumes.masks import Mask, foci_mask, snapshot_mask
from ..maps import pictures
from ..maps.table import BY_CLUSTER, PERMUTED, cluster_table, correction_methods, criterion, outcome
from ..maps.thresholded import ThresholdedMap
from ..numerics.engine.permutation import Draw, run_permutations
from ..numerics.inference.thresholds import Clusters, Maxima, VoxelNull, find_clusters
from ..stages import Parameter, stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .clustering import FociClustering
    from .coactivation import CoactivationNetwork
    from .conjunction import MetaConjunction
    from .contrast import MetaContrast

_FEW_EXPERIMENTS = 17  # below this, single experiments can drive a result (Eickhoff et al., 2016)
_DOMINANT_SHARE = 0.5


class KernelAnalysis(ThresholdedMap):
    """A coordinate-based meta-analysis. A subclass supplies the map and its null distributions."""

    foci = Parameter[Foci]()
    mask = Parameter[Any]()
    voxel_size = Parameter[float]()
    correction = Parameter[str]()
    alpha = Parameter[float]()
    cluster_p = Parameter[float]()
    n_perm = Parameter[int]()
    random_state = Parameter[int]()
    n_jobs = Parameter[int](affects_results=False)

    _corrections: tuple[str, ...] = ("none", "bonferroni", "fdr", "voxel", "cluster", "mass")
    _kernel_parameters: tuple[str, ...]  # those on which two analyses must agree to be contrasted

    def _set_checked(self, own: dict[str, Any], given: dict[str, Any]) -> None:
        """Store the subclass's `own` parameters, and check and store the shared ones among `given`."""
        self._set(
            foci=as_foci(given["foci"]),
            **own,
            mask=None if given["mask"] is None else snapshot_mask(given["mask"]),
            voxel_size=options.positive("voxel_size", given["voxel_size"], least=0.5, most=20),
            correction=options.choice("correction", given["correction"], self._corrections),
            alpha=options.probability("alpha", given["alpha"]),
            cluster_p=options.probability("cluster_p", given["cluster_p"]),
            **options.permutations(given["n_perm"], given["random_state"], given["n_jobs"]),
        )
        if self.correction in PERMUTED:
            options.enough_permutations(self.n_perm, f"alpha={self.alpha:g}", self.alpha)

    def _check_pooled_null(self) -> None:
        """Refuse too few permutations for voxel p values that come from all voxels of all null maps."""
        size = self._mask.size
        name, p = ("cluster_p", self.cluster_p) if self.correction in BY_CLUSTER else ("alpha", self.alpha)
        if self.correction not in ("voxel", "tfce"):
            needed = p / size if self.correction == "bonferroni" else p
            options.enough_permutations(self.n_perm, f"{name}={p:g}", needed, size)

    @property
    def threshold(self) -> float:
        """The value that a voxel must reach; for the cluster corrections, the one that forms clusters.

        TFCE has no such value, and gives the lowest that survives.
        """
        return self._clusters.threshold

    @property
    def cluster_threshold(self) -> float | None:
        """The volume in mm³ (``"cluster"``) or the mass (``"mass"``) that a cluster must reach; else None."""
        least = self._clusters.cluster_threshold
        return least * self._mask.voxel_volume if least is not None and self.correction == "cluster" else least

    def contributions(self) -> pd.DataFrame:
        """Each experiment's share of each cluster: experiments × clusters, and each column sums to one."""
        return self._shares.copy()

    def contrast(self, other: "KernelAnalysis | Foci", **params: Any) -> "MetaContrast":
        """Where this set of experiments converges more than the `other`, or less. See `MetaContrast` for `params`."""
        from .contrast import MetaContrast

        return self._derive("contrast", MetaContrast, {"first": self}, {"second": other, **params})

    def conjunction(self, other: "KernelAnalysis | Foci") -> "MetaConjunction":
        """Where both this analysis and the `other` are significant."""
        from .conjunction import MetaConjunction

        return self._derive("conjunction", MetaConjunction, {"first": self}, {"second": other})

    def cluster(self, **params: Any) -> "FociClustering":
        """Fit mixtures to the foci inside the surviving regions. See `FociClustering` for `params`."""
        from .clustering import FociClustering

        self._need_regions(1, "cluster")
        foci = self.foci._select(self._focus_clusters >= 0, f"a place in the surviving {self._label} regions", None)
        return self._derive("cluster", FociClustering, {"foci": foci}, params)

    def network(self, **params: Any) -> "CoactivationNetwork":
        """Find the surviving regions that experiments report together. See `CoactivationNetwork` for `params`."""
        from .coactivation import network_of

        self._need_regions(2, "network")
        return network_of(self, self.foci, self._focus_clusters, self._table, params)

    def _need_regions(self, least: int, method: str) -> None:
        if len(self._table) < least:
            raise InputError(
                f".{method}() needs at least {counted(least, 'surviving region')}. {self._headline()} Loosen the "
                "threshold, for instance with .replace(correction='none', alpha=0.001)."
            )

    # What a subclass computes.

    @property
    @abstractmethod
    def _null(self) -> VoxelNull: ...

    @property
    @abstractmethod
    def _maxima(self) -> Maxima:
        """The maxima of the null maps, with clusters formed at `cluster_p`."""

    @property
    def _null_is_simulated(self) -> bool:
        """Whether even uncorrected p values need permutations."""
        return False

    @abstractmethod
    def _parts(self, index: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """The terms of the sum behind the map: an experiment, entries of the grid `index` other than −1, and amounts.

        An experiment may come several times, and each step may overwrite the last.
        """

    @abstractmethod
    def _kernel_controls(self) -> list[Control]: ...

    @abstractmethod
    def _model_methods(self) -> list[str]:
        """Sentences on how the map is made."""

    @abstractmethod
    def _null_methods(self) -> list[str]:
        """Sentences on its null distributions."""

    def _kernel_notes(self) -> list[str]:
        return []

    def _permute(self, draw: Draw, data: tuple[Any, ...], chunk: int, *, add: bool = False) -> np.ndarray:
        name = "Null maps for voxel p" if add else "Null maps"
        shared: dict[str, Any] = {"n_perm": self.n_perm, "random_state": self.random_state, "n_jobs": self.n_jobs}
        return run_permutations(draw, data, chunk=chunk, add=add, name=name, **shared)

    def _check_reach(self, values: np.ndarray) -> None:
        if not values.any():
            raise InputError(
                f"No focus lies in or near the mask ({self._mask.grid}). Are both in MNI space and in millimetres?"
            )

    # Stages.

    @stage
    def _mask(self) -> Mask:
        return foci_mask(self.mask, self.voxel_size)

    @stage
    def _focus_voxels(self) -> np.ndarray:
        return self._mask.locate(self.foci._xyz)

    @stage
    def _log_p(self) -> np.ndarray:
        return self._null.log_p(self._statistic)

    def _ranking(self) -> np.ndarray:
        """z, whose zeros (where p > 0.5) are told apart by the statistic."""
        z = self._z()
        return np.where(z > 0, z, self._statistic / self._statistic.max() - 1)

    @stage
    def _clusters(self) -> Clusters:
        return self._find_clusters()

    def _find_clusters(self) -> Clusters:
        return find_clusters(
            self._statistic,
            self._mask.voxels,
            self._mask.grid.shape,
            self._null,
            correction=self.correction,
            alpha=self.alpha,
            cluster_p=self.cluster_p,
            maxima=self._maxima if self.correction in PERMUTED else None,
        )

    @stage
    def _focus_clusters(self) -> np.ndarray:
        """The cluster that holds each focus, from 0; −1 for none."""
        labels = np.full(self._mask.size + 1, -1)
        labels[self._clusters.members] = self._clusters.labels
        return labels[self._focus_voxels]

    @stage
    def _table(self) -> pd.DataFrame:
        count, inside = len(self._clusters.sizes), self._focus_clusters >= 0
        return cluster_table(
            self._clusters,
            self._statistic,
            self._mask,
            named=self._mask.space == "mni",
            n_foci=np.bincount(self._focus_clusters[inside], minlength=count),
            n_experiments=self.foci._reporting(self._focus_clusters, count).sum(axis=0),
        )

    @stage
    def _shares(self) -> pd.DataFrame:
        clusters, names = self._clusters, self.foci._experiments[1]
        count = len(clusters.sizes)
        regions = self._mask.volume(clusters.labels.astype(np.int32), -1, clusters.members)
        sums = np.zeros((len(names), count))
        for experiment, places, amounts in self._parts(regions) if count else ():
            sums[experiment] += np.bincount(places, amounts, count)
        return pd.DataFrame(
            sums / sums.sum(axis=0), pd.Index(names, name="experiment"), pd.Index(range(1, count + 1), name="cluster")
        )

    # What to show.

    def _other_tables(self) -> dict[str, pd.DataFrame]:
        return {"contributions": self._shares, "foci": self.foci._table}

    def _headline(self) -> str:
        test = criterion(self.correction, self.alpha, self.cluster_p)
        return f"{self.foci._counts}. {outcome(self._table, test, self._label, self._statistic.max())}"

    def _input_notes(self) -> list[str]:
        notes = [*self.foci.notes, *self._mask.notes]
        if not np.allclose(self._mask.grid.zooms, self.voxel_size, atol=1e-3):
            notes.append(f"The analysis uses the mask's own grid: {self._mask.grid}.")
        outside = int((self._focus_voxels < 0).sum())
        if outside:
            notes.append(
                f"Outside the mask: {counted(outside, 'focus', 'foci')} of {len(self.foci):,}. They count where their "
                "kernels reach into it. The null scatters all foci inside the mask, which errs on the safe side."
            )
        notes += self._kernel_notes()
        if self.foci.n_experiments < _FEW_EXPERIMENTS:
            notes.append(
                f"With fewer than {_FEW_EXPERIMENTS} experiments ({self.foci.n_experiments} here), one of them can "
                "drive a result, and power is low."
            )
        return notes

    def _notes(self) -> list[str]:
        notes = self._input_notes()
        dominated = [
            f"cluster {cluster} ({shares.max():.0%} from {quoted(shares.idxmax())})"
            for cluster, shares in self._shares.items()
            if shares.max() > _DOMINANT_SHARE
        ]
        if dominated:
            notes.append(f"One experiment dominates {listed(dominated)}. See .contributions().")
        if self.correction == "none":
            notes.append("The threshold is uncorrected, so some clusters are expected by chance.")
        return notes

    def _extent_methods(self) -> str:
        foci, mask = self.foci, self._mask
        converted = (foci._table["source_space"] == "Talairach").any()
        return (
            f"The meta-analysis covered {counted(len(foci), 'focus', 'foci')} from "
            f"{counted(foci.n_experiments, 'experiment')}, within {'the MNI152 brain' if self.mask is None else 'a'} "
            f"mask of {mask.size:,} voxels of {' × '.join(f'{zoom:.3g}' for zoom in mask.grid.zooms)} mm."
        ) + " Talairach coordinates were converted to MNI space (Lancaster et al., 2007)." * int(converted)

    def _methods(self) -> list[str]:
        draws = f"{self.n_perm:,} null maps (random seed {self.random_state})"
        correction = correction_methods(
            self.correction, self.alpha, self.cluster_p, draws, named=self._mask.space == "mni"
        )
        return [self._extent_methods(), *self._model_methods(), *self._null_methods(), *correction]

    def _plots(self) -> dict[str, Plot]:
        return {
            **super()._plots(),
            "foci": Plot(self.foci.plot, "The foci, coloured by experiment"),
            "null": Plot(self._plot_null, "What chance gives, and the thresholds taken from it"),
            "contributions": Plot(
                lambda: pictures.shares(self._shares), "The leading experiments' shares of each cluster"
            ),
        }

    def _plot_null(self) -> "Figure":
        maxima = self._maxima if self.correction in PERMUTED else None
        return pictures.nulls(self._shown(), self._null, maxima, self.correction, self._clusters)

    def _controls(self) -> list[Control]:
        return [
            *self._kernel_controls(),
            Choice("correction", "correction", self.correction, self._corrections),
            LogSlider("alpha", "α", self.alpha, 1e-6, 0.2),
            LogSlider("cluster_p", "cluster p", self.cluster_p, 1e-6, 0.05, needs=("correction", BY_CLUSTER)),
            *super()._controls(),
        ]

    def _preview(self, view: Mapping[str, Any]) -> Frame:
        if self._null_is_simulated:
            picture = pictures.live(self._shown(thresholded=False), view, "PREVIEW: no threshold yet")
            return Frame(picture, "The map has no threshold yet.", None)
        quick = self.replace(correction="none", alpha=self.cluster_p)
        return Frame(pictures.live(quick._shown(), view, "PREVIEW: uncorrected"), quick._headline(), quick._table)
