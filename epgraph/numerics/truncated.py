"""Moments of a truncated Gaussian, with full precision far into the tails.

On [a, b] in standard units, Z = Φ(b) − Φ(a), the mean is μ = (φ(a) − φ(b)) / Z, and the variance is
1 + (a φ(a) − b φ(b)) / Z − μ². Where these cancel, Gauss–Legendre quadrature takes over.
"""

import numpy as np
from scipy.special import ndtr

from epgraph.arrays import LOG_2PI, Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
_DROP = 40.0  # nats below the near end's density, past which the rest is rounding error
_FAR, _NARROW = 4.0, 0.1  # sds: the closed form cancels further out, and on narrower intervals
_UNDERFLOW = 40.0  # sds at which the density is zero in float64, and so as good as infinity


def truncated_moments(mean: Array, sd: Array, low: Array, high: Array) -> tuple[Array, ...]:
    """log probability of [low, high] under N(mean, sd²), and the mean and variance within it."""
    mean, sd, low, high = np.broadcast_arrays(mean, sd, low, high)
    # Reflect, so that the interval's near end a is its lower one.
    flip = (high - mean) < (mean - low)
    sign, near = np.where(flip, -1.0, 1.0), np.where(flip, high, low)
    a, width = sign * (near - mean) / sd, (high - low) / sd
    b = sign * (np.where(flip, low, high) - mean) / sd

    cancels = (a > _FAR) | (width < _NARROW)
    log_z, shift, var = _closed_form(np.where(cancels, 0.0, a), np.where(cancels, 1.0, b))
    centre = mean + sign * sd * shift
    if cancels.any():
        log_z[cancels], past_end, var[cancels] = _from_near_end(a[cancels], width[cancels])
        centre[cancels] = near[cancels] + (sign * sd)[cancels] * past_end
    return log_z, centre, var * sd**2


def _closed_form(a: Array, b: Array) -> tuple[Array, Array, Array]:
    a, b = np.maximum(a, -_UNDERFLOW), np.minimum(b, _UNDERFLOW)
    z = ndtr(-a) - ndtr(-b)
    at_a, at_b = (np.exp(-0.5 * (end**2 + LOG_2PI)) / z for end in (a, b))
    mean = at_a - at_b
    return np.log(z), mean, 1 + a * at_a - b * at_b - mean**2


def _from_near_end(a: Array, width: Array) -> tuple[Array, Array, Array]:
    """Gauss–Legendre in the distance u past the near end, where the density is exp(−au − u²/2)."""
    reach = np.minimum(width, 2 * _DROP / (a + np.sqrt(a**2 + 2 * _DROP)))
    u = 0.5 * (_NODES[:, None] + 1) * reach
    p = 0.5 * _WEIGHTS[:, None] * np.exp(-u * (a + 0.5 * u))
    z = p.sum(axis=0)
    mean = (p * u).sum(axis=0) / z
    return np.log(z * reach) - 0.5 * (a**2 + LOG_2PI), mean, (p * (u - mean) ** 2).sum(axis=0) / z
