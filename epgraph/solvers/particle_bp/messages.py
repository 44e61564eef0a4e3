"""The message-passing core that every solver here shares.

Each node s holds points Xⁱ, and the volume vⁱ that each stands for. Its message to a neighbour t is

    mₛₜ(x) = Σᵢ wⁱ ψₛₜ(Xⁱ, x),    wⁱ ∝ vⁱ ψₛ(Xⁱ) ∏ mᵣₛ(Xⁱ) over the other neighbours r,

a mixture that can be evaluated anywhere (Ihler and McAllester, 2009). The solvers differ only in
where they put the points. Everything is kept in logs.
"""

from dataclasses import dataclass

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import InferenceError, ModelError
from epgraph.limits import require_memory
from epgraph.numerics.weights import leave_one_out, normalised, sum_spans, thin
from epgraph.solvers.particle_bp.field import Block, PairwiseField, ranges
from epgraph.solvers.particle_bp.relay import relay_order, relayed

# Up to so many points, a whole table costs less than one level's update of thinned messages.
_WHOLE_IS_FASTER = 500
_KEEP_IT_DEFINED = "a log potential may be -inf; use jnp.where to return that where it is undefined"


@dataclass(frozen=True)
class Evaluation:
    """A block's potentials and messages at its points, in logs."""

    points: Array  # (nodes, dimension, count)
    log_volume: Array  # (nodes, count)
    own: Array  # (nodes, count): the node's potential
    incoming: Array  # (messages, count)
    without: Array  # (messages, count): the mass at each point, less that message
    weights: Array  # (nodes, count): the belief's mass at each point, summing to one
    log_total: Array  # (nodes,): the belief's normaliser

    @property
    def has_mass(self) -> bool:
        return bool(np.isfinite(self.log_total).all())


class Mixtures:
    """All messages of a field, and the weighted points that stand for each node's belief."""

    def __init__(self, field: PairwiseField, count: int, components: int | None = None) -> None:
        rows = len(field.source) + field.size * (field.width + 1)
        require_memory(
            8.0 * count * (2 * rows + 3 * (components or count)),
            f"belief propagation with {count:,} points on each of {field.size:,} nodes",
            "use fewer points, or EP(messages='diag')",
        )
        self.field, self.count = field, count
        self.components = components or count
        self.points = np.zeros((field.size, field.width, count))
        self.log_volume, self.weights = np.zeros((2, field.size, count))
        self.log_weights = np.zeros((len(field.source), count))
        self.has_sent = np.zeros(field.size, dtype=bool)  # until then, a node's messages are flat

    def evaluate(self, block: Block, points: Array, log_volume: Array) -> Evaluation:
        own, incoming = self.own(block, points), self.incoming(block, points)
        return self._weighed(block, points, log_volume, own, incoming)

    def relay_order(self) -> Array | None:
        """The order in which `relay` passes the messages, if it suits them and the field."""
        return relay_order(self.field, self.count)

    def relay(self, whole: Block, order: Array, points: Array, log_volume: Array) -> Evaluation:
        """`evaluate` for all nodes of a forest, with messages made anew from these points."""
        own = self.own(whole, points)
        incoming = relayed(self.field, order, points, own + log_volume)
        return self._weighed(whole, points, log_volume, own, incoming)

    def _weighed(
        self, block: Block, points: Array, log_volume: Array, own: Array, incoming: Array
    ) -> Evaluation:
        total, without = leave_one_out(own + log_volume, incoming, block.starts)
        return Evaluation(points, log_volume, own, incoming, without, *normalised(total))

    def send(self, block: Block, found: Evaluation) -> None:
        """Make the evaluated points the block's own, and its messages mixtures over them."""
        self.require_mass(block, found)
        self.points[block.nodes, : block.dimension] = found.points
        self.log_volume[block.nodes], self.weights[block.nodes] = found.log_volume, found.weights
        self.has_sent[block.nodes] = True
        weights, log_total = normalised(found.without)
        self.log_weights[self.field.reverse[block.messages]] = found.without - log_total[:, None]
        self._sent(block, found, weights)

    def _sent(self, block: Block, found: Evaluation, weights: Array) -> None:
        """Where a subclass compresses the new messages."""

    def arrays(self) -> list[Array]:
        """Every array that changes as messages are passed."""
        return [self.log_volume, self.points, self.weights, self.log_weights, self.has_sent]

    def log_belief(self, block: Block, points: Array, strict: bool = True) -> Array:
        """Unnormalised. Unless `strict`, a potential that overflows counts as zero."""
        if not self.has_sent[self.field.source[block.messages]].any():
            return self.own(block, points, strict)
        incoming = self.incoming(block, points, strict)
        return self.own(block, points, strict) + block.sum_by_node(incoming)

    def own(self, block: Block, points: Array, strict: bool = True) -> Array:
        """The log potential of each node at its points."""
        total = np.zeros((len(block), points.shape[2]))
        points = self.padded(points)
        for potentials, nodes in self.field.on_nodes:
            first, last = np.searchsorted(nodes, [block.nodes, block.nodes + 1])
            rows, owner, starts = ranges(first, last)
            if not len(rows):
                continue
            nowhere = np.zeros((len(rows), self.field.width, 1))
            one_each = (last - first == 1).all()
            at = points if one_each else points.take(owner, axis=0)
            values = potentials.log_mixture(rows, at, nowhere, nowhere[:, 0])
            for row, i in _faults(values, strict):
                value = "NaN" if np.isnan(values[row, i]) else "+inf"
                where = points[owner[row], : block.dimension, i]
                raise ModelError(
                    f"{potentials.label} on the node {self.field.name(nodes[rows[row]])} is "
                    f"{value} at {where.squeeze()}: {_KEEP_IT_DEFINED}"
                )
            total += values if one_each else sum_spans(values, starts)
        return total

    def incoming(self, block: Block, points: Array, strict: bool = True) -> Array:
        """Each message into the block, at the points of the node that receives it."""
        received = self.has_sent[self.field.source[block.messages]]
        at = points.take(block.receiver[received], axis=0)
        if received.all():
            return self.read(block.messages, at, strict)
        values = np.zeros((len(received), points.shape[2]))
        values[received] = self.read(block.messages[received], at, strict)
        return values

    def read(self, messages: Array, points: Array, strict: bool = True) -> Array:
        """The log of each message at its own row of points."""
        field, points = self.field, self.padded(points)

        def of_kind(kind: int, chosen: Array, at: Array) -> Array:
            return field.on_edges[kind].log_mixture(field.row[chosen], at, *self.mixtures(chosen))

        if len(field.on_edges) == 1 and len(messages):
            values = of_kind(0, messages, points)
        else:
            values, kinds = np.empty((len(messages), points.shape[2])), field.kind[messages]
            for kind in np.unique(kinds):
                alike = kinds == kind
                values[alike] = of_kind(kind, messages[alike], points[alike])
        for row, i in _faults(values, strict):
            node = field.target[messages[row]]
            where = points[row, : field.dimension[node], i]
            raise ModelError(
                f"{field.edge_name(messages[row])} is NaN or +inf with "
                f"{field.name(node)} at {where.squeeze()}: {_KEEP_IT_DEFINED}"
            )
        return values

    def mixtures(self, messages: Array) -> tuple[Array, Array]:
        """The centres and log weights of each message."""
        return self.points[self.field.source[messages]], self.log_weights[messages]

    def padded(self, points: Array) -> Array:
        missing = self.field.width - points.shape[1]
        return np.pad(points, [(0, 0), (0, missing), (0, 0)]) if missing else points

    def require_mass(self, block: Block, found: Evaluation) -> None:
        """Name the potential that leaves a belief zero at every point."""
        empty = np.flatnonzero(found.log_total == -np.inf)
        if not len(empty):
            return
        name = self.field.name(block.nodes[empty[0]])
        rows = np.flatnonzero(block.receiver == empty[0])
        dead = rows[found.incoming[rows].max(axis=1) == -np.inf]
        if (found.own + found.log_volume)[empty[0]].max() == -np.inf:
            culprit = f"the potential on the node {name}"
        elif len(dead):
            culprit = self.field.edge_name(block.messages[dead[0]])
        else:
            culprit = f"the product of the potentials at the node {name}"
        raise InferenceError(
            f"{culprit} is zero at every particle. Check that the constraints can all be met; "
            "if so, use more points, or add a prior that says roughly where the node lies"
        )

    def finish(self) -> float | None:
        """Weigh every belief again, by the last messages, and estimate the log evidence.

        That is Bethe's: Σ log Zₛ over nodes less Σ log Zₛₜ over edges, which is exact on a tree.
        """
        field, total = self.field, 0.0
        for block in field.blocks(np.arange(field.size), self.count):
            points = self.points[block.nodes, : block.dimension]
            found = self.evaluate(block, points, self.log_volume[block.nodes])
            self.require_mass(block, found)
            self.weights[block.nodes] = found.weights
            pairs = self.log_weights[field.reverse[block.messages]] + found.incoming
            total += found.log_total.sum() - normalised(pairs)[1].sum() / 2  # seen from both ends
        return float(total)


class ThinnedMessages(Mixtures):
    """Sub-quadratic messages: each mixture is cut down to a few components, drawn afresh.

    After Briers, Doucet and Singh (2005). Half of the chance of a component comes from the
    sender's belief, because a message matters only where the two ends can agree.
    """

    def __init__(
        self, field: PairwiseField, count: int, components: int, rng: np.random.Generator
    ) -> None:
        super().__init__(field, count, components)
        self.rng, self.thinned = rng, True
        self._centres = np.zeros((len(field.source), field.width, components))
        self._log_shares = np.zeros((len(field.source), components))

    def evaluate(self, block: Block, points: Array, log_volume: Array) -> Evaluation:
        found = super().evaluate(block, points, log_volume)
        if self.thinned and (found.log_total == -np.inf).any():
            # Under hard constraints, the few components may all miss: that proves nothing.
            self.thinned = False
            found = super().evaluate(block, points, log_volume)
            self.thinned = True
        return found

    def relay_order(self) -> Array | None:
        return super().relay_order() if self.count <= _WHOLE_IS_FASTER else None

    def _sent(self, block: Block, found: Evaluation, weights: Array) -> None:
        shifts, outgoing = self.rng.random(len(weights)), self.field.reverse[block.messages]
        centres, shares = thin(
            weights, found.weights, found.points, block.receiver, self.components, shifts
        )
        self._centres[outgoing, : block.dimension] = centres
        with np.errstate(divide="ignore"):
            self._log_shares[outgoing] = np.log(shares)

    def mixtures(self, messages: Array) -> tuple[Array, Array]:
        if self.thinned:
            return self._centres.take(messages, axis=0), self._log_shares.take(messages, axis=0)
        return super().mixtures(messages)

    def finish(self) -> None:
        self.thinned = False  # densities are reported from whole mixtures

    def arrays(self) -> list[Array]:
        return [*super().arrays(), self._centres, self._log_shares]


def _faults(values: Array, strict: bool) -> list[Array]:
    """Where values are NaN or +inf. Unless `strict`, those become -inf, and are no faults."""
    if values.max(initial=0.0) < np.inf:
        return []
    if not strict:
        values[~(values < np.inf)] = -np.inf
    return list(np.argwhere(~(values < np.inf))[:1])
