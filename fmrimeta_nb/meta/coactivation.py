"""Networks of regions that experiments report together."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..display.content import Control, Frame, Player, Plot
from ..errors import InputError, counted, listed, quoted
from ..foci import Foci
from ..inputs import options
from ..inputs.models.matrices import check_activations, check_coordinates, check_weights
from ..inputs.volumes.anatomy import outlines
from ..numerics.engine.permutation import run_permutations
from ..numerics.networks import replicator
from ..stages import Parameter, stage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..display.marks import Network

_STABLE = 0.5


class CoactivationNetwork(Analysis):
    """Which regions are reported together most often? Replicator dynamics on their co-occurrences.

    Usually made by ``ale.network()`` or ``ale.cluster().network()``.

    Parameters
    ----------
    activations
        Experiments × regions: true, or above zero, where the experiment reports the region.
    coordinates
        The regions' places in MNI mm (regions × 3), for pictures.
    patience
        A run stops when its membership has not changed for this many steps.
    n_bootstrap, random_state, n_jobs
        The number of resamplings of the experiments (0 for none), their seed, and the number of threads.

    Notes
    -----
    ``table`` has one row a region. ``network`` is 1 for the dominant network, 2 for the dominant one among the rest,
    and so on; ``proportion`` is the region's final share in that run; ``stability`` is the share of resamplings in
    which it belongs to the dominant network. The kinds of ``plot`` are ``"network"``, ``"matrix"`` and
    ``"trajectories"``.

    Examples
    --------
    >>> CoactivationNetwork({"A": [1, 1, 1, 0], "B": [1, 1, 1, 0], "C": [0, 0, 1, 1]}).members
    ['A', 'B']
    """

    activations = Parameter[pd.DataFrame]()
    coordinates = Parameter[pd.DataFrame | None]()
    patience = Parameter[int]()
    n_bootstrap = Parameter[int]()
    random_state = Parameter[int]()
    n_jobs = Parameter[int](affects_results=False)

    _title = "Co-activation network"

    def __init__(
        self,
        activations: Any,
        *,
        coordinates: Any = None,
        patience: int = 20,
        n_bootstrap: int = 1000,
        random_state: int = 0,
        n_jobs: int = -1,
    ) -> None:
        table = check_activations(activations)
        self._set(
            activations=table,
            coordinates=check_coordinates(coordinates, table.columns),
            patience=options.whole("patience", patience),
            n_bootstrap=options.whole("n_bootstrap", n_bootstrap, least=0),
            random_state=options.seed(random_state),
            n_jobs=options.job_count(n_jobs),
        )
        if not self._matrix.any(axis=None):
            raise InputError(
                "No experiment reports two of the regions, so all co-occurrences are zero. Give more experiments or "
                "regions, and check that rows are experiments."
            )

    @classmethod
    def from_matrix(cls, w: Any, *, coordinates: Any = None, patience: int = 20) -> "CoactivationNetwork":
        """The networks in a symmetric matrix of weights that are not negative. Its diagonal is used as it is."""
        return _MatrixNetwork(w, coordinates=coordinates, patience=patience)

    @property
    def matrix(self) -> pd.DataFrame:
        """The number of experiments that report both of two regions; zero on the diagonal."""
        return self._matrix.copy()

    @property
    def trajectory(self) -> pd.DataFrame:
        """The regions' proportions at each step of the first run. Row 0 is the start."""
        steps = self._runs[0].trajectory
        return pd.DataFrame(steps, pd.RangeIndex(len(steps), name="step"), self._matrix.columns, copy=True)

    @property
    def members(self) -> list[Any]:
        """The regions of the dominant network: those that end above the mean proportion."""
        return self.networks[0]

    @property
    def networks(self) -> list[list[Any]]:
        """The dominant network, then the dominant one among the other regions, and so on."""
        return [self._matrix.columns[run.members].tolist() for run in self._runs]

    @stage
    def _matrix(self) -> pd.DataFrame:
        regions = self.activations.columns
        return pd.DataFrame(replicator.co_occurrences(self.activations.to_numpy() > 0).astype(int), regions, regions)

    @stage
    def _runs(self) -> list[replicator.Run]:
        return list(replicator.extract(self._matrix.to_numpy(float), self.patience))

    @stage
    def _evidence(self) -> dict[str, np.ndarray]:
        """The table's columns that need the experiments."""
        active = self.activations.to_numpy() > 0
        if not self.n_bootstrap:
            return {"n_experiments": active.sum(axis=0)}
        times = run_permutations(
            replicator.draw_memberships,
            (active, self.patience),
            n_perm=self.n_bootstrap,
            chunk=25,
            random_state=self.random_state,
            n_jobs=self.n_jobs,
            add=True,
            name="Bootstrap",
        )
        return {"stability": times / self.n_bootstrap, "n_experiments": active.sum(axis=0)}

    @stage
    def _table(self) -> pd.DataFrame:
        count = len(self._matrix)
        network, proportion = np.full(count, np.nan), np.full(count, np.nan)
        for number, run in enumerate(self._runs, 1):
            network[run.members] = number
            proportion[run.members] = run.trajectory[-1, np.searchsorted(run.nodes, run.members)]
        weights = self._matrix.to_numpy()
        table = pd.DataFrame(
            {
                "region": self._matrix.columns.to_numpy(),
                "network": pd.array(network, "Int64"),
                "proportion": proportion,
                **self._evidence,
                "co_occurrences": weights.sum(axis=1) - weights.diagonal(),
            }
        )
        if self.coordinates is not None:
            table[["x", "y", "z"]] = self.coordinates.to_numpy()
        return table.iloc[np.lexsort((-proportion.round(9), network))].reset_index(drop=True)

    def _main_table(self) -> pd.DataFrame:
        return self._table

    def _other_tables(self) -> dict[str, pd.DataFrame]:
        tables = {"matrix": self._matrix.rename_axis("region"), "trajectory": self.trajectory}
        if "activations" in self._values:
            tables["activations"] = self.activations.rename_axis("experiment")
        return tables

    def _headline(self) -> str:
        return (
            f"The dominant network holds {len(self.members)} of {len(self._matrix):,} regions: "
            f"{listed(self.members, 8)}."
        )

    def _notes(self) -> list[str]:
        notes = ["The process always finds a network, even in random data. It is a description, not a test."]
        if "activations" in self._values and (self.activations.to_numpy() > 1).any():
            notes.append("An experiment counts once for a region, whatever its value above zero.")
        if self._matrix.to_numpy().diagonal().any():
            notes.append("The diagonal is not zero. That favours small groups, down to single regions.")
        if len(self.members) == 1:
            notes.append("Only one region ends above the mean, so there is no dominant group of regions.")
        if tied := [number for number, run in enumerate(self._runs, 1) if run.tie_step is not None]:
            notes.append(
                f"Network {listed(tied)} tied exactly with another group of regions. The tie was broken in favour of "
                "the region that is listed first, so the order of such networks is arbitrary."
            )
        if "stability" in self._table:
            rows = self._table[(self._table["network"] == 1).fillna(False) & (self._table["stability"] < _STABLE)]
            if len(rows):
                notes.append(
                    f"In the dominant network, but in fewer than half of the resamplings: "
                    f"{listed(map(quoted, rows['region']))}."
                )
        return notes

    def _methods(self) -> list[str]:
        sentences = [
            f"Replicator dynamics was run on the co-occurrences of {len(self._matrix):,} regions "
            "(Neumann et al., 2005), from equal proportions until the membership had not changed for "
            f"{counted(self.patience, 'step')}.",
            "Regions above the mean proportion formed the dominant network, and the process was repeated on the rest.",
        ]
        if "stability" in self._evidence:
            sentences.append(
                f"Stability was judged in {self.n_bootstrap:,} bootstrap samples of the {len(self.activations):,} "
                f"experiments (random seed {self.random_state}), with the regions held fixed."
            )
        return sentences

    def _plots(self) -> dict[str, Plot]:
        return {
            "network": Plot(self._plot_network, "The dominant network in red; areas show proportions"),
            "matrix": Plot(self._plot_matrix, "The co-occurrences, ordered by network"),
            "trajectories": Plot(self._plot_trajectories, "The regions' proportions at each step"),
        }

    def _mark(self, step: int) -> "Network":
        """The state at a step, at the regions' coordinates or else on a circle."""
        from ..display.marks import Network

        run, names = self._runs[0], self._matrix.columns
        members = replicator.above_mean(run.trajectory[step])
        if step in (-1, len(run.trajectory) - 1):
            members = np.isin(run.nodes, run.members)
        angles = 2 * np.pi * np.arange(len(names)) / len(names)
        circle = np.column_stack([np.sin(angles), np.cos(angles), 0 * angles])
        xyz = circle if self.coordinates is None else self.coordinates.to_numpy()
        labels = [str(name).partition(" ")[0][:3] for name in names]
        return Network(xyz, self._matrix.to_numpy(float), run.trajectory[step], members, labels)

    def _plot_network(self) -> "Figure":
        from ..display.brain import glass_brain

        return self._plot_step(-1) if self.coordinates is None else glass_brain(marks=[self._mark(-1)])

    def _plot_step(self, step: int) -> "Figure":
        """The network beside or above the trajectories."""
        from ..display.figures import new_figure
        from ..display.marks import quick_projections

        if self.coordinates is None:
            figure = new_figure(2.8, layout=None)
            self._mark(step).draw_ring(figure.add_axes((0.0, 0.0, 0.35, 1.0)), self._matrix.columns)
            axes = figure.add_axes((0.43, 0.17, 0.41, 0.77))
        else:
            figure = quick_projections(outlines(), [self._mark(step)], below=1.9)
            axes = figure.add_axes((0.08, 0.1, 0.64, 0.31))
        self._draw_trajectories(axes, None if step < 0 else step)
        return figure

    def _plot_trajectories(self) -> "Figure":
        from ..display.figures import new_figure

        figure = new_figure(3)
        self._draw_trajectories(figure.subplots(), None)
        return figure

    def _draw_trajectories(self, axes: Any, step: int | None) -> None:
        from ..display.charts import draw_trajectories

        draw_trajectories(axes, self.trajectory, self._matrix.columns.isin(self.members), step)

    def _plot_matrix(self) -> "Figure":
        from ..display.charts import heat_map

        order = self._matrix.columns.get_indexer(self._table["region"])
        return heat_map(self._matrix.iloc[order, order], label="co-occurrences", across="", square=True)

    def _controls(self) -> list[Control]:
        return [Player("step", "step", 0, len(self._runs[0].trajectory) - 1, view=True)]

    def _frame(self, view: Mapping[str, Any]) -> Frame:
        from ..display.figures import stacked_png

        step, weights = view["step"], self._matrix.to_numpy(float)
        x, members = self._runs[0].trajectory[step], self._mark(step).members
        table = pd.DataFrame(
            {"region": self._matrix.columns.to_numpy(), "proportion": x.round(4), "fitness": weights @ x}
        )
        above = f"Members: {listed(self._matrix.columns[members], 8)}." if members.any() else "All are equal."
        headline = f"Step {step}. Regions whose fitness is above the mean, {x @ weights @ x:.3g}, will grow. {above}"
        return Frame(stacked_png(self._plot_step(step)), headline, table.iloc[np.argsort(-x, kind="stable")])


class _MatrixNetwork(CoactivationNetwork):
    """The networks in a given matrix. Without the experiments there is nothing to resample."""

    w = Parameter[pd.DataFrame]()

    _maker = "CoactivationNetwork.from_matrix"

    def __init__(self, w: Any, *, coordinates: Any = None, patience: int = 20) -> None:
        matrix = check_weights(w)
        coordinates = check_coordinates(coordinates, matrix.columns)
        self._set(w=matrix, coordinates=coordinates, patience=options.whole("patience", patience))

    @stage
    def _matrix(self) -> pd.DataFrame:
        return self.w

    @stage
    def _evidence(self) -> dict[str, np.ndarray]:
        return {}


def network_of(
    source: Analysis, foci: Foci, labels: np.ndarray, table: pd.DataFrame, params: dict[str, Any]
) -> CoactivationNetwork:
    """The network of the clusters in `table`, given each focus's row in it (−1 for none)."""
    names = pd.Index([f"{row.cluster} {row.region}" for row in table.itertuples()])
    activations = pd.DataFrame(foci._reporting(labels, len(table)), foci._experiments[1], names)
    data = {"activations": activations, "coordinates": table[["x", "y", "z"]].to_numpy()}
    return source._derive("network", CoactivationNetwork, data, params)
