"""What a solver decides: where each node's points go."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.posterior import Posterior
from epgraph.solvers.particle_bp.edge_beliefs import EdgeBeliefs
from epgraph.solvers.particle_bp.field import Block
from epgraph.solvers.particle_bp.messages import Mixtures


class Placement(ABC):
    """Places points, and has `messages` weigh them and send."""

    knots: int
    """The size of a belief's table."""

    def __init__(self, messages: Mixtures) -> None:
        self.messages, self.field = messages, messages.field
        self.repairs: Counter[str] = Counter()
        self.order = messages.relay_order()

    def initialise(self, start: Posterior) -> None:  # noqa: B027
        """Before the first sweep, centre the proposals on another posterior."""

    def look_near(self, values: Array) -> None:
        """Before the first sweep, take each entry's unconstrained value, or NaN, as a guess."""
        raise ModelError("start= has values, but the points are fixed: move the mesh there instead")

    @cached_property
    def schedule(self) -> list[Block]:
        return self.field.schedule(self.messages.count)

    def sweep(self, number: int) -> None:
        """Update every node: a deep forest all at once, and otherwise block by block."""
        if self.order is not None:
            whole = self.field.block(np.arange(self.field.size))
            # Points that miss a constraint, or meet a NaN, are left to the blocks, which can tell
            # where that happened.
            if self.relay(whole, self.order):
                return
        for block in self.schedule:
            self.update(block)

    @abstractmethod
    def update(self, block: Block) -> None:
        """Place a block's points, and send its messages."""

    @abstractmethod
    def relay(self, whole: Block, order: Array) -> bool:
        """`update` for a whole forest. If a belief has no mass, it sends nothing and is False."""

    def finish(self) -> float | None:
        """End the run. Returns the log evidence, if there is an estimate."""
        return self.messages.finish()

    def standard_errors(self) -> Array | None:
        """The sampling noise in each entry's mean, in its sds; None if there is no sampling."""
        return None

    @abstractmethod
    def faults(
        self, effective_sizes: Array, edges: EdgeBeliefs, residuals: list[float]
    ) -> Iterator[str]:
        """A warning for each way in which the points do not resolve the beliefs."""

    @abstractmethod
    def table(self, block: Block) -> tuple[Array, Array]:
        """The knots and densities of a block, each (nodes, dimension, knots)."""

    def arrays(self) -> list[Array]:
        """Every array that changes as the run goes on."""
        return self.messages.arrays()

    def save(self) -> dict[str, Any]:
        return {"arrays": self.arrays()}

    def restore(self, saved: dict[str, Any]) -> None:
        for array, values in zip(self.arrays(), saved["arrays"], strict=True):
            array[...] = values
