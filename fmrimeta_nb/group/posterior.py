"""What Bayesian results share: a posterior in each voxel or region, and the probabilities that follow from it."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ..display.content import Choice, Control, Frame, Plot, Slider
from ..errors import InputError, counted, quoted
from ..inputs import options
from ..inputs.volumes.masks import Mask
from ..maps import pictures
from ..maps.table import cluster_table
from ..maps.thresholded import ThresholdedMap
from ..numerics.inference.thresholds import Clusters, group_voxels
from ..numerics.regression.posteriors import Posterior
from ..stages import Parameter, stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from nibabel import Nifti1Image


class PosteriorMap(ThresholdedMap):
    """Arrays hold one value for each of `_places`: the voxels of a mask, or named regions."""

    effect_size = Parameter[float]()
    probability = Parameter[float]()

    _map_name = _label = "mean"

    @staticmethod
    def _checked(effect_size: Any, probability: Any) -> dict[str, float]:
        if options.probability("probability", probability) <= 0.5:
            raise InputError(f"probability is how sure a finding must be, such as 0.999, but is {probability:g}.")
        return {"effect_size": options.not_negative("effect_size", effect_size), "probability": float(probability)}

    def between(self, a: float, b: float) -> "Nifti1Image | pd.Series":
        """The probability that the effect lies between `a` and `b`, which may be infinite: an image, or a series."""
        if not (options.is_real(a) and options.is_real(b) and a < b):
            raise InputError(f".between() needs two numbers, the lower first, but got {quoted(a)} and {quoted(b)}.")
        post = self._posterior
        return self._placed(np.where(post.mean < a, post.above(a) - post.above(b), post.below(b) - post.below(a)))

    def interval(self, probability: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of the central credible interval."""
        tail = (1 - options.probability("probability", probability)) / 2
        return self._placed(self._posterior.quantile(tail)), self._placed(self._posterior.quantile(1 - tail))

    # What a subclass computes.

    @property
    @abstractmethod
    def _places(self) -> Mask | pd.Index: ...

    @property
    @abstractmethod
    def _posterior(self) -> Posterior: ...

    @abstractmethod
    def _curves(self, place: int) -> dict[str, Posterior]:
        """The distributions to draw behind the posterior at one place, by label."""

    @abstractmethod
    def _subject(self) -> str:
        """What was analysed, to open the headline."""

    def _columns(self, places: np.ndarray) -> dict[str, np.ndarray]:
        """Further columns of the table."""
        return {}

    # Results.

    @property
    def _of_images(self) -> bool:
        return isinstance(self._places, Mask)

    @property
    def _mask(self) -> Mask:
        assert isinstance(self._places, Mask)
        return self._places

    def _placed(self, values: np.ndarray) -> "Nifti1Image | pd.Series":
        return self._mask.image(values) if self._of_images else pd.Series(values, self._places, copy=True)

    @stage
    def _statistic(self) -> np.ndarray:
        return np.nan_to_num(self._posterior.mean)

    @stage
    def _evidence(self) -> np.ndarray:
        """The mean in units of its uncertainty. Peaks are peaks of this, since large means are often noisy ones."""
        return np.nan_to_num(self._posterior.mean / self._posterior.scale)

    def _ranking(self) -> np.ndarray:
        return self._evidence

    @stage
    def _members(self) -> np.ndarray:
        return self._posterior.beyond(self.effect_size, self.probability)

    @stage
    def _clusters(self) -> Clusters:
        found = group_voxels(self._evidence, self._members, self._mask.voxels, self._mask.grid.shape)
        return found._replace(threshold=float(np.abs(self._statistic[self._members]).min(initial=np.inf)))

    @stage
    def _table(self) -> pd.DataFrame:
        places = self._clusters.peaks if self._of_images else np.arange(len(self._statistic))
        post = self._posterior.at(places)
        up, down = post.above(self.effect_size), post.below(-self.effect_size)
        if not self._of_images:
            columns = {"mean": post.mean, "sd": post.sd, "p_positive": up, "p_negative": down}
            return pd.DataFrame({"region": self._places, **columns, **self._columns(places)})
        more = {"sd": post.sd, "probability": np.maximum(up, down), **self._columns(places)}
        table = cluster_table(self._clusters, self._statistic, self._mask, named=self._mask.space == "mni", **more)
        return table.drop(columns="p").rename(columns={"peak": "mean"})

    # What to show.

    def _maps(self) -> dict[str, Callable[[], "Nifti1Image"]]:
        if not self._of_images:
            return {}
        shared = super()._maps()
        return {
            "mean": lambda: self._mask.image(self._posterior.mean),
            "sd": lambda: self._mask.image(self._posterior.sd),
            "p_positive": lambda: self._mask.image(self._posterior.above(self.effect_size)),
            "p_negative": lambda: self._mask.image(self._posterior.below(-self.effect_size)),
            **{name: shared[name] for name in ("thresholded", "labels")},
        }

    def _input_images(self) -> dict[str, "Nifti1Image"]:
        return super()._input_images() if self._of_images else {}

    def _headline(self) -> str:
        up = int((self._statistic[self._members] > 0).sum())
        unit, size = "voxel" if self._of_images else "region", self.effect_size
        if len(self._members):
            return (
                f"{self._subject()}. With {self.probability * 100:g} % probability the effect is above {size:g} in "
                f"{counted(up, unit)}, and below {0 - size:g} in {len(self._members) - up:,}."
            )
        best = self._posterior.at(np.array([self._best_place]))
        return (
            f"{self._subject()}. No {unit} has an effect beyond ±{size:g} with {self.probability * 100:g} % "
            "probability. "
            f"The largest probability is {max(best.above(size)[0], best.below(-size)[0]) * 100:.4g} %."
        )

    @stage
    def _best_place(self) -> int:
        post = self._posterior
        return int(np.nan_to_num((np.abs(post.mean) - self.effect_size) / post.scale, nan=-np.inf).argmax())

    def _threshold_methods(self) -> str:
        return (
            f"An effect was reported where it exceeded {self.effect_size:g}, in either direction, with a posterior "
            f"probability of at least {self.probability:g}."
        )

    def _plots(self) -> dict[str, Plot]:
        densities = Plot(self._plot_densities, "The evidence and the posterior at one place")
        if not self._of_images:
            regions = {"regions": Plot(self._plot_regions, "Each region's posterior mean and 95 % interval")}
            return (
                regions | {"posterior": densities} if len(self._statistic) > 1 else {"posterior": densities} | regions
            )
        return super()._plots() | {
            "probability": Plot(
                lambda at=None: self._plot_probability(at), "The probabilities of the surviving voxels"
            ),
            "posterior": densities,
        }

    def _shown(self, *, thresholded: bool = True) -> pictures.Shown:
        return super()._shown(thresholded=thresholded)._replace(focus=self._best_place)

    def _plot_probability(self, at: Any = None) -> "Figure":
        """On a scale of log odds, because nearly all surviving probabilities would round to one."""
        post, odds = self._posterior.at(self._members), np.zeros(self._mask.size)
        doubt = np.maximum(np.minimum(post.below(self.effect_size), post.above(-self.effect_size)), 1e-10)
        odds[self._members] = -np.sign(post.mean) * special.logit(doubt) / np.log(10)
        clusters = self._clusters._replace(threshold=float(special.logit(self.probability) / np.log(10)))
        return pictures.slices(self._shown()._replace(values=odds, label="log₁₀ odds", clusters=clusters), at)

    def _plot_regions(self) -> "Figure":
        from ..display.estimates import forest_chart

        post, names = self._posterior, list(self._table["region"])
        return forest_chart(names, post.mean, post.quantile(0.975) - post.mean, np.ones(len(names)), None, "effect", "")

    def _plot_densities(self, at: Any = None) -> "Figure":
        from ..display.estimates import density_chart

        return density_chart(*self._densities(at))

    def _densities(self, at: Any) -> tuple[np.ndarray, dict[str, np.ndarray], float, str]:
        if self._of_images:
            place = self._best_place if at is None else self._mask.voxel_at("at", at)
            name = pictures.place_name(self._mask, place)
        else:
            regions = list(self._table["region"])
            place = self._best_place if at is None else regions.index(options.choice("at", at, regions))
            name = regions[place]
        post, size = self._posterior.at(np.array([place])), self.effect_size
        curves = self._curves(place) | {"posterior": post}
        ends = [
            curve.mean + side * curve.scale for label, curve in curves.items() if label != "prior" for side in (-3, 3)
        ]
        ends = np.nan_to_num(np.concatenate([*ends, [-size, size]]))
        near = np.nan_to_num(post.mean + post.scale * np.linspace(-4, 4, 41))
        x = np.sort(np.r_[np.linspace(min(ends), max(*ends, min(ends) + 1e-9), 160), near])
        chance = f"P(effect > {size:g}) = {post.above(size)[0] * 100:.4g} %".replace("= 100 %", "> 99.99 %")
        title = f"{name}: mean {post.mean[0]:.3g}, SD {post.sd[0]:.2g}, {chance}"
        return x, {label: curve.density(x) for label, curve in curves.items()}, size, title

    def _controls(self) -> list[Control]:
        top = float(np.percentile(np.abs(self._statistic), 99.9)) or 1.0
        step = float(10 ** np.floor(np.log10(top / 20)))
        controls: list[Control] = [
            Slider("probability", "probability", self.probability, 0.8, 0.9999, 0.0001),
            Slider("effect_size", "effect size", self.effect_size, 0.0, float(np.ceil(top / step) * step), step),
        ]
        if self._of_images:
            return [*controls, *super()._controls()]
        regions = list(self._table["region"])
        return [*controls, Choice("region", "region", regions[self._best_place], regions, view=True)]

    def _beside(self, png: bytes, view: Mapping[str, Any]) -> bytes:
        from ..display.estimates import paint_densities

        return pictures.with_chart(png, self._mask, view, lambda at: paint_densities(*self._densities(at)), 2.1)

    def _frame(self, view: Mapping[str, Any]) -> Frame:
        from ..display.estimates import paint_densities
        from ..display.figures import stacked_png

        if self._of_images:
            return super()._frame(view)
        return Frame(stacked_png(paint_densities(*self._densities(view["region"]))), self._headline(), self._table)
