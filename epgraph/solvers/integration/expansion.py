"""A polynomial for the log density, from few points, where data determine the parameters well.

The terms beyond the quadratic then shrink as powers of 1 / √n. The polynomial is fitted by least
squares, and is taken only if it predicts each point that it is not shown. It cannot know of a
heavy tail beyond its points, as of a variance that may be zero, so that is looked for first.
"""

import itertools
import math

import numpy as np
from scipy.special import logsumexp, softmax

from epgraph.arrays import LOG_2PI, Array
from epgraph.numerics.quasi_random import normal_points
from epgraph.numerics.weights import effective_size
from epgraph.solvers.integration.integral import FINE_POINTS, Integral
from epgraph.solvers.integration.modes import Mode
from epgraph.solvers.integration.target import Target

_DEGREES, _MOST_TERMS = (3, 4, 5), 500
_POINTS_PER_TERM = 1.6
_WIDTH = 1.35  # sds, of the points: wide enough to reach the 2.5% tails of a skewed density
_GOOD, _HOPELESS = 0.06, 0.5  # nats of error in predicting; beyond the last, no degree will do
_FAR, _LEAST_FALL = 4.0, 5.5  # sds, and nats there: a Gaussian falls by 8, and this leaves 0.1%
_REACH = 1.0  # sds beyond the furthest point, to which the polynomial is trusted
_LEAST_SHARE = 0.25  # of the fine points that must be effective; with fewer, the tails decide


def by_expansion(target: Target, mode: Mode) -> Integral | None:
    """None if no polynomial fits."""
    size, logs = target.size, np.zeros(0)
    outward = mode.axes / np.linalg.norm(mode.axes, axis=1, keepdims=True)  # in each coordinate
    probes = _FAR * np.vstack([outward, -outward])
    tails = target(mode.centre + probes @ mode.axes.T)
    if not (np.isfinite(tails) & (tails < mode.height - _LEAST_FALL)).all():
        return None
    for degree in _DEGREES:
        if (terms := math.comb(size + degree, size)) > _MOST_TERMS:
            break
        scores = _WIDTH * normal_points(math.ceil(_POINTS_PER_TERM * terms), size)
        nodes = mode.centre + (scores[:, None] * mode.axes).sum(axis=2)
        logs = np.append(logs, target(nodes[len(logs) :]))
        if not np.isfinite(logs).all():
            break
        volumes = _log_volumes(scores, mode)
        heights = np.append(logs, tails) - logs.max()
        care = np.exp(0.25 * np.minimum(heights + 2, 0.0))  # the tails matter less than the bulk
        basis, triangle = np.linalg.qr(
            _monomials(np.vstack([scores, probes]), degree) * care[:, None]
        )
        heights *= care
        misses = (heights - basis @ (basis.T @ heights))[: len(logs)] / care[: len(logs)]
        misses /= 1 - (basis[: len(logs)] ** 2).sum(axis=1)
        error = np.sqrt(softmax(logs + volumes) @ misses**2)
        if error < _GOOD:
            fine = _WIDTH * normal_points(FINE_POINTS, size)
            reach = max(np.linalg.norm(scores, axis=1).max(), _FAR) + _REACH
            fine = fine[np.linalg.norm(fine, axis=1) < reach]
            masses = _monomials(fine, degree) @ np.linalg.solve(triangle, basis.T @ heights)
            masses += logs.max() + _log_volumes(fine, mode) - np.log(FINE_POINTS)
            weights = softmax(masses)
            if effective_size(weights) > _LEAST_SHARE * FINE_POINTS:
                points = mode.centre + fine @ mode.axes.T
                return Integral(
                    "polynomial", float(logsumexp(masses)), points, weights, nodes, logs, volumes
                )
        if error > _HOPELESS:
            break
    return None


def _log_volumes(scores: Array, mode: Mode) -> Array:
    """Minus the log density that the points were drawn from."""
    each = 0.5 * ((scores / _WIDTH) ** 2 + LOG_2PI) + np.log(_WIDTH)
    return each.sum(axis=1) + np.linalg.slogdet(mode.axes)[1]


def _monomials(scores: Array, degree: int) -> Array:
    columns: dict[tuple[int, ...], Array] = {(): np.ones(len(scores))}
    for order in range(1, degree + 1):
        for axes in itertools.combinations_with_replacement(range(scores.shape[1]), order):
            columns[axes] = columns[axes[:-1]] * scores[:, axes[-1]]
    return np.array([*columns.values()]).T
