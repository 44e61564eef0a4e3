"""Rules of growing size, for densities on a line that are costly and mostly near a known Gaussian.

A Gauss–Hermite rule is kept if the last two orthonormal polynomials that its nodes resolve have
almost no share in the density. Its error is then about the square of that share.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander

from epgraph.arrays import Array
from epgraph.sites.product.integration import Weighted, on_a_line

Evaluate = Callable[[Array, Array], Array]
"""(problems, points), both flat -> the log density, and under it rows of other values."""

_ROUGH = 3e-3
_NEGLIGIBLE = 1e-12  # of a problem's weight


def _hermite(size: int) -> tuple[Array, Array, Array]:
    nodes, weights = hermegauss(size)
    norms = np.sqrt([[float(math.factorial(degree))] for degree in (size - 2, size - 1)])
    return nodes, np.log(weights) + nodes**2 / 2, hermevander(nodes, size - 1).T[-2:] / norms


_FEW, _MORE = _hermite(6), _hermite(20)


def rule_with_values(
    evaluate: Evaluate, guess: tuple[Array, Array], gentle: Array, landmark: tuple[Array, Array]
) -> Weighted:
    """Each point is followed by the other values there. Only `gentle` problems try few nodes.

    `guess` and `landmark` are each a centre and an sd.
    """
    (centre, sd), parts = guess, []
    log_z, left = np.empty(len(sd)), np.ones(len(sd), bool)
    for (nodes, log_weights, last_terms), allowed in (_FEW, gentle), (_MORE, True):
        if not len(tried := np.flatnonzero(left & allowed)):
            continue
        problem, points = np.tile(tried, len(nodes)), centre[tried] + sd[tried] * nodes[:, None]
        values = evaluate(problem, points.ravel())
        logs = values[0].reshape(points.shape) + log_weights[:, None]
        with np.errstate(invalid="ignore"):
            weight = np.exp(logs - (peak := logs.max(axis=0)))
        weight /= (total := weight.sum(axis=0))
        log_z[tried] = peak + np.log(total * sd[tried])
        left[tried] = ~(np.abs(last_terms @ weight).sum(axis=0) < _ROUGH)
        kept = ~left[problem] & (weight.ravel() > _NEGLIGIBLE)
        values[0] = points.ravel()
        parts.append((problem[kept], values[:, kept], weight.ravel()[kept]))
    if len(rest := np.flatnonzero(left)):

        def log_density(x: Array, at: Array) -> Array:
            problem = np.broadcast_to(rest[at], x.shape[:2])
            return evaluate(problem.ravel(), x.ravel())[0].reshape(problem.shape)

        marks = [(landmark[0][rest], landmark[1][rest])]
        full = on_a_line(log_density, centre[rest], sd[rest], [*marks])
        kept = full.weight > _NEGLIGIBLE
        problem, points = rest[full.problem[kept]], full.points[kept, 0]
        values = evaluate(problem, points)
        values[0], log_z[rest] = points, full.log_z
        parts.append((problem, values, full.weight[kept]))
    problem, values, weight = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    return Weighted(problem, values.T, weight, log_z)
