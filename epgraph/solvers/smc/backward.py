"""Smoothers that keep the filter's particles, and choose among them going backwards.

With filter weights w, forward filtering and backward smoothing (Doucet, Godsill and Andrieu, 2000)
gives particle i of step t the weight

    Wⁱ[t] = Σⱼ Wʲ[t+1] · wⁱ[t] p(xʲ[t+1] | xⁱ[t]) / Σₖ wᵏ[t] p(xʲ[t+1] | xᵏ[t]).

A static variable's transition is a point mass. So with statics, i and k range only over the
particles that have the same values of them as j.
"""

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks
from epgraph.numerics.weights import resample
from epgraph.runtime.progress import counted
from epgraph.solvers.smc.filtering import Clouds, Filtered, compress, log
from epgraph.solvers.smc.model import ChainModel

_METROPOLIS_STEPS = 2  # for each step of a path: more would merge fewer paths, at more cost
_STATIC_CHUNK = 128  # particles j at once: fewer cost more calls, and more cost unmatched pairs


def ffbs(
    model: ChainModel, filtered: Filtered, components: int | None, rng: np.random.Generator
) -> Clouds:
    """With `components`, j takes only that many values, resampled (Lienart 2017, section 3.2.4)."""
    states, static = filtered.states[..., : model.chain.dim], model.statics.size
    weights = np.zeros_like(filtered.weights)
    weights[-1] = filtered.weights[-1]
    for t in counted(range(model.steps - 1)[::-1], "steps smoothed"):
        index, shares = compress(states[t + 1], weights[t + 1], components, rng)
        move, log_weights = model.chain.move(t, states[t]), log(filtered.weights[t])
        for part in chunks(len(index), _STATIC_CHUNK if static else len(index)):
            later, own = index[part], slice(None)
            if static:
                origin, earlier = filtered.origins[t + 1, later], filtered.origins[t]
                own = slice(*earlier.searchsorted(np.array([origin[0], origin[-1] + 1])))
            for rows, block, _ in move.take(own).pairs(log_weights[own], states[t + 1, later]):
                if static:
                    block *= origin[rows, None] == earlier[own]
                weights[t, own] += (shares[part][rows] / block.sum(axis=1)) @ block
        weights[t, filtered.weights[t] == 0] = 0
    return Clouds(filtered.states, weights)


def genealogy(filtered: Filtered) -> Clouds:
    """Give the last weights to each particle's ancestors (Kitagawa 1996). Early steps keep few."""
    weights = filtered.weights.copy()
    for t in reversed(range(1, len(weights))):
        weights[t - 1] = np.bincount(filtered.parents[t], weights[t], weights.shape[1])
    return Clouds(filtered.states, weights)


def whole_paths(
    model: ChainModel, filtered: Filtered, rng: np.random.Generator, mix: bool
) -> Array:
    """Equally weighted paths (particles, steps, dim), from the joint smoothing distribution.

    Each follows its ancestors backwards. With `mix`, Metropolis steps propose other parents,
    which stops the paths from merging, at linear cost (Bunch and Godsill 2013).
    """
    steps, particles, dim = filtered.states.shape
    paths = np.empty((particles, steps, dim))
    index = resample(filtered.weights[-1], particles, rng)
    paths[:, -1] = filtered.states[-1, index]
    for t in counted(range(steps - 1)[::-1], "steps of whole paths"):
        index = filtered.parents[t + 1, index]
        if mix:
            move = model.move(t, filtered.states[t])
            current = move.take(index).log_density(paths[:, t + 1])
            for _ in range(_METROPOLIS_STEPS):
                other = rng.permutation(resample(filtered.weights[t], particles, rng))
                proposed = move.take(other).log_density(paths[:, t + 1])
                accept = proposed - current > -rng.standard_exponential(particles)
                index, current = np.where(accept, other, index), np.where(accept, proposed, current)
        paths[:, t] = filtered.states[t, index]
    return paths
