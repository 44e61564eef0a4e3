"""The factorised backbone: a product of one-variable families, and perhaps one joint Gaussian."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array
from epgraph.backbones.base import Backbone, Changes, Patch
from epgraph.backbones.wrappers.mixed.joint import JointPart
from epgraph.errors import Improper, ModelError
from epgraph.families import Categorical, Gaussian
from epgraph.graph import FactorGraph, Layout
from epgraph.numerics.colouring import Order, members, passing_order
from epgraph.posterior import Belief
from epgraph.posterior.beliefs.diagonal import DiagonalBelief
from epgraph.posterior.beliefs.families import FamilyBelief, StatesBelief
from epgraph.posterior.beliefs.product import ProductBelief
from epgraph.sites.choose import split
from epgraph.sites.product.assembly import make_stores, mixed_sites
from epgraph.sites.product.base import PortedSites
from epgraph.sites.product.gaussian import ProjectedSites, take_gaussian
from epgraph.sites.product.stores import Store
from epgraph.sites.product.tables import TableSites, settle_tables


class FactorisedBackbone(Backbone):
    """With `messages="diag"` every entry stands alone; otherwise the real ones stay joint.

    `families` gives some variables, by name, another `ScalarFamily` than their domain's.
    """

    name = "factorised"
    starts_with_marginals = True

    def __init__(
        self, graph: FactorGraph, messages: Any = "auto", families: Mapping[str, Any] | None = None
    ) -> None:
        if messages not in ("auto", "full", "diag"):
            raise ModelError("with variables that are not real, use messages='full' or 'diag'")
        stores = make_stores(graph, families or {})
        real = [v for name, v in graph.variables.items() if name not in stores]
        self.diagonal = Store(Gaussian(), real) if real and messages == "diag" else None
        self.stores = [store for store in dict.fromkeys([*stores.values(), self.diagonal]) if store]
        self.joint: JointPart | None = None
        self._folded: list[Any] = []

        on_real = []
        groups: list[Any] = []
        for batch in graph.batches():
            if any(variable.name in stores for variable in batch.variables):
                groups.append(mixed_sites(batch, stores, self.diagonal))
            else:
                on_real.append(batch)
        settle_tables([group for group in groups if isinstance(group, TableSites)])
        if self.diagonal:
            terms, on_views = split(on_real)
            exact, self._folded = take_gaussian(self.diagonal, terms)
            groups += [*exact, *(ProjectedSites(self.diagonal, sites) for sites in on_views)]
        elif real:
            mixed = [group for group in groups if group.ports[0].store is None]
            self.joint = JointPart(Layout(real), on_real, mixed)
            groups = self.joint.groups + [group for group in groups if group not in mixed]
        self.groups = list(groups)
        self._ported = {k: g for k, g in enumerate(groups) if isinstance(g, PortedSites)}

    # Starting.

    def begin(self, sites: list[Any] | None = None, state: dict[str, Any] | None = None) -> None:
        given = bool(sites)
        sites = [site.copy() for site in sites or [group.first_sites() for group in self.groups]]
        for k, group in self._ported.items():
            if group.fixed:
                sites[k] = group.first_sites()
        if self.joint:
            self.joint.backbone.begin(self.joint.share(sites) if given else None, state)
            for k, taken in enumerate(self.joint.backbone.sites):
                gaussian = sites[k].split()[0] if k in self._ported else sites[k]
                gaussian[:] = taken
        self._total_up(sites)
        self._hold_in_place(sites)
        self.sites = sites
        try:
            self._require_proper()
        except Improper as failure:
            raise ModelError(f"nothing constrains {failure}: give it a proper prior") from None

    def _hold_in_place(self, sites: list[Any]) -> None:
        """Make each improper entry typical, through one site of the smallest factor on it."""
        free = [k for k, group in self._ported.items() if not group.fixed]
        for k in sorted(free, key=lambda k: sum(self._ported[k].family.widths)):
            for store, nodes, message in self._messages(Patch(k), sites[k]):
                loose = np.flatnonzero(~store.family.is_proper(store.total[nodes]))
                loose = loose[np.unique(nodes[loose], return_index=True)[1]]
                change = store.typical()[np.zeros(len(loose), int)] - store.total[nodes[loose]]
                message[loose] = message[loose] + change
                store.add(nodes[loose], change)

    # Keeping the product up to date.

    def _messages(self, patch: Patch, natural: Any) -> Iterator[tuple[Store, Array, Any]]:
        """Each store that these sites send to, the entries there, and the messages."""
        if patch.group in self._ported:
            for port, part in zip(self._ported[patch.group].ports, natural.split(), strict=True):
                if port.store is not None:
                    yield port.store, port.nodes[patch.index].ravel(), part

    def _total_up(self, sites: list[Any]) -> None:
        for store in self.stores:
            store.total = store.base.copy()
        for k in self._ported:
            for store, nodes, message in self._messages(Patch(k), sites[k]):
                store.add(nodes, message)

    def _require_proper(self) -> None:
        for store in self.stores:
            store.require_proper(np.arange(store.spare))

    def refresh(self, sites: list[Any]) -> None:
        before = [store.total for store in self.stores]
        try:
            self._total_up(sites)
            self._require_proper()
            if self.joint:
                self.joint.backbone.refresh(self.joint.share(sites))
        except Improper:
            for store, total in zip(self.stores, before, strict=True):
                store.total = total
            raise
        self.sites = [site.copy() for site in sites]

    def update(self, changes: Changes) -> None:
        moves = [
            move
            for patch, new in changes
            for move in self._messages(patch, new - self.sites[patch.group][patch.index])
        ]
        before = [store.total[nodes] for store, nodes, _ in moves]
        for store, nodes, change in moves:
            store.add(nodes, change)
        try:
            for store, nodes, _ in moves:
                store.require_proper(nodes)
            if self.joint:
                self.joint.update(changes)
        except Improper:
            for (store, nodes, _), total in zip(moves, before, strict=True):
                store.total[nodes] = total
            raise
        for patch, new in changes:
            self.sites[patch.group][patch.index] = new

    def marginal(self, patch: Patch) -> Any:
        joint: Any = self.joint
        if patch.group not in self._ported:
            return joint.marginal(patch)
        group = self._ported[patch.group]
        return group.family.join(
            [
                store.marginal(nodes[patch.index].ravel()) if store else joint.marginal(patch)
                for store, nodes in group.ports
            ]
        )

    # The order of updates.

    @cached_property
    def _free(self) -> list[int]:
        """The groups that need updates and are no part of the joint Gaussian."""
        return [k for k, g in self._ported.items() if not g.fixed and g.ports[0].store]

    @cached_property
    def _coloured(self) -> tuple[list[list[Patch]], bool]:
        """The stages of the free groups; and whether they form a forest."""
        alone = [k for k in self._free if sum(self._ported[k].family.widths) == 1]
        linked = [k for k in self._free if k not in alone]
        stages: list[list[Patch]] = []
        order = Order([], True)
        for numbers in filter(None, (alone, linked)):
            starts = np.cumsum([0, *(self.groups[k].count for k in numbers)])
            incidence = sp.vstack([self._incidence(self._ported[k]) for k in numbers], format="csr")
            order = passing_order(incidence, along_trees=numbers is linked)
            for items in order.stages:
                which = np.searchsorted(starts, items, side="right") - 1
                pieces = [(which[part[0]], items[part]) for part in members(which)]
                stages.append([Patch(numbers[j], rows - starts[j]) for j, rows in pieces])
        return stages, order.is_forest

    def _incidence(self, group: PortedSites) -> sp.csr_array:
        """A row for each site, and a column for each entry of every store."""
        ends = np.cumsum([store.spare for store in self.stores])
        rows, columns = [], []
        for store, nodes in group.ports:
            assert store is not None
            site, slot = np.nonzero(nodes != store.spare)
            rows.append(site)
            columns.append(nodes[site, slot] + ends[self.stores.index(store)] - store.spare)
        places = np.concatenate(rows), np.concatenate(columns)
        return sp.csr_array((np.ones(len(places[0])), places), (group.count, ends[-1]))

    @property
    def undamped(self) -> bool:  # type: ignore[override]
        """Belief propagation on a forest is exact in one sweep, which damping would only spoil."""
        exact = not self.joint and all(group.exact for group in self._ported.values())
        return exact and self._coloured[1]

    def stages(self, schedule: str) -> Iterator[list[Patch]]:
        if schedule not in ("auto", "sequential", "parallel", "filter"):
            raise ModelError(f"the {self.name} backbone has no {schedule!r} schedule: use 'auto'")
        self._total_up(self.sites)  # sheds the rounding of all the small changes
        if self.joint:
            yield from self.joint.stages(schedule)
        if schedule == "parallel":
            yield [Patch(k) for k in self._free]
        elif schedule == "filter":
            for k in self._free:
                yield from ([Patch(k, slice(i, i + 1))] for i in range(self.groups[k].count))
        else:
            yield from self._coloured[0]

    # Results.

    def log_normaliser(self) -> float | None:
        total = sum(store.log_normaliser() for store in self.stores)
        if self.diagonal:
            mean = self.diagonal.family.to_mean(self.diagonal.total).mean[:-1]
            values = self.diagonal.layout.split(mean)
            total += sum(
                t.noise.log_density(t.residual.evaluate(values)).sum() for t in self._folded
            )
        return float(total + (self.joint.backbone.log_normaliser() if self.joint else 0.0))

    def belief(self) -> Belief:
        for k, group in self._ported.items():
            group.check(self.sites[k])
        parts = [_belief_of(store) for store in self.stores]
        return ProductBelief([self.joint.backbone.belief(), *parts] if self.joint else parts)

    def state(self) -> dict[str, Any]:
        return self.joint.backbone.state() if self.joint else {}

    def details(self) -> dict[str, Any]:
        gaussian = self.joint.backbone.name if self.joint else self.diagonal and "diagonal"
        return {"gaussian_part": gaussian, "stages": len(self._coloured[0]) + bool(self.joint)}


def _belief_of(store: Store) -> Belief:
    natural = store.total[: store.spare].copy()
    if isinstance(store.family, Gaussian):
        moments = store.family.to_mean(natural)
        return DiagonalBelief(store.layout, moments.mean, moments.var)
    if isinstance(store.family, Categorical):
        return StatesBelief(store.layout, store.family.to_mean(natural).values)
    return FamilyBelief(store.layout, store.family, natural)
