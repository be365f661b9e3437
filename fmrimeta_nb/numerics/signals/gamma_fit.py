"""Weighted least-squares fits of a Gamma curve to many short responses.

The published curve (t/a)^b · exp(−(t − c)/d) has two parameters that only scale it, and no baseline. The same family
with a baseline is ``height · (t/p)^b · exp(b (1 − t/p)) + baseline``, which peaks at p = b · d.
"""

import numpy as np

from ..engine.jit import helper, jit

_MOST_STEPS = 200


def gamma_curve(times: np.ndarray, height: float, shape: float, peak: float, baseline: float) -> np.ndarray:
    """The curve at `times`."""
    ratio = np.maximum(times, 1e-300) / peak
    return height * np.exp(shape * (np.log(ratio) + 1 - ratio)) + baseline


def fit_gamma(times: np.ndarray, responses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row: height, shape b, peak time, baseline and the weighted residual; NaN with under five points.

    The weights of a row must be positive on one stretch of `times`, and zero elsewhere.
    """
    starts = np.array([(b, p) for b in (1.5, 4.0, 9.0, 25.0, 80.0) for p in np.geomspace(2, 0.75 * times[-1], 12)])
    curves = np.ascontiguousarray(np.array([gamma_curve(times, 1, b, p, 0) for b, p in starts]).T)
    return _fit_all(times, np.log(np.maximum(times, 1e-300)), responses, weights, np.log(starts), curves)


@jit
def _fit_all(
    times: np.ndarray,
    logs: np.ndarray,
    responses: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    curves: np.ndarray,
) -> np.ndarray:
    fits, sums = np.full((len(responses), 5), np.nan), np.empty((3, len(starts)))
    for row in range(len(responses)):
        low, high = 0, len(times)
        while low < high and not weights[row, low] > 0:
            low += 1
        while low < high and not weights[row, high - 1] > 0:
            high -= 1
        if high - low >= 5:
            y, w = responses[row, low:high], weights[row, low:high]
            start = _best_start(y, w, curves[low:high], sums)
            _descend(times[low:high], logs[low:high], y, w, starts[start, 0], starts[start, 1], fits[row])
    return fits


@helper
def _best_start(y: np.ndarray, w: np.ndarray, curves: np.ndarray, sums: np.ndarray) -> int:
    """The column of `curves` that explains most of `y`, preferably with a positive height."""
    total = mean = 0.0
    for i in range(len(y)):
        total, mean = total + w[i], mean + w[i] * y[i]
    sums[:] = 0
    plain, squares, products = sums[0], sums[1], sums[2]
    for i in range(len(y)):
        curve, weight, centred = curves[i], w[i], w[i] * (y[i] - mean / total)
        for k in range(len(curve)):
            plain[k] += weight * curve[k]
            squares[k] += weight * curve[k] * curve[k]
            products[k] += centred * curve[k]
    best, most = 0, -np.inf
    for k in range(len(plain)):
        explained = products[k] * abs(products[k]) / (squares[k] - plain[k] ** 2 / total + 1e-12 * total)
        if explained > most:
            best, most = k, explained
    return best


@helper
def _evaluate(t: np.ndarray, logs: np.ndarray, y: np.ndarray, w: np.ndarray, u: float, v: float) -> tuple[float, ...]:
    """With shape eᵘ and peak eᵛ: the best height and baseline, the residual, and the Gauss-Newton system in (u, v).

    Height and baseline enter linearly, so they are solved for and projected out.
    """
    b, rate = np.exp(u), np.exp(-v)
    n = sy = yy = sg = su = sv = gg = gu = gv = uu = uv = vv = gy = uy = vy = 0.0
    for i in range(len(t)):
        exponent = max(b * (logs[i] - v + 1 - t[i] * rate), -600.0)
        g = np.exp(exponent)
        du, dv, value = g * exponent, g * b * (t[i] * rate - 1), y[i] - y[0]
        wg, wu, wv = w[i] * g, w[i] * du, w[i] * dv
        n, sy, yy, sg, su, sv = n + w[i], sy + w[i] * value, yy + w[i] * value * value, sg + wg, su + wu, sv + wv
        gg, gu, gv, uu, uv, vv = gg + wg * g, gu + wg * du, gv + wg * dv, uu + wu * du, uv + wu * dv, vv + wv * dv
        gy, uy, vy = gy + wg * value, uy + wu * value, vy + wv * value
    raw = gg
    yy, gg, gu, gv, gy = yy - sy * sy / n, gg - sg * sg / n, gu - sg * su / n, gv - sg * sv / n, gy - sg * sy / n
    uu, uv, vv, uy, vy = uu - su * su / n, uv - su * sv / n, vv - sv * sv / n, uy - su * sy / n, vy - sv * sy / n
    if not gg > 1e-9 * raw + 1e-200:  # the curve is flat here, and rounding would pass for a fit
        return 0.0, 0.0, np.inf, 0.0, 0.0, 0.0, 0.0, 0.0
    height = gy / gg
    uu, uv, vv = uu - gu * gu / gg, uv - gu * gv / gg, vv - gv * gv / gg
    residual, baseline = max(yy - height * gy, 0.0), y[0] + (sy - height * sg) / n
    return height, baseline, residual, uu * height, uv * height, vv * height, uy - height * gu, vy - height * gv


@helper
def _descend(
    t: np.ndarray, logs: np.ndarray, y: np.ndarray, w: np.ndarray, u: float, v: float, fit: np.ndarray
) -> None:
    """Levenberg-Marquardt in the logarithms of the shape and the peak time."""
    state, damping = _evaluate(t, logs, y, w, u, v), 1e-3
    for _ in range(_MOST_STEPS):
        _, _, residual, uu, uv, vv, ru, rv = state
        uu, vv = uu * (1 + damping), vv * (1 + damping)
        du, dv = (vv * ru - uv * rv) / (uu * vv - uv * uv), (uu * rv - uv * ru) / (uu * vv - uv * uv)
        if not abs(du) + abs(dv) > 1e-7:
            break
        scale = 1 / max(1.0, abs(du), 2 * abs(dv))
        trial = _evaluate(t, logs, y, w, u + scale * du, v + scale * dv)
        if trial[2] < residual:
            u, v, state, damping = u + scale * du, v + scale * dv, trial, damping / 5
            if residual - trial[2] < 1e-9 * residual:
                break
        else:
            damping = max(damping * 8, 1e-4)
    fit[0], fit[1], fit[2], fit[3], fit[4] = state[0], np.exp(u), np.exp(v), state[1], state[2]
