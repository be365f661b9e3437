"""Arrays to and from SimpleITK, which is an extra and so is imported on first use."""

from importlib import import_module
from typing import Any

import numpy as np


def library() -> Any:
    """The module."""
    return import_module("SimpleITK")


def as_image(data: np.ndarray, zooms: Any = (1, 1, 1)) -> Any:
    """An image that starts at zero and runs along the array's axes. A fourth axis makes it one of vectors."""
    image = library().GetImageFromArray(np.ascontiguousarray(data.swapaxes(0, 2)), isVector=data.ndim == 4)
    image.SetSpacing([float(side) for side in zooms])
    return image


def as_array(image: Any) -> np.ndarray:
    """The inverse of `as_image`."""
    return library().GetArrayFromImage(image).swapaxes(0, 2)


def tool(name: str, **settings: Any) -> Any:
    """A filter on one thread, so that its sums do not depend on the number of cores."""
    made = getattr(library(), name)()
    for setting, value in {"NumberOfThreads": 1, "NumberOfWorkUnits": 1, **settings}.items():
        getattr(made, f"Set{setting}")(value)
    return made
