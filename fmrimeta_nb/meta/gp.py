"""Effect sizes of both signs from reported peaks, by Gaussian-process regression."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..display.content import Button, Choice, Control, Frame, Plot, Slider
from ..errors import InputError, counted, listed, quoted
from ..foci import Foci, as_foci
from ..inputs import options
from ..inputs.volumes.masks import Mask, foci_mask, snapshot_mask
from ..maps import pictures
from ..numerics.regression import gaussian_process as gp
from ..numerics.regression.gaussian_process import Hyperparameters
from ..progress import track
from ..stages import Parameter, stage
from .gp_map import CAVEATS, GpMap

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .gp_contrast import GpContrast

MAX_FOCI = 10_000
SIGNS = ("both", "positive", "negative")

_SYMBOLS = {"length_scale": "ℓ", "sigma_f": "σ_f", "sigma_n": "σ_n"}
_OTHER_WORDS = {"activations": "positive", "deactivations": "negative"}


class GpMetaAnalysis(GpMap):
    """How large is the effect in each place, and how sure are we? A regression of the peaks' z on their coordinates.

    Parameters
    ----------
    foci
        With a statistic in ``zstat``, negative for deactivations. At most 10,000.
    length_scale, sigma_f, sigma_n
        The kernel's width ℓ in mm, the SD of the effect where no focus is near, and the SD of a focus round the effect.
        Those that are None are set by the evidence. The thesis's three ways are the defaults; ``length_scale=10,
        sigma_f=None``; and ``sigma_f=None, prior=None``.
    prior
        The shape, and the scale in mm, of a Gamma prior on an estimated ℓ; None for none.
    signs
        The foci to use: ``"both"``, ``"positive"`` (or ``"activations"``) or ``"negative"`` (``"deactivations"``).
    threshold
        The size of z from which voxels are shown and tabled.
    mask, voxel_size
        As for `AleMetaAnalysis`.

    Notes
    -----
    ``maps`` holds the ``mean`` (in units of a study's z), its ``sd``, their ratio ``z``, ``thresholded`` (the mean) and
    ``labels``. In ``table``, ``peak`` is the ratio. The kinds of ``plot`` are ``"glass"``, ``"evidence"``, and
    ``"slices"``, ``"sd"`` and ``"profile"``, which take a point ``at=``; the last also takes ``axis=``.
    """

    foci = Parameter[Foci]()
    length_scale = Parameter[float | None]()
    sigma_f = Parameter[float | None]()
    sigma_n = Parameter[float | None]()
    prior = Parameter[tuple[float, float] | None]()
    signs = Parameter[str]()
    mask = Parameter[Any]()
    voxel_size = Parameter[float]()

    _title = "Gaussian-process meta-analysis"

    def __init__(
        self,
        foci: Foci | str | Path,
        *,
        length_scale: float | None = None,
        sigma_f: float | None = 3,
        sigma_n: float | None = None,
        prior: tuple[float, float] | None = (1, 10),
        signs: str = "both",
        threshold: float = 2.5,
        mask: Any = None,
        voxel_size: float = 2,
    ) -> None:
        if prior is not None and not (isinstance(prior, list | tuple) and len(prior) == 2):
            raise InputError(f"prior must be None, or a Gamma shape and a scale in mm, but is {quoted(prior)}.")
        signs = options.choice("signs", signs, [*SIGNS, *_OTHER_WORDS])
        self._set(
            foci=as_foci(foci),
            length_scale=None
            if length_scale is None
            else options.positive("length_scale", length_scale, least=0.1, most=1000),
            sigma_f=None if sigma_f is None else options.positive("sigma_f", sigma_f, "z units", most=100),
            sigma_n=None if sigma_n is None else options.positive("sigma_n", sigma_n, "z units", least=0.01, most=100),
            prior=None
            if prior is None
            else tuple(options.positive("Each part of prior", part, "any unit") for part in prior),
            signs=_OTHER_WORDS.get(signs, signs),
            threshold=options.positive("threshold", threshold, "SD"),
            mask=None if mask is None else snapshot_mask(mask),
            voxel_size=options.positive("voxel_size", voxel_size, least=0.5, most=20),
        )
        _ = self._used, self._mask

    @property
    def hyperparameters(self) -> dict[str, float]:
        """``length_scale``, ``sigma_f`` and ``sigma_n``, as given or as estimated."""
        return self._hyper._asdict()

    @property
    def log_evidence(self) -> float:
        """The log density of the foci's z under these hyperparameters, without the prior."""
        return self._solution[1]

    def leave_one_out(self) -> pd.DataFrame:
        """How well each study's z is predicted from the other studies, with the hyperparameters held.

        The columns are ``study``, ``n_foci``, the root mean square error ``rmse``, that of predicting zero
        (``rmse_zero``), and the share of the foci within their 95 % intervals (``coverage``).
        """
        codes, names = pd.factorize(self._used["study"])
        if len(names) < 2:
            raise InputError("Leaving a study out needs at least two, but all foci belong to one.")
        errors, spreads = gp.held_out(*self._data, self._hyper, codes)
        counts = np.bincount(codes)
        parts = {"rmse": errors**2, "rmse_zero": self._data[1] ** 2, "coverage": np.abs(errors) <= 1.96 * spreads}
        means = {
            name: (np.bincount(codes, part) / counts) ** (1 if name == "coverage" else 0.5)
            for name, part in parts.items()
        }
        return pd.DataFrame({"study": names, "n_foci": counts, **means})

    def contrast(self, other: "GpMetaAnalysis | Foci", **params: Any) -> "GpContrast":
        """This effect minus that of an independent set of studies. See `GpContrast`."""
        from .gp_contrast import GpContrast

        return self._derive("contrast", GpContrast, {"first": self}, {"second": other, **params})

    # The model.

    @stage
    def _used(self) -> pd.DataFrame:
        table = self.foci._table
        z = table["zstat"].where(np.isfinite(table["zstat"]))
        if z.isna().all():
            raise InputError(
                "GpMetaAnalysis needs each focus's statistic, but the column 'zstat' is empty. Add z or t values to "
                "the file, or use AleMetaAnalysis, which needs only coordinates."
            )
        used = table[{"both": z.notna(), "positive": z > 0, "negative": z < 0}[self.signs]]
        if not used["zstat"].any():
            kind = "has a z other than zero" if self.signs == "both" else f"is {self.signs}. Use signs='both'"
            raise InputError(f"No focus {kind}.")
        if len(used) > MAX_FOCI:
            raise InputError(
                f"{len(used):,} foci would need about {len(used) ** 2 * 12 / 1e9:,.1f} GB of memory, and the limit is "
                f"{MAX_FOCI:,} foci. Select fewer with .query(), or use AleMetaAnalysis."
            )
        return used

    @stage
    def _data(self) -> tuple[np.ndarray, np.ndarray]:
        return np.ascontiguousarray(self._used[["x", "y", "z"]], float), self._used["zstat"].to_numpy(float)

    @stage
    def _mask(self) -> Mask:
        return foci_mask(self.mask, self.voxel_size)

    @property
    def _given(self) -> list[float | None]:
        return [getattr(self, name) for name in _SYMBOLS]

    @stage
    def _hyper(self) -> Hyperparameters:
        return gp.optimise(*self._data, self._given, self.prior if self.length_scale is None else None)

    @stage
    def _solution(self) -> tuple[np.ndarray, float]:
        return gp.solve(*self._data, self._hyper)[:2]

    @stage
    def _box(self) -> tuple[list[np.ndarray], np.ndarray]:
        """The mm along each of the grid's axes within the mask's bounds, and the mask there."""
        inside, zooms = self._mask.inside, self._mask.grid.zooms
        used = [np.flatnonzero(inside.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        steps = [np.arange(places[0], places[-1] + 1) for places in used]
        return [step * zoom for step, zoom in zip(steps, zooms, strict=True)], inside[np.ix_(*steps)]

    @property
    def _points(self) -> np.ndarray:
        return self._mask.to_voxels(self._data[0]) * self._mask.grid.zooms

    @stage
    def _statistic(self) -> np.ndarray:
        return gp.grid_mean(self._points, self._solution[0], self._hyper, self._box[0])[self._box[1]]

    @stage
    def _sd(self) -> np.ndarray:
        precision = gp.inverse(gp.solve(*self._data, self._hyper)[2])
        return np.sqrt(gp.grid_variance(self._points, precision, self._hyper, self._box[0])[self._box[1]])

    # What to show.

    def _evidence_near(self) -> tuple[np.ndarray, np.ndarray, float]:
        return *self._data, self._hyper.length_scale

    @property
    def _settings(self) -> str:
        return "ℓ = {:.3g} mm, σ_f = {:.3g}, σ_n = {:.3g}".format(*self._hyper)

    def _headline(self) -> str:
        experiments = counted(self._used["experiment"].nunique(), "experiment")
        return f"{counted(len(self._used), 'focus', 'foci')} of {experiments}; {self._settings}. {self._outcome()}"

    def _input_notes(self) -> list[str]:
        notes, (xyz, z) = [*self.foci.notes, *self._mask.notes], self._data
        known = int(np.isfinite(self.foci._table["zstat"]).sum())
        if known < len(self.foci):
            notes.append(f"Left out: {counted(len(self.foci) - known, 'focus', 'foci')} without a statistic.")
        if len(z) < known:
            notes.append(f"Left out: {counted(known - len(z), 'focus', 'foci')} of the other sign.")
        if repeats := len(z) - len(np.unique(xyz, axis=0)):
            notes.append(f"Duplicate coordinates ({repeats:,}) count as repeated measurements of one place.")
        if z.min() >= 0 or z.max() <= 0:
            notes.append(
                f"All foci have a single sign ({'positive' if z.max() > 0 else 'negative'}), so nothing pulls the map "
                "back between them, and an estimated ℓ tends to be too long."
            )
        if np.abs(z).max() > 40:
            notes.append(f"The statistics reach {np.abs(z).max():.3g}, which is no plausible z. Check their column.")
        if outside := int((self._mask.locate(xyz) < 0).sum()):
            notes.append(f"Outside the mask, but used: {counted(outside, 'focus', 'foci')}.")
        for name, given, value, bounds in zip(_SYMBOLS, self._given, self._hyper, gp.BOUNDS, strict=True):
            if given is None and np.isclose(value, bounds, rtol=1e-2).any():
                notes.append(f"The best {name} lies at a bound of the search ({value:.3g}): the data do not settle it.")
        return notes

    def _notes(self) -> list[str]:
        return [*self._input_notes(), *CAVEATS]

    def _model_methods(self) -> list[str]:
        free = [symbol for symbol, given in zip(_SYMBOLS.values(), self._given, strict=True) if given is None]
        has_prior = self.prior is not None and self.length_scale is None
        belief = ", with a Gamma prior on ℓ (shape {:g}, scale {:g} mm)".format(*self.prior or ()) if has_prior else ""
        return [
            "The z statistics of "
            f"{counted(len(self._used), 'focus', 'foci')}{f' ({self.signs} only)' * (self.signs != 'both')} were "
            "regressed on their coordinates by a Gaussian process with zero mean and a squared-exponential kernel "
            f"(Salimi-Khorshidi, 2011), with {self._settings}.",
            *[f"Maximising the evidence set {listed(free)}{belief}."] * bool(free),
        ]

    def _methods(self) -> list[str]:
        return [*self._model_methods(), self._threshold_methods()]

    def _other_tables(self) -> dict[str, pd.DataFrame]:
        return {"foci": self.foci._table, "hyperparameters": pd.DataFrame([self.hyperparameters])}

    def _plots(self) -> dict[str, Plot]:
        return super()._plots() | {"evidence": Plot(self._plot_evidence, "The evidence for other values of ℓ and σ_n")}

    @stage
    def _surface(self) -> pd.DataFrame:
        """The log evidence plus log prior over σ_n (rows) and ℓ, more coarsely where it takes longer."""
        side = 15 if len(self._used) <= 700 else 9 if len(self._used) <= 2000 else 5
        best, factors = self._hyper, np.geomspace(1 / 2.5, 2.5, side)
        surface = pd.DataFrame(0.0, best.sigma_n * factors, best.length_scale * factors)
        with track("Evidence", side) as report:
            for i, length in enumerate(surface):
                belief = gp.log_prior(length, self.prior if self.length_scale is None else None)[0]
                hypers = (Hyperparameters(length, best.sigma_f, noise) for noise in surface.index)
                surface[length] = [gp.solve(*self._data, hyper)[1] + belief for hyper in hypers]
                report(i + 1)
        return surface

    def _plot_evidence(self) -> "Figure":
        from ..display.estimates import surface_chart

        mark = "optimum" if self.length_scale is None and self.sigma_n is None else "in use"
        return surface_chart(self._surface, (self._hyper.length_scale, self._hyper.sigma_n), mark, "ℓ (mm)", "σ_n")

    def _controls(self) -> list[Control]:
        ranges = {"length_scale": (2.0, 40.0, 0.25), "sigma_f": (0.25, 8.0, 0.05), "sigma_n": (0.1, 5.0, 0.05)}
        free = {"length_scale": None, "sigma_n": None} | ({"sigma_f": None} if self.sigma_f is None else {})
        return [
            *(Slider(name, _SYMBOLS[name], value, *ranges[name]) for name, value in self.hyperparameters.items()),
            Button("optimise", "Optimise " + listed(_SYMBOLS[name] for name in free), free),
            Choice("signs", "foci", self.signs, SIGNS),
            *super()._controls(),
        ]

    def _frame(self, view: Mapping[str, Any]) -> Frame:
        return super()._frame(view)._replace(settings=self.hyperparameters)

    def _preview(self, view: Mapping[str, Any]) -> Frame | None:
        if None in self._given or len(self._used) < 400:  # no mean yet, or the SD is quick too
            return None
        picture = pictures.live(self._shown(thresholded=False), view, "PREVIEW: the mean, without a threshold")
        return Frame(picture, f"{self._settings}.", None)
