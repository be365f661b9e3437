"""The tables in ``tables/``. Their sources and licences are in the README there."""

from pathlib import Path

import pandas as pd

from ..foci import Foci

_TABLES = Path(__file__).parent / "tables"


def load_pain() -> Foci:
    """267 foci from 21 studies of pain, with sample sizes (Maumet et al., 2016)."""
    return _load_foci("pain", "Pain studies: Maumet et al. (2016), Scientific Data 3, 160102.")


def load_semantic() -> Foci:
    """463 foci from 37 experiments on semantic cognition in children (Enge et al., 2021).

    The column ``task`` is ``"knowledge"`` (21 experiments, 262 foci) or ``"relatedness"`` (16 and 201).
    """
    return _load_foci("semantic", "Semantic cognition in children: Enge et al. (2021), NeuroImage 241, 118436.")


def _load_foci(name: str, credit: str) -> Foci:
    table = Foci(pd.read_csv(_TABLES / f"{name}.tsv", sep="\t"), space="MNI").table
    return Foci._make(table, [], f"fm.datasets.load_{name}()", f"{credit} Taken from NiMARE (MIT licence).")
