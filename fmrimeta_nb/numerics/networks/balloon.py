"""The forward model of DCM: bilinear neural dynamics, and a balloon in each region that turns activity into BOLD.

    dz/dt = (A + Σ uₖ Bₖ) z + C u / 16

The diagonal of A + Σ uₖ Bₖ holds log scale factors of a decay of 0.5 Hz. Those conventions and the constants of the
balloon are the ones published for SPM12 (Zeidman et al., 2019), so that estimates can be compared.
"""

from typing import NamedTuple

import numpy as np

from ..engine.jit import helper, jit

LONGEST_STEP = 0.21  # seconds

_DECAY, _FEEDBACK, _TRANSIT, _STIFFNESS, _EXTRACTION = 0.64, 0.32, 2.0, 0.32, 0.4


class Network(NamedTuple):
    """Rows are targets and columns are sources. The last three are logarithms of factors on the usual values."""

    a: np.ndarray
    b: np.ndarray  # inputs × regions × regions
    c: np.ndarray  # regions × inputs
    transit: np.ndarray
    decay: float
    epsilon: float

    def growth(self, inputs: np.ndarray) -> float:
        """The fastest rate in Hz at which activity grows under any of the inputs' states; negative if stable."""
        rates = self.a + np.tensordot(np.unique(inputs, axis=0), self.b, 1)
        own = np.arange(len(self.a))
        rates[:, own, own] = -np.exp(np.minimum(rates[:, own, own], 50)) / 2
        return float(np.linalg.eigvals(rates).real.max())


def input_steps(onsets: np.ndarray, durations: np.ndarray, heights: np.ndarray, step: float, count: int) -> np.ndarray:
    """One input's mean in each step. An event without duration has the area of one second.

    >>> input_steps(np.array([0.25]), np.array([1.0]), np.ones(1), 0.5, 4).tolist()
    [0.5, 1.0, 0.5, 0.0]
    """
    edges, area = np.arange(count + 1) * step, np.zeros(count + 1)
    for onset, duration, height in zip(onsets, durations, heights, strict=True):
        area += height * (np.clip(edges - onset, 0, duration) if duration else np.clip((edges - onset) / step, 0, 1))
    return (np.diff(area) / step).round(9)


def predict(network: Network, inputs: np.ndarray, step: float, times: np.ndarray, te: float) -> np.ndarray:
    """BOLD in percent at `times` (scans × regions), from steps × inputs. It is not finite if the system ran away."""
    transit, decay = _TRANSIT * np.exp(network.transit), _DECAY * np.exp(network.decay)
    volume, deoxy = _integrate(network.a, network.b, network.c / 16, transit, decay, inputs, step)
    ratio, grid = np.exp(network.epsilon), np.arange(len(volume)) * step
    with np.errstate(all="ignore"):
        v, q = (
            np.exp(np.column_stack([np.interp(t, grid, x) for t, x in zip(times.T, logs.T, strict=True)]))
            for logs in (volume, deoxy)
        )
        return 4 * (
            4.3 * 40.3 * _EXTRACTION * te * (1 - q)
            + ratio * 25 * _EXTRACTION * te * (1 - q / v)
            + (1 - ratio) * (1 - v)
        )


@jit
def _integrate(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, transit: np.ndarray, decay: float, inputs: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Runge–Kutta steps of activity, the vasodilatory signal, and log flow, volume and deoxyhaemoglobin."""
    n = len(a)
    state, trial, slopes = np.zeros((5, n)), np.zeros((5, n)), np.zeros((4, 5, n))
    rates, drive = np.empty((n, n)), np.empty(n)
    volume, deoxy = np.zeros((len(inputs) + 1, n)), np.zeros((len(inputs) + 1, n))
    for t in range(len(inputs)):
        for i in range(n):
            drive[i] = 0
            for j in range(n):
                rates[i, j] = a[i, j]
            for k in range(len(b)):
                drive[i] += c[i, k] * inputs[t, k]
                for j in range(n):
                    rates[i, j] += b[k, i, j] * inputs[t, k]
            rates[i, i] = -np.exp(rates[i, i]) / 2
        for stage in range(4):
            reach = (0.0, 0.5, 0.5, 1.0)[stage] * step
            for row in range(5):
                for i in range(n):
                    trial[row, i] = state[row, i] + reach * slopes[stage - 1, row, i]
            _slopes(trial, rates, drive, transit, decay, slopes[stage])
        for row in range(5):
            for i in range(n):
                state[row, i] += (
                    step / 6 * (slopes[0, row, i] + 2 * (slopes[1, row, i] + slopes[2, row, i]) + slopes[3, row, i])
                )
        for i in range(n):
            volume[t + 1, i], deoxy[t + 1, i] = state[3, i], state[4, i]
    return volume, deoxy


@helper
def _slopes(
    x: np.ndarray, rates: np.ndarray, drive: np.ndarray, transit: np.ndarray, decay: float, out: np.ndarray
) -> None:
    for i in range(len(drive)):
        out[0, i] = drive[i]
        for j in range(len(drive)):
            out[0, i] += rates[i, j] * x[0, j]
        flow, emptying = np.exp(x[2, i]), np.exp(x[3, i] * (1 / _STIFFNESS - 1))
        extracted = (1 - np.exp(np.log(1 - _EXTRACTION) / flow)) / _EXTRACTION
        out[1, i] = x[0, i] - decay * x[1, i] - _FEEDBACK * (flow - 1)
        out[2, i] = x[1, i] / flow
        out[3, i] = (flow * np.exp(-x[3, i]) - emptying) / transit[i]
        out[4, i] = (flow * extracted * np.exp(-x[4, i]) - emptying) / transit[i]
