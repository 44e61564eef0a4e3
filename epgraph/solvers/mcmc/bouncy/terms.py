"""The energy (minus the log density) as a sum of small terms, in a form that kernels can read.

A term is a function of a few *rows*, each an affine function of the position. The particle moves
in a straight line, so each row has a value z and a speed w, and the term's rate of events at time
t is the positive part of d/dt energy(z + w t).
"""

import math
from typing import NamedTuple

import numpy as np

from epgraph.compiling.kernels import inlined

# The kinds of term, and their energies; p and q are the term's two parameters.
SQUARE = 0  # ½ z²
ABSOLUTE = 1  # |z|
STUDENT = 2  # p log(1 + z²)
WALL = 3  # 0 where z > 0, and infinite elsewhere
POISSON = 4  # exp(z) − p z
LOGISTIC = 5  # (p + q) log(1 + exp(z)) − p z
PROBIT = 6  # −p log Φ(z) − q log Φ(−z)
PRODUCT = 7  # ½ z₁ z₂: one row of a quadratic form
RATING = 8  # ½ q (z₁ z₂ + z₃ z₄ + … − p)²


class Terms(NamedTuple):
    """Term f has rows first_row[f] to first_row[f + 1] of a CSR matrix, plus an offset."""

    kind: np.ndarray
    parameters: np.ndarray
    first_row: np.ndarray
    indptr: np.ndarray
    indices: np.ndarray
    weights: np.ndarray
    offset: np.ndarray


@inlined
def _hazard(z: float) -> float:
    """φ(z) / Φ(−z)."""
    if z > 25:
        return z + 1 / z - 2 / z**3
    return math.sqrt(2 / math.pi) * math.exp(-0.5 * z * z) / math.erfc(z / math.sqrt(2))


@inlined
def _minus_log_cdf(z: float) -> float:
    if z < -25:
        return 0.5 * z * z + math.log(math.sqrt(2 * math.pi) * _hazard(-z))
    return -math.log(0.5 * math.erfc(-z / math.sqrt(2)))


@inlined
def energy(kind: int, p: float, q: float, z: float) -> float:
    """The energy of a one-row term. A wall's is taken as zero."""
    if kind == SQUARE:
        return 0.5 * z * z
    if kind == ABSOLUTE:
        return abs(z)
    if kind == STUDENT:
        return p * math.log1p(z * z)
    if kind == POISSON:
        return math.exp(z) - p * z
    if kind == LOGISTIC:
        return (p + q) * (max(z, 0.0) + math.log1p(math.exp(-abs(z)))) - p * z
    if kind == PROBIT:
        return p * _minus_log_cdf(z) + q * _minus_log_cdf(-z)
    return 0.0


@inlined
def slope(kind: int, p: float, q: float, z: float) -> float:
    """The derivative of `energy`."""
    if kind == SQUARE:
        return z
    if kind == ABSOLUTE:
        return 1.0 if z > 0 else -1.0
    if kind == STUDENT:
        return 2 * p * z / (1 + z * z)
    if kind == POISSON:
        return math.exp(z) - p
    if kind == LOGISTIC:
        return (p + q) / (1 + math.exp(-z)) - p
    if kind == PROBIT:
        return (q * _hazard(z) if q else 0.0) - (p * _hazard(-z) if p else 0.0)
    return 0.0


@inlined
def curvature_bound(kind: int, p: float, q: float, z: float, end: float) -> float:
    """No less than the second derivative of `energy` between z and `end`, kinks apart."""
    if kind == SQUARE:
        return 1.0
    if kind == STUDENT:
        return 2 * p
    if kind == POISSON:
        return math.exp(max(z, end))
    if kind == LOGISTIC:
        return 0.25 * (p + q)
    if kind == PROBIT:
        return p + q
    return 0.0


@inlined
def affine_time(rate: float, growth: float, budget: float) -> float:
    """When the integral of (rate + growth t)⁺ reaches `budget`."""
    if rate <= 0:
        return (math.sqrt(2 * growth * budget) - rate) / growth if growth > 0 else np.inf
    square = rate * rate + 2 * growth * budget
    return 2 * budget / (rate + math.sqrt(square)) if square >= 0 else np.inf


@inlined
def symmetric_time(kind: int, p: float, z: float, w: float, budget: float) -> float:
    """When a one-row term that is even in z has climbed by `budget`."""
    if w == 0:
        return np.inf
    along = z if w > 0 else -z
    foot = max(along, 0.0)
    if kind == SQUARE:
        top = math.sqrt(foot * foot + 2 * budget)
    elif kind == ABSOLUTE:
        top = foot + budget
    else:
        top = math.sqrt(foot * foot + (1 + foot * foot) * math.expm1(budget / p))
    return (top - along) / abs(w)


@inlined
def rating_time(e: float, d: float, s: float, budget: float) -> float:
    """When ½ (e + d t + s t²)² has climbed by `budget`, counting only the stretches uphill.

    The error is a parabola, with its vertex at t₀ = −d / 2s and roots t₀ ± √(t₀² − e/s). Each
    level of the energy is a level of that parabola, so no quartic need be solved.
    """
    if s < 0:
        e, d, s = -e, -d, -s
    if s == 0:
        return symmetric_time(SQUARE, 0.0, e, d, budget)
    lowest = e
    if d < 0:  # the error falls to its vertex first, and is uphill there while negative
        lowest = e - d * d / (4 * s)
        level = -math.sqrt(min(e, 0.0) ** 2 + 2 * budget)
        if level >= lowest:
            return 2 * (e - level) / (math.sqrt(4 * s * (level - lowest)) - d)
        budget -= 0.5 * (min(lowest, 0.0) ** 2 - min(e, 0.0) ** 2)
    rise = math.sqrt(max(lowest, 0.0) ** 2 + 2 * budget) - e
    root = math.sqrt(max(d * d + 4 * s * rise, 0.0))
    return 2 * rise / (d + root) if d > 0 else (root - d) / (2 * s)
