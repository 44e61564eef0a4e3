"""The global sampler for any differentiable density, compiled by JAX.

No bound on the rate is known, so one is estimated: the rate is evaluated at the ends and middle of
a short stretch of the line, and a constant a little above the parabola through them is thinned
(after Corbella, Spencer and Roberts 2022). A rate found above its bound is counted, and shortens
the stretches.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks
from epgraph.compiling.traced_function import TracedFunction, trace
from epgraph.compiling.tracing import float64
from epgraph.solvers.mcmc.bouncy.motion import ENDLESS, events_in
from epgraph.solvers.mcmc.traced_views import batch_length

_MARGIN = 0.25  # of the rate's range over the stretch: more rejections, for fewer violated bounds
_PROPOSALS = 1.5  # in a stretch, on average: short ones waste gradients, long ones loosen the bound
_FEWEST_PROPOSALS = 0.05  # even where the rate looks negative, so that a violation can be seen
_SHORTEST = 1e-14  # a stretch this short no longer moves the particle


class _Particle(NamedTuple):
    key: jax.Array | Array
    position: jax.Array | Array
    velocity: jax.Array | Array
    horizon: jax.Array | Array
    time: jax.Array | Array
    tally: jax.Array | Array
    """Bounces, refreshments, rejections, stretches, violated bounds and walls met."""


class AutomaticFlight:
    """A `Flight` under any JAX `log_density`, in coordinates of about unit scale."""

    def __init__(
        self,
        log_density: Callable[[Any], Any],
        start: Array,
        refresh: float,
        rng: np.random.Generator,
    ) -> None:
        self.size, self._refresh = len(start), refresh
        self._log_density = trace(log_density, start)
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        velocity = rng.standard_normal(len(start))
        self._state = _Particle(
            key, start, velocity, np.array(0.5), np.array(0.0), np.zeros(6, int)
        )
        self._run = jax.jit(self._fly_legs)
        self._batch = batch_length(self.size)

    @property
    def tally(self) -> Array:
        return np.asarray(self._state.tally)

    @property
    def stuck(self) -> bool:
        """Whether the particle has stopped against a place where the density is not finite."""
        return bool(self.tally[-1])

    def warm_up(self, events: int) -> float:
        events += int(events_in(self.tally))
        with float64():
            self._state, _ = self._run(self._log_density, self._state, events, np.inf, 1)
            return float(self._state.time)

    def observe(self, samples: Array, spacing: float) -> None:
        with float64():
            for part in chunks(len(samples), self._batch):
                legs = ENDLESS, float(spacing), part.stop - part.start
                self._state, positions = self._run(self._log_density, self._state, *legs)
                samples[part] = np.asarray(positions)[: legs[-1]]

    def _fly_legs(
        self, log_density: TracedFunction, state: _Particle, events: Any, duration: Any, legs: Any
    ) -> Any:
        def leg(k: Any, carried: Any) -> Any:
            state = self._fly(log_density, carried[0], events, duration)
            return state, carried[1].at[k].set(state.position)

        return jax.lax.fori_loop(0, legs, leg, (state, jnp.zeros((self._batch, self.size))))

    def _fly(
        self, log_density: TracedFunction, state: _Particle, events: Any, duration: Any
    ) -> _Particle:
        energy = jax.value_and_grad(lambda x: -log_density(x))

        def going(state: _Particle) -> jax.Array:
            return (
                (events_in(state.tally) < events) & (state.time < duration) & (state.tally[-1] == 0)
            )

        def stretch(state: _Particle) -> _Particle:
            key, clock, coin, fresh = jax.random.split(state.key, 4)
            x, v, horizon = state.position, state.velocity, state.horizon
            energies, gradients = jax.vmap(energy)(
                x + horizon * jnp.array([[0.0], [0.5], [1.0]]) * v
            )
            rates = gradients @ v
            curvature = jnp.abs(rates[0] - 2 * rates[1] + rates[2])
            bound = rates.max() + _MARGIN * jnp.ptp(rates) + curvature / 2
            bound = jnp.maximum(bound, _FEWEST_PROPOSALS / horizon)
            usable = jnp.isfinite(bound + energies.sum())
            waits = jax.random.exponential(clock, (2,)) / jnp.array([bound, self._refresh])
            wait = jnp.minimum(waits.min(), jnp.minimum(horizon, duration - state.time))
            wait = jnp.where(usable, wait, 0.0)
            x = x + wait * v
            gradient = energy(x)[1]
            rate = gradient @ v
            proposed, refreshed = usable & (wait == waits[0]), usable & (wait == waits[1])
            bounced = proposed & (jax.random.uniform(coin) * bound < rate)
            violated = usable & (rate > bound)
            v = jnp.where(bounced, v - 2 * rate / (gradient @ gradient) * gradient, v)
            v = jnp.where(refreshed, jax.random.normal(fresh, v.shape), v)
            # The stretch drifts toward its target, and halves after a fault. It never exceeds 1 sd.
            change = jnp.where(bound * horizon > _PROPOSALS, 0.9, 1.05)
            horizon = jnp.minimum(horizon * jnp.where(usable & ~violated, change, 0.5), 1.0)
            counts = [bounced, refreshed, proposed & ~bounced, True, violated, horizon < _SHORTEST]
            return _Particle(key, x, v, horizon, state.time + wait, state.tally + jnp.array(counts))

        return jax.lax.while_loop(going, stretch, state._replace(time=jnp.zeros(())))
