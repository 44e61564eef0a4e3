"""Backward information smoothing (Taghavi 2012; Lienart 2017, section 3.2).

    p(x[t] | all data) ∝ p(x[t] | data before t) · p(data from t on | x[t])

The first factor is the prediction. The second, the backward information, is not a density in x[t],
so particles can only follow it multiplied by one. Taking the filter's prediction for that makes the
product the smoothing density itself. Unlike FFBS, these smoothers draw new particles going back.
"""

import numpy as np

from epgraph.arrays import Array
from epgraph.numerics.weights import resample
from epgraph.runtime.progress import counted
from epgraph.solvers.smc.filtering import Clouds, Filtered, compress, log, normalise, propagate
from epgraph.solvers.smc.model import ChainModel
from epgraph.solvers.smc.moves import Move


def prediction(
    model: ChainModel, filtered: Filtered, t: int, components: int | None, rng: np.random.Generator
) -> tuple[Move, Move, Array]:
    """The filter's prediction of step t, which is a mixture of moves.

    Returns a move drawn from it for each particle, then its components and their weights.
    """
    if t == 0:
        mixture, shares = model.initial(1), np.ones(1)
    else:
        index, shares = compress(filtered.states[t - 1], filtered.weights[t - 1], components, rng)
        mixture = model.move(t - 1, filtered.states[t - 1, index])
    return mixture.take(resample(shares, filtered.weights.shape[1], rng)), mixture, shares


def bis(
    model: ChainModel,
    filtered: Filtered,
    components: int | None,
    guided: bool,
    rng: np.random.Generator,
) -> Clouds:
    """Algorithms 6 and 8 of Lienart (2017): quadratic, or sub-quadratic with `components`.

    A new particle is weighed against all the components of the next step, not against one
    partner. That is the same order of work, and the weights vary far less.
    """
    smoothed = filtered.copy()
    later: tuple[Array, Array] | None = None
    for t in counted(range(model.steps)[::-1], "steps smoothed"):
        arrival, mixture, shares = prediction(model, filtered, t, components, rng)
        states, log_weights = propagate(model, t, arrival, guided, rng)
        if later is not None:
            log_weights += _log_information(model.move(t, states), *later)
        smoothed.states[t] = states
        smoothed.weights[t], _ = normalise(log_weights, model, t)
        if t:
            index, weights = compress(states, smoothed.weights[t], components, rng)
            kept = states[index]
            later = kept, log(weights) - mixture.log_mixture(log(shares), kept)
    return smoothed


def bis_linear(
    model: ChainModel, filtered: Filtered, guided: bool, rng: np.random.Generator
) -> Clouds:
    """Algorithm 7 of Lienart (2017): pair earlier and later particles at random.

    It does not divide by the prediction of the later particle, so the early data count twice,
    and the error does not vanish as the particles grow in number.
    """
    smoothed, particles = filtered.copy(), filtered.weights.shape[1]
    for t in counted(range(model.steps - 1)[::-1], "steps smoothed"):
        arrival, _, _ = prediction(model, filtered, t, None, rng)
        partners = rng.permutation(resample(smoothed.weights[t + 1], particles, rng))
        states, log_weights = propagate(model, t, arrival, guided, rng)
        log_weights += model.move(t, states).log_density(smoothed.states[t + 1, partners])
        smoothed.states[t] = states
        smoothed.weights[t], _ = normalise(log_weights, model, t)
    return smoothed


def _log_information(move: Move, later: Array, log_weights: Array) -> Array:
    """log Σⱼ weights[j] · density of later[j], for each particle that `move` starts from."""
    total, scale = np.zeros(len(move.mean)), -np.inf
    for rows, block, peak in move.pairs(0.0, later):
        logs = log_weights[rows] + peak
        top = max(scale, logs.max())
        total = total * np.exp(scale - top) + np.exp(logs - top) @ block
        scale = top
    return scale + log(total)
