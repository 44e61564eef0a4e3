"""Dirichlet messages, for probabilities that sum to one.

The statistics are the logs of the entries, so the natural parameters are α − 1, and each
observation of a state adds one to its own. α is found from the mean parameters by Newton's method,
whose Jacobian is diagonal plus rank one (Minka, 2000).
"""

import numpy as np
from scipy import special

from epgraph.arrays import Array
from epgraph.families.family import Family, Parameters
from epgraph.families.scalar import trigamma

_NEWTON_STEPS = 100  # only a guard: the iteration stops when it has converged
_TOLERANCE, _ROUNDING = 1e-9, 1e-14  # of a relative step; rounding in digamma grows with Σ α


class Dirichlet(Family[Parameters, Parameters]):
    """Densities proportional to Π pₖ^(αₖ − 1), on some number of `states`."""

    def __init__(self, states: int) -> None:
        self.states = states

    @staticmethod
    def natural(alpha: Array) -> Parameters:
        """Natural parameters from α, shaped (members, states)."""
        return Parameters(alpha - 1.0)

    def alpha(self, natural: Parameters) -> Array:
        """The usual parameters; NaN for an improper member."""
        return np.where(self.is_proper(natural)[:, None], natural.parts[0] + 1, np.nan)

    def flat(self, count: int) -> Parameters:
        return Parameters(np.zeros((count, self.states)))

    def is_proper(self, natural: Parameters) -> Array:
        return natural.parts[0].min(axis=1) > -1

    def log_partition(self, natural: Parameters) -> Array:
        """The log normaliser of each member."""
        alpha = self.alpha(natural)
        return special.gammaln(alpha).sum(axis=1) - special.gammaln(alpha.sum(axis=1))

    def to_mean(self, natural: Parameters) -> Parameters:
        alpha = self.alpha(natural)
        return Parameters(special.digamma(alpha) - special.digamma(alpha.sum(axis=1))[:, None])

    def to_natural(self, moments: Parameters) -> Parameters:
        (target,) = moments.parts
        # The geometric means fall short of summing to one by about (states − 1) / (2 Σ α).
        shortfall = -np.expm1(special.logsumexp(target, axis=1, keepdims=True))
        alpha = 0.5 + np.exp(target) * (self.states - 1) / np.where(
            shortfall > 0, 2 * shortfall, np.nan
        )
        for _ in range(_NEWTON_STEPS):
            total = alpha.sum(axis=1, keepdims=True)
            error = special.digamma(alpha) - special.digamma(total) - target
            own, shared = trigamma(alpha), trigamma(total)
            along, length = (part.sum(axis=1, keepdims=True) for part in (error / own, 1 / own))
            step = (error + shared * along / (1 - shared * length)) / own
            alpha = np.maximum(alpha - step, alpha / 4)  # which keeps it positive
            if not (np.abs(step) > alpha * (_TOLERANCE + _ROUNDING * total)).any():
                break
        return self.natural(alpha)

    def difference(self, moments: Parameters, reference: Parameters) -> Array:
        alpha = self.alpha(self.to_natural(reference))
        var = trigamma(alpha) - trigamma(alpha.sum(axis=1, keepdims=True))
        return ((moments.parts[0] - reference.parts[0]) / np.sqrt(var)).T

    def shifts(self, natural: Parameters, reference: Parameters) -> Array:
        """How far each member's means are from those of `reference`, in about its sds."""
        new, old = natural.parts[0] + 1, reference.parts[0] + 1
        total = old.sum(axis=1, keepdims=True)
        return (new * (total / new.sum(axis=1, keepdims=True)) - old) / np.sqrt(
            old * (1 - old / (total + 1e-9))
        )
