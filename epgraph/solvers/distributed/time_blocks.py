"""A field in time slices, across workers: each owns a block of slices, and runs EP on it.

In a round, every block hears a message at each end, sweeps its own sites, and answers with the
messages that it sends outward. Nothing else travels until the result is collected. A request
holds all that its answer depends on, so a block that is rebuilt after its worker died only has to
sweep a few more times.
"""

import io
from collections import Counter, defaultdict, deque
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from scipy import sparse

from epgraph.arrays import LOG_2PI, Array
from epgraph.backbones.base import Backbone, Patch
from epgraph.backbones.sliced.belief import SlicesBelief
from epgraph.backbones.sliced.block import BlockBackbone, Boundary, End, OpenEnds, block_of, joined
from epgraph.backbones.sliced.model import SlicedModel
from epgraph.backbones.sliced.probing import doubts_of, worst_sd_ratio
from epgraph.backbones.sliced.structures import Structure, entries_of
from epgraph.compiling.kernels import cores
from epgraph.graph import FactorGraph, Variable
from epgraph.linalg.cholesky import cholesky
from epgraph.numerics.fixed_point import anderson_weights
from epgraph.solvers.distributed.pool import Pool
from epgraph.solvers.distributed.residents import Recipe
from epgraph.solvers.ep import run
from epgraph.solvers.ep.solver import EP
from epgraph.solvers.ep.stopping import sweep_until

# Until a block has heard from the past, this share of the noise's precision keeps it proper.
_FIRST_WEIGHT = 0.01
_NEARLY_LINEAR = 0.5  # in sds; from here on, rounds are alike enough to be mixed
_ROUNDS_MIXED = 8  # older rounds come from sites that have since moved

Ends = tuple[Boundary, Boundary]


class BlockRequest(NamedTuple):
    round: int
    before: Boundary
    after: Boundary
    accuracy: float
    """Sweep at least once, and until the residual is down to this."""
    collect: bool = False
    orders: Any = None


class BlockReply(NamedTuple):
    ends: tuple[End, End]
    residual: float
    counts: dict[str, int]
    repairs: Counter[str]
    share: dict[str, Array] | None = None
    log_evidence: float | None = None
    records: dict[int, dict[str, Any]] | None = None
    """Of each group's sites, by the position of its first factor in the graph."""
    evidence_error: float = 0.0
    found: Any = None
    """The answer to the request's `orders`."""


class TimeBlock:
    """The worker's side."""

    def __init__(self, recipe: bytes) -> None:
        model, solver, self._is_first, *settings = cloudpickle.loads(recipe)
        self._backbone = self._build(model, solver, *settings)
        self._loop, self._most_sweeps = solver.make_loop(self._backbone), solver.max_sweeps
        self._loop.escalates = False  # one block alone must not change the fixed point
        self._round: int | None = None

    def _build(self, model: Any, solver: EP, *settings: Any) -> OpenEnds:
        return BlockBackbone(model, solver.messages, solver.tol)

    def _obey(self, orders: Any) -> None:
        """Act on what else the driver asks for, before a round's sweeps."""

    def answer(self, request: BlockRequest) -> BlockReply:
        backbone, loop = self._backbone, self._loop
        if request.round != self._round:
            backbone.receive(request.before, request.after)
            if self._round is None:
                backbone.begin()
            self._obey(request.orders)
            *_, self._residual = sweep_until(loop.sweep, request.accuracy, self._most_sweeps)
            self._round = request.round
        counts = {name: n for name, n in backbone.details().items() if isinstance(n, int)}
        repairs = loop.repairs + Counter(backbone.repairs())
        reply = BlockReply(backbone.ends(), self._residual, counts, repairs)
        if not request.collect:
            return reply
        evidence, log_zs = loop.evidence()
        positions = (group.factor.position or 0 for group in backbone.groups)
        records = dict(zip(positions, run.site_records(backbone, log_zs), strict=True))
        return reply._replace(
            share=backbone.share(self._is_first),
            log_evidence=evidence,
            records=records,
            evidence_error=backbone.details().get("evidence_error", 0.0),
        )


class TimeBlocks(Backbone):
    """The driver's side. It has no sites of its own, and a sweep is one round."""

    stationary = True

    def __init__(self, model: SlicedModel, structure: Structure, solver: EP) -> None:
        """One block of slices for each worker of `solver.executor`."""
        model.require_suited()
        self._model, self._structure, self._tol = model, structure, solver.tol
        length = model.slicing.shape[0]
        count = min(_workers(solver.executor), length - 1)
        self._edges = [(length - 1) * k // count for k in range(count + 1)]
        self.name = f"sliced in {count} time blocks, {structure} messages"
        self.sites = []
        inner = replace(solver, messages=structure, executor=None, checkpoint=None, backbone="auto")
        self._pool = Pool(solver.executor, self._recipes(inner), self._describe)
        self._round = 0
        self._probed: dict[str, float] = {}

    def _recipes(self, solver: EP) -> list[Recipe]:
        self._entries = entries_of(self._structure, self._model.transition)
        return [
            Recipe(TimeBlock, packed((block_of(self._model, first, last), solver, first == 0)))
            for first, last in pairwise(self._edges)
        ]

    def _faint_precision(self) -> Array:
        return _FIRST_WEIGHT * self._model.transition.Q.diagonal()

    def _orders_for(self, block: int) -> Any:
        return None

    def _shared_prior(self, t: int, mean: Array) -> tuple[sparse.csr_array, float]:
        """Of a prior that both blocks at slice t have: its precision, and its log at `mean`."""
        return sparse.csr_array((self._entries.n, self._entries.n)), 0.0

    def _joined(self, shares: list[Any]) -> SlicesBelief:
        return joined(self._model, self._structure, self._tol, self._edges[:-1], shares)

    def _describe(self, block: int) -> str:
        return f"the block that starts at slice {self._edges[block]}"

    def begin(self, sites: list[Any] | None = None, state: dict[str, Any] | None = None) -> None:
        count, statics = len(self._edges) - 1, self._model.slicing.statics.size
        flat = Boundary.flat(self._entries, statics)
        faint = Boundary.flat(self._entries, statics)._replace(
            corner=_FIRST_WEIGHT * np.eye(statics)
        )
        faint.precision[self._entries.diagonal] = self._faint_precision()
        self._incoming = [(faint if k else flat, flat) for k in range(count)]
        self._replies: list[BlockReply] = []
        self._history: deque[tuple[Array, list[Ends]]] = deque(maxlen=_ROUNDS_MIXED)
        self.residual = np.inf
        if state:
            self._incoming = [(Boundary(*a), Boundary(*b)) for a, b in state["incoming"]]
            self.residual = state["drift"]
        self._next = self._incoming
        self._new_round()

    def state(self) -> dict[str, Any]:
        return {
            "incoming": [tuple(map(tuple, pair)) for pair in self._incoming],
            "drift": self.residual,
        }

    def refresh(self, sites: list[Any]) -> None:
        """The sites are the blocks' own."""

    def stages(self, schedule: str) -> list[list[Patch]]:
        self._new_round()
        self._ask(collect=False)
        starts, stops = zip(*(reply.ends for reply in self._replies), strict=True)
        gaps = [_gap(left, right) for left, right in zip(stops, starts[1:], strict=False)]
        self.residual = max(*(reply.residual for reply in self._replies), *gaps, 0.0)
        before = [self._incoming[0][0], *(end.message for end in stops[:-1])]
        after = [*(end.message for end in starts[1:]), self._incoming[-1][1]]
        self._next = self._extrapolated(list(zip(before, after, strict=True)))
        return []

    def _extrapolated(self, sent: list[Ends]) -> list[Ends]:
        """The mix of recent rounds' messages that would change least (Anderson, 1965).

        Smooth errors of the means otherwise bounce between blocks for many rounds.
        """
        changes = []
        for news, olds, reply in zip(sent, self._incoming, self._replies, strict=True):
            for new, old, end in zip(news, olds, reply.ends, strict=True):
                change = new.without(old)
                changes.append(
                    end.sd
                    * (
                        change.linear
                        - change.times(self._entries.matrix(change.precision), end.mean)
                    )
                )
        if not self.residual < _NEARLY_LINEAR:
            self._history.clear()
        self._history.append((np.concatenate(changes), sent))
        weights = anderson_weights(np.array([residual for residual, _ in self._history]))
        rounds = [messages for _, messages in self._history]
        return [
            (_mixed(weights, [r[k][0] for r in rounds]), _mixed(weights, [r[k][1] for r in rounds]))
            for k in range(len(sent))
        ]

    def _new_round(self) -> None:
        self._round, self._incoming = self._round + 1, self._next
        self._belief: SlicesBelief | None = None

    def _ask(self, collect: bool) -> None:
        accuracy = max(self.residual, self._tol)
        requests = {
            k: BlockRequest(self._round, *pair, accuracy, collect, self._orders_for(k))
            for k, pair in enumerate(self._incoming)
        }
        replies = self._pool.map(requests)
        self._replies = [replies[k] for k in requests]

    def belief(self) -> SlicesBelief:
        if self._belief is None:
            self._ask(collect=True)
            self._belief = self._joined([reply.share for reply in self._replies])
        return self._belief

    def log_normaliser(self) -> float | None:
        """The blocks' evidences, over the integrals of the slices that they share."""
        self.belief()
        evidences = [reply.log_evidence for reply in self._replies]
        if None in evidences:
            return None
        total = float(np.sum(np.array(evidences))) + self._model.slicing.log_jacobian
        for k, (left, right) in enumerate(pairwise(self._replies)):
            messages = self._incoming[k + 1][0], self._incoming[k][1]
            total += self._at_boundary(
                self._edges[k + 1], *messages, left.ends[1].mean, right.ends[0].mean
            )
        return total

    def _at_boundary(
        self, t: int, forward: Boundary, backward: Boundary, left: Array, right: Array
    ) -> float:
        # The later block scaled `forward` at its own mean; scale it at the earlier block's.
        rescaled = (right - left) @ (
            forward.linear
            - forward.times(self._entries.matrix(forward.precision), (right + left) / 2)
        )
        both = Boundary(*(a + b for a, b in zip(forward, backward, strict=True)))
        prior, log_prior = self._shared_prior(t, right)
        factor = cholesky(self._entries.matrix(both.precision) + prior)
        logdet = factor.logdet
        if len(both.corner):
            logdet += np.linalg.slogdet(both.corner - both.cross @ factor.solve(both.cross.T))[1]
        return float(rescaled - log_prior - 0.5 * (len(left) * LOG_2PI - logdet))

    def remote_records(self) -> list[dict[str, Any]]:
        self.belief()
        groups = defaultdict(list)
        for reply in self._replies:
            for position, record in (reply.records or {}).items():
                groups[position].append(record)
        return [_joined_records(records) for records in groups.values()]

    def details(self) -> dict[str, Any]:
        counts = {
            name: sum(r.counts[name] for r in self._replies) for name in self._replies[0].counts
        }
        blocks = {"blocks": len(self._replies), "retries": self._pool.retries}
        return {"messages": str(self._structure), **blocks, **counts, **self._probed}

    def doubts(self) -> list[str]:
        """The collected result is probed, since no block could see the error at its boundaries."""
        counts = self.details()
        factorised = (counts["slice_updates"] - counts["shortcuts"]) // counts["blocks"]
        self._probed["sd_ratio"] = ratio = worst_sd_ratio(self.belief(), factorised)
        return doubts_of(ratio, self._model.slicing.name, self._structure, self._model.is_unpaired)

    def repairs(self) -> dict[str, int]:
        return sum((reply.repairs for reply in self._replies), Counter())

    def close(self) -> None:
        self._pool.close()


def _mixed(weights: Array, messages: list[Boundary]) -> Boundary:
    return Boundary(*(np.tensordot(weights, parts, 1) for parts in zip(*messages, strict=True)))


def _gap(left: End, right: End) -> float:
    """How far two blocks disagree on the slice that they share, in sds."""
    return float(np.max(np.abs([left.mean - right.mean, left.sd - right.sd]) / left.sd))


def _joined_records(records: list[dict[str, Any]]) -> dict[str, Any]:
    whole = records[0] | {"remote": True}
    whole["site"] = tuple(map(np.concatenate, zip(*(r["site"] for r in records), strict=True)))
    for name in ("source", "entry", "log_z"):
        if whole[name] is not None:
            whole[name] = np.concatenate([record[name] for record in records])
    return whole


def _workers(executor: Any) -> int:
    if hasattr(executor, "scheduler_info"):
        return max(1, len(executor.nthreads()))
    return getattr(executor, "_max_workers", None) or cores()


class _WithoutGraph(cloudpickle.Pickler):
    """Factors and variables refer to their graph, and through it to the data of every block."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, FactorGraph):
            return type(None), ()
        if isinstance(value, Variable):
            return Variable, (None, value.name, value.shape)
        return super().reducer_override(value)


def packed(value: Any) -> bytes:
    file = io.BytesIO()
    _WithoutGraph(file).dump(value)
    return file.getvalue()
