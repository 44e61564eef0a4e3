"""What a solver decides: where each node's points go."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from typing import Any

from epgraph.arrays import Array
from epgraph.posterior import Posterior
from epgraph.solvers.particle_bp.field import Block
from epgraph.solvers.particle_bp.messages import Mixtures


class Placement(ABC):
    """Places points, and has `messages` weigh them and send."""

    knots: int
    """The size of a belief's table."""

    def __init__(self, messages: Mixtures) -> None:
        self.messages, self.field = messages, messages.field
        self.repairs: Counter[str] = Counter()

    def initialise(self, start: Posterior) -> None:  # noqa: B027
        """Before the first sweep, centre the proposals on another posterior."""

    def sweep(self, schedule: list[Block], number: int) -> None:
        for block in schedule:
            self.update(block)

    @abstractmethod
    def update(self, block: Block) -> None:
        """Place a block's points, and send its messages."""

    def finish(self) -> float | None:
        """End the run. Returns the log evidence, if there is an estimate."""
        return self.messages.finish()

    def standard_errors(self) -> Array | None:
        """The sampling noise in each entry's mean, in its sds; None if there is no sampling."""
        return None

    @abstractmethod
    def faults(self, effective_sizes: Array) -> Iterator[str]:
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
