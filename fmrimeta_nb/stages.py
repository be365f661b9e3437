"""Results that are cached by the parameters that they turn out to read.

A stage is a method that runs at most once. While it runs, every parameter that it reads, itself or through other
stages, is recorded. Its result then serves any analysis made by ``replace`` that agrees on those parameters. So nobody
has to list what a stage depends on, and the list cannot go out of date.
"""

import threading
from collections.abc import Callable, Collection, Iterable
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

T = TypeVar("T")

_KEEP = 4  # results of each stage that a family of analyses holds, beside those of its living members
_lock = threading.Lock()
_reading: ContextVar[tuple[object, set[str]] | None] = ContextVar("reading", default=None)


class _Result(NamedTuple):
    needs: dict[str, Any]
    value: Any


class Memory:
    """One object's checked parameters, and the results that it shares with the objects that it replaces."""

    def __init__(self, values: dict[str, Any], parent: "Memory | None" = None, changed: Collection[str] = ()) -> None:
        self.values = values
        self.own: dict[str, _Result] = {}
        self.family: dict[str, list[_Result]] = {} if parent is None else parent.family
        if parent is not None:
            for name in values.keys() - changed:  # data go by identity, which checking them again must not break
                values[name] = parent.values[name] if _is_copy(values[name], parent.values[name]) else values[name]
            self.own.update({name: result for name, result in parent.own.copy().items() if self._agrees(result)})

    def used(self, names: Iterable[str]) -> None:
        """Let the running stage depend on these parameters."""
        reading = _reading.get()
        if reading is not None and reading[0] is self:
            reading[1].update(names)

    def result(self, name: str, compute: Callable[[], T]) -> T:
        """A stage's result: this object's own, a relative's, or a new one."""
        result = self.own.get(name)
        if result is None:
            with _lock:
                result = next(filter(self._agrees, self.family.get(name, [])), None)
            result = self.own[name] = result or self._run(compute)
            with _lock:
                others = [other for other in self.family.get(name, []) if other is not result]
                self.family[name] = [result, *others][:_KEEP]
        self.used(result.needs)
        return result.value

    def _agrees(self, result: _Result) -> bool:
        return all(_same(self.values[name], value) for name, value in result.needs.items())

    def _run(self, compute: Callable[[], Any]) -> _Result:
        names: set[str] = set()
        token = _reading.set((self, names))
        try:
            value = compute()
        finally:
            _reading.reset(token)
        return _Result({name: self.values[name] for name in names}, value)


class Staged(Protocol):
    """An object that can have stages."""

    _memory: Memory


class stage(Generic[T]):
    """Decorates a method as a cached result. Callers must not change what it returns."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.__wrapped__, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Staged, owner: type | None = None) -> T:
        if instance is None:
            return self
        memory = instance._memory  # noqa: SLF001  (a descriptor is part of its class)
        return memory.result(self.__wrapped__.__qualname__, lambda: self.__wrapped__(instance))


def _is_copy(checked: Any, old: Any) -> bool:
    """Whether checking `old` again merely copied it. Beside other new data it may have been resampled or reordered."""
    if isinstance(checked, tuple) and isinstance(old, tuple):
        return len(checked) == len(old) and all(map(_is_copy, checked, old))
    if type(checked) is not type(old):
        return False
    if hasattr(type(old), "affine"):
        return checked.shape == old.shape and bool((checked.affine == old.affine).all())
    return checked.equals(old) if hasattr(type(old), "equals") else _same(checked, old)


def _same(a: Any, b: Any) -> bool:
    """Plain values are compared by value, and data by identity."""
    return a is b or (type(a) is type(b) and isinstance(a, str | int | float | Path) and a == b)
