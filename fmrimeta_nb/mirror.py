"""The one way from an object to its view, which is imported only when something is to be shown."""

import importlib
from functools import cache
from typing import Any

from .packages import no_collecting


def view_of(shown: object) -> Any:
    """The view of a ``meta.ale.AleMetaAnalysis`` is a ``views.meta.ale.AleMetaAnalysisView``, and so on.

    A class without a view of its own has that of its base.
    """
    kind: type = type(shown)
    return _view_class(kind)(shown)


@cache
@no_collecting()
def _view_class(kind: type) -> Any:
    for base in kind.__mro__:
        package, _, path = base.__module__.partition(".")
        if package == __package__:
            views = vars(importlib.import_module(f".views.{path}", package))
            if (name := f"{base.__name__}View") in views:
                return views[name]
    raise TypeError(f"{kind.__name__} has no view.")
