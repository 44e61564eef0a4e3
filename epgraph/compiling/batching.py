"""Compiled code runs on batches of a few fixed sizes, so that no other size is ever compiled."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks
from epgraph.compiling.tracing import float64, require_jax
from epgraph.runtime.progress import counted

# Each length is one more compilation of a function, and each gap between them wastes padding.
_LENGTHS = (512, 8192, 65536)
_NARROW_ROW = 16  # numbers; wider rows come fewer at a time, which bounds the memory of a call


@functools.cache
def _quick_options() -> dict[str, Any]:
    """XLA's older code generator compiles these small loops in half the time, where it exists."""
    require_jax()
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def jit(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit`, with the arguments at these positions static."""
    return functools.partial(jax.jit, static_argnums=static, compiler_options=_quick_options())


def padded(array: Array, size: int) -> Array:
    """The array with its last row repeated until there are `size`."""
    if len(array) == size:
        return array
    filled = np.empty((size, *array.shape[1:]), array.dtype)
    filled[: len(array)], filled[len(array) :] = array, array[-1] if len(array) else 0
    return filled


def in_batches(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    axes: int = 1,
    size: int | Sequence[int] = 256,
) -> Any:
    """A vectorised function of arrays that share their first `axes` axes, as NumPy arrays.

    Given several sizes, in rising order, each batch is padded to the least that holds it.
    """
    sizes = [size] if isinstance(size, int) else size
    arrays, tree = jax.tree.flatten(arguments)
    shape = arrays[0].shape[:axes]
    count = math.prod(shape)
    arrays = [array.reshape(count, *array.shape[axes:]) for array in arrays]
    results = []
    with float64():
        for rows in counted(chunks(max(count, 1), sizes[-1]), "batches"):
            length = next(length for length in sizes if length >= rows.stop - rows.start)
            batch = [padded(array[rows], length) for array in arrays]
            results.append(function(*jax.tree.unflatten(tree, batch)))

    def join(*parts: jax.Array) -> Array:
        *full, last = map(np.asarray, parts)
        whole = np.concatenate([*full, last[: count - len(full) * sizes[-1]]])
        return whole.reshape(shape + whole.shape[1:])

    return jax.tree.map(join, *results)


def map_rows(function: Callable[..., Any], *columns: Array) -> Array:
    """A compiled, row-by-row `function` of arrays of one length, whatever that length is."""
    width = max(1, max(column[:1].size for column in columns) // _NARROW_ROW)
    sizes = [max(1, length // width) for length in _LENGTHS]
    return np.asarray(in_batches(function, columns, size=sizes), float)
