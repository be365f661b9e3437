"""The tables in ``tables/``. Their sources and licences are in the README there."""

from pathlib import Path

import pandas as pd

from ..foci import Foci, foci_of
from ._dataset import Dataset

_TABLES = Path(__file__).parent / "tables"


def load_pain() -> Foci:
    """267 foci from 21 studies of pain, with sample sizes (Maumet et al., 2016)."""
    return _load_foci("pain", "Pain studies: Maumet et al. (2016), Scientific Data 3, 160102.")


def load_semantic() -> Foci:
    """463 foci from 37 experiments on semantic cognition in children (Enge et al., 2021).

    The column ``task`` is ``"knowledge"`` (21 experiments, 262 foci) or ``"relatedness"`` (16 and 201).
    """
    return _load_foci("semantic", "Semantic cognition in children: Enge et al. (2021), NeuroImage 241, 118436.")


def load_event_related() -> Dataset:
    """One person's responses to six kinds of visual motion near area MT: ``series``, ``events`` and ``tr``."""
    table, tr = pd.read_csv(_TABLES / "event_related.tsv", sep="\t"), 2.0
    trials = table["trial_type"][table["trial_type"] > 0]
    events = pd.DataFrame({"onset": trials.index * tr, "duration": 0.0, "trial_type": [f"motion_{k}" for k in trials]})
    return Dataset(
        "Event-related responses",
        "The mean series of motion-sensitive voxels near area MT, during 576 trials of six kinds.",
        "Example data of nitime (BSD licence).",
        {
            "series": (table[["MT"]], "time × region"),
            "events": (events, "the trials"),
            "tr": (tr, "seconds between scans"),
        },
        ["The source gives no durations, so the trials are instants at the start of their scans."],
    )


def load_rest_regions() -> Dataset:
    """One person's resting series in 28 regions: ``series``, ``confounds`` and ``tr``."""
    table, nuisance = pd.read_csv(_TABLES / "rest_regions.tsv", sep="\t"), ["WM", "Vent", "Brain"]
    return Dataset(
        "Resting regions",
        "250 scans of one person at rest, averaged within regions.",
        "Example data of nitime (BSD licence), provided by Beth Mormino.",
        {
            "series": (table.drop(columns=nuisance), "time × region"),
            "confounds": (table[nuisance], "white matter, ventricles and the whole brain"),
            "tr": (1.89, "seconds between scans"),
        },
        ["How these series were acquired and prepared is not recorded: use them for teaching, not for research."],
    )


def _load_foci(name: str, credit: str) -> Foci:
    table = Foci(pd.read_csv(_TABLES / f"{name}.tsv", sep="\t"), space="MNI").table
    return foci_of(table, [], f"fm.datasets.load_{name}()", f"{credit} Taken from NiMARE (MIT licence).")
