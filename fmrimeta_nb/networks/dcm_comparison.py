"""The evidence for several DCMs of the same data."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ..analysis import Analysis
from ..display.content import Plot
from ..errors import InputError, counted, quoted
from ..stages import Parameter, stage
from .dcm import Dcm

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIRST = "this model"


class DcmComparison(Analysis):
    """Which model explains the data best for its complexity? Made by ``dcm.compare(others)``.

    Parameters
    ----------
    first
        A `Dcm`. It is listed as ``"this model"``.
    others
        A mapping from names to models: lines as for `Dcm`, or other `Dcm` of the same data.

    Notes
    -----
    ``table`` has each ``model``'s ``free_energy``, its ``difference`` from the best, its posterior ``probability`` if
    all were equally likely beforehand, and its ``r_squared``. The best comes first.
    """

    first = Parameter[Dcm]()
    others = Parameter[tuple[tuple[str, Any], ...]]()

    _title = "Comparison of DCMs"

    def __init__(self, first: Dcm, others: Any) -> None:
        try:
            named = {
                str(name): model for name, model in dict(others if isinstance(others, Mapping | tuple) else ()).items()
            }
        except (TypeError, ValueError):
            named = {}
        if not isinstance(first, Dcm) or not named or _FIRST in named:
            raise InputError(
                f"Give a Dcm, and a mapping from other names to models, such as {{'forward': '…'}}, not "
                f"{quoted(others)}."
            )
        self._set(
            first=first, others=tuple((name, tuple(m) if isinstance(m, list) else m) for name, m in named.items())
        )
        for name, dcm in self._models.items():
            if dcm._target[0].shape != first._target[0].shape or not np.allclose(dcm._target[0], first._target[0]):
                raise InputError(
                    f"{quoted(name)} is of other series or confounds, so its free energy cannot be compared."
                )

    @property
    def models(self) -> dict[str, Dcm]:
        """Each `Dcm`, by name."""
        return dict(self._models)

    @stage
    def _models(self) -> dict[str, Dcm]:
        return {_FIRST: self.first} | {
            name: m if isinstance(m, Dcm) else self.first.replace(model=m) for name, m in self.others
        }

    @stage
    def _table(self) -> pd.DataFrame:
        energies = np.array([dcm.free_energy for dcm in self._models.values()])
        columns = {"model": list(self._models), "free_energy": energies, "difference": energies - energies.max()}
        columns |= {
            "probability": special.softmax(energies),
            "r_squared": [m.r_squared for m in self._models.values()],
        }
        return pd.DataFrame(columns).sort_values("free_energy", ascending=False, ignore_index=True, kind="stable")

    def _main_table(self) -> pd.DataFrame:
        return self._table

    def _headline(self) -> str:
        lead = -self._table["difference"][1]
        verdict = "which is strong evidence" if lead >= 3 else "which does not decide"
        warnings = "".join(f" {quoted(name)}:{dcm._warning}" for name, dcm in self._models.items() if dcm._warning)
        return (
            f"Of {len(self._table)} models, {quoted(self._table['model'][0])} leads by {lead:.1f} in free "
            f"energy, {verdict}.{warnings}"
        )

    def _notes(self) -> list[str]:
        return ["The best of these models may still be wrong: the comparison knows no others."]

    def _methods(self) -> list[str]:
        return [
            f"It was compared with {counted(len(self.others), 'other model')} by free energy, with equal prior odds."
        ]

    def _plots(self) -> dict[str, Plot]:
        return {"evidence": Plot(self._plot_evidence, "Each model's free energy below the best")}

    def _plot_evidence(self) -> "Figure":
        from ..display.estimates import forest_chart

        table, ones = self._table, np.ones(len(self._table))
        return forest_chart(
            list(table["model"]), table["difference"].to_numpy(), 0 * ones, ones, None, "free energy below the best", ""
        )
