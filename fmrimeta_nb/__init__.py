"""fMRI analysis and meta-analysis for Jupyter.

Every analysis is an immutable value that computes its results on first use, shows itself as a card and can be explored
with sliders. The names below are the public interface; each is imported when it is first used.
"""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from . import datasets, simulate
    from .cache import use_cache
    from .errors import InputError
    from .first_level.glm import Glm
    from .first_level.motion import Motion
    from .first_level.parcel_overlap import ParcelOverlap, parcel_overlap
    from .first_level.parcel_test import ParcelTest
    from .first_level.parcellation import Parcellation
    from .first_level.preprocess import preprocess
    from .first_level.registration import Registration, register
    from .first_level.timing import TimingAnalysis
    from .foci import Foci, read_foci
    from .group.bayes import BayesGroup
    from .group.bayes_contrast import BayesContrast, order_probability
    from .group.cluster_inference import ClusterInference
    from .group.regions import RoiAnalysis
    from .group.vbm import Vbm
    from .maps.comparison import MapComparison, compare_maps
    from .meta.ale import AleMetaAnalysis
    from .meta.clustering import FociClustering
    from .meta.coactivation import CoactivationNetwork
    from .meta.conjunction import MetaConjunction
    from .meta.contrast import MetaContrast
    from .meta.gp import GpMetaAnalysis
    from .meta.gp_contrast import GpContrast
    from .meta.images import ImageMetaAnalysis
    from .meta.kda import KdaMetaAnalysis
    from .networks.components import Components
    from .networks.connectivity import Connectivity
    from .networks.correspondence import TripletCorrespondence
    from .networks.dcm import Dcm
    from .networks.dcm_comparison import DcmComparison
    from .networks.dual_regression import DualRegression
    from .networks.path_difference import PathDifference
    from .networks.path_model import PathModel
    from .networks.ppi import Ppi
    from .networks.seed import SeedConnectivity
    from .networks.triplets import TripletAnalysis
    from .upload import upload_foci

__version__ = "0.1.0"
__all__ = [
    "AleMetaAnalysis",
    "BayesContrast",
    "BayesGroup",
    "ClusterInference",
    "CoactivationNetwork",
    "Components",
    "Connectivity",
    "Dcm",
    "DcmComparison",
    "DualRegression",
    "Foci",
    "FociClustering",
    "Glm",
    "GpContrast",
    "GpMetaAnalysis",
    "ImageMetaAnalysis",
    "InputError",
    "KdaMetaAnalysis",
    "MapComparison",
    "MetaConjunction",
    "MetaContrast",
    "Motion",
    "ParcelOverlap",
    "ParcelTest",
    "Parcellation",
    "PathDifference",
    "PathModel",
    "Ppi",
    "Registration",
    "RoiAnalysis",
    "SeedConnectivity",
    "TimingAnalysis",
    "TripletAnalysis",
    "TripletCorrespondence",
    "Vbm",
    "compare_maps",
    "datasets",
    "order_probability",
    "parcel_overlap",
    "preprocess",
    "read_foci",
    "register",
    "simulate",
    "upload_foci",
    "use_cache",
]

_HOMES = {
    "AleMetaAnalysis": "meta.ale",
    "BayesContrast": "group.bayes_contrast",
    "BayesGroup": "group.bayes",
    "ClusterInference": "group.cluster_inference",
    "CoactivationNetwork": "meta.coactivation",
    "Components": "networks.components",
    "Connectivity": "networks.connectivity",
    "Dcm": "networks.dcm",
    "DcmComparison": "networks.dcm_comparison",
    "DualRegression": "networks.dual_regression",
    "Foci": "foci",
    "FociClustering": "meta.clustering",
    "Glm": "first_level.glm",
    "GpContrast": "meta.gp_contrast",
    "GpMetaAnalysis": "meta.gp",
    "ImageMetaAnalysis": "meta.images",
    "InputError": "errors",
    "KdaMetaAnalysis": "meta.kda",
    "MapComparison": "maps.comparison",
    "MetaConjunction": "meta.conjunction",
    "MetaContrast": "meta.contrast",
    "Motion": "first_level.motion",
    "ParcelOverlap": "first_level.parcel_overlap",
    "ParcelTest": "first_level.parcel_test",
    "Parcellation": "first_level.parcellation",
    "PathDifference": "networks.path_difference",
    "PathModel": "networks.path_model",
    "Ppi": "networks.ppi",
    "Registration": "first_level.registration",
    "RoiAnalysis": "group.regions",
    "SeedConnectivity": "networks.seed",
    "TimingAnalysis": "first_level.timing",
    "TripletAnalysis": "networks.triplets",
    "TripletCorrespondence": "networks.correspondence",
    "Vbm": "group.vbm",
    "compare_maps": "maps.comparison",
    "datasets": "datasets",
    "order_probability": "group.bayes_contrast",
    "parcel_overlap": "first_level.parcel_overlap",
    "preprocess": "first_level.preprocess",
    "read_foci": "foci",
    "register": "first_level.registration",
    "simulate": "simulate",
    "upload_foci": "upload",
    "use_cache": "cache",
}


def __getattr__(name: str) -> _typing.Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _importlib.import_module(f".{_HOMES[name]}", __name__)
    globals()[name] = module if _HOMES[name] == name else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
