"""The particle filter: move, weigh, and resample when the weights grow uneven.

    xⁱ[t] ~ q(· | xⁱ[t−1])
    wⁱ[t] ∝ wⁱ[t−1] p(y[t] | xⁱ[t]) p(xⁱ[t] | xⁱ[t−1]) / q(xⁱ[t] | xⁱ[t−1])

After Gordon, Salmond and Smith (1993), whose proposal q is the transition itself. The product of
the steps' total weights is an unbiased estimate of the evidence.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import InferenceError
from epgraph.numerics.weights import TIE, normalised, principal_axes, resample
from epgraph.runtime.progress import counted
from epgraph.solvers.smc.model import ChainModel
from epgraph.solvers.smc.moves import Move

# The usual share of effective particles. A hard constraint can leave exactly half of them.
_RESAMPLE_BELOW = 0.5 - TIE


@dataclass(frozen=True)
class Clouds:
    """Weighted particles for each step: states (steps, particles, dim), normalised weights."""

    states: Array
    weights: Array

    def copy(self) -> "Clouds":
        return Clouds(self.states.copy(), self.weights.copy())


@dataclass(frozen=True)
class Filtered(Clouds):
    """The filtering distributions. Particle i of step t came from parents[t, i] of step t − 1."""

    parents: Array
    log_evidence: float

    @cached_property
    def origins(self) -> Array:
        """Each particle's ancestor at the first step, whose statics it has. Each row is sorted."""
        origins = self.parents.copy()
        for t in range(1, len(origins)):
            origins[t] = origins[t - 1, origins[t]]
        return origins


def run_filter(
    model: ChainModel, particles: int, guided: bool, rng: np.random.Generator
) -> Filtered:
    clouds = Clouds(
        np.empty((model.steps, particles, model.dim)), np.empty((model.steps, particles))
    )
    parents = np.tile(np.arange(particles, dtype=np.int32), (model.steps, 1))
    even = np.full(particles, -np.log(particles))
    log_weights, log_evidence = even, 0.0
    move = model.initial(particles)
    for t in counted(range(model.steps), "steps filtered"):
        states, increments = propagate(model, t, move, guided, rng)
        log_weights = log_weights + increments
        weights, log_total = normalise(log_weights, model, t)
        clouds.states[t], clouds.weights[t] = states, weights
        log_evidence += log_total
        if t + 1 == model.steps:
            break
        if weights @ weights * _RESAMPLE_BELOW * particles > 1:
            parents[t + 1] = chosen = resample(weights, particles, rng)
            states, log_weights = states.take(chosen, axis=0), even
        else:
            log_weights -= log_total
        move = model.move(t, states)
    return Filtered(clouds.states, clouds.weights, parents, log_evidence)


def propagate(
    model: ChainModel, t: int, move: Move, guided: bool, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw step t by `move`, and weigh the draws by that step's data."""
    states, log_ratio = move.draw(rng, model.guide(t, move) if guided else None)
    logs = log_ratio + model.log_weight(t, states)
    return states, np.full(len(states), logs) if isinstance(logs, float) else logs


def normalise(log_weights: Array, model: ChainModel, t: int) -> tuple[Array, float]:
    """Weights that sum to one, and the log of what they summed to. Errors name step t."""
    weights, log_totals = normalised(log_weights[None])
    if (log_total := log_totals.item()) == -np.inf:
        raise InferenceError(
            f"the particles collapsed: every one has zero weight at {model.describe(t)}. Use "
            'more particles or proposal="guided", and check that the data are possible there'
        )
    if not log_total < np.inf:
        raise InferenceError(
            f"a particle's weight is {log_weights.max()} at {model.describe(t)}: check that the "
            "dynamics stay finite and that the densities are defined wherever the state can go"
        )
    return weights[0], log_total


def log(weights: Array) -> Array:
    """The log of weights, some of which may be zero."""
    with np.errstate(divide="ignore"):
        return np.log(weights)


def compress(
    states: Array, weights: Array, components: int | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The indices and weights of at most `components` particles that stand for all of them."""
    if components is None or components >= len(weights):
        index = np.flatnonzero(weights)
        return index, weights[index]
    # The draws carry equal weights: to apply the old ones again would count them twice.
    order = _winding_order(states, weights, components)
    index, counts = np.unique(resample(weights[order], components, rng), return_counts=True)
    return order[index], counts / components


def _winding_order(states: Array, weights: Array, components: int) -> Array:
    """The particles along a curve that winds through the cloud's two principal axes.

    Systematic resampling in this order spreads its draws evenly over the cloud, which cuts their
    error several times over (as Gerber, Chopin and Whiteley 2019 show for a Hilbert curve).
    """
    if states.shape[1] == 1:
        return np.argsort(states[:, 0])
    centred = states - weights @ states
    centred /= np.maximum(np.sqrt(weights @ centred**2), np.finfo(float).tiny)
    axes = principal_axes((centred.T * weights) @ centred)
    order = np.argsort(centred @ axes[:, -1])
    # √components strips of equal weight. Equal weights sum exactly to a strip's end.
    strip = (np.cumsum(weights[order]) * (np.sqrt(components) - TIE)).astype(int)
    across = np.arctan(centred[order] @ axes[:, -2]) / 4  # under ½, so strips do not overlap
    return order[np.argsort(strip + np.where(strip % 2, across, -across))]
