"""Factors on states only: sum-product belief propagation.

A forbidden combination is held as a finite penalty, larger than all other factors together could
repay. Its probability is then exactly zero, and a cavity is still a plain difference.
"""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks
from epgraph.errors import InferenceError, ModelError
from epgraph.families.categorical import Categorical, Probabilities, log_sum
from epgraph.families.product import Joined
from epgraph.limits import require_memory
from epgraph.sites.product.arguments import Arguments
from epgraph.sites.product.base import Integral, ProductSites

_VALUES_AT_ONCE = 2**18  # 2 MB, which stays in the cache
_UNDERFLOW = 1000.0  # exp of minus this is exactly zero


class TableSites(ProductSites):
    """`tables` has an axis over the sites (of length one if they share), then one for each port."""

    exact = True

    def __init__(self, arguments: Arguments) -> None:
        super().__init__(arguments.batch, [entry.port for entry in arguments.entries])
        self.states = tuple(port.family.states for port in self.ports)
        self.tables = self._tabulate(arguments)
        self.fixed = len(self.ports) == 1
        self.floor = -np.inf
        """What stands for the log of zero, if any table has one."""

    def _tabulate(self, arguments: Arguments) -> Array:
        batch = arguments.batch
        if (tables := batch.as_table()) is not None:
            return tables[: None if tables.strides[0] else 1]
        require_memory(
            48.0 * self.count * math.prod(self.states),
            f"tabulating {batch.label}",
            "split it into factors on fewer variables, or give one shared Table",
        )
        members, grid = np.arange(self.count), np.indices(self.states)[..., None]
        pairs = zip(arguments.entries, grid, strict=True)
        values = arguments.evaluate(members, {e.position: e.value(members, x) for e, x in pairs})
        tables = np.moveaxis(values, -1, 0)
        for member, *states in np.argwhere(~(tables < np.inf))[:1]:
            raise ModelError(
                f"{batch.describe(member)} is NaN or +inf at the states {np.array(states)}; "
                "to forbid them, return -inf"
            )
        return tables

    def own_tables(self) -> Array:
        """The tables, made writable and no longer shared."""
        if len(self.tables) < self.count or not self.tables.flags.writeable:
            self.tables = np.array(np.broadcast_to(self.tables, (self.count, *self.states)))
        return self.tables

    def _taken(self, members: Array) -> Array:
        """The members' tables, with the sites on the last axis."""
        return np.moveaxis(self.tables[members] if len(self.tables) > 1 else self.tables, 0, -1)

    def _joint(self, tables: Array, cavities: list[Any]) -> Array:
        joint = tables
        for axis, cavity in enumerate(cavities):
            others = [k for k in range(len(cavities)) if k != axis]
            joint = joint + np.expand_dims(np.ascontiguousarray(cavity.parts[0].T), others)
        return joint

    def _pieces(self, count: int) -> list[slice]:
        return chunks(count, max(1, _VALUES_AT_ONCE // math.prod(self.states)))

    def first_sites(self, proper: bool = False) -> Joined:
        if not self.fixed:
            return self.family.flat(self.count)
        tables = np.broadcast_to(self.tables, (self.count, *self.states))
        return self.family.join([Categorical.natural(tables)])

    def integrate(
        self, members: Array, real: None, cavities: list[Any], marginals: Any, power: float
    ) -> Integral:
        margins = [np.empty((len(members), states)) for states in self.states]
        for rows in self._pieces(len(members)):
            joint = self._joint(power * self._taken(members[rows]), [c[rows] for c in cavities])
            for axis, margin in enumerate(margins):
                by_state = np.moveaxis(joint, axis, 0).reshape(
                    self.states[axis], -1, joint.shape[-1]
                )
                margin[rows] = log_sum(by_state, 1).T
        return Integral(log_sum(margins[0], 1), [Probabilities.from_logs(m) for m in margins])

    def check(self, sites: Joined) -> None:
        if self.floor == -np.inf:
            return
        for rows in self._pieces(self.count):
            totals = [p.store.total[p.nodes[rows, 0]] for p in self.ports if p.store]
            cavities = [total - own for total, own in zip(totals, sites[rows].split(), strict=True)]
            tables = self._taken(np.arange(rows.start, rows.stop))
            joint = self._joint(tables, cavities).reshape(-1, rows.stop - rows.start)
            forbidden = (tables <= self.floor).reshape(len(joint), -1)
            broken = (np.exp(joint - log_sum(joint, 0)) * forbidden).sum(axis=0) > 1e-9
            if broken.any():
                raise InferenceError(
                    f"{self.factor.describe(rows.start + int(broken.argmax()))} is zero at every "
                    "combination of states that the other factors allow: they contradict each other"
                )


def settle_tables(groups: list[TableSites]) -> None:
    """Merge repeated factors, and put the penalty in place of −inf."""
    for group in groups:
        _take_diagonals(group)
    for arity in {len(group.ports) for group in groups} - {1}:
        _merge_repeats([group for group in groups if len(group.ports) == arity])
    strict = [group for group in groups if np.isneginf(group.tables).any()]
    if strict:
        floor = -_UNDERFLOW - 2 * sum(_largest_total(group) for group in groups)
        for group in strict:
            group.tables, group.floor = np.maximum(group.tables, floor), floor


def _largest_total(group: TableSites) -> float:
    sizes = np.abs(np.nan_to_num(group.tables, neginf=0.0)).reshape(len(group.tables), -1)
    return float(sizes.max(axis=1).mean() * group.count)


def _take_diagonals(group: TableSites) -> None:
    """A table that is given one entry twice is a smaller table. The spare entry fills the gap."""
    for later, second in enumerate(group.ports):
        for earlier, first in enumerate(group.ports[:later]):
            if first.store is not second.store or first.store is None:
                continue
            twice = ((first.nodes == second.nodes) & (first.nodes != first.store.spare))[:, 0]
            if twice.any():
                index = list(np.indices(group.states))
                index[later] = index[earlier]
                group.own_tables()[twice] = group.own_tables()[twice][(slice(None), *index)]
                second.nodes[twice] = first.store.spare


def _merge_repeats(groups: list[TableSites]) -> None:
    """Multiply tables on the same entries into one: apart, they would be a loop of length two."""
    # A store is known by its number of states, so (states, node) names an entry.
    scopes = [
        np.hstack([port.nodes for port in group.ports]) + np.array(group.states) * 2**40
        for group in groups
    ]
    ordered = np.sort(np.vstack(scopes), axis=1)
    order = np.lexsort(ordered.T)
    same = (ordered[order[1:]] == ordered[order[:-1]]).all(axis=1)
    starts = np.cumsum([0, *(group.count for group in groups)])
    repeated: dict[bytes, list[tuple[int, int]]] = defaultdict(list)
    for row in np.union1d(order[1:][same], order[:-1][same]):
        k = int(np.searchsorted(starts, row, side="right")) - 1
        repeated[ordered[row].tobytes()].append((k, row - starts[k]))
    for (k, kept), *others in repeated.values():
        for j, member in others:
            axes = np.argsort(scopes[j][member])[np.argsort(np.argsort(scopes[k][kept]))]
            groups[k].own_tables()[kept] += groups[j].own_tables()[member].transpose(axes)
            groups[j].own_tables()[member] = 0.0
            groups[j].has_loo = groups[k].has_loo = False
            for port in groups[j].ports:
                port.nodes[member] = port.store.spare  # type: ignore[union-attr]
