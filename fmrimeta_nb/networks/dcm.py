"""Dynamic causal modelling."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import linalg, special

from ..display.content import Control, Frame, Plot, Slider
from ..errors import InputError, counted, listed, quoted
from ..inputs import options
from ..inputs.models.diagrams import freeze_model
from ..inputs.models.spm import read_dcm
from ..inputs.scans.runs import confound_values, each, settle_timing, snapshot_events
from ..numerics.networks import laplace
from ..numerics.signals.filters import drifts
from ..stages import Parameter, stage
from .dcm_model import DcmModel
from .series_analysis import SeriesAnalysis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .dcm_comparison import DcmComparison

_NOISE_PRIOR = (6.0, 1 / 128)
_RANGE = 4  # percent: the most that the priors expect of a signal


class Dcm(SeriesAnalysis):
    """How do regions drive each other, and how does the task change that? A model of neural activity and blood flow.

    The model is deterministic and bilinear, with one state a region, and the priors are those of SPM12.

    Parameters
    ----------
    series, events, tr
        One run of at most 10 regions, its BIDS events, and the seconds between scans.
    model
        Lines of three kinds: ``V1 -> V5`` (or ``<->`` for both ways) is a connection, ``Photic -> V1`` lets a condition
        drive a region, and ``Attention: V1 -> V5`` lets one modulate a connection. Each region also inhibits itself.
    confounds, high_pass
        Nuisance series, and the period in seconds beyond which drifts are nuisance too.
    delay
        The seconds into each scan at which the regions were sampled: one number, or one for each.
    te
        The echo time in seconds.
    center_inputs
        Whether inputs lose their means, so that connections are averages over the run instead of baselines.
    max_iter
        The most steps of the search.

    Notes
    -----
    ``table`` has each ``connection``, its ``kind``, its posterior ``mean`` and ``sd``, and the ``probability`` that it
    has that sign. Connections and their modulations are in Hz. Those of a region with itself are log factors on a decay
    of 0.5 Hz, so larger means more inhibited. The kinds of ``plot`` are ``"diagram"`` and ``"series"``.
    """

    events = Parameter[pd.DataFrame]()
    model = Parameter[Any]()
    tr = Parameter[float]()
    high_pass = Parameter[float | None]()
    delay = Parameter[Any]()
    te = Parameter[float]()
    center_inputs = Parameter[bool]()
    max_iter = Parameter[int]()

    _title = "Dynamic causal model"

    def __init__(
        self,
        series: Any,
        events: Any,
        model: Any,
        *,
        tr: float | None = None,
        confounds: Any = None,
        high_pass: float | None = 128,
        delay: Any = 0,
        te: float = 0.04,
        center_inputs: bool = False,
        max_iter: int = 128,
    ) -> None:
        if tr is None:
            raise InputError("Region series carry no TR. Pass it in seconds as tr=.")
        tr = options.tr(tr)
        delays = tuple(options.not_negative("delay", value) for value in np.atleast_1d(delay).tolist())
        self._set_series(
            series,
            confounds,
            (1, 10_000),
            events=snapshot_events(events, 1),
            model=freeze_model(model),
            tr=tr,
            high_pass=options.cutoff_period(high_pass, tr),
            delay=delays if np.ndim(delay) else delays[0],
            te=options.positive("te", te, "seconds", most=0.2),
            center_inputs=options.flag("center_inputs", center_inputs),
            max_iter=options.whole("max_iter", max_iter),
        )
        if len(self._runs) > 1:
            raise InputError("A DCM is of one run. Fit each run or subject by itself.")
        if len(delays) not in (1, len(self._regions)) or max(delays) > tr * 1.001:
            raise InputError(
                f"delay must be one time within the TR, or one for each of {len(self._regions)} regions, but "
                f"is {quoted(delay)}."
            )
        _ = self._timing_notes, self._system, self._target

    @classmethod
    def from_spm(cls, path: str | Path, **params: Any) -> Self:
        """The data and the model in SPM's ``DCM.mat``, to be fitted afresh. `params` override the file's."""
        return cls(**read_dcm(path) | params)

    @property
    def free_energy(self) -> float:
        """The approximate log evidence. Only its differences between models of the same data mean anything."""
        return self._fit.free_energy

    @property
    def explained_variance(self) -> float:
        """As SPM reports it: the prediction's sum of squares, over that plus the residuals'.

        The prediction's mean counts too, so this is higher than `r_squared`.
        """
        predicted = self._system.predict(self._fit.mean)
        return float(1 / (1 + ((self._target[0] - self._adjusted(predicted)) ** 2).sum() / (predicted**2).sum()))

    @property
    def r_squared(self) -> float:
        """The share of the variance of `observed` that the model explains."""
        return self._r_squared(None)

    def _r_squared(self, connections: Mapping[str, float] | None) -> float:
        observed = self.observed.to_numpy()
        return float(1 - ((observed - self.predict(connections).to_numpy()) ** 2).sum() / (observed**2).sum())

    @property
    def observed(self) -> pd.DataFrame:
        """The series without the confounds, by time."""
        return self._in_time(self._target[0])

    def predict(self, connections: Mapping[str, float] | None = None) -> pd.DataFrame:
        """The model's account of `observed`, at the posterior mean or with some `connections` set to other values."""
        theta = self._fit.mean
        return self._in_time(
            self._adjusted(
                self._system.predict(theta) if connections is None else self._system.simulate(theta, connections)
            )
        )

    def compare(self, others: Any) -> "DcmComparison":
        """The evidence for this model against `others`: a mapping from names to models. See `DcmComparison`."""
        from .dcm_comparison import DcmComparison

        return self._derive("compare", DcmComparison, {"first": self}, {"others": others})

    # The fit.

    @stage
    def _timing_notes(self) -> list[str]:
        return settle_timing(self.tr, each(self.series), (self.events,))[1]

    @stage
    def _system(self) -> DcmModel:
        sampling: dict[str, Any] = {"delay": self.delay, "te": self.te, "center": self.center_inputs}
        return DcmModel(self.model, self._regions, self.events, len(self._runs[0]), self.tr, **sampling)

    @stage
    def _nuisance(self) -> np.ndarray:
        count = len(self._runs[0])
        columns = np.column_stack(
            [np.ones(count), confound_values(self.confounds, count, []), drifts(count, self.tr, self.high_pass)]
        )
        basis = linalg.orth(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300), 1e-9)
        if basis.shape[1] > count / 2:
            raise InputError(
                f"The confounds and drifts take {basis.shape[1]} of the {count} scans' degrees of freedom. Use fewer."
            )
        return basis

    def _adjusted(self, series: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return series - self._nuisance @ (self._nuisance.T @ series)

    @stage
    def _target(self) -> tuple[np.ndarray, float]:
        """The data to fit, and the factor that brought their range down to what the priors expect."""
        values = self.series.to_numpy()
        scale = _RANGE / max(np.ptp(values - values.mean(axis=0)), _RANGE)
        return self._adjusted(values) * scale, float(scale)

    @stage
    def _fit(self) -> laplace.Inversion:
        system, data = self._system, self._target[0]
        free = len(data) - self._nuisance.shape[1]
        return laplace.invert(
            lambda theta: self._adjusted(system.predict(theta)), data, free, system.prior, _NOISE_PRIOR, self.max_iter
        )

    # What to show.

    def _in_time(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(
            values / self._target[1], pd.Index(np.arange(len(values)) * self.tr, name="time_s"), self._regions
        )

    @stage
    def _table(self) -> pd.DataFrame:
        links = self._system.links
        mean, sd = self._fit.mean[: len(links)], np.sqrt(self._fit.covariance.diagonal()[: len(links)])
        columns = {"connection": list(map(str, links)), "kind": list(links.values()), "mean": mean, "sd": sd}
        return pd.DataFrame(columns | {"probability": special.ndtr(np.abs(mean) / sd)})

    def _main_table(self) -> pd.DataFrame:
        return self._table

    def _other_tables(self) -> dict[str, pd.DataFrame]:
        return {"observed": self.observed, "predicted": self.predict()}

    @stage
    def _warning(self) -> str:
        doubts = {
            f"the fit did not converge in {counted(self.max_iter, 'step')}": not self._fit.converged,
            "the fitted model is unstable": self._system.network(self._fit.mean).growth(self._system.u) >= 0,
            "the model explains next to nothing, so the estimates are mostly the priors": self.r_squared < 0.1,
        }
        return f" Warning: {listed(text for text, holds in doubts.items() if holds)}." * any(doubts.values())

    def _headline(self) -> str:
        fit = f"R² is {self.r_squared:.2f} ({self.explained_variance:.0%} explained, as SPM counts)"
        return f"{self._extent}. {fit}, and the free energy is {self.free_energy:,.1f}.{self._warning}"

    def _notes(self) -> list[str]:
        notes, links = [*self._cleaned.notes, *self._timing_notes], self._system.links
        if self._target[1] < 0.999:
            notes.append(
                f"The series were scaled by {self._target[1]:.3g} for the fit, since the priors expect a "
                "range of 4 % at most."
            )
        reached = {arrow.target for arrow, kind in links.items() if kind == "driving"}
        for _ in self._regions:
            reached |= {arrow.target for arrow in links if arrow.source in reached}
        if silent := [region for region in self._regions if region not in reached]:
            notes.append(f"No input reaches {listed(map(quoted, silent))}, so the model predicts nothing there.")
        return [*notes, "The posterior assumes that this model is true, and is often too sure. Compare it with others."]

    def _methods(self) -> list[str]:
        lines = "; ".join(str(arrow) for arrow, kind in self._system.links.items() if kind != "self")
        return [
            f"A bilinear dynamic causal model (Friston et al., 2003) of {self._extent} was inverted by variational "
            "Laplace (Friston et al., 2007), with the priors of SPM12 (Zeidman et al., 2019). Its links were: "
            f"{lines}.",
            *["The inputs were centred."] * self.center_inputs,
            f"The nuisance terms had {counted(self._nuisance.shape[1], 'degree')} of freedom.",
        ]

    def _plots(self) -> dict[str, Plot]:
        return {
            "diagram": Plot(self._plot_diagram, "The posterior means; dashed where the sign is less than 95 % sure"),
            "series": Plot(lambda: self._plot_series({}), "The observed and the predicted series"),
        }

    def _plot_diagram(self) -> "Figure":
        from ..display.diagrams import Link, path_diagram

        rows = zip(self._system.links, self._table.itertuples(), strict=True)
        return path_diagram(
            list(self._regions),
            [Link(*a[:2], row.mean, row.probability >= 0.95, False, a.condition) for a, row in rows],
        )

    def _plot_series(self, changes: Mapping[str, float]) -> "Figure":
        from ..display.diagrams import series_rows

        return series_rows(
            self.observed, {"predicted": self.predict()} | ({"changed": self.predict(changes)} if changes else {})
        )

    def _controls(self) -> list[Control]:
        rows = self._table[self._table["kind"] != "self"].itertuples()
        return [
            Slider(
                row.connection,
                row.connection.replace("->", "→"),
                row.mean,
                -1.0,
                3.0 if row.kind == "driving" else 1.5,
                0.01,
                view=True,
            )
            for row in rows
        ]

    def _frame(self, view: Mapping[str, Any]) -> Frame:
        from ..display.figures import stacked_png

        fitted = dict(zip(self._table["connection"], self._table["mean"], strict=True))
        changes = {name: value for name, value in view.items() if abs(value - fitted[name]) > 1e-9}
        headline = self._headline()
        if changes:
            headline = (
                f"With .predict({changes}), R² is {self._r_squared(changes):.2f} instead of {self.r_squared:.2f}."
            )
        return Frame(stacked_png(self._plot_series(changes)), headline, self._table)
