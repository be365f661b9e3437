"""Where an analysis's maps lie."""

from typing import Any, NamedTuple

import numpy as np

from ..inputs.volumes.images import make_image
from ..inputs.volumes.masks import Mask


class Space(NamedTuple):
    """The voxels of the maps, and an image of bytes that lies behind them; None is the MNI template."""

    mask: Mask
    background: Any


def plain_space(mask: Mask) -> Space:
    """MNI space has its template. Elsewhere, the background is the mask in grey."""
    is_mni = mask.space == "mni"
    return Space(mask, None if is_mni else make_image(mask.inside * np.uint8(150), mask.grid.affine, "aligned"))
