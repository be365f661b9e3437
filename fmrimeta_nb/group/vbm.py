"""Voxel-based morphometry."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..display.content import Control, Slider
from ..errors import InputError, counted
from ..inputs import options
from ..inputs.groups.designs import GroupModel, group_model
from ..inputs.volumes.masks import Mask, snapshot_mask
from ..inputs.volumes.stacks import Stack, read_stack, stack_mask
from ..numerics.signals import filters
from ..stages import Parameter, stage
from .cluster_inference import ClusterInference


class Vbm(ClusterInference):
    """Where do people differ in the amount of grey matter? Modulation, smoothing and masking, then `ClusterInference`.

    Parameters
    ----------
    images
        One grey-matter map a subject, already segmented and warped to a common space.
    design, contrast
        As for `ClusterInference`. Put covariates such as age or intracranial volume in the design.
    jacobians
        The determinants of the warps, one image a subject. The maps are multiplied by them, so that values stand for
        amounts instead of concentrations. Leave them out if the maps are modulated already.
    fwhm
        Of the smoothing, in mm; None if the maps are smooth already.
    min_density
        Voxels are analysed where the smoothed maps' mean reaches this.
    total_volume
        Whether to add each subject's total grey matter, centred, as the covariate ``total_volume``.
    correction, adjust, estimator, two_sided, alpha, cluster_p, n_perm, mask, space, random_state, n_jobs
        As for `ClusterInference`. Grey-matter maps are very uneven in smoothness, so sizes are in resels by default.

    Notes
    -----
    The maps, the table and the plots are those of `ClusterInference`.
    """

    jacobians = Parameter[Stack | None]()
    fwhm = Parameter[float | None]()
    min_density = Parameter[float]()
    total_volume = Parameter[bool]()

    _title = "Voxel-based morphometry"

    def __init__(
        self,
        images: Any,
        *,
        design: Any,
        contrast: Any = None,
        jacobians: Any = None,
        fwhm: float | None = 8,
        min_density: float = 0.1,
        total_volume: bool = False,
        correction: str = "cluster",
        adjust: str | None = "rpv",
        estimator: str = "jenkinson",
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
        if design is None:
            raise InputError("Vbm needs a design, since everybody has grey matter: give the groups or a covariate.")
        maps = read_stack(images, "images")
        warps = None if jacobians is None else read_stack(jacobians, "jacobians", like=maps.grid)
        if warps is not None and len(warps) != len(maps):
            raise InputError(
                f"There are {counted(len(maps), 'image')} but {counted(len(warps), 'Jacobian')}. Give one for each."
            )
        if warps is not None and (~(warps.at(maps.voxels) > 0))[maps.values > 0.1].mean() > 0.01:
            raise InputError(
                "jacobians must be positive wherever there is grey matter. If they are logarithms, take "
                "their exponential."
            )
        own = {
            "images": maps,
            "jacobians": warps,
            "fwhm": None if fwhm is None else options.positive("fwhm", fwhm, most=50),
            "min_density": options.not_negative("min_density", min_density),
            "total_volume": options.flag("total_volume", total_volume),
            "mask": None if mask is None else snapshot_mask(mask),
        }
        self._set_test(own, given)

    @property
    def volumes(self) -> pd.Series:
        """Each subject's grey matter in ml. Without modulation this is its volume after warping, not their own."""
        return pd.Series(self._totals, self.images.names("subject"), name="volume_ml", copy=True)

    @stage
    def _modulated(self) -> np.ndarray:
        maps = self.images
        return np.nan_to_num(maps.values if self.jacobians is None else maps.values * self.jacobians.at(maps.voxels))

    @stage
    def _totals(self) -> np.ndarray:
        return self._modulated.sum(axis=1, dtype=float) * abs(np.linalg.det(self.images.grid.affine)) / 1000

    @stage
    def _stack(self) -> Stack:
        maps, rows = self.images, np.array(self._modulated)
        for row in rows if self.fwhm else ():
            volume = np.zeros((*maps.grid.shape, 1), np.float32)
            volume.ravel()[maps.voxels] = row
            filters.smooth(volume, self.fwhm or 0, maps.grid.zooms)
            row[:] = volume.ravel()[maps.voxels]
        return replace(maps, values=rows)

    @stage
    def _mask(self) -> Mask:
        values = self._stack.values
        usable = (values.mean(axis=0) >= self.min_density) & (values.max(axis=0) > values.min(axis=0))
        return stack_mask(
            self._stack, usable, self.mask, self.space, f"a mean below {self.min_density:g} or a constant value"
        )

    @stage
    def _model(self) -> GroupModel:
        design = self.design
        assert design is not None
        if self.total_volume and "total_volume" in design:
            raise InputError("design has a column 'total_volume' already. Leave total_volume=True out.")
        return group_model(
            design.assign(total_volume=self._totals - self._totals.mean()) if self.total_volume else design,
            self.contrast,
            self._rows,
        )

    def _other_tables(self) -> dict[str, pd.DataFrame]:
        return super()._other_tables() | {"volumes": self.volumes.rename_axis("subject").to_frame()}

    def _notes(self) -> list[str]:
        notes, values = [], self.images.values
        if self.images.lowest < -0.2 or np.nanpercentile(values[:, ::10], 99) > 3:
            notes.append(
                "The values are not fractions of a voxel, so min_density and the volumes may be off. Are "
                "these grey-matter maps?"
            )
        if np.isnan(values).any():
            notes.append("NaN counts as no grey matter.")
        if self.jacobians is None:
            notes.append(
                "No Jacobians were given. Unless the maps were modulated before, this tests concentration, not volume."
            )
        return [
            *super()._notes(),
            *notes,
            "A difference may also come from how well each group was segmented and warped.",
        ]

    def _methods(self) -> list[str]:
        steps = ["multiplied by their Jacobians"] * (self.jacobians is not None) + (
            [f"smoothed by {self.fwhm:g} mm FWHM"] if self.fwhm else []
        )
        steps.append(f"masked at a mean of {self.min_density:g}")
        return [
            f"For voxel-based morphometry (Ashburner & Friston, 2000), grey-matter maps were {', '.join(steps)}.",
            *super()._methods(),
        ]

    def _controls(self) -> list[Control]:
        return [
            Slider("fwhm", "FWHM (mm)", self.fwhm or 8.0, 2.0, 16.0, 1.0, "no smoothing", self.fwhm is None),
            *super()._controls(),
        ]
