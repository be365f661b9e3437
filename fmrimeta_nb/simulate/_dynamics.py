"""Simulated region series from a dynamic causal model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..datasets import Dataset
from ..errors import InputError, quoted
from ..inputs import options
from ..inputs.models.diagrams import parse_model
from ..networks.dcm_model import DcmModel
from ._fields import NOTE, autoregression

_CONNECTIONS = {"Photic -> V1": 1.0, "V1 -> V5": 0.2, "V5 -> SPC": 0.3, "SPC -> V5": 0.1, "Attention: V1 -> V5": 0.3}


def planted_dynamics(
    connections: Mapping[str, float] = _CONNECTIONS,
    *,
    n_scans: int = 300,
    tr: float = 2,
    noise: float = 0.1,
    random_state: int = 0,
) -> Dataset:
    """One run of blocks of ``Photic`` stimulation, every other one with ``Attention``, as `Dcm` would predict it.

    Parameters
    ----------
    connections
        Lines as for `Dcm`, with their true values. All names but those two conditions are regions.
    noise
        The SD in percent of the noise, whose autocorrelation is 0.2.

    Returns
    -------
    Dataset
        ``series``, ``events``, ``tr``, the true ``model`` and its ``connections``.
    """
    if not isinstance(connections, Mapping):
        raise InputError(f"connections must map lines such as 'V1 -> V5' to values, but is {quoted(connections)}.")
    count, tr = options.whole("n_scans", n_scans, least=50), options.positive("tr", tr, "seconds", least=0.5, most=5)
    rng = options.generator(random_state)
    onsets = np.arange(4, count * tr, 36)
    blocks = [
        pd.DataFrame({"onset": at, "duration": 20.0, "trial_type": name})
        for name, at in (("Photic", onsets), ("Attention", onsets[::2]))
    ]
    events, lines = pd.concat(blocks).sort_values("onset", ignore_index=True, kind="stable"), list(connections)
    regions = list(
        dict.fromkeys(name for arrow in parse_model(lines) for name in arrow[:2] if name not in ("Photic", "Attention"))
    )
    model = DcmModel(lines, regions, events, count, tr)
    errors = options.not_negative("noise", noise) * autoregression(rng.standard_normal((len(regions), count)), 0.2)
    series = pd.DataFrame(model.simulate(0 * model.prior[0], connections) + errors.T, columns=regions)
    series.attrs = {"notes": [NOTE]}
    return Dataset(
        "Simulated dynamics",
        "Region series from a known dynamic causal model.",
        "",
        {
            "series": (series, "time × region"),
            "events": (events, "the blocks"),
            "tr": (tr, "seconds between scans"),
            "model": ("; ".join(lines), "the true model"),
            "connections": (pd.DataFrame({"value": connections.values()}, lines), "its true values"),
        },
    )
