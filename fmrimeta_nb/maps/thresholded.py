"""An analysis whose result is a map with surviving clusters: its records and images."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
from nibabel import Nifti1Image
from scipy import special

from ..analysis import Analysis
from ..inputs.volumes.masks import Mask
from ..numerics.inference.scores import z_from_log_p
from ..numerics.inference.thresholds import Clusters
from ..records import record
from .space import Space, plain_space


class Statistic(NamedTuple):
    """The map before any threshold."""

    name: str
    values: np.ndarray


class Uncorrected(NamedTuple):
    """The evidence in each voxel by itself."""

    log_p: np.ndarray


class Ranking(NamedTuple):
    """The values by which `compare_maps` thresholds and orders the voxels."""

    values: np.ndarray


class NullScores(NamedTuple):
    """Each voxel's score in a permutation test, and the highest score of each null map."""

    scores: np.ndarray
    maxima: np.ndarray


class ThresholdedMap(Analysis):
    """Arrays hold one value for each voxel of `_mask`."""

    _map_name: ClassVar[str]  # the key of the statistic in `maps`

    @property
    @abstractmethod
    def _mask(self) -> Mask: ...

    @property
    @abstractmethod
    def _statistic(self) -> np.ndarray: ...

    @property
    @record
    @abstractmethod
    def _clusters(self) -> Clusters: ...

    @property
    def _log_p(self) -> np.ndarray:
        """Uncorrected. A subclass with a test supplies this or `_z`, and the other follows."""
        return special.log_ndtr(-self._z())

    def _z(self) -> np.ndarray:
        return z_from_log_p(self._log_p)

    @record
    def _ranking(self) -> Ranking:
        return Ranking(self._z())

    @record
    def _space(self) -> Space:
        return plain_space(self._mask)

    @record
    def _whole_map(self) -> Statistic:
        return Statistic(self._map_name, self._statistic)

    @record
    def _uncorrected(self) -> Uncorrected:
        return Uncorrected(self._log_p)

    def _input_images(self) -> dict[str, Nifti1Image]:
        return {"mask": self._mask.image(np.ones(self._mask.size, np.uint8))}

    def _maps(self) -> dict[str, Callable[[], Nifti1Image]]:
        def surviving(values: Callable[[Clusters], np.ndarray]) -> Callable[[], Nifti1Image]:
            return lambda: self._mask.image(values(self._clusters), at=self._clusters.members)

        return {
            self._map_name: lambda: self._mask.image(self._statistic),
            "p": lambda: self._mask.image(np.exp(self._log_p), fill=1),
            "z": lambda: self._mask.image(self._z()),
            "thresholded": surviving(lambda clusters: self._statistic[clusters.members]),
            "labels": surviving(lambda clusters: clusters.labels.astype(np.int32) + 1),
        }
