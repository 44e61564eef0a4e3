"""Which label each entry of an expression depends on, if it depends on only one.

Labels are numbered from 1. A sum keeps the count, the sum and the sum of squares of the numbers
that reach each entry, and they are all one number exactly where their variance is zero.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array
from epgraph.graph.choice import Choice
from epgraph.graph.expression import Entrywise, Linear
from epgraph.graph.layout import Layout
from epgraph.graph.unknown import Unknown, unknowns_in, variables_in
from epgraph.graph.variable import Variable
from epgraph.graph.view import Selection, View


class SeveralLabels(Exception):
    """An entry depends on more than one, or passes through a function that hides which."""


def label_of(item: Any, labels: Layout) -> Array:
    """For each entry, 1 + the place of its label in `labels`, or 0. It broadcasts to the item."""
    if not any(variable.is_discrete for variable in variables_in(item)):
        return np.zeros((), int)
    if isinstance(item, Selection):
        return item.entries + (1 + labels.slices[item.variable.name].start)
    if isinstance(item, View):
        own = View({v: m for v, m in item.terms.items() if v.is_discrete}, item.offset, item.shape)
        numbers = np.arange(1.0, 1 + labels.size)
        pattern = _pattern(labels.matrix(own))
        return _sole([pattern @ numbers**power for power in range(3)]).reshape(item.shape)
    if isinstance(item, Choice):
        within = label_of(item.table, labels)
        if within.ndim and item.steps:
            raise SeveralLabels
        if within.ndim:
            return np.broadcast_to(within, item.table.shape)[item.base]
        found = merged([label_of(z, labels) for z in item.labels])
        return found.reshape(*found.shape, *[1] * (item.ndim - found.ndim))
    if isinstance(item, Entrywise):
        return merged([label_of(operand, labels) for operand in item.operands])
    if not isinstance(item, Linear):
        raise SeveralLabels
    each = [label_of(operand, labels) for operand in item.operands]

    def through(power: int) -> Array:
        return item.function(
            *(
                np.broadcast_to((own > 0) * own.astype(float) ** power, operand.shape)
                if own.any() or not item.is_product
                else np.ones(operand.shape)
                if isinstance(operand, Unknown)
                else _pattern(operand)
                for own, operand in zip(each, item.operands, strict=True)
            )
        )

    if item.is_product and all(own.any() for own in each):
        raise SeveralLabels
    return _sole([through(power) for power in range(3)])


def merged(each: list[Array]) -> Array:
    """The labels of entries that depend on all of these."""
    total = np.zeros((), int)
    for own in each:
        if ((own != total) & (own > 0) & (total > 0)).any():
            raise SeveralLabels
        total = np.maximum(total, own)
    return total


def _pattern(matrix: Any) -> Any:
    return abs(matrix).sign() if sp.issparse(matrix) else np.sign(abs(matrix))


def _sole(sums: list[Array]) -> Array:
    count, total, squares = sums
    label = np.rint(total / np.maximum(count, 1))
    if (np.abs(squares - count * label**2) > 0.5 + 1e-14 * squares).any():
        raise SeveralLabels
    return label.astype(int)


def own_to_each(operands: Sequence[Any]) -> set[Variable]:
    """The variables of which each entry of these operands has one entry to itself."""
    own, shared = set[Variable](), set[Variable]()
    for item in operands:
        if isinstance(item, Entrywise) and not isinstance(item, Choice):
            inner = own_to_each(
                [np.broadcast_to(o, item.shape) for o in unknowns_in(item.operands)]
            )
        else:
            picked = item.as_selection() if isinstance(item, View) else None
            inner = {picked[0]} if picked and np.unique(picked[1]).size == item.size else set()
        own |= inner
        shared |= {*variables_in(item)} - inner
    return own - shared
