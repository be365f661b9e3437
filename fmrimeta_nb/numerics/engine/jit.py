"""How hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])


def jit(function: F) -> F:
    """Compile on first call, release the GIL, and keep the machine code on disk if any cache folder is writable."""
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no folder that it may write to
        return numba.njit(**options)(function)


def vectorised(function: F) -> F:
    """A `helper` whose sums may be reordered, so that the compiler can spread its loops over vectors."""
    return numba.njit(_nrt=False, error_model="numpy", fastmath={"reassoc", "contract", "nsz", "nnan"})(function)


def helper(function: F) -> F:
    """A function that only compiled code calls, and that allocates nothing, so its arrays need no reference counts."""
    return numba.njit(_nrt=False, error_model="numpy")(function)
