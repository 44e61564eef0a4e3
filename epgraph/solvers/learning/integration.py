"""Average the posterior over the parameters' uncertainty (Rue, Martino and Chopin, 2009).

    p(x | y) ≈ Σₖ wₖ p(x | y, θₖ),    wₖ ∝ (the design's weight) × p(y | θₖ) p(θₖ) / N(θₖ),

where the design θₖ is laid on N, the Gaussian at the optimum. Dividing by N restores the skew
that the Gaussian lacks. One or two dimensions get a Gauss-Hermite grid, and more get a central
composite design (their section 6.5).
"""

import itertools
from dataclasses import replace

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import softmax

from epgraph.posterior import Posterior
from epgraph.posterior.beliefs.mixture import MixtureBelief
from epgraph.solvers.learning.curvature import Curvature
from epgraph.solvers.learning.evidence import Evidence
from epgraph.solvers.learning.point import Failed

_GRID_POINTS = {0: 1, 1: 9, 2: 5}  # on each axis, by dimension: every point is a run of the solver
_NEGLIGIBLE = 1e-5  # a component of less weight costs a whole belief, and changes no summary


def integrated(best: Evidence, curvature: Curvature) -> Posterior:
    """The mixture. Flat directions stay at the optimum: their integral does not exist."""
    axes = curvature.axes[:, ~curvature.flat]
    beliefs, values, log_weights, failed = [], [], [], 0
    for z, weight in zip(*design(axes.shape[1]), strict=True):
        try:
            point = best.moved(axes @ z) if z.any() else best
        except Failed:
            failed += 1
            continue
        beliefs.append(point.posterior.belief)
        values.append(best.problem.parameters.natural(point.coordinates))
        log_weights.append(np.log(weight) + point.value + z @ z / 2)
    weights = softmax(log_weights)
    kept = np.flatnonzero(weights > _NEGLIGIBLE)
    weights = weights[kept] / weights[kept].sum()
    mode = best.posterior
    details = {
        "design": {name: np.array([values[k][name] for k in kept]) for name in values[0]},
        "design_weights": weights,
        "design_failures": failed,
    }
    return Posterior(
        mode.graph,
        MixtureBelief([beliefs[k] for k in kept], weights),
        log_evidence=mode.log_evidence,
        converged=mode.converged,
        diagnostics=replace(mode.diagnostics, details=mode.diagnostics.details | details),
    )


def design(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Points as rows, and weights that integrate cubics exactly against a standard normal."""
    if dimension in _GRID_POINTS:
        nodes, weights = hermegauss(_GRID_POINTS[dimension])
        picks = np.array(list(itertools.product(range(len(nodes)), repeat=dimension)), dtype=int)
        return nodes[picks], (weights / weights.sum())[picks].prod(axis=1)
    axes, corners = np.eye(dimension), _corners(dimension) / np.sqrt(dimension)
    # On this sphere, and with these weights, each axis has the right fourth moment too.
    points = np.sqrt(dimension + 2) * np.vstack([np.zeros(dimension), axes, -axes, corners])
    on_corners = (dimension / (dimension + 2)) ** 2 / len(corners)
    counts = [1, 2 * dimension, len(corners)]
    return points, np.repeat([2 / (dimension + 2), (dimension + 2) ** -2.0, on_corners], counts)


def _corners(dimension: int) -> np.ndarray:
    """A fraction of the cube's corners in which any three coordinates are independent."""
    bits = dimension if dimension <= 4 else int(np.ceil(np.log2(dimension))) + 1
    signs = np.array(list(itertools.product((1.0, -1.0), repeat=bits)))
    odd = (c for k in range(1, bits + 1, 2) for c in itertools.combinations(range(bits), k))
    return np.column_stack([signs[:, c].prod(axis=1) for c in itertools.islice(odd, dimension)])
