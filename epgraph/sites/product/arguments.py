"""A factor's arguments, one number at a time, each with the store that it reads."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.factors.likelihood import Likelihood
from epgraph.families import Categorical
from epgraph.graph import View, concatenate
from epgraph.graph.view import single_entries
from epgraph.sites.product.stores import Port, Store


class Entry(NamedTuple):
    """The argument `slope · x + offset`, where x is one entry that is not Gaussian."""

    position: int
    port: Port
    slope: Array
    offset: Array

    @property
    def is_discrete(self) -> bool:
        return isinstance(self.port.family, Categorical)

    @property
    def is_plain(self) -> bool:
        return bool((self.slope == 1).all() and not self.offset.any())

    def value(self, members: Array, x: Any) -> Array:
        if self.is_discrete and self.is_plain:  # states stay integers, so that they can index
            return x + np.zeros(len(members), dtype=int)
        return self.slope[members] * x + self.offset[members]


class Arguments:
    """The arguments of a batch, sorted into `real` views, other `entries` and `constants`."""

    def __init__(self, batch: Any, stores: Mapping[str, Store]) -> None:
        """`stores` holds, by name, the variables that are not Gaussian."""
        self.batch, self.count = batch, batch.count
        flat = [view.reshape(batch.count, -1) for view in batch.views]
        views = [view[:, k] for view in flat for k in range(view.shape[1])]
        self.real: dict[int, View] = {}
        self.entries: list[Entry] = []
        self.constants: dict[int, Array] = {}
        for position, view in enumerate(views):
            if not any(variable.name in stores for variable in view.variables):
                self.real[position] = view
            elif not any(sp.csr_array(term).count_nonzero() for term in view.terms.values()):
                self.constants[position] = view.offset
            else:
                self.entries.append(self._entry(position, view, stores))

    def _entry(self, position: int, view: View, stores: Mapping[str, Store]) -> Entry:
        store = stores.get(view.variables[0].name)
        alike = store is not None and all(stores.get(v.name) is store for v in view.variables)
        single = single_entries(store.layout.matrix(view)) if store and alike else None
        if single is None:
            raise ModelError(
                f"{self.batch.label} is on a sum that involves a variable that is not real, and EP "
                "has no message for that: give the terms to a Potential as separate views"
            )
        return Entry(position, Port(store, single[0].astype(int)[:, None]), single[1], view.offset)

    def real_view(self) -> View:
        """The real views, flat, with those of each member together."""
        return concatenate(list(self.real.values())).reshape(len(self.real), -1).T.ravel()

    def require_distinct(self) -> None:
        for k, first in enumerate(self.entries):
            for second in self.entries[:k]:
                same = first.port.nodes == second.port.nodes
                if first.port.store is second.port.store and same.any():
                    raise ModelError(
                        f"{self.batch.describe(int(same.argmax()))} is given the same entry twice: "
                        "pass it once"
                    )

    def evaluate(self, members: Array, values: Mapping[int, Array]) -> Array:
        """The log factor, given each argument by position, with a last axis over `members`."""
        given = {**values, **{k: offset[members] for k, offset in self.constants.items()}}
        columns = np.broadcast_arrays(*(given[k] for k in range(len(given))))
        part = self.batch.take(members)
        if isinstance(part, Likelihood):
            return np.array(part.evaluate(*columns))
        ends = np.cumsum([math.prod(shape) for shape in part.member_shapes])
        whole = [
            np.stack(columns[end - math.prod(shape) : end], -1).reshape(-1, len(members), *shape)
            for end, shape in zip(ends, part.member_shapes, strict=True)
        ]
        return part.evaluate(*whole).reshape(columns[0].shape)
