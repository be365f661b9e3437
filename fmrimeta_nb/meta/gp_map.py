"""What Gaussian-process results share: a predictive mean and its standard deviation in each voxel."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..display.content import Control, Plot, Slider
from ..errors import counted
from ..inputs import options
from ..maps import pictures
from ..maps.table import cluster_table
from ..maps.thresholded import ThresholdedMap
from ..numerics.inference.thresholds import Clusters, group_voxels
from ..stages import Parameter, stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from nibabel import Nifti1Image

CAVEATS = (
    "Papers report peaks because they are large, and say nothing of the places between. So this map "
    "overstates effects.",
    "z is the mean over its SD. It is not a corrected test, and the threshold holds no error rate.",
)


class GpMap(ThresholdedMap):
    """`_statistic` is the mean."""

    threshold = Parameter[float]()

    _map_name = _label = "mean"

    @property
    @abstractmethod
    def _sd(self) -> np.ndarray: ...

    @abstractmethod
    def _evidence_near(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The foci's places and z for a profile, and the distance within which to show them."""

    @stage
    def _z_scores(self) -> np.ndarray:
        return self._statistic / self._sd

    def _z(self) -> np.ndarray:
        return self._z_scores

    @stage
    def _clusters(self) -> Clusters:
        members = np.flatnonzero(np.abs(self._z_scores) >= self.threshold)
        found = group_voxels(self._z_scores, members, self._mask.voxels, self._mask.grid.shape)
        return found._replace(threshold=float(np.abs(self._statistic[members]).min(initial=np.inf)))

    @stage
    def _table(self) -> pd.DataFrame:
        peaks, named = self._clusters.peaks, self._mask.space == "mni"
        more = {"mean": self._statistic[peaks], "sd": self._sd[peaks]}
        return cluster_table(self._clusters, self._z_scores, self._mask, named=named, **more).drop(columns="p")

    def _maps(self) -> dict[str, Callable[[], "Nifti1Image"]]:
        shared = super()._maps()
        del shared["p"]
        return shared | {"sd": lambda: self._mask.image(self._sd)}

    def _outcome(self) -> str:
        if self._table.empty:
            return f"No voxel has |z| ≥ {self.threshold:g}. The largest is {np.abs(self._z_scores).max():.3g}."
        up = int((self._table["mean"] > 0).sum())
        return f"At |z| ≥ {self.threshold:g}: {counted(up, 'positive cluster')} and {len(self._table) - up} negative."

    def _threshold_methods(self) -> str:
        return f"Voxels were shown where the mean was at least {self.threshold:g} SD from zero, without correction."

    def _shown(self, *, thresholded: bool = True) -> pictures.Shown:
        shown = super()._shown(thresholded=thresholded)
        return shown._replace(focus=int(np.abs(self._z_scores).argmax())) if thresholded else shown

    def _card(self) -> Any:
        """The caveats stand in the headline, where they cannot be folded away."""
        card = super()._card()
        notes = [note for note in card.notes if note not in CAVEATS]
        return card._replace(headline=" ".join([card.headline, *CAVEATS]), notes=notes)

    def _plots(self) -> dict[str, Plot]:
        def sd(at: Any = None) -> "Figure":
            return pictures.slices(self._shown()._replace(values=self._sd, label="SD", scheme="scale"), at)

        plots = super()._plots() | {"sd": Plot(sd, "The uncertainty of the mean")}
        profile = {"profile": Plot(self._plot_profile, "The mean along a line, with its 95 % band and the nearby foci")}
        return profile | plots if sorted(self._mask.grid.shape)[1] == 1 else plots | profile

    def _plot_profile(self, at: Any = None, axis: str = "x") -> "Figure":
        from ..display.estimates import profile_chart

        return profile_chart(*self._profile(at, axis))

    def _profile(self, at: Any, axis: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, str, str]:
        mask, world = self._mask, "xyz".index(options.choice("axis", axis, ["x", "y", "z"]))
        place = mask.voxel_at("at", self._shown().peak() if at is None else at)
        index: list[Any] = list(np.unravel_index(mask.voxels[place], mask.grid.shape))
        index[int(np.abs(mask.grid.affine[world, :3] / mask.grid.zooms).argmax())] = slice(None)
        line = mask.index[tuple(index)]
        line = line[np.flatnonzero(line >= 0)[0] : np.flatnonzero(line >= 0)[-1] + 1]
        along, mean = (
            np.where(line >= 0, values, np.nan) for values in (mask.to_mm(line)[:, world], self._statistic[line])
        )
        xyz, z, reach = self._evidence_near()
        away = np.linalg.norm(np.delete(xyz - mask.to_mm(np.array([place])), world, axis=1), axis=1) / reach
        near = away <= 1.5
        title = f"Through {pictures.place_name(mask, place)}, with the foci within {1.5 * reach:.0f} mm"
        foci = np.column_stack([xyz[near, world], z[near], np.exp(-(away[near] ** 2) / 2)])
        return (along, mean, 1.96 * self._sd[line], foci, f"{axis} (mm)", title if len(z) else "The difference")

    def _controls(self) -> list[Control]:
        return [Slider("threshold", "|z| from", self.threshold, 0.5, 8.0, 0.1), *super()._controls()]

    def _beside(self, png: bytes, view: Mapping[str, Any]) -> bytes:
        from ..display.estimates import paint_profile

        return pictures.with_chart(png, self._mask, view, lambda at: paint_profile(*self._profile(at, "x")), 2.1)
