"""Marginals under a spike-and-slab prior: a point mass at zero, and a Gaussian slab."""

from typing import Any, Self

import numpy as np
from scipy.special import ndtr, ndtri

from epgraph.arrays import Array
from epgraph.graph import FactorGraph, View
from epgraph.posterior import Belief, Marginal
from epgraph.posterior.marginal import GaussianMarginal, as_levels


class SpikeAndSlabMarginal(Marginal):
    """The spike and slab that has the mean and variance of `moments`.

    `pdf` is the slab's part of the density, and so integrates to `inclusion`.
    """

    def __init__(self, moments: Marginal, inclusion: Array) -> None:
        self._moments, self._inclusion = moments, inclusion

    @property
    def mean(self) -> Any:
        return self._moments.mean

    @property
    def var(self) -> Any:
        return self._moments.var

    @property
    def cov(self) -> Array:
        return self._moments.cov

    @property
    def inclusion(self) -> Any:
        return self._inclusion[()]

    def _slab(self) -> GaussianMarginal:
        on = np.maximum(self._inclusion, 1e-300)
        mean = np.asarray(self.mean / on)
        var = np.asarray(np.maximum(self.var / on - (1 - on) * mean**2, 0.0))
        return GaussianMarginal(mean, lambda: var, lambda: np.diag(var.ravel()))

    def quantile(self, q: Any) -> Any:
        q, slab, on = as_levels(q), self._slab(), self._inclusion
        with np.errstate(divide="ignore", invalid="ignore"):
            negative = on * ndtr(-slab.mean / slab.sd)
            below = slab.mean + slab.sd * ndtri(q / on)
            above = slab.mean - slab.sd * ndtri((1 - q) / on)
        return np.where(q < negative, below, np.where(1 - q < on - negative, above, 0.0))[()]

    def pdf(self, x: Any) -> Any:
        return self._inclusion * self._slab().pdf(x)


class InclusionBelief(Belief):
    """A belief, and for some of its variables the probability that each entry is not zero."""

    kind = "inclusion"

    def __init__(self, belief: Belief, inclusion: dict[str, Array]) -> None:
        self.belief, self.inclusion = belief, inclusion

    @property
    def names(self) -> list[str]:
        """The variables that it answers for, which a `ProductBelief` asks of its later parts."""
        return getattr(self.belief, "names", [])

    def marginal(self, view: Any) -> Marginal:
        marginal = self.belief.marginal(view)
        if not isinstance(view, View) or view.variables[0].name not in self.inclusion:
            return marginal
        if (picked := view.as_selection()) is None:
            return marginal
        return SpikeAndSlabMarginal(marginal, np.asarray(self.inclusion[picked[0].name][picked[1]]))

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        return self.belief.sample(n, rng)

    def to_arrays(self) -> dict[str, Any]:
        return {"belief": self.belief, "inclusion": self.inclusion}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        return cls(arrays["belief"], arrays["inclusion"])
