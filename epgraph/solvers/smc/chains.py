"""The dynamics of a graph as a Markov chain with Gaussian steps: as given, or discretised."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from epgraph.arrays import Array, dense
from epgraph.compiling import tracing
from epgraph.errors import InferenceError
from epgraph.factors.diffusion import ProcessLaw
from epgraph.factors.linear_dynamics import LinearDynamics
from epgraph.factors.nonlinear_dynamics import NonlinearDynamics
from epgraph.solvers.smc.moves import Move, floored_roots

_FLOOR = 1e-10  # of a component's largest noise variance in the cloud


def _each_particle(function: Callable[..., Any]) -> Callable[..., Any]:
    import jax

    return jax.vmap(function, (None, 0))


def over_particles(function: Callable[..., Any]) -> Callable[[Any, Array], Array]:
    """`function` of (t, x), compiled for whole clouds, whose sizes may vary."""
    compiled = tracing.compiled(function, _each_particle)

    def evaluate(t: Any, states: Array) -> Array:
        count = len(states)
        grain = max(256, 2 ** (count.bit_length() - 2))
        if count % grain:
            states = np.concatenate([states, states[:1].repeat(-count % grain, axis=0)])
        with tracing.float64():
            return np.asarray(compiled(t, states))[:count]

    return evaluate


class DiscreteChain:
    """`LinearDynamics` or `NonlinearDynamics`."""

    def __init__(self, factor: LinearDynamics | NonlinearDynamics) -> None:
        self.factor, self.steps, self.dim = factor, factor.steps, factor.dim
        self.has_density = not factor.noise.is_singular
        self.repairs: Counter[str] = Counter()
        self._root = root = factor.noise.root
        if self.has_density:
            upper = np.linalg.qr(root.T).R
            self._root = upper.T * np.sign(upper.diagonal())
        if isinstance(factor, LinearDynamics):
            transposed, drive = np.ascontiguousarray(dense(factor.A).T), factor.drive
            self._mean: Any = lambda t, states: states.dot(transposed) + drive[t]
        else:
            self._mean = over_particles(factor.f)

    def move(self, t: int, states: Array) -> Move:
        return Move(self._mean(t, states), self._root)

    def describe(self, t: int) -> str:
        return f"step {t}"


class DiscretisedDiffusion:
    """Steps between `times`, with the drift and noise taken half way along the mean's path."""

    has_density = True

    def __init__(self, factor: ProcessLaw, times: Array) -> None:
        self.factor, self.times = factor, times
        self.steps, self.dim = len(times), factor.process.dim
        self.repairs: Counter[str] = Counter()
        self._step = over_particles(_midpoint_step(factor))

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
                mean, cov = (
                    mean @ event.matrix.T + event.offset,
                    event.matrix @ cov @ event.matrix.T,
                )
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

    def possible(values: Any) -> Any:
        return jnp.maximum(values, 0.0) if factor.counts else values

    def step(span: Any, x: Any) -> Any:
        length, middle = span[1] - span[0], span.mean()
        half_way = possible(x + 0.5 * length * factor.drift(span[0], possible(x)))
        cov = factor.assemble(possible(factor.noise(middle, half_way)))
        return jnp.vstack([x + length * factor.drift(middle, half_way), length * cov])

    return step


def time_grid(knots: Array, step: float) -> Array:
    """Times that include every knot, and are at most `step` apart."""
    pieces = np.ceil(np.diff(knots) / step * (1 - 1e-12)).astype(int)
    spans = zip(knots[:-1], knots[1:], pieces, strict=True)
    return np.concatenate(
        [*(np.linspace(a, b, n, endpoint=False) for a, b, n in spans), knots[-1:]]
    )
