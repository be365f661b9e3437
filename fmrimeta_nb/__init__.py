"""fMRI analysis and meta-analysis for Jupyter.

Every analysis is an immutable value that computes its results on first use, shows itself as a card and can be explored
with sliders. The names below are the public interface; each is imported when it is first used.
"""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from . import datasets, simulate
    from .errors import InputError
    from .first_level.glm import Glm
    from .first_level.parcel_overlap import ParcelOverlap, parcel_overlap
    from .first_level.parcel_test import ParcelTest
    from .first_level.parcellation import Parcellation
    from .first_level.preprocess import preprocess
    from .first_level.timing import TimingAnalysis
    from .foci import Foci, read_foci
    from .meta.ale import AleMetaAnalysis
    from .meta.clustering import FociClustering
    from .meta.coactivation import CoactivationNetwork
    from .meta.conjunction import MetaConjunction
    from .meta.contrast import MetaContrast
    from .meta.kda import KdaMetaAnalysis

__version__ = "0.1.0"
__all__ = [
    "AleMetaAnalysis",
    "CoactivationNetwork",
    "Foci",
    "FociClustering",
    "Glm",
    "InputError",
    "KdaMetaAnalysis",
    "MetaConjunction",
    "MetaContrast",
    "ParcelOverlap",
    "ParcelTest",
    "Parcellation",
    "TimingAnalysis",
    "datasets",
    "parcel_overlap",
    "preprocess",
    "read_foci",
    "simulate",
]

_HOMES = {
    "AleMetaAnalysis": "meta.ale",
    "CoactivationNetwork": "meta.coactivation",
    "Foci": "foci",
    "FociClustering": "meta.clustering",
    "Glm": "first_level.glm",
    "InputError": "errors",
    "KdaMetaAnalysis": "meta.kda",
    "MetaConjunction": "meta.conjunction",
    "MetaContrast": "meta.contrast",
    "ParcelOverlap": "first_level.parcel_overlap",
    "ParcelTest": "first_level.parcel_test",
    "Parcellation": "first_level.parcellation",
    "TimingAnalysis": "first_level.timing",
    "datasets": "datasets",
    "parcel_overlap": "first_level.parcel_overlap",
    "preprocess": "first_level.preprocess",
    "read_foci": "foci",
    "simulate": "simulate",
}


def __getattr__(name: str) -> _typing.Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _importlib.import_module(f".{_HOMES[name]}", __name__)
    globals()[name] = module if _HOMES[name] == name else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
