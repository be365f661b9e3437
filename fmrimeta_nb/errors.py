"""The error and the warning that bad input raises, and the wording that errors and notes share."""

from collections.abc import Iterable
from importlib.util import find_spec


class InputError(ValueError):
    """A file or an argument cannot be used. The message says which, what was found and what to do."""


class InputWarning(UserWarning):
    """The input could be read, but if that reading is wrong, so is the conclusion. It is also in ``.notes``."""


def counted(n: int, one: str, many: str | None = None) -> str:
    """A count with its noun.

    >>> counted(1, "focus", "foci"), counted(1200, "row")
    ('1 focus', '1,200 rows')
    """
    return f"{n:,} {one if n == 1 else many or one + 's'}"


def listed(items: Iterable[object], most: int = 5) -> str:
    """The first few items, and how many more there are.

    >>> listed("abcd", most=2)
    'a, b and 2 more'
    """
    words = [str(item) for item in items]
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def quoted(value: object, most: int = 60) -> str:
    """A user's value on one short line, fit for a message."""
    text = repr(str(value) if isinstance(value, str) else value).replace("\n", " ")
    return text if len(text) <= most else text[: most - 2] + "…" + text[-1]


def need_extra(module: str, extra: str) -> None:
    """Say how to install an optional library if it is missing."""
    if find_spec(module) is None:
        raise ModuleNotFoundError(
            f'This needs {module}. Install it with: pip install "fmrimeta-nb[{extra}]"', name=module
        )
