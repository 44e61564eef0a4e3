"""Run compiled code on batches of one fixed size, so that no other size is ever compiled."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from epgraph.linalg.compiled import chunks
from epgraph.tracing import float64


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
