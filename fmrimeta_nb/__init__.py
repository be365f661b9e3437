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
    from .group.bayes import BayesGroup
    from .group.bayes_contrast import BayesContrast, order_probability
    from .group.cluster_inference import ClusterInference
    from .maps.comparison import MapComparison, compare_maps
    from .meta.ale import AleMetaAnalysis
    from .meta.clustering import FociClustering
    from .meta.coactivation import CoactivationNetwork
    from .meta.conjunction import MetaConjunction
    from .meta.contrast import MetaContrast
    from .meta.images import ImageMetaAnalysis
    from .meta.kda import KdaMetaAnalysis

__version__ = "0.1.0"
__all__ = [
    "AleMetaAnalysis",
    "BayesContrast",
    "BayesGroup",
    "ClusterInference",
    "CoactivationNetwork",
    "Foci",
    "FociClustering",
    "Glm",
    "ImageMetaAnalysis",
    "InputError",
    "KdaMetaAnalysis",
    "MapComparison",
    "MetaConjunction",
    "MetaContrast",
    "ParcelOverlap",
    "ParcelTest",
    "Parcellation",
    "TimingAnalysis",
    "compare_maps",
    "datasets",
    "order_probability",
    "parcel_overlap",
    "preprocess",
    "read_foci",
    "simulate",
]

_HOMES = {
    "AleMetaAnalysis": "meta.ale",
    "BayesContrast": "group.bayes_contrast",
    "BayesGroup": "group.bayes",
    "ClusterInference": "group.cluster_inference",
    "CoactivationNetwork": "meta.coactivation",
    "Foci": "foci",
    "FociClustering": "meta.clustering",
    "Glm": "first_level.glm",
    "ImageMetaAnalysis": "meta.images",
    "InputError": "errors",
    "KdaMetaAnalysis": "meta.kda",
    "MapComparison": "maps.comparison",
    "MetaConjunction": "meta.conjunction",
    "MetaContrast": "meta.contrast",
    "ParcelOverlap": "first_level.parcel_overlap",
    "ParcelTest": "first_level.parcel_test",
    "Parcellation": "first_level.parcellation",
    "TimingAnalysis": "first_level.timing",
    "compare_maps": "maps.comparison",
    "datasets": "datasets",
    "order_probability": "group.bayes_contrast",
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
