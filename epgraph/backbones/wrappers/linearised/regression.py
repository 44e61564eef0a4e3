"""The affine steps that stand in for x ↦ f(t, x), by statistical linear regression.

Under N(m, P) the best affine fit has the Jacobian E[∇f] and the value E[f] at m. `f` reads and
gives the leading entries of the state; any others are static variables, and stay as they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.continuous.gaussian import GaussianEquations
from epgraph.backbones.continuous.system import Site
from epgraph.backbones.linearisation import Remainder, remainder
from epgraph.compiling.batching import in_batches, jit, padded
from epgraph.compiling.kernels import chunks
from epgraph.compiling.traced_function import TracedFunction
from epgraph.compiling.tracing import float64
from epgraph.numerics.gaussian_averages import average, linearise, product

_BLOCK = 256  # steps in one compiled call, so that a series of any length compiles once


class StatisticalRegression(NamedTuple):
    """`f` on the first `size` entries of a state whose noise has the covariance `noise`."""

    f: TracedFunction
    noise: Array
    size: int

    def steps(self, times: Array, means: Array, covs: Array) -> tuple[Array, Array, Array]:
        """Under each Gaussian: the best step's A and drive, and the covariance of its error."""
        arguments, size = (times, means, covs), 1 if len(times) == 1 else _BLOCK
        return in_batches(lambda *a: _regress_all(self.size, self.f, *a), arguments, size=size)

    def values(self, times: Array, points: Array) -> Array:
        """The next state's mean, at several points for each time."""
        moved = in_batches(lambda *a: _values(self.f, *a), (times, points[..., : self.size]))
        return np.concatenate([moved, points[..., self.size :]], axis=-1)

    def remainders(self, *arguments: Array) -> Remainder:
        """Given each step's time, mean, covariance, and the adjoint's value and Jacobian."""
        return Remainder(
            *in_batches(lambda *a: _remainders(self.size, self.f, self.noise, *a), arguments)
        )

    def filter(self, mean: Array, cov: Array, sites: Site) -> tuple[Array, Array]:
        """The filtered means and covariances, from those of step 0 and the sites of every step."""
        equations = GaussianEquations(len(mean))
        states = np.tile(equations.start(mean, cov), (len(sites.shift), 1))
        for rows in chunks(len(states) - 1, _BLOCK):
            times = np.arange(rows.start, rows.stop)
            block = jax.tree.map(
                lambda a: padded(a, _BLOCK), (times, Site(*(part[times + 1] for part in sites)))
            )
            with float64():
                reached = _filter_block(self.size, self.f, self.noise, states[rows.start], block)
            states[times + 1] = np.asarray(reached)[: len(times)]
        return equations.moments(states)


def _regress(
    n: int, f: TracedFunction, time: jax.Array, mean: jax.Array, cov: jax.Array
) -> tuple[jax.Array, ...]:
    (function, degree), centre, spread = f.at(time), mean[:n], cov[:n, :n]
    value, jacobian = linearise(function, degree, centre, spread)

    def squared_error(x: jax.Array) -> jax.Array:
        error = function(x) - value - product(jacobian, x - centre)
        return jnp.outer(error, error)

    scatter = average(squared_error, 2 * degree, centre, spread) if degree > 1 else 0 * spread
    statics = 0, len(mean) - n
    A = jnp.pad(jacobian, statics) + np.diag(np.arange(len(mean)) >= n)
    return A, jnp.pad(value - product(jacobian, centre), statics), jnp.pad(scatter, statics)


@jit(0)
def _regress_all(n: int, f: TracedFunction, *arguments: jax.Array) -> tuple[jax.Array, ...]:
    return jax.vmap(lambda *one: _regress(n, f, *one))(*arguments)


@jit()
def _values(f: TracedFunction, times: jax.Array, points: jax.Array) -> jax.Array:
    return jax.vmap(jax.vmap(f, (None, 0)))(times, points)


@jit(0)
def _remainders(
    n: int, f: TracedFunction, noise: jax.Array, *arguments: jax.Array
) -> tuple[jax.Array, ...]:
    def one(time: jax.Array, mean: jax.Array, cov: jax.Array, *adjoint: jax.Array) -> tuple:
        A, drive, _ = _regress(n, f, time, mean, cov)
        affine, own = ((A @ mean + drive)[:n], A[:n]), (adjoint[0][:n], adjoint[1][:n])
        return remainder(
            lambda x: f(time, x[:n]), f.degree, (mean, cov), affine, own, noise[:n, :n]
        )

    return jax.vmap(one)(*arguments)


@jit(0)
def _filter_block(
    n: int, f: TracedFunction, noise: jax.Array, state: jax.Array, block: tuple
) -> jax.Array:
    equations = GaussianEquations(len(noise))

    def step(state: jax.Array, inputs: tuple) -> tuple[jax.Array, jax.Array]:
        time, site = inputs
        A, drive, scatter = _regress(n, f, time, *equations.moments(state))
        state = equations.move(state, A, drive).at[-noise.size :].add((noise + scatter).ravel())
        state = equations.observe(state, site, jnp.zeros(len(noise)))
        return state, state

    return jax.lax.scan(step, state, block)[1]
