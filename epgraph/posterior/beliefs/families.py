"""Beliefs in which each entry is an independent member of a family that is not Gaussian."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtr

from epgraph.arrays import Array
from epgraph.families import Beta, Gamma, Parameters
from epgraph.families.scalar import ScalarFamily
from epgraph.graph import FactorGraph, Layout, View
from epgraph.posterior.belief import Belief
from epgraph.posterior.beliefs.independent import IndependentBelief, IndependentMarginal
from epgraph.posterior.beliefs.tabulated import TabulatedBelief
from epgraph.posterior.marginal import Marginal

_SAVED_BY_NAME: dict[str, type[ScalarFamily]] = {"gamma": Gamma, "beta": Beta}
# Even in normal scores, so that the tails get knots too; 1e-9 of the mass is left out on each side.
_TABLE_LEVELS = ndtr(np.linspace(-6, 6, 801))
_STATE_ROUNDING = 1e-9  # undoing a view's scale and offset does not give exact integers


class FamilyBelief(IndependentBelief):
    """Independent members of one `ScalarFamily`."""

    kind = "family"

    def __init__(self, layout: Layout, family: ScalarFamily, natural: Parameters) -> None:
        self.layout, self.family, self.natural = layout, family, natural
        members = family.distribution(natural)
        self.mean, self.covariance = members.mean(), sp.diags_array(members.var(), format="csr")

    def pdf(self, entries: Array, x: Array) -> Array:
        density = np.zeros(len(x))
        finite = np.isfinite(x)
        density[finite] = self.family.distribution(self.natural[entries[finite]]).pdf(x[finite])
        return density

    def quantile(self, entries: Array, q: Array) -> Array:
        return self.family.distribution(self.natural[entries]).ppf(q)

    def portable(self) -> Belief:
        """What to save. A file holds no code, so a user's family goes as a table."""
        if type(self.family) in _SAVED_BY_NAME.values():
            return self
        members = self.family.distribution(self.natural)
        knots = members.ppf(_TABLE_LEVELS[:, None])
        knots, density = knots.T, members.pdf(knots).T
        density /= np.trapezoid(density, knots)[:, None]
        return TabulatedBelief(self.layout, self.mean, self.covariance, knots, density)

    def to_arrays(self) -> dict[str, Any]:
        family = type(self.family).__name__.lower()
        return {"names": self.names, "family": family, "natural": self.natural.parts}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        layout = Layout(graph[name] for name in arrays["names"])
        return cls(layout, _SAVED_BY_NAME[arrays["family"]](), Parameters(*arrays["natural"]))


class StatesBelief(IndependentBelief):
    """Independent distributions on the states 0, 1, 2, ..."""

    kind = "states"

    def __init__(self, layout: Layout, probabilities: Array) -> None:
        self.layout, self.probabilities = layout, probabilities
        states = np.arange(probabilities.shape[1])
        self.mean = probabilities @ states
        var = (probabilities * (states - self.mean[:, None]) ** 2).sum(axis=1)
        self.covariance = sp.diags_array(var, format="csr")

    def marginal(self, view: View) -> Marginal:
        return _StatesMarginal(self, view)

    def pdf(self, entries: Array, x: Array) -> Array:
        state = np.clip(np.round(x), 0, self.probabilities.shape[1] - 1).astype(int)
        return np.where(
            np.abs(x - state) < _STATE_ROUNDING, self.probabilities[entries, state], 0.0
        )

    def quantile(self, entries: Array, q: Array) -> Array:
        below = self.probabilities.cumsum(axis=1)[entries, :-1]
        return ((below < q[:, None]) | (below == 0)).sum(axis=1)

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        levels = rng.random((n, self.layout.size))
        draws = np.zeros(levels.shape, dtype=int)
        for below in self.probabilities.cumsum(axis=1).T[:-1]:
            draws += below <= levels
        return self.layout.split(draws)

    def to_arrays(self) -> dict[str, Any]:
        return {"names": self.names, "probabilities": self.probabilities}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        return cls(Layout(graph[name] for name in arrays["names"]), arrays["probabilities"])


class _StatesMarginal(IndependentMarginal):
    """`pdf` gives the probability of a value."""

    _belief: StatesBelief

    @cached_property
    def probabilities(self) -> Array:
        return self._belief.probabilities[self._broadcast_with(np.zeros(()))[0]]

    @property
    def _at_states(self) -> Array:
        _, scale, offset, _ = self._broadcast_with(np.zeros(()))
        return offset[..., None] + scale[..., None] * np.arange(self._belief.probabilities.shape[1])

    def _jacobian(self, scale: Array) -> float:
        return 1.0
