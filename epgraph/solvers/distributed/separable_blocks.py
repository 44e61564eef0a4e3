"""Time blocks of a separable field, which also follow its parameters while they are learned.

The gradient of the evidence is a sum over transitions, so each block finds its own share from its
own draws. Only the prior's numbers travel, and no process holds more than its block's posterior.
"""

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
from epgraph.backbones.sliced.separable.score import Scoring, Slopes, draws_for
from epgraph.errors import ModelError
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


class Orders(NamedTuple):
    """All that a block must know beside its recipe, in case it has just been built again."""

    model: tuple[int, bytes | None] = (0, None)
    sparing: tuple[int, bool] = (0, False)
    """Each with the number of times that it has been set."""
    nudges: tuple[bytes, float, bool, float] | None = None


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
        if request.orders.nudges is None:
            return reply
        nudged, *settings = request.orders.nudges
        slopes = self._backbone.own_slopes(cloudpickle.loads(nudged), *settings)
        return reply._replace(slopes=slopes)


class SeparableBlocks(TimeBlocks, Scoring):
    _model: SeparableModel

    def _recipes(self, solver: EP) -> list[Recipe]:
        model = self._first = self._model
        self.source, self.statics = model.source, model.slicing.statics
        self._entries, draws = coupled_nodes(model), draws_for(int(np.prod(model.slicing.shape)))
        self._orders = [Orders()] * (len(self._edges) - 1)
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

    def spare(self, sparing: bool) -> None:
        self._orders = [o._replace(sparing=(o.sparing[0] + 1, sparing)) for o in self._orders]

    def slopes(
        self, nudged: list[SlicedModel], accuracy: float, informed: bool, power: float
    ) -> Slopes:
        standing = self._orders
        by_block = zip(*(self._news(SeparableModel.recognised(m)) for m in nudged), strict=True)
        self._orders = [
            orders._replace(nudges=(packed(list(own)), accuracy, informed, power))
            for orders, own in zip(standing, by_block, strict=True)
        ]
        try:
            self._ask(collect=False)
        finally:
            self._orders = standing
        rises, information, statics = zip(*(reply.slopes for reply in self._replies), strict=True)
        jacobians = np.array([m.slicing.log_jacobian for m in nudged])
        total = sum(rises) + jacobians - self.source.slicing.log_jacobian
        return Slopes(total, np.sum(information, axis=0) if informed else None, statics[0])
