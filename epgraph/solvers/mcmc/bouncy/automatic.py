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
from epgraph.compiling.traced_function import TracedFunction, compiled, trace
from epgraph.compiling.tracing import float64
from epgraph.runtime.interrupts import Pace
from epgraph.solvers.mcmc.bouncy.motion import ENDLESS, TIMINGS, events_in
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
        self.size, self._refresh, self._pace = len(start), float(refresh), Pace()
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        velocity = rng.standard_normal(len(start))
        self._state = _Particle(
            key, start, velocity, np.array(0.5), np.array(0.0), np.zeros(6, int)
        )
        self._run = compiled(_legs, trace(log_density, start))

    @property
    def tally(self) -> Array:
        return np.asarray(self._state.tally)

    @property
    def stuck(self) -> bool:
        """Whether the particle has stopped against a place where the density is not finite."""
        return bool(self.tally[-1])

    def warm_up(self, events: int) -> float:
        events += int(events_in(self.tally))
        return self._fly(events, np.inf, np.empty((1, self.size)))

    def observe(self, samples: Array, spacing: float) -> None:
        for part in chunks(len(samples), batch_length(self.size)):
            self._fly(ENDLESS, float(spacing), samples[part])

    def _fly(self, events: int, duration: float, ends: Array) -> float:
        """Fill `ends` with where each of as many legs ends. Returns how long the last one took."""
        while len(ends):
            before = self.tally[TIMINGS]
            limits = events, duration, len(ends), before + self._pace.allow()
            with float64():
                result = self._run(self._state, self._refresh, *limits)
            flown, self._state, positions, elapsed = jax.tree.map(np.asarray, result)
            self._pace.record(self.tally[TIMINGS] - before)
            ends[:flown], ends = positions[:flown], ends[flown:]
        return float(elapsed)


def _legs(log_density: TracedFunction) -> Callable[..., Any]:
    """Legs that each end at `events` or after `duration`. A call pauses at `last` stretches."""
    energy = jax.value_and_grad(lambda x: -log_density(x))

    def run(
        state: _Particle, refresh: Any, events: Any, duration: Any, legs: Any, last: Any
    ) -> Any:
        def going(state: _Particle) -> jax.Array:
            return (
                (events_in(state.tally) < events) & (state.time < duration) & (state.tally[-1] == 0)
            )

        def allowed(state: _Particle) -> jax.Array:
            return state.tally[TIMINGS] < last

        def leg(carried: Any) -> Any:
            k, state, positions, _ = carried
            state = jax.lax.while_loop(lambda now: going(now) & allowed(now), stretch, state)
            over = ~going(state)
            onward = state._replace(time=jnp.where(over, 0.0, state.time))
            return k + over, onward, positions.at[k].set(state.position), state.time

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
            waits = jax.random.exponential(clock, (2,)) / jnp.array([bound, refresh])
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

        size = len(state.position)
        start = 0 * legs, state, jnp.zeros((batch_length(size), size)), state.time
        return jax.lax.while_loop(lambda now: (now[0] < legs) & allowed(now[1]), leg, start)

    return run
