"""fMRI analysis and meta-analysis for Jupyter.

Every analysis is an immutable value that computes its results on first use, shows itself as a card and can be explored
with sliders. The public names stand in ``__init__.pyi``; each is imported when it is first used.
"""

import lazy_loader as _lazy_loader

from . import _moved
from .packages import no_collecting as _no_collecting

__version__ = "0.2.0"
_find, _, __all__ = _lazy_loader.attach_stub(__name__, __file__)
__getattr__ = _no_collecting()(_find)

_moved.install()


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
