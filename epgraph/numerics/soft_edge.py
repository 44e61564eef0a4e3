"""Moments of a very wide Gaussian times a soft edge, such as a label or a count of zero.

A factor that falls from 1 to 0 is the chance that a threshold T lies above x. So under N(m, v),

    Z = P(T − x > 0) ≈ Φ(z) + Σₙ cₙ Φ⁽ⁿ⁾(z) / Sⁿ,    S² = v + Var T,    z = (E T − m) / S,

which is Edgeworth's series, with the cₙ from the cumulants of T. The moments follow from the
derivatives of Z in m. Quadrature would have to resolve the edge across the whole Gaussian.
"""

import functools
from typing import Literal

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import log_ndtr, ndtr

from epgraph.arrays import LOG_2PI, Array

Link = Literal["exp", "softplus", "probit"]
"""The factor is exp(−b·g(x)), with g = exp, softplus, or −log Φ(−x)."""

_GRID = np.linspace(-60, 60, 24001)  # holds all of T, unless b is tiny
_FARTHEST = 8.0  # sds; on the wrong side the variance cancels, and on the other nothing is left
_SHARPNESS = 0.2  # of sd(T)·(|z| + 3) / S, whose seventh power bounds the relative error
_MOST_SHAPES = 64  # values of b, each of which costs a pass over the grid


@functools.lru_cache(maxsize=1024)
def _threshold(link: Link, b: float) -> tuple[float, ...]:
    """The mean and variance of T, and c₃ to c₆."""
    g = -log_ndtr(-_GRID) if link == "probit" else np.logaddexp(0, _GRID)
    g = np.exp(_GRID) if link == "exp" else g
    mass, middles = -np.diff(np.exp(-b * g)), (_GRID[1:] + _GRID[:-1]) / 2
    if not abs(mass.sum() - 1) < 1e-10:
        return 0.0, np.inf, 0.0, 0.0, 0.0, 0.0
    mean = mass @ middles
    m2, m3, m4, m5, m6 = (mass @ (middles - mean) ** n for n in range(2, 7))
    k4, k5, k6 = m4 - 3 * m2**2, m5 - 10 * m3 * m2, m6 - 15 * m4 * m2 - 10 * m3**2 + 30 * m2**3
    return float(mean), m2, m3 / 6, k4 / 24, k5 / 120, k6 / 720 + m3**2 / 72


def edge_moments(mean: Array, var: Array, b: Array, link: Link) -> Array:
    """log Z, mean and variance of N(mean, var) × exp(−b·g(x)); NaN where the series is no good."""
    shapes, which = (b[:1], np.zeros(1, int)) if (b == b[0]).all() else np.unique(b, False, True)
    if len(shapes) > _MOST_SHAPES:
        return np.full((3, len(mean)), np.nan)
    centre, spread, *c = np.array([_threshold(link, shape) for shape in shapes])[which].T
    with np.errstate(invalid="ignore"):
        sd = np.sqrt(var + spread)
        z = np.clip((centre - mean) / sd, -2 * _FARTHEST, 5 * _FARTHEST)
        sharp = np.sqrt(spread) * (np.minimum(np.abs(z), _FARTHEST) + 3) < _SHARPNESS * sd
    # Φ⁽ⁿ⁺¹⁾(z) is φ(z) times the Hermite polynomial n at −z.
    derivatives = hermevander(-z, 7).T * np.exp(-0.5 * (z**2 + LOG_2PI))
    weights = [c[n - 3] / sd**n for n in range(3, 7)]
    total, first, second = (
        leading + sum(w * row for w, row in zip(weights, derivatives[2 + k :], strict=False))
        for k, leading in enumerate((ndtr(z), *derivatives[:2]))
    )
    total = np.where(sharp & (z > -_FARTHEST), total, np.nan)
    slope, gain = first / total, var / sd
    return np.array(
        [np.log(total), mean - gain * slope, var + gain**2 * (second / total - slope**2)]
    )
