"""Moments of a Gaussian times exp(a·x − b·g(x)), where g is exp or softplus.

These are the Poisson, logistic and negative binomial likelihoods. The product is log-concave and
analytic, so a trapezoid rule that walks out from its mode converges geometrically in the step
(Trefethen and Weideman, 2014), and stops as soon as the terms are negligible.
"""

import math

import numpy as np

from epgraph.arrays import LOG_2PI, Array
from epgraph.linalg.compiled import kernel

WIDEST_SD = 300.0
"""The walk takes about 30 steps for each unit of sd; wider cavities go to the adaptive rule."""

_DROP = 21.0
# The step resolves both the peak's width and the bend of g, for an error near 1e-9.
_STEP_IN_SDS = 0.85
_STEP_OF_EXP = 0.46
_STEP_OF_SOFTPLUS = 0.6


@kernel
def _g(x: float, softplus: bool) -> tuple[float, float, float]:
    """g and its first two derivatives."""
    if not softplus:
        value = math.exp(x)
        return value, value, value
    small = math.exp(-abs(x))
    slope = (1.0 if x > 0 else small) / (1 + small)
    return max(x, 0.0) + math.log1p(small), slope, small / (1 + small) ** 2


@kernel
def _mode(mean: float, var: float, a: float, b: float, softplus: bool) -> float:
    """Newton's method, kept inside a bracket."""
    high = mean + var * a
    if softplus:
        low, x = high - var * b, min(max(0.0, high - var * b), high)
    else:
        # The mode is high − W(z), for Lambert's W and z = b·var·exp(high); this is just above it.
        log_z = math.log(b * var) + high
        x = high if log_z < 1 else math.log(log_z) - math.log(b * var)
        low, high = -np.inf, x
    last = np.inf
    for _ in range(200):
        _, slope, bend = _g(x, softplus)
        precision = 1 / var + b * bend
        step = (a - b * slope - (x - mean) / var) / precision
        if step * step * precision < 0.01 and abs(step) < 0.3:
            return x + step
        low, high = (x, high) if step > 0 else (low, x)
        if softplus and not (low < x + step < high and abs(step) < 0.5 * last):
            step = 0.5 * (low + high) - x
        x, last = x + step, abs(step)
    return x


@kernel
def _moments(mean: Array, var: Array, a: Array, b: Array, softplus: bool, out: Array) -> None:
    limit = _STEP_OF_SOFTPLUS if softplus else _STEP_OF_EXP
    for i in range(len(mean)):
        mode = _mode(mean[i], var[i], a[i], b[i], softplus)
        at_mode, slope, bend = _g(mode, softplus)
        step = 1 / math.sqrt((1 / var[i] + b[i] * bend) / _STEP_IN_SDS**2 + 1 / limit**2)
        pull, half_precision = a[i] - (mode - mean[i]) / var[i], 0.5 / var[i]
        z, first, second = 1.0, 0.0, 0.0
        for direction in (-step, step):
            ratio, growth = math.expm1(direction), 0.0
            u, log_p = 0.0, 0.0
            while log_p > -_DROP:
                u += direction
                growth += ratio * (1 + growth)  # exp(u) − 1
                if abs(u) < 8 and not softplus:
                    rise = at_mode * growth
                elif abs(u) < 8:
                    rise = math.log1p(slope * growth)
                else:
                    rise = _g(mode + u, softplus)[0] - at_mode
                log_p = u * (pull - half_precision * u) - b[i] * rise
                p = math.exp(log_p)
                z, first, second = z + p, first + p * u, second + p * u * u
        peak = a[i] * mode - b[i] * at_mode - half_precision * (mode - mean[i]) ** 2
        out[0, i] = peak + math.log(z * step / math.sqrt(var[i])) - 0.5 * LOG_2PI
        out[1, i] = mode + first / z
        out[2, i] = second / z - (first / z) ** 2


def log_concave_moments(
    mean: Array, var: Array, a: Array, b: Array, *, softplus: bool
) -> tuple[Array, Array, Array]:
    """log Z, mean and variance of N(mean, var) × exp(a·x − b·g(x)), for b > 0."""
    # Fresh arrays all have one numba type, so the kernel is compiled once.
    inputs = [np.array(np.broadcast_to(values, mean.shape), float) for values in (mean, var, a, b)]
    out = np.empty((3, len(mean)))
    _moments(inputs[0], inputs[1], inputs[2], inputs[3], softplus, out)
    return out[0], out[1], out[2]
