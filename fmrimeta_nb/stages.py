"""Read-only parameters, and results that are cached by the parameters that they turn out to read.

A stage is a method that runs at most once. While it runs, every parameter that it reads, itself or through other
stages, is recorded. Its result then serves any analysis made by ``replace`` that agrees on those parameters. So nobody
has to list what a stage depends on, and the list cannot go out of date.
"""

import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, Generic, NamedTuple, NoReturn, TypeVar

T = TypeVar("T")

_KEEP = 4  # results of each stage that a family of analyses holds, beside those of its living members
_lock = threading.Lock()
_reading: ContextVar[tuple[object, set[str]] | None] = ContextVar("reading", default=None)


class _Result(NamedTuple):
    needs: dict[str, Any]
    value: Any


class Staged:
    """An immutable object with `Parameter` and `stage` attributes."""

    _values: dict[str, Any]
    _own: dict[str, _Result]
    _family: dict[str, list[_Result]]

    def _set(self, **values: Any) -> None:
        """Store the checked parameters; for ``__init__`` to call.

        ``_parent`` may have been set beforehand to the object that this one replaces, and the names that changed. Then
        their results are shared.
        """
        parent, changed = vars(self).pop("_parent", (None, values))
        for name in values.keys() - changed:  # data go by identity, which checking them again must not break
            values[name] = parent._values[name] if _is_copy(values[name], parent._values[name]) else values[name]
        vars(self).update(_values=values, _own={}, _family={} if parent is None else parent._family)
        if parent is not None:
            self._own.update({name: result for name, result in parent._own.copy().items() if self._agrees(result)})

    def _agrees(self, result: _Result) -> bool:
        return all(_same(self._values[name], value) for name, value in result.needs.items())

    def _record(self, names: Any) -> None:
        reading = _reading.get()
        if reading is not None and reading[0] is self:
            reading[1].update(names)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        hint = f" Use .replace({name}=...) to get a new one." if name in self._values else ""
        raise AttributeError(f"{type(self).__name__} cannot be changed.{hint}")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)


class Parameter(Generic[T]):
    """A read-only attribute. One that never affects results, such as `n_jobs`, is not recorded."""

    def __init__(self, *, affects_results: bool = True) -> None:
        self._affects_results = affects_results

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Staged, owner: type | None = None) -> T:
        if instance is None:
            return self
        if self._name not in instance._values:
            raise AttributeError(f"This {type(instance).__name__} has no {self._name}.")
        if self._affects_results:
            instance._record([self._name])
        return _handed_out(instance._values[self._name])


class stage(Generic[T]):
    """Decorates a method as a cached result. Callers must not change what it returns."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute
        self._name = compute.__qualname__
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Staged, owner: type | None = None) -> T:
        if instance is None:
            return self
        result = instance._own.get(self._name)
        if result is None:
            with _lock:
                result = next(filter(instance._agrees, instance._family.get(self._name, [])), None)
            result = instance._own[self._name] = result or self._run(instance)
            with _lock:
                others = [other for other in instance._family.get(self._name, []) if other is not result]
                instance._family[self._name] = [result, *others][:_KEEP]
        instance._record(result.needs)
        return result.value

    def _run(self, instance: Staged) -> _Result:
        names: set[str] = set()
        token = _reading.set((instance, names))
        try:
            value = self._compute(instance)
        finally:
            _reading.reset(token)
        return _Result({name: instance._values[name] for name in names}, value)


def _handed_out(value: Any) -> Any:
    """Tables are copied, since the caller could change them."""
    if isinstance(value, tuple):
        return tuple(map(_handed_out, value))
    return value.copy() if hasattr(value, "copy") else value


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
    return a is b or (type(a) is type(b) and isinstance(a, str | int | float) and a == b)
