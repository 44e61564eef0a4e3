"""NumPy's functions of unknowns: `np.diff(x)` is a view, and `np.outer(a, b)` an expression."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from epgraph.arrays import as_float, namespace
from epgraph.errors import ModelError
from epgraph.graph.applied import Applied
from epgraph.graph.choice import chosen
from epgraph.graph.expression import Entrywise
from epgraph.graph.stacking import concatenate
from epgraph.graph.unknown import Unknown, unknowns_in
from epgraph.graph.view import View
from epgraph.limits import require_memory


def _dot(a: Any, b: Any) -> Any:
    dimensions = [side.ndim if isinstance(side, Unknown) else np.ndim(side) for side in (a, b)]
    if max(dimensions) > 2:
        raise ModelError("np.dot takes views and arrays of up to two dimensions: use @")
    if isinstance(a, Unknown):
        return a @ b if min(dimensions) else a * b
    return b.__rmatmul__(a) if min(dimensions) else b * a


def _diff(a: Unknown, n: int = 1, axis: int = -1) -> Any:
    before = (slice(None),) * np.lib.array_utils.normalize_axis_index(axis, a.ndim)
    for _ in range(n):
        a = a[*before, 1:] - a[*before, :-1]
    return a


def _rearranged(function: Callable[..., Any], a: Unknown, *args: Any, **options: Any) -> Any:
    return a.ravel()[function(np.arange(a.size).reshape(a.shape), *args, **options)]


def _joined(function: Callable[..., Any], views: Sequence[Any], *args: Any, **options: Any) -> Any:
    views = [
        v if isinstance(v, Unknown) else View.constant(as_float(v, "a joined array")) for v in views
    ]
    ends = np.cumsum([view.size for view in views])
    places = [np.arange(e - v.size, e).reshape(v.shape) for v, e in zip(views, ends, strict=True)]
    return concatenate(views)[function(places, *args, **options)]


def _cumsum(a: Unknown, axis: int | None = None) -> Any:
    order = np.moveaxis(a._positions, axis, -1) if axis is not None else a._positions.ravel()
    needed = 32.0 * a.size * order.shape[-1]
    require_memory(needed, f"np.cumsum of {a!r}", "make the sums the variable, and use np.diff")
    sums = (a.ravel()[order] @ np.triu(np.ones((order.shape[-1],) * 2))).ravel()
    return sums if axis is None else sums[np.argsort(order.ravel()).reshape(a.shape)]


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for limit, bound in (
        (np.maximum, a_min),
        (np.maximum, min),
        (np.minimum, a_max),
        (np.minimum, max),
    ):
        a = a if bound is None else limit(a, bound)
    return a


def _choose(a: Any, choices: Any) -> Any:
    """`choices[a]`, for a table of numbers too, which Python would not hand over to `a`."""
    choices = _stacked(choices)
    return chosen(choices, a) if isinstance(a, Unknown) else choices[a]


def _stacked(table: Any) -> Any:
    """Nested lists of numbers and unknowns, as one array."""
    if isinstance(table, np.ndarray) and table.dtype == object:
        table = table.tolist()
    is_nested = type(table) in (list, tuple) and unknowns_in(table)
    return np.stack(list(map(_stacked, table))) if is_nested else table


def _in_either(name: str, options: dict[str, Any], *args: Any) -> Any:
    """NumPy's function, or JAX's of that name."""
    xp = namespace(*(arg for arg in args if hasattr(arg, "shape")))[0]
    return operator.attrgetter(name)(xp)(*args, **options)


def _applied(name: str, *args: Any, **options: Any) -> Any:
    return Applied(partial(_in_either, name, options), args)


_REARRANGING = np.broadcast_to, np.flip, np.ravel, np.repeat, np.reshape, np.roll, np.tile
_JOINING = np.column_stack, np.concatenate, np.hstack, np.stack, np.vstack
_APPLIED = "cumprod diag kron max min outer prod sort std trace tril triu var".split()  # noqa: SIM905
_APPLIED += [f"linalg.{name}" for name in ("cholesky", "det", "inv", "norm", "solve")]

FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.dot: _dot,
    np.diff: _diff,
    np.cumsum: _cumsum,
    np.sum: lambda a, *args, **options: a.sum(*args, **options),
    np.mean: Unknown.mean,
    np.where: lambda *operands: Entrywise(np.where, operands),
    np.clip: _clip,
    np.choose: _choose,
    **dict.fromkeys((np.all, np.any), Unknown._refuse),
    **{f: partial(_rearranged, f) for f in (*_REARRANGING, np.transpose)},
    **{f: partial(_joined, f) for f in _JOINING},
    **{operator.attrgetter(name)(np): partial(_applied, name) for name in _APPLIED},
}
