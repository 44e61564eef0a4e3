"""Arithmetic on rows of weighted points."""

import numpy as np

from epgraph.linalg.compiled import kernel


def normalised(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights that sum to one along each row, and each row's log total. An empty row stays zero."""
    weights, top = _below_top(np.ascontiguousarray(log_weights))
    np.exp(weights, out=weights)  # NumPy's is vectorised, and a kernel's is not
    return weights, top + np.log(_divide_by_totals(weights))


@kernel
def _below_top(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shifted, tops = np.empty_like(values), np.empty(len(values))
    for r in range(len(values)):
        top = -np.inf
        for i in range(values.shape[1]):
            top = values[r, i] if values[r, i] > top else top
        tops[r] = top
        top = top if top > -np.inf else 0.0
        for i in range(values.shape[1]):
            shifted[r, i] = values[r, i] - top
    return shifted, tops


@kernel
def _divide_by_totals(weights: np.ndarray) -> np.ndarray:
    totals = np.empty(len(weights))
    for r in range(len(weights)):
        total = 0.0
        for i in range(weights.shape[1]):
            total += weights[r, i]
        totals[r] = total if total > 0 else 1.0
        scale = 1 / totals[r]
        for i in range(weights.shape[1]):
            weights[r, i] *= scale
    return totals


def effective_size(weights: np.ndarray) -> np.ndarray:
    """How many independent draws each row of normalised weights is worth."""
    return 1 / np.einsum("ri,ri->r", weights, weights)


@kernel
def moments(
    points: np.ndarray, owner: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance under weights[r] of points[owner[r]], shaped (dimension, count)."""
    rows, count = weights.shape
    dimension = points.shape[1]
    mean = np.zeros((rows, dimension))
    cov = np.zeros((rows, dimension, dimension))
    for r in range(rows):
        x = points[owner[r]]
        for a in range(dimension):
            total = 0.0
            for i in range(count):
                total += weights[r, i] * x[a, i]
            mean[r, a] = total
            for b in range(a + 1):
                total = 0.0
                for i in range(count):
                    total += weights[r, i] * (x[a, i] - mean[r, a]) * (x[b, i] - mean[r, b])
                cov[r, a, b] = cov[r, b, a] = total
    return mean, cov


@kernel
def leave_one_out(
    base: np.ndarray, terms: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Per node, base plus all of its terms; and per term, that sum without the term.

    Nothing is subtracted, so a term of -inf or -1e30 does not wipe out the others.
    """
    count = base.shape[1]
    total = base.copy()
    others = np.empty_like(terms)
    later = np.empty(count)
    for node in range(len(base)):
        for k in range(starts[node], starts[node + 1]):
            for i in range(count):
                others[k, i] = total[node, i]
                total[node, i] += terms[k, i]
        for i in range(count):
            later[i] = 0.0
        for k in range(starts[node + 1] - 1, starts[node] - 1, -1):
            for i in range(count):
                others[k, i] += later[i]
                later[i] += terms[k, i]
    return total, others


@kernel
def resample(weights: np.ndarray, count: int, shifts: np.ndarray) -> np.ndarray:
    """Systematic resampling of each row: the indices at the quantiles (j + shift) / count."""
    chosen = np.empty((len(weights), count), np.int64)
    for r in range(len(weights)):
        last = weights.shape[1] - 1
        while last > 0 and weights[r, last] == 0:
            last -= 1
        i, reached = 0, weights[r, 0]
        for j in range(count):
            while reached <= (j + shifts[r]) / count and i < last:
                i += 1
                reached += weights[r, i]
            chosen[r, j] = i
    return chosen


@kernel
def thin(
    weights: np.ndarray,
    beliefs: np.ndarray,
    points: np.ndarray,
    owner: np.ndarray,
    count: int,
    shifts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Stand-ins for mixtures on points[owner[r]]: `count` centres each, and their weights.

    A point's chance is the average of its weight and its share of beliefs[owner[r]].
    """
    chance = np.empty_like(weights)
    for r in range(len(weights)):
        for i in range(weights.shape[1]):
            chance[r, i] = 0.5 * (weights[r, i] + beliefs[owner[r], i])
    chosen = resample(chance, count, shifts)
    centres, shares = np.empty((len(weights), points.shape[1], count)), np.empty(chosen.shape)
    for r in range(len(weights)):
        for j in range(count):
            i = chosen[r, j]
            shares[r, j] = weights[r, i] / (count * chance[r, i])
            for axis in range(points.shape[1]):
                centres[r, axis, j] = points[owner[r], axis, i]
    return centres, shares
