"""Seeded starts. From the prior, all components would stay alike, and all products at zero.

Labels start from clusters of their data, or from random tables; a product starts from the leading
singular vectors of its data. A small model tries several, and keeps the highest bound.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from epgraph.arrays import Array, variances
from epgraph.backbones.wrappers.variational.ascent import Ascent, Messages
from epgraph.backbones.wrappers.variational.features import (
    Profiles,
    data_of_labels,
    main_directions,
    profiles_of_groups,
)
from epgraph.backbones.wrappers.variational.locations import Product
from epgraph.errors import Improper
from epgraph.numerics.clustering import clustered
from epgraph.runtime.progress import counted
from epgraph.structure.labelling import components
from epgraph.structure.labels import Labels

_WORK_OF_ALL, _MOST_STARTS, _ENOUGH_ALIKE = 3e6, 10, 3  # that reach the best bound
_CYCLES, _ROUGH = 12, 0.1  # for each start, until it moves by less than so many sds
_SETTLING = 25  # updates, for labels that are held
_WARMING = 30  # steps by means
_SAME = 0.2  # nats
_WIDEST_START = 1e3  # of a prior's sd: one that is wider is as good as flat
_LEANING = 5.0  # nats, by which a group's labels first favour its cluster


class Optimum(NamedTuple):
    bound: float
    messages: Messages
    probabilities: Array | None
    """Of some of the labels."""


class Starts:
    def __init__(self, ascent: Ascent) -> None:
        self._ascent, self._rng, self._step = ascent, np.random.default_rng(0), ascent.labels
        self._groups = components(self._step.labels) if self._step else {}
        locations = (own for term in ascent.terms for own in term.locations)
        self.products = [own for own in locations if isinstance(own, Product)]
        self._work = (self._step.labels.work if self._step else 0) + sum(
            own.left.width * len(own.mean()) * 20 for own in self.products
        )
        self._at_first = ascent.messages

    @property
    def _labels(self) -> Labels:
        assert self._step
        return self._step.labels

    def evenly(self) -> None:
        """All states equally likely."""
        if step := self._step:
            tables = [np.where(np.isfinite(own), 0.0, own) for own in step.expected_tables()]
            step.run(tables, [np.zeros(1)] * len(self._ascent.branches))
        self._settle()

    def _settle(self) -> None:
        self._settle_parameters()
        if self.products:
            self._from_singular_vectors()

    def _settle_parameters(self) -> None:
        """With the labels and the products held."""
        ascent = self._ascent
        is_rough = any(t.needs_a_rough_start or not t.is_conjugate for t in ascent.terms)
        for roughly in [True] * is_rough + [False]:
            for _ in range(_SETTLING):
                before = ascent.marginals
                ascent.update(roughly, phases=[0])
                if not np.abs(ascent.moves(before)).max() > 1:
                    break

    def interchangeable(self) -> list[tuple[int, list[int]]]:
        """After `evenly`: the sets of states that nothing tells apart, each with their total."""
        self._ascent.evaluate()
        found = []
        for states in self._groups if self._step else ():
            own = self._some_probabilities(states)[:, :states]
            alike = np.array(
                [np.abs(own - column[:, None]).max(axis=0) < 1e-11 for column in own.T]
            )
            found += [(states, np.flatnonzero(row).tolist()) for row in np.unique(alike, axis=0)]
        return found

    def _some_probabilities(self, states: int | None = None) -> Array:
        assert self._step
        counts = self._step.labels.counts_of_states
        nodes = np.flatnonzero(counts == states if states else counts > 1)
        return self._step.probabilities[nodes[:: 1 + len(nodes) // 5000]]

    def at(self, given: Mapping[str, Array]) -> None:
        """From the user's values, after `evenly`."""
        ascent, step = self._ascent, self._step
        pinned = [c for c in ascent.board.channels if all(v.name in given for v in c.variables)]
        for channel in pinned:
            channel.pin(given)
        if step:
            step.run(step.expected_tables(), ascent.expected_branches())
            probabilities = step.probabilities.copy()
            for name in given.keys() & step.labels.layout.slices.keys():
                states, own = given[name].ravel(), probabilities[step.labels.layout.slices[name]]
                own[~np.isnan(states)] = states[~np.isnan(states), None] == np.arange(own.shape[1])
            step.impose(probabilities)
        ascent.board.pinned = pinned
        sides = sorted({1, 2}, key=lambda phase: any(c.phase == phase for c in pinned))
        ascent.update(phases=sides[:1])
        ascent.board.pinned = ()
        ascent.board.take(ascent.messages)
        ascent.update(phases=[*sides[1:], 0, 0])
        if step:
            self._settle_parameters()
        ascent.evaluate()

    def search(self, sets: list[tuple[int, list[int]]]) -> list[Optimum]:
        """Leaves the ascent at the best of these, which is the first."""
        ascent = self._ascent
        if not (self._groups or self.products):
            return []
        is_symmetric = len(sets) == len(self._groups)
        count = int(np.clip(_WORK_OF_ALL // max(self._work, 1), 1, _MOST_STARTS))
        ways = [self.evenly] * (not is_symmetric) + [*itertools.islice(self._ways(), count)]
        found: list[Optimum] = []
        for way in counted(ways, "starts"):
            found += self._try(way, _CYCLES * (count > 1 or not is_symmetric))
            best = max((own.bound for own in found), default=np.inf)
            if len(found) > 3 and sum(own.bound > best - _SAME for own in found) >= _ENOUGH_ALIKE:
                break
        if not found:
            self.evenly()
            return []
        found = _best_first(found)
        if not is_symmetric:
            found = _best_first(self._relabelled(found[0], sets, 3 * count) + found)
        if ascent.bound != found[0].bound:
            ascent.go_to(found[0].messages)
        return found

    def _try(self, way: Callable[[], None], cycles: int) -> list[Optimum]:
        ascent = self._ascent
        try:
            ascent.board.take(self._at_first)
            way()
            ascent.evaluate()
            for _ in range(cycles):
                if ascent.cycle(_ROUGH) < _ROUGH:
                    break
        except Improper:
            return []
        some = self._some_probabilities() if self._step and cycles else None
        return [Optimum(ascent.bound, ascent.messages, some)] if ascent.bound > -np.inf else []

    def _relabelled(
        self, best: Optimum, sets: list[tuple[int, list[int]]], tries: int
    ) -> list[Optimum]:
        """Priors that differ favour one numbering of the clusters, which exchanges of two find."""
        step, found = self._step, list[Optimum]()
        assert step
        pairs = [
            (k, a, b)
            for (k, first), (j, second) in itertools.combinations(sets, 2)
            if k == j
            for a in first
            for b in second
        ]
        idle = 0
        for states, a, b in itertools.islice(itertools.cycle(pairs), tries):
            self._ascent.go_to(best.messages)
            probabilities = step.probabilities.copy()
            nodes = np.flatnonzero(step.labels.counts_of_states == states)
            probabilities[nodes[:, None], [a, b]] = probabilities[nodes[:, None], [b, a]]
            found += self._try(partial(self._from_labels, probabilities), 3)
            idle += 1
            if found and found[-1].bound > best.bound + _SAME:
                best, idle = found[-1], 0
            if idle >= len(pairs):
                break
        return found

    def _from_labels(self, probabilities: Array) -> None:
        self._step.impose(probabilities)  # type: ignore[union-attr]
        self._settle()

    def _ways(self) -> Iterator[Callable[[], None]]:
        if not self._groups:
            yield self.evenly
            return
        features = {states: data_of_labels(self._ascent, states) for states in self._groups}
        kinds = ["scaled", "raw", "random", "radius", *["scaled", "random", "raw"] * 2]
        has_data = any(own.shape[1] for _, own in features.values())
        profiles = None if has_data else profiles_of_groups(self._labels, self._rng)
        for k, kind in enumerate(kinds):
            tries = 1 if k > 1 else 5
            if has_data:
                yield partial(self._from_clusters, features, kind, tries)
            elif profiles and kind != "random":
                yield partial(self._from_profiles, profiles, tries)
            else:
                yield self._from_random_tables

    def _from_profiles(self, profiles: Profiles, tries: int) -> None:
        step, states = self._step, self._labels.states
        assert step
        tables = [np.where(np.isfinite(own), 0.0, own) for own in step.expected_tables()]
        which = clustered(profiles.points, states, self._rng, tries)
        tables[profiles.table] = _LEANING * np.eye(states)[which]
        step.run(tables, [np.zeros(1)] * len(self._ascent.branches))
        self._settle()
        self._warm_up()

    def _warm_up(self) -> None:
        """A variational step would at once tie each rare word to the topic that it started in."""
        for _ in range(_WARMING):
            self._ascent.step_by_means()

    def _from_clusters(
        self, features: dict[int, tuple[Array, Array]], kind: str, tries: int
    ) -> None:
        labels = self._labels
        counts = labels.counts_of_states[:, None]
        probabilities = (np.arange(labels.states) < counts) / counts
        for states, (nodes, table) in features.items():
            points = np.nan_to_num(table - np.nanmean(table, axis=0)) if table.size else table
            if table.size and kind != "raw":
                points = points / (points.std(axis=0) + 1e-300)
            if not table.size or kind == "random":
                nodes = np.flatnonzero(counts == states)
                which = self._rng.integers(states, size=len(nodes))
            elif kind == "radius":  # for components that differ in scale
                which = np.argsort(np.argsort((points**2).sum(axis=1))) * states // len(points)
            else:
                which = clustered(points, states, self._rng, tries)
            probabilities[nodes] = np.eye(labels.states)[which]
        self._from_labels(probabilities)

    def _from_random_tables(self) -> None:
        step, normal = self._step, self._rng.standard_normal
        assert step
        tables = [
            np.where(
                np.isfinite(own), normal(own.shape) * (len(own) > 1) if table.channels else own, own
            )
            for own, table in zip(step.expected_tables(), step.tables, strict=True)
        ]
        step.run(tables, [normal(len(branch.nodes)) for branch, _ in self._ascent.branches])
        self._settle()
        self._warm_up()

    def _from_singular_vectors(self) -> None:
        """Each right side takes the main directions of its data, at its prior's scale."""
        ascent = self._ascent
        for product in self.products:
            product.start = partial(self._pin_right, product)
        ascent.board.pinned = [product.right for product in self.products]
        ascent.update(roughly=True, phases=[1])
        ascent.board.pinned = ()
        ascent.update(roughly=True, phases=[2])
        ascent.update(phases=[0])

    def _pin_right(self, product: Product, targets: Array) -> None:
        matrix, marginal = product.pairs.matrix(targets), product.right.marginal
        count, rank = marginal.mean.shape
        if 2 * count <= matrix.nnz and count > rank:
            basis = np.sqrt(count) * main_directions(matrix, rank, self._rng)
        else:  # each member has a row of its own
            basis = self._rng.standard_normal((count, rank))
        scale = np.minimum(np.sqrt(variances(marginal.cov)), _WIDEST_START)
        product.right.pin_rows(marginal.mean + scale * basis)


def _best_first(found: list[Optimum]) -> list[Optimum]:
    """The earliest of those that are as good, so that rounding does not choose the labelling."""
    best = max(own.bound for own in found)
    return sorted(found, key=lambda own: 0.0 if own.bound > best - _SAME else best - own.bound)
