"""Eigenimages and spatial ICA of runs, alone or together with reported activations."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..display.content import Control, Frame, Plot, Slider
from ..errors import InputError, counted, listed, quoted
from ..foci import Foci, as_foci
from ..inputs import options
from ..inputs.scans.runs import each, signal_mask, snapshot_regions, snapshot_runs, voxel_series
from ..inputs.volumes.anatomy import region_names
from ..inputs.volumes.images import make_image
from ..inputs.volumes.masks import Mask
from ..maps import pictures
from ..numerics.inference.thresholds import group_voxels
from ..numerics.kernels.gaussians import FWHM_PER_SIGMA, activation_images
from ..numerics.networks import decomposition
from ..stages import Parameter, stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from nibabel import Nifti1Image

    from .dual_regression import DualRegression

METHODS = ("ica", "svd")
MAX_ROWS = 12_000

_SHOWN = 2.5  # the size from which a map, whose root mean square is one, is drawn


class _Solution(NamedTuple):
    maps: np.ndarray  # components × voxels
    series: list[np.ndarray]  # for each block: rows × components
    shares: np.ndarray
    converged: bool


class Components(Analysis):
    """Which spatial patterns make up the data? Each has a map and a series, and their products sum to the data.

    Parameters
    ----------
    data
        A 4D image, or a list of runs on one grid. They are joined in time, each without its voxels' means.
    n_components
        How many. ICA has no natural order, so components are sorted by the variance that they carry.
    method
        ``"ica"`` for spatially independent maps, or ``"svd"`` for eigenimages.
    foci, fwhm
        With foci, each experiment becomes an image of Gaussians of this width in mm. These images are scaled to the
        total variance of the runs, and decomposed together with them.
    standardize
        Whether each voxel of each run is scaled to unit variance first.
    drop
        The numbers of artefact components. They stay in the model, but leave the results; see also `denoised`.
    tr
        For the time axis and the spectra. By default the header's, if it has one.
    mask, space
        As for `Glm`.

    Notes
    -----
    ``maps`` holds ``component_1`` and so on, scaled to a root mean square of one, and all of them as the 4D
    ``components``. ``table`` gives each one's share of the variance and its peak. The kinds of ``plot`` are
    ``"overview"``, ``"variance"`` and ``"component"``, which takes a ``number=``.
    """

    data = Parameter[Any]()
    n_components = Parameter[int]()
    method = Parameter[str]()
    foci = Parameter[Foci | None]()
    fwhm = Parameter[float]()
    standardize = Parameter[bool]()
    drop = Parameter[tuple[int, ...]]()
    tr = Parameter[float | None]()
    mask = Parameter[Any]()
    space = Parameter[str | None]()
    random_state = Parameter[int]()

    _title = "Components"

    def __init__(
        self,
        data: Any,
        *,
        n_components: int,
        method: str = "ica",
        foci: Foci | None = None,
        fwhm: float = 10,
        standardize: bool = False,
        drop: int | Sequence[int] = (),
        tr: float | None = None,
        mask: Any = None,
        space: str | None = None,
        random_state: int = 0,
    ) -> None:
        runs, count = snapshot_runs(data, "data"), options.whole("n_components", n_components)
        dropped = {options.whole("Each number in drop", number, most=count) for number in np.atleast_1d(drop).tolist()}
        if len(dropped) == count:
            raise InputError("drop names every component, so nothing would be left.")
        self._set(
            data=runs,
            n_components=count,
            method=options.choice("method", method, METHODS),
            foci=None if foci is None else as_foci(foci),
            fwhm=options.positive("fwhm", fwhm, most=50),
            standardize=options.flag("standardize", standardize),
            drop=tuple(sorted(dropped)),
            tr=None if tr is None else options.tr(tr),
            mask=None if mask is None else snapshot_regions(mask, "mask", each(runs)[0]),
            space=options.space(space),
            random_state=options.seed(random_state),
        )
        if sum(self._lengths) > MAX_ROWS:
            raise InputError(
                f"There are {sum(self._lengths):,} scans and experiments, above the limit of {MAX_ROWS:,}."
            )
        if count > self._most:
            raise InputError(
                f"n_components={count} is more than the data hold: {sum(self._lengths):,} scans, less their means, in "
                f"{self._mask.size:,} voxels allow at most {self._most}."
            )

    def replace(self, **params: Any) -> Self:
        """A new analysis with these parameters changed. If that renumbers the components, `drop` is emptied."""
        keeps = all(
            name in ("drop", "tr", "space") or (isinstance(v, int | str) and v == self._values.get(name))
            for name, v in params.items()
        )
        return super().replace(**({} if keeps else {"drop": ()}) | params)

    @property
    def series(self) -> pd.DataFrame | list[pd.DataFrame]:
        """Scans × components, or a list of them, one for each run."""
        tables = [self._named(values) for values in self._solution.series[: len(each(self.data))]]
        return tables[0] if len(tables) == 1 else tables

    @property
    def activations(self) -> pd.DataFrame:
        """Experiments × components: the series of the images made from `foci`."""
        if self.foci is None:
            raise InputError("There are no activations, because no foci were given.")
        return self._named(self._solution.series[-1]).set_axis(self.foci._experiments[1].rename("experiment"))

    def denoised(self) -> Any:
        """The runs without the components in `drop`: one image, or a list of them."""
        if not self.drop:
            raise InputError("No component is marked as an artefact. Use .replace(drop=[...]) first.")
        places, runs, results = np.array(self.drop) - 1, each(self.data), []
        for run, series in zip(runs, self._solution.series, strict=False):
            data = np.array(run.dataobj)
            scale = data[self._mask.inside].std(axis=1, keepdims=True) if self.standardize else 1
            data[self._mask.inside] -= (series[:, places] @ self._solution.maps[places]).T * scale
            note = f"Components {listed(self.drop, 20)} of {self.n_components} were removed."
            results.append(type(run)(data, run.affine, run.header, extra={"notes": (*run.extra["notes"], note)}))
        return results[0] if len(results) == 1 else results

    def dual_regression(self, data: Any = None) -> "DualRegression":
        """Each run's own series and maps for these components; by default for the runs that were decomposed."""
        from .dual_regression import DualRegression

        return self._derive("dual_regression", DualRegression, {"components": self}, {"data": data})

    # The decomposition.

    @stage
    def _mask(self) -> Mask:
        return signal_mask(each(self.data), self.mask, "mask", self.space)

    @property
    def _lengths(self) -> list[int]:
        return [run.shape[3] for run in each(self.data)] + ([] if self.foci is None else [self.foci.n_experiments])

    @property
    def _most(self) -> int:
        return min(sum(self._lengths) - len(self._lengths), self._mask.size - 1)

    @stage
    def _blocks(self) -> list[np.ndarray]:
        blocks, mask = [voxel_series(run, self._mask, self.standardize) for run in each(self.data)], self._mask
        if self.foci is None:
            return blocks
        sigma = self.fwhm / FWHM_PER_SIGMA / mask.grid.zooms
        images = activation_images(mask.to_voxels(self.foci._xyz), self.foci._experiments[0], sigma, mask.inside)
        images -= images.mean(axis=0)
        if np.abs(images).max() < 1e-3:
            raise InputError(
                f"The foci give no images that differ within the runs ({mask.grid}). Are both in MNI space?"
            )
        squares = [np.einsum("ij,ij", block, block, dtype=float) for block in (*blocks, images)]
        return [*blocks, images * np.float32(np.sqrt(sum(squares[:-1]) / squares[-1]))]

    @stage
    def _gram(self) -> np.ndarray:
        return decomposition.gram_matrix(self._blocks)

    @stage
    def _eigen(self) -> tuple[np.ndarray, np.ndarray]:
        """Somewhat more than the components need, for the plot of variances."""
        return decomposition.leading_rows(self._gram, min(self._most, 2 * self.n_components + 10))

    @stage
    def _solution(self) -> _Solution:
        (values, vectors), count = self._eigen, self.n_components
        if values[count - 1] < 1e-10 * values[0]:
            raise InputError(
                f"The data hold only {int((values >= 1e-10 * values[0]).sum())} patterns. Lower n_components."
            )
        maps, converged = decomposition.project(self._blocks, vectors[:, :count] / np.sqrt(values[:count])), True
        if self.method == "ica":
            maps, converged = decomposition.independent_maps(maps, self.random_state)
        maps = decomposition.scaled_upright(maps)
        series = [decomposition.series_of(block, maps) for block in self._blocks]
        shares = (np.vstack(series) ** 2).sum(axis=0) * self._mask.size / self._gram.trace()
        order = np.argsort(-shares, kind="stable")
        return _Solution(maps[order], [part[:, order] for part in series], shares[order], converged)

    # What to show.

    @property
    def _numbers(self) -> list[int]:
        return [number for number in range(1, self.n_components + 1) if number not in self.drop]

    def _named(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values[:, np.array(self._numbers) - 1], columns=[f"component_{n}" for n in self._numbers])

    def _image(self, maps: np.ndarray) -> "Nifti1Image":
        volumes = [self._mask.volume(maps[number - 1].astype(np.float32)) for number in self._numbers]
        return make_image(np.stack(volumes, axis=3), self._mask.grid.affine, self._mask.space)

    def _maps(self) -> dict[str, Callable[[], "Nifti1Image"]]:
        def one(number: int) -> "Nifti1Image":
            return self._mask.image(self._solution.maps[number - 1])

        singles = {f"component_{number}": partial(one, number) for number in self._numbers}
        return {**singles, "components": lambda: self._image(self._solution.maps)}

    @property
    def _background(self) -> "Nifti1Image | None":
        return pictures.background_of(self._mask)

    @stage
    def _table(self) -> pd.DataFrame:
        places = np.array(self._numbers) - 1
        xyz = self._mask.to_mm(self._solution.maps[places].argmax(axis=1)).round(3)
        columns = {
            "component": self._numbers,
            "variance_percent": 100 * self._solution.shares[places],
            **dict(zip("xyz", xyz.T, strict=True)),
        }
        return pd.DataFrame(columns | ({"region": region_names(xyz)} if self._mask.space == "mni" else {}))

    def _main_table(self) -> pd.DataFrame:
        return self._table

    def _other_tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            f"series_{i + 1}": self._named(part) for i, part in enumerate(self._solution.series[: len(each(self.data))])
        }
        return tables | ({} if self.foci is None else {"activations": self.activations})

    @property
    def _extent(self) -> str:
        experiments = "" if self.foci is None else f" and {counted(self.foci.n_experiments, 'experiment')}"
        return counted(len(each(self.data)), "run") + experiments

    def _headline(self) -> str:
        share = self._eigen[0][: self.n_components].sum() / self._gram.trace()
        kind = "independent component" if self.method == "ica" else "eigenimage"
        dropped = f" Dropped: {listed(self.drop, 12)}." * bool(self.drop)
        return f"{counted(self.n_components, kind)} of {self._extent}, with {share:.0%} of the variance.{dropped}"

    def _notes(self) -> list[str]:
        notes = [*self._mask.notes, *([] if self.foci is None else self.foci.notes)]
        if self.foci is not None and self._mask.space != "mni":
            notes.append(
                "The foci are in MNI space, and the runs are taken to be too, though their headers do not say so."
            )
        if not self._solution.converged:
            notes.append("ICA did not converge, as happens when some components are only noise. Try fewer.")
        spreads = [float(np.sqrt(np.mean(block[:, ::10] ** 2))) for block in self._blocks[: len(each(self.data))]]
        if max(spreads) > 3 * min(spreads):
            notes.append("Some runs vary over three times as much as others, and will dominate. Pass standardize=True.")
        return list(dict.fromkeys(notes))

    def _methods(self) -> list[str]:
        how = f"spatial ICA (Hyvärinen, 1999; random seed {self.random_state})" if self.method == "ica" else "SVD"
        joint = f"Each experiment's foci were smoothed by {self.fwhm:g} mm FWHM and scaled to the runs' variance."
        return [
            f"{self._extent} were decomposed into {self.n_components} components in {self._mask.size:,} "
            f"voxels by {how}.",
            *["Each voxel of each run was first scaled to unit variance."] * self.standardize,
            *[joint] * (self.foci is not None),
            *[f"Components {listed(self.drop, 200)} were left out as artefacts."] * bool(self.drop),
        ]

    def _shown(self, number: int) -> pictures.Shown:
        if options.whole("number", number) > self.n_components:
            raise InputError(f"There is no component {quoted(number)} among {self.n_components}.")
        values, mask = self._solution.maps[number - 1], self._mask
        least = min(_SHOWN, np.abs(values).max() * 0.6)
        clusters = group_voxels(values, np.flatnonzero(np.abs(values) >= least), mask.voxels, mask.grid.shape)
        return pictures.Shown(mask, values, f"no. {number}", clusters, self._background)

    def _plots(self) -> dict[str, Plot]:
        return {
            "overview": Plot(self._plot_overview, "Where each component is the strongest"),
            "component": Plot(self._plot_component, "The first component's map, series and spectrum"),
            "variance": Plot(self._plot_variance, "The variance along each eigenimage"),
        }

    def _plot_overview(self) -> "Figure":
        from ..display.marks import slice_grid

        volumes = [self._mask.volume(self._solution.maps[number - 1], np.nan) for number in self._numbers[:24]]
        return slice_grid(volumes, self._mask.grid.affine, list(map(str, self._numbers[:24])))

    def _plot_component(self, number: int | None = None) -> "Figure":
        from ..display.figures import stacked

        number = self._numbers[0] if number is None else number
        return stacked(pictures.slices(self._shown(number)), self._plot_series(number))

    def _plot_series(self, number: int) -> "Figure":
        from scipy.signal import welch

        from ..display.networks import panels_chart

        runs = each(self.data)
        stated = float(runs[0].header.get_zooms()[3]) if runs[0].header.get_xyzt_units()[1] == "sec" else 0
        tr, parts = self.tr or stated, [part[:, number - 1] for part in self._solution.series[: len(runs)]]
        spectra = [welch(part, 1 / (tr or 1), nperseg=min(64, *map(len, parts))) for part in parts]
        times = pd.Index(np.arange(len(parts[0])) * (tr or 1), name="time (s)" if tr else "scan")
        hz = pd.Index(spectra[0][0], name="frequency (Hz)" if tr else "cycles a scan")
        power = pd.DataFrame(np.mean([spectrum[1] for spectrum in spectra], axis=0), hz)
        title = f"Series of component {number}{' (dropped)' * (number in self.drop)}{', first run' * (len(runs) > 1)}"
        return panels_chart([(pd.DataFrame(parts[0], times), title), (power, "Spectrum")], height=2.1)

    def _plot_variance(self) -> "Figure":
        from ..display.networks import panels_chart

        shares = 100 * self._eigen[0] / self._gram.trace()
        table = pd.DataFrame(shares, pd.Index(np.arange(1, len(shares) + 1), name="eigenimage"))
        return panels_chart(
            [(table, "Percent of the variance; the shaded ones are used")], (0.5, self.n_components + 0.5)
        )

    def _controls(self) -> list[Control]:
        most = min(self._most, max(2 * self.n_components, 30))
        return [
            Slider("n_components", "count", self.n_components, 1, most, 1),
            Slider("component", "component", self._numbers[0], 1, most, 1, view=True),
        ]

    def _frame(self, view: Mapping[str, Any]) -> Frame:
        from ..display.figures import stacked_png

        number = min(view["component"], self.n_components)
        shown = self._shown(number)
        png = pictures.live(shown, dict(zip("xyz", shown.peak().round().tolist(), strict=True)))
        beyond = f" There is no component {view['component']}, so this is the last." * (number < view["component"])
        return Frame(stacked_png(png, self._plot_series(number)), self._headline() + beyond, self._table)
