"""Time blocks of a separable field, which also follow its parameters while they are learned.

The gradient of the evidence is a sum over transitions, so each block finds its own share. The
draws' solves span all blocks, and are joined at the boundaries in rounds, as the means are. No
process holds more than its block's posterior.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from scipy import sparse

from epgraph.arrays import LOG_2PI, Array
from epgraph.backbones.sliced.assembly import coupled_nodes
from epgraph.backbones.sliced.belief import SlicesBelief
from epgraph.backbones.sliced.block import block_of
from epgraph.backbones.sliced.choice import structured
from epgraph.backbones.sliced.model import MOST_STATICS, SlicedModel
from epgraph.backbones.sliced.separable.block import SeparableBlock, joined
from epgraph.backbones.sliced.separable.model import SeparableModel
from epgraph.backbones.sliced.separable.score import (
    Effort,
    Scoring,
    Slopes,
    allowed_error,
    draws_for,
)
from epgraph.errors import ModelError
from epgraph.numerics.fixed_point import anderson_weights
from epgraph.solvers.distributed.residents import Recipe
from epgraph.solvers.distributed.time_blocks import (
    BlockReply,
    BlockRequest,
    TimeBlock,
    TimeBlocks,
    packed,
)
from epgraph.solvers.ep.solver import EP
from epgraph.structure.parts import Parts

_MOST_ROUNDS, _ROUNDS_MIXED = 30, 8  # for one gradient's draws; the next goes on from there


class Orders(NamedTuple):
    """All that a block must know beside its recipe, in case it has just been built again."""

    model: tuple[int, bytes | None] = (0, None)
    sparing: tuple[int, Effort] = (0, "whole")
    """Each with the number of times that it has been set."""
    draws: tuple[float, Array, Array] | None = None
    """The arguments of `SeparableBlock.solve_draws`."""
    nudges: tuple[bytes, bool, float] | None = None


def time_blocks(parts: Parts, solver: EP) -> TimeBlocks:
    """The driver for the structure that was asked for, or is affordable."""
    read = SlicedModel.of(parts)
    model, structure = structured(read, solver.messages)
    if not isinstance(model, SeparableModel):
        return TimeBlocks(model, structure, solver)
    if model.lasting is None:
        return SeparableBlocks(model, structure, solver)
    if solver.messages == "auto" and read.slicing.statics.size <= MOST_STATICS:
        return TimeBlocks(read, "chordal", solver)
    raise ModelError(
        f"'{model.lasting.name}' lasts through all steps, which joins every time block to every "
        "other: leave out executor=, and the fit will use this machine's cores"
    )


class SeparableWorker(TimeBlock):
    _backbone: SeparableBlock

    def _build(self, model: Any, solver: EP, *settings: Any) -> SeparableBlock:
        self._orders = Orders()
        return SeparableBlock(model, solver.tol, *settings)

    def _obey(self, orders: Orders) -> None:
        if orders.sparing != self._orders.sparing:
            self._backbone.spare(orders.sparing[1])
        if orders.model[0] != self._orders.model[0]:
            self._backbone.take_model(cloudpickle.loads(orders.model[1]))
            self._loop.note_new_model()
        self._orders = orders

    def answer(self, request: BlockRequest) -> BlockReply:
        reply = super().answer(request)
        if request.orders.draws is None:
            return reply
        score, *at_ends = self._backbone.solve_draws(*request.orders.draws)
        if request.orders.nudges is None:
            return reply._replace(found=at_ends)
        nudged, *settings = request.orders.nudges
        models = list(map(self._backbone.with_sites, cloudpickle.loads(nudged)))
        return reply._replace(found=score.slopes(models, *settings))


class SeparableBlocks(TimeBlocks, Scoring):
    _model: SeparableModel

    def _recipes(self, solver: EP) -> list[Recipe]:
        model = self._first = self._model
        self.source, self.statics = model.source, model.slicing.statics
        self._entries, draws = coupled_nodes(model), draws_for(int(np.prod(model.slicing.shape)))
        self._orders = [Orders()] * (len(self._edges) - 1)
        self._pushes = np.zeros((len(self._orders), draws, 2, self._entries.n))
        return [
            Recipe(
                SeparableWorker, packed((block, solver, first == 0, self._entries, first, draws))
            )
            for first, block in zip(self._edges, self._blocks(model), strict=False)
        ]

    def _blocks(self, model: SeparableModel) -> list[SlicedModel]:
        return [block_of(model, first, last) for first, last in pairwise(self._edges)]

    def _news(self, model: SeparableModel) -> list[SlicedModel]:
        same = all(new is old for new, old in zip(model.sites, self._first.sites, strict=True))
        return self._blocks(replace(model, parts=list(model.terms)) if same else model)

    def _faint_precision(self) -> Array:
        return np.zeros(self._entries.n)

    def _orders_for(self, block: int) -> Orders:
        return self._orders[block]

    def _shared_prior(self, t: int, mean: Array) -> tuple[sparse.csr_array, float]:
        prior, n = self._model.prior, self._entries.n
        precision, x = prior.Q / prior.scales[t], mean[:n]
        logdet = prior.factor.logdet - n * np.log(prior.scales[t])
        return precision, 0.5 * float(logdet - n * LOG_2PI - x @ (precision @ x))

    def _joined(self, shares: list[Any]) -> SlicesBelief:
        error = np.linalg.norm([reply.evidence_error for reply in self._replies])
        self._probed["evidence_error"] = float(error)
        return joined(self._model, self._entries, self._edges[:-1], shares)

    def set_model(self, model: SlicedModel) -> None:
        self._model, self.source = SeparableModel.recognised(model), model
        self._orders = [
            orders._replace(model=(orders.model[0] + 1, packed(block)))
            for orders, block in zip(self._orders, self._news(self._model), strict=True)
        ]
        self._history.clear()
        self.residual = np.inf

    def spare(self, effort: Effort) -> None:
        self._orders = [o._replace(sparing=(o.sparing[0] + 1, effort)) for o in self._orders]

    def _found(self, accuracy: float, nudges: Sequence[Any]) -> list[Any]:
        standing, prior = self._orders, self._model.prior
        self._orders = [
            orders._replace(draws=(accuracy, prior.shares_of_noise(first), pushes), nudges=own)
            for orders, first, pushes, own in zip(
                standing, self._edges, self._pushes, nudges, strict=False
            )
        ]
        try:
            self._ask(collect=False)
        finally:
            self._orders = standing
        return [reply.found for reply in self._replies]

    def _join_draws(self, accuracy: float) -> None:
        history: deque[tuple[Array, Array]] = deque(maxlen=_ROUNDS_MIXED)
        (count, draws, *_), prior = self._pushes.shape, self._model.prior
        for _ in range(_MOST_ROUNDS * (count > 1)):
            found = self._found(accuracy / np.sqrt(4 * count), [None] * count)
            (outward, ends), sent = np.swapaxes(found, 0, 1), np.zeros(self._pushes.shape)
            sent[1:, :, 0], sent[:-1, :, 1] = outward[:-1, :, 1], outward[1:, :, 0]
            # How far neighbours disagree in the prior's white noise, which the gradient sees.
            gaps = (ends[:-1, :, 1] - ends[1:, :, 0]) / np.sqrt(
                prior.scales[self._edges[1:-1], None, None]
            )
            gaps = prior.factor.whiten(prior.Q @ gaps.reshape(-1, gaps.shape[-1]).T).ravel()
            if np.linalg.norm(gaps) < allowed_error(accuracy, draws):
                return
            history.append((gaps, sent))
            changes, rounds = map(np.array, zip(*history, strict=True))
            self._pushes = np.tensordot(anderson_weights(changes), rounds, 1)

    def slopes(
        self, nudged: list[SlicedModel], accuracy: float, informed: bool, power: float
    ) -> Slopes:
        self._join_draws(accuracy)
        by_block = zip(*(self._news(SeparableModel.recognised(m)) for m in nudged), strict=True)
        found = self._found(
            accuracy / np.sqrt(len(self._orders)),
            [(packed(list(own)), informed, power) for own in by_block],
        )
        rises, information, statics = zip(*found, strict=True)
        jacobians = np.array([m.slicing.log_jacobian for m in nudged])
        total = sum(rises) + jacobians - self.source.slicing.log_jacobian
        return Slopes(total, np.sum(information, axis=0) if informed else None, statics[0])
