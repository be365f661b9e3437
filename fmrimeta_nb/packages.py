"""Ways to wait less for imports."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path


def package_folder(name: str) -> Path:
    """Where a package lies, without importing it."""
    spec = find_spec(name)
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(f"fmrimeta_nb needs {name}: pip install {name.replace('_', '-')}")
    return Path(spec.origin).parent


@contextmanager
def no_collecting() -> Iterator[None]:
    """Pause the garbage collector. During large imports it finds nothing, and takes a fifth of the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
