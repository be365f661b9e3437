"""Public data: ``load_*`` gives the small tables that ship with the package."""

from ._shipped import load_pain, load_semantic

__all__ = ["load_pain", "load_semantic"]
