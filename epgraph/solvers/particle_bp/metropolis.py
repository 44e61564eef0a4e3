"""PBP's particles, moved by Metropolis steps on the belief b (Ihler and McAllester, 2009).

They then count as draws from b, so a point x stands for the volume 1 / b(x).
"""

import numpy as np

from epgraph.arrays import Array
from epgraph.numerics.transforms import unconstrained
from epgraph.numerics.weights import moments, resample
from epgraph.solvers.particle_bp.field import Block
from epgraph.solvers.particle_bp.messages import Mixtures
from epgraph.solvers.particle_bp.proposals import Proposal, placed
from epgraph.solvers.particle_bp.sampler import NodeSampler

_STEP = 2.4  # the best for a Gaussian target (Gelman, Roberts and Gilks, 1996)
_MEMORY = 0.01  # of the last covariance is added to the next, so that steps never shrink to zero


class MetropolisSampler(NodeSampler):
    """Each particle takes a short random walk whose target is the node's belief."""

    def __init__(self, messages: Mixtures, rng: np.random.Generator, steps: int) -> None:
        super().__init__(messages, rng, stratified=False)
        self.steps = steps
        self.order = None  # a walk needs the messages of the nodes before it

    def update(self, block: Block) -> None:
        if not self.messages.has_sent[block.nodes].all():
            return super().update(block)  # there are no particles to move yet
        free, log_belief = self._walk(block)
        points, log_jacobian = placed(free, block.domain)
        log_volume = np.where(log_belief > -np.inf, log_jacobian - log_belief, -np.inf)
        found = self.messages.evaluate(block, points, log_volume)
        self.messages.send(block, found)
        mean, cov = moments(free, np.arange(len(block)), found.weights)
        cov += _MEMORY * self.proposal.take(block.nodes, block.dimension).cov
        return self.proposal.put(block.nodes, Proposal.from_moments(mean, cov))

    def finish(self) -> None:
        """The particles' volumes are known only up to a constant, so there is no evidence."""

    def _walk(self, block: Block) -> tuple[Array, Array]:
        weights = self.messages.weights[block.nodes]
        chosen = resample(weights, weights.shape[1], self.rng)
        points = self.messages.points[block.nodes, : block.dimension]
        free = unconstrained(np.take_along_axis(points, chosen[:, None], 2), block.domain)
        step = self.proposal.take(block.nodes, block.dimension).scale * _STEP / block.dimension**0.5
        current = self.log_target(block, free)
        for _ in range(self.steps):
            moved = free + step @ self.rng.standard_normal(free.shape)
            proposed = self.log_target(block, moved)
            accept = proposed > current - self.rng.exponential(size=current.shape)
            free = np.where(accept[:, None], moved, free)
            current = np.where(accept, proposed, current)
        return free, current
