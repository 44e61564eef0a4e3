"""The engine's quadrature and cubature, for cavities that need not be Gaussian.

Both integrate against a Gaussian. Here that Gaussian only says where to look: it is the current
marginal on the unconstrained scale, and is divided out again.
"""

from typing import NamedTuple

import numpy as np

from epgraph.arrays import LOG_2PI, Array
from epgraph.families.gaussian import choleskys
from epgraph.numerics import cubature, quadrature
from epgraph.numerics.standardising import Landmarks, standardised

_POINTS_AT_ONCE = 2**19  # bounds the memory of one evaluation
_LINE_POINTS = 256  # a rough count of what the adaptive rule takes for one problem


class Weighted(NamedTuple):
    """Points (count, dimension) with weights that sum to one within each problem."""

    problem: Array
    points: Array
    weight: Array
    log_z: Array
    """−inf for a problem in which no mass was found."""

    def expect(self, values: Array) -> Array:
        """The expectation, in each problem, of values given at the points."""
        return np.bincount(self.problem, self.weight * values, len(self.log_z)).astype(float)

    def mean_and_cov(self, values: Array) -> tuple[Array, Array]:
        """Of vectors given at the points, shaped (count, length)."""
        mean = np.array([self.expect(axis) for axis in values.T]).reshape(-1, len(self.log_z))
        centred = values.T - mean[:, self.problem]
        cov = np.array([[self.expect(a * b) for a in centred] for b in centred])
        return mean.T, cov.reshape(len(mean), len(mean), len(self.log_z)).transpose(2, 0, 1)


def problems_at_once(dimension: int) -> int:
    points = _LINE_POINTS if dimension == 1 else len(cubature.standard_rule(dimension)[0])
    return max(1, _POINTS_AT_ONCE // points)


def weighted_points(
    log_density: cubature.LogFactor, centre: Array, cov: Array, landmarks: Landmarks
) -> Weighted:
    """A rule for each density. On a line, it also looks at each (location, width) landmark."""
    if centre.shape[1] == 1:
        return on_a_line(log_density, centre[:, 0], np.sqrt(cov[:, 0, 0]), landmarks)
    root = np.linalg.cholesky(cov)

    def over_gaussian(t: Array, which: Array) -> Array:
        points = centre[which] + np.einsum("nij,knj->kni", root[which], t)
        return log_density(points, which) + 0.5 * (t**2 + LOG_2PI).sum(axis=2)

    standard = np.zeros(centre.shape), np.broadcast_to(np.eye(centre.shape[1]), cov.shape)
    log_z, shift, variance = cubature.tilted_moments(over_gaussian, *standard, standard)
    roots = choleskys(variance)
    log_z[~np.isfinite(roots).all(axis=(1, 2))] = np.nan
    found = np.flatnonzero(np.isfinite(log_z))
    # One more pass on the converged rule gives the points themselves.
    nodes, log_weights = cubature.standard_rule(centre.shape[1])
    t = shift[found] + np.einsum("nij,kj->kni", roots[found], nodes)
    points = centre[found] + np.einsum("nij,knj->kni", root[found], t)
    log_p = np.zeros(t.shape[:2]) + (log_weights + 0.5 * (nodes**2).sum(axis=1))[:, None]
    if len(found):
        log_p += log_density(points, found)
    weight = np.exp(log_p - log_p.max(axis=0))
    log_z = np.nan_to_num(log_z, nan=-np.inf) + np.linalg.slogdet(root)[1]
    flat = points.reshape(-1, centre.shape[1])
    return Weighted(np.tile(found, len(nodes)), flat, (weight / weight.sum(axis=0)).ravel(), log_z)


def on_a_line(
    log_density: cubature.LogFactor, centre: Array, sd: Array, landmarks: Landmarks
) -> Weighted:
    of_t, *marks = standardised(lambda x, at: log_density(x[:, :, None], at), centre, sd, landmarks)
    problem, t, weight, log_scale = quadrature.tilted_nodes(
        lambda t, which: of_t(t, which) + 0.5 * (t**2 + LOG_2PI), *marks
    )
    total = np.bincount(problem, weight, len(sd))
    with np.errstate(divide="ignore"):
        log_z = np.log(total * sd) + log_scale
    problem, t, weight = problem[weight > 0], t[weight > 0], weight[weight > 0]
    points = centre[problem] + sd[problem] * t
    return Weighted(problem, points[:, None], weight / total[problem], log_z)
