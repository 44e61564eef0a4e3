"""Kernels for a jump process that is made to step at the ticks of one Poisson clock.

With a clock of rate Λ that no state's total rate exceeds, exp(Q t) = Σₙ Poisson(n; Λt) Pⁿ, where
P = I + Q / Λ (Jensen's method). No term is negative, so the least probabilities keep their digits.
A matrix is held by rows of fixed length: entry (i, `others[i, r]`) is `chances[i, r]`.
"""

import math

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import kernel, short_row_kernel

TINY = 1e-300  # anything less is taken as zero: subnormal numbers are a hundred times slower


@kernel
def poisson(mean: float, tail: float) -> tuple[Array, Array]:
    """The chance of each number of ticks, and that of more, until this is below `tail`."""
    mode, depth = int(mean), -math.log(max(tail, TINY))
    chances = np.zeros(mode + int(math.sqrt(2 * mean * depth) + depth) + 12)
    chances[mode] = 1.0
    for n in range(mode + 1, len(chances)):
        chances[n] = chances[n - 1] * mean / n if chances[n - 1] > TINY else 0.0
    for n in range(mode, 0, -1):
        chances[n - 1] = chances[n] * n / mean if chances[n] > TINY else 0.0
    total, more, count = chances.sum(), np.zeros(len(chances)), len(chances)
    for n in range(len(chances) - 1, -1, -1):
        chances[n] /= total
        if n:
            more[n - 1] = more[n] + chances[n]
        if more[n] <= tail:
            count = n + 1
    return chances[:count], more[:count]


@kernel
def rows_of(targets: Array, rates: Array, clock: float, backward: bool) -> tuple[Array, Array]:
    """`others` and `chances`. A reaction is a shift, so it has one source for each state too."""
    others, chances = np.empty(targets.shape, np.uint32), np.zeros(targets.shape)
    for i in range(len(targets)):
        for r in range(targets.shape[1]):
            others[i, r] = i
    for i in range(len(targets)):
        for r in range(targets.shape[1]):
            j = targets[i, r]
            if j >= 0 and backward:
                others[i, r], chances[i, r] = j, rates[i, r] / clock
            elif j >= 0:
                others[j, r], chances[j, r] = i, rates[i, r] / clock
    return others, chances


@short_row_kernel
def tick(old: Array, new: Array, stay: Array, others: Array, chances: Array) -> None:
    for i in range(len(old)):
        value = stay[i] * old[i]
        for r in range(others.shape[1]):
            value += chances[i, r] * old[others[i, r]]
        new[i] = value if value > TINY else 0.0


@kernel
def add_terms(
    vector: Array,
    total: Array,
    matrix: tuple[Array, Array, Array],
    weights: Array,
    more: Array,
    edge: Array,
    visits: Array,
) -> Array:
    """Add some terms of the series to `total`, and return the next power times the vector.

    `visits` gathers the expected number of ticks that find the process at each state of `edge`.
    """
    spare = np.empty_like(vector)
    for n in range(len(weights)):
        weight = weights[n]
        if weight > 0:
            least = TINY / weight
            for i in range(len(vector)):
                total[i] += weight * (vector[i] if vector[i] > least else 0.0)
        for k in range(len(edge)):
            visits[k] += more[n] * vector[edge[k]]
        tick(vector, spare, matrix[0], matrix[1], matrix[2])
        vector, spare = spare, vector
    return vector


@kernel
def powers_of(vector: Array, matrix: tuple[Array, Array, Array], count: int) -> Array:
    powers = np.empty((count, len(vector)))
    for i in range(len(vector)):
        powers[0, i] = vector[i]
    for n in range(1, count):
        tick(powers[n - 1], powers[n], matrix[0], matrix[1], matrix[2])
    return powers


@kernel
def walk_back(
    ends: Array,
    powers: Array,
    weights: Array,
    matrix: tuple[Array, Array, Array],
    rng: np.random.Generator,
) -> Array:
    """Where paths began, given their ends: draw the number of ticks, and undo them one by one."""
    _, others, chances = matrix
    starts = ends.copy()
    for k in range(len(ends)):
        i, left, ticks = np.int64(ends[k]), 0.0, 0
        for n in range(len(weights)):
            left += weights[n] * powers[n, i]
        left *= rng.random()
        while ticks + 1 < len(weights) and left > weights[ticks] * powers[ticks, i]:
            left -= weights[ticks] * powers[ticks, i]
            ticks += 1
        for n in range(ticks, 0, -1):
            left = rng.random() * powers[n, i]
            for r in range(others.shape[1]):
                left -= chances[i, r] * powers[n - 1, others[i, r]]
                if left < 0:
                    i = np.int64(others[i, r])
                    break
        starts[k] = i
    return starts
