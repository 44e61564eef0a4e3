"""Average the posterior over the parameters' uncertainty (Rue, Martino and Chopin, 2009).

    p(x | y) ≈ Σₖ wₖ p(x | y, θₖ),    wₖ ∝ (the design's weight) × p(y | θₖ) p(θₖ) / N(θₖ),

where the design θₖ is laid on N, the Gaussian at the optimum. Dividing by N restores the skew
that the Gaussian lacks.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from epgraph.posterior import Posterior
from epgraph.posterior.beliefs.mixture import MixtureBelief
from epgraph.solvers.learning.curvature import Curvature
from epgraph.solvers.learning.design import design
from epgraph.solvers.learning.evidence import Evidence
from epgraph.solvers.learning.point import Failed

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
