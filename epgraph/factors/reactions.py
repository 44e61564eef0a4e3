"""Reaction networks, as their chemical Langevin equation (Gillespie, 2000)."""

from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.factors.diffusion import ProcessLaw
from epgraph.graph.process import Process

_CLEARLY_A_COUNT = 10.0


@runtime_checkable
class ReactionNetwork(Protocol):
    """What is needed of a network; `epgraph.kinetics.Network` has it all."""

    species: tuple[str, ...]
    stoichiometry: Array
    initial: Array
    parameter_vector: Array

    @property
    def events(self) -> Sequence[Any]: ...

    @property
    def degree(self) -> int | None: ...

    @property
    def propensities(self) -> Any: ...


class Reactions(ProcessLaw):
    """The diffusion with drift S g(x) and covariance S diag(g(x)) S', for a `kinetics.Network`.

    S is the stoichiometry and g the rates. The components of `x` are the network's species, in
    order. Without a prior on `x.at(t0)`, the path starts at the network's initial amounts.
    `breaks` is as for `Diffusion`.
    """

    counts = True

    def __init__(self, x: Process, network: ReactionNetwork, *, breaks: Any = ()) -> None:
        super().__init__(x, breaks)
        if not isinstance(network, ReactionNetwork):
            raise ModelError(f"{self.label} takes a kinetics.Network, not {network!r}")
        if len(network.species) != x.dim:
            raise ModelError(
                f"{self.label}: the network has {len(network.species)} species "
                f"({', '.join(network.species)}), but '{x.name}' has dimension {x.dim}"
            )
        self.network = network
        self.components = x.labels = network.species
        self.events, self.equations = network.events, getattr(network, "equations", None)

    def why_no_noise(self, has_prior: bool) -> str | None:
        if self.equations is None:
            return None
        if self.equations.has_triggers:
            return "it has events that the state triggers"
        # An estimate of a count need not be whole.
        why = self.equations.why_no_noise
        are_counts = has_prior or bool((self.initial >= _CLEARLY_A_COUNT).any())
        return None if are_counts and "whole number" in (why or "") else why

    @property
    def initial(self) -> Array:
        return self.network.initial

    def noise(self, t: Any, x: Any) -> Any:
        import jax.numpy as jnp

        if self.network.degree is None:
            # A Gaussian reaches below zero, where a rate such as X / (K + X) has a pole.
            x = jnp.maximum(x, 0.0)
        return self.network.propensities(t, x, jnp.asarray(self.network.parameter_vector))

    def drift(self, t: Any, x: Any) -> Any:
        return (self.network.stoichiometry * self.noise(t, x)).sum(1)

    def assemble(self, noise: Any) -> Any:
        jumps, size = self.network.stoichiometry, getattr(self.network, "size", None)
        return (jumps * noise / (size or 1.0)) @ jumps.T
