"""An analysis whose result is a map with surviving clusters: its images, pictures and explorer."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ..analysis import Analysis
from ..display.content import Control, Frame, Plot
from ..inputs.volumes.masks import Mask
from ..numerics.inference.scores import z_from_log_p
from ..numerics.inference.thresholds import Clusters
from . import pictures

if TYPE_CHECKING:
    from nibabel import Nifti1Image


class ThresholdedMap(Analysis):
    """Arrays hold one value for each voxel of `_mask`."""

    _map_name: str  # the key of the statistic in `maps`
    _label: str  # its name in pictures and sentences

    @property
    @abstractmethod
    def _mask(self) -> Mask: ...

    @property
    @abstractmethod
    def _statistic(self) -> np.ndarray: ...

    @property
    @abstractmethod
    def _clusters(self) -> Clusters: ...

    @property
    @abstractmethod
    def _table(self) -> pd.DataFrame: ...

    @property
    def _log_p(self) -> np.ndarray:
        """Uncorrected. A subclass with a test supplies this or `_z`, and the other follows."""
        return special.log_ndtr(-self._z())

    def _z(self) -> np.ndarray:
        return z_from_log_p(self._log_p)

    def _ranking(self) -> np.ndarray:
        """The values by which `compare_maps` thresholds and orders the voxels."""
        return self._z()

    @property
    def _background(self) -> "Nifti1Image | None":
        return pictures.background_of(self._mask)

    def _input_images(self) -> dict[str, "Nifti1Image"]:
        return {"mask": self._mask.image(np.ones(self._mask.size, np.uint8))}

    def _main_table(self) -> pd.DataFrame:
        return self._table

    def _maps(self) -> dict[str, Callable[[], "Nifti1Image"]]:
        def surviving(values: Callable[[Clusters], np.ndarray]) -> Callable[[], "Nifti1Image"]:
            return lambda: self._mask.image(values(self._clusters), at=self._clusters.members)

        return {
            self._map_name: lambda: self._mask.image(self._statistic),
            "p": lambda: self._mask.image(np.exp(self._log_p), fill=1),
            "z": lambda: self._mask.image(self._z()),
            "thresholded": surviving(lambda clusters: self._statistic[clusters.members]),
            "labels": surviving(lambda clusters: clusters.labels.astype(np.int32) + 1),
        }

    def _main_map(self) -> str:
        return "thresholded" if len(self._table) else self._map_name

    def _plots(self) -> dict[str, Plot]:
        glass = Plot(lambda: pictures.glass(self._shown()), f"The {self._label} map on a glass brain")
        return {
            **({"glass": glass} if self._background is None else {}),
            "slices": Plot(
                lambda at=None: pictures.slices(self._shown().whole_if_empty(), at),
                f"Slices through the largest {self._label}",
            ),
        }

    def _shown(self, *, thresholded: bool = True) -> pictures.Shown:
        return pictures.Shown(
            self._mask, self._statistic, self._label, self._clusters if thresholded else None, self._background
        )

    def _controls(self) -> list[Control]:
        return pictures.slice_controls(self._shown())

    def _frame(self, view: Mapping[str, Any]) -> Frame:
        return Frame(self._beside(pictures.live(self._shown(), view), view), self._headline(), self._table)

    def _beside(self, png: bytes, view: Mapping[str, Any]) -> bytes:
        """The explorer's slices with whatever goes below them."""
        return png
