"""Variables that are not Gaussian, around a backbone for those that are.

Each entry of such a variable has a family of its own, and a factor sends it a separate message.
On discrete states that is sum-product belief propagation (Minka, 2001, chapter 4). What a factor
says of its real views goes to the inner backbone, as Gaussian sites. With no inner backbone, the
real entries stand alone too, which is fully factorised EP.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array
from epgraph.backbones.base import Backbone, Changes, Patch, State
from epgraph.backbones.wrappers.base import Make
from epgraph.backbones.wrappers.mixed.loops import loop_finding
from epgraph.errors import Improper, ModelError
from epgraph.factors.noise import GaussianTerm
from epgraph.families import Categorical, Gaussian, GaussianNatural, Parameters
from epgraph.families.log_normal import GaussianInLog
from epgraph.numerics.colouring import Order, members, passing_order
from epgraph.numerics.linear_response import Finding
from epgraph.posterior import Belief
from epgraph.posterior.beliefs.diagonal import DiagonalBelief
from epgraph.posterior.beliefs.families import FamilyBelief, StatesBelief
from epgraph.posterior.beliefs.product import ProductBelief
from epgraph.sites.base import GaussianSites
from epgraph.sites.product.assembly import by_store, make_stores, mixed_sites
from epgraph.sites.product.base import PortedSites
from epgraph.sites.product.gaussian import ProjectedSites, take_gaussian
from epgraph.sites.product.numerical import NumericalSites
from epgraph.sites.product.pooled import with_pooled_scales
from epgraph.sites.product.stores import Store
from epgraph.sites.product.tables import TableSites, settle_tables
from epgraph.sites.scalar import ScalarSites
from epgraph.sites.vector import VectorSites
from epgraph.structure.parts import Parts


class _RealMessages(ScalarSites):
    """How the inner backbone sees a mixed factor: as a site on each of its real views."""

    def __init__(self, group: NumericalSites) -> None:
        self.factor, self.view = group.arguments.batch, group.arguments.real_view()
        self.count, self.outer = self.view.size, group

    def first_sites(self, proper: bool = False) -> GaussianNatural:
        sites = self.outer.first_sites().split()[0]
        if proper:
            sites.precision[sites.precision <= 0] = 1.0
        return sites


class _JointMessages(VectorSites):
    """The same, as one site on them all, which keeps their correlations."""

    def __init__(self, group: NumericalSites) -> None:
        super().__init__(
            group.arguments.batch, [group.arguments.real_view().reshape(group.count, -1)]
        )
        self.outer = group


class MixedBackbone(Backbone[Parameters, Parameters]):
    """The inner backbone's groups come first, under the same numbers.

    `names` are the variables that stand alone. `families` gives some of them another
    `ScalarFamily` than their domain's. Without `make`, all variables stand alone. With `jointly`, a
    factor sends one message to all of its real views.
    """

    name = "factorised"
    starts_with_marginals = stationary = True
    _loop_error: float | None = None

    def __init__(
        self,
        parts: Parts,
        names: Collection[str],
        families: Mapping[str, Any],
        make: Make | None,
        jointly: bool = True,
    ) -> None:
        own, rest = parts.split(names)
        scales = (v for batch in own.others if batch.prefers_log_messages for v in batch.variables)
        in_logs = dict.fromkeys((v.name for v in scales if v.domain == "positive"), GaussianInLog())
        stores = make_stores(own.variables, {**in_logs, **families})
        for chain in parts.transitions:
            for variable in (v for v in chain.factor.variables if v.name in stores):
                raise ModelError(
                    f"{chain.label} needs real states and coefficients, and '{variable.name}' has "
                    f"domain {variable.domain!r}: declare it real, with an Interval for bounds"
                )
        real = rest.variables.values()
        self.diagonal = Store(Gaussian(), real) if real and not make else None
        self.stores = [store for store in dict.fromkeys([*stores.values(), self.diagonal]) if store]
        self.inner: Backbone | None = None
        self._folded: list[GaussianTerm] = []
        sites_of = partial(mixed_sites, stores=stores, diagonal=self.diagonal, jointly=jointly)
        batches = (piece for batch in own.batches for piece in by_store(batch, stores))
        groups = with_pooled_scales(list(map(sites_of, batches)), sites_of)
        settle_tables([group for group in groups if isinstance(group, TableSites)])
        if self.diagonal:
            terms = sorted(rest.all_terms, key=lambda term: term.factor.position or 0)
            exact, self._folded = take_gaussian(self.diagonal, terms)
            groups += [*exact, *(ProjectedSites(self.diagonal, sites) for sites in rest.groups)]
        elif make and (real or rest.processes):
            messages: list[GaussianSites] = [
                (_RealMessages if group.ports[0].views == 1 else _JointMessages)(group)
                for group in groups
                if not group.ports[0].store
            ]
            self.inner = inner = make(replace(rest, messages=[*rest.messages, *messages]))
            outer = [
                group.outer if isinstance(group, _RealMessages | _JointMessages) else group
                for group in inner.groups
            ]
            groups = outer + [group for group in groups if group.ports[0].store]
            self.starts_with_marginals, self.stationary = (
                inner.starts_with_marginals,
                inner.stationary,
            )
        self.groups, self._shared = groups, len(self.inner.groups) if self.inner else 0
        self._ported = {k: g for k, g in enumerate(groups) if isinstance(g, PortedSites)}

    # Starting.

    def begin(self, sites: list[Parameters] | None = None, state: State | None = None) -> None:
        self.sites = [
            sites[k].copy() if sites and not group.fixed else group.first_sites().copy()
            for k, group in enumerate(self.groups)
        ]
        if self.inner:
            shares = [self._gaussian(k, self.sites[k]).copy() for k in range(self._shared)]
            self.inner.begin(shares if sites else None, state)
            self._follow_inner()
        self._total_up()
        self._hold_in_place(self.sites)
        try:
            for store in self.stores:
                store.require_proper(np.arange(store.spare))
        except Improper as failure:
            raise ModelError(f"nothing constrains {failure}: give it a proper prior") from None

    def move_to(self, point: dict[str, Array], hold: float) -> None:
        if self.inner:
            self.inner.move_to(point, hold)
            self._follow_inner()
        pins = {store: store.pins(point, hold) for store in self.stores}
        for k, group in self._ported.items():
            for store, nodes, message in (
                () if group.fixed else self._messages(Patch(k), self.sites[k])
            ):
                message[:] = pins[store][nodes] / np.bincount(nodes)[nodes]
        self._total_up()

    def _gaussian(self, group: int, natural: Any) -> Parameters:
        """The inner backbone's share of a group's sites."""
        return natural.split()[0] if group in self._ported else natural

    def _inner_patch(self, patch: Patch) -> Patch:
        nodes = self._ported[patch.group].ports[0].nodes if patch.group in self._ported else None
        if nodes is None or nodes.shape[1] == 1:
            return patch
        return Patch(patch.group, nodes[patch.index].ravel())

    def _follow_inner(self) -> None:
        """An inner backbone may set sites by itself, as when it starts."""
        for k, natural in enumerate(self.inner.sites if self.inner else ()):
            self._gaussian(k, self.sites[k])[:] = natural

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

    # Messages from a wrapper around this one, to the entries of one variable.

    def _place_of(self, name: str) -> tuple[Store, slice]:
        store = next(store for store in self.stores if name in store.layout.slices)
        return store, store.layout.slices[name]

    def family_of(self, name: str) -> Any:
        return self._place_of(name)[0].family

    def natural_of(self, name: str) -> Parameters:
        store, entries = self._place_of(name)
        return store.total[entries].copy()

    def hold(self, name: str, natural: Parameters, check: bool = True) -> None:
        """In place of the last; or raise `Improper`, and change nothing."""
        store, entries = self._place_of(name)
        others = store.total[entries] - store.base[entries]
        store.total[entries] = natural + others
        if check and not (proper := store.family.is_proper(store.total[entries])).all():
            store.total[entries] = store.base[entries] + others
            raise Improper(store.layout.describe(entries.start + int(proper.argmin())))
        store.base[entries] = natural

    # Keeping the product up to date.

    def _messages(self, patch: Patch, natural: Any) -> Iterator[tuple[Store, Array, Any]]:
        """Each store that these sites send to, the entries there, and the messages."""
        if patch.group in self._ported:
            for port, part in zip(self._ported[patch.group].ports, natural.split(), strict=True):
                if port.store is not None:
                    yield port.store, port.nodes[patch.index].ravel(), part

    def _total_up(self) -> None:
        for store in self.stores:
            store.total = store.base.copy()
        for k in self._ported:
            for store, nodes, message in self._messages(Patch(k), self.sites[k]):
                store.add(nodes, message)

    def refresh(self, sites: list[Parameters]) -> None:
        self.update([(Patch(k), natural) for k, natural in enumerate(sites)])

    def update(self, changes: Changes[Parameters]) -> None:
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
            shared = [(patch, new) for patch, new in changes if patch.group < self._shared]
            if self.inner and shared:
                self.inner.update(
                    [(self._inner_patch(p), self._gaussian(p.group, new)) for p, new in shared]
                )
        except Improper:
            for (store, nodes, _), total in zip(moves, before, strict=True):
                store.total[nodes] = total
            raise
        for patch, new in changes:
            self.sites[patch.group][patch.index] = new

    def marginal(self, patch: Patch) -> Parameters:
        inner: Any = self.inner
        if patch.group not in self._ported:
            return inner.marginal(patch)
        group = self._ported[patch.group]
        return group.family.join(
            [
                store.marginal(nodes[patch.index].ravel())
                if store
                else inner.marginal(self._inner_patch(patch))
                for store, nodes, _ in group.ports
            ]
        )

    # The order of updates.

    @cached_property
    def _free(self) -> list[int]:
        """The groups that need updates and are no part of the inner backbone."""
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
        for store, nodes, _ in group.ports:
            assert store is not None
            site, slot = np.nonzero(nodes != store.spare)
            rows.append(site)
            columns.append(nodes[site, slot] + ends[self.stores.index(store)] - store.spare)
        places = np.concatenate(rows), np.concatenate(columns)
        return sp.csr_array((np.ones(len(places[0])), places), (group.count, ends[-1]))

    @property
    def undamped(self) -> bool:  # type: ignore[override]
        """Belief propagation on a forest is exact in one sweep, which damping would only spoil."""
        exact = not self.inner and all(group.exact for group in self._ported.values())
        return exact and self._coloured[1]

    def stages(self, schedule: str) -> Iterator[list[Patch]]:
        if not self.inner and schedule not in ("auto", "sequential", "parallel", "filter"):
            raise ModelError(f"the {self.name} backbone has no {schedule!r} schedule: use 'auto'")
        self._total_up()  # sheds the rounding of all the small changes
        if self.inner:
            yield from map(self._checked, self.inner.stages(schedule))
            self._follow_inner()
            self.residual, self.lost_digits = self.inner.residual, self.inner.lost_digits
        if schedule == "parallel":
            yield [Patch(k) for k in self._free]
        elif schedule == "filter":
            for k in self._free:
                yield from ([Patch(k, slice(i, i + 1))] for i in range(self.groups[k].count))
        else:
            yield from self._coloured[0]

    def _checked(self, stage: list[Patch]) -> list[Patch]:
        """The inner backbone counts a site for each real view, so only whole groups agree."""
        for patch in stage:
            whole = isinstance(patch.index, slice) and patch.index == slice(None)
            if not whole and not isinstance(self._inner_patch(Patch(patch.group)).index, slice):
                label = self.groups[patch.group].factor.label
                raise ModelError(f"{label} has several real views, and needs the parallel schedule")
        return stage

    # Results.

    def log_normaliser(self) -> float | None:
        total = sum(store.log_normaliser() for store in self.stores)
        if self.diagonal:
            mean = self.diagonal.family.to_mean(self.diagonal.total).mean[:-1]
            values = self.diagonal.layout.split(mean)
            total += sum(
                t.noise.log_density(t.residual.evaluate(values)).sum() for t in self._folded
            )
        inner = self.inner.log_normaliser() if self.inner else 0.0
        return None if inner is None else float(total + inner)

    def belief(self) -> Belief:
        return self._beside(self.inner.belief() if self.inner else None)

    def filtered_belief(self) -> Belief:
        return self._beside(self.inner.filtered_belief() if self.inner else None)

    def _beside(self, inner: Belief | None) -> Belief:
        for k, group in self._ported.items():
            group.check(self.sites[k])
        return ProductBelief([*([inner] if inner else []), *map(_belief_of, self.stores)])

    def state(self) -> State:
        return self.inner.state() if self.inner else {}

    def details(self) -> dict[str, Any]:
        gaussian = self.inner.name if self.inner else self.diagonal and "diagonal"
        own = {"gaussian_part": gaussian, "stages": len(self._coloured[0]) + bool(self.inner)}
        loops = {} if self._loop_error is None else {"loop_error": self._loop_error}
        return (self.inner.details() if self.inner else {}) | own | loops

    def doubts(self) -> list[str]:
        # Sites that the inner backbone schedules can join entries that stand alone, too.
        joins = any(len(g.ports) > 2 for k, g in self._ported.items() if k < self._shared)
        is_forest = self._coloured[1] and not joins
        finding = Finding(0.0, "") if is_forest else loop_finding(self, self.stores)
        self._loop_error = finding.error
        return (self.inner.doubts() if self.inner else []) + finding.warnings

    def repairs(self) -> dict[str, int]:
        return self.inner.repairs() if self.inner else {}


def _belief_of(store: Store) -> Belief:
    natural = store.total[: store.spare].copy()
    if isinstance(store.family, Gaussian):
        moments = store.family.to_mean(natural)
        return DiagonalBelief(store.layout, moments.mean, moments.var)
    if isinstance(store.family, Categorical):
        return StatesBelief(store.layout, store.family.to_mean(natural).values)
    return FamilyBelief(store.layout, store.family, natural)
