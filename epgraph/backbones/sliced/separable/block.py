"""A run of slices of a separable field, as a unit.

Each block has its own first slice's prior, so a boundary message holds only local terms.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.sliced.block import OpenAssembly, OpenEnds, joined_means, joined_precision
from epgraph.backbones.sliced.means import Means
from epgraph.backbones.sliced.separable.backbone import SeparableBackbone
from epgraph.backbones.sliced.separable.belief import SeparableBelief
from epgraph.backbones.sliced.separable.messages import SeparableMessages
from epgraph.backbones.sliced.separable.model import SeparableModel
from epgraph.backbones.sliced.separable.score import Draws, Score
from epgraph.backbones.sliced.separable.solver import SeparableSolver
from epgraph.linalg.entries import Entries


class SeparableBlock(OpenEnds, SeparableBackbone):
    """`offset` is its first slice in the whole, and `entries` are the whole's local ones."""

    def __init__(
        self, model: SeparableModel, tol: float, entries: Entries, offset: int, draws: int
    ) -> None:
        self._entries, self._own_sites = entries, model.sites
        super().__init__(model, tol)
        self._offset, self._count = offset, draws

    def _assemble(self) -> OpenAssembly:
        return OpenAssembly(self.model, self._entries)

    @property
    def is_memoryless(self) -> bool:
        """The boundary messages move between sweeps."""
        return False

    def _variance_at(self, t: int) -> Array:
        messages = self.messages
        if t <= messages.last_seen:
            return messages.variance[t]
        # The next block has only the message to go by.
        multiple = 1 / self.model.prior.scales[t]
        return messages.pattern.covariance(multiple, messages.slice_precision(t))[
            messages.entries.diagonal
        ]

    def with_sites(self, model: SeparableModel) -> SeparableModel:
        """Sites that have not changed do not travel."""
        return model if model.sites else replace(model, parts=[*model.parts, *self._own_sites])

    def take_model(self, model: SeparableModel) -> None:
        self._change_to(self.with_sites(model))

    @cached_property
    def _draws(self) -> Draws:
        return Draws(self, self._count, self._offset)

    def solve_draws(
        self, accuracy: float, past: Array, pushes: Array
    ) -> tuple[Score, Array, Array]:
        """Also the pushes that it sends outward, and g at its two ends."""
        draws, messages = self._draws.solve(accuracy, past, pushes), self.messages
        outward = -pushes
        for side, t in enumerate((0, messages.pairs)):
            z, g = draws[:, t], self._draws.explained[:, t]
            # The messages' own terms meet only z − g, so a gap between two blocks' costs little.
            local = messages.entries.matrix(messages.slice_precision(t))
            outward[:, side] += (
                g @ self.model.prior.Q / self.model.prior.scales[t] - (z - g) @ local
            )
        return Score(self._draws, draws), outward, self._draws.explained[:, [0, -1]]

    def _shared_messages(self, t: int) -> dict[str, Array]:
        messages = self.messages
        return {"given": messages.given_lasting[t:], "mode_variance": messages.sent_with()[t:]}


def joined(
    model: SeparableModel, entries: Entries, firsts: list[int], shares: list[dict]
) -> SeparableBelief:
    """The belief of the whole model, from the shares of the blocks that start at `firsts`."""
    messages = SeparableMessages(joined_precision(model, firsts, shares), entries)
    state = {k: np.concatenate([s.pop(k) for s in shares]) for k in ("given", "mode_variance")}
    messages.restore(state | {"knots": np.arange(model.slicing.shape[0])})
    means = joined_means(Means(SeparableSolver(messages), model.slicing.statics.size), shares)
    return SeparableBelief(model.slicing, messages, means, None)
