"""Arithmetic on rows of weighted points.

Systematic resampling (Carpenter, Clifford and Fearnhead, 1999) takes the points at the quantiles
(j + u) / count of the weights, for one uniform u. So each is taken as often as its weight says, to
within one.
"""

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import inlined, kernel
from epgraph.numerics.elementary import exp, log1p

_TILE = 512  # columns whose sums stay in the nearest cache
_LOG_ZERO = -700.0  # a weight this far below the largest is zero: a little further, it underflows
TIE = 1e-9
"""Numbers this close, relatively, may be equal but for rounding, which differs between BLAS
libraries. A threshold that they can meet exactly is moved by this much, so that all decide alike.
"""


def normalised(log_weights: Array) -> tuple[Array, Array]:
    """Weights that sum to one along each row, and each row's log total.

    A row of −inf stays zero. The total of a row with NaN or +inf is NaN.
    """
    weights, top, totals = _normalised(np.ascontiguousarray(log_weights))
    return weights, top + np.log(totals)


@kernel
def _normalised(values: Array) -> tuple[Array, Array, Array]:
    weights, tops, totals = np.empty_like(values), np.empty(len(values)), np.empty(len(values))
    for r in range(len(values)):
        top = -np.inf
        for i in range(values.shape[1]):
            top = values[r, i] if values[r, i] > top else top
        tops[r], top = top, top if top > -np.inf else 0.0
        for i in range(values.shape[1]):
            weights[r, i] = values[r, i] - top
    flat = weights.reshape(-1)  # rows may be too short to fill the vector lanes
    for i in range(len(flat)):
        # A kernel's exp gives neither exact zeros nor NaN by itself.
        flat[i] = exp(flat[i]) if flat[i] > _LOG_ZERO else (0.0 if flat[i] < 0 else np.nan)
    for r in range(len(weights)):
        total = 0.0
        for i in range(weights.shape[1]):
            total += weights[r, i]
        totals[r] = total if total != 0 else 1.0
        scale = 1 / totals[r]
        for i in range(weights.shape[1]):
            weights[r, i] *= scale
    return weights, tops, totals


@kernel
def log_sum_columns(terms: Array, result: Array) -> None:
    """log Σⱼ exp(terms[j, i]), for as many columns as `result` has. NaN and ±inf carry through."""
    total = np.empty(_TILE)
    for start in range(0, len(result), _TILE):
        top = result[start : start + _TILE]
        for i in range(len(top)):
            top[i], total[i] = -np.inf, -1.0
        for j in range(len(terms)):
            row = terms[j, start:]
            for i in range(len(top)):
                top[i] = row[i] if (row[i] > top[i]) | np.isnan(row[i]) else top[i]
        for j in range(len(terms)):
            row = terms[j, start:]
            for i in range(len(top)):
                total[i] += exp(row[i] - top[i])
        for i in range(len(top)):
            top[i] += log1p(total[i] if total[i] > 0 else 0.0)


@kernel
def sum_spans(values: Array, starts: Array) -> Array:
    """The sum of the rows starts[n]:starts[n + 1], for every n."""
    sums = np.zeros((len(starts) - 1, values.shape[1]))
    for n in range(len(sums)):
        for k in range(starts[n], starts[n + 1]):
            for i in range(values.shape[1]):
                sums[n, i] += values[k, i]
    return sums


def effective_size(weights: Array) -> Array:
    """How many independent draws each row of normalised weights is worth."""
    return 1 / np.einsum("...i,...i->...", weights, weights)


@kernel
def moments(points: Array, owner: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and covariance under weights[r] of points[owner[r]], shaped (dimension, count)."""
    rows, count = weights.shape
    dimension = points.shape[1]
    mean = np.zeros((rows, dimension))
    cov = np.zeros((rows, dimension, dimension))
    for r in range(rows):
        node = owner[r]
        for a in range(dimension):
            total = 0.0
            for i in range(count):
                total += weights[r, i] * points[node, a, i]
            mean[r, a] = total
            for b in range(a + 1):
                total, u, v = 0.0, mean[r, a], mean[r, b]
                for i in range(count):
                    total += weights[r, i] * (points[node, a, i] - u) * (points[node, b, i] - v)
                cov[r, a, b] = cov[r, b, a] = total
    return mean, cov


@kernel
def leave_one_out(base: Array, terms: Array, starts: Array) -> tuple[Array, Array]:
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


def principal_axes(cov: Array) -> Array:
    """Eigenvectors as columns, the longest axis last, for one covariance or a stack.

    LAPACK leaves their signs, and their order at a tie, to rounding. Here a fixed vector decides,
    to which no symmetry of a model makes an axis orthogonal.
    """
    generic = np.exp(-np.arange(cov.shape[-1]) / np.pi)
    size = np.trace(cov, axis1=-2, axis2=-1)[..., None, None]
    axes = np.linalg.eigh(cov + np.sqrt(TIE) * size * np.diag(generic))[1]
    return axes * np.sign(generic @ axes)[..., None, :]


def resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` sorted indices by systematic resampling, for one row of weights or for each."""
    rows = weights.reshape(-1, weights.shape[-1])
    return _resample(rows, count, rng.random(len(rows))).reshape(*weights.shape[:-1], count)


@kernel
def _resample(weights: Array, count: int, shifts: Array) -> Array:
    chosen = np.empty(len(weights) * count + 1, np.int64)
    for r in range(len(weights)):
        _pick(weights[r], shifts[r], chosen[r * count : (r + 1) * count + 1])
    return chosen[:-1]


@inlined
def _pick(weights: Array, shift: float, picks: Array) -> None:
    """Resample one row, with no branch to mispredict. The last entry of `picks` is scratch."""
    count, last = len(picks) - 1, len(weights) - 1
    while last > 0 and weights[last] == 0:
        last -= 1
    for j in range(count):
        picks[j] = 0
    # Each point claims the first quantile not yet passed; the one that passes it claims it last.
    reached = 0.0
    for i in range(last):
        reached += weights[i]
        passed = np.ceil(reached * count - shift)
        passed = passed if passed < count else count
        picks[np.uint32(passed if passed > 0 else 0.0)] = i + 1
    for j in range(1, count):
        picks[j] = max(picks[j], picks[j - 1])


@kernel
def thin(
    weights: Array, beliefs: Array, points: Array, owner: Array, count: int, shifts: Array
) -> tuple[Array, Array]:
    """Mixtures on points[owner[r]], cut down to `count` centres each; and their weights.

    A point's chance is the average of its weight and its share of beliefs[owner[r]].
    """
    rows, size = weights.shape
    centres, shares = np.empty((rows, points.shape[1], count)), np.empty((rows, count))
    chance, picks = np.empty(size), np.empty(count + 1, np.int64)
    for r in range(rows):
        node = owner[r]
        for i in range(size):
            chance[i] = 0.5 * (weights[r, i] + beliefs[node, i])
        _pick(chance, shifts[r], picks)
        for j in range(count):
            i = picks[j]
            shares[r, j] = weights[r, i] / (count * chance[i])
            for axis in range(points.shape[1]):
                centres[r, axis, j] = points[node, axis, i]
    return centres, shares
