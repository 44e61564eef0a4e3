"""Arithmetic on rows of weighted points."""

import numpy as np

from epgraph.linalg.compiled import kernel


def normalised(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights that sum to one along each row, and each row's log total. An empty row stays zero."""
    top = log_weights.max(axis=1)
    empty = top == -np.inf
    weights = log_weights - np.where(empty, 0.0, top)[:, None]
    np.exp(weights, out=weights)
    total = np.einsum("ri->r", weights) + empty
    weights /= total[:, None]
    return weights, top + np.log(total)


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
