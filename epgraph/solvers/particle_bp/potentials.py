"""Evaluate potentials, and mixtures of them, for many nodes or edges in one compiled call.

Rows are passed in chunks of a few fixed sizes, so compile time does not grow with the graph.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks
from epgraph.compiling.tracing import float64
from epgraph.numerics.weights import log_sum_columns

# Evaluations in one call: the first fits the cache, and the second costs about as much as the call.
_LARGE_CALL, _SMALL_CALL = 2**17, 2**14
# Compiling for another shape takes longer than this many evaluations.
_WORTH_PADDING = 2**21
# XLA is up to twice as fast on rows that fill its vector lanes.
_LANES = 8
_NODE_ROW = 32  # points in a compiled row of node potentials: a few lanes' worth, so little padding

LogPotential: TypeAlias = Callable[..., Any]
"""Of scalar arguments and then data, which may be NumPy's or JAX's."""


@dataclass(frozen=True)
class Part:
    """What one batch of factors puts on some edges: `function(*arguments, *data)`.

    Each argument is affine in the two ends of the edge. All arrays start with the axes
    (edges, repeats), for a batch may put several factors on one edge. For edges that are read from
    both ends, `coefficients` goes on with them all again, with the ends swapped; so of n
    edges, row n + k is edge k in the other direction.
    """

    function: Any  # a `TracedFunction`, which is compiled, or a `LogPotential` for NumPy's arrays
    label: str
    coefficients: Array  # (edges, repeats, arguments, 2 ends, dimension)
    offsets: Array  # (edges, repeats, arguments)
    data: tuple[Array, ...]

    def take(self, rows: Array) -> tuple[Any, ...]:
        """The arrays of some edges, with the receiving end first."""
        offsets, *data = (a.take(rows, axis=0, mode="wrap") for a in (self.offsets, *self.data))
        return self.coefficients.take(rows, axis=0), offsets, tuple(data)

    def table(self, rows: Array, points: Array, centres: Array) -> Array:
        """The log potential over (centre, edge, point), computed by NumPy."""
        coefficients, offsets, data = self.take(rows)
        at_points = np.einsum("erad,edi->aeri", coefficients[..., 0, :], points)
        at_centres = np.einsum("erad,edj->aerj", coefficients[..., 1, :], centres)
        at_centres += np.moveaxis(offsets, 2, 0)[..., None]
        arguments = at_points[..., None, :] + at_centres[..., None]
        with np.errstate(all="ignore"):
            values = self.function(*arguments, *(array[..., None, None] for array in data))
            return np.broadcast_to(values, arguments.shape[1:]).sum(axis=1).swapaxes(0, 1)


def traced_part(
    function: LogPotential, arity: int, data: Sequence[Array], label: str
) -> LogPotential:
    """`function` of `arity` numbers and one row of each datum, as a `Part` takes it."""
    from epgraph.compiling.traced_function import trace

    rows = (np.zeros(datum.shape[1:], datum.dtype) for datum in data)
    return trace(function, *np.zeros(arity), *rows, what=f"{label}: log_density")


class Potentials:
    """Edges that carry the same product of parts. A node's potential has no second end."""

    def __init__(self, parts: list[Part]) -> None:
        from epgraph.compiling.traced_function import TracedFunction, compiled

        self._traced = [part for part in parts if isinstance(part.function, TracedFunction)]
        self._in_numpy = [part for part in parts if not isinstance(part.function, TracedFunction)]
        self.label = " and ".join(part.label for part in parts)
        self.evaluations = 0
        self._repeats = sum(part.offsets.shape[1] for part in parts)
        self._widths = {1: _NODE_ROW}  # the points in a compiled row, by the centres in it
        self._terms = compiled(_terms_of, *(part.function for part in self._traced))

    def log_mixture(self, rows: Array, points: Array, centres: Array, log_weights: Array) -> Array:
        """log Σⱼ weights[r, j] ψᵣ(points[r, :, i], centres[r, :, j]), as an array over (r, i)."""
        count, per_point = points.shape[2], centres.shape[2] * self._repeats
        self.evaluations += len(rows) * count * per_point
        width = self._widths.setdefault(centres.shape[2], count)
        folds = -(-count // width)
        wasted = len(rows) * (folds * width - count) * per_point
        if count == width or wasted > _WORTH_PADDING or len(rows) * count > _SMALL_CALL:
            return self._by_chunks(rows, points, centres, log_weights)
        # Fold long rows and pad short ones, into the shape that is compiled already.
        points = points[:, :, np.minimum(np.arange(folds * width), count - 1)]
        points = points.reshape(len(rows), points.shape[1], folds, width).swapaxes(1, 2)
        each = np.repeat(np.arange(len(rows)), folds)
        points = points.reshape(len(each), points.shape[2], width)
        values = self._by_chunks(rows[each], points, centres[each], log_weights[each])
        return np.ascontiguousarray(values.reshape(len(rows), folds * width)[:, :count])

    def _by_chunks(self, rows: Array, points: Array, centres: Array, log_weights: Array) -> Array:
        count = points.shape[2]
        result = np.empty((len(rows), count))
        with float64():
            for chunk, terms in self._each_chunk(rows, points, centres, log_weights):
                sums = terms[0, : chunk.stop - chunk.start]
                if len(terms) > 1:
                    sums = np.empty_like(sums)
                    log_sum_columns(terms.reshape(len(terms), -1), sums.reshape(-1))
                result[chunk] = sums[:, :count]
        return result

    def terms(
        self, rows: Array, points: Array, centres: Array, log_weights: Array
    ) -> Iterator[tuple[slice, Array]]:
        """The terms of `log_mixture`, not summed: a slice of the rows, and its (j, r, i) in logs.

        The last two axes are padded.
        """
        self.evaluations += len(rows) * points.shape[2] * centres.shape[2] * self._repeats
        each = self._each_chunk(rows, points, centres, log_weights)
        while True:
            with float64():  # left before each yield, since streams may be read in turn
                found = next(each, None)
            if found is None:
                return
            yield found

    def _each_chunk(
        self, rows: Array, points: Array, centres: Array, log_weights: Array
    ) -> Iterator[tuple[slice, Array]]:
        count = points.shape[2]
        width = -(-count // _LANES) * _LANES if count > _LANES else count
        cost = width * centres.shape[2] * self._repeats
        size = max(1, (_LARGE_CALL if len(rows) * cost > 4 * _SMALL_CALL else _SMALL_CALL) // cost)

        def start(chunk: slice) -> Any:
            arrays = [array[chunk] for array in (rows, centres, log_weights)]
            if len(arrays[0]) < size:
                arrays = [array.take(np.arange(size), axis=0, mode="clip") for array in arrays]
            return self._chunk(_filled_out(points[chunk], size, width), *arrays)

        pieces = chunks(len(rows), size)
        started = map(start, pieces)
        ahead = next(started, None)
        for chunk in pieces:
            # XLA works on the next chunk in its own thread, while this one is used.
            current, ahead = ahead, next(started, None)
            yield chunk, np.asarray(current)

    def _chunk(self, points: Array, rows: Array, centres: Array, logs: Array) -> Any:
        """Every term of some mixtures, in logs, over (centre, row, point)."""
        terms = logs.T[:, :, None]
        for part in self._in_numpy:
            terms = terms + part.table(rows, points, centres)
        if not self._traced:
            return np.ascontiguousarray(terms)
        return self._terms([part.take(rows) for part in self._traced], points, centres, terms)


def _filled_out(points: Array, size: int, width: int) -> Array:
    """Points repeated up to `size` rows of `width`, and aligned so that XLA need not copy them."""
    memory = np.empty(size * points.shape[1] * width + _LANES)
    first = -(memory.ctypes.data // memory.itemsize) % _LANES
    filled = memory[first : first - _LANES].reshape(size, points.shape[1], width)
    rows, _, count = points.shape
    filled[:rows, :, :count], filled[:rows, :, count:] = points, points[..., -1:]
    filled[rows:] = filled[rows - 1]
    return filled


def _terms_of(*functions: LogPotential) -> Callable[..., Any]:
    """A function that adds the log potentials to `terms`. A kernel sums them faster than XLA."""

    def add(parts: Any, points: Any, centres: Any, terms: Any) -> Any:
        import jax

        for function, (coefficients, offsets, data) in zip(functions, parts, strict=True):
            over_repeats = jax.vmap(functools.partial(_table, function), (0, 0, 0, None, None))
            tables = jax.vmap(over_repeats)(coefficients, offsets, data, points, centres)
            terms = terms + tables.sum(axis=1).swapaxes(0, 1)
        return terms

    return add


def _table(
    function: LogPotential, coefficients: Any, offsets: Any, data: Any, points: Any, centres: Any
) -> Any:
    """One factor at every (centre, point)."""
    import jax

    def along(coefficient: Any, coordinates: Any) -> Any:
        return sum(coefficient[d] * coordinates[d] for d in range(len(coordinates)))

    arguments = [
        (along(coefficient[0], points) + offset)[None, :] + along(coefficient[1], centres)[:, None]
        for coefficient, offset in zip(coefficients, offsets, strict=True)
    ]
    return jax.vmap(jax.vmap(lambda *values: function(*values, *data)))(*arguments)
