"""Smoothers that keep the filter's particles, and choose among them going backwards."""

import numpy as np

from epgraph.solvers.smc.filtering import Clouds, Filtered, StateSpace, compress, log, resample

_METROPOLIS_STEPS = 2


def ffbs(
    model: StateSpace, filtered: Filtered, components: int | None, rng: np.random.Generator
) -> Clouds:
    """Forward filtering, backward smoothing (Doucet, Godsill and Andrieu 2000).

    Each particle of step t + 1 shares its smoothing weight among those of step t, in proportion
    to filter weight × transition density. With `components`, only that many particles of step
    t + 1, resampled, do so (Lienart 2017, section 3.2.4).
    """
    states = filtered.states
    weights = np.zeros_like(filtered.weights)
    weights[-1] = filtered.weights[-1]
    for t in reversed(range(model.steps - 1)):
        index, shares = compress(states[t + 1], weights[t + 1], components, rng)
        move = model.move(t, states[t])
        for rows, block, _ in move.pairs(log(filtered.weights[t]), states[t + 1, index]):
            weights[t] += (shares[rows] / block.sum(axis=1)) @ block
        weights[t, filtered.weights[t] == 0] = 0
    return Clouds(states, weights)


def genealogy(filtered: Filtered) -> Clouds:
    """Hand the last weights down the family tree (Kitagawa 1996). Early steps keep few."""
    weights = filtered.weights.copy()
    for t in reversed(range(1, len(weights))):
        weights[t - 1] = np.bincount(filtered.parents[t], weights[t], weights.shape[1])
    return Clouds(filtered.states, weights)


def whole_paths(
    model: StateSpace, filtered: Filtered, rng: np.random.Generator, mix: bool
) -> np.ndarray:
    """Equally weighted paths (particles, steps, dim), from the joint smoothing distribution.

    Each follows the family tree backwards. With `mix`, Metropolis steps offer it other parents,
    which stops the paths from merging, at linear cost (Bunch and Godsill 2013).
    """
    steps, particles, dim = filtered.states.shape
    paths = np.empty((particles, steps, dim))
    index = resample(filtered.weights[-1], particles, rng)
    paths[:, -1] = filtered.states[-1, index]
    for t in reversed(range(steps - 1)):
        index = filtered.parents[t + 1, index]
        if mix:
            move = model.move(t, filtered.states[t])
            fit = move.take(index).log_density(paths[:, t + 1])
            for _ in range(_METROPOLIS_STEPS):
                offer = rng.permutation(resample(filtered.weights[t], particles, rng))
                offer_fit = move.take(offer).log_density(paths[:, t + 1])
                accept = offer_fit - fit > -rng.standard_exponential(particles)
                index, fit = np.where(accept, offer, index), np.where(accept, offer_fit, fit)
        paths[:, t] = filtered.states[t, index]
    return paths
