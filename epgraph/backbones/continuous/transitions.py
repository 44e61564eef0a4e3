"""What a linear diffusion does over a span of time, under a continuous Gaussian site.

Started from a known state z, the Kalman-Bucy filter ends at N(gain z + offset, noise), having
gathered the weight exp(log_scale + shift·z − ½ z' precision z). Those six quantities obey ODEs
of their own. They turn the diffusion into a discrete chain without any error of discretisation,
and as the spans do not depend on each other, they are all solved at once.
Source: Särkkä and García-Fernández (2023), on parallel filtering in continuous time.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from epgraph.backbones.continuous import ode, stiff
from epgraph.backbones.continuous.mesh import lagrange
from epgraph.backbones.continuous.passes import Breakdown
from epgraph.backbones.continuous.system import Site
from epgraph.compiling.batching import in_batches, jit
from epgraph.compiling.kernels import chunks
from epgraph.numerics.gaussian_averages import product
from epgraph.runtime.progress import counted

_SMALLEST_BATCH, _LARGEST_BATCH = 8, 128
"""Spans in a compiled call. More share its overhead, but all take as many steps as the hardest."""
_BATCH_ENTRIES = 2**12  # between those limits, a batch has about this many entries of a covariance
_BATCHES_HELD = 16  # their coefficients are copied out together, so this bounds the memory


class LinearSDE(NamedTuple):
    """dz = (drift + jacobian z) dt + noise, at the nodes of each cell, and the continuous site."""

    drift: Any
    jacobian: Any
    noise: Any
    site: Site | None


class Propagator(NamedTuple):
    """The six quantities of one span; without a continuous site, only the first three."""

    gain: Any
    offset: Any
    noise: Any
    site: Site | None
    log_scale: Any | None


class Spans(NamedTuple):
    """Parts of cells, from `left` to `right` (0 to 1), and the state's sd there."""

    cell: np.ndarray
    start: np.ndarray
    width: np.ndarray
    left: np.ndarray
    right: np.ndarray
    scale: np.ndarray


def transitions(coefficients: LinearSDE, spans: Spans) -> Propagator:
    """The propagator of each span."""
    entries = 2 ** np.ceil(2 * np.log2(spans.scale.shape[1]))
    size = int(np.clip(_BATCH_ENTRIES / entries, _SMALLEST_BATCH, _LARGEST_BATCH))
    parts = []
    for rows in counted(chunks(len(spans.cell), _BATCHES_HELD * size), "blocks of time"):
        some = Spans(*(array[rows] for array in spans))
        local = jax.tree.map(lambda array, some=some: array[some.cell], coefficients)
        result, outcome = _each_by_its_method(local, some, size)
        if outcome.any():
            first = np.flatnonzero(outcome)[0]
            raise Breakdown(some.start[first], np.abs(result.gain[first].diagonal()))
        parts.append(result)
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _each_by_its_method(local: LinearSDE, spans: Spans, size: int) -> tuple[Propagator, np.ndarray]:
    """`local` has the coefficients of each span's own cell."""
    is_stiff = stiff.is_stiff(local.jacobian, spans.width * (spans.right - spans.left))
    is_stiff &= local.site is None
    skipping = spans._replace(width=np.where(is_stiff, 0.0, spans.width))
    result, outcome = in_batches(functools.partial(_solve, False), (local, skipping), size=size)
    if len(rows := np.flatnonzero(is_stiff | (outcome == ode.STIFF))):
        own, some = jax.tree.map(lambda array: array[rows], (local, spans))
        if local.site is None:
            with np.errstate(all="ignore"):
                redone = stiff.propagated([*own[:3]], some.left, some.right, some.width, some.scale)
            outcome[rows] = np.where(np.isfinite(redone[0] + redone[2]).all((1, 2)), 0, ode.FAILED)
        else:
            implicit = functools.partial(_solve, True)
            redone, outcome[rows] = in_batches(implicit, (own, some), size=_SMALLEST_BATCH)
        for array, values in zip(jax.tree.leaves(result), jax.tree.leaves(redone), strict=True):
            array[rows] = values
    return result, outcome


@jit(0)
def _solve(implicit: bool, coefficients: LinearSDE, spans: Spans) -> tuple[Propagator, Array]:
    return jax.vmap(functools.partial(_propagator, implicit))(coefficients, spans)


def _propagator(implicit: bool, coefficients: LinearSDE, span: Spans) -> tuple[Propagator, Array]:
    sd = jnp.asarray(span.scale)
    scale = Propagator(jnp.outer(sd, 1 / sd), sd, jnp.outer(sd, sd), None, None)
    if coefficients.site is not None:
        scale = scale._replace(site=Site(1 / sd, 1 / scale.noise), log_scale=jnp.ones(()))
    identity = jax.tree.map(jnp.zeros_like, scale)._replace(gain=jnp.eye(len(sd)))
    start, unpack = ravel_pytree(identity)
    nodes = jax.vmap(lambda node: ravel_pytree(node)[0])(coefficients)
    unpack_node = ravel_pytree(jax.tree.map(lambda values: values[0], coefficients))[1]
    length = span.right - span.left

    def field(s: Array, state: Array) -> Array:
        now = unpack_node(nodes[0] + lagrange(span.left + s * length) @ (nodes - nodes[0]))
        return span.width * length * ravel_pytree(_rate(now, unpack(state)))[0]

    end, outcome = ode.solve(field, start, ravel_pytree(scale)[0], implicit)
    return unpack(end), outcome


def _rate(now: LinearSDE, state: Propagator) -> Propagator:
    growth = product(now.jacobian, state.noise)
    gain, offset = (
        product(now.jacobian, state.gain),
        now.drift + product(now.jacobian, state.offset),
    )
    noise = growth + growth.T + now.noise
    if now.site is None:
        return Propagator(gain, offset, noise, None, None)
    gradient = now.site.shift - product(now.site.precision, state.offset)
    feedback = product(state.noise, now.site.precision)
    reduction = product(feedback, state.noise)
    information = product(state.gain.T, product(now.site.precision, state.gain))
    return Propagator(
        gain - product(feedback, state.gain),
        offset + product(state.noise, gradient),
        noise - (reduction + reduction.T) / 2,
        Site(product(state.gain.T, gradient), (information + information.T) / 2),
        (state.offset @ (now.site.shift + gradient) - jnp.trace(feedback)) / 2,
    )
