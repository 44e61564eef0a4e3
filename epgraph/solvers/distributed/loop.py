"""The one loop, for graphs with shards: step 3 goes to the workers, and may come back noisy."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.base import Backbone, Patch
from epgraph.errors import ModelError
from epgraph.factors.potential import JointPotential
from epgraph.factors.shards import Shards
from epgraph.families.gaussian import GaussianMoments
from epgraph.graph import View
from epgraph.sites.base import SiteGroup, Tilted
from epgraph.sites.vector import DelegatedSites
from epgraph.solvers.distributed.averaging import Averaging
from epgraph.solvers.distributed.estimators import Cubature, Sampler
from epgraph.solvers.distributed.pool import Pool
from epgraph.solvers.distributed.residents import Recipe
from epgraph.solvers.distributed.shard import Reply, Request, Shard
from epgraph.solvers.ep.loop import Loop, Proposal, indices
from epgraph.solvers.ep.rules import MeanParameter, Rule


class ShardLoop(Loop):
    """`solver` is the user's `EP`, and `inner` the one that runs inside a shard."""

    def __init__(self, backbone: Backbone, solver: Any, inner: Any) -> None:
        super().__init__(backbone, solver.rule, solver.schedule, solver.power)
        self._tol, groups = solver.tol, backbone.groups
        self._sampled = [isinstance(getattr(g.factor, "estimator", 0), Sampler) for g in groups]
        self._shards = [
            (k, member)
            for k, group in enumerate(groups)
            if isinstance(group, DelegatedSites)
            for member in range(group.count)
        ]
        self._numbers = {shard: number for number, shard in enumerate(self._shards)}
        recipes = [
            _recipe(groups[k].factor, member, inner, self.power) for k, member in self._shards
        ]
        self.pool = Pool(
            solver.executor, recipes, functools.partial(_describe, groups, self._shards)
        )
        count = len(self._shards)
        self._updates, self._draws = np.zeros(count, dtype=int), np.ones(count)
        self._chains: list[Array | None] = [None] * count
        self._unsettled, self._latest = np.zeros(count), np.full(count, np.inf)
        self._sent: dict[int, tuple[Any, Any, Any, Any]] = {}
        self._gaps: dict[int, Array] = {}
        self._averaging = Averaging() if any(self._sampled) else None
        self._for_evidence = False
        self.noisy = self._averaging is not None
        self.stationary = not self.noisy

    # Step 3.

    def project(self, group: SiteGroup, patch: Patch, cavity: Any, marginal: Any) -> Tilted:
        if not isinstance(group, DelegatedSites):
            return super().project(group, patch, cavity, marginal)
        members = indices(patch, group.count)
        numbers = [self._numbers[patch.group, member] for member in members]
        base = group.base(members, cavity, marginal)
        requests = {
            number: self._request(number, base[row : row + 1], marginal[row : row + 1])
            for row, number in enumerate(numbers)
            if base.is_finite()[row]
        }
        return self._tilted(group, numbers, self.pool.map(requests), base, marginal)

    def _request(self, number: int, base: GaussianMoments, marginal: GaussianMoments) -> Request:
        gaussians = ((part.mean[0], part.cov[0]) for part in (base, marginal))
        stream = number, int(self._updates[number]), int(self._for_evidence)
        cavity, guess = gaussians
        return Request(cavity, guess, self.power, self._for_evidence, stream, self._chains[number])

    def _tilted(
        self, group: Any, numbers: list[int], replies: dict[int, Reply], base: Any, marginal: Any
    ) -> Tilted:
        log_z, moments = np.full(len(numbers), np.nan), base.copy()
        for row, number in enumerate(numbers):
            if (reply := replies.get(number)) is None:
                continue
            log_z[row] = reply.log_z
            moments[row : row + 1] = GaussianMoments.of(reply.mean[None], reply.cov[None])
            if not self._for_evidence:
                self._updates[number] += 1
                self._chains[number], self._unsettled[number] = reply.chain, reply.unsettled
                self._draws[number] += 0.3 * (_finite(reply.effective_draws) - self._draws[number])
                self.repairs[group.factor.label] += reply.repairs
        return group.tilted(log_z, moments, base, marginal, self.power)

    def evidence(self) -> tuple[float | None, list[Array | None]]:
        self._for_evidence = True
        try:
            return super().evidence()
        finally:
            self._for_evidence = False

    def over_pieces(self, stage: list[Patch], work: Callable[[Patch, Any], Any]) -> list[Any]:
        """Shards stay on this thread and in one piece: the pool spreads them."""
        remote = [p for p in stage if isinstance(self.backbone.groups[p.group], DelegatedSites)]
        local = [p for p in stage if not isinstance(self.backbone.groups[p.group], DelegatedSites)]
        done = [work(patch, self.backbone.marginal(patch)) for patch in remote]
        return done + super().over_pieces(local, work)

    # Step 4, under noise.

    def rule_for(self, patch: Patch, gaps: Array) -> Rule:
        group: Any = self.backbone.groups[patch.group]
        if self._averaging:
            kept = self._gaps.setdefault(patch.group, np.zeros((len(gaps), group.count)))
            kept[:, patch.index] = np.nan_to_num(gaps, nan=1.0)
        if self.rule is not None or not self._sampled[patch.group]:
            return super().rule_for(patch, gaps)
        # All shards' noise adds up in a covariance of width² entries, which must stay definite.
        draws = self._draws[[self._numbers[patch.group, m] for m in indices(patch, group.count)]]
        rule = MeanParameter()
        rule.step = np.minimum(np.maximum(draws / group.width, 0.75) / (5 * group.count), 0.2)
        return rule

    def sweep(self) -> float:
        residual = max(super().sweep(), float(self._unsettled.max()))
        if self._averaging is None:
            return residual
        gaps = [self._gaps.get(k, np.ones((1, 1))) for k in range(len(self._sampled))]
        return self._averaging.add(self.backbone.sites, gaps, self._sampled, self._tol)

    def average(self) -> list[Any] | None:
        return self._averaging.average(self.backbone.sites) if self._averaging else None

    # The asynchronous schedule.

    def update_all(self) -> float:
        """A sweep lasts until every shard has replied; meanwhile the quick ones go round again."""
        if self.schedule != "asynchronous":
            return super().update_all()
        groups = self.backbone.groups
        others = [Patch(k) for k, g in enumerate(groups) if not isinstance(g, DelegatedSites)]
        unheard, mismatch = set(range(len(self._shards))), 0.0
        for _ in self.backbone.stages("parallel"):
            mismatch = self.update_stage(others)
            while unheard:
                for number in set(range(len(self._shards))) - self.pool.waiting:
                    if (number in unheard or self._is_stale(number)) and not self._send(number):
                        unheard.discard(number)
                replies = self.pool.finished()
                self.commit([self._received(number, reply) for number, reply in replies.items()])
                unheard -= replies.keys()
        return max(mismatch, float(self._latest.max()))

    def _patch(self, number: int) -> tuple[Any, Patch]:
        k, member = self._shards[number]
        return self.backbone.groups[k], Patch(k, slice(member, member + 1))

    def _moved_since_sent(self, number: int) -> float:
        group, patch = self._patch(number)
        return float(group.family.distance(self._sent[number][0], self.backbone.marginal(patch))[0])

    def _is_stale(self, number: int) -> bool:
        return number in self._sent and (
            max(self._latest[number], self._moved_since_sent(number)) > 0.3 * self._tol
        )

    def _send(self, number: int) -> bool:
        """False if the cavity is improper, which counts as a skipped update."""
        group, patch = self._patch(number)
        marginal = self.backbone.marginal(patch).copy()
        site, cavity = self.cavity(patch, marginal)
        base = group.base(indices(patch, group.count), cavity, marginal)
        if not base.is_finite()[0]:
            self.repairs[group.factor.label] += 1
            self._latest[number] = np.inf
            self._sent.pop(number, None)
            return False
        self._sent[number] = marginal, site, cavity, base
        self.pool.submit(number, self._request(number, base, marginal))
        return True

    def _received(self, number: int, reply: Reply) -> Proposal:
        """The rule gets the cavity that the shard was sent, however old that is by now."""
        (group, patch), (marginal, site, cavity, base) = self._patch(number), self._sent[number]
        tilted = self._tilted(group, [number], {number: reply}, base, marginal)
        proposal = self.apply_rule(patch, marginal, site, cavity, tilted)
        self._latest[number] = max(proposal.mismatch, self._moved_since_sent(number))
        return proposal

    # The record.

    def state(self) -> dict[str, Any]:
        averaging = self._averaging and self._averaging.state()
        shards = self._updates, self._draws, self._chains, averaging
        return super().state() | {"shards": shards}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        updates, draws, chains, averaging = state["shards"]
        self._updates, self._draws, self._chains = updates.copy(), draws.copy(), list(chains)
        self._averaging = self._averaging and Averaging(averaging)

    def details(self) -> dict[str, Any]:
        details = {"shard_updates": self._updates.tolist(), "shard_loads": self.pool.loads}
        noise = {"noise": self._averaging.noise} if self._averaging else {}
        return details | {"worker_retries": self.pool.retries} | noise

    def close(self) -> None:
        self.pool.close()


def _finite(draws: float) -> float:
    return draws if np.isfinite(draws) else 1.0


def _describe(groups: list[SiteGroup], shards: list[tuple[int, int]], number: int) -> str:
    k, member = shards[number]
    return str(groups[k].factor.describe(member))


def _recipe(factor: Any, member: int, inner: Any, power: float) -> Recipe:
    estimator, name = factor.estimator, factor.variables[0].name
    if estimator is not None and not isinstance(estimator, Sampler | Cubature):
        raise ModelError(
            f"{factor.label}: moments must be Cubature(), ImportanceSampling(...), MCMC(...) or "
            f"None, not {estimator!r}"
        )
    if estimator is None and power != 1:
        raise ModelError(f"EP inside {factor.label} needs power=1; or give it another moments=")
    if isinstance(factor, Shards):
        build, shape, part = factor.build, factor.views[0].shape, factor.parts[member]
    else:
        build = functools.partial(_whole_potential, factor.function, factor.shapes)
        shape, part = (sum(v.size for v in factor.views),), tuple(d[0] for d in factor.data)
    return Recipe(functools.partial(Shard, build, name, shape, estimator, inner), part)


def _whole_potential(function: Any, shapes: Any, view: View, data: Any) -> JointPotential:
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes])
    views = [
        view[end - int(np.prod(s)) : end].reshape(s) for end, s in zip(ends, shapes, strict=True)
    ]
    return JointPotential(function, *views, data=data)
