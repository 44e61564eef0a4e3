"""Evaluate potentials, and mixtures of them, for many nodes or edges in one compiled call.

Rows are passed in chunks of a few fixed sizes, so compile time does not grow with the graph.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from epgraph.errors import ModelError
from epgraph.linalg.compiled import chunks
from epgraph.tracing import compiled, float64

# Evaluations in one call: the first fits the cache, and the second costs about as much as the call.
_LARGE_CALL, _SMALL_CALL = 2**17, 2**14
# Compiling for another shape takes longer than this many evaluations.
_WORTH_PADDING = 2**21
# Up to this many, a mixture's terms are summed faster one by one than as an axis.
_FEW_TERMS = 8
_LOWEST: Any = np.finfo(float).min


@dataclass(frozen=True)
class Part:
    """What one batch of factors puts on some edges: `function(*arguments, *data)`.

    Each argument is affine in the two ends of the edge. All arrays start with the axes
    (edges, repeats), for a batch may put several factors on one edge.
    """

    function: Callable[..., Any]
    label: str
    slopes: np.ndarray  # (edges, repeats, arguments, 2 ends, dimension)
    offsets: np.ndarray  # (edges, repeats, arguments)
    data: tuple[np.ndarray, ...]
    in_numpy: bool = False  # if so, the function cannot be compiled, and is called on arrays

    def take(self, rows: np.ndarray, flip: np.ndarray) -> tuple[Any, ...]:
        """The arrays of some edges, with the receiving end first."""
        slopes = self.slopes[rows]
        slopes = np.where(flip[:, None, None, None, None], slopes[:, :, :, ::-1], slopes)
        return slopes, self.offsets[rows], tuple(array[rows] for array in self.data)

    def table(self, taken: tuple[Any, ...], points: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """The log potential over (edge, centre, point), computed by NumPy."""
        slopes, offsets, data = taken
        at_points = np.einsum("erad,edi->aeri", slopes[..., 0, :], points)
        at_centres = np.einsum("erad,edj->aerj", slopes[..., 1, :], centres)
        at_centres += np.moveaxis(offsets, 2, 0)[..., None]
        arguments = at_points[..., None, :] + at_centres[..., None]
        with np.errstate(all="ignore"):
            values = self.function(*arguments, *(array[..., None, None] for array in data))
            return np.broadcast_to(values, arguments.shape[1:]).sum(axis=1)


class Potentials:
    """Edges that carry the same product of parts. A node's potential is an edge to nowhere."""

    def __init__(self, parts: list[Part]) -> None:
        self.parts = parts
        self.label = " and ".join(part.label for part in parts)
        self.evaluations = 0
        self._repeats = sum(part.offsets.shape[1] for part in parts)
        self._widths = {1: 32}  # the points in a row of the compiled form, by the centres in it
        self._mixture = compiled(_mixture_of(tuple(p.function for p in parts if not p.in_numpy)))

    def log_mixture(
        self,
        rows: np.ndarray,
        flip: np.ndarray,
        points: np.ndarray,
        centres: np.ndarray,
        log_weights: np.ndarray,
    ) -> np.ndarray:
        """log Σⱼ weights[r, j] ψᵣ(points[r, :, i], centres[r, :, j]), as an array over (r, i)."""
        count, per_point = points.shape[2], centres.shape[2] * self._repeats
        self.evaluations += len(rows) * count * per_point
        width = self._widths.setdefault(centres.shape[2], count)
        folds = -(-count // width)
        wasted = len(rows) * (folds * width - count) * per_point
        if count == width or wasted > _WORTH_PADDING or len(rows) * count > _SMALL_CALL:
            return self._by_chunks(rows, flip, points, centres, log_weights)
        # Fold long rows and pad short ones, into the shape that is compiled already.
        points = points[:, :, np.minimum(np.arange(folds * width), count - 1)]
        points = points.reshape(len(rows), points.shape[1], folds, width).swapaxes(1, 2)
        each = np.repeat(np.arange(len(rows)), folds)
        points = points.reshape(len(each), points.shape[2], width)
        values = self._by_chunks(rows[each], flip[each], points, centres[each], log_weights[each])
        return np.ascontiguousarray(values.reshape(len(rows), folds * width)[:, :count])

    def _by_chunks(
        self, rows: Any, flip: Any, points: Any, centres: Any, log_weights: Any
    ) -> np.ndarray:
        cost = points.shape[2] * centres.shape[2] * self._repeats
        size = max(1, (_LARGE_CALL if len(rows) * cost > 4 * _SMALL_CALL else _SMALL_CALL) // cost)
        result = np.empty((len(rows), points.shape[2]))
        with float64(), np.errstate(divide="ignore"):
            for chunk in chunks(len(rows), size):
                count = chunk.stop - chunk.start
                padded = np.minimum(np.arange(size), count - 1) + chunk.start
                at = chunk if count == size else padded
                taken = (array[at] for array in (rows, flip, points, centres, log_weights))
                top, total = self._chunk(*taken)
                result[chunk] = np.asarray(top)[:count]
                if total is not None:
                    result[chunk] += np.log(np.asarray(total)[:count])
        return result

    def _chunk(self, rows: Any, flip: Any, points: Any, centres: Any, log_weights: Any) -> Any:
        import jax

        terms, traced = log_weights[:, :, None], []
        for part in self.parts:
            if part.in_numpy:
                terms = terms + part.table(part.take(rows, flip), points, centres)
            else:
                traced.append(part.take(rows, flip))
        try:
            return self._mixture(traced, points, centres, terms)
        except jax.errors.JAXTypeError as error:
            raise ModelError(
                f"{self.label}: write log_density with jax.numpy, not numpy or math, and with "
                "jnp.where for `if`"
            ) from error


def _mixture_of(functions: tuple[Callable[..., Any], ...]) -> Callable[..., Any]:
    """A function that gives the mixture as exp(top) · total; NumPy takes logs faster than XLA."""

    def mixture(parts: Any, points: Any, centres: Any, terms: Any) -> Any:
        import jax
        import jax.numpy as jnp

        for function, (slopes, offsets, data) in zip(functions, parts, strict=True):
            over_repeats = jax.vmap(functools.partial(_table, function), (0, 0, 0, None, None))
            terms = terms + jax.vmap(over_repeats)(slopes, offsets, data, points, centres).sum(1)
        if terms.shape[1] == 1:
            return terms[:, 0], None
        if terms.shape[1] > _FEW_TERMS:
            top = jnp.maximum(terms.max(axis=1), _LOWEST)
            return top, jnp.exp(terms - top[:, None]).sum(axis=1)
        each = [terms[:, j] for j in range(terms.shape[1])]
        top = functools.reduce(jnp.maximum, each, _LOWEST)
        return top, sum(jnp.exp(term - top) for term in each)

    return mixture


def _table(
    function: Callable[..., Any], slopes: Any, offsets: Any, data: Any, points: Any, centres: Any
) -> Any:
    """One factor at every (centre, point)."""
    import jax

    def along(slope: Any, coordinates: Any) -> Any:
        return sum(slope[d] * coordinates[d] for d in range(len(coordinates)))

    arguments = [
        (along(slope[0], points) + offset)[None, :] + along(slope[1], centres)[:, None]
        for slope, offset in zip(slopes, offsets, strict=True)
    ]
    return jax.vmap(jax.vmap(lambda *values: function(*values, *data)))(*arguments)
