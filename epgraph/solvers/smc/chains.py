"""The dynamics of a graph as a Markov chain with Gaussian steps: as given, or discretised.

A diffusion dx = a(t, x) dt + noise of covariance B(t, x) dt takes midpoint steps of length h:

    x' ~ N(x + h a(t + h/2, m), h B(t + h/2, m)),    m = x + h a(t, x) / 2.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epgraph.arrays import Array, dense
from epgraph.compiling.tracing import float64
from epgraph.errors import InferenceError
from epgraph.factors.diffusion import ProcessLaw
from epgraph.factors.transition import Transition
from epgraph.posterior.beliefs.roots import canonical_root
from epgraph.solvers.smc.moves import Move, floored_roots

_FLOOR = 1e-10  # of a component's largest noise variance in the cloud, so that densities exist
_LEAST_CLOUD = 256  # padding to this, or by at most a half, leaves few sizes to compile
_ROUNDING = 1e-12  # a span that is a whole number of steps, but for this, needs no extra one


def _each_particle(function: Callable[..., Any]) -> Callable[..., Any]:
    import jax

    return jax.vmap(function, (None, 0))


def over_particles(
    function: Callable[..., Any], time: ArrayLike, dim: int
) -> Callable[[Any, Array], Array]:
    """`function` of (t, x), compiled for whole clouds, whose sizes may vary. t is like `time`."""
    from epgraph.compiling.batching import padded
    from epgraph.compiling.traced_function import compiled, trace

    program = compiled(_each_particle, trace(function, time, np.zeros(dim)))

    def evaluate(t: Any, states: Array) -> Array:
        count = len(states)
        grain = max(_LEAST_CLOUD, 2 ** (count.bit_length() - 2))
        with float64():
            return np.asarray(program(t, padded(states, count + -count % grain)))[:count]

    return evaluate


class DiscreteChain:
    """The steps of a `Transition` with known parameters."""

    def __init__(self, transition: Transition) -> None:
        self.factor, self.dim, noise = transition.factor, transition.dim, transition.noise
        self.has_density = not noise.is_singular
        self.repairs: Counter[str] = Counter()
        if self.has_density:  # the Cholesky factor, without squaring the condition number
            upper = np.linalg.qr(noise.root.T).R
            self._root = upper.T * np.sign(upper.diagonal())
        else:
            self._root = canonical_root(noise.root)
        if transition.f is None:
            transposed, drive = np.ascontiguousarray(dense(transition.A).T), transition.drive
            self._mean = lambda t, states: states.dot(transposed) + drive[t]
        else:
            self._mean = over_particles(transition.f, 0, self.dim)

    def move(self, t: int, states: Array) -> Move:
        return Move(self._mean(t, states), self._root)

    def describe(self, t: int) -> str:
        return f"step {t}"


class DiscretisedDiffusion:
    """Steps between `times`, with the drift and noise taken half way along the mean's path."""

    has_density = True

    def __init__(self, factor: ProcessLaw, times: Array) -> None:
        self.factor, self.times, self.dim = factor, times, factor.process.dim
        self.repairs: Counter[str] = Counter()
        self._step = over_particles(_midpoint_step(factor), np.zeros(2), self.dim)

    def move(self, t: int, states: Array) -> Move:
        both = self._step(self.times[t : t + 2], states)
        if not np.isfinite(both).all():
            raise InferenceError(
                f"{self.factor.label} is not finite at {self.describe(t)}: take a smaller `step`, "
                "or use EP, which can integrate stiff systems"
            )
        mean, cov = both[:, 0], both[:, 1:]
        for event in self.factor.events:
            if event.time == self.times[t + 1]:
                mean = mean @ event.matrix.T + event.offset
                cov = event.matrix @ cov @ event.matrix.T
        largest = np.einsum("pii->ip", cov).max(axis=1)
        floor = np.maximum(_FLOOR * largest, (_FLOOR * (1 + np.abs(mean[0]))) ** 2)
        roots, floored = floored_roots(np.ascontiguousarray(cov), floor)
        self.repairs["singular noise raised to 1e-10 of its size"] += floored
        if self.factor.counts:
            self.repairs["negative amounts taken as zero"] += int((states < 0).sum())
        return Move(mean, roots)

    def describe(self, t: int) -> str:
        return f"time {self.factor.process.describe(self.times[t])}"


def _midpoint_step(factor: ProcessLaw) -> Callable[[Any, Any], Any]:
    import jax.numpy as jnp

    def clipped(values: Any) -> Any:
        return jnp.maximum(values, 0.0) if factor.counts else values

    def step(span: Any, x: Any) -> Any:
        length, middle = span[1] - span[0], span.mean()
        half_way = clipped(x + 0.5 * length * factor.drift(span[0], clipped(x)))
        cov = factor.assemble(clipped(factor.noise(middle, half_way)))
        return jnp.vstack([x + length * factor.drift(middle, half_way), length * cov])

    return step


def time_grid(knots: Array, step: float) -> Array:
    """Times that include every knot, and are at most `step` apart."""
    pieces = np.ceil(np.diff(knots) / step * (1 - _ROUNDING)).astype(int)
    spans = zip(knots[:-1], knots[1:], pieces, strict=True)
    return np.concatenate(
        [*(np.linspace(a, b, n, endpoint=False) for a, b, n in spans), knots[-1:]]
    )
