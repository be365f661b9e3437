"""The module paths that stored pickles name, and that have moved since."""

import importlib
import sys
from types import ModuleType
from typing import Any

_HOMES = {
    "first_level.parcel_test": "first_level.patchiness",
    "inputs.images": "inputs.volumes.images",
    "inputs.stacks": "inputs.volumes.stacks",
}


class _Moved(ModuleType):
    """Stands in for a module, which it imports only when a class is asked for."""

    def __getattr__(self, name: str) -> Any:
        if not name[0].isupper():  # tools that search all modules ask for such as __file__
            raise AttributeError(name)
        return getattr(importlib.import_module(f".{_HOMES[self.__name__.partition('.')[2]]}", __package__), name)


def install() -> None:
    """Make the old paths importable."""
    for old in _HOMES:
        sys.modules[f"{__package__}.{old}"] = _Moved(f"{__package__}.{old}")
