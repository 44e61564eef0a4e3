"""Run compiled code on batches of one fixed size, so that no other size is ever compiled."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from epgraph.compiling.kernels import chunks
from epgraph.compiling.tracing import float64


@functools.cache
def _quick_options() -> dict[str, Any]:
    """XLA's older code generator compiles these small loops in half the time, where it exists."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def jit(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit`, with the arguments at these positions static."""
    return functools.partial(jax.jit, static_argnums=static, compiler_options=_quick_options())


def padded(array: np.ndarray, size: int) -> np.ndarray:
    """The array with its last row repeated until there are `size`."""
    return array[np.minimum(np.arange(size), len(array) - 1)]


def in_batches(
    function: Callable[..., Any], arguments: tuple[Any, ...], axes: int = 1, size: int = 256
) -> Any:
    """A vectorised function of arrays that share their first `axes` axes, as NumPy arrays."""
    shape = jax.tree.leaves(arguments)[0].shape[:axes]
    count = int(np.prod(shape))
    flat = jax.tree.map(lambda array: array.reshape(count, *array.shape[axes:]), arguments)
    with float64():
        results = [
            function(*jax.tree.map(lambda array, rows=rows: padded(array[rows], size), flat))
            for rows in chunks(count, size)
        ]

    def join(*parts: Any) -> np.ndarray:
        whole = np.concatenate([np.asarray(part) for part in parts])[:count]
        return whole.reshape(shape + whole.shape[1:])

    return jax.tree.map(join, *results)
