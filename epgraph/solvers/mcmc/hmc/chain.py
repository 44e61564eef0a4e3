"""One chain of BlackJAX's NUTS or HMC, with its warm-up.

The warm-up tunes the step size by dual averaging, and a diagonal mass matrix in windows that
double. Each window takes √(variance of position / variance of gradient), which is the posterior
variance in the Gaussian case, and needs far fewer draws than the variance alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from blackjax.mcmc.hmc import HMCState

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks, in_parallel
from epgraph.compiling.traced_function import TracedFunction, compiled, trace
from epgraph.compiling.tracing import float64
from epgraph.runtime.interrupts import Pace
from epgraph.runtime.progress import counting
from epgraph.solvers.mcmc.density import JointDensity
from epgraph.solvers.mcmc.preconditioning import Whitening
from epgraph.solvers.mcmc.traced_views import batch_length, over_rows

if TYPE_CHECKING:
    from epgraph.solvers.mcmc.hmc.solver import HMC

MOST_DOUBLINGS = 10  # BlackJAX's default: at most 1,023 leapfrog steps in a transition
STATISTICS = ("diverging", "acceptance_rate", "n_steps", "energy", "lp", "step_size")
_PILOT = 100  # transitions, enough to find a mode
_WINDOW_ENDS = np.array([0, 0.08, 0.16, 0.35, 0.7, 1.0])
"""Of the warm-up: one window to reach the bulk, three for the mass, and one for the step size."""


class _Chain(NamedTuple):
    state: HMCState
    tuning: DualAveragingAdaptationState
    inverse_mass: Array


@dataclass
class _Walker:
    """What one chain keeps outside compiled code."""

    rng: np.random.Generator
    pace: Pace = field(default_factory=Pace)
    done: int = 0


def _transitions(
    log_density: TracedFunction, nuts: bool, target_accept: float
) -> Callable[..., Any]:
    """The transitions from `first` up to `count`, or until they have taken `allowed` gradients.

    A call apiece would outweigh a small model, and one call for all could not be interrupted.
    """
    transition = (blackjax.nuts if nuts else blackjax.hmc).build_kernel()
    tune = dual_averaging_adaptation(target_accept)[1]

    def run(
        chain: _Chain, seeds: Any, lengths: Any, adapt: Any, first: Any, count: Any, allowed: Any
    ) -> Any:
        def step(carried: Any) -> Any:
            k, used, (state, tuning, inverse_mass), visited, statistics = carried
            length = MOST_DOUBLINGS if nuts else lengths[k]
            key = jax.random.wrap_key_data(seeds[k], impl="threefry2x32")
            step_size = jnp.exp(tuning.log_step_size)
            state, info = transition(key, state, log_density, step_size, inverse_mass, length)
            accepted = jnp.nan_to_num(info.acceptance_rate)
            tuning = jax.tree.map(
                lambda a, b: jnp.where(adapt, a, b), tune(tuning, accepted), tuning
            )
            counts = (info.is_divergent, accepted, info.num_integration_steps)
            row = jnp.array([*counts, info.energy, state.logdensity, step_size])
            visited = visited.at[k].set(jnp.stack([state.position, state.logdensity_grad]))
            chain, used = _Chain(state, tuning, inverse_mass), used + info.num_integration_steps
            return k + 1, used, chain, visited, statistics.at[k].set(row)

        visited = jnp.zeros((len(seeds), 2, len(chain.inverse_mass)))
        start = first, 0 * first, chain, visited, jnp.zeros((len(seeds), len(STATISTICS)))
        return jax.lax.while_loop(lambda now: (now[0] < count) & (now[1] < allowed), step, start)

    return run


class Kernel:
    """The compiled transition, which all chains share."""

    def __init__(self, density: JointDensity, whiten: Whitening, settings: "HMC") -> None:
        self.settings, size, nuts = settings, density.size, settings.steps is None
        traced = trace(lambda z: density.log_density(whiten(z)), np.zeros(size))
        self.evaluate = compiled(jax.value_and_grad, traced)
        self._step = compiled(_transitions, traced, nuts=nuts, target_accept=settings.target_accept)
        self.read = over_rows(lambda z: density.stacked(whiten(z)), size)
        """The stacked variables at each of some whitened positions."""
        self._batch = batch_length(size)

    def run_chains(self, starts: list[Array], rngs: list[np.random.Generator], out: Array) -> Array:
        """Fill `out` (chains, draws, entries) with draws; return each draw's `STATISTICS`."""
        walkers = [_Walker(rng) for rng in rngs]
        total = len(out) * (self.settings.warmup + out.shape[1])
        with counting("transitions", total, lambda: sum(walker.done for walker in walkers)):
            jobs = zip(starts, walkers, out, strict=True)
            return np.array(in_parallel(lambda job: self._run(*job), jobs, "chains"))

    def best_of(self, starts: list[Array], rngs: list[np.random.Generator]) -> Array:
        """Of the points that a short warm-up from each start reaches, that of highest density."""

        def pilot(job: tuple[Array, np.random.Generator]) -> HMCState:
            with float64():
                return self._warm_up(job[0], _Walker(job[1]), _PILOT).state

        states = in_parallel(pilot, zip(starts, rngs, strict=True), "pilot chains")
        return np.asarray(max(states, key=lambda state: state.logdensity).position)

    def _run(self, position: Array, walker: _Walker, out: Array) -> Array:
        statistics = np.empty((len(out), len(STATISTICS)))
        with float64():
            chain = self._warm_up(position, walker, self.settings.warmup)
            for part in chunks(len(out), self._batch):
                chain, visited, statistics[part] = self._advance(chain, part, False, walker)
                out[part] = self.read(visited[:, 0])
        return statistics

    def _advance(
        self, chain: _Chain, part: slice, adapt: bool, walker: _Walker
    ) -> tuple[_Chain, Array, Array]:
        """The chain after these transitions; their positions and gradients; their statistics."""
        first, count, pieces = 0, part.stop - part.start, []
        seeds = walker.rng.integers(2**32, size=(self._batch, 2), dtype=np.uint32)
        lengths = np.maximum(1, walker.rng.poisson(self.settings.steps or 0, self._batch))
        while first < count:
            result = self._step(chain, seeds, lengths, adapt, first, count, walker.pace.allow())
            last, gradients, chain, *rows = jax.tree.map(np.asarray, result)
            walker.pace.record(gradients)
            pieces.append([array[first:last] for array in rows])
            first, walker.done = int(last), walker.done + int(last) - first
        visited, statistics = map(np.concatenate, zip(*pieces, strict=True))
        return chain, visited, statistics

    def _warm_up(self, position: Array, walker: _Walker, steps: int) -> _Chain:
        state = HMCState(position, *map(np.asarray, self.evaluate(position)))
        # On a standard Gaussian in n dimensions, the best step size falls as n^(−1/4).
        chain = _Chain(state, self._tuning(len(position) ** -0.25), np.ones(len(position)))
        windows = np.diff(np.round(steps * _WINDOW_ENDS).astype(int)).tolist()
        for number, length in enumerate(windows):
            origin = np.array([chain.state.position, chain.state.logdensity_grad])
            sums = np.zeros((2, *origin.shape))
            for part in chunks(length, self._batch):
                chain, visited, _ = self._advance(chain, part, True, walker)
                sums += [((visited - origin) ** power).sum(axis=0) for power in (1, 2)]
            chain = chain._replace(tuning=self._tuning(np.exp(chain.tuning.log_step_size_avg)))
            if 0 < number < len(windows) - 1:
                of_position, of_gradient = sums[1] / length - (sums[0] / length) ** 2
                moved = (of_position > 0) & (of_gradient > 0)
                inverse_mass = chain.inverse_mass.copy()
                inverse_mass[moved] = np.sqrt(of_position[moved] / of_gradient[moved])
                chain = chain._replace(inverse_mass=inverse_mass)
        return chain

    def _tuning(self, step_size: float) -> DualAveragingAdaptationState:
        start = dual_averaging_adaptation(self.settings.target_accept)[0]
        return jax.tree.map(lambda value: np.asarray(value, float), start(float(step_size)))
