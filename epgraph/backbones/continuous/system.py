"""The stochastic differential equation of a whole graph, in the form that compiled code takes."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from epgraph.backbones.linearisation import remainder
from epgraph.compiling.batching import jit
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
    blur: Any = 1.0
    """The share of the covariance that averages see. 0 is the linear noise approximation."""

    @property
    def is_linear(self) -> bool:
        return self.drift.degree <= 1 and self.noise.degree == 0

    def linearise(self, time: Array, mean: Array, cov: Array) -> tuple[Array, Array, Array]:
        """The average drift, its average slope and the average noise covariance."""
        cov = self.blur * cov
        drift, slope = linearise(*self.drift.at(time), mean, cov)
        noise = average(*self.noise.at(time), mean, cov)
        return drift, slope, self.assemble(jnp.maximum(noise, self.lowest))


def loss_site(loss: TracedFunction, time: Array, mean: Array, cov: Array) -> tuple[Array, Site]:
    """E[loss], and the continuous site that stands in for it, anchored at the mean."""
    value, gradient, hessian = expand(*loss.at(time), mean, cov)
    return value, Site(-gradient, hessian)


@jit()
def linearise_at(system: System, time: Array, mean: Array, cov: Array) -> tuple[Array, ...]:
    return jax.vmap(system.linearise)(time, mean, cov)


@jit()
def loss_site_at(loss: TracedFunction, time: Array, mean: Array, cov: Array) -> tuple[Array, Site]:
    return jax.vmap(functools.partial(loss_site, loss))(time, mean, cov)


@jit()
def remainder_at(system: System, *arguments: Array) -> tuple[Array, ...]:
    """Given each node's time, mean, covariance, and the adjoint's value and Jacobian."""

    def one(
        time: Array, mean: Array, cov: Array, value: Array, jacobian: Array
    ) -> tuple[Array, ...]:
        drift, slope, noise = system.linearise(time, mean, cov)
        return remainder(
            *system.drift.at(time), (mean, cov), (drift, slope), (value, jacobian), noise
        )

    return jax.vmap(one)(*arguments)
