"""What analyses of one image a subject or study share: a design, and family-wise tests by rearranging it."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..display.content import Choice, Control, Frame, LogSlider
from ..errors import InputError, counted
from ..inputs import options
from ..inputs.groups.designs import GroupModel, group_model, snapshot_design
from ..inputs.models.contrasts import freeze_contrast
from ..numerics.engine.chunks import run_chunks
from ..numerics.engine.permutation import permutation_p
from ..numerics.inference import family_wise
from ..numerics.inference.arrangements import Arrangements, arrange
from ..numerics.inference.family_wise import Model, Rule, Test
from ..numerics.inference.tfce import Lattice, make_lattice
from ..numerics.inference.thresholds import Clusters, adjust_p, clusters_by_p
from ..stages import Parameter, stage
from . import pictures
from .table import BY_CLUSTER, PERMUTED, correction_methods, criterion, outcome
from .thresholded import ThresholdedMap

_PLAIN = ("voxel", "cluster", "mass")  # in the order of `family_wise.plain_maxima`


class PermutedMap(ThresholdedMap):
    """A subclass supplies the statistic, and a model that gives it for any arrangement of the design."""

    design = Parameter["pd.DataFrame | None"]()
    contrast = Parameter[Any]()
    mask = Parameter[Any]()
    space = Parameter[str | None]()
    correction = Parameter[str]()
    two_sided = Parameter[bool]()
    alpha = Parameter[float]()
    cluster_p = Parameter[float]()
    n_perm = Parameter[int]()
    random_state = Parameter[int]()
    n_jobs = Parameter[int](affects_results=False)

    _corrections: tuple[str, ...]
    _nouns: tuple[str, str]  # what one row is, and what several are

    def _set_checked(self, own: dict[str, Any], given: dict[str, Any], rows: int) -> None:
        """Store the subclass's `own` parameters, with the mask, and check and store the shared ones among `given`."""
        if rows < 2:
            raise InputError(f"There is only one {self._nouns[0]}. Give at least two {self._nouns[1]}, as a list.")
        self._set(
            **own,
            design=snapshot_design(given["design"], rows, self._nouns[1]),
            contrast=None if given["contrast"] is None else freeze_contrast(given["contrast"]),
            space=options.space(given["space"]),
            correction=options.choice("correction", given["correction"], self._corrections),
            two_sided=options.flag("two_sided", given["two_sided"]),
            alpha=options.probability("alpha", given["alpha"]),
            cluster_p=options.probability("cluster_p", given["cluster_p"]),
            **options.permutations(given["n_perm"], given["random_state"], given["n_jobs"]),
        )
        _ = self._model, self._mask
        if self.correction in PERMUTED:
            least = self._arrangements.smallest_p(self.two_sided)
            if least > self.alpha:
                raise InputError(
                    f"{rows} {self._nouns[1]} allow only {self._arrangements.possible} arrangements of this design, so "
                    f"p can be no smaller than {least:.3g}, and nothing could survive alpha={self.alpha:g}. More "
                    f"{self._nouns[1]} are needed."
                )
            options.enough_permutations(self.n_perm, f"alpha={self.alpha:g}", self.alpha)

    # What a subclass computes.

    @property
    @abstractmethod
    def _rows(self) -> int: ...

    @property
    @abstractmethod
    def _engine(self) -> Model: ...

    @abstractmethod
    def _critical(self, p: float) -> float:
        """The statistic whose one-sided uncorrected p is `p`."""

    @property
    def _effort(self) -> float:
        """The time that `_engine` takes for a voxel and a row, relative to a linear model's."""
        return 1

    @property
    def _is_adjusted(self) -> bool:
        return False

    @property
    def _adjusted_test(self) -> Test:
        return self._test(self.correction)

    # Stages.

    @stage
    def _model(self) -> GroupModel:
        return group_model(self.design, self.contrast, self._rows)

    @stage
    def _arrangements(self) -> Arrangements:
        return arrange(self._model.matrix, self.n_perm, self.random_state)

    @stage
    def _lattice(self) -> Lattice:
        return make_lattice(self._mask.inside)

    @property
    def _forming(self) -> float:
        return max(self._critical(self.cluster_p / (1 + self.two_sided)), 1e-12)

    def _test(self, kind: str) -> Test:
        rule = Rule(kind, self.two_sided, self._forming if kind in BY_CLUSTER else np.nan)
        return Test(self._engine, self._arrangements, self._lattice, rule)

    def _run(self, work: Callable[..., np.ndarray], test: Test, *more: Any, name: str = "Permutations") -> np.ndarray:
        """Do one of the works in `family_wise` for all arrangements."""
        each = self._mask.size * (
            self._model.matrix.size * self._effort + (20 if work is family_wise.plain_maxima else 150)
        )
        return run_chunks(
            work,
            (test, *more),
            total=test.arrangements.n_null + (work is family_wise.tally),
            chunk=int(np.clip(3e8 // each, 1, 200)),
            n_jobs=self.n_jobs,
            name=name,
            keep=True,
            add=work not in (family_wise.maxima, family_wise.plain_maxima),
        )

    @stage
    def _plain_maxima(self) -> np.ndarray:
        return self._run(family_wise.plain_maxima, self._test("cluster"))

    @stage
    def _null_maxima(self) -> np.ndarray:
        if self.correction in _PLAIN and not self._is_adjusted:
            return self._plain_maxima[:, _PLAIN.index(self.correction)]
        return self._run(family_wise.maxima, self._adjusted_test)

    @stage
    def _scores(self) -> np.ndarray:
        return family_wise.measure(self._adjusted_test, 0).values

    @stage
    def _log_p(self) -> np.ndarray:
        z = self._z()
        log_p = np.log(2) + special.log_ndtr(-np.abs(z)) if self.two_sided else special.log_ndtr(-z)
        return np.where(z == 0, 0, log_p)

    @stage
    def _corrected_p(self) -> np.ndarray:
        if self.correction in PERMUTED:
            return permutation_p(self._scores, self._null_maxima)
        p, tested = np.exp(self._log_p), self._statistic != 0
        p[tested] = adjust_p(p[tested], self.correction)
        return p

    @stage
    def _clusters(self) -> Clusters:
        return self._clusters_at(self._corrected_p, self.alpha)

    def _clusters_at(self, p: np.ndarray, alpha: float) -> Clusters:
        p = np.where(self._statistic != 0 if self.two_sided else self._statistic > 0, p, 1)
        return clusters_by_p(self._statistic, p, alpha, self._mask.voxels, self._mask.grid.shape)

    # What to show.

    def _outcome(self, adjustment: str = "") -> str:
        test = "two-sided " * self.two_sided + criterion(self.correction, self.alpha, self.cluster_p) + adjustment
        largest = np.abs(self._statistic).max() if self.two_sided else self._statistic.max()
        return outcome(self._table, test, self._label, largest)

    def _test_notes(self) -> list[str]:
        notes = list(self._model.notes)
        if self.correction == "none":
            notes.append("The threshold is uncorrected, so some clusters are expected by chance.")
        if self.correction in PERMUTED and self._arrangements.complete:
            notes.append(f"There are only {self._arrangements.possible:,} arrangements. All were used, so p is exact.")
        return notes

    def _test_methods(self) -> list[str]:
        arrangements, columns = self._arrangements, self._model.table.columns
        kind = "sign flips" if arrangements.flips else "permutations"
        draws = f"{arrangements.n_null:,} {kind} (random seed {self.random_state})"
        draws = f"all {arrangements.possible:,} {kind}" if arrangements.complete else draws
        design = f", in a design of {counted(len(columns), 'column')} ({', '.join(columns)})" * (
            self.design is not None
        )
        has_nuisance = arrangements.design.shape[1] > 2 - arrangements.flips and self.correction in PERMUTED
        return [
            f"The test of {self._model.words} was {'two' if self.two_sided else 'one'}-sided{design}.",
            *["Nuisance effects were removed before rearranging (Freedman & Lane, 1983)."] * has_nuisance,
            *correction_methods(self.correction, self.alpha, self.cluster_p, draws, named=self._mask.space == "mni"),
        ]

    def _other_tables(self) -> dict[str, pd.DataFrame]:
        return {"design": self._model.table}

    def _controls(self) -> list[Control]:
        return [
            Choice("correction", "correction", self.correction, self._corrections),
            LogSlider("alpha", "α", self.alpha, 1e-3 if self._corrections == PERMUTED else 1e-6, 0.2),
            LogSlider("cluster_p", "cluster p", self.cluster_p, 1e-5, 0.05, needs=("correction", BY_CLUSTER)),
            *super()._controls(),
        ]

    def _preview(self, view: Mapping[str, Any]) -> Frame | None:
        if self.correction not in PERMUTED:
            return None
        shown = self._shown(thresholded=False)._replace(clusters=self._clusters_at(np.exp(self._log_p), self.cluster_p))
        picture = self._beside(pictures.live(shown, view, "PREVIEW: uncorrected"), view)
        return Frame(picture, f"Voxels with uncorrected p ≤ {self.cluster_p:g}.", None)
