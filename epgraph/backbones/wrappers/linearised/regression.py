"""The affine steps that stand in for x ↦ f(t, x), by statistical linear regression."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.continuous.gaussian import GaussianEquations
from epgraph.backbones.continuous.system import Site
from epgraph.compiling.batching import in_batches, jit, padded
from epgraph.compiling.kernels import chunks
from epgraph.compiling.traced_function import Lifted
from epgraph.compiling.tracing import float64
from epgraph.numerics.gaussian_averages import average, linearise, product

_BLOCK = 256


class AffineStep(NamedTuple):
    """f(x) ≈ slope x + offset, with an error of covariance `scatter`."""

    slope: Array
    offset: Array
    scatter: Array


def regress(f: Lifted, times: Array, means: Array, covs: Array) -> AffineStep:
    """The best affine step under each Gaussian."""
    size = 1 if len(times) == 1 else _BLOCK
    return in_batches(lambda *a: _regress_all(f, *a), (times, means, covs), size=size)


def run_filter(
    f: Lifted, noise: Array, mean: Array, cov: Array, sites: Site
) -> tuple[Array, Array]:
    """The filtered means and covariances, from those of step 0 and the sites of every step."""
    equations = GaussianEquations(len(mean))
    states = np.tile(equations.start(mean, cov), (len(sites.shift), 1))
    for rows in chunks(len(states) - 1, _BLOCK):
        times = np.arange(rows.start, rows.stop)
        block = jax.tree.map(
            lambda a: padded(a, _BLOCK), (times, Site(*(part[times + 1] for part in sites)))
        )
        with float64():
            reached = _filter_block(f, noise, states[rows.start], block)
        states[times + 1] = np.asarray(reached)[: len(times)]
    return equations.moments(states)


def _regress(f: Lifted, time: jax.Array, mean: jax.Array, cov: jax.Array) -> tuple[jax.Array, ...]:
    function, degree = f.at(time)
    value, slope = linearise(function, degree, mean, cov)

    def squared_error(x: jax.Array) -> jax.Array:
        error = function(x) - value - product(slope, x - mean)
        return jnp.outer(error, error)

    scatter = average(squared_error, 2 * degree, mean, cov) if degree > 1 else 0 * cov
    return AffineStep(slope, value - product(slope, mean), scatter)  # type: ignore[arg-type,return-value]


@jit()
def _regress_all(f: Lifted, times: jax.Array, means: jax.Array, covs: jax.Array) -> tuple:
    return jax.vmap(_regress, (None, 0, 0, 0))(f, times, means, covs)


@jit()
def _filter_block(f: Lifted, noise: jax.Array, state: jax.Array, block: tuple) -> jax.Array:
    equations = GaussianEquations(len(noise))

    def step(state: jax.Array, inputs: tuple) -> tuple[jax.Array, jax.Array]:
        time, site = inputs
        slope, offset, scatter = _regress(f, time, *equations.moments(state))
        state = (
            equations.move(state, slope, offset).at[-noise.size :].add((noise + scatter).ravel())
        )
        state = equations.observe(state, site, jnp.zeros(len(noise)))
        return state, state

    return jax.lax.scan(step, state, block)[1]
