"""The particle filter: move, weigh, and resample when the weights grow uneven.

Gordon, Salmond and Smith (1993), with the systematic resampling of Carpenter, Clifford and
Fearnhead (1999). The product of the steps' mean weights is an unbiased estimate of the evidence.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from epgraph.compiling.kernels import kernel
from epgraph.errors import InferenceError
from epgraph.solvers.smc.moves import Guide, Move

RESAMPLE_BELOW = 0.5  # of the number of particles, in effective particles


class StateSpace(Protocol):
    """A Markov chain with Gaussian steps, and weights on its states."""

    steps: int
    dim: int

    def initial(self, particles: int) -> Move:
        """The distribution of the first state, once for each particle."""

    def move(self, t: int, states: np.ndarray) -> Move:
        """From these states at step t to step t + 1."""

    def log_weight(self, t: int, states: np.ndarray) -> np.ndarray | float:
        """The log density of everything that is observed at step t."""

    def guide(self, t: int, move: Move) -> Guide | None:
        """A Gaussian stand-in for `log_weight`, for particles that arrive by `move`."""

    def describe(self, t: int) -> str:
        """Step t and its factors, for a message."""


@dataclass(frozen=True)
class Clouds:
    """Weighted particles for each step: states (steps, particles, dim), normalised weights."""

    states: np.ndarray
    weights: np.ndarray

    @classmethod
    def empty(cls, model: StateSpace, particles: int) -> "Clouds":
        shape = (model.steps, particles)
        return cls(np.empty((*shape, model.dim)), np.empty(shape))

    @property
    def effective_sizes(self) -> np.ndarray:
        return 1 / np.einsum("tp,tp->t", self.weights, self.weights)


@dataclass(frozen=True)
class Filtered(Clouds):
    """The filtering distributions. Particle i of step t came from parents[t, i] of step t − 1."""

    parents: np.ndarray
    log_evidence: float


def run_filter(
    model: StateSpace, particles: int, guided: bool, rng: np.random.Generator
) -> Filtered:
    clouds = Clouds.empty(model, particles)
    parents = np.empty(clouds.weights.shape, dtype=np.int32)
    parents[:] = np.arange(particles)
    even = np.full(particles, -np.log(particles))
    log_weights, log_evidence = even, 0.0
    move = model.initial(particles)
    for t in range(model.steps):
        states, log_ratio = move.draw(rng, model.guide(t, move) if guided else None)
        log_weights = log_weights + (log_ratio + model.log_weight(t, states))
        weights, log_total = normalise(log_weights, model, t)
        clouds.states[t], clouds.weights[t] = states, weights
        log_evidence += log_total
        if t + 1 == model.steps:
            break
        if weights @ weights * RESAMPLE_BELOW * particles > 1:
            parents[t + 1] = chosen = resample(weights, particles, rng)
            states, log_weights = states.take(chosen, axis=0), even
        else:
            log_weights -= log_total
        move = model.move(t, states)
    return Filtered(clouds.states, clouds.weights, parents, log_evidence)


def normalise(log_weights: np.ndarray, model: StateSpace, t: int) -> tuple[np.ndarray, float]:
    """Weights that sum to one, and the log of what they summed to."""
    peak = log_weights.max()
    if peak == -np.inf:
        raise InferenceError(
            f"the particles collapsed: every one has zero weight at {model.describe(t)}. Use "
            'more particles or proposal="guided", and check that the data are possible there'
        )
    if not peak < np.inf:
        raise InferenceError(
            f"a particle's weight is {peak} at {model.describe(t)}: check that the dynamics stay "
            "finite and that the densities are defined wherever the state can go"
        )
    weights = np.exp(log_weights - peak)
    total = weights.sum()
    weights /= total
    return weights, float(peak + np.log(total))


def resample(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` sorted indices, each as often as its weight says, to within one."""
    return _systematic(weights, count, rng.random())


@kernel
def _systematic(weights: np.ndarray, count: int, phase: float) -> np.ndarray:
    # Marking where each particle's run ends, then summing, has no branch to mispredict.
    chosen = np.zeros(count + 1, dtype=np.int64)
    last = len(weights) - 1
    while last > 0 and weights[last] == 0:
        last -= 1
    reached = 0.0
    for i in range(last):
        reached += weights[i]
        chosen[min(int(reached * count + phase), count)] += 1
    for k in range(1, count):
        chosen[k] += chosen[k - 1]
    return chosen[:count]


def log(weights: np.ndarray) -> np.ndarray:
    """The log of weights, some of which may be zero."""
    with np.errstate(divide="ignore"):
        return np.log(weights)


def compress(
    states: np.ndarray, weights: np.ndarray, components: int | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The indices and weights of at most `components` particles that stand for all of them."""
    if components is None or components >= len(weights):
        index = np.flatnonzero(weights)
        return index, weights[index]
    # The draws carry equal weights: to apply the old ones again would count them twice.
    order = _winding_order(states, weights, components)
    index, counts = np.unique(resample(weights[order], components, rng), return_counts=True)
    return order[index], counts / components


def _winding_order(states: np.ndarray, weights: np.ndarray, components: int) -> np.ndarray:
    """The particles along a curve that winds through the cloud's two main axes.

    Systematic resampling in this order spreads its draws evenly over the cloud, which cuts their
    error several times over (as Gerber, Chopin and Whiteley 2019 show for a Hilbert curve).
    """
    if states.shape[1] == 1:
        return np.argsort(states[:, 0])
    centred = states - weights @ states
    centred /= np.maximum(np.sqrt(weights @ centred**2), 1e-300)
    axes = np.linalg.eigh((centred.T * weights) @ centred)[1]
    order = np.argsort(centred @ axes[:, -1])
    strip = (np.cumsum(weights[order]) * np.sqrt(components)).astype(int)
    across = np.arctan(centred[order] @ axes[:, -2]) / 4
    return order[np.argsort(strip + np.where(strip % 2, across, -across))]
