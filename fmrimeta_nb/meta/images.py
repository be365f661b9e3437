"""Image-based meta-analysis."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from scipy import special

from ..display.content import Choice, Control, Plot
from ..errors import InputError, counted, listed, quoted
from ..foci import Foci
from ..inputs import options
from ..inputs.groups import estimates
from ..inputs.groups.estimates import Estimates
from ..inputs.volumes.masks import Mask, snapshot_mask
from ..inputs.volumes.stacks import Stack
from ..maps import pictures
from ..maps.permuted import PermutedMap
from ..maps.table import PERMUTED, cluster_table
from ..numerics.inference.peaks import report_peaks
from ..numerics.inference.scores import z_from_whole_t
from ..numerics.regression import weighted
from ..numerics.regression.combining import Studies
from ..stages import Parameter, stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from nibabel import Nifti1Image

METHODS = {
    "mixed": "mixed effects, with the variance between studies estimated by restricted maximum likelihood "
    "(Viechtbauer, 2005) and a t test",
    "fixed": "fixed effects, weighted by their inverse variances",
    "ols": "ordinary least squares of their effects",
    "stouffer": "Stouffer's sum of their z scores",
    "stouffer_weighted": "Stouffer's sum of their z scores, weighted by the square roots of the sample sizes",
    "stouffer_mixed": "a t test of their z scores",
    "fisher": "Fisher's product of their p values",
}

_OF_EFFECTS = ("mixed", "fixed", "ols")
_WITH_DESIGN = (*_OF_EFFECTS, "stouffer_mixed")
_WEIGHTED = ("mixed", "fixed")


class ImageMetaAnalysis(PermutedMap):
    """How large is an effect across studies, and how much do they differ? A meta-analysis of whole images.

    Each voxel is fitted on the studies that cover it. NaN, or a variance of zero, means no data.

    Parameters
    ----------
    effects, variances
        One image of each for every study: lists of images or paths, patterns, or 4D images. Without `variances`, an
        effect of zero means no data, and Fisher's and Stouffer's methods take the effects for z maps.
    n
        The sample sizes. With them, a study's z follows from its t on n − 1 degrees of freedom.
    method
        About the population of studies: ``"mixed"`` (REML), ``"ols"`` or ``"stouffer_mixed"``. About these studies
        alone: ``"fixed"``, ``"stouffer"``, ``"stouffer_weighted"`` (by √n) or ``"fisher"``.
    design, contrast
        Groups and covariates, as for `ClusterInference`; for the first four methods.
    standardize
        Whether to divide each study by its typical spread between subjects (the median of standard error × √n), so that
        studies in different units can be compared.
    min_studies
        Voxels that fewer studies cover are left out.
    correction
        ``"none"``, ``"bonferroni"``, ``"fdr"``, or family-wise by sign flips or permutations, each with a whole new
        fit: ``"voxel"``, ``"cluster"``, ``"mass"`` or ``"tfce"``.
    two_sided, alpha, cluster_p, n_perm, mask, space, random_state, n_jobs
        As for `ClusterInference`.

    Notes
    -----
    ``maps`` holds ``z``, the uncorrected ``p``, ``p_corrected``, ``n_studies``, ``thresholded`` (z) and ``labels``. The
    methods that combine effects add ``effect`` and ``se``; ``"mixed"`` and ``"fixed"`` add ``tau2`` (zero for the
    latter) and ``i2`` (from 0 to 1). These are NaN where too few studies cover a voxel to fit it. The kinds of ``plot``
    are ``"glass"`` (in MNI space), and ``"slices"``, ``"forest"``, ``"coverage"`` and ``"i2"``, which take a point
    ``at=``.
    """

    effects = Parameter[Stack]()
    variances = Parameter[Stack | None]()
    n = Parameter[tuple[int, ...] | None]()
    method = Parameter[str]()
    standardize = Parameter[bool]()
    min_studies = Parameter[int]()

    _title = "Image-based meta-analysis"
    _map_name = _label = "z"
    _corrections = ("none", "bonferroni", "fdr", *PERMUTED)
    _nouns = "study", "studies"

    def __init__(
        self,
        effects: Any,
        variances: Any = None,
        *,
        n: Any = None,
        method: str = "mixed",
        design: Any = None,
        contrast: Any = None,
        standardize: bool = False,
        min_studies: int = 1,
        correction: str = "fdr",
        two_sided: bool = False,
        alpha: float = 0.05,
        cluster_p: float = 0.001,
        n_perm: int = 1000,
        mask: Any = None,
        space: str | None = None,
        random_state: int = 0,
        n_jobs: int = -1,
    ) -> None:
        given = dict(locals())
        method = options.choice("method", method, list(METHODS))
        if variances is None and method in _WEIGHTED:
            others = listed((repr(name) for name in METHODS if name not in (*_WEIGHTED, "ols")), 9)
            raise InputError(
                f"method={method!r} needs variances. Without them, use 'ols' on effects, or one of {others} on z maps."
            )
        if n is None and method == "stouffer_weighted":
            raise InputError("method='stouffer_weighted' needs the sample sizes. Pass n, or use 'stouffer'.")
        if method not in _WITH_DESIGN and not (design is None and contrast is None):
            raise InputError(f"method={method!r} takes no design or contrast. {listed(map(repr, _WITH_DESIGN))} do.")
        mask = None if mask is None else snapshot_mask(mask)
        effects, variances = estimates.snapshot_images(effects, variances, mask)
        own = {
            "effects": effects,
            "variances": variances,
            "n": estimates.sample_sizes(n, len(effects)),
            "method": method,
            "standardize": options.flag("standardize", standardize),
            "min_studies": options.whole("min_studies", min_studies, most=len(effects)),
            "mask": mask,
        }
        self._set_checked(own, given, len(effects))

    def to_foci(
        self, *, threshold: float = 3.09, min_voxels: int = 10, min_distance: float = 8, per_cluster: int = 3
    ) -> Foci:
        """Each study's peaks of both signs, as a paper would report them. Their z is in the column ``zstat``.

        A peak lies in a cluster of `min_voxels` or more whose z is beyond ±`threshold`. A cluster gives its
        `per_cluster` highest peaks, and no two peaks of a study are closer than `min_distance` mm.
        """
        rules: dict[str, Any] = {
            "threshold": options.positive("threshold", threshold, "standard errors"),
            "min_voxels": options.whole("min_voxels", min_voxels),
            "min_distance": options.not_negative("min_distance", min_distance),
            "per_cluster": options.whole("per_cluster", per_cluster),
        }
        affine, names, tables = self._mask.grid.affine, self._given.names, []
        for i, z in enumerate(self._study_z):
            volume = self._mask.volume(z)
            voxels = report_peaks(volume, affine[:3, :3], **rules)
            table = pd.DataFrame(apply_affine(affine, voxels), columns=["x", "y", "z"])
            size = np.nan if self.n is None else self.n[i]
            tables.append(table.assign(experiment=names[i], n=size, zstat=volume[tuple(voxels.T)].astype(float)))
        if not any(map(len, tables)):
            raise InputError(f"No study has a cluster of {min_voxels} voxels beyond z = ±{threshold:g}. Lower these.")
        notes = [
            f"These are the peaks of {self._rows} images, beyond z = ±{threshold:g}. They have both signs: use "
            ".query('zstat > 0') for activations.",
            *self.effects.notes,
        ]
        if silent := [name for name, table in zip(names, tables, strict=True) if table.empty]:
            notes.append(f"No peak passed in {listed(map(quoted, silent))}.")
        if self._mask.space != "mni":
            notes.append("The images are not known to be in MNI space, but their coordinates are taken as such.")
        return Foci._make(Foci(pd.concat(tables, ignore_index=True), space="MNI")._table, notes, None)

    # The studies.

    @property
    def _rows(self) -> int:
        return len(self.effects)

    @stage
    def _given(self) -> Estimates:
        return estimates.gather(self.effects, self.variances, self.mask, self.space, "study", self.min_studies)

    @property
    def _mask(self) -> Mask:
        assert isinstance(self._given.places, Mask)
        return self._given.places

    @stage
    def _coverage(self) -> np.ndarray:
        return (self._given.variances > 0).sum(axis=0, dtype=np.int32)

    @stage
    def _spreads(self) -> np.ndarray:
        return estimates.typical_spreads(self._given, self.n, self.variances is not None)

    @stage
    def _scaled(self) -> tuple[np.ndarray, np.ndarray]:
        y, v = self._given[:2]
        if not self.standardize:
            return y, v
        scale = np.nan_to_num(self._spreads, nan=1).astype(np.float32)[:, None]
        return y / scale, v if self.variances is None else v / scale**2

    @stage
    def _study_z(self) -> np.ndarray:
        y, v = self._given[:2]
        z = y / np.sqrt(np.where(v > 0, v, 1))
        if self.n is not None and self.variances is not None:
            for row, size in zip(z, self.n, strict=True):
                row[:] = z_from_whole_t(row, np.full(len(row), size - 1))
        return z

    # The model.

    @stage
    def _studies(self) -> Studies:
        if self.method in _WEIGHTED:
            return Studies(self.method, *self._scaled)
        has = (self._given.variances > 0).astype(np.float32)
        if self.method == "stouffer_weighted":
            n = np.array(self.n, float)[:, None]
            return Studies("fixed", self._study_z / np.sqrt(n), has / n)
        if self.method == "fisher":
            return Studies("fisher", self._study_z, has, self.two_sided)
        y = self._scaled[0] if self.method == "ols" else self._study_z
        return Studies("fixed" if self.method == "stouffer" else "ols", y, has)

    @stage
    def _fit(self) -> weighted.Fit:
        return self._studies.fit(self._model.matrix, self.n_jobs)

    @stage
    def _statistic(self) -> np.ndarray:
        return self._studies.z(self._fit, self._model.matrix)

    def _z(self) -> np.ndarray:
        return self._statistic

    @stage
    def _engine(self) -> Studies:
        studies, nuisance = self._studies, self._model.matrix[:, :-1]
        y = weighted.residuals(studies.y, studies.v, nuisance) if nuisance.size else studies.y
        return studies._replace(y=y)

    def _critical(self, p: float) -> float:
        return float(-special.ndtri(p))

    @property
    def _effort(self) -> float:
        return 200 if self.method in ("mixed", "fisher") else 30

    # What to show.

    @stage
    def _table(self) -> pd.DataFrame:
        peaks = self._clusters.peaks
        names = ["effect"] * (self.method in _OF_EFFECTS) + ["i2"] * (self.method in _WEIGHTED)
        columns = {name: getattr(self._fit, name)[peaks] for name in names} | {"n_studies": self._coverage[peaks]}
        return cluster_table(self._clusters, self._statistic, self._mask, named=self._mask.space == "mni", **columns)

    def _maps(self) -> dict[str, Callable[[], "Nifti1Image"]]:
        def fitted(name: str) -> Callable[[], "Nifti1Image"]:
            return lambda: self._mask.image(getattr(self._fit, name))

        names = ["effect", "se"] * (self.method in _OF_EFFECTS) + ["tau2", "i2"] * (self.method in _WEIGHTED)
        return {
            **{name: fitted(name) for name in names},
            **super()._maps(),
            "p_corrected": lambda: self._mask.image(self._corrected_p, fill=1),
            "n_studies": lambda: self._mask.image(self._coverage),
        }

    def _headline(self) -> str:
        return f"{self._rows} studies, {self._model.words}, method {self.method!r}. {self._outcome()}"

    def _notes(self) -> list[str]:
        notes = list(self._given.notes)
        if self.method not in _OF_EFFECTS:
            notes += ["There are no variances, so the effects were taken for z maps."] * (self.variances is None)
        elif self.standardize:
            notes.append(f"Each study was divided by its {self._unit}, so effects are in that unit.")
        else:
            notes += estimates.units_note(self._spreads, self._given.names, 5, "If so, pass standardize=True.")
        if unfitted := int(np.isnan(self._fit.se).sum()):
            notes.append(f"In {counted(unfitted, 'voxel')} the studies are too few or too alike for a test: z is 0.")
        if self._studies.kind in ("fixed", "fisher"):
            notes.append(
                "This method speaks of these studies alone: one strong study can carry it. See method='mixed'."
            )
        if self.method in _WEIGHTED and np.isfinite(i2 := self._fit.i2[self._clusters.members]).any():
            notes.append(f"In the surviving voxels, the median heterogeneity I² is {np.nanmedian(i2):.0%}.")
        return [*notes, *self._test_notes()]

    @property
    def _unit(self) -> str:
        spread = "median absolute effect" if self.variances is None else "median standard error"
        return spread + " × √n" * (self.n is not None)

    def _methods(self) -> list[str]:
        sentences = [
            f"The images of {self._rows} studies were combined in {self._mask.size:,} voxels (Salimi-Khorshidi et al., "
            f"2009) by {METHODS[self.method]}. Each voxel used the studies that covered it."
        ]
        if self.standardize and self.method in _OF_EFFECTS:
            sentences.append(f"Each study was first divided by its {self._unit}.")
        if self.method not in _OF_EFFECTS and self.variances is not None:
            source = "its t on n − 1 degrees of freedom" if self.n else "its effect over its standard error"
            sentences.append(f"A study's z came from {source}.")
        return [*sentences, *self._test_methods()]

    def _plots(self) -> dict[str, Plot]:
        def whole(values: Callable[[], np.ndarray], label: str, caption: str) -> Plot:
            def draw(at: Any = None) -> "Figure":
                return pictures.slices(pictures.Shown(self._mask, values(), label, None, self._background, "scale"), at)

            return Plot(draw, caption)

        plots = super()._plots() | {
            "forest": Plot(self._plot_forest, "Each study's estimate at the peak, and their combination"),
            "coverage": whole(lambda: self._coverage, "studies", "The number of studies that cover each voxel"),
        }
        if self.method in _WEIGHTED:
            plots["i2"] = whole(lambda: self._fit.i2, "I²", "The share of the variance that lies between studies")
        return plots

    def _plot_forest(self, at: Any = None) -> "Figure":
        from ..display.estimates import forest_chart

        place = self._mask.voxel_at("at", self._shown().peak() if at is None else at)
        y, v = (values[:, place].astype(float) for values in self._scaled)
        has, fit = v > 0, self._fit
        title = f"{pictures.place_name(self._mask, place)}: z = {self._statistic[place]:.2f}"
        if self.method not in _OF_EFFECTS:
            z = np.where(has, self._study_z[:, place], np.nan)
            return forest_chart(self._given.names, z, 1.96 * has, has * 1.0, None, "z", title)
        reach = 1.96 if self.method == "fixed" else special.stdtrit(max(fit.df[place], 1), 0.975)
        weights = (
            has / (np.where(has, v, 1) + np.nan_to_num(fit.tau2[place])) if self.method in _WEIGHTED else has * 1.0
        )
        title += f", I² = {fit.i2[place]:.0%}" if np.isfinite(fit.i2[place]) and self.method in _WEIGHTED else ""
        combined = ("combined" if self.design is None else "contrast", fit.effect[place], reach * fit.se[place])
        errors = 1.96 * np.sqrt(v) * (self.variances is not None)
        return forest_chart(self._given.names, np.where(has, y, np.nan), errors, weights, combined, "effect", title)

    def _controls(self) -> list[Control]:
        methods = list(METHODS if self.design is None and self.contrast is None else _WITH_DESIGN)
        lacking = _WEIGHTED * (self.variances is None) + ("stouffer_weighted",) * (self.n is None)
        return [
            Choice("method", "method", self.method, [name for name in methods if name not in lacking]),
            Choice("standardize", "units", self.standardize, [("as given", False), ("standardised", True)]),
            *super()._controls(),
        ]

    def _beside(self, png: bytes, view: Mapping[str, Any]) -> bytes:
        return pictures.with_chart(png, self._mask, view, self._plot_forest, 2.1)
