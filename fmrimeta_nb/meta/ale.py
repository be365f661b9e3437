"""Activation likelihood estimation."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..display.content import Control, Slider
from ..errors import InputError, counted
from ..foci import Foci
from ..inputs import options
from ..maps import pictures
from ..maps.table import PERMUTED
from ..numerics.engine.permutation import Draw, permutation_p
from ..numerics.inference.tfce import make_lattice, tfce
from ..numerics.inference.thresholds import Clusters, Maxima, VoxelNull, clusters_by_p
from ..numerics.kernels import ale, ale_scatter
from ..numerics.kernels.gaussians import FWHM_PER_SIGMA, Gaussians, make_gaussians, peak_height, sigma_from_sample_size
from ..numerics.kernels.sums import log_tail_of_sum
from ..stages import Parameter, stage
from .kernel_analysis import KernelAnalysis

METHODS = ("modern", "classic")

_ASSUMED_N = 20  # when no experiment gives a sample size
_WIDEST_SIGMA = 50


class AleMetaAnalysis(KernelAnalysis):
    """Where do experiments report foci closer together than chance would place them?

    Each focus becomes a Gaussian, and a voxel's ALE is the probability that at least one focus lies in it.

    Parameters
    ----------
    foci
        From `read_foci`, `Foci` or `datasets`.
    sigma, fwhm
        The Gaussian's standard deviation or its full width at half maximum, in mm; give at most one. By default each
        experiment's width follows from its sample size.
    method
        ``"modern"`` is GingerALE's: an experiment counts once in a voxel, and voxel p values are calculated.
        ``"classic"`` is the method of 2002: one width, every focus counts, and p values come from `n_perm` scatterings.
    mask
        The voxels to analyse, in MNI space. By default the brain of the MNI152 template.
    voxel_size
        In mm. At the default of 2, a mask of your own keeps its own grid; any other value resamples it.
    correction
        ``"none"``, ``"bonferroni"``, ``"fdr"``, or family-wise by permutation: ``"voxel"``, ``"cluster"`` (size),
        ``"mass"`` or ``"tfce"`` (of the z map, which adds the map ``tfce``).
    alpha
        The error rate that `correction` holds.
    cluster_p
        The uncorrected p that forms clusters, for ``"cluster"`` and ``"mass"``.
    n_perm, random_state, n_jobs
        The number of null maps, their seed, and the number of threads (-1 for all cores), which changes no result.

    Notes
    -----
    ``maps`` holds ``ale``, the uncorrected ``p`` and its one-sided ``z`` (zero where p > 0.5), ``thresholded`` (ALE in
    the surviving clusters) and their ``labels``. In ``table``, ``x``, ``y``, ``z`` and ``peak`` describe a cluster's
    highest voxel, and ``p`` is corrected: the cluster's for ``"cluster"`` and ``"mass"``, else the peak's. The kinds of
    ``plot`` are ``"glass"``, ``"slices"``, ``"foci"``, ``"null"`` and ``"contributions"``.

    Examples
    --------
    >>> import fmrimeta_nb as fm
    >>> ale = fm.AleMetaAnalysis(fm.datasets.load_pain(), correction="bonferroni")
    >>> ale.table.loc[0, ["x", "y", "z", "region"]].tolist()  # doctest: +ELLIPSIS
    [..., 'Insula_R']
    """

    sigma = Parameter[float | None]()
    fwhm = Parameter[float | None]()
    method = Parameter[str]()

    _title = "ALE meta-analysis"
    _map_name = "ale"
    _label = "ALE"
    _corrections = (*KernelAnalysis._corrections, "tfce")
    _kernel_parameters = ("method", "_given_sigma")

    def __init__(
        self,
        foci: Foci | str | Path,
        *,
        sigma: float | None = None,
        fwhm: float | None = None,
        method: str = "modern",
        mask: Any = None,
        voxel_size: float = 2,
        correction: str = "cluster",
        alpha: float = 0.05,
        cluster_p: float = 0.001,
        n_perm: int = 1000,
        random_state: int = 0,
        n_jobs: int = -1,
    ) -> None:
        given = dict(locals())
        if sigma is not None and fwhm is not None:
            raise InputError("sigma and fwhm both set the kernel's width. Give only one of them.")
        own = {
            "sigma": None if sigma is None else options.positive("sigma", sigma, most=_WIDEST_SIGMA),
            "fwhm": None
            if fwhm is None
            else options.positive("fwhm", fwhm, most=round(_WIDEST_SIGMA * FWHM_PER_SIGMA)),
            "method": options.choice("method", method, METHODS),
        }
        self._set_checked(own, given)
        side = self._mask.grid.zooms.max()
        if self._sigmas.min() < side / 2 - 1e-6:
            raise InputError(
                f"sigma is {self._sigmas.min():.3g} mm, which is too narrow for voxels of {side:.3g} mm: it must be at "
                "least half a voxel. Use a wider kernel or a smaller voxel_size."
            )
        if self._null_is_simulated:
            self._check_pooled_null()

    def replace(self, **params: Any) -> Self:
        """A new analysis with these parameters changed. A new `sigma` replaces `fwhm`, and the other way round."""
        widths = {"sigma": None, "fwhm": None} if params.keys() & {"sigma", "fwhm"} else {}
        return super().replace(**widths | params)

    @property
    def _null_is_simulated(self) -> bool:
        return self.method == "classic"

    @property
    def _given_sigma(self) -> float | None:
        return self.sigma if self.fwhm is None else self.fwhm / FWHM_PER_SIGMA

    @property
    def _typical_n(self) -> float:
        sizes = self.foci._sample_sizes
        return _ASSUMED_N if np.isnan(sizes).all() else float(np.nanmedian(sizes))

    @stage
    def _sigmas(self) -> np.ndarray:
        """σ of each experiment."""
        sizes = self.foci._sample_sizes
        if self._given_sigma is not None:
            return np.full(len(sizes), self._given_sigma)
        return sigma_from_sample_size(np.where(np.isnan(sizes) | (self.method == "classic"), self._typical_n, sizes))

    @stage
    def _kernels(self) -> Gaussians:
        """In the classic method each focus is a group of its own."""
        experiment, mask = self.foci._experiments[0], self._mask
        group = np.arange(len(self.foci)) if self.method == "classic" else experiment
        return make_gaussians(mask.to_voxels(self.foci._xyz), self._sigmas[experiment], group, mask.grid.zooms)

    @property
    def _peak(self) -> float:
        return peak_height(self._sigmas.min(), self._mask.grid.zooms)

    @stage
    def _evidence(self) -> tuple[np.ndarray, np.ndarray]:
        """−log(1 − ALE) in each voxel, and for the modern method each experiment's histogram of its part."""
        step = ale.bin_width(self._peak)
        n_bins = 0 if self.method == "classic" else int(-np.log1p(-self._peak) / step) + 2
        total, histograms = ale.total_evidence(self._kernels, self._mask.index, self._mask.size, step, n_bins)
        self._check_reach(total)
        return total, histograms

    @stage
    def _statistic(self) -> np.ndarray:
        return -np.expm1(-self._evidence[0])

    @stage
    def _null(self) -> VoxelNull:
        step = ale.bin_width(self._peak)
        if self.method == "modern":
            total, histograms = self._evidence
            log_tail = log_tail_of_sum(histograms, int(total.max() / step) + 1)
            return VoxelNull(-np.expm1(-(np.arange(len(log_tail)) - 0.5) * step), log_tail)
        mean = len(self.foci) / self._mask.size
        beyond_chance = min(1, mean + 12 * np.sqrt(mean * self._peak) + 12 * self._peak)
        counts = self._scatter(ale_scatter.draw_histogram, step, int(beyond_chance / step) + 2, add=True)
        return VoxelNull.from_counts((np.arange(len(counts)) - 0.5) * step, counts)

    @stage
    def _maxima(self) -> Maxima:
        return Maxima(*self._scatter(ale_scatter.draw_maxima, self._null.critical(self.cluster_p)).T)

    @stage
    def _tfce(self) -> np.ndarray:
        return tfce(self._z(), make_lattice(self._mask.inside))

    @stage
    def _tfce_maxima(self) -> np.ndarray:
        field = ale_scatter.make_field(self._mask.inside, self._kernels)
        chunk = min(ale_scatter.chunk_size(self._kernels, field), max(2_000_000 // self._mask.size, 1))
        return self._permute(
            ale_scatter.draw_tfce, (self._kernels, field, self._null, make_lattice(self._mask.inside)), chunk
        )

    def _find_clusters(self) -> Clusters:
        if self.correction != "tfce":
            return super()._find_clusters()
        p = permutation_p(self._tfce, self._tfce_maxima)
        return clusters_by_p(self._statistic, p, self.alpha, self._mask.voxels, self._mask.grid.shape)

    def _maps(self) -> dict[str, Callable[[], Any]]:
        return super()._maps() | ({"tfce": lambda: self._mask.image(self._tfce)} if self.correction == "tfce" else {})

    def _plot_null(self) -> Any:
        if self.correction != "tfce":
            return super()._plot_null()
        return pictures.null_maxima("TFCE", self._tfce_maxima, self.alpha, self._tfce, self._clusters)

    def _scatter(self, draw: Draw, *arguments: Any, add: bool = False) -> np.ndarray:
        field = ale_scatter.make_field(self._mask.inside, self._kernels)
        chunk = ale_scatter.chunk_size(self._kernels, field)
        return self._permute(draw, (self._kernels, field, *arguments), chunk, add=add)

    def _parts(self, index: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        for group, (places, evidence) in enumerate(ale.group_evidence(self._kernels, index)):
            yield self.foci._experiments[0][group] if self.method == "classic" else group, places, evidence

    def _kernel_controls(self) -> list[Control]:
        low = max(2.0, float(np.ceil(self._mask.grid.zooms.max().round(3)) / 2))
        sigma, automatic = float(np.median(self._sigmas)), self._given_sigma is None
        return [Slider("sigma", "σ (mm)", sigma, low, 12.0, 0.25, "σ from sample size", automatic)]

    def _kernel_notes(self) -> list[str]:
        if self._given_sigma is not None:
            return []
        missing = np.isnan(self.foci._sample_sizes)
        width = f"σ = {sigma_from_sample_size(np.array(self._typical_n)):.2f} mm"
        if missing.all():
            return [
                f"No experiment has a sample size, so n = {_ASSUMED_N} was assumed ({width}). Pass sigma to choose."
            ]
        median = f"the median sample size, {self._typical_n:g} ({width})"
        if self.method == "classic":
            return [f"Classic ALE has one width, which was taken from {median}. Pass sigma to choose."]
        if missing.any():
            return [f"For {counted(int(missing.sum()), 'experiment')} without a sample size, {median}, was used."]
        return []

    def _model_methods(self) -> list[str]:
        low, high = self._sigmas.min(), self._sigmas.max()
        width = f"σ = {low:.2f} mm (FWHM {low * FWHM_PER_SIGMA:.1f} mm)"
        if high > low:
            width = (
                f"σ = {low:.2f} to {high:.2f} mm (FWHM {low * FWHM_PER_SIGMA:.1f} to {high * FWHM_PER_SIGMA:.1f} mm)"
            )
        if self._given_sigma is None:
            missing = int(np.isnan(self.foci._sample_sizes).sum())
            basis = "each experiment's sample size"
            if self.method == "classic" or missing == self.foci.n_experiments:
                basis = f"a sample size of {self._typical_n:g}"
            elif missing:
                basis += f", or {self._typical_n:g} for the {missing:,} without one"
            width += f", as follows from {basis} (Eickhoff et al., 2009)"
        union = "ALE was the union over experiments of the maximum within each (Turkeltaub et al., 2012)."
        return [
            f"For activation likelihood estimation (ALE), each focus was modelled as a Gaussian with {width}.",
            union if self.method == "modern" else "ALE was the union over all foci (Turkeltaub et al., 2002).",
        ]

    def _null_methods(self) -> list[str]:
        if self.method == "classic":
            return [
                f"Voxel p values came from all voxels of {self.n_perm:,} null maps, in which the foci were scattered "
                "uniformly over the mask."
            ]
        sentences = ["Voxel p values came from the convolution of the experiments' histograms (Eickhoff et al., 2012)."]
        if self.correction in PERMUTED:
            sentences.append("For null maps, the foci were scattered uniformly over the mask.")
        return sentences
