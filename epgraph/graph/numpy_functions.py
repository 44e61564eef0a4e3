"""The NumPy functions that are affine, so that `np.diff(x)` or `np.stack([a, b])` is a view."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from epgraph.errors import ModelError
from epgraph.graph.stacking import concatenate
from epgraph.graph.view import View


def _dot(a: Any, b: Any) -> View:
    dimensions = [side.ndim if isinstance(side, View) else np.ndim(side) for side in (a, b)]
    if max(dimensions) > 2:
        raise ModelError("np.dot takes views and arrays of up to two dimensions: use @")
    if isinstance(a, View):
        return a @ b if min(dimensions) else a * b
    return b.__rmatmul__(a) if min(dimensions) else b * a


def _diff(a: View, n: int = 1, axis: int = -1) -> View:
    before = (slice(None),) * np.lib.array_utils.normalize_axis_index(axis, a.ndim)
    for _ in range(n):
        a = a[*before, 1:] - a[*before, :-1]
    return a


def _rearranged(function: Callable[..., Any], a: View, *args: Any, **options: Any) -> View:
    return a.ravel()[function(np.arange(a.size).reshape(a.shape), *args, **options)]


def _joined(function: Callable[..., Any], views: Sequence[Any], *args: Any, **options: Any) -> View:
    views = list(views)
    some = next(view for view in views if isinstance(view, View))
    zero = 0 * some.ravel()[0]
    views = [view if isinstance(view, View) else zero + view for view in views]
    ends = np.cumsum([view.size for view in views])
    places = [np.arange(e - v.size, e).reshape(v.shape) for v, e in zip(views, ends, strict=True)]
    return concatenate(views)[function(places, *args, **options)]


_REARRANGING = np.broadcast_to, np.flip, np.ravel, np.repeat, np.reshape, np.roll, np.tile
_JOINING = np.column_stack, np.concatenate, np.hstack, np.stack, np.vstack

AFFINE: dict[Any, Callable[..., View]] = {
    np.dot: _dot,
    np.diff: _diff,
    np.sum: View.sum,
    np.mean: View.mean,
    **{f: partial(_rearranged, f) for f in (*_REARRANGING, np.transpose)},
    **{f: partial(_joined, f) for f in _JOINING},
}
