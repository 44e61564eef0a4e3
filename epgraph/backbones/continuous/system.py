"""The stochastic differential equation of a whole graph, in the form that compiled code takes."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epgraph.backbones.linearisation import remainder
from epgraph.compiling.batching import in_batches, jit
from epgraph.compiling.traced_function import TracedFunction
from epgraph.numerics.gaussian_averages import average, expand, linearise


class Site(NamedTuple):
    """exp(shift · z − ½ z' precision z), where z is the state less a given anchor."""

    shift: Any
    precision: Any

    def about(self, anchor: Any) -> "Site":
        """The same site, up to its scale, with its anchor moved by this much."""
        return Site(self.shift - (self.precision * anchor[..., None, :]).sum(-1), self.precision)

    def log_value(self, z: Any) -> Any:
        return (z * (self.shift + self.about(z).shift)).sum(-1) / 2


class Cells(NamedTuple):
    """What happens in each cell. At its start x ↦ matrix x + offset, and then `site` applies.

    `running` is the continuous site at the nodes. Both sites are taken about `anchor`.
    """

    start: Any
    width: Any
    matrix: Any
    offset: Any
    anchor: Any
    site: Site
    running: Site | None

    def take(self, index: Any) -> "Cells":
        return jax.tree.map(lambda array: array[index], self)


class Instant(NamedTuple):
    """A time, and the continuous site then, which is taken about `anchor`."""

    time: Array
    site: Site | None
    anchor: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    """dx = drift dt + noise, whose covariance per unit time is `assemble(noise)`.

    For a reaction network the noise term gives the rates. A Gaussian puts some weight on
    negative counts, so an average rate can be negative; as a variance it counts as `lowest`.
    """

    drift: TracedFunction
    noise: TracedFunction
    assemble: TracedFunction
    lowest: Any
    loss: TracedFunction | None
    at_mean: bool = field(default=False, metadata={"static": True})
    """Whether averages are values at the mean, as in the linear noise approximation."""
    noise_share: Any = 1.0

    @property
    def is_linear(self) -> bool:
        return self.drift.degree <= 1 and self.noise.degree == 0

    def linearise(self, time: Array, mean: Array, cov: Array) -> tuple[Array, Array, Array]:
        """The average drift, its average Jacobian and the average noise covariance."""
        if self.at_mean:
            drift, jacobian = linearise(self.drift.at(time)[0], 1, mean, cov)
            # A root such as √x has no slope at zero, where nothing varies either.
            jacobian, noise = (
                jnp.where(jnp.isfinite(jacobian), jacobian, 0.0),
                self.noise(time, mean),
            )
        else:
            drift, jacobian = linearise(*self.drift.at(time), mean, cov)
            noise = average(*self.noise.at(time), mean, cov)
        return drift, jacobian, self.noise_share * self.assemble(jnp.maximum(noise, self.lowest))

    def remainder(self, time: Array, mean: Array, cov: Array, adjoint: Any) -> tuple[Array, ...]:
        """What `linearise` leaves out, given the adjoint's value and Jacobian."""
        drift, jacobian, noise = self.linearise(time, mean, cov)
        return remainder(*self.drift.at(time), (mean, cov), (drift, jacobian), adjoint, noise)


def loss_site(loss: TracedFunction, time: Array, mean: Array, cov: Array) -> tuple[Array, Site]:
    """E[loss], and the continuous site that stands in for it, anchored at the mean."""
    value, gradient, hessian = expand(*loss.at(time), mean, cov)
    return value, Site(-gradient, hessian)


def at_nodes(function: Callable[..., Any], shared: object, *arrays: Any, axes: int = 2) -> Any:
    """`function(shared, ...)` at each node, compiled. `arrays` run over the nodes on `axes` axes.

    `function` is compared by identity, so define it once.
    """
    return in_batches(functools.partial(_vectorised, function, shared), arrays, axes)


@jit(0)
def _vectorised(function: Callable[..., Any], shared: object, *arrays: Array) -> Any:
    return jax.vmap(functools.partial(function, shared))(*arrays)
