"""The members that every analysis shares.

A subclass declares its parameters and stages, and says what to show by filling in the hooks at the end of `Analysis`.
Its card, explorer, report and saved folder then come from here.
"""

import inspect
import json
import platform
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import pandas as pd

from . import __version__, storage
from .display.content import Card, Control, Frame, Plot
from .errors import InputError, listed, quoted
from .inputs import options
from .stages import Staged

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from nibabel import Nifti1Image

    from .display.explorer import Explorer

A = TypeVar("A", bound="Analysis")

_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "nibabel", "nilearn")


class Maps(Mapping[str, "Nifti1Image"]):
    """Images by name. Each look-up builds a new image, so changing one never changes the analysis."""

    def __init__(self, makers: Mapping[str, Callable[[], "Nifti1Image"]]) -> None:
        self._makers = makers

    def __getitem__(self, name: str) -> "Nifti1Image":
        if name not in self._makers:
            raise KeyError(f"There is no map {name!r}. The maps are: {listed(map(repr, self), 20) or 'none'}.")
        return self._makers[name]()

    def __contains__(self, name: object) -> bool:
        return name in self._makers

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)

    def __repr__(self) -> str:
        return f"<maps: {', '.join(self)}>"


class Origin(NamedTuple):
    """The analysis and the method that made another analysis, and the parameters that they supplied."""

    analysis: "Analysis"
    method: str
    supplies: tuple[str, ...]


class Analysis(Staged, ABC):
    """Data plus parameters. Building one checks the input; results are computed on first use and kept."""

    _title: str
    _origin: "Origin | None" = None
    _continues_origin = True  # whether its methods paragraph begins with that of its origin

    def replace(self, **params: Any) -> Self:
        """A new analysis with these parameters changed, which reuses all results that they do not affect."""
        unknown = [name for name in params if name not in self._values]
        if unknown:
            raise InputError(
                f"{type(self).__name__} has no parameter {quoted(unknown[0])}. It has {listed(self._values, 30)}."
            )
        self._record(self._values)
        new = type(self).__new__(type(self))
        vars(new)["_parent"] = (self, params)
        if self._origin is not None and params.keys().isdisjoint(self._origin.supplies):
            vars(new)["_origin"] = self._origin
        new.__init__(**self._values | params)  # type: ignore[misc]
        return new

    @property
    def table(self) -> pd.DataFrame:
        """The main result. It is empty, but has its columns, when nothing survives."""
        return self._main_table().copy()

    @property
    def maps(self) -> Mapping[str, "Nifti1Image"]:
        """The images of the result, by name."""
        return Maps(self._maps())

    @property
    def notes(self) -> list[str]:
        """What was done to the input, and what is doubtful about the result."""
        return list(self._notes())

    def plot(self, kind: str | None = None, **choices: Any) -> "Figure":
        """A Matplotlib figure; by default the card's. The class's documentation lists the kinds and their `choices`."""
        plots = self._plots()
        kind = next(iter(plots)) if kind is None else options.choice("kind", kind, list(plots))
        known = list(inspect.signature(plots[kind].draw).parameters)
        if unknown := [name for name in choices if name not in known]:
            raise InputError(
                f"The plot {kind!r} takes {listed(known) or 'no arguments'}, but not {quoted(unknown[0])}."
            )
        return plots[kind].draw(**choices)

    def view(self, name: str | None = None) -> Any:
        """nilearn's interactive viewer for one of the `maps`; by default the main one. Of 4D, it shows the first."""
        from .display.brain import viewer

        if not self.maps:
            raise InputError(f"{type(self).__name__} has no maps to view. Use .plot().")
        image = self.maps[self._main_map() if name is None else options.choice("name", name, list(self.maps))]
        image = image.slicer[..., 0] if len(image.shape) > 3 else image
        return viewer(image, "MNI152" if self._background is None else self._background)

    def explore(self) -> "Explorer":
        """A widget with controls for the main parameters.

        Its ``.controls`` map names to widgets, ``.result`` is the analysis on show, ``.code`` rebuilds that analysis,
        and ``.wait()`` blocks until the widget has caught up with its controls.
        """
        from .display.explorer import Explorer

        return Explorer(self)

    def methods(self) -> str:
        """A paragraph for a paper's methods section, true to these parameters, followed by its references."""
        from .display.references import with_references

        return with_references(
            " ".join([*self._chain_methods(), f"The analysis was run with fmrimeta_nb {__version__}."])
        )

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Write the maps, the tables, ``analysis.json`` and ``report.html``: all of them, or none.

        A folder that is not empty needs ``overwrite=True``. That replaces an earlier save and leaves other files alone.
        """
        return storage.write_folder(folder, self._write, overwrite=options.flag("overwrite", overwrite))

    def __repr__(self) -> str:
        return f"{self._maker}({', '.join(self._arguments(_summary))})"

    def _repr_html_(self) -> str:
        from .display.html import card_html

        return card_html(self._card())

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles hold the parameters alone, so they stay valid when the stages change."""
        return _rebuild, (type(self), self._values, self._origin)

    def _derive(self, method: str, kind: type[A], data: dict[str, Any], params: dict[str, Any]) -> A:
        """Make the next analysis of a chain, which remembers this one for its code, methods and pictures."""
        allowed = [name for name in inspect.signature(kind).parameters if name not in data]
        for name in params:
            options.choice(f"Each argument of .{method}()", name, allowed)
        return _rebuild(kind, data | params, Origin(self, method, tuple(data)))

    def _arguments(self, show: Callable[[str, Any], str], without: Sequence[str] = ()) -> list[str]:
        """The arguments that differ from their defaults."""
        words = []
        for name, parameter in inspect.signature(type(self)).parameters.items():
            value = self._values[name]
            if name in without:
                continue
            if parameter.kind is not parameter.KEYWORD_ONLY and value is not parameter.default:
                words.append(show(name, value))
            elif not (_is_literal(value) and value == self._default(name, parameter.default)):
                words.append(f"{name}={show(name, value)}")
        return words

    def _default(self, name: str, default: Any) -> Any:
        """The value that a parameter takes when it is left out, given the default in the signature."""
        return default

    def _stands_alone(self) -> bool:
        """Whether `_code` names no variable."""
        supplied = self._origin.supplies if self._origin else ()
        own = all(_source("?", value) != "?" for name, value in self._values.items() if name not in supplied)
        return own and (self._origin is None or self._origin.analysis._stands_alone())

    def _code(self) -> str:
        """Python that rebuilds this analysis. Data that came from memory appear under their parameter's name."""
        if self._origin is None:
            return f"fm.{self._maker}({', '.join(self._arguments(_source))})"
        parent, method, supplies = self._origin
        return f"{parent._code()}.{method}({', '.join(self._arguments(_source, supplies))})"

    @property
    def _maker(self) -> str:
        """The public name that builds this kind of analysis."""
        return type(self).__name__

    def _chain_methods(self) -> list[str]:
        earlier = self._origin.analysis._chain_methods() if self._origin and self._continues_origin else []
        return [*earlier, *self._methods()]

    def _card(self) -> Card:
        return Card(
            title=self._title,
            headline=self._headline(),
            plot=next(iter(self._plots().values())),
            table=self._main_table(),
            notes=self.notes,
            details={name: _summary(name, value) for name, value in self._values.items()},
        )

    def _write(self, folder: Path) -> None:
        from .display.html import report_html

        for name, image in {**self.maps, **self._input_images()}.items():
            image.to_filename(folder / f"{name}.nii.gz")
        for name, table in {"table": self._main_table(), **self._other_tables()}.items():
            storage.write_table(table, folder / f"{name}.tsv")
        versions = {"fmrimeta_nb": __version__, "python": platform.python_version()}
        versions |= {name: metadata.version(name) for name in _LIBRARIES}
        report = report_html(self._card(), list(self._plots().values())[1:], self.methods(), self._code(), versions)
        (folder / "report.html").write_text(report, encoding="utf-8")
        manifest = {
            "format_version": storage.FORMAT_VERSION,
            "analysis": self._maker,
            "parameters": {name: v if _is_literal(v) else _summary(name, v) for name, v in self._values.items()},
            "seed": self._values.get("random_state"),
            "summary": self._headline(),
            "notes": self.notes,
            "code": self._code(),
            "versions": versions,
            "files": sorted(path.name for path in folder.iterdir()),
        }
        (folder / storage.MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n", encoding="utf-8")

    # What a subclass says about itself.

    @abstractmethod
    def _main_table(self) -> pd.DataFrame: ...

    @abstractmethod
    def _headline(self) -> str:
        """The result in a sentence or two."""

    @abstractmethod
    def _notes(self) -> Sequence[str]: ...

    @abstractmethod
    def _methods(self) -> Sequence[str]:
        """Sentences that cite works as `display.references` spells them."""

    @abstractmethod
    def _plots(self) -> dict[str, Plot]:
        """The kinds of plot. The first is the card's picture."""

    def _controls(self) -> Sequence[Control]:
        return []

    def _frame(self, view: Mapping[str, Any]) -> Frame:
        """What the explorer shows, given the values of the controls that are no parameters. It must be quick."""
        from .display.figures import stacked_png

        return Frame(stacked_png(self.plot()), self._headline(), self._main_table())

    def _preview(self, view: Mapping[str, Any]) -> Frame | None:
        """What the explorer shows while long work runs."""
        return None

    def _maps(self) -> dict[str, Callable[[], "Nifti1Image"]]:
        return {}

    @property
    def _background(self) -> "Nifti1Image | None":
        """An image of bytes to draw the maps on; None is the MNI template."""
        return None

    def _main_map(self) -> str:
        return next(iter(self._maps()))

    def _other_tables(self) -> dict[str, pd.DataFrame]:
        """Tables to save beside the main one."""
        return {}

    def _input_images(self) -> dict[str, "Nifti1Image"]:
        """Small images to save beside the maps, so that the analysis can be repeated."""
        return {}


def _rebuild(kind: type[A], values: dict[str, Any], origin: Origin | None) -> A:
    analysis = kind(**values)
    vars(analysis)["_origin"] = origin
    return analysis


def _is_plain(value: Any) -> bool:
    return value is None or isinstance(value, str | int | float)


def _is_image(value: Any) -> bool:
    return hasattr(type(value), "affine")


def _is_literal(value: Any) -> bool:
    return _is_plain(value) or (isinstance(value, tuple) and all(map(_is_literal, value)))


def _summary(name: str, value: Any) -> str:
    if isinstance(value, tuple) and not _is_literal(value):
        return f"<list of {len(value)}>"
    if _is_image(value):
        return repr(Path(value.extra["path"]).name) if "path" in value.extra else f"<image {value.shape}>"
    return f"<{type(value).__name__} {value.shape}>" if hasattr(value, "shape") else repr(value)


def _source(name: str, value: Any) -> str:
    if isinstance(value, Analysis) and not value._stands_alone():
        return name  # its variables could clash with those of the analysis that holds it
    if hasattr(type(value), "_code"):
        return value._code() or name
    if _is_image(value) and "path" in value.extra:
        return repr(value.extra["path"])
    if isinstance(value, tuple) and all(_is_image(item) and "path" in item.extra for item in value):
        return repr([item.extra["path"] for item in value])
    return repr(value) if _is_literal(value) else name
