"""The forward model of DCM: bilinear neural dynamics, and a balloon in each region that turns activity into BOLD.

    dz/dt = (A + Σ uₖ Bₖ) z + C u / 16

The diagonal of A + Σ uₖ Bₖ holds log scale factors of a decay of 0.5 Hz. Those conventions and the constants of the
balloon are the ones published for SPM12 (Zeidman et al., 2019), so that estimates can be compared.

Derivatives by the parameters are carried through the same Runge–Kutta steps, `ROW` of them in one vector. They share
the exponentials, which are most of the cost of a prediction.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..engine.jit import helper, jit
from ..engine.simd import ROW, full, get, put

LONGEST_STEP = 0.21  # seconds

_DECAY, _FEEDBACK, _TRANSIT, _STIFFNESS, _EXTRACTION = 0.64, 0.32, 2.0, 0.32, 0.4
_REACH = (0.0, 0.5, 0.5, 1.0)  # of the stages of a step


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
    return linearise(network, (), inputs, step, times, te)[0]


def linearise(
    network: Network, directions: Sequence[Network], inputs: np.ndarray, step: float, times: np.ndarray, te: float
) -> tuple[np.ndarray, np.ndarray]:
    """`predict`, and its derivatives as the network moves in each direction: directions × scans × regions."""
    count, n = len(directions), len(network.a)
    da, db, dc, dtransit, ddecay, dratio = map(_in_rows, zip(network, *directions, strict=True))
    before = np.minimum(times // step, len(inputs) - 1).astype(int)
    wanted = np.zeros(len(inputs) + 1, bool)
    wanted[before] = wanted[before + 1] = True
    transit, decay = _TRANSIT * np.exp(network.transit), _DECAY * np.exp(network.decay)
    logs, changes = _integrate(
        network.a, network.b, network.c / 16, transit, decay, inputs, step, da, db, dc / 16, dtransit, ddecay, wanted
    )
    slots, share, regions = (np.cumsum(wanted) - 1)[before], times / step - before, np.arange(n)
    ratio, grid = np.exp(network.epsilon), np.arange(len(inputs) + 1) * step
    with np.errstate(all="ignore"):
        v, q = (
            np.exp(np.column_stack([np.interp(t, grid, x) for t, x in zip(times.T, own.T, strict=True)]))
            for own in logs
        )
        dv, dq = (
            own[:count, slots, regions] * (1 - share) + own[:count, slots + 1, regions] * share for own in changes
        )
        outside, inside = 4.3 * 40.3 * _EXTRACTION * te, ratio * 25 * _EXTRACTION * te
        bold = 4 * (outside * (1 - q) + inside * (1 - q / v) + (1 - ratio) * (1 - v))
        by_ratio = dratio.reshape(-1, 1, 1)[:count] * (inside * (1 - q / v) - ratio * (1 - v))
        return bold, 4 * (by_ratio - outside * q * dq - inside * q / v * (dq - dv) - (1 - ratio) * v * dv)


def _in_rows(parts: Sequence[Any]) -> np.ndarray:
    """One part of a network and then of each direction. It gives the directions' as rows × its shape × `ROW`."""
    values = np.array(parts)[1:]
    padded = np.zeros((-(-len(values) // ROW), ROW, *values.shape[1:]))
    padded.reshape(-1, *values.shape[1:])[: len(values)] = values
    return np.ascontiguousarray(np.moveaxis(padded, 1, -1))


@jit
def _integrate(
    a: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
    transit: np.ndarray,
    decay: float,
    inputs: np.ndarray,
    step: float,
    da: np.ndarray,
    db: np.ndarray,
    dc: np.ndarray,
    dtransit: np.ndarray,
    ddecay: np.ndarray,
    wanted: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Runge–Kutta steps of activity, the vasodilatory signal, and log flow, volume and deoxyhaemoglobin.

    It gives the last two at all steps, and their derivatives at those that are `wanted`.
    """
    n, rows, slots = len(a), len(da), 0
    for t in range(len(wanted)):
        slots += wanted[t]
    state, trial, slopes, terms = np.zeros((5, n)), np.zeros((5, n)), np.zeros((4, 5, n)), np.zeros((4, n, 11))
    rates, drive, drates, ddrive = np.empty((n, n)), np.empty(n), np.empty(da.shape), np.empty(dtransit.shape)
    dstate, dtrial, dslopes = np.zeros((rows, 5, n, ROW)), np.zeros((5, n, ROW)), np.zeros((4, 5, n, ROW))
    logs, changes, slot = np.zeros((2, len(inputs) + 1, n)), np.zeros((2, rows * ROW, slots, n)), 1 * wanted[0]
    for t in range(len(inputs)):
        is_new = t == 0
        for k in range(len(b)):
            is_new |= inputs[t, k] != inputs[t - 1, k]
        if is_new:
            _set_rates(a, b, c, inputs[t], rates, drive)
            for r in range(rows):
                _set_changes(da[r], db[r], dc[r], inputs[t], rates, drates[r], ddrive[r])
        for stage in range(4):
            reach = _REACH[stage] * step
            for row in range(5):
                for i in range(n):
                    trial[row, i] = state[row, i] + reach * slopes[stage - 1, row, i]
            _slopes(trial, rates, drive, transit, decay, slopes[stage], terms[stage])
        for row in range(5):
            for i in range(n):
                state[row, i] += (
                    step / 6 * (slopes[0, row, i] + 2 * (slopes[1, row, i] + slopes[2, row, i]) + slopes[3, row, i])
                )
        for r in range(rows):
            _carry(dstate[r], rates, drates[r], ddrive[r], dtransit[r], ddecay[r], decay, terms, step, dtrial, dslopes)
        for row in range(2):
            for i in range(n):
                logs[row, t + 1, i] = state[3 + row, i]
                for p in range(rows * ROW * wanted[t + 1]):
                    changes[row, p, slot, i] = dstate[p // ROW, 3 + row, i, p % ROW]
        slot += wanted[t + 1]
    return logs, changes


@helper
def _set_rates(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, u: np.ndarray, rates: np.ndarray, drive: np.ndarray
) -> None:
    for i in range(len(a)):
        drive[i] = 0
        for j in range(len(a)):
            rates[i, j] = a[i, j]
        for k in range(len(b)):
            drive[i] += c[i, k] * u[k]
            for j in range(len(a)):
                rates[i, j] += b[k, i, j] * u[k]
        rates[i, i] = -np.exp(rates[i, i]) / 2


@helper
def _set_changes(
    da: np.ndarray,
    db: np.ndarray,
    dc: np.ndarray,
    u: np.ndarray,
    rates: np.ndarray,
    drates: np.ndarray,
    ddrive: np.ndarray,
) -> None:
    """The derivatives of `_set_rates`."""
    for i in range(len(da)):
        total = full(0.0)
        for k in range(len(db)):
            total += get(dc[i, k]) * full(u[k])
        put(ddrive[i], total)
        for j in range(len(da)):
            total = get(da[i, j])
            for k in range(len(db)):
                total += get(db[k, i, j]) * full(u[k])
            put(drates[i, j], total * full(rates[i, i] if i == j else 1.0))


@helper
def _slopes(
    x: np.ndarray,
    rates: np.ndarray,
    drive: np.ndarray,
    transit: np.ndarray,
    decay: float,
    out: np.ndarray,
    terms: np.ndarray,
) -> None:
    """The equations. `terms` gets what `_carry` needs of their partial derivatives."""
    for i in range(len(drive)):
        out[0, i] = drive[i]
        for j in range(len(drive)):
            out[0, i] += rates[i, j] * x[0, j]
        flow, emptying = np.exp(x[2, i]), np.exp(x[3, i] * (1 / _STIFFNESS - 1))
        kept, per_deoxy = np.exp(np.log(1 - _EXTRACTION) / flow), np.exp(-x[4, i])
        filling, arriving = flow * np.exp(-x[3, i]), flow * ((1 - kept) / _EXTRACTION) * per_deoxy
        out[1, i] = x[0, i] - decay * x[1, i] - _FEEDBACK * (flow - 1)
        out[2, i] = x[1, i] / flow
        out[3, i] = (filling - emptying) / transit[i]
        out[4, i] = (arriving - emptying) / transit[i]
        terms[i, 0], terms[i, 1], terms[i, 2], terms[i, 3] = x[0, i], decay * x[1, i], _FEEDBACK * flow, 1 / flow
        terms[i, 4], terms[i, 5], terms[i, 6] = out[2, i], out[3, i], out[4, i]
        terms[i, 7], terms[i, 8] = filling / transit[i], emptying * (1 / _STIFFNESS - 1) / transit[i]
        terms[i, 9] = arriving / transit[i]
        terms[i, 10] = (arriving + per_deoxy * kept * (np.log(1 - _EXTRACTION) / _EXTRACTION)) / transit[i]


@helper
def _carry(
    dstate: np.ndarray,
    rates: np.ndarray,
    drates: np.ndarray,
    ddrive: np.ndarray,
    dtransit: np.ndarray,
    ddecay: np.ndarray,
    decay: float,
    terms: np.ndarray,
    step: float,
    dx: np.ndarray,
    out: np.ndarray,
) -> None:
    """One Runge–Kutta step of the state's derivatives. `dx` and `out` are room to work in."""
    n = len(rates)
    for stage in range(4):
        for row in range(5):
            for i in range(n):
                put(dx[row, i], get(dstate[row, i]) + full(_REACH[stage] * step) * get(out[stage - 1, row, i]))
        for i in range(n):
            total, own = get(ddrive[i]), terms[stage, i]
            for j in range(n):
                total += full(rates[i, j]) * get(dx[0, j]) + get(drates[i, j]) * full(terms[stage, j, 0])
            put(out[stage, 0, i], total)
            signal, flow = get(dx[1, i]), get(dx[2, i])
            put(
                out[stage, 1, i],
                get(dx[0, i]) - full(decay) * signal - full(own[1]) * get(ddecay) - full(own[2]) * flow,
            )
            put(out[stage, 2, i], full(own[3]) * signal - full(own[4]) * flow)
            volume, transit = get(dx[3, i]), get(dtransit[i])
            emptying = full(own[8]) * volume
            put(out[stage, 3, i], full(own[7]) * (flow - volume) - emptying - full(own[5]) * transit)
            put(
                out[stage, 4, i],
                full(own[10]) * flow - full(own[9]) * get(dx[4, i]) - emptying - full(own[6]) * transit,
            )
    for row in range(5):
        for i in range(n):
            total = get(out[0, row, i]) + full(2.0) * (get(out[1, row, i]) + get(out[2, row, i])) + get(out[3, row, i])
            put(dstate[row, i], get(dstate[row, i]) + full(step / 6) * total)
