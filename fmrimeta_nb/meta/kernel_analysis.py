"""What the kernel methods share: a map made from foci in a mask, its correction, its table and its pictures."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..cluster_table import BY_CLUSTER, PERMUTED, cluster_table, correction_methods, criterion, outcome
from ..display.content import Choice, Control, Frame, LogSlider, Plot
from ..errors import InputError, counted, listed, quoted
from ..foci import Foci, as_foci
from ..inputs import options
from ..inputs.masks import Mask, brain_mask, mask_from_image, snapshot_mask
from ..numerics.scores import z_from_log_p
from ..numerics.thresholds import Clusters, Maxima, VoxelNull, find_clusters
from ..stages import Parameter, stage
from . import pictures

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from nibabel import Nifti1Image

CORRECTIONS = ("none", "bonferroni", "fdr", "voxel", "cluster", "mass")

_DEFAULT_VOXEL_SIZE = 2
_FEW_EXPERIMENTS = 17  # below this, single experiments can drive a result (Eickhoff et al., 2016)
_DOMINANT_SHARE = 0.5


class KernelAnalysis(Analysis):
    """A coordinate-based meta-analysis. A subclass supplies the map and its null distributions."""

    foci = Parameter[Foci]()
    mask = Parameter["Nifti1Image | None"]()
    voxel_size = Parameter[float]()
    correction = Parameter[str]()
    alpha = Parameter[float]()
    cluster_p = Parameter[float]()
    n_perm = Parameter[int]()
    random_state = Parameter[int]()
    n_jobs = Parameter[int](affects_results=False)

    _map_name: str  # the key of the statistic in `maps`
    _label: str  # its name in pictures and sentences

    def _set_checked(self, own: dict[str, Any], given: dict[str, Any]) -> None:
        """Store the subclass's `own` parameters, and check and store the shared ones among `given`."""
        self._set(
            foci=as_foci(given["foci"]),
            **own,
            mask=None if given["mask"] is None else snapshot_mask(given["mask"]),
            voxel_size=options.positive("voxel_size", given["voxel_size"], least=0.5, most=20),
            correction=options.choice("correction", given["correction"], CORRECTIONS),
            alpha=options.probability("alpha", given["alpha"]),
            cluster_p=options.probability("cluster_p", given["cluster_p"]),
            n_perm=options.whole("n_perm", given["n_perm"]),
            random_state=options.whole("random_state", given["random_state"], least=0),
            n_jobs=options.job_count(given["n_jobs"]),
        )
        if self.correction in PERMUTED:
            options.enough_permutations(self.n_perm, f"alpha={self.alpha:g}", self.alpha)

    def _check_pooled_null(self) -> None:
        """Refuse too few permutations for voxel p values that come from all voxels of all null maps."""
        size = self._mask.size
        name, p = ("cluster_p", self.cluster_p) if self.correction in BY_CLUSTER else ("alpha", self.alpha)
        if self.correction != "voxel":
            needed = p / size if self.correction == "bonferroni" else p
            options.enough_permutations(self.n_perm, f"{name}={p:g}", needed, size)

    @property
    def threshold(self) -> float:
        """The value that a voxel must reach; for the cluster corrections, the one that forms clusters."""
        return self._clusters.threshold

    @property
    def cluster_threshold(self) -> float | None:
        """The volume in mm³ (``"cluster"``) or the mass (``"mass"``) that a cluster must reach; else None."""
        least = self._clusters.cluster_threshold
        return least * self._mask.voxel_volume if least is not None and self.correction == "cluster" else least

    def contributions(self) -> pd.DataFrame:
        """Each experiment's share of each cluster: experiments × clusters, and each column sums to one."""
        return self._shares.copy()

    # What a subclass computes.

    @property
    @abstractmethod
    def _statistic(self) -> np.ndarray:
        """The map's value in each voxel of the mask."""

    @property
    @abstractmethod
    def _null(self) -> VoxelNull: ...

    @property
    @abstractmethod
    def _maxima(self) -> Maxima:
        """The maxima of the null maps, with clusters formed at `cluster_p`."""

    @property
    @abstractmethod
    def _null_is_simulated(self) -> bool:
        """Whether even uncorrected p values need permutations."""

    @abstractmethod
    def _sum_by_cluster(self, regions: np.ndarray, count: int) -> np.ndarray:
        """What each experiment adds to each cluster, given a grid of cluster numbers from 0, and −1 elsewhere."""

    @abstractmethod
    def _kernel_controls(self) -> list[Control]: ...

    @abstractmethod
    def _kernel_methods(self) -> list[str]: ...

    def _kernel_notes(self) -> list[str]:
        return []

    # Stages.

    @stage
    def _mask(self) -> Mask:
        if self.mask is None:
            return brain_mask(self.voxel_size)
        mask = mask_from_image(self.mask, None if self.voxel_size == _DEFAULT_VOXEL_SIZE else self.voxel_size)
        axes = mask.grid.affine[:3, :3] / mask.grid.zooms
        if not np.allclose(axes.T @ axes, np.eye(3), atol=1e-3):
            raise InputError(
                "mask has a sheared grid. Resample it to one with right angles, such as the MNI template's."
            )
        return mask

    @stage
    def _focus_voxels(self) -> np.ndarray:
        return self._mask.locate(self.foci._xyz)

    @stage
    def _log_p(self) -> np.ndarray:
        return self._null.log_p(self._statistic)

    @stage
    def _clusters(self) -> Clusters:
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
        cluster, experiment = self._focus_clusters[inside], self.foci._experiments[0][inside]
        pairs = np.unique(experiment * count + cluster)
        return cluster_table(
            self._clusters,
            self._statistic,
            self._mask,
            n_foci=np.bincount(cluster, minlength=count),
            n_experiments=np.bincount(pairs % max(count, 1), minlength=count),
        )

    @stage
    def _shares(self) -> pd.DataFrame:
        clusters, names = self._clusters, self.foci._experiments[1]
        count = len(clusters.sizes)
        regions = self._mask.volume(clusters.labels.astype(np.int32), -1, clusters.members)
        sums = self._sum_by_cluster(regions, count) if count else np.zeros((len(names), 0))
        return pd.DataFrame(
            sums / sums.sum(axis=0), pd.Index(names, name="experiment"), pd.Index(range(1, count + 1), name="cluster")
        )

    # What to show.

    def _main_table(self) -> pd.DataFrame:
        return self._table

    def _maps(self) -> dict[str, Callable[[], "Nifti1Image"]]:
        def surviving(values: Callable[[Clusters], np.ndarray]) -> Callable[[], "Nifti1Image"]:
            return lambda: self._mask.image(values(self._clusters), at=self._clusters.members)

        return {
            self._map_name: lambda: self._mask.image(self._statistic),
            "p": lambda: self._mask.image(np.exp(self._log_p), fill=1),
            "z": lambda: self._mask.image(z_from_log_p(self._log_p)),
            "thresholded": surviving(lambda clusters: self._statistic[clusters.members]),
            "labels": surviving(lambda clusters: clusters.labels.astype(np.int32) + 1),
        }

    def _main_map(self) -> str:
        return "thresholded" if len(self._table) else self._map_name

    def _other_tables(self) -> dict[str, pd.DataFrame]:
        return {"contributions": self._shares, "foci": self.foci._table}

    def _input_images(self) -> dict[str, "Nifti1Image"]:
        return {"mask": self._mask.image(np.ones(self._mask.size, np.uint8))}

    def _headline(self) -> str:
        test = criterion(self.correction, self.alpha, self.cluster_p)
        return f"{self.foci._counts}. {outcome(self._table, test, self._label, self._statistic.max())}"

    def _notes(self) -> list[str]:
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

    def _methods(self) -> list[str]:
        foci, mask = self.foci, self._mask
        sentences = [
            f"The meta-analysis covered {counted(len(foci), 'focus', 'foci')} from "
            f"{counted(foci.n_experiments, 'experiment')}, within {'the MNI152 brain' if self.mask is None else 'a'} "
            f"mask of {mask.size:,} voxels of {' × '.join(f'{zoom:.3g}' for zoom in mask.grid.zooms)} mm."
        ]
        if (foci._table["source_space"] == "Talairach").any():
            sentences.append("Talairach coordinates were converted to MNI space (Lancaster et al., 2007).")
        draws = f"{self.n_perm:,} null maps (random seed {self.random_state})"
        return [
            *sentences,
            *self._kernel_methods(),
            *correction_methods(self.correction, self.alpha, self.cluster_p, draws),
        ]

    def _plots(self) -> dict[str, Plot]:
        return {
            "glass": Plot(lambda: pictures.glass(self._shown()), f"The {self._label} map on a glass brain"),
            "slices": Plot(lambda: pictures.slices(self._shown()), f"Slices through the highest {self._label}"),
            "foci": Plot(self.foci.plot, "The foci, coloured by experiment"),
            "null": Plot(self._plot_null, "What chance gives, and the thresholds taken from it"),
            "contributions": Plot(
                lambda: pictures.shares(self._shares), "The leading experiments' shares of each cluster"
            ),
        }

    def _plot_null(self) -> "Figure":
        maxima = self._maxima if self.correction in PERMUTED else None
        return pictures.nulls(self._shown(), self._null, maxima, self.correction, self._clusters)

    def _shown(self, *, thresholded: bool = True) -> pictures.Shown:
        return pictures.Shown(self._mask, self._statistic, self._label, self._clusters if thresholded else None)

    def _controls(self) -> list[Control]:
        return [
            *self._kernel_controls(),
            Choice("correction", "correction", self.correction, CORRECTIONS),
            LogSlider("alpha", "α", self.alpha, 1e-6, 0.2),
            LogSlider("cluster_p", "cluster p", self.cluster_p, 1e-6, 0.05, needs=("correction", BY_CLUSTER)),
            *pictures.slice_controls(self._shown()),
        ]

    def _frame(self, view: Mapping[str, Any]) -> Frame:
        return Frame(pictures.live(self._shown(), view), self._headline(), self._table)

    def _preview(self, view: Mapping[str, Any]) -> Frame:
        if self._null_is_simulated:
            picture = pictures.live(self._shown(thresholded=False), view, "PREVIEW: no threshold yet")
            return Frame(picture, "The map has no threshold yet.", None)
        quick = self.replace(correction="none", alpha=self.cluster_p)
        return Frame(pictures.live(quick._shown(), view, "PREVIEW: uncorrected"), quick._headline(), quick._table)
