"""Exact moments of a small Gaussian block whose coefficients may each be exactly zero.

The density is exp(−wᵀPw/2 + hᵀw), summed over the subsets of coefficients that are not zero.
Subsets are visited depth first, so each differs from its parent by one coefficient, and one step
of the sweep operator (Goodnight, 1979) gives its mean, covariance and weight in O(k²).
"""

import math

import numpy as np

from epgraph.compiling.kernels import kernel

_NEGLIGIBLE = -40.0  # a subset this far below the best, in log weight, adds no digit


@kernel
def _sweep(source: np.ndarray, target: np.ndarray, size: int, j: int) -> float:
    """Include coefficient j; the change in the log weight, less its prior odds.

    Of [[P, h], [hᵀ, 0]], the included part then holds minus its covariance, and its mean.
    """
    pivot = source[j, j]
    inverse = 1.0 / pivot
    for a in range(size + 1):
        ratio = source[a, j] * inverse
        for b in range(size + 1):
            target[a, b] = source[a, b] - ratio * source[j, b]
        target[a, j] = ratio
    for b in range(size + 1):
        target[j, b] = source[j, b] * inverse
    target[j, j] = -inverse
    return 0.5 * (source[j, size] ** 2 * inverse + math.log(2 * math.pi * inverse))


@kernel
def sum_over_subsets(
    starts: np.ndarray,
    corners: np.ndarray,
    precision: np.ndarray,
    linear: np.ndarray,
    log_odds: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    inclusion: np.ndarray,
    log_z: np.ndarray,
) -> None:
    """Fill in the last four arguments, for every block.

    Block b has the coefficients from `starts[b]`, and its matrices lie flat from `corners[b]`.
    `log_odds` is what being on adds to a subset's log weight: infinite for one that is always on.
    """
    for block in range(len(log_z)):
        first, corner = starts[block], corners[block]
        size = starts[block + 1] - first
        tables, weights = np.zeros((size + 1, size + 1, size + 1)), np.zeros(size + 1)
        on, free = np.empty(size + 1, np.int64), np.empty(size, np.int64)
        for a in range(size):
            tables[0, a, size] = tables[0, size, a] = linear[first + a]
            for b in range(size):
                tables[0, a, b] = precision[corner + a * size + b]
        base = choices = 0
        for j in range(size):
            if log_odds[first + j] == math.inf:
                weights[base + 1] = weights[base] + _sweep(tables[base], tables[base + 1], size, j)
                on[base] = j
                base += 1
            elif log_odds[first + j] > -math.inf:
                free[choices] = j
                choices += 1

        # The moments are running weighted averages, so nothing large is ever subtracted.
        centre, step = np.zeros(size), np.empty(size)
        scatter, mass = np.zeros((size, size)), np.zeros(size)
        tried = np.zeros(size + 2, np.int64)  # at each depth, how many choices are used up
        best, total, depth = weights[base], 0.0, base
        while True:
            if weights[depth] > best:
                shrink, best = math.exp(best - weights[depth]), weights[depth]
                total *= shrink
                for a in range(size):
                    mass[a] *= shrink
                    for b in range(size):
                        scatter[a, b] *= shrink
            if weights[depth] - best > _NEGLIGIBLE:
                weight = math.exp(weights[depth] - best)
                share = weight / (total + weight)
                for a in range(size):
                    step[a] = -centre[a]
                for a in range(depth):
                    step[on[a]] += tables[depth, on[a], size]
                    mass[on[a]] += weight
                    for b in range(depth):
                        scatter[on[a], on[b]] -= weight * tables[depth, on[a], on[b]]
                for a in range(size):
                    centre[a] += share * step[a]
                    for b in range(size):
                        scatter[a, b] += total * share * step[a] * step[b]
                total += weight
            while depth >= base and tried[depth] == choices:
                depth -= 1
            if depth < base:
                break
            j = on[depth] = free[tried[depth]]
            tried[depth] += 1
            tried[depth + 1] = tried[depth]
            gain = _sweep(tables[depth], tables[depth + 1], size, j)
            weights[depth + 1] = weights[depth] + gain + log_odds[first + j]
            depth += 1

        for a in range(size):
            mean[first + a], inclusion[first + a] = centre[a], min(mass[a] / total, 1.0)
            for b in range(size):
                covariance[corner + a * size + b] = scatter[a, b] / total
        # A pivot that is not positive leaves NaN in every weight after it.
        log_z[block] = best + math.log(total) + 0.0 * weights.sum()
