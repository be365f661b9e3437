"""The way to the data files of packages that would take seconds to import."""

from importlib.util import find_spec
from pathlib import Path


def package_folder(name: str) -> Path:
    """Where a package lies, without importing it."""
    spec = find_spec(name)
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(f"fmrimeta_nb needs {name}: pip install {name.replace('_', '-')}")
    return Path(spec.origin).parent
