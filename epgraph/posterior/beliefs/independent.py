"""Beliefs that know each entry's distribution, and little or nothing of their dependence."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from epgraph.arrays import Array, Matrix, as_float
from epgraph.graph import Layout, View
from epgraph.graph.view import single_entries
from epgraph.limits import require_memory
from epgraph.posterior.belief import Belief
from epgraph.posterior.marginal import Marginal, NotDefined, as_levels


class IndependentBelief(Belief):
    """A mean, a sparse covariance, and each entry's own density and quantiles."""

    layout: Layout
    mean: Array
    covariance: Matrix

    @abstractmethod
    def pdf(self, entries: Array, x: Array) -> Array:
        """The density of each of these entries at its own `x`; both are flat."""

    @abstractmethod
    def quantile(self, entries: Array, q: Array) -> Array:
        """Each of these entries' quantile at its own level."""

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        """By inversion, which unlike rejection sampling is continuous in the parameters."""
        entries = np.tile(np.arange(self.layout.size), n)
        return self.layout.split(self.quantile(entries, rng.random(len(entries))).reshape(n, -1))

    def marginal(self, view: View) -> Marginal:
        return IndependentMarginal(self, view)

    @property
    def names(self) -> list[str]:
        """The variables in the order of the layout."""
        return list(self.layout.slices)


class IndependentMarginal(Marginal):
    """Any view has moments. It has densities and quantiles if each entry scales and shifts one."""

    def __init__(self, belief: IndependentBelief, view: View) -> None:
        self._belief, self._view = belief, view
        self._matrix = sp.csr_array(belief.layout.matrix(view))

    def _shaped(self, values: Array) -> Any:
        return values.reshape(self._view.shape)[()]

    @cached_property
    def mean(self) -> Any:
        return self._shaped(self._matrix @ self._belief.mean + self._view.offset)

    @cached_property
    def var(self) -> Any:
        return self._shaped((self._matrix @ self._belief.covariance * self._matrix).sum(axis=1))

    @cached_property
    def cov(self) -> Array:
        what = f"the covariance of {self._view!r}"
        require_memory(16.0 * self._view.size**2, what, "ask for a part")
        return (self._matrix @ self._belief.covariance @ self._matrix.T).toarray()

    def pdf(self, x: ArrayLike) -> Any:
        entries, scale, offset, x = self._broadcast_with(as_float(x, "x", inf=True))
        density = self._belief.pdf(entries.ravel(), ((x - offset) / scale).ravel())
        return (density.reshape(x.shape) / self._jacobian(scale))[()]

    def quantile(self, q: ArrayLike) -> Any:
        entries, scale, offset, q = self._broadcast_with(as_levels(q))
        value = self._belief.quantile(entries.ravel(), np.where(scale > 0, q, 1 - q).ravel())
        return (offset + scale * value.reshape(q.shape))[()]

    def _jacobian(self, scale: Array) -> Array | float:
        return np.abs(scale)

    def _broadcast_with(self, values: Array) -> tuple[Array, ...]:
        """Each entry's source, scale and offset, broadcast with `values`."""
        single = single_entries(self._matrix)
        if single is None:
            raise no_density(self._view)
        parts = (part.reshape(self._view.shape) for part in (*single, self._view.offset))
        return tuple(np.broadcast_arrays(*parts, values))


def no_density(view: View) -> NotDefined:
    return NotDefined(
        f"{view!r} combines entries whose joint distribution is not stored, so it has a mean "
        "and a variance but no density or quantiles: use posterior.sample"
    )
