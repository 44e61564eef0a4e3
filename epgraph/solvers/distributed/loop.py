"""The one loop, for graphs with shards: step 3 goes to the workers, and may come back noisy.

Each shard has one site on the shared view. It is sent its cavity, and returns the moments of
cavity × its own factors (Xu et al., 2014; Vehtari et al., 2020).
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.base import Backbone, Patch
from epgraph.errors import ModelError
from epgraph.families import Parameters
from epgraph.families.gaussian import GaussianMoments
from epgraph.sites.base import SiteGroup, Tilted
from epgraph.sites.vector import DelegatedSites, VectorMoments
from epgraph.solvers.distributed.averaging import Averaging
from epgraph.solvers.distributed.estimators import Cubature, Sampler
from epgraph.solvers.distributed.pool import Pool
from epgraph.solvers.distributed.residents import Recipe
from epgraph.solvers.distributed.shard import Reply, Request, Shard
from epgraph.solvers.ep.loop import Loop, Result, indices
from epgraph.solvers.ep.proposal import Proposal
from epgraph.solvers.ep.rules import MeanParameter, Rule
from epgraph.solvers.ep.solver import EP

_LONGEST_STEP = 0.2  # under sampled moments; a marginal then averages about five replies
_FEWEST_DRAWS = 0.75  # for each number, so that a shard with one effective draw still moves
_FORGETTING = 0.3  # a shard's effective draws are themselves noisy, and are smoothed over replies
_SLACK = 0.1  # of the last sweep's residual: about how far the next will move a shard's cavity
_MOST_SLACK = 1.0  # sds; further out, a shard's sites say too little of its data to steer by
_STALE = 0.3  # of `tol`: a shard whose marginal has moved by more is asked again in the same sweep


class ShardLoop(Loop):
    """`solver` is the user's `EP`, and `inner` the one that runs inside a shard."""

    escalates = False  # each shard is built for one power

    def __init__(self, backbone: Backbone, solver: EP, inner: EP) -> None:
        super().__init__(backbone, solver.rule, solver.schedule, solver.power)
        self._tol, groups = solver.tol, backbone.groups
        self._remote = {k: group.delegated for k, group in enumerate(groups) if group.delegated}
        estimators = (group.delegated and group.delegated.shards.estimator for group in groups)
        self._sampled = [isinstance(estimator, Sampler) for estimator in estimators]
        self._shards = [
            (k, member) for k, own in self._remote.items() for member in range(own.count)
        ]
        self._numbers = {shard: number for number, shard in enumerate(self._shards)}
        recipes = [
            _recipe(self._remote[k], member, inner, self.power) for k, member in self._shards
        ]
        if (
            solver.executor
            and self.schedule == "auto"
            and any(groups[k] is not own for k, own in self._remote.items())
        ):
            self.schedule = (
                "parallel"  # factorised messages would otherwise visit one shard at a time
            )
        self.pool = Pool(
            solver.executor, recipes, functools.partial(_describe, self._remote, self._shards)
        )
        count = len(self._shards)
        self._updates, self._draws = np.zeros(count, dtype=int), np.ones(count)
        self._chains: list[Array | None] = [None] * count
        self._unsettled, self._latest = np.zeros(count), np.full(count, np.inf)
        self._sent: dict[int, tuple[Parameters, Parameters, Parameters]] = {}
        self._gaps: dict[int, Array] = {}
        self._averaging = Averaging() if any(self._sampled) else None
        self._for_evidence = False
        self.noisy = self._averaging is not None
        self.stationary = not self.noisy
        self._exchange: Callable[[dict[int, Request]], dict[int, Reply]] = self.pool.map
        for k, own in self._remote.items():
            own.estimate = functools.partial(self._estimate, k)

    # Step 3.

    def _estimate(
        self, k: int, members: Array, base: GaussianMoments, marginal: GaussianMoments
    ) -> VectorMoments:
        """A shard that has not replied keeps its cavity, with a log Z of NaN."""
        numbers, requests = [self._numbers[k, member] for member in members], {}
        evidence = self._for_evidence or (self.record is not None and not self._sampled[k])
        # A rough first reply would spoil sites that came from an earlier run.
        resumed = not self.sweeps and self.backbone.sites[k][members].parts[0].any()
        final = evidence or resumed or self.schedule == "filter"
        for row, number in enumerate(numbers):
            cavity, guess = ((part.mean[row], part.cov[row]) for part in (base, marginal))
            distance = min(self.distance, self._latest[number])
            slack = 0.0 if final else min(_SLACK * float(distance), _MOST_SLACK)
            stream = number, int(self._updates[number]), int(evidence)
            requests[number] = Request(
                cavity, guess, self.power, evidence, stream, self._chains[number], slack
            )
        replies = self._exchange(requests)
        log_z, mean, cov = np.full(len(numbers), np.nan), base.mean.copy(), base.cov.copy()
        for row, number in enumerate(numbers):
            if (reply := replies.get(number)) is None:
                continue
            log_z[row], mean[row], cov[row] = reply.log_z, reply.mean, reply.cov
            if not self._for_evidence:
                self._updates[number] += 1
                self._chains[number], self._unsettled[number] = reply.chain, reply.unsettled
                draws = reply.effective_draws if np.isfinite(reply.effective_draws) else 1.0
                self._draws[number] += _FORGETTING * (draws - self._draws[number])
                if reply.unsettled or self.schedule != "filter":  # one pass has no residual to tell
                    self.repairs[self._remote[k].factor.label] += reply.repairs
        return log_z, mean, cov

    def evidence(self) -> tuple[float | None, list[Array | None]]:
        self._for_evidence = True
        try:
            return super().evidence()
        finally:
            self._for_evidence = False

    def over_pieces(
        self, stage: list[Patch], work: Callable[[Patch, Parameters], Result]
    ) -> list[Result]:
        """Shards stay on this thread and in one piece: the pool spreads them."""
        done = [work(p, self.backbone.marginal(p)) for p in stage if p.group in self._remote]
        return done + super().over_pieces([p for p in stage if p.group not in self._remote], work)

    # Step 4, under noise.

    def rule_for(self, patch: Patch, gaps: Array) -> Rule:
        group = self.backbone.groups[patch.group]
        if self._averaging:
            kept = self._gaps.setdefault(patch.group, np.zeros((len(gaps), group.count)))
            kept[:, patch.index] = np.nan_to_num(gaps, nan=1.0)
        if self.rule is not None or not self._sampled[patch.group]:
            return super().rule_for(patch, gaps)
        # All shards' noise adds up in a covariance of width² entries, which must stay definite.
        draws = self._draws[[self._numbers[patch.group, m] for m in indices(patch, group.count)]]
        rule = MeanParameter()
        each = np.maximum(draws / self._remote[patch.group].width, _FEWEST_DRAWS)
        rule.step = _LONGEST_STEP * np.minimum(each / group.count, 1.0)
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
        mismatch = 0.0
        for stage in self.backbone.stages("parallel"):
            if local := [patch for patch in stage if patch.group not in self._remote]:
                mismatch = self.update_stage(local)
            here = {patch.group for patch in stage}
            unheard = {number for number, (k, _) in enumerate(self._shards) if k in here}
            while unheard:
                for number in set(range(len(self._shards))) - self.pool.waiting:
                    if (number in unheard or self._is_stale(number)) and not self._send(number):
                        unheard.discard(number)
                replies = self.pool.finished()
                self.commit([self._received(number, reply) for number, reply in replies.items()])
                unheard -= replies.keys()
        return max(mismatch, float(self._latest.max()))

    def _patch(self, number: int) -> tuple[SiteGroup, Patch]:
        k, member = self._shards[number]
        return self.backbone.groups[k], Patch(k, slice(member, member + 1))

    def _moved_since_sent(self, number: int) -> float:
        group, patch = self._patch(number)
        return float(group.family.distance(self._sent[number][0], self.backbone.marginal(patch))[0])

    def _is_stale(self, number: int) -> bool:
        return number in self._sent and (
            max(self._latest[number], self._moved_since_sent(number)) > _STALE * self._tol
        )

    def _send(self, number: int) -> bool:
        """False if the cavity is improper, which counts as a skipped update."""
        group, patch = self._patch(number)
        marginal = self.backbone.marginal(patch).copy()

        def submit(requests: dict[int, Request]) -> dict[int, Reply]:
            self.pool.submit(number, requests[number])
            return {}

        site, cavity = self.cavity(patch, marginal)
        self._sent[number] = marginal, site, cavity
        self._tilt_through(submit, number)
        if number not in self.pool.waiting:
            self.repairs[group.factor.label] += 1
            self._latest[number] = np.inf
            del self._sent[number]
        return number in self._sent

    def _tilt_through(
        self, exchange: Callable[[dict[int, Request]], dict[int, Reply]], number: int
    ) -> Tilted:
        (group, patch), (marginal, _, cavity) = self._patch(number), self._sent[number]
        self._exchange = exchange
        try:
            return self.project(group, patch, cavity, marginal)
        finally:
            self._exchange = self.pool.map

    def _received(self, number: int, reply: Reply) -> Proposal:
        """The rule gets the cavity that the shard was sent, however old that is by now."""
        patch, (marginal, site, cavity) = self._patch(number)[1], self._sent[number]
        tilted = self._tilt_through(lambda _: {number: reply}, number)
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
        for own in self._remote.values():
            own.estimate = None


def _describe(remote: dict[int, DelegatedSites], shards: list[tuple[int, int]], number: int) -> str:
    k, member = shards[number]
    return str(remote[k].factor.describe(member))


def _recipe(sites: DelegatedSites, member: int, inner: EP, power: float) -> Recipe:
    (_, shape, build, parts, estimator), factor = sites.shards, sites.factor
    if estimator is not None and not isinstance(estimator, Sampler | Cubature):
        raise ModelError(
            f"{factor.label}: moments must be Cubature(), ImportanceSampling(...), MCMC(...) or "
            f"None, not {estimator!r}"
        )
    if estimator is None and power != 1:
        raise ModelError(f"EP inside {factor.label} needs power=1; or give it another moments=")
    name = factor.variables[0].name
    return Recipe(functools.partial(Shard, build, name, shape, estimator, inner), parts[member])
