"""Expressions that are inner products of two views, plus a third: `(U[i] * V[j]).sum(1) + b`."""

import operator
from typing import Any, NamedTuple

import numpy as np

from epgraph.arrays import Array
from epgraph.graph.choice import Choice, as_rows
from epgraph.graph.expression import Entrywise, Linear, Sum
from epgraph.graph.unknown import Unknown
from epgraph.graph.view import View


class Bilinear(NamedTuple):
    """weight · (left[rows] · right[columns]) + offset. All but the two tables have one shape."""

    left: View
    rows: Array
    right: View
    columns: Array
    weight: Array
    offset: Any
    """A view, or numbers."""

    def rearranged(self, positions: Array) -> "Bilinear":
        """The entries at these flat positions."""
        rows, columns, weight, offset = (
            part.reshape(-1)[positions]
            for part in (self.rows, self.columns, self.weight, self.offset)
        )
        return Bilinear(self.left, rows, self.right, columns, weight, offset)

    def broadcast_to(self, shape: tuple[int, ...]) -> "Bilinear":
        if shape == self.rows.shape:
            return self
        places = np.arange(self.rows.size).reshape(self.rows.shape)
        return self.rearranged(np.broadcast_to(places, shape))


def as_bilinear(item: Any) -> Bilinear | None:
    """None unless both sides are views of real variables, and no row meets itself."""
    if isinstance(item, Sum):
        (terms,) = item.operands
        if item.axes != (terms.ndim - 1,) or not _is_product(terms):
            return None
        sides = (
            as_rows(side.broadcast_to((*side.shape[:-1], terms.shape[-1])))
            for side in terms.operands
        )
        found = _paired(*sides)
        return found and found.rearranged(item._positions)
    if isinstance(item, Linear) and item.picks is not None:
        found = as_bilinear(item.operands[0])
        return found and found.rearranged(item.picks)
    if isinstance(item, Linear):
        return _of_matrices(*item.operands) if item.is_product else None
    if not isinstance(item, Entrywise) or isinstance(item, Choice):
        return None
    if _is_product(item):
        found = _paired(*(as_rows(side.reshape(*side.shape, 1)) for side in item.operands))
    else:
        found = _moved(item)
    return found and found.broadcast_to(item.shape)


def _is_real(item: Any) -> bool:
    return isinstance(item, View) and all(
        v.domain == "real" and not hasattr(v, "process") for v in item.variables
    )


def _is_product(item: Any) -> bool:
    is_mul = isinstance(item, Entrywise) and item.function is operator.mul
    return is_mul and all(_is_real(side) and side.variables for side in item.operands)


def _paired(left: Choice, right: Choice) -> Bilinear | None:
    rows, columns = np.broadcast_arrays(left.base, right.base)
    if {*left.variables} & {*right.variables}:
        first, second = (side.table[:, 0].as_selection() for side in (left, right))
        if not (first and second) or (first[1][rows] == second[1][columns]).any():
            return None
    ones, zeros = (np.broadcast_to(number, rows.shape) for number in (1.0, 0.0))
    return Bilinear(left.table, rows, right.table, columns, ones, zeros)


def _of_matrices(left: Any, right: Any) -> Bilinear | None:
    if not all(_is_real(side) and side.variables and side.ndim <= 2 for side in (left, right)):
        return None
    rows, columns = as_rows(left), as_rows(right.T)
    base = rows.base.reshape(rows.base.shape + (1,) * columns.base.ndim)
    return _paired(Choice(rows.table, base), columns)


def _moved(item: Entrywise) -> Bilinear | None:
    """A product that is shifted by a view, or scaled by numbers."""
    inner = [k for k, o in enumerate(item.operands) if isinstance(o, Unknown) and not _is_real(o)]
    found = as_bilinear(item.operands[inner[0]]) if len(inner) == 1 else None
    if found is None:
        return None
    found, function = found.broadcast_to(item.shape), item.function
    if function is operator.neg:
        return found._replace(weight=-found.weight, offset=-found.offset)
    other = item.operands[inner[0] - 1]
    offsets = (other, found.offset) if inner[0] else (found.offset, other)
    if function in (operator.add, operator.sub):
        sign = -1.0 if function is operator.sub and inner[0] else 1.0
        return found._replace(weight=sign * found.weight, offset=function(*offsets))
    scales = function is operator.mul or (function is operator.truediv and not inner[0])
    if not scales or not isinstance(other, np.ndarray):
        return None
    return found._replace(weight=function(found.weight, other), offset=function(*offsets))
