"""From a DCM's lines and events to its parameters, priors and predictions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, quoted
from ..inputs import options
from ..inputs.models.diagrams import Arrow, check_known, parse_model
from ..inputs.scans.events import event_heights
from ..numerics.networks import balloon
from ..numerics.networks.balloon import Network

MAX_REGIONS = 10

_PRIORS = {"intrinsic": (1 / 128, 1 / 64), "self": (0, 1 / 64), "modulatory": (0, 1), "driving": (0, 1)}
_BALLOON_VARIANCE = 1 / 256


class DcmModel:
    """The parameters are the `links`, then each region's transit time, the signal's decay and the ratio epsilon."""

    def __init__(
        self,
        model: Any,
        regions: Sequence[str],
        events: pd.DataFrame,
        n_scans: int,
        tr: float,
        *,
        delay: Any = 0,
        te: float = 0.04,
        center: bool = False,
    ) -> None:
        self.regions, self.te = list(regions), te
        self.links = _links(model, self.regions, sorted(set(events["trial_type"])))
        self.inputs = list(
            dict.fromkeys(
                a.condition or a.source for a, kind in self.links.items() if kind in ("modulatory", "driving")
            )
        )
        self.step = tr / np.ceil(tr / balloon.LONGEST_STEP)
        self.times = np.arange(n_scans)[:, None] * tr + np.broadcast_to(delay, len(self.regions))
        trials = [events[events["trial_type"] == name] for name in self.inputs]
        count = int(np.ceil(max(self.times.max(), n_scans * tr) / self.step - 1e-6))
        self.u = np.column_stack(
            [
                balloon.input_steps(t["onset"].to_numpy(), t["duration"].to_numpy(), event_heights(t), self.step, count)
                for t in trials
            ]
        )
        self.u -= self.u.mean(axis=0) * center
        priors = [*(_PRIORS[kind] for kind in self.links.values()), *[(0, _BALLOON_VARIANCE)] * (len(self.regions) + 2)]
        self.prior = np.array(priors)[:, 0], np.array(priors)[:, 1]

    def network(self, theta: np.ndarray) -> Network:
        """The parameters in their matrices."""
        n, m, place = len(self.regions), len(self.inputs), self.regions.index
        a, b, c = np.zeros((n, n)), np.zeros((m, n, n)), np.zeros((n, m))
        for (arrow, kind), value in zip(self.links.items(), theta, strict=False):
            if kind == "driving":
                c[place(arrow.target), self.inputs.index(arrow.source)] = value
            else:
                (b[self.inputs.index(arrow.condition)] if arrow.condition else a)[
                    place(arrow.target), place(arrow.source)
                ] = value
        return Network(a, b, c, theta[-n - 2 : -2], theta[-2], theta[-1])

    def predict(self, theta: np.ndarray) -> np.ndarray:
        """Scans × regions; not finite if the system runs away."""
        return balloon.predict(self.network(theta), self.u, self.step, self.times, self.te)

    def simulate(self, theta: np.ndarray, changes: Any) -> np.ndarray:
        """`predict` with some connections changed by name. An unstable system is refused."""
        if not isinstance(changes, Mapping):
            raise InputError(f"connections must map lines such as 'V1 -> V5' to values, but is {quoted(changes)}.")
        theta, names = theta.copy(), list(map(str, self.links))
        for line, value in changes.items():
            for arrow in _one_way(parse_model([line], "connections")):
                check_known(str(arrow), names, "connection", "connections")
                theta[names.index(str(arrow))] = options.number(line, value)
        predicted = self.predict(theta)
        if self.network(theta).growth(self.u) >= 0 or not np.isfinite(predicted).all():
            raise InputError(
                "The model is unstable with these connections: activity or blood flow runs away. Weaken a "
                "loop or an input."
            )
        return predicted


def _one_way(arrows: list[Arrow]) -> list[Arrow]:
    return [Arrow(*ends, condition=a.condition) for a in arrows for ends in [a[:2], a[1::-1]][: 1 + a.both_ways]]


def _links(model: Any, regions: list[str], conditions: list[str]) -> dict[Arrow, str]:
    if len(regions) > MAX_REGIONS:
        raise InputError(
            f"series has {len(regions)} regions, and a DCM takes at most {MAX_REGIONS}. Choose its columns."
        )
    links = {}
    for arrow in _one_way(parse_model(model)):
        check_known(arrow.target, regions, "region", arrow)
        check_known(
            arrow.source,
            regions + conditions * (not arrow.condition),
            "region" if arrow.condition else "region or condition",
            arrow,
        )
        if arrow.condition:
            check_known(arrow.condition, conditions, "condition", arrow)
        elif arrow.source in regions and arrow.source in conditions:
            raise InputError(f"{quoted(arrow.source)} is both a region and a condition. Rename one.")
        links[arrow] = "modulatory" if arrow.condition else "intrinsic" if arrow.source in regions else "driving"
    if "driving" not in links.values():
        raise InputError(f"Nothing drives the model. Add a line such as '{conditions[0]} -> {regions[0]}'.")
    links |= {Arrow(region, region): "self" for region in regions}
    return dict(sorted(links.items(), key=lambda item: ["intrinsic", "modulatory", "driving", "self"].index(item[1])))
