"""Indexing by discrete variables: `mu[z]`, `table[a, b]`, `confusion[rater, z]`.

The result is kept as a table and the number of a row, so `phi[z]` takes no more memory than `z`,
however long the rows are.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from epgraph.arrays import Array, as_float, namespace
from epgraph.errors import ModelError
from epgraph.graph.expression import Entrywise, alternative
from epgraph.graph.unknown import Assignment, Unknown, given, unknowns_in, variables_in
from epgraph.graph.variable import Rows, Variable
from epgraph.graph.view import Selection, View, require_one_graph
from epgraph.limits import require_memory

Step = tuple[Selection, int]
"""Entries of a discrete variable, and how many rows further each of its states leads."""


class Choice(Entrywise):
    """`table[base + Σ stride · z]`, over the `steps`. Each z has the shape of `base`."""

    def __init__(self, table: Any, base: Array, steps: Sequence[Step] = ()) -> None:
        self.table, self.base, self.steps = table, base, tuple(steps)
        self.function, self.shape = alternative, (*base.shape, *table.shape[1:])
        require_one_graph(*unknowns_in([table, *self.labels]))

    @property
    def labels(self) -> list[Selection]:
        return [z for z, _ in self.steps]

    @property
    def states(self) -> tuple[int, ...]:
        """How many each of the `labels` has."""
        return tuple(states_of(z) for z in self.labels)

    @cached_property
    def variables(self) -> tuple[Variable, ...]:  # type: ignore[override]
        return variables_in([*self.labels, self.table])

    @cached_property
    def operands(self) -> tuple[Any, ...]:  # type: ignore[override]
        """The number of the combination of states, and the value at each."""
        combinations = list(itertools.product(*map(range, self.states)))
        self._require_room(len(combinations))
        number: Any = np.zeros(())
        for k, z in enumerate(self.labels):
            z = z.reshape(z.shape + (1,) * (self.ndim - z.ndim))
            number = (
                Entrywise(np.add, (Entrywise(np.multiply, (number, states_of(z))), z)) if k else z
            )
        base = self.base if any(self.base.strides) else self.base.flat[0]
        strides = [stride for _, stride in self.steps]
        return number, *(self.table[base + int(np.dot(own, strides))] for own in combinations)

    def _require_room(self, copies: int = 1) -> None:
        what = f"the {self.size:,} entries of {self!r}"
        require_memory(24.0 * copies * self.size, what, "give it whole to Categorical")

    @cached_property
    def _positions(self) -> Array:
        self._require_room()
        return super()._positions

    def given(self, values: Mapping[str, Any]) -> Any:
        if not any(variable.name in values for variable in self.variables):
            return self
        left = self.partly_given(values)
        if left.steps:
            return left
        self._require_room()
        return left.table[left.base]

    def partly_given(self, values: Mapping[str, Any]) -> Choice:
        """As `given`, but still a table and its rows."""
        known = [(z, stride) for z, stride in self.steps if z.variable.name in values]
        base = sum((stride * z.evaluate(values).astype(int) for z, stride in known), self.base)
        steps = [step for step in self.steps if step[0].variable.name not in values]
        return Choice(given(self.table, values), namespace(base)[0].asarray(base), steps)

    def _at_each(self, points: Assignment) -> Array:
        count = len(next(iter(points.values())))
        self._require_room(count)
        rows = sum((s * z.at_each(points).astype(int) for z, s in self.steps), self.base[None])
        if not isinstance(self.table, Unknown):
            return np.broadcast_to(self.table[rows], (count, *self.shape))
        return self.table.at_each(points)[np.arange(count).reshape(-1, *[1] * self.base.ndim), rows]

    def _rows(self, positions: Array) -> Choice:
        length = math.prod(self.table.shape[1:])
        which, within = np.divmod(positions, length)
        steps = [(z._rows(which), stride * length) for z, stride in self.steps]
        base = np.asarray(self.base.reshape(-1)[which] * length + within)
        return Choice(self.table.reshape(-1), base, steps)  # type: ignore[arg-type]

    def spread(self, shape: tuple[int, ...]) -> Choice:
        """With the choices broadcast to this shape, and then in one dimension."""
        steps = [(z.broadcast_to(shape).ravel(), stride) for z, stride in self.steps]
        return Choice(self.table, np.broadcast_to(self.base, shape).reshape(-1), steps)

    def taken(self, which: Array) -> Choice:
        """Some of a flat list of choices."""
        return Choice(self.table, self.base[which], [(z[which], s) for z, s in self.steps])

    @property
    def is_plain(self) -> bool:
        return getattr(self.table, "is_plain", True)

    @property
    def sources(self) -> tuple[Any, ...]:
        return self.table, *self.labels


def states_of(label: Any) -> int:
    assert isinstance(label.variable.domain, int)
    return label.variable.domain


def as_label(view: Any) -> Selection | None:
    """The view, if it only picks entries of a discrete variable."""
    picked = view.as_selection() if isinstance(view, View) else None
    return Selection(*picked) if picked and picked[0].is_discrete else None


def chosen(table: Any, key: Any) -> Any:
    """`table[key]` as in NumPy, where some parts of the key are discrete variables."""
    if not isinstance(table, Unknown):
        table = as_float(table, "a table", inf=True)
    elif not table.variables:
        table = table.given({})
    parts = list(key) if isinstance(key, tuple) else [key]
    used = sum(part is not None and part is not Ellipsis for part in parts)
    for k in [k for k, part in enumerate(parts) if part is Ellipsis][:1]:
        parts[k : k + 1] = [slice(None)] * (table.ndim - used)
    axes = [k for k, part in enumerate(parts) if not (part is None or isinstance(part, slice))]
    basic = tuple(slice(None) if k in axes else part for k, part in enumerate(parts))
    whole = len(axes) == len(parts) <= table.ndim
    sliced = table if whole else table[basic]
    indices = [_index(parts[axis], sliced.shape[axis], table) for axis in axes]
    try:
        shape = np.broadcast_shapes(*(index.shape for index in indices))
    except ValueError:
        shapes = [index.shape for index in indices]
        raise ModelError(f"the indices of {_name(table)} do not match: {shapes}") from None
    others = [axis for axis in range(sliced.ndim) if axis not in axes]
    sizes, row_shape = ([sliced.shape[axis] for axis in own] for own in (axes, others))
    if axes != list(range(len(axes))):
        sliced = np.transpose(sliced, axes + others)
    base, steps = np.zeros((), int), []
    for k, index in enumerate(indices):
        if isinstance(index, Unknown):
            steps.append((index.broadcast_to(shape), math.prod(sizes[k + 1 :])))
        else:
            base = base + index * math.prod(sizes[k + 1 :])
    choice = Choice(sliced.reshape(-1, *row_shape), np.broadcast_to(base, shape), steps)
    if not axes[0] or axes[-1] - axes[0] >= len(axes):
        return choice
    order = np.arange(choice.ndim)  # neighbouring indices keep their place among the axes
    before, after = np.split(order[len(shape) :], [axes[0]])
    return np.transpose(choice, [*before, *order[: len(shape)], *after])


def _name(table: Any) -> str:
    return repr(table) if isinstance(table, Unknown) else f"a table of shape {table.shape}"


def _index(part: Any, length: int, table: Any) -> Any:
    if not isinstance(part, Unknown):
        index = np.asarray(part)
        if index.dtype.kind not in "iu" or ((index < -length) | (index >= length)).any():
            raise ModelError(f"an index of {_name(table)} must be whole numbers below {length}")
        return index.astype(int) % length
    if (label := as_label(part)) is None or states_of(label) != length:
        raise ModelError(
            f"{_name(table)} can be indexed by an unknown only if that is a discrete variable with "
            f"as many states as the axis has entries, {length}; and {part!r} is not"
            + ": for a condition, write np.where(condition, a, b)"
            * (label is None)
        )
    return label


def as_rows(item: Any, axes: int = 1) -> Choice:
    """Numbers or an unknown, as a choice among arrays of the shape of its last `axes`."""
    split = len(item.shape) - axes
    leading, shape = item.shape[:split], item.shape[split:]
    length = math.prod(shape)
    if isinstance(item, Choice) and item.base.ndim == split:
        return item
    if isinstance(item, Rows) and item.rows.ndim == split:
        return Choice(item.variable, item.rows)
    flat = Choice(item.variable.ravel(), item.entries) if isinstance(item, Selection) else item
    if isinstance(flat, Choice) and flat.table.ndim == 1 and not flat.table.size % length:
        first = flat.base.reshape(-1, length)[:, :1]
        labels = [z.entries.reshape(-1, length) for z in flat.labels]
        if (
            (flat.base.reshape(-1, length) == first - first % length + np.arange(length)).all()
            and all((entries == entries[:, :1]).all() for entries in labels)
            and not any(stride % length for _, stride in flat.steps)
        ):
            steps = [(z.reshape(*leading, length)[..., 0], s // length) for z, s in flat.steps]
            return Choice(flat.table.reshape(-1, *shape), first.reshape(leading) // length, steps)
    if isinstance(item, Selection):
        entries = item.entries.reshape(-1, length)
        _, first, rows = np.unique(entries[:, 0], return_index=True, return_inverse=True)
        if (entries == entries[first][rows]).all():
            table = Selection(item.variable, entries[first].reshape(-1, *shape))
            return Choice(table, rows.reshape(leading))
    return Choice(item.reshape(-1, *shape), np.arange(math.prod(leading)).reshape(leading))
