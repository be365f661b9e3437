"""Records: the named results through which views and other analyses know an analysis.

A record is a small class of plain data. An object offers one by marking the private member that gives it, and a reader
asks for it by its class. So a reader depends on what it is given, and neither on the giver's class nor on its members.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeVar

R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])

_KINDS: dict[Any, type] = {}


class Code(NamedTuple):
    """Python that gives an object, if there is any."""

    text: str | None


def record(method: F) -> F:
    """Offer the record that this method returns. It may stand below ``@property`` or ``@stage``.

    A subclass that overrides the member offers the record too.
    """
    _KINDS[method] = method.__annotations__["return"]
    return method


def offers(source: object, kind: type) -> bool:
    """Whether `read` can give this record. Asking computes nothing."""
    owner: type = type(source)
    return kind in _offered(owner)


def read(source: object, kind: type[R], *which: Any) -> R:
    """The source's record of this kind, which must not be changed. Some kinds take a voxel or the like as `which`."""
    owner: type = type(source)
    member = _offered(owner)[kind]
    found = member.__get__(source, owner)
    return found(*which) if inspect.isfunction(member) else found


@cache
def _offered(owner: type) -> dict[type, Any]:
    members, names = {}, {}
    for base in reversed(owner.__mro__):
        for name, member in vars(base).items():
            members[name] = member
            if isinstance(member, property):
                member = member.fget
            if inspect.isfunction(function := inspect.unwrap(member)) and function in _KINDS:
                names[_KINDS[function]] = name
    return {kind: members[name] for kind, name in names.items()}
