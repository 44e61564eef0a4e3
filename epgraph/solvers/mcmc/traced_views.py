"""Views and quadratic forms in the shapes that XLA runs fastest on a CPU."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array
from epgraph.graph import View

_MOST_DIAGONALS = 32  # each is one more operation to compile
_MOST_FILL = 4  # stored over nonzero entries, up to which slices are taken in place of a scatter


def as_slice(entries: Array) -> slice | Array:
    consecutive = len(entries) and (np.diff(entries) == 1).all()
    return slice(int(entries[0]), int(entries[-1]) + 1) if consecutive else entries


def evaluate(view: View, values: dict[str, Any]) -> Any:
    """`view.evaluate`, but by slices or whole rows where possible: XLA scatters slowly."""
    if not view.size:
        return np.zeros(view.shape)
    if len(view.terms) == 1 and not all(map(sp.issparse, view.terms.values())):
        return view.evaluate(values)
    total: Any = view.offset if view.offset.any() else 0.0
    for variable, matrix in view.terms.items():
        term = View({variable: matrix}, np.zeros(view.size), (view.size,))
        picked = term.as_selection()
        if picked is None:
            total = total + term.evaluate(values)
            continue
        flat, entries = values[variable.name].reshape(-1), as_slice(picked[1])
        width = variable.shape[-1] if variable.ndim > 1 else 1
        if not isinstance(entries, slice) and len(entries) % width == 0:
            rows = entries[::width] // width
            if np.array_equal(entries.reshape(-1, width), rows[:, None] * width + np.arange(width)):
                flat, entries = flat.reshape(-1, width), rows
        total = total + flat[entries].reshape(-1)
    return total.reshape(view.shape)


def half_square(matrix: Any) -> Callable[[Any], Any]:
    """r ↦ ½ r·Q r for a sparse symmetric Q, with one product for the value and its gradient."""
    import jax
    import jax.numpy as jnp

    entries, size = matrix.tocoo(), matrix.shape[0]
    offsets, which = np.unique(entries.col - entries.row, return_inverse=True)
    banded = len(offsets) <= min(_MOST_DIAGONALS, _MOST_FILL * entries.nnz / size)

    def times(r: Any) -> Any:
        if not banded:
            return jax.ops.segment_sum(entries.data * r[entries.col], entries.row, size, True)
        diagonals = np.zeros((len(offsets), size))
        diagonals[which, entries.row] = entries.data
        reach = int(offsets.max())
        padded = jnp.pad(r, reach)
        return sum(d * padded[reach + k :][:size] for k, d in zip(offsets, diagonals, strict=True))

    @jax.custom_jvp
    def value(r: Any) -> Any:
        return 0.5 * (r @ times(r))

    @value.defjvp
    def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        product = times(primals[0])
        return 0.5 * (primals[0] @ product), product @ tangents[0]

    return value


def batch_length(size: int) -> int:
    """How many positions of this size one compiled call should deal with."""
    return int(np.clip(2**16 // size, 1, 256))


def over_rows(function: Callable[[Any], Any], size: int) -> Callable[[Array], Array]:
    """`function` of each row of an array, compiled once however many rows come."""
    import jax

    from epgraph.compiling.batching import in_batches
    from epgraph.compiling.traced_function import compiled, trace

    program = compiled(jax.vmap, trace(function, np.zeros(size)))
    return lambda rows: in_batches(program, (rows,), size=batch_length(size))
