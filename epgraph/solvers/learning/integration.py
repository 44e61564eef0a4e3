"""Average the posterior over the parameters' uncertainty (Rue, Martino and Chopin, 2009).

A design of values is laid on the Gaussian at the top. Each is weighted by its evidence and priors
over that Gaussian's density, which restores the skew that the Gaussian lacks.
"""

import dataclasses

import numpy as np
from scipy.special import softmax

from epgraph.posterior import Posterior
from epgraph.posterior.beliefs.mixture import MixtureBelief
from epgraph.solvers.learning.curvature import Curvature
from epgraph.solvers.learning.design import design
from epgraph.solvers.learning.evidence import Evidence
from epgraph.solvers.learning.point import Failed

_NEGLIGIBLE = 1e-5


def integrated(top: Evidence, curvature: Curvature) -> Posterior:
    """The mixture. Flat directions stay at the top: their integral does not exist."""
    axes = curvature.axes[:, ~curvature.flat]
    beliefs, values, log_weights, failed = [], [], [], 0
    for z, weight in zip(*design(axes.shape[1]), strict=True):
        try:
            point = top.moved(axes @ z) if z.any() else top
        except Failed:
            failed += 1
            continue
        beliefs.append(point.posterior.belief)
        values.append(top.problem.parameters.natural(point.coordinates))
        log_weights.append(np.log(weight) + point.value + z @ z / 2)
    weights = softmax(log_weights)
    kept = np.flatnonzero(weights > _NEGLIGIBLE)
    weights = weights[kept] / weights[kept].sum()
    mode = top.posterior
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
        diagnostics=dataclasses.replace(
            mode.diagnostics, details=mode.diagnostics.details | details
        ),
    )
