"""Factors on variables with states, given value by value."""

import copy
import math
from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np

from epgraph.arrays import Values, as_float, namespace, require
from epgraph.errors import ModelError
from epgraph.factors.likelihood import require_views
from epgraph.graph import Factor, View, concatenate


class Table(Factor):
    """exp(log_values[a, b, ...]) for each entry of the views, which broadcast together.

    The last axes of `log_values` run over the states of the views, in order. Any axes before
    those run over the entries. −inf forbids a combination.
    """

    _is_defined_by_views = True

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
