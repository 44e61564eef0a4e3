"""NumPy functions inside JAX programs, with derivatives by central differences.

A sampler's draws do not depend on the accuracy of its gradient, only its speed does.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.tracing import float64
from epgraph.errors import OUT_OF_RANGE

_STEP = 1e-5  # relative: its square and rounding / it are both near 1e-10


def traced_or_through_numpy(
    function: Callable[..., Any], arguments: Sequence[Any], shape: tuple[int, ...]
) -> Any:
    """`function(*arguments)`, whose result has this `shape`, whatever it is written in."""
    try:
        return jnp.asarray(function(*arguments))
    except Exception:  # libraries wrap JAX's complaint in errors of their own
        return through_numpy(function, arguments, shape)


def through_numpy(
    function: Callable[..., Any], arguments: Sequence[Any], shape: tuple[int, ...]
) -> Any:
    """A derivative costs two calls for each entry of the arguments. A failure gives NaN."""
    shapes = [argument.shape for argument in arguments]
    ends = np.cumsum([argument.size for argument in arguments])

    def value(x: Array) -> Array:
        parts = zip(np.split(x, ends[:-1]), shapes, strict=True)
        try:
            return np.asarray(function(*(part.reshape(own)[()] for part, own in parts)), float)
        except OUT_OF_RANGE:
            return np.full(shape, np.nan)

    def jacobian(x: Array) -> Array:
        steps = np.diag(_steps(x))
        return np.stack([(value(x + h) - value(x - h)) / (2 * h.sum()) for h in steps], axis=-1)

    call = jax.custom_jvp(lambda x: _on_host(value, x, shape))
    call.defjvp(lambda x, dx: (call(*x), _on_host(jacobian, x[0], (*shape, ends[-1])) @ dx[0]))
    return call(jnp.concatenate([jnp.ravel(argument).astype(float) for argument in arguments]))


def entrywise_through_numpy(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    """For a function of each entry, whose derivatives need only two calls for each argument."""
    stacked = jnp.stack(jnp.broadcast_arrays(*arguments)).astype(float)

    def slopes(x: Array) -> Array:
        moves = [_steps(x) * unit.reshape(-1, *[1] * (x.ndim - 1)) for unit in np.eye(len(x))]
        return np.array([(function(*x + h) - function(*x - h)) / (2 * h.sum(0)) for h in moves])

    call = jax.custom_jvp(lambda x: _on_host(lambda x: function(*x), x, x.shape[1:]))
    call.defjvp(lambda x, dx: (call(*x), (_on_host(slopes, x[0], x[0].shape) * dx[0]).sum(0)))
    return call(stacked)


def _steps(x: Array) -> Array:
    return _STEP * np.where(x == 0, 1.0, np.abs(x))


def _on_host(function: Callable[[Array], Array], x: Any, shape: tuple[int, ...]) -> Any:
    """Numbers cross as their bits: the host's thread would round them to JAX's global precision."""

    def of_bits(bits: Any) -> Array:
        with float64(), np.errstate(all="ignore"):
            result = function(np.array(bits).view(x.dtype)[..., 0].astype(float))
        return np.array(result, x.dtype)[..., None].view(np.uint16)

    cast = jax.lax.bitcast_convert_type
    result = jax.ShapeDtypeStruct((*shape, x.dtype.itemsize // 2), np.uint16)
    return cast(
        jax.pure_callback(of_bits, result, cast(x, np.uint16), vmap_method="sequential"), x.dtype
    )
