"""One chain of BlackJAX's NUTS or HMC, with its warm-up.

The warm-up tunes the step size by dual averaging, and a diagonal mass matrix in windows that
double. Each window takes √(variance of position / variance of gradient), which is the posterior
variance in the Gaussian case, and needs far fewer draws than the variance alone.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import dual_averaging_adaptation

from epgraph.arrays import Array
from epgraph.linalg.compiled import in_parallel
from epgraph.solvers.traced import hoisted
from epgraph.tracing import float64

MOST_DOUBLINGS = 10
STATISTICS = ("diverging", "acceptance_rate", "n_steps", "energy", "lp", "step_size")


@dataclass(frozen=True)
class Settings:
    warmup: int
    steps: int | None
    target_accept: float


class Kernel:
    """The compiled transition, which all chains share."""

    def __init__(
        self,
        log_density: Callable[[Any], Any],
        variables: Callable[[Any], Any],
        size: int,
        settings: Settings,
    ) -> None:
        self.settings = settings
        self._start_tuning, self._tune, _ = dual_averaging_adaptation(settings.target_accept)
        with float64():
            self._log_density, self._constants = hoisted(log_density, np.zeros(size))
            read, constants = hoisted(variables, np.zeros(size))
        self._read = jax.jit(read), constants
        self._evaluate = jax.jit(jax.value_and_grad(self._log_density, 1))
        self._step = jax.jit(self._transition)
        self._abandoned = threading.Event()

    def is_finite(self, position: Array) -> bool:
        with float64():
            value, gradient = self._evaluate(self._constants, position)
        return bool(np.isfinite(value) and np.isfinite(gradient).all())

    def run_chains(self, starts: list[Array], rngs: list[np.random.Generator], out: Array) -> Array:
        """Fill `out` (chains, draws, entries) with draws; return each draw's `STATISTICS`."""
        try:
            return np.array(
                in_parallel(lambda c: self._run(*c), zip(starts, rngs, out, strict=True))
            )
        finally:
            self._abandoned.set()  # after an interrupt, the other threads stop too

    def _transition(
        self, constants: Any, seed: Any, state: Any, tuning: Any, inverse_mass: Any, length: Any
    ) -> tuple[Any, Any, Any]:
        algorithm = blackjax.nuts if self.settings.steps is None else blackjax.hmc
        key, step_size = jax.random.wrap_key_data(seed, impl="threefry2x32"), jnp.exp(tuning[0])
        moved, info = algorithm.build_kernel()(
            key, state, lambda x: self._log_density(constants, x), step_size, inverse_mass, length
        )
        accepted = jnp.nan_to_num(info.acceptance_rate)
        counts = (info.is_divergent, accepted, info.num_integration_steps)
        statistics = jnp.array([*counts, info.energy, moved.logdensity, step_size])
        return moved, self._tune(tuning, accepted), statistics

    def _fresh_tuning(self, step_size: float) -> Any:
        return jax.tree.map(lambda v: np.asarray(v, float), self._start_tuning(step_size))

    def _run(self, position: Array, rng: np.random.Generator, out: Array) -> Array:
        with float64():
            slope = self._evaluate(self._constants, position)
            state = blackjax.mcmc.hmc.HMCState(jax.device_put(position), *slope)
            state, tuning, inverse_mass = self._warm_up(state, rng)
            statistics = np.empty((len(out), len(STATISTICS)))
            read, constants = self._read
            for draw in range(len(out)):
                state, _, statistics[draw] = self._advance(state, tuning, inverse_mass, rng)
                out[draw] = read(constants, state.position)
        return statistics

    def _advance(
        self, state: Any, tuning: Any, inverse_mass: Any, rng: np.random.Generator
    ) -> tuple[Any, Any, Any]:
        if self._abandoned.is_set():
            raise InterruptedError
        steps = self.settings.steps
        length = MOST_DOUBLINGS if steps is None else max(1, rng.poisson(steps))
        seed = rng.integers(2**32, size=2, dtype=np.uint32)
        return self._step(self._constants, seed, state, tuning, inverse_mass, np.int64(length))

    def _warm_up(self, state: Any, rng: np.random.Generator) -> tuple[Any, Any, Any]:
        inverse_mass = np.ones(len(state.position))
        step_size = len(inverse_mass) ** -0.25
        *windows, last = _windows(self.settings.warmup)
        for number, length in enumerate([*windows, last]):
            tuning = self._fresh_tuning(step_size)
            origin = np.array([state.position, state.logdensity_grad])
            sums = np.zeros((2, *origin.shape))
            for _ in range(length):
                state, tuning, _ = self._advance(state, tuning, inverse_mass, rng)
                seen = np.array([state.position, state.logdensity_grad]) - origin
                sums += seen, seen**2
            step_size = float(np.exp(tuning.log_step_size_avg))
            if 0 < number < len(windows):
                position, gradient = sums[1] / length - (sums[0] / length) ** 2
                moved = (position > 0) & (gradient > 0)
                inverse_mass = inverse_mass.copy()
                inverse_mass[moved] = np.sqrt(position[moved] / gradient[moved])
        return state, jax.device_put(self._fresh_tuning(step_size)), jax.device_put(inverse_mass)


def _windows(warmup: int) -> list[int]:
    """A first window to reach the bulk, three for the mass matrix, and one for the step size."""
    ends = np.round(warmup * np.array([0, 0.08, 0.16, 0.35, 0.7, 1.0])).astype(int)
    return np.diff(ends).tolist()
