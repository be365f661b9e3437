"""The headers of coordinates: one for each axis, or one for all three."""

import re
from collections.abc import Sequence

_AROUND = re.compile(
    r"mni\d*|icbm\d*|talairach|tal|tlrc|coordinates?|coords?|koordinaten?|coordonn[eé]es?|coordenadas?|坐标|座標|peak|"
    r"position|pos|axis|inmm|mm"
)
_LETTER = re.compile(r"(?<![^\W\d_])[xyz](?![^\W\d_])")
_SCORE = re.compile("(?i)score|stat|val")
_VOXELS = re.compile(r"(?i)vox|\bijk\b|\bind(ex|ices)")
_NO_PEAK = re.compile(r"(?i)cog\b|cent(r|er)|\bco?m\b|\bmean|\bmin|cope")


def key_of(header: str) -> str:
    """A header without case, punctuation or a remark in brackets."""
    text = header[:200].casefold()
    return re.sub(r"[\W_]", "", re.sub(r"[(\[{].*?[)\]}]", "", text)) or re.sub(r"[\W_]", "", text)


def axis_of(header: str) -> str:
    """The axis that a header names by itself, as "MNI x (mm)" does; or ""."""
    if _SCORE.search(header[:200]):
        return ""
    for text in (key_of(header), re.sub(r"[\W_]", "", header[:200].casefold())):
        if (rest := _AROUND.sub("", text)) in ("x", "y", "z"):
            return rest
    return ""


def names_all_axes(header: str) -> bool:
    """Whether this is a header such as "MNI coordinates" or "Peak (x, y, z)"."""
    rest = _AROUND.sub("", key := key_of(header))
    is_bare = rest == "" and bool(re.search("mni|tal|[ck]oord|坐标|座標", key))
    return is_bare or rest == "xyz" or _LETTER.findall(header[:200].casefold()) == ["x", "y", "z"]


def counts_voxels(header: str) -> bool:
    """Whether a header says that its coordinates are not in mm."""
    return _VOXELS.search(header) is not None and "mm" not in header


def triples(headers: Sequence[str]) -> list[tuple[int, int, int]]:
    """The places of headers that name x, y and z together: side by side, or alike but for that letter.

    Of several such sets, those in voxels and those of clusters' centres yield to the peaks in mm.

    >>> triples(["Z-MAX", "Z-COG X (mm)", "Z-COG Y (mm)", "Z-COG Z (mm)", "Z-MAX Y", "Z-MAX X", "Z-MAX Z"])
    [(5, 4, 6)]
    """
    texts = [re.sub(r"(?<=[a-z])(?=[XYZ]\b)", " ", header[:60]).casefold() for header in headers]
    shapes = [{(f[0], text[: f.start()], text[f.end() :]) for f in _LETTER.finditer(text)} for text in texts]
    letters = [set() if _SCORE.search(text) else {s[0] for s in own} for text, own in zip(texts, shapes, strict=True)]
    places = {shape: i for i, own in reversed(list(enumerate(shapes))) for shape in own}
    found = [
        (i, places["y", a, b], places["z", a, b])
        for (letter, a, b), i in places.items()
        if letter == "x" and ("y", a, b) in places and ("z", a, b) in places
    ]
    beside = (range(i, i + 3) for i in range(len(texts) - 2))
    found = found or [(i, j, k) for i, j, k in beside if (letters[i], letters[j], letters[k]) == ({"x"}, {"y"}, {"z"})]
    for is_lesser in (counts_voxels, _NO_PEAK.search):
        found = [triple for triple in found if not is_lesser(headers[triple[0]])] or found
    return sorted(found)
