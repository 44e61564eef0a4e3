"""Moments of a Gaussian times Φ(x)ᵃ Φ(−x)ᵇ, the probit likelihood.

One label has a closed form (Rasmussen and Williams, 2006, 3.9). Otherwise the product is
log-concave and analytic, and its log's curvature is below 1 / var + a + b. A trapezoid rule that
resolves that much steps out from the mode until its terms are negligible (Trefethen and Weideman,
2014).
"""

import math

import numpy as np
from scipy.special import ndtr

from epgraph.arrays import LOG_2PI, Array, kernel_argument
from epgraph.compiling.kernels import kernel
from epgraph.numerics.truncated import truncated_moments

_FAR = 4.0  # sds on the wrong side of a label, past which the closed form cancels
_ASYMPTOTIC = 30.0  # erfc underflows soon after; from here five terms of its series give 1e-12
_DROP = 23.0  # nats below the mode, or 1e-10 of it, where the sum stops
_STEP_IN_SDS = 0.85  # of the narrowest that the product can be, for an error near 1e-9
_OWN_CURVATURE = 2.0  # shortens the step for the complex zeros of Φ, which a power makes singular
_MOST_STEPS_PER_SD = 100.0  # past this the adaptive rule is the quicker
_MOST_ITERATIONS = 200  # enough to bisect any bracket that a cavity gives


def label_moments(mean: Array, var: Array, sign: Array) -> tuple[Array, Array, Array]:
    """log Z, mean and variance of N(mean, var) × Φ(sign·x), for signs ±1.

    The label is the sign of x plus unit noise: truncate that sum, and regress x on it.
    """
    sd = np.sqrt(1 + var)
    z = sign * mean / sd
    near = np.maximum(z, -_FAR)
    p = ndtr(near)
    log_z, shift = np.log(p), np.exp(-0.5 * (near**2 + LOG_2PI)) / p
    kept = 1 - shift * (near + shift)
    if (far := z < -_FAR).any():
        log_z[far], shift[far], kept[far] = truncated_moments(
            np.zeros(1), np.ones(1), -z[far], np.full(1, np.inf)
        )
    gain = var / sd
    return log_z, mean + sign * gain * shift, gain / sd + gain**2 * kept


def widest_var(total: Array) -> Array:
    """The widest cavity that `probit_moments` should be given, where a + b is `total`."""
    return _MOST_STEPS_PER_SD**2 / (total + _OWN_CURVATURE)


def probit_moments(mean: Array, var: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
    """log Z, mean and variance of N(mean, var) × Φ(x)ᵃ Φ(−x)ᵇ."""
    out = _moments(*(kernel_argument(part, mean.shape) for part in (mean, var, a, b)))
    return out[0], out[1], out[2]


@kernel
def _log_cdfs(x: float) -> tuple[float, float]:
    """log Φ(x) and log Φ(−x)."""
    if abs(x) < _ASYMPTOTIC:
        tail = 0.5 * math.erfc(abs(x) / math.sqrt(2.0))
        small, large = math.log(tail), math.log1p(-tail)
    else:
        r = 1 / (x * x)
        series = 1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r)))
        small, large = math.log(series / abs(x)) - 0.5 * (x * x + LOG_2PI), 0.0
    return (large, small) if x > 0 else (small, large)


@kernel
def _hazard(x: float, log_cdf: float) -> tuple[float, float]:
    """The slope of log Φ at x, and minus its curvature."""
    if x < -_ASYMPTOTIC:
        return -x - 1 / x, 1.0
    slope = math.exp(-0.5 * (x * x + LOG_2PI) - log_cdf)
    return slope, slope * (x + slope)


@kernel
def _mode(mean: float, var: float, a: float, b: float, near: float) -> float:
    """To within about `near`, by Newton's method, kept inside a bracket."""
    x, low, high = mean, -np.inf, np.inf
    for _ in range(_MOST_ITERATIONS):
        up, down = _log_cdfs(x)
        (rise, bend), (fall, other_bend) = _hazard(x, up), _hazard(-x, down)
        step = (a * rise - b * fall - (x - mean) / var) / (1 / var + a * bend + b * other_bend)
        if not abs(step) > near:
            return x + step
        low, high = (x, high) if step > 0 else (low, x)
        x = x + step if low < x + step < high else 0.5 * (low + high)
    return x


@kernel
def _moments(mean: Array, var: Array, a: Array, b: Array) -> Array:
    out = np.empty((3, len(mean)))
    for i in range(len(mean)):
        step = _STEP_IN_SDS / math.sqrt(1 / var[i] + a[i] + b[i] + _OWN_CURVATURE)
        mode = _mode(mean[i], var[i], a[i], b[i], 0.1 * step)
        gap, (peak_up, peak_down) = mode - mean[i], _log_cdfs(mode)
        z, first, second = 1.0, 0.0, 0.0
        for stride in (step, -step):
            u, log_p = 0.0, 0.0
            while log_p > -_DROP:
                u += stride
                up, down = _log_cdfs(mode + u)
                log_p = a[i] * (up - peak_up) + b[i] * (down - peak_down)
                log_p -= u * (gap + 0.5 * u) / var[i]
                p = math.exp(log_p)
                z, first, second = z + p, first + p * u, second + p * u * u
        peak = a[i] * peak_up + b[i] * peak_down - 0.5 * (gap * gap / var[i] + LOG_2PI)
        out[0, i] = peak + math.log(z * step / math.sqrt(var[i]))
        out[1, i], out[2, i] = mode + first / z, second / z - (first / z) ** 2
    return out
