"""Factors on variables with states, given value by value."""

import copy
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from epgraph.arrays import Values, as_float, namespace, require
from epgraph.errors import ModelError
from epgraph.factors.likelihood import require_views
from epgraph.factors.lookup import Lookup
from epgraph.factors.members import OnMembers
from epgraph.graph import Factor, Unknown, View, concatenate
from epgraph.graph.choice import Choice, as_label
from epgraph.limits import require_memory


class Table(Factor):
    """exp(log_values[a, b, ...]) for each entry of the views, which broadcast together.

    The last axes of `log_values` run over the states of the views, in order. Any axes before
    those run over the entries. −inf forbids a combination.
    """

    _is_defined_by_views = True

    @classmethod
    def _made(cls, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Factor:
        if cls is not Table or not args or not isinstance(args[0], Unknown):
            return super()._made(args, kwargs)
        plain = Table(np.broadcast_to(0.0, args[0].shape), *args[1:], **kwargs)
        return OnMembers.of(cls, plain._lookup(args[0]), plain.shape)

    def __init__(self, log_values: Any, *views: View) -> None:
        require_views(self, views)
        self.views = views
        self.states = tuple(self._states(view) for view in views)
        values = as_float(log_values, f"{self.label}: log_values", inf=True)
        require(values < np.inf, values, f"{self.label}: log_values must be below +inf")
        leading, trailing = values.shape[: -len(views)], values.shape[-len(views) :]
        if trailing != self.states:
            raise ModelError(
                f"{self.label}: log_values has shape {values.shape}, but must end in "
                f"{self.states}, the numbers of states"
            )
        try:
            self.shape = np.broadcast_shapes(leading, *(view.shape for view in views))
        except ValueError:
            shapes = ", ".join(str(view.shape) for view in views)
            raise ModelError(
                f"{self.label}: the shapes do not match: the views are {shapes}, "
                f"and there are {leading} tables"
            ) from None
        self.views = tuple(view.broadcast_to(self.shape) for view in views)
        self.log_values = np.broadcast_to(values, self.shape + self.states)

    def _states(self, view: View) -> int:
        picked = view.as_selection()
        if picked is None or not isinstance(picked[0].domain, int):
            raise ModelError(
                f"{self.label} takes entries of variables whose domain is a number of states; "
                "for anything else, use a Potential"
            )
        return picked[0].domain

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def log_density(self, *states: Values) -> Values:
        xp, _ = namespace(*states)
        picks = (xp.asarray(state).astype(int) for state in states)
        return xp.asarray(self.log_values)[(*np.indices(self.shape, sparse=True), *picks)]

    def as_table(self) -> np.ndarray:
        return self.log_values

    def as_members(self) -> Lookup:
        leading = self.log_values.strides[: len(self.shape)]
        return self._lookup(self.log_values[tuple(slice(None if s else 1) for s in leading)])

    def _lookup(self, values: Any) -> Lookup:
        size, leading = math.prod(self.states), values.shape[: -len(self.states)]
        base = size * np.arange(math.prod(leading)).reshape(leading)
        strides = (math.prod(self.states[k + 1 :]) for k in range(len(self.states)))
        labels: Any = map(as_label, self.views)
        choice = Choice(values.reshape(-1), base, list(zip(labels, strides, strict=True)))
        return Lookup(choice.spread(self.shape), True, np.arange(self.count))

    def conditioned_on(self, values: Mapping[str, Any]) -> Factor:
        members = replace(self.as_members(), entry=np.arange(self.count))
        whole = OnMembers.of(getattr(self, "kind", type(self)), members, self.shape)
        whole.graph, whole.position = self.graph, self.position
        return whole.conditioned_on(values)

    def batch_key(self) -> Hashable:
        return self.states

    @classmethod
    def merged(cls, factors: Sequence[Self]) -> Self:
        """A flat batch. `source` and `entry` give each table's factor, and its place there."""
        batch = copy.copy(factors[0])
        tables = [factor.log_values.reshape(factor.count, *factor.states) for factor in factors]
        batch.log_values = tables[0] if len(tables) == 1 else np.concatenate(tables)
        batch.views = tuple(map(concatenate, zip(*(f.views for f in factors), strict=True)))
        batch.shape = (len(batch.log_values),)
        batch.source = np.repeat([f.position or 0 for f in factors], [f.count for f in factors])
        batch.entry = np.concatenate([np.arange(factor.count) for factor in factors])
        return batch

    source: np.ndarray
    entry: np.ndarray

    def describe(self, element: int) -> str:
        """The name of one table of a flat batch, as the user added it."""
        factor = self if self.graph is None else self.graph.factors[self.source[element]]
        return f"entry {self.entry[element]} of {factor.label}"


class KnownLookup(Table):
    """What a factor of this `kind` becomes once its table is known."""

    @classmethod
    def _made(cls, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Factor:
        return type.__call__(cls, *args, **kwargs)

    def __init__(self, kind: type[Factor], lookup: Lookup) -> None:
        self._given = lookup
        self.kind, self.views = kind, tuple(lookup.choice.labels)
        self.states, self.shape = lookup.choice.states, lookup.entry.shape

    @cached_property
    def log_values(self) -> np.ndarray:  # type: ignore[override]
        places, rows = self._given.tables(self.label)
        tables = self._given.logs(self._given.choice.table)[places]
        if len(tables) == 1:
            return np.broadcast_to(tables, self.shape + self.states)
        what = f"a table for each entry of {self.label}"
        require_memory(24.0 * self.count * math.prod(self.states), what, "use fewer states")
        return tables[rows]

    @property
    def _kind_name(self) -> str:
        return self.kind.__name__

    def as_members(self) -> Lookup:
        return self._given

    def batch_key(self) -> Hashable:
        return self.kind, self.states
