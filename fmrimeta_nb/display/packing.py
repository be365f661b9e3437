"""Scenes as plain data and compressed bytes, in the form that ``viewer.js`` reads."""

import base64
import zlib
from typing import Any

import numpy as np

from .content import Layer, Scene, Sheet
from .slices import overlay_colours
from .volumes import tight_box

_SPARSE = 50_000  # so many coloured voxels are sent exactly; all other values to about five digits
_REPORT_BYTES = 2_400_000  # for all maps of a report

_known: dict[str, dict[str, Any]] = {}  # the packed layers that have a key


def pack_stage(scene: Scene) -> dict[str, Any]:
    """What lies behind the maps, and seldom changes."""
    return {
        "bounds": np.asarray(scene.bounds).tolist(),
        "background": _pack_layer(scene.background, 0xF8),
        "atlas": scene.atlas and _pack_layer(scene.atlas, 0xFF),
        "names": {str(label): name for label, name in scene.names.items()},
        "foci": [] if scene.foci is None else scene.foci.astype("<f4").tobytes(),
    }


def pack_sheet(scene: Scene, name: str | None) -> dict[str, Any]:
    """The map of this name, or else the first, with the names of them all."""
    name = name if name and name in scene.sheets else next(iter(scene.sheets))
    sheet = scene.sheets[name]()
    box = tight_box(~np.isnan(sheet.values))
    return _grid(sheet, box) | {
        "bytes": _deflate(_planes(sheet.values[box], sheet.coloured[box])),
        "name": name,
        "names": list(scene.sheets),
        "label": sheet.label,
        "scheme": sheet.scheme,
        "low": float(sheet.low),
        "high": float(sheet.high),
        "colours": overlay_colours(sheet.scheme).tolist(),
        "banner": scene.banner,
    }


def pack_for_report(scene: Scene) -> dict[str, Any]:
    """All of it, with bytes as text. Maps that would make the report large are listed as ``left_out``."""
    sheets: dict[str, Any] = {}
    for name in scene.sheets:
        if sum(len(sheet["bytes"]) for sheet in sheets.values()) * (1 + 1 / max(len(sheets), 1)) < _REPORT_BYTES:
            sheets[name] = pack_sheet(scene, name)
    return _as_text(
        {
            "stage": pack_stage(scene),
            "sheets": {name: sheet | {"names": list(sheets)} for name, sheet in sheets.items()},
            "map": next(iter(sheets)),
            "cursor": list(map(float, scene.start)),
            "left_out": [name for name in scene.sheets if name not in sheets],
        }
    )


def _planes(values: np.ndarray, coloured: np.ndarray) -> np.ndarray:
    """The first bytes of all values, then the second ones and so on, which compresses well; last, what is coloured."""
    bits = np.ascontiguousarray(values, "<f4").view("<u4")
    rough = (bits + 0x80) & 0xFFFFFF00
    if np.count_nonzero(coloured) <= _SPARSE:
        rough[coloured] = bits[coloured]
    return np.vstack([rough.reshape(-1, 1).view(np.uint8).T, coloured.reshape(1, -1)])


def _pack_layer(layer: Layer, bits: int) -> dict[str, Any]:
    """A volume of bytes, of which only these `bits` are kept."""
    if layer.key in _known:
        return _known[layer.key]
    data = layer.data.astype(np.uint8) & bits
    box = tight_box(data > 0)
    packed = _grid(layer, box) | {"key": layer.key, "bytes": _deflate(data[box])}
    return _known.setdefault(layer.key, packed) if layer.key else packed


def _grid(volume: Layer | Sheet, box: tuple[slice, ...]) -> dict[str, Any]:
    """The box's corner stays apart from the affine, so that a point halfway between voxels is rounded as in NumPy."""
    return {
        "affine": volume.affine[:3].tolist(),
        "inverse": np.linalg.inv(volume.affine)[:3].tolist(),
        "corner": [span.start for span in box],
        "shape": [span.stop - span.start for span in box],
    }


def _deflate(data: np.ndarray) -> bytes:
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE)
    return packer.compress(data.tobytes()) + packer.flush()


def _as_text(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_text(item) for key, item in value.items()}
    return base64.b64encode(value).decode() if isinstance(value, bytes) else value
