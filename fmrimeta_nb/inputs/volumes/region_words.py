"""Atlases' codes for regions, in words."""

import re

_PLACES = {"Sup": "superior", "Mid": "middle", "Inf": "inferior", "Ant": "anterior", "Post": "posterior"}
_NUMERALS = dict(
    zip(map(str, range(1, 11)), ["I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X"], strict=True)
)
_NUCLEI = {
    "AV": "anteroventral", "LP": "lateral posterior", "VA": "ventral anterior", "VL": "ventral lateral",
    "VPL": "ventral posterolateral", "IL": "intralaminar", "Re": "reuniens", "MDm": "medial mediodorsal",
    "MDl": "lateral mediodorsal", "LGN": "lateral geniculate", "MGN": "medial geniculate", "PuI": "inferior pulvinar",
    "PuM": "medial pulvinar", "PuA": "anterior pulvinar", "PuL": "lateral pulvinar",
}  # fmt: skip
_AAL = {
    **{name: f"{name.lower()} gyrus" for name in (
        "Precentral", "Postcentral", "ParaHippocampal", "Lingual", "Fusiform", "SupraMarginal", "Angular",
    )},
    **{f"{lobe}_{place}": f"{word} {lobe.lower()} gyrus"
       for lobe in ("Frontal", "Temporal", "Occipital") for place, word in _PLACES.items()},
    **{f"{name}_{place}": f"{word} cingulate cortex"
       for name in ("Cingulum", "Cingulate") for place, word in _PLACES.items()},
    **{f"Frontal_{place}_Orb": f"{word} frontal gyrus, orbital part" for place, word in _PLACES.items()},
    **{f"Temporal_Pole_{place}": f"temporal pole, {word} part" for place, word in _PLACES.items()},
    **{f"Parietal_{place}": f"{word} parietal lobule" for place, word in _PLACES.items()},
    **{f"Thal_{code}": f"thalamus, {words} nucleus" for code, words in _NUCLEI.items()},
    "Frontal_Inf_Oper": "inferior frontal gyrus, opercular part",
    "Frontal_Inf_Tri": "inferior frontal gyrus, triangular part",
    "Frontal_Sup_Medial": "superior frontal gyrus, medial part",
    "Frontal_Med_Orb": "superior frontal gyrus, medial orbital part",
    "Rolandic_Oper": "Rolandic operculum", "Supp_Motor_Area": "supplementary motor area",
    "Olfactory": "olfactory cortex", "Rectus": "gyrus rectus", "Calcarine": "calcarine cortex",
    "Heschl": "Heschl's gyrus", "Caudate": "caudate nucleus", "OFCmed": "medial orbital gyrus",
    "OFCant": "anterior orbital gyrus", "OFCpost": "posterior orbital gyrus", "OFClat": "lateral orbital gyrus",
    "ACC_sub": "anterior cingulate cortex, subgenual part", "ACC_pre": "anterior cingulate cortex, pregenual part",
    "ACC_sup": "anterior cingulate cortex, supracallosal part", "N_Acc": "nucleus accumbens",
    "VTA": "ventral tegmental area", "SN_pc": "substantia nigra, pars compacta",
    "SN_pr": "substantia nigra, pars reticulata", "Red_N": "red nucleus", "LC": "locus coeruleus",
    "Raphe_D": "dorsal raphe nucleus", "Raphe_M": "median raphe nucleus",
}  # fmt: skip
_HCPEX_SPELLING = {
    "Thal": "thalamus,", "Pirform": "piriform", "tegmenta": "tegmental", "PeriSylvian": "perisylvian",
    "AnteroventralNucleus": "anteroventral nucleus",
}  # fmt: skip


def aal_words(code: str) -> str:
    """A region of AAL or AAL3.

    >>> [aal_words(code) for code in ("Insula_R", "Cerebelum_Crus1_L", "Vermis_4_5")]
    ['Right insula', 'Left cerebellum, crus I', 'Vermis, lobules IV–V']
    """
    side, name = _side(code)
    if found := re.fullmatch(r"(Cerebell?um|Vermis)_(Crus)?([\d_]+)(b?)", name):
        part = "crus" if found[2] else "lobules" if "_" in found[3] else "lobule"
        numerals = "–".join(_NUMERALS[number] for number in found[3].split("_"))
        words = f"{'vermis' if found[1] == 'Vermis' else 'cerebellum'}, {part} {numerals}{found[4]}"
    else:
        words = _AAL.get(name.removesuffix("_2"), name.lower().replace("_", " "))
    return _capital(side + words)


def hcpex_words(code: str) -> str:
    """A region of HCPEx. Words lose their capitals, and the names of areas keep them.

    >>> hcpex_words("Area_STSd_anterior_L"), hcpex_words("Anterior_IntraParietal_Area_R")
    ('Left area STSd anterior', 'Right anterior intraparietal area')
    """
    side, name = _side(code)
    words = (
        _HCPEX_SPELLING.get(word, word.lower() if re.fullmatch(r"([A-Z][a-z]{2,}-?)+", word) else word)
        for word in name.split("_")
    )
    return _capital(side + " ".join(words))


def _side(code: str) -> tuple[str, str]:
    side = {"_L": "left ", "_R": "right "}.get(code[-2:], "")
    return side, code[:-2] if side else code


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]
