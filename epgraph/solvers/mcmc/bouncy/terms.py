"""The energy (minus the log density) as a sum of small terms, in a form that kernels can read.

A term U is a function of a few *rows*, each an affine function of the position. The particle moves
in a straight line, so each row has a value z and a speed w. The term's next event is at the time T
where

    ∫₀ᵀ max(0, d/dt U(z + w t)) dt = budget,    budget ~ Exponential(1).

The `_time` functions solve that exactly, for a term or for an affine bound on its rate.
"""

import math
from typing import NamedTuple

import numpy as np

from epgraph.arrays import Array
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
KINDS = {
    "absolute": ABSOLUTE, "student": STUDENT, "wall": WALL, "poisson": POISSON,
    "logistic": LOGISTIC, "probit": PROBIT, "rating": RATING,
}  # fmt: skip

_FAR_TAIL = 25.0  # erfc underflows near z = 38; from here the asymptotic series has seven digits


class Terms(NamedTuple):
    """Term f has rows first_row[f] to first_row[f + 1] of a CSR matrix, plus an offset."""

    kind: Array
    parameters: Array
    first_row: Array
    indptr: Array
    indices: Array
    weights: Array
    offset: Array


@inlined
def _hazard(z: float) -> float:
    """φ(z) / Φ(−z)."""
    if z > _FAR_TAIL:
        return z + 1 / z - 2 / z**3
    return math.sqrt(2 / math.pi) * math.exp(-0.5 * z * z) / math.erfc(z / math.sqrt(2))


@inlined
def _minus_log_cdf(z: float) -> float:
    if z < -_FAR_TAIL:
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
def derivative(kind: int, p: float, q: float, z: float) -> float:
    """Of `energy`, in z."""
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


def rough_curvatures(kind: Array, p: Array, q: Array, z: Array) -> Array:
    """A typical second derivative of the energy in each row; zero for a wall or a product."""
    partner, paired = np.arange(len(z)), np.flatnonzero(kind >= PRODUCT)
    partner[paired] = paired.reshape(-1, 2)[:, ::-1].ravel()
    rate = np.exp(np.minimum(z, 20))  # capped, so that a poor start does not overflow
    return np.select(
        [np.isin(kind, (SQUARE, ABSOLUTE)), kind == STUDENT, kind == POISSON, kind == RATING],
        [1.0, p, np.maximum(rate, p), q * z[partner] ** 2],
        np.isin(kind, (LOGISTIC, PROBIT)) * (p + q) / 4,
    )


@inlined
def affine_time(rate: float, growth: float, budget: float) -> float:
    """When the integral of (rate + growth t)⁺ reaches `budget`."""
    if rate <= 0:
        return (math.sqrt(2 * growth * budget) - rate) / growth if growth > 0 else np.inf
    square = rate * rate + 2 * growth * budget
    return 2 * budget / (rate + math.sqrt(square)) if square >= 0 else np.inf


@inlined
def symmetric_time(kind: int, p: float, z: float, w: float, budget: float) -> float:
    """When a one-row term that is even in z has risen by `budget`."""
    if w == 0:
        return np.inf
    along = z if w > 0 else -z
    start = max(along, 0.0)
    if kind == SQUARE:
        end = math.sqrt(start * start + 2 * budget)
    elif kind == ABSOLUTE:
        end = start + budget
    else:
        end = math.sqrt(start * start + (1 + start * start) * math.expm1(budget / p))
    return (end - along) / abs(w)


@inlined
def rating_time(e: float, d: float, s: float, budget: float) -> float:
    """When ½ (e + d t + s t²)² has risen by `budget`, counting only where it increases.

    The error is a parabola, with its vertex at t₀ = −d / 2s and roots t₀ ± √(t₀² − e/s). Each
    level of the energy is a level of that parabola, so no quartic need be solved.
    """
    if s < 0:
        e, d, s = -e, -d, -s
    if s == 0:
        return symmetric_time(SQUARE, 0.0, e, d, budget)
    lowest = e
    if d < 0:  # the error falls to its vertex first, which raises the energy while e < 0
        lowest = e - d * d / (4 * s)
        level = -math.sqrt(min(e, 0.0) ** 2 + 2 * budget)
        if level >= lowest:
            return 2 * (e - level) / (math.sqrt(4 * s * (level - lowest)) - d)
        budget -= 0.5 * (min(lowest, 0.0) ** 2 - min(e, 0.0) ** 2)
    rise = math.sqrt(max(lowest, 0.0) ** 2 + 2 * budget) - e
    root = math.sqrt(max(d * d + 4 * s * rise, 0.0))
    return 2 * rise / (d + root) if d > 0 else (root - d) / (2 * s)
