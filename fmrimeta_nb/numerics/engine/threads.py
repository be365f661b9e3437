"""Keeping linear algebra on one thread. For small matrices, more threads take several times as long."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_users: list[Any] = []  # the limit is the whole process's, so the first user sets it and the last one lifts it


@contextmanager
def one_thread(wanted: bool = True) -> Iterator[None]:
    """Limit BLAS and LAPACK within the block."""
    if not wanted:
        yield
        return
    with _lock:
        _users.append(_users[0] if _users else _libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _users.pop()
            if not _users:
                limit.restore_original_limits()


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401, PLC0415  (SciPy has a BLAS of its own)
    from threadpoolctl import ThreadpoolController  # noqa: PLC0415

    return ThreadpoolController()
